//! Peel: listing the blocks of an IBLT that holds few enough.
//!
//! Which cell gives up which block follows from the ids alone. So the ids are found first (from
//! the summaries, or from a lost list), a [`PeelPlan`] names one cell for each, and only those
//! cells' payloads have to be read or sent.

use std::collections::VecDeque;

use crate::{BlockId, Cell, CellSet, Iblt, Params, RangeTree, Summary};

/// The order in which a known set of blocks comes out of a table, and from which cells.
#[derive(Clone, Debug)]
pub struct PeelPlan {
    steps: Vec<(BlockId, u32)>,
}

impl PeelPlan {
    /// Plans to peel as much of `unknown` as can be, without using the cells in `avoid`.
    pub fn new(params: &Params, unknown: &RangeTree, avoid: &CellSet) -> Self {
        // For each cell: how many blocks are still in it, and the XOR of their ranks.
        let mut load = vec![(0u64, 0u64); params.cell_count() as usize];
        for (rank, id) in (0..).zip(unknown.ids()) {
            for cell in params.cells_of(id) {
                let (count, ranks) = &mut load[cell as usize];
                (*count, *ranks) = (*count + 1, *ranks ^ rank);
            }
        }
        let mut steps = Vec::new();
        let mut candidates: VecDeque<u32> = (0..params.cell_count()).collect();
        while let Some(cell) = candidates.pop_front() {
            let (1, rank) = load[cell as usize] else { continue };
            let Some(id) = unknown.select(rank).filter(|_| !avoid.contains(&cell)) else { continue };
            steps.push((id, cell));
            for other in params.cells_of(id) {
                let (count, ranks) = &mut load[other as usize];
                (*count, *ranks) = (*count - 1, *ranks ^ rank);
                candidates.push_back(other);
            }
        }
        Self { steps }
    }

    /// The cells whose payloads the plan needs: one for each block.
    pub fn cells(&self) -> CellSet {
        self.steps.iter().map(|(_, cell)| *cell).collect()
    }

    /// The blocks that the plan gives.
    pub fn ids(&self) -> RangeTree {
        self.steps.iter().map(|(id, _)| *id).collect()
    }
}

/// What came out of [`Iblt::peel`].
#[derive(Debug, Default)]
pub struct Peeled {
    /// The blocks that passed the purity test, each as the cell that held it alone.
    pub blocks: Vec<(BlockId, Cell)>,
    /// Cells that should have been pure and were not.
    pub impure: CellSet,
}

impl Iblt {
    /// Peel: takes the planned blocks out of the table. `pure` says whether a cell holds exactly
    /// the given block; nothing that it refuses is returned or used for a later step.
    pub fn peel(mut self, plan: &PeelPlan, mut pure: impl FnMut(BlockId, &Cell) -> bool) -> Peeled {
        let params = *self.params();
        let mut pending = plan.cells();
        let mut peeled = Peeled::default();
        for &(id, position) in &plan.steps {
            let cell = std::mem::take(&mut self.cells_mut()[position as usize]);
            let usable = pending.remove(&position);
            if usable && cell.summary.sole_id(&params) == Some(id) && pure(id, &cell) {
                for other in params.cells_of(id).into_iter().filter(|other| pending.contains(other)) {
                    self.cells_mut()[other as usize].combine(&cell);
                }
                peeled.blocks.push((id, cell));
            } else {
                peeled.impure.extend(usable.then_some(position));
                // The block stays in its other cells, through no fault of theirs.
                for other in params.cells_of(id) {
                    pending.remove(&other);
                }
            }
        }
        peeled
    }

    /// Peels the summaries alone. Returns the ids that came out, and whether none is left.
    pub fn peel_ids(&self) -> (RangeTree, bool) {
        let params = self.params();
        let mut summaries = self.summaries();
        let mut found = RangeTree::new();
        let mut candidates: Vec<u32> = (0..params.cell_count()).collect();
        while let Some(position) = candidates.pop() {
            let summary = summaries[position as usize];
            let Some(id) = summary.sole_id(params) else { continue };
            let cells = params.cells_of(id);
            // An honest table gives each id once and one id a cell at most; a forged one could cycle.
            if cells.contains(&position) && !found.contains(id) && found.len() < summaries.len() as u64 {
                found.insert(id);
                for cell in cells {
                    summaries[cell as usize] ^= summary;
                    candidates.push(cell);
                }
            }
        }
        (found, summaries.iter().all(|summary| summary.same_ids(&Summary::default())))
    }
}
