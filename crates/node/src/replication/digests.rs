//! The short sums by which replicas find out that they differ.
//!
//! A tenant's digests are worked out again only when it has changed. Tenants fall into buckets by their ids, and
//! replicas compare the buckets' sums first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dashmap::DashMap;
use surety_protocol::encode;
use surety_protocol::peer::Digests;
use surety_sketch::{ShardId, TenantId};
use tokio::sync::Mutex;

use super::metadata::{TenantSummary, decode_row, digest, read_summaries, read_summary_row};
use crate::error::Outcome;
use crate::membership::ClusterView;
use crate::shard::{Shards, Touched, partition_of};

const BUCKETS: usize = 64;

/// For each tenant that a replica has anything of.
type ByTenant = BTreeMap<TenantId, Digests>;

/// The digests of one replica.
#[derive(Clone, Debug)]
struct Buckets {
    tenants: Vec<ByTenant>,
    sums: Vec<u64>,
}

fn bucket_of(tenant: TenantId) -> usize {
    usize::from(tenant.0[0]) % BUCKETS
}

impl Buckets {
    fn new() -> Self {
        Self { tenants: vec![ByTenant::new(); BUCKETS], sums: vec![0; BUCKETS] }
    }

    /// `None` is for a tenant that the replica has nothing of. One that has only an empty folder adds nothing to the sum.
    fn set(&mut self, tenant: TenantId, digests: Option<Digests>) {
        let at = bucket_of(tenant);
        let old = match digests {
            Some(digests) => self.tenants[at].insert(tenant, digests),
            None => self.tenants[at].remove(&tenant),
        };
        for digests in old.into_iter().chain(digests).filter(|digests| *digests != Digests::default()) {
            self.sums[at] ^= digest(&encode(&(tenant, digests)));
        }
    }

    fn unless_equal(&self, sums: &[u64]) -> ByTenant {
        let differing = (0..BUCKETS).filter(|at| sums.get(*at) != Some(&self.sums[*at]));
        differing.flat_map(|at| self.tenants[at].clone()).collect()
    }
}

struct Cached {
    buckets: Buckets,
    /// The tenants whose digests are out of date.
    stale: Touched,
}

/// The digests of this node's replicas.
pub(crate) struct ShardDigests {
    view: Arc<ClusterView>,
    shards: Shards,
    cached: DashMap<ShardId, Arc<Mutex<Cached>>>,
}

impl ShardDigests {
    pub(super) fn new(view: Arc<ClusterView>, shards: Shards) -> Self {
        Self { view, shards, cached: DashMap::new() }
    }

    pub(crate) async fn all(&self, shard: ShardId) -> Outcome<ByTenant> {
        self.unless_equal(shard, &[]).await
    }

    /// Those in the buckets whose sums differ from another replica's.
    pub(crate) async fn unless_equal(&self, shard: ShardId, sums: &[u64]) -> Outcome<ByTenant> {
        self.read(shard, |buckets| buckets.unless_equal(sums)).await
    }

    pub(super) async fn sums(&self, shard: ShardId) -> Outcome<Vec<u64>> {
        self.read(shard, |buckets| buckets.sums.clone()).await
    }

    /// Each of `theirs` that differs from this replica's, after this replica's.
    pub(super) async fn differing(
        &self,
        shard: ShardId,
        theirs: Vec<(TenantId, Digests)>,
    ) -> Outcome<Vec<(TenantId, Digests, Digests)>> {
        self.read(shard, |buckets| {
            let with_own = |(id, theirs)| {
                (id, buckets.tenants[bucket_of(id)].get(&id).copied().unwrap_or_default(), theirs)
            };
            theirs.into_iter().map(with_own).filter(|(_, own, theirs)| own != theirs).collect()
        })
        .await
    }

    /// Whether the replica has nothing of any tenant.
    pub(super) async fn is_empty(&self, shard: ShardId) -> Outcome<bool> {
        self.read(shard, |buckets| buckets.tenants.iter().all(ByTenant::is_empty)).await
    }

    async fn read<T>(&self, shard: ShardId, read: impl FnOnce(&Buckets) -> T) -> Outcome<T> {
        if !self.shards.is_open(shard) {
            return Ok(read(&Buckets::new()));
        }
        let new = || Arc::new(Mutex::new(Cached { buckets: Buckets::new(), stale: Touched::All }));
        let cached = self.cached.entry(shard).or_insert_with(new).clone();
        let Cached { buckets, stale } = &mut *cached.lock().await;
        stale.include(self.shards.take_touched(shard).await?);
        if *stale == Touched::All {
            let mut tenants = BTreeSet::from_iter(self.shards.tenant_ids(shard).await?);
            tenants
                .extend(read_summaries(&self.shards, shard).await?.iter().map(|summary| summary.tenant.id));
            *buckets = Buckets::new();
            *stale = Touched::Only(tenants);
        }
        // Opening a partition to look at it touches it once more, which the next call makes up for.
        while let Touched::Only(tenants) = stale
            && let Some(tenant) = tenants.first().copied()
        {
            buckets.set(tenant, self.work_out(shard, tenant).await?);
            tenants.remove(&tenant);
        }
        Ok(read(buckets))
    }

    async fn work_out(&self, shard: ShardId, id: TenantId) -> Outcome<Option<Digests>> {
        let mut digests = None;
        if self.shards.has_tenant(shard, id).await?
            && let Some(tenant) = self.view.tenant(id).await?.filter(|tenant| !tenant.removed)
        {
            let (readable, deleted) = self.shards.partition(partition_of(&tenant, shard))?.holdings().await?;
            let [readable, deleted] = [readable, deleted].map(|ids| digest(&ids.to_bytes()));
            digests = Some(Digests { readable, deleted, metadata: 0 });
        }
        if let Some(row) = read_summary_row(&self.shards, shard, id).await? {
            digests.get_or_insert_default().metadata = decode_row::<TenantSummary>(&row)?.digest();
        }
        Ok(digests)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replicas_exchange_only_the_buckets_in_which_they_differ() {
        let digests = |readable| Some(Digests { readable, ..Digests::default() });
        let mut own = Buckets::new();
        (0..=255).for_each(|n| own.set(TenantId([n; 16]), digests(1)));
        let mut theirs = own.clone();
        theirs.set(TenantId([7; 16]), digests(2));
        let sent = theirs.unless_equal(&own.sums);
        assert_eq!(Vec::from_iter(sent.keys().map(|id| id.0[0])), [7, 71, 135, 199]);

        theirs.set(TenantId([7; 16]), digests(1));
        theirs.set(TenantId([9; 16]), digests(0));
        own.set(TenantId([9; 16]), None);
        assert!(theirs.unless_equal(&own.sums).is_empty());
        assert_eq!(own.unless_equal(&[]).len(), 255);
    }
}
