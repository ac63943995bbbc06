//! The HTTP client under `object_store`. It bounds each answer's time and size, counts requests, and keeps
//! the status and the code of a refusal, which the crate would turn into text.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryStreamExt;
use metrics::counter;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody,
    HttpService,
};
use reqwest::header::{CONTENT_LENGTH, RANGE};
use reqwest::{Method, StatusCode};
use surety_env::BucketFault;
use tokio::time::timeout;

pub(crate) const SILENCE_MAX: Duration = Duration::from_secs(20);
/// A transfer that is slower than this is given up.
const BYTES_PER_SECOND_MIN: usize = 32 << 10;
/// For a listing or a refusal. A page of 1,000 of the longest keys has 1.5 MiB.
const ANSWER_BYTES_MAX: usize = 4 << 20;

pub(crate) fn time_for(bytes: usize) -> Duration {
    SILENCE_MAX + Duration::from_secs((bytes / BYTES_PER_SECOND_MIN) as u64)
}

pub(crate) fn count_bytes(direction: &'static str, bytes: usize) {
    counter!("surety_bucket_bytes_total", "direction" => direction).increment(bytes as u64);
}

/// An answer that is no success. The rest of its body may repeat parts of the request, and is dropped.
#[derive(Debug, thiserror::Error)]
#[error("{} {code}: {message}", status.as_u16())]
pub(crate) struct Refusal {
    status: StatusCode,
    code: String,
    message: String,
}

impl Refusal {
    fn new(status: StatusCode, body: &[u8]) -> Self {
        let body = String::from_utf8_lossy(body);
        let element =
            |name: &str| Some(body.split_once(&format!("<{name}>"))?.1.split_once('<')?.0.to_owned());
        let message =
            element("Message").unwrap_or_else(|| status.canonical_reason().unwrap_or_default().into());
        Self { status, code: element("Code").unwrap_or_default(), message }
    }

    /// A 404 alone may be about the bucket, or come from a proxy.
    pub(crate) fn is_no_such_key(&self) -> bool {
        self.status == StatusCode::NOT_FOUND && self.code == "NoSuchKey"
    }

    pub(crate) fn is_past_the_end(&self) -> bool {
        self.status == StatusCode::RANGE_NOT_SATISFIABLE
    }

    pub(crate) fn fault(&self) -> BucketFault {
        // S3 has no code for a quota, so each store has its own. Garage says so only in words.
        let is_about_room =
            [&self.code, &self.message].iter().any(|text| text.to_lowercase().contains("quota"));
        match (self.status.as_u16(), &self.code[..]) {
            (507, _) => BucketFault::Full,
            (400 | 403, _) if is_about_room => BucketFault::Full,
            (404, "NoSuchBucket") => BucketFault::Missing,
            (401 | 403, _) | (400, "ExpiredToken" | "InvalidToken") => BucketFault::Denied,
            (400, "RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch") => {
                BucketFault::Unreachable
            }
            (404 | 408 | 409 | 429 | 500 | 502.., _) => BucketFault::Unreachable,
            _ => BucketFault::Refused,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Http(pub reqwest::Client);

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

fn failed(cause: impl std::error::Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, cause)
}

async fn collect(body: HttpResponseBody) -> Result<Bytes, HttpError> {
    let mut bytes = Vec::new();
    let mut pieces = body.bytes_stream();
    while let Some(piece) = timeout(SILENCE_MAX, pieces.try_next()).await.map_err(failed)?? {
        count_bytes("received", piece.len());
        bytes.extend_from_slice(&piece);
        if bytes.len() > ANSWER_BYTES_MAX {
            return Err(failed(std::io::Error::other("an answer is too long")));
        }
    }
    Ok(bytes.into())
}

impl Http {
    /// Sends one request. An object's body is left for the caller to stream, and any other body is read whole.
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_read = request.headers().contains_key(RANGE);
        let bytes = request.body().content_length();
        count_bytes("sent", bytes);
        let response = timeout(time_for(bytes), self.0.call(request)).await.map_err(failed)??;
        let (parts, body) = response.into_parts();
        if is_read && parts.status.is_success() {
            // Some stores answer a range of an empty object with 200 and no body, where S3 answers 416.
            if parts.status == StatusCode::OK
                && parts.headers.get(CONTENT_LENGTH).is_some_and(|length| length == "0")
            {
                return Err(failed(Refusal::new(StatusCode::RANGE_NOT_SATISFIABLE, b"")));
            }
            return Ok(HttpResponse::from_parts(parts, body));
        }
        let body = timeout(time_for(ANSWER_BYTES_MAX), collect(body)).await.map_err(failed)??;
        if !parts.status.is_success() {
            return Err(failed(Refusal::new(parts.status, &body)));
        }
        Ok(HttpResponse::from_parts(parts, body.into()))
    }
}

#[async_trait]
impl HttpService for Http {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let operation = match *request.method() {
            Method::GET if request.headers().contains_key(RANGE) => "get",
            Method::GET => "list",
            Method::PUT => "put",
            _ => "delete",
        };
        let outcome = self.exchange(request).await;
        let is_absent = |refusal: &Refusal| refusal.is_no_such_key() || refusal.is_past_the_end();
        let result = match &outcome {
            Ok(_) => "done",
            Err(error) if crate::refusal_in(error).is_some_and(is_absent) => "absent",
            Err(_) => "failed",
        };
        counter!("surety_bucket_requests_total", "operation" => operation, "outcome" => result).increment(1);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(status: u16, code: &str, message: &str) -> Refusal {
        let body =
            format!("<Error><Code>{code}</Code><Message>{message}</Message><Signed>secret</Signed></Error>");
        Refusal::new(StatusCode::from_u16(status).unwrap(), body.as_bytes())
    }

    #[test]
    fn only_the_stores_own_word_makes_an_object_absent() {
        assert!(refusal(404, "NoSuchKey", "").is_no_such_key());
        assert!(!refusal(404, "NoSuchBucket", "").is_no_such_key());
        let of_a_proxy = Refusal::new(StatusCode::NOT_FOUND, b"<html>not found</html>");
        assert!(!of_a_proxy.is_no_such_key());
        assert_eq!(of_a_proxy.fault(), BucketFault::Unreachable);
    }

    #[test]
    fn refusals_are_told_apart_and_show_no_more_than_their_message() {
        for (status, code, message, fault) in [
            (503, "SlowDown", "", BucketFault::Unreachable),
            (501, "NotImplemented", "", BucketFault::Refused),
            (403, "SignatureDoesNotMatch", "", BucketFault::Denied),
            (403, "QuotaExceeded", "", BucketFault::Full),
            (403, "AccessDenied", "Bucket size quota is reached", BucketFault::Full),
            (507, "XMinioStorageFull", "", BucketFault::Full),
            (404, "NoSuchBucket", "", BucketFault::Missing),
            (301, "PermanentRedirect", "", BucketFault::Refused),
        ] {
            let refusal = refusal(status, code, message);
            assert_eq!(refusal.fault(), fault, "{refusal}");
            assert!(!refusal.to_string().contains("secret"));
        }
    }
}
