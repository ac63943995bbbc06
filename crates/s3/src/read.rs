//! Getting an object, its head or its attributes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::{HeaderMap, StatusCode};
use s3s::S3ErrorCode::{InternalError, InvalidArgument, InvalidRange, InvalidRequest};
use s3s::S3Response;
use s3s::dto::{
    self, GetObjectAttributesInput, GetObjectAttributesOutput, GetObjectInput, GetObjectOutput,
    HeadObjectInput, HeadObjectOutput, StorageClass, StreamingBlob,
};
use surety_client::{Objects, View};

use crate::call::{Call, parameter, query};
use crate::checksum::set_checksum;
use crate::conditions::{allows_range, check_read};
use crate::fault::{Outcome, custom, fault, refuse};
use crate::listing::{PAGE_ITEMS_MAX, limit};
use crate::parts::{self, PARTS_MAX, Part};
use crate::rules::Subject;
use crate::stored::{Digests, File, mail_safe, modified, modified_millis};
use crate::tags::Tags;
use crate::time::http_date;
use crate::versions::Named;
use crate::{Gateway, lifecycle, lock};

/// This much is read before the response begins, so damage in it gives a proper error. It is the
/// range that the AWS tools ask for.
const AHEAD_BYTES_MAX: u64 = 8 << 20;
/// Whole chunks are read, however little of them is wanted.
const CHUNK_BYTES: u64 = 256 << 10;

const ATTRIBUTES: [&str; 5] = ["ETag", "Checksum", "ObjectParts", "StorageClass", "ObjectSize"];

/// The bytes that a request asks for, and the headers that go with them.
struct Reading {
    file: File,
    range: Range<u64>,
    headers: HeaderMap,
}

impl Reading {
    fn of(
        view: &View,
        call: &Call,
        bucket: &str,
        key: &str,
        id: Option<&str>,
        part: Option<i32>,
    ) -> Outcome<Self> {
        let named = Named::find(view, bucket, key, id).or_else(|fault| {
            let is_damaged = id.is_none() && *fault.0.code() == InternalError;
            is_damaged.then(|| Named::bare(view, bucket, key)).flatten().ok_or(fault)
        })?;
        check_read(&call.headers, "", &named.file)?;
        let mut reading =
            Self { file: named.file.clone(), range: 0..named.file.bytes(), headers: named.file.headers() };
        reading.describe(view, &named, key)?;
        let checksum = match (part, call.header("range")) {
            (Some(_), Some(_)) => {
                return refuse(InvalidRequest, "ask for a range or for a part, and not for both");
            }
            (Some(number), None) => reading.take_part(number)?,
            // A range that cannot be read, or several, get the whole object (RFC 9110, 14.2).
            (None, range) => match range.and_then(|text| dto::Range::parse(text).ok()) {
                Some(range) if allows_range(&call.headers, &named.file) => {
                    reading.take_range(range).map(|()| HeaderMap::new())?
                }
                _ => named.file.digests().checksum_headers(),
            },
        };
        let mode = "x-amz-checksum-mode";
        if call.header(mode).is_some() || parameter(&call.uri, mode).is_some() {
            reading.headers.extend(checksum);
        }
        reading.set("content-length", reading.range.end - reading.range.start)?;
        for (name, value) in query(&call.uri) {
            name.strip_prefix("response-").map_or(Ok(()), |name| reading.set(name, value))?;
        }
        Ok(reading)
    }

