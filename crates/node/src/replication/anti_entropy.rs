//! Comparing this node's replica of a shard with the others, and copying what it has missed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use surety_control::Placement;
use surety_protocol::Code;
use surety_protocol::peer::{Effort, NodeId, PartitionId, PeerReply, PeerTask};
use surety_sketch::{BatchId, RangeTree, ShardId};

use super::copier::Urgency;
use super::holdings::holdings_of;
use super::{Copier, MetadataMirror, Moves, ShardDigests};
use crate::error::{Fault, Outcome};
use crate::membership::{ClusterView, Peers};
use crate::shard::operations::Delete;
use crate::shard::{Shards, partition_of};

/// A batch whose draft was written to this recently is about to be sealed here too, and is not copied.
const BUSY_DRAFT: Duration = Duration::from_secs(5);

/// Replicas that are the same wait this much longer before they compare again. That is most of an idle node's work.
const REST: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct AntiEntropy {
    pub(super) view: Arc<ClusterView>,
    pub(super) peers: Arc<Peers>,
    pub(super) shards: Shards,
    pub(super) copier: Arc<Copier>,
    pub(super) mirror: Arc<MetadataMirror>,
    pub(super) digests: Arc<ShardDigests>,
    pub(super) moves: Moves,
}

impl AntiEntropy {
    /// One round for one shard: catching up and reporting on a move, or else deleting what has moved away.
    pub(crate) async fn resync(&self, shard: ShardId) -> Outcome<()> {
        let layout = self.view.cached_layout();
        let is_serving = layout.recovering.is_none() && layout.nodes.contains_key(&self.view.me);
        let Some(placement) = layout.placement(shard).filter(|_| is_serving) else { return Ok(()) };
        if !placement.nodes().contains(&self.view.me) {
            let has_left = self.digests.is_empty(shard).await?;
            return if has_left { Ok(()) } else { self.moves.leave(shard, placement).await };
        }
        let compared = self.compare(shard, placement).await;
        if matches!(compared, Ok(true)) && placement.next.is_none() {
            tokio::time::sleep(REST).await;
        }
        self.moves.report_if_ready(shard, placement).await.and(compared.map(drop))
    }

    /// Returns whether the replicas that answer are the same as this. A tenant that fails does not stop the others.
    async fn compare(&self, shard: ShardId, placement: &Placement) -> Outcome<bool> {
        let mut others = placement.nodes();
        others.retain(|node| *node != self.view.me && !self.peers.is_suspect(*node));
        if others.is_empty() {
            return Ok(true);
        }
        let sums = self.digests.sums(shard).await?;
        let replies =
            join_all(Vec::from_iter(others.iter().map(|node| self.ask_digests(*node, shard, sums.clone()))))
                .await;
        let mut outcome = Ok(());
        let mut is_same = true;
        for (node, reply) in others.into_iter().zip(replies) {
            let Ok(PeerReply::Digests(theirs)) = reply else { continue };
            for (id, own, theirs) in self.digests.differing(shard, theirs).await? {
                is_same = false;
                let Some(tenant) = self.view.tenant(id).await? else { continue };
                if (own.readable, own.deleted) != (theirs.readable, theirs.deleted) && !tenant.removed {
                    outcome = self.catch_up(partition_of(&tenant, shard), node).await.and(outcome);
                }
                if theirs.metadata != 0 && theirs.metadata != own.metadata {
                    outcome = self.mirror.sync(partition_of(&tenant, shard)).await.and(outcome);
                }
            }
        }
        outcome.map(|()| is_same)
    }

    async fn ask_digests(&self, node: NodeId, shard: ShardId, sums: Vec<u64>) -> Outcome<PeerReply> {
        match self.peers.ask(node, PeerTask::DigestsUnlessEqual(shard, sums)).await {
            // Release 1 knows only the older question.
            Err(Fault::Refused(refusal)) if refusal.code == Code::Invalid => {
                self.peers.ask(node, PeerTask::Digests(shard)).await
            }
            other => other,
        }
    }

    async fn catch_up(&self, id: PartitionId, source: NodeId) -> Outcome<()> {
        let partition = self.shards.partition(id)?;
        let (their_blocks, their_tombstones) = holdings_of(&self.peers, source, id).await?;
        let (own_blocks, own_tombstones) = partition.holdings().await?;
        let dead = their_tombstones.difference(&own_tombstones);
        if !dead.is_empty() {
            partition.discard_drafts(dead.batches().collect()).await?;
            partition.run(Delete(dead)).await?;
        }
        let mut wanted = their_blocks.difference(&own_blocks);
        for batch in partition.busy_drafts(BUSY_DRAFT).await? {
            wanted.remove(batch.whole());
        }
        let wanted = self
            .without_cleared(id, wanted.difference(&own_tombstones).difference(&their_tombstones))
            .await?;
        self.copier.pull(&partition, source, &wanted, Effort::Copy, Urgency::Background).await.map(drop)
    }

    /// Those of `ids` that are live, or in a batch that no prune has cleared away. Old tombstones are
    /// forgotten, so this is what keeps a disk that comes back from long ago from spreading deleted blocks.
    async fn without_cleared(&self, id: PartitionId, ids: RangeTree) -> Outcome<RangeTree> {
        // The control plane does not know the batches of commits that it has lost.
        if ids.is_empty() || self.mirror.damaged_log(id.tenant).await?.is_some() {
            return Ok(ids);
        }
        let control = &self.view.control;
        let live = ids.intersection(&control.heads.live(id.tenant).await?.ranges);
        let others = ids.difference(&live);
        let known = control.batches.known(id.tenant, &Vec::from_iter(others.batches())).await?;
        Ok(live.union(&others.intersection(&known.into_iter().map(BatchId::whole).collect())))
    }
}
