//! The life of a batch: opened, written and sealed, or given up.

use std::collections::BTreeMap;

use bytes::Bytes;
use surety_control::Growth;
use surety_env::unix_seconds;
use surety_protocol::Code;
use surety_protocol::peer::{PeerReply, ReplicaOp};
use surety_sketch::{BatchId, Record};
use surety_store::StoreError;

use super::device::DeviceRequest;
use crate::error::{Outcome, refuse};

/// Leases that one request can renew or give up.
const BATCHES_MAX: usize = 4096;

impl DeviceRequest {
    pub(super) fn lease_end(&self) -> u64 {
        unix_seconds().saturating_add(self.coordinator.services.settings.upload_lease.as_secs())
    }

    pub(super) async fn open_batch(&self, uuid: [u8; 16], upkeep: bool) -> Outcome<BatchId> {
        self.coordinator
            .control()
            .room
            .admit(self.tenant.id, if upkeep { Growth::Upkeep } else { Growth::Data })
            .await?;
        Ok(self
            .coordinator
            .control()
            .batches
            .register(&self.tenant, uuid, self.key, upkeep, self.lease_end())
            .await?)
    }

    pub(super) async fn write(&self, id: BatchId, seal: Option<u32>, data: Bytes) -> Outcome<()> {
        let control = self.coordinator.control();
        let tenant = &self.tenant;
        let batch = control.batches.require_open(tenant.id, id, self.key).await?;
        if seal > Some(tenant.params.batch_blocks_max()) {
            return Err(StoreError::OutOfPlace(id.block(u32::MAX)).into());
        }
        if !data.is_empty() {
            let first = Record::parse(&tenant.params, &data).map_err(StoreError::from)?.id();
            if first.index >= tenant.params.batch_blocks_max() {
                return Err(StoreError::OutOfPlace(first).into());
            }
            let end = u64::from(first.index) * tenant.params.block_bytes() as u64 + data.len() as u64;
            control.batches.reserve(tenant, &batch, end, seal.is_none()).await?;
        }
        let op = ReplicaOp::Write { batch: id, seal, opener: (self.key, self.role), upkeep: batch.upkeep };
        let votes = self.coordinator.broadcast(&self.layout, self.partition(id.shard), op, data).await?;
        let (Some(blocks), Some((_, PeerReply::Sealed(bytes)))) = (seal, votes.replies.first()) else {
            return votes.require_quorum().map(drop);
        };
        if !votes.has_quorum() {
            // A replica that restarted, or is new, has missed some of the writes.
            self.coordinator
                .ensure_replicated(&self.layout, self.partition(id.shard), id.blocks(0..blocks).into())
                .await?;
        }
        if control.batches.charge(tenant.id, id, *bytes).await? {
            return Ok(());
        }
        // It was given up while it was being sealed.
        self.clear(&[id]).await?;
        Err(StoreError::Incomplete(id).into())
    }

    /// Returns the batches that are not open any more.
    pub(super) async fn renew(&self, batches: Vec<BatchId>) -> Outcome<Vec<BatchId>> {
        let mut gone = Vec::new();
        let mut renewed = BTreeMap::<_, Vec<BatchId>>::new();
        for id in bounded(batches)? {
            let is_open = self
                .coordinator
                .control()
                .batches
                .renew(self.tenant.id, id, self.key, self.lease_end())
                .await?;
            if is_open { renewed.entry(id.shard).or_default() } else { &mut gone }.push(id);
        }
        for (shard, batches) in renewed {
            self.coordinator
                .broadcast(&self.layout, self.partition(shard), ReplicaOp::Touch(batches), Bytes::new())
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
        self.clear(&closed).await.map(drop)
    }
}

pub(super) fn bounded(batches: Vec<BatchId>) -> Outcome<Vec<BatchId>> {
    if batches.len() > BATCHES_MAX {
        refuse(Code::Invalid, "name at most 4096 batches at once")
    } else {
        Ok(batches)
    }
}
