//! Keeping an operation's open batches from prunes, and giving them up if it fails.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use surety_env::{Runtime, Task, block_on};
use surety_protocol::{Request, Welcome};
use surety_sketch::{BatchId, RangeTree};

use crate::blocks::outbox::Outbox;
use crate::platform::Pace;
use crate::remote::Remote;

/// The most batches that the node renews or gives up in one request.
pub(crate) const BATCHES_MAX: usize = 4096;
/// Giving batches up only frees their space sooner, so it is not waited for long.
const ABANDON_MAX: Duration = Duration::from_secs(2);
/// A lease is renewed this often within its length, so that it outlasts a renewal that fails.
const RENEWALS_PER_LEASE: u32 = 3;
/// A longer lease counts as this long, so renewals come at least every 600 / 3 = 200 seconds.
const LEASE_SECONDS_MAX: u64 = 600;

/// What becomes of an open batch if its operation fails.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnFailure {
    Abandon,
    /// It stays open, so that a later try can use it.
    Spare,
}

/// Renews batches while it lives. Dropping it gives up those that were neither released nor spared.
pub(crate) struct Leases {
    remote: Arc<Remote>,
    open: Arc<Mutex<BTreeMap<BatchId, OnFailure>>>,
    period: Duration,
    runtime: Runtime,
    renewal: Task<()>,
    /// Only for a lazy operation, on a node that can be lazy too.
    outbox: Option<Arc<Outbox>>,
}

impl Leases {
    pub(crate) fn start(remote: &Arc<Remote>, welcome: &Welcome) -> Self {
        let lease = Duration::from_secs(welcome.lease_seconds.clamp(1, LEASE_SECONDS_MAX));
        Self::renewed_every(remote, lease / RENEWALS_PER_LEASE)
    }

    /// As [`Self::start`], for one of many commits in a row.
    pub(crate) fn start_lazy(remote: &Arc<Remote>, welcome: &Welcome) -> Self {
        let mut leases = Self::start(remote, welcome);
        leases.outbox = welcome.commit_shard.map(|shard| Arc::new(Outbox::new(remote, shard)));
        leases
    }

    pub(crate) fn pace(&self) -> Pace {
        if self.outbox.is_some() { Pace::Lazy } else { Pace::Eager }
    }

    pub(crate) fn outbox(&self) -> Option<&Arc<Outbox>> {
        self.outbox.as_ref()
    }

    /// Leases for batches that may be given up before the others.
    pub(crate) fn fork(&self) -> Self {
        Self::renewed_every(&self.remote, self.period)
    }

    fn renewed_every(remote: &Arc<Remote>, period: Duration) -> Self {
        let open = Arc::<Mutex<BTreeMap<BatchId, OnFailure>>>::default();
        let link = remote.link.clone();
        let batches = Arc::clone(&open);
        let renewal = surety_env::spawn(async move {
            loop {
                tokio::time::sleep(period).await;
                let batches: Vec<BatchId> = batches.lock().keys().copied().collect();
                for part in batches.chunks(BATCHES_MAX) {
                    // If a lease is lost, the next write or the swap says so.
                    let _ = link.call(&Request::Renew(part.to_vec())).await;
                }
            }
        });
        Self { remote: remote.clone(), open, period, runtime: Runtime::current(), renewal, outbox: None }
    }

    /// Returns false if it was held already.
    pub(crate) fn hold(&self, batch: BatchId) -> bool {
        self.open.lock().insert(batch, OnFailure::Abandon).is_none()
    }

    /// Holds a batch that a later try can use, and leaves it open if this one fails.
    pub(crate) fn spare(&self, batch: BatchId) {
        self.open.lock().insert(batch, OnFailure::Spare);
    }

    pub(crate) fn spare_none(&self) {
        self.open.lock().values_mut().for_each(|on_failure| *on_failure = OnFailure::Abandon);
    }

    /// Lets go of batches that a head has named, or that were given up.
    pub(crate) fn release(&self, ids: &RangeTree) {
        let mut open = self.open.lock();
        for (batch, _) in open.extract_if(.., |batch, _| ids.within(batch.whole()).next().is_some()) {
            self.outbox.iter().for_each(|outbox| outbox.remove(batch));
        }
    }

    /// Gives the batches up in the background. Dropping the leases then blocks no thread.
    pub(crate) fn give_up_soon(&self) {
        if let Some(abandoning) = self.abandon_batches() {
            self.runtime.enter(|| self.remote.background.spawn(abandoning));
        }
    }

    fn abandon_batches(&self) -> Option<impl Future<Output = ()> + use<>> {
        let open = std::mem::take(&mut *self.open.lock());
        let link = self.remote.link.clone();
        let abandoned = open.into_iter().filter(|(_, on_failure)| *on_failure == OnFailure::Abandon);
        let batches = Vec::from_iter(abandoned.map(|(batch, _)| batch));
        (!batches.is_empty()).then_some(async move {
            for part in batches.chunks(BATCHES_MAX) {
                let _ = tokio::time::timeout(ABANDON_MAX, link.call(&Request::Abandon(part.to_vec()))).await;
            }
        })
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        self.renewal.cancel();
        if let Some(abandoning) = self.abandon_batches() {
            self.runtime.enter(|| block_on(abandoning));
        }
    }
}
