//! The folder in which a device keeps its state.
//!
//! ```text
//! vault.key        the keys: the only file that cannot be fetched again
//! head             the newest head seen, and what the last audit found
//! vault.sketch     the sketch; kept-*.sketch are older ones that still cover lost blocks
//! deeds/           with public tags: each batch's manifest, as the cluster signed it
//! cache-<n>.redb   heads, and the index since the last paged checkpoint; a second is there only for a while
//! cache-<n>.sums   the checksums of that cache's pages
//! pages/           blocks of the checkpoint's pages
//! ```

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use surety_disk::sealed::Format;
use surety_env::{At, Disk, DiskError, FileLock, fresh_u64};
use surety_proof::PublicKey;
use surety_protocol::Tip;
use surety_sketch::RangeTree;
use surety_text::NextStep;

use crate::error::{ErrorKind, Result};
use crate::keys::kit::Keys;
use crate::platform::Pace;

const KEYS: Format = Format { magic: *b"SuretyVK", version: 1 };
const SEEN: Format = Format { magic: *b"SuretyHD", version: 2 };
const KEYS_FILE: &str = "vault.key";
const SEEN_FILE: &str = "head";
/// A folder with less room than this is not chosen for temporary files.
const TEMP_BYTES_MIN: u64 = 64 << 20;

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
    /// How many audits have begun. It picks the replicas that answer the next.
    #[serde(default)]
    pub audits: u32,
    /// Whether the vault has version 2 of the format. This file then has it too, so that an older release,
    /// which may find nothing left to replay, refuses the home.
    #[serde(default)]
    pub is_version_2: bool,
    /// The keys that were revoked from this home. No rotation gives them secrets, whatever the cluster says.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub revoked: Vec<PublicKey>,
}

impl Seen {
    fn save(&self, disk: &dyn Disk, dir: &Path, pace: Pace) -> Result<(), DiskError> {
        let format = Format { version: if self.is_version_2 { 2 } else { 1 }, ..SEEN };
        let path = dir.join(SEEN_FILE);
        if pace == Pace::Lazy { format.overwrite(disk, &path, self) } else { format.save(disk, &path, self) }
    }
}

pub(crate) struct Home {
    pub dir: PathBuf,
    /// The folder of a vault that has no server.
    pub vault_dir: Option<PathBuf>,
    pub disk: Arc<dyn Disk>,
    is_avoided: AtomicBool,
    /// While the home cannot be written: what `head` holds, and what it should.
    unsaved: Mutex<Option<(Seen, Seen)>>,
}

impl std::fmt::Debug for Home {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Home").field("dir", &self.dir).finish()
    }
}

/// The system's folders for temporary files, the preferred one first.
pub(crate) fn system_temp_dirs() -> [PathBuf; 3] {
    [std::env::temp_dir(), "/var/tmp".into(), "/dev/shm".into()]
}

impl Home {
    pub(crate) fn new(dir: PathBuf, disk: Arc<dyn Disk>) -> Self {
        Self { dir, vault_dir: None, disk, is_avoided: AtomicBool::new(false), unsaved: Mutex::new(None) }
    }

    /// The folders that no backup reads, no restore deletes and no mount hides.
    pub(crate) fn own_dirs(&self) -> impl Iterator<Item = &PathBuf> {
        std::iter::once(&self.dir).chain(&self.vault_dir)
    }

    fn lock_path(&self, what: &str) -> PathBuf {
        self.dir.join(format!("{what}.lock"))
    }

    pub(crate) fn wait_for_lock(&self, what: &str) -> Result<FileLock, DiskError> {
        let path = self.lock_path(what);
        self.disk.lock(&path).at("lock", &path)
    }

    pub(crate) fn try_lock(&self, what: &str) -> Result<Option<FileLock>, DiskError> {
        let path = self.lock_path(what);
        self.disk.try_lock(&path).at("lock", &path)
    }

    pub(crate) fn lock(&self, what: &str) -> Result<FileLock> {
        Ok(self.wait_for_lock(what)?)
    }

    /// As [`Self::lock`], for a reader. It goes without if the lock's file cannot be made.
    pub(crate) fn lock_to_read(&self, what: &str) -> Result<Option<FileLock>> {
        match self.wait_for_lock(what) {
            Err(error) if error.is_unwritable() => Ok(None),
            other => Ok(Some(other?)),
        }
    }

    /// Where nameless files go: the home, or else the first of the system's folders that has room.
    pub(crate) fn temp_dir(&self) -> PathBuf {
        let has_room = |dir: &PathBuf| {
            self.disk.check_writable(dir).is_ok()
                && self.disk.free_bytes(dir).is_ok_and(|bytes| bytes >= TEMP_BYTES_MIN)
        };
        let own = (!self.is_avoided.load(Relaxed)).then(|| self.dir.clone());
        own.clone()
            .into_iter()
            .chain(system_temp_dirs())
            .find(has_room)
            .or(own)
            .unwrap_or_else(std::env::temp_dir)
    }

    /// A disk can refuse writes and still claim to have room, as it does under a quota.
    pub(crate) fn avoid_for_temporary_files(&self) {
        self.is_avoided.store(true, Relaxed);
    }

    pub(crate) fn key_file(&self) -> Result<Option<KeyFile>> {
        KEYS.load(&*self.disk, &self.dir.join(KEYS_FILE)).map_err(|error| match error {
            DiskError::Damaged { .. } => ErrorKind::Failed.because(format!(
                "{error}; the vault itself is not affected: open it in a new home with {}",
                NextStep::Recover.with("KIT")
            )),
            other => other.into(),
        })
    }

