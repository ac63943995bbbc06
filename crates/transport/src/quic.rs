//! The transport between machines: QUIC, under mutual TLS with the cluster's own CA.

mod congestion;
pub mod endpoint;
mod streams;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use quinn::{ConnectionError, VarInt};
use rustls::AlertDescription;
use rustls::pki_types::CertificateDer;
use surety_proof::PublicKey;
use surety_protocol::{Certificate, Credentials, NODE_NAME, TlsError};

use self::endpoint::{NODE_IDLE, NodeEndpoint};
use crate::{
    CloseReason, Connection, DialError, Dialer, Incoming, Listener, Socket, Stats, Stream, Transport,
};

/// The code that closes a connection for [`CloseReason::Crowded`]. Any other reason has 0.
const CROWDED: VarInt = VarInt::from_u32(1);
/// The first of QUIC's 256 error codes that carry TLS alerts (RFC 9001 §4.8).
const FIRST_TLS_ALERT: u64 = 0x100;

/// QUIC over UDP.
#[derive(Clone, Copy, Debug)]
pub struct Quic;

#[async_trait]
impl Transport for Quic {
    async fn bind(&self, address: &str, preferred_port: u16) -> io::Result<Box<dyn Socket>> {
        let wanted = tokio::net::lookup_host(address).await?.min_by_key(SocketAddr::is_ipv6);
        let wanted = wanted.ok_or_else(|| io::Error::other("the name has no address"))?;
        let port = if wanted.port() == 0 { preferred_port } else { wanted.port() };
        let socket = UdpSocket::bind((wanted.ip(), port)).or_else(|_| UdpSocket::bind(wanted))?;
        Ok(Box::new(QuicSocket { address: socket.local_addr()?, socket }))
    }

    fn dialer(&self, credentials: &Credentials, idle: Duration) -> Result<Arc<dyn Dialer>, TlsError> {
        Ok(Arc::new(QuicDialer { trust: Trust::of(credentials)?.into(), idle }))
    }
}

struct QuicSocket {
    socket: UdpSocket,
    address: SocketAddr,
}

impl Socket for QuicSocket {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn listen(self: Box<Self>, credentials: &[Credentials]) -> io::Result<Arc<dyn Listener>> {
        Ok(Arc::new(NodeEndpoint::new(self.socket, credentials)?))
    }
}

#[async_trait]
impl Listener for NodeEndpoint {
    async fn accept(&self) -> Option<Box<dyn Incoming>> {
        Some(Box::new(QuicIncoming { incoming: self.endpoint.accept().await?, node: self.clone() }))
    }

    fn renew(&self, credentials: &[Credentials]) -> Result<(), TlsError> {
        self.set_credentials(credentials)
    }

    fn close(&self, reason: &str) {
        self.endpoint.close(VarInt::default(), reason.as_bytes());
    }
}

struct QuicIncoming {
    incoming: quinn::Incoming,
    node: NodeEndpoint,
}

#[async_trait]
impl Incoming for QuicIncoming {
    fn is_address_validated(&self) -> bool {
        self.incoming.remote_address_validated()
    }

    fn validate_address(self: Box<Self>) {
        // It fails only for a caller that has been asked before, which is then refused.
        let _ = self.incoming.retry();
    }

    async fn handshake(self: Box<Self>) -> Option<Arc<dyn Connection>> {
        let connection = self.node.admit(self.incoming).await.ok()?;
        Some(Arc::new(QuicConnection { connection, _endpoint: self.node.endpoint }))
    }
}

#[derive(Debug)]
struct QuicDialer {
    trust: Mutex<Trust>,
    idle: Duration,
}

/// What a node has to show.
#[derive(Clone, Debug)]
struct Trust {
    config: quinn::ClientConfig,
    node_name: String,
}

impl Trust {
    fn of(credentials: &Credentials) -> Result<Self, TlsError> {
        Ok(Self { config: endpoint::client_config(credentials)?, node_name: credentials.node_name()? })
    }
}

