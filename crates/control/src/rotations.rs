//! The rotations of a vault's keys, which the cluster keeps for its devices and cannot open.

use std::collections::BTreeSet;

use surety_proof::PublicKey;
use surety_protocol::{Code, Role, Rotation};
use surety_sketch::TenantId;

use crate::error::{Result, refuse};
use crate::grants::{asker, revocations_key};
use crate::rows::{Attempt, Rows, row_of};
use crate::tenants::tenant_key;
use crate::{Grants, Tenants, Txn};

/// One a week for twenty years. A recovery key has as many again, so a thief cannot use them up.
const EPOCHS_MAX: u16 = 1000;
/// Each rotation keeps about 70 bytes for each scope. As with epochs, a recovery key has as many again.
const SCOPE_LINKS_MAX: usize = 50_000;
/// Room for two secrets, each wrapped twice.
const PART_BYTES_MAX: usize = 256;

pub(crate) fn rotations_key(tenant: TenantId) -> String {
    row_of(tenant, "rotations")
}

/// Vaults' rotations.
#[derive(Clone, Debug)]
pub struct Rotations {
    rows: Rows,
    tenants: Tenants,
    grants: Grants,
}

impl Rotations {
    pub(crate) fn new(rows: Rows, tenants: Tenants, grants: Grants) -> Self {
        Self { rows, tenants, grants }
    }

    /// Those of one vault, the oldest first.
    pub async fn all(&self, id: TenantId) -> Result<Vec<Rotation>> {
        Ok(self.rows.read(&rotations_key(id)).await?.0.unwrap_or_default())
    }

    /// Begins the next epoch, as the key `by` asks. The same call may be repeated.
    pub async fn add(&self, id: TenantId, by: PublicKey, new: &Rotation) -> Result<()> {
        if new
            .links
            .iter()
            .chain(new.envelopes.iter().map(|(_, bytes)| bytes))
            .chain(new.scope_links.iter().map(|(_, bytes)| bytes))
            .any(|part| part.len() > PART_BYTES_MAX)
        {
            return refuse(
                Code::Invalid,
                "a rotation's envelopes are too large; use a client of the cluster's release",
            );
        }
        let attempt = || async {
            let (mut tenant, revision) = self.tenants.present(id).await?;
            let fence = self.rows.revision(&revocations_key(id)).await?;
            let mut all = self.all(id).await?;
            if all.iter().any(|known| (known.epoch, known.sender) == (new.epoch, new.sender)) {
                return Ok(Attempt::Done(()));
            }
            let keys = self.grants.keys(id).await?;
            let is_recovery = asker(&keys, by)?.is_recovery;
            let epochs_max = if is_recovery { 2 * EPOCHS_MAX } else { EPOCHS_MAX };
            let scope_links: usize = all.iter().chain([new]).map(|rotation| rotation.scope_links.len()).sum();
            if scope_links > SCOPE_LINKS_MAX * (1 + usize::from(is_recovery)) {
                let cause = "the vault has had the most rotations that its number of scopes allows; copy it to a new vault";
                return refuse(Code::Invalid, cause);
            }
            if tenant.epoch.0 >= epochs_max {
                return refuse(
                    Code::Invalid,
                    format!(
                        "the vault's keys have been rotated {} times, which is the most; copy it to a new vault",
                        tenant.epoch.0
                    ),
                );
            }
            let holders =
                keys.iter().filter(|info| !info.revoked && info.role != Role::Public).map(|info| info.key);
            let holders = BTreeSet::from_iter(holders);
            let is_for_all = new.envelopes.len() == holders.len()
                && holders == new.envelopes.iter().map(|(key, _)| *key).collect();
            // Only a recovery key may pass over an epoch, which a thief may have kept from it.
            let follows = new.epoch.0 == tenant.epoch.0 + 1 && (new.previous == tenant.epoch || is_recovery);
            if !follows
                || !is_for_all
                || new.revoked_keys as usize != keys.iter().filter(|info| info.revoked).count()
            {
                return refuse(Code::Conflict, "the vault's keys have just changed; try again");
            }
            // Recovery keys keep their old envelopes. Such a key may be unused for years, and must not depend
            // on a later rotation, which a thief may have made.
            let is_kept = |key: &PublicKey| {
                keys.iter().any(|info| info.key == *key && info.is_recovery && !info.revoked)
            };
            all.iter_mut().for_each(|old| old.envelopes.retain(|(key, _)| is_kept(key)));
            all.push(new.clone());
            tenant.epoch = new.epoch;
            tenant.edition += 1;
            let txn = Txn::default().expect(&tenant_key(id), revision).put(&tenant_key(id), &tenant);
            Ok(Attempt::Commit(txn.expect(&revocations_key(id), fence).put(&rotations_key(id), &all), ()))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Takes a node's copy, if it has more.
    pub async fn restore(&self, id: TenantId, copy: &[Rotation]) -> Result<()> {
        if copy.is_empty() {
            return Ok(());
        }
        let key = rotations_key(id);
        let attempt = || async {
            let (known, revision) = self.rows.read::<Vec<Rotation>>(&key).await?;
            Ok(match known.is_some_and(|known| known.len() >= copy.len()) {
                true => Attempt::Done(()),
                false => Attempt::Commit(Txn::default().expect(&key, revision).put(&key, &copy), ()),
            })
        };
        self.rows.compare_and_swap(attempt).await
    }
}