    fn set(&mut self, name: &str, value: impl ToString) -> Outcome<()> {
        let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value.to_string()).ok());
        let (name, value) =
            header.ok_or_else(|| fault(InvalidArgument, format!("that cannot be the header {name}")))?;
        self.headers.insert(name, value);
        Ok(())
    }

    fn describe(&mut self, view: &View, named: &Named, key: &str) -> Outcome<()> {
        for (_, value) in self.headers.iter_mut().filter(|(name, _)| name.as_str().starts_with("x-amz-meta-"))
        {
            *value = mail_safe(value).unwrap_or_else(|| value.clone());
        }
        self.headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("binary/octet-stream"));
        self.headers.extend(lock::headers(&named.version.marks));
        let tags = Tags::of(&named.version);
        let subject = Subject { key, bytes: Some(named.file.bytes()), tags: &tags };
        // Rules that cannot be read are not carried out either.
        let rules = lifecycle::rules(view, &named.bucket).unwrap_or_default();
        let expiration = match rules.expiry(&subject, 0).filter(|_| named.version.replaced_by.is_none()) {
            Some(_) => {
                lifecycle::expiration(&rules, &subject, lifecycle::created_millis(view, &named.version)?)
            }
            None => None,
        };
        [
            ("accept-ranges", Some("bytes".to_owned())),
            ("etag", Some(format!("\"{}\"", named.file.digests().etag))),
            ("last-modified", Some(http_date(modified_millis(&named.file.object)))),
            ("x-amz-version-id", named.version_id()),
            ("x-amz-tagging-count", (!tags.0.is_empty()).then(|| tags.0.len().to_string())),
            ("x-amz-expiration", expiration),
        ]
        .into_iter()
        .try_for_each(|(name, value)| value.map_or(Ok(()), |value| self.set(name, value)))
    }

    fn narrow(&mut self, range: Range<u64>) -> Outcome<()> {
        if !range.is_empty() {
            self.set(
                "content-range",
                format!("bytes {}-{}/{}", range.start, range.end - 1, self.file.bytes()),
            )?;
        }
        self.range = range;
        Ok(())
    }

    fn take_range(&mut self, range: dto::Range) -> Outcome<()> {
        let size = self.file.bytes();
        let outside = || {
            fault(InvalidRange, format!("the range is outside the object, which has {size} bytes"))
                .with_header("content-range", format!("bytes */{size}"))
        };
        self.narrow(range.check(size).ok().filter(|part| !part.is_empty()).ok_or_else(outside)?)
    }

    /// An object that was stored whole has one part. Returns the headers of the part's checksum.
    fn take_part(&mut self, number: i32) -> Outcome<HeaderMap> {
        let Some(at) = usize::try_from(number)
            .ok()
            .and_then(|number| number.checked_sub(1))
            .filter(|at| *at < PARTS_MAX)
        else {
            return refuse(InvalidArgument, "a part's number is from 1 to 10,000");
        };
        let whole = self.file.digests();
        let mut headers = whole.checksum_headers();
        let parts = parts::of(&self.file);
        parts.iter().try_for_each(|parts| self.set("x-amz-mp-parts-count", parts.len()))?;
        let parts = parts
            .unwrap_or_else(|| vec![Part { range: self.range.clone(), checksum: whole.checksum.clone() }]);
        let Some(Part { range, checksum }) = parts.into_iter().nth(at) else {
            return Err(custom(
                "InvalidPartNumber",
                StatusCode::RANGE_NOT_SATISFIABLE,
                "the object has fewer parts",
            ));
        };
        // The type is that of the object's checksum.
        let kind = headers.remove("x-amz-checksum-type");
        headers = Digests { checksum, ..whole }.checksum_headers();
        if let Some((own, kind)) = headers.get_mut("x-amz-checksum-type").zip(kind) {
            *own = kind;
        }
        self.narrow(range).map(|()| headers)
    }
}

/// Nothing is read until the stream is polled.
pub(crate) fn pieces(
    objects: &Objects,
    file: &File,
    range: Range<u64>,
) -> impl Stream<Item = Outcome<Bytes>> + use<> {
    let (objects, object) = (objects.clone(), file.object.clone());
    let next =
        |mut pieces: surety_client::Pieces| async { Ok(pieces.next().await?.map(|piece| (piece, pieces))) };
    stream::once(async move { stream::try_unfold(objects.read(&object, range), next) }).flatten()
}

pub(crate) fn head(
    view: &View,
    input: &HeadObjectInput,
    call: &Call,
) -> Outcome<S3Response<HeadObjectOutput>> {
    let reading =
        Reading::of(view, call, &input.bucket, &input.key, input.version_id.as_deref(), input.part_number)?;
    Ok(S3Response::with_headers(Default::default(), reading.headers))
}

