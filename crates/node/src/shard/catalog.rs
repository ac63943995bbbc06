//! The shard actor's messages about the shard as a whole: its catalog, and deleting a partition.

use std::sync::Arc;

use actix::{Context, Handler, Message};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use surety_env::spawn_blocking;
use surety_protocol::Code;
use surety_protocol::peer::PartitionId;
use surety_store::{Shard, StoreError};

use super::actor::{Completion, Replacement, ShardActor};
use super::changes::Touched;
use super::queue::Mode;
use crate::actor::{Responder, catch_panic};
use crate::error::{Outcome, refuse};

type CatalogWork<T> = Box<dyn FnOnce(&Shard) -> Result<T, StoreError> + Send>;

/// Reads or writes rows of the catalog that belong to no partition.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct OnCatalog<T> {
    pub work: CatalogWork<T>,
    pub responder: Responder<T>,
}

/// Asks why the catalog needs replacing, if it does.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct AskTrouble(pub Responder<Option<String>>);

#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct ReplaceCatalog(pub Responder<()>);

/// Deletes a partition's drafts, blocks and tombstones, if `condition` gives true. Nothing else runs on the
/// partition from before the condition is checked. The answer says whether it was deleted.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct Erase {
    pub id: PartitionId,
    pub condition: BoxFuture<'static, Outcome<bool>>,
    pub responder: Responder<bool>,
}

impl<T: Send + 'static> Handler<OnCatalog<T>> for ShardActor {
    type Result = ();

    fn handle(&mut self, OnCatalog { work, responder }: OnCatalog<T>, _: &mut Context<Self>) {
        let shard = Arc::clone(&self.shard);
        let working = spawn_blocking(move || work(&shard));
        self.tasks.spawn(responder.send_result_of(async { Ok(working.await??) }));
    }
}

impl Handler<AskTrouble> for ShardActor {
    type Result = ();

    fn handle(&mut self, AskTrouble(responder): AskTrouble, _: &mut Context<Self>) {
        responder.send(Ok(self.shard.trouble()));
    }
}

impl Handler<ReplaceCatalog> for ShardActor {
    type Result = ();

    fn handle(&mut self, ReplaceCatalog(responder): ReplaceCatalog, _: &mut Context<Self>) {
        if !matches!(self.replacement, Replacement::None) {
            return responder
                .send(refuse(Code::Unavailable, "the shard's catalog is being replaced; try again"));
        }
        self.replacement = Replacement::Wanted(responder);
        self.replace_catalog_when_idle();
    }
}

impl Handler<Erase> for ShardActor {
    type Result = ();

    fn handle(&mut self, Erase { id, condition, responder }: Erase, _: &mut Context<Self>) {
        let check = async move {
            let verdict = catch_panic(condition).await;
            Box::new(move |actor: &mut Self| match verdict {
                Ok(true) => actor.erase_next(id, responder),
                other => responder.send(other),
            }) as Completion
        };
        self.state(id).queue.push(Mode::Alone, Box::new(|_| check.boxed()));
        self.start_jobs(id);
    }
}

impl ShardActor {
    pub(super) fn replace_catalog_when_idle(&mut self) {
        if !self.partitions.values().all(|state| state.queue.is_idle()) {
            return;
        }
        let Replacement::Wanted(responder) = std::mem::replace(&mut self.replacement, Replacement::Running)
        else {
            return;
        };
        let shard = Arc::clone(&self.shard);
        let drafts = Vec::from_iter(self.partitions.values_mut().flat_map(|state| state.drafts.remove_all()));
        let replacing = spawn_blocking(move || {
            drop(drafts);
            shard.replace_catalog()
        });
        self.run_then(async { Ok(replacing.await??) }, |actor, outcome| {
            // If it has failed, the partitions that are open go on serving reads.
            for state in actor.partitions.values_mut().filter(|_| outcome.is_ok()) {
                state.partition = None;
                state.note_change();
            }
            actor.replacement = Replacement::None;
            actor.touched = Touched::All;
            responder.send(outcome);
            for id in Vec::from_iter(actor.partitions.values().map(|state| state.id)) {
                actor.start_jobs(id);
            }
        });
    }

    /// Deletes the partition before any job that is waiting. Those then start from an empty one.
    fn erase_next(&mut self, id: PartitionId, responder: Responder<bool>) {
        let erase = move |actor: &mut Self| {
            let shard = Arc::clone(&actor.shard);
            let state = actor.state(id);
            let drafts = state.drafts.remove_all();
            state.changed_at = None;
            state.partition = None;
            let erasing = spawn_blocking(move || {
                drop(drafts);
                shard.remove_tenant(id.tenant).map(|()| true)
            });
            let answer = responder.send_result_of(async { Ok(erasing.await??) });
            answer.map(|()| Box::new(|_: &mut Self| {}) as Completion).boxed()
        };
        self.state(id).queue.push_first(Mode::Alone, Box::new(erase));
    }
}
