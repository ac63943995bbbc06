//! Keeping one connection to some node of a cluster: the addresses, dialling, and moving to another node.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use surety_text::printable;
use tokio::time::{Instant, timeout};

use super::LinkError;
use super::clock::Clock;
use crate::{CloseReason, Connection, DialError, Dialer, Resolver};

/// A node at work says so twice a second. After this long without a packet, and four round trips, others are tried.
const SILENCE_MAX: Duration = Duration::from_millis(1500);
const ADDRESSES_MAX: usize = 64;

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
    fn count(&mut self, connection: &dyn Connection) {
        let stats = connection.stats();
        self.bytes_sent += stats.bytes_sent;
        self.bytes_received += stats.bytes_received;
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
    current: Option<Arc<dyn Connection>>,
    /// Of the connections before the current one.
    earlier: Traffic,
    /// When connecting last failed, and why. Callers that were waiting share the failure.
    failure: Option<(Instant, String)>,
    /// The cluster's clock.
    clock: Option<Clock>,
    /// Whether that was read on the current connection.
    is_clock_current: bool,
}

impl State {
    fn adopt(&mut self, connection: Arc<dyn Connection>) {
        if let Some(old) = self.current.replace(connection) {
            self.earlier.count(&*old);
        }
        self.is_clock_current = false;
    }

    fn is_current(&self, connection: &Arc<dyn Connection>) -> bool {
        self.current.as_ref().is_some_and(|current| Arc::ptr_eq(current, connection))
    }
}

#[derive(Debug)]
pub(super) struct Connector {
    pub dialer: Arc<dyn Dialer>,
    /// A node has answered without the cluster's newest key. That says more than the silence of the others.
    met_superseded: AtomicBool,
    resolver: Resolver,
    timeout: Duration,
    addresses: Mutex<Vec<String>>,
    state: Mutex<State>,
    /// Held while dialling, so that requests share one new connection.
    dialling: tokio::sync::Mutex<()>,
}

impl Connector {
    pub(super) fn new(dialer: Arc<dyn Dialer>, addresses: Vec<String>, timeout: Duration) -> Self {
        Self {
            dialer,
            met_superseded: AtomicBool::new(false),
            resolver: Resolver::default(),
            timeout,
            addresses: addresses.into(),
            state: Mutex::default(),
            dialling: Default::default(),
        }
    }

    pub(super) fn addresses(&self) -> Vec<String> {
        self.addresses.lock().clone()
    }

    pub(super) fn add_addresses(&self, addresses: &[String]) {
        let mut known = self.addresses.lock();
        known.retain(|address| !addresses.contains(address));
        known.splice(..0, addresses.iter().take(ADDRESSES_MAX).cloned());
        known.truncate(ADDRESSES_MAX);
    }

    pub(super) fn traffic(&self) -> Traffic {
        let state = self.state.lock();
        let mut traffic = state.earlier;
        state.current.iter().for_each(|connection| traffic.count(&**connection));
        traffic
    }

    pub(super) fn clock(&self) -> Option<Clock> {
        self.state.lock().clock
    }

    pub(super) fn set_clock(&self, clock: Clock, read_on: &Arc<dyn Connection>) {
        let mut state = self.state.lock();
        state.clock = Some(clock);
        state.is_clock_current = state.is_current(read_on);
    }

    pub(super) fn has_clock_of(&self, connection: &Arc<dyn Connection>) -> bool {
        let state = self.state.lock();
        state.is_clock_current && state.is_current(connection)
    }

    pub(super) fn is_current(&self, connection: &Arc<dyn Connection>) -> bool {
        self.state.lock().is_current(connection)
    }

    /// Returns false if there was no connection.
    pub(super) fn close(&self) -> bool {
        self.state
            .lock()
            .current
            .as_ref()
            .inspect(|connection| connection.close(CloseReason::Ended))
            .is_some()
    }

