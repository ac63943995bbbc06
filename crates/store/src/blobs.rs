//! Where sealed batches are kept: in files, or as objects in a bucket.

mod files;
mod object_name;
mod objects;
mod read_ahead;

use surety_env::{Access, Bucket, BucketError, BucketFault, DiskError};
use surety_sketch::{BatchId, BlockId, Params, RangeTree, Record};

pub(crate) use self::files::BatchFiles;
pub use self::object_name::ObjectName;
pub use self::objects::BlockBucket;
pub(crate) use self::objects::{BatchObjects, tenant_prefix};

/// Is shown a record, and says whether it is good.
pub(crate) type Accept<'a> = &'a mut dyn FnMut(Record<'_>) -> Result<bool, DiskError>;

/// The record at the start of `slot`, if it matches its checksum and is that of the block `id`.
pub(crate) fn intact_record<'a>(params: &Params, id: BlockId, slot: &'a [u8]) -> Option<Record<'a>> {
    Record::parse(params, slot).ok().filter(|record| record.id() == id)
}

/// The error for a request to `bucket` whose task ended without an answer.
fn task_stopped(bucket: &dyn Bucket) -> BucketError {
    BucketError { url: bucket.url().into(), fault: BucketFault::Unreachable, cause: "stopped".into() }
}

/// The sealed batches of one tenant on one shard. Damaged blocks are returned as sets of ids, never as errors.
/// An error means that the disk or the bucket could not be asked, and the blocks may well be intact.
pub(crate) trait Blobs: std::fmt::Debug + Send + Sync {
    /// The batches of which something is stored now.
    fn batches(&self) -> Result<Vec<BatchId>, DiskError>;

    /// The blocks that there is room for in what is stored of a batch.
    fn span(&self, batch: BatchId) -> Result<RangeTree, DiskError>;

    /// Makes durable what a killed process may have left of a batch.
    fn sync(&self, _batch: BatchId) -> Result<(), DiskError> {
        Ok(())
    }

    /// Offers to `accept` each record of `ids` that is in its place and matches its checksum.
    /// Returns the other blocks, and those that `accept` refused.
    fn read(&self, ids: &RangeTree, access: Access, accept: Accept<'_>) -> Result<RangeTree, DiskError>;

    /// Whatever is in the place of a block, which may be nothing.
    fn slot(&self, id: BlockId) -> Result<Vec<u8>, DiskError>;

    /// Stores the sorted `records` durably, in place of whatever was there.
    fn write(&self, records: &[Record<'_>]) -> Result<(), DiskError>;

    /// Frees the space of `ids`, and keeps `held`. Returns how many of their bytes have not been given back.
    fn free(&self, ids: &RangeTree, held: &RangeTree) -> Result<u64, DiskError>;

    /// Makes [`Self::vanished`] go by how `ids` are stored now, and not by an earlier listing.
    fn look_again(&self, _ids: &RangeTree) -> Result<(), DiskError> {
        Ok(())
    }

    /// Those of `ids` whose file or object is gone, or ends before they do. `short_bytes` says by how much a block is not full.
    fn vanished(&self, ids: &RangeTree, short_bytes: &dyn Fn(BlockId) -> u32)
    -> Result<RangeTree, DiskError>;
}
