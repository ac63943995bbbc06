//! What Surety takes from the machine that it runs on: the clock, randomness, tasks, the disk and a bucket.
//!
//! No other library reads the time of day, draws random bytes or starts a task by itself. That is what lets
//! the simulator run the real code on one thread, and replay a run from its seed.
//!
//! A [`Disk`] or a [`Bucket`] is handed to whoever needs one. The rest belongs to the calling task, as tokio's timers do:
//! it is the machine's own, unless the task is part of a simulated process.

mod bucket;
mod clock;
mod disk;
mod page_cache;
mod random;
#[cfg(feature = "simulation")]
pub mod sim;
mod task;
mod wait;

pub use bucket::{Bucket, BucketError, BucketFault, ListedObject};
pub use clock::{unix_seconds, unix_time, uptime_seconds};
pub use disk::{
    Access, AlignedBuffer, At, DIRECT_ALIGNMENT, DRAFT_EXTENSION, Disk, DiskError, File, FileLock, RealDisk,
    WatchedDisk, Watcher, close, is_damage, is_device_failure, is_full, is_unwritable, sync_file_system,
};
pub use page_cache::CacheGuard;
pub use random::{fill_fresh, fresh_bytes, fresh_u64, time_ordered_id};
pub use task::{Runtime, Task, TaskError, TaskSet, cores, spawn, spawn_blocking, spawn_local};
pub use wait::{WaitMutex, WaitMutexGuard, block_on, block_on_unless_cancelled, is_cancelled};
