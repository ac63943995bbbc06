//! Taking blocks from other replicas.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use surety_protocol::peer::{Effort, NodeId, PartitionId, PeerTask, ReplicaOp};
use surety_sketch::RangeTree;
use tokio::time::Instant;

use crate::cluster::Cluster;
use crate::error::Outcome;
use crate::shard::RepairSource;
use crate::shard::operations::{CopyIn, Protect};

/// One request.
const PIECE_BYTES: u64 = 4 << 20;
/// Copied blocks go into the parity this many at a time, because that rewrites a whole table.
const STRETCH_BYTES: u64 = 128 << 20;

impl Cluster {
    /// Copies from `source` those of `ids` that this replica lacks. Returns the ones that were on
    /// its lost list. With `paced`, it keeps to the rate for moves.
    pub(super) async fn pull(
        &self,
        part: PartitionId,
        source: NodeId,
        ids: &RangeTree,
        effort: Effort,
        paced: bool,
    ) -> Outcome<RangeTree> {
        let partition = self.shards.partition(part)?;
        let params = part.params;
        let wanted = partition.wanted(ids).await?;
        partition.discard_drafts(wanted.batches().collect()).await?;
        let mut mended = RangeTree::new();
        for stretch in Vec::from_iter(wanted.pieces(params.blocks_in(STRETCH_BYTES))) {
            let fetch = async |piece: RangeTree| {
                if paced {
                    self.keep_pace(piece.len() * params.block_bytes() as u64).await;
                }
                self.remote(
                    source,
                    PeerTask::Replica(part, ReplicaOp::Read(piece, effort)),
                    Bytes::new(),
                    None,
                )
                .await
            };
            let mut pieces =
                stream::iter(Vec::from_iter(stretch.pieces(params.blocks_in(PIECE_BYTES)).map(fetch)))
                    .buffered(2);
            let mut outcome = Ok(());
            while let Some(fetched) = pieces.next().await {
                let store = async {
                    let (_, records) = fetched?;
                    if paced {
                        self.space.admit_copy(&params, records.len() as u64).await?;
                    }
                    partition.run(CopyIn(records)).await
                };
                outcome = store.await.map(|more| mended.add(&more));
                if outcome.is_err() {
                    break;
                }
            }
            partition.run(Protect(stretch)).await.and(outcome)?;
        }
        partition.record_repair(mended.clone(), RepairSource::Replica).await?;
        Ok(mended)
    }

    /// As [`Self::pull`], for a caller that goes on to other sources. A failure is logged.
    pub(super) async fn try_pull(
        &self,
        part: PartitionId,
        source: NodeId,
        ids: &RangeTree,
        effort: Effort,
        paced: bool,
    ) -> RangeTree {
        self.pull(part, source, ids, effort, paced).await.unwrap_or_else(|error| {
            tracing::warn!(%error, tenant_id = %part.tenant, shard = %part.shard, "blocks could not be copied from {source}");
            RangeTree::new()
        })
    }

    async fn keep_pace(&self, bytes: u64) {
        let turn = {
            let mut pace = self.pace.lock();
            let turn = Instant::now().max(*pace);
            *pace = turn + Duration::from_micros(bytes * 1_000_000 / self.settings.move_bytes_per_second);
            turn
        };
        tokio::time::sleep_until(turn).await;
    }

    /// Sets the lost list right for `suspects`. With `repair` it then mends them: from another
    /// replica, else from its own parity, else from another's. Returns the blocks mended.
    pub(crate) async fn mend(
        &self,
        part: PartitionId,
        suspects: RangeTree,
        repair: bool,
    ) -> Outcome<RangeTree> {
        let partition = self.shards.partition(part)?;
        let replicas = self.known().placement(part.shard).map(|placement| placement.nodes());
        let sources = Vec::from_iter(
            replicas.into_iter().flatten().filter(|node| *node != self.me && !self.peers.is_suspect(*node)),
        );
        if suspects.is_empty() {
            return Ok(suspects);
        }
        self.space.make_room().await?;
        if repair && sources.is_empty() {
            return partition.repair(suspects).await;
        }
        partition.mark_lost(suspects.clone()).await?;
        let mut mended = RangeTree::new();
        if !repair {
            return Ok(mended);
        }
        // Blocks that the replica never had are no damage. It gets those in the background.
        let held = partition.held(&suspects).await?;
        for effort in [Effort::Copy, Effort::Sketch] {
            if effort == Effort::Sketch {
                mended.add(&partition.repair(held.difference(&mended)).await?);
            }
            for source in &sources {
                mended.add(&self.try_pull(part, *source, &held, effort, false).await);
            }
        }
        Ok(mended)
    }
}
