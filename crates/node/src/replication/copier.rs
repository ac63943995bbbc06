//! Taking blocks from other replicas: to catch up, and to mend damage.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use surety_protocol::peer::{Effort, NodeId, PeerTask, ReplicaOp};
use surety_sketch::RangeTree;
use tokio::time::Instant;

use crate::data_folder::space::Space;
use crate::error::Outcome;
use crate::membership::{ClusterView, Peers};
use crate::progress::Progress;
use crate::shard::operations::{CopyIn, Protect};
use crate::shard::{PartitionHandle, RepairSource};

/// How much one request asks of another replica.
const PIECE_BYTES: u64 = 4 << 20;
/// Copied blocks go into the IBLT tree this many at a time, because that rewrites a whole table.
const STRETCH_BYTES: u64 = 128 << 20;

/// Who waits for a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// A request does.
    Now,
    /// Nobody. The copy keeps to the rate for moves, and stops short of filling the disk.
    Background,
}

pub(crate) struct Copier {
    view: Arc<ClusterView>,
    peers: Arc<Peers>,
    space: Arc<Space>,
    background_bytes_per_second: u64,
    /// When the next piece may be copied in the background.
    next_piece_at: Mutex<Instant>,
}

impl Copier {
    pub(super) fn new(
        view: Arc<ClusterView>,
        peers: Arc<Peers>,
        space: Arc<Space>,
        background_bytes_per_second: u64,
    ) -> Self {
        Self { view, peers, space, background_bytes_per_second, next_piece_at: Instant::now().into() }
    }

    /// Copies from `source` those of `ids` that the partition lacks. Returns the ones that were on its lost list.
    pub(super) async fn pull(
        &self,
        partition: &PartitionHandle,
        source: NodeId,
        ids: &RangeTree,
        effort: Effort,
        urgency: Urgency,
    ) -> Outcome<RangeTree> {
        let params = partition.id.params;
        let wanted = partition.wanted(ids).await?;
        partition.discard_drafts(wanted.batches().collect()).await?;
        let fetch = async |piece: RangeTree| {
            if urgency == Urgency::Background {
                self.throttle(piece.len() * params.block_bytes() as u64).await;
            }
            let task = PeerTask::Replica(partition.id, ReplicaOp::Read(piece, effort));
            self.peers.call(source, task, Bytes::new(), &Progress::default()).await
        };
        let mut mended = RangeTree::new();
        for stretch in Vec::from_iter(wanted.pieces(params.blocks_in(STRETCH_BYTES))) {
            let fetches = Vec::from_iter(stretch.pieces(params.blocks_in(PIECE_BYTES)).map(fetch));
            let copied = async {
                let mut pieces = stream::iter(fetches).buffered(2);
                while let Some(fetched) = pieces.next().await {
                    let (_, records) = fetched?;
                    if urgency == Urgency::Background {
                        self.space.admit_copy(&params, records.len() as u64).await?;
                    }
                    mended.add(&partition.run(CopyIn(records)).await?);
                }
                Outcome::Ok(())
            };
            // What has arrived is protected, even if the rest has not.
            let copied = copied.await;
            partition.run(Protect(stretch)).await.and(copied)?;
        }
        partition.record_repair(mended.clone(), RepairSource::Replica).await?;
        Ok(mended)
    }

    /// As [`Self::pull`], for a caller that goes on to other sources. A failure is logged.
    pub(super) async fn try_pull(
        &self,
        partition: &PartitionHandle,
        source: NodeId,
        ids: &RangeTree,
        effort: Effort,
        urgency: Urgency,
    ) -> RangeTree {
        self.pull(partition, source, ids, effort, urgency).await.unwrap_or_else(|error| {
            let id = partition.id;
            tracing::warn!(%error, tenant_id = %id.tenant, shard = %id.shard, "blocks could not be copied from {source}");
            RangeTree::new()
        })
    }

    async fn throttle(&self, bytes: u64) {
        let start_at = {
            let mut next_at = self.next_piece_at.lock();
            let start_at = Instant::now().max(*next_at);
            *next_at = start_at + Duration::from_micros(bytes * 1_000_000 / self.background_bytes_per_second);
            start_at
        };
        tokio::time::sleep_until(start_at).await;
    }

    /// Puts those of `suspects` that are damaged on the lost list, even on a full disk.
    pub(super) async fn mark_lost(&self, partition: &PartitionHandle, suspects: RangeTree) -> Outcome<()> {
        self.space.make_room().await?;
        partition.mark_lost(suspects).await
    }

    /// Puts those of `suspects` that are damaged on the lost list, and mends them: from another replica's
    /// blocks, or else from this partition's sketches, or else from another replica's. Returns the blocks mended.
    pub(crate) async fn repair(
        &self,
        partition: &PartitionHandle,
        suspects: RangeTree,
    ) -> Outcome<RangeTree> {
        if suspects.is_empty() {
            return Ok(suspects);
        }
        self.space.make_room().await?;
        let replicas =
            self.view.cached_layout().placement(partition.id.shard).map(|placement| placement.nodes());
        let mut sources = replicas.unwrap_or_default();
        sources.retain(|node| *node != self.view.me && !self.peers.is_suspect(*node));
        if sources.is_empty() {
            return partition.repair(suspects).await;
        }
        // Blocks that the replica never had are no damage. It gets those in the background.
        let held = partition.held(&suspects).await?;
        partition.mark_lost(suspects).await?;
        let mut mended = RangeTree::new();
        for source in &sources {
            mended.add(&self.try_pull(partition, *source, &held, Effort::Copy, Urgency::Now).await);
        }
        mended.add(&partition.repair(held.difference(&mended)).await?);
        for source in &sources {
            mended.add(&self.try_pull(partition, *source, &held, Effort::Sketch, Urgency::Now).await);
        }
        Ok(mended)
    }
}
