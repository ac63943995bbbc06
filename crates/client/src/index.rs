//! Commits, and the index of names, versions and chunks that replaying them gives.

pub(crate) mod body;
pub(crate) mod commit;
pub(crate) mod op;
pub(crate) mod reader;
pub(crate) mod record;
pub(crate) mod replay;
pub(crate) mod rows;
pub(crate) mod spool;
pub(crate) mod times;
