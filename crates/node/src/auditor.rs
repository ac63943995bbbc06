//! The auditor actor. It owns the scrub schedule and the upkeep of parity, and hands challenges
//! to tasks that combine the shards' answers.

mod answer;
mod scrub;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use actix::{Actor, Context, Handler, Message, ResponseFuture};
use surety_control::Tenant;
use surety_protocol::peer::NodeId;
use surety_protocol::{Answer, Challenge, ScrubReport};
use surety_sketch::TenantId;
use tokio::sync::Semaphore;

use crate::cluster::Cluster;
use crate::error::{Fault, Outcome};
use crate::shard::partition_of;

/// How long the scheduled scrub rests after a failure, and how often removed tenants are looked for.
const REST: Duration = Duration::from_secs(10);

/// How far a long request has come, and whether its client is still there.
#[derive(Debug, Default)]
pub(crate) struct Watched {
    pub blocks: AtomicU64,
    pub abandoned: AtomicBool,
}

pub(crate) type Progress = Arc<Watched>;

#[derive(Clone)]
pub(crate) struct Auditor {
    cluster: Arc<Cluster>,
    /// Scrubs that an operator asks for run one at a time, and one more may wait unattended.
    full_scrub: Arc<Semaphore>,
    unattended: Arc<Semaphore>,
}

/// A tenant's challenge, for any replicas or for one node's.
#[derive(Message)]
#[rtype(result = "Outcome<Answer>")]
pub(crate) struct Prove(pub Tenant, pub Challenge, pub Option<NodeId>, pub Progress);

/// A server audit of this node now, at full speed: of one tenant, or of all.
#[derive(Message)]
#[rtype(result = "Outcome<ScrubReport>")]
pub(crate) struct Scrub(pub Option<TenantId>, pub Progress);

/// Starts a server audit of all tenants, and does not wait for it.
#[derive(Message)]
#[rtype(result = "()")]
pub(crate) struct StartScrub;

impl Auditor {
    pub(crate) fn new(cluster: Arc<Cluster>) -> Self {
        Self { cluster, full_scrub: Arc::new(Semaphore::new(1)), unattended: Arc::new(Semaphore::new(2)) }
    }
}

/// Brings the trees of quiet tenants to rest.
async fn keep_up(cluster: Arc<Cluster>) -> Outcome<()> {
    let mut outcome = Ok(());
    for shard in cluster.shards.usable_ids().await? {
        for tenant in &cluster.present_on(shard).await? {
            let partition = cluster.shards.partition(partition_of(tenant, shard))?;
            if partition.is_upkeep_due().await? {
                outcome = partition.finish_upkeep().await.and(outcome);
            }
        }
    }
    outcome
}

impl Actor for Auditor {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        let auditor = self.clone();
        self.cluster.repeat("the upkeep of parity", Duration::ZERO, keep_up);
        self.cluster.repeat("the scheduled scrub", REST, move |_| auditor.clone().scrub_when_due());
        self.cluster.repeat("deleting removed tenants", Duration::ZERO, async |cluster| {
            cluster.purge().await?;
            tokio::time::sleep(REST).await;
            Ok(())
        });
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

    fn handle(
        &mut self,
        Prove(tenant, challenge, copy, progress): Prove,
        _: &mut Context<Self>,
    ) -> Self::Result {
        let cluster = Arc::clone(&self.cluster);
        on_task(async move {
            let started = std::time::Instant::now();
            let answer = cluster.answer(&tenant, &challenge, copy, &progress).await;
            crate::http::metrics::count_challenge(&challenge, answer.as_ref().ok(), started.elapsed());
            answer
        })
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
        let auditor = self.clone();
        tokio::spawn(async move {
            if let Err(error) = auditor.scrub_now(None, Progress::default()).await {
                tracing::error!(%error, "the scrub failed");
            }
            drop(place);
        });
    }
}

/// Counts `blocks` as done, and fails if nobody is waiting for the work any more.
pub(crate) fn advance(progress: &Progress, blocks: u64) -> Outcome<()> {
    progress.blocks.fetch_add(blocks, Relaxed);
    if progress.abandoned.load(Relaxed) { Err(Fault::Gone) } else { Ok(()) }
}

/// Ends once nobody is waiting for the work any more.
pub(crate) async fn abandoned(progress: Option<&Progress>) {
    while progress.is_none_or(|progress| !progress.abandoned.load(Relaxed)) {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
