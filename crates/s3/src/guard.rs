//! What is refused before an operation sees it.
//!
//! `s3s` also takes older signatures, lets unsigned headers through, and passes over parameters that it
//! does not know: to it `PUT /b/k?rename` stores an empty object. So only what is listed here gets by.

use std::borrow::Cow;
use std::sync::Arc;

use hyper::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE, HeaderName};
use hyper::{HeaderMap, Method, Uri};
use s3s::S3ErrorCode::{
    AccessDenied, AuthorizationQueryParametersError, InvalidAccessKeyId, InvalidRequest, NotImplemented,
};
use s3s::S3Result;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};

use crate::fault::{Outcome, fault, refuse};
use crate::intake::Intake;
use crate::memory::Memory;

const WEEK_SECONDS: u64 = 7 * 24 * 3600;

// Each list has names, prefixes that end in `*`, and `name=value` where only that value will do.
const ANY_QUERY: &str = "x-id X-Amz-Algorithm X-Amz-Credential X-Amz-Date X-Amz-Expires X-Amz-SignedHeaders \
    X-Amz-Signature X-Amz-Content-Sha256=UNSIGNED-PAYLOAD";
const LIST_QUERY: &str = "prefix delimiter encoding-type=url";
const READ_QUERY: &str = "versionId x-amz-checksum-mode response-content-type response-content-language \
    response-content-disposition response-content-encoding response-cache-control response-expires";
const ANY: &str = "x-amz-date x-amz-content-sha256 x-amz-user-agent x-amz-api-version x-amz-te";
const PRIVATE: &str = "x-amz-acl=private x-amz-acl=bucket-owner-full-control";
const NEW: &str = "x-amz-meta-* x-amz-storage-class=STANDARD";
const SUMS: &str = "x-amz-checksum-crc32 x-amz-checksum-crc32c x-amz-checksum-crc64nvme x-amz-checksum-sha1 \
    x-amz-checksum-sha256 x-amz-sdk-checksum-algorithm x-amz-checksum-algorithm";
const CHUNKED: &str = "x-amz-decoded-content-length x-amz-trailer";
const IF_WRITE: &str = "if-match if-none-match=*";
const READ: &str =
    "range if-range if-match if-none-match if-modified-since if-unmodified-since x-amz-checksum-mode";
const COPY: &str = "x-amz-copy-source x-amz-copy-source-if-*";

type Lists = &'static [&'static str];

/// The operations, each with its own query parameters and headers.
const OPERATIONS: [(&str, Lists, Lists); 22] = [
    ("ListBuckets", &["prefix max-buckets continuation-token"], &[]),
    (
        "CreateBucket",
        &[],
        &[PRIVATE, "x-amz-bucket-object-lock-enabled=false x-amz-object-ownership=BucketOwnerEnforced"],
    ),
    ("HeadBucket", &[], &[]),
    ("GetBucketLocation", &["location"], &[]),
    ("DeleteBucket", &[], &[]),
    ("ListObjects", &[LIST_QUERY, "max-keys marker"], &[]),
    ("ListObjectsV2", &[LIST_QUERY, "list-type max-keys start-after continuation-token fetch-owner"], &[]),
    ("ListObjectVersions", &[LIST_QUERY, "versions max-keys key-marker version-id-marker"], &[]),
    ("GetObject", &[READ_QUERY], &[READ]),
    ("HeadObject", &[READ_QUERY], &[READ]),
    ("GetObjectTagging", &["tagging versionId"], &[]),
    ("PutObject", &[], &[PRIVATE, NEW, SUMS, CHUNKED, IF_WRITE]),
    (
        "CopyObject",
        &[],
        &[
            PRIVATE,
            NEW,
            COPY,
            IF_WRITE,
            "x-amz-checksum-algorithm x-amz-tagging-directive x-amz-metadata-directive=COPY x-amz-metadata-directive=REPLACE",
        ],
    ),
    ("DeleteObject", &[], &["if-match"]),
    ("DeleteObjects", &["delete"], &[SUMS]),
    ("CreateMultipartUpload", &["uploads"], &[PRIVATE, NEW, "x-amz-checksum-algorithm x-amz-checksum-type"]),
    ("ListMultipartUploads", &[LIST_QUERY, "uploads max-uploads key-marker upload-id-marker"], &[]),
    ("UploadPart", &["uploadId partNumber"], &[SUMS, CHUNKED]),
    ("UploadPartCopy", &["uploadId partNumber"], &[COPY, "x-amz-copy-source-range"]),
    ("ListParts", &["uploadId max-parts part-number-marker"], &[]),
    ("CompleteMultipartUpload", &["uploadId"], &[SUMS, IF_WRITE, "x-amz-checksum-type x-amz-mp-object-size"]),
    ("AbortMultipartUpload", &["uploadId"], &[]),
];

pub(crate) fn query(uri: &Uri) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes())
}

/// A header's text. It is empty if that is not ASCII.
pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn mentions(headers: &HeaderMap, name: HeaderName, word: &str) -> bool {
    let mut values = headers.get_all(name).into_iter();
    values.any(|value| String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase().contains(word))
}

