//! Calls to other nodes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use dashmap::DashMap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use surety_protocol::peer::{NodeId, PeerReply, PeerRequest, PeerTask};
use surety_protocol::{Certificate, Code, Credentials, Reply, Request};
use surety_transport::{Link, LinkError, Transport};
use tokio::sync::Semaphore;

use super::{ClusterView, Siblings};
use crate::error::{Fault, Outcome, refuse};
use crate::progress::Progress;

/// A node that is silent for this long has failed the call.
const TIMEOUT: Duration = Duration::from_secs(2);
/// The records that may be on their way to one node, in KiB. A node that falls further behind misses
/// writes, and copies those blocks later.
const BACKLOG_KIBIBYTES: usize = 96 << 10;

struct Peer {
    addresses: Vec<String>,
    /// The CA that new connections to it trust.
    successor: Mutex<Option<Certificate>>,
    link: Link,
    /// Whether its last call went unanswered. It is then asked last, and not waited for.
    is_suspect: AtomicBool,
    backlog: Semaphore,
}

pub(crate) struct Peers {
    view: Arc<ClusterView>,
    transport: Arc<dyn Transport>,
    credentials: Credentials,
    pub siblings: Arc<Siblings>,
    peers: DashMap<NodeId, Arc<Peer>>,
}

fn is_loopback(address: &str) -> bool {
    address.parse::<std::net::SocketAddr>().is_ok_and(|address| address.ip().is_loopback())
}

impl Peers {
    pub(crate) fn new(
        view: Arc<ClusterView>,
        transport: Arc<dyn Transport>,
        credentials: Credentials,
        siblings: Arc<Siblings>,
    ) -> Self {
        Self { view, transport, credentials, siblings, peers: DashMap::new() }
    }

    /// Whether the last call to `node` went unanswered.
    pub(crate) fn is_suspect(&self, node: NodeId) -> bool {
        self.peers.get(&node).is_some_and(|peer| peer.is_suspect.load(Relaxed))
    }

    pub(crate) fn suspect(&self, node: NodeId) {
        if let Some(peer) = self.peers.get(&node) {
            peer.is_suspect.store(true, Relaxed);
        }
    }

    /// Nothing else calls a suspect while others will do, so this is how one is trusted again.
    pub(crate) async fn ping_suspects(&self) {
        let layout = self.view.cached_layout();
        let suspects = layout.nodes.keys().copied().filter(|node| self.is_suspect(*node));
        join_all(Vec::from_iter(suspects.map(|node| self.ask(node, PeerTask::Ping)))).await;
    }

    /// Has another node do a task, and adds its progress to `progress`.
    pub(crate) async fn call(
        &self,
        node: NodeId,
        task: PeerTask,
        data: Bytes,
        progress: &Progress,
    ) -> Outcome<(PeerReply, Vec<u8>)> {
        let layout = self.view.cached_layout();
        let Some(member) = layout.nodes.get(&node) else {
            return refuse(Code::Unavailable, format!("{node} has left the cluster"));
        };
        let peer = self.peer(node, &member.addresses)?;
        self.follow_key(&peer, layout.successor())?;
        let Ok(_in_backlog) = peer.backlog.try_acquire_many(data.len().div_ceil(1024) as u32) else {
            return refuse(Code::Unavailable, format!("{node} is too far behind"));
        };
        if self.view.folder.is_beside(member) && node != self.view.me {
            let sibling = self.siblings.get(node);
            peer.is_suspect.store(sibling.is_none(), Relaxed);
            let Some(sibling) = sibling else {
                return refuse(Code::Unavailable, format!("the disk of {node} is missing"));
            };
            let outcome =
                progress.unless_abandoned(sibling.perform(layout.epoch, task, data, progress)).await?;
            return outcome.map_err(|fault| fault.into_refusal().into());
        }
        let request = Request::Peer(Box::new(PeerRequest { to: node, epoch: layout.epoch, task }));
        let counted = AtomicU64::new(0);
        let working = |blocks: u64| progress.add(blocks.saturating_sub(counted.swap(blocks, Relaxed)));
        let outcome = progress.unless_abandoned(peer.link.exchange(&request, data, &working)).await?;
        peer.is_suspect.store(outcome.as_ref().is_err_and(LinkError::is_unanswered), Relaxed);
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

    /// As [`Self::call`], for a short task without data.
    pub(crate) async fn ask(&self, node: NodeId, task: PeerTask) -> Outcome<PeerReply> {
        Ok(self.call(node, task, Bytes::new(), &Progress::default()).await?.0)
    }

    /// A node that was removed has the earlier keys, and must not pass for another at its address.
    fn follow_key(&self, peer: &Peer, successor: Option<&Certificate>) -> Outcome<()> {
        let mut trusted = peer.successor.lock();
        if trusted.as_ref() != successor {
            let credentials = Credentials { successor: successor.cloned(), ..self.credentials.clone() };
            peer.link.renew(&credentials).map_err(|error| Code::Failed.because(error))?;
            *trusted = credentials.successor;
        }
        Ok(())
    }

    fn peer(&self, node: NodeId, addresses: &[String]) -> Outcome<Arc<Peer>> {
        let entry = self.peers.entry(node);
        if let dashmap::Entry::Occupied(known) = &entry
            && known.get().addresses == addresses
        {
            return Ok(Arc::clone(known.get()));
        }
        // A node that listens on all addresses also lists loopback, which from here is this machine.
        let mut usable = addresses.to_vec();
        if !addresses.iter().all(|address| is_loopback(address)) {
            usable.retain(|address| !is_loopback(address));
        }
        let credentials = Credentials { addresses: usable, ..self.credentials.clone() };
        let link = Link::over(&*self.transport, &credentials, TIMEOUT)
            .map_err(|error| Code::Failed.because(error))?;
        let peer = Peer {
            addresses: addresses.to_vec(),
            successor: self.credentials.successor.clone().into(),
            link: link.without_failover(),
            is_suspect: false.into(),
            backlog: Semaphore::new(BACKLOG_KIBIBYTES),
        };
        Ok(Arc::clone(&entry.insert(Arc::new(peer))))
    }
}
