//! What this node knows of the cluster's layout and tenants.

use std::sync::Arc;

use dashmap::DashMap;
use parking_lot::Mutex;
use surety_control::{Control, Layout, Tenant};
use surety_env::spawn_blocking;
use surety_proof::SecretKey;
use surety_protocol::peer::NodeId;
use surety_protocol::{Code, Refusal};
use surety_sketch::{ShardId, TenantId};

use super::SharedAuthority;
use crate::data_folder::DataFolder;
use crate::error::{Outcome, refuse};

pub(crate) struct ClusterView {
    pub me: NodeId,
    pub control: Arc<Control>,
    pub folder: Arc<DataFolder>,
    /// This member's own.
    pub key: SecretKey,
    pub authority: SharedAuthority,
    /// The newest layout that this node has seen. The data folder has it too.
    layout: Mutex<Arc<Layout>>,
    /// The layout that was last read, with the revision of its row.
    last_read: Mutex<Option<(Arc<Layout>, u64)>>,
    /// Tenants as they last were, for background work.
    tenants: DashMap<TenantId, Arc<Tenant>>,
}

impl ClusterView {
    pub(crate) fn new(
        me: NodeId,
        key: SecretKey,
        authority: SharedAuthority,
        control: Arc<Control>,
        folder: Arc<DataFolder>,
        layout: Layout,
    ) -> Self {
        Self {
            me,
            key,
            authority,
            control,
            folder,
            layout: Mutex::new(Arc::new(layout)),
            last_read: Mutex::default(),
            tenants: DashMap::new(),
        }
    }

    /// The newest layout that this node has seen, without asking the control plane.
    pub(crate) fn cached_layout(&self) -> Arc<Layout> {
        Arc::clone(&self.layout.lock())
    }

    /// The layout as it is now, and its revision.
    ///
    /// If the control plane has an older layout than this node has seen, it has been restored from a
    /// backup. The newer layout is then put back, and a recovery begins.
    pub(crate) async fn fetch_layout(&self) -> Outcome<(Arc<Layout>, u64)> {
        self.layout_at(self.control.nodes.layout_revision().await?).await
    }

    /// As [`Self::fetch_layout`], for a caller that has just read the row's revision. The row itself is read
    /// only if it has changed.
    pub(crate) async fn layout_at(&self, revision: u64) -> Outcome<(Arc<Layout>, u64)> {
        // An etcd that was rebuilt may reuse a revision, which this check cannot see. The job that follows
        // the layout notices, since it always reads the row.
        let is_current = |(layout, read_at): &(Arc<Layout>, u64)| {
            *read_at == revision && layout.epoch >= self.cached_layout().epoch
        };
        let last_read = self.last_read.lock().clone();
        match last_read.filter(is_current) {
            Some(unchanged) => Ok(unchanged),
            None => self.read_layout().await,
        }
    }

    /// As [`Self::fetch_layout`], and it always reads the row.
    pub(crate) async fn read_layout(&self) -> Outcome<(Arc<Layout>, u64)> {
        *self.last_read.lock() = None;
        loop {
            let known = self.cached_layout();
            let (layout, revision) = self.control.nodes.layout().await?;
            if layout.epoch >= known.epoch {
                let read = (self.adopt_layout(layout).await?, revision);
                *self.last_read.lock() = Some(read.clone());
                return Ok(read);
            }
            tracing::warn!("the control plane has gone back to an earlier state; restoring what came after");
            let restore = |layout: &mut Layout| {
                if layout.epoch < known.epoch {
                    let replicas = layout.replicas.max(known.replicas);
                    *layout = Layout::clone(&known);
                    layout.replicas = replicas;
                    layout.recovering = Some(Default::default());
                }
                Ok(())
            };
            self.control.nodes.change_layout(restore).await?;
        }
    }

    /// As [`Self::fetch_layout`], but it fails while the control plane is being restored, and so may lack rows.
    pub(crate) async fn serving_layout(&self) -> Outcome<(Arc<Layout>, u64)> {
        self.serving_layout_at(self.control.nodes.layout_revision().await?).await
    }

    /// The same for [`Self::layout_at`].
    pub(crate) async fn serving_layout_at(&self, revision: u64) -> Outcome<(Arc<Layout>, u64)> {
        match self.layout_at(revision).await? {
            (layout, _) if layout.recovering.is_some() => refuse(
                Code::Unavailable,
                "the cluster's control plane is being restored, and waits for more nodes; try again later",
            ),
            (layout, _) if !layout.nodes.contains_key(&self.me) => {
                refuse(Code::Unavailable, "this node was removed from its cluster; use another")
            }
            serving => Ok(serving),
        }
    }

