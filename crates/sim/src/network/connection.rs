//! A client's end of a connection. It holds each request and each piece of a reply back, repeats it or loses it.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
use surety_proof::PublicKey;
use surety_transport::{CloseReason, Connection, RecvStream, SendStream, Stats, Stream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::{Fate, Port, RETRANSMIT};

#[derive(Clone, Debug)]
struct Path {
    port: Port,
    inner: Arc<dyn Connection>,
    idle: Duration,
}

impl Path {
    fn node(&self) -> IpAddr {
        self.inner.remote_address().ip()
    }

    fn is_answered(&self) -> bool {
        self.port.network.answers(self.port.host, self.node())
    }

    /// Takes one message from one end to the other. `None` if the connection ends first.
    async fn travel(&self, from: IpAddr, to: IpAddr, fate: &Fate) -> Option<()> {
        if !fate.delay.is_zero() {
            sleep(fate.delay).await;
        }
        // QUIC sends a lost packet again, so a message is lost only together with its connection.
        if fate.is_lost {
            self.inner.close(CloseReason::Ended);
            return None;
        }
        let started = Instant::now();
        while self.port.network.is_cut(from, to) {
            self.time_out_if_idle(started)?;
            sleep(RETRANSMIT).await;
        }
        Some(())
    }

    fn time_out_if_idle(&self, heard_at: Instant) -> Option<()> {
        if heard_at.elapsed() > self.idle {
            self.inner.close(CloseReason::TimedOut);
        }
        self.inner.close_reason().is_none().then_some(())
    }

    async fn deliver(&self, request: Bytes) -> Option<Box<dyn RecvStream>> {
        let (mut send, receive) = self.inner.open_stream().await.ok()?;
        // A node that refuses a request early stops reading, and still replies.
        let _ = send.write(request).await;
        Some(receive)
    }

    async fn exchange(self, request: Bytes, reply: mpsc::UnboundedSender<Bytes>) -> Option<()> {
        let network = &self.port.network;
        let client = self.port.host;
        let fate = network.fate(client, self.node());
        self.travel(client, self.node(), &fate).await?;
        if let Some(delay) = fate.repeat_after {
            let path = self.clone();
            let repeat = request.clone();
            network.carry(async move {
                sleep(delay).await;
                path.deliver(repeat).await;
            });
        }
        let mut stream = timeout(self.idle, self.deliver(request)).await.ok()??;
        let mut heard_at = Instant::now();
        while !reply.is_closed() {
            let mut piece = Vec::new();
            if let Ok(read) = timeout(5 * RETRANSMIT, stream.read_into(&mut piece, 1, usize::MAX)).await {
                read.ok()?;
                // Whatever else has arrived travels with it.
                stream.read_into(&mut piece, usize::MAX, usize::MAX).now_or_never();
                self.travel(self.node(), client, &network.fate(self.node(), client)).await?;
                reply.send(piece.into()).ok()?;
            }
            if self.is_answered() {
                heard_at = Instant::now();
            } else {
                self.time_out_if_idle(heard_at)?;
            }
        }
        None
    }
}

#[derive(Debug)]
pub(super) struct FaultyConnection {
    path: Path,
    packets_received: AtomicU64,
}

impl FaultyConnection {
    pub(super) fn new(port: Port, inner: Arc<dyn Connection>, idle: Duration) -> Self {
        Self { path: Path { port, inner, idle }, packets_received: AtomicU64::new(0) }
    }
}

#[async_trait]
impl Connection for FaultyConnection {
    async fn open_stream(&self) -> io::Result<Stream> {
        let (reply, pieces) = mpsc::unbounded_channel();
        let request = Request { path: self.path.clone(), bytes: Vec::new(), reply };
        Ok((Box::new(request), Box::new(Reply { pieces, current: Bytes::new() })))
    }

    async fn accept_stream(&self) -> Option<Stream> {
        None
    }

    fn peer_key(&self) -> Option<PublicKey> {
        self.path.inner.peer_key()
    }

    fn remote_address(&self) -> SocketAddr {
        self.path.inner.remote_address()
    }

    fn close(&self, reason: CloseReason) {
        self.path.inner.close(reason);
    }

    fn close_reason(&self) -> Option<CloseReason> {
        self.path.inner.close_reason()
    }

    /// Keep-alive packets come back for as long as the node can be reached.
    fn stats(&self) -> Stats {
        self.packets_received.fetch_add(self.path.is_answered().into(), Relaxed);
        Stats { packets_received: self.packets_received.load(Relaxed), ..self.path.inner.stats() }
    }
}

/// Collects a request, and sends it off when it is dropped.
struct Request {
    path: Path,
    bytes: Vec<u8>,
    reply: mpsc::UnboundedSender<Bytes>,
}

#[async_trait]
impl SendStream for Request {
    async fn write(&mut self, bytes: Bytes) -> io::Result<()> {
        self.bytes.extend_from_slice(&bytes);
        Ok(())
    }

    async fn finish(&mut self) {}
}

impl Drop for Request {
    fn drop(&mut self) {
        if self.path.port.process.is_alive() {
            let exchange =
                self.path.clone().exchange(std::mem::take(&mut self.bytes).into(), self.reply.clone());
            self.path.port.network.carry(exchange.map(drop));
        }
    }
}

struct Reply {
    pieces: mpsc::UnboundedReceiver<Bytes>,
    current: Bytes,
}

#[async_trait]
impl RecvStream for Reply {
    async fn read_into(&mut self, buffer: &mut Vec<u8>, at_least: usize, at_most: usize) -> io::Result<()> {
        while buffer.len() < at_least {
            if self.current.is_empty() {
                self.current = self.pieces.recv().await.ok_or(io::ErrorKind::ConnectionReset)?;
            }
            buffer.extend_from_slice(&self.current.split_to(self.current.len().min(at_most - buffer.len())));
        }
        Ok(())
    }
}
