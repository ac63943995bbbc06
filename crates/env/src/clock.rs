//! The time of day, and the time since the machine started. For intervals, use `tokio::time`.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The time since 1970, by this machine's clock. It may jump, so nothing's safety may depend on it.
pub fn unix_time() -> Duration {
    #[cfg(feature = "simulation")]
    if let Some(process) = crate::sim::Process::current() {
        return process.unix_time();
    }
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// [`unix_time`] in whole seconds.
pub fn unix_seconds() -> u64 {
    unix_time().as_secs()
}

/// How long this machine has been on, including the time that it slept.
pub fn uptime_seconds() -> i64 {
    #[cfg(feature = "simulation")]
    if let Some(process) = crate::sim::Process::current() {
        return process.uptime().as_secs() as i64;
    }
    clock_gettime(ClockId::Boottime).tv_sec
}
