//! Keeping an operation's open batches from prunes, and giving them up if it fails.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use surety_protocol::{Request, Welcome};
use surety_sketch::{BatchId, RangeTree};
use tokio::task::JoinHandle;

use crate::device::Session;

/// The node's limit for one request.
pub(crate) const BATCHES_MAX: usize = 4096;
/// Giving batches up only frees their space sooner, so it is not waited for long.
const ABANDON_MAX: Duration = Duration::from_secs(2);

/// Renews batches while it lives. Dropping it gives up those that were neither released nor spared.
pub(crate) struct Leases {
    session: Session,
    /// Each batch, and whether it is spared.
    open: Arc<Mutex<BTreeMap<BatchId, bool>>>,
    period: Duration,
    renewal: JoinHandle<()>,
}

impl Leases {
    pub(crate) fn start(session: &Session, welcome: &Welcome) -> Self {
        Self::renewed_every(session, Duration::from_secs(welcome.lease_seconds.clamp(1, 600)) / 3)
    }

    /// Leases for batches that may be given up before the others.
    pub(crate) fn fork(&self) -> Self {
        Self::renewed_every(&self.session, self.period)
    }

    fn renewed_every(session: &Session, period: Duration) -> Self {
        let open = Arc::<Mutex<BTreeMap<BatchId, bool>>>::default();
        let (link, batches) = (session.link.clone(), Arc::clone(&open));
        let renewal = session.runtime.spawn(async move {
            loop {
                tokio::time::sleep(period).await;
                let batches: Vec<BatchId> = batches.lock().keys().copied().collect();
                for part in batches.chunks(BATCHES_MAX) {
                    // If a lease is lost, the next write or the swap says so.
                    let _ = link.call(&Request::Renew(part.to_vec())).await;
                }
            }
        });
        Self { session: session.clone(), open, period, renewal }
    }

    pub(crate) fn hold(&self, batch: BatchId) {
        self.open.lock().insert(batch, false);
    }

    /// Holds a batch that a later try can use, and leaves it open if this one fails.
    pub(crate) fn spare(&self, batch: BatchId) {
        self.open.lock().insert(batch, true);
    }

    pub(crate) fn spare_none(&self) {
        self.open.lock().values_mut().for_each(|spared| *spared = false);
    }

    /// Lets go of batches that a head has named, or that were given up.
    pub(crate) fn release(&self, ids: &RangeTree) {
        let mut open = self.open.lock();
        ids.batches().for_each(|batch| _ = open.remove(&batch));
    }

    /// Gives the batches up in the background. Dropping the leases then blocks no thread.
    pub(crate) fn give_up_soon(&self) {
        self.abandon_batches()
            .into_iter()
            .for_each(|abandon_batches| drop(self.session.runtime.spawn(abandon_batches)));
    }

    fn abandon_batches(&self) -> Option<impl Future<Output = ()> + use<>> {
        let (open, link) = (std::mem::take(&mut *self.open.lock()), self.session.link.clone());
        let batches = Vec::from_iter(open.into_iter().filter(|(_, spared)| !spared).map(|(id, _)| id));
        (!batches.is_empty()).then_some(async move {
            for part in batches.chunks(BATCHES_MAX) {
                let _ = tokio::time::timeout(ABANDON_MAX, link.call(&Request::Abandon(part.to_vec()))).await;
            }
        })
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        self.renewal.abort();
        self.abandon_batches()
            .into_iter()
            .for_each(|abandon_batches| self.session.runtime.block_on(abandon_batches));
    }
}
