//! Times, as milliseconds since 1970 and as S3 writes them.

use std::time::{Duration, UNIX_EPOCH};

use ::time::OffsetDateTime;
use s3s::dto::{Timestamp, TimestampFormat};

pub(crate) const DAY_MILLIS: u64 = 86_400_000;
/// The end of the year 9999, which is as far as dates go.
const MILLIS_MAX: u64 = 253_402_300_799_999;

/// By this machine's clock. Nothing is deleted by that alone.
pub(crate) fn now_millis() -> u64 {
    surety_env::unix_time().as_millis() as u64
}

pub(crate) fn timestamp(millis: u64) -> Timestamp {
    (UNIX_EPOCH + Duration::from_millis(millis.min(MILLIS_MAX))).into()
}

pub(crate) fn millis(time: &Timestamp) -> u64 {
    (OffsetDateTime::from(time.clone()).unix_timestamp_nanos() / 1_000_000).clamp(0, MILLIS_MAX.into()) as u64
}

pub(crate) fn http_date(millis: u64) -> String {
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_millis(millis.min(MILLIS_MAX)))
}

/// Takes the three forms of RFC 9110.
pub(crate) fn parse_http_date(text: &str) -> Option<u64> {
    Some(httpdate::parse_http_date(text).ok()?.duration_since(UNIX_EPOCH).ok()?.as_millis() as u64)
}

pub(crate) fn parse_rfc_3339(text: &str) -> Option<u64> {
    Timestamp::parse(TimestampFormat::DateTime, text).ok().as_ref().map(millis)
}
