//! Which keys are let in, and as what.

use serde::{Deserialize, Serialize};
use surety_proof::PublicKey;
use surety_proof::public::{Checker, TagKey};
use surety_protocol::{Code, DeviceCert, KeyInfo, Role, check_label};
use surety_sketch::TenantId;
use surety_text::NextStep;

use crate::error::{Result, refuse};
use crate::heads::last_commit_key;
use crate::rows::{Attempt, Rows, decoded, row_of};
use crate::tenants::{Tenants, tenant_key};
use crate::{LastCommit, Tenant, Txn};

/// Revoked keys count too, because they are kept.
const KEYS_MAX: usize = 10_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Grant {
    Admin,
    RevokedAdmin,
    Invite(TenantId),
    Device(TenantId),
}

/// Who holds a key.
#[derive(Clone, Debug)]
pub enum KeyHolder {
    /// An operator.
    Admin,
    /// Someone with this tenant's invite, used or not.
    Invited(Tenant),
    /// A device of this tenant.
    Device(Tenant, KeyInfo),
}

pub(crate) fn grant_key(key: PublicKey) -> String {
    format!("grant/{}", key.to_hex())
}

pub(crate) fn info_key(tenant: TenantId, key: PublicKey) -> String {
    row_of(tenant, format_args!("key/{}", key.to_hex()))
}

/// It changes whenever a recovery key revokes another.
pub(crate) fn revocations_key(tenant: TenantId) -> String {
    row_of(tenant, "revocations")
}

pub(crate) fn use_key(key: PublicKey) -> String {
    format!("use/{}", key.to_hex())
}

fn admit(txn: Txn, tenant: TenantId, info: &KeyInfo) -> Txn {
    txn.expect(&grant_key(info.key), 0)
        .put(&grant_key(info.key), &Grant::Device(tenant))
        .put(&info_key(tenant, info.key), info)
}

fn find(keys: &[KeyInfo], key: PublicKey) -> Result<&KeyInfo> {
    let found = keys.iter().find(|info| info.key == key);
    found.map_or_else(
        || refuse(Code::Invalid, format!("this vault has no key {key}; see {}", NextStep::ListKeys)),
        Ok,
    )
}

/// The key that asks for a change. It may have been revoked since its request came.
pub(crate) fn asker(keys: &[KeyInfo], key: PublicKey) -> Result<&KeyInfo> {
    let info = find(keys, key)?;
    if info.revoked { revoked(key) } else { Ok(info) }
}

fn revoked<T>(key: PublicKey) -> Result<T> {
    refuse(Code::Denied, format!("key {key} was revoked; ask the vault's owner for a new kit"))
}

pub(crate) fn admin_revoked<T>(key: PublicKey) -> Result<T> {
    refuse(Code::Denied, format!("the admin key {key} was revoked; ask another operator for a new one"))
}

/// The keys that are let in.
#[derive(Clone, Debug)]
pub struct Grants {
    rows: Rows,
    tenants: Tenants,
}

impl Grants {
    pub(crate) fn new(rows: Rows, tenants: Tenants) -> Self {
        Self { rows, tenants }
    }

    pub(crate) fn on(&self, rows: &Rows) -> Self {
        Self::new(rows.clone(), self.tenants.on(rows))
    }

    /// Who holds `key`, as of now.
    pub async fn holder(&self, key: PublicKey) -> Result<KeyHolder> {
        match self.rows.read(&grant_key(key)).await?.0 {
            Some(Grant::Admin) => Ok(KeyHolder::Admin),
            Some(Grant::RevokedAdmin) => admin_revoked(key),
            Some(Grant::Invite(id)) => Ok(KeyHolder::Invited(self.tenants.present(id).await?.0)),
            Some(Grant::Device(id)) => match self.rows.read::<KeyInfo>(&info_key(id, key)).await?.0 {
                Some(info) if !info.revoked => Ok(KeyHolder::Device(self.tenants.present(id).await?.0, info)),
                _ => revoked(key),
            },
            None => refuse(
                Code::Denied,
                "the cluster does not know this key: its invite was replaced or its tenant removed; ask the operator",
            ),
        }
    }

