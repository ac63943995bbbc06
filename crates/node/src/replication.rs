//! Keeping a shard's replicas alike.
//!
//! Blocks are written once and deleted once, so replicas need no leader and no order of events. A replica
//! that has missed something takes the others' tombstones, and then the blocks that it neither has nor has deleted.
//! It takes none of a batch that the control plane has cleared away.

mod anti_entropy;
mod copier;
mod digests;
mod head_logs;
mod holdings;
mod metadata;
mod metadata_mirror;
mod moves;
mod prove;
mod replica;
mod router;

use std::sync::Arc;

pub(crate) use self::anti_entropy::AntiEntropy;
pub(crate) use self::copier::Copier;
pub(crate) use self::digests::ShardDigests;
pub(crate) use self::head_logs::{Depth, fetch_newer_logs};
pub(crate) use self::metadata_mirror::MetadataMirror;
pub(crate) use self::moves::Moves;
pub(crate) use self::replica::Replica;
pub(crate) use self::router::{Gather, Router, placement_of};
use crate::data_folder::space::Space;
use crate::membership::{ClusterView, Peers};
use crate::shard::Shards;

/// The parts of replication. Each uses only those before it.
#[derive(Clone)]
pub(crate) struct Replication {
    pub mirror: Arc<MetadataMirror>,
    pub digests: Arc<ShardDigests>,
    pub copier: Arc<Copier>,
    pub replica: Replica,
    pub router: Router,
    pub moves: Moves,
    pub anti_entropy: AntiEntropy,
}

impl Replication {
    pub(crate) fn new(
        view: &Arc<ClusterView>,
        peers: &Arc<Peers>,
        shards: &Shards,
        space: &Arc<Space>,
        move_bytes_per_second: u64,
    ) -> Self {
        let mirror = Arc::new(MetadataMirror::new(view.clone(), shards.clone(), space.clone()));
        let digests = Arc::new(ShardDigests::new(view.clone(), shards.clone()));
        let copier = Arc::new(Copier::new(view.clone(), peers.clone(), space.clone(), move_bytes_per_second));
        let replica = Replica {
            view: view.clone(),
            shards: shards.clone(),
            space: space.clone(),
            copier: copier.clone(),
            mirror: mirror.clone(),
        };
        let router = Router { view: view.clone(), peers: peers.clone(), local: replica.clone() };
        let moves = Moves {
            view: view.clone(),
            peers: peers.clone(),
            shards: shards.clone(),
            copier: copier.clone(),
            mirror: mirror.clone(),
        };
        let anti_entropy = AntiEntropy {
            view: view.clone(),
            peers: peers.clone(),
            shards: shards.clone(),
            copier: copier.clone(),
            mirror: mirror.clone(),
            digests: digests.clone(),
            moves: moves.clone(),
        };
        Self { mirror, digests, copier, replica, router, moves, anti_entropy }
    }
}
