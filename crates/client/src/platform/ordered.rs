//! Parallel jobs whose results come back in order.

use std::collections::VecDeque;

use surety_env::{Task, block_on, block_on_unless_cancelled, spawn_blocking};

use super::check_cancelled;
use crate::error::Result;

/// A window of jobs on blocking threads. Each gets a clone of `Part`. Dropping it stops them, and waits until they have.
pub(crate) struct Ordered<Part, T> {
    part: Part,
    jobs: VecDeque<Task<Result<T>>>,
    limit: usize,
}

impl<Part: Clone + Send + 'static, T: Send + 'static> Ordered<Part, T> {
    pub(crate) fn new(part: &Part, limit: usize) -> Self {
        Self { part: part.clone(), jobs: VecDeque::new(), limit }
    }

    /// Starts a job. If the window is then over its limit, waits for the oldest and returns its result.
    pub(crate) fn push(
        &mut self,
        job: impl FnOnce(&Part) -> Result<T> + Send + 'static,
    ) -> Result<Option<T>> {
        check_cancelled()?;
        let part = self.part.clone();
        self.jobs.push_back(spawn_blocking(move || job(&part)));
        if self.jobs.len() > self.limit { self.pop() } else { Ok(None) }
    }

    /// Waits for the oldest job, if there is one.
    pub(crate) fn pop(&mut self) -> Result<Option<T>> {
        let Some(mut job) = self.jobs.pop_front() else { return Ok(None) };
        // A job may have been started by another worker than the one that waits for it now.
        let ended = block_on_unless_cancelled(&mut job).unwrap_or_else(|| {
            job.cancel();
            block_on(job)
        });
        ended?.map(Some)
    }

    /// The oldest job's result, if it is ready.
    pub(crate) fn poll(&mut self) -> Result<Option<T>> {
        if self.jobs.front().is_some_and(Task::is_finished) { self.pop() } else { Ok(None) }
    }
}

impl<Part, T> Drop for Ordered<Part, T> {
    fn drop(&mut self) {
        self.jobs.iter().for_each(Task::cancel);
        self.jobs.drain(..).for_each(|job| drop(block_on(job)));
    }
}
