//! Sending work to a shard's replicas: to a majority for a write, and to as few as will do for a read.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{FuturesUnordered, StreamExt};
use surety_control::{Layout, Placement, Tenant};
use surety_protocol::Code;
use surety_protocol::peer::{NodeId, PartitionId, PeerReply, PeerTask, ReplicaOp};
use surety_sketch::RangeTree;
use tokio::time::{Instant, timeout_at};

use super::Cluster;
use crate::auditor::Progress;
use crate::error::{Fault, Outcome, no_shard, refuse};
use crate::shard::partition_of;

/// Once a majority has answered, the other replicas get this long. Keeping pace with them is
/// cheaper than having them catch up.
const GRACE: Duration = Duration::from_secs(1);

/// What a shard's replicas said to one write.
pub(crate) struct Votes {
    part: PartitionId,
    pub placement: Placement,
    pub replies: Vec<(NodeId, PeerReply)>,
    refusals: Vec<(NodeId, surety_protocol::Refusal)>,
}

impl Votes {
    pub(crate) fn ayes(&self) -> BTreeSet<NodeId> {
        self.replies.iter().map(|(node, _)| *node).collect()
    }

    pub(crate) fn is_carried(&self) -> bool {
        self.placement.is_quorum(&self.ayes())
    }

    /// The replies, if they are a majority. A refusal is passed on only if the replicas that did
    /// not answer could not have made up for it.
    pub(crate) fn carried(self) -> Outcome<Vec<PeerReply>> {
        if self.is_carried() {
            return Ok(self.replies.into_iter().map(|(_, reply)| reply).collect());
        }
        let (away, firm): (Vec<_>, Vec<_>) =
            self.refusals.iter().partition(|(_, refusal)| refusal.code == Code::Unavailable);
        let could_carry =
            self.placement.is_quorum(&(&self.ayes() | &away.iter().map(|(node, _)| *node).collect()));
        match firm.first().filter(|_| !could_carry) {
            Some((_, refusal)) => Err(refusal.clone().into()),
            None => {
                let causes =
                    Vec::from_iter(self.refusals.iter().map(|(_, refusal)| refusal.message.as_str()))
                        .join("; ");
                refuse(
                    Code::Unavailable,
                    format!(
                        "shard {} has no majority of its replicas ({causes}); try again later",
                        self.part.shard
                    ),
                )
            }
        }
    }
}

fn placement(layout: &Layout, part: PartitionId) -> Outcome<&Placement> {
    layout.placement(part.shard).map_or_else(|| no_shard(part.shard), Ok)
}

impl Cluster {
    pub(crate) async fn on_replica(
        &self,
        node: NodeId,
        epoch: u64,
        part: PartitionId,
        op: ReplicaOp,
        data: Bytes,
        progress: Option<&Progress>,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        match node == self.me {
            true => self.execute(epoch, part, op, data, progress).await,
            false => self.remote(node, PeerTask::Replica(part, op), data, progress).await,
        }
    }

    /// Sends `op` to every replica. Those that have not answered when this returns still get it.
    pub(crate) async fn vote(
        self: &Arc<Self>,
        layout: &Layout,
        part: PartitionId,
        op: ReplicaOp,
        data: Bytes,
    ) -> Outcome<Votes> {
        let (placement, epoch) = (placement(layout, part)?.clone(), layout.epoch);
        let mut silent = placement.nodes();
        let mut calls = FuturesUnordered::from_iter(silent.iter().copied().map(|node| {
            let (cluster, op, data) = (Arc::clone(self), op.clone(), data.clone());
            tokio::spawn(async move { (node, cluster.on_replica(node, epoch, part, op, data, None).await) })
        }));
        let (mut votes, mut grace_ends) =
            (Votes { part, placement, replies: Vec::new(), refusals: Vec::new() }, None);
        loop {
            let next = match votes.is_carried() {
                false => calls.next().await,
                true if silent.iter().all(|node| self.peers.is_suspect(*node)) => None,
                true => timeout_at(*grace_ends.get_or_insert_with(|| Instant::now() + GRACE), calls.next())
                    .await
                    .unwrap_or_else(|_| {
                        silent.iter().for_each(|node| self.peers.suspect(*node));
                        None
                    }),
            };
            let Some((node, outcome)) = next.transpose()? else { return Ok(votes) };
            silent.remove(&node);
            match outcome {
                Ok((reply, _)) => votes.replies.push((node, reply)),
                Err(fault) => votes.refusals.push((node, fault.into_refusal())),
            }
        }
    }

