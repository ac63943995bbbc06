//! The one trait that all of Surety's disk access goes through.
//!
//! What is assumed of a disk: a write that was not synced may be lost, whole or by 512-byte
//! sectors; a name is durable only once its folder is synced; and any byte may rot at any time.

mod direct;
mod error;
mod real;
mod watched;

use std::fmt::Debug;
use std::io;
use std::path::{Path, PathBuf};

pub use direct::{AlignedBuffer, DIRECT_ALIGNMENT};
pub use error::{At, DiskError, is_damage, is_device_failure, is_full, is_unwritable};
pub use real::{RealDisk, close, sync_file_system};
pub use watched::{WatchedDisk, Watcher};

/// How to open a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For reading. It must exist.
    Read,
    /// As `Read`, from the disk and not from the page cache.
    Uncached,
    /// For reading and writing. It must exist.
    Update,
    /// For reading and writing. It is made, for its owner only, if it does not exist.
    Create,
    /// As `Create`, past the page cache. That takes writes of whole multiples of [`DIRECT_ALIGNMENT`].
    CreateUncached,
}

impl Access {
    pub(crate) fn creates(self) -> bool {
        matches!(self, Self::Create | Self::CreateUncached)
    }

    pub(crate) fn writes(self) -> bool {
        self.creates() || self == Self::Update
    }

    pub(crate) fn is_uncached(self) -> bool {
        matches!(self, Self::Uncached | Self::CreateUncached)
    }
}

/// A file system.
pub trait Disk: Debug + Send + Sync {
    /// Opens a file.
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>>;
    /// Makes one folder, for its owner only.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// The names in a folder, sorted. Names that are not UTF-8 are not Surety's and are left out.
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    /// Renames a file within its folder, over any file of the new name.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Unlinks a file, or an empty folder.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in a folder durable.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// Makes the files at `paths`, which `write` makes or changes, durable with their names. They are all in `dir`.
    fn write_together(
        &self,
        dir: &Path,
        paths: &[PathBuf],
        write: &mut dyn FnMut(usize, &dyn File) -> io::Result<()>,
    ) -> io::Result<()> {
        write_one_by_one(self, dir, paths, write)
    }
    /// The space left on the file system that holds `path`.
    fn free_bytes(&self, path: &Path) -> io::Result<u64>;
    /// The size of the file system that holds `path`.
    fn total_bytes(&self, path: &Path) -> io::Result<u64>;
    /// The space that the files in `dir` take, down to `depth` folders. Files that cannot be read are left out.
    fn used_bytes(&self, dir: &Path, depth: usize) -> u64;
    /// Fails if `dir` is on a read-only file system, or this process may not write to it.
    fn check_writable(&self, dir: &Path) -> io::Result<()>;
    /// The device and inode of `dir`. They change if another folder takes its name, as when a disk is unmounted.
    fn folder_id(&self, _dir: &Path) -> io::Result<(u64, u64)> {
        Ok((0, 0))
    }

    /// The topmost folder on the way to `dir` that is on the same file system.
    fn mount_point(&self, _dir: &Path) -> io::Result<PathBuf> {
        Ok("/".into())
    }

    /// Makes a file without a name, on the file system of `dir`. It is deleted when it is closed.
    fn temporary(&self, dir: &Path) -> io::Result<Box<dyn File>>;
    /// Takes a lock among the processes of this machine, and waits for it if need be.
    fn lock(&self, path: &Path) -> io::Result<FileLock>;
    /// Takes such a lock, or returns `None` if it is taken.
    fn try_lock(&self, path: &Path) -> io::Result<Option<FileLock>>;
}

fn write_one_by_one(
    disk: &(impl Disk + ?Sized),
    dir: &Path,
    paths: &[PathBuf],
    write: &mut dyn FnMut(usize, &dyn File) -> io::Result<()>,
) -> io::Result<()> {
    for (position, path) in paths.iter().enumerate() {
        let file = disk.open(path, Access::Create)?;
        write(position, &*file).and_then(|()| file.sync())?;
    }
    disk.sync_dir(dir)
}

/// An exclusive lock. It ends when it is dropped, or with its process.
#[derive(Debug)]
pub struct FileLock {
    _holder: Box<dyn Debug + Send + Sync>,
}

impl FileLock {
    pub(crate) fn held_by(holder: impl Debug + Send + Sync + 'static) -> Self {
        Self { _holder: Box::new(holder) }
    }
}

