//! Storing and fetching blocks, and having the cluster prove them.
//!
//! The cluster must not learn which blocks share a stripe of parity. So blocks are read and written in the
//! order of their ids, and meet only in a [`stash::Stash`].

pub(crate) mod challenger;
pub(crate) mod deeds;
pub(crate) mod encode;
pub(crate) mod fetch;
pub(crate) mod lease;
pub(crate) mod outbox;
pub(crate) mod padding;
pub(crate) mod presence;
pub(crate) mod stash;
pub(crate) mod upload;
pub(crate) mod write_back;

use std::sync::Arc;

use self::challenger::Challenger;
use self::deeds::Deeds;
use crate::heads::Heads;
use crate::keys::keyring::Keyring;
use crate::platform::home::Home;
use crate::remote::Remote;

/// The longest chunk of a file. A batch always has room for one.
pub(crate) const CHUNK_BYTES_MAX: usize = 1 << 20;

/// Fetches, uploads and writes back blocks.
#[derive(Clone)]
pub(crate) struct BlockStore {
    pub keyring: Arc<Keyring>,
    pub home: Arc<Home>,
    pub remote: Arc<Remote>,
    pub heads: Arc<Heads>,
    pub challenger: Challenger,
    pub deeds: Deeds,
}
