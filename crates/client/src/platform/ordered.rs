//! Parallel jobs whose results come back in order.

use std::collections::VecDeque;

use tokio::task::JoinHandle;

use crate::device::Session;
use crate::error::Result;

/// How many jobs are worth running at once, if they only calculate.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from)
}

/// A window of jobs on blocking threads. Dropping it stops them, and waits until they have.
pub(crate) struct Ordered<T> {
    session: Session,
    jobs: VecDeque<JoinHandle<Result<T>>>,
    limit: usize,
}

impl<T: Send + 'static> Ordered<T> {
    pub(crate) fn new(session: &Session, limit: usize) -> Self {
        let session = Session { cancel: session.cancel.child_token(), ..session.clone() };
        Self { session, jobs: VecDeque::new(), limit }
    }

    /// Starts a job. If the window is then over its limit, waits for the oldest and returns its result.
    pub(crate) fn push(
        &mut self,
        job: impl FnOnce(&Session) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        self.session.check()?;
        let session = self.session.clone();
        self.jobs.push_back(self.session.runtime.spawn_blocking(move || job(&session)));
        if self.jobs.len() > self.limit { self.pop() } else { Ok(None) }
    }

    /// Waits for the oldest job, if there is one.
    pub(crate) fn pop(&mut self) -> Result<Option<T>> {
        self.jobs.pop_front().map(|job| self.session.runtime.block_on(job)?).transpose()
    }

    /// The oldest job's result, if it is ready.
    pub(crate) fn poll(&mut self) -> Result<Option<T>> {
        if self.jobs.front().is_some_and(JoinHandle::is_finished) { self.pop() } else { Ok(None) }
    }
}

impl<T> Drop for Ordered<T> {
    fn drop(&mut self) {
        self.session.cancel.cancel();
        self.jobs.drain(..).for_each(|job| drop(self.session.runtime.block_on(job)));
    }
}
