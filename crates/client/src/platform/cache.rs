//! The database that holds the heads and the index.
//!
//! Everything in it can be fetched again, so a cache that fails is replaced with an empty one: in the
//! home if it was damaged, and in a nameless file elsewhere if the home cannot be written.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use surety_disk::sealed::Format;
use surety_disk::{Db, DbOptions};
use surety_env::{At, DiskError, FileLock};

use crate::error::Result;
use crate::platform::home::Home;

pub(crate) const OPTIONS: DbOptions =
    DbOptions { format: Format { magic: *b"SuretyCC", version: 1 }, cache_bytes: 32 << 20, verify: false };
/// Each cache is a whole copy of the index. Further processes wait for the first.
const SLOTS_MAX: u32 = 16;

/// A cache, which no other process uses while this lives.
pub(crate) struct Cache {
    /// The database, and its file in the home if it has one.
    current: Mutex<(Arc<Db>, Option<PathBuf>)>,
    pub lock: Option<Arc<FileLock>>,
}

impl Cache {
    /// Takes the first cache of the home that is free.
    pub(crate) fn take(home: &Home) -> Result<Self> {
        let free = (0..SLOTS_MAX).find_map(|slot| Some((slot, try_slot(home, slot).transpose()?)));
        let (slot, lock) = free.unwrap_or_else(|| (0, home.wait_for_lock("cache-0")));
        let path = slot_path(home, slot);
        let opened = lock.and_then(|lock| Ok((open_or_create(home, &path)?, lock)));
        let (db, path, lock) = match opened {
            Ok((db, lock)) => (db, Some(path), Some(Arc::new(lock))),
            Err(error @ DiskError::Newer { .. }) => return Err(error.into()),
            Err(error) => (stand_in(home, &error)?, None, None),
        };
        Ok(Self { current: Mutex::new((Arc::new(db), path)), lock })
    }

    /// One that leaves nothing behind, however the process ends.
    pub(crate) fn nameless(home: &Home) -> Result<Self> {
        Ok(Self { current: Mutex::new((Arc::new(scratch(home)?), None)), lock: None })
    }

    pub(crate) fn db(&self) -> Arc<Db> {
        Arc::clone(&self.current.lock().0)
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.db().failure().is_some()
    }

    /// If the database has failed, puts an empty one in its place. The caller then fills it.
    pub(crate) fn replace_if_failed(&self, home: &Home) -> Result<()> {
        let mut current = self.current.lock();
        let Some(failure) = current.0.failure().cloned() else { return Ok(()) };
        let (db, path) = match current.1.clone().filter(|_| failure.is_damage) {
            Some(path) => {
                warn_of_rebuild(&failure.message);
                match create(home, &path) {
                    Ok(db) => (db, Some(path)),
                    Err(error) => (stand_in(home, &error)?, None),
                }
            }
            None => (stand_in(home, &failure.message)?, None),
        };
        *current = (Arc::new(db), path);
        Ok(())
    }
}

/// The home's caches that can be opened and that no process is using.
pub(crate) fn idle_caches(home: &Home) -> Vec<(Db, FileLock)> {
    let take = |slot| {
        let path = Some(slot_path(home, slot)).filter(|path| home.disk.exists(path).unwrap_or(false))?;
        let lock = try_slot(home, slot).ok()??;
        Some((open(home, &path).ok()?, lock))
    };
    (0..SLOTS_MAX).filter_map(take).collect()
}

/// An empty database for one piece of work.
pub(crate) fn scratch(home: &Home) -> Result<Db> {
    let dir = home.temp_dir();
    let file = home.disk.temporary(&dir).at("make a temporary file in", &dir)?;
    Ok(Db::nameless(file, dir, OPTIONS)?)
}

fn slot_path(home: &Home, slot: u32) -> PathBuf {
    home.dir.join(format!("cache-{slot}.redb"))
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

fn stand_in(home: &Home, cause: &dyn std::fmt::Display) -> Result<Db> {
    tracing::warn!("{cause}; until then, each command fetches the vault's index anew");
    home.avoid_for_temporary_files();
    scratch(home)
}
