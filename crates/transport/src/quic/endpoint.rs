//! QUIC endpoints under mutual TLS.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    Connection, ConnectionError, Endpoint, EndpointConfig, IdleTimeout, Incoming, MtuDiscoveryConfig,
    TransportConfig,
};
use quinn_proto::HashedConnectionIdGenerator;
use rustix::net::sockopt;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer};
use rustls::server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use surety_protocol::{Certificate, Credentials, NODE_NAME, TlsError};

const ALPN: &[u8] = b"surety/1";
/// What comes before the seed in the PKCS #8 form of an Ed25519 key (RFC 8410 §7).
const PKCS8_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
/// Larger datagrams are faster up to about here, on loopback; beyond, fewer fit in one system call.
const DATAGRAM_BYTES_MAX: u16 = 6000;
/// What a path of 1,500-byte frames takes.
const DATAGRAM_BYTES_ETHERNET: u16 = 1452;
/// A search for the largest datagram ends when it is this close.
const SEARCH_STEP_BYTES: u16 = 60;
/// Jumbo frames end at 9,216 bytes. A route that takes more stays on this machine.
const JUMBO_BYTES_MAX: u32 = 9216;
/// Of IPv6 and UDP.
const PACKET_HEADER_BYTES: u32 = 48;
/// The system's default drops packets by the thousand at full speed.
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
/// Requests in progress on one connection.
const STREAMS_MAX: u32 = 32;
/// Unread bytes on one stream: one upload segment and its header.
const STREAM_WINDOW_BYTES: u32 = 3 << 20;
/// Bytes in flight on one connection: 2.5 Gbit/s at 50 ms.
const WINDOW_BYTES: u32 = 16 << 20;
/// How long a node keeps a silent connection. A client may ask for less.
pub(super) const NODE_IDLE: Duration = Duration::from_secs(120);

/// The largest datagram that this machine's route to `peer` takes.
fn route_limit_bytes(peer: SocketAddr) -> io::Result<u32> {
    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
    let socket = socket_towards(peer)?;
    socket.connect(peer)?;
    let mtu = if peer.is_ipv4() { sockopt::ip_mtu(&socket) } else { sockopt::ipv6_mtu(&socket) }?;
    Ok(mtu.saturating_sub(PACKET_HEADER_BYTES))
}

/// How large datagrams get. QUIC searches up to Ethernet's size, or further if the first hop takes jumbo
/// frames; the rest of the path may not. Within one machine a search would cost half as much traffic as an
/// audit does, so there it starts at Ethernet's size and makes one probe, of the largest.
fn size_datagrams(config: &mut TransportConfig, route_limit_bytes: u32) {
    let mut discovery = MtuDiscoveryConfig::default();
    let largest = route_limit_bytes.min(DATAGRAM_BYTES_MAX.into()) as u16;
    if route_limit_bytes > JUMBO_BYTES_MAX {
        config.initial_mtu(DATAGRAM_BYTES_ETHERNET);
        discovery.upper_bound(largest).minimum_change(largest - DATAGRAM_BYTES_ETHERNET);
    } else if route_limit_bytes >= 1500 {
        discovery.upper_bound(largest).minimum_change(SEARCH_STEP_BYTES);
    }
    config.mtu_discovery_config(Some(discovery));
}

/// The settings of a connection to `peer`.
pub fn transport(peer: SocketAddr, idle: Duration) -> TransportConfig {
    let mut config = TransportConfig::default();
    config
        .max_idle_timeout(IdleTimeout::try_from(idle).ok())
        .max_concurrent_uni_streams(0u32.into())
        .max_concurrent_bidi_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW_BYTES.into())
        .send_window(WINDOW_BYTES.into())
        .send_fairness(false)
        .initial_rtt(Duration::from_millis(100))
        .congestion_controller_factory(Arc::new(super::congestion::TolerantCubic));
    size_datagrams(&mut config, route_limit_bytes(peer).unwrap_or(0));
    config
}

/// AES-128 comes first: it is the fastest suite on processors with AES instructions.
#[expect(deprecated, reason = "its key exchange is not post-quantum; blocks have their own, symmetric, keys")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    Arc::new(provider)
}

fn der(certificate: &Certificate) -> CertificateDer<'static> {
    certificate.0.clone().into()
}

fn private_key(credentials: &Credentials) -> PrivateKeyDer<'static> {
    PrivatePkcs8KeyDer::from([&PKCS8_PREFIX[..], &credentials.key.0].concat()).into()
}

fn roots(authority: &Certificate) -> Result<Arc<rustls::RootCertStore>, TlsError> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(der(authority)).map_err(TlsError::of)?;
    Ok(Arc::new(roots))
}

