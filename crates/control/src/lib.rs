//! The control plane: nodes, tenants, keys, quotas, open batches and heads.
//!
//! [`Control`] has one part for each kind of row, and each part holds the rules for its rows. They are kept in a [`Kv`], which offers reads, compare-and-swap
//! transactions, watches and leases: [`Embedded`] on a single node, [`Mirrored`] on one with several disks, and [`Etcd`] in a cluster.
//!
//! ```text
//! cluster                      the first CA's certificate, and the number of shards
//! layout                       the nodes, where each shard is, and the CA's keys, sealed for each node
//! join/<key>                   a ticket for a new node
//! grant/<key>                  whose key it is, and what it may do
//! label/<key>                  what an operator's key is called
//! use/<key>                    when a key last made a request
//! hold-clock, held/<id>        the time by which holds run out, and a tenant's timers
//! name/<name>                  a tenant's id
//! tenant/<id>                  its settings
//! removals                     changes whenever a tenant is removed
//! of/<id>/key/<key>            its keys, for listing
//! of/<id>/last/<key>           when each of those last committed
//! of/<id>/revocations          changes whenever its recovery key revokes another
//! of/<id>/rotations            its new secrets, wrapped for its keys
//! of/<id>/used                 the bytes that count against its quota
//! of/<id>/batch/<batch>        a batch's size, and its lease while it is open
//! of/<id>/fence                changes whenever an open batch is given up
//! of/<id>/tip, head/<number>   its chain of heads
//! ```

mod admins;
mod admission;
mod authority;
mod backup;
mod balancer;
mod batches;
mod cluster;
mod embedded;
mod error;
mod etcd;
mod grants;
mod heads;
mod holds;
mod in_memory;
mod kv;
mod layout;
mod mirrored;
mod nodes;
mod room;
mod rotations;
mod rows;
mod sealed_keys;
mod shard_count;
mod survey;
mod tenants;

use std::sync::Arc;

pub use admins::Admins;
pub use admission::{Admission, Admissions, TenantRows};
pub use authority::Authority;
pub use backup::{Foundation, replicas_in};
pub use batches::{Batch, Batches};
pub use cluster::Cluster;
pub use embedded::Embedded;
pub use error::ControlError;
pub use etcd::{Etcd, EtcdSettings};
pub use grants::{Grants, KeyHolder};
pub use heads::{Heads, LastCommit, Live};
pub use holds::{Hold, Holds};
pub use in_memory::InMemory;
pub use kv::{Change, Kv, Query, Row, Txn, Usage};
pub use layout::{Announcements, Condition, DiskName, Layout, Member, Placement};
pub use mirrored::{CopyPlace, Mirrored};
pub use nodes::{Nodes, Opening};
pub use room::{Growth, Room};
pub use rotations::Rotations;
use serde::Deserialize;
use surety_sketch::TenantId;
pub use survey::Survey;
pub use tenants::{TagCheck, Tenant, Tenants};

use crate::cluster::CLUSTER_KEY;
use crate::error::Result;
use crate::grants::{grant_key, use_key};
use crate::rows::{Rows, row_of};
use crate::shard_count::ShardCount;

/// The newest that this release reads. A cluster of release 1 keeps version 1 until it uses something newer.
const VERSION: u16 = 2;

/// The control plane of one cluster.
#[derive(Debug)]
#[non_exhaustive]
pub struct Control {
    /// The layout, tickets for new nodes, and which nodes are alive.
    pub nodes: Nodes,
    /// Tenants' settings.
    pub tenants: Tenants,
    /// The keys that are let in.
    pub grants: Grants,
    /// The operators' keys.
    pub admins: Admins,
    /// What is kept after a prune.
    pub holds: Holds,
    /// The rotations of vaults' keys.
    pub rotations: Rotations,
    /// Batches, their leases, and quotas.
    pub batches: Batches,
    /// Tenants' chains of heads.
    pub heads: Heads,
    /// How full the control plane's own store is.
    pub room: Room,
    /// All that a request or a replica's copy needs, in one read.
    pub admissions: Admissions,
    /// Figures of many tenants, in few reads.
    pub survey: Survey,
    rows: Rows,
    cluster: Cluster,
}

