//! The auditor actor. It answers challenges with one combined proof or IBLT, and runs the node's server audits.
//!
//! It owns the schedule of scrubs, the queue of those that operators ask for, and how far each has come. The
//! reading and combining run as its tasks.

mod answer;
mod budget;
mod files;
mod report;
mod scrub;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Addr, Context, Handler, Message};
use surety_control::Tenant;
use surety_env::TaskSet;
use surety_protocol::peer::{NodeId, Report};
use surety_protocol::{Answer, Challenge, ScrubReport, Summaries};
use surety_sketch::{BlockId, Cell, CellSet, RangeTree, ShardId, TenantId};
use tokio::time::Instant;

use self::answer::Combiner;
use self::files::FileChecker;
use self::report::Reporter;
pub(crate) use self::report::scrubbed_blocks;
use self::scrub::Scrubber;
use crate::actor::{Responder, ask, catch_panic, start};
use crate::data_folder::space::Space;
use crate::error::Outcome;
use crate::jobs::repeat;
use crate::membership::{ClusterView, ControlStore};
use crate::progress::Progress;
use crate::replication::Replication;
use crate::shard::Shards;
use crate::{Scrubbing, Settings, counters};

/// How long the scheduled scrub rests after a failure.
const SCRUB_REST: Duration = Duration::from_secs(10);
/// How long mending a file rests after a failure.
const MEND_REST: Duration = Duration::from_secs(5);

/// For each shard that is in a full scrub: the next block.
pub(crate) type ScrubPositions = BTreeMap<ShardId, (TenantId, BlockId)>;

/// A scrub of all tenants that an operator has asked for.
struct FullScrub {
    progress: Progress,
    /// `None` if the operator does not wait for it.
    responder: Option<Responder<ScrubReport>>,
}

struct Auditor {
    schedule: Scrubbing,
    positions: ScrubPositions,
    /// They run one at a time.
    waiting_scrubs: VecDeque<FullScrub>,
    is_scrubbing: bool,
    combiner: Combiner,
    scrubber: Scrubber,
    reporter: Reporter,
    tasks: TaskSet,
}

impl Actor for Auditor {
    type Context = Context<Self>;
}

/// A request for cells of the IBLT of some blocks.
pub(crate) struct CellsRequest {
    pub ids: RangeTree,
    pub cells: CellSet,
    /// Read the blocks, and use no stored sketch.
    pub from_blocks: bool,
}

#[derive(Message)]
#[rtype(result = "()")]
enum Mail {
    Prove {
        tenant: Tenant,
        challenge: Challenge,
        copy: Option<NodeId>,
        progress: Progress,
        responder: Responder<Answer>,
    },
    CombineIblts {
        tenant: Tenant,
        request: CellsRequest,
        progress: Progress,
        responder: Responder<(RangeTree, Vec<Cell>)>,
    },
    CombineSummaries {
        tenant: Tenant,
        ids: RangeTree,
        turn: u32,
        responder: Responder<Summaries>,
    },
    ScrubTenant {
        tenant: TenantId,
        progress: Progress,
        responder: Responder<ScrubReport>,
    },
    ScrubAll(FullScrub),
    FullScrubEnded,
    ScrubReached(ShardId, Option<(TenantId, BlockId)>),
    SetSchedule(Scrubbing),
    GetSchedule(Responder<Scrubbing>),
    GetPositions(Responder<ScrubPositions>),
    Report(Responder<Report>),
}

impl Handler<Mail> for Auditor {
    type Result = ();

