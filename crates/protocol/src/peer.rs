//! What nodes ask of each other.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::{Digest, PublicKey};
use surety_sketch::{BatchId, BlockId, Cell, CellSet, Params, RangeTree, ShardId, TenantId};

use crate::{Answer, Challenge, Role, ScrubReport, Summaries, Tip};

/// A member of a cluster. Numbers count from 1, and none is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

impl std::fmt::Display for NodeId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "node {}", self.0)
    }
}

/// Names a partition: one tenant's blocks on one shard.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct PartitionId {
    /// The tenant.
    pub tenant: TenantId,
    /// Its block size, δ and β.
    pub params: Params,
    /// The shard.
    pub shard: ShardId,
}

/// A request from one node to another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerRequest {
    /// Whom it is for. Another node may have taken over the address.
    pub to: NodeId,
    /// The epoch of the sender's layout. A node that has an older one reads the newest first.
    pub epoch: u64,
    /// What to do.
    pub task: PeerTask,
}

/// What a node can be asked.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerTask {
    /// Nothing: only to answer.
    Ping,
    /// Work on its replica.
    Replica(PartitionId, ReplicaOp),
    /// Gives [`PeerReply::Digests`].
    Digests(ShardId),
    /// As `Digests`, without the buckets of tenants that have these sums.
    DigestsUnlessEqual(ShardId, Vec<u64>),
    /// Gives [`PeerReply::Report`].
    Report,
    /// Scrubs one tenant or all. Gives [`PeerReply::Scrubbed`].
    Scrub(Option<TenantId>),
    /// Starts a scrub of all tenants.
    StartScrub,
    /// Deletes what removed tenants have left.
    Purge,
    /// Saves the operators' keys, which have changed, in the node's recovery files.
    SaveAdmins,
}

/// How hard a replica tries to give a damaged block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Effort {
    /// For another replica: it gives only what matches its manifest.
    Copy,
    /// The same, after mending from its own sketches.
    #[serde(rename = "parity")]
    Sketch,
    /// For a client: it mends from other replicas, and then from its sketches.
    All,
}

/// Work on a replica. Each can be repeated without harm.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaOp {
    /// Writes the records that follow into a draft. With `seal`, gives [`PeerReply::Sealed`].
    Write {
        /// The batch.
        batch: BatchId,
        /// Then makes it durable, with this many blocks.
        seal: Option<u32>,
        /// Whose draft it is.
        opener: (PublicKey, Role),
        /// Whether it may use the room that is kept for freeing space.
        upkeep: bool,
        /// Whether a seal may be answered before the sketches have the batch.
        #[serde(default)]
        lazily: bool,
    },
    /// Stores the whole batches whose records follow, through the log.
    Append {
        /// As for `Write`.
        upkeep: bool,
    },
    /// Keeps these drafts for a while longer.
    Touch(Vec<BatchId>),
    /// Succeeds if it holds these blocks, and knows of no damage to them.
    Confirm(RangeTree),
    /// Copies those of these blocks that it lacks from other nodes. Then as `Confirm`.
    Fetch(RangeTree, Vec<NodeId>),
    /// Gives [`PeerReply::Lacking`]: the blocks that it does not hold or knows to be damaged.
    Lacking(RangeTree),
    /// As `Lacking`, after a look at whether their files are there and long enough.
    Missing(RangeTree),
    /// As `Lacking`, for the blocks on its shard that are live after this head or a later one.
    LackingSince(Tip),
    /// Deletes, for good, all of some closed batches but their live blocks. Gives [`PeerReply::Cleared`].
    Clear {
        /// The batches, whole.
        batches: RangeTree,
        /// What stays.
        live: RangeTree,
    },
    /// Drops the tombstones of these batches, which every replica has deleted.
    Forget(Vec<BatchId>),
    /// Gives [`PeerReply::Lacking`], and the other blocks' records.
    Read(RangeTree, Effort),
    /// Gives [`PeerReply::Answer`].
    Prove(Challenge),
    /// Gives [`PeerReply::Exhibit`].
    Exhibit(RangeTree),
    /// Gives [`PeerReply::Hashes`], for these blocks of one batch.
    Hashes(RangeTree),
    /// ConstructIBLT. Gives [`PeerReply::Table`].
    Construct {
        /// The blocks.
        ids: RangeTree,
        /// The cells that are wanted whole.
        cells: CellSet,
        /// Read the blocks, and use no stored sketch.
        from_blocks: bool,
    },
    /// Gives [`PeerReply::Summaries`].
    Summarise(RangeTree),
    /// Writes back the records that follow, for a key with this role.
    Restore(Role),
    /// Gives [`PeerReply::Holdings`], from this block on.
    Holdings(BlockId),
    /// Gives [`PeerReply::Lacking`]: those of these blocks that it has deleted.
    Deleted(RangeTree),
    /// Gives [`PeerReply::Lacking`]: the start of its lost list.
    Lost,
    /// Brings its copy of the tenant's heads and keys into agreement with the control plane.
    Mirror,
}

