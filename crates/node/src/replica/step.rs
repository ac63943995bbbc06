//! Keeping a replica in step with the others: anti-entropy, its part in a move, and leaving.
//!
//! Blocks are written once and deleted once, so a replica needs no order of events: it takes the
//! others' tombstones, and then the blocks that it neither has nor has deleted.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use surety_control::{Layout, Placement};
use surety_protocol::peer::{Effort, NodeId, PartitionId, PeerReply, PeerTask, ReplicaOp};
use surety_sketch::{RangeTree, ShardId, TenantId};

use crate::cluster::Cluster;
use crate::error::Outcome;
use crate::shard::operations::Delete;
use crate::shard::partition_of;

/// A batch whose draft was written to this recently is about to be sealed here too, and is not copied.
const DRAFT_PATIENCE: Duration = Duration::from_secs(5);

impl Cluster {
    pub(crate) async fn keep_in_step(self: &Arc<Self>, shard: ShardId) -> Outcome<()> {
        let layout = self.known();
        let Some(placement) = layout
            .placement(shard)
            .filter(|_| layout.recovering.is_none() && layout.nodes.contains_key(&self.me))
        else {
            return Ok(());
        };
        if !placement.nodes().contains(&self.me) {
            return self.leave(shard, placement).await;
        }
        let others = &placement.nodes() - &[self.me].into();
        let answering = Vec::from_iter(others.iter().copied().filter(|node| !self.peers.is_suspect(*node)));
        let (mut outcome, mut cached) = (Ok(()), None);
        for (node, reply) in answering
            .iter()
            .zip(join_all(answering.iter().map(|node| self.ask(*node, PeerTask::Digests(shard)))).await)
        {
            let Ok(PeerReply::Digests(theirs)) = reply else { continue };
            let own = match &mut cached {
                Some(own) => own,
                slot => slot.insert(self.digests(shard).await?),
            };
            for (id, theirs) in theirs {
                let own = own.get(&id).copied().unwrap_or_default();
                let Some(tenant) = self.tenant(id).await?.filter(|_| own != theirs) else { continue };
                if (own.readable, own.deleted) != (theirs.readable, theirs.deleted) && !tenant.removed {
                    outcome = self.catch_up(partition_of(&tenant, shard), *node).await.and(outcome);
                }
                if ![own.metadata, 0].contains(&theirs.metadata) {
                    outcome = self.mirror(partition_of(&tenant, shard)).await.and(outcome);
                }
            }
        }
        let is_awaited = placement.next.as_ref().is_some_and(|next| next.contains(&self.me))
            && !placement.ready.contains(&self.me);
        if is_awaited && self.has_everything(shard, &others).await? {
            let ready = |layout: &mut Layout| (layout.mark_ready(shard, placement.epoch, self.me), Ok(())).1;
            self.control.nodes.change_layout(ready).await?;
        }
        outcome
    }

    async fn catch_up(&self, part: PartitionId, source: NodeId) -> Outcome<()> {
        let partition = self.shards.partition(part)?;
        let (readable, deleted) = self.holdings_of(part, source).await?;
        let own = partition.holdings().await?;
        let (mut wanted, dead) = (readable.difference(&own.0), deleted.difference(&own.1));
        partition.discard_drafts(dead.batches().collect()).await?;
        if !dead.is_empty() {
            partition.run(Delete(dead)).await?;
        }
        partition
            .busy_drafts(DRAFT_PATIENCE)
            .await?
            .into_iter()
            .for_each(|batch| wanted.remove(batch.whole()));
        self.pull(part, source, &wanted, Effort::Copy, true).await.map(drop)
    }

    async fn live_on(&self, tenant: TenantId, shard: ShardId) -> Outcome<RangeTree> {
        let parts = self.control.heads.live(tenant).await?.ranges.by_shard();
        Ok(parts.into_iter().find(|(id, _)| *id == shard).map(|(_, ids)| ids).unwrap_or_default())
    }