    /// Spends an invite on a vault's first device. The same call may be repeated.
    pub async fn enroll(
        &self,
        id: TenantId,
        invite: PublicKey,
        owner: PublicKey,
        tag_key: Option<TagKey>,
        device: &DeviceCert,
        now: u64,
    ) -> Result<()> {
        if !device.is_from(&owner, id) || device.role != Role::Owner || !device.scope.is_none() {
            return refuse(
                Code::Invalid,
                "a vault's first device must be certified as an owner by its owner key",
            );
        }
        let known = self.rows.read::<KeyInfo>(&info_key(id, device.key)).await?.0.is_some();
        if known && self.tenants.present(id).await?.0.owner == Some(owner) {
            return Ok(());
        }
        self.tenants
            .change(id, |tenant, txn| {
                if tenant.owner.replace(owner).is_some() || tenant.invite != invite {
                    let next = format!(
                        "for another device run {} on the first, then {}",
                        NextStep::ExportKey,
                        NextStep::Recover
                    );
                    return refuse(Code::Denied, format!("this invite has already been used; {next}"));
                }
                if let Some(Err(error)) = tag_key.as_ref().map(|key| Checker::new(&tenant.params, key)) {
                    return refuse(
                        Code::Invalid,
                        format!("{error}; let {} make the key", NextStep::SetUp.with("--public-tags")),
                    );
                }
                tenant.tag_key.clone_from(&tag_key);
                Ok(admit(txn, id, &KeyInfo::new(device, now)))
            })
            .await
            .map(drop)
    }

