//! One client's connection: reading its requests, and keeping it informed while they run.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use actix::Addr;
use bytes::Bytes;
use surety_control::{ControlError, KeyHolder};
use surety_env::unix_seconds;
use surety_proof::PublicKey;
use surety_protocol::admin::AdminRequest;
use surety_protocol::{Code, Reply, Request};
use surety_transport::frame::{self, FrameError, Header};
use surety_transport::{CloseReason, Connection, Incoming, RecvStream, SendStream, StallTimeout};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::tenant::Caller;
use super::{Admit, Coordinator, Party, Services, Share};
use crate::auditor::Progress;
use crate::cluster::Cluster;
use crate::error::{Fault, Outcome, refuse};

const HANDSHAKE_MAX: Duration = Duration::from_secs(20);
/// How long a peer may leave a request or a reply standing, while no other moves.
const PATIENCE: Duration = Duration::from_secs(120);
const HEARTBEAT: Duration = Duration::from_millis(500);
/// A revoked key's requests are refused at once. Its connections are closed within this long.
const RECHECK: Duration = Duration::from_secs(10);
/// An enrolment takes a few hundred bytes.
const STRANGER_BYTES_MAX: usize = 64 << 10;

/// Requests in progress from another node, for all of its tenants.
pub(super) const NODE_STREAMS_MAX: u32 = 1024;

struct Session {
    connection: Arc<dyn Connection>,
    services: Arc<Services>,
    key: PublicKey,
    party: Party,
    share: Arc<Share>,
}

pub(super) async fn serve(
    incoming: Box<dyn Incoming>,
    place: OwnedSemaphorePermit,
    services: Arc<Services>,
    coordinator: Addr<Coordinator>,
) -> Option<()> {
    let connection = timeout(HANDSHAKE_MAX, incoming.handshake()).await.ok()??;
    let key = connection.peer_key()?;
    let party = party_of(&services.cluster, key).await;
    if party == Party::Node(key) {
        // Streams that wait for memory must not hold up the ones that have it.
        connection.set_limits(Some(NODE_STREAMS_MAX), 256 << 20);
    }
    let share = coordinator.send(Admit(party)).await.ok()?;
    drop(place);
    let Ok(_counted) = share.connections.try_acquire() else {
        connection.close(CloseReason::Crowded(
            "keys of this role have too many connections to the node; try again later".into(),
        ));
        return None;
    };
    let session =
        Arc::new(Session { connection: connection.clone(), services, key, party, share: Arc::clone(&share) });
    let requests = async {
        while let Some((send, receive)) = connection.accept_stream().await {
            tokio::spawn(Arc::clone(&session).answer(send, receive));
        }
    };
    if party == Party::Stranger(key) {
        connection.set_limits(None, STRANGER_BYTES_MAX as u32);
        let _ = timeout(HANDSHAKE_MAX, requests).await;
    } else {
        let shut_out = async {
            loop {
                tokio::time::sleep(RECHECK).await;
                if party != Party::Node(key)
                    && matches!(
                        session.services.cluster.control.grants.holder(key).await,
                        Err(ControlError::Refused(_))
                    )
                {
                    break;
                }
            }
        };
        tokio::select! { () = requests => {}, () = shut_out => {} }
    }
    connection.close(CloseReason::Ended);
    Some(())
}

async fn party_of(cluster: &Cluster, key: PublicKey) -> Party {
    if cluster.known().node_with(key).is_some() {
        return Party::Node(key);
    }
    match cluster.control.grants.holder(key).await {
        Ok(KeyHolder::Admin) => Party::Operator,
        Ok(KeyHolder::Device(tenant, role)) => Party::Tenant(tenant.id, role),
        Err(ControlError::Refused(_))
            if cluster.layout().await.is_ok_and(|(layout, _)| layout.node_with(key).is_some()) =>
        {
            Party::Node(key)
        }
        _ => Party::Stranger(key),
    }
}

