//! What this node does as one replica of a shard, for itself or for another node.

mod copy;
mod head_log;
mod holdings;
mod papers;
mod prove;
mod report;
mod step;

use bytes::Bytes;
use surety_protocol::peer::{Effort, PartitionId, PeerReply, ReplicaOp};
use surety_protocol::{Code, Role};
use surety_sketch::{RangeTree, VerifyLevel};
use surety_store::RestoreTrust;

pub(crate) use self::head_log::LogState;
use crate::auditor::Progress;
use crate::cluster::Cluster;
use crate::error::{Outcome, refuse};
use crate::shard::Write;
use crate::shard::operations::{Delete, Exhibit, Read, Restore};

impl Cluster {
    /// `epoch` is that of the layout by which the work was sent here.
    pub(crate) async fn execute(
        &self,
        epoch: u64,
        part: PartitionId,
        op: ReplicaOp,
        data: Bytes,
        progress: Option<&Progress>,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        let partition = self.shards.partition(part)?;
        // Reads are served even from a replica that is on its way out.
        if matches!(
            op,
            ReplicaOp::Write { .. }
                | ReplicaOp::Confirm(_)
                | ReplicaOp::Fetch(..)
                | ReplicaOp::Clear { .. }
                | ReplicaOp::Restore(_)
                | ReplicaOp::Mirror
        ) {
            let layout = self.known();
            if !layout
                .placement(part.shard)
                .is_some_and(|placement| placement.epoch <= epoch && placement.nodes().contains(&self.me))
            {
                return refuse(Code::Unavailable, "the shard has just moved");
            }
        }
        if matches!(op, ReplicaOp::Write { upkeep: true, .. } | ReplicaOp::Restore(_)) {
            self.space.make_room().await?;
        }
        let reply = match op {
            ReplicaOp::Read(ids, effort) => return self.read(part, ids, effort).await,
            ReplicaOp::Write { batch, seal, opener, upkeep } => {
                let write = Write { batch, records: data, seal, opener, is_upkeep: upkeep };
                partition.write(write).await?.map_or(PeerReply::Done, PeerReply::Sealed)
            }
            ReplicaOp::Touch(batches) => {
                partition.touch_drafts(batches).await?;
                PeerReply::Done
            }
            ReplicaOp::Confirm(ids) => self.confirm(part, ids).await?,
            ReplicaOp::Fetch(ids, sources) => {
                for source in sources.into_iter().filter(|source| *source != self.me) {
                    // What one source cannot give is asked of the next, and missed by the check below.
                    self.try_pull(part, source, &ids, Effort::Sketch, false).await;
                }
                self.confirm(part, ids).await?
            }
            ReplicaOp::Lacking(ids) => PeerReply::Lacking(partition.unreadable(&ids).await?),
            ReplicaOp::Missing(ids) => self.missing(part, ids).await?,
            ReplicaOp::Clear { batches, live } => self.clear(part, batches, live).await?,
            ReplicaOp::Prove(challenge) => PeerReply::Answer(self.prove(part, challenge, progress).await?),
            ReplicaOp::Exhibit(ids) => {
                let (damaged, slots) = partition.run(Exhibit(ids)).await?;
                PeerReply::Exhibit(damaged, slots)
            }
            ReplicaOp::Hashes(ids) => PeerReply::Hashes(partition.hashes(&ids).await?),
            ReplicaOp::Construct { ids, cells, from_blocks } => {
                self.construct(part, ids, cells, from_blocks).await?
            }
            ReplicaOp::Restore(role) => {
                let trust = if role == Role::Owner { RestoreTrust::Owner } else { RestoreTrust::Delegate };
                partition.run(Restore { records: data, trust }).await?;
                PeerReply::Done
            }
            ReplicaOp::Holdings(from) => {
                holdings::page(partition.holdings().await?, from, holdings::PAGE_RANGES)
            }
            ReplicaOp::Deleted(ids) => PeerReply::Lacking(partition.deleted(&ids).await?),
            ReplicaOp::Mirror => self.mirror(part).await.map(|()| PeerReply::Done)?,
        };
        Ok((reply, Vec::new()))
    }

    async fn confirm(&self, part: PartitionId, ids: RangeTree) -> Outcome<PeerReply> {
        let absent = self.shards.partition(part)?.unreadable(&ids).await?;
        match absent.select(0) {
            Some(id) => refuse(
                Code::BatchGone,
                format!(
                    "the cluster does not hold block {id}: a node restarted, or a prune cleared it; try again"
                ),
            ),
            None => Ok(PeerReply::Done),
        }
    }

    async fn missing(&self, part: PartitionId, ids: RangeTree) -> Outcome<PeerReply> {
        let partition = self.shards.partition(part)?;
        let vanished = partition.vanished(&ids).await?;
        let known = partition.unreadable(&ids).await?;
        // They are missing even if the disk has no room to note it.
        if let Err(error) = partition.mark_lost(vanished.clone()).await {
            tracing::warn!(%error, "vanished blocks could not be put on the lost list");
        }
        Ok(PeerReply::Lacking(vanished.union(&known)))
    }

    async fn clear(&self, part: PartitionId, batches: RangeTree, live: RangeTree) -> Outcome<PeerReply> {
        if self.damaged_log(part.tenant).await?.is_some() {
            let next =
                "nothing is deleted until its operator has run `surety admin status` and done as it says";
            return refuse(
                Code::Failed,
                format!("the node may have lost this vault's newest commits; {next}"),
            );
        }
        let partition = self.shards.partition(part)?;
        let unused = batches.batches().filter(|batch| live.within(batch.whole()).next().is_none()).collect();
        partition.discard_drafts(unused).await?;
        let doomed = batches.difference(&live);
        // A put that fails for lack of room gives up its batch, and must not spend the reserve on that.
        if !partition.held(&doomed).await?.is_empty() {
            self.space.make_room().await?;
        }
        let freed_bytes = partition.run(Delete(doomed)).await?;
        Ok(PeerReply::Cleared(freed_bytes, partition.charges(batches.batches().collect(), live).await?))
    }

    async fn read(&self, part: PartitionId, ids: RangeTree, effort: Effort) -> Outcome<(PeerReply, Vec<u8>)> {
        let partition = self.shards.partition(part)?;
        let level = if effort == Effort::All { VerifyLevel::Checksum } else { VerifyLevel::Manifest };
        let read = || partition.run(Read { ids: ids.clone(), level });
        let (mut records, mut failed) = read().await?;
        if !failed.is_empty() {
            let mended = match effort {
                Effort::All => self.mend(part, failed, true).await.map(drop),
                Effort::Sketch => partition.repair(failed).await.map(drop),
                Effort::Copy => partition.mark_lost(failed).await,
            };
            // What is intact is served even if the disk has no room to note or mend the rest.
            if let Err(error) = mended {
                tracing::warn!(%error, "damaged blocks could not be mended");
            }
            (records, failed) = read().await?;
        }
        Ok((PeerReply::Lacking(failed), records))
    }
}
