//! The operating system's files.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::direct::DirectFile;
use crate::{Access, Disk, File, FileLock};

/// The disk that everything but a fault test uses.
#[derive(Clone, Copy, Debug)]
pub struct RealDisk;

fn open(path: &Path, access: Access) -> io::Result<fs::File> {
    // Without O_NONBLOCK, a FIFO in the place of one of our files would block for ever.
    OpenOptions::new()
        .read(true)
        .write(access.writes())
        .create(access.creates())
        .mode(0o600)
        .custom_flags(libc::O_NONBLOCK)
        .open(path)
}

/// Up to this many files are synced one by one. One sync of the whole file system is quicker only for more,
/// since it also waits for what other programs have written.
const SEPARATE_SYNCS_MAX: usize = 24;
/// The unit in which `stat` counts a file's blocks, whatever the file system's own block size.
const STAT_BLOCK_BYTES: u64 = 512;

/// Whether [`sync_file_system`] is known to reach the device there, and to report a failed write.
fn can_sync_whole(folder: &fs::File) -> bool {
    let kernel = rustix::system::uname();
    let version =
        kernel.release().to_str().unwrap_or_default().split('.').map_while(|part| part.parse::<u32>().ok());
    let known = [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC, libc::BTRFS_SUPER_MAGIC, libc::TMPFS_MAGIC];
    version.ge([5, 8]) && rustix::fs::fstatfs(folder).is_ok_and(|stat| known.contains(&(stat.f_type as _)))
}

impl Disk for RealDisk {
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn File>> {
        let file = open(path, access)?;
        Ok(if access.is_uncached() { Box::new(DirectFile::new(file)) } else { Box::new(file) })
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        DirBuilder::new().mode(0o700).create(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(dir)? {
            names.extend(entry?.file_name().into_string());
        }
        names.sort_unstable();
        Ok(names)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path).or_else(|error| if path.is_dir() { fs::remove_dir(path) } else { Err(error) })
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        fs::File::open(dir)?.sync_all()
    }

    fn write_together(
        &self,
        dir: &Path,
        paths: &[PathBuf],
        write: &mut dyn FnMut(usize, &dyn File) -> io::Result<()>,
    ) -> io::Result<()> {
        let folder = fs::File::open(dir)?;
        if paths.len() <= SEPARATE_SYNCS_MAX || !can_sync_whole(&folder) {
            return super::write_one_by_one(self, dir, paths, write);
        }
        for (position, path) in paths.iter().enumerate() {
            write(position, &open(path, Access::Create)?)?;
        }
        sync_file_system(folder.as_fd())
    }

    fn free_bytes(&self, path: &Path) -> io::Result<u64> {
        let stats = rustix::fs::statvfs(path)?;
        Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
    }

    fn total_bytes(&self, path: &Path) -> io::Result<u64> {
        let stats = rustix::fs::statvfs(path)?;
        Ok(stats.f_blocks.saturating_mul(stats.f_frsize))
    }

    fn used_bytes(&self, dir: &Path, depth: usize) -> u64 {
        let size = |entry: fs::DirEntry| match entry.path().metadata() {
            Ok(found) if found.is_file() => found.blocks() * STAT_BLOCK_BYTES,
            Ok(_) if depth > 1 => self.used_bytes(&entry.path(), depth - 1),
            _ => 0,
        };
        dir.read_dir().into_iter().flatten().flatten().map(size).sum()
    }

    fn check_writable(&self, dir: &Path) -> io::Result<()> {
        use rustix::fs::StatVfsMountFlags;
        if rustix::fs::statvfs(dir).is_ok_and(|stats| stats.f_flag.contains(StatVfsMountFlags::RDONLY)) {
            return Err(rustix::io::Errno::ROFS.into());
        }
        Ok(rustix::fs::access(dir, rustix::fs::Access::WRITE_OK)?)
    }

    fn folder_id(&self, dir: &Path) -> io::Result<(u64, u64)> {
        dir.metadata().map(|folder| (folder.dev(), folder.ino()))
    }

    fn mount_point(&self, dir: &Path) -> io::Result<PathBuf> {
        let dir = std::path::absolute(dir)?;
        let device = dir.metadata()?.dev();
        let on_device =
            dir.ancestors().take_while(|above| above.metadata().is_ok_and(|folder| folder.dev() == device));
        Ok(on_device.last().unwrap_or(&dir).to_owned())
    }

    fn temporary(&self, dir: &Path) -> io::Result<Box<dyn File>> {
        Ok(Box::new(tempfile::tempfile_in(dir)?))
    }

    fn lock(&self, path: &Path) -> io::Result<FileLock> {
        let file = open_lock(path)?;
        file.lock()?;
        Ok(FileLock::held_by(file))
    }

    fn try_lock(&self, path: &Path) -> io::Result<Option<FileLock>> {
        let file = open_lock(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(FileLock::held_by(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}

impl File for fs::File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match FileExt::read_at(self, &mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(bytes) => filled += bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_size(&self, bytes: u64) -> io::Result<()> {
        self.set_len(bytes)
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        match rustix::fs::fallocate(self, rustix::fs::FallocateFlags::empty(), 0, bytes) {
            Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::NOSYS) => Ok(()),
            other => Ok(other?),
        }
    }

    fn allocated_bytes(&self) -> io::Result<u64> {
        Ok(self.metadata()?.blocks() * STAT_BLOCK_BYTES)
    }

    fn evict(&self) {
        // It fails only for what is no file.
        let _ = rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::DontNeed);
    }

    fn punch(&self, offset: u64, bytes: u64) -> io::Result<bool> {
        use rustix::fs::{FallocateFlags, fallocate};
        match fallocate(self, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, bytes) {
            Err(rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::NOSYS) => Ok(false),
            other => Ok(other.map(|()| true)?),
        }
    }

    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    fn start_writeback(&self, offset: u64, bytes: u64) {
        // SAFETY: the call takes no pointers, and the descriptor is open while `self` lives.
        // It waits for nothing, so a failed write is still reported by the sync that follows.
        unsafe {
            libc::sync_file_range(self.as_raw_fd(), offset as _, bytes as _, libc::SYNC_FILE_RANGE_WRITE)
        };
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

/// Closes a file, and reports the error that dropping it would hide.
#[allow(unsafe_code)]
pub fn close(file: fs::File) -> io::Result<()> {
    // SAFETY: the descriptor is owned, and is not used again. Linux closes it even when the call fails.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Makes all of the file system that `file` is on durable. Since Linux 5.8, it reports the writes that
/// have failed there since `file` was opened.
#[allow(unsafe_code)]
pub fn sync_file_system(file: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: the call takes no pointers, and the descriptor is open while it is borrowed.
    if unsafe { libc::syncfs(file.as_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// A lock that exists can be taken on a read-only disk too.
fn open_lock(path: &Path) -> io::Result<fs::File> {
    match open(path, Access::Create) {
        Err(error) if crate::is_unwritable(&error) => open(path, Access::Read).or(Err(error)),
        other => other,
    }
}
