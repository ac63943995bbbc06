//! How the rest of the node talks to one partition.

use std::time::Duration;

use actix::{Addr, Context, Handler, Message};
use futures_util::FutureExt;
use surety_proof::Digest;
use surety_protocol::peer::PartitionId;
use surety_sketch::{BatchId, BlockId, RangeTree};
use surety_store::{Partition, StoreError, Usage};

use super::actor::{PartitionState, ShardActor};
use super::catalog::Erase;
use super::history::{RepairHistory, RepairSource};
use super::operations::{Effect, Lookup, Maintenance, MarkLost, Operation, Repair};
use super::write::{Write, WriteMessage};
use crate::actor::{Responder, ask};
use crate::error::Outcome;

#[derive(Message)]
#[rtype(result = "()")]
struct Run<O: Operation> {
    id: PartitionId,
    operation: O,
    responder: Responder<O::Output>,
}

impl<O: Operation> Handler<Run<O>> for ShardActor {
    type Result = ();

    fn handle(&mut self, Run { id, operation, responder }: Run<O>, _: &mut Context<Self>) {
        let finish = move |actor: &mut Self, outcome: Outcome<O::Output>, responder: Responder<O::Output>| {
            let state = actor.state(id);
            match O::effect(outcome.as_ref().ok()) {
                Effect::None => {}
                Effect::Unsettled => {
                    state.note_change();
                    actor.settle_later(id);
                }
                Effect::Changed(repair) => {
                    state.note_change();
                    repair.into_iter().for_each(|(mended, source)| state.record_repair(mended, source));
                }
                Effect::MaintenanceStep(mended) => state.record_repair(mended, RepairSource::Sketch),
                Effect::MaintenanceDone => state.changed_at = None,
                Effect::MaintenanceFailed => {
                    state.changed_at = None;
                    state.note_change();
                }
            }
            responder.send(outcome);
        };
        self.submit(id, O::MODE, responder, |partition| operation.run(partition), finish);
    }
}

/// Reads or changes what the actor itself knows of a partition. It needs no worker, and waits for nothing.
#[derive(Message)]
#[rtype(result = "()")]
struct OnState<T> {
    id: PartitionId,
    access: Box<dyn FnOnce(&mut PartitionState) -> T + Send>,
    responder: Responder<T>,
}

impl<T> Handler<OnState<T>> for ShardActor {
    type Result = ();

    fn handle(&mut self, OnState { id, access, responder }: OnState<T>, _: &mut Context<Self>) {
        responder.send(Ok(access(self.state(id))));
    }
}

#[derive(Message)]
#[rtype(result = "()")]
struct DiscardDrafts {
    id: PartitionId,
    batches: Vec<BatchId>,
    responder: Responder<()>,
}

impl Handler<DiscardDrafts> for ShardActor {
    type Result = ();

    fn handle(&mut self, DiscardDrafts { id, batches, responder }: DiscardDrafts, _: &mut Context<Self>) {
        let drafts = &mut self.state(id).drafts;
        let removed = batches.into_iter().filter_map(|batch| drafts.remove(batch)).collect();
        self.discard_drafts(removed, || responder.send(Ok(())));
    }
}

/// The address of one partition. Dropping any of its futures is safe: an operation that has begun still ends.
#[derive(Clone)]
pub(crate) struct PartitionHandle {
    actor: Addr<ShardActor>,
    pub id: PartitionId,
}

impl PartitionHandle {
    pub(super) fn new(actor: Addr<ShardActor>, id: PartitionId) -> Self {
        Self { actor, id }
    }

    pub(crate) async fn run<O: Operation>(&self, operation: O) -> Outcome<O::Output> {
        ask(&self.actor, |responder| Run { id: self.id, operation, responder }).await
    }

    /// Returns the batch's size, if the write has sealed it.
    pub(crate) async fn write(&self, write: Write) -> Outcome<Option<u64>> {
        ask(&self.actor, |responder| WriteMessage { id: self.id, write, responder }).await
    }

    /// See [`MarkLost`].
    pub(crate) async fn mark_lost(&self, suspects: RangeTree) -> Outcome<()> {
        if suspects.is_empty() { Ok(()) } else { self.run(MarkLost(suspects)).await }
    }

    /// See [`Repair`].
    pub(crate) async fn repair(&self, suspects: RangeTree) -> Outcome<RangeTree> {
        if suspects.is_empty() { Ok(suspects) } else { self.run(Repair(suspects)).await }
    }

    /// Brings the IBLT tree into its final shape, one step at a time so that other operations can run in
    /// between. Returns the blocks that were mended on the way.
    pub(crate) async fn finish_maintenance(&self) -> Outcome<RangeTree> {
        let mut mended = RangeTree::new();
        while let Some(more) = self.run(Maintenance).await? {
            mended.add(&more);
        }
        Ok(mended)
    }

    /// See [`Erase`].
    pub(crate) async fn erase_if(
        &self,
        condition: impl Future<Output = Outcome<bool>> + Send + 'static,
    ) -> Outcome<bool> {
        ask(&self.actor, |responder| Erase { id: self.id, condition: condition.boxed(), responder }).await
    }

    /// Those of `ids` that were written here and not deleted, lost or not.
    pub(crate) async fn held(&self, ids: &RangeTree) -> Outcome<RangeTree> {
        let ids = ids.clone();
        self.look_up(move |partition| Ok(partition.held(&ids))).await
    }

    /// Those of `ids` that are not held, or are on the lost list.
    pub(crate) async fn unreadable(&self, ids: &RangeTree) -> Outcome<RangeTree> {
        let ids = ids.clone();
        self.look_up(move |partition| Ok(partition.unreadable(&ids))).await
    }

