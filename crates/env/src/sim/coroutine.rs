//! Blocking work on the simulator's one thread. Each piece of work has a stack of its own, and steps aside
//! where a real thread would sleep.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::task::{Context, Poll, Waker};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

/// As much as a blocking thread of tokio has.
const STACK_BYTES: usize = 2 << 20;

type Switch = Yielder<Waker, ()>;

thread_local! {
    /// How the running coroutine steps aside, and what wakes it again. It is `None` outside a coroutine.
    static RUNNING: Cell<Option<(NonNull<Switch>, Waker)>> = const { Cell::new(None) };
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// Runs `work`, which may call [`block_on`].
pub(super) async fn run<T: 'static>(work: impl FnOnce() -> T + 'static) -> T {
    let stack = SPARE_STACKS.with_borrow_mut(Vec::pop);
    let stack = stack.unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("there is memory for a stack"));
    // Only a small closure can be moved to the new stack.
    let work = Box::new(work);
    let mut coroutine = Coroutine::with_stack(stack, |switch: &Switch, waker| {
        RUNNING.set(Some((switch.into(), waker)));
        let _leaving = Leaving;
        work()
    });
    let resume = |context: &mut Context<'_>| match coroutine.resume(context.waker().clone()) {
        CoroutineResult::Yield(()) => Poll::Pending,
        CoroutineResult::Return(value) => Poll::Ready(value),
    };
    let value = std::future::poll_fn(resume).await;
    SPARE_STACKS.with_borrow_mut(|stacks| stacks.push(coroutine.into_stack()));
    value
}

/// Clears [`RUNNING`] when a coroutine ends, also by a panic.
struct Leaving;

impl Drop for Leaving {
    fn drop(&mut self) {
        RUNNING.set(None);
    }
}

/// Polls `future` from inside a coroutine, and lets other tasks run until it is ready.
#[allow(unsafe_code)]
pub(crate) fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (switch, mut waker) = RUNNING.take().expect("only blocking work may wait");
    let mut future = std::pin::pin!(future);
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            RUNNING.set(Some((switch, waker)));
            return value;
        }
        // SAFETY: `RUNNING` is set only while its coroutine is the one that runs, so this call is on that
        // coroutine's stack, below the frame that has borrowed the yielder.
        waker = unsafe { switch.as_ref() }.suspend(());
    }
}
