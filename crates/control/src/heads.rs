//! A tenant's chain of heads, and the live ranges that it gives.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use surety_proof::{Digest, PublicKey};
use surety_protocol::{Code, Head, StoredHead, Tip};
use surety_sketch::{RangeTree, TenantId};

use crate::batches::{batch_key, fence_key, gone};
use crate::{Batch, Control, ControlError, PAGE_ROWS, Result, TRIES_MAX, Txn, contended, refuse, row_of};

/// The memory for tenants' live ranges, each of which is counted as 256 bytes more than its tree.
const CACHE_BYTES_MAX: usize = 64 << 20;
/// Rows that one transaction changes besides the chain. etcd allows 128 operations.
const TXN_ROWS_MAX: usize = 48;
/// A page of heads stops growing here, far below the size of a message.
const PAGE_BYTES: usize = 1 << 20;
/// A checkpoint lists all live ranges, and must fit in a message: 31 bytes each at worst.
const LIVE_RANGES_MAX: usize = 400_000;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Chain {
    pub tip: Tip,
    /// The number of the newest checkpoint, or 0.
    checkpoint: u64,
    /// The size of the heads after that.
    #[serde(default)]
    pub bytes: u64,
}

impl Chain {
    pub(crate) fn heads_since_prune(&self) -> u64 {
        self.tip.number.saturating_sub(self.checkpoint)
    }

    fn with(self, head: &Head, stored: &StoredHead) -> Self {
        let tip = stored.signed.tip(head);
        match head.checkpoint {
            true => Self { tip, checkpoint: tip.number, bytes: 0 },
            false => Self { tip, bytes: self.bytes + stored.signed.bytes() as u64, ..self },
        }
    }

    /// The chain with one more head, if that follows its tip or is a later checkpoint.
    pub(crate) fn followed_by(self, stored: &StoredHead) -> Option<Self> {
        let head = stored.signed.unverified().ok()?;
        let follows =
            head.previous == self.tip || (head.checkpoint && head.previous.number > self.tip.number);
        follows.then(|| self.with(&head, stored))
    }
}

/// Tenants' live ranges as they last were, and their size.
#[derive(Debug, Default)]
pub(crate) struct Cache(HashMap<TenantId, (Live, usize)>, usize);

impl Cache {
    pub(crate) fn remove(&mut self, tenant: &TenantId) {
        self.1 -= self.0.remove(tenant).map_or(0, |(_, bytes)| bytes);
    }

    fn insert(&mut self, tenant: TenantId, live: &Live) {
        self.remove(&tenant);
        while let Some(other) = self.0.keys().next().copied().filter(|_| self.1 > CACHE_BYTES_MAX) {
            self.remove(&other);
        }
        let bytes = live.ranges.heap_bytes() + 256;
        self.0.insert(tenant, (live.clone(), bytes));
        self.1 += bytes;
    }
}

/// The blocks that a vault consists of, as of one head.
#[derive(Clone, Debug, Default)]
pub struct Live {
    /// The head.
    pub tip: Tip,
    /// The blocks.
    pub ranges: Arc<RangeTree>,
}

pub(crate) fn head_key(tenant: TenantId, number: u64) -> String {
    row_of(tenant, format_args!("head/{number:020}"))
}

impl Control {
    pub(crate) async fn chain(&self, tenant: TenantId) -> Result<(Chain, u64)> {
        let (chain, revision) = self.read(&row_of(tenant, "tip")).await?;
        Ok((chain.unwrap_or_default(), revision))
    }

    /// How many heads a tenant has after its newest checkpoint.
    pub async fn heads_since_prune(&self, tenant: TenantId) -> Result<u64> {
        Ok(self.chain(tenant).await?.0.heads_since_prune())
    }

    /// A tenant's newest head.
    pub async fn tip(&self, tenant: TenantId) -> Result<Tip> {
        Ok(self.chain(tenant).await?.0.tip)
    }

    /// The newest tip, and a page of the heads up to it: from after the one numbered `after`, or
    /// from the newest checkpoint if that is later.
    pub async fn heads(&self, tenant: TenantId, after: u64) -> Result<(Tip, Vec<StoredHead>)> {
        for _ in 0..TRIES_MAX {
            let (chain, _) = self.chain(tenant).await?;
            let first = after.saturating_add(1).max(chain.checkpoint);
            let (mut heads, mut bytes) = (Vec::new(), 0);
            let rows = match chain.tip.number.saturating_sub(first - 1).min(PAGE_ROWS as u64) {
                0 => Vec::new(),
                count => {
                    self.kv.list(&row_of(tenant, "head/"), &head_key(tenant, first), count as usize).await?
                }
            };
            for (row, _) in
                rows.iter().zip(first..).take_while(|(row, number)| row.key == head_key(tenant, *number))
            {
                let head: StoredHead = row.decode()?;
                bytes += head.signed.bytes();
                if bytes > PAGE_BYTES && !heads.is_empty() {
                    break;
                }
                heads.push(head);
            }
            if !heads.is_empty() || first > chain.tip.number {
                return Ok((chain.tip, heads));
            }
            if self.chain(tenant).await?.0.checkpoint == chain.checkpoint {
                return Err(ControlError::Damaged(head_key(tenant, first)));
            }
        }
        contended()
    }

