//! Links, pages and roots, and how they are hashed.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::ListError;

/// A page ends after a link whose hash starts with this many zero bits: 64 links on average.
const LEVEL_BITS: u32 = 6;
/// Ends a page in a run of equal chunks. By chance, (63/64)^512 = 0.03% of pages get this long.
pub(crate) const LINKS_MAX: usize = 512;
/// Every page but the last of its level has two links or more, and every leaf a byte or more.
pub(crate) const HEIGHT_MAX: u8 = 64;

/// The name of a chunk or of a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Hash(#[serde(with = "serde_bytes")] pub [u8; 32]);

/// A chunk or a page, and how many of the file's bytes it stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Link {
    /// Its name.
    pub hash: Hash,
    /// Its rank.
    pub bytes: u64,
    /// Set for a leaf that is only a part of its chunk.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub part: Option<ChunkPart>,
}

/// Where a leaf's bytes are in its chunk. An overwrite in an image leaves such leaves on both sides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChunkPart {
    start: u32,
    chunk_bytes: u32,
}

impl Link {
    /// A whole chunk or page.
    pub fn new(hash: Hash, bytes: u64) -> Self {
        Self { hash, bytes, part: None }
    }

    /// The whole chunk that this leaf is of, and the leaf's bytes in it. A forged leaf may reach past its end.
    pub fn in_chunk(&self) -> (Self, Range<u64>) {
        match self.part {
            None => (*self, 0..self.bytes),
            Some(ChunkPart { start, chunk_bytes }) => (
                Self::new(self.hash, chunk_bytes.into()),
                start.into()..self.bytes.saturating_add(start.into()),
            ),
        }
    }

    /// The leaf for the bytes `range` of this one.
    pub fn slice(&self, range: Range<u64>) -> Self {
        let (chunk, own) = self.in_chunk();
        chunk.with_bytes(own.start.saturating_add(range.start), range.end - range.start)
    }

    /// One leaf for this and `next`, if both are holes or `next` goes on in the same chunk.
    pub fn followed_by(&self, next: &Self) -> Option<Self> {
        let (chunk, own) = self.in_chunk();
        let (other_chunk, other) = next.in_chunk();
        let continues =
            (self.is_hole() && next.is_hole()) || (chunk == other_chunk && own.end == other.start);
        Some(chunk.with_bytes(own.start, self.bytes.checked_add(next.bytes).filter(|_| continues)?))
    }

    /// The leaf for `bytes` of this chunk, from `start` on. `self` must be a whole chunk.
    fn with_bytes(self, start: u64, bytes: u64) -> Self {
        let narrow = |number: u64| u32::try_from(number).unwrap_or(u32::MAX);
        let is_part = !self.is_hole() && (start, bytes) != (0, self.bytes);
        let part = is_part.then(|| ChunkPart { start: narrow(start), chunk_bytes: narrow(self.bytes) });
        Self { hash: self.hash, bytes, part }
    }

    /// A leaf that stands for zeros that are not stored.
    pub fn hole(bytes: u64) -> Self {
        Self::new(Hash::default(), bytes)
    }

    /// Whether it is a hole.
    pub fn is_hole(&self) -> bool {
        self.hash == Hash::default()
    }

    /// Whether a page ends after this link, as a level of a skip list does at a taller tower.
    pub(crate) fn is_tower(&self) -> bool {
        !self.is_hole() && self.hash.0[0].leading_zeros() >= LEVEL_BITS
    }

    /// Links of which one is a part of a chunk are hashed under another key, so that no plain links can pass for them.
    fn digest(prefix: &[u8], links: &[Self], bytes: u64) -> Self {
        let has_part = links.iter().any(|link| link.part.is_some());
        let mut hasher = if has_part {
            blake3::Hasher::new_derive_key("surety 2 parts of chunks")
        } else {
            blake3::Hasher::new()
        };
        hasher.update(prefix);
        for link in links {
            hasher.update(&link.hash.0).update(&link.bytes.to_le_bytes());
            if has_part {
                let part = link.part.map_or([0; 3], |part| [1, part.start, part.chunk_bytes]);
                hasher.update(part.map(u32::to_le_bytes).as_flattened());
            }
        }
        Self::new(Hash(hasher.finalize().into()), bytes)
    }

    /// The node over two neighbouring runs of a page's links. Without parts, it hashes 80 bytes.
    pub(crate) fn join(self, right: Self) -> Self {
        Self::digest(&[], &[self, right], self.bytes.saturating_add(right.bytes))
    }

    /// The link to a page whose `count` links join to `self`. Without a part, it hashes 43 bytes.
    pub(crate) fn seal(self, height: u8, count: u16) -> Self {
        let [low, high] = count.to_le_bytes();
        Self::digest(&[height, low, high], &[self], self.bytes)
    }
}

/// Joins links as a balanced tree, so that a proof needs O(log n) of them and not the whole page.
pub(crate) fn join_all(links: &[Link]) -> Link {
    match links.split_at(links.len() / 2) {
        ([], rest) => rest.first().copied().unwrap_or_default(),
        (left, right) => join_all(left).join(join_all(right)),
    }
}

/// Neighbouring links of one level. Those of a page of height 1 are leaves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u8, Vec<Link>)", into = "(u8, Vec<Link>)")]
pub struct Page {
    height: u8,
    links: Vec<Link>,
}

impl TryFrom<(u8, Vec<Link>)> for Page {
    type Error = ListError;

    fn try_from((height, links): (u8, Vec<Link>)) -> Result<Self, ListError> {
        links.iter().try_fold(0u64, |sum, link| sum.checked_add(link.bytes)).ok_or(ListError::TooLong)?;
        let possible = (1..=HEIGHT_MAX).contains(&height)
            && (1..=LINKS_MAX).contains(&links.len())
            && links.iter().all(|link| link.bytes > 0 && (height == 1 || link.part.is_none()));
        possible.then_some(Self { height, links }).ok_or(ListError::BadPage)
    }
}

impl From<Page> for (u8, Vec<Link>) {
    fn from(page: Page) -> Self {
        (page.height, page.links)
    }
}

impl Page {
    /// Its level, from 1.
    pub fn height(&self) -> u8 {
        self.height
    }

    /// Its links, in order.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// The link to it.
    pub fn link(&self) -> Link {
        join_all(&self.links).seal(self.height, self.links.len() as u16)
    }
}

/// What stands for a whole file. The default is the empty file. A file of one chunk has height 0
/// and no page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Root {
    /// The top page, or the only leaf.
    pub link: Link,
    /// The top page's height.
    pub height: u8,
}

impl Root {
    /// The file's length.
    pub fn bytes(&self) -> u64 {
        self.link.bytes
    }
}
