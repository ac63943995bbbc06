//! One replica's part of a proof, and of an IBLT.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use surety_protocol::peer::PeerReply;
use surety_protocol::{Answer, Challenge, Summaries};
use surety_sketch::{CellSet, Constructed, HEADER_BYTES, RangeTree, TableRequest, VerifyLevel};

use super::Copier;
use crate::error::Outcome;
use crate::progress::Progress;
use crate::shard::PartitionHandle;
use crate::shard::operations::{Construct, Prove, Summarise};

/// One worker's share of a proof: long enough to pay for its final reduction.
const SLICE_BYTES: u64 = 32 << 20;
/// What a replica reads, at most, to leave blocks that were not asked for out of its summaries.
const SUMMARY_READ_BYTES: u64 = 512 << 10;

/// Proves the blocks in slices. Those that fail are mended, if the challenge asks for that, and proved again.
pub(super) async fn prove(
    partition: &PartitionHandle,
    copier: &Copier,
    challenge: Challenge,
    progress: &Progress,
) -> Outcome<Answer> {
    let challenge = Arc::new(challenge);
    let held = partition.held(&challenge.ids).await?;
    let mut answer = Answer { lost: challenge.ids.difference(&held), ..Answer::default() };

    let slices = Vec::from_iter(held.pieces(partition.id.params.blocks_in(SLICE_BYTES)));
    let prove = |ids: RangeTree| {
        let blocks = ids.len();
        partition.run(Prove { challenge: Arc::clone(&challenge), ids }).inspect(move |_| progress.add(blocks))
    };
    // More than there are cores, so that the disk works while they do.
    let mut proofs = stream::iter(slices).map(prove).buffer_unordered(surety_env::cores() + 2);
    let mut failed = RangeTree::new();
    while let Some(proved) = proofs.next().await {
        failed.add(&answer.combine(proved?));
        progress.check()?;
    }

    if !failed.is_empty() {
        if challenge.repair {
            answer.mended = copier.repair(partition, failed.clone()).await?.intersection(&failed);
        } else {
            copier.mark_lost(partition, failed.clone()).await?;
        }
        let lost = answer.combine(prove(failed).await?);
        answer.lost.add(&lost);
    }
    Ok(answer)
}

/// The `cells` of the IBLT of `ids`.
pub(super) async fn construct(
    partition: &PartitionHandle,
    ids: RangeTree,
    cells: CellSet,
    from_blocks: bool,
) -> Outcome<PeerReply> {
    // The client checks the cells against its tags, and asks again `from_blocks` if they fail.
    let level = if from_blocks { VerifyLevel::Manifest } else { VerifyLevel::Checksum };
    let request = TableRequest { summaries: false, cells: cells.clone(), from_blocks, level };
    let Constructed { mut iblt, missing } = partition.run(Construct { ids, request }).await?;
    // A replica's cells are of whole records, and a client's of payloads.
    let take = |position: u32| {
        let mut cell = std::mem::take(iblt.cells_mut().get_mut(position as usize)?);
        cell.payload.drain(..HEADER_BYTES.min(cell.payload.len()));
        Some(cell)
    };
    Ok(PeerReply::Table { missing, cells: cells.into_iter().filter_map(take).collect() })
}

/// The summaries of the IBLT of `ids`, from the tree. Those that are known to be `missing` are left out.
pub(super) async fn summarise(
    partition: &PartitionHandle,
    ids: RangeTree,
    missing: RangeTree,
) -> Outcome<Summaries> {
    let readable = ids.difference(&missing);
    let reads_max = partition.id.params.blocks_in(SUMMARY_READ_BYTES).into();
    let (cells, included) = partition.run(Summarise { ids: readable.clone(), reads_max }).await?;
    Ok(Summaries {
        missing: missing.union(&readable.difference(&included)),
        toggled: included.difference(&readable),
        cells,
    })
}