    /// Lets in a key that the vault's owner key has certified, as the key `by` asks. The same call may be repeated.
    pub async fn add_key(
        &self,
        id: TenantId,
        by: PublicKey,
        device: &DeviceCert,
        new: &KeyInfo,
    ) -> Result<()> {
        new.label.iter().try_for_each(|label| check_label(label))?;
        if device.role == Role::Recovery || (new.is_recovery && device.role != Role::Owner) {
            return refuse(Code::Invalid, "a recovery key is certified as an owner");
        }
        if !(device.scope.is_none() || device.scope.is_usable() && device.role.can_have_scope()) {
            return refuse(Code::Invalid, "only a key with the role append or read can have a scope");
        }
        let attempt = || async {
            let (tenant, revision) = self.tenants.present(id).await?;
            if !tenant.owner.is_some_and(|owner| device.is_from(&owner, id)) {
                return refuse(Code::Denied, "the new key is not certified by this vault's owner key");
            }
            let fence = self.rows.revision(&revocations_key(id)).await?;
            let keys = self.keys(id).await?;
            if keys.iter().any(|info| {
                (info.key, info.role, info.scope, info.revoked)
                    == (device.key, device.role, device.scope, false)
            }) {
                return Ok(Attempt::Done(()));
            }
            let is_by_recovery = asker(&keys, by)?.is_recovery;
            if new.is_recovery && !is_by_recovery && keys.iter().any(|info| info.is_recovery && !info.revoked)
            {
                return refuse(
                    Code::Denied,
                    "the vault has a recovery kit, and only that can make another; use it, or export the role owner",
                );
            }
            // A thief must not be able to use up the room for the keys that replace the stolen ones.
            let keys_max = if is_by_recovery { 2 * KEYS_MAX } else { KEYS_MAX };
            // People name a key by its start, so a second one with the same could not be revoked.
            let has_namesake = keys.iter().any(|info| info.key.0[..8] == device.key.0[..8]);
            if keys.len() >= keys_max {
                let cause =
                    format!("the vault has had {keys_max} keys, which is the most; copy it to a new vault");
                return refuse(Code::Invalid, cause);
            }
            if has_namesake || self.rows.kv.get(&grant_key(device.key)).await?.is_some() {
                return refuse(Code::Invalid, "the key is in use; make another");
            }
            // Writing the tenant's row too keeps two owners from each adding a first recovery key.
            let txn = Txn::default().expect(&tenant_key(id), revision).put(&tenant_key(id), &tenant);
            Ok(Attempt::Commit(admit(txn.expect(&revocations_key(id), fence), id, new), ()))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Gives a label to a key that has none. The same call may be repeated.
    pub async fn label_key(&self, id: TenantId, key: PublicKey, label: &str) -> Result<()> {
        check_label(label)?;
        let attempt = || async {
            let (mut tenant, revision) = self.tenants.present(id).await?;
            let (info, info_revision) = self.rows.read::<KeyInfo>(&info_key(id, key)).await?;
            let info = find(info.as_slice(), key)?.clone();
            if info.label.as_deref() == Some(label) {
                return Ok(Attempt::Done(()));
            }
            if info.label.is_some() {
                return refuse(
                    Code::Invalid,
                    format!("{key} has a label, and a label never changes; export a new key with another"),
                );
            }
            tenant.edition += 1;
            let txn = Txn::default()
                .expect(&info_key(id, key), info_revision)
                .expect(&tenant_key(id), revision)
                .put(&tenant_key(id), &tenant);
            Ok(Attempt::Commit(
                txn.put(&info_key(id, key), &KeyInfo { label: Some(label.into()), ..info }),
                (),
            ))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Shuts one of a tenant's keys out for good, as the key `by` asks. The last owner's stays, and a recovery key goes
    /// only at its own wish.
    pub async fn revoke_key(&self, id: TenantId, by: PublicKey, key: PublicKey) -> Result<()> {
        let attempt = || async {
            // A recovery key's revocation depends on no row that a thief could keep changing.
            if let (Some(KeyInfo { is_recovery: true, revoked: false, .. }), own_revision) =
                self.rows.read(&info_key(id, by)).await?
                && let (Some(info @ KeyInfo { is_recovery: false, .. }), revision) =
                    self.rows.read(&info_key(id, key)).await?
            {
                let txn = Txn::default()
                    .expect(&info_key(id, by), own_revision)
                    .expect(&info_key(id, key), revision);
                let txn = txn.put(&revocations_key(id), &()).remove(&last_commit_key(id, key));
                return Ok(Attempt::Commit(
                    txn.put(&info_key(id, key), &KeyInfo { revoked: true, ..info }),
                    (),
                ));
            }
            let (tenant, revision) = self.tenants.present(id).await?;
            let fence = self.rows.revision(&revocations_key(id)).await?;
            let keys = self.keys(id).await?;
            let info = find(&keys, key)?;
            if info.revoked {
                return Ok(Attempt::Done(()));
            }
            if asker(&keys, by)?.key != key && info.is_recovery {
                return refuse(
                    Code::Denied,
                    format!("{key} is a recovery key, which no other key can revoke; do it with that kit"),
                );
            }
            if !keys.iter().any(|other| other.role == Role::Owner && !other.revoked && other.key != key) {
                let next = format!("make another first, with {}", NextStep::ExportKey);
                return refuse(Code::Invalid, format!("{key} is the vault's last owner key; {next}"));
            }
            // Writing the tenant's row too keeps two owners from revoking each other at once.
            let txn = Txn::default().expect(&tenant_key(id), revision).put(&tenant_key(id), &tenant);
            let txn = txn.expect(&revocations_key(id), fence).remove(&last_commit_key(id, key));
            Ok(Attempt::Commit(txn.put(&info_key(id, key), &KeyInfo { revoked: true, ..info.clone() }), ()))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Notes that `key` has made a request.
    pub async fn note_use(&self, key: PublicKey, now: u64) -> Result<()> {
        self.rows.commit(Txn::default().put(&use_key(key), &now)).await.map(drop)
    }

    /// As [`Self::keys`], each with its last use.
    pub async fn keys_with_use(&self, id: TenantId) -> Result<Vec<KeyInfo>> {
        let mut keys = self.keys(id).await?;
        let rows = self
            .rows
            .get_many(&Vec::from_iter(
                keys.iter().flat_map(|info| [use_key(info.key), last_commit_key(id, info.key)]),
            ))
            .await?;
        for (info, [noted, commit]) in keys.iter_mut().zip(rows.as_chunks().0) {
            info.last_use = decoded(noted)?.0.max(decoded::<LastCommit>(commit)?.0.map(|last| last.time));
        }
        Ok(keys)
    }

    /// A tenant's keys, the oldest first.
    pub async fn keys(&self, id: TenantId) -> Result<Vec<KeyInfo>> {
        let mut keys: Vec<KeyInfo> = self.rows.read_all(&row_of(id, "key/")).await?;
        keys.sort_by_key(|info| info.added);
        Ok(keys)
    }
}
