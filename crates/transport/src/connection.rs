//! What every transport provides.

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use surety_proof::PublicKey;
use surety_protocol::{Credentials, TlsError};

/// A way to reach nodes, and for a node to be reached. Both ends of a connection prove their keys, and
/// both keys must be certified by the same cluster.
#[async_trait]
pub trait Transport: Debug + Send + Sync {
    /// Takes `address`, which is `HOST:PORT`. Port 0 means any free one, and `preferred_port` if that is free.
    async fn bind(&self, address: &str, preferred_port: u16) -> io::Result<Box<dyn Socket>>;

    /// Prepares to connect with `credentials`. A connection that is silent for `idle` is closed.
    fn dialer(&self, credentials: &Credentials, idle: Duration) -> Result<Arc<dyn Dialer>, TlsError>;
}

/// An address that a node has taken, and does not answer at yet.
pub trait Socket: Send {
    /// The address, with its port.
    fn address(&self) -> SocketAddr;

    /// Starts to take connections. The node has `credentials` from each of its cluster's CAs, the first one's first.
    fn listen(self: Box<Self>, credentials: &[Credentials]) -> io::Result<Arc<dyn Listener>>;
}

/// Where a node takes connections.
#[async_trait]
pub trait Listener: Send + Sync {
    /// The next caller, or `None` once the listener is closed.
    async fn accept(&self) -> Option<Box<dyn Incoming>>;

    /// Shows other certificates to new connections.
    fn renew(&self, credentials: &[Credentials]) -> Result<(), TlsError>;

    /// Closes every connection, and takes no more.
    fn close(&self, reason: &str);
}

/// A caller before its handshake. Dropping it refuses the caller.
#[async_trait]
pub trait Incoming: Send {
    /// Whether it has shown that it receives packets at the address that it claims.
    fn is_address_validated(&self) -> bool;

    /// Tells it to show that, and to call again.
    fn validate_address(self: Box<Self>);

    /// `None` if the handshake fails.
    async fn handshake(self: Box<Self>) -> Option<Arc<dyn Connection>>;
}

/// Makes connections with one key.
#[async_trait]
pub trait Dialer: Debug + Send + Sync {
    /// Connects to the node at `address`.
    async fn dial(&self, address: SocketAddr) -> Result<Arc<dyn Connection>, DialError>;

    /// Makes later connections with `credentials`, which name a newer CA. A transport without TLS has nothing to change.
    fn renew(&self, _credentials: &Credentials) -> Result<(), TlsError> {
        Ok(())
    }
}

/// Why no connection was made.
#[derive(Debug, thiserror::Error)]
pub enum DialError {
    /// Nothing came back.
    #[error("no answer")]
    NoAnswer,
    /// The node's certificate is too old.
    #[error("its certificate has expired by this machine's clock")]
    Expired,
    /// The node and the key are of different clusters.
    #[error("it belongs to another cluster")]
    Foreign,
    /// The node does not have the newest key that the caller knows its cluster to have.
    #[error(
        "it lacks the cluster's newest key, so it was removed, is of another cluster, or was restored from an older copy; \
         only in the last case, add --accept-old-cluster-key"
    )]
    Superseded,
    /// The node speaks no protocol that this release does.
    #[error("it speaks another version of the protocol")]
    Incompatible,
    /// Anything else.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Why a connection has ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CloseReason {
    /// One end is done with it, or has restarted.
    Ended,
    /// The other end has been silent for too long.
    TimedOut,
    /// The node does not accept the caller's certificate.
    Foreign,
    /// The node has too many connections of the caller's kind. This is its message.
    Crowded(String),
}

/// What a connection has carried.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// With the transport's own headers and acknowledgements.
    pub bytes_sent: u64,
    /// The same, the other way.
    pub bytes_received: u64,
    /// Of any kind. While this grows, the other end is alive.
    pub packets_received: u64,
    /// Pieces of streams' data, each at most a packet. While this grows, requests are moving.
    pub data_frames_sent: u64,
    /// The same, the other way.
    pub data_frames_received: u64,
    /// The time of a round trip.
    pub round_trip: Duration,
}

/// The two directions of one request.
pub type Stream = (Box<dyn SendStream>, Box<dyn RecvStream>);

/// A connection between a client and a node. Only the client opens streams.
#[async_trait]
pub trait Connection: Debug + Send + Sync {
    /// Opens a stream, once the node allows another.
    async fn open_stream(&self) -> io::Result<Stream>;

    /// The next stream that the client has opened, or `None` once the connection has ended.
    async fn accept_stream(&self) -> Option<Stream>;

    /// The key that the other end has proved that it holds.
    fn peer_key(&self) -> Option<PublicKey>;

    /// Where the other end is.
    fn remote_address(&self) -> SocketAddr;

    /// Sets how many streams the client may have open, and how many bytes it may send ahead of the reader.
    fn set_limits(&self, _streams: Option<u32>, _window_bytes: u32) {}

    /// Ends it, and all of its streams.
    fn close(&self, reason: CloseReason);

    /// Why it has ended, if it has.
    fn close_reason(&self) -> Option<CloseReason>;

    /// What it has carried so far.
    fn stats(&self) -> Stats;
}

/// The sending direction of a stream. Dropping it ends the stream after the bytes that were written.
#[async_trait]
pub trait SendStream: Send {
    /// Sends all of `bytes`. Dropping the future leaves the stream unusable.
    async fn write(&mut self, bytes: Bytes) -> io::Result<()>;

    /// An urgent stream is sent before the connection's others.
    fn set_urgent(&mut self, _is_urgent: bool) {}

    /// Ends the stream, and waits until the other end has all of it or has stopped reading.
    async fn finish(&mut self);
}

/// The receiving direction of a stream. Dropping it tells the sender to stop.
#[async_trait]
pub trait RecvStream: Send {
    /// Appends to `buffer` until its length is from `at_least` to `at_most`. An early end is an error.
    async fn read_into(&mut self, buffer: &mut Vec<u8>, at_least: usize, at_most: usize) -> io::Result<()>;
}

pub(crate) fn hung_up() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "it hung up")
}
