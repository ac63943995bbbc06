//! The life of a batch: opened, written, sealed, named by a head, and swept away.

use std::sync::Arc;

use surety_control::{Batch, ControlError};
use surety_sketch::{BatchId, RangeTree, Record};
use surety_store::{StoreError, Upload};
use surety_wire::{Code, SignedHead, StoredHead, Tip, unix_seconds};

use super::tenant::Caller;
use crate::error::{Outcome, refuse};

/// Leases that one request can renew or give up.
const BATCHES_MAX: usize = 4096;

impl Caller<'_> {
    fn lease_end(&self) -> u64 {
        unix_seconds().saturating_add(self.services.lease.as_secs())
    }

    pub(super) async fn open(&self, uuid: [u8; 16], upkeep: bool) -> Outcome<BatchId> {
        let space = &self.services.space;
        if space.check().await? < space.reserve_bytes(&self.tenant.params, upkeep) {
            return Err(StoreError::NoRoom.into());
        }
        Ok(self.services.control.register(&self.tenant, uuid, self.key, upkeep, self.lease_end()).await?)
    }

    pub(super) async fn write(&self, id: BatchId, seal: Option<u32>, data: Vec<u8>) -> Outcome<()> {
        let (control, shards, tenant) = (&self.services.control, &self.services.shards, &self.tenant);
        let batch = control.open_batch(tenant.id, id, self.key).await?;
        let seat = shards.seat(tenant, id.shard).await?;
        if !data.is_empty() {
            let first = Record::parse(&tenant.params, &data).map_err(StoreError::from)?.id();
            if first.index >= tenant.params.batch_blocks_max() {
                return Err(StoreError::OutOfPlace(first).into());
            }
            let end = u64::from(first.index) * tenant.params.block_bytes() as u64 + data.len() as u64;
            control.reserve(tenant, &batch, end, seal.is_none()).await?;
        }
        let Some(draft) = shards.draft(tenant.id, id, Some((self.key, self.role))).await? else {
            return refuse(
                Code::Unavailable,
                "this key or tenant has too many uploads under way; try again later",
            );
        };
        let reserve_bytes = self.services.space.reserve_bytes(&tenant.params, batch.upkeep);
        let written = seat.shared(move |partition| {
            let upload = match &mut *draft.lock() {
                Some(upload) => Arc::clone(upload),
                slot => match Upload::begin(Arc::clone(partition), id) {
                    Err(StoreError::BatchTaken(_)) if seal.is_some() => return Ok(Err(data)),
                    begun => Arc::clone(slot.insert(Arc::new(begun?))),
                },
            };
            upload.write(&data, reserve_bytes)?;
            seal.map_or(Ok(()), |_| upload.close()).map(|()| Ok(upload))
        });
        let (written, Some(blocks)) = (written.await?, seal) else { return Ok(()) };
        let sealed = seat.change(move |partition| {
            match written {
                Ok(upload) => upload.seal(blocks)?,
                Err(repeated) => partition.confirm_seal(id, blocks, &repeated)?,
            }
            Ok(partition.bytes_of(&id.whole().into()))
        });
        let sealed = sealed.await;
        shards.end_draft(tenant.id, id).await?;
        if control.settle(tenant.id, id, sealed?).await? {
            return Ok(());
        }
        // It was given up while it was being sealed.
        self.clear(&[id]).await?;
        Err(StoreError::Incomplete(id).into())
    }

    /// Returns the batches that are not open any more.
    pub(super) async fn renew(&self, batches: Vec<BatchId>) -> Outcome<Vec<BatchId>> {
        let mut gone = Vec::new();
        for id in bounded(batches)? {
            if self.services.control.renew(self.tenant.id, id, self.key, self.lease_end()).await? {
                self.services.shards.draft(self.tenant.id, id, None).await?;
            } else {
                gone.push(id);
            }
        }
        Ok(gone)
    }

    pub(super) async fn abandon(&self, batches: Vec<BatchId>) -> Outcome<()> {
        let (control, mut closed) = (&self.services.control, Vec::new());
        for id in bounded(batches)? {
            if control.open_batch(self.tenant.id, id, self.key).await.is_ok() {
                control.close(self.tenant.id, id, |_| true).await?;
                closed.push(id);
            }
        }
        self.clear(&closed).await.map(drop)
    }

    pub(super) async fn swap(&self, signed: SignedHead, again: bool) -> Outcome<()> {
        let (control, tenant) = (&self.services.control, &self.tenant);
        let Some(owner) = tenant.owner else { return refuse(Code::Denied, "the vault is not set up") };
        let head = signed.verify(&owner, tenant.id).map_err(|error| Code::Denied.because(error))?;
        if !again && (signed.signer.key, signed.signer.role) != (self.key, self.role) {
            return refuse(Code::Denied, "a head must be signed by the key that sends it");
        }
        if let Some(range) =
            head.added.ranges().find(|range| range.indexes().end > tenant.params.batch_blocks_max())
        {
            return Err(StoreError::OutOfPlace(range.first()).into());
        }
        if !head.checkpoint {
            self.services.precedence.wait(tenant.id).await;
        }
        let live = control.live(tenant.id).await?;
        if live.tip == head.previous {
            let fresh = head.added.difference(&live.ranges);
            if again { self.reinstate(&fresh).await? } else { self.check_held(fresh).await? }
        } else if live.tip.number < head.number() {
            // Only a head that is already in the chain may go on unchecked, to be told that it won.
            return refuse(Code::Conflict, "the head does not follow the newest one; try again");
        }
        let outcome = control.swap(&head, &StoredHead { signed, received: unix_seconds() }, self.key).await;
        if head.checkpoint {
            let lost =
                matches!(&outcome, Err(ControlError::Refused(refusal)) if refusal.code == Code::Conflict);
            self.services.precedence.set(tenant.id, lost);
        }
        Ok(outcome?)
    }

    async fn check_held(&self, ids: RangeTree) -> Outcome<()> {
        for (seat, part) in self.services.shards.route(&self.tenant, &ids).await? {
            let absent = seat.shared(move |partition| Ok(part.difference(&partition.held(&part)))).await?;
            if let Some(id) = absent.select(0) {
                return refuse(
                    Code::BatchGone,
                    format!("the head names block {id}, which the node does not hold"),
                );
            }
        }
        Ok(())
    }

    async fn reinstate(&self, ids: &RangeTree) -> Outcome<()> {
        let params = &self.tenant.params;
        for id in ids.batches().collect::<Vec<_>>() {
            let end = ids.within(id.whole()).last().map_or(0, |range| range.indexes().end);
            let bytes = u64::from(end) * params.block_bytes() as u64;
            self.services.control.reinstate(&self.tenant, id, self.key, bytes, self.lease_end()).await?;
        }
        Ok(())
    }

    /// Returns the bytes freed.
    pub(super) async fn sweep(&self, tip: Tip) -> Outcome<u64> {
        let (control, tenant) = (&self.services.control, self.tenant.id);
        if !control.has_head(tenant, tip).await? {
            return refuse(
                Code::Conflict,
                "the cluster does not have the head that the prune made; nothing was deleted",
            );
        }
        let (live, now) = (control.live(tenant).await?.ranges, unix_seconds());
        let is_over = |batch: &Batch| {
            batch.expires.is_some_and(|end| end < now || live.within(batch.id.whole()).next().is_some())
        };
        for batch in control.batches(tenant).await?.into_iter().filter(is_over) {
            control.close(tenant, batch.id, is_over).await?;
        }
        let batches = control.batches(tenant).await?;
        let closed: Vec<BatchId> =
            batches.iter().filter(|batch| batch.expires.is_none()).map(|batch| batch.id).collect();
        let freed = self.clear(&closed).await?;
        control.drop_old_heads(tenant).await?;
        Ok(freed)
    }

    /// Deletes the blocks of `closed` that are not live, and returns their size. No head can name
    /// a closed batch, so the live ranges, which are read after the closing, cannot grow into it.
    async fn clear(&self, closed: &[BatchId]) -> Outcome<u64> {
        let (control, shards, tenant) = (&self.services.control, &self.services.shards, &self.tenant);
        let whole: RangeTree = closed.iter().map(|id| id.whole()).collect();
        let live = control.live(tenant.id).await?.ranges;
        let mut freed = 0;
        for (seat, part) in shards.route(tenant, &whole).await? {
            let (live, block_bytes) = (Arc::clone(&live), tenant.params.block_bytes() as u64);
            let cleared = seat.change(move |partition| {
                let before = partition.bytes_of(&part);
                partition.delete(&part.difference(&live))?;
                // A live block that the shard has lost can be restored, so it is charged all the same.
                let charge = |id: BatchId| {
                    let kept: RangeTree = live.within(id.whole()).collect();
                    (id, partition.bytes_of(&kept) + (kept.len() - partition.held(&kept).len()) * block_bytes)
                };
                Ok((
                    before.saturating_sub(partition.bytes_of(&part)),
                    Vec::from_iter(part.batches().map(charge)),
                ))
            });
            let (bytes, charges) = cleared.await?;
            freed += bytes;
            for (id, charge) in charges {
                if charge == 0 {
                    shards.end_draft(tenant.id, id).await?;
                }
                control.settle(tenant.id, id, charge).await?;
            }
        }
        Ok(freed)
    }
}

fn bounded(batches: Vec<BatchId>) -> Outcome<Vec<BatchId>> {
    if batches.len() > BATCHES_MAX {
        refuse(Code::Invalid, "name at most 4096 batches at once")
    } else {
        Ok(batches)
    }
}
