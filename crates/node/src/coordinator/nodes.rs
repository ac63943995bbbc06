//! Other nodes' requests, and tasks for all nodes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use surety_control::{Layout, Tenant};
use surety_proof::PublicKey;
use surety_protocol::peer::{NodeId, PeerReply, PeerRequest, PeerTask, ReplicaOp};
use surety_protocol::{Code, ScrubReport};
use surety_sketch::RangeTree;

use super::Services;
use crate::auditor::{Progress, Scrub, StartScrub};
use crate::error::{Fault, Outcome, refuse};
use crate::shard::partition_of;

impl Services {
    pub(super) async fn serve_peer(
        &self,
        key: PublicKey,
        request: PeerRequest,
        data: Bytes,
        progress: &Progress,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        let mut layout = self.cluster.known();
        if layout.epoch < request.epoch {
            layout = self.cluster.layout().await?.0;
        }
        if layout.node_with(key).is_none() || request.to != self.cluster.me {
            return refuse(
                Code::Unavailable,
                format!("{} is not at that address, or the caller has left the cluster", request.to),
            );
        }
        self.perform(request.epoch, request.task, data, progress).await
    }

    async fn perform(
        &self,
        epoch: u64,
        task: PeerTask,
        data: Bytes,
        progress: &Progress,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        let cluster = &self.cluster;
        let reply = match task {
            PeerTask::Replica(part, op) => {
                return cluster.execute(epoch, part, op, data, Some(progress)).await;
            }
            PeerTask::Ping => PeerReply::Done,
            PeerTask::Digests(shard) => {
                PeerReply::Digests(cluster.digests(shard).await?.into_iter().collect())
            }
            PeerTask::Report => PeerReply::Report(cluster.report().await?),
            PeerTask::Scrub(only) => {
                PeerReply::Scrubbed(self.auditor.send(Scrub(only, progress.clone())).await??)
            }
            PeerTask::StartScrub => self.auditor.send(StartScrub).await.map(|()| PeerReply::Done)?,
            PeerTask::Purge => cluster.purge().await.map(|()| PeerReply::Done)?,
        };
        Ok((reply, Vec::new()))
    }

    pub(super) async fn on_all(
        &self,
        layout: &Layout,
        task: PeerTask,
        progress: &Progress,
    ) -> BTreeMap<NodeId, Outcome<PeerReply>> {
        let on = async |node: NodeId| {
            let outcome = match node == self.cluster.me {
                true => self.perform(layout.epoch, task.clone(), Bytes::new(), progress).await,
                false => self.cluster.remote(node, task.clone(), Bytes::new(), Some(progress)).await,
            };
            (node, outcome.map(|(reply, _)| reply))
        };
        join_all(Vec::from_iter(layout.nodes.keys().copied().map(on))).await.into_iter().collect()
    }

    /// A server audit on every node. A block counts as lost only if no replica has it.
    pub(super) async fn scrub(
        &self,
        layout: &Layout,
        only: Option<&Tenant>,
        progress: &Progress,
    ) -> Outcome<ScrubReport> {
        let mut total = ScrubReport::default();
        for (node, outcome) in
            self.on_all(layout, PeerTask::Scrub(only.map(|tenant| tenant.id)), progress).await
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
            None => self.cluster.present_tenants().await?,
        };
        for tenant in tenants {
            let [lost, unreachable] = self.lacking(&tenant).await?;
            if !unreachable.is_empty() {
                return refuse(Code::Unavailable, "a replica fell silent during the scrub; try again later");
            }
            total.lost_blocks += lost.len();
        }
        Ok(total)
    }

    /// The live blocks that every replica says it cannot give, and those that only a silent one may have.
    pub(super) async fn lacking(&self, tenant: &Tenant) -> Outcome<[RangeTree; 2]> {
        let live = self.cluster.control.heads.live(tenant.id).await?.ranges;
        self.ask_replicas(tenant, &live, ReplicaOp::Lacking).await
    }

    /// As [`Self::lacking`], for the live ones of `ids`, and after a look at their files.
    pub(super) async fn missing(&self, tenant: &Tenant, ids: &RangeTree) -> Outcome<[RangeTree; 2]> {
        let live = ids.intersection(&self.cluster.control.heads.live(tenant.id).await?.ranges);
        let [lost, unanswered] = self.ask_replicas(tenant, &live, ReplicaOp::Missing).await?;
        // While a cluster is being upgraded, some replicas know only the older question.
        let [more_lost, unreachable] = self.ask_replicas(tenant, &unanswered, ReplicaOp::Lacking).await?;
        Ok([lost.union(&more_lost), unreachable])
    }

    async fn ask_replicas(
        &self,
        tenant: &Tenant,
        ids: &RangeTree,
        question: fn(RangeTree) -> ReplicaOp,
    ) -> Outcome<[RangeTree; 2]> {
        let (cluster, mut lost, mut unreachable) = (&self.cluster, RangeTree::new(), RangeTree::new());
        for (shard, ids) in ids.by_shard() {
            let mut rest = ids.clone();
            let take = |reply, _| {
                if let PeerReply::Lacking(ids) = reply { Some((rest.clone_from(&ids), ids).1) } else { None }
            };
            match cluster.gather(partition_of(tenant, shard), ids, None, question, take).await {
                Ok(ids) => lost.add(&ids),
                Err(_) => unreachable.add(&rest),
            }
        }
        if !lost.is_empty() {
            // A prune may have deleted them just now.
            lost = lost.intersection(&cluster.control.heads.live(tenant.id).await?.ranges);
        }
        Ok([lost, unreachable])
    }
}