    /// The current connection, or a new one if that has ended.
    pub(super) async fn connection(&self) -> Result<Arc<dyn Connection>, LinkError> {
        let asked_at = Instant::now();
        let _dialling = self.dialling.lock().await;
        match &*self.state.lock() {
            State { current: Some(open), .. } if open.close_reason().is_none() => {
                return Ok(Arc::clone(open));
            }
            State { failure: Some((at, cause)), .. } if *at > asked_at => return Err(self.unusable(cause)),
            _ => {}
        }
        let dialled = timeout(self.timeout, self.dial(&[])).await;
        let dialled = dialled.unwrap_or_else(|_| Err(self.unreachable(DialError::NoAnswer)));
        let is_superseded = self.met_superseded.swap(false, Relaxed);
        let dialled =
            dialled.map_err(|error| if is_superseded { self.unusable(DialError::Superseded) } else { error });
        let mut state = self.state.lock();
        match &dialled {
            Ok(connection) => state.adopt(Arc::clone(connection)),
            Err(LinkError::Unreachable { cause, .. }) => {
                state.failure = Some((Instant::now(), cause.clone()))
            }
            Err(_) => {}
        }
        dialled
    }

    /// Ends once `connection` has been silent for a while and another node has answered.
    pub(super) async fn switch_when_silent(&self, connection: &Arc<dyn Connection>) {
        let mut packets = 0;
        let mut heard_at = Instant::now();
        loop {
            tokio::time::sleep(SILENCE_MAX / 6).await;
            let stats = connection.stats();
            if stats.packets_received != packets {
                packets = stats.packets_received;
                heard_at = Instant::now();
            }
            let is_silent = heard_at.elapsed() > SILENCE_MAX.max(4 * stats.round_trip);
            if is_silent && self.switch(connection, &[connection.remote_address()]).await {
                return;
            }
        }
    }

    /// Moves from `old` to a node that is not among `avoided`. Returns false if none answers soon.
    pub(super) async fn switch(&self, old: &Arc<dyn Connection>, avoided: &[SocketAddr]) -> bool {
        if self.addresses.lock().len() < 2 {
            return false;
        }
        let _dialling = self.dialling.lock().await;
        if self.is_current(old)
            && let Ok(Ok(dialled)) = timeout(SILENCE_MAX, self.dial(avoided)).await
        {
            self.state.lock().adopt(dialled);
        }
        !self.is_current(old)
    }

    /// Tries every address at once, and keeps the first that answers. What a name last resolved to is
    /// tried without waiting for the name server.
    async fn dial(&self, avoided: &[SocketAddr]) -> Result<Arc<dyn Connection>, LinkError> {
        let attempts = FuturesUnordered::new();
        for address in self.addresses() {
            let mut tried = avoided.to_vec();
            for node in self.resolver.remembered(&address) {
                if !tried.contains(&node) {
                    attempts.push(self.dial_node(node).boxed());
                    tried.push(node);
                }
            }
            let lookup = self.resolver.look_up(&address);
            let dial_found = async move {
                let found = lookup.await.map_err(|cause| self.unreachable(cause))?;
                let untried = found.into_iter().filter(|node| !tried.contains(node));
                self.first_of(untried.map(|node| self.dial_node(node)).collect()).await
            };
            attempts.push(dial_found.boxed());
        }
        self.first_of(attempts).await
    }

    async fn first_of<T>(
        &self,
        mut attempts: FuturesUnordered<impl Future<Output = Result<T, LinkError>>>,
    ) -> Result<T, LinkError> {
        let mut error = self.unreachable("there is no address to try");
        while let Some(outcome) = attempts.next().await {
            match outcome {
                Ok(connected) => return Ok(connected),
                Err(cause) => error = cause,
            }
        }
        Err(error)
    }

    async fn dial_node(&self, node: SocketAddr) -> Result<Arc<dyn Connection>, LinkError> {
        self.dialer.dial(node).await.map_err(|error| match error {
            DialError::Incompatible => LinkError::Incompatible(node.to_string()),
            DialError::Foreign => LinkError::Foreign(node.to_string()),
            DialError::Superseded => {
                self.met_superseded.store(true, Relaxed);
                self.unusable(error)
            }
            DialError::Expired => self.unusable(format!("{error}; check the clocks of both machines")),
            other => self.unreachable(other),
        })
    }

    /// All addresses, for a message.
    pub(super) fn describe(&self) -> String {
        printable(self.addresses.lock().join(", ").as_bytes())
    }

    pub(super) fn unreachable(&self, cause: impl std::fmt::Display) -> LinkError {
        self.unusable(format!("{cause}; check that the node runs and that UDP gets through to it"))
    }

    /// For a `cause` that names its own next step.
    fn unusable(&self, cause: impl std::fmt::Display) -> LinkError {
        LinkError::Unreachable { address: self.describe(), cause: printable(cause.to_string().as_bytes()) }
    }
}
