//! What a party can add to a transcript.

use std::collections::BTreeMap;

use bitcoin::Txid;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::public::CHALLENGE_BLOCKS_MAX;
use surety_proof::{Digest, Seed};
use surety_sketch::{BlockId, RangeTree};

use crate::party::Party;
use crate::terms::Terms;

/// Damaged bits, by block.
pub(crate) type Damage = BTreeMap<BlockId, u64>;

/// The tenant's half of a contract.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Acceptance {
    /// The key of its wallet that takes the deposit after the timelock.
    pub wallet: String,
    /// Where damage is paid for.
    pub address: String,
    /// The SHA-256 of its secret.
    pub hash: Digest,
    /// The secret, which only the arbiter can open.
    pub sealed: ByteBuf,
}

/// What some evidence is said to show.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bill {
    /// The blocks that are worse than they have been paid for, and all of their damaged bits.
    pub damage: Damage,
    /// The bits to pay for.
    pub bits: u64,
    /// The newest commit that the cluster has signed for in it.
    pub commit: u64,
    /// Under terms with a price for mended bits: as `damage`, for blocks whose originals were recovered.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub mended: Damage,
    /// The bits to pay for at that price. They are not among `bits`.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub mended_bits: u64,
}

fn is_zero(bits: &u64) -> bool {
    *bits == 0
}

impl Bill {
    pub(crate) fn all_bits(&self) -> u64 {
        self.bits.saturating_add(self.mended_bits)
    }
}

/// A challenge that the provider must answer in the transcript.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Demand {
    /// Picks the blocks that fill up the 8,192.
    pub seed: Seed,
    /// Blocks that the answer must cover, as far as its head has them.
    pub blocks: RangeTree,
    /// A receipt. The answer must be for the head that the cluster has signed for in it, or a later one.
    pub head_receipt: Option<Digest>,
}

impl Demand {
    pub(crate) fn random(seed: Seed) -> Self {
        Self { seed, blocks: RangeTree::new(), head_receipt: None }
    }

    /// The blocks that an answer must cover, if its head has these.
    pub fn sample(&self, live: &RangeTree) -> RangeTree {
        let named = self.blocks.intersection(live);
        let more = u64::from(CHALLENGE_BLOCKS_MAX).saturating_sub(named.len());
        self.seed.sample(&live.difference(&named), more).union(&named)
    }
}

/// One entry. A [`Digest`] in it names an attachment. The numbers are the paper's steps.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Move {
    /// The provider's terms.
    Offer(Box<Terms>),
    /// 1: the tenant takes them, and commits to its secret.
    Accept(Acceptance),
    /// 1: the arbiter holds the secret behind the hash.
    Attest,
    /// 2: `safeGuard`, the transaction with the deposit.
    Deposit(ByteBuf),
    /// 3: a challenge that the provider must answer in the transcript.
    Demand(Seed),
    /// 3: the same, for certain blocks and a head.
    DemandBlocks(Demand),
    /// 3: the provider's proof, and the loss that it admits.
    Answer(Digest, Bill),
    /// 3: a receipt in which the cluster signed a false proof.
    Accuse(Digest),
    /// 4: receipts, and the damage in them.
    Claim(Vec<Digest>, Bill),
    /// 4: originals that the receipts lack, and the smaller damage that follows.
    Contest(Digest, Bill),
    /// 5: the transaction that pays for it.
    Pay(ByteBuf),
    /// 6: the secret, from the tenant.
    Release(Digest),
    /// 6: the provider turns to the arbiter.
    Appeal,
    /// 6: the arbiter gives the party whose move it is one more step, by its own clock.
    Summon,
    /// 6: the secret, from the arbiter.
    Grant(Digest),
    /// 6: the arbiter keeps the secret, for this reason.
    Deny(String),
    /// 7 and 8: `retBtcs` is signed.
    Refund(Txid),
    /// 9 and 10: `fuse` is signed.
    Fuse(Txid),
}

impl Move {
    /// Whose it is, and its name.
    pub(crate) fn describe(&self) -> (Party, &'static str) {
        use Party::{Arbiter, Provider, Tenant};
        match self {
            Self::Offer(_) => (Provider, "offer"),
            Self::Accept(_) => (Tenant, "accept"),
            Self::Attest => (Arbiter, "attest"),
            Self::Deposit(_) => (Provider, "deposit"),
            Self::Demand(_) | Self::DemandBlocks(_) => (Tenant, "demand"),
            Self::Answer(..) => (Provider, "answer"),
            Self::Accuse(_) => (Tenant, "accuse"),
            Self::Claim(..) => (Tenant, "claim"),
            Self::Contest(..) => (Provider, "contest"),
            Self::Pay(_) => (Provider, "pay"),
            Self::Release(_) => (Tenant, "release"),
            Self::Appeal => (Provider, "appeal"),
            Self::Summon => (Arbiter, "summon"),
            Self::Grant(_) => (Arbiter, "grant"),
            Self::Deny(_) => (Arbiter, "deny"),
            Self::Refund(_) => (Provider, "refund"),
            Self::Fuse(_) => (Tenant, "fuse"),
        }
    }
}
