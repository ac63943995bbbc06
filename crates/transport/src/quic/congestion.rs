//! The congestion controller: quinn's CUBIC, told only of the losses that look like congestion.
//!
//! CUBIC takes every loss for congestion, so on a long link that drops one packet in 200 it crawls.
//! Here a loss is passed over while few packets are lost and no queue has built up. A deep queue
//! shows in the round trip and a shallow one in the share that is lost, and then CUBIC backs off.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// Losing more than one byte in this many is congestion.
const LOSS_RATIO: u64 = 50;
/// The share that is lost is taken over about this many of the latest bytes.
const MEMORY_BYTES: u64 = 1 << 20;
/// What delayed acknowledgements and busy hosts add to a round trip without any queue.
const JITTER: Duration = Duration::from_millis(2);

pub(crate) struct TolerantCubic;

impl ControllerFactory for TolerantCubic {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Filtered { cubic: Arc::new(CubicConfig::default()).build(now, mtu), path: Path::default() })
    }
}

#[derive(Clone, Copy, Default)]
struct Path {
    delivered_bytes: u64,
    lost_bytes: u64,
    has_queue: bool,
}

impl Path {
    fn deliver(&mut self, bytes: u64, round_trip: Duration, shortest: Duration) {
        self.has_queue = round_trip > shortest + shortest / 4 + JITTER;
        self.delivered_bytes += bytes;
        if self.delivered_bytes > 2 * MEMORY_BYTES {
            (self.delivered_bytes, self.lost_bytes) = (self.delivered_bytes / 2, self.lost_bytes / 2);
        }
    }

    /// Whether this loss is congestion. No bytes are lost when a router reports it (ECN).
    fn lose(&mut self, bytes: u64) -> bool {
        self.lost_bytes += bytes;
        bytes == 0
            || self.has_queue
            || self.lost_bytes > self.delivered_bytes.max(MEMORY_BYTES / 4) / LOSS_RATIO
    }
}

struct Filtered {
    cubic: Box<dyn Controller>,
    path: Path,
}

impl Controller for Filtered {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.path.deliver(bytes, rtt.get(), rtt.min());
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        if self.path.lose(lost_bytes) || is_persistent {
            self.cubic.on_congestion_event(now, sent, is_persistent, lost_bytes);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), path: self.path })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of the losses among 20,000 packets, how many count as congestion.
    fn reported(one_lost_in: usize, round_trip_ms: u64) -> usize {
        let mut path = Path::default();
        let is_reported = |_: &usize| {
            for _ in 1..one_lost_in {
                path.deliver(1400, Duration::from_millis(round_trip_ms), Duration::from_millis(50));
            }
            path.lose(1400)
        };
        (0..20_000 / one_lost_in).filter(is_reported).count()
    }

    #[test]
    fn only_rare_losses_on_a_path_without_a_queue_are_passed_over() {
        assert_eq!(reported(200, 55), 0);
        assert_eq!(reported(200, 80), 100);
        assert!(reported(20, 55) > 990);
        assert!(Path::default().lose(0));
    }
}
