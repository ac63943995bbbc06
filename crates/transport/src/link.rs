//! A client's connection to a cluster. It connects when needed, again when a node restarts,
//! and to another node when one falls silent or cannot serve.

mod clock;
mod connector;
mod error;
mod pace;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use surety_protocol::{Code, Credentials, Reply, Request};
use tokio::time::Instant;

use self::clock::Clock;
pub use self::clock::Clocks;
use self::connector::Connector;
pub use self::connector::Traffic;
pub use self::error::LinkError;
use self::pace::{Pace, Paced};
use crate::frame::{self, FrameError, Header};
use crate::stall::Direction;
use crate::{CloseReason, Connection, Quic, StallTimeout, Transport};

/// A node that stays connected and sends nothing on any stream gets this many times the timeout.
const STALL_FACTOR: u32 = 12;
/// How long a node may say that it is working without getting any further, while nothing is sent to it.
const STANDSTILL_MAX: Duration = Duration::from_secs(15 * 60);
/// The pause before asking again, after "unavailable".
const PAUSE: Duration = Duration::from_millis(200);
/// A request that needs the cluster's time first sends `Hello` on each new connection. It gives up when this many
/// connections in a row have been replaced before it could go on.
const GREETINGS_MAX: usize = 64;

/// A connection to a cluster, which any number of requests can share.
#[derive(Clone, Debug)]
pub struct Link {
    connector: Arc<Connector>,
    timeout: Duration,
    /// Whether it tries other nodes, and asks again after "unavailable", for as long as the timeout.
    fails_over: bool,
    upload: Option<Arc<Pace>>,
    download: Option<Arc<Pace>>,
}

impl Link {
    /// How long a silent node is waited for, unless the user says otherwise.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

    /// Prepares a link over QUIC. A node that is silent for `timeout` counts as unreachable.
    pub fn new(credentials: &Credentials, timeout: Duration) -> Result<Self, LinkError> {
        Self::over(&Quic, credentials, timeout)
    }

    /// As [`Self::new`], over any transport.
    pub fn over(
        transport: &dyn Transport,
        credentials: &Credentials,
        timeout: Duration,
    ) -> Result<Self, LinkError> {
        let timeout = timeout.clamp(Duration::from_millis(100), Duration::from_secs(3600));
        let connector =
            Connector::new(transport.dialer(credentials, timeout)?, credentials.addresses.clone(), timeout);
        Ok(Self { connector: Arc::new(connector), timeout, fails_over: true, upload: None, download: None })
    }

    /// Makes it the link of one node to another, which takes "unavailable" or silence for an answer.
    pub fn without_failover(self) -> Self {
        Self { fails_over: false, ..self }
    }

    /// Holds what it sends and receives to so many bytes a second.
    pub fn limited(self, upload: Option<u64>, download: Option<u64>) -> Self {
        Self { upload: upload.map(Pace::new), download: download.map(Pace::new), ..self }
    }

    /// The addresses that it tries.
    pub fn addresses(&self) -> Vec<String> {
        self.connector.addresses()
    }

    /// Adds addresses of the cluster's nodes. The oldest give way when there are too many.
    pub fn add_addresses(&self, addresses: &[String]) {
        self.connector.add_addresses(addresses);
    }

    /// Makes later connections with `credentials`, which name a newer CA of the same cluster.
    pub fn renew(&self, credentials: &Credentials) -> Result<(), LinkError> {
        Ok(self.connector.dialer.renew(credentials)?)
    }

    /// What has been sent and received so far.
    pub fn traffic(&self) -> Traffic {
        self.connector.traffic()
    }

    /// The time by the clock of the node that last told it, in seconds since 1970.
    pub fn cluster_time(&self) -> Option<u64> {
        self.connector.clock().map(Clock::now)
    }

    /// How the clocks stand now, for [`Self::exchange_unless_resumed`].
    pub fn clocks(&self) -> Clocks {
        Clocks::new(self.connector.clock())
    }

