//! One replica's part of a proof, and of an IBLT.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use surety_sketch::{CellSet, Constructed, HEADER_BYTES, RangeTree, Want};
use surety_wire::peer::{Part, PeerReply};
use surety_wire::{Answer, Challenge};

use crate::auditor::{Progress, advance};
use crate::cluster::Cluster;
use crate::error::Outcome;

/// One worker's share of a proof: long enough to pay for its final reduction.
const SLICE_BYTES: u64 = 32 << 20;

impl Cluster {
    pub(super) async fn prove(
        &self,
        part: Part,
        challenge: Challenge,
        progress: Option<&Progress>,
    ) -> Outcome<Answer> {
        let (Challenge { seed, ids, repair, .. }, seat) = (challenge, self.shards.seat(part).await?);
        let (held, lost) = seat
            .shared(move |partition| Ok((partition.held(&ids), ids.difference(&partition.held(&ids)))))
            .await?;
        let mut answer = Answer { lost, ..Answer::default() };

        let slices: Vec<RangeTree> = held.pieces(part.params.blocks_in(SLICE_BYTES)).collect();
        let prove = |slice: RangeTree| {
            let seat = Arc::clone(&seat);
            async move { seat.shared(move |partition| Ok((slice.len(), partition.prove(&slice, seed)?))).await }
        };
        let mut proofs = stream::iter(slices).map(prove).buffer_unordered(crate::cores());
        let mut failed = RangeTree::new();
        while let Some(proved) = proofs.next().await {
            let (blocks, (proof, left_out)) = proved?;
            answer.proof.combine(&proof);
            failed.add(&left_out);
            progress.map_or(Ok(()), |progress| advance(progress, blocks))?;
        }

        if !failed.is_empty() {
            answer.mended = self.mend(part, failed.clone(), repair).await?.intersection(&failed);
            let (_, (proof, lost)) = prove(failed).await?;
            answer.proof.combine(&proof);
            answer.lost.add(&lost);
        }
        let proved = held.difference(&answer.lost);
        answer.bytes = seat.shared(move |partition| Ok(partition.bytes_of(&proved))).await?;
        Ok(answer)
    }

    pub(super) async fn construct(
        &self,
        part: Part,
        ids: RangeTree,
        cells: CellSet,
        summaries: bool,
        from_blocks: bool,
    ) -> Outcome<PeerReply> {
        let want = Want { summaries, cells: cells.clone(), from_blocks };
        let Constructed { mut iblt, missing } = self
            .shards
            .seat(part)
            .await?
            .exclusive(move |partition| partition.construct(&ids, &want))
            .await?;
        let summaries = if summaries { iblt.summaries() } else { Vec::new() };
        // A replica's cells are of whole records, and a client's of payloads.
        let take = |position: u32| {
            let mut cell = std::mem::take(iblt.cells_mut().get_mut(position as usize)?);
            cell.payload.drain(..HEADER_BYTES.min(cell.payload.len()));
            Some(cell)
        };
        Ok(PeerReply::Table { missing, cells: cells.into_iter().filter_map(take).collect(), summaries })
    }
}