    fn handle(&mut self, mail: Mail, _: &mut Context<Self>) {
        match mail {
            Mail::Prove { tenant, challenge, copy, progress, responder } => {
                let combiner = self.combiner.clone();
                self.tasks.spawn(responder.send_result_of(async move {
                    let started = Instant::now();
                    let answer = combiner.prove(&tenant, &challenge, copy, &progress).await;
                    counters::count_challenge(&challenge, answer.as_ref().ok(), started.elapsed());
                    answer
                }));
            }
            Mail::CombineIblts { tenant, request, progress, responder } => {
                let combiner = self.combiner.clone();
                self.tasks.spawn(
                    responder
                        .send_result_of(async move { combiner.cells(&tenant, request, &progress).await }),
                );
            }
            Mail::CombineSummaries { tenant, ids, turn, responder } => {
                let combiner = self.combiner.clone();
                self.tasks.spawn(
                    responder.send_result_of(async move { combiner.summaries(&tenant, ids, turn).await }),
                );
            }
            Mail::ScrubTenant { tenant, progress, responder } => {
                self.tasks
                    .spawn(responder.send_result_of(self.scrubber.clone().scrub_now(Some(tenant), progress)));
            }
            Mail::ScrubAll(scrub) => {
                // A scrub that has not begun will find all that another would.
                if scrub.responder.is_some() || self.waiting_scrubs.is_empty() {
                    self.waiting_scrubs.push_back(scrub);
                }
                self.start_next_scrub();
            }
            Mail::FullScrubEnded => {
                self.is_scrubbing = false;
                self.start_next_scrub();
            }
            Mail::ScrubReached(shard, Some(next)) => _ = self.positions.insert(shard, next),
            Mail::ScrubReached(shard, None) => _ = self.positions.remove(&shard),
            Mail::SetSchedule(schedule) => self.schedule = schedule,
            Mail::GetSchedule(responder) => responder.send(Ok(self.schedule)),
            Mail::GetPositions(responder) => responder.send(Ok(self.positions.clone())),
            Mail::Report(responder) => {
                self.tasks
                    .spawn(responder.send_result_of(self.reporter.clone().report(self.positions.clone())));
            }
        }
    }
}

impl Auditor {
    fn start_next_scrub(&mut self) {
        if self.is_scrubbing {
            return;
        }
        let Some(FullScrub { progress, responder }) = self.waiting_scrubs.pop_front() else { return };
        self.is_scrubbing = true;
        let scrubber = self.scrubber.clone();
        self.tasks.spawn(async move {
            let outcome = catch_panic(scrubber.clone().scrub_now(None, progress)).await;
            scrubber.auditor.0.do_send(Mail::FullScrubEnded);
            match (responder, outcome) {
                (Some(responder), outcome) => responder.send(outcome),
                (None, Err(error)) => tracing::error!(%error, "the scrub failed"),
                (None, Ok(_)) => {}
            }
        });
    }

    fn start_jobs(&self, settings: &Settings) {
        let Scrubber { shards, files, .. } = &self.scrubber;
        self.tasks.spawn(repeat(
            "the maintenance of sketches",
            Duration::ZERO,
            (files.view.clone(), shards.clone()),
            maintain_sketches,
        ));
        let mend_control =
            |files: Arc<FileChecker>| async move { files.mend_control_plane().await.map(drop) };
        self.tasks.spawn(repeat("mending the control plane", MEND_REST, files.clone(), mend_control));
        let mend_catalogs = |files: Arc<FileChecker>| async move { files.mend_catalogs().await };
        self.tasks.spawn(repeat("mending a catalog", MEND_REST, files.clone(), mend_catalogs));
        if settings.is_short_lived {
            return;
        }
        self.tasks.spawn(repeat(
            "the scheduled scrub",
            SCRUB_REST,
            self.scrubber.clone(),
            Scrubber::scrub_when_due,
        ));
        let inventory_interval = if files.view.folder.bucket.is_some() {
            settings.bucket_inventory_interval
        } else {
            settings.inventory_interval
        };
        self.tasks.spawn(repeat("the inventory", MEND_REST, files.clone(), move |files| async move {
            files.take_inventory().await?;
            tokio::time::sleep(inventory_interval).await;
            Ok(())
        }));
    }
}

/// Reshapes the IBLT trees of tenants that have stopped writing.
async fn maintain_sketches((view, shards): (Arc<ClusterView>, Shards)) -> Outcome<()> {
    let mut outcome = Ok(());
    for shard in shards.usable_ids().await? {
        for id in shards.due_for_maintenance(shard).await? {
            if view.tenant(id.tenant).await?.is_some_and(|tenant| !tenant.removed) {
                outcome = shards.partition(id)?.finish_maintenance().await.and(outcome);
            }
        }
    }
    outcome
}

/// The auditor's address.
#[derive(Clone)]
pub(crate) struct AuditorHandle(Addr<Auditor>);

