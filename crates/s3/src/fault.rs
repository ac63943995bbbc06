//! Failures, as S3 words them.

use std::fmt::Display;

use hyper::StatusCode;
use hyper::header::{HeaderName, HeaderValue};
use s3s::{S3Error, S3ErrorCode};
use surety_client::ErrorKind;

#[derive(Debug)]
pub(crate) struct Fault(pub S3Error);

pub(crate) type Outcome<T> = Result<T, Fault>;

pub(crate) fn fault(code: S3ErrorCode, message: impl Display) -> Fault {
    Fault(S3Error::with_message(code, message.to_string()))
}

pub(crate) fn refuse<T>(code: S3ErrorCode, message: impl Display) -> Outcome<T> {
    Err(fault(code, message))
}

/// For a code that `s3s` does not have.
pub(crate) fn custom(code: &'static str, status: StatusCode, message: impl Display) -> Fault {
    let mut fault = fault(S3ErrorCode::Custom(code.into()), message);
    fault.0.set_status_code(status);
    fault
}

impl Fault {
    pub(crate) fn with_header(mut self, name: &'static str, value: impl Display) -> Self {
        let mut headers = self.0.headers().cloned().unwrap_or_default();
        headers.extend(
            value.to_string().parse::<HeaderValue>().ok().map(|value| (HeaderName::from_static(name), value)),
        );
        self.0.set_headers(headers);
        self
    }
}

impl From<surety_client::Error> for Fault {
    fn from(error: surety_client::Error) -> Self {
        let code = match error.kind() {
            // Amazon has no quotas. This is what Ceph says, and clients do not retry it.
            ErrorKind::NoRoom => return custom("QuotaExceeded", StatusCode::FORBIDDEN, error),
            ErrorKind::Denied => return fault(S3ErrorCode::AccessDenied, error),
            ErrorKind::Invalid => return fault(S3ErrorCode::InvalidArgument, error),
            ErrorKind::Conflict | ErrorKind::Expired => S3ErrorCode::SlowDown,
            ErrorKind::Unreachable | ErrorKind::Interrupted => S3ErrorCode::ServiceUnavailable,
            _ => S3ErrorCode::InternalError,
        };
        tracing::warn!("a request failed: {error}");
        fault(code, error)
    }
}

impl From<Fault> for S3Error {
    fn from(fault: Fault) -> Self {
        fault.0
    }
}
