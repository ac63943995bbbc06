//! The blocks that hold a checkpoint's pages, kept in the home for every process that uses it.
//!
//! A block never changes, and whoever reads one checks a page's hash. So the files need no lock and no sync,
//! and any of them may go at any time.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use quick_cache::sync::Cache;
use surety_env::{Access, Disk};
use surety_sketch::hash::xxh3_64;
use surety_sketch::{BatchId, BlockId, RangeTree};

use crate::platform::home::Home;

const PAGES_DIR: &str = "pages";
const MEMORY_BYTES: usize = 4 << 20;
/// What a file takes at least, and about what its name takes in the folder.
const FILE_BYTES_MIN: u64 = 4096;
const NAME_BYTES: u64 = 128;

pub(crate) struct BlockCache {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    block_bytes: usize,
    bytes_max: u64,
    /// False if it is to leave nothing on the disk, or the disk has refused.
    is_writing: AtomicBool,
    /// Since it was last trimmed.
    written_bytes: AtomicU64,
    memory: Cache<BlockId, Bytes>,
}

fn name_of(id: BlockId) -> String {
    format!("{}-{:032x}-{}", id.batch.shard, u128::from_be_bytes(id.batch.uuid), id.index)
}

fn block_named(name: &str) -> Option<BlockId> {
    let mut parts = name.splitn(3, '-');
    let shard = surety_sketch::ShardId(parts.next()?.parse().ok()?);
    let uuid = u128::from_str_radix(parts.next()?, 16).ok()?.to_be_bytes();
    Some(BatchId { shard, uuid }.block(parts.next()?.parse().ok()?))
}

impl BlockCache {
    pub(crate) fn new(home: &Home, block_bytes: usize, bytes_max: u64) -> Self {
        Self {
            disk: Arc::clone(&home.disk),
            dir: home.dir.join(PAGES_DIR),
            block_bytes,
            bytes_max,
            is_writing: (bytes_max > 0).into(),
            written_bytes: 0.into(),
            memory: Cache::new(MEMORY_BYTES / block_bytes),
        }
    }

    fn file_bytes(&self) -> u64 {
        FILE_BYTES_MIN.max(self.block_bytes as u64) + NAME_BYTES
    }

    /// How many blocks are worth fetching before they are needed.
    pub(crate) fn room_to_read_ahead(&self) -> u64 {
        if self.is_writing.load(Relaxed) { self.bytes_max / 8 / self.file_bytes() } else { 0 }
    }

    pub(crate) fn has(&self, id: BlockId) -> bool {
        self.disk.exists(&self.dir.join(name_of(id))).unwrap_or(false)
    }

    pub(crate) fn get(&self, id: BlockId) -> Option<Bytes> {
        self.memory.get(&id).or_else(|| {
            let file = self.disk.open(&self.dir.join(name_of(id)), Access::Read).ok()?;
            let mut plain = vec![0; self.block_bytes];
            let length = file.read_at(0, &mut plain).ok()?;
            let plain = Bytes::from(plain).slice(..length);
            self.memory.insert(id, plain.clone());
            Some(plain)
        })
    }

    pub(crate) fn put(&self, id: BlockId, plain: &[u8]) {
        self.memory.insert(id, Bytes::copy_from_slice(plain));
        if !self.is_writing.load(Relaxed) {
            return;
        }
        let write = || self.disk.open(&self.dir.join(name_of(id)), Access::Create)?.write_at(0, plain);
        if write().is_err() && (self.disk.ensure_dir(&self.dir).is_err() || write().is_err()) {
            self.is_writing.store(false, Relaxed);
        }
        if self.written_bytes.fetch_add(self.file_bytes(), Relaxed) > self.bytes_max / 8 {
            self.trim(self.bytes_max, None);
        }
    }

    /// Deletes the blocks that are not among `needed`, and then any until the rest take `bytes_max`.
    /// Which ones is as good as random, so a scan of more than fits still finds some.
    pub(crate) fn trim(&self, bytes_max: u64, needed: Option<&RangeTree>) {
        self.written_bytes.store(0, Relaxed);
        let mut names = self.disk.list(&self.dir).unwrap_or_default();
        names.retain(|name| block_named(name).is_some());
        let is_needed =
            |name: &String| needed.zip(block_named(name)).is_none_or(|(needed, id)| needed.contains(id));
        let (mut kept, mut unwanted): (Vec<_>, Vec<_>) = names.into_iter().partition(is_needed);
        let room = (bytes_max.min(self.bytes_max) / self.file_bytes()) as usize;
        if kept.len() > room {
            kept.sort_by_cached_key(|name| xxh3_64(name.as_bytes()));
            unwanted.extend(kept.drain(room..));
        }
        for name in unwanted {
            // One that stays only takes room.
            let _ = self.disk.discard(&self.dir.join(name));
        }
    }
}
