//! What the node's three kinds of actor have in common.
//!
//! An actor's handlers only decide, and never wait. A message that needs an answer carries a [`Responder`],
//! which the actor keeps, or gives to the task that does the work.

use std::panic::AssertUnwindSafe;

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message};
use futures_util::FutureExt;
use surety_env::TaskSet;
use tokio::sync::oneshot;

use crate::error::{Fault, Outcome};

/// Where the answer to one message goes.
pub(crate) struct Responder<T>(oneshot::Sender<Outcome<T>>);

impl<T> Responder<T> {
    /// Answers. Nothing happens if the sender has stopped waiting.
    pub(crate) fn send(self, outcome: Outcome<T>) {
        let _ = self.0.send(outcome);
    }

    /// Whether the sender has stopped waiting.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.0.is_closed()
    }

    /// Answers with the result of `work`.
    pub(crate) async fn send_result_of(self, work: impl Future<Output = Outcome<T>>) {
        self.send(catch_panic(work).await);
    }
}

/// Turns a panic into a failure of this one piece of work.
pub(crate) async fn catch_panic<T>(work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or(Err(Fault::Panicked))
}

/// Starts the actor that `make` returns, on this thread. It runs until `owner` is dropped.
pub(crate) fn start<A: Actor<Context = Context<A>>>(
    owner: &TaskSet,
    make: impl FnOnce(Addr<A>) -> A,
) -> Addr<A> {
    let context = Context::new();
    let address = context.address();
    owner.add(surety_env::spawn_local(context.into_future(make(address.clone()))));
    address
}

/// Sends a message, and waits for its answer.
///
/// The mailbox has no limit of its own. Every sender waits here, and the server limits the senders.
pub(crate) async fn ask<A, M, T>(actor: &Addr<A>, message: impl FnOnce(Responder<T>) -> M) -> Outcome<T>
where
    A: Actor<Context = Context<A>> + Handler<M>,
    M: Message<Result = ()> + Send + 'static,
{
    let (responder, answer) = oneshot::channel();
    actor.do_send(message(Responder(responder)));
    answer.await.unwrap_or(Err(Fault::Gone))
}
