//! The sizes of levels, stripes and batches. A level records its own shape, so these may change;
//! but readers refuse what is past the two maxima, so raising one needs a new version of the format.

use std::ops::RangeInclusive;

use surety_sketch::RangeTree;

use crate::level::{Level, Shape};

/// The shares of parity that a vault can have, in percent.
pub const PERCENTS: RangeInclusive<u8> = 5..=100;
/// A stripe's data is in memory while it is encoded or decoded.
pub(crate) const STRIPE_BYTES_MAX: usize = 40 << 20;
/// Stripes have this much data, or as much more as it takes to have [`STRIPE_PARITY_BLOCKS`].
const STRIPE_DATA_BLOCKS: usize = 128;
const STRIPE_PARITY_BLOCKS: usize = 32;

/// A level has at most 1 GiB of data, which waits on the device's disk while it is encoded, and 16,384 blocks.
pub(crate) fn level_blocks_max(block_bytes: usize) -> u64 {
    ((1 << 30) / block_bytes as u64).min(1 << 14)
}

/// How a vault with a given share of parity encodes its blocks.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// The share, among [`PERCENTS`].
    pub percent: u8,
    block_bytes: usize,
}

impl Policy {
    /// `None` if `percent` is not among [`PERCENTS`].
    pub fn new(percent: u8, block_bytes: usize) -> Option<Self> {
        PERCENTS.contains(&percent).then_some(Self { percent, block_bytes })
    }

    /// The most blocks of data in a level. A level of half as many is full, and merges no further.
    pub fn level_blocks_max(&self) -> u64 {
        level_blocks_max(self.block_bytes)
    }

    /// The most blocks that one batch may have among `blocks`, if losing it is to cost no extra parity.
    pub fn batch_blocks_max(&self, blocks: u64) -> u64 {
        blocks.min(self.level_blocks_max()) * u64::from(self.percent) / 100
    }

    /// The size of the next batch of an upload that has `in_level` blocks in the level that it is
    /// filling, and `in_all` altogether. Nobody knows when the upload will end, so batches grow with it.
    pub fn next_batch_blocks(&self, in_level: u64, in_all: u64) -> u64 {
        let largest = self.batch_blocks_max(self.level_blocks_max() / 2);
        self.batch_blocks_max(in_level).max(in_all / 64).min(largest)
    }

    /// How to cut `data`, which must not be empty.
    pub fn shape(&self, data: &RangeTree) -> Shape {
        let percent = usize::from(self.percent);
        let blocks = data.len() as usize;
        let longest = STRIPE_DATA_BLOCKS.max(STRIPE_PARITY_BLOCKS * 100 / percent);
        let stripes = blocks.div_ceil(longest.min(STRIPE_BYTES_MAX / self.block_bytes));
        let data_rows = blocks.div_ceil(stripes);

        let mut rank = 0;
        let mut in_one_batch = 0;
        for batch in data.batches() {
            let first_row = rank / stripes;
            rank += data.within(batch.whole()).map(|range| range.len() as usize).sum::<usize>();
            in_one_batch = in_one_batch.max((rank - 1) / stripes + 1 - first_row);
        }
        // With this floor, a short stripe too outlasts the random loss of a fifth of `percent`.
        let floor = 4 + (data_rows * percent / 10).isqrt();
        let parity_rows = (data_rows * percent).div_ceil(100).max(floor).max(in_one_batch);
        Shape { stripes, data_rows, parity_rows }
    }

    /// Which of `levels`, each with the number of blocks that it still needs, to merge with `fresh`
    /// blocks, so that sizes go on doubling. At most `budget` blocks are read for it.
    pub fn carry<'a>(&self, mut levels: Vec<(u64, &'a Level)>, fresh: u64, budget: u64) -> Vec<&'a Level> {
        let limit = self.level_blocks_max().min(fresh + budget);
        levels.retain(|(blocks, _)| *blocks < self.level_blocks_max() / 2);
        levels.sort_by_key(|(blocks, _)| *blocks);
        let mut sum = fresh;
        let mut count = 0;
        for (at, (blocks, _)) in levels.iter().enumerate() {
            if sum + blocks > limit {
                break;
            }
            if blocks.checked_ilog2() <= sum.checked_ilog2() {
                count = at + 1;
            }
            sum += blocks;
        }
        levels[..count].iter().map(|(_, level)| *level).collect()
    }
}
