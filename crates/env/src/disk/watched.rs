//! A disk that reports its failures, counts what is written, and is not used once it has gone.

use std::fmt::Debug;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::{Access, Disk, File, FileLock};

/// Who is told what a [`WatchedDisk`] sees.
pub trait Watcher: Debug + Send + Sync {
    /// Reading `path` has failed.
    fn read_failed(&self, path: &Path, error: &io::Error);
    /// Changing or syncing `path` has failed.
    fn change_failed(&self, path: &Path, error: &io::Error);
    /// A change has succeeded, and has written this many bytes.
    fn changed(&self, bytes: u64);
    /// Fails if the disk is no longer where it was. It is asked before anything is made, and before a file counts as missing.
    fn check_present(&self) -> io::Result<()>;
    /// Fails if open files may not be written any more. It must be quick.
    fn check_in_use(&self) -> io::Result<()>;
}

/// Passes every call on to another disk.
#[derive(Debug)]
pub struct WatchedDisk {
    disk: Arc<dyn Disk>,
    watcher: Arc<dyn Watcher>,
}

#[derive(Debug)]
struct WatchedFile {
    file: Box<dyn File>,
    path: PathBuf,
    watcher: Arc<dyn Watcher>,
}

impl dyn Watcher {
    /// If the disk has gone, an error that looks like damage is replaced by one that says so: the files may be fine.
    fn unless_gone<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.map_err(|error| {
            if crate::is_damage(&error) { self.check_present().err().unwrap_or(error) } else { error }
        })
    }

    fn read<T>(&self, path: &Path, outcome: io::Result<T>) -> io::Result<T> {
        self.unless_gone(outcome).inspect_err(|error| self.read_failed(path, error))
    }

    fn change<T>(&self, path: &Path, bytes: usize, outcome: io::Result<T>) -> io::Result<T> {
        self.unless_gone(outcome)
            .inspect(|_| self.changed(bytes as u64))
            .inspect_err(|error| self.change_failed(path, error))
    }
}

impl WatchedDisk {
    /// Watches `disk`.
    pub fn new(disk: Arc<dyn Disk>, watcher: Arc<dyn Watcher>) -> Self {
        Self { disk, watcher }
    }
}

impl Disk for WatchedDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        if access.writes() {
            self.watcher.check_present()?;
        }
        let file = self.watcher.unless_gone(self.disk.open(path, access)).inspect_err(|error| {
            if access.writes() {
                self.watcher.change_failed(path, error)
            } else {
                self.watcher.read_failed(path, error)
            }
        })?;
        Ok(Box::new(WatchedFile { file, path: path.to_owned(), watcher: Arc::clone(&self.watcher) }))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.watcher.check_present()?;
        self.watcher.change(path, 0, self.disk.create_dir(path))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.watcher.read(dir, self.disk.list(dir))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.watcher.check_in_use()?;
        self.watcher.change(to, 0, self.disk.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.watcher.check_in_use()?;
        self.watcher.change(path, 0, self.disk.remove(path))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.watcher.change(dir, 0, self.disk.sync_dir(dir))
    }

    fn write_together(
        &self,
        dir: &Path,
        paths: &[PathBuf],
        write: &mut dyn FnMut(usize, &dyn File) -> io::Result<()>,
    ) -> io::Result<()> {
        self.watcher.check_present()?;
        self.watcher.change(dir, 0, self.disk.write_together(dir, paths, write))
    }

    fn free_bytes(&self, path: &Path) -> io::Result<u64> {
        self.watcher.unless_gone(self.disk.free_bytes(path))
    }

    fn total_bytes(&self, path: &Path) -> io::Result<u64> {
        self.disk.total_bytes(path)
    }

    fn used_bytes(&self, dir: &Path, depth: usize) -> u64 {
        self.disk.used_bytes(dir, depth)
    }

    fn check_writable(&self, dir: &Path) -> io::Result<()> {
        self.disk.check_writable(dir)
    }

    fn folder_id(&self, dir: &Path) -> io::Result<(u64, u64)> {
        self.disk.folder_id(dir)
    }

    fn mount_point(&self, dir: &Path) -> io::Result<PathBuf> {
        self.disk.mount_point(dir)
    }

    fn temporary(&self, dir: &Path) -> io::Result<Box<dyn File>> {
        self.disk.temporary(dir)
    }

    fn lock(&self, path: &Path) -> io::Result<FileLock> {
        self.disk.lock(path)
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<FileLock>> {
        self.disk.try_lock(path)
    }
}

impl File for WatchedFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        self.watcher.read(&self.path, self.file.read_at(offset, buffer))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.watcher.check_in_use()?;
        self.watcher.change(&self.path, bytes.len(), self.file.write_at(offset, bytes))
    }

    fn size(&self) -> io::Result<u64> {
        self.watcher.read(&self.path, self.file.size())
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        self.file.allocated_bytes()
    }

    fn set_size(&self, bytes: u64) -> io::Result<()> {
        self.watcher.check_in_use()?;
        self.watcher.change(&self.path, 0, self.file.set_size(bytes))
    }

    fn punch(&self, offset: u64, bytes: u64) -> io::Result<bool> {
        self.watcher.check_in_use()?;
        self.watcher.change(&self.path, 0, self.file.punch(offset, bytes))
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        self.watcher.check_in_use()?;
        self.watcher.change(&self.path, 0, self.file.allocate(bytes))
    }

    fn start_writeback(&self, offset: u64, bytes: u64) {
        self.file.start_writeback(offset, bytes);
    }

    fn evict(&self) {
        self.file.evict();
    }

    fn sync(&self) -> io::Result<()> {
        self.watcher.change(&self.path, 0, self.file.sync())
    }
}
