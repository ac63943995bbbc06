//! Where requests come in: connections, authentication and limits.
//!
//! The server finds out who holds a connection's key, keeps each sender to its share of the node, and hands
//! every request to the coordinator.

mod connection;
pub(crate) mod http;
mod limits;

use std::sync::Arc;

use parking_lot::Mutex;
use surety_env::TaskSet;
use surety_protocol::peer::NodeId;
use surety_transport::Listener;
use tokio::sync::{RwLock, RwLockWriteGuard, Semaphore};

use self::limits::Shares;
use crate::coordinator::CoordinatorHandle;
use crate::membership::ControlStore;

/// Handshakes in progress. Past half of these, a client must first prove its address.
const HANDSHAKES_MAX: usize = 512;

pub(crate) struct Server {
    /// One for each disk that is in use, and always at least one. The first takes clients' requests.
    coordinators: Mutex<Vec<Arc<CoordinatorHandle>>>,
    control_store: Arc<ControlStore>,
    shares: Shares,
    /// Each request shares this until its reply has arrived. A node that is stopping takes it.
    open: RwLock<()>,
}

impl Server {
    pub(crate) fn new(coordinator: Arc<CoordinatorHandle>, control_store: Arc<ControlStore>) -> Self {
        Self {
            coordinators: vec![coordinator].into(),
            control_store,
            shares: Shares::default(),
            open: RwLock::default(),
        }
    }

    pub(crate) fn coordinators(&self) -> Vec<Arc<CoordinatorHandle>> {
        self.coordinators.lock().clone()
    }

    fn coordinator(&self) -> Arc<CoordinatorHandle> {
        let coordinators = self.coordinators.lock();
        let is_member = |handle: &&Arc<CoordinatorHandle>| {
            handle.services.view.cached_layout().nodes.contains_key(&handle.services.view.me)
        };
        Arc::clone(coordinators.iter().find(is_member).unwrap_or(&coordinators[0]))
    }

    /// That of the disk that another node's request is for.
    fn coordinator_of(&self, node: NodeId) -> Option<Arc<CoordinatorHandle>> {
        self.coordinators.lock().iter().find(|handle| handle.services.view.me == node).cloned()
    }

    pub(crate) fn add_coordinator(&self, coordinator: Arc<CoordinatorHandle>) {
        self.coordinators.lock().push(coordinator);
    }

    /// It must not be the last.
    pub(crate) fn remove_coordinator(&self, node: NodeId) {
        self.coordinators.lock().retain(|handle| handle.services.view.me != node);
    }

    /// Whether any client or node is connected.
    pub(crate) fn has_connections(&self) -> bool {
        self.shares.is_in_use()
    }

    /// As [`Self::drain`], if no request is under way.
    pub(crate) fn try_drain(&self) -> Option<RwLockWriteGuard<'_, ()>> {
        self.open.try_write().ok()
    }

    /// Serves connections until the listener is closed. Dropping the future ends them.
    pub(crate) async fn serve(self: Arc<Self>, listener: Arc<dyn Listener>) {
        let handshakes = Arc::new(Semaphore::new(HANDSHAKES_MAX));
        let connections = TaskSet::default();
        while let Some(incoming) = listener.accept().await {
            if !self.is_open() {
                continue;
            }
            if handshakes.available_permits() < HANDSHAKES_MAX / 2 && !incoming.is_address_validated() {
                incoming.validate_address();
            } else if let Ok(handshake) = Arc::clone(&handshakes).try_acquire_owned() {
                connections.spawn(connection::serve(Arc::clone(&self), incoming, handshake));
            }
        }
    }

    fn is_open(&self) -> bool {
        self.open.try_read().is_ok()
    }

    /// Turns new requests away, and waits for those under way. They are let in again when the result is dropped.
    pub(crate) async fn drain(&self) -> RwLockWriteGuard<'_, ()> {
        self.open.write().await
    }
}
