//! How much the shards' files take, for a node that has a limit or has been full.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use surety_env::Disk;
use tokio::time::Instant;

use crate::data_folder::disk_health::DiskHealth;

/// Measuring looks at every file, and takes at most one part in this many of the time.
const REST_FACTOR: u32 = 50;
/// A shard's folder, a tenant's, and its files.
const DEPTH: usize = 3;

#[derive(Debug)]
pub(crate) struct UsedSpace {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    health: Arc<DiskHealth>,
    last: Mutex<Option<Measurement>>,
}

#[derive(Clone, Copy, Debug)]
struct Measurement {
    bytes: u64,
    /// The disk's counts when it began.
    changes: u64,
    written_bytes: u64,
    next_at: Instant,
}

impl UsedSpace {
    pub(crate) fn new(disk: Arc<dyn Disk>, dir: PathBuf, health: Arc<DiskHealth>) -> Self {
        Self { disk, dir, health, last: Mutex::default() }
    }

    /// The last measurement and all that was written since, or a new measurement if one is due. It blocks.
    pub(crate) fn bytes(&self) -> u64 {
        let mut last = self.last.lock();
        let changes = self.health.changes.load(Relaxed);
        let written_bytes = self.health.written_bytes.load(Relaxed);
        let started = Instant::now();
        last.take_if(|last| last.changes != changes && last.next_at <= started);
        let last = last.get_or_insert_with(|| Measurement {
            bytes: self.disk.used_bytes(&self.dir, DEPTH),
            changes,
            written_bytes,
            next_at: Instant::now() + started.elapsed() * REST_FACTOR,
        });
        last.bytes + (written_bytes - last.written_bytes)
    }
}
