//! A client's connection to a cluster. It connects when needed, again when a node restarts,
//! and to another node when one falls silent or cannot serve.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Endpoint};
use surety_text::printable;
use tokio::time::{Instant, timeout};

use crate::clock::{Clock, Clocks};
use crate::frame::{self, FrameError, Header};
use crate::identity::NODE_NAME;
use crate::patience::{Direction, Patience};
use crate::{Code, Credentials, Refusal, Reply, Request, Resolver, TlsError, endpoint};

/// A node that answers QUIC and sends nothing on any stream gets this many times the timeout.
const STALL_FACTOR: u32 = 12;
/// How long a node may say that it is working without getting any further, while nothing is sent to it.
const STANDSTILL_MAX: Duration = Duration::from_secs(15 * 60);
/// A node at work says so twice a second. After this long without a packet, and four round trips, others are tried.
const SILENCE_MAX: Duration = Duration::from_millis(1500);
/// The pause before asking again, after "unavailable".
const PAUSE: Duration = Duration::from_millis(200);
/// How often in a row one request asks new connections for the time.
const GREETINGS_MAX: usize = 64;
const ADDRESSES_MAX: usize = 64;
/// The range of QUIC's error codes that carries TLS alerts (RFC 9001 §4.8).
const TLS_ALERTS: std::ops::Range<u64> = 0x100..0x200;
/// The alert `no_application_protocol`.
const NO_SHARED_PROTOCOL: u64 = TLS_ALERTS.start + 120;

/// Why a request got no reply, or a refusal.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// No node answered. This says nothing about the data.
    #[error(
        "cannot reach the cluster at {address}: {cause}; check that the node runs and that UDP gets through to it"
    )]
    Unreachable {
        /// Where it was looked for.
        address: String,
        /// What happened.
        cause: String,
    },
    /// A node can be reached, and has left a request standing. This says nothing about the data.
    #[error("the node at {0} is connected, but has stopped working on a request; see its log, and try again")]
    Stalled(String),
    /// This machine may have been resumed from a snapshot, so a batch that was begun before must not go on.
    #[error(
        "the clock has jumped, as it does when a virtual machine is resumed from a snapshot, so an unfinished \
         upload was given up; nothing was committed: run it again"
    )]
    Resumed,
    /// A node answered, and it is not of the cluster that the key is for.
    #[error("the node at {0} belongs to another cluster than this key does; check the address and the key")]
    Foreign(String),
    /// A node answered, and speaks no protocol that this release does.
    #[error("the node at {0} speaks another version of the protocol; upgrade the older of the two")]
    Incompatible(String),
    /// The node said no.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The two sides do not understand each other.
    #[error(transparent)]
    Protocol(FrameError),
    /// The credentials are unusable.
    #[error(transparent)]
    Tls(#[from] TlsError),
}

impl LinkError {
    /// Whether the cluster gave no answer, which says nothing about the data.
    pub fn is_unanswered(&self) -> bool {
        matches!(self, Self::Unreachable { .. } | Self::Stalled(_))
    }

    /// The error for a reply that is not of the kind that the request has.
    pub fn unexpected() -> Self {
        Self::Protocol(FrameError::Malformed)
    }
}

/// Bytes of UDP payload, as QUIC counted them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// To the cluster.
    pub bytes_sent: u64,
    /// From the cluster.
    pub bytes_received: u64,
}

impl Traffic {
    fn count(&mut self, connection: &Connection) {
        let stats = connection.stats();
        self.bytes_sent += stats.udp_tx.bytes;
        self.bytes_received += stats.udp_rx.bytes;
    }
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.bytes_sent += other.bytes_sent;
        self.bytes_received += other.bytes_received;
    }
}

#[derive(Debug, Default)]
struct State {
    current: Option<(Endpoint, Connection)>,
    earlier: Traffic,
    /// When connecting last failed, and why. Callers that were waiting share the failure.
    failure: Option<(Instant, String)>,
    /// The cluster's clock, and the connection on which it was last read, while that is the current one.
    clock: Option<(Clock, Option<usize>)>,
}

impl State {
    fn adopt(&mut self, (endpoint, connection): (Endpoint, Connection)) -> Connection {
        if let Some((_, old)) = self.current.replace((endpoint, connection.clone())) {
            self.earlier.count(&old);
            self.clock = self.clock.map(|(clock, _)| (clock, None));
        }
        connection
    }
}

