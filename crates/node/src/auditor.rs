//! The auditor actor. It owns the scrub schedule and the upkeep of parity, and hands challenges
//! to tasks that combine the shards' answers.

mod answer;
mod scrub;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use actix::{Actor, Context, Handler, Message, ResponseFuture};
use surety_control::{Control, Tenant};
use surety_wire::{Answer, Challenge, ScrubReport};
use tokio::sync::Semaphore;

pub(crate) use answer::cells;

use crate::Settings;
use crate::error::Outcome;
use crate::shard::Shards;
use crate::space::Space;

const TICK: Duration = Duration::from_secs(1);
/// How long a background job rests after a failure.
const BACKOFF: Duration = Duration::from_secs(30);

/// How many blocks a long request has been through. The task that answers the client holds the
/// other reference, so the work can tell when nobody is waiting for it any more.
pub(crate) type Progress = Arc<AtomicU64>;

#[derive(Clone)]
pub(crate) struct Auditor {
    control: Arc<Control>,
    shards: Shards,
    space: Arc<Space>,
    scrub_interval: Duration,
    scrub_bytes_per_second: u64,
    /// Scrubs that an operator asks for run one at a time, and one more may wait unattended.
    full_scrub: Arc<Semaphore>,
    unattended: Arc<Semaphore>,
}

/// A tenant's challenge.
#[derive(Message)]
#[rtype(result = "Outcome<Answer>")]
pub(crate) struct Prove(pub Tenant, pub Challenge, pub Progress);

/// A server audit now, at full speed: of one tenant, or of all.
#[derive(Message)]
#[rtype(result = "Outcome<ScrubReport>")]
pub(crate) struct Scrub(pub Option<Tenant>, pub Progress);

/// Starts a server audit of all tenants, and does not wait for it.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct StartScrub;

impl Auditor {
    pub(crate) fn new(settings: &Settings, control: Arc<Control>, shards: Shards, space: Arc<Space>) -> Self {
        Self {
            control,
            shards,
            space,
            scrub_interval: settings.scrub_interval,
            scrub_bytes_per_second: settings.scrub_bytes_per_second,
            full_scrub: Arc::new(Semaphore::new(1)),
            unattended: Arc::new(Semaphore::new(2)),
        }
    }

    /// Finishes removals that a crash cut short, and brings quiet trees to rest.
    async fn keep_up(self) -> Outcome<()> {
        self.space.check().await?;
        let mut outcome = Ok(());
        for tenant in self.control.tenants().await? {
            if tenant.removed {
                self.shards.remove_tenant(&tenant).await?;
                self.control.forget_tenant(&tenant).await?;
                continue;
            }
            for seat in self.shards.seats(&tenant).await?.iter().filter(|seat| seat.is_due()) {
                outcome = seat.settle().await.and(outcome);
            }
        }
        outcome
    }

    fn repeat<Job: Future<Output = Outcome<()>> + Send + 'static>(
        &self,
        name: &'static str,
        job: fn(Self) -> Job,
    ) {
        let auditor = self.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(TICK).await;
                if let Err(error) = job(auditor.clone()).await {
                    tracing::error!(%error, "{name} failed, and will be tried again");
                    tokio::time::sleep(BACKOFF).await;
                }
            }
        });
    }
}

impl Actor for Auditor {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        self.repeat("the upkeep of parity", Self::keep_up);
        self.repeat("the scheduled scrub", Self::scrub_when_due);
    }
}

fn on_task<T: Send + 'static>(
    work: impl Future<Output = Outcome<T>> + Send + 'static,
) -> ResponseFuture<Outcome<T>> {
    let task = tokio::spawn(work);
    Box::pin(async { task.await? })
}

impl Handler<Prove> for Auditor {
    type Result = ResponseFuture<Outcome<Answer>>;

    fn handle(&mut self, Prove(tenant, challenge, progress): Prove, _: &mut Context<Self>) -> Self::Result {
        on_task(answer::answer(self.shards.clone(), tenant, challenge, progress))
    }
}

impl Handler<Scrub> for Auditor {
    type Result = ResponseFuture<Outcome<ScrubReport>>;

    fn handle(&mut self, Scrub(tenant, progress): Scrub, _: &mut Context<Self>) -> Self::Result {
        on_task(self.clone().scrub_now(tenant, progress))
    }
}

impl Handler<StartScrub> for Auditor {
    type Result = ();

    fn handle(&mut self, _: StartScrub, _: &mut Context<Self>) {
        let Ok(place) = Arc::clone(&self.unattended).try_acquire_owned() else { return };
        let (auditor, progress) = (self.clone(), Progress::default());
        tokio::spawn(async move {
            if let Err(error) = auditor.scrub_now(None, Arc::clone(&progress)).await {
                tracing::error!(%error, "the scrub failed");
            }
            drop(place);
        });
    }
}

/// Counts `blocks` as done, and fails if nobody is waiting for the work any more.
fn advance(progress: &Progress, blocks: u64) -> Outcome<()> {
    progress.fetch_add(blocks, std::sync::atomic::Ordering::Relaxed);
    if Arc::strong_count(progress) > 1 { Ok(()) } else { Err(crate::error::Fault::Gone) }
}
