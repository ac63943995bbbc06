//! What each sender may have of the node at once, so that none can starve the others.

use std::sync::{Arc, Weak};

use dashmap::DashMap;
use surety_proof::PublicKey;
use surety_protocol::Role;
use surety_sketch::TenantId;
use tokio::sync::Semaphore;

/// Requests in progress from another node, for all of its tenants.
pub(super) const NODE_REQUESTS_MAX: u32 = 1024;

/// Who a connection's use of the node is counted against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Party {
    Operator,
    /// Another node. It has already kept each tenant to its share.
    Node(PublicKey),
    /// Each role has its own, so that no lesser key can keep an owner from revoking it.
    Tenant(TenantId, Role),
    /// An invite, or a key that is no longer let in.
    Stranger(PublicKey),
}

pub(super) struct Share {
    pub connections: Semaphore,
    pub requests: Semaphore,
    /// Requests in memory, in KiB.
    pub kibibytes: Semaphore,
}

impl Share {
    fn new(party: Party) -> Self {
        // Each row is connections, requests and KiB. But for a stranger's, the memory must hold the largest
        // request (a message of 16 MiB, and 8 MiB of data), or that request would wait for ever.
        let limits = match party {
            Party::Stranger(_) => [4, 16, 1 << 10],
            Party::Node(_) => [256, NODE_REQUESTS_MAX as usize, 128 << 10],
            Party::Operator | Party::Tenant(..) => [256, 16, 48 << 10],
        };
        let [connections, requests, kibibytes] = limits.map(Semaphore::new);
        Self { connections, requests, kibibytes }
    }
}

/// The shares of the parties that are connected.
#[derive(Default)]
pub(super) struct Shares(DashMap<Party, Weak<Share>>);

impl Shares {
    pub(super) fn is_in_use(&self) -> bool {
        self.0.iter().any(|share| share.strong_count() > 0)
    }

    pub(super) fn of(&self, party: Party) -> Arc<Share> {
        self.0.retain(|_, share| share.strong_count() > 0);
        let mut known = self.0.entry(party).or_default();
        known.upgrade().unwrap_or_else(|| {
            let share = Arc::new(Share::new(party));
            *known = Arc::downgrade(&share);
            share
        })
    }
}
