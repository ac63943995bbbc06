//! What this node does as one replica of a shard, for itself or for another node.

mod copy;
mod evidence;
mod head_log;
mod holdings;
mod papers;
mod prove;
mod report;
mod step;

use std::sync::Arc;

use bytes::Bytes;
use surety_proof::PublicKey;
use surety_protocol::peer::{Effort, PartitionId, PeerReply, ReplicaOp};
use surety_protocol::{Code, Role};
use surety_sketch::{BatchId, RangeTree, VerifyLevel};
use surety_store::{RestoreTrust, StoreError, Upload};

pub(crate) use self::head_log::LogState;
use crate::auditor::Progress;
use crate::cluster::Cluster;
use crate::error::{Outcome, refuse};
use crate::tally::Source;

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
        let seat = self.shards.seat(part).await?;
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
                self.write(part, batch, seal, opener, upkeep, data).await?
            }
            ReplicaOp::Touch(batches) => {
                for batch in batches {
                    self.shards.draft(part.tenant, batch, None).await?;
                }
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
            ReplicaOp::Lacking(ids) => {
                PeerReply::Lacking(seat.shared(move |partition| Ok(partition.unreadable(&ids))).await?)
            }
            ReplicaOp::Missing(ids) => self.missing(part, ids).await?,
            ReplicaOp::Clear { batches, live } => self.clear(part, batches, live).await?,
            ReplicaOp::Prove(challenge) => PeerReply::Answer(self.prove(part, challenge, progress).await?),
            ReplicaOp::Exhibit(ids) => {
                seat.shared(move |partition| evidence::exhibit(partition, &ids)).await?
            }
            ReplicaOp::Hashes(ids) => seat.shared(move |partition| evidence::hashes(partition, &ids)).await?,
            ReplicaOp::Construct { ids, cells, from_blocks } => {
                self.construct(part, ids, cells, from_blocks).await?
            }
            ReplicaOp::Restore(role) => {
                let authority =
                    if role == Role::Owner { RestoreTrust::Owner } else { RestoreTrust::Delegate };
                let restored = seat.change(move |partition| partition.restore(&data, authority)).await?;
                seat.count_mended(restored, Source::Client);
                PeerReply::Done
            }
            ReplicaOp::Holdings(from) => {
                seat.shared(move |partition| {
                    Ok(holdings::page(partition.holdings(), from, holdings::PAGE_RANGES))
                })
                .await?
            }
            ReplicaOp::Deleted(ids) => {
                PeerReply::Lacking(seat.shared(move |partition| Ok(partition.deleted(&ids))).await?)
            }
            ReplicaOp::Mirror => self.mirror(part).await.map(|()| PeerReply::Done)?,
        };
        Ok((reply, Vec::new()))
    }

    async fn write(
        &self,
        part: PartitionId,
        batch: BatchId,
        seal: Option<u32>,
        opener: (PublicKey, Role),
        upkeep: bool,
        data: Bytes,
    ) -> Outcome<PeerReply> {
        let seat = self.shards.seat(part).await?;
        let Some(draft) = self.shards.draft(part.tenant, batch, Some(opener)).await? else {
            return refuse(Code::Unavailable, "this key or tenant has too many uploads under way");
        };
        // A client that has failed over may send the seal again while the first is still at work.
        let _sealing = if seal.is_some() { Some(draft.sealing.lock().await) } else { None };
        let (reserve_bytes, slot) = (self.space.reserve_bytes(&part.params, upkeep), Arc::clone(&draft));
        let space = Arc::clone(&self.space);
        let written = seat.shared(move |partition| {
            let upload = match &mut *slot.upload.lock() {
                Some(upload) => Arc::clone(upload),
                slot => match Upload::begin(Arc::clone(partition), batch) {
                    Err(StoreError::BatchTaken(_)) => return Ok(Err(data)),
                    begun => Arc::clone(slot.insert(Arc::new(begun?))),
                },
            };
            if !upkeep {
                space.admit(data.len() as u64)?;
            }
            upload.write(&data, reserve_bytes)?;
            seal.map_or(Ok(()), |_| upload.close()).map(|()| Ok(upload))
        });
        let (written, blocks) = match (written.await?, seal) {
            (Ok(_), None) => return Ok(PeerReply::Done),
            (Err(_), None) => return Err(StoreError::Incomplete(batch).into()),
            (written, Some(blocks)) => (written, blocks),
        };
        let slot = Arc::clone(&draft);
        let sealed = seat.change(move |partition| {
            slot.upload.lock().take();
            match written {
                Ok(upload) => upload.seal(blocks)?,
                Err(repeated) => partition.confirm_seal(batch, blocks, &repeated)?,
            }
            Ok(PeerReply::Sealed(partition.bytes_of(&batch.whole().into())))
        });
        let sealed = sealed.await;
        self.shards.end_draft(part.tenant, batch).await.and(sealed)
    }

    async fn confirm(&self, part: PartitionId, ids: RangeTree) -> Outcome<PeerReply> {
        let absent =
            self.shards.seat(part).await?.shared(move |partition| Ok(partition.unreadable(&ids))).await?;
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
        let seat = self.shards.seat(part).await?;
        let (vanished, known) =
            seat.shared(move |partition| Ok((partition.vanished(&ids)?, partition.unreadable(&ids)))).await?;
        // They are missing even if the disk has no room to note it.
        if let Err(error) = seat.mend(vanished.clone(), false).await {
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
        for batch in
            Vec::from_iter(batches.batches().filter(|batch| live.within(batch.whole()).next().is_none()))
        {
            self.shards.end_draft(part.tenant, batch).await?;
        }
        let (seat, doomed) = (self.shards.seat(part).await?, batches.difference(&live));
        // A put that fails for lack of room gives up its batch, and must not spend the reserve on that.
        if seat.shared(move |partition| Ok(!partition.held(&doomed).is_empty())).await? {
            self.space.make_room().await?;
        }
        let clear = move |partition: &Arc<surety_store::Partition>| {
            let before = partition.bytes_of(&batches);
            let unfreed_bytes = partition.delete(&batches.difference(&live))?;
            // A live block that the replica lacks can be restored, so it is charged all the same.
            let charge = |batch: BatchId| {
                let kept: RangeTree = live.within(batch.whole()).collect();
                (
                    batch,
                    partition.bytes_of(&kept)
                        + (kept.len() - partition.held(&kept).len()) * part.params.block_bytes() as u64,
                )
            };
            Ok(PeerReply::Cleared(
                before.saturating_sub(partition.bytes_of(&batches) + unfreed_bytes),
                batches.batches().map(charge).collect(),
            ))
        };
        seat.change(clear).await
    }

    async fn read(&self, part: PartitionId, ids: RangeTree, effort: Effort) -> Outcome<(PeerReply, Vec<u8>)> {
        let seat = self.shards.seat(part).await?;
        let read = || {
            let (ids, level) = (
                ids.clone(),
                if effort == Effort::All { VerifyLevel::Checksum } else { VerifyLevel::Manifest },
            );
            seat.shared(move |partition| partition.read(&ids, level))
        };
        let (mut records, mut failed) = read().await?;
        if !failed.is_empty() {
            let mended = match effort {
                Effort::All => self.mend(part, failed, true).await,
                _ => seat.mend(failed, effort == Effort::Sketch).await,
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