impl Control {
    /// Sets up a cluster in `kv`, unless one is there, and opens whichever is there then.
    pub async fn create(kv: Arc<dyn Kv>, mut layout: Layout) -> Result<Self> {
        let authority = Authority::generate()?;
        let cluster = Cluster::new(authority.certificate().clone(), layout.shards.len() as u32);
        layout.seal_keys(&authority, Vec::new())?;
        let txn = Txn::default().put(CLUSTER_KEY, &cluster);
        kv.commit(
            txn.expect(CLUSTER_KEY, 0).put(nodes::LAYOUT_KEY, &nodes::Stamped::new(cluster.id, layout)),
        )
        .await?;
        Self::open(kv).await?.ok_or_else(|| ControlError::Damaged(CLUSTER_KEY.into()))
    }

    /// Opens the cluster in `kv`, if there is one.
    pub async fn open(kv: Arc<dyn Kv>) -> Result<Option<Self>> {
        let Some(row) = kv.get(CLUSTER_KEY).await? else { return Ok(None) };
        check_version(&row)?;
        let cluster: Cluster = row.decode()?;
        let rows = Rows::new(kv);
        let shards = ShardCount::new(cluster.shards);
        let nodes = Nodes::new(rows.clone(), cluster.clone(), shards.clone());
        let tenants = Tenants::new(rows.clone(), shards.clone());
        let grants = Grants::new(rows.clone(), tenants.clone());
        let batches = Batches::new(rows.clone(), shards);
        let heads = Heads::new(rows.clone(), nodes.clone(), batches.clone());
        let room = Room::new(rows.clone(), tenants.clone(), batches.clone(), heads.clone());
        let admissions = Admissions::new(rows.clone(), grants.clone(), batches.clone(), heads.clone());
        let survey = Survey::new(rows.clone(), heads.clone());
        let holds = Holds::new(rows.clone(), tenants.clone(), heads.clone());
        let admins = Admins::new(rows.clone());
        let rotations = Rotations::new(rows.clone(), tenants.clone(), grants.clone());
        Ok(Some(Self {
            nodes,
            tenants,
            grants,
            rotations,
            admins,
            holds,
            batches,
            heads,
            room,
            admissions,
            survey,
            rows,
            cluster,
        }))
    }

    /// The cluster's row, as it was when this was opened.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Takes the key that release 1 kept out of the cluster's row. Call it only if the layout has the keys sealed.
    pub async fn drop_plain_key(&self) -> Result<()> {
        if let (Some(stored), revision) = self.rows.read::<Cluster>(CLUSTER_KEY).await?
            && stored.plain_authority().is_some()
        {
            self.rows
                .commit(Txn::default().expect(CLUSTER_KEY, revision).put(CLUSTER_KEY, &stored.without_key()))
                .await?;
        }
        Ok(())
    }

    /// Drops a tenant's heads from before its newest checkpoint, but for those that its hold keeps.
    pub async fn drop_old_heads(&self, tenant: TenantId) -> Result<()> {
        let checkpoint = self.heads.chain_end(tenant).await?.0.checkpoint;
        let hold = self.tenants.get(tenant).await?.and_then(|tenant| tenant.hold);
        self.heads
            .drop_before(tenant, hold.map_or(checkpoint, |hold| hold.oldest_head().min(checkpoint)))
            .await?;
        self.room.recount(tenant);
        Ok(())
    }

    /// Drops a removed tenant's keys, batches and heads.
    pub async fn forget_tenant(&self, tenant: &Tenant) -> Result<()> {
        for key in self.grants.keys(tenant.id).await? {
            self.rows.commit(Txn::default().remove(&grant_key(key.key)).remove(&use_key(key.key))).await?;
        }
        self.rows
            .commit(Txn::default().remove(&grant_key(tenant.invite)).remove_all(&row_of(tenant.id, "")))
            .await?;
        self.heads.forget(tenant.id);
        Ok(())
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