fn endpoint_on(
    socket: UdpSocket,
    mut config: EndpointConfig,
    server: Option<quinn::ServerConfig>,
) -> io::Result<Endpoint> {
    // Smaller buffers are slower and no less correct.
    let _ = sockopt::set_socket_recv_buffer_size(&socket, SOCKET_BUFFER_BYTES);
    let _ = sockopt::set_socket_send_buffer_size(&socket, SOCKET_BUFFER_BYTES);
    config.max_udp_payload_size(DATAGRAM_BYTES_MAX).map_err(io::Error::other)?;
    Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))
}

/// The endpoint of a node. It admits only keys that the cluster's CA has certified.
#[derive(Clone, Debug)]
pub struct NodeEndpoint {
    /// Gives the callers, for [`Self::admit`].
    pub endpoint: Endpoint,
    config: Arc<Mutex<quinn::ServerConfig>>,
}

impl NodeEndpoint {
    /// Starts listening.
    pub fn new(socket: UdpSocket, all: &[Credentials]) -> io::Result<Self> {
        let credentials = all.first().ok_or(io::ErrorKind::InvalidInput)?;
        // These keys outlast the process, so a restarted node can tell old connections that they are gone.
        let secret = blake3::derive_key("surety 1 stateless reset", &credentials.key.0);
        let mut config =
            EndpointConfig::new(Arc::new(ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &secret)));
        let id_key = blake3::derive_key("surety 1 connection ids", &credentials.key.0);
        let id_key = u64::from_le_bytes(std::array::from_fn(|at| id_key[at]));
        config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
        let server = server_config(all).map_err(io::Error::other)?;
        Ok(Self {
            endpoint: endpoint_on(socket, config, Some(server.clone()))?,
            config: Arc::new(server.into()),
        })
    }

    /// Shows other certificates to new connections.
    pub(super) fn set_credentials(&self, credentials: &[Credentials]) -> Result<(), TlsError> {
        server_config(credentials).map(|config| *self.config.lock() = config)
    }

    /// Goes through the handshake with a caller.
    pub async fn admit(&self, incoming: Incoming) -> Result<Connection, ConnectionError> {
        let mut config = self.config.lock().clone();
        let mut transport = transport(incoming.remote_address(), NODE_IDLE);
        transport.max_concurrent_bidi_streams(STREAMS_MAX.into()).receive_window((2 * WINDOW_BYTES).into());
        config.transport_config(Arc::new(transport));
        incoming.accept_with(Arc::new(config))?.await
    }
}

/// A node's certificates, by the name that asks for each.
#[derive(Debug)]
struct Certificates(BTreeMap<String, Arc<CertifiedKey>>);

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        hello.server_name().and_then(|name| self.0.get(name)).or(self.0.get(NODE_NAME)).cloned()
    }
}

/// Callers' certificates are all from the first CA. They give no rights, so it does not matter who else can make one.
fn server_config(all: &[Credentials]) -> Result<quinn::ServerConfig, TlsError> {
    let first = all.first().ok_or_else(|| TlsError::of("the node has no certificate"))?;
    let named = |own: &Credentials| {
        let certified = CertifiedKey::from_der(vec![der(&own.certificate)], private_key(own), &provider());
        Ok((own.node_name()?, Arc::new(certified.map_err(TlsError::of)?)))
    };
    let certificates = Certificates(all.iter().map(named).collect::<Result<_, TlsError>>()?);
    let verifier = WebPkiClientVerifier::builder_with_provider(roots(&first.authority)?, provider())
        .build()
        .map_err(TlsError::of)?;
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(TlsError::of)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(certificates));
    tls.alpn_protocols = vec![ALPN.to_vec()];
    tls.send_tls13_tickets = 0;
    Ok(quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).map_err(TlsError::of)?)))
}

/// The TLS side of a client's connections. Each also needs its [`transport`].
pub fn client_config(credentials: &Credentials) -> Result<quinn::ClientConfig, TlsError> {
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(TlsError::of)?
        .with_root_certificates(roots(credentials.trusted())?)
        .with_client_auth_cert(vec![der(&credentials.certificate)], private_key(credentials))
        .map_err(TlsError::of)?;
    tls.alpn_protocols = vec![ALPN.to_vec()];
    Ok(quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(TlsError::of)?)))
}

fn socket_towards(peer: SocketAddr) -> io::Result<UdpSocket> {
    let any: SocketAddr = if peer.is_ipv4() { ([0; 4], 0).into() } else { ([0u16; 8], 0).into() };
    UdpSocket::bind(if peer.ip().is_loopback() { SocketAddr::new(peer.ip(), 0) } else { any })
}

/// An endpoint from which `node` can be reached.
pub fn towards(node: SocketAddr) -> io::Result<Endpoint> {
    endpoint_on(socket_towards(node)?, EndpointConfig::default(), None)
}
