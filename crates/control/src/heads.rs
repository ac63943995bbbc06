//! A tenant's chain of heads, and the live ranges that it gives.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::unsync::Cache;
use serde::{Deserialize, Serialize};
use surety_proof::{Digest, PublicKey};
use surety_protocol::{Code, Head, Role, StoredHead, Tip};
use surety_sketch::{RangeTree, TenantId};
use surety_text::NextStep;

use crate::batches::{Batches, batch_key, fence_key, gone};
use crate::error::{Result, refuse};
use crate::nodes::Nodes;
use crate::rows::{Attempt, PAGE_ROWS, Rows, decoded, row_of};
use crate::tenants::tenant_key;
use crate::{Batch, ControlError, Hold, Row, Tenant, Txn};

/// The memory for tenants' live ranges. A vault is counted as 256 bytes, and 32 for each range.
const CACHE_BYTES_MAX: u64 = 64 << 20;
/// Rows that one transaction changes besides the chain. etcd allows 128 operations.
const TXN_ROWS_MAX: usize = 48;
/// A page of heads stops growing here, far below the size of a message.
const PAGE_BYTES: usize = 1 << 20;

/// The row that says where a tenant's chain of heads ends.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ChainEnd {
    pub tip: Tip,
    /// The number of the newest checkpoint, or 0.
    pub checkpoint: u64,
    /// The size of the heads after that.
    #[serde(default)]
    pub bytes: u64,
    /// The size of all heads that it has had.
    #[serde(default)]
    pub total_bytes: u64,
}

/// Whether `head` comes right after `tip`, or is a later checkpoint.
fn may_follow(head: &Head, tip: Tip) -> bool {
    head.previous == tip || (head.checkpoint && head.previous.number > tip.number)
}

impl ChainEnd {
    pub(crate) fn heads_since_prune(&self) -> u64 {
        self.tip.number.saturating_sub(self.checkpoint)
    }

    fn with(self, head: &Head, stored: &StoredHead) -> Self {
        let tip = stored.signed.tip(head);
        let total_bytes = self.total_bytes + stored.signed.bytes() as u64;
        match head.checkpoint {
            true => Self { tip, checkpoint: tip.number, bytes: 0, total_bytes },
            false => Self { tip, bytes: self.bytes + stored.signed.bytes() as u64, total_bytes, ..self },
        }
    }

    /// The chain with one more head, if that follows its tip or is a later checkpoint.
    pub(crate) fn followed_by(self, stored: &StoredHead) -> Option<Self> {
        let head = stored.signed.unverified().ok()?;
        may_follow(&head, self.tip).then(|| self.with(&head, stored))
    }
}

/// When a key last committed, by which the operator can tell that a machine has stopped backing up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct LastCommit {
    /// The key.
    pub key: PublicKey,
    /// Its role.
    pub role: Role,
    /// Seconds since 1970, by the cluster's clock.
    pub time: u64,
}

pub(crate) fn last_commit_key(tenant: TenantId, key: PublicKey) -> String {
    row_of(tenant, format_args!("last/{}", key.to_hex()))
}

/// Tenants' live ranges as they last were. Those that are used least give way.
type LiveCache = Cache<TenantId, Live, ByMemory>;

#[derive(Clone, Debug)]
struct ByMemory;

impl Weighter<TenantId, Live> for ByMemory {
    fn weight(&self, _: &TenantId, live: &Live) -> u64 {
        32 * live.ranges.range_count() as u64 + 256
    }
}

fn new_cache() -> LiveCache {
    Cache::with_weighter(CACHE_BYTES_MAX, ByMemory)
}

/// The blocks that a vault consists of, as of one head.
#[derive(Clone, Debug, Default)]
pub struct Live {
    /// The head.
    pub tip: Tip,
    /// The blocks.
    pub ranges: Arc<RangeTree>,
}

impl Live {
    /// Returns false at the first head that does not come next.
    fn follow(&mut self, heads: &[StoredHead]) -> bool {
        heads.iter().all(|StoredHead { signed, .. }| {
            let Some(head) = signed.unverified().ok().filter(|head| may_follow(head, self.tip)) else {
                return false;
            };
            head.apply(Arc::make_mut(&mut self.ranges));
            self.tip = signed.tip(&head);
            true
        })
    }
}

/// The heads with these `numbers`, as far as `rows` have them without a gap and they make a page.
pub(crate) fn heads_from(
    tenant: TenantId,
    numbers: RangeInclusive<u64>,
    rows: &[Row],
) -> Result<Vec<StoredHead>> {
    let mut heads = Vec::new();
    let mut bytes = 0;
    for (row, _) in rows.iter().zip(numbers).take_while(|(row, number)| row.key == head_key(tenant, *number))
    {
        let head: StoredHead = row.decode()?;
        bytes += head.signed.bytes();
        if bytes > PAGE_BYTES && !heads.is_empty() {
            break;
        }
        heads.push(head);
    }
    Ok(heads)
}

