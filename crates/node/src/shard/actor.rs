//! The shard actor's state, and how it takes an operation to a worker and back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use surety_env::{TaskSet, spawn_blocking};
use surety_protocol::peer::PartitionId;
use surety_sketch::{RangeTree, TenantId};
use surety_store::{Partition, Shard, StoreError};
use tokio::time::Instant;

use super::changes::Touched;
use super::drafts::{DRAFT_IDLE_MAX, DraftFile, Drafts};
use super::history::{RepairHistory, RepairSource};
use super::queue::{Mode, Queue};
use super::workers::Workers;
use super::write::WriteMessage;
use crate::actor::Responder;
use crate::data_folder::space::Space;
use crate::error::{Fault, Outcome};

/// An IBLT tree is reshaped once its tenant has not written for this long.
const QUIET: Duration = Duration::from_secs(5);
/// The tree of a tenant that never stops writing is reshaped after this long all the same.
const MAINTENANCE_DELAY_MAX: Duration = Duration::from_secs(600);

/// An operation in a queue. The actor calls it when it may start, and runs the future on a task.
pub(super) type Job = Box<dyn FnOnce(&mut ShardActor) -> BoxFuture<'static, Completion> + Send>;
/// What the actor does with a worker's result.
pub(super) type Completion = Box<dyn FnOnce(&mut ShardActor) + Send>;

/// When the first and the last of a run of changes were made.
#[derive(Clone, Copy)]
pub(super) struct ChangeTimes {
    pub first: Instant,
    pub last: Instant,
}

impl ChangeTimes {
    pub(super) fn starting_at(now: Instant) -> Self {
        Self { first: now, last: now }
    }
}

/// All that the actor knows of one tenant.
pub(super) struct PartitionState {
    pub id: PartitionId,
    /// It is opened by the first operation that needs it.
    pub partition: Option<Arc<Partition>>,
    pub queue: Queue<Job>,
    pub drafts: Drafts<WriteMessage>,
    pub history: RepairHistory,
    /// The changes that the tree has not been reshaped for.
    pub changed_at: Option<ChangeTimes>,
    /// The writes that wait to be settled.
    pub unsettled_at: Option<ChangeTimes>,
}

impl PartitionState {
    pub(super) fn note_change(&mut self) {
        let now = Instant::now();
        self.changed_at.get_or_insert(ChangeTimes::starting_at(now)).last = now;
    }

    pub(super) fn is_maintenance_due(&self) -> bool {
        self.changed_at.is_some_and(|times| {
            times.last.elapsed() > QUIET || times.first.elapsed() > MAINTENANCE_DELAY_MAX
        })
    }

    pub(super) fn record_repair(&mut self, mended: &RangeTree, source: RepairSource) {
        if !mended.is_empty() {
            tracing::info!(tenant_id = %self.id.tenant, blocks = mended.len(), source = source.name(), "mended damaged blocks");
            self.history.record_repair(mended.len(), source);
        }
    }
}

/// Whether the catalog is being replaced. No operation starts meanwhile.
pub(super) enum Replacement {
    None,
    /// It has been asked for, and waits for the operations under way.
    Wanted(Responder<()>),
    Running,
}

pub(super) struct ShardActor {
    pub shard: Arc<Shard>,
    pub partitions: BTreeMap<TenantId, PartitionState>,
    /// Every tenant whose tree has changed since its maintenance, and perhaps others.
    pub recently_used: BTreeSet<TenantId>,
    pub touched: Touched,
    pub replacement: Replacement,
    pub space: Arc<Space>,
    pub tasks: TaskSet,
    pub workers: Arc<Workers>,
    pub address: Addr<Self>,
}

/// A worker's result.
#[derive(Message)]
#[rtype(result = "()")]
struct Finished(Completion);

impl Actor for ShardActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(DRAFT_IDLE_MAX / 10, |actor, _| {
            let idle = actor.partitions.values_mut().flat_map(|state| state.drafts.remove_idle()).collect();
            actor.discard_drafts(idle, || {});
        });
    }
}

impl Handler<Finished> for ShardActor {
    type Result = ();

    fn handle(&mut self, Finished(completion): Finished, _: &mut Context<Self>) {
        completion(self);
    }
}

