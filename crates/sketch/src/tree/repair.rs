//! Rebuilding lost blocks from the leaf that covers them.

use super::{Backing, IbltTree, TreeNode, VerifyLevel};
use crate::{CellSet, Iblt, PeelPlan, RangeTree, Record};

/// Each round but the last learns of more damage. Only a disk that keeps failing uses them all.
const ROUNDS_MAX: usize = 12;

impl IbltTree {
    /// Rebuilds and writes back every lost block that peels, in the leaves that cover any of
    /// `ids`. Returns the blocks that it mended.
    pub fn repair<B: Backing>(&mut self, backing: &mut B, ids: &RangeTree) -> Result<RangeTree, B::Error> {
        let leaves: Vec<TreeNode> =
            self.leaves().filter(|leaf| leaf.covered.intersects(ids)).cloned().collect();
        let mut mended = RangeTree::new();
        for leaf in leaves {
            self.repair_leaf(backing, &leaf, &mut mended)?;
        }
        Ok(mended)
    }

    fn repair_leaf<B: Backing>(
        &mut self,
        backing: &mut B,
        leaf: &TreeNode,
        mended: &mut RangeTree,
    ) -> Result<(), B::Error> {
        let params = self.params;
        let mut avoid = CellSet::new();
        let mut has_checked_blocks = false;
        for _ in 0..ROUNDS_MAX {
            let lost = backing.lost();
            let unknown = backing.unreadable(&leaf.covered);
            let plan = PeelPlan::new(&params, &unknown, &avoid);
            if !plan.ids().intersects(&lost) {
                break;
            }
            let cells = plan.cells();
            let mut iblt = Iblt::new(&params);
            let Some(damaged) = self.read_node(backing, leaf, &cells, &mut iblt)? else { break };
            if !damaged.is_empty() {
                // Learn of all damaged cells at once, not one plan at a time.
                let all = self.read_node(backing, leaf, &params.all_cells(), &mut Iblt::new(&params))?;
                avoid.extend(damaged.into_iter().chain(all.into_iter().flatten()));
                continue;
            }

            // A cell may be stored without its last zeros, and a record that ends in one needs it.
            for cell in &cells {
                iblt.cells_mut()[*cell as usize].payload.resize(params.block_bytes(), 0);
            }
            let known = leaf.covered.difference(&unknown);
            let failed = backing.read_blocks(
                &params.sharing(&known, &cells),
                VerifyLevel::Checksum,
                &mut |record| {
                    iblt.update_where(record.id(), record.tag(), record.bytes(), |cell| {
                        cells.contains(&cell)
                    });
                },
            )?;
            let mut impure = CellSet::new();
            if failed.is_empty() {
                let peeled = iblt.peel(&plan, |id, cell| {
                    Record::parse(&params, &cell.payload)
                        .is_ok_and(|record| record.id() == id && backing.is_original(record))
                });
                let records: Vec<Record<'_>> = (peeled.blocks.iter().filter(|(id, _)| lost.contains(*id)))
                    .filter_map(|(_, cell)| Record::parse(&params, &cell.payload).ok())
                    .collect();
                backing.write_blocks(&records)?;
                mended.extend(records.iter().map(Record::id));
                impure = peeled.impure;
                if impure.is_empty() {
                    break;
                }
            }
            if has_checked_blocks {
                // Every other block has been checked, so the cells themselves must be wrong.
                avoid.extend(&impure);
                self.note_state(backing, leaf.id, Some(&impure))?;
            } else {
                // There is more damage than was known. Find all of it before planning again.
                backing.read_blocks(&known.difference(&failed), VerifyLevel::Manifest, &mut |_| {})?;
                has_checked_blocks = true;
            }
        }
        Ok(())
    }
}