    /// Has a majority hold `ids`, copying them between replicas if need be.
    pub(crate) async fn secure(
        self: &Arc<Self>,
        layout: &Layout,
        part: PartitionId,
        ids: RangeTree,
    ) -> Outcome<()> {
        let mut votes = self.vote(layout, part, ReplicaOp::Confirm(ids.clone()), Bytes::new()).await?;
        if !votes.is_carried() && votes.refusals.iter().any(|(_, refusal)| refusal.code == Code::BatchGone) {
            let sources = votes.placement.nodes().into_iter().collect();
            votes = self.vote(layout, part, ReplicaOp::Fetch(ids, sources), Bytes::new()).await?;
        }
        votes.carried().map(drop)
    }

    /// Has a majority of the tenant's first shard copy its settings, keys and heads.
    pub(crate) async fn mirror_on_majority(self: &Arc<Self>, tenant: &Tenant) -> Outcome<()> {
        let part = partition_of(tenant, self.control.batches.home_shard(tenant.id));
        self.vote(&self.known(), part, ReplicaOp::Mirror, Bytes::new()).await?.carried().map(drop)
    }

    /// Asks one replica after another, each for what those before it lacked, so that exactly one
    /// gives each block. `take` returns what a reply lacks. The result is what all of them lack:
    /// blocks that are lost or not live. If a replica that might have a live one cannot be reached,
    /// that is an error.
    pub(crate) async fn gather(
        &self,
        part: PartitionId,
        ids: RangeTree,
        progress: Option<&Progress>,
        op: impl Fn(RangeTree) -> ReplicaOp,
        take: impl FnMut(PeerReply, Vec<u8>) -> Option<RangeTree>,
    ) -> Outcome<RangeTree> {
        self.gather_in_turn(part, None, ids, progress, op, take).await
    }

    /// As [`Self::gather`]. A `turn` picks the replica that is asked first, which is otherwise this node.
    pub(crate) async fn gather_in_turn(
        &self,
        part: PartitionId,
        turn: Option<u32>,
        mut ids: RangeTree,
        progress: Option<&Progress>,
        op: impl Fn(RangeTree) -> ReplicaOp,
        mut take: impl FnMut(PeerReply, Vec<u8>) -> Option<RangeTree>,
    ) -> Outcome<RangeTree> {
        let (mut layout, mut asked, mut failure) = (self.known(), BTreeSet::new(), None);
        loop {
            let placement = placement(&layout, part)?;
            let in_turn = turn.and_then(|turn| {
                placement.current.iter().nth(turn as usize % placement.current.len().max(1))
            });
            let first = in_turn.copied().unwrap_or(self.me);
            let rank = |node: &NodeId| {
                (
                    self.peers.is_suspect(*node),
                    !placement.current.contains(node),
                    *node != first,
                    *node != self.me,
                )
            };
            if let Some(node) = placement.nodes().difference(&asked).copied().min_by_key(rank) {
                asked.insert(node);
                match self.on_replica(node, layout.epoch, part, op(ids.clone()), Bytes::new(), progress).await
                {
                    Ok((reply, data)) => ids = take(reply, data).ok_or(Fault::Unexpected)?.intersection(&ids),
                    Err(fault) => failure = Some(fault.into_refusal()),
                }
                if ids.is_empty() {
                    return Ok(ids);
                }
                continue;
            }
            // The shard may have moved on while it was being asked.
            let epoch = placement.epoch;
            layout = self.sound_layout().await?.0;
            if self::placement(&layout, part)?.epoch != epoch {
                (asked, failure) = (BTreeSet::new(), None);
                continue;
            }
            return match failure {
                Some(refusal) if ids.intersects(&self.control.heads.live(part.tenant).await?.ranges) => {
                    refuse(
                        refusal.code,
                        format!(
                            "some blocks of shard {} cannot be reached ({}); try again later",
                            part.shard, refusal.message
                        ),
                    )
                }
                _ => Ok(ids),
            };
        }
    }
}
