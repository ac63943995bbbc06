//! Letting a prune through a stream of puts.
//!
//! A checkpoint takes long to make, and must be made again whenever another head comes first. So
//! after it has lost a swap, the tenant's other swaps wait for it, for a bounded time. Nothing but
//! progress depends on this.

use std::collections::HashMap;
use std::time::Duration;

use surety_sketch::TenantId;
use tokio::sync::watch;
use tokio::time::Instant;

/// The wait doubles with every swap that the checkpoint loses, between these.
const WAIT_MIN: Duration = Duration::from_secs(5);
const WAIT_MAX: Duration = Duration::from_secs(320);

/// For each tenant: when the wait ends, and how long it was.
#[derive(Default)]
pub(crate) struct Precedence(watch::Sender<HashMap<TenantId, (Instant, Duration)>>);

impl Precedence {
    /// Notes that a checkpoint has lost its swap, or is through.
    pub(super) fn set(&self, tenant: TenantId, lost: bool) {
        self.0.send_modify(|waits| {
            waits.retain(|_, (end, _)| end.elapsed() < WAIT_MAX);
            let wait = waits.remove(&tenant).map_or(WAIT_MIN, |(_, last)| (2 * last).min(WAIT_MAX));
            waits.extend(lost.then(|| (tenant, (Instant::now() + wait, wait))));
        });
    }

    pub(super) async fn wait(&self, tenant: TenantId) {
        let mut waits = self.0.subscribe();
        let Some((end, _)) = waits.borrow().get(&tenant).copied() else { return };
        let _ = tokio::time::timeout_at(end, waits.wait_for(|waits| !waits.contains_key(&tenant))).await;
    }
}
