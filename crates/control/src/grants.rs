//! Which keys are let in, and as what.

use serde::{Deserialize, Serialize};
use surety_proof::PublicKey;
use surety_proof::public::{Checker, TagKey};
use surety_protocol::{Code, DeviceCert, KeyInfo, Role};
use surety_sketch::TenantId;
use surety_text::NextStep;

use crate::error::{Result, refuse};
use crate::heads::last_commit_key;
use crate::rows::{Attempt, Rows, row_of};
use crate::tenants::{Tenants, tenant_key};
use crate::{Tenant, Txn};

/// Revoked keys count too, because they are kept.
const KEYS_MAX: usize = 10_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Grant {
    Admin,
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
    Device(Tenant, Role),
}

pub(crate) fn grant_key(key: PublicKey) -> String {
    format!("grant/{}", key.to_hex())
}

pub(crate) fn info_key(tenant: TenantId, key: PublicKey) -> String {
    row_of(tenant, format_args!("key/{}", key.to_hex()))
}

fn admit(txn: Txn, tenant: TenantId, device: &DeviceCert, now: u64) -> Txn {
    let info = KeyInfo { key: device.key, role: device.role, added: now, revoked: false };
    txn.expect(&grant_key(device.key), 0)
        .put(&grant_key(device.key), &Grant::Device(tenant))
        .put(&info_key(tenant, device.key), &info)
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

    /// Lets an operator's key in.
    pub async fn add_admin(&self, key: PublicKey) -> Result<()> {
        self.rows.commit(Txn::default().put(&grant_key(key), &Grant::Admin)).await.map(drop)
    }

    /// Who holds `key`, as of now.
    pub async fn holder(&self, key: PublicKey) -> Result<KeyHolder> {
        match self.rows.read(&grant_key(key)).await?.0 {
            Some(Grant::Admin) => Ok(KeyHolder::Admin),
            Some(Grant::Invite(id)) => Ok(KeyHolder::Invited(self.tenants.present(id).await?.0)),
            Some(Grant::Device(id)) => match self.rows.read::<KeyInfo>(&info_key(id, key)).await?.0 {
                Some(info) if !info.revoked => {
                    Ok(KeyHolder::Device(self.tenants.present(id).await?.0, info.role))
                }
                _ => refuse(
                    Code::Denied,
                    format!("key {key} was revoked; ask the vault's owner for a new kit"),
                ),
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
        if !device.is_from(&owner, id) || device.role != Role::Owner {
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
                Ok(admit(txn, id, device, now))
            })
            .await
            .map(drop)
    }

    /// Lets in a key that the vault's owner key has certified. The same call may be repeated.
    pub async fn add_key(&self, id: TenantId, device: &DeviceCert, now: u64) -> Result<()> {
        let attempt = || async {
            let (tenant, revision) = self.tenants.present(id).await?;
            if !tenant.owner.is_some_and(|owner| device.is_from(&owner, id)) {
                return refuse(Code::Denied, "the new key is not certified by this vault's owner key");
            }
            let keys = self.keys(id).await?;
            if keys.iter().any(|info| (info.key, info.role, info.revoked) == (device.key, device.role, false))
            {
                return Ok(Attempt::Done(()));
            }
            if keys.len() >= KEYS_MAX || self.rows.kv.get(&grant_key(device.key)).await?.is_some() {
                return refuse(
                    Code::Invalid,
                    format!("the key is in use, or the vault has had {KEYS_MAX} keys"),
                );
            }
            Ok(Attempt::Commit(admit(Txn::default().expect(&tenant_key(id), revision), id, device, now), ()))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Shuts one of a tenant's keys out for good, unless it is the last owner's.
    pub async fn revoke_key(&self, id: TenantId, key: PublicKey) -> Result<()> {
        let attempt = || async {
            let (tenant, revision) = self.tenants.present(id).await?;
            let keys = self.keys(id).await?;
            let Some(info) = keys.iter().find(|info| info.key == key) else {
                return refuse(
                    Code::Invalid,
                    format!("this vault has no key {key}; see {}", NextStep::ListKeys),
                );
            };
            if !keys.iter().any(|other| other.role == Role::Owner && !other.revoked && other.key != key) {
                let next = format!("make another first, with {}", NextStep::ExportKey);
                return refuse(Code::Invalid, format!("{key} is the vault's last owner key; {next}"));
            }
            // Writing the tenant's row too keeps two owners from revoking each other at once.
            let txn = Txn::default().expect(&tenant_key(id), revision).put(&tenant_key(id), &tenant);
            let txn = txn.remove(&last_commit_key(id, key));
            Ok(Attempt::Commit(txn.put(&info_key(id, key), &KeyInfo { revoked: true, ..*info }), ()))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// A tenant's keys, the oldest first.
    pub async fn keys(&self, id: TenantId) -> Result<Vec<KeyInfo>> {
        let mut keys: Vec<KeyInfo> = self.rows.read_all(&row_of(id, "key/")).await?;
        keys.sort_by_key(|info| info.added);
        Ok(keys)
    }
}
