//! The vault's chain of heads: following it, and adding to it.

pub(crate) mod chain;
mod epochs;
pub(crate) mod expose;
pub(crate) mod follow;
pub(crate) mod publish;

use std::sync::Arc;

use parking_lot::Mutex;
use surety_env::WaitMutex;

use self::chain::Chain;
use crate::keys::keyring::Keyring;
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
        }
    }
}
