//! Combining the shards' proofs and IBLTs, from whichever nodes, into one answer.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use surety_control::Tenant;
use surety_proof::public::{CHALLENGE_BLOCKS_MAX, TagKey};
use surety_protocol::peer::{NodeId, PartitionId, PeerReply, ReplicaOp};
use surety_protocol::{Answer, Challenge, Code, DATA_BYTES_MAX, Summaries};
use surety_sketch::{Cell, Iblt, RangeTree};

use super::CellsRequest;
use crate::error::{Fault, Outcome, no_shard, refuse};
use crate::membership::ClusterView;
use crate::progress::Progress;
use crate::replication::{Gather, Router};
use crate::shard::partition_of;

/// Shards that prove at once. They are on different nodes more often than not.
const SHARDS_AT_ONCE: usize = 8;

#[derive(Clone)]
pub(super) struct Combiner {
    pub view: Arc<ClusterView>,
    pub router: Router,
}

impl Combiner {
    /// Refuses shards that do not exist, since each one that is named costs a task's memory.
    fn check_shards(&self, ids: &RangeTree) -> Outcome<()> {
        match ids.select(ids.len().saturating_sub(1)).map(|last| last.batch.shard) {
            Some(shard) if self.view.cached_layout().placement(shard).is_none() => no_shard(shard),
            _ => Ok(()),
        }
    }

    /// One node's part of an answer, from its own disk alone. With `repair` it first fetches what it has never had.
    async fn prove_copy(
        &self,
        node: NodeId,
        part: PartitionId,
        challenge: Challenge,
        progress: &Progress,
    ) -> Outcome<Answer> {
        let layout = self.view.serving_layout().await?.0;
        let replicas = layout.placement(part.shard).map(|placement| placement.nodes()).unwrap_or_default();
        if !replicas.contains(&node) {
            return refuse(
                Code::Conflict,
                format!("shard {} has moved away from {node}; try again", part.shard),
            );
        }
        let ask = async |op| {
            Outcome::Ok(self.router.call(node, layout.epoch, part, op, Bytes::new(), progress).await?.0)
        };
        let prove = async |ids| match ask(ReplicaOp::Prove(Challenge { ids, ..challenge })).await? {
            PeerReply::Answer(answer) => Ok(answer),
            _ => Err(Fault::Unexpected),
        };
        let mut answer = prove(challenge.ids.clone()).await?;
        let wanted = answer.lost.intersection(&self.view.control.heads.live(part.tenant).await?.ranges);
        if challenge.repair && !wanted.is_empty() {
            // What it could not get is missing from the second proof.
            let _ = ask(ReplicaOp::Fetch(wanted.clone(), replicas.into_iter().collect())).await;
            let lost = answer.combine(prove(wanted.clone()).await?);
            answer.mended.add(&wanted.difference(&lost));
            answer.lost.subtract(&wanted.difference(&lost));
        }
        Ok(answer)
    }

