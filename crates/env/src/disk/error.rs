//! What can go wrong with a file.

use std::io;
use std::path::{Path, PathBuf};

use crate::{BucketError, BucketFault};

/// A failure, and the file that it is about.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    /// The system refused.
    #[error("cannot {action} {}: {}", path.display(), explain(error))]
    Io {
        /// What was being done.
        action: &'static str,
        /// To which file.
        path: PathBuf,
        /// The system's answer.
        error: io::Error,
    },
    /// The file is not what was written.
    #[error("{} is {how}", path.display())]
    Damaged {
        /// The file.
        path: PathBuf,
        /// "empty", or "damaged or cut short".
        how: &'static str,
    },
    /// The bucket that is used in place of files has failed. That is never damage.
    #[error(transparent)]
    Bucket(#[from] BucketError),
    /// A later release wrote the file.
    #[error("{} has format version {found} and this release reads up to {known}; upgrade Surety", path.display())]
    Newer {
        /// The file.
        path: PathBuf,
        /// Its version.
        found: u16,
        /// The newest version that this release reads.
        known: u16,
    },
}

impl DiskError {
    /// The file at `path` is not what was written.
    pub fn damaged(path: &Path) -> Self {
        Self::Damaged { path: path.to_owned(), how: "damaged or cut short" }
    }

    /// The file at `path` should not be empty, and is.
    pub fn empty(path: &Path) -> Self {
        Self::Damaged { path: path.to_owned(), how: "empty" }
    }

    /// The file that it is about.
    pub fn path(&self) -> &Path {
        match self {
            Self::Io { path, .. } | Self::Damaged { path, .. } | Self::Newer { path, .. } => path,
            Self::Bucket(error) => Path::new(&error.url),
        }
    }

    /// Whether the disk has no room.
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Io { error, .. } if is_full(error))
            || self.bucket_fault() == Some(BucketFault::Full)
    }

    /// Whether the disk is full or read-only, or the file may not be written.
    pub fn is_unwritable(&self) -> bool {
        matches!(self, Self::Io { error, .. } if is_unwritable(error))
            || matches!(self.bucket_fault(), Some(BucketFault::Full | BucketFault::Denied))
    }

    /// Whether the disk is not mounted, or the bucket cannot be reached. That says nothing about what is stored.
    pub fn is_away(&self) -> bool {
        matches!(self, Self::Io { error, .. } if error.kind() == io::ErrorKind::NotConnected)
            || self.bucket_fault() == Some(BucketFault::Unreachable)
    }

    /// What went wrong, if it is about a bucket.
    pub fn bucket_fault(&self) -> Option<BucketFault> {
        if let Self::Bucket(error) = self { Some(error.fault) } else { None }
    }

    /// Whether the file is not there.
    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Io { error, .. } if error.kind() == io::ErrorKind::NotFound)
    }

    /// Whether the file is missing, unreadable or wrong, so that only rebuilding it helps.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Io { error, .. } => is_damage(error),
            Self::Damaged { .. } => true,
            Self::Newer { .. } | Self::Bucket(_) => false,
        }
    }
}

/// Whether `error` says that the disk has no room.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether `error` says that the disk is full or read-only, or that the file may not be written.
pub fn is_unwritable(error: &io::Error) -> bool {
    is_full(error)
        || matches!(error.kind(), io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::PermissionDenied)
}

/// Whether `error` says that data is gone. Running out of descriptors, say, says nothing of the data.
pub fn is_damage(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof | io::ErrorKind::IsADirectory
    ) || is_device_failure(error)
}

/// Whether `error` says that the disk or its file system is failing.
pub fn is_device_failure(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EBADMSG | libc::ENODATA | EUCLEAN))
}

/// Linux's "structure needs cleaning", which ext4 and XFS give for their own damage.
const EUCLEAN: i32 = 117;

fn explain(error: &io::Error) -> String {
    if is_full(error) {
        "the disk is full; free some space and try again".to_owned()
    } else {
        error.to_string()
    }
}

/// Names the file and the action in an I/O error.
pub trait At<T> {
    /// `action` completes "cannot …", before the path.
    fn at(self, action: &'static str, path: &Path) -> Result<T, DiskError>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, action: &'static str, path: &Path) -> Result<T, DiskError> {
        self.map_err(|error| DiskError::Io { action, path: path.to_owned(), error })
    }
}
