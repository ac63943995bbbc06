//! A tenant's requests, and all replies. Records do not travel in these: they follow as raw data.

use serde::{Deserialize, Serialize};
use surety_proof::manifest::Manifest;
use surety_proof::public::{PublicProof, TagKey};
use surety_proof::{Proof, PublicKey, Seed};
use surety_sketch::{BatchId, Cell, CellSet, Epoch, Params, RangeTree, ShardId, Summary};

use crate::admin::{AdminReply, AdminRequest};
use crate::peer::{NodeId, PeerReply, PeerRequest};
use crate::statement::{Deed, Exhibit, Signed, Testimony};
use crate::{
    Certificate, DeviceCert, HoldInfo, KeyInfo, Refusal, Rotation, SignedHead, StoredHead, Successor, Tip,
};

/// What a client asks. The tenant is the one that the connection's key belongs to.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Request {
    /// Spends an invite on a vault's first device. Gives [`Reply::Certified`].
    Enroll {
        /// The vault's owner key.
        owner: PublicKey,
        /// The device.
        device: DeviceCert,
        /// The vault's key for public tags, if it is to have them.
        #[serde(default)]
        tag_key: Option<TagKey>,
    },
    /// Lets another key in. Gives [`Reply::Certified`].
    AddKey(DeviceCert),
    /// As `AddKey`, with more to say of the key.
    AddKeyAs {
        /// The key.
        device: DeviceCert,
        /// What people call it.
        label: Option<String>,
        /// Whether this owner's key is a recovery key. While the vault has one, only such a key can add another.
        is_recovery: bool,
    },
    /// Gives a label to a key that has none.
    LabelKey(PublicKey, String),
    /// Begins the next epoch. It must have an envelope for each key that is not revoked and holds a secret.
    Rotate(Box<Rotation>),
    /// Gives [`Reply::Rotations`].
    Rotations,
    /// Gives [`Reply::Successors`].
    Successors,
    /// Gives [`Reply::Labels`].
    Labels,
    /// Sets the hold, in seconds. A shorter one counts only once the present one has gone by.
    SetHold(u64),
    /// As `Heads`, but also from before the newest checkpoint, as far as the hold keeps them.
    HeldHeads(u64),
    /// As `Swap`, for a checkpoint that brings held blocks back. Only for a recovery key.
    Rewind(SignedHead),
    /// Shuts a key out, at once and for good.
    RevokeKey(PublicKey),
    /// Gives [`Reply::Keys`].
    Keys,
    /// Gives [`Reply::Welcome`].
    Hello,
    /// Gives [`Reply::Heads`], from after the head with this number or from a later checkpoint.
    Heads(u64),
    /// Makes a head the newest, if it follows the newest.
    Swap {
        /// The head.
        head: SignedHead,
        /// An owner is publishing it again after a rollback, so its blocks may be missing.
        again: bool,
    },
    /// As `Swap`, after storing the whole batches whose records follow. They are in order, and on
    /// [`Welcome::commit_shard`]. Nothing else need be asked for them, and they cost one sync.
    Commit {
        /// The head.
        head: SignedHead,
        /// As for `OpenBatch`.
        upkeep: bool,
    },
    /// Registers a batch under a lease. Gives [`Reply::Opened`].
    OpenBatch {
        /// Fresh, and ordered by time.
        #[serde(with = "serde_bytes")]
        uuid: [u8; 16],
        /// It is for a commit that removes or prunes, which must work when there is no room.
        upkeep: bool,
    },
    /// Writes the neighbouring records that follow into an open batch.
    Write {
        /// The batch.
        batch: BatchId,
        /// Then makes it durable, with this many blocks. All other writes must have been answered.
        seal: Option<u32>,
    },
    /// As a `Write` that seals, but the node may add the batch to its sketches a few seconds after it has
    /// answered. Only for a node that gives a [`Welcome::commit_shard`].
    SealLazily {
        /// The batch.
        batch: BatchId,
        /// How many blocks it has.
        blocks: u32,
    },
    /// Extends the leases of batches. Gives [`Reply::Renewed`].
    Renew(Vec<BatchId>),
    /// Gives up batches that this key opened and no head names.
    Abandon(Vec<BatchId>),
    /// Deletes what is neither live nor leased, if this head is in the chain. Gives [`Reply::Swept`].
    Sweep(Tip),
    /// Gives [`Reply::Blocks`], mending what it can.
    Read(RangeTree),
    /// Gives [`Reply::Missing`], for live blocks of at most 4,096 batches. Their files are looked at, not read.
    Missing(RangeTree),
    /// Gives [`Reply::Answer`].
    Challenge(Challenge),
    /// Gives [`Reply::Replicas`].
    Replicas,
    /// A challenge that this node must answer from its own disk. Gives [`Reply::Answer`].
    ChallengeCopy(NodeId, Challenge),
    /// A challenge under this head. Gives [`Reply::Testimony`].
    Testify(Tip, Challenge),
    /// Gives [`Reply::Exhibit`], and mends nothing.
    Exhibit {
        /// A head of the chain.
        tip: Tip,
        /// Goes into the exhibit.
        seed: Seed,
        /// Live blocks.
        ids: RangeTree,
    },
    /// Gives [`Reply::Deed`], for these blocks of one batch.
    Deed(RangeTree),
    /// Gives [`Reply::Cells`]: ConstructIBLT.
    Cells {
        /// The blocks that the table is of.
        ids: RangeTree,
        /// The cells that are wanted.
        cells: CellSet,
        /// Read the blocks, and use no stored sketch.
        from_blocks: bool,
    },
    /// Gives [`Reply::Summaries`]: ConstructIBLT from the trees' nodes, without payloads.
    Summaries {
        /// The blocks that the table is of.
        ids: RangeTree,
        /// As in a [`Challenge`].
        turn: u32,
    },
    /// Writes back the lost blocks whose records follow.
    Restore,
    /// Has the node check and mend all of the tenant's blocks. Gives [`Reply::Scrubbed`].
    Scrub,
    /// An operator's request. Gives [`Reply::Admin`].
    Admin(AdminRequest),
    /// Another node's request. Gives [`Reply::Peer`].
    Peer(Box<PeerRequest>),
}

