//! The server audit, or *scrub*: reading every file from the disk, and mending what is damaged.

use std::sync::Arc;
use std::time::Duration;

use dashmap::DashMap;
use surety_control::Tenant;
use surety_env::{fresh_u64, unix_seconds};
use surety_proof::public::Checker;
use surety_protocol::ScrubReport;
use surety_sketch::{BlockId, RangeTree, ShardId, TenantId};
use surety_store::ScrubMark;
use surety_text::NextStep;
use tokio::time::Instant;

use super::AuditorHandle;
use super::budget::Budget;
use super::files::FileChecker;
use crate::error::{Fault, Outcome};
use crate::progress::Progress;
use crate::replication::{Copier, Depth};
use crate::shard::operations::{ListSketches, SampleTags, Scrub, ScrubSketch};
use crate::shard::{PartitionHandle, Shards, partition_of};

/// How much a scrub reads at once. A scheduled one pauses after each slice, to keep to its rate.
const SLICE_BYTES: u64 = 8 << 20;
/// Damage is mended, and a scheduled scrub saves its position, after this many slices: 1 GiB.
const STRETCH_SLICES: usize = 128;
/// How many public tags one pass checks for each tenant on a shard. That takes about a second of one core.
const SAMPLED_TAGS: u64 = 256;

#[derive(Clone)]
pub(super) struct Scrubber {
    pub auditor: AuditorHandle,
    pub shards: Shards,
    pub copier: Arc<Copier>,
    pub files: Arc<FileChecker>,
    /// Where the next pass over a shard, or over one tenant on it, starts its sample. The first starts at random.
    pub phases: Arc<DashMap<(ShardId, Option<TenantId>), u64>>,
}

impl Scrubber {
    /// Scrubs `only` one tenant, or all, at full speed. A shard that fails does not stop the others.
    pub(super) async fn scrub_now(self, only: Option<TenantId>, progress: Progress) -> Outcome<ScrubReport> {
        let mut report = ScrubReport::default();
        if only.is_none() && self.shards.ids().next().is_none() {
            report.repaired_files = self.files.check_node_files(Depth::Scrub).await?;
        }
        let mut outcome = Ok(());
        for shard in self.shards.ids() {
            let mut pass = Pass {
                scrubber: &self,
                shard,
                only,
                mark: None,
                budget: Budget::UNLIMITED,
                progress: progress.clone(),
                report,
            };
            outcome = outcome.and(pass.run().await);
            report = pass.report;
            progress.check()?;
        }
        outcome.map(|()| report)
    }

    /// Begins or continues the scheduled scrub of each shard that is due.
    pub(super) async fn scrub_when_due(self) -> Outcome<()> {
        let mut outcome = Ok(());
        for shard in self.shards.ids() {
            outcome = outcome.and(self.scrub_shard_if_due(shard).await);
        }
        outcome
    }

    /// With a bucket, the node's budget, for all of its blocks or for those of `only` one tenant.
    async fn budget(&self, of_shard: ShardId, only: Option<TenantId>) -> Outcome<Budget> {
        if self.files.view.folder.bucket.is_none() {
            return Ok(Budget::UNLIMITED);
        }
        let mut total_bytes = 0;
        for shard in self.shards.usable_ids().await? {
            for tenant in self
                .shards
                .present_on(shard)
                .await?
                .iter()
                .filter(|tenant| only.is_none_or(|only| only == tenant.id))
            {
                total_bytes += self.shards.partition(partition_of(tenant, shard))?.usage().await?.blocks
                    * tenant.params.block_bytes() as u64;
            }
        }
        let budget_bytes = self.auditor.schedule().await?.budget_bytes;
        let mut phase = self.phases.entry((of_shard, only)).or_insert_with(fresh_u64);
        Ok(Budget::new(budget_bytes, total_bytes, SLICE_BYTES, &mut phase))
    }

