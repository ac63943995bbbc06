//! One connection: reading its requests, and keeping its client informed while they run.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use surety_control::{ControlError, KeyHolder};
use surety_env::TaskSet;
use surety_proof::PublicKey;
use surety_protocol::admin::AdminRequest;
use surety_protocol::{Code, KeyInfo, Reply, Request, Role};
use surety_transport::frame::{self, FrameError, Header};
use surety_transport::{CloseReason, Connection, Incoming, RecvStream, SendStream, StallTimeout};
use tokio::sync::{OwnedSemaphorePermit, SemaphorePermit};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::Server;
use super::limits::{NODE_REQUESTS_MAX, Party, Share};
use crate::coordinator::{Arrival, Response, Routed};
use crate::counters;
use crate::error::{Fault, Outcome, refuse};
use crate::membership::ClusterView;
use crate::progress::Progress;

const HANDSHAKE_MAX: Duration = Duration::from_secs(20);
/// How long a client may leave a request or a reply standing, while no other moves.
const STALL_MAX: Duration = Duration::from_secs(120);
const HEARTBEAT: Duration = Duration::from_millis(500);
/// A revoked key's requests are refused at once. Its connections are closed within this long.
const RECHECK: Duration = Duration::from_secs(10);
/// An enrolment takes a few hundred bytes.
const STRANGER_BYTES_MAX: usize = 64 << 10;
/// How often a request's rights are read again because the layout has just changed.
const ADMISSIONS_MAX: u32 = 16;
/// A larger head is not decoded before its sender is known to have rights.
const SMALL_HEAD_BYTES: usize = 4 << 10;
/// What another node may send ahead. Streams that wait for memory must not hold up the ones that have it.
const NODE_WINDOW_BYTES: u32 = 256 << 20;

/// An authenticated connection.
struct Client {
    server: Arc<Server>,
    connection: Arc<dyn Connection>,
    key: PublicKey,
    party: Party,
    share: Arc<Share>,
}

/// What a request has taken of its party's share, and what it is counted as.
struct Admission<'a> {
    permits: Vec<SemaphorePermit<'a>>,
    kind: &'static str,
}

/// Serves one connection, and ends when its last request has.
pub(super) async fn serve(server: Arc<Server>, incoming: Box<dyn Incoming>, handshake: OwnedSemaphorePermit) {
    let Ok(Some(connection)) = timeout(HANDSHAKE_MAX, incoming.handshake()).await else { return };
    let Some(key) = connection.peer_key() else { return };
    let party = party_of(&server.coordinator().services.view, key).await;
    let share = server.shares.of(party);
    drop(handshake);
    let Ok(counted) = share.connections.try_acquire() else {
        let message = "keys of this role have too many connections to the node; try again later";
        return connection.close(CloseReason::Crowded(message.into()));
    };
    let client = Arc::new(Client { server, connection, key, party, share: Arc::clone(&share) });
    let requests = TaskSet::default();
    let accept = async {
        while let Some((send, receive)) = client.connection.accept_stream().await {
            requests.spawn(Arc::clone(&client).answer(send, receive));
        }
    };
    match party {
        Party::Node(_) => {
            client.connection.set_limits(Some(NODE_REQUESTS_MAX), NODE_WINDOW_BYTES);
            accept.await;
        }
        Party::Stranger(_) => {
            client.connection.set_limits(None, STRANGER_BYTES_MAX as u32);
            let _ = timeout(HANDSHAKE_MAX, accept).await;
        }
        Party::Operator | Party::Tenant(..) => tokio::select! {
            biased;
            () = accept => {}
            () = client.until_revoked() => {}
        },
    }
    client.connection.close(CloseReason::Ended);
    drop(counted);
    requests.join().await;
}

