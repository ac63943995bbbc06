//! One client's connection: reading its requests, and keeping it informed while they run.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use actix::Addr;
use bytes::Bytes;
use quinn::{Incoming, RecvStream, SendStream};
use surety_control::{ControlError, Peer, Tenant};
use surety_wire::frame::{self, Header};
use surety_wire::{Code, PublicKey, Reply, Request, endpoint, unix_seconds};
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::timeout;

use super::tenant::Caller;
use super::{Admit, Coordinator, Party, Services, Share};
use crate::auditor::Progress;
use crate::error::{Outcome, refuse};

const HANDSHAKE_MAX: Duration = Duration::from_secs(20);
/// How long a peer may leave a request or a reply standing.
const PATIENCE: Duration = Duration::from_secs(120);
const HEARTBEAT: Duration = Duration::from_millis(500);
/// A revoked key's requests are refused at once. Its connections are closed within this long.
const RECHECK: Duration = Duration::from_secs(10);
/// An enrolment takes a few hundred bytes.
const STRANGER_BYTES_MAX: usize = 64 << 10;

struct Session {
    services: Arc<Services>,
    key: PublicKey,
    party: Party,
    /// The tenant, as it was when the connection began.
    tenant: Option<Tenant>,
    share: Arc<Share>,
}

pub(super) async fn serve(
    incoming: Incoming,
    place: OwnedSemaphorePermit,
    services: Arc<Services>,
    coordinator: Addr<Coordinator>,
) -> Option<()> {
    let connection = timeout(HANDSHAKE_MAX, incoming).await.ok()?.ok()?;
    let key = endpoint::peer_key(&connection)?;
    let (party, tenant) = match services.control.peer(key).await {
        Ok(Peer::Admin) => (Party::Operator, None),
        Ok(Peer::Device(tenant, role)) => (Party::Tenant(tenant.id, role), Some(tenant)),
        Ok(Peer::Invited(_)) | Err(_) => (Party::Stranger(key), None),
    };
    let share = coordinator.send(Admit(party)).await.ok()?;
    drop(place);
    let Ok(_counted) = share.connections.try_acquire() else {
        connection.close(1u32.into(), b"this tenant has too many connections; try again later");
        return None;
    };
    let session = Arc::new(Session { services, key, party, tenant, share: Arc::clone(&share) });
    let requests = async {
        while let Ok((send, receive)) = connection.accept_bi().await {
            tokio::spawn(Arc::clone(&session).answer(send, receive));
        }
    };
    if party == Party::Stranger(key) {
        connection.set_receive_window((STRANGER_BYTES_MAX as u32).into());
        let _ = timeout(HANDSHAKE_MAX, requests).await;
    } else {
        let shut_out = async {
            loop {
                tokio::time::sleep(RECHECK).await;
                if let Err(ControlError::Refused(_)) = session.services.control.peer(key).await {
                    break;
                }
            }
        };
        tokio::select! { () = requests => {}, () = shut_out => {} }
    }
    connection.close(0u32.into(), b"");
    Some(())
}

impl Session {
    async fn answer(self: Arc<Self>, mut send: SendStream, receive: RecvStream) {
        let progress = Progress::default();
        let (tell, mut told) = tokio::sync::oneshot::channel();
        // The work has a task of its own, so that a client that hangs up cannot stop it half way.
        tokio::spawn(Arc::clone(&self).work(receive, Arc::clone(&progress), tell));
        let (reply, data, _sent) = loop {
            match timeout(HEARTBEAT, &mut told).await {
                Ok(Ok(answer)) => break answer,
                Ok(Err(_)) => return,
                Err(_) => {
                    let working = Reply::Working(self.blocks_done(&progress).await);
                    if frame::send(&mut send, &working, Bytes::new(), PATIENCE).await.is_err() {
                        return;
                    }
                }
            }
        };
        let _ = frame::send(&mut send, &reply, data.into(), PATIENCE).await;
    }

    /// Work that keeps no count of its own shows that it moves by the tenant's reads.
    async fn blocks_done(&self, progress: &Progress) -> u64 {
        match (progress.load(Ordering::Relaxed), &self.tenant) {
            (0, Some(tenant)) => {
                self.services.shards.seats(tenant).await.iter().flatten().map(|seat| seat.reads()).sum()
            }
            (counted, _) => counted,
        }
    }

    /// The request counts against the party's share until its reply has been sent.
    async fn work(
        self: Arc<Self>,
        mut receive: RecvStream,
        progress: Progress,
        tell: tokio::sync::oneshot::Sender<(Reply, Vec<u8>, tokio::sync::oneshot::Sender<()>)>,
    ) {
        let (mut kind, mut permits) = ("malformed", Vec::new());
        let outcome = async {
            let invalid = |error| Code::Invalid.because(error);
            let header = Header::receive(&mut receive, PATIENCE).await.map_err(invalid)?;
            if self.party == Party::Stranger(self.key) && header.bytes() > STRANGER_BYTES_MAX {
                self.services.control.peer(self.key).await?;
                return refuse(Code::Denied, "an invite can only set up a vault");
            }
            permits.push(self.share.kibibytes.acquire_many(header.bytes().div_ceil(1024) as u32).await?);
            let (request, data) = header.body::<Request>(&mut receive, PATIENCE).await.map_err(invalid)?;
            kind = request.kind();
            permits.push(self.share.requests.acquire().await?);
            self.dispatch(request, data, progress).await
        }
        .await;
        drop(receive);
        let label = if outcome.is_ok() { "done" } else { "refused" };
        metrics::counter!("surety_requests_total", "request" => kind, "outcome" => label).increment(1);
        let (reply, data) =
            outcome.unwrap_or_else(|fault| (Reply::Refused(fault.into_refusal()), Vec::new()));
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
        let (services, key) = (&*self.services, self.key);
        let reply = match (services.control.peer(key).await?, request) {
            (Peer::Device(tenant, role), request) => {
                return Caller { services, tenant, key, role }.handle(request, data, progress).await;
            }
            (Peer::Admin, Request::Admin(request)) => {
                Reply::Admin(services.administer(request, progress).await?)
            }
            (Peer::Invited(tenant), Request::Enroll { owner, device }) => {
                services.control.enroll(tenant.id, key, owner, &device, unix_seconds()).await?;
                Reply::Certified(services.control.cluster().authority.certify(device.key)?)
            }
            (Peer::Admin, _) => return refuse(Code::Denied, "an admin key has no access to vaults"),
            (Peer::Invited(_), _) => return refuse(Code::Denied, "an invite can only set up a vault"),
        };
        Ok((reply, Vec::new()))
    }
}