    /// See [`Partition::unreadable_of_vault`].
    pub(crate) async fn unreadable_of_vault(&self, live: &RangeTree) -> Outcome<RangeTree> {
        let live = live.clone();
        self.look_up(move |partition| Ok(partition.unreadable_of_vault(&live))).await
    }

    /// Those of `ids` that it would take from another replica.
    pub(crate) async fn wanted(&self, ids: &RangeTree) -> Outcome<RangeTree> {
        let ids = ids.clone();
        self.look_up(move |partition| Ok(partition.wanted(&ids))).await
    }

    /// Those of `ids` that have tombstones.
    pub(crate) async fn deleted(&self, ids: &RangeTree) -> Outcome<RangeTree> {
        let ids = ids.clone();
        self.look_up(move |partition| Ok(partition.deleted(&ids))).await
    }

    /// Those of `ids` that count as readable, and whose file is gone or too short.
    pub(crate) async fn vanished(&self, ids: &RangeTree) -> Outcome<RangeTree> {
        let ids = ids.clone();
        self.look_up(move |partition| partition.vanished(&ids)).await
    }

    /// What the manifests know of `ids`, which are of one batch, by index.
    pub(crate) async fn hashes(&self, ids: &RangeTree) -> Outcome<Vec<(u32, Digest)>> {
        let ids = ids.clone();
        self.look_up(move |partition| {
            Ok(partition.hashes(&ids)?.into_iter().map(|(id, hash)| (id.index, Digest(hash))).collect())
        })
        .await
    }

    /// The readable blocks, and the tombstones.
    pub(crate) async fn holdings(&self) -> Outcome<(RangeTree, RangeTree)> {
        self.look_up(|partition| Ok(partition.holdings())).await
    }

    pub(crate) async fn lost_list(&self) -> Outcome<RangeTree> {
        self.look_up(|partition| Ok(partition.lost_list())).await
    }

    /// How much is held.
    pub(crate) async fn usage(&self) -> Outcome<Usage> {
        self.look_up(|partition| Ok(partition.usage())).await
    }

    /// All held blocks from `first` on.
    pub(crate) async fn held_from(&self, first: BlockId) -> Outcome<RangeTree> {
        self.look_up(move |partition| Ok(partition.held_from(first, u64::MAX))).await
    }

    /// Up to `blocks` held blocks from `first` on, and the next one after those.
    pub(crate) async fn slice_from(
        &self,
        first: BlockId,
        blocks: u64,
    ) -> Outcome<(RangeTree, Option<BlockId>)> {
        let slice = self.look_up(move |partition| Ok(partition.held_from(first, blocks + 1))).await?;
        Ok((slice.slice(0..blocks), slice.select(blocks)))
    }

    /// What the `live` blocks of each of `batches` count against a quota. One that this replica lacks can
    /// be restored, so it counts too.
    pub(crate) async fn charges(
        &self,
        batches: Vec<BatchId>,
        live: RangeTree,
    ) -> Outcome<Vec<(BatchId, u64)>> {
        self.look_up(move |partition| {
            let charge = |batch: BatchId| {
                let kept: RangeTree = live.within(batch.whole()).collect();
                let absent_blocks = kept.len() - partition.held(&kept).len();
                (batch, partition.bytes_of(&kept) + absent_blocks * partition.params().block_bytes() as u64)
            };
            Ok(batches.into_iter().map(charge).collect())
        })
        .await
    }

    /// Keeps drafts for a while longer.
    pub(crate) async fn touch_drafts(&self, batches: Vec<BatchId>) -> Outcome<()> {
        self.on_state(|state| batches.into_iter().for_each(|batch| state.drafts.touch(batch))).await
    }

    /// The batches that are being sealed, or were written to `within` this long.
    pub(crate) async fn busy_drafts(&self, within: Duration) -> Outcome<Vec<BatchId>> {
        self.on_state(move |state| state.drafts.busy(within)).await
    }

    /// Throws away the drafts of `batches`, where there are any.
    pub(crate) async fn discard_drafts(&self, batches: Vec<BatchId>) -> Outcome<()> {
        if batches.is_empty() {
            return Ok(());
        }
        ask(&self.actor, |responder| DiscardDrafts { id: self.id, batches, responder }).await
    }

    /// Has maintenance follow, as after a change. It mends what is on the lost list.
    pub(crate) async fn request_maintenance(&self) -> Outcome<()> {
        self.on_state(PartitionState::note_change).await
    }

    /// Whether the tree has changed since its last maintenance.
    pub(crate) async fn needs_maintenance(&self) -> Outcome<bool> {
        self.on_state(|state| state.changed_at.is_some()).await
    }

    pub(crate) async fn history(&self) -> Outcome<RepairHistory> {
        self.on_state(|state| state.history.clone()).await
    }

    /// Enters one repair that has taken several operations.
    pub(crate) async fn record_repair(&self, mended: RangeTree, source: RepairSource) -> Outcome<()> {
        self.on_state(move |state| state.record_repair(&mended, source)).await
    }

    async fn look_up<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Partition) -> Result<T, StoreError> + Send + 'static,
    ) -> Outcome<T> {
        self.run(Lookup(question)).await
    }

    async fn on_state<T: Send + 'static>(
        &self,
        access: impl FnOnce(&mut PartitionState) -> T + Send + 'static,
    ) -> Outcome<T> {
        ask(&self.actor, |responder| OnState { id: self.id, access: Box::new(access), responder }).await
    }
}
