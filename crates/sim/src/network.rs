//! The in-process transport, with faults between a client's end of each connection and the node's.

mod connection;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_env::TaskSet;
use surety_env::sim::Process;
use surety_protocol::{Credentials, TlsError};
use surety_transport::{Connection, DialError, Dialer, InProcess, Socket, Transport};

use self::connection::FaultyConnection;

/// How often a path that is blocked is looked at again.
const RETRANSMIT: Duration = Duration::from_millis(100);

/// What happens to the messages to and from one machine. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Noise {
    pub delay_chance: f64,
    pub repeat_chance: f64,
    pub loss_chance: f64,
}

/// What happens to one message.
struct Fate {
    delay: Duration,
    /// A request arrives again, this much later.
    repeat_after: Option<Duration>,
    is_lost: bool,
}

#[derive(Debug)]
struct State {
    rng: SmallRng,
    /// For each direction between two machines: how many faults are blocking it.
    cuts: BTreeMap<(IpAddr, IpAddr), u32>,
    noise: BTreeMap<IpAddr, Noise>,
    processes: BTreeMap<IpAddr, Process>,
}

#[derive(Debug)]
pub(crate) struct Network {
    inner: InProcess,
    state: Mutex<State>,
    /// Messages under way belong to this, so that they outlive their senders.
    carrier: Process,
    in_flight: TaskSet,
}

impl Network {
    pub(crate) fn new(seed: u64) -> Arc<Self> {
        let state = State {
            rng: SmallRng::seed_from_u64(seed),
            cuts: BTreeMap::new(),
            noise: BTreeMap::new(),
            processes: BTreeMap::new(),
        };
        let carrier = Process::new("network", seed, Duration::ZERO);
        Arc::new(Self {
            inner: InProcess::default(),
            state: state.into(),
            carrier,
            in_flight: TaskSet::default(),
        })
    }

    /// The network as `process` uses it, from the machine `host`.
    pub(crate) fn attach(self: &Arc<Self>, host: IpAddr, process: &Process) -> Arc<dyn Transport> {
        self.state.lock().processes.insert(host, process.clone());
        Arc::new(Port { network: Arc::clone(self), host, process: process.clone() })
    }

    /// Blocks one direction, until [`Self::mend`] is called for it.
    pub(crate) fn cut(&self, from: IpAddr, to: IpAddr) {
        *self.state.lock().cuts.entry((from, to)).or_default() += 1;
    }

    pub(crate) fn mend(&self, from: IpAddr, to: IpAddr) {
        self.state.lock().cuts.entry((from, to)).and_modify(|count| *count -= 1);
    }

    pub(crate) fn set_noise(&self, host: IpAddr, change: impl FnOnce(&mut Noise)) {
        change(self.state.lock().noise.entry(host).or_default());
    }

    pub(crate) fn carrier(&self) -> &Process {
        &self.carrier
    }

    fn is_cut(&self, from: IpAddr, to: IpAddr) -> bool {
        self.state.lock().cuts.get(&(from, to)).is_some_and(|count| *count > 0)
    }

    /// Whether a packet from `from` would be answered by `to`.
    fn answers(&self, from: IpAddr, to: IpAddr) -> bool {
        let is_running = self.state.lock().processes.get(&to).is_some_and(Process::is_running);
        is_running && !self.is_cut(from, to) && !self.is_cut(to, from)
    }

    fn fate(&self, from: IpAddr, to: IpAddr) -> Fate {
        let State { rng, noise, .. } = &mut *self.state.lock();
        let mut happens = |chance: fn(&Noise) -> f64| {
            rng.random_bool(
                [from, to].iter().filter_map(|host| noise.get(host)).map(chance).fold(0.0, f64::max),
            )
        };
        let is_delayed = happens(|noise| noise.delay_chance);
        let is_repeated = happens(|noise| noise.repeat_chance);
        let is_lost = happens(|noise| noise.loss_chance);
        let mut some_while = || Duration::from_millis(rng.random_range(0..6000) >> rng.random_range(0..8));
        let repeat_after = is_repeated.then(&mut some_while);
        let delay = if is_delayed { some_while() } else { Duration::from_millis(rng.random_range(0..2)) };
        Fate { delay, repeat_after, is_lost }
    }

    fn carry(&self, message: impl Future<Output = ()> + Send + 'static) {
        self.carrier.enter(|| self.in_flight.spawn(message));
    }
}

/// Where one process is plugged in.
#[derive(Clone, Debug)]
struct Port {
    network: Arc<Network>,
    host: IpAddr,
    process: Process,
}

#[async_trait]
impl Transport for Port {
    async fn bind(&self, address: &str, preferred_port: u16) -> io::Result<Box<dyn Socket>> {
        self.network.inner.bind(address, preferred_port).await
    }

    fn dialer(&self, credentials: &Credentials, idle: Duration) -> Result<Arc<dyn Dialer>, TlsError> {
        Ok(Arc::new(FaultyDialer {
            port: self.clone(),
            inner: self.network.inner.dialer(credentials, idle)?,
            idle,
        }))
    }
}

#[derive(Debug)]
struct FaultyDialer {
    port: Port,
    inner: Arc<dyn Dialer>,
    idle: Duration,
}

#[async_trait]
impl Dialer for FaultyDialer {
    /// As over UDP, a machine that is down or cut off says nothing. The caller has a timeout.
    async fn dial(&self, address: SocketAddr) -> Result<Arc<dyn Connection>, DialError> {
        let Port { network, host, process } = &self.port;
        while process.is_alive() {
            tokio::time::sleep(network.fate(*host, address.ip()).delay).await;
            if network.answers(*host, address.ip()) {
                match self.inner.dial(address).await {
                    Ok(inner) => {
                        return Ok(Arc::new(FaultyConnection::new(self.port.clone(), inner, self.idle)));
                    }
                    Err(DialError::NoAnswer) => {}
                    Err(other) => return Err(other),
                }
            }
            tokio::time::sleep(RETRANSMIT).await;
        }
        Err(DialError::NoAnswer)
    }
}
