//! One replica's part of a proof, and of an IBLT.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use surety_protocol::peer::{PartitionId, PeerReply};
use surety_protocol::{Answer, Challenge};
use surety_sketch::{CellSet, Constructed, HEADER_BYTES, RangeTree, TableRequest, VerifyLevel};

use crate::auditor::{Progress, advance};
use crate::cluster::Cluster;
use crate::error::Outcome;
use crate::shard::operations::{Construct, Prove};

/// One worker's share of a proof: long enough to pay for its final reduction.
const SLICE_BYTES: u64 = 32 << 20;

impl Cluster {
    pub(super) async fn prove(
        &self,
        part: PartitionId,
        challenge: Challenge,
        progress: Option<&Progress>,
    ) -> Outcome<Answer> {
        let challenge = Arc::new(challenge);
        let partition = self.shards.partition(part)?;
        let held = partition.held(&challenge.ids).await?;
        let mut answer = Answer { lost: challenge.ids.difference(&held), ..Answer::default() };

        let slices: Vec<RangeTree> = held.pieces(part.params.blocks_in(SLICE_BYTES)).collect();
        let prove = |slice: RangeTree| {
            let blocks = slice.len();
            partition
                .run(Prove { challenge: Arc::clone(&challenge), ids: slice })
                .map(move |proved| (blocks, proved))
        };
        // More than there are cores, so that the disk works while they do.
        let mut proofs = stream::iter(slices).map(prove).buffer_unordered(crate::cores() + 2);
        let mut failed = RangeTree::new();
        while let Some((blocks, proved)) = proofs.next().await {
            failed.add(&answer.combine(proved?));
            progress.map_or(Ok(()), |progress| advance(progress, blocks))?;
        }

        if !failed.is_empty() {
            answer.mended = self.mend(part, failed.clone(), challenge.repair).await?.intersection(&failed);
            let lost = answer.combine(prove(failed).await.1?);
            answer.lost.add(&lost);
        }
        Ok(answer)
    }

    pub(super) async fn construct(
        &self,
        part: PartitionId,
        ids: RangeTree,
        cells: CellSet,
        from_blocks: bool,
    ) -> Outcome<PeerReply> {
        // The client checks the cells against its tags, and asks again `from_blocks` if they fail.
        let level = if from_blocks { VerifyLevel::Manifest } else { VerifyLevel::Checksum };
        let request = TableRequest { summaries: false, cells: cells.clone(), from_blocks, level };
        let partition = self.shards.partition(part)?;
        let Constructed { mut iblt, missing } = partition.run(Construct { ids, request }).await?;
        // A replica's cells are of whole records, and a client's of payloads.
        let take = |position: u32| {
            let mut cell = std::mem::take(iblt.cells_mut().get_mut(position as usize)?);
            cell.payload.drain(..HEADER_BYTES.min(cell.payload.len()));
            Some(cell)
        };
        Ok(PeerReply::Table { missing, cells: cells.into_iter().filter_map(take).collect() })
    }
}