    pub(crate) fn save_keys(&self, file: &KeyFile) -> Result<()> {
        Ok(KEYS.save(&*self.disk, &self.dir.join(KEYS_FILE), file)?)
    }

    pub(crate) fn change_keys(&self, change: impl FnOnce(&mut Keys)) -> Result<()> {
        let _lock = self.lock("init")?;
        let mut keys = self.keys()?;
        change(&mut keys);
        self.save_keys(&KeyFile { keys, enrolled: true })
    }

    pub(crate) fn discard_keys(&self) -> Result<()> {
        Ok(self.disk.discard(&self.dir.join(KEYS_FILE))?)
    }

    pub(crate) fn keys(&self) -> Result<Keys> {
        let dir = self.dir.display();
        match self.key_file()? {
            Some(KeyFile { keys, enrolled: true }) => Ok(keys),
            Some(_) => ErrorKind::NotFound.fail(format!(
                "setting up {dir} did not finish; run {} again",
                NextStep::SetUp.with("--invite")
            )),
            None => ErrorKind::NotFound.fail(format!(
                "there is no vault in {dir}; run {}, {} or {}, or name another --home",
                NextStep::SetUp.with("--local DIR"),
                NextStep::SetUp.with("--invite FILE"),
                NextStep::Recover.with("KIT")
            )),
        }
    }

    /// Fails if a device is set up here. Returns the keys of a set-up that did not finish.
    pub(crate) fn require_vacant(&self) -> Result<Option<KeyFile>> {
        let unfinished = self.key_file()?;
        if unfinished.as_ref().is_some_and(|file| file.enrolled) || self.has_leftovers()? {
            let dir = self.dir.display();
            return ErrorKind::Exists
                .fail(format!("{dir} already holds a vault's state; name another folder with --home"));
        }
        Ok(unfinished)
    }

    /// Whether another vault's state, without its keys, is lying here.
    fn has_leftovers(&self) -> Result<bool> {
        let names = self
            .disk
            .list(&self.dir)
            .map_err(|error| crate::Error::io(format!("list {}", self.dir.display()), error))?;
        Ok(names
            .iter()
            .any(|name| [SEEN_FILE, "cache-0.redb"].contains(&name.as_str()) || name.ends_with(".sketch")))
    }

    pub(crate) fn seen(&self) -> Result<Seen> {
        // Without the lock, it may be read while it is being overwritten.
        let saved =
            self.saved_seen().or_else(|_| self.lock_to_read(SEEN_FILE).and_then(|_lock| self.saved_seen()));
        Ok(self.with_unsaved(saved?))
    }

    fn saved_seen(&self) -> Result<Seen> {
        match SEEN.load(&*self.disk, &self.dir.join(SEEN_FILE)) {
            Ok(Some(seen)) => Ok(seen),
            // The head that the kit had is then the newest that is known.
            Ok(None) => Ok(Seen { tip: self.keys()?.tip, ..Seen::default() }),
            Err(error) if error.is_damage() => ErrorKind::Failed.fail(format!(
                "{error}, so a rollback could go unnoticed; run {} to trust the cluster's newest head",
                NextStep::AcceptHead
            )),
            Err(error) => Err(error.into()),
        }
    }

    fn with_unsaved(&self, saved: Seen) -> Seen {
        match &*self.unsaved.lock() {
            Some((base, changed)) if *base == saved => changed.clone(),
            _ => saved,
        }
    }

    /// If the home cannot be written, the change lasts only as long as this process.
    pub(crate) fn change_seen(&self, change: impl FnOnce(&mut Seen)) -> Result<()> {
        self.change_seen_at(Pace::Eager, change)
    }

    /// At either pace, the change is durable.
    pub(crate) fn change_seen_at(&self, pace: Pace, change: impl FnOnce(&mut Seen)) -> Result<()> {
        let lock = match self.wait_for_lock(SEEN_FILE) {
            Err(error) if !error.is_unwritable() => return Err(error.into()),
            other => other,
        };
        let saved = self.saved_seen()?;
        let mut seen = self.with_unsaved(saved.clone());
        change(&mut seen);
        let outcome = if seen == saved {
            Ok(())
        } else {
            lock.and_then(|_held| seen.save(&*self.disk, &self.dir, pace))
        };
        match outcome {
            Ok(()) => *self.unsaved.lock() = None,
            Err(error) if error.is_unwritable() => {
                if self.unsaved.lock().replace((saved, seen)).is_none() {
                    tracing::warn!("{error}; until then, this device cannot remember the newest head");
                }
            }
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    /// Whether all that [`Self::seen`] gives is on the disk.
    pub(crate) fn is_seen_saved(&self) -> bool {
        self.unsaved.lock().is_none()
    }

    /// Forgets every head seen. The keys that were revoked stay so, since the rollback may have undone just that.
    pub(crate) fn reset_seen(&self) -> Result<()> {
        let _lock = self.lock(SEEN_FILE)?;
        let revoked = match SEEN.load::<Seen>(&*self.disk, &self.dir.join(SEEN_FILE)) {
            Err(error) if error.is_damage() => Vec::new(),
            saved => saved?.map(|seen| seen.revoked).unwrap_or_default(),
        };
        Ok(Seen { epoch: fresh_u64(), revoked, ..Seen::default() }.save(
            &*self.disk,
            &self.dir,
            Pace::Eager,
        )?)
    }
}
