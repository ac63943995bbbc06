//! Starting tasks. Every task has an owner, and ends when its owner drops the handle.

use std::any::Any;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

#[cfg(feature = "simulation")]
use crate::sim::Process;
use crate::wait::{child_token, with_token};

/// Why a task gave no result.
#[derive(Debug, thiserror::Error)]
pub enum TaskError {
    /// It panicked, with this value.
    #[error("a task panicked")]
    Panicked(Box<dyn Any + Send>),
    /// Its runtime, or its simulated process, has ended.
    #[error("a task was stopped")]
    Stopped,
}

/// A running task, and a future of its result.
///
/// Dropping it stops an async task at its next `await`. Blocking work is only asked to stop: see
/// [`crate::is_cancelled`].
#[derive(Debug)]
#[must_use = "dropping a task stops it"]
pub struct Task<T> {
    /// `None` if a simulated process that has crashed tried to start it.
    handle: Option<JoinHandle<T>>,
    /// Only blocking work has one.
    token: Option<CancellationToken>,
}

impl<T> Task<T> {
    /// Whether it has ended.
    pub fn is_finished(&self) -> bool {
        self.handle.as_ref().is_none_or(JoinHandle::is_finished)
    }

    /// Stops it as dropping does. It can still be awaited, to learn when it has ended.
    pub fn cancel(&self) {
        match &self.token {
            Some(token) => token.cancel(),
            None => self.handle.iter().for_each(JoinHandle::abort),
        }
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T, TaskError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(handle) = &mut self.handle else { return Poll::Ready(Err(TaskError::Stopped)) };
        let outcome = ready!(Pin::new(handle).poll(context));
        // The work may have returned workers that it started. Without the token, dropping this does not cancel them.
        self.token = None;
        Poll::Ready(
            outcome.map_err(|error| error.try_into_panic().map_or(TaskError::Stopped, TaskError::Panicked)),
        )
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.cancel();
    }
}

/// Starts a task on any of the runtime's threads.
pub fn spawn<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> Task<T> {
    #[cfg(feature = "simulation")]
    if let Some(process) = Process::current() {
        return Task { handle: process.start_task(future), token: None };
    }
    Task { handle: Some(tokio::spawn(future)), token: None }
}

/// Starts a task on this thread, which must be running a `tokio::task::LocalSet`.
pub fn spawn_local<T: 'static>(future: impl Future<Output = T> + 'static) -> Task<T> {
    #[cfg(feature = "simulation")]
    if let Some(process) = Process::current() {
        return Task { handle: process.start_task(future), token: None };
    }
    Task { handle: Some(tokio::task::spawn_local(future)), token: None }
}

/// Runs `work` where it may block. It is cancelled with its handle, and with the blocking work that started it.
pub fn spawn_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Task<T> {
    let token = child_token();
    let own = token.clone();
    let work = move || with_token(own, work);
    #[cfg(feature = "simulation")]
    if let Some(process) = Process::current() {
        return Task { handle: Some(process.start_blocking(work)), token: Some(token) };
    }
    Task { handle: Some(tokio::task::spawn_blocking(work)), token: Some(token) }
}

/// How many jobs are worth running at once, if they only calculate.
pub fn cores() -> usize {
    #[cfg(feature = "simulation")]
    if Process::current().is_some() {
        return Process::CORES;
    }
    // Finding out reads several files.
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// Owns tasks whose results nobody waits for. Dropping it stops them.
#[derive(Debug, Default)]
pub struct TaskSet(Mutex<Vec<Task<()>>>);

impl TaskSet {
    /// Starts a task.
    pub fn spawn(&self, future: impl Future<Output = ()> + Send + 'static) {
        self.add(spawn(future));
    }

    /// Takes over a task.
    pub fn add(&self, task: Task<()>) {
        let mut tasks = self.0.lock();
        // Finished tasks are cleared out only when the list is full, which takes constant time on average.
        if tasks.len() == tasks.capacity() {
            tasks.retain(|task| !task.is_finished());
            let running = tasks.len();
            tasks.reserve(running);
        }
        tasks.push(task);
    }

    /// Waits for the tasks that it has now.
    pub async fn join(&self) {
        let tasks = std::mem::take(&mut *self.0.lock());
        for task in tasks {
            // A panic has already been printed, and nobody wants the result.
            let _ = task.await;
        }
    }
}

/// The way back to a runtime, for a value that a caller may use or drop on any thread.
#[derive(Clone, Debug)]
pub struct Runtime(Handle);

impl Runtime {
    /// The runtime of the calling task.
    pub fn current() -> Self {
        Self(Handle::current())
    }

    /// Runs `work`, which may start tasks and wait for them, on this thread.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        let _entered = Handle::try_current().is_err().then(|| self.0.enter());
        work()
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;
    use crate::{block_on, block_on_unless_cancelled};

    #[tokio::test]
    async fn dropping_a_set_stops_its_tasks() {
        let (alive, dropped) = oneshot::channel::<()>();
        let set = TaskSet::default();
        set.spawn(async move {
            let _alive = alive;
            std::future::pending().await
        });
        drop(set);
        assert!(dropped.await.is_err());
    }

    #[tokio::test]
    async fn cancelling_blocking_work_reaches_the_workers_that_it_started() {
        let task = spawn_blocking(|| {
            let worker = spawn_blocking(|| block_on_unless_cancelled(std::future::pending::<()>()));
            block_on(worker).unwrap()
        });
        task.cancel();
        assert_eq!(task.await.unwrap(), None);
    }
}
