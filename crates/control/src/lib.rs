//! The control plane: nodes, tenants, keys, quotas, open batches and heads.
//!
//! [`Control`] holds the rules. It keeps its rows in a [`Kv`], which offers reads, compare-and-swap
//! transactions, watches and leases: [`Embedded`] on a single node, and [`Etcd`] in a cluster.
//!
//! ```text
//! cluster                      the CA and the number of shards
//! layout                       the nodes, and where each shard is
//! join/<key>                   a ticket for a new node
//! grant/<key>                  whose key it is, and what it may do
//! name/<name>                  a tenant's id
//! tenant/<id>                  its settings
//! of/<id>/key/<key>            its keys, for listing
//! of/<id>/used                 the bytes that count against its quota
//! of/<id>/batch/<batch>        a batch's size, and its lease while it is open
//! of/<id>/fence                changes whenever an open batch is given up
//! of/<id>/tip, head/<number>   its chain of heads
//! ```

mod authority;
mod backup;
mod batches;
mod embedded;
mod etcd;
mod grants;
mod heads;
mod kv;
mod layout;
mod nodes;
mod room;
mod tenants;

use std::sync::Arc;

pub use authority::Authority;
pub use backup::{Foundation, replicas_in};
pub use batches::Batch;
pub use embedded::Embedded;
pub use etcd::{Etcd, EtcdSettings};
pub use grants::Peer;
pub use heads::Live;
pub use kv::{Change, Kv, Row, Txn, Usage};
pub use layout::{Condition, Layout, Member, Placement};
pub use nodes::{Announcements, Opening};
pub use room::Growth;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use surety_env::{DiskError, fresh_u64};
use surety_protocol::{Code, Refusal, TlsError, decode};
use surety_sketch::TenantId;
pub use tenants::{TagCheck, Tenant};

const VERSION: u16 = 1;
const CLUSTER_KEY: &str = "cluster";
/// A transaction is tried again only when another one has won, so this many means a stampede.
const TRIES_MAX: usize = 64;
const PAGE_ROWS: usize = 256;

/// Why the control plane did not do something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    /// The rules do not allow it.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The disk failed.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// etcd did not answer, or refused.
    #[error("cannot use etcd at {endpoint}: {cause}")]
    Etcd {
        /// Where it was looked for.
        endpoint: String,
        /// What happened.
        cause: String,
        /// Whether the settings are at fault, so that waiting will not help.
        lasting: bool,
    },
    /// etcd has raised its NOSPACE alarm.
    #[error(
        "the cluster's etcd is out of space, so nothing can be stored, though restores work; its operator must run \
         `etcdctl compact`, `etcdctl defrag` and `etcdctl alarm disarm`"
    )]
    EtcdFull,
    /// A row is missing or cannot be decoded.
    #[error("the control plane's row {0} is missing or damaged; restore the control plane from a backup")]
    Damaged(String),
    /// A later release set the cluster up.
    #[error(
        "the control plane has format version {0} and this release reads up to {VERSION}; upgrade Surety"
    )]
    Newer(u16),
    /// A certificate could not be made.
    #[error(transparent)]
    Tls(#[from] TlsError),
}

type Result<T> = std::result::Result<T, ControlError>;

fn refuse<T>(code: Code, message: impl std::fmt::Display) -> Result<T> {
    Err(code.because(message).into())
}

fn contended<T>() -> Result<T> {
    refuse(Code::Unavailable, "too many writers are changing this tenant at once; try again")
}

/// What is fixed when a cluster is set up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cluster {
    version: u16,
    id: u64,
    /// Its CA.
    pub authority: Authority,
    /// How many shards it has. Their ids count from 0.
    pub shards: u32,
}

/// The control plane of one cluster.
#[derive(Debug)]
pub struct Control {
    kv: Arc<dyn Kv>,
    cluster: Cluster,
    /// This node's writers to one tenant take turns, so that they do not undo each other's tries.
    turns: [tokio::sync::Mutex<()>; 64],
    live: parking_lot::Mutex<heads::Cache>,
    room: parking_lot::Mutex<room::Room>,
}

impl Control {
    /// Sets up a cluster in `kv`, unless one is there, and opens whichever is there then.
    pub async fn create(kv: Arc<dyn Kv>, layout: Layout) -> Result<Self> {
        let (id, shards) = (fresh_u64(), layout.shards.len() as u32);
        let txn = Txn::default()
            .put(CLUSTER_KEY, &Cluster { version: VERSION, id, authority: Authority::generate()?, shards });
        kv.commit(txn.expect(CLUSTER_KEY, 0).put(nodes::LAYOUT_KEY, &nodes::Stamped::new(id, layout)))
            .await?;
        Self::open(kv).await?.ok_or_else(|| ControlError::Damaged(CLUSTER_KEY.into()))
    }

    /// Opens the cluster in `kv`, if there is one.
    pub async fn open(kv: Arc<dyn Kv>) -> Result<Option<Self>> {
        let Some(row) = kv.get(CLUSTER_KEY).await? else { return Ok(None) };
        check_version(&row)?;
        let turns = std::array::from_fn(|_| tokio::sync::Mutex::new(()));
        Ok(Some(Self {
            kv,
            cluster: row.decode()?,
            turns,
            live: Default::default(),
            room: Default::default(),
        }))
    }

    /// The cluster's CA and shards.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    async fn turn(&self, tenant: TenantId) -> tokio::sync::MutexGuard<'_, ()> {
        self.turns[usize::from(tenant.0[0]) % self.turns.len()].lock().await
    }

    /// The value under `key` and its revision, which is 0 if there is none.
    async fn read<T: DeserializeOwned>(&self, key: &str) -> Result<(Option<T>, u64)> {
        match self.kv.get(key).await? {
            Some(row) => Ok((Some(row.decode()?), row.revision)),
            None => Ok((None, 0)),
        }
    }

    async fn read_all<T: DeserializeOwned>(&self, prefix: &str) -> Result<Vec<T>> {
        let mut values = Vec::new();
        self.for_each_row(prefix, |row| row.decode().map(|value| values.push(value))).await?;
        Ok(values)
    }

    async fn for_each_row(&self, prefix: &str, mut visit: impl FnMut(&Row) -> Result<()>) -> Result<()> {
        let mut from = prefix.to_owned();
        loop {
            let page = self.kv.list(prefix, &from, PAGE_ROWS).await?;
            let Some(last) = page.last() else { return Ok(()) };
            from = format!("{}\0", last.key);
            page.iter().try_for_each(&mut visit)?;
        }
    }
}

impl Row {
    fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        decode(&self.value).ok_or_else(|| ControlError::Damaged(self.key.clone()))
    }
}

fn check_version(row: &Row) -> Result<()> {
    #[derive(Deserialize)]
    struct Stamp {
        version: u16,
    }
    match row.decode::<Stamp>()?.version {
        ..=VERSION => Ok(()),
        newer => Err(ControlError::Newer(newer)),
    }
}

fn row_of(tenant: TenantId, rest: impl std::fmt::Display) -> String {
    format!("of/{tenant}/{rest}")
}
