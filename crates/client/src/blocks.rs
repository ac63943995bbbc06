//! Storing and fetching blocks, and having the cluster prove them.
//!
//! The cluster must not learn which blocks share a stripe of parity. So blocks are read and written in the
//! order of their ids, and meet only in a [`stash::Stash`].

pub(crate) mod challenger;
pub(crate) mod deeds;
pub(crate) mod encode;
pub(crate) mod fetch;
pub(crate) mod lease;
pub(crate) mod padding;
pub(crate) mod presence;
pub(crate) mod stash;
pub(crate) mod upload;
