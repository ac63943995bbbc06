//! Making a head the newest, once a majority holds its blocks.

use std::sync::Arc;

use surety_control::{ControlError, Growth, Heads, Hold, TagCheck};
use surety_env::unix_seconds;
use surety_protocol::{Code, Head, SignedHead, StoredHead};
use surety_sketch::RangeTree;
use surety_store::StoreError;
use surety_text::NextStep;

use super::device::DeviceRequest;
use super::tags::check_tags;
use super::upload::Attached;
use crate::error::{Fault, Outcome, refuse};

/// How often a swap is tried. Its blocks are checked again whenever the layout has changed under it.
const LAYOUT_TRIES_MAX: usize = 16;

/// Whether a head is sent for the first time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum HeadOrigin {
    /// The key that sends it has just made it.
    New,
    /// An owner sends it again after a rollback. Another key may have signed it, and its blocks may be gone.
    Republished,
}

impl DeviceRequest {
    pub(super) async fn commit(
        &self,
        signed: SignedHead,
        origin: HeadOrigin,
        attached: Option<Attached>,
    ) -> Outcome<()> {
        let tenant = &self.tenant;
        let head = self.verified(&signed, origin)?;
        // A republished head can name blocks that the tenant has had deleted. Under a contract, the
        // provider would have to pay for them as if it had lost them.
        if origin == HeadOrigin::Republished && tenant.tag_check != TagCheck::Off {
            return refuse(
                Code::Invalid,
                format!(
                    "the vault is under a contract, so its operator must first run {}",
                    NextStep::CheckTags.with("--off")
                ),
            );
        }
        let heads = self.arrival.heads.count_since_prune(tenant.id).await?;
        let heads_max = self.coordinator.services.settings.heads_max;
        // A head that is sent again after it has won is not counted twice.
        if !head.checkpoint
            && heads >= heads_max
            && self.coordinator.control().heads.tip(tenant.id).await? == head.previous
        {
            return refuse(
                Code::Invalid,
                format!(
                    "the vault has had {heads_max} commits since its last prune, which is the limit; run {}",
                    NextStep::Prune.with("--keep-within 100y")
                ),
            );
        }
        let control = self.coordinator.control();
        if head.checkpoint {
            // Otherwise checkpoints that no sweep follows would pile up without limit.
            control.drop_old_heads(tenant.id).await?;
            // A hold keeps old checkpoints, so further ones count against the tenant's room in etcd. The first
            // after the hold's oldest is always let in, since only a prune can make room.
            let checkpoint = head.previous.number.saturating_sub(heads);
            if tenant.hold.is_some_and(|hold| hold.oldest_head() < checkpoint)
                && control.heads.tip(tenant.id).await? == head.previous
            {
                control.room.admit(tenant.id, Growth::Data).await?;
            }
        } else {
            if let Err(refusal) = control.room.admit(tenant.id, Growth::Data).await
                && control.heads.tip(tenant.id).await? == head.previous
            {
                return Err(refusal.into());
            }
            self.coordinator.wait_for_prune(tenant.id).await?;
        }
        // A head that no longer follows the newest has won or lost already, and the swap says which.
        let may_win = async |heads: &Heads| Outcome::Ok(heads.tip(tenant.id).await? == head.previous);
        if let Some(attached) = attached
            && may_win(&self.arrival.heads).await?
            && let Err(fault) = self.store_attached(attached).await
            && may_win(&control.heads).await?
        {
            return Err(fault);
        }
        let stored = StoredHead { signed, received: unix_seconds() };
        let outcome = self.try_swap(&head, &stored, origin, None).await;
        if head.checkpoint {
            match &outcome {
                Err(Fault::Control(ControlError::Refused(refusal))) if refusal.code == Code::Conflict => {
                    self.coordinator.note_checkpoint_lost(tenant.id)
                }
                _ => self.coordinator.note_checkpoint_ended(tenant.id),
            }
        }
        outcome?;
        self.coordinator.mirror_on_majority(tenant).await
    }

