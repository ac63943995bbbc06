//! Names of tenants, shards, batches and blocks.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A tenant, by the random id that it was given when it was added. It is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TenantId(#[serde(with = "serde_bytes")] pub [u8; 16]);

/// One share of the cluster's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u32);

/// A run of blocks that one process wrote once, and the shard that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "BatchBytes", into = "BatchBytes")]
pub struct BatchId {
    /// The shard that the coordinator picked.
    pub shard: ShardId,
    /// The UUIDv7 that the client picked.
    pub uuid: [u8; 16],
}

#[derive(Serialize, Deserialize)]
struct BatchBytes(#[serde(with = "serde_bytes")] [u8; BatchId::BYTES]);

impl From<BatchBytes> for BatchId {
    fn from(bytes: BatchBytes) -> Self {
        Self::from_bytes(bytes.0)
    }
}

impl From<BatchId> for BatchBytes {
    fn from(batch: BatchId) -> Self {
        Self(batch.to_bytes())
    }
}

impl BatchId {
    /// 4 for the shard + 16 for the UUID.
    pub const BYTES: usize = 20;

    /// The big-endian form, which sorts as the ids do.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&self.shard.0.to_be_bytes());
        bytes[4..].copy_from_slice(&self.uuid);
        bytes
    }

    /// The inverse of [`Self::to_bytes`].
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        let [a, b, c, d, uuid @ ..] = bytes;
        Self { shard: ShardId(u32::from_be_bytes([a, b, c, d])), uuid }
    }

    /// The block at `index` of this batch.
    pub fn block(self, index: u32) -> BlockId {
        BlockId { batch: self, index }
    }

    /// The blocks of this batch at `indexes`.
    pub fn blocks(self, indexes: std::ops::Range<u32>) -> BlockRange {
        BlockRange { batch: self, start: indexes.start, end: indexes.end.max(indexes.start) }
    }

    /// Every block that this batch could have.
    pub fn whole(self) -> BlockRange {
        self.blocks(0..u32::MAX)
    }
}

/// A block. One id names one content for ever.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockId {
    /// The batch that it is part of.
    pub batch: BatchId,
    /// Its position in the batch.
    pub index: u32,
}

impl BlockId {
    /// No id sorts before this one.
    #[doc(hidden)]
    pub const FIRST: Self = Self { batch: BatchId { shard: ShardId(0), uuid: [0; 16] }, index: 0 };

    /// 20 for the batch + 4 for the index.
    pub const BYTES: usize = 24;

    /// The big-endian form, which sorts as the ids do.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..BatchId::BYTES].copy_from_slice(&self.batch.to_bytes());
        bytes[BatchId::BYTES..].copy_from_slice(&self.index.to_be_bytes());
        bytes
    }

    /// The inverse of [`Self::to_bytes`].
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        let [batch @ .., a, b, c, d] = bytes;
        BatchId::from_bytes(batch).block(u32::from_be_bytes([a, b, c, d]))
    }
}

/// Neighbouring blocks of one batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlockRange {
    pub(crate) batch: BatchId,
    pub(crate) start: u32,
    pub(crate) end: u32,
}

impl BlockRange {
    /// The batch that the blocks are in.
    pub fn batch(self) -> BatchId {
        self.batch
    }

    /// The blocks' positions in the batch.
    pub fn indexes(self) -> std::ops::Range<u32> {
        self.start..self.end
    }

    /// The id at which the range starts.
    pub fn first(self) -> BlockId {
        self.batch.block(self.start)
    }

    /// The number of blocks.
    pub fn len(self) -> u32 {
        self.end - self.start
    }

    /// Whether it has no blocks.
    pub fn is_empty(self) -> bool {
        self.end == self.start
    }

    /// The ids, in order.
    pub fn ids(self) -> impl Iterator<Item = BlockId> {
        self.indexes().map(move |index| self.batch.block(index))
    }

    /// The range, cut into pieces of at most `blocks` blocks.
    pub fn pieces(self, blocks: u32) -> impl Iterator<Item = Self> {
        let blocks = blocks.max(1);
        self.indexes()
            .step_by(blocks as usize)
            .map(move |start| self.batch.blocks(start..start.saturating_add(blocks).min(self.end)))
    }

    pub(crate) fn past_end(self) -> BlockId {
        self.batch.block(self.end)
    }
}

impl From<BlockId> for BlockRange {
    fn from(id: BlockId) -> Self {
        id.batch.blocks(id.index..id.index.saturating_add(1))
    }
}

impl fmt::Display for TenantId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for BatchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{:032x}", self.shard, u128::from_be_bytes(self.uuid))
    }
}

impl fmt::Display for BlockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.batch, self.index)
    }
}
