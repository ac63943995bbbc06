//! A request's body, from the wire to checked bytes.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::Stream;
use hyper::HeaderMap;
use hyper::body::{Body, Incoming};
use s3s::S3ErrorCode::{EntityTooLarge, RequestTimeout};
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::fault::{Outcome, fault, refuse};
use crate::memory::{Memory, Share};
use crate::payload::{Payload, malformed};

/// 1,000 keys of 1,024 bytes, each byte escaped as 6.
const XML_BYTES_MAX: u64 = 8 << 20;
/// A connection can hold this much XML without a share of the memory. For 512 connections that is 32 MiB.
const SHORT_BYTES_MAX: u64 = 64 << 10;
/// 10,000 parts of 6 elements with 2 tags each, and the 2 tags around them.
/// A parsed element takes far more memory than its text.
const XML_TAGS_MAX: usize = 120_002;
const SILENCE_MAX: Duration = Duration::from_secs(60);
/// The rest of a refused body is read for this long. A client that is cut off while it sends never sees the error.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

struct State {
    body: Incoming,
    is_started: bool,
    /// `None` until the signature is checked, and after the end.
    payload: Option<Payload>,
    undecoded: Bytes,
    trailers: HeaderMap,
}

impl State {
    async fn read(&mut self) -> Outcome<Option<Bytes>> {
        self.is_started = true;
        let frame = timeout(
            SILENCE_MAX,
            std::future::poll_fn(|context| Pin::new(&mut self.body).poll_frame(context)),
        );
        let frame = frame
            .await
            .map_err(|_| fault(RequestTimeout, "the body stalled for a minute; nothing was stored"))?;
        Ok(frame.transpose().map_err(|_| malformed())?.map(|frame| frame.into_data().unwrap_or_default()))
    }

    async fn next(&mut self) -> Outcome<Option<Bytes>> {
        while let Some(payload) = &mut self.payload {
            if !self.undecoded.is_empty() {
                match payload.decode(&mut self.undecoded)? {
                    piece if piece.is_empty() => continue,
                    piece => return Ok(Some(piece)),
                }
            }
            match self.read().await? {
                Some(bytes) => self.undecoded = bytes,
                None => {
                    self.trailers = self.payload.take().map(Payload::finish).transpose()?.unwrap_or_default()
                }
            }
        }
        Ok(None)
    }
}

/// Clones share the body.
#[derive(Clone)]
pub(crate) struct Intake(Arc<Mutex<State>>);

impl Intake {
    pub(crate) fn new(body: Incoming) -> Self {
        let state = State {
            body,
            is_started: false,
            payload: None,
            undecoded: Bytes::new(),
            trailers: HeaderMap::new(),
        };
        Self(Arc::new(state.into()))
    }

    pub(crate) async fn expect(&self, payload: Payload) {
        self.0.lock().await.payload = Some(payload);
    }

    /// The body is the signed one only if this ends without an error.
    pub(crate) fn pieces(&self) -> impl Stream<Item = Outcome<Bytes>> + use<> {
        futures_util::stream::try_unfold(self.clone(), async |intake| {
            let piece = intake.0.lock().await.next().await?;
            Ok(piece.map(|piece| (piece, intake)))
        })
    }

    /// Those of a body that has ended.
    pub(crate) async fn trailers(&self) -> HeaderMap {
        std::mem::take(&mut self.0.lock().await.trailers)
    }

    /// All of a body that is to be parsed, and the memory for that. Only one that `may_be_long` can hold memory that others
    /// wait for while it comes in.
    pub(crate) async fn read_xml(&self, memory: &Memory, may_be_long: bool) -> Outcome<(Bytes, Share)> {
        let mut state = self.0.lock().await;
        let longest = state.body.size_hint().upper().unwrap_or(u64::MAX).min(XML_BYTES_MAX);
        let mut xml = Vec::new();
        let mut tags = 0;
        let mut share = None;
        while let Some(piece) = state.next().await? {
            tags += piece.iter().filter(|byte| **byte == b'<').count();
            let bytes = (xml.len() + piece.len()) as u64;
            let bytes_max = if may_be_long { XML_BYTES_MAX } else { SHORT_BYTES_MAX };
            if tags > XML_TAGS_MAX || bytes > bytes_max {
                return refuse(
                    EntityTooLarge,
                    "the XML is too long; list at most 1,000 keys or 10,000 parts",
                );
            }
            if bytes > SHORT_BYTES_MAX && share.is_none() {
                share = Some(memory.parsing(longest).await?);
            }
            xml.extend_from_slice(&piece);
        }
        let share = match share {
            Some(share) => share,
            None => memory.parsing(xml.len() as u64).await?,
        };
        Ok((xml.into(), share))
    }

    /// Reads what is left, unless the client `waits` to be asked for it and has not been. Returns
    /// whether nothing more is due.
    pub(crate) async fn drain(&self, waits: bool) -> bool {
        let mut state = self.0.lock().await;
        if waits && !state.is_started {
            return state.body.is_end_stream();
        }
        timeout(DRAIN_TIMEOUT, async { while let Ok(Some(_)) = state.read().await {} }).await.is_ok()
    }
}
