//! Commits, and the index of names, versions and chunks that replaying them gives.

pub(crate) mod append;
mod apply;
mod bodies;
pub(crate) mod body;
pub(crate) mod commit;
pub(crate) mod extract;
pub(crate) mod marks;
pub(crate) mod op;
pub(crate) mod paged;
pub(crate) mod reader;
pub(crate) mod record;
pub(crate) mod replay;
pub(crate) mod rows;
pub(crate) mod snapshot;
pub(crate) mod spool;
pub(crate) mod times;
pub(crate) mod upgrade;

use std::sync::{Arc, Weak};

use self::paged::store::PageStore;
use crate::blocks::BlockStore;
use crate::blocks::challenger::Challenger;
use crate::heads::Heads;
use crate::keys::keyring::Keyring;
use crate::platform::home::Home;
use crate::remote::Remote;
use crate::repair::Repairer;
use crate::repair::rescue::Rescuer;
use crate::repair::sketches::Sketches;

/// Stores and loads commits, and replays them into the cache.
#[derive(Clone)]
pub(crate) struct Indexer {
    pub keyring: Arc<Keyring>,
    pub home: Arc<Home>,
    pub remote: Arc<Remote>,
    pub heads: Arc<Heads>,
    pub challenger: Challenger,
    pub store: BlockStore,
    pub sketches: Sketches,
    pub rescuer: Rescuer,
    pub repairer: Repairer,
    pub pages: Arc<PageStore>,
    /// The device's own, from which an index that outlives its operation can start another.
    pub of_device: Weak<Self>,
}

impl Indexer {
    /// The same, without what an earlier operation has learnt of lost blocks.
    pub(crate) fn for_new_operation(&self) -> Self {
        let rescuer = Rescuer { state: Arc::default(), ..self.rescuer.clone() };
        let repairer = Repairer { rescuer: rescuer.clone(), ..self.repairer.clone() };
        Self { rescuer, repairer, ..self.clone() }
    }
}
