//! The database that holds the heads and the index.
//!
//! Everything in it can be fetched again, so a cache that fails is replaced with an empty one: in the
//! home if it was damaged, and in a nameless file elsewhere if the home cannot be written.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use surety_disk::sealed::Format;
use surety_disk::{Db, DbOptions};
use surety_env::{Access, At, DiskError, FileLock};

use crate::error::Result;
use crate::platform::home::Home;

pub(crate) const OPTIONS: DbOptions =
    DbOptions { format: Format { magic: *b"SuretyCC", version: 1 }, cache_bytes: 32 << 20, verify: false };
/// A process that finds the cache in use takes another, until [`crate::housekeeping`] merges them. Past this
/// many, processes wait for the first.
const SLOTS_MAX: u32 = 16;

/// A smaller file is not worth compacting.
const COMPACTED_BYTES_MIN: u64 = 4 << 20;
const SUMS_EXTENSION: &str = "sums";

/// A cache, which no other process uses while this lives.
pub(crate) struct Cache {
    current: Mutex<OpenDb>,
    pub lock: Option<Arc<FileLock>>,
    /// Whether a checkpoint has replaced its rows, so that the file may be mostly free pages.
    pub needs_compaction: AtomicBool,
}

struct OpenDb {
    db: Arc<Db>,
    /// Its file in the home, or `None` if it is in a nameless file.
    path: Option<PathBuf>,
}

impl Cache {
    /// Takes the first cache of the home that is free, or else makes one.
    pub(crate) fn take(home: &Home) -> Result<Self> {
        let existing = existing_slots(home);
        let free = existing
            .iter()
            .copied()
            .chain(0..SLOTS_MAX)
            .find_map(|slot| Some((slot, try_slot(home, slot).transpose()?)));
        let (slot, lock) = free.unwrap_or_else(|| (0, home.wait_for_lock("cache-0")));
        let path = slot_path(home, slot);
        let opened = lock.and_then(|lock| Ok((open_or_create(home, &path)?, lock)));
        let (db, path, lock) = match opened {
            Ok((db, lock)) => (db, Some(path), Some(Arc::new(lock))),
            Err(error @ DiskError::Newer { .. }) => return Err(error.into()),
            Err(error) => (fall_back_to_scratch(home, &error)?, None, None),
        };
        Ok(Self {
            current: Mutex::new(OpenDb { db: Arc::new(db), path }),
            lock,
            needs_compaction: false.into(),
        })
    }

    /// One that leaves nothing behind, however the process ends.
    pub(crate) fn nameless(home: &Home) -> Result<Self> {
        Ok(Self {
            current: Mutex::new(OpenDb { db: Arc::new(scratch(home)?), path: None }),
            lock: None,
            needs_compaction: false.into(),
        })
    }

    pub(crate) fn db(&self) -> Arc<Db> {
        Arc::clone(&self.current.lock().db)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.db().failure().is_some()
    }

    /// Whether it is in the home, and no index that has outlived its operation reads from it.
    pub(crate) fn is_idle(&self) -> bool {
        self.lock.as_ref().is_some_and(|lock| Arc::strong_count(lock) == 1)
    }

    /// The space that its file takes, if it is idle.
    pub(crate) fn idle_bytes(&self, home: &Home) -> Option<u64> {
        let path = self.current.lock().path.clone().filter(|_| self.is_idle())?;
        home.disk.open(&path, Access::Read).and_then(|file| file.allocated_bytes()).ok()
    }

    /// Gives back the space of the rows that a checkpoint has replaced. No operation may be running.
    pub(crate) fn compact(&self, home: &Home) -> Result<()> {
        let Some(bytes) = self.idle_bytes(home) else { return Ok(()) };
        if !self.needs_compaction.swap(false, Relaxed) || bytes < COMPACTED_BYTES_MIN {
            return Ok(());
        }
        self.rewrite(home)
    }

