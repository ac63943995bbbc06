//! The life of a batch: opened, written, sealed, named by a head, and swept away.

use std::collections::BTreeMap;

use bytes::Bytes;
use surety_control::{Batch, ControlError, TagCheck};
use surety_sketch::{BatchId, RangeTree, Record};
use surety_store::StoreError;
use surety_wire::peer::{Op, PeerReply};
use surety_wire::{Code, Head, SignedHead, StoredHead, Tip, unix_seconds};

use super::tenant::Caller;
use crate::auditor::Progress;
use crate::error::{Fault, Outcome, refuse};

/// Leases that one request can renew or give up.
const BATCHES_MAX: usize = 4096;
/// A swap is checked again whenever the layout has changed under it.
const LAYOUT_TRIES_MAX: usize = 16;

impl Caller<'_> {
    fn lease_end(&self) -> u64 {
        unix_seconds().saturating_add(self.cluster.settings.upload_lease.as_secs())
    }

    pub(super) async fn open(&self, uuid: [u8; 16], upkeep: bool) -> Outcome<BatchId> {
        Ok(self.cluster.control.register(&self.tenant, uuid, self.key, upkeep, self.lease_end()).await?)
    }

    pub(super) async fn write(&self, id: BatchId, seal: Option<u32>, data: Bytes) -> Outcome<()> {
        let (cluster, control, tenant) = (self.cluster, &self.cluster.control, &self.tenant);
        let batch = control.open_batch(tenant.id, id, self.key).await?;
        if seal > Some(tenant.params.batch_blocks_max()) {
            return Err(StoreError::OutOfPlace(id.block(u32::MAX)).into());
        }
        if !data.is_empty() {
            let first = Record::parse(&tenant.params, &data).map_err(StoreError::from)?.id();
            if first.index >= tenant.params.batch_blocks_max() {
                return Err(StoreError::OutOfPlace(first).into());
            }
            let end = u64::from(first.index) * tenant.params.block_bytes() as u64 + data.len() as u64;
            control.reserve(tenant, &batch, end, seal.is_none()).await?;
        }
        let op = Op::Write { batch: id, seal, opener: (self.key, self.role), upkeep: batch.upkeep };
        let votes = cluster.vote(&self.layout, self.part(id.shard), op, data).await?;
        let (Some(blocks), Some((_, PeerReply::Sealed(bytes)))) = (seal, votes.replies.first()) else {
            return votes.carried().map(drop);
        };
        if !votes.is_carried() {
            // A replica that restarted, or is new, has missed some of the writes.
            cluster.secure(&self.layout, self.part(id.shard), id.blocks(0..blocks).into()).await?;
        }
        if control.settle(tenant.id, id, *bytes).await? {
            return Ok(());
        }
        // It was given up while it was being sealed.
        self.clear(&[id]).await?;
        Err(StoreError::Incomplete(id).into())
    }

    /// Returns the batches that are not open any more.
    pub(super) async fn renew(&self, batches: Vec<BatchId>) -> Outcome<Vec<BatchId>> {
        let (mut gone, mut renewed) = (Vec::new(), BTreeMap::<_, Vec<BatchId>>::new());
        for id in bounded(batches)? {
            let is_open = self.cluster.control.renew(self.tenant.id, id, self.key, self.lease_end()).await?;
            if is_open { renewed.entry(id.shard).or_default() } else { &mut gone }.push(id);
        }
        for (shard, batches) in renewed {
            self.cluster.vote(&self.layout, self.part(shard), Op::Touch(batches), Bytes::new()).await?;
        }
        Ok(gone)
    }

    pub(super) async fn abandon(&self, batches: Vec<BatchId>) -> Outcome<()> {
        let (control, mut closed) = (&self.cluster.control, Vec::new());
        for id in bounded(batches)? {
            if control.open_batch(self.tenant.id, id, self.key).await.is_ok() {
                control.close(self.tenant.id, id, |_| true).await?;
                closed.push(id);
            }
        }
        self.clear(&closed).await.map(drop)
    }

    pub(super) async fn swap(&self, signed: SignedHead, again: bool, progress: &Progress) -> Outcome<()> {
        let tenant = &self.tenant;
        let Some(owner) = tenant.owner else { return refuse(Code::Denied, "the vault is not set up") };
        let head = signed.verify(&owner, tenant.id).map_err(|error| Code::Denied.because(error))?;
        if !again && (signed.signer.key, signed.signer.role) != (self.key, self.role) {
            return refuse(Code::Denied, "a head must be signed by the key that sends it");
        }
        // Such a head can name blocks that the tenant has had deleted, which a provider would pay for.
        if again && tenant.tag_check != TagCheck::Off {
            return refuse(
                Code::Invalid,
                "the vault is under a contract, so its operator must first run `surety admin tenant check-tags --off`",
            );
        }
        if let Some(range) =
            head.added.ranges().find(|range| range.indexes().end > tenant.params.batch_blocks_max())
        {
            return Err(StoreError::OutOfPlace(range.first()).into());
        }
        let (heads, heads_max) =
            (self.cluster.control.heads_since_prune(tenant.id).await?, self.cluster.settings.heads_max);
        // A head that is sent again after it has won is not counted twice.
        if !head.checkpoint
            && heads >= heads_max
            && self.cluster.control.tip(tenant.id).await? == head.previous
        {
            return refuse(
                Code::Invalid,
                format!(
                    "the vault has had {heads_max} commits since its last prune, which is the limit; run `surety prune`"
                ),
            );
        }
        if !head.checkpoint {
            self.services.precedence.wait(tenant.id).await;
        }
        let outcome =
            self.try_swap(&head, &StoredHead { signed, received: unix_seconds() }, again, progress).await;
        if head.checkpoint {
            let lost = matches!(&outcome, Err(Fault::Control(ControlError::Refused(refusal))) if refusal.code == Code::Conflict);
            self.services.precedence.set(tenant.id, lost);
        }
        outcome?;
        self.cluster.mirror_on_majority(tenant).await
    }

    /// The swap happens only under the very layout by which a majority was seen to hold the blocks.
    async fn try_swap(
        &self,
        head: &Head,
        stored: &StoredHead,
        again: bool,
        progress: &Progress,
    ) -> Outcome<()> {
        let (cluster, control) = (self.cluster, &self.cluster.control);
        for _ in 0..LAYOUT_TRIES_MAX {
            let ((layout, revision), live) =
                (cluster.sound_layout().await?, control.live(head.tenant).await?);
            if live.tip == head.previous {
                let fresh = head.added.difference(&live.ranges);
                for (shard, fresh) in fresh.by_shard() {
                    if again {
                        self.reinstate(&fresh).await?
                    } else {
                        cluster.secure(&layout, self.part(shard), fresh).await?
                    }
                }
                if self.tenant.tag_check != TagCheck::Off {
                    self.require_agreement(&fresh).await?;
                    self.services.check_tags(&self.tenant, &fresh, progress).await?;
                }
            } else if live.tip.number < head.number() {
                // Only a head that is already in the chain may go on unchecked, to be told that it won.
                return refuse(Code::Conflict, "the head does not follow the newest one; try again");
            }
            if control.swap(head, stored, self.key, revision).await? {
                return Ok(());
            }
        }
        refuse(Code::Unavailable, "the cluster's layout keeps changing; try again")
    }

    async fn reinstate(&self, ids: &RangeTree) -> Outcome<()> {
        for id in ids.batches().collect::<Vec<_>>() {
            let end = ids.within(id.whole()).last().map_or(0, |range| range.indexes().end);
            let bytes = u64::from(end) * self.tenant.params.block_bytes() as u64;
            self.cluster.control.reinstate(&self.tenant, id, self.key, bytes, self.lease_end()).await?;
        }
        Ok(())
    }

    /// Returns the bytes freed.
    pub(super) async fn sweep(&self, tip: Tip) -> Outcome<u64> {
        let (control, tenant) = (&self.cluster.control, self.tenant.id);
        // This also puts back heads that the control plane has lost, before anything is deleted on its word.
        self.cluster.mirror_on_majority(&self.tenant).await?;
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
        let (cluster, control, tenant) = (self.cluster, &self.cluster.control, self.tenant.id);
        let live = control.live(tenant).await?.ranges;
        // Nothing is deleted on the word of a head that has no copy yet, or of a control plane that is not whole.
        cluster.mirror_on_majority(&self.tenant).await?;
        let ((layout, _), mut freed) = (cluster.sound_layout().await?, 0);
        for (shard, batches) in RangeTree::from_iter(closed.iter().map(|id| id.whole())).by_shard() {
            let op = Op::Clear { live: live.intersection(&batches), batches };
            let (mut most, mut charges) = (0, BTreeMap::<BatchId, u64>::new());
            for reply in cluster.vote(&layout, self.part(shard), op, Bytes::new()).await?.carried()? {
                let PeerReply::Cleared(bytes, theirs) = reply else { return Err(Fault::Unexpected) };
                most = bytes.max(most);
                theirs.into_iter().for_each(|(id, charge)| {
                    _ = charges.entry(id).and_modify(|least| *least = charge.min(*least)).or_insert(charge)
                });
            }
            freed += most;
            for (id, charge) in charges {
                control.settle(tenant, id, charge).await?;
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