/// A connection to a cluster, which any number of requests can share.
#[derive(Clone, Debug)]
pub struct Link {
    addresses: Arc<Mutex<Vec<String>>>,
    resolver: Resolver,
    /// Whether "unavailable" is asked again, for as long as the timeout.
    insists: bool,
    config: quinn::ClientConfig,
    timeout: Duration,
    state: Arc<Mutex<State>>,
    connecting: Arc<tokio::sync::Mutex<()>>,
}

impl Link {
    /// How long a silent node is waited for, unless the user says otherwise.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

    /// Prepares a link. A node that is silent for `timeout` counts as unreachable.
    pub fn new(credentials: &Credentials, timeout: Duration) -> Result<Self, LinkError> {
        let timeout = timeout.clamp(Duration::from_millis(100), Duration::from_secs(3600));
        Ok(Self {
            addresses: Arc::new(Mutex::new(credentials.addresses.clone())),
            resolver: Resolver::default(),
            insists: true,
            config: endpoint::client_config(credentials)?,
            timeout,
            state: Arc::default(),
            connecting: Arc::default(),
        })
    }

    /// The link of a node to another, which takes "unavailable" for an answer.
    pub fn to_peer(credentials: &Credentials, timeout: Duration) -> Result<Self, LinkError> {
        Ok(Self { insists: false, ..Self::new(credentials, timeout)? })
    }

    /// The addresses that it tries.
    pub fn addresses(&self) -> Vec<String> {
        self.addresses.lock().clone()
    }

    /// Adds addresses of the cluster's nodes. The oldest give way when there are too many.
    pub fn learn(&self, addresses: &[String]) {
        let mut known = self.addresses.lock();
        known.retain(|address| !addresses.contains(address));
        known.splice(..0, addresses.iter().take(ADDRESSES_MAX).cloned());
        known.truncate(ADDRESSES_MAX);
    }

    /// What has been sent and received so far.
    pub fn traffic(&self) -> Traffic {
        let state = self.state.lock();
        let mut traffic = state.earlier;
        state.current.iter().for_each(|(_, connection)| traffic.count(connection));
        traffic
    }

    /// The time by the clock of the node that last told it, in seconds since 1970.
    pub fn cluster_time(&self) -> Option<u64> {
        self.state.lock().clock.map(|(clock, _)| clock.now())
    }

    /// How the clocks stand now, for [`Self::exchange_unless_resumed`].
    pub fn clocks(&self) -> Clocks {
        Clocks::new(self.state.lock().clock.map(|(clock, _)| clock))
    }

