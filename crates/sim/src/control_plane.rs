//! The control plane in memory, as each node reaches it: with delays, outages and lost answers.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_control::{ControlError, InMemory, Kv, Query, Row, Txn};
use surety_env::TaskSet;
use surety_env::sim::Process;
use tokio::time::sleep;

type Result<T> = std::result::Result<T, ControlError>;

/// As long as a node waits for etcd.
const CALL_MILLISECONDS_MAX: u64 = 3000;

/// What is wrong between one node and the control plane. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Trouble {
    /// How many faults are keeping it from answering.
    pub outages: u32,
    /// The chance that a transaction gives an error, and runs all the same.
    pub lost_answer_chance: f64,
}

#[derive(Debug)]
pub(crate) struct ControlPlane {
    rows: Arc<InMemory>,
    rng: Mutex<SmallRng>,
    trouble: Mutex<BTreeMap<IpAddr, Trouble>>,
    calls: AtomicU64,
    /// Transactions that run after their caller has given up.
    late: TaskSet,
    carrier: Process,
}

impl ControlPlane {
    /// Late transactions run as part of `carrier`.
    pub(crate) fn new(seed: u64, carrier: Process) -> Arc<Self> {
        let rng = Mutex::new(SmallRng::seed_from_u64(seed));
        Arc::new(Self {
            rows: Arc::default(),
            rng,
            trouble: Mutex::default(),
            calls: 0.into(),
            late: TaskSet::default(),
            carrier,
        })
    }

    pub(crate) fn attach(self: &Arc<Self>, host: IpAddr, process: &Process) -> Arc<dyn Kv> {
        Arc::new(Connection { plane: Arc::clone(self), host, process: process.clone() })
    }

    /// The rows as they are, with no delay and no fault.
    pub(crate) fn rows(&self) -> Arc<dyn Kv> {
        self.rows.clone()
    }

    /// How many calls nodes have made.
    pub(crate) fn calls(&self) -> u64 {
        self.calls.load(Relaxed)
    }

    pub(crate) fn set_trouble(&self, host: IpAddr, change: impl FnOnce(&mut Trouble)) {
        change(self.trouble.lock().entry(host).or_default());
    }
}

#[derive(Debug)]
struct Connection {
    plane: Arc<ControlPlane>,
    host: IpAddr,
    process: Process,
}

impl Connection {
    fn trouble(&self) -> Trouble {
        self.plane.trouble.lock().get(&self.host).copied().unwrap_or_default()
    }

    fn some_while(&self) -> Duration {
        let rng = &mut self.plane.rng.lock();
        Duration::from_millis(rng.random_range(0..CALL_MILLISECONDS_MAX) >> rng.random_range(0..8))
    }

    async fn give_up<T>(&self) -> Result<T> {
        sleep(self.some_while()).await;
        Err(ControlError::Etcd { endpoint: "memory".into(), cause: "no answer".into(), lasting: false })
    }

    /// One way of a call. Some take a moment, so that other nodes' calls come in between.
    async fn travel(&self) -> Result<()> {
        let is_slow = self.plane.rng.lock().random_ratio(1, 8);
        if is_slow {
            sleep(Duration::from_millis(1)).await;
        }
        if self.trouble().outages > 0 || !self.process.is_alive() { self.give_up().await } else { Ok(()) }
    }

    async fn call<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        self.plane.calls.fetch_add(1, Relaxed);
        self.travel().await?;
        let answer = call.await;
        self.travel().await.and(answer)
    }
}

#[async_trait]
impl Kv for Connection {
    async fn get(&self, key: &str) -> Result<Option<Row>> {
        self.call(self.plane.rows.get(key)).await
    }

    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Vec<Row>> {
        self.call(self.plane.rows.list(prefix, from, limit)).await
    }

    async fn read(&self, queries: &[Query]) -> Result<Vec<Vec<Row>>> {
        self.call(self.plane.rows.read(queries)).await
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        let is_answer_lost = self.plane.rng.lock().random_bool(self.trouble().lost_answer_chance);
        if !is_answer_lost {
            return self.call(self.plane.rows.commit(txn)).await;
        }
        // It may run before its caller gives up, or after.
        let rows = Arc::clone(&self.plane.rows);
        let delay = self.some_while();
        let run = async move {
            sleep(delay).await;
            let _ = rows.commit(txn).await;
        };
        self.plane.carrier.enter(|| self.plane.late.spawn(run));
        self.give_up().await
    }

    async fn changed(&self, key: &str, revision: u64) -> Result<()> {
        self.call(self.plane.rows.changed(key, revision)).await
    }

    async fn announce(&self, name: &str, ttl: Duration) -> Result<()> {
        self.call(self.plane.rows.announce(name, ttl)).await
    }

    async fn announced(&self) -> Result<Vec<String>> {
        self.call(self.plane.rows.announced()).await
    }
}
