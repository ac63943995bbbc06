//! Small batches that wait in memory, and go to the node in one request with the head that names them.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use surety_protocol::{Reply, Request, SignedHead};
use surety_sketch::{BatchId, RangeTree, ShardId};
use surety_transport::Clocks;

use crate::blocks::upload::Allowance;
use crate::error::{Result, unexpected};
use crate::platform::wait;
use crate::remote::Remote;

/// The most plaintext that waits. More is cheaper to write once, to its own file, than twice.
pub(crate) const OUTBOX_BYTES_MAX: u64 = 1 << 20;
/// Half of the 32 batches that the node takes with one head.
const BATCHES_MAX: usize = 16;

pub(crate) struct Outbox {
    pub shard: ShardId,
    /// The machine's clocks before any batch got its id. They show whether it has been suspended since.
    clocks: Clocks,
    /// The records of each.
    batches: Mutex<BTreeMap<BatchId, Vec<u8>>>,
}

impl Outbox {
    pub(super) fn new(remote: &Remote, shard: ShardId) -> Self {
        Self { shard, clocks: remote.link.clocks(), batches: Mutex::default() }
    }

    pub(super) fn has_room(&self, bytes: u64) -> bool {
        let batches = self.batches.lock();
        let held: usize = batches.values().map(Vec::len).sum();
        batches.len() < BATCHES_MAX && bytes.saturating_add(held as u64) <= OUTBOX_BYTES_MAX
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.batches.lock().is_empty()
    }

    pub(super) fn put(&self, batch: BatchId, records: Vec<u8>) {
        self.batches.lock().insert(batch, records);
    }

    pub(super) fn remove(&self, batch: BatchId) {
        self.batches.lock().remove(&batch);
    }

    /// Offers `head`, with those of the batches that have blocks in `live`. They stay for another try.
    pub(crate) fn send(
        &self,
        remote: &Remote,
        head: &SignedHead,
        live: &RangeTree,
        allowance: Allowance,
    ) -> Result<()> {
        let mut records = Vec::new();
        for (_, bytes) in self.batches.lock().iter().filter(|(batch, _)| live.contains(batch.block(0))) {
            records.extend_from_slice(bytes);
        }
        // If this is a virtual machine that was resumed from a snapshot, another copy of it may have
        // encrypted other bytes under these ids. Sending these too would repeat nonces.
        let commit = Request::Commit { head: head.clone(), upkeep: allowance == Allowance::Upkeep };
        match wait(remote.link.exchange_unless_resumed(self.clocks, &commit, records.into()))?? {
            (Reply::Done, _) => Ok(()),
            _ => unexpected(),
        }
    }
}
