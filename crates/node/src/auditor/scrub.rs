//! The server audit: reading every file from the device, and mending what is damaged.

use std::time::Duration;

use surety_control::Tenant;
use surety_env::unix_seconds;
use surety_proof::public::Checker;
use surety_protocol::ScrubReport;
use surety_sketch::{BlockId, RangeTree, ShardId, TenantId};
use surety_store::ScrubMark;
use tokio::time::Instant;

use super::{Auditor, Progress, advance};
use crate::cluster::{Cluster, Depth};
use crate::error::{Fault, Outcome};
use crate::shard::operations::{ListSketches, SampleTags, Scrub, ScrubSketch, Scrubbed};
use crate::shard::{PartitionHandle, partition_of};

/// One read between two pauses.
const SLICE_BYTES: u64 = 8 << 20;
/// Damage is mended, and a scheduled scrub saves its position, after this many slices: 1 GiB.
const STRETCH_SLICES: usize = 128;
/// Of one tenant on one shard, in one pass. They take about a second of one core.
const SAMPLED_TAGS: u64 = 256;

/// One pass over some seats.
struct Pass<'a> {
    cluster: &'a Cluster,
    shard: ShardId,
    report: ScrubReport,
    progress: Progress,
    /// Whether it keeps to the schedule and its rate.
    is_scheduled: bool,
    /// Whether it is of all tenants.
    is_full: bool,
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.note_position(None);
    }
}

impl<'a> Pass<'a> {
    fn new(cluster: &'a Cluster, progress: Progress, is_scheduled: bool, is_full: bool) -> Self {
        Self { cluster, shard: ShardId(0), report: ScrubReport::default(), progress, is_scheduled, is_full }
    }

    fn note_position(&self, next: Option<(TenantId, BlockId)>) {
        let mut positions = self.cluster.scrub_positions.lock();
        match next {
            _ if !self.is_full => {}
            Some(next) => _ = positions.insert(self.shard, next),
            None => _ = positions.remove(&self.shard),
        }
    }

    fn must_wait(&self) -> bool {
        self.is_scheduled && !self.cluster.scrubbing.lock().allows(unix_seconds())
    }

    /// Checks and mends the shard's files that are not blocks or parity. The first shard's pass takes the node's too.
    async fn check_files(&mut self) -> Outcome<()> {
        let node =
            if self.shard == ShardId(0) { self.cluster.check_node_files(Depth::Scrub).await } else { Ok(0) };
        self.report.repaired_files += self.cluster.check_shard_files(self.shard, Depth::Scrub).await?;
        self.report.repaired_files += node?;
        Ok(())
    }

    /// Checks and mends a stretch of blocks. Returns where the next one starts, if there is one.
    async fn stretch(
        &mut self,
        partition: &PartitionHandle,
        tenant: &Tenant,
        from: BlockId,
    ) -> Outcome<Option<BlockId>> {
        let (mut next, mut failed) = (Some(from), RangeTree::new());
        let blocks = u64::from(tenant.params.blocks_in(SLICE_BYTES));
        for _ in 0..STRETCH_SLICES {
            let Some(first) = next.filter(|_| !self.must_wait()) else { break };
            self.note_position(Some((tenant.id, first)));
            let started = Instant::now();
            let Scrubbed { blocks: checked, damaged, next: after } =
                partition.run(Scrub { first, blocks }).await?;
            next = after;
            failed.add(&damaged);
            self.report.blocks_checked += checked;
            metrics::counter!("surety_blocks_scrubbed_total").increment(checked);
            advance(&self.progress, checked)?;
            if self.is_scheduled {
                let rate = self.cluster.scrubbing.lock().bytes_per_second;
                let bytes = checked * tenant.params.block_bytes() as u64;
                tokio::time::sleep_until(started + Duration::from_micros(bytes * 1_000_000 / rate)).await;
            }
        }
        self.report.repaired_blocks +=
            self.cluster.mend(partition_of(tenant, self.shard), failed, true).await?.len();
        Ok(next)
    }