    /// A tenant's live blocks, as of a head that is no older than this call.
    pub async fn live(&self, tenant: TenantId) -> Result<Live> {
        let mut live = self.live.lock().0.get(&tenant).map(|(live, _)| live.clone()).unwrap_or_default();
        let (mut cached, mut may_start_over) = (live.tip, true);
        loop {
            let (tip, heads) = self.heads(tenant, live.tip.number).await?;
            let mut follows = !heads.is_empty() || live.tip == tip;
            for StoredHead { signed, .. } in heads {
                let head =
                    signed.unverified().ok().filter(|head| head.checkpoint || head.previous == live.tip);
                let Some(head) = head else {
                    follows = false;
                    break;
                };
                head.apply(Arc::make_mut(&mut live.ranges));
                live.tip = signed.tip(&head);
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
                self.live.lock().insert(tenant, &live);
            }
            if live.tip == tip {
                return Ok(live);
            }
        }
    }

    /// The hash of the head with this number, unless a prune has dropped it.
    pub async fn head_hash(&self, tenant: TenantId, number: u64) -> Result<Option<Digest>> {
        Ok(self.read::<StoredHead>(&head_key(tenant, number)).await?.0.map(|stored| stored.signed.hash()))
    }

    /// Whether `tip` is a head of the chain, or older than its newest checkpoint.
    pub async fn has_head(&self, tenant: TenantId, tip: Tip) -> Result<bool> {
        Ok(match self.head_hash(tenant, tip.number).await? {
            Some(hash) => hash == tip.hash,
            None => tip.number < self.chain(tenant).await?.0.checkpoint.max(1),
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
        layout: u64,
    ) -> Result<bool> {
        let (tenant, tip) = (head.tenant, stored.signed.tip(head));
        let turn = self.turn(tenant).await;
        for _ in 0..TRIES_MAX {
            let (chain, chain_revision) = self.chain(tenant).await?;
            let (_, fence_revision) = self.read::<()>(&fence_key(tenant)).await?;
            let before = self.live(tenant).await?;
            if (chain.tip, before.tip) != (head.previous, head.previous) {
                let won = self.read::<StoredHead>(&head_key(tenant, tip.number)).await?.0;
                if won.is_some_and(|won| won.signed == stored.signed) {
                    return Ok(true);
                }
                return refuse(Code::Conflict, "another device committed first; try again");
            }
            let fresh = check_ranges(head, &before.ranges)?;
            let mut txn = Txn::default()
                .expect(&row_of(tenant, "tip"), chain_revision)
                .expect(&fence_key(tenant), fence_revision)
                .expect(crate::nodes::LAYOUT_KEY, layout)
                .put(&row_of(tenant, "tip"), &chain.with(head, stored))
                .put(&head_key(tenant, tip.number), stored);
            for (count, id) in fresh.batches().enumerate() {
                let key = batch_key(tenant, id.uuid);
                let (batch, revision) = self.read::<Batch>(&key).await?;
                let Some(batch) = batch.filter(|batch| batch.is_open_for(id, opener)) else {
                    return gone(id);
                };
                if count < TXN_ROWS_MAX {
                    txn = txn.expect(&key, revision).put(&key, &Batch { expires: None, ..batch });
                }
            }
            if self.kv.commit(txn).await? {
                drop(turn);
                for id in fresh.batches().skip(TXN_ROWS_MAX).collect::<Vec<_>>() {
                    self.close(tenant, id, |_| true).await?;
                }
                return Ok(true);
            }
            if self.layout().await?.1 != layout {
                return Ok(false);
            }
        }
        contended()
    }

    /// Drops the heads before the newest checkpoint.
    pub async fn drop_old_heads(&self, tenant: TenantId) -> Result<()> {
        let (prefix, end) =
            (row_of(tenant, "head/"), head_key(tenant, self.chain(tenant).await?.0.checkpoint));
        loop {
            let page = self.kv.list(&prefix, &prefix, TXN_ROWS_MAX).await?;
            let txn =
                page.iter().filter(|row| row.key < end).fold(Txn::default(), |txn, row| txn.remove(&row.key));
            if txn.changes.is_empty() {
                self.recount(tenant);
                return Ok(());
            }
            self.kv.commit(txn).await?;
        }
    }
}

/// Returns the blocks that the head makes live.
fn check_ranges(head: &Head, before: &RangeTree) -> Result<RangeTree> {
    let mut after = before.clone();
    head.apply(&mut after);
    head.check_root(&after).map_err(|error| Code::Invalid.because(error))?;
    if after.range_count() > LIVE_RANGES_MAX.max(before.range_count()) {
        return refuse(
            Code::Invalid,
            "the vault is in too many pieces; run `surety prune`, which repacks them",
        );
    }
    if !head.checkpoint && head.added.intersects(before) {
        return refuse(Code::Invalid, "the head adds blocks that are already live");
    }
    if after == *before && head.parity.is_empty() {
        return refuse(Code::Invalid, "the head changes neither blocks nor parity");
    }
    Ok(after.difference(before))
}
