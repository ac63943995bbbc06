//! Heads: the signed chain that says which blocks a vault consists of.

use serde::{Deserialize, Serialize};
use surety_proof::{Digest, PublicKey, SecretKey, Signature};
use surety_sketch::{RangeTree, TenantId};

use crate::{DeviceCert, Role, decode, encode};

const VERSION: u16 = 1;
/// What any head may hold beside its ranges and ancestors.
const HEAD_BASE_BYTES: usize = 1 << 10;
/// What it may hold besides for each batch that it adds.
const BYTES_PER_BATCH: usize = 64;
/// What a checkpoint lists of the hash of each earlier head.
const ANCESTOR_BYTES: usize = 8;
/// What a note on parity may hold for each block that the head adds. A merge lists up to 20 blocks
/// of data for each of parity.
const NOTE_BLOCK_BYTES: u64 = 1 << 10;
/// What an owner's note may hold besides, such as the blocks of a stripe.
const NOTE_BASE_BYTES: u64 = 32 << 10;
/// What an owner's commit in parts may hold for each batch that the head adds, and for each scope that it lists.
const PART_BYTES: usize = 320;
const PURPOSE: &str = "surety 1 head";

/// The end of a chain of heads. The default is that of a vault without commits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tip {
    /// The newest head's number. The first head has 1.
    pub number: u64,
    /// Its hash.
    pub hash: Digest,
}

/// What a device signs to make a commit. A node can read all of it but the commit's address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// Whose vault it is.
    pub tenant: TenantId,
    /// The head before it.
    pub previous: Tip,
    /// When the device says that it made it, in seconds since 1970.
    pub time: u64,
    /// Whether the commit holds the whole vault, so that no earlier head is needed.
    pub checkpoint: bool,
    /// Blocks that become live. In a checkpoint: all live blocks.
    pub added: RangeTree,
    /// Blocks that stop being live.
    pub removed: RangeTree,
    /// The root of the live ranges afterwards.
    pub live_root: Digest,
    /// Where the commit is, encrypted. Empty if the head changes only blocks.
    #[serde(with = "serde_bytes")]
    pub commit: Vec<u8>,
    /// What it changes in the vault's parity. Only devices read this.
    #[serde(with = "serde_bytes")]
    pub parity: Vec<u8>,
    /// In a checkpoint: 8 bytes of the hash of each earlier head, the newest last, so that a
    /// device can tell whether the head that it saw is among them.
    #[serde(with = "serde_bytes")]
    pub ancestors: Vec<u8>,
}

/// Why a head cannot be the next of a vault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeadError {
    /// A later release wrote it.
    #[error("a head has format version {0} and this release reads up to {VERSION}; upgrade Surety")]
    Newer(u16),
    /// It is not signed by a device of this vault.
    #[error("a head is not signed by a device of this vault")]
    Forged,
    /// Its signer's role does not allow it.
    #[error("a head does more than its signer's role, {0}, allows")]
    Role(Role),
    /// It adds blocks outside its signer's scope.
    #[error("a head adds blocks outside its signer's scope")]
    Scope,
    /// It is larger than what it does calls for, or does nothing.
    #[error("a head is padded, or changes nothing")]
    Padded,
    /// Its ranges do not give its root.
    #[error("a head's block ranges do not match its root")]
    Ranges,
}

impl Head {
    /// How many earlier heads a checkpoint lists. A device that is further behind takes the owner's word.
    pub const ANCESTORS_MAX: usize = 4096;

    /// Set in the first byte of `commit` if that has a part for each scope that it concerns.
    pub const IN_PARTS: u8 = 0x80;
    /// The most scopes of one vault.
    pub const SCOPES_MAX: usize = 1000;

    /// A checkpoint lists all live ranges, and must fit in a message.
    pub const LIVE_RANGES_MAX: usize = 400_000;
    /// That many ranges of 31 bytes, with room left in a message for what goes around a head.
    pub const BYTES_MAX: usize = 14 << 20;

    /// Its number.
    pub fn number(&self) -> u64 {
        self.previous.number.saturating_add(1)
    }

    /// Signs it as the device that `signer` certifies.
    pub fn sign(&self, key: &SecretKey, signer: &DeviceCert) -> SignedHead {
        let body = encode(self);
        SignedHead { version: VERSION, signature: key.sign(PURPOSE, &body), body, signer: signer.clone() }
    }

    /// Turns the live ranges before this head into those after it, without checking the root.
    pub fn apply(&self, live: &mut RangeTree) {
        if self.checkpoint {
            *live = RangeTree::new();
        }
        live.subtract(&self.removed);
        live.add(&self.added);
    }

    /// Checks that `live` is what the head says that it leaves.
    pub fn check_root(&self, live: &RangeTree) -> Result<(), HeadError> {
        if Digest::of_ranges(live) == self.live_root { Ok(()) } else { Err(HeadError::Ranges) }
    }
}

/// A head as it is sent and stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedHead {
    version: u16,
    #[serde(with = "serde_bytes")]
    body: Vec<u8>,
    /// Who signed it.
    pub signer: DeviceCert,
    signature: Signature,
}

impl SignedHead {
    /// The hash by which the next head names it.
    pub fn hash(&self) -> Digest {
        let mut hasher = blake3::Hasher::new_derive_key("surety 1 head hash");
        Digest(hasher.update(&self.signer.key.0).update(&self.body).finalize().into())
    }

    /// The tip of a chain that ends with it. `head` is what it holds.
    pub fn tip(&self, head: &Head) -> Tip {
        Tip { number: head.number(), hash: self.hash() }
    }

    /// The size of what was signed.
    pub fn bytes(&self) -> usize {
        self.body.len()
    }

