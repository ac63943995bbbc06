//! `If-Match` and its kin.

use hyper::HeaderMap;
use hyper::header::{CACHE_CONTROL, EXPIRES};
use s3s::S3ErrorCode::{NoSuchKey, NotModified, PreconditionFailed};
use surety_client::View;

use crate::call::header;
use crate::fault::{Outcome, fault, refuse};
use crate::stored::{File, modified_millis};
use crate::time::{http_date, parse_http_date};

/// Before the names of the conditions on what a copy reads.
pub(crate) const COPY_SOURCE: &str = "x-amz-copy-source-";
pub(crate) const FAILED: &str = "a condition of the request does not hold";

pub(crate) fn matches(list: &str, file: &File) -> bool {
    let etag = file.digests().etag;
    list.split(',')
        .map(str::trim)
        .any(|item| item == "*" || item.trim_start_matches("W/").trim_matches('"') == etag)
}

/// The conditions whose names start with `prefix`. One on the ETag overrules one on the time, and a time that is no date counts as absent.
pub(crate) fn check_read(headers: &HeaderMap, prefix: &str, file: &File) -> Outcome<()> {
    let given = |name: &str| {
        headers
            .get(format!("{prefix}{name}"))
            .filter(|value| !value.is_empty())
            .map(|value| value.to_str().unwrap_or_default())
    };
    let is_unchanged = |tags: &str, time: &str| {
        given(tags)
            .map(|list| matches(list, file))
            .or_else(|| Some(modified_millis(&file.object) <= parse_http_date(given(time)?)?))
    };
    match (
        is_unchanged("if-match", "if-unmodified-since"),
        is_unchanged("if-none-match", "if-modified-since"),
    ) {
        (Some(false), _) => refuse(PreconditionFailed, FAILED),
        (_, Some(true)) if prefix == COPY_SOURCE => refuse(PreconditionFailed, FAILED),
        (_, Some(true)) => {
            let mut unchanged = fault(NotModified, "Not Modified");
            let for_caches = file.headers().into_iter().filter_map(|(name, value)| Some((name?, value)));
            unchanged.0.set_headers(
                for_caches.filter(|(name, _)| [CACHE_CONTROL, EXPIRES].contains(name)).collect(),
            );
            Err(unchanged
                .with_header("etag", format!("\"{}\"", file.digests().etag))
                .with_header("last-modified", http_date(modified_millis(&file.object))))
        }
        _ => Ok(()),
    }
}

/// Whether a range is still wanted: `If-Range` asks for all of a file that has changed.
pub(crate) fn allows_range(headers: &HeaderMap, file: &File) -> bool {
    header(headers, "if-range").is_none_or(|text| {
        parse_http_date(text)
            .map_or_else(|| matches(text, file), |time| time == modified_millis(&file.object))
    })
}

/// The conditions on what a write replaces.
pub(crate) fn check_write(headers: &HeaderMap, view: &View, name: &[u8]) -> Outcome<()> {
    let wanted = header(headers, "if-match");
    let must_be_new = header(headers, "if-none-match").is_some_and(|text| text == "*");
    if wanted.is_none() && !must_be_new {
        return Ok(());
    }
    match view.get(name)?.and_then(File::of) {
        None if wanted.is_some() => refuse(NoSuchKey, "the bucket has no such key"),
        Some(file) if must_be_new || wanted.is_some_and(|list| !matches(list, &file)) => {
            refuse(PreconditionFailed, FAILED)
        }
        _ => Ok(()),
    }
}
