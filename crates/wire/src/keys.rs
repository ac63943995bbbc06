//! Ed25519 keys, and the owner's word on what a device's key may do.

use std::fmt;

use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};
use surety_sketch::TenantId;

/// The seed of a key pair.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SecretKey(#[serde(with = "serde_bytes")] pub [u8; 32]);

/// The public half of a key pair. It is how a node knows a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "serde_bytes")] pub [u8; 32]);

/// An Ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "serde_bytes")] pub(crate) [u8; Signature::BYTES]);

impl Signature {
    pub(crate) const BYTES: usize = 64;
}

impl SecretKey {
    /// A fresh key.
    pub fn generate() -> Self {
        Self(surety_env::fresh_bytes())
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        let pair = self.pair();
        PublicKey(std::array::from_fn(|at| pair.public_key().as_ref()[at]))
    }

    /// Signs `bytes` for one `purpose`; the signature is good for no other.
    pub fn sign(&self, purpose: &str, bytes: &[u8]) -> Signature {
        let signature = self.pair().sign(&blake3::derive_key(purpose, bytes));
        Signature(std::array::from_fn(|at| signature.as_ref()[at]))
    }

    pub(crate) fn pair(&self) -> Ed25519KeyPair {
        Ed25519KeyPair::from_seed_unchecked(&self.0).expect("any 32 bytes are a seed")
    }
}

impl PublicKey {
    /// The inverse of [`Self::to_hex`].
    pub fn from_hex(text: &str) -> Option<Self> {
        blake3::Hash::from_hex(text).ok().map(|bytes| Self(bytes.into()))
    }

    /// All of it, in hexadecimal.
    pub fn to_hex(&self) -> String {
        data_encoding::HEXLOWER.encode(&self.0)
    }

    /// Whether `signature` is this key's, of `bytes`, for `purpose`.
    pub fn signed(&self, purpose: &str, bytes: &[u8], signature: &Signature) -> bool {
        // Only `cargo fuzz` sets that flag. It lets the fuzzer reach what a forger with a key could.
        let key = UnparsedPublicKey::new(&ED25519, &self.0);
        key.verify(&blake3::derive_key(purpose, bytes), &signature.0).is_ok() || cfg!(fuzzing)
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SecretKey(..)")
    }
}

/// The first 8 bytes, in hexadecimal: what people call the key by.
impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0[..8].iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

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
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Owner => "owner",
            Self::Append => "append",
            Self::Read => "read",
            Self::Audit => "audit",
            Self::Public => "public",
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
    signature: Signature,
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
