//! Rebuilding lost blocks from the sketch.
//!
//! The sketch, less the node's table of the blocks that it still has, is the table of the lost
//! ones. Their ids are known, so only one cell for each is fetched.

use surety_env::Access;
use surety_sketch::{Cell, CellSet, Iblt, PeelPlan, RangeTree, Record};
use surety_store::CellFile;

use super::sketches::{Cells, Sketches};
use crate::blocks::write_back::Rebuilt;
use crate::error::Result;

/// Each round has learnt of more lost blocks or bad cells; with δ or so of them, a few are enough.
const ROUNDS_MAX: usize = 24;

impl Sketches {
    /// Rebuilds what it can of `wanted`, and any other lost blocks that come out on the way. Each
    /// has passed its tag. `missing` holds blocks that the node is known not to have, and grows.
    pub(crate) fn rebuild(&self, wanted: &RangeTree, missing: &mut RangeTree) -> Result<Rebuilt> {
        let _lock = self.lock_to_read()?;
        let mut rebuilt = Rebuilt::new();
        missing.add(wanted);
        for path in self.sketch_paths()? {
            if let Some(sketch) = self.open_sketch(&path, Access::Read)? {
                self.peel(&sketch, wanted, missing, &mut rebuilt)?;
            }
        }
        Ok(rebuilt)
    }

    fn peel(
        &self,
        sketch: &CellFile,
        wanted: &RangeTree,
        missing: &mut RangeTree,
        rebuilt: &mut Rebuilt,
    ) -> Result<()> {
        let params = &self.keyring.params;
        let key = self.keyring.audit_key()?;
        let payload_of = |cell: &Cell| {
            let mut payload = cell.payload.clone();
            payload.resize(params.payload_bytes(), 0);
            Record::payload_at(params, &payload).map(<[u8]>::to_vec)
        };
        let mut avoid: CellSet = sketch.known_damaged();
        let mut from_blocks = false;
        for _ in 0..ROUNDS_MAX {
            let unknown = sketch.covered().intersection(missing);
            let plan = PeelPlan::new(params, &unknown, &avoid);
            if plan.ids().intersection(wanted).ids().all(|id| rebuilt.contains_key(&id)) {
                break;
            }
            let mut table = Iblt::new(params);
            let damaged = sketch.read_into(&plan.cells(), &mut table)?;
            if !damaged.is_empty() {
                avoid.extend(damaged);
                continue;
            }
            match self.fetch_cells(&sketch.covered().difference(&unknown), &plan.cells(), from_blocks)? {
                Cells::Found(cells) => cells
                    .iter()
                    .for_each(|(position, cell)| table.cells_mut()[*position as usize].combine(cell)),
                Cells::Missing(more) => {
                    missing.add(&more);
                    continue;
                }
            }
            let peeled = table.peel(&plan, |id, cell| {
                payload_of(cell).is_some_and(|payload| key.verify(id, &payload, cell.summary.tag))
            });
            for (id, cell) in peeled.blocks {
                rebuilt.extend(
                    payload_of(&cell).map(|payload| (id, Record::assemble(id, cell.summary.tag, &payload))),
                );
            }
            // A cell that gives no valid block may be wrong on either side. The node is first asked to make
            // its cells from the blocks, and only a cell that fails again is avoided.
            if from_blocks {
                avoid.extend(peeled.impure);
            }
            from_blocks = true;
        }
        Ok(())
    }
}
