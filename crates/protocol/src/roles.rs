//! Roles, and the owner's signature on the role of a device's key.

use std::fmt;

use serde::{Deserialize, Serialize};
use surety_proof::{PublicKey, SecretKey, Signature};
use surety_sketch::TenantId;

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
}

const DEVICE_PURPOSE: &str = "surety 1 device certificate";

fn statement(tenant: TenantId, key: PublicKey, role: Role) -> Vec<u8> {
    [&tenant.0[..], &key.0, role.to_string().as_bytes()].concat()
}

impl DeviceCert {
    /// Certifies `key` for `role` in a tenant's vault.
    pub fn new(owner: &SecretKey, tenant: TenantId, key: PublicKey, role: Role) -> Self {
        Self { key, role, signature: owner.sign(DEVICE_PURPOSE, &statement(tenant, key, role)) }
    }

    /// Whether `owner` made it, for this tenant.
    pub fn is_from(&self, owner: &PublicKey, tenant: TenantId) -> bool {
        owner.signed(DEVICE_PURPOSE, &statement(tenant, self.key, self.role), &self.signature)
    }
}
