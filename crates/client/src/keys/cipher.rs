//! What is derived from a vault's data secret: block keys, chunk names and chunk boundaries.

use std::collections::BTreeMap;

use parking_lot::RwLock;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use surety_flexlist::Hash;
use surety_sketch::{BatchId, BlockId, Epoch, HEADER_BYTES, LENGTH_BYTES, Params, Record};

use super::epochs::{Epochs, Secrets};
use super::keyring::Keyring;
use crate::error::{ErrorKind, Result};

/// The bytes of a record before its ciphertext.
pub(crate) const FRONT_BYTES: usize = HEADER_BYTES + LENGTH_BYTES;
/// The authentication tag of AES-GCM, which ends the ciphertext.
const GCM_TAG_BYTES: usize = 16;

/// How a vault's records are divided.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    /// How much plaintext a full block holds.
    pub plain_bytes: usize,
    /// What follows the plaintext: AES-GCM's tag, and then the public tag if there is one.
    pub back_bytes: usize,
}

impl Sizes {
    /// The smallest block has room for the longest public tag.
    pub(crate) fn new(params: &Params, public_tag_bytes: usize) -> Self {
        let back_bytes = GCM_TAG_BYTES + public_tag_bytes;
        Self { plain_bytes: params.block_bytes() - FRONT_BYTES - back_bytes, back_bytes }
    }
}

/// AES-256-GCM under one key.
pub(crate) struct Key(LessSafeKey);

impl Key {
    pub(crate) fn new(key: &[u8; 32]) -> Self {
        Self(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("AES-256 takes 32 bytes")))
    }

    /// Encrypts a small message, under a random nonce that goes in front.
    pub(crate) fn wrap(&self, mut message: Vec<u8>) -> Vec<u8> {
        let nonce: [u8; NONCE_LEN] = surety_env::fresh_bytes();
        let sealed =
            self.0.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut message);
        sealed.expect("a message is far below AES-GCM's 64 GiB");
        [&nonce[..], &message].concat()
    }

    pub(crate) fn unwrap(&self, wrapped: &[u8]) -> Option<Vec<u8>> {
        let (nonce, rest) = wrapped.split_first_chunk()?;
        let mut rest = rest.to_vec();
        Some(
            self.0
                .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut rest)
                .ok()?
                .to_vec(),
        )
    }

    /// Turns `record`, which has its plaintext between a blank front and a blank back, into the
    /// record of block `id`. The key must be that of the block's batch.
    pub(crate) fn encrypt_record<'a>(
        &self,
        keyring: &Keyring,
        id: BlockId,
        record: &'a mut [u8],
    ) -> Result<Record<'a>> {
        let length = record.len() - FRONT_BYTES;
        let end = record.len() - keyring.sizes.back_bytes;
        record[HEADER_BYTES..FRONT_BYTES].copy_from_slice(&(length as u32).to_le_bytes());
        let sealed =
            self.0.seal_in_place_separate_tag(nonce(id), Aad::empty(), &mut record[FRONT_BYTES..end]);
        let (tagged, public_tag) = record.split_at_mut(end + GCM_TAG_BYTES);
        tagged[end..].copy_from_slice(sealed.expect("a block is far below AES-GCM's 64 GiB").as_ref());
        if let Some(tagger) = keyring.tagger()? {
            let wrong =
                || ErrorKind::Failed.because("this machine miscalculated a public tag; test its memory");
            public_tag.copy_from_slice(&tagger.tag(id, &tagged[HEADER_BYTES..]).ok_or_else(wrong)?);
        }
        let tag = keyring.audit_key()?.tag(id, &record[HEADER_BYTES..]);
        Ok(Record::finish(record, id, tag))
    }

    /// Decrypts a record in place. Returns the length of the plaintext, which follows the front.
    pub(crate) fn open(&self, sizes: Sizes, id: BlockId, record: &mut [u8]) -> Option<usize> {
        let end = (record.len() + GCM_TAG_BYTES).checked_sub(sizes.back_bytes)?;
        Some(self.0.open_in_place(nonce(id), Aad::empty(), record.get_mut(FRONT_BYTES..end)?).ok()?.len())
    }
}

