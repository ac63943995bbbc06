//! Why the control plane did not do something.

use surety_env::DiskError;
use surety_protocol::{Code, Refusal, TlsError};

use crate::VERSION;

/// Why the control plane did not do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    /// The rules do not allow it.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The disk failed.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// etcd did not answer, or refused.
    #[error("cannot use etcd at {endpoint}: {cause}")]
    Etcd {
        /// Where it was looked for.
        endpoint: String,
        /// What happened.
        cause: String,
        /// Whether the settings are at fault, so that waiting will not help.
        lasting: bool,
    },
    /// etcd has raised its NOSPACE alarm.
    #[error(
        "the cluster's etcd is out of space, so nothing can be stored, though restores work; its operator must run \
         `etcdctl compact`, `etcdctl defrag` and `etcdctl alarm disarm`"
    )]
    EtcdFull,
    /// A row is missing or cannot be decoded.
    #[error("the control plane's row {0} is missing or damaged; restore the control plane from a backup")]
    Damaged(String),
    /// A later release set the cluster up.
    #[error(
        "the control plane has format version {0} and this release reads up to {VERSION}; upgrade Surety"
    )]
    Newer(u16),
    /// A certificate could not be made.
    #[error(transparent)]
    Tls(#[from] TlsError),
}

pub(crate) type Result<T> = std::result::Result<T, ControlError>;

pub(crate) fn refuse<T>(code: Code, message: impl std::fmt::Display) -> Result<T> {
    Err(code.because(message).into())
}
