//! What this node does as one replica of a shard, for its own coordinator or for another node's.

use std::sync::Arc;

use bytes::Bytes;
use surety_protocol::peer::{Effort, PartitionId, PeerReply, ReplicaOp};
use surety_protocol::{Code, Role};
use surety_sketch::{RangeTree, VerifyLevel};
use surety_store::{RestoreTrust, Sketching};
use surety_text::NextStep;

use super::copier::Urgency;
use super::{Copier, MetadataMirror, holdings, prove};
use crate::data_folder::space::Space;
use crate::error::{Outcome, refuse};
use crate::membership::ClusterView;
use crate::progress::Progress;
use crate::shard::operations::{Append, Delete, Exhibit, Forget, Read, Restore};
use crate::shard::{PartitionHandle, Shards, Write};

#[derive(Clone)]
pub(crate) struct Replica {
    pub(super) view: Arc<ClusterView>,
    pub(super) shards: Shards,
    pub(super) space: Arc<Space>,
    pub(super) copier: Arc<Copier>,
    pub(super) mirror: Arc<MetadataMirror>,
}

/// Whether a success counts towards a majority. The others only read, and are served even by a replica
/// that is on its way out.
fn counts_towards_quorum(op: &ReplicaOp) -> bool {
    use ReplicaOp::{Append, Clear, Confirm, Fetch, Mirror, Restore, Write};
    matches!(op, Write { .. } | Append { .. } | Confirm(_) | Fetch(..) | Clear { .. } | Restore(_) | Mirror)
}

/// Before it gives summaries, a replica sees that the blocks' files are there if they are this few.
/// More are left to its inventory.
const LOOKED_AT_FILES_MAX: usize = 1024;

