//! From a body to data that a transaction can name.

use std::pin::pin;

use bytes::Bytes;
use data_encoding::HEXLOWER;
use futures_util::{Stream, StreamExt, TryStreamExt};
use hyper::HeaderMap;
use s3s::S3ErrorCode::{IncompleteBody, InvalidArgument, InvalidRequest, MissingContentLength};
use surety_client::{Data, Objects};
use tokio_util::io::StreamReader;

use crate::call::{Call, CallBody, header};
use crate::checksum::{Algorithm, Verifier};
use crate::fault::{Outcome, fault, refuse};
use crate::memory::{Memory, Share};
use crate::stored::Digests;

/// A body up to this long is held in memory, and shares its commit's batch. That takes in the usual
/// parts of 5 to 16 MiB, and restic's packs.
pub(crate) const BUFFERED_BYTES_MAX: u64 = 24 << 20;
/// The same for a body that does not give its length.
const UNANNOUNCED_BYTES_MAX: u64 = 1 << 20;

pub(crate) struct Received {
    data: Data,
    pub bytes: u64,
    pub digests: Digests,
    _share: Share,
}

impl Received {
    /// The field is private so that a closure captures the whole `Received`, and not `data` alone. That keeps
    /// the share of memory held until the commit.
    pub(crate) fn data(&self) -> &Data {
        &self.data
    }
}

/// The length of the decoded body. `None` if it comes in chunks and the request does not give its length.
pub(crate) fn length(headers: &HeaderMap) -> Outcome<Option<u64>> {
    let is_framed =
        header(headers, "x-amz-content-sha256").is_some_and(|hash| hash.starts_with("STREAMING-"));
    let own = header(headers, "content-length").filter(|_| !is_framed);
    match header(headers, "x-amz-decoded-content-length").or(own) {
        Some(text) => {
            text.parse().map(Some).map_err(|_| fault(InvalidArgument, "the body's length is no number"))
        }
        None if is_framed || headers.contains_key("transfer-encoding") => Ok(None),
        None => refuse(MissingContentLength, "give the body's Content-Length"),
    }
}

/// Takes bodies in: small ones into memory, and large ones straight into the vault.
#[derive(Clone)]
pub(crate) struct Receiver {
    pub objects: Objects,
    pub memory: Memory,
}

impl Receiver {
    /// Takes in a request's body. `wanted` is a checksum to work out even if it has none.
    pub(crate) async fn receive(&self, call: &Call, wanted: Option<Algorithm>) -> Outcome<Received> {
        let CallBody::Data(intake) = &call.body else {
            return refuse(InvalidRequest, "the request has no object's bytes");
        };
        self.take_in(
            length(&call.headers)?,
            intake.pieces(),
            Verifier::new(&call.headers, wanted)?,
            intake.trailers(),
        )
        .await
    }

    /// `trailers` is awaited once `pieces` have ended.
    pub(crate) async fn take_in(
        &self,
        length: Option<u64>,
        pieces: impl Stream<Item = Outcome<Bytes>>,
        mut verifier: Verifier,
        trailers: impl Future<Output = HeaderMap>,
    ) -> Outcome<Received> {
        let mismatch =
            || fault(IncompleteBody, "the body is not as long as the request says; nothing was stored");
        let mut bytes = 0;
        let pieces = pieces.map(|piece| {
            let piece = piece?;
            bytes += piece.len() as u64;
            verifier.update(&piece);
            if length.is_some_and(|length| bytes > length) { Err(mismatch()) } else { Ok(piece) }
        });
        let room_bytes = length
            .map_or(UNANNOUNCED_BYTES_MAX, |length| if length > BUFFERED_BYTES_MAX { 0 } else { length });
        let (data, share) = self.store(pieces, room_bytes).await?;
        if length.is_some_and(|length| bytes != length) {
            return Err(mismatch());
        }
        let (md5, checksum) = verifier.finish(&trailers.await)?;
        Ok(Received {
            data,
            bytes,
            digests: Digests { etag: HEXLOWER.encode(&md5), checksum },
            _share: share,
        })
    }

    /// Keeps `pieces` in memory if they end within `room_bytes`.
    async fn store(
        &self,
        pieces: impl Stream<Item = Outcome<Bytes>>,
        room_bytes: u64,
    ) -> Outcome<(Data, Share)> {
        let mut pieces = pin!(pieces);
        let share = self.memory.request(room_bytes).await?;
        let mut start = Vec::with_capacity(room_bytes as usize);
        let surplus = loop {
            match pieces.try_next().await? {
                None => return Ok((Data::from(start), share)),
                Some(piece) if (start.len() + piece.len()) as u64 > room_bytes => break piece,
                Some(piece) => start.extend_from_slice(&piece),
            }
        };
        let share = self.memory.upload().await?;
        let mut failure = None;
        let all =
            futures_util::stream::iter([Ok(start.into()), Ok(surplus)]).chain(pieces).map_err(|fault| {
                failure = Some(fault);
                std::io::Error::other("cut off")
            });
        let data = self.objects.upload(StreamReader::new(pin!(all))).await;
        failure.map_or_else(|| Ok((data?, share)), Err)
    }
}
