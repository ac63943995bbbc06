//! The coordinator actor. It owns the endpoint and each tenant's share of the node, and starts a
//! task for every connection.

mod admin;
mod connection;
mod nodes;
mod precedence;
mod statements;
mod status;
mod swap;
mod sweep;
mod tags;
mod tenant;
mod upload;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, MessageResult};
use surety_proof::PublicKey;
use surety_protocol::Role;
use surety_sketch::TenantId;
use surety_transport::Listener;
use tokio::sync::{RwLock, RwLockWriteGuard, Semaphore};

use crate::auditor::Auditor;
use crate::cluster::Cluster;

/// Handshakes in progress. Past half of these, a client must first prove its address.
const HANDSHAKES_MAX: usize = 512;

/// What requests are answered from.
pub(crate) struct Services {
    pub cluster: Arc<Cluster>,
    pub auditor: Addr<Auditor>,
    precedence: precedence::Precedence,
    /// Each request shares this until its reply has arrived. A node that is stopping takes it.
    open: RwLock<()>,
}

impl Services {
    pub(crate) fn new(cluster: Arc<Cluster>, auditor: Addr<Auditor>) -> Arc<Self> {
        Arc::new(Self { cluster, auditor, precedence: Default::default(), open: RwLock::default() })
    }

    pub(crate) fn is_open(&self) -> bool {
        self.open.try_read().is_ok()
    }

    /// Turns new requests away, and waits for those under way. They are let in again when the result is dropped.
    pub(crate) async fn drain(&self) -> RwLockWriteGuard<'_, ()> {
        self.open.write().await
    }
}

/// Who a connection's use of the node is counted against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Party {
    Operator,
    /// Another node. It has already kept each tenant to its share.
    Node(PublicKey),
    /// Each role has its own, so that no lesser key can keep an owner from revoking it.
    Tenant(TenantId, Role),
    /// An invite, or a key that is no longer let in.
    Stranger(PublicKey),
}

/// What one party may have at once, so that none can starve the others.
struct Share {
    connections: Semaphore,
    requests: Semaphore,
    /// Requests in memory, in KiB.
    kibibytes: Semaphore,
}

pub(crate) struct Coordinator {
    listener: Arc<dyn Listener>,
    services: Arc<Services>,
    shares: HashMap<Party, Weak<Share>>,
}

#[derive(Message)]
#[rtype(result = "Arc<Share>")]
struct Admit(Party);

impl Coordinator {
    pub(crate) fn new(listener: Arc<dyn Listener>, services: Arc<Services>) -> Self {
        Self { listener, services, shares: HashMap::new() }
    }
}

impl Actor for Coordinator {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let (listener, services, coordinator) =
            (self.listener.clone(), Arc::clone(&self.services), context.address());
        tokio::spawn(async move {
            let handshakes = Arc::new(Semaphore::new(HANDSHAKES_MAX));
            while let Some(incoming) = listener.accept().await {
                if !services.is_open() {
                    drop(incoming);
                } else if handshakes.available_permits() < HANDSHAKES_MAX / 2
                    && !incoming.is_address_validated()
                {
                    incoming.validate_address();
                } else if let Ok(place) = Arc::clone(&handshakes).try_acquire_owned() {
                    tokio::spawn(connection::serve(
                        incoming,
                        place,
                        Arc::clone(&services),
                        coordinator.clone(),
                    ));
                } else {
                    drop(incoming);
                }
            }
        });
    }
}

impl Handler<Admit> for Coordinator {
    type Result = MessageResult<Admit>;

    fn handle(&mut self, Admit(party): Admit, _: &mut Context<Self>) -> Self::Result {
        self.shares.retain(|_, share| share.strong_count() > 0);
        let share = self.shares.get(&party).and_then(Weak::upgrade).unwrap_or_else(|| {
            // The memory is room for the largest request, and the largest data beside it.
            let [connections, requests, kibibytes] = match party {
                Party::Stranger(_) => [4, 16, 1 << 10],
                Party::Node(_) => [256, connection::NODE_STREAMS_MAX as usize, 128 << 10],
                _ => [256, 16, 48 << 10],
            }
            .map(Semaphore::new);
            Arc::new(Share { connections, requests, kibibytes })
        });
        self.shares.insert(party, Arc::downgrade(&share));
        MessageResult(share)
    }
}
