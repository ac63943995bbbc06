//! One node of an IBLT tree on disk, in the smaller of two forms.
//!
//! A table has each block in four cells, so one of few blocks is four times their size. Such a node is kept as a
//! *list*: a [`CellFile`] with one block in each cell that is in use, and the XOR of all of them in the first.
//! The table's cells are worked out when they are read, so both forms mend the same blocks. The first cell stands
//! in for any one other that is damaged.

use std::collections::BTreeMap;
use std::path::Path;

use surety_env::{Access, Disk, DiskError};
use surety_sketch::{BlockId, Cell, CellSet, Iblt, NodeKind, Params, PeelPlan, RangeTree, xor_into};

use super::cell_file::{CellFile, Form};

/// The cell of a list that has the XOR of all its blocks.
const SUM: u32 = 0;

/// An open node. Only one handle may change a file at a time.
#[derive(Debug)]
pub struct NodeFile(CellFile);

/// The blocks of `table`, which has exactly `ids`, if they all peel.
fn blocks_of(table: &Iblt, ids: &RangeTree) -> Option<Vec<(BlockId, Cell)>> {
    if ids.len() >= u64::from(table.params().cell_count()) {
        return None;
    }
    let plan = PeelPlan::new(table.params(), ids, &CellSet::new());
    let blocks = (plan.ids() == *ids).then(|| table.clone().peel(&plan, |_, _| true).blocks)?;
    (blocks.len() as u64 == ids.len()).then_some(blocks)
}

/// The cells of a list that has `blocks` at these positions.
fn list_of(params: &Params, blocks: impl IntoIterator<Item = (u32, Cell)>) -> Iblt {
    let mut list = Iblt::new(params);
    for (position, block) in blocks {
        xor_into(&mut list.cells_mut()[SUM as usize].payload, &block.payload);
        list.cells_mut()[position as usize] = block;
    }
    list
}

impl NodeFile {
    /// Stores the `table` of `covered` at `path`, in place of any file there, once it has read back whole.
    pub fn create(
        disk: &dyn Disk,
        path: &Path,
        kind: NodeKind,
        covered: &RangeTree,
        table: &Iblt,
    ) -> Result<(), DiskError> {
        let Some(blocks) = blocks_of(table, covered) else {
            return CellFile::create(disk, path, kind, covered, table);
        };
        let list = list_of(table.params(), (SUM + 1..).zip(blocks.into_iter().map(|(_, block)| block)));
        CellFile::create_as(disk, path, (kind, Form::List), covered, &list, &CellSet::new())
    }

    /// Opens a node that was made with `params`.
    pub fn open(disk: &dyn Disk, path: &Path, params: &Params, access: Access) -> Result<Self, DiskError> {
        CellFile::open(disk, path, params, access).map(Self)
    }

    /// Leaf or inner node.
    pub fn kind(&self) -> NodeKind {
        self.0.kind()
    }

    /// Exactly the blocks that are in it.
    pub fn covered(&self) -> &RangeTree {
        self.0.covered()
    }

    /// Whether a part of the file is known to be damaged, without reading any.
    pub fn is_flawed(&self) -> bool {
        !self.0.known_damaged().is_empty()
    }

    /// Reads all of the file, and returns the stored cells that are damaged.
    pub fn check(&self) -> Result<CellSet, DiskError> {
        self.0.check()
    }

    /// As [`CellFile::read_into`], with the cells of the node's table.
    pub fn read_into(&self, cells: &CellSet, into: &mut Iblt) -> Result<CellSet, DiskError> {
        if self.0.form() == Form::Table {
            return self.0.read_into(cells, into);
        }
        let params = self.0.params();
        let positions = self.positions();
        let wanted_cells = |id| params.cells_of(id).into_iter().filter(|cell| cells.contains(cell));
        let needed = positions.iter().filter(|(id, _)| wanted_cells(**id).next().is_some());
        let (list, unreadable) = self.read_list(&needed.map(|(_, position)| *position).collect())?;
        let lost = positions.iter().filter(|(_, position)| unreadable.contains(position));
        let damaged = CellSet::from_iter(lost.flat_map(|(id, _)| wanted_cells(*id)));
        for (id, position) in positions {
            let block = &list.cells()[position as usize];
            for cell in params.cells_of(id) {
                let target = &mut into.cells_mut()[cell as usize];
                target.summary ^= block.summary;
                if cells.contains(&cell) && !damaged.contains(&cell) {
                    xor_into(&mut target.payload, &block.payload);
                }
            }
        }
        Ok(damaged)
    }

    /// Makes it the node of `covered`, durably or not at all. `change` is the table of the blocks that come or go.
    /// What is damaged stays so. Returns the stored cells that are known to be.
    pub fn update(self, disk: &dyn Disk, covered: &RangeTree, change: &Iblt) -> Result<CellSet, DiskError> {
        let params = *self.0.params();
        // More blocks than three quarters of the cells seldom peel.
        let may_be_list = 4 * covered.len() <= 3 * u64::from(params.cell_count());
        match self.0.form() {
            Form::Table if !may_be_list || self.is_flawed() => return self.0.update(covered, change),
            Form::Table => {}
            Form::List => {
                if let Some(change) = self.change_of_list(covered, change) {
                    return self.0.update(covered, &change);
                }
            }
        }
        let mut table = change.clone();
        let damaged = self.read_into(&params.all_cells(), &mut table)?;
        let (path, kind) = (self.0.path(), self.kind());
        if damaged.is_empty() {
            Self::create(disk, path, kind, covered, &table)?;
        } else {
            CellFile::create_as(disk, path, (kind, Form::Table), covered, &table, &damaged)?;
        }
        Ok(damaged)
    }

    /// What to XOR into the list's cells, if it has room.
    fn change_of_list(&self, covered: &RangeTree, change: &Iblt) -> Option<Iblt> {
        let positions = self.positions();
        let mut taken = self.0.known_damaged();
        taken.extend(positions.values());
        let mut free = (SUM + 1..change.params().cell_count()).filter(|position| !taken.contains(position));
        let blocks = blocks_of(change, &covered.symmetric_difference(self.covered()))?.into_iter();
        let placed =
            blocks.map(|(id, block)| Some((positions.get(&id).copied().or_else(|| free.next())?, block)));
        Some(list_of(change.params(), placed.collect::<Option<Vec<_>>>()?))
    }

    /// Where a list has each of its blocks.
    fn positions(&self) -> BTreeMap<BlockId, u32> {
        let cells = (0..).zip(self.0.summaries()).skip(1);
        cells.filter_map(|(position, summary)| Some((summary.sole_id(self.0.params())?, position))).collect()
    }

    /// A list with the payloads at `positions`, and those of them that cannot be had.
    fn read_list(&self, positions: &CellSet) -> Result<(Iblt, CellSet), DiskError> {
        let mut list = Iblt::new(self.0.params());
        let damaged = self.0.read_into(positions, &mut list)?;
        let (Some(&position), 1) = (damaged.first(), damaged.len()) else { return Ok((list, damaged)) };
        let mut others = CellSet::from_iter(self.positions().into_values().chain([SUM]));
        others.remove(&position);
        let mut rest = Iblt::new(self.0.params());
        if !self.0.read_into(&others, &mut rest)?.is_empty() {
            return Ok((list, damaged));
        }
        let payload = &mut list.cells_mut()[position as usize].payload;
        rest.cells().iter().for_each(|other| xor_into(payload, &other.payload));
        Ok((list, CellSet::new()))
    }
}
