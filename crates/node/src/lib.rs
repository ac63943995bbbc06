//! A Surety node.
//!
//! A request goes down through these parts, and each uses only those below it:
//!
//! | part | its job |
//! |---|---|
//! | `server` | connections, authentication and limits |
//! | `coordinator` | an actor: routes requests, counts majorities, and commits heads |
//! | `auditor` | an actor: answers challenges with combined proofs and IBLTs, and runs scrubs |
//! | `replication` | one replica's work, comparing replicas, and moves |
//! | `shard` | an actor for each shard: the only owner of its partitions and their IBLT trees |
//! | `membership` | the layout, the other nodes, and heartbeats |
//! | `data_folder` | the node's own files and bucket, and the health of its disk |
//!
//! A node with several disks has one server, and all the other parts for each disk.
//!
//! The actors share one thread, and only decide and order. Their tasks run on the runtime's other threads,
//! and disk work and arithmetic on a bounded number of blocking threads.

mod actor;
mod auditor;
mod boot;
mod coordinator;
mod counters;
mod data_folder;
mod disk_member;
mod disks;
mod error;
mod import;
mod jobs;
mod local;
mod membership;
mod node_thread;
mod progress;
mod replication;
mod running;
mod server;
mod settings;
mod shard;

use std::net::SocketAddr;
use std::sync::Arc;

pub use boot::bucket::rebuild_from_bucket;
pub use error::NodeError;
pub use import::{import, rebuild};
pub use local::LocalFolder;
pub use running::RunningNode;
pub use settings::{Platform, Scrubbing, Settings};
pub use surety_control::EtcdSettings;
use surety_env::Disk;
use surety_transport::Quic;

use crate::node_thread::NodeThread;
use crate::running::Reloader;
use crate::server::http::HttpServer;

/// A node on threads of its own, with QUIC and HTTP. Dropping it lets the requests under way end, and stops it. All that it acknowledged is already on its disk.
pub struct Node {
    addresses: Addresses,
    reloader: Reloader,
    _thread: NodeThread,
}

/// Where a node listens.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Addresses {
    /// QUIC, for clients.
    pub listen: SocketAddr,
    /// The status page, `/ready` and `/metrics`.
    pub http: SocketAddr,
}

impl Node {
    /// Starts a node on threads of its own, and blocks until it takes requests. That includes
    /// waiting for etcd.
    pub fn start(settings: Settings, disk: Arc<dyn Disk>) -> Result<Self, NodeError> {
        let (thread, (addresses, reloader)) = NodeThread::start(async move || {
            let (node, addresses) = start(settings, disk).await?;
            let reloader = node.reloader();
            Ok((node, (addresses, reloader)))
        })?;
        Ok(Self { addresses, reloader, _thread: thread })
    }

    /// Changes the schedule of scrubs, also for one that is under way. [`Settings::check`] must have passed it.
    pub fn set_scrubbing(&self, scrubbing: Scrubbing) {
        self.reloader.set_scrubbing(scrubbing);
    }

    /// Logs in to etcd again, with the certificates and the password of `settings`.
    pub fn set_etcd_credentials(&self, settings: &EtcdSettings) {
        self.reloader.set_etcd_credentials(settings);
    }

    /// Where it listens.
    pub fn addresses(&self) -> Addresses {
        self.addresses
    }
}

async fn start(settings: Settings, disk: Arc<dyn Disk>) -> Result<(RunningNode, Addresses), NodeError> {
    settings.check()?;
    let http = HttpServer::bind(&settings.http).await?;
    let node = RunningNode::start(settings, Platform::new(disk, Arc::new(Quic))).await?;
    let addresses = Addresses { listen: node.address(), http: http.address };
    node.tasks.spawn(http.serve(Arc::clone(&node.server)));
    node.leave_address(None);
    tracing::info!(listen = %addresses.listen, http = %addresses.http, version = env!("CARGO_PKG_VERSION"), "started");
    Ok((node, addresses))
}
