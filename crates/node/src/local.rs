//! A vault in a folder, with no server.
//!
//! The process that gets the folder's lock runs the node, and reaches it in memory. Other processes reach the same
//! node over loopback, so two commands can feed each other through a pipe. When it ends, one of them takes over.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use surety_env::{Disk, spawn_blocking};
use surety_protocol::{Credentials, TlsError};
use surety_transport::{CloseReason, Connection, DialError, Dialer, InProcess, Quic, Socket, Transport};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::data_folder::opening::holders_address;
use crate::data_folder::{ADMIN_FILE, Identity};
use crate::node_thread::NodeThread;
use crate::{NodeError, Platform, RunningNode, Settings};

const LOCK_POLL: Duration = Duration::from_millis(20);
/// The address in the folder may be that of a process which has ended.
const DIAL_MAX: Duration = Duration::from_millis(500);
/// A wait is explained after this long.
const QUIET_WAIT: Duration = Duration::from_secs(2);

/// The way to the vault in one folder. As a [`Transport`], it leads there whatever the address. Clones share the node.
#[derive(Clone)]
pub struct LocalFolder {
    settings: Arc<Settings>,
    disk: Arc<dyn Disk>,
    network: InProcess,
    node: Arc<Mutex<Option<NodeThread>>>,
}

impl std::fmt::Debug for LocalFolder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("LocalFolder").field(&self.settings.data).finish()
    }
}

impl LocalFolder {
    /// What the node is called in memory. It is also where a server would listen unless told otherwise.
    pub const ADDRESS: SocketAddr =
        SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 7420);

    /// It touches nothing yet.
    pub fn new(mut settings: Settings, disk: Arc<dyn Disk>) -> Self {
        settings.listen = Self::ADDRESS.to_string();
        settings.is_short_lived = true;
        // Each shard would be a catalog to open, and a sketch to keep.
        settings.shards = 1;
        Self { settings: Arc::new(settings), disk, network: InProcess::default(), node: Arc::default() }
    }

    /// The file with the operator's key.
    pub fn admin_key(&self) -> PathBuf {
        self.settings.data.join(ADMIN_FILE)
    }

    /// Starts the node in this process, unless it is running here. Fails with [`NodeError::Busy`] if another has it.
    pub async fn host(&self) -> Result<(), NodeError> {
        let mut node = Arc::clone(&self.node).lock_owned().await;
        if node.is_some() {
            return Ok(());
        }
        let settings = Settings::clone(&self.settings);
        let platform = Platform::new(Arc::clone(&self.disk), Arc::new(self.network.clone()));
        // This goes on if the future is dropped, so that the node is not started twice.
        let start = move || {
            NodeThread::start(async move || Ok((start(settings, platform).await?, ())))
                .map(|(thread, ())| *node = Some(thread))
        };
        spawn_blocking(start).await?.map_err(|error| match error {
            NodeError::NotSetUp(data) => NodeError::Unplugged(data),
            other => other,
        })
    }

    /// Returns once the node runs here, or answers `credentials` in another process.
    pub async fn open(&self, credentials: &Credentials) -> Result<(), NodeError> {
        let disk = Arc::clone(&self.disk);
        let data = self.settings.data.clone();
        let found = spawn_blocking(move || Identity::load(&data, &*disk).ok()??.authority).await?;
        if found.is_some_and(|authority| authority != credentials.authority) {
            let data = self.settings.data.display();
            return Err(NodeError::Cluster(format!(
                "{data} has another vault than this key is for; plug the right disk in, or name its folder with --local DIR"
            )));
        }
        let started = Instant::now();
        let mut has_explained = false;
        loop {
            match self.host().await {
                Err(NodeError::Busy(_)) => {}
                other => return other,
            }
            if let Some(connection) = self.dial_holder(&*Quic.dialer(credentials, DIAL_MAX)?).await {
                connection.close(CloseReason::Ended);
                return Ok(());
            }
            if started.elapsed() > QUIET_WAIT && !std::mem::replace(&mut has_explained, true) {
                tracing::warn!("waiting for another command that is using {}", self.settings.data.display());
            }
            sleep(LOCK_POLL).await;
        }
    }

    async fn dial_holder(&self, dialer: &dyn Dialer) -> Option<Arc<dyn Connection>> {
        timeout(DIAL_MAX, dialer.dial(holders_address(&*self.disk, &self.settings.data)?)).await.ok()?.ok()
    }

    /// Stops the node, if it runs here. It first waits for other processes' requests and uploads.
    pub async fn close(&self) {
        if let Some(node) = self.node.lock().await.take() {
            let _ = spawn_blocking(|| node.finish()).await;
        }
    }
}

async fn start(settings: Settings, platform: Platform) -> Result<RunningNode, NodeError> {
    let mut node = RunningNode::start(settings, platform).await?;
    // Without loopback, other processes wait for this one.
    let mut address = String::new();
    if let Ok(socket) = Quic.bind("127.0.0.1:0", 0).await {
        address = socket.address().to_string();
        node.listen(socket)?;
    }
    node.leave_address(Some(address));
    Ok(node)
}

#[async_trait]
impl Transport for LocalFolder {
    async fn bind(&self, _: &str, _: u16) -> io::Result<Box<dyn Socket>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn dialer(&self, credentials: &Credentials, idle: Duration) -> Result<Arc<dyn Dialer>, TlsError> {
        Ok(Arc::new(LocalDialer {
            folder: self.clone(),
            in_memory: self.network.dialer(credentials, idle)?,
            credentials: credentials.clone(),
            idle,
        }))
    }
}

#[derive(Debug)]
struct LocalDialer {
    folder: LocalFolder,
    in_memory: Arc<dyn Dialer>,
    credentials: Credentials,
    idle: Duration,
}

#[async_trait]
impl Dialer for LocalDialer {
    async fn dial(&self, _: SocketAddr) -> Result<Arc<dyn Connection>, DialError> {
        loop {
            match self.folder.host().await {
                Ok(()) => return self.in_memory.dial(LocalFolder::ADDRESS).await,
                Err(NodeError::Busy(_)) => {}
                Err(error) => return Err(io::Error::other(error).into()),
            }
            let dialer = Quic.dialer(&self.credentials, self.idle).map_err(io::Error::other)?;
            if let Some(connection) = self.folder.dial_holder(&*dialer).await {
                return Ok(connection);
            }
            sleep(LOCK_POLL).await;
        }
    }
}