    async fn scrub_shard_if_due(&self, shard: ShardId) -> Outcome<()> {
        let now = unix_seconds();
        let Some(mark) = self.shards.scrub_mark(shard).await? else {
            return self
                .shards
                .set_scrub_mark(shard, ScrubMark { finished_at: now, ..ScrubMark::default() })
                .await;
        };
        let schedule = self.auditor.schedule().await?;
        // A mark from the future means that the clock was set back.
        let is_due = now.abs_diff(mark.failed_at.unwrap_or(mark.finished_at)) >= schedule.interval.as_secs();
        if !(mark.next.is_some() || is_due) || !schedule.allows(now) {
            return Ok(());
        }
        // A new pass starts without the failures of the last.
        let mark = Some(ScrubMark { failed_at: mark.next.and(mark.failed_at), ..mark });
        let mut pass = Pass {
            scrubber: self,
            shard,
            only: None,
            mark,
            budget: Budget::UNLIMITED,
            progress: Progress::default(),
            report: ScrubReport::default(),
        };
        pass.run().await
    }
}

/// How far a pass has got through one tenant.
enum Reached {
    End,
    /// The schedule has stopped it.
    Pause,
}

/// One scrub of one shard.
struct Pass<'a> {
    scrubber: &'a Scrubber,
    shard: ShardId,
    only: Option<TenantId>,
    /// A scheduled pass has one. It starts there, saves its position as it goes, and keeps to the schedule's rate and hours.
    mark: Option<ScrubMark>,
    budget: Budget,
    progress: Progress,
    report: ScrubReport,
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.note_position(None);
    }
}

