//! Checking and mending the files of a node that are not blocks, and the inventory of those that are.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use surety_control::Tenant;
use surety_env::{DiskError, spawn_blocking};
use surety_sketch::{BlockId, ShardId, TenantId};

use crate::data_folder::space::Space;
use crate::error::Outcome;
use crate::membership::{ClusterView, ControlStore};
use crate::replication::{Depth, MetadataMirror};
use crate::shard::{Shards, partition_of};

/// One inventory looks at about this many tenants, which takes under a second of one core.
const INVENTORY_TENANTS: usize = 1000;

/// The tenants that one inventory looks at. Where there are many, they take turns.
#[derive(Clone, Copy)]
struct Turn {
    number: u64,
    of: u64,
}

impl Turn {
    /// The first inventory after a start looks at all.
    fn new(number: u64, tenants: usize) -> Self {
        Self { number, of: if number == 0 { 1 } else { tenants.div_ceil(INVENTORY_TENANTS).max(1) as u64 } }
    }

    fn includes(self, tenant: TenantId) -> bool {
        u64::from(u16::from_be_bytes([tenant.0[2], tenant.0[3]])) % self.of == self.number % self.of
    }
}

fn count_mended(files: u64) -> u64 {
    metrics::counter!("surety_files_mended_total").increment(files);
    files
}

pub(super) struct FileChecker {
    pub view: Arc<ClusterView>,
    pub control_store: Arc<ControlStore>,
    pub shards: Shards,
    pub space: Arc<Space>,
    pub mirror: Arc<MetadataMirror>,
    /// How many inventories have been taken.
    pub inventories: AtomicU64,
    /// Held while a database is replaced.
    pub replacing: tokio::sync::Mutex<()>,
}

impl FileChecker {
    /// Compares what the node should have with the names and lengths in its folders. It reads no block.
    pub(super) async fn take_inventory(&self) -> Outcome<()> {
        let mut outcome = self.check_node_files(Depth::Inventory).await.map(drop);
        // Blocks are looked for even while the control plane does not answer.
        let mut tenants = match self.view.all_tenants().await {
            Ok(tenants) => tenants,
            Err(fault) => {
                outcome = Err(fault);
                Vec::new()
            }
        };
        let turn = Turn::new(self.inventories.fetch_add(1, Relaxed), self.view.cached_tenant_ids().len());
        tenants.retain(|tenant| turn.includes(tenant.id));
        for shard in self.shards.ids() {
            outcome = self.check_files_of(shard, &tenants, Depth::Inventory).await.and(outcome);
            outcome = self.look_for_blocks(shard, turn).await.and(outcome);
        }
        outcome
    }

    async fn look_for_blocks(&self, shard: ShardId, turn: Turn) -> Outcome<()> {
        let mut outcome = Ok(());
        for tenant in self.shards.present_on(shard).await?.iter().filter(|tenant| turn.includes(tenant.id)) {
            let part = partition_of(tenant, shard);
            let look = async {
                let partition = self.shards.partition(part)?;
                let held = partition.held_from(BlockId::FIRST).await?;
                // Repairs follow in the background, at the rate for moves.
                let vanished = partition.vanished(&held).await?;
                if !vanished.is_empty() {
                    partition.mark_lost(vanished).await?;
                    partition.request_maintenance().await?;
                }
                Outcome::Ok(())
            };
            outcome = look.await.and(outcome);
        }
        outcome
    }

