//! Links, pages and roots, and how they are hashed.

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
}

impl Link {
    /// A leaf that stands for zeros that are not stored.
    pub fn hole(bytes: u64) -> Self {
        Self { hash: Hash::default(), bytes }
    }

    /// Whether it is a hole.
    pub fn is_hole(&self) -> bool {
        self.hash == Hash::default()
    }

    pub(crate) fn is_tower(&self) -> bool {
        !self.is_hole() && self.hash.0[0].leading_zeros() >= LEVEL_BITS
    }

    fn digest(parts: [&[u8]; 2], bytes: u64) -> Self {
        let hash = blake3::Hasher::new().update(parts[0]).update(parts[1]).finalize();
        Self { hash: Hash(hash.into()), bytes }
    }

    fn encoded(&self) -> [u8; 40] {
        let mut bytes = [0; 40];
        bytes[..32].copy_from_slice(&self.hash.0);
        bytes[32..].copy_from_slice(&self.bytes.to_le_bytes());
        bytes
    }

    /// The node over two neighbouring runs of a page's links. It hashes 80 bytes.
    pub(crate) fn join(self, right: Self) -> Self {
        Self::digest([&self.encoded(), &right.encoded()], self.bytes.saturating_add(right.bytes))
    }

    /// The link to a page whose `count` links join to `self`. It hashes 43 bytes.
    pub(crate) fn seal(self, height: u8, count: u16) -> Self {
        let [low, high] = count.to_le_bytes();
        Self::digest([&[height, low, high], &self.encoded()], self.bytes)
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
            && links.iter().all(|link| link.bytes > 0);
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