async fn party_of(view: &ClusterView, key: PublicKey) -> Party {
    if view.cached_layout().node_with(key).is_some() {
        return Party::Node(key);
    }
    match view.control.admissions.admit(key, &[]).await.and_then(|admission| admission.holder) {
        Ok(KeyHolder::Admin) => Party::Operator,
        // A recovery key has a share of its own, which a thief with an owner's key cannot use up.
        Ok(KeyHolder::Device(tenant, KeyInfo { is_recovery: true, .. })) => {
            Party::Tenant(tenant.id, Role::Recovery)
        }
        Ok(KeyHolder::Device(tenant, KeyInfo { role, .. })) => Party::Tenant(tenant.id, role),
        // It may be a node that has only just joined.
        Err(ControlError::Refused(_))
            if view.fetch_layout().await.is_ok_and(|(layout, _)| layout.node_with(key).is_some()) =>
        {
            Party::Node(key)
        }
        _ => Party::Stranger(key),
    }
}

impl Client {
    fn view(&self) -> Arc<ClusterView> {
        Arc::clone(&self.server.coordinator().services.view)
    }

    fn stall_timeout(&self) -> StallTimeout<'_> {
        StallTimeout::on(&*self.connection, STALL_MAX)
    }

    async fn until_revoked(&self) {
        loop {
            tokio::time::sleep(RECHECK).await;
            let admission = self.view().control.admissions.admit(self.key, &[]).await;
            if matches!(admission.and_then(|admission| admission.holder), Err(ControlError::Refused(_))) {
                return;
            }
        }
    }

    async fn send(&self, stream: &mut dyn SendStream, reply: &Reply, data: Bytes) -> Result<(), FrameError> {
        frame::send(stream, reply, data, self.stall_timeout()).await
    }

    /// A request runs to its end even if its client hangs up. It counts against the party's share until then,
    /// and until its reply has been sent.
    async fn answer(self: Arc<Self>, mut send: Box<dyn SendStream>, receive: Box<dyn RecvStream>) {
        let Ok(open) = self.server.open.try_read() else {
            let stopping = Reply::Refused(Code::Unavailable.because("the node is stopping; try again later"));
            return drop(self.send(&mut *send, &stopping, Bytes::new()).await);
        };
        let progress = Progress::default();
        let done = CancellationToken::new();
        let mut admission = Admission { permits: Vec::new(), kind: "malformed" };
        let work = async {
            let started = Instant::now();
            let outcome = self.receive_and_route(receive, &mut admission, &progress).await;
            let response = outcome.unwrap_or_else(|fault| (Reply::Refused(fault.into_refusal()), Vec::new()));
            counters::count_request(admission.kind, &response.0, started.elapsed());
            done.cancel();
            response
        };
        // A node that is stopping does not wait for a request that has lost its client.
        let heartbeats =
            async { self.send_heartbeats(&mut *send, &progress, &done).await.ok().map(|()| open) };
        let ((reply, data), Some(_open)) = tokio::join!(work, heartbeats) else { return };

        let sent = match self.send(&mut *send, &reply, data.into()).await {
            Err(error @ FrameError::TooLarge) => {
                self.send(&mut *send, &Reply::Refused(Code::Invalid.because(error)), Bytes::new()).await
            }
            other => other,
        };
        drop(admission);
        if sent.is_ok() {
            let _ = timeout(STALL_MAX, send.finish()).await;
        }
    }

    /// Tells the client twice a second how far the work is, until it is `done`.
    async fn send_heartbeats(
        &self,
        stream: &mut dyn SendStream,
        progress: &Progress,
        done: &CancellationToken,
    ) -> Result<(), FrameError> {
        let count_reads =
            || self.server.coordinators().iter().map(|handle| handle.services.shards.reads()).sum::<u64>();
        let mut reads = count_reads();
        let mut busy_beats = 0;
        while timeout(HEARTBEAT, done.cancelled()).await.is_err() {
            // Work that keeps no count of its own shows that it moves by the node's reads.
            let earlier = std::mem::replace(&mut reads, count_reads());
            busy_beats += u64::from(earlier != reads);
            let working = Reply::Working(progress.blocks() + busy_beats);
            self.send(stream, &working, Bytes::new()).await.inspect_err(|_| progress.abandon())?;
        }
        Ok(())
    }

    async fn receive_and_route<'a>(
        &'a self,
        mut stream: Box<dyn RecvStream>,
        admission: &mut Admission<'a>,
        progress: &Progress,
    ) -> Outcome<Response> {
        let invalid = |error| Code::Invalid.because(error);
        let header = Header::receive(&mut *stream, self.stall_timeout()).await.map_err(invalid)?;
        if self.party == Party::Stranger(self.key) {
            self.check_stranger(&header).await?;
        }
        admission
            .permits
            .push(self.share.kibibytes.acquire_many(header.bytes().div_ceil(1024) as u32).await?);
        let (request, data) =
            header.aligned_body::<Request>(&mut *stream, self.stall_timeout()).await.map_err(invalid)?;
        admission.kind = request.kind();
        admission.permits.push(self.share.requests.acquire().await?);

        // A scrub rebuilds the control plane itself, and writes nothing to it.
        let is_scrub = matches!(request, Request::Admin(AdminRequest::Scrub { .. }));
        let generation = self.server.control_store.generation();
        let route = async {
            let addressee = if let Request::Peer(request) = &request {
                self.server.coordinator_of(request.to)
            } else {
                None
            };
            let coordinator = addressee.unwrap_or_else(|| self.server.coordinator());
            coordinator
                .route(self.authenticate(&coordinator.services.view, request).await?, data, progress.clone())
                .await
        };
        let outcome = route.await;
        if self.server.control_store.generation() != generation && !is_scrub {
            return refuse(Code::Unavailable, "the node has just rebuilt its control plane; try again");
        }
        outcome
    }

    /// A stranger may send only a small request. One that is no stranger after all must connect again.
    async fn check_stranger(&self, header: &Header) -> Outcome<()> {
        let view = self.view();
        view.fetch_layout().await?;
        if party_of(&view, self.key).await != self.party {
            self.connection.close(CloseReason::Ended);
            return Err(Fault::Gone);
        }
        if header.bytes() > STRANGER_BYTES_MAX {
            // These give the better reason, if there is one.
            view.serving_layout().await?;
            view.control.grants.holder(self.key).await?;
            return refuse(Code::Denied, "an invite can only set up a vault");
        }
        Ok(())
    }

    /// Rights are looked up for every request, so a revoked key stops at once.
    async fn authenticate(&self, view: &ClusterView, request: Request) -> Outcome<Routed> {
        let request = match request {
            Request::Peer(request) if self.party == Party::Node(self.key) => {
                return Ok(Routed::Node(self.key, *request));
            }
            other => other,
        };
        let batches = batches_named(&request);
        let mut tries = 0..ADMISSIONS_MAX;
        let (admission, layout, layout_revision) = loop {
            let admission = view.control.admissions.admit(self.key, &batches).await?;
            // The layout's error comes first. A control plane that is lost or half restored knows no keys,
            // which is no reason to deny one.
            let (layout, revision) = if self.party == Party::Operator {
                view.layout_at(admission.layout_revision).await?
            } else {
                view.serving_layout_at(admission.layout_revision).await?
            };
            // If the layout has changed since the rights were read, a recovery may have ended in between and
            // brought a revocation back. The rights are then read again.
            if revision == admission.layout_revision {
                break (admission, layout, revision);
            }
            if tries.next().is_none() {
                return refuse(Code::Unavailable, "the cluster's layout keeps changing; try again");
            }
        };
        let arrival = Arrival { layout, layout_revision, heads: admission.heads, batches: admission.batches };
        Ok(Routed::Client {
            key: self.key,
            holder: Box::new(admission.holder?),
            arrival: Box::new(arrival),
            request,
        })
    }
}

/// The batches whose rows a request will need.
fn batches_named(request: &Request) -> Vec<[u8; 16]> {
    match request {
        Request::OpenBatch { uuid, .. } => vec![*uuid],
        Request::Write { batch, .. } | Request::SealLazily { batch, .. } => vec![batch.uuid],
        Request::Renew(batches) | Request::Abandon(batches) => {
            batches.iter().map(|batch| batch.uuid).collect()
        }
        Request::Swap { head, .. } | Request::Commit { head, .. } if head.bytes() <= SMALL_HEAD_BYTES => head
            .unverified()
            .map(|head| head.added.batches().map(|batch| batch.uuid).collect())
            .unwrap_or_default(),
        _ => Vec::new(),
    }
}
