//! Why a shard refused or failed.

use surety_env::DiskError;
use surety_sketch::{BatchId, BlockId, RecordError};

/// A failure of a shard. Damaged blocks are not failures: they are reported as sets of ids.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The disk failed.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// The shard's catalog could not be opened or rebuilt, for this reason.
    #[error("{0}")]
    Unusable(String),
    /// Taking more blocks would use the space that is kept for repairs and deletions.
    #[error("the node's disk is full; its operator must free or add space")]
    NoRoom,
    /// A batch id came a second time.
    #[error("batch {0} exists or was deleted, and a batch is written only once")]
    BatchTaken(BatchId),
    /// A batch was to be sealed, and the node does not have all of it.
    #[error(
        "the node does not have all of batch {0}: it restarted, or the upload paused too long; try again"
    )]
    Incomplete(BatchId),
    /// A client sent bytes that are no record.
    #[error(transparent)]
    BadRecord(#[from] RecordError),
    /// A record does not belong where it was sent.
    #[error(
        "block {0} is out of place: a batch has at most 4 GiB of full blocks in order, and only its last may be short"
    )]
    OutOfPlace(BlockId),
    /// A restore offered other bytes than were uploaded, or a block that was deleted.
    #[error("these bytes are not what is stored as block {0}")]
    NotOriginal(BlockId),
    /// A restore cannot be checked.
    #[error("the node has no manifest for block {0}, so only an owner's key may restore it")]
    NeedsOwner(BlockId),
}

impl StoreError {
    /// Whether there is no room on the disk.
    pub fn is_full(&self) -> bool {
        match self {
            Self::Disk(error) => error.is_full(),
            other => matches!(other, Self::NoRoom),
        }
    }
}