    /// The head, if a device that `owner` certified signed it, within its role.
    pub fn verify(&self, owner: &PublicKey, tenant: TenantId) -> Result<Head, HeadError> {
        let head = self.unverified()?;
        let signed = self.signer.is_from(owner, tenant)
            && self.signer.key.signed(PURPOSE, &self.body, &self.signature);
        if !signed || head.tenant != tenant {
            return Err(HeadError::Forged);
        }
        match self.signer.role {
            Role::Owner => {}
            Role::Append if !head.checkpoint && head.removed.is_empty() && !head.commit.is_empty() => {}
            role => return Err(HeadError::Role(role)),
        }
        let scope = self.signer.scope;
        if !(scope.is_none()
            || self.signer.role.can_have_scope() && head.added.batches().all(|batch| scope.reaches(batch)))
        {
            return Err(HeadError::Scope);
        }
        if self.is_padded(&head) { Err(HeadError::Padded) } else { Ok(head) }
    }

    /// Whether `head`, which this holds, changes nothing or is larger than its changes call for. Heads are not
    /// charged to a quota, so each must stay in proportion to blocks that are.
    fn is_padded(&self, head: &Head) -> bool {
        let ranges = head.added.to_bytes().len() + head.removed.to_bytes().len();
        let ancestors = if head.checkpoint { ANCESTOR_BYTES * Head::ANCESTORS_MAX } else { 0 };
        let base = if self.signer.role == Role::Owner { NOTE_BASE_BYTES } else { 0 };
        let note = (head.parity.len() as u64)
            .min(head.added.len().saturating_mul(NOTE_BLOCK_BYTES).saturating_add(base));
        let batches = head.added.batches().count();
        let has_parts = self.signer.role == Role::Owner && head.commit.first() >= Some(&Head::IN_PARTS);
        let listed = if head.checkpoint { Head::SCOPES_MAX } else { 1 };
        let parts = if has_parts { head.commit.len().min(PART_BYTES * (batches + listed)) } else { 0 };
        let allowed =
            HEAD_BASE_BYTES + ranges + ancestors + BYTES_PER_BATCH * batches + parts + note as usize;
        (ranges == 0 && note == 0) || self.body.len() > allowed.min(Head::BYTES_MAX)
    }

    /// The head, for a caller that verified it before storing it.
    pub fn unverified(&self) -> Result<Head, HeadError> {
        if self.version > VERSION {
            return Err(HeadError::Newer(self.version));
        }
        decode(&self.body).ok_or(HeadError::Forged)
    }
}

/// A head that won its swap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredHead {
    /// The head.
    pub signed: SignedHead,
    /// When the node took it, in seconds since 1970.
    pub received: u64,
}

#[cfg(test)]
mod tests {
    use surety_sketch::BatchId;

    use super::*;

    #[test]
    fn a_head_needs_a_certified_signer_within_its_role() {
        let owner = SecretKey([1; 32]);
        let device = SecretKey([2; 32]);
        let tenant = TenantId([3; 16]);
        let adding = Head {
            tenant,
            previous: Tip::default(),
            time: 0,
            checkpoint: false,
            added: BatchId::from_bytes([4; 20]).blocks(0..9).into(),
            removed: RangeTree::new(),
            live_root: Digest::default(),
            commit: vec![1],
            parity: Vec::new(),
            ancestors: Vec::new(),
        };
        let removing = Head { removed: adding.added.clone(), ..adding.clone() };
        let verify = |head: &Head, certifier: &SecretKey, role| {
            let signer = DeviceCert::new(certifier, tenant, device.public(), role);
            head.sign(&device, &signer).verify(&owner.public(), tenant).map(drop)
        };
        assert_eq!(verify(&removing, &owner, Role::Owner), Ok(()));
        assert_eq!(verify(&adding, &owner, Role::Append), Ok(()));
        assert_eq!(verify(&removing, &owner, Role::Append), Err(HeadError::Role(Role::Append)));
        assert_eq!(verify(&adding, &owner, Role::Read), Err(HeadError::Role(Role::Read)));
        assert_eq!(verify(&adding, &device, Role::Owner), Err(HeadError::Forged));

        assert_eq!(
            verify(&Head { commit: vec![0; 2000], ..adding.clone() }, &owner, Role::Append),
            Err(HeadError::Padded)
        );

        let noting = Head { added: RangeTree::new(), parity: vec![1; 2000], ..adding.clone() };
        assert_eq!(verify(&noting, &owner, Role::Owner), Ok(()));
        assert_eq!(verify(&noting, &owner, Role::Append), Err(HeadError::Padded));
        assert_eq!(
            verify(&Head { parity: vec![1; 40_000], ..noting }, &owner, Role::Owner),
            Err(HeadError::Padded)
        );

        let scope = surety_sketch::ScopeId(7);
        let scoped = DeviceCert::scoped(&owner, tenant, device.public(), Role::Append, scope);
        let batch =
            BatchId { uuid: scope.stamp(Default::default(), [4; 16]), ..BatchId::from_bytes([4; 20]) };
        let inside = Head { added: batch.blocks(0..9).into(), ..adding.clone() };
        assert!(inside.sign(&device, &scoped).verify(&owner.public(), tenant).is_ok());
        assert_eq!(adding.sign(&device, &scoped).verify(&owner.public(), tenant), Err(HeadError::Scope));
        let widened = DeviceCert { scope: Default::default(), ..scoped };
        assert_eq!(adding.sign(&device, &widened).verify(&owner.public(), tenant), Err(HeadError::Forged));

        let mut promoted =
            adding.sign(&device, &DeviceCert::new(&owner, tenant, device.public(), Role::Read));
        promoted.signer.role = Role::Owner;
        assert_eq!(promoted.verify(&owner.public(), tenant), Err(HeadError::Forged));
    }
}
