//! Roles, and the owner's signature on the role of a device's key.

use std::fmt;

use serde::{Deserialize, Serialize};
use surety_proof::{PublicKey, SecretKey, Signature};
use surety_sketch::{ScopeId, TenantId};

/// What a tenant's key may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Role {
    /// Everything.
    Owner,
    /// Add, read, audit and mend. It can take nothing away.
    Append,
    /// Read.
    Read,
    /// Audit and mend. It holds no decryption key.
    Audit,
    /// Audit by public tags. It holds no secret of the vault.
    Public,
    /// An owner whom no other key can revoke, and who can rewind the vault. Certificates and heads call it an owner.
    Recovery,
}

impl Role {
    /// Whether it may do all that an owner may.
    pub fn is_owner(self) -> bool {
        matches!(self, Self::Owner | Self::Recovery)
    }

    /// Whether a key that has it can be limited to a scope.
    pub fn can_have_scope(self) -> bool {
        matches!(self, Self::Append | Self::Read)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Owner => "owner",
            Self::Append => "append",
            Self::Read => "read",
            Self::Audit => "audit",
            Self::Public => "public",
            Self::Recovery => "recovery",
        })
    }
}

/// A device's key and role, signed by the vault's owner key. Clients check it without the node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceCert {
    /// The device's key.
    pub key: PublicKey,
    /// What it may do.
    pub role: Role,
    pub(crate) signature: Signature,
    /// The one scope in which it may do that, if any.
    #[serde(default, skip_serializing_if = "ScopeId::is_none")]
    pub scope: ScopeId,
}

const DEVICE_PURPOSE: &str = "surety 1 device certificate";

fn statement(tenant: TenantId, key: PublicKey, role: Role, scope: ScopeId) -> Vec<u8> {
    let rights = if scope.is_none() { role.to_string() } else { format!("{role} in scope {}", scope.0) };
    [&tenant.0[..], &key.0, rights.as_bytes()].concat()
}

impl DeviceCert {
    /// Certifies `key` for `role` in a tenant's vault.
    pub fn new(owner: &SecretKey, tenant: TenantId, key: PublicKey, role: Role) -> Self {
        Self::scoped(owner, tenant, key, role, ScopeId::NONE)
    }

    /// The same in one scope.
    pub fn scoped(owner: &SecretKey, tenant: TenantId, key: PublicKey, role: Role, scope: ScopeId) -> Self {
        Self { key, role, signature: owner.sign(DEVICE_PURPOSE, &statement(tenant, key, role, scope)), scope }
    }

    /// Whether `owner` made it, for this tenant.
    pub fn is_from(&self, owner: &PublicKey, tenant: TenantId) -> bool {
        owner.signed(DEVICE_PURPOSE, &statement(tenant, self.key, self.role, self.scope), &self.signature)
    }
}
