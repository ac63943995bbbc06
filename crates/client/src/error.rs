//! Why an operation failed.

use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use surety_env::{DiskError, TaskError};
use surety_flexlist::ListError;
use surety_protocol::token::TokenFileError;
use surety_protocol::{Code, HeadError};
use surety_transport::LinkError;

/// What kind of failure it was, for a program to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An argument is wrong in itself.
    Invalid,
    /// There is no such name, commit or vault.
    NotFound,
    /// Something is in the way.
    Exists,
    /// The key is not let in, or its role does not allow this.
    Denied,
    /// The quota is used up, or a disk is full.
    NoRoom,
    /// Another device changed what this operation relied on. It can be tried again.
    Conflict,
    /// A prune cleared away an upload, or data that it relied on; or the clock jumped during it. It can be tried again.
    Expired,
    /// Stored data is damaged, and could not be mended.
    Damaged,
    /// The cluster sent something that does not verify.
    Rejected,
    /// The cluster's newest head is not one that follows what this device has seen.
    RolledBack,
    /// The cluster could not be reached. That says nothing about the data.
    Unreachable,
    /// The operation's future was dropped.
    Interrupted,
    /// Anything else. A later release may give some of these a kind of their own.
    Failed,
}

/// A failure. Its text names the cause and the next step, and is safe to print on a terminal.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    /// It is only ever read, so a panic cannot leave it half changed.
    source: Option<Arc<AssertUnwindSafe<Source>>>,
    /// Whether the cause is a file of the home that cannot be written.
    pub(crate) is_home_unwritable: bool,
}

type Source = Box<dyn std::error::Error + Send + Sync>;

impl Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.source.as_ref()?.0)
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// Its kind.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// An I/O error; `doing` completes "cannot …".
    pub(crate) fn io(doing: impl Display, error: impl Into<std::io::Error>) -> Self {
        let error = error.into();
        let explained = if surety_env::is_full(&error) {
            ErrorKind::NoRoom
                .because(format!("cannot {doing}: the disk is full; free some space and try again"))
        } else {
            ErrorKind::Failed.because(format!("cannot {doing}: {error}"))
        };
        explained.with_source(error)
    }

    fn with_source(self, source: impl Into<Source>) -> Self {
        Self { source: Some(Arc::new(AssertUnwindSafe(source.into()))), ..self }
    }
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl Display) -> Error {
        let message = surety_text::printable(message.to_string().as_bytes());
        Error { kind: self, message, source: None, is_home_unwritable: false }
    }

    pub(crate) fn fail<T>(self, message: impl Display) -> Result<T> {
        Err(self.because(message))
    }
}

impl From<LinkError> for Error {
    fn from(error: LinkError) -> Self {
        let kind = match &error {
            _ if error.is_unanswered() => ErrorKind::Unreachable,
            LinkError::Resumed => ErrorKind::Expired,
            LinkError::Refused(refusal) => match refusal.code {
                Code::Denied => ErrorKind::Denied,
                Code::Conflict => ErrorKind::Conflict,
                Code::BatchGone => ErrorKind::Expired,
                Code::Quota | Code::Full => ErrorKind::NoRoom,
                Code::Unavailable => ErrorKind::Unreachable,
                _ => ErrorKind::Failed,
            },
            _ => ErrorKind::Failed,
        };
        kind.because(&error).with_source(error)
    }
}

impl From<DiskError> for Error {
    fn from(error: DiskError) -> Self {
        let kind = match () {
            () if error.is_full() => ErrorKind::NoRoom,
            () if error.is_away() => ErrorKind::Unreachable,
            () => ErrorKind::Failed,
        };
        Self { is_home_unwritable: error.is_unwritable(), ..kind.because(&error).with_source(error) }
    }
}

impl From<HeadError> for Error {
    fn from(error: HeadError) -> Self {
        let explained = match error {
            HeadError::Newer(_) => ErrorKind::Failed.because(error),
            _ => ErrorKind::Rejected
                .because(format!("the cluster's answer is rejected: {error}; tell its operator")),
        };
        explained.with_source(error)
    }
}

impl From<ListError> for Error {
    fn from(error: ListError) -> Self {
        let kind = match error {
            ListError::BadPage => ErrorKind::Damaged,
            ListError::BadProof => ErrorKind::Rejected,
            _ => ErrorKind::Invalid,
        };
        kind.because(error).with_source(error)
    }
}

impl From<TokenFileError> for Error {
    fn from(error: TokenFileError) -> Self {
        ErrorKind::Failed.because(&error).with_source(error)
    }
}

impl From<TaskError> for Error {
    fn from(error: TaskError) -> Self {
        match error {
            TaskError::Panicked(panic) => std::panic::resume_unwind(panic),
            TaskError::Stopped => interrupted(),
        }
    }
}

pub(crate) fn interrupted() -> Error {
    ErrorKind::Interrupted.because("interrupted")
}

pub(crate) fn unexpected<T>() -> Result<T> {
    Err(LinkError::unexpected().into())
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;
    use std::io;

    use super::*;

    #[test]
    fn an_error_keeps_its_source_and_may_cross_a_caught_panic() {
        let error = Error::io("read it", io::Error::from(io::ErrorKind::PermissionDenied));
        let source_kind = || error.source()?.downcast_ref::<io::Error>().map(io::Error::kind);
        assert_eq!(std::panic::catch_unwind(source_kind).unwrap(), Some(io::ErrorKind::PermissionDenied));
    }
}
