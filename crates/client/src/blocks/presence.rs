//! Asking the cluster whether it holds the blocks that a put means to rely on. It reads none of them.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use surety_protocol::{Code, Reply, Request, Welcome};
use surety_sketch::{BatchId, BlockRange, RangeTree};
use surety_transport::LinkError;

use super::BlockStore;
use crate::blocks::lease::BATCHES_MAX;
use crate::error::{Result, unexpected};
use crate::heads::chain::Chain;
use crate::platform::wait;

/// The first question is about this many batches, and each next one about twice as many. So a put that
/// relies on little asks about little, and one that relies on much waits for few answers.
const FIRST_BATCHES: usize = 64;

struct Known {
    asked: BTreeSet<BatchId>,
    lost: RangeTree,
    /// Only a replica that cannot be reached may have these.
    unreachable: RangeTree,
}

/// What one put has learnt. Its workers share it.
pub(crate) struct Presence {
    chain: Arc<Chain>,
    known: Mutex<Known>,
}

impl Presence {
    pub(crate) fn new(chain: Arc<Chain>, welcome: &Welcome) -> Self {
        let lost = welcome.lost.clone();
        let unreachable = welcome.unreachable.clone();
        Self { chain, known: Mutex::new(Known { asked: BTreeSet::new(), lost, unreachable }) }
    }

    /// Whether the cluster holds `blocks`, which are live.
    pub(crate) fn holds(&self, store: &BlockStore, blocks: BlockRange) -> Result<bool> {
        let mut known = self.known.lock();
        let first = blocks.batch();
        if !known.asked.contains(&first) {
            let live = &self.chain.live;
            let later = live.batches().skip_while(|batch| *batch < first);
            let around = later.chain(live.batches().take_while(|batch| *batch < first));
            let count = known.asked.len().clamp(FIRST_BATCHES, BATCHES_MAX);
            let is_new =
                |batch: &BatchId| store.keyring.scope().reaches(*batch) && !known.asked.contains(batch);
            let batches = Vec::from_iter(around.filter(is_new).take(count));
            self.ask(store, &mut known, &batches)?;
        }
        Ok([&known.lost, &known.unreachable].iter().all(|ids| ids.within(blocks).next().is_none()))
    }

    /// Asks about all of `ids` that it has not yet.
    pub(crate) fn look_for(&self, store: &BlockStore, ids: &RangeTree) -> Result<()> {
        let mut known = self.known.lock();
        let batches = Vec::from_iter(ids.batches().filter(|batch| !known.asked.contains(batch)));
        batches.chunks(BATCHES_MAX).try_for_each(|part| self.ask(store, &mut known, part))
    }

    /// Whether anything stored has been wanted at all.
    pub(crate) fn has_asked(&self) -> bool {
        !self.known.lock().asked.is_empty()
    }

    /// The blocks that are known to be lost.
    pub(crate) fn lost(&self) -> RangeTree {
        self.known.lock().lost.clone()
    }

    pub(crate) fn is_lost(&self, blocks: BlockRange) -> bool {
        self.known.lock().lost.within(blocks).next().is_some()
    }

    fn ask(&self, store: &BlockStore, known: &mut Known, batches: &[BatchId]) -> Result<()> {
        let ids: RangeTree = batches.iter().flat_map(|batch| self.chain.live.within(batch.whole())).collect();
        match wait(store.remote.link.call(&Request::Missing(ids.clone())))? {
            Ok(Reply::Missing { lost, unreachable }) => {
                known.lost.add(&lost.intersection(&ids));
                known.unreachable.add(&unreachable.intersection(&ids));
            }
            // A node of the first release does not know the question, and has to read the blocks.
            Err(LinkError::Refused(refusal)) if refusal.code == Code::Invalid => {
                known.lost.add(&store.challenger.unproved(&ids)?);
            }
            Ok(_) => return unexpected(),
            Err(error) => return Err(error.into()),
        }
        known.asked.extend(batches);
        Ok(())
    }
}