/// Before the signature is checked: there must be one, of version 4, and it must cover every header that matters.
pub(crate) fn screen(method: &Method, uri: &Uri, headers: &HeaderMap) -> Outcome<()> {
    let parameter = |wanted: &str| query(uri).find(|(name, _)| name == wanted).map(|(_, value)| value);
    let older = || {
        refuse(
            InvalidRequest,
            "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256.",
        )
    };
    if method == Method::POST && mentions(headers, CONTENT_TYPE, "multipart/form-data") {
        return refuse(NotImplemented, "uploads from HTML forms are not supported; use a presigned PUT");
    }
    let signed = match (header(headers, AUTHORIZATION.as_str()), parameter("X-Amz-Signature")) {
        _ if parameter("Signature").is_some() => return older(),
        (None, None) => {
            return refuse(AccessDenied, "the request is not signed; give the client the gateway's keys");
        }
        (Some(_), Some(_)) => {
            return refuse(InvalidRequest, "the request is signed twice; use the header or the URL");
        }
        (Some(text), None) if !text.starts_with("AWS4-HMAC-SHA256 ") => return older(),
        (Some(text), None) => match Vec::from_iter(text.split("SignedHeaders="))[..] {
            [_, rest] => rest.split(',').next().map(Cow::from),
            _ => None,
        },
        (None, Some(_)) => {
            if parameter("X-Amz-Expires")
                .and_then(|text| text.parse::<u64>().ok())
                .is_none_or(|seconds| seconds > WEEK_SECONDS)
            {
                return refuse(
                    AuthorizationQueryParametersError,
                    "X-Amz-Expires must be at most 604800 seconds, a week",
                );
            }
            parameter("X-Amz-SignedHeaders")
        }
    };
    let signed = Vec::from_iter(signed.as_deref().unwrap_or_default().split(';'));
    let own = headers
        .keys()
        .map(|name| name.as_str())
        .filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
    // `s3s` leaves a value that is not UTF-8 out of the signature.
    let is_covered = |name: &&str| match Vec::from_iter(headers.get_all(*name))[..] {
        [value] => signed.contains(name) && str::from_utf8(value.as_bytes()).is_ok(),
        _ => false,
    };
    match own.chain(["host"]).find(|name| !is_covered(name)) {
        Some(name) => refuse(
            AccessDenied,
            format!("the header {name} is not signed, or is given twice, or is not UTF-8; sign one value"),
        ),
        None => Ok(()),
    }
}

fn is_listed(lists: &[&str], name: &str, value: &[u8]) -> bool {
    lists.iter().flat_map(|list| list.split(' ')).any(|item| {
        match (item.split_once('='), item.strip_suffix('*')) {
            (Some((only, allowed)), _) => name == only && value.eq_ignore_ascii_case(allowed.as_bytes()),
            (None, Some(prefix)) => name.starts_with(prefix),
            (None, None) => name == item,
        }
    })
}

fn require_supported(operation: &str, uri: &Uri, headers: &HeaderMap) -> Outcome<&'static str> {
    let Some((operation, own_query, own_headers)) = OPERATIONS.iter().find(|(name, ..)| *name == operation)
    else {
        return refuse(NotImplemented, format!("{operation} is not supported"));
    };
    let unsupported = |kind: &str, name: &str| {
        refuse(
            NotImplemented,
            format!("{operation} is not supported with that {kind} {}; leave it out", name.escape_debug()),
        )
    };
    for (name, value) in query(uri) {
        if ![&[ANY_QUERY], *own_query].iter().any(|lists| is_listed(lists, &name, value.as_bytes())) {
            return unsupported("parameter", &name);
        }
    }
    for (name, value) in headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())) {
        let matters = !value.is_empty() && is_listed(&["x-amz-* if-* range content-range"], name, value);
        if matters && ![&[ANY], *own_headers].iter().any(|lists| is_listed(lists, name, value)) {
            return unsupported("header", name);
        }
    }
    let is_framed =
        header(headers, "x-amz-content-sha256").is_some_and(|hash| hash.starts_with("STREAMING-"));
    if mentions(headers, CONTENT_ENCODING, "aws-chunked") && !is_framed && has_data(operation) {
        return refuse(InvalidRequest, "a body in aws-chunked needs an x-amz-content-sha256 of STREAMING-…");
    }
    Ok(operation)
}

/// `s3s` reads the body of any other operation whole, and parses it.
fn has_data(operation: &str) -> bool {
    matches!(operation, "PutObject" | "UploadPart")
}

/// Runs once the signature has been checked, and before a body is read.
pub(crate) struct Guard(pub Memory);

#[async_trait::async_trait]
impl S3Access for Guard {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        context.credentials().ok_or_else(|| fault(AccessDenied, "the request is not signed"))?;
        let operation = require_supported(context.s3_op().name(), context.uri(), context.headers())?;
        let intake = Intake::of(context.extensions_mut())?;
        if let Some(bytes) = intake.admit(operation, !has_data(operation)) {
            context.extensions_mut().insert(Arc::new(self.0.parsing(bytes).await?));
        }
        Ok(())
    }
}

/// The access key and its secret key.
pub(crate) struct Keys(pub String, pub SecretKey);

#[async_trait::async_trait]
impl S3Auth for Keys {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        let unknown = || fault(InvalidAccessKeyId, "that is not the gateway's access key").into();
        (access_key == self.0).then(|| self.1.clone()).ok_or_else(unknown)
    }
}
