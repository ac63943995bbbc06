//! The cluster's clock, and noticing that this machine has been resumed from a snapshot.
//!
//! A machine's uptime counts the time that it slept, but not the time that it spent as a snapshot on
//! disk. So after a resume, the cluster's clock has run ahead of the uptime, and so has the machine's
//! own once it has been set right.

use surety_env::unix_seconds;
use surety_env::uptime_seconds;

/// The nodes of one cluster may differ by this much, and a busy machine may be set forward by it.
const JUMP_SECONDS_MAX: i64 = 60;

/// A clock, as the time that it would have shown when this machine started.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clock(i64);

impl Clock {
    /// One that shows `time` now, in seconds since 1970.
    pub(crate) fn showing(time: u64) -> Self {
        Self(i64::try_from(time).unwrap_or(i64::MAX) - uptime_seconds())
    }

    pub(crate) fn now(self) -> u64 {
        self.0.saturating_add(uptime_seconds()).max(0) as u64
    }

    fn has_jumped_since(self, earlier: Self) -> bool {
        self.0.saturating_sub(earlier.0) > JUMP_SECONDS_MAX
    }
}

/// How this machine's clock and the cluster's stood at one time.
#[derive(Clone, Copy, Debug)]
pub struct Clocks {
    own: Clock,
    cluster: Option<Clock>,
}

impl Clocks {
    pub(crate) fn new(cluster: Option<Clock>) -> Self {
        Self { own: Clock::showing(unix_seconds()), cluster }
    }

    /// Whether either shows time that this machine has not lived through since `earlier`.
    pub(crate) fn have_jumped_since(self, earlier: Self) -> bool {
        self.own.has_jumped_since(earlier.own)
            || self.cluster.zip(earlier.cluster).is_some_and(|(now, then)| now.has_jumped_since(then))
    }
}
