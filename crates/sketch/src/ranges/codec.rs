//! The bytes of a range tree.
//!
//! For each batch: its id (20), then for each range its length and its distance from the end of
//! the one before, then a length of zero. The numbers are LEB128.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::RangeTree;
use crate::{BatchId, BlockId, BlockRange};

/// At 28 bytes each, and as many again in the tree, a set from a peer or a disk takes at most 64 MiB.
const RANGES_MAX: usize = 1 << 20;

/// Why some bytes are not a range tree.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RangesError {
    /// They are cut short, or hold a number that is too large.
    #[error("the list of block ranges is malformed")]
    Malformed,
    /// They hold more ranges than are read at once.
    #[error("the list has more than {RANGES_MAX} block ranges")]
    TooMany,
}

/// The bytes of ranges that are in order.
pub(super) fn encode(ranges: impl Iterator<Item = BlockRange>) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut ranges = ranges.peekable();
    while let Some(batch) = ranges.peek().map(|range| range.batch) {
        bytes.extend(batch.to_bytes());
        let mut end = 0;
        while let Some(range) = ranges.next_if(|range| range.batch == batch) {
            put_number(&mut bytes, range.len());
            put_number(&mut bytes, range.start - end);
            end = range.end;
        }
        bytes.push(0);
    }
    bytes
}

/// The inverse of [`encode`]. As an iterator, it is for bytes that are known to be sound.
#[derive(Default)]
pub(super) struct Decoder<'a> {
    bytes: &'a [u8],
    /// Where the last range ended, while its batch goes on.
    end: Option<BlockId>,
}

impl<'a> Decoder<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, end: None }
    }

    fn try_next(&mut self) -> Result<Option<BlockRange>, RangesError> {
        while self.end.is_some() || !self.bytes.is_empty() {
            let Some(BlockId { batch, index }) = self.end.take() else {
                let (batch, rest) = self.bytes.split_first_chunk().ok_or(RangesError::Malformed)?;
                (self.bytes, self.end) = (rest, Some(BatchId::from_bytes(*batch).block(0)));
                continue;
            };
            if let len @ 1.. = take_number(&mut self.bytes)? {
                let start = index.checked_add(take_number(&mut self.bytes)?).ok_or(RangesError::Malformed)?;
                let end = start.checked_add(len).ok_or(RangesError::Malformed)?;
                self.end = Some(batch.block(end));
                return Ok(Some(batch.blocks(start..end)));
            }
        }
        Ok(None)
    }
}

impl Iterator for Decoder<'_> {
    type Item = BlockRange;

    fn next(&mut self) -> Option<BlockRange> {
        self.try_next().ok()?
    }
}

impl RangeTree {
    /// The set's one encoding.
    pub fn to_bytes(&self) -> Vec<u8> {
        super::avl::to_bytes(&self.root)
    }

    /// The inverse of [`Self::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, RangesError> {
        let mut decoder = Decoder::new(bytes);
        let mut ranges = Vec::new();
        while let Some(range) = decoder.try_next()? {
            if ranges.len() == RANGES_MAX {
                return Err(RangesError::TooMany);
            }
            ranges.push(range);
        }
        Ok(ranges.into_iter().collect())
    }
}

fn put_number(bytes: &mut Vec<u8>, mut number: u32) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn take_number(bytes: &mut &[u8]) -> Result<u32, RangesError> {
    let mut number = 0u64;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.split_off_first().ok_or(RangesError::Malformed)?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return u32::try_from(number).map_err(|_| RangesError::Malformed);
        }
    }
    Err(RangesError::Malformed)
}

impl Serialize for RangeTree {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.to_bytes())
    }
}

impl<'de> Deserialize<'de> for RangeTree {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        Self::from_bytes(&bytes).map_err(serde::de::Error::custom)
    }
}
