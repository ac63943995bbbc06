//! This node's part in moving a shard: filling a new replica, and deleting an old one.

use std::sync::Arc;
use std::time::Duration;

use surety_control::ControlError;
use surety_control::Placement;
use surety_protocol::peer::{Effort, NodeId, PeerTask, ReplicaOp};
use surety_sketch::{RangeTree, ShardId, TenantId};

use super::copier::Urgency;
use super::holdings::holdings_of;
use super::{Copier, MetadataMirror};
use crate::error::Outcome;
use crate::membership::{ClusterView, Peers};
use crate::shard::{PartitionHandle, Shards, partition_of};

/// How often the control plane is asked whether a tenant has been removed.
const REMOVALS_INTERVAL: Duration = Duration::from_secs(10);
/// After this many intervals (10 minutes), all tenants are looked through in any case, since a node of
/// release 1 does not announce a removal.
const REMOVALS_UNANNOUNCED: u32 = 60;

#[derive(Clone)]
pub(crate) struct Moves {
    pub(super) view: Arc<ClusterView>,
    pub(super) peers: Arc<Peers>,
    pub(super) shards: Shards,
    pub(super) copier: Arc<Copier>,
    pub(super) mirror: Arc<MetadataMirror>,
}

impl Moves {
    /// If a move waits for this node, copies every block that is live now and then says that it is ready.
    /// Commits that come later need a majority of the new replicas anyway.
    pub(super) async fn report_if_ready(&self, shard: ShardId, placement: &Placement) -> Outcome<()> {
        let me = self.view.me;
        if placement.next.as_ref().is_none_or(|next| !next.contains(&me)) || placement.ready.contains(&me) {
            return Ok(());
        }
        let others = Vec::from_iter(placement.nodes().into_iter().filter(|node| *node != me));
        let tenants = self.view.present_tenants().await?;
        let ids = Vec::from_iter(tenants.iter().map(|tenant| tenant.id));
        for (tenant, live) in tenants.iter().zip(self.view.control.survey.live(&ids).await?) {
            let id = partition_of(tenant, shard);
            let mut live = live.ranges.on_shard(shard);
            if !live.is_empty() || tenant.hold.is_some() {
                // Earlier tenants may have taken hours, and what has been pruned since need not be copied.
                live = self.live_on(tenant.id, shard).await?;
            }
            if self.view.control.batches.home_shard(tenant.id) == shard {
                self.mirror.sync(id).await?;
            }
            if !live.is_empty() && !self.fill(&self.shards.partition(id)?, &live, &others).await? {
                return Ok(());
            }
        }
        // Whatever a restored control plane said before its recovery may have been too little.
        self.view.serving_layout().await?;
        self.view.change_layout(|layout| layout.mark_ready(shard, placement.epoch, me)).await.map(drop)
    }

    /// Returns whether the partition then has all of `live`, but for blocks that all `others` say they have lost too.
    async fn fill(&self, partition: &PartitionHandle, live: &RangeTree, others: &[NodeId]) -> Outcome<bool> {
        let mut may_be_elsewhere = false;
        for node in others {
            if partition.wanted(live).await?.is_empty() {
                return Ok(true);
            }
            self.copier.try_pull(partition, *node, live, Effort::Sketch, Urgency::Background).await;
            let lacking = partition.wanted(live).await?;
            let theirs = holdings_of(&self.peers, *node, partition.id).await;
            may_be_elsewhere |= !theirs.is_ok_and(|(readable, _)| !readable.intersects(&lacking));
        }
        Ok(!may_be_elsewhere || partition.wanted(live).await?.is_empty())
    }

    /// Held blocks count as live ones here.
    async fn live_on(&self, tenant: TenantId, shard: ShardId) -> Outcome<RangeTree> {
        let control = &self.view.control;
        let kept = match control.holds.kept(tenant).await {
            // One vault's lost heads must not stop a shard from moving.
            Err(ControlError::Damaged(_)) => control.heads.live(tenant).await?.ranges,
            other => other?,
        };
        Ok(kept.on_shard(shard))
    }

    /// Deletes what this node has of a shard that has moved away. It first asks each of the shard's replicas
    /// whether it holds every live block that this node can give, and has it fetch any that it lacks.
    pub(super) async fn leave(&self, shard: ShardId, placement: &Placement) -> Outcome<()> {
        let epoch = placement.epoch;
        for tenant in &self.shards.present_on(shard).await? {
            let partition = self.shards.partition(partition_of(tenant, shard))?;
            let live = self.live_on(tenant.id, shard).await?;
            let own = match self.mirror.damaged_log(tenant.id).await? {
                // Any block may be of a commit that the control plane has lost.
                Some(_) => partition.holdings().await?.0,
                None => live.difference(&partition.unreadable(&live).await?),
            };
            for node in &placement.current {
                let (readable, deleted) = holdings_of(&self.peers, *node, partition.id).await?;
                let lacking = own.difference(&readable).difference(&deleted);
                if !lacking.is_empty() {
                    let fetch = ReplicaOp::Fetch(lacking, vec![self.view.me]);
                    return self.peers.ask(*node, PeerTask::Replica(partition.id, fetch)).await.map(drop);
                }
            }
            // The shard may have moved back meanwhile. No write can come between this check and the deletion.
            let view = Arc::clone(&self.view);
            if !partition.erase_if(async move { view.has_placement(shard, epoch).await }).await? {
                return Ok(());
            }
            tracing::info!(tenant = tenant.name, %shard, "deleted a replica that has moved away");
        }
        self.mirror.drop_copies(shard, epoch).await
    }

    /// Runs until it fails.
    pub(crate) async fn delete_tenants_as_they_are_removed(&self) -> Outcome<()> {
        let tenants = &self.view.control.tenants;
        loop {
            let removals = tenants.removals().await?;
            self.delete_removed_tenants().await?;
            tokio::time::sleep(REMOVALS_INTERVAL).await;
            // Once more, for writes that were on their way.
            self.delete_removed_tenants().await?;
            for _ in 0..REMOVALS_UNANNOUNCED {
                tokio::time::sleep(REMOVALS_INTERVAL).await;
                if tenants.removals().await? != removals {
                    break;
                }
            }
        }
    }

    /// Deletes what removed tenants have left on this node.
    pub(crate) async fn delete_removed_tenants(&self) -> Outcome<()> {
        // This brings the cached tenants up to date.
        self.view.present_tenants().await?;
        for shard in self.shards.usable_ids().await? {
            for tenant in self.shards.tenants_on(shard).await?.iter().filter(|tenant| tenant.removed) {
                self.shards.partition(partition_of(tenant, shard))?.erase_if(async { Ok(true) }).await?;
            }
            self.mirror.forget_removed(shard).await?;
        }
        Ok(())
    }
}
