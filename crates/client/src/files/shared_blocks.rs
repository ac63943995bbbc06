//! Fetching a block once for the small chunks in it, where a read comes to them one at a time and far apart.
//!
//! That happens with an image after many nightly backups. One night's pages are stored together, but in the image they
//! lie between those of all other nights. The job that first needs such a block fetches it, and later jobs wait for it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, UnitWeighter};
use surety_sketch::{BlockId, BlockRange, RangeTree};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::blocks::BlockStore;
use crate::blocks::fetch::Plain;
use crate::error::Result;
use crate::platform::wait;

/// Two blocks of 64 KiB for each night of a year.
const CACHE_BYTES: usize = 48 << 20;

/// A block's plaintext, if it could be had. The job that fetches it keeps it locked until then.
type SharedBlock = Arc<Mutex<Option<Bytes>>>;

/// The blocks that jobs have fetched, or are about to, for later ones.
pub(super) struct SharedBlocks(Cache<BlockId, SharedBlock>);

impl SharedBlocks {
    pub(super) fn new(block_bytes: usize) -> Self {
        let blocks = CACHE_BYTES / block_bytes;
        // Nearly all of it is for new blocks: each is used for a while, and then never again.
        let options = OptionsBuilder::new()
            .shards(1)
            .estimated_items_capacity(blocks)
            .weight_capacity(blocks as u64)
            .hot_allocation(0.1)
            .build();
        let options = options.expect("they are all given");
        Self(Cache::with_options(options, UnitWeighter, Default::default(), Default::default()))
    }
}

/// The blocks that one job needs.
#[derive(Default)]
pub(super) struct JobBlocks {
    pub fetched: RangeTree,
    /// Those of them that later jobs may wait for.
    lent: Vec<(BlockId, OwnedMutexGuard<Option<Bytes>>)>,
    borrowed: BTreeMap<BlockId, SharedBlock>,
}

impl JobBlocks {
    /// Adds the blocks of a small chunk. One that follows a block of this job is being read in order, and is not kept.
    pub(super) fn add_shared(&mut self, blocks: BlockRange, shared: &SharedBlocks) {
        let first = blocks.first();
        let is_in_order = self.fetched.contains(first.batch.block(first.index.saturating_sub(1)));
        for id in blocks.ids() {
            if self.fetched.contains(id) || self.borrowed.contains_key(&id) {
                continue;
            }
            if let Some(block) = shared.0.peek(&id) {
                self.borrowed.insert(id, block);
                continue;
            }
            self.fetched.extend([id]);
            if !is_in_order {
                let block = SharedBlock::default();
                shared.0.insert(id, Arc::clone(&block));
                self.lent.extend(block.try_lock_owned().ok().map(|guard| (id, guard)));
            }
        }
    }

    /// Returns the blocks that can be had. It hands its own on before it waits for those of earlier jobs, so that
    /// later jobs are not held up.
    pub(super) fn fetch(self, store: &BlockStore) -> Result<Plain> {
        let mut plain = store.fetch(&self.fetched)?;
        for (id, mut guard) in self.lent {
            // A copy, so that the whole reply does not stay in memory.
            *guard = plain.get(&id).map(|block| Bytes::copy_from_slice(block));
        }
        for (id, block) in self.borrowed {
            plain.extend(wait(block.lock())?.clone().map(|bytes| (id, bytes)));
        }
        Ok(plain)
    }
}