    fn verified(&self, signed: &SignedHead, origin: HeadOrigin) -> Outcome<Head> {
        let tenant = &self.tenant;
        let Some(owner) = tenant.owner else { return refuse(Code::Denied, "the vault is not set up") };
        let head = signed.verify(&owner, tenant.id).map_err(|error| Code::Denied.because(error))?;
        if origin == HeadOrigin::New && (signed.signer.key, signed.signer.role) != (self.key, self.role) {
            return refuse(Code::Denied, "a head must be signed by the key that sends it");
        }
        let misplaced =
            head.added.ranges().find(|range| range.indexes().end > tenant.params.batch_blocks_max());
        misplaced.map_or(Ok(head), |range| Err(StoreError::OutOfPlace(range.first()).into()))
    }

    pub(super) fn hold_for_a_rewind(&self) -> Outcome<&Hold> {
        if !self.is_recovery {
            return refuse(Code::Denied, "only the vault's recovery kit can rewind it");
        }
        self.tenant
            .hold
            .as_ref()
            .ok_or_else(|| Code::Invalid.because("the vault has no hold, so it cannot be rewound").into())
    }

    pub(super) async fn rewind(&self, signed: SignedHead) -> Outcome<()> {
        let hold = self.hold_for_a_rewind()?;
        let head = self.verified(&signed, HeadOrigin::New)?;
        if !head.checkpoint {
            return refuse(Code::Invalid, "a rewind is a checkpoint");
        }
        let held = self.coordinator.control().holds.kept_above(self.tenant.id, hold).await?;
        let stored = StoredHead { signed, received: unix_seconds() };
        self.try_swap(&head, &stored, HeadOrigin::New, Some((hold, &held))).await?;
        self.coordinator.mirror_on_majority(&self.tenant).await
    }

    /// The swap happens only under the very layout by which a majority was seen to hold the blocks.
    async fn try_swap(
        &self,
        head: &Head,
        stored: &StoredHead,
        origin: HeadOrigin,
        held: Option<(&Hold, &RangeTree)>,
    ) -> Outcome<()> {
        let control = self.coordinator.control();
        let is_republished = origin == HeadOrigin::Republished;
        // The swap's conditions find out if anything has changed since the request came.
        let mut heads = if is_republished { &control.heads } else { &self.arrival.heads };
        let mut layout = Arc::clone(&self.arrival.layout);
        let mut revision = self.arrival.layout_revision;
        for _ in 0..LAYOUT_TRIES_MAX {
            let live = heads.live(head.tenant).await?;
            if live.tip == head.previous {
                let mut fresh = head.added.difference(&live.ranges);
                held.iter().for_each(|(_, ranges)| fresh.subtract(ranges));
                for (shard, fresh) in fresh.by_shard() {
                    if is_republished {
                        self.reinstate(&fresh).await?
                    } else {
                        self.coordinator.ensure_replicated(&layout, self.partition(shard), fresh).await?
                    }
                }
                if self.tenant.tag_check != TagCheck::Off {
                    self.require_agreement(&fresh).await?;
                    check_tags(&self.coordinator, &self.tenant, &fresh, &self.progress).await?;
                }
            } else if live.tip.number < head.number() {
                // Only a head that is already in the chain may go on unchecked, to be told that it won.
                return refuse(Code::Conflict, "the head does not follow the newest one; try again");
            }
            if heads.swap_reviving(head, stored, self.key, revision, held).await? {
                return Ok(());
            }
            (layout, revision) = self.coordinator.services.view.serving_layout().await?;
            heads = &control.heads;
        }
        refuse(Code::Unavailable, "the cluster's layout keeps changing; try again")
    }

    /// Opens the batches of `ids` again, and charges them, so that a republished head can name them.
    async fn reinstate(&self, ids: &RangeTree) -> Outcome<()> {
        for id in ids.batches().collect::<Vec<_>>() {
            let end = ids.within(id.whole()).last().map_or(0, |range| range.indexes().end);
            let bytes = u64::from(end) * self.tenant.params.block_bytes() as u64;
            self.coordinator
                .control()
                .batches
                .reinstate(&self.tenant, id, self.key, bytes, self.lease_end())
                .await?;
        }
        Ok(())
    }
}
