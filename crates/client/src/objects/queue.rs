//! Transactions that wait for a commit.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use parking_lot::Mutex;
use surety_env::block_on;
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use crate::Transaction;
use crate::error::{Error, Result};

const GROUP_TRANSACTIONS_MAX: usize = 1024;
const GATHER_MAX: Duration = Duration::from_millis(50);

/// A caller's transaction, whatever it returns.
pub(super) trait Job: Send {
    /// Whether it returned `Ok`.
    fn run(&mut self, transaction: &mut Transaction<'_>) -> bool;
    /// Tells the caller what the last run returned, or why that was not committed.
    fn finish(self: Box<Self>, committed: Result<()>);
}

/// What a transaction returned, or its panic, which is for its own caller alone.
type Returned<T, E> = std::thread::Result<Result<T, E>>;

struct Call<F, T, E> {
    change: F,
    last: Option<Returned<T, E>>,
    caller: oneshot::Sender<Returned<T, E>>,
}

impl<F: FnMut(&mut Transaction<'_>) -> Result<T, E> + Send, T: Send, E: From<Error> + Send> Job
    for Call<F, T, E>
{
    fn run(&mut self, transaction: &mut Transaction<'_>) -> bool {
        matches!(self.last.insert(catch_unwind(AssertUnwindSafe(|| (self.change)(transaction)))), Ok(Ok(_)))
    }

    fn finish(self: Box<Self>, committed: Result<()>) {
        let Self { change, last, caller } = *self;
        drop(change);
        if let Some(outcome) = committed.err().map(|error| Ok(Err(error.into()))).or(last) {
            drop(caller.send(outcome));
        }
    }
}

#[derive(Default)]
pub(super) struct Queue {
    jobs: Mutex<VecDeque<Box<dyn Job>>>,
    arrived: Notify,
    /// How many callers the last commit answered or kept waiting, and until when they are expected.
    crowd: Mutex<Option<(usize, Instant)>>,
    /// Held by the one that commits.
    pub turn: tokio::sync::Mutex<()>,
}

impl Queue {
    pub(super) fn push<T: Send + 'static, E: From<Error> + Send + 'static>(
        &self,
        change: impl FnMut(&mut Transaction<'_>) -> Result<T, E> + Send + 'static,
    ) -> oneshot::Receiver<Returned<T, E>> {
        let (caller, outcome) = oneshot::channel();
        self.jobs.lock().push_back(Box::new(Call { change, last: None, caller }));
        self.arrived.notify_one();
        outcome
    }

    /// Has `later` go first in the next commit.
    pub(super) fn put_back(&self, later: Vec<Box<dyn Job>>) {
        later.into_iter().rev().for_each(|job| self.jobs.lock().push_front(job));
    }

    /// Callers that have just been answered tend to come straight back. If the next commit did not
    /// wait for them, they would split into two crowds that take turns, each paying for a commit.
    pub(super) fn gather(&self) -> Vec<Box<dyn Job>> {
        let crowd = self.crowd.lock().take();
        if let Some((count, until)) = crowd {
            let all_back = async {
                while self.jobs.lock().len() < count {
                    self.arrived.notified().await;
                }
            };
            let _ = block_on(async { tokio::time::timeout_at(until, all_back).await });
        }
        let mut jobs = self.jobs.lock();
        std::iter::from_fn(|| jobs.pop_front()).take(GROUP_TRANSACTIONS_MAX).collect()
    }

    /// Waiting for longer than a part of what a commit `took` would cost more than it can save.
    pub(super) fn expect_back(&self, answered: usize, took: Duration) {
        let count = (answered + self.jobs.lock().len()).min(GROUP_TRANSACTIONS_MAX);
        *self.crowd.lock() = Some((count, Instant::now() + (took / 2).min(GATHER_MAX)));
    }
}
