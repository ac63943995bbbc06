//! The invertible Bloom lookup table: Update and Combine. Peel is in `peel`.
//!
//! Every field of a cell is an XOR, so adding a block twice takes it out again, and combining two
//! tables leaves the blocks that are in only one of them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{BlockId, Params, RangeTree, Tag, xor_into};

/// Positions of cells in a table.
pub type CellSet = BTreeSet<u32>;

/// The small part of a cell: the XOR of its blocks' ids, of a hash of each id, and of their tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "SummaryBytes", into = "SummaryBytes")]
pub struct Summary {
    ids: [u8; BlockId::BYTES],
    check: u64,
    /// The XOR of the blocks' tags.
    pub tag: Tag,
}

#[derive(Serialize, Deserialize)]
struct SummaryBytes(#[serde(with = "serde_bytes")] [u8; 48]);

impl From<Summary> for SummaryBytes {
    fn from(summary: Summary) -> Self {
        let mut bytes = [0; 48];
        bytes[..24].copy_from_slice(&summary.ids);
        bytes[24..32].copy_from_slice(&summary.check.to_le_bytes());
        bytes[32..].copy_from_slice(&summary.tag.0);
        Self(bytes)
    }
}

impl From<SummaryBytes> for Summary {
    fn from(SummaryBytes(bytes): SummaryBytes) -> Self {
        Self {
            ids: std::array::from_fn(|i| bytes[i]),
            check: u64::from_le_bytes(std::array::from_fn(|i| bytes[24 + i])),
            tag: Tag(std::array::from_fn(|i| bytes[32 + i])),
        }
    }
}

impl Summary {
    /// The summary of one block.
    pub fn of(params: &Params, id: BlockId, tag: Tag) -> Self {
        Self { ids: id.to_bytes(), check: params.check_of(id), tag }
    }

    /// Whether both stand for the same ids, whatever their tags.
    pub fn same_ids(&self, other: &Self) -> bool {
        (self.ids, self.check) == (other.ids, other.check)
    }

    /// The id, if the summary is of exactly one.
    pub fn sole_id(&self, params: &Params) -> Option<BlockId> {
        // No block has the last index, and no set of ranges can hold it.
        Some(BlockId::from_bytes(self.ids))
            .filter(|id| id.index < u32::MAX && params.check_of(*id) == self.check)
    }
}

impl std::ops::BitXorAssign for Summary {
    fn bitxor_assign(&mut self, other: Self) {
        self.ids = std::array::from_fn(|i| self.ids[i] ^ other.ids[i]);
        self.check ^= other.check;
        self.tag ^= other.tag;
    }
}

/// One cell. Its payload counts as extended with zeros, so a cell that is not in use has none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Cell {
    /// The XOR of ids and tags.
    pub summary: Summary,
    /// The XOR of the blocks' bytes: whole records on a shard, payloads on a client.
    #[serde(with = "serde_bytes")]
    pub payload: Vec<u8>,
}

impl Cell {
    /// XORs `other` into this cell.
    pub fn combine(&mut self, other: &Self) {
        self.summary ^= other.summary;
        xor_into(&mut self.payload, &other.payload);
    }

    /// Whether every field is zero.
    pub fn is_zero(&self) -> bool {
        self.summary == Summary::default() && self.payload.iter().all(|byte| *byte == 0)
    }
}

impl PartialEq for Cell {
    fn eq(&self, other: &Self) -> bool {
        let mut difference = self.clone();
        difference.combine(other);
        difference.is_zero()
    }
}

/// An IBLT with q = 4 sub-tables and (q + 1)·δ cells.
#[derive(Clone, Debug, PartialEq)]
pub struct Iblt {
    params: Params,
    cells: Vec<Cell>,
}

impl Iblt {
    /// The table of no blocks.
    pub fn new(params: &Params) -> Self {
        Self { params: *params, cells: vec![Cell::default(); params.cell_count() as usize] }
    }

    /// A table without payloads, or `None` if the number of summaries is not the table's.
    pub fn from_summaries(params: &Params, summaries: &[Summary]) -> Option<Self> {
        let cells = summaries.iter().map(|&summary| Cell { summary, payload: Vec::new() });
        (summaries.len() == params.cell_count() as usize)
            .then(|| Self { params: *params, cells: cells.collect() })
    }

    /// The numbers that the table was made for.
    pub fn params(&self) -> &Params {
        &self.params
    }

    /// The cells, in order.
    pub fn cells(&self) -> &[Cell] {
        &self.cells
    }

    /// The cells, in order.
    pub fn cells_mut(&mut self) -> &mut [Cell] {
        &mut self.cells
    }

    /// The cells' summaries, in order.
    pub fn summaries(&self) -> Vec<Summary> {
        self.cells.iter().map(|cell| cell.summary).collect()
    }

    /// Update: adds a block, or takes it out if it is there.
    pub fn update(&mut self, id: BlockId, tag: Tag, bytes: &[u8]) {
        self.update_where(id, tag, bytes, |_| true);
    }

    /// As [`Self::update`], but the bytes go only into the cells that `wanted` picks.
    pub(crate) fn update_where(&mut self, id: BlockId, tag: Tag, bytes: &[u8], wanted: impl Fn(u32) -> bool) {
        let summary = Summary::of(&self.params, id, tag);
        for position in self.params.cells_of(id) {
            let cell = &mut self.cells[position as usize];
            cell.summary ^= summary;
            if wanted(position) {
                xor_into(&mut cell.payload, bytes);
            }
        }
    }

    /// Combine: leaves the blocks that are in exactly one of the two tables.
    pub fn combine(&mut self, other: &Self) {
        debug_assert_eq!(self.params, other.params);
        for (cell, other) in self.cells.iter_mut().zip(&other.cells) {
            cell.combine(other);
        }
    }
}

impl Params {
    /// Every cell of a table.
    pub fn all_cells(&self) -> CellSet {
        (0..self.cell_count()).collect()
    }

    /// The cells that any of `ids` goes into.
    pub fn cells_touched(&self, ids: &RangeTree) -> CellSet {
        let mut touched = CellSet::new();
        for id in ids.ids() {
            touched.extend(self.cells_of(id));
            if touched.len() == self.cell_count() as usize {
                break;
            }
        }
        touched
    }

    /// Those of `ids` that go into any of `cells`.
    pub(crate) fn sharing(&self, ids: &RangeTree, cells: &CellSet) -> RangeTree {
        ids.ids().filter(|id| self.cells_of(*id).iter().any(|cell| cells.contains(cell))).collect()
    }
}