    /// Tells the node that the link is no longer needed.
    pub async fn close(&self) {
        let Some((_, connection)) = self.state.lock().current.clone() else { return };
        connection.close(0u32.into(), b"");
        // One turn lets the connection's task send the packet. If it is lost, the node times out.
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    /// As [`Self::exchange`], for a request and a reply without data.
    pub async fn call(&self, request: &Request) -> Result<Reply, LinkError> {
        Ok(self.exchange(request, Bytes::new(), &|_| {}).await?.0)
    }

    /// Sends a request and its data, and returns the reply and its data. `working` hears how many
    /// blocks the node has been through. If the future is dropped, the request may still take effect.
    pub async fn exchange(
        &self,
        request: &Request,
        data: Bytes,
        working: &(dyn Fn(u64) + Sync),
    ) -> Result<(Reply, Vec<u8>), LinkError> {
        self.exchange_since(None, request, data, working).await
    }

    /// As [`Self::exchange`], but sends nothing if a clock has jumped since `clocks`. On a new
    /// connection, it asks for the cluster's time first.
    pub async fn exchange_unless_resumed(
        &self,
        clocks: Clocks,
        request: &Request,
        data: Bytes,
    ) -> Result<(Reply, Vec<u8>), LinkError> {
        self.exchange_since(Some(clocks), request, data, &|_| {}).await
    }

    async fn exchange_since(
        &self,
        clocks: Option<Clocks>,
        request: &Request,
        data: Bytes,
        working: &(dyn Fn(u64) + Sync),
    ) -> Result<(Reply, Vec<u8>), LinkError> {
        // A request that fails again and again after a long time each is given up too.
        let (mut tries, mut failed_at, mut shunned) = (0..2 + self.addresses.lock().len(), None, Vec::new());
        let mut greetings = 0;
        loop {
            let connection = self.connection().await?;
            let needs_time = clocks.is_some() && !self.has_clock_of(&connection);
            greetings = if needs_time { greetings + 1 } else { 0 };
            if !needs_time && clocks.is_some_and(|earlier| self.clocks().have_jumped_since(earlier)) {
                return Err(LinkError::Resumed);
            }
            let (request, data) =
                if needs_time { (&Request::Hello, Bytes::new()) } else { (request, data.clone()) };
            let outcome = tokio::select! {
                outcome = self.attempt(&connection, request, data, working) => outcome,
                () = self.abandon_if_silent(&connection) => Err(FrameError::Stalled),
            };
            let error = match outcome {
                Ok((Reply::Refused(refusal), _)) if refusal.code == Code::Unavailable && self.insists => {
                    if failed_at.get_or_insert_with(Instant::now).elapsed() > self.timeout {
                        return Err(refusal.into());
                    }
                    shunned.push(connection.remote_address());
                    if !self.switch(&connection, &shunned).await {
                        shunned.clear();
                        tokio::time::sleep(PAUSE).await;
                    }
                    continue;
                }
                Ok((Reply::Refused(refusal), _)) => return Err(refusal.into()),
                Ok((Reply::Welcome(welcome), data)) => {
                    self.state.lock().clock =
                        Some((Clock::showing(welcome.time), Some(connection.stable_id())));
                    match greetings {
                        0 => return Ok((Reply::Welcome(welcome), data)),
                        1..GREETINGS_MAX => continue,
                        _ => self.unreachable("it hangs up after each greeting"),
                    }
                }
                Ok(_) if needs_time => return Err(LinkError::unexpected()),
                Ok(reply) => return Ok(reply),
                Err(FrameError::Stalled) if self.is_current(&connection) => {
                    LinkError::Stalled(self.address())
                }
                Err(cause @ (FrameError::Broken(_) | FrameError::Stalled)) => self.unreachable(cause),
                Err(other) => return Err(LinkError::Protocol(other)),
            };
            let can_retry = match connection.close_reason() {
                Some(reason) if tls_alert(&reason).is_some() => {
                    return Err(LinkError::Foreign(self.address()));
                }
                Some(ConnectionError::ApplicationClosed(close)) if close.error_code == endpoint::CROWDED => {
                    return Err(Code::Unavailable.because(String::from_utf8_lossy(&close.reason)).into());
                }
                Some(ConnectionError::TimedOut) => self.insists,
                Some(_) => true,
                None => !self.is_current(&connection),
            };
            if !can_retry || tries.next().is_none() {
                return Err(error);
            }
        }
    }

    fn has_clock_of(&self, connection: &Connection) -> bool {
        self.state.lock().clock.is_some_and(|(_, read_on)| read_on == Some(connection.stable_id()))
    }

    fn is_current(&self, connection: &Connection) -> bool {
        self.state
            .lock()
            .current
            .as_ref()
            .is_some_and(|(_, current)| current.stable_id() == connection.stable_id())
    }

    /// Ends once `connection` has been silent for a while and another node has answered.
    async fn abandon_if_silent(&self, connection: &Connection) {
        let (mut packets, mut heard_at) = (0, Instant::now());
        loop {
            tokio::time::sleep(SILENCE_MAX / 6).await;
            if std::mem::replace(&mut packets, connection.stats().udp_rx.datagrams) != packets {
                heard_at = Instant::now();
            }
            if self.insists
                && heard_at.elapsed() > SILENCE_MAX.max(4 * connection.rtt())
                && self.switch(connection, &[connection.remote_address()]).await
            {
                return;
            }
        }
    }

    /// Moves from `old` to a node that is not `shunned`. Returns false if none answers soon.
    async fn switch(&self, old: &Connection, shunned: &[SocketAddr]) -> bool {
        if self.addresses.lock().len() < 2 {
            return false;
        }
        let _turn = self.connecting.lock().await;
        if self.is_current(old)
            && let Ok(Ok(dialled)) = timeout(SILENCE_MAX, self.dial(shunned)).await
        {
            self.state.lock().adopt(dialled);
        }
        !self.is_current(old)
    }

    async fn attempt(
        &self,
        connection: &Connection,
        request: &Request,
        data: Bytes,
        working: &(dyn Fn(u64) + Sync),
    ) -> Result<(Reply, Vec<u8>), FrameError> {
        let patience = Patience::on(connection, self.timeout * STALL_FACTOR);
        let standstill = Patience::on(connection, STANDSTILL_MAX);
        let opened =
            standstill.wait(Direction::Sent, connection.open_bi()).await.ok_or(FrameError::Stalled)?;
        let (mut send, mut receive) = opened.map_err(|error| FrameError::Broken(error.to_string()))?;
        match frame::send(&mut send, request, data, standstill).await {
            // A node that refuses early stops reading. Its reason follows.
            Ok(()) | Err(FrameError::Broken(_)) => drop(send),
            Err(other) => return Err(other),
        }
        let (mut furthest, mut watch) = (0, standstill.watch(Direction::Sent));
        loop {
            match Header::receive(&mut receive, patience).await?.body(&mut receive, patience).await? {
                (Reply::Working(blocks), _) if blocks > furthest => {
                    (furthest, watch) = (blocks, standstill.watch(Direction::Sent));
                    working(blocks);
                }
                (Reply::Working(_), _) if watch.has_stalled() => return Err(FrameError::Stalled),
                (Reply::Working(_), _) => {}
                reply => return Ok(reply),
            }
        }
    }

    async fn connection(&self) -> Result<Connection, LinkError> {
        let asked_at = Instant::now();
        let _turn = self.connecting.lock().await;
        match &*self.state.lock() {
            State { current: Some((_, open)), .. } if open.close_reason().is_none() => {
                return Ok(open.clone());
            }
            State { failure: Some((at, cause)), .. } if *at > asked_at => return Err(self.unreachable(cause)),
            _ => {}
        }
        let dialled = timeout(self.timeout, self.dial(&[]))
            .await
            .unwrap_or_else(|_| Err(self.unreachable("no answer")));
        let state = &mut *self.state.lock();
        if let Err(LinkError::Unreachable { cause, .. }) = &dialled {
            state.failure = Some((Instant::now(), cause.clone()));
        }
        Ok(state.adopt(dialled?))
    }

    /// Tries every address at once, and keeps the first that answers.
    async fn dial(&self, shunned: &[SocketAddr]) -> Result<(Endpoint, Connection), LinkError> {
        let mut attempts = tokio::task::JoinSet::new();
        for address in self.addresses.lock().clone() {
            let (link, mut shunned) = (self.clone(), shunned.to_vec());
            for node in self.resolver.remembered(&address) {
                if !shunned.contains(&node) {
                    attempts.spawn(self.clone().handshake(node));
                    shunned.push(node);
                }
            }
            let lookup = self.resolver.look_up(&address);
            attempts.spawn(async move {
                let found = lookup.await.map_err(|cause| link.unreachable(cause))?;
                let mut attempts = tokio::task::JoinSet::new();
                found
                    .into_iter()
                    .filter(|node| !shunned.contains(node))
                    .for_each(|node| _ = attempts.spawn(link.clone().handshake(node)));
                link.first_of(attempts).await
            });
        }
        self.first_of(attempts).await
    }

    async fn first_of<T: 'static>(
        &self,
        mut attempts: tokio::task::JoinSet<Result<T, LinkError>>,
    ) -> Result<T, LinkError> {
        let mut error = self.unreachable("there is no address to try");
        while let Some(Ok(outcome)) = attempts.join_next().await {
            match outcome {
                Ok(connected) => return Ok(connected),
                Err(cause) => error = cause,
            }
        }
        Err(error)
    }

