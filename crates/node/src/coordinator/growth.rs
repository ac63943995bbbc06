//! Changes after which a node of release 1 cannot be part of a cluster, such as giving it more shards.
//!
//! When a cluster gets more shards, its blocks stay where they are, and new batches use all shards.

use std::collections::BTreeSet;

use surety_control::Layout;
use surety_protocol::Code;
use surety_protocol::peer::PeerTask;
use surety_sketch::ShardId;
use surety_text::NextStep;

use super::CoordinatorHandle;
use super::nodes::on_all;
use crate::error::{Outcome, refuse};
use crate::progress::Progress;

pub(super) async fn grow(
    coordinator: &CoordinatorHandle,
    layout: &Layout,
    count: u32,
    progress: &Progress,
) -> Outcome<()> {
    let now = layout.shards.len() as u32;
    if !(now..=Layout::SHARDS_MAX).contains(&count) {
        let most = Layout::SHARDS_MAX;
        return refuse(
            Code::Invalid,
            format!(
                "the cluster has {now} shards, and can only get more; give a number from {now} to {most}"
            ),
        );
    }
    require_upgraded(coordinator, layout, "use more shards", progress).await?;
    let said = coordinator.control().nodes.announcements().await?;
    let staying =
        layout.nodes.keys().filter(|node| layout.nodes.get(node).is_some_and(|member| !member.draining));
    let takers = &(&BTreeSet::from_iter(staying.copied()) - &said.sick) - &said.crowded;
    if takers.len() < layout.nodes.len().min(layout.replicas as usize) {
        let next = format!("add nodes with {}, or see {}", NextStep::AddNode, NextStep::ClusterStatus);
        return refuse(Code::Invalid, format!("only {} nodes can take new shards; {next}", takers.len()));
    }
    let grow = |current: &mut Layout| {
        if current.recovering.is_none() && current.nodes.keys().eq(layout.nodes.keys()) {
            current.grow(count, &takers);
        }
    };
    if coordinator.services.view.change_layout(grow).await?.shards.len() < count as usize {
        return refuse(Code::Unavailable, "the cluster's nodes have just changed; try again");
    }
    Ok(())
}

async fn require_upgraded(
    coordinator: &CoordinatorHandle,
    layout: &Layout,
    feature: &str,
    progress: &Progress,
) -> Outcome<()> {
    // A shard that cannot exist has no digests. Release 1 does not know the question.
    let probe = PeerTask::DigestsUnlessEqual(ShardId(u32::MAX), Vec::new());
    let answers = on_all(coordinator, layout, probe, progress).await;
    let Some((node, _)) = answers.iter().find(|(_, answer)| answer.is_err()) else { return Ok(()) };
    let next = format!("upgrade and start it, or remove it; see {}", NextStep::ListNodes);
    refuse(Code::Invalid, format!("{node} is down, or runs a release that cannot {feature}; {next}"))
}

/// Gives the layout version 2, which nodes of release 1 refuse. `feature` is what they could not do, and completes "cannot …".
pub(super) async fn leave_release_1(coordinator: &CoordinatorHandle, feature: &str) -> Outcome<()> {
    let view = &coordinator.services.view;
    let layout = view.cached_layout();
    if layout.is_version_2 {
        return Ok(());
    }
    if !view.folder.etcd.is_empty() {
        require_upgraded(coordinator, &layout, feature, &Progress::default()).await?;
    }
    view.change_layout(|layout| layout.is_version_2 = true).await.map(drop)
}
