//! The coordinator actor. Any node coordinates any request.
//!
//! The server hands it each request with its authenticated sender. It routes the request: audits to the
//! auditor, reads to one replica, and writes to all of a shard's replicas, where it counts their answers
//! until there is a majority. It owns the requests under way, those counts, and the [`PruneGate`].

mod admin;
mod commit;
mod device;
mod growth;
mod holds;
mod keys;
mod lacking;
mod nodes;
mod prune_gate;
mod quorum;
mod rights;
mod statements;
mod status;
mod sweep;
mod tags;
mod tombstones;
mod upload;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Addr, Context, Handler, Message};
use bytes::Bytes;
use futures_util::FutureExt;
use surety_control::{Authority, Batches, Control, Heads, KeyHolder, Layout, Tenant};
use surety_env::{Task, TaskSet, unix_seconds};
use surety_proof::PublicKey;
use surety_protocol::admin::{AdminRequest, Status};
use surety_protocol::peer::{NodeId, PartitionId, PeerReply, PeerRequest, PeerTask, ReplicaOp};
use surety_protocol::{Code, KeyInfo, Reply, Request};
use surety_sketch::{RangeTree, TenantId};

use self::device::DeviceRequest;
pub(crate) use self::holds::run_hold_timers;
use self::keys::UseLog;
use self::prune_gate::{Delay, PruneGate};
use self::quorum::Votes;
use crate::Settings;
use crate::actor::{Responder, ask, catch_panic, start};
use crate::auditor::AuditorHandle;
use crate::data_folder::space::Space;
use crate::error::{Fault, Outcome, refuse};
use crate::membership::{ClusterView, Peers};
use crate::progress::Progress;
use crate::replication::{Replication, placement_of};
use crate::shard::{Shards, partition_of};

/// Once a majority has answered, the other replicas get this long. Keeping pace with them is
/// cheaper than having them catch up.
const GRACE: Duration = Duration::from_secs(1);

/// The parts of the node that requests are answered from.
#[derive(Clone)]
pub(crate) struct Services {
    pub settings: Arc<Settings>,
    pub view: Arc<ClusterView>,
    pub peers: Arc<Peers>,
    pub space: Arc<Space>,
    pub shards: Shards,
    pub replication: Replication,
    pub auditor: AuditorHandle,
}

/// A request whose sender the server has authenticated.
pub(crate) enum Routed {
    /// From another node of the cluster, with that key.
    Node(PublicKey, PeerRequest),
    /// From another disk of this machine, by the layout with that epoch.
    Sibling(u64, PeerTask),
    /// From an operator, a device or an invite.
    Client { key: PublicKey, holder: Box<KeyHolder>, arrival: Box<Arrival>, request: Request },
}

/// The control plane as it was when a request came. Asking this costs no call. Code that must know what has
/// happened since asks [`CoordinatorHandle::control`].
pub(crate) struct Arrival {
    pub layout: Arc<Layout>,
    pub layout_revision: u64,
    pub heads: Heads,
    pub batches: Batches,
}

/// A reply, and the records that follow it.
pub(crate) type Response = (Reply, Vec<u8>);

/// One operation that has been sent to all of a shard's replicas.
struct Round {
    votes: Votes,
    responder: Responder<Votes>,
    /// The timer that ends it, once there is a majority.
    grace: Option<Task<()>>,
}

struct Coordinator {
    handle: Arc<CoordinatorHandle>,
    rounds: BTreeMap<u64, Round>,
    last_round: u64,
    prune_gate: PruneGate,
    uses: UseLog,
    /// The requests under way, and the calls to replicas. Neither stops when a client hangs up.
    tasks: TaskSet,
}

impl Actor for Coordinator {
    type Context = Context<Self>;
}

#[derive(Message)]
#[rtype(result = "()")]
enum Mail {
    Route {
        request: Box<Routed>,
        data: Bytes,
        progress: Progress,
        responder: Responder<Response>,
    },
    Broadcast {
        layout: Arc<Layout>,
        partition: PartitionId,
        op: Box<ReplicaOp>,
        data: Bytes,
        responder: Responder<Votes>,
    },
    ReplicaAnswered {
        round: u64,
        node: NodeId,
        answer: Box<Outcome<PeerReply>>,
    },
    GraceEnded {
        round: u64,
    },
    GetDelay(TenantId, Responder<Option<Delay>>),
    CheckpointLost(TenantId),
    CheckpointEnded(TenantId),
}

impl Handler<Mail> for Coordinator {
    type Result = ();

