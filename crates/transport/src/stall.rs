//! How long to wait for one stream. A connection sends its streams one after another, so on a slow link
//! a stream can stand still for many minutes while all is well. What counts is whether any stream moves.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use crate::Connection;

/// A stream is given up after this long whatever the others do. A connection's 32 streams hold at
/// most 256 MiB of blocks, which take 2.3 hours at 256 kbit/s.
const WAIT_MAX: Duration = Duration::from_secs(6 * 3600);

/// Which way a stream's data goes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Direction {
    Sent,
    Received,
}

/// A time without progress after which a wait fails. A bare duration is a plain deadline.
#[derive(Clone, Copy, Debug)]
pub struct StallTimeout<'a> {
    period: Duration,
    connection: Option<&'a dyn Connection>,
}

impl From<Duration> for StallTimeout<'_> {
    fn from(period: Duration) -> Self {
        Self { period, connection: None }
    }
}

impl<'a> StallTimeout<'a> {
    /// Waits for as long as `connection` moves some stream's data in each `period`.
    pub fn on(connection: &'a dyn Connection, period: Duration) -> Self {
        Self { period, connection: Some(connection) }
    }

    /// `None` if it has stalled.
    pub(crate) async fn wait<T>(self, direction: Direction, future: impl Future<Output = T>) -> Option<T> {
        let mut future = std::pin::pin!(future);
        let mut watch = self.watch(direction);
        loop {
            match timeout(self.period, &mut future).await {
                Ok(output) => return Some(output),
                Err(_) if watch.has_stalled() => return None,
                Err(_) => {}
            }
        }
    }

    pub(crate) fn watch(self, direction: Direction) -> Watch<'a> {
        let now = Instant::now();
        Watch { timeout: self, direction, started: now, marked: now, frames: self.frames(direction) }
    }

    fn frames(self, direction: Direction) -> u64 {
        self.connection.map(Connection::stats).map_or(0, |stats| match direction {
            Direction::Sent => stats.data_frames_sent,
            Direction::Received => stats.data_frames_received,
        })
    }
}

/// One wait.
pub(crate) struct Watch<'a> {
    timeout: StallTimeout<'a>,
    direction: Direction,
    started: Instant,
    /// When the current period began, and how many frames of stream data had passed by then.
    marked: Instant,
    frames: u64,
}

impl Watch<'_> {
    /// Whether a period has ended with less than a packet of data for each second, or about 10 kbit/s.
    /// Pings and acknowledgements do not count.
    pub(crate) fn has_stalled(&mut self) -> bool {
        if self.marked.elapsed() < self.timeout.period {
            return false;
        }
        let before = std::mem::replace(&mut self.frames, self.timeout.frames(self.direction));
        self.marked = Instant::now();
        self.frames - before < self.timeout.period.as_secs().max(1) || self.started.elapsed() > WAIT_MAX
    }
}