    /// Checks the parity, rebuilds what is damaged, and counts what stays lost.
    async fn finish(&mut self, partition: &PartitionHandle, tenant: &Tenant) -> Outcome<()> {
        for node in partition.run(ListSketches).await? {
            self.report.damaged_cells += partition.run(ScrubSketch(node)).await? as u64;
        }
        self.report.repaired_blocks += partition.finish_upkeep().await?.len();
        let lost = partition.usage().await?.lost_blocks;
        if lost > 0 {
            tracing::warn!(
                tenant = tenant.name,
                blocks = lost,
                "blocks are lost; the tenant's `surety audit` may mend them"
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
        let (checked, is_right) = partition.run(SampleTags { checker, blocks: SAMPLED_TAGS }).await?;
        self.report.public_tags_checked += checked;
        if !is_right {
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

impl Auditor {
    async fn save_mark(&self, shard: ShardId, mark: ScrubMark) -> Outcome<()> {
        self.cluster.shards.set_scrub_mark(shard, mark).await
    }

    pub(super) async fn scrub_now(self, only: Option<TenantId>, progress: Progress) -> Outcome<ScrubReport> {
        let _turn = if only.is_none() { Some(self.full_scrub.acquire().await?) } else { None };
        let cluster = &*self.cluster;
        let mut pass = Pass::new(cluster, progress, false, only.is_none());
        let mut outcome = Ok(());
        for shard in cluster.shards.ids() {
            pass.shard = shard;
            outcome = outcome.and(self.scrub_shard(&mut pass, only, None).await);
            pass.note_position(None);
            advance(&pass.progress, 0)?;
        }
        outcome.map(|()| std::mem::take(&mut pass.report))
    }

    pub(super) async fn scrub_when_due(self) -> Outcome<()> {
        let (cluster, mut outcome) = (&*self.cluster, Ok(()));
        for shard in cluster.shards.ids() {
            let (now, mut pass) = (unix_seconds(), Pass::new(cluster, Progress::default(), true, true));
            pass.shard = shard;
            // A mark from the future means that the clock was set back.
            let is_due = |mark: &ScrubMark| {
                now.abs_diff(mark.failed_at.unwrap_or(mark.finished_at))
                    >= cluster.scrubbing.lock().interval.as_secs()
            };
            outcome = outcome.and(match cluster.shards.scrub_mark(shard).await {
                Err(fault) => Err(fault),
                Ok(None) => {
                    self.save_mark(shard, ScrubMark { finished_at: now, ..ScrubMark::default() }).await
                }
                Ok(Some(mark)) if (mark.next.is_some() || is_due(&mark)) && !pass.must_wait() => {
                    let failed_at = mark.next.and(mark.failed_at);
                    self.scrub_shard(&mut pass, None, Some(ScrubMark { failed_at, ..mark })).await
                }
                Ok(Some(_)) => Ok(()),
            });
        }
        outcome
    }

    /// With a `mark`, it starts there and saves its position as it goes.
    async fn scrub_shard(
        &self,
        pass: &mut Pass<'_>,
        only: Option<TenantId>,
        mut mark: Option<ScrubMark>,
    ) -> Outcome<()> {
        let mut outcome = Ok(());
        if only.is_none() && mark.is_none_or(|mark| mark.next.is_none()) {
            outcome = pass.check_files().await;
            mark.iter_mut()
                .filter(|_| outcome.is_err())
                .for_each(|mark| mark.failed_at = Some(unix_seconds()));
        }
        for tenant in self
            .cluster
            .present_on(pass.shard)
            .await?
            .iter()
            .filter(|tenant| only.is_none_or(|only| only == tenant.id))
        {
            let from = match mark.and_then(|mark| mark.next) {
                Some((reached, _)) if tenant.id < reached => continue,
                Some((reached, block)) if tenant.id == reached => block,
                _ => BlockId::FIRST,
            };
            match self.scrub_tenant(pass, tenant, from, mark).await {
                Ok(true) => {}
                Ok(false) => return outcome,
                Err(fault) if fault.will_pass() || matches!(fault, Fault::Gone) => return Err(fault),
                // The others are scrubbed all the same, and this one again in the next pass.
                Err(fault) => {
                    tracing::error!(error = %fault, tenant = tenant.name, "a tenant could not be scrubbed");
                    mark.iter_mut().for_each(|mark| mark.failed_at = Some(unix_seconds()));
                    outcome = Err(fault);
                }
            }
        }
        let now = unix_seconds();
        let ended = match mark.filter(|mark| mark.failed_at.is_some()) {
            Some(mark) => ScrubMark { next: None, failed_at: Some(now), ..mark },
            None if only.is_some() || outcome.is_err() => return outcome,
            None => ScrubMark { finished_at: now, passed: true, ..ScrubMark::default() },
        };
        self.save_mark(pass.shard, ended).await.and(outcome)
    }

    /// Returns false if the schedule has stopped it.
    async fn scrub_tenant(
        &self,
        pass: &mut Pass<'_>,
        tenant: &Tenant,
        mut from: BlockId,
        mark: Option<ScrubMark>,
    ) -> Outcome<bool> {
        let partition = self.cluster.shards.partition(partition_of(tenant, pass.shard))?;
        while let Some(next) = pass.stretch(&partition, tenant, from).await? {
            from = next;
            if let Some(mark) = mark {
                self.save_mark(pass.shard, ScrubMark { next: Some((tenant.id, next)), ..mark }).await?;
            }
            if pass.must_wait() {
                return Ok(false);
            }
        }
        pass.finish(&partition, tenant).await?;
        pass.sample_tags(&partition, tenant).await.map(|()| true)
    }
}