/// An open file.
pub trait File: Debug + Send + Sync {
    /// Fills `buffer` from `offset`, as far as the file goes. Returns how many bytes it read.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize>;
    /// Writes all of `bytes` at `offset`.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// The file's length.
    fn size(&self) -> io::Result<u64>;
    /// Cuts the file, or extends it with zeros.
    fn set_size(&self, bytes: u64) -> io::Result<()>;
    /// The space that the file takes.
    fn allocated_bytes(&self) -> io::Result<u64> {
        self.size()
    }
    /// Frees a stretch of the file. Its bytes must not be read again. Returns false if the file system cannot.
    fn punch(&self, offset: u64, bytes: u64) -> io::Result<bool>;
    /// Drops the file from the page cache, but for changes that are still to be written.
    fn evict(&self) {}
    /// Takes space on the disk for the file's first `bytes`, if the file system can.
    fn allocate(&self, _bytes: u64) -> io::Result<()> {
        Ok(())
    }
    /// A hint that a stretch will be synced soon, so that the disk may start on it.
    fn start_writeback(&self, _offset: u64, _bytes: u64) {}
    /// Makes the file's content and length durable.
    fn sync(&self) -> io::Result<()>;
}

impl dyn Disk + '_ {
    /// Makes a folder and its parents, durably, unless they exist.
    pub fn ensure_dir(&self, dir: &Path) -> Result<(), DiskError> {
        let made = match self.create_dir(dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && parent(dir) != dir => {
                self.ensure_dir(parent(dir))?;
                self.create_dir(dir)
            }
            other => other,
        };
        match made {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            // If the sync fails, the folder is removed. Otherwise the next call would find it, and skip the sync.
            other => other
                .and_then(|()| self.sync_dir(parent(dir)).inspect_err(|_| drop(self.remove(dir))))
                .at("create the folder", dir),
        }
    }

    /// Whether there is a file at `path`.
    pub fn exists(&self, path: &Path) -> Result<bool, DiskError> {
        match self.open(path, Access::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            other => other.map(|_| true).at("open", path),
        }
    }

    /// The names in `dir`. A folder that is missing has none.
    pub fn list_or_empty(&self, dir: &Path) -> Result<Vec<String>, DiskError> {
        match self.list(dir).at("list", dir) {
            Err(error) if error.is_missing() => Ok(Vec::new()),
            other => other,
        }
    }

    /// Whether the disk has exactly `bytes` in the file at `path`.
    pub fn holds(&self, path: &Path, bytes: &[u8]) -> Result<bool, DiskError> {
        let mut found = vec![0; bytes.len() + 1];
        match self.open(path, Access::Uncached).and_then(|file| file.read_at(0, &mut found)) {
            Err(error) if is_damage(&error) => Ok(false),
            other => other.map(|filled| found[..filled] == *bytes).at("read", path),
        }
    }

    /// Unlinks a file, if it is there.
    pub fn discard(&self, path: &Path) -> Result<(), DiskError> {
        match self.remove(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other.at("remove", path),
        }
    }

    /// Gives a synced file its final name, durably.
    pub fn publish(&self, from: &Path, to: &Path) -> Result<(), DiskError> {
        self.rename(from, to).and_then(|()| self.sync_dir(parent(to))).at("put in place", to)
    }

    /// Makes or replaces the file at `path` with what `fill` writes: all of it, durably, or nothing.
    pub fn replace<E: From<DiskError>>(
        &self,
        path: &Path,
        fill: impl FnOnce(Box<dyn File>) -> Result<(), E>,
    ) -> Result<(), E> {
        let draft = path.with_added_extension(DRAFT_EXTENSION);
        self.discard(&draft)?;
        let filled = self.open(&draft, Access::Create).at("create", path).map_err(E::from).and_then(fill);
        let synced = filled.and_then(|()| {
            Ok(self.open(&draft, Access::Update).and_then(|file| file.sync()).at("sync", path)?)
        });
        if synced.is_err() {
            // The first error is the one to report; a draft that stays is removed by the next try.
            let _ = self.remove(&draft);
        }
        synced?;
        Ok(self.publish(&draft, path)?)
    }

    /// As `replace`, with the content at hand.
    pub fn save(&self, path: &Path, bytes: &[u8]) -> Result<(), DiskError> {
        self.replace(path, |file| file.write_at(0, bytes).at("write", path))
    }
}

/// The extension of a file that is still being written. One that a crash left can be removed.
pub const DRAFT_EXTENSION: &str = "part";

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
