//! A request's body as it comes off the wire, before `s3s` decodes it.
//!
//! `s3s` holds a whole chunk of `aws-chunked` in memory, waits for a silent client for ever, and checks
//! no digest of a body that it parses itself. This is where those are seen to.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::StatusCode;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::http::Extensions;
use parking_lot::Mutex;
use s3s::S3ErrorCode::{
    EntityTooLarge, IncompleteBody, InternalError, MalformedXML, RequestTimeout, SignatureDoesNotMatch,
};
use s3s::StdError;
use tokio::time::Sleep;

use crate::fault::{Fault, Outcome, custom, fault, refuse};

/// 1,000 keys of 1,024 bytes, each byte escaped as 6.
pub(crate) const XML_BYTES_MAX: u64 = 8 << 20;
/// 10,000 parts of 6 elements. A parsed element takes far more memory than its text.
const TAGS_MAX: usize = 120_002;
/// `s3s` keeps each piece of a chunk apart, so a short one costs this much.
const PIECE_BYTES_MIN: u64 = 64;
/// Room for what one read from the socket brings past a chunk's end.
const SLACK_BYTES: u64 = 1 << 20;
const SILENCE_MAX: Duration = Duration::from_secs(60);
/// The rest of a refused body is read for this long. A client that is cut off while it sends never sees the error.
const DRAIN: Duration = Duration::from_secs(10);

struct State {
    body: Incoming,
    is_started: bool,
    /// What may still come before the operation has taken some of it.
    room_bytes: u64,
    operation: Option<&'static str>,
    xml: Option<Vec<u8>>,
    tags: usize,
    fault: Option<Fault>,
}

impl State {
    fn accept(&mut self, data: &[u8]) -> Outcome<()> {
        let too_long = "one chunk of the body is too long; send smaller chunks, or a multipart upload";
        let room_bytes = self.room_bytes.checked_sub(PIECE_BYTES_MIN.max(data.len() as u64));
        self.room_bytes = room_bytes.ok_or_else(|| fault(EntityTooLarge, too_long))?;
        if let Some(xml) = &mut self.xml {
            xml.extend_from_slice(data);
            self.tags += data.iter().filter(|byte| **byte == b'<').count();
        }
        if self.tags > TAGS_MAX {
            return refuse(
                EntityTooLarge,
                "the XML has too many elements; list at most 1,000 keys or 10,000 parts",
            );
        }
        Ok(())
    }
}

/// Clones share the body.
#[derive(Clone)]
pub(crate) struct Intake(Arc<Mutex<State>>);

impl Intake {
    pub(crate) fn new(body: Incoming) -> Self {
        Self(Arc::new(Mutex::new(State {
            body,
            is_started: false,
            room_bytes: 0,
            operation: None,
            xml: None,
            tags: 0,
            fault: None,
        })))
    }

    pub(crate) fn of(extensions: &Extensions) -> Outcome<Self> {
        extensions.get().cloned().ok_or_else(|| fault(InternalError, "the request has lost its body"))
    }

    pub(crate) fn body(&self) -> s3s::Body {
        s3s::Body::http_body(Tap { intake: self.clone(), silence: None })
    }

    /// Notes what the request turned out to be. If its body is to be `kept`, returns how long that can be.
    pub(crate) fn admit(&self, operation: &'static str, kept: bool) -> Option<u64> {
        let mut state = self.0.lock();
        (state.operation, state.xml) = (Some(operation), kept.then(Vec::new));
        state.room_bytes = XML_BYTES_MAX + SLACK_BYTES;
        Some(state.body.size_hint().upper().unwrap_or(u64::MAX).min(XML_BYTES_MAX))
            .filter(|bytes| kept && *bytes > 0)
    }

    pub(crate) fn operation(&self) -> Option<&'static str> {
        self.0.lock().operation
    }

    /// The body that was kept. `s3s` drops CDATA and cuts text at a comment, which would make one key another.
    pub(crate) fn take_xml(&self) -> Outcome<Vec<u8>> {
        let xml = self.0.lock().xml.take().unwrap_or_default();
        if xml.windows(2).any(|pair| pair == b"<!") {
            return refuse(MalformedXML, "CDATA and comments are not supported; escape the text instead");
        }
        Ok(xml)
    }

    /// Why the body was refused, if no operation has said so yet.
    pub(crate) fn take_fault(&self) -> Option<Fault> {
        self.0.lock().fault.take()
    }

    /// Lets a chunk of this length come next.
    pub(crate) fn allow(&self, chunk_bytes: u64) {
        self.0.lock().room_bytes = chunk_bytes + SLACK_BYTES;
    }

    /// Why the decoded body broke off. `s3s` keeps its errors' types to itself.
    pub(crate) fn explain(&self, error: &StdError) -> Fault {
        self.take_fault().unwrap_or_else(|| match error.to_string() {
            text if text.contains("Sha256Mismatch") => custom(
                "XAmzContentSHA256Mismatch",
                StatusCode::BAD_REQUEST,
                "the body does not match x-amz-content-sha256; nothing was stored",
            ),
            text if text.contains("SignatureMismatch") => fault(
                SignatureDoesNotMatch,
                "a chunk of the body does not match its signature; nothing was stored",
            ),
            _ => fault(IncompleteBody, "the body is cut short or malformed; nothing was stored"),
        })
    }

    /// Reads what is left, unless the client `waits` to be asked for it and has not been. Returns
    /// whether nothing more is due.
    pub(crate) async fn drain(&self, waits: bool) -> bool {
        if waits && !self.0.lock().is_started {
            return self.0.lock().body.is_end_stream();
        }
        let next = || std::future::poll_fn(|context| Pin::new(&mut self.0.lock().body).poll_frame(context));
        tokio::time::timeout(DRAIN, async { while let Some(Ok(_)) = next().await {} }).await.is_ok()
    }
}

struct Tap {
    intake: Intake,
    silence: Option<Pin<Box<Sleep>>>,
}

impl Body for Tap {
    type Data = Bytes;
    type Error = StdError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, StdError>>> {
        let Self { intake, silence } = &mut *self;
        let state = &mut *intake.0.lock();
        state.is_started = true;
        state.fault = Some(match Pin::new(&mut state.body).poll_frame(context) {
            Poll::Pending => {
                ready!(
                    silence
                        .get_or_insert_with(|| Box::pin(tokio::time::sleep(SILENCE_MAX)))
                        .as_mut()
                        .poll(context)
                );
                fault(RequestTimeout, "the body stalled for a minute; nothing was stored")
            }
            Poll::Ready(frame) => {
                *silence = None;
                match state.accept(frame.iter().flatten().find_map(Frame::data_ref).map_or(&[], |data| data))
                {
                    Ok(()) => return Poll::Ready(frame.map(|frame| frame.map_err(Into::into))),
                    Err(fault) => fault,
                }
            }
        });
        Poll::Ready(Some(Err("the body is refused".into())))
    }

    fn is_end_stream(&self) -> bool {
        self.intake.0.lock().body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.intake.0.lock().body.size_hint()
    }
}
