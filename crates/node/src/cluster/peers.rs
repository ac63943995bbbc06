//! Calls to other nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use surety_protocol::peer::{NodeId, PeerReply, PeerRequest, PeerTask};
use surety_protocol::{Code, Credentials, Reply, Request};
use surety_transport::{Link, LinkError};
use tokio::sync::Semaphore;

use super::Cluster;
use crate::auditor::{Progress, abandoned};
use crate::error::{Fault, Outcome, refuse};

/// A node that is silent for this long has failed the call.
const TIMEOUT: Duration = Duration::from_secs(2);
/// Records on their way to one node, in KiB. One that is slower than that is left to catch up.
const BACKLOG_KIBIBYTES: usize = 96 << 10;

struct Peer {
    addresses: Vec<String>,
    link: Link,
    /// Whether its last call went unanswered. It is then asked last, and not waited for.
    suspect: AtomicBool,
    backlog: Semaphore,
}

pub(crate) struct Peers {
    credentials: Credentials,
    peers: Mutex<HashMap<NodeId, Arc<Peer>>>,
}

impl Peers {
    pub(crate) fn new(credentials: Credentials) -> Self {
        Self { credentials, peers: Mutex::default() }
    }

    pub(crate) fn is_suspect(&self, node: NodeId) -> bool {
        self.peers.lock().get(&node).is_some_and(|peer| peer.suspect.load(Relaxed))
    }

    pub(super) fn suspect(&self, node: NodeId) {
        self.peers.lock().get(&node).inspect(|peer| peer.suspect.store(true, Relaxed));
    }

    fn get(&self, node: NodeId, addresses: &[String]) -> Outcome<Arc<Peer>> {
        let mut peers = self.peers.lock();
        if let Some(peer) = peers.get(&node).filter(|peer| peer.addresses == addresses) {
            return Ok(Arc::clone(peer));
        }
        // A node that listens on all addresses also lists loopback, which from here is this machine.
        let is_loopback = |address: &String| {
            address.parse::<std::net::SocketAddr>().is_ok_and(|address| address.ip().is_loopback())
        };
        let usable =
            addresses.iter().filter(|address| !is_loopback(address) || addresses.iter().all(is_loopback));
        let link = Link::new(
            &Credentials { addresses: usable.cloned().collect(), ..self.credentials.clone() },
            TIMEOUT,
        );
        let link = link.map_err(|error| Code::Failed.because(error))?.without_failover();
        let peer = Arc::new(Peer {
            addresses: addresses.to_vec(),
            link,
            suspect: false.into(),
            backlog: Semaphore::new(BACKLOG_KIBIBYTES),
        });
        peers.insert(node, Arc::clone(&peer));
        Ok(peer)
    }
}

impl Cluster {
    /// Has another node do a task. Its progress is added to `progress`, and the task is dropped
    /// once nobody waits for that.
    pub(crate) async fn remote(
        &self,
        node: NodeId,
        task: PeerTask,
        data: Bytes,
        progress: Option<&Progress>,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        let layout = self.known();
        let Some(member) = layout.nodes.get(&node) else {
            return refuse(Code::Unavailable, format!("{node} has left the cluster"));
        };
        let peer = self.peers.get(node, &member.addresses)?;
        let Ok(_counted) = peer.backlog.try_acquire_many(data.len().div_ceil(1024) as u32) else {
            return refuse(Code::Unavailable, format!("{node} is too far behind"));
        };
        let (request, counted) =
            (Request::Peer(Box::new(PeerRequest { to: node, epoch: layout.epoch, task })), AtomicU64::new(0));
        let working = |blocks: u64| {
            _ = progress.map(|progress| {
                progress.blocks.fetch_add(blocks.saturating_sub(counted.swap(blocks, Relaxed)), Relaxed)
            })
        };
        let outcome = tokio::select! {
            outcome = peer.link.exchange(&request, data, &working) => outcome,
            () = abandoned(progress) => return Err(Fault::Gone),
        };
        peer.suspect.store(outcome.as_ref().is_err_and(LinkError::is_unanswered), Relaxed);
        match outcome {
            Ok((Reply::Peer(reply), data)) => Ok((reply, data)),
            Ok(_) => Err(Fault::Unexpected),
            Err(LinkError::Refused(refusal)) => Err(refusal.into()),
            Err(error @ (LinkError::Protocol(_) | LinkError::Incompatible(_))) => {
                refuse(Code::Unavailable, format!("{node}: {error}"))
            }
            Err(_) => refuse(Code::Unavailable, format!("{node} does not answer")),
        }
    }

    /// As [`Self::remote`], for a short task without data.
    pub(crate) async fn ask(&self, node: NodeId, task: PeerTask) -> Outcome<PeerReply> {
        Ok(self.remote(node, task, Bytes::new(), None).await?.0)
    }
}
