//! Finding lost blocks and rebuilding them: from the device's sketch, or else from the vault's parity. It also
//! keeps both up to date.

pub(crate) mod challenge;
pub(crate) mod compare;
pub(crate) mod copies;
pub(crate) mod levels;
pub(crate) mod merge;
pub(crate) mod peel;
pub(crate) mod rescue;
pub(crate) mod sample;
pub(crate) mod sketches;
pub(crate) mod sweep;

use std::sync::Arc;

use self::rescue::Rescuer;
use self::sketches::Sketches;
use crate::blocks::BlockStore;
use crate::blocks::challenger::Challenger;
use crate::blocks::deeds::Deeds;
use crate::heads::Heads;
use crate::keys::keyring::Keyring;
use crate::platform::home::Home;
use crate::remote::Remote;

/// Challenges the cluster, and mends what it has lost.
#[derive(Clone)]
pub(crate) struct Repairer {
    pub keyring: Arc<Keyring>,
    pub home: Arc<Home>,
    pub remote: Arc<Remote>,
    pub heads: Arc<Heads>,
    pub challenger: Challenger,
    pub deeds: Deeds,
    pub store: BlockStore,
    pub sketches: Sketches,
    pub rescuer: Rescuer,
}
