//! Forgetting old tombstones, after a prune.
//!
//! A tombstone tells a replica that has missed a deletion of it. Once every replica has been seen without the
//! blocks, only the newest are kept. A disk that comes back from before that has *strays*: blocks that are in no
//! batch that the control plane knows. No replica copies those, and the next prune deletes them.

use std::collections::BTreeSet;

use bytes::Bytes;
use surety_protocol::peer::ReplicaOp;
use surety_sketch::{BatchId, RangeTree, ShardId};

use super::sweep::Sweeper;
use crate::error::Outcome;

/// One message forgets this many batches: 1.4 MiB.
const FORGOTTEN_AT_ONCE: usize = 65_536;

/// What to do on one shard.
#[derive(Debug, Default, PartialEq, Eq)]
struct Plan {
    strays: Vec<BatchId>,
    forgotten: Vec<BatchId>,
}

/// `held` and `deleted` are the batches that any replica has blocks of, and tombstones for. Ids sort by time.
fn plan(
    held: &BTreeSet<BatchId>,
    deleted: &BTreeSet<BatchId>,
    in_use: &BTreeSet<BatchId>,
    kept: usize,
) -> Plan {
    let mut dead = Vec::from_iter(deleted.difference(in_use).copied());
    let Some(surplus) = dead.len().checked_sub(kept.max(1)) else { return Plan::default() };
    // A newer batch cannot be one whose tombstone was forgotten. It may be of a commit that the control plane has lost.
    let strays = held.range(..dead[surplus]).filter(|batch| !in_use.contains(batch)).copied().collect();
    dead.truncate(surplus);
    dead.retain(|batch| !held.contains(batch));
    Plan { strays, forgotten: dead }
}

impl Sweeper<'_> {
    /// Deletes the tenant's strays, and forgets its old tombstones, on `shards` and on those that it has used before.
    pub(super) async fn forget_tombstones(&self, mut shards: BTreeSet<ShardId>) {
        // A receipt rests on telling a block that its owner has deleted from one that the cluster has lost.
        if self.tenant.tag_key.is_some() {
            return;
        }
        // A tenant takes shards in turn, and each that it has left keeps some of its tombstones.
        let count = self.coordinator.services.view.cached_layout().shards.len() as u32;
        let home = self.coordinator.control().batches.home_shard(self.tenant.id);
        let mut may_be_used = true;
        for shard in (0..count).map(|turn| ShardId((home.0 + turn) % count)) {
            if shards.remove(&shard) || may_be_used {
                may_be_used = self.forget_tombstones_on(shard).await.unwrap_or_else(|error| {
                    tracing::info!(%error, %shard, "old tombstones stay until the next prune");
                    false
                });
            }
        }
    }

    /// It does nothing unless every replica answers. Returns whether they have anything of the tenant.
    async fn forget_tombstones_on(&self, shard: ShardId) -> Outcome<bool> {
        let services = &self.coordinator.services;
        let layout = services.view.cached_layout();
        let partition = self.partition(shard);
        let mut held = BTreeSet::new();
        let mut deleted = BTreeSet::new();
        for node in layout.placement(shard).map(|placement| placement.nodes()).unwrap_or_default() {
            if services.peers.is_suspect(node) {
                return Ok(false);
            }
            let (blocks, tombstones) = services.replication.router.holdings(node, partition).await?;
            held.extend(blocks.batches());
            deleted.extend(tombstones.batches());
        }
        let kept = services.settings.tombstones_kept;
        if deleted.len() < kept {
            return Ok(!held.is_empty() || !deleted.is_empty());
        }

        // A batch has its row before any replica has its blocks, and its row goes only once it is not live.
        let control = self.coordinator.control();
        let live: RangeTree = control.holds.kept(self.tenant.id).await?.on_shard(shard);
        let mut in_use = BTreeSet::from_iter(live.batches());
        let doubted = Vec::from_iter(held.union(&deleted).filter(|batch| !in_use.contains(batch)).copied());
        in_use.extend(control.batches.known(self.tenant.id, &doubted).await?);
        let Plan { strays, forgotten } = plan(&held, &deleted, &in_use, kept);
        if !strays.is_empty() {
            tracing::warn!(
                tenant = self.tenant.name,
                batches = strays.len(),
                "deleting batches that an old disk has brought back"
            );
            self.clear(&strays, &[]).await?;
        }
        for batches in forgotten.chunks(FORGOTTEN_AT_ONCE) {
            self.coordinator
                .broadcast(&layout, partition, ReplicaOp::Forget(batches.to_vec()), Bytes::new())
                .await?;
        }
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batches(numbers: &[u8]) -> Vec<BatchId> {
        numbers.iter().map(|n| BatchId { shard: ShardId(0), uuid: [*n; 16] }).collect()
    }

    /// It keeps two.
    fn planned(held: &[u8], deleted: &[u8], in_use: &[u8]) -> Plan {
        let [held, deleted, in_use] =
            [held, deleted, in_use].map(|numbers| BTreeSet::from_iter(batches(numbers)));
        plan(&held, &deleted, &in_use, 2)
    }

    #[test]
    fn the_newest_tombstones_stay_and_so_do_those_of_batches_that_are_in_use_or_still_held() {
        assert_eq!(planned(&[], &[1, 2], &[]), Plan::default());
        assert_eq!(planned(&[2], &[1, 2, 3, 4, 5], &[2]).forgotten, batches(&[1, 3]));
        assert_eq!(
            planned(&[1], &[1, 2, 3, 4], &[]),
            Plan { strays: batches(&[1]), forgotten: batches(&[2]) }
        );
    }

    #[test]
    fn only_an_unknown_batch_that_is_older_than_the_kept_tombstones_is_a_stray() {
        assert_eq!(planned(&[1, 2, 9], &[5, 6], &[2]).strays, batches(&[1]));
        assert_eq!(planned(&[1, 2, 9], &[5], &[]).strays, []);
    }
}