    /// Checks the files that belong to no shard. Returns how many it has written anew.
    pub(super) async fn check_node_files(&self, depth: Depth) -> Outcome<u64> {
        let folder = Arc::clone(&self.view.folder);
        let space = Arc::clone(&self.space);
        let written = spawn_blocking(move || space.check_ballast().and(folder.check_files())).await??;
        for path in &written {
            tracing::warn!("{} was missing or damaged, and is written anew", path.display());
        }
        if let Some(embedded) = self.control_store.embedded() {
            spawn_blocking(move || embedded.check(depth == Depth::Scrub)).await??;
        }
        let mut mended = count_mended(written.len() as u64) + self.mend_control_plane().await?;
        if let Some(mirrored) = self.control_store.mirrored() {
            mended += count_mended(mirrored.mend(depth == Depth::Scrub).await?);
        }
        if let Some((bucket, recovery)) = self.view.folder.bucket.as_ref().zip(self.view.folder.recovery()) {
            bucket.look().await.map_err(DiskError::from)?;
            mended += count_mended(bucket.publish(&recovery).await.map_err(DiskError::from)?.into());
        }
        self.view.save_foundation().await?;
        Ok(mended)
    }

    /// Checks a shard's catalog, and its copies of heads and keys. Returns how many files it has written anew.
    pub(super) async fn scrub_shard_files(&self, shard: ShardId) -> Outcome<u64> {
        let tenants = self.view.all_tenants().await;
        let mended = self.check_files_of(shard, tenants.as_deref().unwrap_or_default(), Depth::Scrub).await?;
        tenants.map(|_| mended)
    }

    async fn check_files_of(&self, shard: ShardId, tenants: &[Arc<Tenant>], depth: Depth) -> Outcome<u64> {
        let checked = self.shards.check_catalog(shard, depth == Depth::Scrub).await;
        let catalogs = self.mend_catalog(shard).await?;
        if catalogs == 0 {
            checked?;
        }
        Ok(catalogs + count_mended(self.mirror.check(shard, tenants, depth).await?))
    }

    /// Replaces every catalog that is known to be damaged. One that fails does not stop the others.
    pub(super) async fn mend_catalogs(&self) -> Outcome<()> {
        let mut outcome = Ok(());
        for shard in self.shards.ids() {
            outcome = self.mend_catalog(shard).await.and(outcome);
        }
        outcome
    }

    async fn mend_catalog(&self, shard: ShardId) -> Outcome<u64> {
        if self.shards.trouble(shard).await?.is_none() {
            return Ok(0);
        }
        let replacing = self.replacing.lock().await;
        if self.shards.trouble(shard).await?.is_none() {
            return Ok(0);
        }
        self.space.make_room().await?;
        self.shards.replace_catalog(shard).await?;
        drop(replacing);
        // The control plane may need mending too. The next inventory then makes the copies.
        let copy =
            async { self.mirror.check(shard, &self.view.all_tenants().await?, Depth::Inventory).await };
        if let Err(error) = copy.await {
            tracing::warn!(%error, %shard, "the copies of heads could not be made again yet");
        }
        Ok(count_mended(1))
    }

    pub(super) async fn mend_control_plane(&self) -> Outcome<u64> {
        let Some(embedded) = self.control_store.embedded() else { return Ok(0) };
        let replacing = self.replacing.lock().await;
        if !embedded.is_damaged() {
            return Ok(0);
        }
        self.space.make_room().await?;
        if spawn_blocking(move || embedded.rewrite()).await?? {
            tracing::warn!("the control plane's file was missing or damaged, and is written anew");
        } else {
            self.control_store.rebuild(&self.view.folder).await?;
            drop(replacing);
            self.view.fetch_layout().await?;
            self.mirror.restore_control_plane().await?;
        }
        Ok(count_mended(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ten_thousand_tenants_take_ten_turns_after_a_first_that_has_all() {
        let tenants = Vec::from_iter((0..10_000u128).map(|n| TenantId((n << 96).to_be_bytes())));
        let turns_of = |tenant| (1..=10).filter(|number| Turn::new(*number, 10_000).includes(tenant)).count();
        assert!(
            tenants.iter().all(|tenant| Turn::new(0, 10_000).includes(*tenant) && turns_of(*tenant) == 1)
        );
        assert_eq!(tenants.iter().filter(|tenant| Turn::new(3, 10_000).includes(**tenant)).count(), 1000);
        assert!(tenants.iter().all(|tenant| Turn::new(3, 1000).includes(*tenant)));
    }
}
