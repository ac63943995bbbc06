//! Bytes that only the holder of one key can read: X25519 with a key that is used once, and AES-256-GCM.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

use crate::{PublicKey, SecretKey};

/// It does not say who made it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Envelope {
    /// Whom it is for.
    pub holder: PublicKey,
    sender: PublicKey,
    #[serde(with = "serde_bytes")]
    sealed: Vec<u8>,
}

/// Each key seals one message, so the nonce can be fixed.
fn cipher(shared: [u8; 32], sender: PublicKey, holder: PublicKey) -> Option<(LessSafeKey, Nonce)> {
    let key = blake3::derive_key("surety 2 sealed for a key", [shared, sender.0, holder.0].as_flattened());
    Some((
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).ok()?),
        Nonce::assume_unique_for_key([0; NONCE_LEN]),
    ))
}

impl Envelope {
    /// `fresh` must be random, and never used again. `None` if `holder` is no key.
    pub fn seal(holder: PublicKey, mut bytes: Vec<u8>, fresh: [u8; 32]) -> Option<Self> {
        let once = SecretKey(fresh);
        let sender = once.public();
        let (key, nonce) = cipher(once.shared_with(&holder)?, sender, holder)?;
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut bytes).ok()?;
        Some(Self { holder, sender, sealed: bytes })
    }

    /// `None` unless it is for `holder`, and as it was sealed.
    pub fn open(&self, holder: &SecretKey) -> Option<Vec<u8>> {
        let (key, nonce) = cipher(holder.shared_with(&self.sender)?, self.sender, self.holder)?;
        Some(key.open_in_place(nonce, Aad::empty(), &mut self.sealed.clone()).ok()?.to_vec())
    }
}
