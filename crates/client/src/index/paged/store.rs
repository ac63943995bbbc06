//! Getting a page: from memory, from the home, or from the cluster with all the ways to mend it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use surety_sketch::{BlockId, RangeTree};

use super::PageTree;
use super::page::{IndexPage, PageHash, PageRef};
use crate::blocks::fetch::READ_BYTES;
use crate::blocks::write_back::Rebuilt;
use crate::error::Result;
use crate::index::Indexer;
use crate::keys::cipher::Sizes;
use crate::platform::block_cache::BlockCache;

const MEMORY_BYTES: u64 = 24 << 20;
/// The first fetches take only the blocks that are needed. Listing one folder makes no more than this many.
/// Each later fetch reads twice as far ahead as the one before.
const EXACT_FETCHES: u32 = 12;

#[derive(Clone)]
struct ByBytes;

impl Weighter<PageHash, Arc<IndexPage>> for ByBytes {
    fn weight(&self, _: &PageHash, page: &Arc<IndexPage>) -> u64 {
        (page.bytes() + 16 * page.len()) as u64
    }
}

/// The pages that one device has at hand.
pub(crate) struct PageStore {
    pub blocks: BlockCache,
    verified: Cache<PageHash, Arc<IndexPage>, ByBytes>,
    fetches: AtomicU32,
}

impl PageStore {
    pub(crate) fn new(blocks: BlockCache) -> Self {
        Self { blocks, verified: Cache::with_weighter(2048, MEMORY_BYTES, ByBytes), fetches: 0.into() }
    }

    fn keep(&self, at: &PageRef, page: IndexPage) -> Arc<IndexPage> {
        let page = Arc::new(page);
        self.verified.insert(at.hash, Arc::clone(&page));
        page
    }

    /// The page, if it can be had without the cluster.
    pub(super) fn cached(&self, at: &PageRef, sizes: Sizes) -> Option<Arc<IndexPage>> {
        self.verified.get(&at.hash).or_else(|| Some(self.keep(at, at.open(sizes, |id| self.blocks.get(id))?)))
    }
}

impl Indexer {
    /// `None` if neither copy, nor the sketch, nor parity gives bytes that match its hash.
    pub(crate) fn load_page(&self, tree: &PageTree, at: &PageRef) -> Result<Option<Arc<IndexPage>>> {
        let sizes = self.keyring.sizes;
        if let Some(page) = self.pages.cached(at, sizes) {
            return Ok(Some(page));
        }
        let plain = self.store.fetch(&self.with_read_ahead(tree, at))?;
        plain.iter().for_each(|(id, bytes)| self.pages.blocks.put(*id, bytes));
        if let Some(page) = at.open(sizes, |id| plain.get(&id)) {
            return Ok(Some(self.pages.keep(at, page)));
        }
        let pairs = Vec::from_iter(at.blocks(sizes).ids().filter_map(|id| Some((id, tree.twin(id)?))));
        // A device without the audit key cannot tell which block was forged, only that a copy was.
        for order in [pairs.clone(), pairs.iter().map(|(first, second)| (*second, *first)).collect()] {
            let Some(blocks) = self.fetch_twins(&order)? else { break };
            let block = |id: BlockId| Some(&blocks[pairs.iter().position(|(first, _)| *first == id)?]);
            if let Some(page) = at.open(sizes, block) {
                pairs.iter().zip(&blocks).for_each(|((id, _), bytes)| self.pages.blocks.put(*id, bytes));
                return Ok(Some(self.pages.keep(at, page)));
            }
        }
        Ok(None)
    }

    /// A page's blocks, and those after them that a long read is likely to want.
    fn with_read_ahead(&self, tree: &PageTree, at: &PageRef) -> RangeTree {
        let own = at.blocks(self.keyring.sizes);
        let doublings = self.pages.fetches.fetch_add(1, Relaxed).checked_sub(EXACT_FETCHES);
        let most =
            self.pages.blocks.room_to_read_ahead().min(self.keyring.params.blocks_in(READ_BYTES / 2).into());
        let count = doublings.map_or(0, |doublings| most.min(1 << doublings.min(20)));
        let later = tree
            .twins_of(at.batch)
            .map(|twins| twins.blocks.take_from(at.batch.block(own.indexes().end), count));
        let mut ids = RangeTree::from(own);
        ids.extend(later.unwrap_or_default().ids().filter(|id| !self.pages.blocks.has(*id)));
        ids
    }

    /// Shows `visit` the records of the `lost` blocks of pages, made again from their twins.
    pub(crate) fn rebuild_pages(
        &self,
        tree: &PageTree,
        lost: &RangeTree,
        mut visit: impl FnMut(&Rebuilt) -> Result<()>,
    ) -> Result<()> {
        for twins in &tree.twins {
            let [first, second] = twins.copies();
            for (copy, other) in [(first, twins.second), (second, twins.first)] {
                for piece in copy.intersection(lost).pieces(self.keyring.params.blocks_in(READ_BYTES)) {
                    // Their tags vouch for them, and the node takes back only what its manifest confirms.
                    let plain =
                        self.store.fetch_tagged(&piece.ids().map(|id| other.block(id.index)).collect())?;
                    let mut rebuilt = Rebuilt::new();
                    for id in piece.ids() {
                        if let Some(bytes) = plain.get(&other.block(id.index)) {
                            rebuilt.insert(id, self.store.record(id, bytes)?);
                        }
                    }
                    visit(&rebuilt)?;
                }
            }
        }
        Ok(())
    }
}
