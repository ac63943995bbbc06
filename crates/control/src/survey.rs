//! Figures of many tenants at once, for status and metrics. One call reads a row for each of 128 tenants.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use surety_proof::PublicKey;
use surety_protocol::{KeyInfo, Tip};
use surety_sketch::TenantId;

use crate::error::Result;
use crate::grants::info_key;
use crate::heads::{ChainEnd, head_key, heads_from};
use crate::rows::{PAGE_ROWS, Rows, decoded, row_of};
use crate::{Heads, LastCommit, Live, Query, Row};

/// One call reads this many heads for each of this many tenants: 128 MiB, if all have the largest row.
const HEADS_AHEAD: usize = 4;
const TENANTS_PER_CALL: usize = 64;

/// Each method answers in the order of the tenants that it is given.
#[derive(Clone, Debug)]
pub struct Survey {
    rows: Rows,
    heads: Heads,
}

impl Survey {
    pub(crate) fn new(rows: Rows, heads: Heads) -> Self {
        Self { rows, heads }
    }

    async fn row_of_each<T: DeserializeOwned + Default>(
        &self,
        tenants: &[TenantId],
        name: &str,
    ) -> Result<Vec<T>> {
        let keys = Vec::from_iter(tenants.iter().map(|id| row_of(*id, name)));
        self.rows.get_many(&keys).await?.iter().map(|row| Ok(decoded(row)?.0.unwrap_or_default())).collect()
    }

    /// What counts against their quotas.
    pub async fn used_bytes(&self, tenants: &[TenantId]) -> Result<Vec<u64>> {
        self.row_of_each(tenants, "used").await
    }

    /// Their newest heads.
    pub async fn tips(&self, tenants: &[TenantId]) -> Result<Vec<Tip>> {
        Ok(self.row_of_each::<ChainEnd>(tenants, "tip").await?.iter().map(|chain| chain.tip).collect())
    }

    /// For each of their keys that has committed and is not revoked.
    pub async fn last_commits(&self, tenants: &[TenantId]) -> Result<Vec<Vec<LastCommit>>> {
        let page = |id: &TenantId| Query::Page {
            prefix: row_of(*id, "last/"),
            from: String::new(),
            limit: PAGE_ROWS,
        };
        let pages = self.rows.query(&Vec::from_iter(tenants.iter().map(page))).await?;
        let mut all = Vec::new();
        for (id, rows) in tenants.iter().zip(pages) {
            all.push(if rows.len() < PAGE_ROWS {
                rows.iter().map(Row::decode).collect::<Result<_>>()?
            } else {
                self.rows.read_all(&row_of(*id, "last/")).await?
            });
        }
        Ok(all)
    }

    /// The labels of those of these tenants' keys that have one.
    pub async fn labels(&self, keys: Vec<(TenantId, PublicKey)>) -> Result<BTreeMap<PublicKey, String>> {
        let rows = self
            .rows
            .get_many(&Vec::from_iter(keys.into_iter().map(|(tenant, key)| info_key(tenant, key))))
            .await?;
        let infos = rows.iter().flatten().map(Row::decode).collect::<Result<Vec<KeyInfo>>>()?;
        Ok(infos.into_iter().filter_map(|info| Some((info.key, info.label?))).collect())
    }

    /// Their live blocks. Only heads that this node has not seen are read.
    pub async fn live(&self, tenants: &[TenantId]) -> Result<Vec<Live>> {
        let chains: Vec<ChainEnd> = self.row_of_each(tenants, "tip").await?;
        let mut behind = Vec::new();
        for (id, chain) in tenants.iter().zip(&chains) {
            let known = self.heads.cached(*id).tip;
            if known.number < chain.tip.number {
                behind.push((*id, chain.checkpoint.max(known.number + 1)..=chain.tip.number));
            }
        }
        for part in behind.chunks(TENANTS_PER_CALL) {
            let queries = Vec::from_iter(part.iter().map(|(id, numbers)| Query::Page {
                prefix: row_of(*id, "head/"),
                from: head_key(*id, *numbers.start()),
                limit: HEADS_AHEAD,
            }));
            for ((id, numbers), rows) in part.iter().zip(self.rows.query(&queries).await?) {
                self.heads.learn(*id, &heads_from(*id, numbers.clone(), &rows)?);
            }
        }
        let mut all = Vec::new();
        for (id, chain) in tenants.iter().zip(chains) {
            all.push(self.heads.live_since(*id, chain.tip).await?);
        }
        Ok(all)
    }
}
