//! Checking and mending the files of a node that are not blocks, and the inventory of those that are.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use surety_control::Embedded;
use surety_protocol::Code;
use surety_sketch::{BlockId, ShardId};
use tokio::task::spawn_blocking;

use super::{Backend, Cluster};
use crate::error::Outcome;
use crate::shard::partition_of;

/// How long mending rests after a failure.
const REST: Duration = Duration::from_secs(5);

/// How hard to look at a large file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Whether it is there.
    Inventory,
    /// At every byte, on the device.
    Scrub,
}

fn count_mended(files: u64) -> u64 {
    metrics::counter!("surety_files_mended_total").increment(files);
    files
}

impl Cluster {
    pub(crate) fn start_file_checks(self: &Arc<Self>) {
        self.repeat("mending the control plane", REST, async |cluster| {
            cluster.mend_control().await.map(drop)
        });
        for shard in self.shards.ids() {
            self.repeat("mending a catalog", REST, move |cluster| async move {
                cluster.mend_catalog(shard).await.map(drop)
            });
        }
        self.repeat("the inventory", REST, async |cluster| {
            cluster.take_inventory().await?;
            tokio::time::sleep(cluster.settings.inventory_interval).await;
            Ok(())
        });
    }

    /// Compares what the node should have with the names and lengths in its folders. It reads no block.
    async fn take_inventory(&self) -> Outcome<()> {
        let mut outcome = self.check_node_files(Depth::Inventory).await.map(drop);
        for shard in self.shards.ids() {
            outcome = self.check_shard_files(shard, Depth::Inventory).await.and(outcome);
            outcome = self.look_for_blocks(shard).await.and(outcome);
        }
        outcome
    }

    async fn look_for_blocks(&self, shard: ShardId) -> Outcome<()> {
        let mut outcome = Ok(());
        for tenant in &self.present_on(shard).await? {
            let part = partition_of(tenant, shard);
            let look = async {
                let partition = self.shards.partition(part)?;
                let held = partition.held_from(BlockId::FIRST).await?;
                // Repairs follow in the background, at the rate for moves.
                let vanished = partition.vanished(&held).await?;
                if !vanished.is_empty() {
                    partition.mark_lost(vanished).await?;
                    partition.request_upkeep().await?;
                }
                Outcome::Ok(())
            };
            outcome = look.await.and(outcome);
        }
        outcome
    }

    /// Checks the files that belong to no shard. Returns how many it has written anew.
    pub(crate) async fn check_node_files(&self, depth: Depth) -> Outcome<u64> {
        let (folder, space) = (Arc::clone(&self.folder), Arc::clone(&self.space));
        let written = spawn_blocking(move || space.check_ballast().and(folder.check_files())).await??;
        for path in &written {
            tracing::warn!("{} was missing or damaged, and is written anew", path.display());
        }
        if let Backend::Embedded(embedded) = &self.backend {
            let embedded = Arc::clone(embedded);
            spawn_blocking(move || embedded.check(depth == Depth::Scrub)).await??;
        }
        let mended = count_mended(written.len() as u64) + self.mend_control().await?;
        let (folder, mut foundation) = (Arc::clone(&self.folder), self.control.foundation().await?);
        self.sound_layout().await?;
        if let Some(kept) = folder.recovery() {
            self.control.restore_admins(&mut foundation, &kept.foundation.admins).await?;
        }
        spawn_blocking(move || folder.note_foundation(foundation)).await?;
        Ok(mended)
    }

    /// Checks a shard's catalog, and its copies of heads and keys. Returns how many files it has written anew.
    pub(crate) async fn check_shard_files(&self, shard: ShardId, depth: Depth) -> Outcome<u64> {
        let checked = self.shards.check_catalog(shard, depth == Depth::Scrub).await;
        let catalogs = self.mend_catalog(shard).await?;
        if catalogs == 0 {
            checked?;
        }
        Ok(catalogs + count_mended(self.check_copies(shard, depth).await?))
    }

    async fn mend_catalog(&self, shard: ShardId) -> Outcome<u64> {
        if self.shards.trouble(shard).await?.is_none() {
            return Ok(0);
        }
        let turn = self.mending.lock().await;
        if self.shards.trouble(shard).await?.is_none() {
            return Ok(0);
        }
        self.space.make_room().await?;
        self.shards.replace_catalog(shard).await?;
        drop(turn);
        // The control plane may need mending too. The next inventory then makes the copies.
        if let Err(error) = self.check_copies(shard, Depth::Inventory).await {
            tracing::warn!(%error, %shard, "the copies of heads could not be made again yet");
        }
        Ok(count_mended(1))
    }

    async fn mend_control(&self) -> Outcome<u64> {
        let Backend::Embedded(embedded) = &self.backend else { return Ok(0) };
        let turn = self.mending.lock().await;
        if !embedded.is_damaged() {
            return Ok(0);
        }
        self.space.make_room().await?;
        let copied = Arc::clone(embedded);
        if spawn_blocking(move || copied.rewrite()).await?? {
            tracing::warn!("the control plane's file was missing or damaged, and is written anew");
        } else {
            self.rebuild_control(Arc::clone(embedded)).await?;
            drop(turn);
            self.layout().await?;
            self.hand_back().await?;
        }
        Ok(count_mended(1))
    }

    async fn rebuild_control(&self, embedded: Arc<Embedded>) -> Outcome<()> {
        let folder = &self.folder;
        let recovery = folder.recovery().ok_or_else(|| Code::Unavailable.because("the node is starting"))?;
        let draft = recovery.draft_control(&folder.disk, &folder.data).await;
        let draft = draft.map_err(|error| Code::Failed.because(error))?;
        self.control_rebuilds.fetch_add(1, SeqCst);
        let replaced = spawn_blocking(move || embedded.replace_with(&draft)).await;
        self.control_rebuilds.fetch_add(1, SeqCst);
        Ok(replaced??)
    }
}