pub(crate) fn head_key(tenant: TenantId, number: u64) -> String {
    row_of(tenant, format_args!("head/{number:020}"))
}

/// Tenants' chains of heads.
#[derive(Clone, Debug)]
pub struct Heads {
    rows: Rows,
    nodes: Nodes,
    batches: Batches,
    cache: Arc<Mutex<LiveCache>>,
}

impl Heads {
    pub(crate) fn new(rows: Rows, nodes: Nodes, batches: Batches) -> Self {
        Self { rows, nodes, batches, cache: Arc::new(Mutex::new(new_cache())) }
    }

    pub(crate) fn on(&self, rows: &Rows) -> Self {
        Self { rows: rows.clone(), batches: self.batches.on(rows), ..self.clone() }
    }

    pub(crate) async fn chain_end(&self, tenant: TenantId) -> Result<(ChainEnd, u64)> {
        let (chain, revision) = self.rows.read(&row_of(tenant, "tip")).await?;
        Ok((chain.unwrap_or_default(), revision))
    }

    /// How many heads a tenant has after its newest checkpoint.
    pub async fn count_since_prune(&self, tenant: TenantId) -> Result<u64> {
        Ok(self.chain_end(tenant).await?.0.heads_since_prune())
    }

    /// A tenant's newest head.
    pub async fn tip(&self, tenant: TenantId) -> Result<Tip> {
        Ok(self.chain_end(tenant).await?.0.tip)
    }

    /// The newest tip, and a page of the heads up to it: from after the one numbered `after`, or
    /// from the newest checkpoint if that is later.
    pub async fn after(&self, tenant: TenantId, after: u64) -> Result<(Tip, Vec<StoredHead>)> {
        self.page(tenant, after, None).await
    }

    /// The same, from the oldest head that `hold` keeps in place of the newest checkpoint.
    pub async fn held(&self, tenant: TenantId, after: u64, hold: &Hold) -> Result<(Tip, Vec<StoredHead>)> {
        self.page(tenant, after, Some(hold)).await
    }

