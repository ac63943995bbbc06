//! Adding, changing and removing tenants.

use serde::{Deserialize, Serialize};

use surety_proof::PublicKey;
use surety_proof::public::TagKey;
use surety_protocol::Code;
use surety_sketch::{Epoch, Params, TenantId};
use surety_text::{NextStep, printable};

use crate::error::{Result, refuse};
use crate::grants::{Grant, grant_key};
use crate::rows::{Attempt, Rows, row_of};
use crate::shard_count::ShardCount;
use crate::{Hold, Txn};

const NAME_BYTES_MAX: usize = 64;
pub(crate) const REMOVALS_KEY: &str = "removals";

/// How far the cluster vouches for a tenant's public tags. A wrong one would make an honest proof false.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TagCheck {
    /// Only scrubs sample them.
    #[default]
    Off,
    /// Every new head's are checked.
    New,
    /// The older ones have been checked too.
    All,
}

/// One tenant's settings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tenant {
    /// Its id.
    pub id: TenantId,
    /// Its name.
    pub name: String,
    /// Its block size, δ, β and salt.
    pub params: Params,
    /// Its quota.
    pub quota_bytes: Option<u64>,
    /// What it had stored when the quota was set, which may be more than the quota.
    pub(crate) prior_bytes: u64,
    /// The key of its newest invite.
    pub(crate) invite: PublicKey,
    /// Its vault's owner key, once the invite has been used.
    pub owner: Option<PublicKey>,
    /// Its vault's key for public tags, if it has them.
    #[serde(default)]
    pub tag_key: Option<TagKey>,
    /// Whether its public tags are checked.
    pub tag_check: TagCheck,
    /// Counts its changes, so that the newer of two copies can be told.
    pub edition: u64,
    /// It was removed. Its row stays, so that a node that was away learns of that.
    pub removed: bool,
    /// For how long what it prunes is kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold: Option<Hold>,
    /// That of its newest keys.
    #[serde(default, skip_serializing_if = "Epoch::is_first")]
    pub epoch: Epoch,
}

pub(crate) fn tenant_key(id: TenantId) -> String {
    format!("tenant/{id}")
}

pub(crate) fn name_key(name: &str) -> String {
    format!("name/{name}")
}

fn check_name(name: &str) -> Result<()> {
    let allowed = |c: char| c.is_alphanumeric() || "._-@+".contains(c);
    if name.len() <= NAME_BYTES_MAX && name.starts_with(char::is_alphanumeric) && name.chars().all(allowed) {
        return Ok(());
    }
    let rule = "use up to 64 bytes of letters, digits and . _ - @ +, starting with a letter or digit";
    refuse(Code::Invalid, format!("that is not a name for a tenant; {rule}"))
}

/// Tenants' settings.
#[derive(Clone, Debug)]
pub struct Tenants {
    rows: Rows,
    shards: ShardCount,
}

impl Tenants {
    pub(crate) fn new(rows: Rows, shards: ShardCount) -> Self {
        Self { rows, shards }
    }

    pub(crate) fn on(&self, rows: &Rows) -> Self {
        Self { rows: rows.clone(), ..self.clone() }
    }

    /// Adds a tenant whose invite has the key `invite`. A call with the same name and salt is taken
    /// as a repetition, and only replaces the invite.
    pub async fn add(
        &self,
        name: &str,
        params: Params,
        quota_bytes: Option<u64>,
        invite: PublicKey,
    ) -> Result<Tenant> {
        check_name(name)?;
        let (holder, revision) = self.rows.read::<TenantId>(&name_key(name)).await?;
        let is_free = match holder {
            Some(id) => self.get(id).await?.is_none_or(|holder| holder.removed),
            None => true,
        };
        let id = self.shards.new_tenant();
        let tenant = Tenant {
            id,
            name: name.into(),
            params,
            quota_bytes,
            prior_bytes: 0,
            invite,
            owner: None,
            tag_key: None,
            tag_check: TagCheck::Off,
            edition: 0,
            removed: false,
            hold: None,
            epoch: Epoch::FIRST,
        };
        let txn = Txn::default()
            .expect(&name_key(name), revision)
            .put(&name_key(name), &id)
            .put(&tenant_key(id), &tenant)
            .put(&grant_key(invite), &Grant::Invite(id));
        if is_free && self.rows.commit(txn).await? {
            return Ok(tenant);
        }
        if self.named(name).await?.params == params {
            return self.replace_invite(name, invite).await;
        }
        let next =
            format!("pick another name, or run {} for a new invite", NextStep::InviteTenant.with(name));
        refuse(Code::Invalid, format!("there is already a tenant named {name}; {next}"))
    }