    fn handle(&mut self, mail: Mail, _: &mut Context<Self>) {
        match mail {
            Mail::Route { request, data, progress, responder } => {
                self.route(*request, data, progress, responder)
            }
            Mail::Broadcast { layout, partition, op, data, responder } => {
                self.broadcast(&layout, partition, &op, &data, responder)
            }
            Mail::ReplicaAnswered { round, node, answer } => self.count(round, node, *answer),
            Mail::GraceEnded { round } => {
                for node in self.rounds.get(&round).into_iter().flat_map(|round| round.votes.silent()) {
                    self.handle.services.peers.suspect(node);
                }
                self.end_round(round);
            }
            Mail::GetDelay(tenant, responder) => responder.send(Ok(self.prune_gate.delay(tenant))),
            Mail::CheckpointLost(tenant) => self.prune_gate.close(tenant),
            Mail::CheckpointEnded(tenant) => self.prune_gate.open(tenant),
        }
    }
}

impl Coordinator {
    fn route(&self, request: Routed, data: Bytes, progress: Progress, responder: Responder<Response>) {
        let coordinator = Arc::clone(&self.handle);
        if let Routed::Client { key, .. } = request
            && self.uses.is_due(key)
        {
            let grants = coordinator.control().grants.clone();
            // A control plane that takes no writes must still serve restores.
            self.tasks.spawn(async move { _ = grants.note_use(key, unix_seconds()).await });
        }
        let work = match request {
            Routed::Node(key, request) => {
                async move { nodes::serve_peer(&coordinator, key, request, data, &progress).await }.boxed()
            }
            Routed::Sibling(epoch, task) => {
                async move { nodes::serve_sibling(&coordinator, epoch, task, data, &progress).await }.boxed()
            }
            Routed::Client { key, holder, arrival, request } => match (*holder, request) {
                (KeyHolder::Device(tenant, KeyInfo { role, scope, is_recovery, .. }), request) => {
                    DeviceRequest {
                        coordinator,
                        arrival: *arrival,
                        tenant,
                        key,
                        role,
                        scope,
                        is_recovery,
                        progress,
                    }
                    .handle(request, data)
                    .boxed()
                }
                (KeyHolder::Admin, Request::Admin(AdminRequest::Inspect(tenant, request))) => {
                    admin::inspect(coordinator, *arrival, key, tenant, *request, progress).boxed()
                }
                (KeyHolder::Admin, Request::Admin(request)) => async move {
                    Ok((
                        Reply::Admin(admin::administer(&coordinator, key, request, &progress).await?),
                        Vec::new(),
                    ))
                }
                .boxed(),
                (KeyHolder::Invited(tenant), Request::Enroll { owner, device, tag_key }) => async move {
                    coordinator
                        .control()
                        .grants
                        .enroll(tenant.id, key, owner, tag_key, &device, unix_seconds())
                        .await?;
                    coordinator.mirror_on_majority(&tenant).await?;
                    Ok((Reply::Certified(coordinator.authority()?.certify(device.key)?), Vec::new()))
                }
                .boxed(),
                (KeyHolder::Admin, _) => {
                    return responder.send(refuse(Code::Denied, "an admin key has no access to vaults"));
                }
                (KeyHolder::Invited(_), _) => {
                    return responder.send(refuse(Code::Denied, "an invite can only set up a vault"));
                }
            },
        };
        self.tasks.spawn(responder.send_result_of(work));
    }

    fn broadcast(
        &mut self,
        layout: &Layout,
        partition: PartitionId,
        op: &ReplicaOp,
        data: &Bytes,
        responder: Responder<Votes>,
    ) {
        let votes = match placement_of(layout, partition.shard) {
            Ok(placement) => Votes::new(partition.shard, placement.clone()),
            Err(fault) => return responder.send(Err(fault)),
        };
        self.last_round += 1;
        let round = self.last_round;
        let epoch = layout.epoch;
        for node in votes.silent() {
            let handle = Arc::clone(&self.handle);
            let op = op.clone();
            let data = data.clone();
            self.tasks.spawn(async move {
                let progress = Progress::default();
                let call =
                    handle.services.replication.router.call(node, epoch, partition, op, data, &progress);
                let answer = Box::new(catch_panic(call).await.map(|(reply, _)| reply));
                handle.address.do_send(Mail::ReplicaAnswered { round, node, answer });
            });
        }
        self.rounds.insert(round, Round { votes, responder, grace: None });
    }