impl Pass<'_> {
    async fn run(&mut self) -> Outcome<()> {
        let shards = &self.scrubber.shards;
        let resume_at = self.mark.and_then(|mark| mark.next);
        self.budget = self.scrubber.budget(self.shard, self.only).await?;
        let skipped_before = self.report.blocks_skipped;
        let mut outcome = Ok(());
        if self.only.is_none() && resume_at.is_none() {
            outcome = self.check_files().await.inspect_err(|_| self.note_failure());
        }
        for tenant in &shards.present_on(self.shard).await? {
            let from = match resume_at {
                _ if self.only.is_some_and(|only| only != tenant.id) => continue,
                Some((reached, _)) if tenant.id < reached => continue,
                Some((reached, block)) if tenant.id == reached => block,
                _ => BlockId::FIRST,
            };
            match self.scrub_tenant(tenant, from).await {
                Ok(Reached::End) => {}
                Ok(Reached::Pause) => return outcome,
                Err(fault) if fault.will_pass() || matches!(fault, Fault::Gone) => return Err(fault),
                // The others are scrubbed all the same, and this one again in the next pass.
                Err(fault) => {
                    tracing::error!(error = %fault, tenant = tenant.name, "a tenant could not be scrubbed");
                    self.note_failure();
                    outcome = Err(fault);
                }
            }
        }
        let now = unix_seconds();
        let ended = match self.mark.filter(|mark| mark.failed_at.is_some()) {
            Some(mark) => ScrubMark { next: None, failed_at: Some(now), ..mark },
            None if self.only.is_some() || outcome.is_err() => return outcome,
            None => ScrubMark {
                finished_at: now,
                passed: self.report.blocks_skipped == skipped_before,
                ..ScrubMark::default()
            },
        };
        shards.set_scrub_mark(self.shard, ended).await.and(outcome)
    }

    fn note_failure(&mut self) {
        if let Some(mark) = &mut self.mark {
            mark.failed_at = Some(unix_seconds());
        }
    }

    fn note_position(&self, next: Option<(TenantId, BlockId)>) {
        if self.only.is_none() {
            self.scrubber.auditor.note_position(self.shard, next);
        }
    }

    async fn must_pause(&self) -> Outcome<bool> {
        Ok(self.mark.is_some() && !self.scrubber.auditor.schedule().await?.allows(unix_seconds()))
    }

    /// Checks and mends the shard's files that are not blocks or sketches. The first shard's pass takes the node's too.
    async fn check_files(&mut self) -> Outcome<()> {
        let files = &self.scrubber.files;
        let of_node = if self.scrubber.shards.ids().next() == Some(self.shard) {
            files.check_node_files(Depth::Scrub).await
        } else {
            Ok(0)
        };
        self.report.repaired_files += files.scrub_shard_files(self.shard).await?;
        self.report.repaired_files += of_node?;
        Ok(())
    }

    async fn scrub_tenant(&mut self, tenant: &Tenant, mut from: BlockId) -> Outcome<Reached> {
        let shards = &self.scrubber.shards;
        let partition = shards.partition(partition_of(tenant, self.shard))?;
        // One listing finds the objects that are gone or cut, also among those that the budget does not reach.
        if self.scrubber.files.view.folder.bucket.is_some() {
            let vanished = partition.vanished(&partition.held_from(from).await?).await?;
            let suspects = vanished.union(&partition.lost_list().await?);
            self.report.repaired_blocks += self.scrubber.copier.repair(&partition, suspects).await?.len();
        }
        while let Some(next) = self.scrub_stretch(&partition, from).await? {
            from = next;
            if let Some(mark) = self.mark {
                shards
                    .set_scrub_mark(self.shard, ScrubMark { next: Some((tenant.id, next)), ..mark })
                    .await?;
            }
            if self.must_pause().await? {
                return Ok(Reached::Pause);
            }
        }
        self.scrub_sketches(&partition, tenant).await?;
        self.sample_tags(&partition, tenant).await.map(|()| Reached::End)
    }

    /// Checks and mends a stretch of blocks. Returns where the next one starts, if there is one.
    async fn scrub_stretch(
        &mut self,
        partition: &PartitionHandle,
        from: BlockId,
    ) -> Outcome<Option<BlockId>> {
        let params = partition.id.params;
        let mut next = Some(from);
        let mut damaged = RangeTree::new();
        for _ in 0..STRETCH_SLICES {
            let Some(first) = next else { break };
            if self.must_pause().await? {
                break;
            }
            self.note_position(Some((partition.id.tenant, first)));
            let started = Instant::now();
            let blocks = params.blocks_in(self.budget.slice_bytes(SLICE_BYTES)).into();
            let (ids, after) = partition.slice_from(first, blocks).await?;
            next = after;
            if !self.budget.takes(ids.len() * params.block_bytes() as u64) {
                self.report.blocks_skipped += ids.len();
                continue;
            }
            let blocks = ids.len();
            damaged.add(&partition.run(Scrub(ids)).await?);
            self.report.blocks_checked += blocks;
            metrics::counter!("surety_blocks_scrubbed_total").increment(blocks);
            self.progress.add(blocks);
            self.progress.check()?;
            if self.mark.is_some() {
                let rate = self.scrubber.auditor.schedule().await?.bytes_per_second;
                let bytes = blocks * params.block_bytes() as u64;
                tokio::time::sleep_until(started + Duration::from_micros(bytes * 1_000_000 / rate)).await;
            }
        }
        self.report.repaired_blocks += self.scrubber.copier.repair(partition, damaged).await?.len();
        Ok(next)
    }

    /// Checks the IBLT tree, rebuilds what is damaged in it, and counts the blocks that stay lost.
    async fn scrub_sketches(&mut self, partition: &PartitionHandle, tenant: &Tenant) -> Outcome<()> {
        for node in partition.run(ListSketches).await? {
            self.report.damaged_cells += partition.run(ScrubSketch(node)).await? as u64;
        }
        self.report.repaired_blocks += partition.finish_maintenance().await?.len();
        let lost = partition.usage().await?.lost_blocks;
        if lost > 0 {
            tracing::warn!(
                tenant = tenant.name,
                blocks = lost,
                "blocks are lost; {} by the tenant may mend them",
                NextStep::Audit
            );
        }
        self.report.lost_blocks += lost;
        Ok(())
    }

    /// Checks a sample of public tags. One that is wrong in an intact block was sent so by the
    /// tenant, and would fail every public audit through no fault of the node's.
    async fn sample_tags(&mut self, partition: &PartitionHandle, tenant: &Tenant) -> Outcome<()> {
        let Some(Ok(checker)) = tenant.tag_key.as_ref().map(|key| Checker::new(&tenant.params, key)) else {
            return Ok(());
        };
        let (checked, are_right) = partition.run(SampleTags { checker, blocks: SAMPLED_TAGS }).await?;
        self.report.public_tags_checked += checked;
        if !are_right {
            tracing::warn!(
                tenant = tenant.name,
                "the tenant has stored blocks with wrong public tags; tell it"
            );
            metrics::counter!("surety_bad_tag_samples_total").increment(1);
            self.report.bad_tag_samples += 1;
        }
        Ok(())
    }
}
