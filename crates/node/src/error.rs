//! Why a node does not start, and how a failure inside it is told to a client.

use std::io;
use std::path::PathBuf;

use surety_control::ControlError;
use surety_env::{BucketError, BucketFault, DiskError, TaskError};
use surety_protocol::{Code, Refusal, TlsError};
use surety_sketch::ShardId;
use surety_store::StoreError;
use surety_text::NextStep;

/// Why a node did not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// A setting is out of range.
    #[error("{0}")]
    Setting(&'static str),
    /// The data folder is not set up.
    #[error("{} is not set up: if its disk is not mounted, mount it; for a new cluster, add --init; for a new or wiped node of one, --join", .0.display())]
    NotSetUp(PathBuf),
    /// A local vault's folder is missing or empty.
    #[error("the vault is not in {}: plug its disk in and mount it, or say where it is now with --local DIR", .0.display())]
    Unplugged(PathBuf),
    /// The bucket cannot be used as it is named.
    #[error("{0}")]
    Bucket(String),
    /// The data folder holds something else.
    #[error("{} is not empty and is not a node's data folder; give --init an empty folder", .0.display())]
    Occupied(PathBuf),
    /// Another node has the data folder.
    #[error("another node is running on {}; stop it first", .0.display())]
    Busy(PathBuf),
    /// A file that the node cannot do without is missing or damaged.
    #[error(
        "{0}, and the folder has no other copy; restore it from a backup, or have tenants read their vaults \
         with {restore}. Nothing was changed", restore = NextStep::RestoreFromFolder
    )]
    State(String),
    /// The node's own control plane is missing or damaged.
    #[error(
        "{0}, and the folder has no copy to rebuild it from; move it away, and run {import} \
         with an export, or have tenants read their vaults with {restore}. Nothing was changed", import = NextStep::ImportControl.with("FILE --data DIR"), restore = NextStep::RestoreFromFolder)]
    ControlFile(String),
    /// The cluster does not take the node as it is.
    #[error("{0}")]
    Cluster(String),
    /// An address cannot be used.
    #[error("cannot listen on {address}: {error}; free that address, or choose another with --{setting}")]
    Listen {
        /// The setting that names it.
        setting: &'static str,
        /// The address.
        address: String,
        /// The system's answer.
        #[source]
        error: io::Error,
    },
    /// The system has no threads to spare.
    #[error("cannot start the node's threads: {0}")]
    Threads(#[source] io::Error),
    /// The disk failed.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// A shard cannot be opened.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The control plane failed.
    #[error(transparent)]
    Control(#[from] ControlError),
    /// A certificate could not be made.
    #[error(transparent)]
    Tls(#[from] TlsError),
}

impl NodeError {
    /// Whether etcd or the bucket could not be reached, or a local vault's folder is not there.
    pub fn is_unreachable(&self) -> bool {
        match self {
            Self::Disk(error) | Self::Store(StoreError::Disk(error)) => error.is_away(),
            other => {
                matches!(other, Self::Unplugged(_) | Self::Control(ControlError::Etcd { lasting: false, .. }))
            }
        }
    }
}

impl From<TaskError> for NodeError {
    fn from(error: TaskError) -> Self {
        match error {
            TaskError::Panicked(panic) => std::panic::resume_unwind(panic),
            TaskError::Stopped => Self::Threads(io::Error::other(error.to_string())),
        }
    }
}

/// Why a request or a background job failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Control(#[from] ControlError),
    #[error("the node is stopping; try again")]
    Gone,
    #[error(
        "the node has met a bug in Surety; its operator will find the details in its log, and should report them"
    )]
    Panicked,
    #[error("another node gave an answer that this one does not understand; upgrade both")]
    Unexpected,
}

pub(crate) type Outcome<T> = Result<T, Fault>;

pub(crate) fn refuse<T>(code: Code, message: impl std::fmt::Display) -> Outcome<T> {
    Err(code.because(message).into())
}

pub(crate) fn no_shard<T>(shard: ShardId) -> Outcome<T> {
    refuse(Code::Invalid, format!("this cluster has no shard {shard}"))
}

impl From<TaskError> for Fault {
    fn from(error: TaskError) -> Self {
        match error {
            TaskError::Panicked(_) => Self::Panicked,
            TaskError::Stopped => Self::Gone,
        }
    }
}

impl From<tokio::sync::AcquireError> for Fault {
    fn from(_: tokio::sync::AcquireError) -> Self {
        Self::Gone
    }
}

