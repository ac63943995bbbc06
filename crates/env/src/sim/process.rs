//! A simulated process: a group of tasks with a clock and a seed of its own, which can be paused or killed.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use tokio::task::{AbortHandle, JoinHandle};
use tokio::time::Instant;

use super::coroutine;

thread_local! {
    static CURRENT: RefCell<Option<Process>> = const { RefCell::new(None) };
}

/// One run of a program. Its tasks need a `LocalSet` on a runtime whose time is paused. Clones are the same process.
#[derive(Clone, Debug)]
pub struct Process(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    name: String,
    started: Instant,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    rng: SmallRng,
    /// What its clock would have shown when it started.
    unix_time_at_start: Duration,
    is_alive: bool,
    /// While it is paused: the tasks that wanted to run.
    paused: Option<Vec<Waker>>,
    /// The async tasks, in the order in which they were started.
    tasks: BTreeMap<u64, AbortHandle>,
    last_task: u64,
    /// The tasks that have not been dropped yet, blocking ones included.
    running_tasks: usize,
}

impl Process {
    /// How many cores it claims to have, on any machine.
    pub(crate) const CORES: usize = 2;

    /// A process without tasks, whose clock shows `unix_time`.
    pub fn new(name: impl Into<String>, seed: u64, unix_time: Duration) -> Self {
        let state = State {
            rng: SmallRng::seed_from_u64(seed),
            unix_time_at_start: unix_time,
            is_alive: true,
            paused: None,
            tasks: BTreeMap::new(),
            last_task: 0,
            running_tasks: 0,
        };
        Self(Arc::new(Shared { name: name.into(), started: Instant::now(), state: state.into() }))
    }

    /// The process of the calling task.
    pub fn current() -> Option<Self> {
        CURRENT.with_borrow(Clone::clone)
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// Runs `work` as part of this process. Tasks that it starts belong to the process.
    pub fn enter<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<Process>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(Some(self.clone())));
        work()
    }

    /// Stops its async tasks, and cuts it off from its disk. Blocking work runs to its end without effect,
    /// because a stack cannot be dropped half way.
    pub fn kill(&self) {
        let tasks = {
            let mut state = self.0.state.lock();
            state.is_alive = false;
            std::mem::take(&mut state.tasks)
        };
        tasks.values().for_each(AbortHandle::abort);
        self.resume();
    }

    /// Whether it has not been killed.
    pub fn is_alive(&self) -> bool {
        self.0.state.lock().is_alive
    }

    /// Whether all of its tasks have ended.
    pub fn has_ended(&self) -> bool {
        self.0.state.lock().running_tasks == 0
    }

    /// Holds all of its tasks where they are, as SIGSTOP does.
    pub fn pause(&self) {
        let mut state = self.0.state.lock();
        if state.is_alive {
            state.paused.get_or_insert_default();
        }
    }

    /// Lets them go on.
    pub fn resume(&self) {
        let waiting = self.0.state.lock().paused.take();
        waiting.into_iter().flatten().for_each(Waker::wake);
    }

    /// Whether it is alive and not paused.
    pub fn is_running(&self) -> bool {
        let state = self.0.state.lock();
        state.is_alive && state.paused.is_none()
    }

    /// Sets its clock.
    pub fn set_unix_time(&self, unix_time: Duration) {
        self.0.state.lock().unix_time_at_start = unix_time.saturating_sub(self.uptime());
    }

    pub(crate) fn unix_time(&self) -> Duration {
        self.0.state.lock().unix_time_at_start + self.uptime()
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.0.started.elapsed()
    }

    pub(super) fn fill_random(&self, bytes: &mut [u8]) {
        self.0.state.lock().rng.fill_bytes(bytes);
    }

    /// Returns `None` if the process has been killed.
    pub(crate) fn start_task<T: 'static>(
        &self,
        future: impl Future<Output = T> + 'static,
    ) -> Option<JoinHandle<T>> {
        if !self.is_alive() {
            return None;
        }
        let task = self.adopt(future);
        let number = task.number;
        let handle = tokio::task::spawn_local(task);
        self.0.state.lock().tasks.insert(number, handle.abort_handle());
        Some(handle)
    }

    /// The work starts after a random delay, so that each seed orders the workers differently.
    pub(crate) fn start_blocking<T: 'static>(&self, work: impl FnOnce() -> T + 'static) -> JoinHandle<T> {
        let delay_milliseconds = {
            let rng = &mut self.0.state.lock().rng;
            match rng.random_range(0..200) {
                0 => rng.random_range(5..200),
                1..50 => rng.random_range(1..4),
                _ => 0,
            }
        };
        tokio::task::spawn_local(self.adopt(async move {
            if delay_milliseconds > 0 {
                tokio::time::sleep(Duration::from_millis(delay_milliseconds)).await;
            }
            coroutine::run(work).await
        }))
    }

    fn adopt<F: Future>(&self, future: F) -> ProcessTask<F> {
        let mut state = self.0.state.lock();
        state.last_task += 1;
        state.running_tasks += 1;
        ProcessTask { process: self.clone(), number: state.last_task, future: Some(Box::pin(future)) }
    }
}

/// A future that is polled and dropped as part of a process.
struct ProcessTask<F> {
    process: Process,
    number: u64,
    future: Option<Pin<Box<F>>>,
}

impl<F: Future> Future for ProcessTask<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let Self { process, future, .. } = self.get_mut();
        if let Some(waiting) = &mut process.0.state.lock().paused {
            waiting.push(context.waker().clone());
            return Poll::Pending;
        }
        future.as_mut().map_or(Poll::Pending, |future| process.enter(|| future.as_mut().poll(context)))
    }
}

impl<F> Drop for ProcessTask<F> {
    fn drop(&mut self) {
        self.process.enter(|| self.future = None);
        let mut state = self.process.0.state.lock();
        state.tasks.remove(&self.number);
        state.running_tasks -= 1;
    }
}
