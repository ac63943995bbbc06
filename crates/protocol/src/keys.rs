//! What a cluster says of a vault's keys, and of its hold.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::{PublicKey, Signature};
use surety_sketch::{Epoch, ScopeId};

use crate::{Code, DeviceCert, Refusal, Role};

const LABEL_BYTES_MAX: usize = 100;

/// One key of a vault.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyInfo {
    /// The key.
    pub key: PublicKey,
    /// What it may do.
    pub role: Role,
    /// When it was added, in seconds since 1970.
    pub added: u64,
    /// Whether it has been shut out.
    pub revoked: bool,
    /// What people call it. It is given once.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// Whether this owner's key is a recovery key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_recovery: bool,
    /// The owner key's signature on its role. Keys that release 1 let in have none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signature: Option<Signature>,
    /// Only in a reply: when it last made a request, to within a minute.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_use: Option<u64>,
    /// The scope that it is limited to, if any.
    #[serde(default, skip_serializing_if = "ScopeId::is_none")]
    pub scope: ScopeId,
}

impl KeyInfo {
    /// A key that has just been let in.
    pub fn new(device: &DeviceCert, added: u64) -> Self {
        let DeviceCert { key, role, signature, scope } = *device;
        Self {
            key,
            role,
            added,
            revoked: false,
            label: None,
            is_recovery: false,
            signature: Some(signature),
            last_use: None,
            scope,
        }
    }

    /// Its certificate, if the cluster has that.
    pub fn certificate(&self) -> Option<DeviceCert> {
        Some(DeviceCert { key: self.key, role: self.role, signature: self.signature?, scope: self.scope })
    }

    /// This key, with whatever another node's copy of it adds: a revocation, a label, a signature or the mark of a
    /// recovery key. None of these is ever undone.
    pub fn merged(&self, other: &Self) -> Self {
        Self {
            revoked: self.revoked || other.revoked,
            label: self.label.clone().or(other.label.clone()),
            is_recovery: self.is_recovery || other.is_recovery,
            signature: self.signature.or(other.signature),
            ..self.clone()
        }
    }
}

/// Refuses a text that cannot be a key's label.
pub fn check_label(label: &str) -> Result<(), Refusal> {
    if label.trim().is_empty() || label.len() > LABEL_BYTES_MAX {
        return Err(
            Code::Invalid.because(format!("a label has from 1 to {LABEL_BYTES_MAX} bytes; give another"))
        );
    }
    Ok(())
}

/// New secrets for a vault, in a form that only its devices can open.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rotation {
    /// The epoch that it begins.
    pub epoch: Epoch,
    /// The one whose secrets it leads back to.
    pub previous: Epoch,
    /// That epoch's data secret and audit secret, each under the new one.
    pub links: [ByteBuf; 2],
    /// How many of the vault's keys had been revoked.
    pub revoked_keys: u32,
    /// The key with which each envelope's key was agreed.
    pub sender: PublicKey,
    /// The new secrets for each key. After the next rotation, only those for recovery keys are kept.
    pub envelopes: Vec<(PublicKey, ByteBuf)>,
    /// For each scope that has keys, the link of its own data secret.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub scope_links: Vec<(ScopeId, ByteBuf)>,
}

/// A node's promise to keep what is pruned.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HoldInfo {
    /// For how long.
    pub seconds: u64,
    /// The shorter time that has been asked for, and does not count yet.
    pub next_seconds: Option<u64>,
    /// The oldest commit that the vault can be rewound to.
    pub oldest_commit: u64,
    /// The size of the blocks that only the hold keeps, as of the last prune or expiry.
    pub held_bytes: u64,
}
