//! The sketch challenge: the summaries of the shards' tables, less those of this device's sketch.
//!
//! No block is read, so it shows only that the cluster's records agree with this device's. Some blocks are in just one
//! of the two tables, such as parity and other devices' commits. Their ids are known and are taken out, but their tags
//! are not. So tags are compared in the cells that none of those goes into, and ids in all.

use surety_protocol::{Reply, Request, Summaries};
use surety_sketch::{Iblt, Params, RangeTree, Tag};

use super::Repairer;
use crate::error::{Result, unexpected};

/// No shard has more replicas, even while it moves.
const REPLICAS_MAX: u64 = 16;

/// How the tables differ.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Comparison {
    /// Blocks that the cluster says it cannot give.
    pub admitted: RangeTree,
    /// Blocks that its table lacks without its saying so. They were peeled from the difference.
    pub peeled: RangeTree,
    /// Whether the difference is more than those blocks.
    pub is_unexplained: bool,
}

impl Repairer {
    pub(crate) fn compare_sketches(&self, live: &RangeTree) -> Result<Comparison> {
        let params = &self.keyring.params;
        let (covered, own) = match self.sketches.sketch_summaries()? {
            Some((covered, summaries)) => (covered, Iblt::from_summaries(params, &summaries)),
            None => (RangeTree::new(), None),
        };
        let request = Request::Summaries { ids: live.clone(), turn: self.home.seen()?.audits };
        let Reply::Summaries(theirs) = self.remote.call(&request)? else { return unexpected() };
        let toggled_max: u64 = live.by_shard().iter().map(|(_, ids)| params.surplus_max(ids.len())).sum();
        if theirs.cells.len() != params.cell_count() as usize
            || theirs.toggled.len() / REPLICAS_MAX > toggled_max
        {
            return unexpected();
        }
        Ok(compare(params, live, &covered, own.unwrap_or_else(|| Iblt::new(params)), &theirs))
    }
}

/// `table` is the sketch, which has the blocks `covered`.
fn compare(
    params: &Params,
    live: &RangeTree,
    covered: &RangeTree,
    mut table: Iblt,
    theirs: &Summaries,
) -> Comparison {
    let admitted = theirs.missing.intersection(live);
    let claimed = live.difference(&admitted).symmetric_difference(&theirs.toggled);
    let one_sided = claimed.symmetric_difference(covered);
    table.cells_mut().iter_mut().zip(&theirs.cells).for_each(|(cell, summary)| cell.summary ^= *summary);
    one_sided.ids().for_each(|id| table.update(id, Tag::default(), &[]));

    let (peeled, is_complete) = table.peel_ids();
    let untagged = params.cells_touched(&one_sided.union(&peeled));
    let has_wrong_tag = (0..)
        .zip(table.cells())
        .any(|(at, cell)| !untagged.contains(&at) && cell.summary.tag != Tag::default());
    Comparison {
        is_unexplained: !is_complete || has_wrong_tag || !peeled.is_subset(live),
        peeled: peeled.intersection(live),
        admitted,
    }
}

#[cfg(test)]
mod tests {
    use surety_sketch::BatchId;

    use super::*;

    fn blocks(indexes: std::ops::Range<u32>) -> RangeTree {
        BatchId::from_bytes([1; 20]).blocks(indexes).into()
    }

    /// The blocks 0 to 100 are live, and the sketch has `covered`.
    fn compared(covered: RangeTree, included: RangeTree, change: impl FnOnce(&mut Summaries)) -> Comparison {
        let params = Params::new(1024, 16, 64, 7).unwrap();
        let table = |ids: &RangeTree| {
            let mut table = Iblt::new(&params);
            ids.ids().for_each(|id| table.update(id, Tag([id.index as u8; 16]), &[]));
            table
        };
        let mut theirs = Summaries { cells: table(&included).summaries(), ..Summaries::default() };
        change(&mut theirs);
        compare(&params, &blocks(0..100), &covered, table(&covered), &theirs)
    }

    #[test]
    fn blocks_that_only_one_side_knows_are_no_difference() {
        assert_eq!(compared(blocks(0..100), blocks(0..100), |_| {}), Comparison::default());
        let with_surplus =
            compared(blocks(40..120), blocks(0..300), |theirs| theirs.toggled = blocks(100..300));
        assert_eq!(with_surplus, Comparison::default());
    }

    #[test]
    fn what_is_left_out_is_peeled_whether_or_not_the_sketch_has_it() {
        for covered in [blocks(0..100), blocks(50..100)] {
            let found = compared(covered, blocks(5..100), |theirs| theirs.missing = blocks(0..2));
            assert_eq!(
                found,
                Comparison { admitted: blocks(0..2), peeled: blocks(2..5), is_unexplained: false }
            );
        }
    }

    #[test]
    fn a_wrong_tag_a_strange_block_and_too_large_a_difference_are_unexplained() {
        assert!(
            compared(blocks(0..100), blocks(0..100), |theirs| theirs.cells[3].tag.0[0] ^= 1).is_unexplained
        );
        assert!(compared(blocks(0..100), blocks(0..101), |_| {}).is_unexplained);
        assert!(compared(blocks(0..100), blocks(0..1), |_| {}).is_unexplained);
    }
}
