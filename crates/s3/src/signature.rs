//! Signature Version 4, in a header or in a URL.
//!
//! `s3s` can check these too. But it refuses regions such as s3cmd's `US`, and bodies without a length. It also parses
//! every header that it is shown, and refuses some that HTTP allows. So it gets a request only after this check.

use std::borrow::Cow;
use std::sync::Arc;

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use hyper::header::{AUTHORIZATION, CONTENT_TYPE};
use hyper::{HeaderMap, Method, StatusCode, Uri};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use ring::{digest, hmac};
use s3s::S3ErrorCode::{
    AccessDenied, AuthorizationHeaderMalformed, AuthorizationQueryParametersError, InvalidAccessKeyId,
    InvalidArgument, InvalidRequest, NotImplemented, RequestTimeTooSkewed, SignatureDoesNotMatch,
};

use crate::access::{AccessKey, AccessKeys};
use crate::call::{header, mentions, parameter, query};
use crate::fault::{Outcome, custom, fault, refuse};
use crate::time::{parse_http_date, parse_rfc_3339};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
const WEEK_SECONDS: u64 = 7 * 24 * 3600;
const SKEW_MILLIS_MAX: u64 = 15 * 60_000;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
pub(crate) const RESERVED_IN_PATHS: &AsciiSet = &RESERVED.remove(b'/');

pub(crate) fn sha256_hex(bytes: &[u8]) -> String {
    HEXLOWER.encode(digest::digest(&digest::SHA256, bytes).as_ref())
}

/// Checks the signatures of one request: its own, and then each chunk's, which covers the one before.
pub(crate) struct Signer {
    key: hmac::Key,
    /// The time and the scope, a line each.
    context: String,
    previous: String,
}

impl Signer {
    pub(crate) fn new(secret: &str, time: &str, scope: &str) -> Self {
        let key_of = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let first = key_of(format!("AWS4{secret}").as_bytes());
        let key =
            scope.split('/').fold(first, |key, part| key_of(hmac::sign(&key, part.as_bytes()).as_ref()));
        Self { key, context: format!("{time}\n{scope}"), previous: String::new() }
    }

    /// `kind` is empty for the request, and else `-PAYLOAD` or `-TRAILER`.
    pub(crate) fn accepts(&mut self, kind: &str, hashes: &str, signature: &str) -> bool {
        let text = format!("{ALGORITHM}{kind}\n{}\n{}{hashes}", self.context, self.previous);
        let given = HEXLOWER.decode(signature.as_bytes()).unwrap_or_default();
        let is_right = hmac::verify(&self.key, text.as_bytes(), &given).is_ok();
        if is_right {
            self.previous = format!("{signature}\n");
        }
        is_right
    }
}

/// What a signature says of the body.
pub(crate) enum BodySignature {
    Nothing,
    /// Its SHA-256.
    Hash(Vec<u8>),
    /// It is in `aws-chunked`, and these check its chunks, if they are signed.
    Chunks(Option<Box<Signer>>),
}

/// What a request says of its own signature.
struct Claim<'a> {
    credential: Cow<'a, str>,
    signed_headers: Cow<'a, str>,
    signature: Cow<'a, str>,
    /// As in `20270102T030405Z`.
    time: Cow<'a, str>,
    /// Only a URL has this.
    lifetime_seconds: Option<u64>,
}

impl<'a> Claim<'a> {
    fn of(uri: &'a Uri, headers: &'a HeaderMap) -> Outcome<Self> {
        let older = || {
            refuse(
                InvalidRequest,
                "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256.",
            )
        };
        match (header(headers, AUTHORIZATION.as_str()), parameter(uri, "X-Amz-Signature")) {
            _ if parameter(uri, "Signature").is_some() => older(),
            (None | Some(""), None) => refuse(AccessDenied, "the request is not signed; give the client the gateway's keys"),
            (Some(_), Some(_)) => refuse(InvalidRequest, "the request is signed twice; use the header or the URL"),
            (Some(text), None) => text.strip_prefix(ALGORITHM).map_or_else(older, |fields| Self::in_header(fields, headers)),
            (None, Some(signature)) => Self::in_url(uri, signature).ok_or_else(|| {
                fault(
                    AuthorizationQueryParametersError,
                    "the URL needs all X-Amz- parameters of version 4, and an X-Amz-Expires of at most 604800 seconds, a week",
                )
            }),
        }
    }

