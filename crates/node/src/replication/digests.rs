//! The short sums by which replicas find out that they differ.

use std::collections::BTreeMap;

use surety_protocol::peer::Digests;
use surety_sketch::{ShardId, TenantId};

use super::metadata::{digest, read_summaries};
use crate::error::Outcome;
use crate::shard::{Shards, partition_of};

/// For each tenant that this node has anything of on `shard`.
pub(crate) async fn digests(shards: &Shards, shard: ShardId) -> Outcome<BTreeMap<TenantId, Digests>> {
    let mut digests = BTreeMap::<TenantId, Digests>::new();
    for tenant in &shards.present_on(shard).await? {
        let (readable, deleted) = shards.partition(partition_of(tenant, shard))?.holdings().await?;
        let [readable, deleted] = [readable, deleted].map(|ids| digest(&ids.to_bytes()));
        digests.insert(tenant.id, Digests { readable, deleted, metadata: 0 });
    }
    for summary in read_summaries(shards, shard).await? {
        digests.entry(summary.tenant.id).or_default().metadata = summary.digest();
    }
    Ok(digests)
}
