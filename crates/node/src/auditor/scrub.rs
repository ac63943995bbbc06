//! The server audit: reading every block and every cell, and mending what is damaged.

use std::sync::Arc;
use std::time::Duration;

use surety_control::Tenant;
use surety_sketch::{BlockId, Care, RangeTree, ShardId};
use surety_store::{ScrubMark, Shard};
use surety_wire::{ScrubReport, unix_seconds};
use tokio::time::Instant;

use super::{Auditor, Progress, advance};
use crate::error::Outcome;
use crate::seat::Seat;

/// One read between two pauses.
const SLICE_BYTES: u64 = 8 << 20;
/// Damage is mended, and a scheduled scrub saves its position, after this many slices: 1 GiB.
const STRETCH_SLICES: usize = 128;
const FIRST_BLOCK: [u8; BlockId::BYTES] = [0; BlockId::BYTES];

/// One pass over some seats.
struct Pass {
    report: ScrubReport,
    progress: Progress,
    bytes_per_second: Option<u64>,
}

impl Pass {
    /// Checks and mends a stretch of blocks. Returns where the next one starts, if there is one.
    async fn stretch(
        &mut self,
        seat: &Arc<Seat>,
        tenant: &Tenant,
        from: BlockId,
    ) -> Outcome<Option<BlockId>> {
        let (mut next, mut failed) = (Some(from), RangeTree::new());
        let blocks = u64::from(tenant.params.blocks_in(SLICE_BYTES));
        for _ in 0..STRETCH_SLICES {
            let Some(first) = next else { break };
            let started = Instant::now();
            let (slice, bad) = seat
                .shared(move |partition| {
                    let slice = partition.held_from(first, blocks + 1);
                    let bad = partition.scan(&slice.slice(0..blocks), Care::Manifest, |_| {})?;
                    Ok((slice, bad))
                })
                .await?;
            let checked = slice.len().min(blocks);
            next = slice.select(blocks);
            failed.add(&bad);
            self.report.blocks_checked += checked;
            metrics::counter!("surety_blocks_scrubbed_total").increment(checked);
            advance(&self.progress, checked)?;
            if let Some(rate) = self.bytes_per_second {
                let bytes = checked * tenant.params.block_bytes() as u64;
                tokio::time::sleep_until(started + Duration::from_micros(bytes * 1_000_000 / rate)).await;
            }
        }
        self.report.repaired_blocks += seat.mend(failed, true).await?.len();
        Ok(next)
    }

    /// Checks the parity, rebuilds what is damaged, and counts what stays lost.
    async fn finish(&mut self, seat: &Arc<Seat>, tenant: &Tenant) -> Outcome<()> {
        for node in seat.exclusive(|partition| partition.nodes()).await? {
            self.report.damaged_cells +=
                seat.exclusive(move |partition| partition.check_node(node)).await? as u64;
        }
        self.report.repaired_blocks += seat.settle().await?.len();
        let lost = seat.shared(|partition| Ok(partition.usage().lost_blocks)).await?;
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
}

async fn save_mark(shard: Arc<Shard>, mark: ScrubMark) -> Outcome<()> {
    Ok(tokio::task::spawn_blocking(move || shard.set_scrub_mark(&mark)).await??)
}

impl Auditor {
    async fn present_tenants(&self) -> Outcome<Vec<Tenant>> {
        let mut tenants = self.control.tenants().await?;
        tenants.retain(|tenant| !tenant.removed);
        tenants.sort_by_key(|tenant| tenant.id);
        Ok(tenants)
    }

    pub(super) async fn scrub_now(self, only: Option<Tenant>, progress: Progress) -> Outcome<ScrubReport> {
        let (tenants, turn) = match only {
            Some(tenant) => (vec![tenant], None),
            None => (self.present_tenants().await?, Some(self.full_scrub.acquire().await?)),
        };
        let mut pass = Pass { report: ScrubReport::default(), progress, bytes_per_second: None };
        for (id, shard) in self.shards.all() {
            for tenant in &tenants {
                let seat = self.shards.seat(tenant, id).await?;
                let mut next = Some(BlockId::from_bytes(FIRST_BLOCK));
                while let Some(from) = next {
                    next = pass.stretch(&seat, tenant, from).await?;
                }
                pass.finish(&seat, tenant).await?;
            }
            if turn.is_some() {
                save_mark(shard, ScrubMark { finished_at: unix_seconds(), passed: true, next: None }).await?;
            }
        }
        Ok(pass.report)
    }

    pub(super) async fn scrub_when_due(self) -> Outcome<()> {
        let mut outcome = Ok(());
        for (id, shard) in self.shards.all() {
            let reader = Arc::clone(&shard);
            let now = unix_seconds();
            // A mark from the future means that the clock was set back.
            let is_due = |mark: &ScrubMark| now.abs_diff(mark.finished_at) >= self.scrub_interval.as_secs();
            outcome = outcome.and(match tokio::task::spawn_blocking(move || reader.scrub_mark()).await?? {
                None => save_mark(shard, ScrubMark { finished_at: now, passed: false, next: None }).await,
                Some(mark) if mark.next.is_some() || is_due(&mark) => self.resume(id, shard, mark).await,
                Some(_) => Ok(()),
            });
        }
        outcome
    }

    async fn resume(&self, id: ShardId, shard: Arc<Shard>, mark: ScrubMark) -> Outcome<()> {
        let progress = Progress::default();
        let bytes_per_second = Some(self.scrub_bytes_per_second);
        let mut pass =
            Pass { report: ScrubReport::default(), progress: Arc::clone(&progress), bytes_per_second };
        for tenant in self.present_tenants().await? {
            let mut next = match mark.next {
                Some((reached, _)) if tenant.id < reached => continue,
                Some((reached, block)) if tenant.id == reached => Some(block),
                _ => Some(BlockId::from_bytes(FIRST_BLOCK)),
            };
            let seat = self.shards.seat(&tenant, id).await?;
            while let Some(from) = next {
                next = pass.stretch(&seat, &tenant, from).await?;
                if let Some(block) = next {
                    save_mark(Arc::clone(&shard), ScrubMark { next: Some((tenant.id, block)), ..mark })
                        .await?;
                }
            }
            pass.finish(&seat, &tenant).await?;
        }
        save_mark(shard, ScrubMark { finished_at: unix_seconds(), passed: true, next: None }).await
    }
}