    fn in_header(fields: &'a str, headers: &'a HeaderMap) -> Outcome<Self> {
        let field = |name: &str| {
            let found =
                fields.split(',').find_map(|field| field.trim().strip_prefix(name)?.strip_prefix('='));
            found.map(Cow::from).ok_or_else(|| {
                fault(AuthorizationHeaderMalformed, format!("the header Authorization lacks its {name}"))
            })
        };
        let from_date = || {
            let millis = parse_http_date(header(headers, "date")?)?;
            let time = ::time::OffsetDateTime::from(crate::time::timestamp(millis));
            let month = u8::from(time.month());
            let (hour, minute, second) = time.to_hms();
            Some(
                format!("{}{month:02}{:02}T{hour:02}{minute:02}{second:02}Z", time.year(), time.day()).into(),
            )
        };
        Ok(Self {
            credential: field("Credential")?,
            signed_headers: field("SignedHeaders")?,
            signature: field("Signature")?,
            time: header(headers, "x-amz-date").map(Cow::from).or_else(from_date).unwrap_or_default(),
            lifetime_seconds: None,
        })
    }

    fn in_url(uri: &'a Uri, signature: Cow<'a, str>) -> Option<Self> {
        parameter(uri, "X-Amz-Algorithm").filter(|name| name == ALGORITHM)?;
        Some(Self {
            credential: parameter(uri, "X-Amz-Credential")?,
            signed_headers: parameter(uri, "X-Amz-SignedHeaders")?,
            signature,
            time: parameter(uri, "X-Amz-Date")?,
            lifetime_seconds: Some(
                parameter(uri, "X-Amz-Expires")?.parse().ok().filter(|seconds| *seconds <= WEEK_SECONDS)?,
            ),
        })
    }

    /// The access key, and the scope. Any region will do.
    fn key_and_scope(&self) -> Outcome<(&str, &str)> {
        let is_sound = |(_, scope): &(&str, &str)| matches!(Vec::from_iter(scope.split('/'))[..], [date, _, "s3", "aws4_request"] if self.time.get(..8) == Some(date));
        let code = if self.lifetime_seconds.is_some() {
            AuthorizationQueryParametersError
        } else {
            AuthorizationHeaderMalformed
        };
        let malformed = || {
            fault(code, "write the credential as KEY/DATE/REGION/s3/aws4_request, with the request's date")
        };
        self.credential.split_once('/').filter(is_sound).ok_or_else(malformed)
    }

    fn require_current(&self, now_millis: u64) -> Outcome<()> {
        let part = |range| self.time.get(range).unwrap_or_default();
        let [year, month, day, hour, minute, rest] =
            [0..4, 4..6, 6..11, 11..13, 13..15, 15..self.time.len()].map(part);
        let Some(signed) = parse_rfc_3339(&format!("{year}-{month}-{day}:{hour}:{minute}{rest}")) else {
            return refuse(AccessDenied, "the request has no valid x-amz-date");
        };
        let (early, late) = (signed.saturating_sub(now_millis), now_millis.saturating_sub(signed));
        match self.lifetime_seconds {
            Some(seconds) if late > seconds * 1000 => refuse(AccessDenied, "Request has expired"),
            lifetime if early > SKEW_MILLIS_MAX || (lifetime.is_none() && late > SKEW_MILLIS_MAX) => refuse(
                RequestTimeTooSkewed,
                "the request's time is over 15 minutes from the gateway's; set both clocks right",
            ),
            _ => Ok(()),
        }
    }

    /// Whoever has a URL for one request must not make another of it by adding a header.
    fn require_covers(&self, headers: &HeaderMap) -> Outcome<()> {
        let names = headers.keys().map(|name| name.as_str());
        let own = names.filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
        let is_covered = |name: &&str| {
            let values = Vec::from_iter(headers.get_all(*name));
            self.signed_headers.split(';').any(|signed| signed == *name)
                && (values.len() == 1 || name.starts_with("x-amz-meta-"))
                && values.iter().all(|value| str::from_utf8(value.as_bytes()).is_ok())
        };
        match own.chain(["host"]).find(|name| !is_covered(name)) {
            Some(name) => refuse(
                AccessDenied,
                format!(
                    "the header {name} is not signed, or is given twice, or is not UTF-8; sign one value"
                ),
            ),
            None => Ok(()),
        }
    }