    /// Whether the control plane says that a shard is still where it was at `epoch`.
    pub(crate) async fn has_placement(&self, shard: ShardId, epoch: u64) -> Outcome<bool> {
        Ok(self.serving_layout().await?.0.placement(shard).is_some_and(|placement| placement.epoch == epoch))
    }

    /// Changes the layout in the control plane, and here.
    pub(crate) async fn change_layout(&self, change: impl Fn(&mut Layout)) -> Outcome<Arc<Layout>> {
        let change = move |layout: &mut Layout| {
            change(layout);
            Ok(())
        };
        self.adopt_layout(self.control.nodes.change_layout(change).await?).await
    }

    /// The same for a change that may add or remove members. It seals the cluster's keys to match.
    pub(crate) async fn change_members(
        &self,
        change: impl Fn(&mut Layout) -> Result<(), Refusal>,
    ) -> Outcome<Arc<Layout>> {
        let change = |layout: &mut Layout| {
            layout.change_members(self.control.cluster(), &self.key, |layout| Ok(change(layout)?))
        };
        self.adopt_layout(self.control.nodes.change_layout(change).await?).await
    }

    /// Gives the cluster a new key.
    pub(crate) async fn rotate_key(&self) -> Outcome<()> {
        let rotate = |layout: &mut Layout| layout.rotate_key(self.control.cluster(), &self.key);
        self.adopt_layout(self.control.nodes.change_layout(rotate).await?).await?;
        Ok(self.control.drop_plain_key().await?)
    }

    /// Saves the operators' keys in the recovery files. Any that only those files have go back into the control plane.
    pub(crate) async fn save_foundation(&self) -> Outcome<()> {
        let mut foundation = self.control.foundation(&self.cached_layout()).await?;
        self.serving_layout().await?;
        if let Some(kept) = self.folder.recovery() {
            self.control.restore_admins(&mut foundation, &kept.foundation).await?;
        }
        let folder = Arc::clone(&self.folder);
        Ok(spawn_blocking(move || folder.note_foundation(foundation)).await?)
    }

    async fn adopt_layout(&self, layout: Layout) -> Outcome<Arc<Layout>> {
        let layout = Arc::new(layout);
        if layout.epoch > self.cached_layout().epoch {
            let folder = Arc::clone(&self.folder);
            let saved = Arc::clone(&layout);
            spawn_blocking(move || folder.note_layout(&saved)).await?;
        }
        if layout.epoch >= self.cached_layout().epoch && layout.node_with(self.key.public()).is_some() {
            self.authority.follow(self.control.cluster(), &layout, &self.key)?;
        }
        let mut known = self.layout.lock();
        if layout.epoch >= known.epoch {
            *known = Arc::clone(&layout);
        }
        Ok(layout)
    }

    /// A tenant as it last was, removed or not.
    pub(crate) async fn tenant(&self, id: TenantId) -> Outcome<Option<Arc<Tenant>>> {
        // A record from before the invite was used lacks the vault's keys.
        let cached = self.tenants.get(&id).map(|tenant| Arc::clone(&tenant));
        if let Some(tenant) = cached.filter(|tenant| tenant.owner.is_some()) {
            return Ok(Some(tenant));
        }
        let tenant = self.control.tenants.get(id).await?.map(Arc::new);
        if let Some(tenant) = &tenant {
            self.tenants.insert(id, Arc::clone(tenant));
        }
        Ok(tenant)
    }

    /// All tenants as they are now, with the removed ones.
    pub(crate) async fn all_tenants(&self) -> Outcome<Vec<Arc<Tenant>>> {
        self.fetch_layout().await?;
        let tenants = Vec::from_iter(self.control.tenants.all().await?.into_iter().map(Arc::new));
        for tenant in &tenants {
            self.tenants.insert(tenant.id, Arc::clone(tenant));
        }
        Ok(tenants)
    }

    /// Those that are not removed.
    pub(crate) async fn present_tenants(&self) -> Outcome<Vec<Arc<Tenant>>> {
        Ok(self.all_tenants().await?.into_iter().filter(|tenant| !tenant.removed).collect())
    }

    /// The tenants that were not removed when they were last read, in order.
    pub(crate) fn cached_tenant_ids(&self) -> Vec<TenantId> {
        let mut ids =
            Vec::from_iter(self.tenants.iter().filter(|tenant| !tenant.removed).map(|tenant| tenant.id));
        ids.sort_unstable();
        ids
    }
}
