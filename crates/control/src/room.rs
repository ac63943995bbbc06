//! Keeping tenants from filling etcd, which would stop every tenant's writes, prunes included.
//!
//! Once etcd is half full, a tenant that has more than its share must prune before it stores more. The
//! last tenth is kept for prunes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use surety_protocol::Code;
use surety_sketch::TenantId;
use surety_text::NextStep;
use tokio::time::Instant;

use crate::Usage;
use crate::batches::Batches;
use crate::error::{Result, refuse};
use crate::heads::Heads;
use crate::rows::Rows;
use crate::tenants::Tenants;

/// What a row takes in etcd beside a head's own bytes: its key, its fields and its part of a page.
const ROW_BYTES: u64 = 512;
/// A prune that repacks a terabyte has this many batches open.
const OPEN_BATCHES_MAX: usize = 4096;
/// Counting a tenant's batches reads them all.
const RECOUNT: Duration = Duration::from_secs(5);

/// What a write is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Growth {
    /// Storing more.
    Data,
    /// A batch of a removal or a prune.
    Upkeep,
}

/// What was last measured.
#[derive(Debug, Default)]
struct Measured {
    usage: Option<Usage>,
    counts: HashMap<TenantId, Count>,
}

#[derive(Clone, Copy, Debug)]
struct Count {
    at: Instant,
    batches: u64,
    open_batches: usize,
    tenants: u64,
}

/// Shares the control plane's own space among the tenants.
#[derive(Clone, Debug)]
pub struct Room {
    rows: Rows,
    tenants: Tenants,
    batches: Batches,
    heads: Heads,
    measured: Arc<Mutex<Measured>>,
}

impl Room {
    pub(crate) fn new(rows: Rows, tenants: Tenants, batches: Batches, heads: Heads) -> Self {
        Self { rows, tenants, batches, heads, measured: Arc::default() }
    }

    /// Asks how full the control plane's store is. [`Self::admit`] goes by the latest answer.
    pub async fn measure(&self) -> Result<Option<Usage>> {
        let usage = self.rows.kv.usage().await?;
        let mut measured = self.measured.lock();
        measured.usage = usage;
        measured.counts.retain(|_, count| count.at.elapsed() < RECOUNT);
        Ok(usage)
    }

    /// Refuses a tenant's write if there is no room for it.
    pub async fn admit(&self, tenant: TenantId, growth: Growth) -> Result<()> {
        // An etcd that is past its quota has a larger one than this node was told.
        let is_crowded =
            |usage: &Usage| (usage.quota_bytes / 2..=usage.quota_bytes).contains(&usage.used_bytes);
        let usage = self.measured.lock().usage.filter(is_crowded);
        let Some(Usage { used_bytes, quota_bytes, .. }) = usage else { return Ok(()) };
        let count = self.count(tenant).await?;
        if growth == Growth::Upkeep && count.open_batches <= OPEN_BATCHES_MAX {
            return Ok(());
        }
        let chain = self.heads.chain_end(tenant).await?.0;
        let hold = self.tenants.get(tenant).await?.and_then(|tenant| tenant.hold);
        let head_bytes = hold.map_or(chain.bytes, |hold| hold.head_bytes(&chain).max(chain.bytes));
        let weight = head_bytes + (chain.heads_since_prune() + count.batches) * ROW_BYTES;
        if weight > quota_bytes / 4 / count.tenants.max(1) {
            return refuse(
                Code::Quota,
                format!(
                    "the cluster's etcd is filling up, and this vault's commits take more than their share; run {}",
                    NextStep::Prune
                ),
            );
        }
        if used_bytes > quota_bytes / 10 * 9 {
            return refuse(
                Code::Full,
                "the cluster's etcd is nearly full, and takes only prunes; its operator must make room",
            );
        }
        Ok(())
    }

    async fn count(&self, tenant: TenantId) -> Result<Count> {
        if let Some(count) =
            self.measured.lock().counts.get(&tenant).filter(|count| count.at.elapsed() < RECOUNT)
        {
            return Ok(*count);
        }
        let batches = self.batches.all(tenant).await?;
        let count = Count {
            at: Instant::now(),
            batches: batches.len() as u64,
            open_batches: batches.iter().filter(|batch| batch.expires.is_some()).count(),
            tenants: self.tenants.all().await?.iter().filter(|tenant| !tenant.removed).count() as u64,
        };
        self.measured.lock().counts.insert(tenant, count);
        Ok(count)
    }

    /// Forgets what was counted of a tenant, whose prune has just dropped rows.
    pub(crate) fn recount(&self, tenant: TenantId) {
        self.measured.lock().counts.remove(&tenant);
    }
}
