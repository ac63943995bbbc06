//! Planning moves of shards. Every node plans by the same rules, and the control plane lets one plan win.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use surety_control::Layout;
use surety_protocol::peer::NodeId;
use tokio::time::Instant;

use super::ClusterView;
use crate::error::Outcome;

pub(crate) struct Planner {
    view: Arc<ClusterView>,
    /// How long a node may be down before its shards are copied elsewhere.
    down_after: Duration,
    down_since: Mutex<BTreeMap<NodeId, Instant>>,
}

impl Planner {
    pub(crate) fn new(view: Arc<ClusterView>, down_after: Duration) -> Self {
        Self { view, down_after, down_since: Mutex::default() }
    }

    pub(crate) async fn plan(&self) -> Outcome<()> {
        // A node that cannot reach the control plane knows nothing of how long others are down.
        self.try_to_plan().await.inspect_err(|_| self.down_since.lock().clear())
    }

    async fn try_to_plan(&self) -> Outcome<()> {
        if self.view.cached_layout().nodes.len() < 2 {
            return Ok(());
        }
        let announcements = self.view.control.nodes.announcements().await?;
        let gone = self.gone(&self.view.serving_layout().await?.0, &announcements.up);
        let plan = |layout: &mut Layout| {
            if layout.recovering.is_none() {
                layout.plan(&announcements, &gone);
            }
        };
        self.view.change_layout(plan).await.map(drop)
    }

    /// The nodes that have been down for too long.
    fn gone(&self, layout: &Layout, up: &BTreeSet<NodeId>) -> BTreeSet<NodeId> {
        let mut since = self.down_since.lock();
        since.retain(|node, _| !up.contains(node));
        let down = layout.nodes.keys().copied().filter(|node| !up.contains(node));
        down.filter(|node| since.entry(*node).or_insert_with(Instant::now).elapsed() > self.down_after)
            .collect()
    }
}
