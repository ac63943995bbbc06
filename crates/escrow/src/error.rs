//! Why something is refused.

/// Each says its cause, and what to do next.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A value, or the move itself, is not allowed. Nothing was signed.
    #[error("{0}")]
    Refused(String),
    /// A transcript or a piece of evidence is not what it is passed off as.
    #[error("{0}")]
    False(String),
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

pub(crate) fn refuse<T>(cause: impl ToString) -> Result<T> {
    Err(Error::Refused(cause.to_string()))
}

pub(crate) fn ensure(holds: bool, cause: impl ToString) -> Result<()> {
    if holds { Ok(()) } else { refuse(cause) }
}
