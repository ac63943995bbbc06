//! The shards of a node. Each is an actor, and the only owner of its partitions and their IBLT trees.
//!
//! A *partition* is one tenant's blocks on one shard. The rest of the node reaches one through a
//! [`PartitionHandle`], which sends the actor [operations]. The actor queues them in the order of their
//! arrival, lends the partition to a worker thread for each, and gets the result back as a message.

mod actor;
mod catalog;
mod changes;
mod drafts;
mod history;
mod opener;
pub(crate) mod operations;
mod partition_handle;
mod queue;
mod settling;
mod workers;
mod write;

use std::sync::Arc;

use std::sync::atomic::Ordering::Relaxed;

use actix::Addr;
use surety_control::Tenant;
use surety_env::TaskSet;
use surety_protocol::peer::PartitionId;
use surety_sketch::{ShardId, TenantId};
use surety_store::{Metadata, ScrubMark, Shard, StoreError};
use tokio::sync::{mpsc, oneshot};

use self::actor::ShardActor;
use self::catalog::{AskTrouble, OnCatalog, ReplaceCatalog};
use self::changes::Changes;
pub(crate) use self::changes::Touched;
pub(crate) use self::history::{RepairHistory, RepairSource};
use self::opener::{OpenShards, Opener, Order};
pub(crate) use self::partition_handle::PartitionHandle;
use self::settling::ListUnsettled;
pub(crate) use self::write::Write;
use crate::actor::ask;
use crate::data_folder::space::Space;
use crate::error::{Fault, Outcome, no_shard};
use crate::membership::ClusterView;

/// Names a tenant's partition on a shard.
pub(crate) fn partition_of(tenant: &Tenant, shard: ShardId) -> PartitionId {
    PartitionId { tenant: tenant.id, params: tenant.params, shard }
}

/// The addresses of a node's shard actors.
#[derive(Clone)]
pub(crate) struct Shards {
    open: OpenShards,
    opener: mpsc::Sender<Order>,
    view: Arc<ClusterView>,
}

impl Shards {
    /// Starts an actor for each of `shards`, and for more as they are opened. They run until `owner` is dropped.
    pub(crate) fn start(
        owner: &TaskSet,
        shards: Vec<Shard>,
        space: &Arc<Space>,
        view: Arc<ClusterView>,
    ) -> Self {
        let open = OpenShards::default();
        let opener = Opener::new(Arc::clone(&open), Arc::clone(&view.folder), Arc::clone(space));
        shards.into_iter().for_each(|shard| opener.start_actor(shard));
        let (sender, orders) = mpsc::channel(1);
        owner.add(surety_env::spawn_local(opener.serve(orders)));
        Self { open, opener: sender, view }
    }

    /// Those that are open: every one that this node has anything of, or is a replica of.
    pub(crate) fn ids(&self) -> impl Iterator<Item = ShardId> + use<> {
        Vec::from_iter(self.open.read().keys().copied()).into_iter()
    }

    pub(crate) fn is_open(&self, shard: ShardId) -> bool {
        self.open.read().contains_key(&shard)
    }

    /// Opens one of the cluster's shards, unless it is open. It stays so until the node stops.
    pub(crate) async fn open(&self, shard: ShardId) -> Outcome<()> {
        if self.is_open(shard) {
            return Ok(());
        }
        if self.view.cached_layout().placement(shard).is_none() {
            return no_shard(shard);
        }
        let (responder, opened) = oneshot::channel();
        self.opener.send((shard, responder)).await.map_err(|_| Fault::Gone)?;
        opened.await.unwrap_or(Err(Fault::Gone))
    }

    /// Those whose catalogs are open and not known to be damaged.
    pub(crate) async fn usable_ids(&self) -> Outcome<Vec<ShardId>> {
        let mut usable = Vec::new();
        for shard in self.ids() {
            if self.trouble(shard).await?.is_none() {
                usable.push(shard);
            }
        }
        Ok(usable)
    }

    /// A number that grows while any shard reads blocks.
    pub(crate) fn reads(&self) -> u64 {
        self.open.read().values().map(|shard| shard.reads.load(Relaxed)).sum()
    }

    pub(crate) fn partition(&self, id: PartitionId) -> Outcome<PartitionHandle> {
        Ok(PartitionHandle::new(self.actor(id.shard)?, id))
    }

    /// Leaves no blocks that only a log or a table in memory has.
    pub(crate) async fn settle(&self) -> Outcome<()> {
        let mut outcome = Ok(());
        for shard in self.ids() {
            for id in ask(&self.actor(shard)?, ListUnsettled).await? {
                outcome = self.partition(id)?.run(operations::Settle).await.and(outcome);
            }
        }
        outcome
    }