    /// With a `copy`, only that node answers.
    pub(super) async fn prove(
        &self,
        tenant: &Tenant,
        challenge: &Challenge,
        copy: Option<NodeId>,
        progress: &Progress,
    ) -> Outcome<Answer> {
        self.check_shards(&challenge.ids)?;
        if let Some(tag_bytes) = challenge.public_tag_bytes {
            if tenant.tag_key.as_ref().map(TagKey::tag_bytes) != Some(tag_bytes) {
                return refuse(Code::Invalid, "this vault has no public tags of that length");
            }
            if challenge.ids.len() > u64::from(CHALLENGE_BLOCKS_MAX) {
                return refuse(
                    Code::Invalid,
                    format!("a public challenge has at most {CHALLENGE_BLOCKS_MAX} blocks"),
                );
            }
        }
        let turn = challenge.turn.unwrap_or(challenge.seed.0[0].into());
        let prove = async |(shard, ids)| {
            if let Some(node) = copy {
                return self
                    .prove_copy(node, partition_of(tenant, shard), Challenge { ids, ..*challenge }, progress)
                    .await;
            }
            let mut answer = Answer::default();
            let op = |ids| ReplicaOp::Prove(Challenge { ids, ..*challenge });
            let take = |reply, _| {
                if let PeerReply::Answer(part) = reply { Some(answer.combine(part)) } else { None }
            };
            let gather = Gather {
                partition: partition_of(tenant, shard),
                ids,
                turn: Some(turn),
                progress: progress.clone(),
            };
            answer.lost = self.router.gather(gather, op, take).await?;
            Outcome::Ok(answer)
        };
        let mut parts = stream::iter(Vec::from_iter(challenge.ids.by_shard().into_iter().map(prove)))
            .buffer_unordered(SHARDS_AT_ONCE);
        let summaries = if challenge.summaries { Iblt::new(&tenant.params).summaries() } else { Vec::new() };
        let mut whole = Answer { summaries, ..Answer::default() };
        while let Some(part) = parts.try_next().await? {
            let lost = whole.combine(part);
            whole.lost.add(&lost);
        }
        Ok(whole)
    }

    /// The sketch challenge: each shard's summaries from its tree, added up.
    pub(super) async fn summaries(&self, tenant: &Tenant, ids: RangeTree, turn: u32) -> Outcome<Summaries> {
        self.check_shards(&ids)?;
        let sum =
            Mutex::new(Summaries { cells: Iblt::new(&tenant.params).summaries(), ..Summaries::default() });
        let summarise = |(shard, ids)| {
            let take = |reply, _| {
                if let PeerReply::Summaries(part) = reply { Some(sum.lock().combine(part)) } else { None }
            };
            let gather = Gather { turn: Some(turn), ..Gather::new(partition_of(tenant, shard), ids) };
            self.router.gather(gather, ReplicaOp::Summarise, take)
        };
        let missing = stream::iter(Vec::from_iter(ids.by_shard().into_iter().map(summarise)))
            .buffer_unordered(SHARDS_AT_ONCE)
            .try_fold(RangeTree::new(), async |all, part| Ok(all.union(&part)))
            .await?;
        Ok(Summaries { missing, ..sum.into_inner() })
    }

    /// ConstructIBLT for a client: the blocks that could not be included, or else the cells.
    pub(super) async fn cells(
        &self,
        tenant: &Tenant,
        CellsRequest { ids, cells, from_blocks }: CellsRequest,
        progress: &Progress,
    ) -> Outcome<(RangeTree, Vec<Cell>)> {
        self.check_shards(&ids)?;
        if cells.len() * tenant.params.block_bytes() > DATA_BYTES_MAX
            || cells.last() >= Some(&tenant.params.cell_count())
        {
            return refuse(
                Code::Invalid,
                "ask for cells that the table has, and for at most 8 MiB of them at once",
            );
        }
        let sum = Mutex::new(vec![Cell::default(); cells.len()]);
        let construct = |(shard, ids)| {
            let op = |ids| ReplicaOp::Construct { ids, cells: cells.clone(), from_blocks };
            let take = |reply, _| {
                let PeerReply::Table { missing, cells: parts } = reply else { return None };
                sum.lock().iter_mut().zip(&parts).for_each(|(cell, part)| cell.combine(part));
                Some(missing)
            };
            let gather =
                Gather { progress: progress.clone(), ..Gather::new(partition_of(tenant, shard), ids) };
            self.router.gather(gather, op, take)
        };
        // Each shard at work holds up to 8 MiB of cells.
        let missing = stream::iter(Vec::from_iter(ids.by_shard().into_iter().map(construct)))
            .buffer_unordered(surety_env::cores().min(SHARDS_AT_ONCE))
            .try_fold(RangeTree::new(), async |all, part| Ok(all.union(&part)))
            .await?;
        let cells = if missing.is_empty() { sum.into_inner() } else { Vec::new() };
        Ok((missing, cells))
    }
}
