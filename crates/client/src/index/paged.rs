//! A large checkpoint, as a tree of pages that a device fetches as it needs them.
//!
//! The leaves hold the rows that replaying the checkpoint would have put into the cache. Pages are cut where
//! their keys say, and named by their hashes, so a checkpoint shares all but the changed ones with the one
//! before. The root's name is in the commit, whose hash an owner has signed. So every page that is read is
//! verified, and one that cannot be had is known to be missing.

pub(crate) mod build;
pub(crate) mod cursor;
pub(crate) mod page;
pub(crate) mod reader;
pub(crate) mod store;
pub(crate) mod write;

use serde::{Deserialize, Serialize};
use surety_sketch::{BatchId, BlockId, RangeTree};

use self::page::PageRef;
use crate::index::body::Address;

/// Where the pages of one checkpoint are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct PageTree {
    pub root: PageRef,
    /// In the order of their first batches.
    pub twins: Vec<Twins>,
}

/// Pages are stored twice, in two batches that are block for block the same.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Twins {
    pub first: BatchId,
    pub second: BatchId,
    /// The blocks of the first that have pages of this tree.
    pub blocks: RangeTree,
}

impl Twins {
    fn copies(&self) -> [RangeTree; 2] {
        [self.blocks.clone(), self.blocks.ranges().map(|range| self.second.blocks(range.indexes())).collect()]
    }
}

impl PageTree {
    fn twins_of(&self, first: BatchId) -> Option<&Twins> {
        self.twins.binary_search_by_key(&first, |twins| twins.first).ok().map(|at| &self.twins[at])
    }

    /// The block of the second copy that has the same bytes as `first`.
    pub(crate) fn twin(&self, first: BlockId) -> Option<BlockId> {
        Some(self.twins_of(first.batch)?.second.block(first.index))
    }

    /// Both copies. It has no hash, since each page has its own.
    pub(crate) fn address(&self) -> Address {
        let (first, second) = self.twins.iter().map(|twins| twins.copies().into()).unzip();
        Address::new([first, second], [0; 32])
    }
}