/// The answer to a [`PeerTask`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PeerReply {
    /// It is done, durably.
    Done,
    /// The batch's size.
    Sealed(u64),
    /// The blocks that it cannot give.
    Lacking(RangeTree),
    /// The bytes freed, and what each batch is charged now.
    Cleared(u64, Vec<(BatchId, u64)>),
    /// Its part of an answer.
    Answer(Answer),
    /// The blocks that it does not have intact, and its bytes for all that it holds, intact or not.
    Exhibit(RangeTree, Vec<(BlockId, ByteBuf)>),
    /// What its manifest knows, by index.
    Hashes(Vec<(u32, Digest)>),
    /// The table of the blocks asked for, less `missing`.
    Table {
        /// Blocks that could not be included.
        missing: RangeTree,
        /// The cells, in order, over payloads.
        cells: Vec<Cell>,
    },
    /// Its part of a table's summaries.
    Summaries(Summaries),
    /// A page of what it has of a tenant.
    Holdings {
        /// Held, and not known to be damaged.
        readable: RangeTree,
        /// Tombstones.
        deleted: RangeTree,
        /// Where the next page starts.
        next: Option<BlockId>,
    },
    /// For each tenant that it has anything of.
    Digests(Vec<(TenantId, Digests)>),
    /// Its state.
    Report(Report),
    /// What its scrub found.
    Scrubbed(ScrubReport),
}

/// What replicas compare first. Each is 0 for nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digests {
    /// Of the readable blocks.
    pub readable: u64,
    /// Of the tombstones.
    pub deleted: u64,
    /// Of the copy of the heads and keys.
    #[serde(rename = "papers")]
    pub metadata: u64,
}

/// A node's state.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    /// The room on its disk.
    pub free_bytes: u64,
    /// Whether it is refusing uploads.
    pub full: bool,
    /// Whether none of its sketches is waiting to be built or reshaped.
    pub settled: bool,
    /// Every shard, in order, whether or not it has a replica of it.
    pub shards: Vec<ReplicaReport>,
    /// The tenants with blocks on its lost lists, and how many.
    pub lost: Vec<(TenantId, u64)>,
    /// Its latest repairs.
    pub repairs: Vec<Repair>,
    /// What is wrong with its disk or its files, and what to do. Each follows the node's name.
    #[serde(default)]
    pub problems: Vec<String>,
}

/// Blocks that a node has mended since it started.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Repair {
    /// When, in seconds since 1970.
    pub time: u64,
    /// Which node.
    pub node: NodeId,
    /// On which shard.
    pub shard: ShardId,
    /// The name of their tenant.
    pub tenant: String,
    /// How many.
    pub blocks: u64,
    /// `parity` (which means the node's sketches), `replica` or `client`.
    pub source: String,
}

impl Repair {
    /// How many a report or a status has.
    pub const LISTED_MAX: usize = 20;

    /// Keeps the latest, and puts those first.
    pub fn keep_latest(repairs: &mut Vec<Self>) {
        repairs.sort_by_key(|repair| std::cmp::Reverse(repair.time));
        repairs.truncate(Self::LISTED_MAX);
    }
}

/// The state of one replica.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct ReplicaReport {
    /// The blocks that it holds.
    pub blocks: u64,
    /// Their size.
    pub bytes: u64,
    /// How many of them are on its lost list.
    pub lost_blocks: u64,
    /// Live blocks that it does not hold.
    pub behind_blocks: u64,
    /// Equal on replicas that have the same tombstones, heads and keys.
    pub digest: u64,
    /// When its last full scrub ended, in seconds since 1970.
    pub scrubbed_at: Option<u64>,
    /// While a full scrub is under way: the blocks that it has been through.
    pub scrubbed_blocks: Option<u64>,
}