impl Request {
    /// Its name on the wire.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Enroll { .. } => "enroll",
            Self::AddKey(_) => "add_key",
            Self::AddKeyAs { .. } => "add_key_as",
            Self::LabelKey(..) => "label_key",
            Self::Rotate(_) => "rotate",
            Self::Rotations => "rotations",
            Self::Successors => "successors",
            Self::Labels => "labels",
            Self::SetHold(_) => "set_hold",
            Self::HeldHeads(_) => "held_heads",
            Self::Rewind(_) => "rewind",
            Self::RevokeKey(_) => "revoke_key",
            Self::Keys => "keys",
            Self::Hello => "hello",
            Self::Heads(_) => "heads",
            Self::Swap { .. } => "swap",
            Self::Commit { .. } => "commit",
            Self::SealLazily { .. } => "seal_lazily",
            Self::OpenBatch { .. } => "open_batch",
            Self::Write { .. } => "write",
            Self::Renew(_) => "renew",
            Self::Abandon(_) => "abandon",
            Self::Sweep(_) => "sweep",
            Self::Read(_) => "read",
            Self::Missing(_) => "missing",
            Self::Challenge(_) => "challenge",
            Self::Replicas => "replicas",
            Self::ChallengeCopy(..) => "challenge_copy",
            Self::Testify(..) => "testify",
            Self::Exhibit { .. } => "exhibit",
            Self::Deed(_) => "deed",
            Self::Cells { .. } => "cells",
            Self::Summaries { .. } => "summaries",
            Self::Restore => "restore",
            Self::Scrub => "scrub",
            Self::Admin(_) => "admin",
            Self::Peer(_) => "peer",
        }
    }
}

/// A demand for proof that blocks are held.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Challenge {
    /// Fresh randomness.
    pub seed: Seed,
    /// The blocks in question.
    pub ids: RangeTree,
    /// Whether the node should first mend what it can.
    pub repair: bool,
    /// Whether to add the summaries of the blocks' IBLT.
    pub summaries: bool,
    /// For a proof by public tags, in place of the private one: the length of such a tag.
    #[serde(default)]
    pub public_tag_bytes: Option<usize>,
    /// Picks the replica that answers first: the next turn picks another. Without one, the seed does.
    #[serde(default)]
    pub turn: Option<u32>,
}

/// The shards' answers to a challenge, combined into one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    /// The blocks that the node cannot give.
    pub lost: RangeTree,
    /// The blocks that it mended while answering.
    pub mended: RangeTree,
    /// The size of all but `lost`. The proof does not cover this number.
    pub bytes: u64,
    /// The possession proof of all but `lost`.
    pub proof: Proof,
    /// The summaries of the IBLT of all but `lost`, if they were asked for.
    pub summaries: Vec<Summary>,
    /// The public proof of all but `lost`, if that was asked for.
    #[serde(default)]
    pub public: PublicProof,
}

impl Answer {
    /// Adds the answer for other blocks under the same seed, but for its lost list, which it returns.
    pub fn combine(&mut self, part: Self) -> RangeTree {
        self.proof.combine(&part.proof);
        self.public.combine(part.public);
        self.mended.add(&part.mended);
        self.bytes = self.bytes.saturating_add(part.bytes);
        self.summaries.resize(self.summaries.len().max(part.summaries.len()), Summary::default());
        self.summaries.iter_mut().zip(part.summaries).for_each(|(sum, part)| *sum ^= part);
        part.lost
    }
}

/// The summaries of an IBLT that shards have built from their trees. It is their word, and proves nothing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summaries {
    /// The blocks asked for that no replica can give.
    pub missing: RangeTree,
    /// The table is of the other blocks asked for, with these added or taken out. They share a leaf with those.
    pub toggled: RangeTree,
    /// One for each cell.
    pub cells: Vec<Summary>,
}