    /// A round ends when every replica has answered. With a majority, it waits only [`GRACE`] for the others,
    /// and not at all for suspects.
    fn count(&mut self, number: u64, node: NodeId, answer: Outcome<PeerReply>) {
        let Some(round) = self.rounds.get_mut(&number) else { return };
        round.votes.record(node, answer.map_err(Fault::into_refusal));
        let silent = round.votes.silent();
        let has_quorum = round.votes.has_quorum();
        if silent.is_empty()
            || (has_quorum && silent.iter().all(|node| self.handle.services.peers.is_suspect(*node)))
        {
            self.end_round(number);
        } else if has_quorum && round.grace.is_none() {
            let address = self.handle.address.clone();
            round.grace = Some(surety_env::spawn(async move {
                tokio::time::sleep(GRACE).await;
                address.do_send(Mail::GraceEnded { round: number });
            }));
        }
    }

    fn end_round(&mut self, number: u64) {
        if let Some(Round { votes, responder, .. }) = self.rounds.remove(&number) {
            responder.send(Ok(votes));
        }
    }
}

/// The coordinator's address, with the parts that its tasks use.
pub(crate) struct CoordinatorHandle {
    address: Addr<Coordinator>,
    pub services: Services,
}

impl CoordinatorHandle {
    /// Starts the actor. It runs until `owner` is dropped.
    pub(crate) fn start(owner: &TaskSet, services: Services) -> Arc<Self> {
        let address = start(owner, |address| Coordinator {
            handle: Arc::new(Self { address, services: services.clone() }),
            rounds: BTreeMap::new(),
            last_round: 0,
            prune_gate: PruneGate::default(),
            uses: UseLog::default(),
            tasks: TaskSet::default(),
        });
        Arc::new(Self { address, services })
    }

    /// Answers a request. If the future is dropped, the request still runs to its end.
    pub(crate) async fn route(&self, request: Routed, data: Bytes, progress: Progress) -> Outcome<Response> {
        ask(&self.address, |responder| Mail::Route { request: Box::new(request), data, progress, responder })
            .await
    }

    /// The cluster's state, as an operator would get it.
    pub(crate) async fn status(&self) -> Outcome<Status> {
        status::status(self, &self.services.view.fetch_layout().await?.0, &Progress::default()).await
    }

    fn control(&self) -> &Control {
        &self.services.view.control
    }

    fn authority(&self) -> Outcome<Arc<Authority>> {
        self.services.view.authority.get()
    }

    /// Sends `op` to every replica. Those that have not answered when this returns still get it.
    async fn broadcast(
        &self,
        layout: &Arc<Layout>,
        partition: PartitionId,
        op: ReplicaOp,
        data: Bytes,
    ) -> Outcome<Votes> {
        let layout = Arc::clone(layout);
        ask(&self.address, |responder| Mail::Broadcast {
            layout,
            partition,
            op: Box::new(op),
            data,
            responder,
        })
        .await
    }

    /// Has a majority hold `ids`, copying them between replicas if need be.
    async fn ensure_replicated(
        &self,
        layout: &Arc<Layout>,
        partition: PartitionId,
        ids: RangeTree,
    ) -> Outcome<()> {
        let mut votes =
            self.broadcast(layout, partition, ReplicaOp::Confirm(ids.clone()), Bytes::new()).await?;
        if !votes.has_quorum() && votes.has_refusal(Code::BatchGone) {
            let sources = votes.placement.nodes().into_iter().collect();
            votes = self.broadcast(layout, partition, ReplicaOp::Fetch(ids, sources), Bytes::new()).await?;
        }
        votes.require_quorum().map(drop)
    }

    /// Has a majority of the tenant's first shard copy its settings, keys and heads.
    async fn mirror_on_majority(&self, tenant: &Tenant) -> Outcome<()> {
        let partition = partition_of(tenant, self.control().batches.home_shard(tenant.id));
        let layout = self.services.view.cached_layout();
        self.broadcast(&layout, partition, ReplicaOp::Mirror, Bytes::new()).await?.require_quorum().map(drop)
    }

    /// Waits while the tenant's commits are held back for a checkpoint.
    async fn wait_for_prune(&self, tenant: TenantId) -> Outcome<()> {
        if let Some(delay) = ask(&self.address, |responder| Mail::GetDelay(tenant, responder)).await? {
            delay.wait().await;
        }
        Ok(())
    }

    /// Another head came before the tenant's checkpoint, so its commits now wait for the next try.
    fn note_checkpoint_lost(&self, tenant: TenantId) {
        self.address.do_send(Mail::CheckpointLost(tenant));
    }

    /// The checkpoint is through, or has failed for another reason, so the tenant's commits may go on.
    fn note_checkpoint_ended(&self, tenant: TenantId) {
        self.address.do_send(Mail::CheckpointEnded(tenant));
    }
}
