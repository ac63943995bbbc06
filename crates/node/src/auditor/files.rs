//! Checking and mending the files of a node that are not blocks, and the inventory of those that are.

use std::sync::Arc;

use surety_env::spawn_blocking;
use surety_sketch::{BlockId, ShardId};

use crate::data_folder::space::Space;
use crate::error::Outcome;
use crate::membership::{ClusterView, ControlStore};
use crate::replication::{Depth, MetadataMirror};
use crate::shard::{Shards, partition_of};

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
    /// Held while a database is replaced.
    pub replacing: tokio::sync::Mutex<()>,
}

impl FileChecker {
    /// Compares what the node should have with the names and lengths in its folders. It reads no block.
    pub(super) async fn take_inventory(&self) -> Outcome<()> {
        let mut outcome = self.check_node_files(Depth::Inventory).await.map(drop);
        for shard in self.shards.ids() {
            outcome = self.check_shard_files(shard, Depth::Inventory).await.and(outcome);
            outcome = self.look_for_blocks(shard).await.and(outcome);
        }
        outcome
    }

    async fn look_for_blocks(&self, shard: ShardId) -> Outcome<()> {
        let mut outcome = Ok(());
        for tenant in &self.shards.present_on(shard).await? {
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
        let mended = count_mended(written.len() as u64) + self.mend_control_plane().await?;
        let folder = Arc::clone(&self.view.folder);
        let mut foundation = self.view.control.foundation().await?;
        self.view.serving_layout().await?;
        if let Some(kept) = folder.recovery() {
            self.view.control.restore_admins(&mut foundation, &kept.foundation.admins).await?;
        }
        spawn_blocking(move || folder.note_foundation(foundation)).await?;
        Ok(mended)
    }

    /// Checks a shard's catalog, and its copies of heads and keys. Returns how many files it has written anew.
    pub(super) async fn check_shard_files(&self, shard: ShardId, depth: Depth) -> Outcome<u64> {
        let checked = self.shards.check_catalog(shard, depth == Depth::Scrub).await;
        let catalogs = self.mend_catalog(shard).await?;
        if catalogs == 0 {
            checked?;
        }
        Ok(catalogs + count_mended(self.mirror.check(shard, depth).await?))
    }

    pub(super) async fn mend_catalog(&self, shard: ShardId) -> Outcome<u64> {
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
        if let Err(error) = self.mirror.check(shard, Depth::Inventory).await {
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
