//! Commits, and the index that replaying them gives.

pub(crate) mod body;
pub(crate) mod commit;
pub(crate) mod index;
pub(crate) mod keys;
pub(crate) mod op;
pub(crate) mod record;
pub(crate) mod replay;
mod rows;
pub(crate) mod spool;
pub(crate) mod times;