    async fn page(
        &self,
        tenant: TenantId,
        after: u64,
        hold: Option<&Hold>,
    ) -> Result<(Tip, Vec<StoredHead>)> {
        let attempt = || async {
            let (chain, _) = self.chain_end(tenant).await?;
            let first = after.saturating_add(1).max(hold.map_or(chain.checkpoint, Hold::oldest_head));
            let rows = match chain.tip.number.saturating_sub(first - 1).min(PAGE_ROWS as u64) {
                0 => Vec::new(),
                count => {
                    self.rows
                        .kv
                        .list(&row_of(tenant, "head/"), &head_key(tenant, first), count as usize)
                        .await?
                }
            };
            let heads = heads_from(tenant, first..=chain.tip.number, &rows)?;
            if !heads.is_empty() || first > chain.tip.number {
                return Ok(Attempt::Done((chain.tip, heads)));
            }
            if hold.is_some()
                && self.rows.read::<Tenant>(&tenant_key(tenant)).await?.0.and_then(|now| now.hold).as_ref()
                    != hold
            {
                return refuse(Code::Unavailable, "a part of the vault's hold has just run out; try again");
            }
            // A prune may have dropped the head since the end of the chain was read.
            let now: Option<ChainEnd> = decoded(&self.rows.kv.get(&row_of(tenant, "tip")).await?)?.0;
            if now.unwrap_or_default().checkpoint == chain.checkpoint {
                return Err(ControlError::Damaged(head_key(tenant, first)));
            }
            Ok(Attempt::Again)
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// A tenant's live blocks, as of a head that is no older than this call.
    pub async fn live(&self, tenant: TenantId) -> Result<Live> {
        let mut live = self.cached(tenant);
        let mut cached = live.tip;
        let mut may_start_over = true;
        loop {
            let (tip, heads) = self.after(tenant, live.tip.number).await?;
            let follows = (!heads.is_empty() || live.tip == tip) && live.follow(&heads);
            if !follows && self.rows.forget_prefetched() {
                // Another request has brought the cache past the moment at which this one came.
                live = self.cached(tenant);
                continue;
            }
            if !follows {
                // Once, this may be a control plane that was put back to an earlier state.
                if !std::mem::take(&mut may_start_over) {
                    return Err(ControlError::Damaged(head_key(tenant, live.tip.number)));
                }
                live = Live::default();
                continue;
            }
            // After every page, so that a call that is cancelled has not worked in vain.
            if std::mem::replace(&mut cached, live.tip) != live.tip {
                self.cache.lock().insert(tenant, live.clone());
            }
            if live.tip == tip {
                return Ok(live);
            }
        }
    }

    /// A tenant's live blocks as of `tip`, which has been read from the control plane, or of a later head.
    pub async fn live_since(&self, tenant: TenantId, tip: Tip) -> Result<Live> {
        let cached = self.cached(tenant);
        if cached.tip == tip { Ok(cached) } else { self.live(tenant).await }
    }

    pub(crate) fn cached(&self, tenant: TenantId) -> Live {
        self.cache.lock().get(&tenant).cloned().unwrap_or_default()
    }

    /// Notes heads that have been read from the control plane, so that they need not be read again.
    pub fn learn(&self, tenant: TenantId, heads: &[StoredHead]) {
        let mut live = self.cached(tenant);
        if !heads.is_empty() && live.follow(heads) {
            self.cache.lock().insert(tenant, live);
        }
    }

    /// The hash of the head with this number, unless a prune has dropped it.
    pub async fn hash(&self, tenant: TenantId, number: u64) -> Result<Option<Digest>> {
        Ok(self
            .rows
            .read::<StoredHead>(&head_key(tenant, number))
            .await?
            .0
            .map(|stored| stored.signed.hash()))
    }

    /// Whether `tip` is a head of the chain, or older than its newest checkpoint.
    pub async fn contains(&self, tenant: TenantId, tip: Tip) -> Result<bool> {
        Ok(match self.hash(tenant, tip.number).await? {
            Some(hash) => hash == tip.hash,
            None => tip.number < self.chain_end(tenant).await?.0.checkpoint.max(1),
        })
    }

    /// Makes `head` the newest, if it follows the newest and all blocks that it adds are in batches
    /// that `opener` has open. The caller has verified `stored`, and that those blocks are held
    /// under the layout with this revision. Returns false if the layout has changed since.
    pub async fn swap(
        &self,
        head: &Head,
        stored: &StoredHead,
        opener: PublicKey,
        layout_revision: u64,
    ) -> Result<bool> {
        self.swap_reviving(head, stored, opener, layout_revision, None).await
    }

    /// As [`Self::swap`]. It may also add the blocks of `held`, which that hold keeps, as long as that is the vault's.
    pub async fn swap_reviving(
        &self,
        head: &Head,
        stored: &StoredHead,
        opener: PublicKey,
        layout_revision: u64,
        held: Option<(&Hold, &RangeTree)>,
    ) -> Result<bool> {
        let tenant = head.tenant;
        let tip = stored.signed.tip(head);
        let is_retry = AtomicBool::new(false);
        // Gives the batches that are still to be closed, or `None` if the layout has changed.
        let attempt = || async {
            if is_retry.swap(true, Relaxed) && self.nodes.layout().await?.1 != layout_revision {
                return Ok(Attempt::Done(None));
            }
            // Which batches it needs is known beforehand, but for a checkpoint, which lists all.
            let batch_keys =
                |ids: &RangeTree| Vec::from_iter(ids.batches().map(|id| batch_key(tenant, id.uuid)));
            let mut keys = vec![row_of(tenant, "tip"), fence_key(tenant)];
            if !head.checkpoint {
                keys.extend(batch_keys(&head.added));
            }
            let rows = self.rows.get_many(&keys).await?;
            let (chain, chain_revision) = decoded::<ChainEnd>(&rows[0])?;
            let chain = chain.unwrap_or_default();
            let (_, fence_revision) = decoded::<()>(&rows[1])?;
            let before = self.live_since(tenant, chain.tip).await?;
            if (chain.tip, before.tip) != (head.previous, head.previous) {
                let won = self.rows.read::<StoredHead>(&head_key(tenant, tip.number)).await?.0;
                if won.is_some_and(|won| won.signed == stored.signed) {
                    return Ok(Attempt::Done(Some(Vec::new())));
                }
                return refuse(Code::Conflict, "another device committed first; try again");
            }
            let mut fresh = check_ranges(head, &before.ranges)?;
            let mut txn = Txn::default();
            if let Some((hold, ranges)) = held {
                let (now, revision) = self.rows.read::<Tenant>(&tenant_key(tenant)).await?;
                if now.and_then(|now| now.hold).as_ref() != Some(hold) {
                    return refuse(Code::Unavailable, "the vault's hold has just changed; try again");
                }
                txn = txn.expect(&tenant_key(tenant), revision);
                fresh.subtract(ranges);
            }
            txn = txn
                .expect(&row_of(tenant, "tip"), chain_revision)
                .expect(&fence_key(tenant), fence_revision)
                .expect(crate::nodes::LAYOUT_KEY, layout_revision)
                .put(&row_of(tenant, "tip"), &chain.with(head, stored))
                .put(&head_key(tenant, tip.number), stored);
            // Someone else may be publishing an old head again.
            if stored.signed.signer.key == opener && !head.commit.is_empty() {
                let last = LastCommit { key: opener, role: stored.signed.signer.role, time: stored.received };
                txn = txn.put(&last_commit_key(tenant, opener), &last);
            }
            let batches = if head.checkpoint {
                self.rows.get_many(&batch_keys(&fresh)).await?
            } else {
                rows[2..].to_vec()
            };
            for (count, (id, row)) in fresh.batches().zip(&batches).enumerate() {
                let key = batch_key(tenant, id.uuid);
                let (batch, revision) = decoded::<Batch>(row)?;
                let Some(batch) = batch.filter(|batch| batch.is_open_for(id, opener)) else {
                    return gone(id);
                };
                if count < TXN_ROWS_MAX {
                    txn = txn.expect(&key, revision).put(&key, &Batch { expires: None, ..batch });
                }
            }
            Ok(Attempt::Commit(txn, Some(fresh.batches().skip(TXN_ROWS_MAX).collect())))
        };
        let locked = self.rows.lock_tenant(tenant).await;
        let Some(still_open) = self.rows.compare_and_swap(attempt).await? else { return Ok(false) };
        drop(locked);
        self.learn(tenant, std::slice::from_ref(stored));
        for id in still_open {
            self.batches.close(tenant, id, |_| true).await?;
        }
        Ok(true)
    }

    pub(crate) fn forget(&self, tenant: TenantId) {
        self.cache.lock().remove(&tenant);
    }

    /// Drops the heads before the one with this number.
    pub(crate) async fn drop_before(&self, tenant: TenantId, number: u64) -> Result<()> {
        let prefix = row_of(tenant, "head/");
        let end = head_key(tenant, number);
        loop {
            let page = self.rows.kv.list(&prefix, &prefix, TXN_ROWS_MAX).await?;
            let txn =
                page.iter().filter(|row| row.key < end).fold(Txn::default(), |txn, row| txn.remove(&row.key));
            if txn.changes.is_empty() {
                return Ok(());
            }
            self.rows.commit(txn).await?;
        }
    }
}

/// Returns the blocks that the head makes live.
fn check_ranges(head: &Head, before: &RangeTree) -> Result<RangeTree> {
    let mut after = before.clone();
    head.apply(&mut after);
    head.check_root(&after).map_err(|error| Code::Invalid.because(error))?;
    if after.range_count() > Head::LIVE_RANGES_MAX.max(before.range_count()) {
        return refuse(
            Code::Invalid,
            format!(
                "the vault would be in more than {} pieces; {}",
                Head::LIVE_RANGES_MAX,
                if head.checkpoint {
                    "keep less, or make room for repacking".into()
                } else {
                    format!("run {}, which merges them", NextStep::Prune)
                }
            ),
        );
    }
    if !head.checkpoint && head.added.intersects(before) {
        return refuse(Code::Invalid, "the head adds blocks that are already live");
    }
    if after == *before && head.parity.is_empty() {
        return refuse(Code::Invalid, "the head changes neither blocks nor parity");
    }
    Ok(if head.checkpoint { after.difference(before) } else { head.added.clone() })
}

#[cfg(test)]
mod tests {
    use surety_sketch::{BatchId, ShardId};

    use super::*;

    #[test]
    fn a_head_may_not_take_a_vault_past_the_most_ranges_and_is_told_to_prune() {
        let piece =
            |number: usize| BatchId { shard: ShardId(0), uuid: (number as u128).to_be_bytes() }.block(0);
        let mut live = RangeTree::from_iter((1..Head::LIVE_RANGES_MAX).map(piece));
        let mut add = |number: usize| {
            let before = live.clone();
            live.insert(piece(number));
            let head = Head {
                tenant: TenantId([1; 16]),
                previous: Tip::default(),
                time: 0,
                checkpoint: false,
                added: [piece(number)].into_iter().collect(),
                removed: RangeTree::new(),
                live_root: Digest::of_ranges(&live),
                commit: Vec::new(),
                parity: Vec::new(),
                ancestors: Vec::new(),
            };
            check_ranges(&head, &before).map(|fresh| fresh.len()).map_err(|error| error.to_string())
        };
        assert_eq!(add(Head::LIVE_RANGES_MAX), Ok(1));
        let refusal = add(Head::LIVE_RANGES_MAX + 1).unwrap_err();
        assert!(refusal.contains("more than 400000 pieces") && refusal.contains("merges them"), "{refusal}");
    }
}