    /// Tells the node that the link is no longer needed.
    pub async fn close(&self) {
        if self.connector.close() {
            // This lets the connection's task send the packet. If it is lost, the node times out.
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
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
        let mut tries = 0..2 + self.addresses().len();
        let mut failed_at = None;
        let mut avoided = Vec::new();
        let mut greetings = 0;
        loop {
            let connection = self.connector.connection().await?;
            let needs_time = clocks.is_some() && !self.connector.has_clock_of(&connection);
            greetings = if needs_time { greetings + 1 } else { 0 };
            if !needs_time && clocks.is_some_and(|earlier| self.clocks().have_jumped_since(earlier)) {
                return Err(LinkError::Resumed);
            }
            let (request, data) =
                if needs_time { (&Request::Hello, Bytes::new()) } else { (request, data.clone()) };
            let outcome = tokio::select! {
                biased;
                outcome = self.attempt(&*connection, request, data, working) => outcome,
                () = self.connector.switch_when_silent(&connection), if self.fails_over => Err(FrameError::Stalled),
            };
            let error = match outcome {
                Ok((Reply::Refused(refusal), _)) if refusal.code == Code::Unavailable && self.fails_over => {
                    if failed_at.get_or_insert_with(Instant::now).elapsed() > self.timeout {
                        return Err(refusal.into());
                    }
                    avoided.push(connection.remote_address());
                    if !self.connector.switch(&connection, &avoided).await {
                        avoided.clear();
                        tokio::time::sleep(PAUSE).await;
                    }
                    continue;
                }
                Ok((Reply::Refused(refusal), _)) => return Err(refusal.into()),
                Ok((Reply::Welcome(welcome), data)) => {
                    self.connector.set_clock(Clock::showing(welcome.time), &connection);
                    match greetings {
                        0 => return Ok((Reply::Welcome(welcome), data)),
                        1..GREETINGS_MAX => continue,
                        _ => self.connector.unreachable("it hangs up after each greeting"),
                    }
                }
                Ok(_) if needs_time => return Err(LinkError::unexpected()),
                Ok(reply) => return Ok(reply),
                Err(FrameError::Stalled) if self.connector.is_current(&connection) => {
                    LinkError::Stalled(self.connector.describe())
                }
                Err(cause @ (FrameError::Broken(_) | FrameError::Stalled)) => {
                    self.connector.unreachable(cause)
                }
                Err(other) => return Err(LinkError::Protocol(other)),
            };
            let can_retry = match connection.close_reason() {
                Some(CloseReason::Foreign) => return Err(LinkError::Foreign(self.connector.describe())),
                Some(CloseReason::Crowded(message)) => return Err(Code::Unavailable.because(message).into()),
                Some(CloseReason::TimedOut) => self.fails_over,
                Some(CloseReason::Ended) => true,
                None => !self.connector.is_current(&connection),
            };
            if !can_retry || tries.next().is_none() {
                return Err(error);
            }
        }
    }

    async fn attempt(
        &self,
        connection: &dyn Connection,
        request: &Request,
        data: Bytes,
        working: &(dyn Fn(u64) + Sync),
    ) -> Result<(Reply, Vec<u8>), FrameError> {
        let mut silence = StallTimeout::on(connection, self.timeout * STALL_FACTOR);
        let standstill = StallTimeout::on(connection, STANDSTILL_MAX);
        let opened =
            standstill.wait(Direction::Sent, connection.open_stream()).await.ok_or(FrameError::Stalled)?;
        let (mut send, mut receive) = opened.map_err(FrameError::Broken)?;
        if let Some(pace) = &self.upload {
            send = Box::new(Paced { pace: Arc::clone(pace), stream: send });
        }
        if let Some(pace) = &self.download {
            receive = Box::new(Paced { pace: Arc::clone(pace), stream: receive });
            // Under a rate limit, data that has arrived waits to be read, and the node can send no more meanwhile.
            silence = standstill;
        }
        match frame::send(&mut *send, request, data, standstill).await {
            // A node that refuses early stops reading. Its reason follows.
            Ok(()) | Err(FrameError::Broken(_)) => drop(send),
            Err(other) => return Err(other),
        }
        let mut furthest = 0;
        let mut watch = standstill.watch(Direction::Sent);
        loop {
            match Header::receive(&mut *receive, silence).await?.body(&mut *receive, silence).await? {
                (Reply::Working(blocks), _) if blocks > furthest => {
                    furthest = blocks;
                    watch = standstill.watch(Direction::Sent);
                    working(blocks);
                }
                (Reply::Working(_), _) if watch.has_stalled() => return Err(FrameError::Stalled),
                (Reply::Working(_), _) => {}
                reply => return Ok(reply),
            }
        }
    }
}