    /// Copies its rows to a new file. No operation may be running.
    pub(crate) fn rewrite(&self, home: &Home) -> Result<()> {
        let mut current = self.current.lock();
        let Some(path) = current.path.clone() else { return Ok(()) };
        let draft = path.with_extension("new");
        let copied = current.db.copy_to(Arc::clone(&home.disk), &draft);
        let outcome = copied
            .and_then(|()| home.disk.publish(&draft, &path))
            .inspect_err(|_| drop(home.disk.discard(&draft)));
        // Whichever file has the name now, the old checksums must not be saved for it.
        current.db.condemn();
        current.db.retire();
        home.disk.discard(&path.with_extension(SUMS_EXTENSION))?;
        current.db = Arc::new(open_or_create(home, &path)?);
        Ok(outcome?)
    }

    /// If the database has failed, puts an empty one in its place. The caller then fills it.
    pub(crate) fn replace_if_failed(&self, home: &Home) -> Result<()> {
        let mut current = self.current.lock();
        let Some(failure) = current.db.failure().cloned() else { return Ok(()) };
        let (db, path) = match current.path.clone().filter(|_| failure.is_damage) {
            Some(path) => {
                warn_of_rebuild(&failure.message);
                match create(home, &path) {
                    Ok(db) => (db, Some(path)),
                    Err(error) => (fall_back_to_scratch(home, &error)?, None),
                }
            }
            None => (fall_back_to_scratch(home, &failure.message)?, None),
        };
        *current = OpenDb { db: Arc::new(db), path };
        Ok(())
    }
}

/// One of the home's caches that no process is using.
pub(crate) struct IdleCache {
    pub db: Db,
    path: PathBuf,
    _lock: FileLock,
}

impl IdleCache {
    pub(crate) fn delete(self, home: &Home) -> Result<()> {
        drop(self.db);
        home.disk.discard(&self.path)?;
        Ok(home.disk.discard(&self.path.with_extension(SUMS_EXTENSION))?)
    }
}

/// Those that can be opened.
pub(crate) fn idle_caches(home: &Home) -> Vec<IdleCache> {
    let take = |slot| {
        let path = slot_path(home, slot);
        let lock = try_slot(home, slot).ok()??;
        Some(IdleCache { db: open(home, &path).ok()?, path, _lock: lock })
    };
    existing_slots(home).into_iter().filter_map(take).collect()
}

/// Whether another process may be using the home.
pub(crate) fn has_several_caches(home: &Home) -> bool {
    existing_slots(home).len() > 1
}

fn existing_slots(home: &Home) -> Vec<u32> {
    let names = home.disk.list(&home.dir).unwrap_or_default();
    (0..SLOTS_MAX).filter(|slot| names.contains(&file_name(*slot))).collect()
}

fn file_name(slot: u32) -> String {
    format!("cache-{slot}.redb")
}

/// An empty database for one piece of work.
pub(crate) fn scratch(home: &Home) -> Result<Db> {
    let dir = home.temp_dir();
    let file = home.disk.temporary(&dir).at("make a temporary file in", &dir)?;
    Ok(Db::nameless(file, dir, OPTIONS)?)
}

fn slot_path(home: &Home, slot: u32) -> PathBuf {
    home.dir.join(file_name(slot))
}

fn try_slot(home: &Home, slot: u32) -> Result<Option<FileLock>, DiskError> {
    home.try_lock(&format!("cache-{slot}"))
}

fn open(home: &Home, path: &Path) -> Result<Db, DiskError> {
    Db::open_checked(Arc::clone(&home.disk), path.to_owned(), OPTIONS)
}

fn create(home: &Home, path: &Path) -> Result<Db, DiskError> {
    Db::create(&*home.disk, path, OPTIONS.format)?;
    open(home, path)
}

fn open_or_create(home: &Home, path: &Path) -> Result<Db, DiskError> {
    match open(home, path) {
        Err(error) if error.is_missing() => create(home, path),
        Err(error) if error.is_damage() => {
            warn_of_rebuild(&error);
            create(home, path)
        }
        other => other,
    }
}

fn warn_of_rebuild(cause: &dyn std::fmt::Display) {
    tracing::warn!("{cause}; it is only a cache, and is rebuilt from the cluster");
}

fn fall_back_to_scratch(home: &Home, cause: &dyn std::fmt::Display) -> Result<Db> {
    tracing::warn!("{cause}; until then, each command fetches the vault's index anew");
    home.avoid_for_temporary_files();
    scratch(home)
}
