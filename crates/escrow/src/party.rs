//! The three parties, and the keys with which they sign a transcript. These hold no coins.

use bitcoin::secp256k1::ecdh::SharedSecret;
use bitcoin::secp256k1::{self, Secp256k1};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_env::fresh_bytes;
use surety_proof::{Digest, PublicKey, SecretKey};
use surety_protocol::token::{Kind, Token};

const POINT_BYTES: usize = 33;

/// Who makes a move.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Party {
    /// Runs the cluster, and puts up the deposit.
    Provider,
    /// Owns the vault.
    Tenant,
    /// Decides when the tenant does not give up its secret.
    Arbiter,
}

impl std::fmt::Display for Party {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Provider => "provider",
            Self::Tenant => "tenant",
            Self::Arbiter => "arbiter",
        })
    }
}

/// A party's secret key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Key(pub(crate) SecretKey);

/// The public half of a [`Key`], which the parties exchange beforehand.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// Checks its signatures.
    pub signer: PublicKey,
    /// The secp256k1 point under which a secret is sealed for it.
    opener: ByteBuf,
}

impl Token for Key {
    const KIND: Kind = Kind::EscrowKey;
}

impl Token for Card {
    const KIND: Kind = Kind::Card;
}

fn scalar(seed: &[u8; 32]) -> secp256k1::SecretKey {
    let mut bytes = blake3::derive_key("surety 1 escrow opener", seed);
    // Between 2^254 and 2^255, so neither zero nor past the group's order.
    bytes[0] = bytes[0] & 0x7f | 0x40;
    secp256k1::SecretKey::from_slice(&bytes).expect("the number is in range")
}

fn point(scalar: &secp256k1::SecretKey) -> [u8; POINT_BYTES] {
    scalar.public_key(&Secp256k1::signing_only()).serialize()
}

/// The key has the contract in it, so an arbiter opens a secret for no other.
fn cipher(theirs: &[u8], ours: &secp256k1::SecretKey, contract: Digest) -> Option<(LessSafeKey, Nonce)> {
    let shared = SharedSecret::new(&secp256k1::PublicKey::from_slice(theirs).ok()?, ours);
    let key = blake3::derive_key("surety 1 escrow seal", &[shared.secret_bytes(), contract.0].concat());
    // Every seal has a fresh ephemeral key, so no key meets this fixed nonce twice.
    Some((LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).ok()?), Nonce::assume_unique_for_key([0; 12])))
}

impl Key {
    /// A fresh key.
    pub fn generate() -> Self {
        Self(SecretKey(fresh_bytes()))
    }

    /// The key that follows from a secret which its holder keeps anyway.
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SecretKey(seed))
    }

    /// Its public half.
    pub fn card(&self) -> Card {
        Card { signer: self.0.public(), opener: point(&scalar(&self.0.0)).to_vec().into() }
    }

    /// A tenant's secret for a contract. It follows from the key, so nothing else must be kept.
    pub(crate) fn secret(&self, contract: Digest) -> [u8; 32] {
        blake3::derive_key("surety 1 escrow secret", &[self.0.0, contract.0].concat())
    }

    pub(crate) fn unseal(&self, sealed: &[u8], contract: Digest) -> Option<[u8; 32]> {
        let (ephemeral, text) = sealed.split_at_checked(POINT_BYTES)?;
        let (cipher, nonce) = cipher(ephemeral, &scalar(&self.0.0), contract)?;
        (&*cipher.open_in_place(nonce, Aad::empty(), &mut text.to_vec()).ok()?).try_into().ok()
    }
}

impl Card {
    /// ECDH with a key that is used once, and AES-256-GCM. `None` if the card has no point on it.
    pub(crate) fn seal(&self, secret: [u8; 32], contract: Digest) -> Option<Vec<u8>> {
        let ephemeral = scalar(&surety_env::fresh_bytes());
        let mut text = secret.to_vec();
        let (cipher, nonce) = cipher(&self.opener, &ephemeral, contract)?;
        cipher.seal_in_place_append_tag(nonce, Aad::empty(), &mut text).ok()?;
        Some([&point(&ephemeral)[..], &text].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sealed_secret_opens_for_one_key_and_one_contract() {
        let key = Key::generate();
        let contract = Digest([1; 32]);
        let sealed = key.card().seal([7; 32], contract).unwrap();
        assert_eq!(key.unseal(&sealed, contract), Some([7; 32]));
        assert_eq!(key.unseal(&sealed, Digest([2; 32])), None);
        assert_eq!(Key::generate().unseal(&sealed, contract), None);
        assert!((0..sealed.len()).all(|length| key.unseal(&sealed[..length], contract).is_none()));
    }
}
