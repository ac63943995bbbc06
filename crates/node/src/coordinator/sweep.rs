//! Deleting the blocks that no head can name any more.

use std::collections::BTreeMap;

use bytes::Bytes;
use surety_control::{Batch, Tenant};
use surety_env::unix_seconds;
use surety_protocol::peer::{PartitionId, PeerReply, ReplicaOp};
use surety_protocol::{Code, Tip};
use surety_sketch::{BatchId, RangeTree, ShardId};

use super::CoordinatorHandle;
use super::device::DeviceRequest;
use crate::error::{Fault, Outcome, refuse};
use crate::shard::partition_of;

impl DeviceRequest {
    /// Returns the bytes freed.
    pub(super) async fn sweep(&self, tip: Tip) -> Outcome<u64> {
        let control = self.coordinator.control();
        let tenant = self.tenant.id;
        // This also puts back heads that the control plane has lost, before anything is deleted on its word.
        self.coordinator.mirror_on_majority(&self.tenant).await?;
        if !control.heads.contains(tenant, tip).await? {
            return refuse(
                Code::Conflict,
                "the cluster does not have the head that the prune made; nothing was deleted",
            );
        }
        let live = control.heads.live(tenant).await?.ranges;
        let now = unix_seconds();
        let is_over = |batch: &Batch| {
            batch.expires.is_some_and(|end| end < now || live.within(batch.id.whole()).next().is_some())
        };
        for batch in control.batches.all(tenant).await?.into_iter().filter(is_over) {
            control.batches.close(tenant, batch.id, is_over).await?;
        }
        control.holds.start_timer(&self.tenant).await?;
        self.sweeper().clear_closed().await
    }

    pub(super) fn sweeper(&self) -> Sweeper<'_> {
        Sweeper { coordinator: &self.coordinator, tenant: &self.tenant }
    }
}

/// Deletes for one tenant.
pub(super) struct Sweeper<'a> {
    pub coordinator: &'a CoordinatorHandle,
    pub tenant: &'a Tenant,
}

impl Sweeper<'_> {
    pub(super) fn partition(&self, shard: ShardId) -> PartitionId {
        partition_of(self.tenant, shard)
    }

    /// Deletes all blocks and heads that are no longer needed. Returns the bytes freed.
    pub(super) async fn clear_closed(&self) -> Outcome<u64> {
        let control = self.coordinator.control();
        let tenant = self.tenant.id;
        let batches = control.batches.all(tenant).await?;
        let closed: Vec<BatchId> =
            batches.iter().filter(|batch| batch.expires.is_none()).map(|batch| batch.id).collect();
        let freed = self.clear(&closed, &batches).await?;
        control.drop_old_heads(tenant).await?;
        if self.tenant.hold.is_some() {
            let held =
                control.holds.kept(tenant).await?.difference(&control.heads.live(tenant).await?.ranges);
            let charged = |batch: &Batch| {
                let blocks: u64 = held.within(batch.id.whole()).map(|range| u64::from(range.len())).sum();
                batch.bytes.min(blocks * self.tenant.params.block_bytes() as u64)
            };
            control.holds.note_held_bytes(tenant, batches.iter().map(charged).sum()).await?;
        }
        self.forget_tombstones(closed.iter().map(|batch| batch.shard).collect()).await;
        Ok(freed)
    }

    /// Deletes the blocks of `closed` that are neither live nor held, and returns their size. Only a rewind can name
    /// a closed batch, and only for held blocks. So what is kept, which is read after the closing, cannot grow into it.
    /// A batch that is charged the same as its row in `rows` says needs no call to the control plane.
    pub(super) async fn clear(&self, closed: &[BatchId], rows: &[Batch]) -> Outcome<u64> {
        let control = self.coordinator.control();
        let tenant = self.tenant.id;
        let live = control.holds.kept(tenant).await?;
        // Nothing is deleted on the word of a head that has no copy yet, or of a control plane that is not whole.
        self.coordinator.mirror_on_majority(self.tenant).await?;
        let (layout, _) = self.coordinator.services.view.serving_layout().await?;
        let charged = BTreeMap::from_iter(rows.iter().map(|batch| (batch.id, batch.bytes)));
        let mut freed = 0;
        for (shard, batches) in RangeTree::from_iter(closed.iter().map(|id| id.whole())).by_shard() {
            let op = ReplicaOp::Clear { live: live.intersection(&batches), batches };
            let mut most = 0;
            let mut charges = BTreeMap::<BatchId, u64>::new();
            for reply in self
                .coordinator
                .broadcast(&layout, self.partition(shard), op, Bytes::new())
                .await?
                .require_quorum()?
            {
                let PeerReply::Cleared(bytes, theirs) = reply else { return Err(Fault::Unexpected) };
                most = bytes.max(most);
                theirs.into_iter().for_each(|(id, charge)| {
                    _ = charges.entry(id).and_modify(|least| *least = charge.min(*least)).or_insert(charge)
                });
            }
            freed += most;
            charges.retain(|id, charge| *charge == 0 || charged.get(id) != Some(&Batch::charge_for(*charge)));
            for (id, charge) in charges {
                control.batches.charge(tenant, id, charge).await?;
            }
        }
        Ok(freed)
    }
}
