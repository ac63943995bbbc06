//! The shards that a node has open. It opens one when it first gets a replica of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use actix::Addr;
use parking_lot::RwLock;
use surety_env::{TaskSet, spawn_blocking};
use surety_sketch::ShardId;
use surety_store::Shard;
use tokio::sync::{mpsc, oneshot};

use super::actor::ShardActor;
use super::workers::Workers;
use crate::actor::start;
use crate::data_folder::DataFolder;
use crate::data_folder::space::Space;
use crate::error::Outcome;

pub(super) struct OpenShard {
    pub actor: Addr<ShardActor>,
    pub reads: Arc<AtomicU64>,
}

pub(super) type OpenShards = Arc<RwLock<BTreeMap<ShardId, OpenShard>>>;

/// A shard to open, and who waits for that.
pub(super) type Order = (ShardId, oneshot::Sender<Outcome<()>>);

/// Starts shard actors, which must happen on the actors' thread, and owns them.
pub(super) struct Opener {
    open: OpenShards,
    folder: Arc<DataFolder>,
    space: Arc<Space>,
    workers: Arc<Workers>,
    actors: TaskSet,
}

impl Opener {
    pub(super) fn new(open: OpenShards, folder: Arc<DataFolder>, space: Arc<Space>) -> Self {
        Self { open, folder, space, workers: Arc::new(Workers::new()), actors: TaskSet::default() }
    }

    pub(super) fn start_actor(&self, shard: Shard) {
        let id = shard.id();
        let reads = shard.read_counter();
        let actor = start(&self.actors, |address| {
            ShardActor::new(shard, address, Arc::clone(&self.space), Arc::clone(&self.workers))
        });
        self.open.write().insert(id, OpenShard { actor, reads });
    }

    /// Takes one order at a time, so that no shard is opened twice.
    pub(super) async fn serve(self, mut orders: mpsc::Receiver<Order>) {
        while let Some((id, responder)) = orders.recv().await {
            let is_open = self.open.read().contains_key(&id);
            let _ = responder.send(if is_open { Ok(()) } else { self.open(id).await });
        }
    }

    async fn open(&self, id: ShardId) -> Outcome<()> {
        let folder = Arc::clone(&self.folder);
        let open = move || {
            let dir = folder.shard_dir(id.0);
            // If this fails, the shard opens as unusable, and says why.
            let _ = Shard::create(&*folder.disk, &dir);
            folder.open_shard(id)
        };
        self.start_actor(spawn_blocking(open).await??);
        Ok(())
    }
}