#[async_trait]
impl Dialer for QuicDialer {
    async fn dial(&self, address: SocketAddr) -> Result<Arc<dyn Connection>, DialError> {
        let endpoint = endpoint::towards(address)?;
        let mut transport = endpoint::transport(address, self.idle);
        transport.keep_alive_interval(Some(self.idle.min(NODE_IDLE) / 4));
        let Trust { mut config, node_name } = self.trust.lock().clone();
        config.transport_config(Arc::new(transport));
        match endpoint.connect_with(config, address, &node_name).map_err(io::Error::other)?.await {
            Ok(connection) => Ok(Arc::new(QuicConnection { connection, _endpoint: endpoint })),
            Err(ConnectionError::TimedOut) => Err(DialError::NoAnswer),
            Err(error) => Err(match tls_alert(&error) {
                Some(AlertDescription::CertificateExpired) => DialError::Expired,
                Some(AlertDescription::NoApplicationProtocol) => DialError::Incompatible,
                Some(_) if node_name != NODE_NAME => DialError::Superseded,
                Some(_) => DialError::Foreign,
                None => io::Error::other(error).into(),
            }),
        }
    }

    fn renew(&self, credentials: &Credentials) -> Result<(), TlsError> {
        Trust::of(credentials).map(|trust| *self.trust.lock() = trust)
    }
}

fn tls_alert(error: &ConnectionError) -> Option<AlertDescription> {
    let code = match error {
        ConnectionError::TransportError(error) => error.code,
        ConnectionError::ConnectionClosed(close) => close.error_code,
        _ => return None,
    };
    u8::try_from(u64::from(code).checked_sub(FIRST_TLS_ALERT)?).ok().map(AlertDescription::from)
}

#[derive(Debug)]
struct QuicConnection {
    connection: quinn::Connection,
    _endpoint: quinn::Endpoint,
}

#[async_trait]
impl Connection for QuicConnection {
    async fn open_stream(&self) -> io::Result<Stream> {
        let (send, receive) = self.connection.open_bi().await.map_err(io::Error::other)?;
        Ok((Box::new(send), Box::new(receive)))
    }

    async fn accept_stream(&self) -> Option<Stream> {
        let (send, receive) = self.connection.accept_bi().await.ok()?;
        Some((Box::new(send), Box::new(receive)))
    }

    fn peer_key(&self) -> Option<PublicKey> {
        let chain = self.connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
        Certificate(chain.first()?.to_vec()).key().ok()
    }

    fn remote_address(&self) -> SocketAddr {
        self.connection.remote_address()
    }

    fn set_limits(&self, streams: Option<u32>, window_bytes: u32) {
        if let Some(streams) = streams {
            self.connection.set_max_concurrent_bi_streams(streams.into());
        }
        self.connection.set_receive_window(window_bytes.into());
    }

    fn close(&self, reason: CloseReason) {
        match reason {
            CloseReason::Crowded(message) => self.connection.close(CROWDED, message.as_bytes()),
            _ => self.connection.close(VarInt::default(), b""),
        }
    }

    fn close_reason(&self) -> Option<CloseReason> {
        Some(match self.connection.close_reason()? {
            error if tls_alert(&error).is_some() => CloseReason::Foreign,
            ConnectionError::ApplicationClosed(close) if close.error_code == CROWDED => {
                CloseReason::Crowded(String::from_utf8_lossy(&close.reason).into_owned())
            }
            ConnectionError::TimedOut => CloseReason::TimedOut,
            _ => CloseReason::Ended,
        })
    }

    fn stats(&self) -> Stats {
        let stats = self.connection.stats();
        Stats {
            bytes_sent: stats.udp_tx.bytes,
            bytes_received: stats.udp_rx.bytes,
            packets_received: stats.udp_rx.datagrams,
            data_frames_sent: stats.frame_tx.stream,
            data_frames_received: stats.frame_rx.stream,
            round_trip: stats.path.rtt,
        }
    }
}