impl AuditorHandle {
    /// Starts the actor and its background jobs. They run until `owner` is dropped.
    pub(crate) fn start(
        owner: &TaskSet,
        settings: &Settings,
        view: &Arc<ClusterView>,
        control_store: &Arc<ControlStore>,
        shards: &Shards,
        space: &Arc<Space>,
        Replication { mirror, digests, copier, router, .. }: &Replication,
    ) -> Self {
        let files = Arc::new(FileChecker {
            view: view.clone(),
            control_store: control_store.clone(),
            shards: shards.clone(),
            space: space.clone(),
            mirror: mirror.clone(),
            inventories: Default::default(),
            replacing: Default::default(),
        });
        Self(start(owner, |address| {
            let auditor = Auditor {
                schedule: settings.scrubbing,
                positions: ScrubPositions::new(),
                waiting_scrubs: VecDeque::new(),
                is_scrubbing: false,
                combiner: Combiner { view: view.clone(), router: router.clone() },
                scrubber: Scrubber {
                    auditor: Self(address),
                    shards: shards.clone(),
                    copier: copier.clone(),
                    files,
                    phases: Arc::default(),
                },
                reporter: Reporter {
                    view: view.clone(),
                    shards: shards.clone(),
                    space: space.clone(),
                    mirror: mirror.clone(),
                    digests: digests.clone(),
                },
                tasks: TaskSet::default(),
            };
            auditor.start_jobs(settings);
            auditor
        }))
    }

    /// Answers a tenant's challenge: from any replicas, or with `copy` from that node's alone.
    pub(crate) async fn prove(
        &self,
        tenant: &Tenant,
        challenge: Challenge,
        copy: Option<NodeId>,
        progress: &Progress,
    ) -> Outcome<Answer> {
        let tenant = tenant.clone();
        ask(&self.0, |responder| Mail::Prove {
            tenant,
            challenge,
            copy,
            progress: progress.clone(),
            responder,
        })
        .await
    }

    /// Adds up the shards' IBLTs. Returns the blocks that could not be included, or else the cells.
    pub(crate) async fn combine_iblts(
        &self,
        tenant: &Tenant,
        request: CellsRequest,
        progress: &Progress,
    ) -> Outcome<(RangeTree, Vec<Cell>)> {
        let tenant = tenant.clone();
        ask(&self.0, |responder| Mail::CombineIblts {
            tenant,
            request,
            progress: progress.clone(),
            responder,
        })
        .await
    }

    /// Adds up the summaries of the shards' IBLTs. `turn` picks the replicas.
    pub(crate) async fn combine_summaries(
        &self,
        tenant: &Tenant,
        ids: RangeTree,
        turn: u32,
    ) -> Outcome<Summaries> {
        let tenant = tenant.clone();
        ask(&self.0, |responder| Mail::CombineSummaries { tenant, ids, turn, responder }).await
    }

    /// Scrubs this node now, at full speed: `only` one tenant, or all.
    pub(crate) async fn scrub(&self, only: Option<TenantId>, progress: &Progress) -> Outcome<ScrubReport> {
        let progress = progress.clone();
        let mail = |responder| match only {
            Some(tenant) => Mail::ScrubTenant { tenant, progress, responder },
            None => Mail::ScrubAll(FullScrub { progress, responder: Some(responder) }),
        };
        ask(&self.0, mail).await
    }

    /// Starts a scrub of all tenants, and does not wait for it.
    pub(crate) fn start_scrub(&self) {
        self.0.do_send(Mail::ScrubAll(FullScrub { progress: Progress::default(), responder: None }));
    }

    pub(crate) async fn report(&self) -> Outcome<Report> {
        ask(&self.0, Mail::Report).await
    }

    pub(crate) async fn schedule(&self) -> Outcome<Scrubbing> {
        ask(&self.0, Mail::GetSchedule).await
    }

    pub(crate) fn set_schedule(&self, schedule: Scrubbing) {
        self.0.do_send(Mail::SetSchedule(schedule));
    }

    pub(crate) async fn positions(&self) -> Outcome<ScrubPositions> {
        ask(&self.0, Mail::GetPositions).await
    }

    fn note_position(&self, shard: ShardId, next: Option<(TenantId, BlockId)>) {
        self.0.do_send(Mail::ScrubReached(shard, next));
    }
}
