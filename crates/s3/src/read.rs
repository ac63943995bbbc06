//! Getting an object, or its head.

use std::ops::Range;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use hyper::HeaderMap;
use hyper::header::{self, HeaderName, HeaderValue};
use s3s::S3ErrorCode::{InvalidArgument, InvalidRange};
use s3s::dto::{self, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput, StreamingBlob};
use s3s::{S3Request, S3Response};

use crate::Gateway;
use crate::conditions::{allows_range, check_read};
use crate::fault::{Outcome, fault};
use crate::guard::{header, query};
use crate::stored::{File, modified};

/// This much is read before the response begins, so damage in it gives a proper error. It is the
/// range that the AWS tools ask for.
const AHEAD_BYTES_MAX: u64 = 8 << 20;
/// Whole chunks are read, however little of them is wanted.
const CHUNK_BYTES: u64 = 256 << 10;

/// The bytes that a request asks for, and the headers that go with them.
fn describe<T>(
    request: &S3Request<T>,
    file: &File,
    range: Option<dto::Range>,
) -> Outcome<(Range<u64>, HeaderMap)> {
    check_read(&request.headers, "", file)?;
    let mut headers = file.headers();
    let size = file.bytes();
    let outside = || fault(InvalidRange, format!("the range is outside the object, which has {size} bytes"));
    let range = range.filter(|_| allows_range(&request.headers, file));
    let part = range
        .map(|range| range.check(size).ok().filter(|part| !part.is_empty()).ok_or_else(outside))
        .transpose()?;
    let mode = "x-amz-checksum-mode";
    let wants_checksum =
        header(&request.headers, mode).is_some() || query(&request.uri).any(|(name, _)| name == mode);
    if part.is_none() && wants_checksum {
        headers.extend(file.digests().checksum_headers());
    }
    headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static("binary/octet-stream"));
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    let overrides = query(&request.uri)
        .filter_map(|(name, value)| Some((name.strip_prefix("response-")?.to_owned(), value.into_owned())));
    let content_range = part
        .as_ref()
        .map(|part| ("content-range".to_owned(), format!("bytes {}-{}/{size}", part.start, part.end - 1)));
    for (name, value) in overrides.chain(content_range) {
        let header = HeaderName::try_from(&name).ok().zip(HeaderValue::try_from(value).ok());
        headers.extend([header
            .ok_or_else(|| fault(InvalidArgument, format!("response-{name} is not a header's value")))?]);
    }
    Ok((part.unwrap_or(0..size), headers))
}

impl Gateway {
    pub(crate) async fn find(&self, bucket: &str, key: &str, version: Option<&str>) -> Outcome<File> {
        let bucket = bucket.to_owned();
        let key = key.to_owned();
        let version = version.map(str::to_owned);
        self.objects.view(move |view| File::find(view, &bucket, &key, version.as_deref())).await?
    }

    /// Nothing is read until the stream is polled.
    pub(crate) fn pieces(
        &self,
        file: &File,
        range: Range<u64>,
    ) -> impl Stream<Item = Outcome<Bytes>> + use<> {
        let objects = self.objects.clone();
        let object = file.object.clone();
        let next = |mut pieces: surety_client::Pieces| async {
            Ok(pieces.next().await?.map(|piece| (piece, pieces)))
        };
        stream::once(async move { stream::try_unfold(objects.read(&object, range), next) }).flatten()
    }

    pub(crate) async fn head(
        &self,
        request: S3Request<HeadObjectInput>,
    ) -> Outcome<S3Response<HeadObjectOutput>> {
        let input = &request.input;
        let file = self.find(&input.bucket, &input.key, input.version_id.as_deref()).await?;
        let (range, headers) = describe(&request, &file, input.range)?;
        let output = HeadObjectOutput {
            content_length: (range.end - range.start).try_into().ok(),
            e_tag: file.digests().e_tag(),
            last_modified: Some(modified(&file.object)),
            version_id: file.version_id(),
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    /// Damage that turns up once the response has begun cuts the connection short of its Content-Length.
    pub(crate) async fn get(
        &self,
        request: S3Request<GetObjectInput>,
    ) -> Outcome<S3Response<GetObjectOutput>> {
        let input = &request.input;
        let file = self.find(&input.bucket, &input.key, input.version_id.as_deref()).await?;
        let (range, headers) = describe(&request, &file, input.range)?;
        let length = range.end - range.start;
        let (share, ahead) = match length {
            ..=AHEAD_BYTES_MAX => (self.memory.response(length + CHUNK_BYTES).await?, usize::MAX),
            _ => (self.memory.download().await?, 1),
        };
        let mut rest = Box::pin(self.pieces(&file, range).fuse());
        let first: Vec<Bytes> = rest.by_ref().take(ahead).try_collect().await?;
        let body = stream::iter(first).map(Ok).chain(rest).map(move |piece| {
            let _held = &share;
            piece.map_err(s3s::S3Error::from)
        });
        let output = GetObjectOutput {
            body: Some(StreamingBlob::wrap(body)),
            content_length: length.try_into().ok(),
            e_tag: file.digests().e_tag(),
            last_modified: Some(modified(&file.object)),
            version_id: file.version_id(),
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }
}
