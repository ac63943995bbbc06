//! One shard's disk: batch files, IBLT trees and local repair.
//!
//! ```text
//! catalog.redb             per batch: ranges held, deleted and lost, and the manifest
//! <tenant>/<batch>.blk     records, block i at i × the block size
//! <tenant>/<node>.iblt     one node of the tenant's IBLT tree
//! <tenant>/batches.log     small batches that are not settled yet
//! ```
//!
//! With a bucket, the sealed batches are objects there, and there is no log.
//!
//! The order of writes:
//!
//! - **Seal**: sync the batch file, name it, enter it in the catalog, add it to its leaf, answer.
//! - **Append**: sync the log, write the batch files, answer. Later: sync those, catalog, leaf, empty the log.
//! - **Delete**: tombstone in the catalog, take out of the leaves, and only then free the space.
//! - **Repair and restore**: write the record, sync, and only then take it off the lost list.
//!
//! Everything here blocks. The caller picks the threads.

mod batch_log;
mod blobs;
mod bucket_log;
mod catalog;
mod error;
mod head_log;
mod partition;
mod recover;
mod salvage;
mod settle;
mod shard;
mod trees;
mod upload;

pub use blobs::{BlockBucket, ObjectName};
pub use bucket_log::{BucketLog, Published};
pub use catalog::{ScrubMark, Usage};
pub use error::StoreError;
pub use head_log::{HeadLog, LogEntry, RECOVERY_DIR};
pub use partition::{DamageStats, Partition, RestoreTrust};
pub use salvage::Salvage;
pub use shard::{Metadata, SHARDS_DIR, Shard, ShardOptions, heads_prefix};
pub use trees::{CellFile, NodeFile, TableQuota};
pub use upload::{Sketching, Upload};
