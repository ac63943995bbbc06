//! One replica's part of a proof, and of an IBLT.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use surety_proof::Prover;
use surety_proof::public::PublicProof;
use surety_protocol::peer::{PartitionId, PeerReply};
use surety_protocol::{Answer, Challenge};
use surety_sketch::{CellSet, Constructed, HEADER_BYTES, Iblt, RangeTree, TableRequest, VerifyLevel};
use surety_store::{Partition, StoreError};

use crate::auditor::{Progress, advance};
use crate::cluster::Cluster;
use crate::error::Outcome;

/// One worker's share of a proof: long enough to pay for its final reduction.
const SLICE_BYTES: u64 = 32 << 20;

/// The answer for the intact blocks of `ids`, in one pass over them.
fn prove_slice(partition: &Partition, challenge: &Challenge, ids: &RangeTree) -> Result<Answer, StoreError> {
    let mut prover = Prover::new(partition.params(), challenge.seed);
    let (mut table, mut bytes) = (challenge.summaries.then(|| Iblt::new(partition.params())), 0);
    // A public auditor cannot write blocks back, so the node itself looks for all that it can mend.
    let level =
        if challenge.public_tag_bytes.is_some() { VerifyLevel::Manifest } else { VerifyLevel::Device };
    let mut public = PublicProof::default();
    let lost = partition.scan(ids, level, |record| {
        match challenge.public_tag_bytes {
            Some(tag_bytes) => public.add(&challenge.seed, record, tag_bytes),
            None => prover.add(record.id(), record.tag(), record.payload()),
        }
        table.iter_mut().for_each(|table| table.update(record.id(), record.tag(), &[]));
        bytes += record.bytes().len() as u64;
    })?;
    let summaries = table.map(|table| table.summaries()).unwrap_or_default();
    Ok(Answer { lost, bytes, proof: prover.finish(), summaries, public, ..Answer::default() })
}

impl Cluster {
    pub(super) async fn prove(
        &self,
        part: PartitionId,
        challenge: Challenge,
        progress: Option<&Progress>,
    ) -> Outcome<Answer> {
        let (challenge, seat) = (Arc::new(challenge), self.shards.seat(part).await?);
        let asked = Arc::clone(&challenge);
        let held = seat.shared(move |partition| Ok(partition.held(&asked.ids))).await?;
        let mut answer = Answer { lost: challenge.ids.difference(&held), ..Answer::default() };

        let slices: Vec<RangeTree> = held.pieces(part.params.blocks_in(SLICE_BYTES)).collect();
        let prove = |slice: RangeTree| {
            let (seat, challenge, blocks) = (Arc::clone(&seat), Arc::clone(&challenge), slice.len());
            async move { (blocks, seat.shared(move |partition| prove_slice(partition, &challenge, &slice)).await) }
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
        let want = TableRequest { summaries: false, cells: cells.clone(), from_blocks, level };
        let seat = self.shards.seat(part).await?;
        let Constructed { mut iblt, missing } =
            seat.exclusive(move |partition| partition.construct(&ids, &want)).await?;
        // A replica's cells are of whole records, and a client's of payloads.
        let take = |position: u32| {
            let mut cell = std::mem::take(iblt.cells_mut().get_mut(position as usize)?);
            cell.payload.drain(..HEADER_BYTES.min(cell.payload.len()));
            Some(cell)
        };
        Ok(PeerReply::Table { missing, cells: cells.into_iter().filter_map(take).collect() })
    }
}
