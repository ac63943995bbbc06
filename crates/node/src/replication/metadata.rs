//! A copy of a tenant's metadata: one summary, and a row for each head.

use futures_util::{Stream, TryStreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use surety_control::{Control, ControlError, Tenant};
use surety_protocol::{KeyInfo, Rotation, StoredHead, Tip, decode, encode};
use surety_sketch::{ShardId, TenantId};
use surety_store::heads_prefix;

use crate::error::Outcome;
use crate::shard::Shards;

const SUMMARIES: &str = "cover/";
pub(super) const PAGE_ROWS: usize = 256;

/// A row's name and value.
pub(super) type MetadataRow = (String, Vec<u8>);

/// All of a tenant's metadata but its heads.
#[derive(Serialize, Deserialize)]
pub(super) struct TenantSummary {
    pub tenant: Tenant,
    pub keys: Vec<KeyInfo>,
    pub tip: Tip,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rotations: Vec<Rotation>,
}

impl TenantSummary {
    /// The number of the oldest head that the tenant's hold keeps.
    pub(super) fn oldest_held(&self) -> Option<u64> {
        self.tenant.hold.map(|hold| hold.oldest_head())
    }

    /// What replicas compare. It is made from chosen fields, because the row's bytes differ between releases.
    pub(super) fn digest(&self) -> u64 {
        let keys = Vec::from_iter(self.keys.iter().map(|info| (info.key, info.revoked)));
        digest(&encode(&(self.tenant.id, self.tenant.edition, keys, self.tip.hash)))
    }
}

/// 0 for no bytes.
pub(super) fn digest(bytes: &[u8]) -> u64 {
    if bytes.is_empty() { 0 } else { surety_sketch::hash::xxh3_64(bytes) }
}

pub(super) fn summary_name(tenant: TenantId) -> String {
    format!("{SUMMARIES}{tenant}")
}

pub(super) fn head_name(tenant: TenantId, number: u64) -> String {
    format!("{}{number:020}", heads_prefix(tenant))
}

pub(super) fn decode_row<T: DeserializeOwned>((name, value): &MetadataRow) -> Outcome<T> {
    Ok(decode(value).ok_or_else(|| ControlError::Damaged(name.clone()))?)
}

pub(super) async fn read_summary_row(
    shards: &Shards,
    shard: ShardId,
    tenant: TenantId,
) -> Outcome<Option<MetadataRow>> {
    Ok(shards.with_metadata(shard, move |rows| rows.list(&summary_name(tenant), "", 1)).await?.pop())
}

pub(super) async fn read_summaries(shards: &Shards, shard: ShardId) -> Outcome<Vec<TenantSummary>> {
    let mut summaries = Vec::new();
    let mut from = String::new();
    loop {
        let page = shards.with_metadata(shard, move |rows| rows.list(SUMMARIES, &from, PAGE_ROWS)).await?;
        for row in &page {
            summaries.push(decode_row(row)?);
        }
        match page.last().filter(|_| page.len() == PAGE_ROWS) {
            Some((last, _)) => from = format!("{last}\0"),
            None => return Ok(summaries),
        }
    }
}

/// Gives the control plane what a copy has and it has not. `heads_after` gives the copy's heads in order;
/// it may leave out those up to the tip that it is given.
pub(super) async fn restore_metadata<Heads: Stream<Item = Outcome<StoredHead>>>(
    control: &Control,
    summary: &TenantSummary,
    heads_after: impl FnOnce(Tip) -> Heads,
) -> Outcome<()> {
    let tenant = &summary.tenant;
    if !tenant.removed {
        control.rotations.restore(tenant.id, &summary.rotations).await?;
    }
    control.restore_tenant(tenant, &summary.keys).await?;
    let before = control.heads.tip(tenant.id).await?;
    if before.number >= summary.tip.number
        || control.tenants.get(tenant.id).await?.is_none_or(|now| now.removed)
    {
        return Ok(());
    }
    let mut tip = before;
    let mut heads = std::pin::pin!(heads_after(before));
    while let Some(stored) = heads.try_next().await? {
        if stored.signed.unverified().is_ok_and(|head| head.number() > tip.number) {
            tip = control.restore_head(tenant.id, &stored).await?;
        }
    }
    tracing::warn!(
        tenant = tenant.name,
        from = before.number,
        to = tip.number,
        "the control plane had lost commits, which are put back"
    );
    Ok(control.close_live_batches(tenant).await?)
}
