//! A request as its client has sent and signed it.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use hyper::header::HeaderName;
use hyper::http::Extensions;
use hyper::{HeaderMap, Uri};
use s3s::S3ErrorCode::InternalError;

use crate::access::AccessKey;
use crate::fault::{Outcome, fault};
use crate::intake::Intake;

pub(crate) struct Call {
    pub key: Arc<AccessKey>,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: CallBody,
    /// What it turned out to be.
    pub operation: OnceLock<&'static str>,
}

pub(crate) enum CallBody {
    /// It has been read.
    Xml(Bytes),
    /// An object's bytes, which are still to come.
    Data(Intake),
}

impl Call {
    pub(crate) fn of(extensions: &Extensions) -> Outcome<Arc<Self>> {
        extensions.get().cloned().ok_or_else(|| fault(InternalError, "the request has lost its sender"))
    }

    /// One that is empty counts as absent.
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers
            .get(name)
            .and_then(|value| str::from_utf8(value.as_bytes()).ok())
            .filter(|text| !text.is_empty())
    }

    pub(crate) fn header_is(&self, name: &str, value: &str) -> bool {
        self.header(name).is_some_and(|given| given.eq_ignore_ascii_case(value))
    }

    pub(crate) fn xml(&self) -> &[u8] {
        if let CallBody::Xml(xml) = &self.body { xml } else { &[] }
    }
}

pub(crate) fn query(uri: &Uri) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
}

pub(crate) fn parameter<'a>(uri: &'a Uri, wanted: &str) -> Option<Cow<'a, str>> {
    query(uri).find(|(name, _)| name == wanted).map(|(_, value)| value)
}

/// A header's text. It is empty if that is not ASCII.
pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

pub(crate) fn mentions(headers: &HeaderMap, name: HeaderName, word: &str) -> bool {
    let mut values = headers.get_all(name).into_iter();
    values.any(|value| String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase().contains(word))
}