impl Session {
    fn patience(&self) -> StallTimeout<'_> {
        StallTimeout::on(&*self.connection, PATIENCE)
    }

    async fn answer(self: Arc<Self>, mut send: Box<dyn SendStream>, receive: Box<dyn RecvStream>) {
        let Ok(_open) = self.services.open.try_read() else {
            let stopping = Reply::Refused(Code::Unavailable.because("the node is stopping; try again later"));
            return drop(frame::send(&mut *send, &stopping, Bytes::new(), self.patience()).await);
        };
        let (progress, mut reads, mut beats) = (Progress::default(), self.services.cluster.shards.reads(), 0);
        let (tell, mut told) = tokio::sync::oneshot::channel();
        // The work has a task of its own, so that a client that hangs up cannot stop it half way.
        tokio::spawn(Arc::clone(&self).work(receive, Arc::clone(&progress), tell));
        let (reply, data, sent) = loop {
            match timeout(HEARTBEAT, &mut told).await {
                Ok(Ok(answer)) => break answer,
                Ok(Err(_)) => {
                    let failed = Reply::Refused(Fault::Panicked.into_refusal());
                    return drop(frame::send(&mut *send, &failed, Bytes::new(), self.patience()).await);
                }
                Err(_) => {
                    // Work that keeps no count of its own shows that it moves by the node's reads.
                    beats += u64::from(
                        std::mem::replace(&mut reads, self.services.cluster.shards.reads()) != reads,
                    );
                    let working = Reply::Working(progress.blocks.load(Ordering::Relaxed) + beats);
                    if frame::send(&mut *send, &working, Bytes::new(), self.patience()).await.is_err() {
                        return progress.abandoned.store(true, Ordering::Relaxed);
                    }
                }
            }
        };
        let is_sent = match frame::send(&mut *send, &reply, data.into(), self.patience()).await {
            Err(error @ FrameError::TooLarge) => frame::send(
                &mut *send,
                &Reply::Refused(Code::Invalid.because(error)),
                Bytes::new(),
                self.patience(),
            )
            .await
            .is_ok(),
            other => other.is_ok(),
        };
        drop(sent);
        if is_sent {
            let _ = timeout(PATIENCE, send.finish()).await;
        }
    }

    /// The request counts against the party's share until its reply has been sent.
    async fn work(
        self: Arc<Self>,
        mut receive: Box<dyn RecvStream>,
        progress: Progress,
        tell: tokio::sync::oneshot::Sender<(Reply, Vec<u8>, tokio::sync::oneshot::Sender<()>)>,
    ) {
        let (mut kind, mut permits, started) = ("malformed", Vec::new(), std::time::Instant::now());
        let outcome = async {
            let invalid = |error| Code::Invalid.because(error);
            let header = Header::receive(&mut *receive, self.patience()).await.map_err(invalid)?;
            if self.party == Party::Stranger(self.key) {
                self.services.cluster.layout().await?;
                if party_of(&self.services.cluster, self.key).await != self.party {
                    // The key could not be looked up when it connected. It gets its share by connecting again.
                    self.connection.close(CloseReason::Ended);
                    return Err(Fault::Gone);
                }
                if header.bytes() > STRANGER_BYTES_MAX {
                    self.services.cluster.sound_layout().await?;
                    self.services.cluster.control.grants.holder(self.key).await?;
                    return refuse(Code::Denied, "an invite can only set up a vault");
                }
            }
            permits.push(self.share.kibibytes.acquire_many(header.bytes().div_ceil(1024) as u32).await?);
            let (request, data) =
                header.body::<Request>(&mut *receive, self.patience()).await.map_err(invalid)?;
            kind = request.kind();
            permits.push(self.share.requests.acquire().await?);
            let rebuilds = &self.services.cluster.control_rebuilds;
            let is_scrub = matches!(request, Request::Admin(AdminRequest::Scrub { .. }));
            let before = rebuilds.load(Ordering::SeqCst);
            let outcome = self.dispatch(request, data, progress).await;
            if rebuilds.load(Ordering::SeqCst) != before && !is_scrub {
                return refuse(Code::Unavailable, "the node has just rebuilt its control plane; try again");
            }
            outcome
        }
        .await;
        drop(receive);
        let (reply, data) =
            outcome.unwrap_or_else(|fault| (Reply::Refused(fault.into_refusal()), Vec::new()));
        crate::http::metrics::count_request(kind, &reply, started.elapsed());
        let (sent, sending) = tokio::sync::oneshot::channel();
        drop(tell.send((reply, data, sent)));
        let _ = sending.await;
    }

    /// Rights are looked up for every request, so a revoked key stops at once.
    async fn dispatch(
        &self,
        request: Request,
        data: Vec<u8>,
        progress: Progress,
    ) -> Outcome<(Reply, Vec<u8>)> {
        let (services, cluster, key) = (&*self.services, &self.services.cluster, self.key);
        let request = match request {
            Request::Peer(request) if self.party == Party::Node(key) => {
                return services
                    .serve_peer(key, *request, data.into(), &progress)
                    .await
                    .map(|(reply, data)| (Reply::Peer(reply), data));
            }
            other => other,
        };
        // A control plane that is lost or half restored knows no keys, which is no reason to deny one.
        let (layout, peer) = tokio::join!(
            async {
                if self.party == Party::Operator {
                    cluster.layout().await
                } else {
                    cluster.sound_layout().await
                }
            },
            cluster.control.grants.holder(key)
        );
        let layout = layout?.0;
        let reply = match (peer?, request) {
            (KeyHolder::Device(tenant, role), request) => {
                return Caller { services, cluster, layout, tenant, key, role }
                    .handle(request, data.into(), progress)
                    .await;
            }
            (KeyHolder::Admin, Request::Admin(AdminRequest::Inspect(tenant, request))) => {
                return services.inspect(key, tenant, *request, progress).await;
            }
            (KeyHolder::Admin, Request::Admin(request)) => {
                Reply::Admin(services.administer(request, progress).await?)
            }
            (KeyHolder::Invited(tenant), Request::Enroll { owner, device, tag_key }) => {
                cluster
                    .control
                    .grants
                    .enroll(tenant.id, key, owner, tag_key, &device, unix_seconds())
                    .await?;
                cluster.mirror_on_majority(&tenant).await?;
                Reply::Certified(cluster.control.cluster().authority.certify(device.key)?)
            }
            (KeyHolder::Admin, _) => return refuse(Code::Denied, "an admin key has no access to vaults"),
            (KeyHolder::Invited(_), _) => return refuse(Code::Denied, "an invite can only set up a vault"),
        };
        Ok((reply, Vec::new()))
    }
}
