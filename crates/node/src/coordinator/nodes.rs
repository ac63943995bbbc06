//! Other nodes' requests, and tasks for all nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use surety_control::{Layout, Tenant};
use surety_proof::PublicKey;
use surety_protocol::peer::{NodeId, PeerReply, PeerRequest, PeerTask};
use surety_protocol::{Code, Reply, ScrubReport};

use super::lacking::{MissingBlocks, lacking};
use super::{CoordinatorHandle, Response, Routed, Services};
use crate::error::{Fault, Outcome, refuse};
use crate::membership::Sibling;
use crate::progress::Progress;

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

pub(super) async fn serve_sibling(
    coordinator: &CoordinatorHandle,
    epoch: u64,
    task: PeerTask,
    data: Bytes,
    progress: &Progress,
) -> Outcome<Response> {
    if coordinator.services.view.cached_layout().epoch < epoch {
        coordinator.services.view.fetch_layout().await?;
    }
    let (reply, data) = perform(coordinator, epoch, task, data, progress).await?;
    Ok((Reply::Peer(reply), data))
}

#[async_trait]
impl Sibling for CoordinatorHandle {
    async fn perform(
        &self,
        epoch: u64,
        task: PeerTask,
        data: Bytes,
        progress: &Progress,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        match self.route(Routed::Sibling(epoch, task), data, progress.clone()).await? {
            (Reply::Peer(reply), data) => Ok((reply, data)),
            _ => Err(Fault::Unexpected),
        }
    }
}

async fn perform(
    coordinator: &CoordinatorHandle,
    epoch: u64,
    task: PeerTask,
    data: Bytes,
    progress: &Progress,
) -> Outcome<(PeerReply, Vec<u8>)> {
    let Services { auditor, replication, .. } = &coordinator.services;
    let reply = match task {
        PeerTask::Replica(part, op) => {
            return replication.replica.execute(epoch, part, op, data, progress).await;
        }
        PeerTask::Ping => PeerReply::Done,
        PeerTask::Digests(shard) => {
            PeerReply::Digests(replication.digests.all(shard).await?.into_iter().collect())
        }
        PeerTask::DigestsUnlessEqual(shard, sums) => {
            PeerReply::Digests(replication.digests.unless_equal(shard, &sums).await?.into_iter().collect())
        }
        PeerTask::Report => PeerReply::Report(auditor.report().await?),
        PeerTask::Scrub(only) => PeerReply::Scrubbed(auditor.scrub(only, progress).await?),
        PeerTask::StartScrub => {
            auditor.start_scrub();
            PeerReply::Done
        }
        PeerTask::SaveAdmins => {
            coordinator.services.view.save_foundation().await.map(|()| PeerReply::Done)?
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
                total.blocks_skipped += report.blocks_skipped;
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
                    format!(
                        "{} could not be scrubbed: {}",
                        layout.name_of(node),
                        fault.into_refusal().message
                    ),
                );
            }
        }
    }
    let tenants = match only {
        Some(tenant) => vec![Arc::new(tenant.clone())],
        None => coordinator.services.view.present_tenants().await?,
    };
    let ids = Vec::from_iter(tenants.iter().map(|tenant| tenant.id));
    for (tenant, live) in tenants.iter().zip(coordinator.control().survey.live(&ids).await?) {
        let MissingBlocks { lost, unreachable } = lacking(coordinator, tenant, &live).await?;
        if !unreachable.is_empty() {
            return refuse(Code::Unavailable, "a replica fell silent during the scrub; try again later");
        }
        total.lost_blocks += lost.len();
    }
    Ok(total)
}