    /// Whether this replica has every block that is live now, but for those that all `others` say
    /// they have lost too. Commits that come later need a majority of the new replicas anyway.
    async fn has_everything(&self, shard: ShardId, others: &BTreeSet<NodeId>) -> Outcome<bool> {
        for tenant in self.present_tenants().await? {
            let (part, live) = (partition_of(&tenant, shard), self.live_on(tenant.id, shard).await?);
            if self.control.batches.home_shard(tenant.id) == shard {
                self.mirror(part).await?;
            }
            if live.is_empty() {
                continue;
            }
            let partition = self.shards.partition(part)?;
            let lacking = || partition.wanted(&live);
            let mut could_be_had = false;
            for node in others {
                if !lacking().await?.is_empty() {
                    self.try_pull(part, *node, &live, Effort::Sketch, true).await;
                    let lacking = lacking().await?;
                    could_be_had |= !self
                        .holdings_of(part, *node)
                        .await
                        .is_ok_and(|(readable, _)| !readable.intersects(&lacking));
                }
            }
            if could_be_had && !lacking().await?.is_empty() {
                return Ok(false);
            }
        }
        // Whatever a restored control plane said before its recovery may have been too little.
        self.sound_layout().await.map(|_| true)
    }

    /// Deletes what this node has of a shard that has moved away, once each of the shard's replicas
    /// has said that it holds all of that which is live.
    async fn leave(self: &Arc<Self>, shard: ShardId, placement: &Placement) -> Outcome<()> {
        for tenant in &self.present_on(shard).await? {
            let (part, live) = (partition_of(tenant, shard), self.live_on(tenant.id, shard).await?);
            let partition = self.shards.partition(part)?;
            let own = live.difference(&partition.unreadable(&live).await?);
            for node in &placement.current {
                let (readable, deleted) = self.holdings_of(part, *node).await?;
                let rest = own.difference(&readable).difference(&deleted);
                if !rest.is_empty() {
                    return self
                        .ask(*node, PeerTask::Replica(part, ReplicaOp::Fetch(rest, vec![self.me])))
                        .await
                        .map(drop);
                }
            }
            // The shard may have moved back meanwhile. No write can slip in between this check and the deletion.
            let cluster = Arc::clone(self);
            let epoch = placement.epoch;
            let has_not_moved = async move {
                Ok(cluster.sound_layout().await?.0.placement(shard).is_some_and(|now| now.epoch == epoch))
            };
            if !partition.erase_if(has_not_moved).await? {
                return Ok(());
            }
            tracing::info!(tenant = tenant.name, %shard, "deleted a replica that has moved away");
        }
        for (cover, _) in self.covers(shard).await? {
            let part = partition_of(&cover.tenant, shard);
            let mut log = self.lock_log(part.tenant).await;
            if self.sound_layout().await?.0.placement(shard).is_some_and(|now| now.epoch == placement.epoch) {
                *log = None;
                self.drop_papers(part).await?;
            }
        }
        Ok(())
    }

    /// Deletes what removed tenants have left on this node.
    pub(crate) async fn purge(&self) -> Outcome<()> {
        self.present_tenants().await?;
        for shard in self.shards.usable_ids().await? {
            for tenant in self.tenants_on(shard).await?.iter().filter(|tenant| tenant.removed) {
                let part = partition_of(tenant, shard);
                self.shards.partition(part)?.erase_if(async { Ok(true) }).await?;
            }
            for (cover, _) in self.covers(shard).await?.iter().filter(|(cover, _)| !cover.tenant.removed) {
                if let Some(tenant) = self.tenant(cover.tenant.id).await?.filter(|tenant| tenant.removed) {
                    self.control.forget_tenant(&tenant).await?;
                    self.mirror(partition_of(&tenant, shard)).await?;
                }
            }
        }
        Ok(())
    }
}
