//! Telling etcd's failures apart.

use std::error::Error;

use etcd_client::Error as EtcdError;
use rustls::AlertDescription;

// etcd gives one gRPC code to several errors. Its own client tells them apart by their exact text, as this does.
const NO_SPACE: &str = "etcdserver: mvcc: database space exceeded";
const LOGIN_REFUSALS: [&str; 3] = [
    "etcdserver: authentication failed, invalid user ID or password",
    "etcdserver: permission denied",
    "etcdserver: user name is empty",
];
/// How a server refuses a client's certificate.
const CERTIFICATE_ALERTS: [AlertDescription; 6] = [
    AlertDescription::BadCertificate,
    AlertDescription::CertificateExpired,
    AlertDescription::CertificateRequired,
    AlertDescription::CertificateUnknown,
    AlertDescription::UnknownCA,
    AlertDescription::UnsupportedCertificate,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Trying again may help.
    Passing,
    /// The settings are at fault.
    Lasting,
    /// etcd has raised its NOSPACE alarm.
    Full,
}

/// A failed call or login. It can be cloned, because all callers share one login.
#[derive(Clone, Debug)]
pub(super) struct CallError {
    pub kind: Kind,
    /// The innermost cause.
    pub message: String,
}

impl CallError {
    pub(super) fn passing(cause: impl ToString) -> Self {
        Self { kind: Kind::Passing, message: cause.to_string() }
    }
}

fn is_about_a_certificate(cause: &(dyn Error + 'static)) -> bool {
    let wrapped = cause.downcast_ref::<std::io::Error>().and_then(|error| error.get_ref()?.downcast_ref());
    // An alert arrives after the handshake, and HTTP/2 keeps only its text.
    let is_alert = |alert| cause.to_string().ends_with(&rustls::Error::AlertReceived(alert).to_string());
    matches!(wrapped.or(cause.downcast_ref()), Some(rustls::Error::InvalidCertificate(_)))
        || CERTIFICATE_ALERTS.into_iter().any(is_alert)
}

impl From<EtcdError> for CallError {
    fn from(error: EtcdError) -> Self {
        let (message, source) = match &error {
            EtcdError::GRpcStatus(status) => (status.message().to_owned(), status.source()),
            EtcdError::TransportError(error) => (error.to_string(), error.source()),
            other => (other.to_string(), None),
        };
        let causes = Vec::from_iter(std::iter::successors(source, |cause| (*cause).source()));
        let kind = match &error {
            EtcdError::InvalidUri(_) => Kind::Lasting,
            _ if message == NO_SPACE => Kind::Full,
            _ if LOGIN_REFUSALS.contains(&message.as_str()) => Kind::Lasting,
            _ if causes.iter().copied().any(is_about_a_certificate) => Kind::Lasting,
            _ => Kind::Passing,
        };
        Self { kind, message: causes.last().map_or(message, ToString::to_string) }
    }
}
