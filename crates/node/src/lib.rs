//! A Surety node.
//!
//! Three kinds of actor run on one thread, and only decide and order:
//!
//! - the **coordinator** owns the connections and each tenant's share of memory;
//! - each **shard** owns one partition's catalog, its tenants' seats and their open uploads;
//! - the **auditor** owns the scrub schedule and the upkeep of parity, and combines shards' answers.
//!
//! Any node coordinates any request: it sends the work to the shard's replicas, among which it
//! may be itself. Requests run as tasks on the runtime's other threads; disk and arithmetic run on a bounded
//! number of blocking threads.

mod auditor;
mod boot;
mod cluster;
mod coordinator;
mod error;
mod folder;
mod http;
mod replica;
mod seat;
mod settings;
mod shard;
mod space;

use std::net::SocketAddr;
use std::sync::Arc;

use actix::{Actor, System};
use surety_disk::Disk;
use tokio::sync::oneshot;

pub use boot::import;
pub use error::NodeError;
pub use settings::Settings;
pub use surety_control::EtcdSettings;

use crate::auditor::Auditor;
use crate::coordinator::{Coordinator, Services};

/// A running node. Dropping it stops the node; all that it acknowledged is already on its disk.
#[derive(Debug)]
pub struct Node {
    addresses: Addresses,
    stop: Option<(oneshot::Sender<()>, std::thread::JoinHandle<()>)>,
}

/// Where a node listens.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Addresses {
    /// QUIC, for clients.
    pub listen: SocketAddr,
    /// `/ready` and `/metrics`.
    pub http: SocketAddr,
}

impl Node {
    /// Starts a node on threads of its own, and blocks until it takes requests. That includes
    /// waiting for etcd.
    pub fn start(settings: Settings, disk: Arc<dyn Disk>) -> Result<Self, NodeError> {
        let (report, started) = std::sync::mpsc::sync_channel(1);
        let (stop, stopped) = oneshot::channel();
        let runtime =
            tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(NodeError::Threads)?;
        let thread = std::thread::Builder::new().name("actors".into()).spawn(move || {
            // The runtime ends, and with it all work on the disk, before the folder's lock does.
            let _lock = System::with_tokio_rt(|| runtime).block_on(async {
                match run(settings, disk).await {
                    Ok((addresses, endpoint, lock)) => {
                        let _ = report.send(Ok(addresses));
                        let _ = stopped.await;
                        endpoint.close(0u32.into(), b"the node is stopping");
                        tokio::task::yield_now().await;
                        Some(lock)
                    }
                    Err(error) => report.send(Err(error)).ok().and(None),
                }
            });
        });
        let thread = thread.map_err(NodeError::Threads)?;
        let addresses =
            started.recv().map_err(|error| NodeError::Threads(std::io::Error::other(error)))??;
        Ok(Self { addresses, stop: Some((stop, thread)) })
    }

    /// Where it listens.
    pub fn addresses(&self) -> Addresses {
        self.addresses
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.stop.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

async fn run(
    settings: Settings,
    disk: Arc<dyn Disk>,
) -> Result<(Addresses, quinn::Endpoint, surety_disk::FileLock), NodeError> {
    settings.check()?;
    let http = http::Server::bind(&settings.http).await?;
    let boot::Booted { cluster, endpoint, listen, lock } = boot::boot(settings, disk).await?;
    cluster.start_membership();
    let auditor = Auditor::new(Arc::clone(&cluster)).start();
    Coordinator::new(endpoint.clone(), Services { cluster, auditor, precedence: Default::default() }).start();
    Ok((Addresses { listen, http: http.serve() }, endpoint.endpoint, lock))
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
