//! The mathematics of Surety's sketches. Nothing here does I/O or knows a runtime.
//!
//! - [`BlockId`] and [`Record`]: what a block is called, and how it is laid out.
//! - [`RangeTree`]: a set of block ids, as a balanced tree of ranges with counts.
//! - [`Iblt`]: an invertible Bloom lookup table over blocks.
//! - [`IbltTree`]: the protected Cartesian tree of IBLTs that each shard keeps for each tenant.

mod epoch;
pub mod hash;
mod iblt;
mod id;
mod params;
mod peel;
mod ranges;
mod record;
mod scope;
mod shape;
mod tree;
mod xor;

#[doc(hidden)]
pub use epoch::Epoch;
pub use iblt::{Cell, CellSet, Iblt, Summary};
pub use id::{BatchId, BlockId, BlockRange, ShardId, TenantId};
pub use params::{Params, ParamsError};
pub use peel::{PeelPlan, Peeled};
pub use ranges::{RangeTree, RangesError};
pub use record::{HEADER_BYTES, LENGTH_BYTES, Record, RecordError, Records, Tag};
#[doc(hidden)]
pub use scope::ScopeId;
pub use shape::NodeKind;
pub use tree::{Backing, Constructed, IbltTree, TableRequest, TreeNode, TreeNodeId, VerifyLevel};
pub use xor::{XorKernel, xor_into};
