//! How blocking work waits for async work, and how it learns that its result is no longer wanted.

use std::cell::RefCell;

use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

thread_local! {
    /// The token of the blocking work that this thread is running.
    static TOKEN: RefCell<Option<CancellationToken>> = const { RefCell::new(None) };
}

/// Sets the thread's token, and puts the earlier one back when it is dropped.
struct Scope(Option<CancellationToken>);

impl Scope {
    fn with(token: Option<CancellationToken>) -> Self {
        Self(TOKEN.replace(token))
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        TOKEN.set(self.0.take());
    }
}

pub(crate) fn child_token() -> CancellationToken {
    TOKEN.with_borrow(|token| token.as_ref().map(CancellationToken::child_token).unwrap_or_default())
}

pub(crate) fn with_token<T>(token: CancellationToken, work: impl FnOnce() -> T) -> T {
    let _scope = Scope::with(Some(token));
    work()
}

/// Whether the task of the calling blocking work has been dropped or cancelled.
pub fn is_cancelled() -> bool {
    TOKEN.with_borrow(|token| token.as_ref().is_some_and(CancellationToken::is_cancelled))
}

/// Waits for `future`. Only blocking work may call this.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    #[cfg(feature = "simulation")]
    if crate::sim::Process::current().is_some() {
        // Other work runs on this thread meanwhile, and must not see this token.
        let _scope = Scope::with(None);
        return crate::sim::block_on(future);
    }
    Handle::current().block_on(future)
}

/// As [`block_on`], but returns `None` as soon as the calling work is cancelled.
pub fn block_on_unless_cancelled<T>(future: impl Future<Output = T>) -> Option<T> {
    match TOKEN.with_borrow(Clone::clone) {
        Some(token) => block_on(token.run_until_cancelled(future)),
        None => Some(block_on(future)),
    }
}

/// A mutex that blocking work may hold while it waits. An ordinary one would stop the simulator's only thread.
#[derive(Debug, Default)]
pub struct WaitMutex<T>(tokio::sync::Mutex<T>);

/// Holds a [`WaitMutex`].
pub type WaitMutexGuard<'a, T> = tokio::sync::MutexGuard<'a, T>;

impl<T> WaitMutex<T> {
    /// An unlocked one.
    pub fn new(value: T) -> Self {
        Self(value.into())
    }

    /// Takes it. Only blocking work may call this.
    pub fn lock(&self) -> WaitMutexGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|_| block_on(self.0.lock()))
    }
}
