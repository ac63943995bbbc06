//! The congestion controller: quinn's CUBIC, told only of the losses that look like congestion.
//!
//! CUBIC takes every loss for congestion, so on a long link that drops one packet in 200 it crawls.
//! Here a loss is passed over while few packets are lost and no queue has built up. A deep queue
//! shows in the round trip and a shallow one in the share that is lost, and then CUBIC backs off.
//! It does so only until its window is what the path has just carried without a queue, as TCP Westwood does.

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

/// What the path has carried is remembered for between one and two times this many round trips.
const MEMORY_ROUNDS: u32 = 8;

pub(crate) struct TolerantCubic;

impl ControllerFactory for TolerantCubic {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Filtered {
            cubic: Arc::new(CubicConfig::default()).build(now, mtu),
            path: Path::default(),
            capacity: Capacity::new(now),
        })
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

/// The most bytes that were lately delivered in the time of the shortest round trip.
#[derive(Clone, Copy)]
struct Capacity {
    /// When the current round began.
    round_start: Instant,
    /// What it has delivered so far.
    round_bytes: u64,
    rounds: u32,
    /// In the rounds since `rounds` was last 0, and in those before.
    most_bytes: [u64; 2],
}

impl Capacity {
    fn new(now: Instant) -> Self {
        Self { round_start: now, round_bytes: 0, rounds: 0, most_bytes: [0; 2] }
    }

    /// A round ends when something that was sent after its start is delivered.
    fn deliver(&mut self, now: Instant, sent: Instant, bytes: u64, shortest: Duration) {
        self.round_bytes += bytes;
        if sent <= self.round_start {
            return;
        }
        let start = std::mem::replace(&mut self.round_start, now);
        let delivered = std::mem::take(&mut self.round_bytes);
        let share = shortest.div_duration_f64(now.saturating_duration_since(start)).min(1.0);
        self.most_bytes[0] = self.most_bytes[0].max((delivered as f64 * share) as u64);
        self.rounds = (self.rounds + 1) % MEMORY_ROUNDS;
        if self.rounds == 0 {
            self.most_bytes = [0, self.most_bytes[0]];
        }
    }

    fn bytes(&self) -> u64 {
        self.most_bytes[0].max(self.most_bytes[1])
    }
}

struct Filtered {
    cubic: Box<dyn Controller>,
    path: Path,
    capacity: Capacity,
}

impl Controller for Filtered {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, app_limited: bool, rtt: &RttEstimator) {
        self.path.deliver(bytes, rtt.get(), rtt.min());
        self.capacity.deliver(now, sent, bytes, rtt.min());
        self.cubic.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost_bytes: u64) {
        if (self.path.lose(lost_bytes) && self.cubic.window() > self.capacity.bytes()) || is_persistent {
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
        Box::new(Self { cubic: self.cubic.clone_box(), ..*self })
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
    fn the_capacity_leaves_out_a_queue_and_follows_a_path_that_narrows() {
        let mut now = Instant::now();
        let mut capacity = Capacity::new(now);
        // A packet of 1,000 bytes comes every `gap_ms`, and has spent as long in a queue as on its way.
        let mut after = |packets: u32, gap_ms: u64| {
            for _ in 0..packets {
                now += Duration::from_millis(gap_ms);
                capacity.deliver(now, now - Duration::from_millis(100), 1000, Duration::from_millis(50));
            }
            capacity.bytes()
        };
        assert!((49_000..=50_000).contains(&after(1000, 1)));
        assert!((49_000..=50_000).contains(&after(50, 5)));
        assert!((9_900..=10_000).contains(&after(400, 5)));
    }

    #[test]
    fn only_rare_losses_on_a_path_without_a_queue_are_passed_over() {
        assert_eq!(reported(200, 55), 0);
        assert_eq!(reported(200, 80), 100);
        assert!(reported(20, 55) > 990);
        assert!(Path::default().lose(0));
    }
}
