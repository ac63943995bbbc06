//! Combining the shards' proofs and IBLTs, from whichever nodes, into one answer.

use futures_util::{StreamExt, TryStreamExt, stream};
use surety_control::Tenant;
use surety_sketch::{Cell, CellSet, Iblt, RangeTree};
use surety_wire::frame::DATA_BYTES_MAX;
use surety_wire::peer::{Op, PeerReply};
use surety_wire::{Answer, Challenge, Code};

use super::Progress;
use crate::cluster::{Cluster, part_of};
use crate::error::{Outcome, refuse};

/// Shards that prove at once. They are on different nodes more often than not.
const SHARDS_AT_ONCE: usize = 8;

fn add(whole: &mut Answer, part: &Answer) {
    whole.proof.combine(&part.proof);
    whole.mended.add(&part.mended);
    whole.bytes = whole.bytes.saturating_add(part.bytes);
}

impl Cluster {
    pub(super) async fn answer(
        &self,
        tenant: &Tenant,
        challenge: &Challenge,
        progress: &Progress,
    ) -> Outcome<Answer> {
        let Challenge { seed, repair, .. } = *challenge;
        let prove = async |(shard, ids)| {
            let (mut answer, op) =
                (Answer::default(), |ids| Op::Prove(Challenge { seed, ids, repair, summaries: false }));
            let take = |reply, _| {
                if let PeerReply::Answer(part) = reply {
                    Some((add(&mut answer, &part), part.lost).1)
                } else {
                    None
                }
            };
            answer.lost = self.gather(part_of(tenant, shard), ids, Some(progress), op, take).await?;
            Outcome::Ok(answer)
        };
        let mut parts = stream::iter(Vec::from_iter(challenge.ids.by_shard().into_iter().map(prove)))
            .buffer_unordered(SHARDS_AT_ONCE);
        let mut whole = Answer::default();
        while let Some(part) = parts.try_next().await? {
            add(&mut whole, &part);
            whole.lost.add(&part.lost);
        }
        if challenge.summaries {
            let proved = challenge.ids.difference(&whole.lost);
            whole.summaries =
                self.table(tenant, &proved, &CellSet::new(), false, progress).await?.1.summaries();
        }
        Ok(whole)
    }

    /// ConstructIBLT for a client: the blocks that could not be included, or else the cells.
    pub(crate) async fn cells(
        &self,
        tenant: &Tenant,
        ids: &RangeTree,
        cells: CellSet,
        from_blocks: bool,
        progress: &Progress,
    ) -> Outcome<(RangeTree, Vec<Cell>)> {
        if cells.len() * tenant.params.block_bytes() > DATA_BYTES_MAX
            || cells.last() >= Some(&tenant.params.cell_count())
        {
            return refuse(
                Code::Invalid,
                "ask for cells that the table has, and for at most 8 MiB of them at once",
            );
        }
        let (missing, mut table) = self.table(tenant, ids, &cells, from_blocks, progress).await?;
        let cells = cells
            .into_iter()
            .filter(|_| missing.is_empty())
            .map(|position| std::mem::take(&mut table.cells_mut()[position as usize]));
        let cells = cells.collect();
        Ok((missing, cells))
    }

    /// The blocks left out, and the table of the others: `cells` of it or, with none, its summaries.
    async fn table(
        &self,
        tenant: &Tenant,
        ids: &RangeTree,
        cells: &CellSet,
        from_blocks: bool,
        progress: &Progress,
    ) -> Outcome<(RangeTree, Iblt)> {
        let (mut missing, mut table) = (RangeTree::new(), Iblt::new(&tenant.params));
        for (shard, ids) in ids.by_shard() {
            let op =
                |ids| Op::Construct { ids, cells: cells.clone(), summaries: cells.is_empty(), from_blocks };
            let take = |reply, _| {
                let PeerReply::Table { missing, cells: parts, summaries } = reply else { return None };
                table
                    .cells_mut()
                    .iter_mut()
                    .zip(summaries)
                    .for_each(|(cell, summary)| cell.summary ^= summary);
                cells
                    .iter()
                    .zip(&parts)
                    .for_each(|(position, part)| table.cells_mut()[*position as usize].combine(part));
                Some(missing)
            };
            missing.add(&self.gather(part_of(tenant, shard), ids, Some(progress), op, take).await?);
        }
        Ok((missing, table))
    }
}
