//! IBLT trees on disk: one file for each node of a tree.

mod backing;
mod cell_file;
mod node_file;
mod quota;

pub(crate) use self::backing::{Notes, TreeFiles, scan};
pub use self::cell_file::CellFile;
pub use self::node_file::NodeFile;
pub use quota::TableQuota;
pub(crate) use quota::{MemoryTable, Permit};
