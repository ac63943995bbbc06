//! Combining the shards' proofs and IBLTs into one answer.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use surety_control::Tenant;
use surety_sketch::{Cell, CellSet, Constructed, HEADER_BYTES, Iblt, RangeTree, Want};
use surety_wire::frame::DATA_BYTES_MAX;
use surety_wire::{Answer, Challenge, Code};

use super::{Progress, advance};
use crate::error::{Outcome, refuse};
use crate::shard::Shards;

/// One worker's share of a proof: long enough to pay for its final reduction.
const SLICE_BYTES: u64 = 32 << 20;

pub(super) async fn answer(
    shards: Shards,
    tenant: Tenant,
    challenge: Challenge,
    progress: Progress,
) -> Outcome<Answer> {
    let Challenge { seed, ids, repair, summaries } = challenge;
    let mut answer = Answer::default();
    for (seat, asked) in shards.route(&tenant, &ids).await? {
        let part = asked.clone();
        let held = seat.shared(move |partition| Ok(partition.held(&part))).await?;
        answer.lost.add(&asked.difference(&held));

        let slices: Vec<RangeTree> = held.pieces(tenant.params.blocks_in(SLICE_BYTES)).collect();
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
            advance(&progress, blocks)?;
        }

        if !failed.is_empty() {
            answer.mended.add(&seat.mend(failed.clone(), repair).await?.intersection(&failed));
            let (_, (proof, lost)) = prove(failed).await?;
            answer.proof.combine(&proof);
            answer.lost.add(&lost);
        }
        let proved = held.difference(&answer.lost);
        answer.bytes += seat.shared(move |partition| Ok(partition.bytes_of(&proved))).await?;
    }
    if summaries {
        let want = Want { summaries, ..Want::default() };
        answer.summaries =
            construct(&shards, &tenant, &ids.difference(&answer.lost), want).await?.iblt.summaries();
    }
    Ok(answer)
}

/// ConstructIBLT for a client: the blocks that could not be included, or else the cells, over payloads.
pub(crate) async fn cells(
    shards: &Shards,
    tenant: &Tenant,
    ids: &RangeTree,
    cells: CellSet,
    from_blocks: bool,
) -> Outcome<(RangeTree, Vec<Cell>)> {
    let params = tenant.params;
    if cells.len() * params.block_bytes() > DATA_BYTES_MAX || cells.last() >= Some(&params.cell_count()) {
        return refuse(
            Code::Invalid,
            "ask for cells that the table has, and for at most 8 MiB of them at once",
        );
    }
    let want = Want { summaries: false, cells: cells.clone(), from_blocks };
    let Constructed { mut iblt, missing } = construct(shards, tenant, ids, want).await?;
    let take = |position: u32| {
        let mut cell = std::mem::take(&mut iblt.cells_mut()[position as usize]);
        cell.payload.drain(..HEADER_BYTES.min(cell.payload.len()));
        cell
    };
    let cells = cells.into_iter().filter(|_| missing.is_empty()).map(take).collect();
    Ok((missing, cells))
}

async fn construct(shards: &Shards, tenant: &Tenant, ids: &RangeTree, want: Want) -> Outcome<Constructed> {
    let mut whole = Constructed { iblt: Iblt::new(&tenant.params), missing: RangeTree::new() };
    for (seat, part) in shards.route(tenant, ids).await? {
        let want = want.clone();
        let built = seat.exclusive(move |partition| partition.construct(&part, &want)).await?;
        whole.iblt.combine(&built.iblt);
        whole.missing.add(&built.missing);
    }
    Ok(whole)
}