    /// Brings every tree that has changed into its final shape, without waiting for its tenant to be quiet.
    pub(crate) async fn finish_maintenance(&self) -> Outcome<()> {
        for shard in self.ids() {
            for id in ask(&self.actor(shard)?, ListUnsettled).await? {
                self.partition(id)?.finish_maintenance().await?;
            }
        }
        Ok(())
    }

    /// Whether any upload is under way.
    pub(crate) async fn has_drafts(&self) -> Outcome<bool> {
        for shard in self.ids() {
            if ask(&self.actor(shard)?, Changes::HasDrafts).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The partitions whose trees have changed, and whose tenants have been quiet since or kept them waiting too long.
    pub(crate) async fn due_for_maintenance(&self, shard: ShardId) -> Outcome<Vec<PartitionId>> {
        ask(&self.actor(shard)?, Changes::ListDue).await
    }

    /// What has changed on a shard since this was last called.
    pub(crate) async fn take_touched(&self, shard: ShardId) -> Outcome<Touched> {
        ask(&self.actor(shard)?, Changes::Take).await
    }

    /// Changes a tenant's rows of metadata, as [`Metadata::change`] does.
    pub(crate) async fn change_metadata(
        &self,
        shard: ShardId,
        tenant: TenantId,
        dropped: Vec<String>,
        rows: Vec<(String, Vec<u8>)>,
    ) -> Outcome<()> {
        let actor = self.actor(shard)?;
        // The worker says so itself, since this future may be dropped meanwhile.
        self.with_metadata(shard, move |metadata| {
            let outcome = metadata.change(&dropped, rows);
            actor.do_send(Changes::Touch(tenant));
            outcome
        })
        .await
    }

    /// Whether a tenant has blocks or tombstones on a shard.
    pub(crate) async fn has_tenant(&self, shard: ShardId, tenant: TenantId) -> Outcome<bool> {
        self.on_catalog(shard, move |shard| shard.has_tenant(tenant)).await
    }

    /// Why a shard needs [`Self::replace_catalog`], if it does.
    pub(crate) async fn trouble(&self, shard: ShardId) -> Outcome<Option<String>> {
        ask(&self.actor(shard)?, AskTrouble).await
    }

    /// Waits for the shard's operations under way, and puts a sound catalog in place. Open uploads are lost.
    pub(crate) async fn replace_catalog(&self, shard: ShardId) -> Outcome<()> {
        ask(&self.actor(shard)?, ReplaceCatalog).await
    }

    /// See [`Shard::check_catalog`].
    pub(crate) async fn check_catalog(&self, shard: ShardId, is_thorough: bool) -> Outcome<()> {
        self.on_catalog(shard, move |shard| shard.check_catalog(is_thorough)).await
    }

    /// The tenants that have blocks or tombstones on a shard, in order.
    pub(crate) async fn tenant_ids(&self, shard: ShardId) -> Outcome<Vec<TenantId>> {
        self.on_catalog(shard, Shard::tenants).await
    }

    /// The same with their settings. One that the control plane does not know is left out.
    pub(crate) async fn tenants_on(&self, shard: ShardId) -> Outcome<Vec<Arc<Tenant>>> {
        let mut tenants = Vec::new();
        for id in self.tenant_ids(shard).await? {
            tenants.extend(self.view.tenant(id).await?);
        }
        Ok(tenants)
    }

    /// As [`Self::tenants_on`], without those that are removed.
    pub(crate) async fn present_on(&self, shard: ShardId) -> Outcome<Vec<Arc<Tenant>>> {
        Ok(self.tenants_on(shard).await?.into_iter().filter(|tenant| !tenant.removed).collect())
    }

    pub(crate) async fn scrub_mark(&self, shard: ShardId) -> Outcome<Option<ScrubMark>> {
        self.on_catalog(shard, Shard::scrub_mark).await
    }

    pub(crate) async fn set_scrub_mark(&self, shard: ShardId, mark: ScrubMark) -> Outcome<()> {
        self.on_catalog(shard, move |shard| shard.set_scrub_mark(&mark)).await
    }

    /// Runs blocking `work` on a shard's copies of tenants' settings, keys and heads.
    pub(crate) async fn with_metadata<T: Send + 'static>(
        &self,
        shard: ShardId,
        work: impl FnOnce(&Metadata<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Outcome<T> {
        self.on_catalog(shard, |shard| work(&shard.metadata())).await
    }

    async fn on_catalog<T: Send + 'static>(
        &self,
        shard: ShardId,
        work: impl FnOnce(&Shard) -> Result<T, StoreError> + Send + 'static,
    ) -> Outcome<T> {
        ask(&self.actor(shard)?, |responder| OnCatalog { work: Box::new(work), responder }).await
    }

    fn actor(&self, shard: ShardId) -> Outcome<Addr<ShardActor>> {
        self.open.read().get(&shard).map_or_else(|| no_shard(shard), |open| Ok(open.actor.clone()))
    }
}
