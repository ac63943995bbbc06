//! The numbers that are fixed for a tenant when it is added, and all that follows from them.

use crate::hash::{xxh3_64_with_seed, xxh3_128_with_seed};
use serde::{Deserialize, Serialize};

use crate::{BlockId, HEADER_BYTES};

/// q: each block goes into one cell of each of this many sub-tables.
pub(crate) const SUB_TABLES: usize = 4;

/// The size of a full batch in a vault of up to 4 TiB, which is [`VAULT_BATCHES`] of them.
const BATCH_BYTES: u32 = 256 << 20;
/// In a larger vault, a full batch is the vault's size divided by this. So a vault has 62,000 batches when it
/// has grown to 64 TiB, and 308,000 at 1 PiB.
const VAULT_BATCHES: u64 = 16_384;
/// A node keeps 64 bytes in memory for each block of an upload, so this many take 4 MiB. With blocks of 64 KiB,
/// it is also the most whose offsets in the batch fit in 32 bits.
const GROWN_BATCH_BLOCKS_MAX: u32 = 65_535;
const BLOCK_BYTES_MIN: u32 = 1 << 10;
const BLOCK_BYTES_MAX: u32 = 1 << 20;
/// Below 5 × 4 = 20 cells, two lost blocks share all their cells too often to be of use.
const DELTA_MIN: u32 = 4;
/// 5 × 8,192 cells of 48 bytes keep a table's summaries under 2 MiB.
const DELTA_MAX: u32 = 8192;
const BETA_MIN: u32 = 2;
const BETA_MAX: u32 = 1 << 22;
/// A whole table is held in memory while it is built.
const TABLE_BYTES_MAX: u64 = 128 << 20;

/// A tenant's block size, δ, β and hash salt. A value of this type is always within the limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Params {
    block_bytes: u32,
    delta: u32,
    beta: u32,
    salt: u64,
}

#[derive(Deserialize)]
struct Unchecked {
    block_bytes: u32,
    delta: u32,
    beta: u32,
    salt: u64,
}

impl TryFrom<Unchecked> for Params {
    type Error = ParamsError;

    fn try_from(raw: Unchecked) -> Result<Self, ParamsError> {
        Self::new(raw.block_bytes.into(), raw.delta, raw.beta, raw.salt)
    }
}

/// Why [`Params::new`] refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParamsError {
    /// The block size is out of range, or not a power of two.
    #[error("the block size is {0} bytes; use a power of two from 1KiB to 1MiB, such as 64KiB")]
    BlockSize(u64),
    /// δ is out of range.
    #[error("delta is {0}; use a number from {DELTA_MIN} to {DELTA_MAX}")]
    Delta(u32),
    /// β is out of range.
    #[error("beta is {0}; use a number from {BETA_MIN} to {BETA_MAX}")]
    Beta(u32),
    /// δ and the block size are each fine, but too large together.
    #[error("one sketch would take {0} MiB and the limit is 128 MiB; lower delta or the block size")]
    TableSize(u64),
}

impl Params {
    /// The block size of a tenant that asks for no other.
    pub const DEFAULT_BLOCK_BYTES: u32 = 64 << 10;
    /// The δ of a tenant that asks for no other.
    pub const DEFAULT_DELTA: u32 = 64;
    /// The β of a tenant that asks for no other.
    pub const DEFAULT_BETA: u32 = 32_768;

    /// Checks the numbers against the limits.
    pub fn new(block_bytes: u64, delta: u32, beta: u32, salt: u64) -> Result<Self, ParamsError> {
        let block_bytes = u32::try_from(block_bytes)
            .ok()
            .filter(|n| n.is_power_of_two() && (BLOCK_BYTES_MIN..=BLOCK_BYTES_MAX).contains(n))
            .ok_or(ParamsError::BlockSize(block_bytes))?;
        if !(DELTA_MIN..=DELTA_MAX).contains(&delta) {
            return Err(ParamsError::Delta(delta));
        }
        if !(BETA_MIN..=BETA_MAX).contains(&beta) {
            return Err(ParamsError::Beta(beta));
        }
        let params = Self { block_bytes, delta, beta, salt };
        match params.table_bytes() {
            ..=TABLE_BYTES_MAX => Ok(params),
            bytes => Err(ParamsError::TableSize(bytes.div_ceil(1 << 20))),
        }
    }

    /// The size of a full record: header and payload together.
    pub fn block_bytes(&self) -> usize {
        self.block_bytes as usize
    }

    /// The size of a full payload. It is a multiple of 16.
    pub fn payload_bytes(&self) -> usize {
        self.block_bytes() - HEADER_BYTES
    }