    /// The lines of the canonical request between its path and its payload.
    fn canonical_rest(&self, uri: &Uri, headers: &HeaderMap) -> Vec<u8> {
        let encode = |text: Cow<'_, str>| percent_encode(text.as_bytes(), RESERVED).to_string();
        let pairs = query(uri).filter(|(name, _)| name != "X-Amz-Signature");
        let mut pairs = Vec::from_iter(pairs.map(|(name, value)| (encode(name), encode(value))));
        pairs.sort();
        let mut text = Vec::from_iter(pairs.iter().map(|(name, value)| format!("{name}={value}")))
            .join("&")
            .into_bytes();
        // Each header once, however often it is named, so that the text is no longer than the request.
        let names = Vec::from_iter(std::collections::BTreeSet::from_iter(self.signed_headers.split(';')));
        for name in &names {
            let values = headers.get_all(*name).into_iter().map(|value| {
                let words = value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                Vec::from_iter(words).join(&b' ')
            });
            text.extend([b"\n", name.as_bytes(), b":", &Vec::from_iter(values).join(&b',')].concat());
        }
        text.extend(format!("\n\n{}", names.join(";")).bytes());
        text
    }
}

/// The key that has signed a request, and what that says of its body.
pub(crate) fn verify(
    method: &Method,
    uri: &Uri,
    headers: &HeaderMap,
    keys: &AccessKeys,
    now_millis: u64,
) -> Outcome<(Arc<AccessKey>, BodySignature)> {
    if method == Method::POST
        && mentions(headers, CONTENT_TYPE, "multipart/form-data")
        && uri.query().is_none()
    {
        return refuse(NotImplemented, "uploads from HTML forms are not supported; use a presigned PUT");
    }
    let claim = Claim::of(uri, headers)?;
    claim.require_covers(headers)?;
    claim.require_current(now_millis)?;
    let (id, scope) = claim.key_and_scope()?;
    let key =
        keys.get(id).ok_or_else(|| fault(InvalidAccessKeyId, "that is none of the gateway's access keys"))?;
    let stated = header(headers, "x-amz-content-sha256");
    let is_url = claim.lifetime_seconds.is_some();
    let Some(payload) = (if is_url { Some(UNSIGNED) } else { stated }) else {
        return refuse(InvalidRequest, "the request lacks the header x-amz-content-sha256");
    };

    let mut signer = Signer::new(&key.secret, &claim.time, scope);
    let rest = claim.canonical_rest(uri, headers);
    let mut signs = |path: &str| {
        let canonical = [method.as_str().as_bytes(), path.as_bytes(), &rest, payload.as_bytes()].join(&b'\n');
        signer.accepts("", &sha256_hex(&canonical), &claim.signature)
    };
    // Some clients sign the path as they send it.
    let path = percent_encode(&Cow::from(percent_decode_str(uri.path())), RESERVED_IN_PATHS).to_string();
    if !signs(&path) && !signs(uri.path()) {
        return refuse(
            SignatureDoesNotMatch,
            "the signature is not that of this request; check the secret key",
        );
    }
    let body_signature = match stated.unwrap_or(UNSIGNED) {
        UNSIGNED => BodySignature::Nothing,
        "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => BodySignature::Chunks(None),
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
            BodySignature::Chunks(Some(signer.into()))
        }
        other => match HEXLOWER_PERMISSIVE.decode(other.as_bytes()) {
            Ok(hash) if hash.len() == digest::SHA256_OUTPUT_LEN => BodySignature::Hash(hash),
            _ if other.starts_with("STREAMING-") => {
                return refuse(NotImplemented, "chunks can be signed only by AWS4-HMAC-SHA256");
            }
            _ => {
                return refuse(
                    InvalidArgument,
                    "x-amz-content-sha256 is no SHA-256, and not UNSIGNED-PAYLOAD",
                );
            }
        },
    };
    Ok((key, body_signature))
}

pub(crate) fn hash_mismatch<T>() -> Outcome<T> {
    Err(custom(
        "XAmzContentSHA256Mismatch",
        StatusCode::BAD_REQUEST,
        "the body does not match x-amz-content-sha256; nothing was stored",
    ))
}
