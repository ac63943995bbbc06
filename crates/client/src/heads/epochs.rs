//! Taking up the new secrets after another device has rotated the vault's keys.

use std::sync::atomic::Ordering::Relaxed;

use surety_protocol::{Reply, Request, Role, Rotation};
use surety_sketch::Epoch;

use super::Heads;
use crate::error::{ErrorKind, Result, unexpected};
use crate::keys::epochs::{agrees, follow};

impl Heads {
    /// Makes sure that this device has the secrets of `epoch`.
    pub(crate) fn require_epoch(&self, epoch: Epoch) -> Result<()> {
        if epoch <= self.keyring.epoch() || self.keyring.role() == Role::Public {
            return Ok(());
        }
        self.follow_rotations()?;
        // A vault in data folders is read as far as the kit can.
        if epoch > self.keyring.epoch() && !self.keyring.keys.is_recovery && !self.remote.has_stand_in() {
            return ErrorKind::Rejected.fail(
                "the vault's keys were rotated, and the cluster withholds the new ones; tell its operator",
            );
        }
        Ok(())
    }

    /// Makes sure that it has the newest secrets, without reading a head. Returns the vault's epoch.
    pub(crate) fn sync_epoch(&self) -> Result<Epoch> {
        let Reply::Heads { epoch, signing_key, .. } = self.remote.call(&Request::Heads(u64::MAX))? else {
            return unexpected();
        };
        self.follow_cluster_key(signing_key)?;
        self.require_epoch(epoch).map(|()| epoch)
    }

    /// Before the first write: a cluster that was rolled back may have other secrets for this device's epoch, or none.
    pub(crate) fn confirm_epoch(&self) -> Result<()> {
        let is_confirmed =
            || self.keyring.epoch().is_first() || self.keyring.is_epoch_confirmed.load(Relaxed);
        if is_confirmed() || self.follow_rotations().map(|_| is_confirmed())? {
            return Ok(());
        }
        ErrorKind::RolledBack.fail(
            "the cluster has lost a rotation of the keys that this device has seen, so others could not read what it stores; \
             set a new home up with a kit from before that rotation",
        )
    }

    /// Returns the newest rotation. A recovery key goes on without one that it cannot open, which a thief may have made.
    pub(crate) fn follow_rotations(&self) -> Result<Option<Rotation>> {
        let Reply::Rotations(mut rotations) = self.remote.call(&Request::Rotations)? else {
            return unexpected();
        };
        let new = follow(&self.keyring.keys, &self.keyring.epochs(), &rotations);
        if !new.is_empty() {
            self.keyring.add_epochs(&new);
            // A failure to save is harmless, because the secrets can be fetched again. All epochs are saved, not
            // only the new ones: if an earlier save failed, the newest alone would hide that gap.
            if let Err(error) = self.home.change_keys(|keys| keys.epochs.extend(self.keyring.epochs())) {
                tracing::debug!(%error, "the new secrets are not saved");
            }
        }
        let is_agreed = agrees(&self.keyring.keys, &self.keyring.epochs(), &rotations);
        self.keyring.is_epoch_confirmed.store(is_agreed, Relaxed);
        let newest = rotations.pop();
        if newest.as_ref().is_some_and(|newest| newest.epoch > self.keyring.epoch()) {
            let why = "the vault's keys were rotated, and the new ones are not for this key or do not follow from its own";
            if !self.keyring.keys.is_recovery {
                return ErrorKind::Denied.fail(format!("{why}; ask the vault's owner for a new kit"));
            }
            tracing::warn!("{why}; revoke the key that did it, and rotate them again");
        }
        Ok(newest)
    }
}
