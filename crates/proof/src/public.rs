//! Public tags: a block's RSA tag, and the vault's signature on that tag and the block's id.
//!
//! They end the payload, so checksums, linear tags and sketches cover them like any other bytes.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_sketch::{BlockId, Params, RangeTree, Record};

use crate::rsa::{self, KeyError};
use crate::{PublicKey, SecretKey, Seed, Signature};

/// The most blocks in one public challenge. Their tags come to at most 5 MiB.
pub const CHALLENGE_BLOCKS_MAX: u32 = 8192;
const PURPOSE: &str = "surety 1 public tag";

/// A vault's public key for tags, as it is stored and sent. [`Checker::new`] checks it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TagKey {
    /// N, little-endian.
    pub modulus: ByteBuf,
    /// Signs each tag.
    pub signer: PublicKey,
}

/// What makes public tags.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TagSecret {
    primes: rsa::Primes,
    signer: SecretKey,
}

impl TagKey {
    /// The length of a public tag.
    pub fn tag_bytes(&self) -> usize {
        self.modulus.len() + Signature::BYTES
    }
}

impl TagSecret {
    /// A fresh secret, from the random bytes that `fill` gives.
    pub fn generate(mut fill: impl FnMut(&mut [u8])) -> Self {
        let mut signer = SecretKey([0; 32]);
        fill(&mut signer.0);
        Self { primes: rsa::Primes::generate(&mut fill), signer }
    }

    /// The public half.
    pub fn key(&self) -> TagKey {
        TagKey { modulus: self.primes.modulus().into(), signer: self.signer.public() }
    }
}

fn signed_bytes(id: BlockId, tag: &[u8]) -> Vec<u8> {
    [&id.to_bytes(), tag].concat()
}

/// Makes public tags. The same block always gets the same one.
pub struct Tagger(rsa::PrivateKey, SecretKey);

impl Tagger {
    /// Checks that `secret` has the primes of `checker`'s modulus.
    pub fn new(checker: &Checker, secret: &TagSecret) -> Result<Self, KeyError> {
        Ok(Self(rsa::PrivateKey::new(checker.key.clone(), &secret.primes)?, secret.signer.clone()))
    }

    /// The tag that follows `tagged` in the payload of block `id`, or `None` if the machine miscalculated.
    pub fn tag(&self, id: BlockId, tagged: &[u8]) -> Option<Vec<u8>> {
        let mut tag = self.0.tag(id, tagged)?;
        tag.extend(self.1.sign(PURPOSE, &signed_bytes(id, &tag)).0);
        Some(tag)
    }
}

/// A proof that anyone can check. The default is that of no blocks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PublicProof {
    /// μ.
    pub sum: rsa::Sum,
    /// Each block's public tag, in any order.
    pub tags: Vec<(BlockId, ByteBuf)>,
}

impl PublicProof {
    /// Adds a block whose last `tag_bytes` are its public tag.
    pub fn add(&mut self, seed: &Seed, record: Record<'_>, tag_bytes: usize) {
        let (tagged, tag) = record.payload().split_at(record.payload().len().saturating_sub(tag_bytes));
        self.sum.add(seed, record.id(), tagged);
        self.tags.push((record.id(), tag.to_vec().into()));
    }

    /// Adds a proof of other blocks under the same seed.
    pub fn combine(&mut self, other: Self) {
        self.sum.combine(&other.sum);
        self.tags.extend(other.tags);
    }
}

/// Checks public proofs.
#[derive(Clone, Debug)]
pub struct Checker {
    key: rsa::PublicKey,
    signer: PublicKey,
    payload_bytes: usize,
}

impl Checker {
    /// Refuses a weak or huge modulus.
    pub fn new(params: &Params, key: &TagKey) -> Result<Self, KeyError> {
        let signer = key.signer;
        let payload_bytes = params.payload_bytes();
        Ok(Self { key: rsa::PublicKey::new(&key.modulus)?, signer, payload_bytes })
    }

    /// For a verdict that is held against the cluster. See [`rsa::PublicKey::forgiving`].
    pub fn forgiving(self) -> Self {
        Self { key: self.key.forgiving(), ..self }
    }

    /// The length of a public tag.
    pub fn tag_bytes(&self) -> usize {
        self.key.tag_bytes() + Signature::BYTES
    }

    /// Succeeds if `proof` could only have been made from the blocks `ids`, after `seed` was known.
    /// The error has those of them without a signed tag: none, if only the equation fails.
    pub fn check(&self, seed: &Seed, ids: &RangeTree, proof: &PublicProof) -> Result<(), RangeTree> {
        let (tags, unsigned) = self.signed_tags(ids, proof);
        let holds = unsigned.is_empty() && self.key.verify(seed, tags, &proof.sum, self.payload_bytes);
        if holds { Ok(()) } else { Err(unsigned) }
    }

    /// Whether the tenant has signed a tag with which no proof can hold. See [`rsa::PublicKey::are_units`].
    pub fn is_unprovable(&self, ids: &RangeTree, proof: &PublicProof) -> bool {
        !self.key.are_units(self.signed_tags(ids, proof).0)
    }

    /// The RSA tags that the vault has signed, and the blocks that have none.
    fn signed_tags<'a>(
        &self,
        ids: &RangeTree,
        proof: &'a PublicProof,
    ) -> (Vec<(BlockId, &'a [u8])>, RangeTree) {
        let mut unsigned = ids.clone();
        let mut tags = Vec::new();
        for (id, public) in proof.tags.iter().take(CHALLENGE_BLOCKS_MAX as usize) {
            if let Some((tag, signature)) = public.split_last_chunk()
                && public.len() == self.tag_bytes()
                && unsigned.contains(*id)
                && self.signer.signed(PURPOSE, &signed_bytes(*id, tag), &Signature(*signature))
            {
                unsigned.remove(*id);
                tags.push((*id, tag));
            }
        }
        (tags, unsigned)
    }
}