impl ShardActor {
    pub(super) fn new(shard: Shard, address: Addr<Self>, space: Arc<Space>, workers: Arc<Workers>) -> Self {
        Self {
            shard: Arc::new(shard),
            partitions: BTreeMap::new(),
            recently_used: BTreeSet::new(),
            touched: Touched::All,
            replacement: Replacement::None,
            space,
            tasks: TaskSet::default(),
            workers,
            address,
        }
    }

    pub(super) fn state(&mut self, id: PartitionId) -> &mut PartitionState {
        self.recently_used.insert(id.tenant);
        self.partitions.entry(id.tenant).or_insert_with(|| PartitionState {
            id,
            partition: None,
            queue: Queue::new(),
            drafts: Drafts::new(),
            history: RepairHistory::default(),
            // Nothing says that the tree was at rest when the node stopped.
            changed_at: Some(ChangeTimes::starting_at(Instant::now())),
            unsettled_at: None,
        })
    }

    /// Queues `work` for a worker. The actor then runs `finish` with the result. Work that has begun always
    /// ends; work whose sender has stopped waiting by then does not begin.
    pub(super) fn submit<T: Send + 'static, Answer: Send + 'static>(
        &mut self,
        id: PartitionId,
        mode: Mode,
        responder: Responder<Answer>,
        work: impl FnOnce(&Arc<Partition>) -> Result<T, StoreError> + Send + 'static,
        finish: impl FnOnce(&mut Self, Outcome<T>, Responder<Answer>) + Send + 'static,
    ) {
        let job = move |actor: &mut Self| {
            let shard = Arc::clone(&actor.shard);
            let workers = Arc::clone(&actor.workers);
            let open = actor.state(id).partition.clone();
            let on_worker = move || {
                let partition =
                    open.map_or_else(|| shard.partition(id.tenant, id.params).map(Arc::new), Ok)?;
                let outcome = work(&partition);
                Ok::<_, StoreError>((partition, outcome))
            };
            let run = async move {
                let permit = workers.acquire(id.tenant).await;
                let ran = match permit {
                    Ok(_permit) if !responder.is_abandoned() => {
                        spawn_blocking(on_worker).await.map_err(Fault::from)
                    }
                    _ => Err(Fault::Gone),
                };
                let complete = move |actor: &mut Self| {
                    let outcome = ran.and_then(|opened| {
                        let (partition, outcome) = opened?;
                        let state = actor.state(id);
                        state.history.record_damage(partition.take_damage());
                        state.partition = Some(partition);
                        Ok(outcome?)
                    });
                    finish(actor, outcome, responder);
                };
                Box::new(complete) as Completion
            };
            run.boxed()
        };
        self.state(id).queue.push(mode, Box::new(job));
        self.start_jobs(id);
    }

    /// Starts every job of the partition that its queue lets start.
    pub(super) fn start_jobs(&mut self, id: PartitionId) {
        if !matches!(self.replacement, Replacement::None) {
            return self.replace_catalog_when_idle();
        }
        loop {
            let state = self.state(id);
            let Some((mode, job)) = state.queue.start_next(state.partition.is_some()) else { return };
            let running = job(self);
            self.run_then(running, move |actor, completion| {
                if mode != Mode::Shared {
                    actor.touched.add(id.tenant);
                }
                completion(actor);
                actor.state(id).queue.finish(mode);
                actor.start_jobs(id);
            });
        }
    }

    /// Runs `work` on a task, and then `finish` in the actor.
    pub(super) fn run_then<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
        finish: impl FnOnce(&mut Self, T) + Send + 'static,
    ) {
        let address = self.address.clone();
        self.tasks.spawn(async move {
            let result = work.await;
            address.do_send(Finished(Box::new(|actor| finish(actor, result))));
        });
    }

    /// Has a worker delete the files of `drafts`, and calls `then` afterwards.
    pub(super) fn discard_drafts(&self, drafts: Vec<DraftFile>, then: impl FnOnce() + Send + 'static) {
        if drafts.is_empty() {
            return then();
        }
        self.tasks.add(spawn_blocking(|| {
            drop(drafts);
            then();
        }));
    }
}
