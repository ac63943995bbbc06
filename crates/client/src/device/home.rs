//! The folder in which a device keeps its state.
//!
//! ```text
//! vault.key        the keys: the only file that cannot be fetched again
//! head             the newest head seen, and what the last audit found
//! vault.sketch     the sketch; kept-*.sketch are older ones that still cover lost blocks
//! deeds/           with public tags: each batch's manifest, as the cluster signed it
//! cache-<n>.redb   heads and the index; each process that runs at the same time takes its own
//! ```

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use surety_disk::sealed::Format;
use surety_disk::{Db, DbOptions, Disk, DiskError, FileLock, RealDisk};
use surety_sketch::RangeTree;
use surety_wire::Tip;

use super::kit::Keys;
use crate::error::{ErrorKind, Result};

const KEYS: Format = Format { magic: *b"SuretyVK", version: 1 };
const SEEN: Format = Format { magic: *b"SuretyHD", version: 1 };
const CACHE: DbOptions =
    DbOptions { format: Format { magic: *b"SuretyCC", version: 1 }, cache_bytes: 32 << 20, verify: false };
const KEYS_FILE: &str = "vault.key";
const SEEN_FILE: &str = "head";
/// Each cache is a whole copy of the index. Further processes wait for the first.
const CACHES_MAX: u32 = 16;

pub(crate) const DISK: &dyn Disk = &RealDisk;

/// The content of `vault.key`.
#[derive(Serialize, Deserialize)]
pub(crate) struct KeyFile {
    pub keys: Keys,
    /// False from just before the invite is spent until the node has answered.
    pub enrolled: bool,
}

/// The content of `head`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub tip: Tip,
    /// Changes when a rollback is accepted. A cache of another epoch is emptied.
    pub epoch: u64,
    /// Blocks that audits could not mend.
    pub lost: RangeTree,
    /// When a full audit last ended, in seconds since 1970.
    pub audited: Option<u64>,
    /// Where the cluster's nodes last were.
    pub addresses: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct Home {
    pub dir: PathBuf,
}

/// A cache, which no other process uses while this lives.
pub(crate) struct Cache {
    pub db: Db,
    path: PathBuf,
    pub lock: Arc<FileLock>,
}

/// A database for one piece of work. Dropping it deletes it.
pub(crate) struct Scratch {
    pub db: Db,
    _file: tempfile::TempPath,
}

impl Cache {
    /// Only the holder of [`super::Device::writing`] may have one.
    pub(crate) fn scratch(&self) -> Result<Scratch> {
        let path = self.path.with_extension("scratch");
        Db::create(DISK, &path, CACHE.format)?;
        let file = tempfile::TempPath::try_from_path(&path)
            .map_err(|error| crate::Error::io("use the home", error))?;
        Ok(Scratch { db: Db::open(Arc::new(RealDisk), path, CACHE)?, _file: file })
    }
}

impl Home {
    pub(crate) fn new(dir: PathBuf) -> Self {
        Self { dir }
    }

    pub(crate) fn lock(&self, what: &str) -> Result<FileLock> {
        Ok(FileLock::wait(&self.dir.join(format!("{what}.lock")))?)
    }

    pub(crate) fn key_file(&self) -> Result<Option<KeyFile>> {
        KEYS.load(DISK, &self.dir.join(KEYS_FILE)).map_err(|error| match error {
            DiskError::Damaged { .. } => ErrorKind::Failed.because(format!(
                "{error}; the vault itself is not affected: open it in a new home with `surety init --recover KIT`"
            )),
            other => other.into(),
        })
    }

    pub(crate) fn save_keys(&self, file: &KeyFile) -> Result<()> {
        Ok(KEYS.save(DISK, &self.dir.join(KEYS_FILE), file)?)
    }

    pub(crate) fn discard_keys(&self) -> Result<()> {
        Ok(DISK.discard(&self.dir.join(KEYS_FILE))?)
    }

    pub(crate) fn keys(&self) -> Result<Keys> {
        let dir = self.dir.display();
        match self.key_file()? {
            Some(KeyFile { keys, enrolled: true }) => Ok(keys),
            Some(_) => ErrorKind::NotFound.fail(format!("setting up {dir} did not finish; run `surety init --invite` again")),
            None => ErrorKind::NotFound.fail(format!(
                "there is no vault in {dir}; run `surety init --invite FILE`, or `surety init --recover KIT`, or name another --home"
            )),
        }
    }

    /// Whether another vault's state, without its keys, is lying here.
    pub(crate) fn has_leftovers(&self) -> Result<bool> {
        let names = DISK
            .list(&self.dir)
            .map_err(|error| crate::Error::io(format!("list {}", self.dir.display()), error))?;
        Ok(names
            .iter()
            .any(|name| [SEEN_FILE, "cache-0.redb"].contains(&name.as_str()) || name.ends_with(".sketch")))
    }

    pub(crate) fn seen(&self) -> Result<Seen> {
        match SEEN.load(DISK, &self.dir.join(SEEN_FILE)) {
            Err(error @ DiskError::Damaged { .. }) => ErrorKind::Failed.fail(format!(
                "{error}, so a rollback could go unnoticed; run `surety head accept` to trust the cluster's newest head"
            )),
            other => Ok(other?.unwrap_or_default()),
        }
    }

    pub(crate) fn change_seen(&self, change: impl FnOnce(&mut Seen)) -> Result<()> {
        let _lock = self.lock(SEEN_FILE)?;
        let before = self.seen()?;
        let mut seen = before.clone();
        change(&mut seen);
        if seen != before {
            SEEN.save(DISK, &self.dir.join(SEEN_FILE), &seen)?;
        }
        Ok(())
    }

    /// Forgets every head seen.
    pub(crate) fn reset_seen(&self) -> Result<()> {
        let _lock = self.lock(SEEN_FILE)?;
        Ok(SEEN.save(DISK, &self.dir.join(SEEN_FILE), &Seen { epoch: rand::random(), ..Seen::default() })?)
    }

    /// Takes the first cache that is free. One that is damaged is made anew.
    pub(crate) fn cache(&self) -> Result<Cache> {
        let free = (0..CACHES_MAX).find_map(|slot| Some((slot, self.try_slot(slot)?)));
        let (slot, lock) = match free {
            Some((slot, lock)) => (slot, lock?),
            None => (0, self.lock("cache-0")?),
        };
        self.open_cache(slot, lock)
    }

    /// The caches that exist and that no process is using.
    pub(crate) fn other_caches(&self) -> Result<Vec<Cache>> {
        let slots = (0..CACHES_MAX).filter(|slot| self.dir.join(format!("cache-{slot}.redb")).exists());
        slots
            .filter_map(|slot| Some(self.try_slot(slot)?.and_then(|lock| self.open_cache(slot, lock))))
            .collect()
    }

    fn try_slot(&self, slot: u32) -> Option<Result<FileLock>> {
        FileLock::try_take(&self.dir.join(format!("cache-{slot}.lock"))).map_err(Into::into).transpose()
    }

    fn open_cache(&self, slot: u32, lock: FileLock) -> Result<Cache> {
        let path = self.dir.join(format!("cache-{slot}.redb"));
        let open = || Db::open(Arc::new(RealDisk), path.clone(), CACHE);
        let db = match open() {
            Err(error) if error.is_damage() => {
                if !error.is_missing() {
                    tracing::warn!("{error}; it is only a cache, and is rebuilt from the cluster");
                }
                Db::create(DISK, &path, CACHE.format)?;
                open()?
            }
            other => other?,
        };
        Ok(Cache { db, path, lock: Arc::new(lock) })
    }
}
