//! Planning moves of shards.
//!
//! The planner is the first node that is up. It plans when the layout or the nodes' announcements have changed.
//! If two nodes take themselves for it, the control plane lets one plan win.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use surety_control::{Announcements, Layout};
use surety_protocol::peer::NodeId;
use tokio::time::{Instant, sleep};

use super::ClusterView;
use crate::error::Outcome;

/// How often the planner looks at the announcements. A node with n live ones before it looks n + 1 times as
/// seldom, so a cluster's looks grow with the logarithm of its size.
const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const LOOK_INTERVAL_MAX: Duration = Duration::from_secs(60);

/// How long a missing disk of the planner's own machine is waited for. Another machine gets much longer,
/// because it may only be rebooting.
const DISK_DOWN_MAX: Duration = Duration::from_secs(5);

/// All that a plan depends on.
#[derive(PartialEq)]
struct Facts {
    layout: Arc<Layout>,
    announcements: Announcements,
    gone: BTreeSet<NodeId>,
}

#[derive(Clone)]
pub(crate) struct Planner {
    view: Arc<ClusterView>,
    /// How long a node may be down before its shards are copied elsewhere.
    down_after: Duration,
    down_since: BTreeMap<NodeId, Instant>,
}

impl Planner {
    pub(crate) fn new(view: Arc<ClusterView>, down_after: Duration) -> Self {
        Self { view, down_after, down_since: BTreeMap::new() }
    }

    /// Runs until it fails. A node that cannot reach the control plane knows nothing of how long others are down,
    /// so the next run starts afresh.
    pub(crate) async fn run(mut self) -> Outcome<()> {
        let mut planned_for = None;
        loop {
            let mut rank = 0;
            if self.view.cached_layout().nodes.len() > 1 {
                let announcements = self.view.control.nodes.announcements().await?;
                let layout = self.view.cached_layout();
                let gone = self.gone(&layout, &announcements.up);
                rank = announcements
                    .up
                    .range(..self.view.me)
                    .filter(|node| layout.nodes.contains_key(node))
                    .count();
                let facts = Facts { layout, announcements, gone };
                if rank == 0 && planned_for.as_ref() != Some(&facts) {
                    self.plan(&facts).await?;
                    planned_for = Some(facts);
                }
            }
            sleep((LOOK_INTERVAL * (rank as u32 + 1)).min(LOOK_INTERVAL_MAX)).await;
        }
    }

    async fn plan(&self, Facts { announcements, gone, .. }: &Facts) -> Outcome<()> {
        self.view.serving_layout().await?;
        metrics::counter!("surety_plans_total").increment(1);
        let plan = |layout: &mut Layout| {
            if layout.recovering.is_none() {
                layout.plan(announcements, gone);
            }
        };
        self.view.change_layout(plan).await.map(drop)
    }

    /// The nodes that have been down for too long.
    fn gone(&mut self, layout: &Layout, up: &BTreeSet<NodeId>) -> BTreeSet<NodeId> {
        let since = &mut self.down_since;
        since.retain(|node, _| !up.contains(node));
        let limit = |member| {
            if self.view.folder.is_beside(member) {
                self.down_after.min(DISK_DOWN_MAX)
            } else {
                self.down_after
            }
        };
        let down = layout.nodes.iter().filter(|(node, _)| !up.contains(node));
        down.filter(|(node, member)| {
            since.entry(**node).or_insert_with(Instant::now).elapsed() > limit(member)
        })
        .map(|(node, _)| *node)
        .collect()
    }
}
