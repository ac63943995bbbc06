//! Simulated processes, disks and buckets, for tests.

mod coroutine;
mod memory_bucket;
mod memory_disk;
mod memory_file;
mod process;
mod recording_disk;
mod seeded;

pub(crate) use coroutine::block_on;
pub use memory_bucket::{BucketFaults, MemoryBucket};
pub use memory_disk::{DiskFaults, MemoryDisk};
pub use process::Process;
pub use recording_disk::RecordingDisk;
pub(crate) use seeded::{fill_seeded, seeded_milliseconds};