impl From<DiskError> for Fault {
    fn from(error: DiskError) -> Self {
        Self::Store(error.into())
    }
}

impl From<TlsError> for Fault {
    fn from(error: TlsError) -> Self {
        Self::Control(error.into())
    }
}

impl Fault {
    /// Whether waiting may be all that it takes.
    pub(crate) fn will_pass(&self) -> bool {
        match self {
            Self::Refused(refusal) | Self::Control(ControlError::Refused(refusal)) => {
                refusal.code == Code::Unavailable
            }
            Self::Control(ControlError::Etcd { lasting, .. }) => !lasting,
            other => other.disk_error().and_then(DiskError::bucket_fault) == Some(BucketFault::Unreachable),
        }
    }

    fn disk_error(&self) -> Option<&DiskError> {
        match self {
            Self::Store(StoreError::Disk(error)) | Self::Control(ControlError::Disk(error)) => Some(error),
            _ => None,
        }
    }

    /// Whether the disk or the control plane takes no writes, though it may be read.
    pub(crate) fn is_unwritable(&self) -> bool {
        matches!(self, Self::Control(ControlError::EtcdFull))
            || self.disk_error().is_some_and(DiskError::is_unwritable)
    }

    fn is_being_mended(&self) -> bool {
        let is_database =
            |error: &DiskError| error.path().extension().is_some_and(|extension| extension == "redb");
        matches!(self, Self::Store(StoreError::Unusable(_)))
            || self.disk_error().is_some_and(|error| error.is_damage() && is_database(error))
    }

    /// What the client is told. The node's paths stay in its log.
    pub(crate) fn into_refusal(self) -> Refusal {
        match self {
            Self::Refused(refusal) | Self::Control(ControlError::Refused(refusal)) => refusal,
            Self::Gone => Code::Unavailable.because(self),
            Self::Unexpected | Self::Panicked => Code::Failed.because(self),
            Self::Control(ControlError::EtcdFull) => Code::Full.because(self),
            _ if let Some(DiskError::Bucket(error)) = self.disk_error() => {
                let code = match error.fault {
                    BucketFault::Unreachable => Code::Unavailable,
                    BucketFault::Full => Code::Full,
                    _ => Code::Failed,
                };
                code.because(BucketError { url: "the node's bucket".into(), ..error.clone() })
            }
            _ if self.disk_error().is_some_and(DiskError::is_away) => {
                Code::Unavailable.because("the disk is not mounted any more; plug it in, and try again")
            }
            _ if self.is_being_mended() => Code::Unavailable.because(format!(
                "one of the node's databases is damaged, and is being rebuilt; \
                 try again, or ask its operator to run {}",
                NextStep::ClusterStatus
            )),
            Self::Control(ControlError::Etcd { .. }) => {
                Code::Unavailable.because("the node cannot reach the cluster's etcd; try again later")
            }
            Self::Store(error) if error.is_full() => Code::Full.because(StoreError::NoRoom),
            Self::Control(ControlError::Disk(error)) if error.is_full() => {
                Code::Full.because(StoreError::NoRoom)
            }
            Self::Store(error @ StoreError::NeedsOwner(_)) => Code::Denied.because(error),
            Self::Store(error @ StoreError::Incomplete(_)) => Code::BatchGone.because(error),
            Self::Store(
                error @ (StoreError::BatchTaken(_)
                | StoreError::BadRecord(_)
                | StoreError::OutOfPlace(_)
                | StoreError::NotOriginal(_)),
            ) => Code::Invalid.because(error),
            Self::Store(_) | Self::Control(_) => {
                tracing::error!(error = %self, "a request failed");
                Code::Failed.because(match self.is_unwritable() {
                    true => "the node's disk is read-only; its operator will find the cause in its log, and can restore from its folder with --from",
                    false => "the node's disk or control plane failed; its operator will find the cause in its log",
                })
            }
        }
    }
}

impl From<Fault> for NodeError {
    fn from(fault: Fault) -> Self {
        Self::Cluster(fault.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_is_a_failure_and_only_a_stopped_worker_is_worth_another_try() {
        let panicked = surety_env::spawn(async { std::panic::resume_unwind(Box::new(())) })
            .await
            .map(|_: u8| ())
            .unwrap_err();
        assert_eq!(Fault::from(panicked).into_refusal().code, Code::Failed);
        let stopped = surety_env::spawn(std::future::pending::<()>());
        stopped.cancel();
        assert_eq!(Fault::from(stopped.await.unwrap_err()).into_refusal().code, Code::Unavailable);
    }
}