impl Summaries {
    /// Adds the table of other blocks, but for its missing ones, which it returns.
    pub fn combine(&mut self, part: Self) -> RangeTree {
        self.toggled = self.toggled.symmetric_difference(&part.toggled);
        self.cells.iter_mut().zip(part.cells).for_each(|(sum, part)| *sum ^= part);
        part.missing
    }
}

/// What a node knows of a tenant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Welcome {
    /// The tenant's name.
    pub name: String,
    /// Its block size, δ and β.
    pub params: Params,
    /// What counts against its quota.
    pub used_bytes: u64,
    /// Its quota, if it has one.
    pub quota_bytes: Option<u64>,
    /// How long an open batch is kept from prunes without being renewed.
    pub lease_seconds: u64,
    /// The node's clock, in seconds since 1970.
    pub time: u64,
    /// The blocks that the cluster knows to be lost.
    pub lost: RangeTree,
    /// Blocks that only a replica which cannot be reached may have. A put does not rely on them.
    pub unreachable: RangeTree,
    /// Where the batches of a [`Request::Commit`] go. `None` from a node that does not know that request.
    #[serde(default)]
    pub commit_shard: Option<ShardId>,
    /// Whether every node is known to take batches of more than 256 MiB.
    #[serde(default)]
    pub takes_large_batches: bool,
    /// Where reading blocks costs money: the most that an audit should read, unless its user says otherwise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub read_budget_bytes: Option<u64>,
    /// The vault's hold, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold: Option<HoldInfo>,
}

/// What a server audit found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Blocks read and checked.
    pub blocks_checked: u64,
    /// Blocks that were damaged and are now mended.
    pub repaired_blocks: u64,
    /// Blocks that are still damaged.
    pub lost_blocks: u64,
    /// Cells of the node's sketches that were damaged or missing. They are rebuilt from the blocks.
    pub damaged_cells: u64,
    /// Blocks whose public tags were checked, in samples.
    #[serde(default)]
    pub public_tags_checked: u64,
    /// Samples with a public tag that the tenant made wrongly.
    #[serde(default)]
    pub bad_tag_samples: u64,
    /// Files other than blocks and sketches that were missing or damaged, and are written anew.
    #[serde(default)]
    pub repaired_files: u64,
    /// Blocks in a bucket that the budget did not reach. Only their objects' names and sizes were looked at.
    #[serde(default)]
    pub blocks_skipped: u64,
}

/// What a node says. Any request may get any number of `Working`, and then its reply or `Refused`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reply {
    /// The node is still at it, and has been through this many blocks.
    Working(u64),
    /// It did not do it.
    Refused(Refusal),
    /// It did it, durably, and has nothing to add.
    Done,
    /// The TLS certificate for a key.
    Certified(Certificate),
    /// A vault's keys.
    Keys(Vec<KeyInfo>),
    /// All rotations, the oldest first, with the envelopes for the key that asks.
    Rotations(Vec<Rotation>),
    /// The cluster's keys after its first, in order.
    Successors(Vec<Successor>),
    /// The keys that have labels.
    Labels(Vec<(PublicKey, String)>),
    /// The tenant's state.
    Welcome(Welcome),
    /// Heads in order, as many as fit in a message.
    Heads {
        /// The newest of all.
        tip: Tip,
        /// The heads.
        heads: Vec<StoredHead>,
        /// Where the cluster's nodes are now.
        addresses: Vec<String>,
        /// That of the vault's newest keys.
        #[serde(default, skip_serializing_if = "Epoch::is_first")]
        epoch: Epoch,
        /// The cluster's newest key, if that is not its first.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        signing_key: Option<PublicKey>,
    },
    /// The batch's whole id.
    Opened(BatchId),
    /// The batches that could not be renewed, because a commit can no longer name them.
    Renewed(Vec<BatchId>),
    /// The bytes freed.
    Swept(u64),
    /// The records follow, in order, less the blocks named here.
    Blocks(RangeTree),
    /// The blocks that the cluster does not hold.
    Missing {
        /// No replica has them.
        lost: RangeTree,
        /// Only a replica that cannot be reached may have them.
        unreachable: RangeTree,
    },
    /// The answer to a challenge.
    Answer(Answer),
    /// For each shard in order, the nodes that should hold a copy.
    Replicas(Vec<Vec<NodeId>>),
    /// An answer, signed.
    Testimony(Signed<Testimony>),
    /// What is held of some blocks.
    Exhibit(Signed<Exhibit>),
    /// A manifest, and the cluster's signature on its root.
    Deed(Signed<Deed>, Manifest),
    /// Cells of an IBLT over payloads.
    Cells {
        /// Blocks that could not be included. If there are any, no cells are sent.
        missing: RangeTree,
        /// The cells, in order.
        cells: Vec<Cell>,
    },
    /// The shards' tables, combined.
    Summaries(Summaries),
    /// The result of a server audit.
    Scrubbed(ScrubReport),
    /// The answer to an operator.
    Admin(AdminReply),
    /// The answer to another node.
    Peer(PeerReply),
}
