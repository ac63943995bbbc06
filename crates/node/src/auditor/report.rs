//! What a node says of its replicas.

use std::collections::BTreeMap;
use std::sync::Arc;

use surety_env::spawn_blocking;
use surety_protocol::peer::{PartitionId, Repair, ReplicaReport, Report};
use surety_sketch::{RangeTree, ShardId};
use surety_store::ScrubMark;
use surety_text::NextStep;

use super::ScrubPositions;
use crate::data_folder::space::Space;
use crate::error::{Fault, Outcome};
use crate::membership::ClusterView;
use crate::replication::{MetadataMirror, ShardDigests};
use crate::shard::{Shards, partition_of};

/// How many of a shard's blocks the full scrub that is under way, or was left off at `mark`, has been through.
pub(crate) async fn scrubbed_blocks(
    shards: &Shards,
    shard: ShardId,
    positions: &ScrubPositions,
    mark: Option<ScrubMark>,
) -> Outcome<Option<u64>> {
    let Some((reached, block)) = positions.get(&shard).copied().or(mark.and_then(|mark| mark.next)) else {
        return Ok(None);
    };
    let mut blocks = 0;
    for tenant in shards.present_on(shard).await?.iter().filter(|tenant| tenant.id <= reached) {
        let partition = shards.partition(partition_of(tenant, shard))?;
        let ahead = if tenant.id == reached { partition.held_from(block).await?.len() } else { 0 };
        blocks += partition.usage().await?.blocks.saturating_sub(ahead);
    }
    Ok(Some(blocks))
}

#[derive(Clone)]
pub(super) struct Reporter {
    pub view: Arc<ClusterView>,
    pub shards: Shards,
    pub space: Arc<Space>,
    pub mirror: Arc<MetadataMirror>,
    pub digests: Arc<ShardDigests>,
}

impl Reporter {
    pub(super) async fn report(self, positions: ScrubPositions) -> Outcome<Report> {
        let disk = self.space.examine().await?;
        let layout = self.view.cached_layout();
        let mut report = Report {
            free_bytes: disk.free_bytes,
            full: disk.is_full,
            settled: true,
            shards: Vec::new(),
            lost: Vec::new(),
            repairs: Vec::new(),
            problems: Vec::from_iter(disk.fault.map(|fault| format!("the disk {fault}"))),
        };
        let folder = Arc::clone(&self.view.folder);
        if folder.name.is_some() && spawn_blocking(move || folder.is_wiped()).await? {
            report.problems.push("the disk has been wiped, and is about to be filled again".into());
        }
        let mut live = BTreeMap::<ShardId, Vec<(PartitionId, RangeTree)>>::new();
        let tenants = self.view.present_tenants().await?;
        let ids = Vec::from_iter(tenants.iter().map(|tenant| tenant.id));
        for (tenant, of_tenant) in tenants.iter().zip(self.view.control.survey.live(&ids).await?) {
            for (shard, ids) in of_tenant.ranges.by_shard() {
                if layout.is_replica(self.view.me, shard) {
                    live.entry(shard).or_default().push((partition_of(tenant, shard), ids));
                }
            }
        }
        for id in (0..layout.shards.len() as u32).map(ShardId) {
            if layout.is_replica(self.view.me, id) {
                self.shards.open(id).await?;
            } else if !self.shards.is_open(id) {
                report.shards.push(ReplicaReport::default());
                continue;
            }
            let outcome =
                self.report_shard(id, live.remove(&id).unwrap_or_default(), &positions, &mut report).await;
            let failure = match &outcome {
                Err(Fault::Store(error)) => Some(error.to_string()),
                Err(_) => return outcome.map(|_| report),
                Ok(_) => None,
            };
            if let Some(cause) = self.shards.trouble(id).await?.or(failure) {
                let next =
                    "the node keeps trying to mend it; if this stays, see to its folder or replace the disk";
                report.problems.push(format!("shard {id} cannot be used ({cause}): {next}"));
            }
            report.shards.push(outcome.unwrap_or_default());
        }
        Ok(report)
    }

    /// `live` is what the replica should hold.
    async fn report_shard(
        &self,
        id: ShardId,
        live: Vec<(PartitionId, RangeTree)>,
        positions: &ScrubPositions,
        report: &mut Report,
    ) -> Outcome<ReplicaReport> {
        let mark = self.shards.scrub_mark(id).await?;
        if mark.is_some_and(|mark| mark.failed_at.is_some()) {
            report.problems.push(format!(
                "the last scrub of shard {id} failed: see the log, then run {}",
                NextStep::Scrub
            ));
        }
        let mut replica = ReplicaReport {
            scrubbed_at: mark.filter(|mark| mark.passed).map(|mark| mark.finished_at),
            scrubbed_blocks: scrubbed_blocks(&self.shards, id, positions, mark).await?,
            ..Default::default()
        };
        replica.digest = self
            .digests
            .all(id)
            .await?
            .values()
            .fold(0, |all, digests| all ^ digests.deleted ^ digests.metadata);
        for tenant in self.shards.tenant_ids(id).await? {
            if self.view.tenant(tenant).await?.is_none() && self.view.cached_layout().recovering.is_none() {
                report.problems.push(format!(
                    "shard {id} has blocks of the tenant {tenant}, whose settings are lost: \
                     it can restore them with {}; \
                     then stop the node, and remove that folder and the shard's catalog.redb",
                    NextStep::RestoreFromFolder
                ));
            }
        }
        for tenant in &self.shards.present_on(id).await? {
            if self.view.control.batches.home_shard(tenant.id) == id
                && let Some(path) = self.mirror.damaged_log(tenant.id).await?
            {
                report.problems.push(format!(
                    "the newest commits and revocations of tenant {} may be lost, so nothing of it is deleted: \
                     have it run {} and check {}, then remove {}",
                    tenant.name,
                    NextStep::RepublishHead, NextStep::ListKeys, path.display()));
            }
            let partition = self.shards.partition(partition_of(tenant, id))?;
            let usage = partition.usage().await?;
            replica.blocks += usage.blocks;
            replica.bytes += usage.bytes;
            replica.lost_blocks += usage.lost_blocks;
            report.lost.extend((usage.lost_blocks > 0).then_some((tenant.id, usage.lost_blocks)));
            report.settled &= !partition.needs_maintenance().await?;
            report.repairs.extend(partition.history().await?.repairs.iter().map(|(time, blocks, source)| {
                let tenant = tenant.name.clone();
                let source = source.name().into();
                Repair { time: *time, node: self.view.me, shard: id, tenant, blocks: *blocks, source }
            }));
            Repair::keep_latest(&mut report.repairs);
        }
        for (part, live) in live {
            let partition = self.shards.partition(part)?;
            replica.behind_blocks += live.len() - partition.held(&live).await?.len();
        }
        Ok(replica)
    }
}
