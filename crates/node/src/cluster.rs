//! This node's place in its cluster: the layout as it knows it, and the way to the other nodes.

mod membership;
mod own_files;
mod peers;
mod route;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use dashmap::DashMap;
use parking_lot::Mutex;
use surety_control::{Control, Embedded, Etcd, Kv, Layout, Tenant};
use surety_env::TaskSet;
use surety_protocol::Code;
use surety_protocol::peer::NodeId;
use surety_sketch::{BlockId, ShardId, TenantId};
use tokio::time::Instant;

pub(crate) use self::own_files::Depth;
pub(crate) use self::peers::Peers;
use crate::error::{Fault, Outcome, refuse};
use crate::folder::Folder;
use crate::replica::LogState;
use crate::shard::Shards;
use crate::space::Space;
use crate::{Scrubbing, Settings};

/// How often a background job runs.
const TICK: Duration = Duration::from_secs(1);

/// What the control plane is stored in.
pub(crate) enum Backend {
    Embedded(Arc<Embedded>),
    Etcd(Arc<Etcd>),
}

impl Backend {
    pub(crate) fn kv(&self) -> Arc<dyn Kv> {
        match self {
            Self::Embedded(embedded) => embedded.clone(),
            Self::Etcd(etcd) => etcd.clone(),
        }
    }
}

pub(crate) struct Cluster {
    pub me: NodeId,
    pub settings: Settings,
    pub folder: Arc<Folder>,
    pub control: Control,
    pub backend: Backend,
    /// Changes when a single node rebuilds its control plane, which forgets what requests under way have written.
    pub control_rebuilds: AtomicU64,
    /// Held while a database is replaced.
    pub mending: tokio::sync::Mutex<()>,
    pub shards: Shards,
    #[expect(dead_code, reason = "it owns the actors")]
    pub tasks: TaskSet,
    pub log_states: DashMap<TenantId, Arc<tokio::sync::Mutex<Option<LogState>>>>,
    pub space: Arc<Space>,
    pub peers: Peers,
    /// The newest layout that this node has seen. The folder has it too.
    pub known: Mutex<Arc<Layout>>,
    /// Tenants as they last were, for background work.
    pub tenants: Mutex<HashMap<TenantId, Arc<Tenant>>>,
    /// When copying in the background may go on, at its capped rate.
    pub pace: Mutex<Instant>,
    /// The one setting that can change while the node runs.
    pub scrubbing: Mutex<Scrubbing>,
    /// The next block of each full scrub that is under way.
    pub scrub_positions: Mutex<HashMap<ShardId, (TenantId, BlockId)>>,
}

impl Cluster {
    pub(crate) fn known(&self) -> Arc<Layout> {
        Arc::clone(&self.known.lock())
    }

    /// The layout as it is now, and its revision. If the control plane has an older one than this
    /// node has seen, it was restored: the newer one is put back, and a recovery begins.
    pub(crate) async fn layout(&self) -> Outcome<(Arc<Layout>, u64)> {
        loop {
            let known = self.known();
            let (layout, revision) = self.control.nodes.layout().await?;
            if layout.epoch >= known.epoch {
                return Ok((self.learn(layout).await?, revision));
            }
            tracing::warn!("the control plane has gone back to an earlier state; restoring what came after");
            let restore = |layout: &mut Layout| {
                if layout.epoch < known.epoch {
                    let replicas = layout.replicas.max(known.replicas);
                    *layout = Layout::clone(&known);
                    (layout.replicas, layout.recovering) = (replicas, Some(Default::default()));
                }
                Ok(())
            };
            self.control.nodes.change_layout(restore).await?;
        }
    }

    /// As [`Self::layout`], if requests can be answered from the control plane.
    pub(crate) async fn sound_layout(&self) -> Outcome<(Arc<Layout>, u64)> {
        match self.layout().await? {
            (layout, _) if layout.recovering.is_some() => refuse(
                Code::Unavailable,
                "the cluster's control plane is being restored, and waits for more nodes; try again later",
            ),
            (layout, _) if !layout.nodes.contains_key(&self.me) => {
                refuse(Code::Unavailable, "this node was removed from its cluster")
            }
            sound => Ok(sound),
        }
    }

