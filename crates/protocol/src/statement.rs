//! What a cluster signs, so that a tenant can show it to someone else.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::public::TagKey;
use surety_proof::{Digest, PublicKey, SecretKey, Seed, Signature};
use surety_sketch::{BatchId, BlockId, Params, RangeTree, TenantId};

use crate::{Answer, Tip, decode, encode};

/// The most blocks in one [`Exhibit`], by their size.
pub const EXHIBIT_BYTES_MAX: u64 = 4 << 20;

/// Something that can be signed.
pub trait Statement: Serialize + DeserializeOwned {
    /// Names its kind and version. A signature is good for no other.
    const PURPOSE: &'static str;
}

/// A statement's bytes, and a signature on them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Signed<T> {
    body: ByteBuf,
    signature: Signature,
    /// A cluster signs with its first key, and with each later one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    later: Vec<(PublicKey, Signature)>,
    #[serde(skip)]
    kind: PhantomData<T>,
}

impl<T: Statement> Signed<T> {
    /// Signs `statement`.
    pub fn new(statement: &T, key: &SecretKey) -> Self {
        let body = encode(statement);
        Self {
            signature: key.sign(T::PURPOSE, &body),
            body: body.into(),
            later: Vec::new(),
            kind: PhantomData,
        }
    }

    /// Adds the signature of one more key.
    pub fn cosign(mut self, key: &SecretKey) -> Self {
        self.later.push((key.public(), key.sign(T::PURPOSE, &self.body)));
        self
    }

    /// The same with its first signature alone, as a release that knows no others keeps it.
    pub fn without_cosigners(&self) -> Self {
        Self { body: self.body.clone(), signature: self.signature, later: Vec::new(), kind: PhantomData }
    }

    /// The last key that it says has signed it, if that is not the first.
    pub fn last_cosigner(&self) -> Option<PublicKey> {
        self.later.last().map(|(key, _)| *key)
    }

    /// Whether `key` signed it.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        let later = self.later.iter().find(|(signer, _)| signer == key);
        key.signed(T::PURPOSE, &self.body, later.map_or(&self.signature, |(_, signature)| signature))
    }

    /// The statement, whoever signed it: to learn whose key to [`Self::open`] it with.
    pub fn unverified(&self) -> Option<T> {
        decode(&self.body)
    }

    /// The statement, if `key` signed it.
    pub fn open(&self, key: &PublicKey) -> Option<T> {
        self.is_signed_by(key).then(|| decode(&self.body))?
    }
}

/// The vault that a statement is about.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Subject {
    /// The tenant.
    pub tenant: TenantId,
    /// Its block size, δ and β.
    pub params: Params,
    /// Its owner key.
    pub owner: PublicKey,
    /// Its key for public tags, if it has them.
    pub tag_key: Option<TagKey>,
    /// A head of its chain.
    pub tip: Tip,
}

impl Subject {
    /// Names the vault on the cluster with that key, whatever its head.
    pub fn fingerprint(&self, cluster: &PublicKey) -> [u8; 32] {
        let Self { tenant, params, owner, tag_key, tip: _ } = self;
        blake3::derive_key("surety 1 fingerprint", &encode(&(cluster, tenant, params, owner, tag_key)))
    }
}

/// The answer to a challenge. Its lost blocks were live throughout, and never deleted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Testimony {
    /// Whose blocks they are.
    pub subject: Subject,
    /// The tenant's name.
    pub name: String,
    /// The node's clock, in seconds since 1970.
    pub time: u64,
    /// The challenge's seed.
    pub seed: Seed,
    /// The blocks in question.
    pub ids: RangeTree,
    /// Whether the challenge was for a public proof.
    pub is_public: bool,
    /// The answer.
    pub answer: Answer,
}

/// What the cluster holds in the places of some live blocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exhibit {
    /// Whose blocks they are.
    pub subject: Subject,
    /// The request's own, so that no older exhibit can pass for this one.
    pub seed: Seed,
    /// In order: an intact record if a replica has one, or else the bytes in its place, if any.
    pub held: Vec<(BlockId, ByteBuf)>,
}

/// That the cluster has taken in the records that a batch's manifest lists.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deed {
    /// Whose batch it is.
    pub tenant: TenantId,
    /// The batch.
    pub batch: BatchId,
    /// The length of the manifest.
    pub blocks: u32,
    /// Its root.
    pub root: Digest,
}

impl Statement for Testimony {
    const PURPOSE: &'static str = "surety 1 testimony";
}

impl Statement for Exhibit {
    const PURPOSE: &'static str = "surety 1 exhibit";
}

impl Statement for Deed {
    const PURPOSE: &'static str = "surety 1 deed";
}
