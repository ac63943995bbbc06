//! Where requests come in: connections, authentication and limits.
//!
//! The server finds out who holds a connection's key, keeps each sender to its share of the node, and hands
//! every request to the coordinator.

mod connection;
pub(crate) mod http;
mod limits;

use std::sync::Arc;

use surety_env::TaskSet;
use surety_transport::Listener;
use tokio::sync::{RwLock, RwLockWriteGuard, Semaphore};

use self::limits::Shares;
use crate::coordinator::CoordinatorHandle;
use crate::membership::ControlStore;

/// Handshakes in progress. Past half of these, a client must first prove its address.
const HANDSHAKES_MAX: usize = 512;

pub(crate) struct Server {
    coordinator: Arc<CoordinatorHandle>,
    control_store: Arc<ControlStore>,
    shares: Shares,
    /// Each request shares this until its reply has arrived. A node that is stopping takes it.
    open: RwLock<()>,
}

impl Server {
    pub(crate) fn new(coordinator: Arc<CoordinatorHandle>, control_store: Arc<ControlStore>) -> Self {
        Self { coordinator, control_store, shares: Shares::default(), open: RwLock::default() }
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
