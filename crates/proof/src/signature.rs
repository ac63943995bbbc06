//! Ed25519 keys and signatures.

use std::fmt;

use curve25519_dalek::edwards::CompressedEdwardsY;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};

/// The seed of a key pair: any 32 random bytes.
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

    /// Signs `message` as it is, for a format that has its own framing, such as a certificate.
    pub fn sign_raw(&self, message: &[u8]) -> Vec<u8> {
        self.pair().sign(message).as_ref().to_vec()
    }

    /// The X25519 secret that this key shares with the holder of `other`, as libsodium converts Ed25519 keys.
    /// `None` if `other` is no key, or one with which everyone shares the same.
    pub fn shared_with(&self, other: &PublicKey) -> Option<[u8; 32]> {
        let hash = ring::digest::digest(&ring::digest::SHA512, &self.0);
        let point = CompressedEdwardsY(other.0).decompress().filter(|point| !point.is_small_order())?;
        Some(point.to_montgomery().mul_clamped(*hash.as_ref().first_chunk()?).0)
    }

    fn pair(&self) -> Ed25519KeyPair {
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
