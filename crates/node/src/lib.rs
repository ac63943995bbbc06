//! A Surety node.
//!
//! Three kinds of actor run on one thread, and only decide and order:
//!
//! - the **coordinator** owns the connections and each tenant's share of memory;
//! - each **shard** owns its catalog, its tenants' seats and their open uploads;
//! - the **auditor** owns the scrub schedule and the upkeep of parity, and combines shards' answers.
//!
//! Any node coordinates any request: it sends the work to the shard's replicas, among which it
//! may be itself. Requests run as tasks on the runtime's other threads; disk and arithmetic run on a bounded
//! number of blocking threads.

mod actor;
mod auditor;
mod boot;
mod capacity;
mod cluster;
mod coordinator;
mod disk_health;
mod error;
mod folder;
mod http;
mod import;
mod recovery;
mod replica;
mod settings;
mod shard;
mod space;

use std::net::SocketAddr;
use std::sync::Arc;

use actix::{Actor, System};
pub use error::NodeError;
pub use import::{import, rebuild};
pub use settings::{Scrubbing, Settings};
pub use surety_control::EtcdSettings;
use surety_env::Disk;
use surety_transport::Listener;
use tokio::sync::oneshot;

use crate::auditor::Auditor;
use crate::coordinator::{Coordinator, Services};

/// A running node. Dropping it lets the requests under way end, and stops it. All that it acknowledged is already on its disk.
pub struct Node {
    addresses: Addresses,
    cluster: std::sync::Weak<cluster::Cluster>,
    stop: Option<(oneshot::Sender<()>, std::thread::JoinHandle<()>)>,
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
        let (report, started) = std::sync::mpsc::sync_channel(1);
        let (stop, stopped) = oneshot::channel();
        let runtime =
            tokio::runtime::Builder::new_multi_thread().enable_all().build().map_err(NodeError::Threads)?;
        let thread = std::thread::Builder::new().name("actors".into()).spawn(move || {
            // The runtime ends, and with it all work on the disk, before the folder's lock does.
            let _lock = System::with_tokio_rt(|| runtime).block_on(async {
                match run(settings, disk).await {
                    Ok((addresses, services, endpoint, lock)) => {
                        let _ = report.send(Ok((addresses, Arc::downgrade(&services.cluster))));
                        let _ = stopped.await;
                        tracing::info!("stopping once the requests under way have ended");
                        let drained =
                            tokio::time::timeout(services.cluster.settings.drain_timeout, services.drain())
                                .await;
                        tracing::info!(drained = drained.is_ok(), "stopped");
                        endpoint.close("the node is stopping");
                        tokio::task::yield_now().await;
                        Some(lock)
                    }
                    Err(error) => report.send(Err(error)).ok().and(None),
                }
            });
        });
        let thread = thread.map_err(NodeError::Threads)?;
        let (addresses, cluster) =
            started.recv().map_err(|error| NodeError::Threads(std::io::Error::other(error)))??;
        Ok(Self { addresses, cluster, stop: Some((stop, thread)) })
    }

    /// Changes the schedule of scrubs, also for one that is under way. [`Settings::check`] must have passed it.
    pub fn set_scrubbing(&self, scrubbing: Scrubbing) {
        self.cluster.upgrade().into_iter().for_each(|cluster| *cluster.scrubbing.lock() = scrubbing);
    }

    /// Logs in to etcd again, with the certificates and the password of `settings`.
    pub fn set_etcd_credentials(&self, settings: &EtcdSettings) {
        if let Some(cluster) = self.cluster.upgrade()
            && let cluster::Backend::Etcd(etcd) = &cluster.backend
        {
            etcd.set_credentials(settings);
        }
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
) -> Result<(Addresses, Arc<Services>, Arc<dyn Listener>, surety_env::FileLock), NodeError> {
    settings.check()?;
    let http = http::Server::bind(&settings.http).await?;
    let boot::Booted { cluster, endpoint, listen, lock } = boot::boot(settings, disk).await?;
    cluster.start_membership();
    cluster.start_file_checks();
    let auditor = Auditor::new(Arc::clone(&cluster)).start();
    let services = Services::new(cluster, auditor);
    Coordinator::new(endpoint.clone(), Arc::clone(&services)).start();
    let http = http.serve(Arc::clone(&services));
    tracing::info!(%listen, %http, version = env!("CARGO_PKG_VERSION"), "started");
    Ok((Addresses { listen, http }, services, endpoint, lock))
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
