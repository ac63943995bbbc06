//! The life of a batch: opened, written and sealed, or given up.

use std::collections::BTreeMap;

use bytes::Bytes;
use surety_control::Growth;
use surety_env::unix_seconds;
use surety_protocol::Code;
use surety_protocol::peer::{PeerReply, ReplicaOp};
use surety_sketch::{BatchId, Record, Records};
use surety_store::{Sketching, StoreError};

use super::device::DeviceRequest;
use crate::error::{Outcome, refuse};

/// Leases that one request can renew or give up.
const BATCHES_MAX: usize = 4096;

/// The batches that come with one head. They are registered in one transaction.
const ATTACHED_BATCHES_MAX: usize = 32;

/// Whole batches that come with the head that names them.
pub(super) struct Attached {
    pub records: Bytes,
    pub upkeep: bool,
}

fn growth_of(upkeep: bool) -> Growth {
    if upkeep { Growth::Upkeep } else { Growth::Data }
}

impl DeviceRequest {
    /// Opens, writes and seals the batches that came with a head.
    pub(super) async fn store_attached(&self, Attached { records, upkeep }: Attached) -> Outcome<()> {
        let parsed: Vec<Record<'_>> = Records::new(&self.tenant.params, &records)
            .collect::<Result<_, _>>()
            .map_err(StoreError::from)?;
        let batches = Vec::from_iter(parsed.chunk_by(|a, b| a.id().batch == b.id().batch));
        let size = |batch: &[Record<'_>]| batch.iter().map(|record| record.bytes().len()).sum::<usize>();
        let sizes = Vec::from_iter(batches.iter().map(|batch| (batch[0].id().batch, size(batch) as u64)));
        let Some(shard) = sizes.first().map(|(id, _)| id.shard) else { return Ok(()) };
        if sizes.len() > ATTACHED_BATCHES_MAX
            || !sizes.is_sorted_by(|(a, _), (b, _)| a < b && b.shard == shard)
        {
            return refuse(Code::Invalid, "send at most 32 batches with a head, in order and for one shard");
        }
        sizes.iter().try_for_each(|(batch, _)| self.require_fitting_keys(&batch.uuid))?;
        let control = self.coordinator.control();
        control.room.admit(self.tenant.id, growth_of(upkeep)).await?;
        self.arrival.batches.register_all(&self.tenant, &sizes, self.key, upkeep, self.lease_end()).await?;
        let append = ReplicaOp::Append { upkeep };
        let votes = self
            .coordinator
            .broadcast(&self.arrival.layout, self.partition(shard), append, records.clone())
            .await?;
        if votes.has_quorum() || !votes.has_refusal(Code::Invalid) {
            return votes.require_quorum().map(drop);
        }
        // While a cluster is being upgraded, some replicas have no log.
        let mut rest = records.clone();
        for batch in batches {
            let data = rest.split_to(size(batch));
            self.write(batch[0].id().batch, Some(batch.len() as u32), Sketching::Now, data).await?;
        }
        Ok(())
    }

    pub(super) fn lease_end(&self) -> u64 {
        unix_seconds().saturating_add(self.coordinator.services.settings.upload_lease.as_secs())
    }

    pub(super) async fn open_batch(&self, uuid: [u8; 16], upkeep: bool) -> Outcome<BatchId> {
        self.require_fitting_keys(&uuid)?;
        // What a thief has left open must not stop a rewind.
        if !(upkeep && self.is_recovery) {
            self.coordinator.control().room.admit(self.tenant.id, growth_of(upkeep)).await?;
        }
        Ok(self.arrival.batches.register(&self.tenant, uuid, self.key, upkeep, self.lease_end()).await?)
    }

    pub(super) async fn write(
        &self,
        id: BatchId,
        seal: Option<u32>,
        sketching: Sketching,
        data: Bytes,
    ) -> Outcome<()> {
        let control = self.coordinator.control();
        let tenant = &self.tenant;
        let batch = self.arrival.batches.require_open(tenant.id, id, self.key).await?;
        if seal > Some(tenant.params.batch_blocks_max()) {
            return Err(StoreError::OutOfPlace(id.block(u32::MAX)).into());
        }
        if !data.is_empty() {
            let first = Record::parse(&tenant.params, &data).map_err(StoreError::from)?.id();
            if first.index >= tenant.params.batch_blocks_max() {
                return Err(StoreError::OutOfPlace(first).into());
            }
            let end = u64::from(first.index) * tenant.params.block_bytes() as u64 + data.len() as u64;
            self.arrival.batches.reserve(tenant, &batch, end, seal.is_none()).await?;
        }
        let lazily = sketching == Sketching::Later;
        let op =
            ReplicaOp::Write { batch: id, seal, opener: (self.key, self.role), upkeep: batch.upkeep, lazily };
        let votes =
            self.coordinator.broadcast(&self.arrival.layout, self.partition(id.shard), op, data).await?;
        let (Some(blocks), Some((_, PeerReply::Sealed(bytes)))) = (seal, votes.replies.first()) else {
            return votes.require_quorum().map(drop);
        };
        if !votes.has_quorum() {
            // A replica that restarted, or is new, has missed some of the writes.
            self.coordinator
                .ensure_replicated(
                    &self.arrival.layout,
                    self.partition(id.shard),
                    id.blocks(0..blocks).into(),
                )
                .await?;
        }
        if control.batches.charge(tenant.id, id, *bytes).await? {
            return Ok(());
        }
        // It was given up while it was being sealed.
        self.sweeper().clear(&[id], &[]).await?;
        Err(StoreError::Incomplete(id).into())
    }

    /// Returns the batches that are not open any more.
    pub(super) async fn renew(&self, batches: Vec<BatchId>) -> Outcome<Vec<BatchId>> {
        let mut gone = Vec::new();
        let mut renewed = BTreeMap::<_, Vec<BatchId>>::new();
        for id in bounded(batches)? {
            let is_open = self.arrival.batches.renew(self.tenant.id, id, self.key, self.lease_end()).await?;
            if is_open {
                renewed.entry(id.shard).or_default().push(id);
            } else {
                gone.push(id);
            }
        }
        for (shard, batches) in renewed {
            self.coordinator
                .broadcast(
                    &self.arrival.layout,
                    self.partition(shard),
                    ReplicaOp::Touch(batches),
                    Bytes::new(),
                )
                .await?;
        }
        Ok(gone)
    }

    pub(super) async fn abandon(&self, batches: Vec<BatchId>) -> Outcome<()> {
        let control = self.coordinator.control();
        let mut closed = Vec::new();
        for id in bounded(batches)? {
            if control.batches.require_open(self.tenant.id, id, self.key).await.is_ok() {
                control.batches.close(self.tenant.id, id, |_| true).await?;
                closed.push(id);
            }
        }
        self.sweeper().clear(&closed, &[]).await.map(drop)
    }
}

pub(super) fn bounded(batches: Vec<BatchId>) -> Outcome<Vec<BatchId>> {
    if batches.len() > BATCHES_MAX {
        refuse(Code::Invalid, "name at most 4096 batches at once")
    } else {
        Ok(batches)
    }
}
