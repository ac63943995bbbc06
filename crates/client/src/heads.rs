//! The vault's chain of heads: following it, and adding to it.

pub(crate) mod chain;
mod cluster_key;
mod epochs;
pub(crate) mod expose;
pub(crate) mod follow;
pub(crate) mod parts;
pub(crate) mod publish;

use std::sync::Arc;

use parking_lot::Mutex;
use surety_env::WaitMutex;
use surety_sketch::Epoch;

use self::chain::Chain;
use self::parts::ScopeLists;
use crate::keys::keyring::Keyring;
use crate::keys::scopes::Scopes;
use crate::platform::cache::Cache;
use crate::platform::home::Home;
use crate::remote::Remote;

/// A device's view of the chain of heads. It owns the cache that holds them.
pub(crate) struct Heads {
    pub keyring: Arc<Keyring>,
    pub home: Arc<Home>,
    pub remote: Arc<Remote>,
    pub cache: Cache,
    /// The chain as this device last saw it. It stays whole while the cache is rebuilt.
    last_chain: Mutex<Chain>,
    catching_up: WaitMutex<()>,
    opened_scopes: Mutex<OpenedScopes>,
}

/// The lists of scopes that were last decrypted, and what they gave.
#[derive(Default)]
struct OpenedScopes {
    lists: ScopeLists,
    /// The keyring's newest epoch at the time. The secrets of a later one may open more of the lists.
    epoch: Epoch,
    scopes: Scopes,
}

impl Heads {
    pub(crate) fn new(keyring: Arc<Keyring>, home: Arc<Home>, remote: Arc<Remote>, cache: Cache) -> Self {
        let last_chain =
            cache.db().snapshot().ok().and_then(|rows| Chain::read(&keyring, &rows).ok()).unwrap_or_default();
        Self {
            keyring,
            home,
            remote,
            cache,
            last_chain: last_chain.into(),
            catching_up: WaitMutex::default(),
            opened_scopes: Mutex::default(),
        }
    }

    /// The scopes that this device knows `chain` to have. The keyring can derive their secrets from now on.
    pub(crate) fn scopes_of(&self, chain: &Chain) -> Scopes {
        self.open_scopes(&chain.scope_lists)
    }

    /// The same for the chain as this device last saw it.
    pub(crate) fn cached_scopes(&self) -> Scopes {
        self.open_scopes(&self.last_chain.lock().scope_lists)
    }

    fn open_scopes(&self, lists: &ScopeLists) -> Scopes {
        let epoch = self.keyring.epoch();
        let mut opened = self.opened_scopes.lock();
        if opened.lists != *lists || opened.epoch != epoch {
            *opened = OpenedScopes { lists: lists.clone(), epoch, scopes: lists.open(&self.keyring) };
            self.keyring.ciphers().iter().for_each(|ciphers| ciphers.add_scopes(&opened.scopes));
        }
        opened.scopes.clone()
    }
}