fn nonce(id: BlockId) -> Nonce {
    let mut nonce = [0; NONCE_LEN];
    nonce[..4].copy_from_slice(&id.index.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

/// What is derived from the data secret of one epoch.
struct EpochKeys {
    batches: [u8; 32],
    /// For commits' addresses.
    addresses: Key,
    /// Decides which blocks share a stripe of parity.
    stripes: [u8; 32],
}

impl EpochKeys {
    fn new(secret: &[u8; 32]) -> Self {
        Self {
            batches: blake3::derive_key("surety 1 batch keys", secret),
            addresses: Key::new(&blake3::derive_key("surety 1 commit addresses", secret)),
            stripes: blake3::derive_key("surety 1 parity stripes", secret),
        }
    }
}

/// All that is derived from one data secret. The names and boundaries of chunks stay those of the first epoch, so
/// equal chunks are still stored once after a rotation. They appear only inside commits, which get the new keys.
pub(crate) struct Cipher {
    first: EpochKeys,
    later: RwLock<BTreeMap<Epoch, EpochKeys>>,
    names: [u8; 32],
    pages: [u8; 32],
    snapshots: [u8; 32],
    /// FastCDC's table, and the same shifted left by one. It is secret, so that the sizes of chunks
    /// do not give a known file away.
    pub gear: [Vec<u64>; 2],
}

impl Cipher {
    pub(crate) fn new(secret: &[u8; 32]) -> Self {
        let mut table = [0; 256 * 8];
        blake3::Hasher::new_derive_key("surety 1 chunk boundaries")
            .update(secret)
            .finalize_xof()
            .fill(&mut table);
        let gear =
            |shift: u32| table.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word) << shift).collect();
        Self {
            first: EpochKeys::new(secret),
            later: RwLock::default(),
            names: blake3::derive_key("surety 1 chunk names", secret),
            pages: blake3::derive_key("surety 2 image pages", secret),
            snapshots: blake3::derive_key("surety 2 snapshot ids", secret),
            gear: [gear(0), gear(1)],
        }
    }

    pub(crate) fn add_epochs(&self, epochs: &Epochs) {
        let known = epochs
            .iter()
            .filter_map(|(epoch, Secrets([data, _]))| Some((*epoch, EpochKeys::new(&data.as_ref()?.0))));
        self.later.write().extend(known);
    }

    /// An unknown epoch gets the keys of the first, under which its data fails to decrypt.
    fn with_keys<T>(&self, epoch: Epoch, work: impl FnOnce(&EpochKeys) -> T) -> T {
        work(self.later.read().get(&epoch).unwrap_or(&self.first))
    }

    pub(crate) fn batch_key(&self, batch: BatchId) -> Key {
        self.with_keys(batch.epoch(), |keys| {
            Key::new(blake3::keyed_hash(&keys.batches, &batch.to_bytes()).as_bytes())
        })
    }

    /// The key that assigns blocks to stripes in the level with this salt.
    pub(crate) fn stripes(&self, salt: &[u8; 16]) -> [u8; 32] {
        self.with_keys(Epoch::of(salt), |keys| keys.stripes)
    }

    /// Encrypts a commit's address under the newest keys.
    pub(crate) fn wrap_address(&self, address: Vec<u8>) -> Vec<u8> {
        self.later.read().values().next_back().unwrap_or(&self.first).addresses.wrap(address)
    }

    pub(crate) fn unwrap_address(&self, wrapped: &[u8]) -> Option<Vec<u8>> {
        self.later.read().values().rev().chain([&self.first]).find_map(|keys| keys.addresses.unwrap(wrapped))
    }

    /// The secret that, with a chunk, gives its name. It tells nothing about any other chunk.
    pub(crate) fn salt(&self, digest: &blake3::Hash) -> [u8; 32] {
        blake3::keyed_hash(&self.names, digest.as_bytes()).into()
    }

    /// Tells whether a page of an image has changed. Whoever writes the page cannot aim at a collision without the key.
    pub(crate) fn short_hash(&self, page: &[u8]) -> u64 {
        u64::from_le_bytes(blake3::keyed_hash(&self.pages, page).as_bytes().as_chunks().0[0])
    }

    /// What other vaults call their copies of the snapshot with these `facts`.
    pub(crate) fn snapshot_id(&self, facts: &[u8]) -> [u8; 32] {
        blake3::keyed_hash(&self.snapshots, facts).into()
    }

    pub(crate) fn name(&self, chunk: &[u8]) -> Hash {
        let digest = blake3::hash(chunk);
        salted_name(&self.salt(&digest), &digest)
    }
}

/// A chunk's name. Going by way of a salt lets a proof show one chunk to someone without the key.
pub(crate) fn salted_name(salt: &[u8; 32], digest: &blake3::Hash) -> Hash {
    Hash(
        blake3::Hasher::new_derive_key("surety 1 chunk")
            .update(salt)
            .update(digest.as_bytes())
            .finalize()
            .into(),
    )
}
