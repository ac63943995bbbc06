//! From a body to data that a transaction can name.

use std::pin::pin;

use bytes::Bytes;
use data_encoding::HEXLOWER;
use futures_util::{Stream, StreamExt, TryStreamExt};
use hyper::HeaderMap;
use s3s::S3ErrorCode::{IncompleteBody, MissingContentLength};
use s3s::S3Request;
use s3s::dto::StreamingBlob;
use surety_client::{Data, Objects};
use tokio_util::io::StreamReader;

use crate::checksum::{Algorithm, Verifier};
use crate::fault::{Outcome, fault, refuse};
use crate::guard::header;
use crate::intake::Intake;
use crate::memory::{Memory, Share};
use crate::stored::Digests;

/// A body up to this long is held in memory, and shares its commit's batch. That takes in the usual
/// parts of 5 to 16 MiB, and restic's packs. It is also the longest chunk of `aws-chunked`.
pub(crate) const BUFFERED_BYTES_MAX: u64 = 24 << 20;

pub(crate) struct Received {
    data: Data,
    pub digests: Digests,
    _share: Share,
}

impl Received {
    /// A closure that calls this takes all of it along, and so holds the memory until the commit.
    pub(crate) fn data(&self) -> &Data {
        &self.data
    }
}

pub(crate) fn length(headers: &HeaderMap) -> Outcome<u64> {
    let text = header(headers, "x-amz-decoded-content-length").or(header(headers, "content-length"));
    text.and_then(|text| text.parse().ok())
        .ok_or_else(|| fault(MissingContentLength, "give the body's Content-Length"))
}

/// Takes bodies in: small ones into memory, and large ones straight into the vault.
#[derive(Clone)]
pub(crate) struct Receiver {
    pub objects: Objects,
    pub memory: Memory,
}

impl Receiver {
    /// Takes in a request's body. `wanted` is a checksum to work out even if it has none.
    pub(crate) async fn receive<T>(
        &self,
        request: &S3Request<T>,
        body: Option<StreamingBlob>,
        wanted: Option<Algorithm>,
    ) -> Outcome<Received> {
        let length = length(&request.headers)?;
        let intake = Intake::of(&request.extensions)?;
        let allow = || intake.allow(length.min(BUFFERED_BYTES_MAX));
        let pieces = futures_util::stream::iter(body)
            .flatten()
            .map_err(|error| intake.explain(&error))
            .inspect(|_| allow());
        let trailers =
            || request.trailing_headers.as_ref().and_then(|trailers| trailers.take()).unwrap_or_default();
        allow();
        self.take_in(length, pieces, Verifier::new(&request.headers, wanted)?, trailers).await
    }

    pub(crate) async fn take_in(
        &self,
        length: u64,
        pieces: impl Stream<Item = Outcome<Bytes>>,
        mut verifier: Verifier,
        trailers: impl FnOnce() -> HeaderMap,
    ) -> Outcome<Received> {
        const MISMATCH: &str = "the body is not as long as the request says; nothing was stored";
        let mut left_bytes = length;
        let mut failure = None;
        let pieces = pieces.map(|piece| {
            let piece = piece?;
            left_bytes =
                left_bytes.checked_sub(piece.len() as u64).ok_or_else(|| fault(IncompleteBody, MISMATCH))?;
            verifier.update(&piece);
            Outcome::Ok(piece)
        });
        let (data, share) = if length <= BUFFERED_BYTES_MAX {
            let share = self.memory.request(length).await?;
            let mut pieces = pin!(pieces);
            let mut all = Vec::new();
            all.reserve_exact(length as usize);
            while let Some(piece) = pieces.try_next().await? {
                all.extend_from_slice(&piece);
            }
            (Ok(Data::from(all)), share)
        } else {
            let share = self.memory.upload().await?;
            let pieces = pin!(pieces.map_err(|fault| {
                failure = Some(fault);
                std::io::Error::other("cut off")
            }));
            (self.objects.upload(StreamReader::new(pieces)).await, share)
        };
        let data = failure.map_or_else(|| Ok(data?), Err)?;
        if left_bytes > 0 {
            return refuse(IncompleteBody, MISMATCH);
        }
        let (md5, checksum) = verifier.finish(&trailers())?;
        Ok(Received { data, digests: Digests { etag: HEXLOWER.encode(&md5), checksum }, _share: share })
    }
}
