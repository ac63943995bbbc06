//! Reading all that one request needs in one call.
//!
//! Rights are never cached, so that a revoked key stops at once on every node. Only a key's tenant is
//! remembered, which says what else to read along with its grant.

use std::sync::Arc;

use quick_cache::sync::Cache;
use surety_proof::PublicKey;
use surety_protocol::{KeyInfo, Rotation, StoredHead, Tip};
use surety_sketch::TenantId;

use crate::batches::{batch_key, fence_key};
use crate::error::Result;
use crate::grants::{grant_key, info_key};
use crate::heads::{ChainEnd, head_key, heads_from};
use crate::nodes::LAYOUT_KEY;
use crate::rotations::rotations_key;
use crate::rows::{PAGE_ROWS, Prefetched, Rows, decoded, row_of};
use crate::tenants::tenant_key;
use crate::{Batches, Grants, Heads, KeyHolder, Query, Row, Tenant};

/// Keys whose tenants are remembered: about 6 MiB.
const KEYS_MAX: usize = 65_536;
/// The batches whose rows are read ahead for one request. With its seven other rows, they fit in one call.
const BATCHES_MAX: usize = 48;
/// The heads that are read along with a tenant's other rows. A replica is seldom further behind.
const HEADS_AHEAD: usize = 8;

/// What the control plane said when a request came.
#[derive(Debug)]
#[non_exhaustive]
pub struct Admission {
    /// The revision of the layout's row, which is 0 if there is none.
    pub layout_revision: u64,
    /// Who holds the key. A refusal counts only if the control plane is whole, which the layout tells.
    pub holder: Result<KeyHolder>,
    /// Answers from the rows of that moment, until it has changed them.
    pub heads: Heads,
    /// The same for batches.
    pub batches: Batches,
}

/// What a replica copies of a tenant.
#[derive(Debug)]
#[non_exhaustive]
pub struct TenantRows {
    /// As in an [`Admission`]. It was read last.
    pub layout_revision: u64,
    /// Its settings.
    pub tenant: Option<Tenant>,
    /// Its keys, the oldest first.
    pub keys: Vec<KeyInfo>,
    /// Their rotations.
    pub rotations: Vec<Rotation>,
    /// Its newest head.
    pub tip: Tip,
    /// As from [`Heads::after`], or under a hold from [`Heads::held`].
    pub heads: Vec<StoredHead>,
}

/// Reads for requests.
#[derive(Clone, Debug)]
pub struct Admissions {
    rows: Rows,
    grants: Grants,
    batches: Batches,
    heads: Heads,
    tenant_of: Arc<Cache<[u8; 32], TenantId>>,
}

fn revision(rows: &[Row]) -> u64 {
    rows.first().map_or(0, |row| row.revision)
}

impl Admissions {
    pub(crate) fn new(rows: Rows, grants: Grants, batches: Batches, heads: Heads) -> Self {
        Self { rows, grants, batches, heads, tenant_of: Arc::new(Cache::new(KEYS_MAX)) }
    }

    /// Looks up `key`, its tenant's newest head and total, and the rows of `batches`. That takes more than
    /// one call only the first time for a key.
    pub async fn admit(&self, key: PublicKey, batches: &[[u8; 16]]) -> Result<Admission> {
        let mut keys = vec![grant_key(key)];
        if let Some(id) = self.tenant_of.get(&key.0) {
            keys.extend([
                info_key(id, key),
                tenant_key(id),
                row_of(id, "tip"),
                row_of(id, "used"),
                fence_key(id),
            ]);
            keys.extend(batches.iter().take(BATCHES_MAX).map(|uuid| batch_key(id, *uuid)));
        }
        let mut queries = Vec::from_iter(keys.iter().cloned().map(Query::Row));
        queries.push(Query::Revision(LAYOUT_KEY.into()));
        let mut answers = self.rows.query(&queries).await?;
        let layout_revision = revision(&answers.pop().unwrap_or_default());
        let prefetched: Prefetched =
            keys.into_iter().zip(answers.into_iter().map(|mut rows| rows.pop())).collect();

        let rows = self.rows.with_prefetched(prefetched);
        let holder = self.grants.on(&rows).holder(key).await;
        if let Ok(KeyHolder::Device(tenant, _)) = &holder {
            self.tenant_of.insert(key.0, tenant.id);
        }
        Ok(Admission {
            layout_revision,
            holder,
            heads: self.heads.on(&rows),
            batches: self.batches.on(&rows),
        })
    }

    /// A tenant's settings and keys, and its heads after the one numbered `after`. That takes one call,
    /// unless it has hundreds of keys or a prune has come between.
    pub async fn tenant_rows(&self, id: TenantId, after: u64) -> Result<TenantRows> {
        let first = after.saturating_add(1);
        let queries = [
            Query::Row(tenant_key(id)),
            Query::Row(rotations_key(id)),
            Query::Page { prefix: row_of(id, "key/"), from: String::new(), limit: PAGE_ROWS },
            Query::Row(row_of(id, "tip")),
            Query::Page { prefix: row_of(id, "head/"), from: head_key(id, first), limit: HEADS_AHEAD },
            Query::Revision(LAYOUT_KEY.into()),
        ];
        let mut answers = self.rows.query(&queries).await?.into_iter();
        let [mut tenant, mut rotations, key_rows, mut chain, head_rows, layout] =
            std::array::from_fn(|_| answers.next().unwrap_or_default());
        let tenant: Option<Tenant> = decoded(&tenant.pop())?.0;
        let rotations = decoded(&rotations.pop())?.0.unwrap_or_default();
        let hold = tenant.as_ref().and_then(|tenant| tenant.hold);
        let chain: ChainEnd = decoded(&chain.pop())?.0.unwrap_or_default();
        let heads = heads_from(id, first..=chain.tip.number, &head_rows)?;

        let oldest = hold.map_or(chain.checkpoint, |hold| hold.oldest_head());
        let has_heads = oldest <= first && (!heads.is_empty() || first > chain.tip.number);
        if has_heads && key_rows.len() < PAGE_ROWS {
            let mut keys = key_rows.iter().map(Row::decode).collect::<Result<Vec<KeyInfo>>>()?;
            keys.sort_by_key(|info| info.added);
            return Ok(TenantRows {
                layout_revision: revision(&layout),
                tenant,
                keys,
                rotations,
                tip: chain.tip,
                heads,
            });
        }
        let keys = self.grants.keys(id).await?;
        let (tip, heads) = match &hold {
            Some(hold) => self.heads.held(id, after, hold).await?,
            None => self.heads.after(id, after).await?,
        };
        Ok(TenantRows {
            layout_revision: self.rows.revision(LAYOUT_KEY).await?,
            tenant,
            keys,
            rotations,
            tip,
            heads,
        })
    }
}
