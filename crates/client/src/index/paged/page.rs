//! One page of a checkpoint.
//!
//! ```text
//! stored:  a zstd frame of the page
//! page:    height 1 | rows
//! row:     length of the key 2 | length of the value 4 | key | value
//! ```
//!
//! A leaf has height 0, and rows of one table. In a branch, each row has a child's first key and its [`PageRef`].

use std::ops::Range;

use serde::{Deserialize, Serialize};
use surety_sketch::{BatchId, BlockId, BlockRange};

use crate::keys::cipher::Sizes;

const ROW_HEADER_BYTES: usize = 6;
/// A page stops growing at 32 KiB, and one row has less than 700 KiB.
const PAGE_BYTES_MAX: usize = 1 << 20;

pub(crate) type PageHash = [u8; 32];

/// A page's name, and where it is in the plaintext of the first of two batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PageRef {
    #[serde(with = "serde_bytes")]
    pub hash: PageHash,
    pub batch: BatchId,
    pub offset: u32,
    pub stored_bytes: u32,
}

impl PageRef {
    pub(crate) fn blocks(&self, sizes: Sizes) -> BlockRange {
        let plain = sizes.plain_bytes as u32;
        let end = self.offset.saturating_add(self.stored_bytes.min(2 * PAGE_BYTES_MAX as u32));
        self.batch.blocks(self.offset / plain..end.div_ceil(plain))
    }

    /// The page, if the plaintext that `block` gives has it.
    pub(crate) fn open<B: AsRef<[u8]>>(
        &self,
        sizes: Sizes,
        mut block: impl FnMut(BlockId) -> Option<B>,
    ) -> Option<IndexPage> {
        let mut skip = self.offset as usize % sizes.plain_bytes;
        let mut stored = Vec::new();
        for id in self.blocks(sizes).ids() {
            let plain = block(id)?;
            let rest = plain.as_ref().get(std::mem::take(&mut skip)..)?;
            stored.extend_from_slice(&rest[..rest.len().min(self.stored_bytes as usize - stored.len())]);
        }
        IndexPage::decompress(&stored).filter(|page| page.hash() == self.hash)
    }
}

#[derive(Debug)]
pub(crate) struct IndexPage {
    bytes: Vec<u8>,
    /// Where each key is. Its value follows, up to the end that is given.
    rows: Vec<(Range<u32>, u32)>,
}

impl IndexPage {
    pub(crate) fn new(height: u8) -> Self {
        Self { bytes: vec![height], rows: Vec::new() }
    }

    /// `None` unless it has rows, and they are in order.
    pub(crate) fn decompress(stored: &[u8]) -> Option<Self> {
        let length = zstd::zstd_safe::get_frame_content_size(stored).ok()??;
        let bytes = zstd::bulk::decompress(stored, PAGE_BYTES_MAX.min(length as usize)).ok()?;
        let mut rows = Vec::new();
        let mut at = 1;
        while at < bytes.len() {
            let &[a, b, c, d, e, f] = bytes[at..].first_chunk::<ROW_HEADER_BYTES>()?;
            let key = at + ROW_HEADER_BYTES..at + ROW_HEADER_BYTES + usize::from(u16::from_le_bytes([a, b]));
            at = key
                .end
                .checked_add(u32::from_le_bytes([c, d, e, f]) as usize)
                .filter(|end| *end <= bytes.len())?;
            rows.push((key.start as u32..key.end as u32, at as u32));
        }
        let page = Self { bytes, rows };
        let is_ordered = (0..page.len()).map(|at| page.key(at)).is_sorted_by(|a, b| a < b);
        (page.len() > 0 && is_ordered).then_some(page)
    }

    pub(crate) fn compress(&self) -> std::io::Result<Vec<u8>> {
        zstd::bulk::compress(&self.bytes, 1)
    }

    pub(crate) fn hash(&self) -> PageHash {
        blake3::hash(&self.bytes).into()
    }

    /// Returns false, with nothing changed, if the page could then not be read.
    #[must_use]
    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) -> bool {
        let start = self.bytes.len() + ROW_HEADER_BYTES;
        let Ok(key_bytes) = u16::try_from(key.len()) else { return false };
        if start + key.len() + value.len() > PAGE_BYTES_MAX {
            return false;
        }
        for part in [&key_bytes.to_le_bytes()[..], &(value.len() as u32).to_le_bytes(), key, value] {
            self.bytes.extend_from_slice(part);
        }
        self.rows.push((start as u32..(start + key.len()) as u32, self.bytes.len() as u32));
        true
    }

    pub(crate) fn height(&self) -> u8 {
        self.bytes[0]
    }

    /// The number of rows.
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub(crate) fn key(&self, at: usize) -> &[u8] {
        let (key, _) = &self.rows[at];
        &self.bytes[key.start as usize..key.end as usize]
    }

    pub(crate) fn value(&self, at: usize) -> &[u8] {
        let (key, end) = &self.rows[at];
        &self.bytes[key.end as usize..*end as usize]
    }

    /// For a branch.
    pub(crate) fn child(&self, at: usize) -> Option<PageRef> {
        rmp_serde::from_slice(self.value(at)).ok()
    }

    /// How many rows have keys for which `is_before` holds. It must hold for the first ones only.
    pub(crate) fn count_before(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.rows.partition_point(|(key, _)| is_before(&self.bytes[key.start as usize..key.end as usize]))
    }
}
