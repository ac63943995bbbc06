//! Reading and writing a local file's extended attributes.

use std::ffi::OsStr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use rustix::fs::{self, CWD, XattrFlags};
use rustix::io::{Errno, Result};

/// Linux's limit for one value, and for the list of names.
const BYTES_MAX: usize = 64 << 10;
/// The first try, which is enough for nearly every file.
const BYTES_USUAL: usize = 512;

/// A file whose attributes are wanted.
pub(crate) enum Holder<'a> {
    Open(BorrowedFd<'a>),
    /// A last symbolic link is not followed.
    Path(PathBuf),
}

/// The path by which the system reaches what `fd` is open on, unless `/proc` is not mounted.
pub(crate) fn path_of(fd: BorrowedFd<'_>) -> Option<PathBuf> {
    static HAS_PROC: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/self/fd").is_dir());
    HAS_PROC.then(|| format!("/proc/self/fd/{}", fd.as_raw_fd()).into())
}

fn read(ask: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
    let mut usual = [0; BYTES_USUAL];
    match ask(&mut usual) {
        Err(Errno::RANGE) => {
            let mut largest = vec![0; BYTES_MAX];
            ask(&mut largest).map(|length| largest[..length].to_vec())
        }
        other => other.map(|length| usual[..length].to_vec()),
    }
}

impl Holder<'_> {
    /// The name `part` in the folder `dir`. Older kernels have no call that takes those two, so it is reached
    /// through `/proc`, or else by its `whole_path`.
    pub(crate) fn named(dir: BorrowedFd<'_>, part: &[u8], whole_path: impl FnOnce() -> PathBuf) -> Self {
        let part = OsStr::from_bytes(part);
        if dir.as_raw_fd() == CWD.as_raw_fd() {
            return Self::Path(part.into());
        }
        Self::Path(path_of(dir).map_or_else(whole_path, |dir| dir.join(part)))
    }

    /// None on a file system that has no such attributes.
    pub(crate) fn names(&self) -> Result<Vec<Vec<u8>>> {
        let list = read(|buffer| match self {
            Self::Open(file) => fs::flistxattr(file, buffer),
            Self::Path(path) => fs::llistxattr(path, buffer),
        });
        let list = list.or_else(|error| if error == Errno::NOTSUP { Ok(Vec::new()) } else { Err(error) })?;
        Ok(list.split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(<[u8]>::to_vec).collect())
    }

    pub(crate) fn get(&self, name: &[u8]) -> Result<Vec<u8>> {
        read(|buffer| match self {
            Self::Open(file) => fs::fgetxattr(file, name, buffer),
            Self::Path(path) => fs::lgetxattr(path, name, buffer),
        })
    }

    pub(crate) fn set(&self, name: &[u8], value: &[u8]) -> Result<()> {
        match self {
            Self::Open(file) => fs::fsetxattr(file, name, value, XattrFlags::empty()),
            Self::Path(path) => fs::lsetxattr(path, name, value, XattrFlags::empty()),
        }
    }

    pub(crate) fn remove(&self, name: &[u8]) -> Result<()> {
        match self {
            Self::Open(file) => fs::fremovexattr(file, name),
            Self::Path(path) => fs::lremovexattr(path, name),
        }
    }
}
