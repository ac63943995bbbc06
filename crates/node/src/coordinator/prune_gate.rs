//! Letting a prune through a stream of puts.
//!
//! A checkpoint takes long to make, and must be made again whenever another head comes first. So
//! after it has lost a swap, the tenant's other swaps wait for it, for a bounded time. Nothing but
//! progress depends on this.

use std::collections::BTreeMap;
use std::time::Duration;

use surety_sketch::TenantId;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

/// The wait doubles with every swap that the checkpoint loses, between these.
const WAIT_MIN: Duration = Duration::from_secs(5);
const WAIT_MAX: Duration = Duration::from_secs(320);

/// One tenant's commits are held back.
#[derive(Clone)]
pub(super) struct Delay {
    until: Instant,
    length: Duration,
    lifted: CancellationToken,
}

impl Delay {
    /// Ends when the checkpoint is through, or its time is up.
    pub(super) async fn wait(self) {
        let _ = tokio::time::timeout_at(self.until, self.lifted.cancelled()).await;
    }
}

#[derive(Default)]
pub(super) struct PruneGate(BTreeMap<TenantId, Delay>);

impl PruneGate {
    pub(super) fn delay(&self, tenant: TenantId) -> Option<Delay> {
        self.0.get(&tenant).cloned()
    }

    /// A checkpoint has lost its swap.
    pub(super) fn close(&mut self, tenant: TenantId) {
        self.0.retain(|_, delay| delay.until.elapsed() < WAIT_MAX);
        let last = self.0.remove(&tenant);
        let length = last.as_ref().map_or(WAIT_MIN, |last| WAIT_MAX.min(2 * last.length));
        let lifted = last.map(|last| last.lifted).unwrap_or_default();
        self.0.insert(tenant, Delay { until: Instant::now() + length, length, lifted });
    }

    /// A checkpoint is through, or has failed for another reason.
    pub(super) fn open(&mut self, tenant: TenantId) {
        if let Some(delay) = self.0.remove(&tenant) {
            delay.lifted.cancel();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TENANT: TenantId = TenantId([1; 16]);

    async fn waited(delay: Option<Delay>) -> u64 {
        let started = Instant::now();
        delay.unwrap().wait().await;
        started.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn commits_wait_longer_after_each_lost_swap_and_not_at_all_once_the_checkpoint_is_through() {
        let mut gate = PruneGate::default();
        for seconds in [5, 10, 20, 40, 80, 160, 320, 320] {
            gate.close(TENANT);
            assert_eq!(waited(gate.delay(TENANT)).await, seconds);
        }
        assert!(gate.delay(TenantId([2; 16])).is_none());
        gate.close(TENANT);
        let waiting = gate.delay(TENANT);
        gate.open(TENANT);
        assert_eq!(waited(waiting).await, 0);
    }
}