    /// δ: how many lost blocks one IBLT is sized to rebuild.
    pub fn delta(&self) -> u32 {
        self.delta
    }

    /// β: the most blocks that a leaf of the IBLT tree covers.
    pub fn beta(&self) -> u32 {
        self.beta
    }

    /// How many other blocks one replica may leave in the summaries of `blocks`. A client hashes each of their ids.
    pub fn surplus_max(&self, blocks: u64) -> u64 {
        blocks.saturating_mul(16).saturating_add(2 * u64::from(self.beta))
    }

    /// The most blocks in one batch: 256 MiB, and up to 4 GiB where blocks are larger than 4 KiB.
    pub fn batch_blocks_max(&self) -> u32 {
        (BATCH_BYTES / self.block_bytes).max(GROWN_BATCH_BLOCKS_MAX.min(u32::MAX / self.block_bytes))
    }

    /// The blocks of a full batch in a vault of `vault_blocks`. Batches grow with the vault, since each is a live range.
    #[doc(hidden)]
    pub fn batch_blocks_in(&self, vault_blocks: u64) -> u32 {
        (vault_blocks / VAULT_BATCHES)
            .clamp((BATCH_BYTES / self.block_bytes).into(), self.batch_blocks_max().into()) as u32
    }

    /// How many blocks fit in `bytes`, and at least one.
    pub fn blocks_in(&self, bytes: u64) -> u32 {
        u32::try_from(bytes / u64::from(self.block_bytes)).unwrap_or(u32::MAX).max(1)
    }

    /// m = (q + 1)·δ, rounded up to a multiple of q.
    pub fn cell_count(&self) -> u32 {
        self.sub_table_cells() * SUB_TABLES as u32
    }

    /// The size of an IBLT whose every cell is in use.
    pub fn table_bytes(&self) -> u64 {
        u64::from(self.cell_count()) * u64::from(self.block_bytes)
    }

    fn sub_table_cells(&self) -> u32 {
        ((SUB_TABLES as u32 + 1) * self.delta).div_ceil(SUB_TABLES as u32)
    }

    /// The q cells that `id` goes into, one in each sub-table.
    pub fn cells_of(&self, id: BlockId) -> [u32; SUB_TABLES] {
        let hash = xxh3_128_with_seed(&id.to_bytes(), self.salt);
        let width = self.sub_table_cells();
        std::array::from_fn(|table| {
            let word = u64::from((hash >> (32 * table)) as u32);
            table as u32 * width + ((word * u64::from(width)) >> 32) as u32
        })
    }

    /// The hash that tells a summary of one id from a summary of several.
    pub(crate) fn check_of(&self, id: BlockId) -> u64 {
        xxh3_64_with_seed(&id.to_bytes(), self.salt ^ u64::from_le_bytes(*b"id-check"))
    }

    /// The hash whose least value picks the pivot of a node of the IBLT tree.
    pub(crate) fn priority_of(&self, id: BlockId) -> u64 {
        xxh3_64_with_seed(&id.to_bytes(), self.salt ^ u64::from_le_bytes(*b"priority"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_make_320_cells_and_20_mib() {
        let params = Params::new(65_536, 64, 32_768, 0).unwrap();
        assert_eq!((params.cell_count(), params.table_bytes()), (320, 20 << 20));
    }

    #[test]
    fn a_petabyte_of_full_batches_leaves_room_among_400_000_ranges() {
        for block_bytes in [64 << 10, 1 << 20] {
            let params = Params::new(block_bytes, 16, 32_768, 0).unwrap();
            let sizes = std::iter::successors(Some(0), |blocks| {
                Some(blocks + u64::from(params.batch_blocks_in(*blocks)))
            });
            assert!(sizes.take_while(|blocks| blocks * block_bytes < 1 << 50).count() < 310_000);
            assert_eq!(u64::from(params.batch_blocks_in((4 << 40) / block_bytes)) * block_bytes, 256 << 20);
            assert!(u64::from(params.batch_blocks_max()) * block_bytes < 1 << 32);
        }
    }

    #[test]
    fn numbers_past_the_limits_are_refused() {
        assert_eq!(Params::new(64_000, 64, 64, 0), Err(ParamsError::BlockSize(64_000)));
        assert_eq!(Params::new(1 << 42, 64, 64, 0), Err(ParamsError::BlockSize(1 << 42)));
        assert_eq!(Params::new(1024, 0, 64, 0), Err(ParamsError::Delta(0)));
        assert_eq!(Params::new(1024, 64, 1, 0), Err(ParamsError::Beta(1)));
        assert_eq!(Params::new(1 << 20, 64, 64, 0), Err(ParamsError::TableSize(320)));
    }
}