    async fn learn(&self, layout: Layout) -> Outcome<Arc<Layout>> {
        let (known, layout) = (self.known(), Arc::new(layout));
        if layout.epoch > known.epoch {
            let (folder, layout) = (Arc::clone(&self.folder), Arc::clone(&layout));
            tokio::task::spawn_blocking(move || folder.note_layout(&layout)).await?;
        }
        let mut known = self.known.lock();
        if layout.epoch >= known.epoch {
            *known = Arc::clone(&layout);
        }
        Ok(layout)
    }

    pub(crate) async fn tenant(&self, id: TenantId) -> Outcome<Option<Arc<Tenant>>> {
        // A record from before the invite was used lacks the vault's keys.
        if let Some(tenant) = self.tenants.lock().get(&id).filter(|tenant| tenant.owner.is_some()) {
            return Ok(Some(Arc::clone(tenant)));
        }
        let tenant = self.control.tenants.get(id).await?.map(Arc::new);
        self.tenants.lock().extend(tenant.clone().map(|tenant| (id, tenant)));
        Ok(tenant)
    }

    /// All tenants that are not removed, as they are now.
    pub(crate) async fn present_tenants(&self) -> Outcome<Vec<Arc<Tenant>>> {
        self.layout().await?;
        let mut tenants = Vec::from_iter(self.control.tenants.all().await?.into_iter().map(Arc::new));
        self.tenants.lock().extend(tenants.iter().map(|tenant| (tenant.id, Arc::clone(tenant))));
        tenants.retain(|tenant| !tenant.removed);
        Ok(tenants)
    }

    /// The tenants that have blocks or tombstones in this node's folder of a shard, by id. One that
    /// the control plane does not know is left alone.
    pub(crate) async fn tenants_on(&self, shard: ShardId) -> Outcome<Vec<Arc<Tenant>>> {
        let mut tenants = Vec::new();
        for id in self.shards.tenant_ids(shard).await? {
            tenants.extend(self.tenant(id).await?);
        }
        Ok(tenants)
    }

    /// As [`Self::tenants_on`], without those that are removed.
    pub(crate) async fn present_on(&self, shard: ShardId) -> Outcome<Vec<Arc<Tenant>>> {
        Ok(self.tenants_on(shard).await?.into_iter().filter(|tenant| !tenant.removed).collect())
    }

    /// Runs `job` for as long as the node runs, with `rest` more between tries after a failure.
    pub(crate) fn repeat<Job>(
        self: &Arc<Self>,
        name: &'static str,
        rest: Duration,
        mut job: impl FnMut(Arc<Self>) -> Job + Send + 'static,
    ) where
        Job: Future<Output = Outcome<()>> + Send + 'static,
    {
        let cluster = Arc::clone(self);
        tokio::spawn(async move {
            let mut failing = false;
            loop {
                tokio::time::sleep(TICK).await;
                let outcome = tokio::spawn(job(Arc::clone(&cluster)))
                    .await
                    .unwrap_or_else(|error| Err(Fault::from(error)));
                if let (false, Err(error)) = (std::mem::replace(&mut failing, outcome.is_err()), &outcome) {
                    tracing::warn!(%error, "{name} failed, and is tried again");
                }
                tokio::time::sleep(if failing { rest } else { Duration::ZERO }).await;
            }
        });
    }
}

/// Where clients can reach a cluster.
pub(crate) fn addresses(layout: &Layout) -> Vec<String> {
    let mut addresses =
        Vec::from_iter(layout.nodes.values().flat_map(|member| member.addresses.iter().cloned()));
    let mut seen = std::collections::HashSet::new();
    addresses.retain(|address| seen.insert(address.clone()));
    addresses
}
