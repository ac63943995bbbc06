//! A level, as a head describes it. Nothing in it is secret.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use surety_sketch::{BlockId, RangeTree};

use crate::code::Check;
use crate::policy::{STRIPE_BYTES_MAX, level_blocks_max};

/// Names a level, and makes its permutations differ from those of every other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Salt(#[serde(with = "serde_bytes")] pub [u8; 16]);

/// How a level is cut. Every row has one block of each stripe; the last row of data may have gaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// The length of a row.
    pub stripes: usize,
    /// A stripe's blocks of data.
    pub data_rows: usize,
    /// A stripe's blocks of parity, and so the number of blocks that it can lose.
    pub parity_rows: usize,
}

impl Shape {
    /// The length of a stripe.
    pub fn rows(&self) -> usize {
        self.data_rows + self.parity_rows
    }
}

/// Blocks that were encoded together, and their parity.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Level {
    /// Its name.
    pub salt: Salt,
    /// The vault's setting when it was encoded.
    pub percent: u8,
    /// The blocks that it protects. They fill the rows in the order of their ids.
    pub data: RangeTree,
    /// The lengths of the blocks that are not full, by their rank in `data`.
    pub short: BTreeMap<u32, u32>,
    /// The batches of its parity, in the order of the rows.
    pub parity: Vec<RangeTree>,
    /// One for each stripe.
    pub checks: Vec<Check>,
}

impl Level {
    /// How it is cut.
    pub fn shape(&self) -> Shape {
        let stripes = self.checks.len().max(1);
        let parity = self.parity.iter().map(RangeTree::len).fold(0, u64::saturating_add);
        Shape {
            stripes,
            data_rows: (self.data.len() as usize).div_ceil(stripes),
            parity_rows: parity as usize / stripes,
        }
    }

    /// The blocks of its parity.
    pub fn parity_blocks(&self) -> RangeTree {
        self.parity.iter().flat_map(RangeTree::ranges).collect()
    }

    /// Its data and its parity.
    pub fn blocks(&self) -> RangeTree {
        self.data.union(&self.parity_blocks())
    }

    /// Its blocks, row by row, with `None` for a gap.
    pub fn rows(&self) -> Vec<Option<BlockId>> {
        let Shape { stripes, data_rows, .. } = self.shape();
        let mut rows = Vec::from_iter(self.data.ids().map(Some));
        rows.resize(stripes * data_rows, None);
        rows.extend(self.parity.iter().flat_map(RangeTree::ids).map(Some));
        rows
    }

    /// Whether it is consistent, and small enough to decode.
    pub(crate) fn is_sound(&self, block_bytes: usize) -> bool {
        let shape = self.shape();
        let parity = self.parity_blocks();
        let listed = self.parity.iter().map(RangeTree::len).fold(0, u64::saturating_add);
        (1..=level_blocks_max(block_bytes)).contains(&self.data.len())
            && (1..=self.data.len()).contains(&(self.checks.len() as u64))
            && (1..=2 * level_blocks_max(block_bytes)).contains(&listed)
            && listed == parity.len()
            && listed == (shape.parity_rows * shape.stripes) as u64
            && shape.rows() * block_bytes <= 3 * STRIPE_BYTES_MAX
            && self.parity.iter().all(|part| !part.is_empty())
            && self.short.keys().all(|rank| u64::from(*rank) < self.data.len())
            && !parity.intersects(&self.data)
    }
}