/// Damage that turns up once the response has begun cuts the connection short of its Content-Length.
pub(crate) async fn get(
    gateway: &Gateway,
    input: GetObjectInput,
    call: Arc<Call>,
) -> Outcome<S3Response<GetObjectOutput>> {
    let find = move |view: &View| {
        Reading::of(view, &call, &input.bucket, &input.key, input.version_id.as_deref(), input.part_number)
    };
    let Reading { file, range, headers } = gateway.objects.view(find).await??;
    let (share, ahead) = match range.end - range.start {
        length @ ..=AHEAD_BYTES_MAX => (gateway.memory.response(length + CHUNK_BYTES).await?, usize::MAX),
        _ => (gateway.memory.download().await?, 1),
    };
    let mut rest = Box::pin(pieces(&gateway.objects, &file, range).fuse());
    let first: Vec<Bytes> = rest.by_ref().take(ahead).try_collect().await?;
    let body = stream::iter(first).map(Ok).chain(rest).map(move |piece| {
        // The stream owns the share of memory, and gives it back when the response is dropped.
        let _held = &share;
        piece.map_err(s3s::S3Error::from)
    });
    Ok(S3Response::with_headers(
        GetObjectOutput { body: Some(StreamingBlob::wrap(body)), ..Default::default() },
        headers,
    ))
}

fn page_of_parts(
    parts: Vec<Part>,
    input: &GetObjectAttributesInput,
) -> Outcome<dto::GetObjectAttributesParts> {
    let total = parts.len();
    let most = limit(input.max_parts, PAGE_ITEMS_MAX)?;
    let after = limit(input.part_number_marker.or(Some(0)), i32::MAX)?;
    let page =
        Vec::from_iter((1..).zip(parts).skip(after).take(most).map(|(number, Part { range, checksum })| {
            let mut part = dto::ObjectPart {
                part_number: Some(number),
                size: (range.end - range.start).try_into().ok(),
                ..Default::default()
            };
            set_checksum!(part, checksum);
            part
        }));
    Ok(dto::GetObjectAttributesParts {
        total_parts_count: Some(total as i32),
        max_parts: Some(most as i32),
        part_number_marker: Some(after as i32),
        next_part_number_marker: page.last().and_then(|part| part.part_number),
        is_truncated: Some(after + page.len() < total),
        parts: Some(page),
    })
}

pub(crate) fn attributes(
    view: &View,
    input: &GetObjectAttributesInput,
    _: &Call,
) -> Outcome<GetObjectAttributesOutput> {
    let wanted = Vec::from_iter(
        input.object_attributes.iter().flat_map(|list| list.as_str().split(',')).map(str::trim),
    );
    if !wanted.iter().all(|name| ATTRIBUTES.contains(name)) {
        return refuse(InvalidArgument, format!("the attributes are {}", ATTRIBUTES.join(", ")));
    }
    let named = Named::find(view, &input.bucket, &input.key, input.version_id.as_deref())?;
    let file = &named.file;
    let digests = named.file.digests();
    let checksum = digests.checksum.clone().map(|mut whole| {
        let mut checksum = dto::Checksum {
            checksum_type: Some(whole.kind().name().to_owned().into()),
            ..Default::default()
        };
        // Here it comes without its number of parts.
        whole.1.truncate(whole.1.find('-').unwrap_or(whole.1.len()));
        set_checksum!(checksum, Some(whole));
        checksum
    });
    let parts = parts::of(file).filter(|_| wanted.contains(&"ObjectParts"));
    Ok(GetObjectAttributesOutput {
        e_tag: digests.e_tag().filter(|_| wanted.contains(&"ETag")),
        checksum: checksum.filter(|_| wanted.contains(&"Checksum")),
        object_parts: parts.map(|parts| page_of_parts(parts, input)).transpose()?,
        storage_class: wanted
            .contains(&"StorageClass")
            .then(|| StorageClass::from_static(StorageClass::STANDARD)),
        object_size: file.size().filter(|_| wanted.contains(&"ObjectSize")),
        last_modified: Some(modified(&file.object)),
        version_id: named.version_id(),
        ..Default::default()
    })
}
