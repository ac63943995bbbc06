//! Exit codes, and the errors that lead to them.

use surety_client::ErrorKind;
use surety_node::NodeError;
use surety_protocol::Code;
use surety_protocol::token::TokenFileError;
use surety_transport::LinkError;

pub const EXIT_CODES: &str = "Exit codes:
    0  done; for audit, all that was checked is intact now
    1  failed
    2  wrong usage
    3  done in part: some files could not be read or written, and each is named
    4  data is damaged, a proof was rejected, or the vault was rolled back
    5  the cluster, the disk or the bucket could not be reached, which says nothing about the data
  130  interrupted";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Partial = 3,
    Damaged = 4,
    Unreachable = 5,
    Interrupted = 130,
}

#[derive(Debug)]
pub struct Failure {
    pub exit: Exit,
    /// Empty if there is nobody to tell.
    pub message: String,
}

pub type Outcome<T = Exit> = Result<T, Failure>;

/// The exit code that an outcome leads to.
pub fn exit_of(outcome: &Outcome) -> Exit {
    outcome.as_ref().map_or_else(|failure| failure.exit, |exit| *exit)
}

impl Failure {
    pub fn new(exit: Exit, message: impl ToString) -> Self {
        Self { exit, message: message.to_string() }
    }

    pub fn unreadable(path: &std::path::Path, error: std::io::Error) -> Self {
        Self::new(Exit::Failed, format!("cannot read {}: {error}", path.display()))
    }
}

impl From<surety_client::Error> for Failure {
    fn from(error: surety_client::Error) -> Self {
        let exit = match error.kind() {
            ErrorKind::Invalid => Exit::Usage,
            ErrorKind::Damaged | ErrorKind::Rejected | ErrorKind::RolledBack => Exit::Damaged,
            ErrorKind::Unreachable => Exit::Unreachable,
            ErrorKind::Interrupted => Exit::Interrupted,
            _ => Exit::Failed,
        };
        Self::new(exit, error)
    }
}

impl From<surety_escrow::Error> for Failure {
    fn from(error: surety_escrow::Error) -> Self {
        Self::new(
            if matches!(error, surety_escrow::Error::False(_)) { Exit::Damaged } else { Exit::Failed },
            error,
        )
    }
}

impl From<surety_env::DiskError> for Failure {
    fn from(error: surety_env::DiskError) -> Self {
        Self::new(if error.is_away() { Exit::Unreachable } else { Exit::Failed }, error)
    }
}

impl From<LinkError> for Failure {
    fn from(error: LinkError) -> Self {
        let is_away = matches!(&error, LinkError::Refused(refusal) if refusal.code == Code::Unavailable);
        let is_away = is_away || error.is_unanswered();
        Self::new(if is_away { Exit::Unreachable } else { Exit::Failed }, error)
    }
}

impl From<TokenFileError> for Failure {
    fn from(error: TokenFileError) -> Self {
        Self::new(Exit::Failed, error)
    }
}

impl From<NodeError> for Failure {
    fn from(error: NodeError) -> Self {
        let exit = if matches!(error, NodeError::Setting(_)) { Exit::Usage } else { Exit::Failed };
        Self::new(if error.is_unreachable() { Exit::Unreachable } else { exit }, error)
    }
}

/// What clap objects to, on one line and without the usage.
pub fn cause_of(error: &clap::Error) -> String {
    let text = error.to_string();
    let lines = text.trim_start_matches("error: ").lines().map(str::trim).take_while(|line| !line.is_empty());
    Vec::from_iter(lines).join(" ")
}
