//! A connection and its streams, made of channels.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use bytes::Bytes;
use surety_proof::PublicKey;
use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::connection::hung_up;
use crate::{CloseReason, Connection, RecvStream, SendStream, Stats, Stream};

/// Writes that the reader of a stream has not taken yet. A frame is written in pieces of at most 256 KiB.
const PIECES_MAX: usize = 12;
/// Streams that the node has not accepted yet.
const STREAMS_MAX: usize = 32;
/// What counts as one packet.
const PACKET_BYTES: usize = 1200;

/// What one direction of a connection has carried.
#[derive(Debug, Default)]
struct Flow {
    bytes: AtomicU64,
    packets: AtomicU64,
}

/// One end of a connection. The connection ends when either end is dropped, and the last of its streams.
#[derive(Debug)]
pub(super) struct End {
    node_address: SocketAddr,
    peer_key: PublicKey,
    closed: CancellationToken,
    reason: Arc<OnceLock<CloseReason>>,
    holder: Arc<DropGuard>,
    sent: Arc<Flow>,
    received: Arc<Flow>,
    opened: mpsc::Sender<Channels>,
    accepted: Mutex<mpsc::Receiver<Channels>>,
}

/// One end of a stream: where it sends, and where it receives.
type Channels = (mpsc::Sender<Bytes>, mpsc::Receiver<Bytes>);

impl End {
    /// The client's end, and the node's.
    pub(super) fn pair(
        node_address: SocketAddr,
        client_key: PublicKey,
        node_key: PublicKey,
        closed: CancellationToken,
    ) -> (Self, Self) {
        let reason = Arc::default();
        let end =
            |peer_key, sent: &Arc<Flow>, received: &Arc<Flow>, opened, accepted: mpsc::Receiver<_>| Self {
                node_address,
                peer_key,
                closed: closed.clone(),
                reason: Arc::clone(&reason),
                holder: Arc::new(closed.clone().drop_guard()),
                sent: Arc::clone(sent),
                received: Arc::clone(received),
                opened,
                accepted: accepted.into(),
            };
        let (to_node, at_node) = mpsc::channel(STREAMS_MAX);
        let (to_client, at_client) = mpsc::channel(STREAMS_MAX);
        let [up, down] = [Arc::default(), Arc::default()];
        (end(node_key, &up, &down, to_node, at_client), end(client_key, &down, &up, to_client, at_node))
    }

    fn stream(&self, (pieces, incoming): Channels) -> Stream {
        let holder = || Arc::clone(&self.holder);
        let sender = Sender {
            pieces: Some(pieces),
            flow: Arc::clone(&self.sent),
            closed: self.closed.clone(),
            _holder: holder(),
        };
        let receiver = Receiver {
            pieces: incoming,
            current: Bytes::new(),
            closed: self.closed.clone(),
            _holder: holder(),
        };
        (Box::new(sender), Box::new(receiver))
    }
}

#[async_trait]
impl Connection for End {
    async fn open_stream(&self) -> io::Result<Stream> {
        let (request, their_request) = mpsc::channel(PIECES_MAX);
        let (their_reply, reply) = mpsc::channel(PIECES_MAX);
        match self.closed.run_until_cancelled(self.opened.send((their_reply, their_request))).await {
            Some(Ok(())) => Ok(self.stream((request, reply))),
            _ => Err(hung_up()),
        }
    }

    async fn accept_stream(&self) -> Option<Stream> {
        let channels = self.closed.run_until_cancelled(self.accepted.lock().await.recv()).await??;
        Some(self.stream(channels))
    }

    fn peer_key(&self) -> Option<PublicKey> {
        Some(self.peer_key)
    }

    fn remote_address(&self) -> SocketAddr {
        self.node_address
    }

    fn close(&self, reason: CloseReason) {
        if !self.closed.is_cancelled() {
            self.reason.get_or_init(|| reason);
            self.closed.cancel();
        }
    }

    fn close_reason(&self) -> Option<CloseReason> {
        self.closed.is_cancelled().then(|| self.reason.get().cloned().unwrap_or(CloseReason::Ended))
    }

    fn stats(&self) -> Stats {
        Stats {
            bytes_sent: self.sent.bytes.load(Relaxed),
            bytes_received: self.received.bytes.load(Relaxed),
            packets_received: self.received.packets.load(Relaxed),
            data_frames_sent: self.sent.packets.load(Relaxed),
            data_frames_received: self.received.packets.load(Relaxed),
            ..Stats::default()
        }
    }
}

struct Sender {
    /// `None` once it has been finished.
    pieces: Option<mpsc::Sender<Bytes>>,
    flow: Arc<Flow>,
    closed: CancellationToken,
    _holder: Arc<DropGuard>,
}

#[async_trait]
impl SendStream for Sender {
    async fn write(&mut self, bytes: Bytes) -> io::Result<()> {
        let length = bytes.len();
        let pieces = self.pieces.as_ref().ok_or_else(hung_up)?;
        self.closed.run_until_cancelled(pieces.send(bytes)).await.and_then(Result::ok).ok_or_else(hung_up)?;
        self.flow.bytes.fetch_add(length as u64, Relaxed);
        self.flow.packets.fetch_add(length.div_ceil(PACKET_BYTES) as u64, Relaxed);
        Ok(())
    }

    async fn finish(&mut self) {
        // The reader gets all that is in the channel, even if the connection ends first.
        self.pieces = None;
    }
}

struct Receiver {
    pieces: mpsc::Receiver<Bytes>,
    current: Bytes,
    closed: CancellationToken,
    _holder: Arc<DropGuard>,
}

#[async_trait]
impl RecvStream for Receiver {
    async fn read_into(&mut self, buffer: &mut Vec<u8>, at_least: usize, at_most: usize) -> io::Result<()> {
        while buffer.len() < at_least {
            if self.current.is_empty() {
                let next = tokio::select! {
                    biased;
                    piece = self.pieces.recv() => piece,
                    () = self.closed.cancelled() => None,
                };
                self.current = next.ok_or_else(hung_up)?;
            }
            buffer.extend_from_slice(&self.current.split_to(self.current.len().min(at_most - buffer.len())));
        }
        Ok(())
    }
}
