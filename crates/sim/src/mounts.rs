//! Several disks as one tree of folders.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use surety_env::{Access, Disk, File, FileLock};

/// Each disk with the folder that it is mounted on. The first also has every other path.
#[derive(Debug)]
pub(crate) struct Mounts(pub Vec<(PathBuf, Arc<dyn Disk>)>);

impl Mounts {
    fn position(&self, path: &Path) -> usize {
        self.0.iter().position(|(dir, _)| path.starts_with(dir)).unwrap_or(0)
    }

    fn of(&self, path: &Path) -> &dyn Disk {
        &*self.0[self.position(path)].1
    }
}

impl Disk for Mounts {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        self.of(path).open(path, access)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.of(path).create_dir(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        self.of(dir).list(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.of(from).rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.of(path).remove(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.of(dir).sync_dir(dir)
    }

    fn free_bytes(&self, path: &Path) -> io::Result<u64> {
        self.of(path).free_bytes(path)
    }

    fn total_bytes(&self, path: &Path) -> io::Result<u64> {
        self.of(path).total_bytes(path)
    }

    fn used_bytes(&self, dir: &Path, depth: usize) -> u64 {
        self.of(dir).used_bytes(dir, depth)
    }

    fn check_writable(&self, dir: &Path) -> io::Result<()> {
        self.of(dir).check_writable(dir)
    }

    fn temporary(&self, dir: &Path) -> io::Result<Box<dyn File>> {
        self.of(dir).temporary(dir)
    }

    fn lock(&self, path: &Path) -> io::Result<FileLock> {
        self.of(path).lock(path)
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<FileLock>> {
        self.of(path).try_lock(path)
    }

    fn folder_id(&self, dir: &Path) -> io::Result<(u64, u64)> {
        Ok((self.position(dir) as u64, self.of(dir).folder_id(dir)?.1))
    }
}
