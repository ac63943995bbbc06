//! Reaching a shard's replicas, wherever they are, and reading from as few of them as will do.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use surety_control::{Layout, Placement};
use surety_protocol::peer::{NodeId, PartitionId, PeerReply, PeerTask, ReplicaOp};
use surety_sketch::{RangeTree, ShardId, TenantId};

use super::Replica;
use super::holdings::join_pages;
use crate::error::{Fault, Outcome, no_shard, refuse};
use crate::membership::{ClusterView, Peers};
use crate::progress::Progress;

/// How many of a read's batches are looked up to see whether they are open. Their ids grow with time.
const NEWEST_BATCHES: usize = 8;

#[derive(Clone)]
pub(crate) struct Router {
    pub(super) view: Arc<ClusterView>,
    pub(super) peers: Arc<Peers>,
    pub(super) local: Replica,
}

/// A read of some blocks from whichever replicas have them.
pub(crate) struct Gather {
    pub partition: PartitionId,
    pub ids: RangeTree,
    /// Picks the replica that is asked first. Without one, that is this node if it can be.
    pub turn: Option<u32>,
    pub progress: Progress,
}

impl Gather {
    pub(crate) fn new(partition: PartitionId, ids: RangeTree) -> Self {
        Self { partition, ids, turn: None, progress: Progress::default() }
    }
}

pub(crate) fn placement_of(layout: &Layout, shard: ShardId) -> Outcome<&Placement> {
    layout.placement(shard).map_or_else(|| no_shard(shard), Ok)
}

impl Router {
    /// Has one replica do `op`. `epoch` is that of the layout by which it was chosen.
    pub(crate) async fn call(
        &self,
        node: NodeId,
        epoch: u64,
        id: PartitionId,
        op: ReplicaOp,
        data: Bytes,
        progress: &Progress,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        if node == self.view.me {
            self.local.execute(epoch, id, op, data, progress).await
        } else {
            self.peers.call(node, PeerTask::Replica(id, op), data, progress).await
        }
    }

    /// The blocks that one replica holds, whole or damaged, and its tombstones. Release 1 refuses.
    pub(crate) async fn holdings(&self, node: NodeId, id: PartitionId) -> Outcome<(RangeTree, RangeTree)> {
        let epoch = self.view.cached_layout().epoch;
        let ask = |op| async move {
            Ok(self.call(node, epoch, id, op, Bytes::new(), &Progress::default()).await?.0)
        };
        let (readable, deleted) = join_pages(|from| ask(ReplicaOp::Holdings(from))).await?;
        let PeerReply::Lacking(lost) = ask(ReplicaOp::Lost).await? else { return Err(Fault::Unexpected) };
        Ok((readable.union(&lost), deleted))
    }

    /// Has the replica that a read would ask first do `op`.
    pub(crate) async fn ask_one(&self, id: PartitionId, op: ReplicaOp) -> Outcome<PeerReply> {
        let layout = self.view.cached_layout();
        let node = self
            .next_to_ask(placement_of(&layout, id.shard)?, None, &BTreeSet::new())
            .ok_or(Fault::Unexpected)?;
        Ok(self.call(node, layout.epoch, id, op, Bytes::new(), &Progress::default()).await?.0)
    }

    /// Asks one replica after another, each for what those before it lacked, so that exactly one gives each
    /// block. `take` is shown each reply, and returns the blocks that it lacks.
    ///
    /// The result is what all of them lack: blocks that are lost or deleted. If a replica cannot be reached, and
    /// might have one that is still needed, that is an error.
    pub(crate) async fn gather(
        &self,
        Gather { partition, mut ids, turn, progress }: Gather,
        op: impl Fn(RangeTree) -> ReplicaOp,
        mut take: impl FnMut(PeerReply, Vec<u8>) -> Option<RangeTree>,
    ) -> Outcome<RangeTree> {
        let mut layout = self.view.cached_layout();
        let failure = loop {
            let placement = placement_of(&layout, partition.shard)?;
            let mut asked = BTreeSet::new();
            let mut failure = None;
            while let Some(node) = self.next_to_ask(placement, turn, &asked) {
                asked.insert(node);
                match self.call(node, layout.epoch, partition, op(ids.clone()), Bytes::new(), &progress).await
                {
                    Ok((reply, data)) => ids = take(reply, data).ok_or(Fault::Unexpected)?.intersection(&ids),
                    Err(fault) => failure = Some(fault.into_refusal()),
                }
                if ids.is_empty() {
                    return Ok(ids);
                }
            }
            // The shard may have moved on while it was being asked.
            let asked_epoch = placement.epoch;
            layout = self.view.serving_layout().await?.0;
            if placement_of(&layout, partition.shard)?.epoch == asked_epoch {
                break failure;
            }
        };
        match failure {
            Some(refusal) if self.is_any_needed(partition.tenant, &ids).await? => {
                let shard = partition.shard;
                refuse(
                    refusal.code,
                    format!(
                        "some blocks of shard {shard} cannot be reached ({}); try again later",
                        refusal.message
                    ),
                )
            }
            _ => Ok(ids),
        }
    }

    /// Whether any of `ids` is live, or is in an upload that is about to be committed.
    async fn is_any_needed(&self, tenant: TenantId, ids: &RangeTree) -> Outcome<bool> {
        let control = &self.view.control;
        // A commit closes a batch as it makes its blocks live, so the open ones are looked at first.
        for batch in Vec::from_iter(ids.batches()).into_iter().rev().take(NEWEST_BATCHES) {
            if control.batches.is_open(tenant, batch).await? {
                return Ok(true);
            }
        }
        Ok(ids.intersects(&*control.holds.kept(tenant).await?))
    }

    /// Suspects come last, and before them the replicas that a move is still filling.
    fn next_to_ask(
        &self,
        placement: &Placement,
        turn: Option<u32>,
        asked: &BTreeSet<NodeId>,
    ) -> Option<NodeId> {
        let me = self.view.me;
        let in_turn = turn
            .and_then(|turn| placement.current.iter().nth(turn as usize % placement.current.len().max(1)));
        let first = in_turn.copied().unwrap_or(me);
        let rank = |node: &NodeId| {
            (self.peers.is_suspect(*node), !placement.current.contains(node), *node != first, *node != me)
        };
        placement.nodes().difference(asked).copied().min_by_key(rank)
    }
}
