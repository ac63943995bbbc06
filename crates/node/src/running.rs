//! Putting a node's parts together, and stopping it.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use surety_control::EtcdSettings;
use surety_env::{FileLock, TaskSet, spawn_local};
use surety_proof::SecretKey;
use surety_transport::{Listener, Socket};
use tokio::time::{sleep, timeout};

use crate::boot::{Host, boot};
use crate::data_folder::opening::leave_address;
use crate::disks::Disks;
use crate::membership::{Backend, SharedAuthority};
use crate::server::Server;
use crate::{NodeError, Platform, Scrubbing, Settings};

/// How often a node that waits for other processes looks at them.
const GUESTS_POLL: Duration = Duration::from_millis(5);

/// A node on the calling thread, which must be running a `tokio::task::LocalSet`. It has no HTTP port.
///
/// Dropping it stops its actors and jobs at once. All that it has acknowledged is already on its disk.
pub struct RunningNode {
    address: SocketAddr,
    listeners: Vec<Arc<dyn Listener>>,
    host: Arc<Host>,
    disks: Arc<Disks>,
    pub(crate) server: Arc<Server>,
    pub(crate) tasks: TaskSet,
}

/// Changes the settings that can change while a node runs.
#[derive(Clone)]
pub(crate) struct Reloader {
    server: Weak<Server>,
    host: Weak<Host>,
}

impl Reloader {
    pub(crate) fn set_scrubbing(&self, scrubbing: Scrubbing) {
        for coordinator in self.server.upgrade().iter().flat_map(|server| server.coordinators()) {
            coordinator.services.auditor.set_schedule(scrubbing);
        }
    }

    pub(crate) fn set_etcd_credentials(&self, settings: &EtcdSettings) {
        if let Some(host) = self.host.upgrade()
            && let Backend::Etcd(etcd) = &host.control_store.backend
        {
            etcd.set_credentials(settings);
        }
    }
}

impl RunningNode {
    /// Returns once the node takes requests. That includes waiting for the control plane, and for its bucket.
    pub async fn start(settings: Settings, platform: Platform) -> Result<Self, NodeError> {
        settings.check()?;
        let (host, socket, booted) = boot(Arc::new(settings), platform).await?;
        let host = Arc::new(host);
        let disks = Arc::new(Disks::start(Arc::clone(&host), booted).await?);
        let server = Arc::clone(&disks.server);
        let mut node = Self {
            address: socket.address(),
            listeners: Vec::new(),
            host,
            disks,
            server,
            tasks: TaskSet::default(),
        };
        node.listen(socket)?;
        if node.host.settings.has_several_disks() {
            node.tasks.add(spawn_local(Arc::clone(&node.disks).supervise()));
        }
        Ok(node)
    }

    /// Takes connections on one more socket.
    pub(crate) fn listen(&mut self, socket: Box<dyn Socket>) -> Result<(), NodeError> {
        let authority = self.host.authority.clone();
        let key = self.disks.key.clone();
        let lifetime = self.host.settings.certificate_lifetime;
        let address = socket.address().to_string();
        let listener = socket.listen(&authority.get()?.node(key.clone(), lifetime)?);
        let listener = listener.map_err(|error| NodeError::Listen { setting: "listen", address, error })?;
        self.tasks.spawn(keep_certified(Arc::clone(&listener), authority, key, lifetime));
        self.tasks.spawn(Arc::clone(&self.server).serve(Arc::clone(&listener)));
        self.listeners.push(listener);
        Ok(())
    }

    /// Where it takes connections.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Says in its folders where this machine's other processes reach it: at `address`, or else at its own.
    pub(crate) fn leave_address(&self, address: Option<String>) {
        for folder in self.server.coordinators().iter().map(|coordinator| &coordinator.services.view.folder) {
            leave_address(&*folder.disk, &folder.data, address.as_ref().unwrap_or(&folder.own_address));
        }
    }

    pub(crate) fn reloader(&self) -> Reloader {
        Reloader { server: Arc::downgrade(&self.server), host: Arc::downgrade(&self.host) }
    }

    /// Its folders stay locked for as long as these are held.
    pub(crate) fn locks(&self) -> Vec<Arc<FileLock>> {
        self.disks.locks()
    }

    /// Does the maintenance that a node which lived longer would do later. It then waits for a moment at which no
    /// other process has a request or an upload under way, and closes every connection.
    pub(crate) async fn finish(&self) {
        let coordinators = self.server.coordinators();
        for shards in coordinators.iter().map(|coordinator| &coordinator.services.shards) {
            match shards.finish_maintenance().await {
                Err(fault) if !fault.is_unwritable() => {
                    tracing::warn!("the vault's sketches are brought up to date next time: {fault}")
                }
                _ => {}
            }
        }
        loop {
            // Requests are turned away only for the second look, which an upload may have begun just before.
            if !self.has_uploads().await
                && let Some(_drained) = self.server.try_drain()
                && !self.has_uploads().await
            {
                return self.close().await;
            }
            sleep(GUESTS_POLL).await;
        }
    }

    /// The drafts of a client that has gone do not count.
    async fn has_uploads(&self) -> bool {
        let mut has_drafts = false;
        for coordinator in self.server.coordinators().iter().filter(|_| self.server.has_connections()) {
            has_drafts |= coordinator.services.shards.has_drafts().await.unwrap_or(false);
        }
        has_drafts
    }

    /// Turns new requests away, waits a bounded time for those under way, and closes every connection.
    pub async fn drain(&self) {
        tracing::info!("stopping once the requests under way have ended");
        let drained = timeout(self.host.settings.drain_timeout, self.server.drain()).await;
        self.close().await;
        tracing::info!(drained = drained.is_ok(), "stopped");
    }

    async fn close(&self) {
        for coordinator in self.server.coordinators() {
            if let Ok(Err(error)) =
                timeout(self.host.settings.drain_timeout, coordinator.services.shards.settle()).await
            {
                tracing::warn!(%error, "the next start will enter the newest blocks in the catalog");
            }
        }
        self.listeners.iter().for_each(|listener| listener.close("the node is stopping"));
        // This lets the connections send their last packets.
        tokio::task::yield_now().await;
    }
}

/// Renews the node's certificate at a third of its life, hourly in case the clock has jumped, and when the cluster gets a key.
async fn keep_certified(
    listener: Arc<dyn Listener>,
    authority: SharedAuthority,
    key: SecretKey,
    lifetime: Duration,
) {
    let mut changes = authority.changes();
    // The first round takes up a key that has come since the listener was made.
    changes.mark_changed();
    loop {
        _ = timeout((lifetime / 3).min(Duration::from_secs(3600)), changes.changed()).await;
        if let Some(authority) = changes.borrow_and_update().clone()
            && let Err(error) =
                authority.node(key.clone(), lifetime).and_then(|credentials| listener.renew(&credentials))
        {
            tracing::error!(%error, "the node's certificate could not be renewed");
        }
    }
}