    async fn handshake(self, node: SocketAddr) -> Result<(Endpoint, Connection), LinkError> {
        let endpoint = endpoint::towards(node).map_err(|cause| self.unreachable(cause))?;
        let (mut config, mut transport) = (self.config.clone(), endpoint::transport(node, self.timeout));
        transport.keep_alive_interval(Some(self.timeout.min(endpoint::NODE_IDLE) / 4));
        config.transport_config(Arc::new(transport));
        let connecting = endpoint.connect_with(config, node, NODE_NAME);
        match connecting.map_err(|cause| self.unreachable(cause))?.await {
            Ok(connection) => Ok((endpoint, connection)),
            Err(cause) if cause.to_string().contains("expired") => {
                Err(self.unreachable("its certificate has expired by this machine's clock"))
            }
            Err(cause) if tls_alert(&cause) == Some(NO_SHARED_PROTOCOL) => {
                Err(LinkError::Incompatible(node.to_string()))
            }
            Err(cause) if tls_alert(&cause).is_some() => Err(LinkError::Foreign(node.to_string())),
            Err(ConnectionError::TimedOut) => Err(self.unreachable("no answer")),
            Err(cause) => Err(self.unreachable(cause)),
        }
    }

    fn address(&self) -> String {
        printable(self.addresses.lock().join(", ").as_bytes())
    }

    fn unreachable(&self, cause: impl std::fmt::Display) -> LinkError {
        LinkError::Unreachable { address: self.address(), cause: printable(cause.to_string().as_bytes()) }
    }
}

fn tls_alert(error: &ConnectionError) -> Option<u64> {
    let code = match error {
        ConnectionError::TransportError(error) => error.code,
        ConnectionError::ConnectionClosed(close) => close.error_code,
        _ => return None,
    };
    Some(code.into()).filter(|code| TLS_ALERTS.contains(code))
}
