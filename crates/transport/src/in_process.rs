//! The transport within one process. Bytes go through channels, and nothing is encrypted.

mod connection;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use dashmap::DashMap;
use surety_proof::PublicKey;
use surety_protocol::{Certificate, Credentials, TlsError};
use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;

use self::connection::End;
use crate::{Connection, DialError, Dialer, Incoming, Listener, Socket, Transport};

/// Callers that wait for a node to accept them.
const BACKLOG: usize = 128;
/// The port of a node that asks for any.
const DEFAULT_PORT: u16 = 7420;

/// A network of its own, whose addresses mean nothing outside it. Clones are the same network.
#[derive(Clone, Debug, Default)]
pub struct InProcess {
    listeners: Arc<DashMap<SocketAddr, Weak<ChannelListener>>>,
}

impl InProcess {
    fn listener_at(&self, address: SocketAddr) -> Option<Arc<ChannelListener>> {
        self.listeners.get(&address)?.upgrade().filter(|listener| !listener.closed.is_cancelled())
    }
}

#[async_trait]
impl Transport for InProcess {
    async fn bind(&self, address: &str, _preferred_port: u16) -> io::Result<Box<dyn Socket>> {
        let mut address: SocketAddr = address.parse().map_err(io::Error::other)?;
        if address.port() == 0 {
            address.set_port(DEFAULT_PORT);
        }
        if self.listener_at(address).is_some() {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        Ok(Box::new(ChannelSocket { network: self.clone(), address }))
    }

    fn dialer(&self, credentials: &Credentials, _idle: Duration) -> Result<Arc<dyn Dialer>, TlsError> {
        let authority = credentials.authority.clone();
        Ok(Arc::new(ChannelDialer { network: self.clone(), authority, key: credentials.key.public() }))
    }
}

struct ChannelSocket {
    network: InProcess,
    address: SocketAddr,
}

impl Socket for ChannelSocket {
    fn address(&self) -> SocketAddr {
        self.address
    }

    fn listen(self: Box<Self>, credentials: &[Credentials]) -> io::Result<Arc<dyn Listener>> {
        let credentials = credentials.first().ok_or(io::ErrorKind::InvalidInput)?;
        let (calls, callers) = mpsc::channel(BACKLOG);
        let listener = Arc::new(ChannelListener {
            authority: credentials.authority.clone(),
            key: credentials.key.public(),
            calls,
            callers: callers.into(),
            closed: CancellationToken::new(),
        });
        self.network.listeners.insert(self.address, Arc::downgrade(&listener));
        Ok(listener)
    }
}

#[derive(Debug)]
struct ChannelListener {
    authority: Certificate,
    key: PublicKey,
    calls: mpsc::Sender<End>,
    callers: Mutex<mpsc::Receiver<End>>,
    /// Its connections end with it.
    closed: CancellationToken,
}

#[async_trait]
impl Listener for ChannelListener {
    async fn accept(&self) -> Option<Box<dyn Incoming>> {
        let end = self.closed.run_until_cancelled(self.callers.lock().await.recv()).await??;
        Some(Box::new(end))
    }

    fn renew(&self, _: &[Credentials]) -> Result<(), TlsError> {
        Ok(())
    }

    fn close(&self, _reason: &str) {
        self.closed.cancel();
    }
}

impl Drop for ChannelListener {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

#[async_trait]
impl Incoming for End {
    fn is_address_validated(&self) -> bool {
        true
    }

    fn validate_address(self: Box<Self>) {}

    async fn handshake(self: Box<Self>) -> Option<Arc<dyn Connection>> {
        Some(Arc::new(*self))
    }
}

#[derive(Debug)]
struct ChannelDialer {
    network: InProcess,
    authority: Certificate,
    key: PublicKey,
}

#[async_trait]
impl Dialer for ChannelDialer {
    async fn dial(&self, address: SocketAddr) -> Result<Arc<dyn Connection>, DialError> {
        let listener = self.network.listener_at(address).ok_or(DialError::NoAnswer)?;
        if listener.authority != self.authority {
            return Err(DialError::Foreign);
        }
        let (client, node) = End::pair(address, self.key, listener.key, listener.closed.child_token());
        listener.calls.try_send(node).map_err(|_| DialError::NoAnswer)?;
        Ok(Arc::new(client))
    }
}
