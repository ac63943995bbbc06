//! All the parts of one device, as one operation sees them.
//!
//! Each part owns its state and its locks, and uses only the parts above it in [`Session`]. Operations are
//! blocking code on a thread of their own. They hand parallel work to an [`crate::platform::ordered::Ordered`] window.

use std::sync::Arc;

use surety_env::WaitMutex;

use crate::blocks::BlockStore;
use crate::blocks::challenger::Challenger;
use crate::blocks::deeds::Deeds;
use crate::heads::Heads;
use crate::index::Indexer;
use crate::index::paged::store::PageStore;
use crate::keys::keyring::Keyring;
use crate::options::Progress;
use crate::platform::block_cache::BlockCache;
use crate::platform::cache::Cache;
use crate::platform::home::Home;
use crate::remote::Remote;
use crate::repair::Repairer;
use crate::repair::rescue::Rescuer;
use crate::repair::sketches::Sketches;

#[derive(Clone)]
pub(crate) struct Session {
    pub keyring: Arc<Keyring>,
    pub home: Arc<Home>,
    pub progress: Progress,
    pub remote: Arc<Remote>,
    pub heads: Arc<Heads>,
    pub challenger: Challenger,
    pub deeds: Deeds,
    pub store: BlockStore,
    pub sketches: Sketches,
    pub rescuer: Rescuer,
    pub repairer: Repairer,
    pub indexer: Indexer,
    /// Held by an operation that commits, before any part's lock. It owns the cache's rows about unfinished uploads.
    pub writing: Arc<WaitMutex<()>>,
    /// Keeps [`Indexer::of_device`] alive.
    device_indexer: Arc<Indexer>,
}

impl Session {
    pub(crate) fn new(
        keyring: Arc<Keyring>,
        home: Arc<Home>,
        remote: Remote,
        cache: Cache,
        blocks: BlockCache,
        progress: Progress,
    ) -> Self {
        let remote = Arc::new(remote);
        let heads = Arc::new(Heads::new(keyring.clone(), home.clone(), remote.clone(), cache));
        let challenger = Challenger {
            keyring: keyring.clone(),
            home: home.clone(),
            progress: progress.clone(),
            remote: remote.clone(),
        };
        let deeds = Deeds { keyring: keyring.clone(), home: home.clone(), remote: remote.clone() };
        let store = BlockStore {
            keyring: keyring.clone(),
            home: home.clone(),
            remote: remote.clone(),
            heads: heads.clone(),
            challenger: challenger.clone(),
            deeds: deeds.clone(),
        };
        let sketches = Sketches {
            keyring: keyring.clone(),
            home: home.clone(),
            remote: remote.clone(),
            heads: heads.clone(),
            unsaved: Arc::default(),
        };
        let rescuer = Rescuer {
            keyring: keyring.clone(),
            heads: heads.clone(),
            store: store.clone(),
            sketches: sketches.clone(),
            state: Arc::default(),
        };
        let repairer = Repairer {
            keyring: keyring.clone(),
            home: home.clone(),
            remote: remote.clone(),
            heads: heads.clone(),
            challenger: challenger.clone(),
            deeds: deeds.clone(),
            store: store.clone(),
            sketches: sketches.clone(),
            rescuer: rescuer.clone(),
        };
        let device_indexer = Arc::new_cyclic(|own| Indexer {
            keyring: keyring.clone(),
            home: home.clone(),
            remote: remote.clone(),
            heads: heads.clone(),
            challenger: challenger.clone(),
            store: store.clone(),
            sketches: sketches.clone(),
            rescuer: rescuer.clone(),
            repairer: repairer.clone(),
            pages: Arc::new(PageStore::new(blocks)),
            of_device: own.clone(),
        });
        let indexer = Indexer::clone(&device_indexer);
        Self {
            keyring,
            home,
            progress,
            remote,
            heads,
            challenger,
            deeds,
            store,
            sketches,
            rescuer,
            repairer,
            indexer,
            writing: Arc::default(),
            device_indexer,
        }
    }

    /// The same device, without what an earlier operation has learnt of lost blocks.
    pub(crate) fn for_new_operation(&self) -> Self {
        let indexer = self.device_indexer.for_new_operation();
        Self { rescuer: indexer.rescuer.clone(), repairer: indexer.repairer.clone(), indexer, ..self.clone() }
    }
}
