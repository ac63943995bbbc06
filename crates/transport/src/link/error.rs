//! Why a request failed.

use surety_protocol::{Refusal, TlsError};

use crate::frame::FrameError;

/// Why a request got no reply, or a refusal.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// No node answered. This says nothing about the data.
    #[error("cannot reach the cluster at {address}: {cause}")]
    Unreachable {
        /// Where it was looked for.
        address: String,
        /// What happened, and the next step.
        cause: String,
    },
    /// A node can be reached, and has left a request standing. This says nothing about the data.
    #[error("the node at {0} is connected, but has stopped working on a request; see its log, and try again")]
    Stalled(String),
    /// This machine may have been resumed from a snapshot, so a batch that was begun before must not go on.
    #[error(
        "the clock has jumped, as it does when a virtual machine is resumed from a snapshot, so an unfinished \
         upload was given up; nothing was committed: run it again"
    )]
    Resumed,
    /// A node answered, and it is not of the cluster that the key is for.
    #[error("the node at {0} belongs to another cluster than this key does; check the address and the key")]
    Foreign(String),
    /// A node answered, and speaks no protocol that this release does.
    #[error("the node at {0} speaks another version of the protocol; upgrade the older of the two")]
    Incompatible(String),
    /// The node said no.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The two sides do not understand each other.
    #[error(transparent)]
    Protocol(FrameError),
    /// The credentials are unusable.
    #[error(transparent)]
    Tls(#[from] TlsError),
}

impl LinkError {
    /// Whether the cluster gave no answer, which says nothing about the data.
    pub fn is_unanswered(&self) -> bool {
        matches!(self, Self::Unreachable { .. } | Self::Stalled(_))
    }

    /// The error for a reply that is not of the kind that the request has.
    pub fn unexpected() -> Self {
        Self::Protocol(FrameError::Malformed)
    }
}