    /// Voids a tenant's unused invite, and lets `invite` in instead.
    pub async fn replace_invite(&self, name: &str, invite: PublicKey) -> Result<Tenant> {
        self.change(self.named(name).await?.id, |tenant, txn| {
            if tenant.owner.is_some() {
                let next = format!("a new device needs a kit from {}", NextStep::ExportKey);
                return refuse(Code::Invalid, format!("{name} has already set up its vault; {next}"));
            }
            let old = std::mem::replace(&mut tenant.invite, invite);
            Ok(txn.remove(&grant_key(old)).put(&grant_key(invite), &Grant::Invite(tenant.id)))
        })
        .await
    }

    /// Sets or lifts a quota.
    pub async fn set_quota(&self, name: &str, quota_bytes: Option<u64>) -> Result<Tenant> {
        let id = self.named(name).await?.id;
        let used_bytes = self.rows.read(&row_of(id, "used")).await?.0.unwrap_or(0);
        self.change(id, |tenant, txn| {
            tenant.quota_bytes = quota_bytes;
            tenant.prior_bytes = used_bytes;
            Ok(txn)
        })
        .await
    }

    /// Says how far a tenant's tags are checked.
    pub async fn set_tag_check(&self, name: &str, check: TagCheck) -> Result<Tenant> {
        self.change(self.named(name).await?.id, |tenant, txn| {
            tenant.tag_check = check;
            Ok(txn)
        })
        .await
    }

    /// Shuts a tenant out and frees its name. Call [`crate::Control::forget_tenant`] next. The same call may be repeated.
    pub async fn remove(&self, name: &str) -> Result<Tenant> {
        let namesakes = Vec::from_iter(self.all().await?.into_iter().filter(|tenant| tenant.name == name));
        if let Some(removed) = namesakes.last().filter(|_| namesakes.iter().all(|tenant| tenant.removed)) {
            return Ok(removed.clone());
        }
        self.change(self.named(name).await?.id, |tenant, txn| {
            tenant.removed = true;
            Ok(txn.remove(&name_key(name)).put(REMOVALS_KEY, &()))
        })
        .await
    }

    /// A number that changes whenever a tenant is removed, unless a node of release 1 removes it.
    pub async fn removals(&self) -> Result<u64> {
        self.rows.revision(REMOVALS_KEY).await
    }

    /// All tenants by name, with the removed ones.
    pub async fn all(&self) -> Result<Vec<Tenant>> {
        let mut tenants: Vec<Tenant> = self.rows.read_all("tenant/").await?;
        tenants.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(tenants)
    }

    /// A tenant, removed or not.
    pub async fn get(&self, id: TenantId) -> Result<Option<Tenant>> {
        Ok(self.rows.read(&tenant_key(id)).await?.0)
    }

    /// The tenant with that name.
    pub async fn named(&self, name: &str) -> Result<Tenant> {
        if check_name(name).is_ok()
            && let (Some(id), _) = self.rows.read(&name_key(name)).await?
            && let Some(tenant) = self.get(id).await?.filter(|tenant| !tenant.removed)
        {
            return Ok(tenant);
        }
        let name: String = printable(name.as_bytes()).chars().take(NAME_BYTES_MAX).collect();
        refuse(Code::Invalid, format!("there is no tenant named {name}; see {}", NextStep::ListTenants))
    }

    /// A tenant that is not removed, and its row's revision.
    pub(crate) async fn present(&self, id: TenantId) -> Result<(Tenant, u64)> {
        match self.rows.read::<Tenant>(&tenant_key(id)).await? {
            (Some(tenant), revision) if !tenant.removed => Ok((tenant, revision)),
            _ => refuse(Code::Denied, "this tenant was removed from the cluster; ask its operator"),
        }
    }

    pub(crate) async fn change(
        &self,
        id: TenantId,
        change: impl Fn(&mut Tenant, Txn) -> Result<Txn>,
    ) -> Result<Tenant> {
        let attempt = || async {
            let (mut tenant, revision) = self.present(id).await?;
            tenant.edition += 1;
            let txn = change(&mut tenant, Txn::default().expect(&tenant_key(id), revision))?;
            Ok(Attempt::Commit(txn.put(&tenant_key(id), &tenant), tenant))
        };
        self.rows.compare_and_swap(attempt).await
    }
}