impl Replica {
    /// Turns a coordinator's `op` into messages to the shard. `epoch` is that of the layout by which it was sent here.
    pub(crate) async fn execute(
        &self,
        epoch: u64,
        id: PartitionId,
        op: ReplicaOp,
        data: Bytes,
        progress: &Progress,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        if counts_towards_quorum(&op) {
            let layout = self.view.cached_layout();
            let is_outdated = layout.placement(id.shard).is_none_or(|placement| placement.epoch > epoch);
            if is_outdated || !layout.is_replica(self.view.me, id.shard) {
                return refuse(Code::Unavailable, "the shard has just moved; try again");
            }
        }
        self.shards.open(id.shard).await?;
        let partition = &self.shards.partition(id)?;
        if matches!(
            op,
            ReplicaOp::Write { upkeep: true, .. }
                | ReplicaOp::Append { upkeep: true }
                | ReplicaOp::Restore(_)
        ) {
            self.space.make_room().await?;
        }
        let reply = match op {
            ReplicaOp::Read(ids, effort) => return self.read(partition, ids, effort).await,
            ReplicaOp::Write { batch, seal, opener, upkeep, lazily } => {
                let sketching = if lazily { Sketching::Later } else { Sketching::Now };
                let write = Write { batch, records: data, seal, sketching, opener, is_upkeep: upkeep };
                partition.write(write).await?.map_or(PeerReply::Done, PeerReply::Sealed)
            }
            ReplicaOp::Append { upkeep } => {
                if !upkeep {
                    self.space.admit_upload(data.len() as u64).await?;
                }
                let reserve_bytes = self.space.reserve_bytes(&id.params, upkeep);
                partition.run(Append { records: data, reserve_bytes }).await.map(|()| PeerReply::Done)?
            }
            ReplicaOp::Touch(batches) => partition.touch_drafts(batches).await.map(|()| PeerReply::Done)?,
            ReplicaOp::Confirm(ids) => confirm(partition, &ids).await?,
            ReplicaOp::Fetch(ids, sources) => {
                for source in sources.into_iter().filter(|source| *source != self.view.me) {
                    // What one source cannot give is asked of the next. What none has fails the check below.
                    self.copier.try_pull(partition, source, &ids, Effort::Sketch, Urgency::Now).await;
                }
                confirm(partition, &ids).await?
            }
            ReplicaOp::Lacking(ids) => PeerReply::Lacking(partition.unreadable(&ids).await?),
            ReplicaOp::LackingSince(tip) => {
                let live = self.view.control.heads.live_since(id.tenant, tip).await?.ranges;
                PeerReply::Lacking(partition.unreadable_of_vault(&live).await?)
            }
            ReplicaOp::Missing(ids) => PeerReply::Lacking(missing(partition, &ids).await?),
            ReplicaOp::Clear { batches, live } => self.clear(partition, batches, live).await?,
            ReplicaOp::Forget(batches) => partition.run(Forget(batches)).await.map(|()| PeerReply::Done)?,
            ReplicaOp::Prove(challenge) => {
                PeerReply::Answer(prove::prove(partition, &self.copier, challenge, progress).await?)
            }
            ReplicaOp::Exhibit(ids) => {
                let (damaged, slots) = partition.run(Exhibit(ids)).await?;
                PeerReply::Exhibit(damaged, slots)
            }
            ReplicaOp::Hashes(ids) => PeerReply::Hashes(partition.hashes(&ids).await?),
            ReplicaOp::Construct { ids, cells, from_blocks } => {
                prove::construct(partition, ids, cells, from_blocks).await?
            }
            ReplicaOp::Summarise(ids) => {
                let missing = if ids.range_count() <= LOOKED_AT_FILES_MAX {
                    missing(partition, &ids).await?
                } else {
                    partition.unreadable(&ids).await?
                };
                PeerReply::Summaries(prove::summarise(partition, ids, missing).await?)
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
            ReplicaOp::Lost => PeerReply::Lacking(
                partition.lost_list().await?.ranges().take(holdings::PAGE_RANGES).collect(),
            ),
            ReplicaOp::Mirror => self.mirror.sync(id).await.map(|()| PeerReply::Done)?,
        };
        Ok((reply, Vec::new()))
    }

    /// Deletes all of `batches` but their `live` blocks.
    async fn clear(
        &self,
        partition: &PartitionHandle,
        batches: RangeTree,
        live: RangeTree,
    ) -> Outcome<PeerReply> {
        if self.mirror.damaged_log(partition.id.tenant).await?.is_some() {
            let next = format!(
                "nothing is deleted until its operator has run {} and done as it says",
                NextStep::ClusterStatus
            );
            return refuse(
                Code::Failed,
                format!("the node may have lost this vault's newest commits; {next}"),
            );
        }
        let unused = batches.batches().filter(|batch| live.within(batch.whole()).next().is_none()).collect();
        partition.discard_drafts(unused).await?;
        let dead = batches.difference(&live);
        // A put that fails for lack of room gives up its batch, and must not spend the reserve on that.
        if !partition.held(&dead).await?.is_empty() {
            self.space.make_room().await?;
        }
        let freed_bytes = partition.run(Delete(dead)).await?;
        Ok(PeerReply::Cleared(freed_bytes, partition.charges(batches.batches().collect(), live).await?))
    }

    async fn read(
        &self,
        partition: &PartitionHandle,
        ids: RangeTree,
        effort: Effort,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        // A client checks blocks itself. Another replica cannot, so it gets only what matches the manifest.
        let level = if effort == Effort::All { VerifyLevel::Checksum } else { VerifyLevel::Manifest };
        let read = || partition.run(Read { ids: ids.clone(), level });
        let (mut records, mut failed) = read().await?;
        if !failed.is_empty() {
            let mended = match effort {
                Effort::All => self.copier.repair(partition, failed).await.map(drop),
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

/// Succeeds if the partition holds all of `ids`, and knows of no damage to them.
async fn confirm(partition: &PartitionHandle, ids: &RangeTree) -> Outcome<PeerReply> {
    let Some(id) = partition.unreadable(ids).await?.select(0) else { return Ok(PeerReply::Done) };
    refuse(
        Code::BatchGone,
        format!("the cluster does not hold block {id}: a node restarted, or a prune cleared it; try again"),
    )
}

/// Those of `ids` that are not held, are known to be lost, or whose files have vanished.
async fn missing(partition: &PartitionHandle, ids: &RangeTree) -> Outcome<RangeTree> {
    let vanished = partition.vanished(ids).await?;
    // They are missing even if the disk has no room to note it.
    if let Err(error) = partition.mark_lost(vanished.clone()).await {
        tracing::warn!(%error, "vanished blocks could not be put on the lost list");
    }
    Ok(vanished.union(&partition.unreadable(ids).await?))
}
