//! The background work of being a member: saying that this node is alive, following the layout,
//! planning moves, and taking part in a recovery.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use surety_control::{Condition, Layout};
use surety_protocol::peer::{NodeId, PeerTask};
use tokio::time::Instant;

use super::Cluster;
use crate::error::{Fault, Outcome};

/// A node announces itself every second.
const LEASE: Duration = Duration::from_secs(4);

impl Cluster {
    /// What a node does before it takes requests.
    pub(crate) async fn arrive(&self) -> Outcome<()> {
        // Restores need no writes, to the disk or to the control plane.
        let unless_unwritable = |outcome: Outcome<()>| match outcome {
            Err(fault) if fault.is_unwritable() => {
                tracing::warn!("starting all the same: {fault}");
                Ok(())
            }
            other => other,
        };
        unless_unwritable(self.announce().await)?;
        self.layout().await?;
        unless_unwritable(self.hand_back().await)?;
        unless_unwritable(self.describe_self().await)
    }

    async fn announce(&self) -> Outcome<()> {
        let limited = self
            .known()
            .nodes
            .get(&self.me)
            .filter(|member| member.is_limited)
            .map(|member| member.capacity_bytes);
        *self.space.limit_bytes.lock() = self.settings.capacity_bytes.or(limited);
        let condition = self.space.examine().await.map_or(Condition::Sick, |disk| disk.condition);
        Ok(self.control.nodes.announce(self.me, condition, LEASE).await?)
    }

    pub(crate) fn start_membership(self: &Arc<Self>) {
        self.repeat("announcing this node", Duration::ZERO, async |cluster| cluster.announce().await);
        self.repeat("measuring the control plane", Duration::ZERO, async |cluster| {
            Ok(cluster.control.room.measure().await.map(drop)?)
        });
        self.repeat("following the layout", Duration::ZERO, async |cluster| {
            loop {
                let (layout, revision) = cluster.layout().await?;
                if layout.recovering.as_ref().is_some_and(|done| !done.contains(&cluster.me)) {
                    cluster.hand_back().await?;
                }
                cluster.describe_self().await?;
                cluster.control.nodes.layout_changed(revision).await?;
            }
        });
        self.repeat("calling silent nodes", Duration::ZERO, async |cluster| {
            let suspects = Vec::from_iter(
                cluster.known().nodes.keys().copied().filter(|node| cluster.peers.is_suspect(*node)),
            );
            futures_util::future::join_all(
                suspects.into_iter().map(|node| cluster.ask(node, PeerTask::Ping)),
            )
            .await;
            Ok(())
        });
        let down_since = Arc::new(Mutex::new(BTreeMap::new()));
        self.repeat("planning moves", Duration::ZERO, move |cluster| {
            let down_since = Arc::clone(&down_since);
            // A node that cannot reach the control plane knows nothing of how long others are down.
            async move { cluster.plan(&down_since).await.inspect_err(|_| down_since.lock().clear()) }
        });
        for shard in self.shards.ids() {
            self.repeat("keeping a replica in step", Duration::ZERO, move |cluster| async move {
                cluster.keep_in_step(shard).await
            });
        }
    }

    /// Gives the control plane the tenants, keys and heads that this node has and it has not.
    pub(super) async fn hand_back(&self) -> Outcome<()> {
        let was_recovering = self.known().recovering.is_some();
        let has_logs = self.hand_back_logs().await?;
        for shard in self.shards.ids() {
            match self.hand_back_papers(shard).await {
                // The logs have the same.
                Err(Fault::Store(error)) if has_logs || !was_recovering => {
                    tracing::warn!(%error, %shard, "a shard's copies of heads cannot be read")
                }
                other => other?,
            }
        }
        if was_recovering {
            self.control.nodes.change_layout(|layout| (layout.mark_recovered(self.me), Ok(())).1).await?;
        }
        Ok(())
    }

    /// Keeps the layout's word on this node as its settings have it.
    async fn describe_self(&self) -> Outcome<()> {
        let describe = |layout: &mut Layout| {
            if let Some(member) = layout.nodes.get_mut(&self.me).filter(|_| layout.recovering.is_none()) {
                member.addresses.clone_from(&self.folder.advertised);
                member.zone = self.settings.zone.clone().or(member.zone.take());
                member.capacity_bytes = self.settings.capacity_bytes.unwrap_or(member.capacity_bytes);
                member.is_limited |= self.settings.capacity_bytes.is_some();
                layout.replicas = layout.replicas.max(self.settings.replicas.unwrap_or(1));
            }
            Ok(())
        };
        let layout = self.control.nodes.change_layout(describe).await?;
        if !layout.nodes.contains_key(&self.me) && layout.recovering.is_none() {
            tracing::warn!("this node was removed from its cluster, and serves nothing; stop it");
        }
        self.learn(layout).await.map(drop)
    }

    /// Every node plans, by the same rules; the control plane lets one of them win.
    async fn plan(&self, down_since: &Mutex<BTreeMap<NodeId, Instant>>) -> Outcome<()> {
        if self.known().nodes.len() < 2 {
            return Ok(());
        }
        let announcements = self.control.nodes.announcements().await?;
        let (up, known) = (&announcements.up, self.sound_layout().await?.0);
        let gone: BTreeSet<NodeId> = {
            let mut since = down_since.lock();
            since.retain(|node, _| !up.contains(node));
            let down = known.nodes.keys().filter(|node| !up.contains(node));
            down.filter(|node| {
                since.entry(**node).or_insert_with(Instant::now).elapsed() > self.settings.down_after
            })
            .copied()
            .collect()
        };
        let plan = |layout: &mut Layout| {
            if layout.recovering.is_none() {
                layout.plan(&announcements, &gone);
            }
            Ok(())
        };
        self.learn(self.control.nodes.change_layout(plan).await?).await.map(drop)
    }
}
