//! Other nodes' requests, and tasks for all nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use surety_control::{Layout, Tenant};
use surety_proof::PublicKey;
use surety_protocol::peer::{NodeId, PeerReply, PeerRequest, PeerTask, ReplicaOp};
use surety_protocol::{Code, Reply, ScrubReport};
use surety_sketch::RangeTree;

use super::{CoordinatorHandle, Response, Services};
use crate::error::{Fault, Outcome, refuse};
use crate::progress::Progress;
use crate::replication::{Gather, digests};
use crate::shard::partition_of;

pub(super) async fn serve_peer(
    coordinator: &CoordinatorHandle,
    key: PublicKey,
    request: PeerRequest,
    data: Bytes,
    progress: &Progress,
) -> Outcome<Response> {
    let mut layout = coordinator.services.view.cached_layout();
    if layout.epoch < request.epoch {
        layout = coordinator.services.view.fetch_layout().await?.0;
    }
    if layout.node_with(key).is_none() || request.to != coordinator.services.view.me {
        return refuse(
            Code::Unavailable,
            format!("{} is not at that address, or the caller has left the cluster", request.to),
        );
    }
    let (reply, data) = perform(coordinator, request.epoch, request.task, data, progress).await?;
    Ok((Reply::Peer(reply), data))
}

async fn perform(
    coordinator: &CoordinatorHandle,
    epoch: u64,
    task: PeerTask,
    data: Bytes,
    progress: &Progress,
) -> Outcome<(PeerReply, Vec<u8>)> {
    let Services { shards, auditor, replication, .. } = &coordinator.services;
    let reply = match task {
        PeerTask::Replica(part, op) => {
            return replication.replica.execute(epoch, part, op, data, progress).await;
        }
        PeerTask::Ping => PeerReply::Done,
        PeerTask::Digests(shard) => PeerReply::Digests(digests(shards, shard).await?.into_iter().collect()),
        PeerTask::Report => PeerReply::Report(auditor.report().await?),
        PeerTask::Scrub(only) => PeerReply::Scrubbed(auditor.scrub(only, progress).await?),
        PeerTask::StartScrub => {
            auditor.start_scrub();
            PeerReply::Done
        }
        PeerTask::Purge => replication.moves.delete_removed_tenants().await.map(|()| PeerReply::Done)?,
    };
    Ok((reply, Vec::new()))
}

pub(super) async fn on_all(
    coordinator: &CoordinatorHandle,
    layout: &Layout,
    task: PeerTask,
    progress: &Progress,
) -> BTreeMap<NodeId, Outcome<PeerReply>> {
    let on = async |node: NodeId| {
        let outcome = match node == coordinator.services.view.me {
            true => perform(coordinator, layout.epoch, task.clone(), Bytes::new(), progress).await,
            false => coordinator.services.peers.call(node, task.clone(), Bytes::new(), progress).await,
        };
        (node, outcome.map(|(reply, _)| reply))
    };
    join_all(Vec::from_iter(layout.nodes.keys().copied().map(on))).await.into_iter().collect()
}

/// A server audit on every node. A block counts as lost only if no replica has it.
pub(super) async fn scrub(
    coordinator: &CoordinatorHandle,
    layout: &Layout,
    only: Option<&Tenant>,
    progress: &Progress,
) -> Outcome<ScrubReport> {
    let mut total = ScrubReport::default();
    for (node, outcome) in
        on_all(coordinator, layout, PeerTask::Scrub(only.map(|tenant| tenant.id)), progress).await
    {
        match outcome {
            Ok(PeerReply::Scrubbed(report)) => {
                total.blocks_checked += report.blocks_checked;
                total.repaired_blocks += report.repaired_blocks;
                total.repaired_files += report.repaired_files;
                total.damaged_cells += report.damaged_cells;
                total.public_tags_checked += report.public_tags_checked;
                total.bad_tag_samples += report.bad_tag_samples;
            }
            Ok(_) => return Err(Fault::Unexpected),
            Err(_) if layout.load(node) == 0 => {}
            Err(fault) => {
                return refuse(
                    Code::Unavailable,
                    format!("{node} could not be scrubbed: {}", fault.into_refusal().message),
                );
            }
        }
    }
    let tenants = match only {
        Some(tenant) => vec![Arc::new(tenant.clone())],
        None => coordinator.services.view.present_tenants().await?,
    };
    for tenant in tenants {
        let [lost, unreachable] = lacking(coordinator, &tenant).await?;
        if !unreachable.is_empty() {
            return refuse(Code::Unavailable, "a replica fell silent during the scrub; try again later");
        }
        total.lost_blocks += lost.len();
    }
    Ok(total)
}

/// The live blocks that every replica says it cannot give, and those that only a silent one may have.
pub(super) async fn lacking(coordinator: &CoordinatorHandle, tenant: &Tenant) -> Outcome<[RangeTree; 2]> {
    let live = coordinator.control().heads.live(tenant.id).await?.ranges;
    ask_replicas(coordinator, tenant, &live, ReplicaOp::Lacking).await
}

/// As [`Self::lacking`], for the live ones of `ids`, and after a look at their files.
pub(super) async fn missing(
    coordinator: &CoordinatorHandle,
    tenant: &Tenant,
    ids: &RangeTree,
) -> Outcome<[RangeTree; 2]> {
    let live = ids.intersection(&coordinator.control().heads.live(tenant.id).await?.ranges);
    let [lost, unanswered] = ask_replicas(coordinator, tenant, &live, ReplicaOp::Missing).await?;
    // While a cluster is being upgraded, some replicas know only the older question.
    let [more_lost, unreachable] = ask_replicas(coordinator, tenant, &unanswered, ReplicaOp::Lacking).await?;
    Ok([lost.union(&more_lost), unreachable])
}

async fn ask_replicas(
    coordinator: &CoordinatorHandle,
    tenant: &Tenant,
    ids: &RangeTree,
    question: fn(RangeTree) -> ReplicaOp,
) -> Outcome<[RangeTree; 2]> {
    let mut lost = RangeTree::new();
    let mut unreachable = RangeTree::new();
    for (shard, ids) in ids.by_shard() {
        let mut rest = ids.clone();
        let take = |reply, _| {
            let PeerReply::Lacking(ids) = reply else { return None };
            rest.clone_from(&ids);
            Some(ids)
        };
        match coordinator
            .services
            .replication
            .router
            .gather(Gather::new(partition_of(tenant, shard), ids), question, take)
            .await
        {
            Ok(ids) => lost.add(&ids),
            Err(_) => unreachable.add(&rest),
        }
    }
    if !lost.is_empty() {
        // A prune may have deleted them just now.
        lost = lost.intersection(&coordinator.control().heads.live(tenant.id).await?.ranges);
    }
    Ok([lost, unreachable])
}
