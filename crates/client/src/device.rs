//! One device's hold on a vault: its keys, its home, its link and its view of the chain of heads.
//!
//! Operations are blocking code on a thread of their own, which waits on the runtime for the
//! network and hands parallel work to an [`ordered::Ordered`] window.

use std::path::PathBuf;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use surety_env::fresh_u64;
use surety_proof::public::{Checker, Tagger};
use surety_proof::{AuditKey, PublicKey};
use surety_protocol::{Reply, Request, Role, Welcome};
use surety_sketch::{Params, RangeTree};
use surety_transport::Link;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::error::{ErrorKind, Result, interrupted, unexpected};
use crate::heads::chain::Chain;
use crate::keys::cipher::{Cipher, Sizes};
use crate::keys::kit::Keys;
use crate::offline::Offline;
use crate::platform::cache::Cache;
use crate::platform::home::Home;
use crate::repair::rescue::Rescues;
use crate::{Options, Progress, enroll};

/// Each operation holds about 15 of the runtime's 512 blocking threads.
const OPERATIONS_MAX: u32 = 28;

pub(crate) struct Device {
    /// Tells this opening of a vault from all others.
    pub id: u64,
    pub keys: Keys,
    pub params: Params,
    pub sizes: Sizes,
    /// The key that signs the cluster's statements.
    pub cluster_key: PublicKey,
    pub link: Link,
    /// Whether the user has named the nodes, so that no others are tried.
    pub is_redirected: bool,
    pub home: Home,
    pub cache: Cache,
    /// The chain as this device last saw it. It stays whole while the cache is rebuilt.
    pub last_chain: Mutex<Chain>,
    pub progress: Progress,
    cipher: Option<Cipher>,
    audit_key: Option<AuditKey>,
    /// If the vault has public tags.
    pub checker: Option<Checker>,
    tagger: Option<Tagger>,
    /// Held while the cache is brought up to date.
    pub catching_up: Mutex<()>,
    /// Held by an operation that commits. It owns the cache's rows about unfinished uploads.
    pub writing: Mutex<()>,
    pub objects: crate::objects::Shared,
    operations: Arc<Semaphore>,
    /// In place of the link. It is dropped last, and takes the home with it.
    offline: Option<Offline>,
}

impl Device {
    pub(crate) async fn open(dir: PathBuf, options: &Options) -> Result<Arc<Self>> {
        let options = options.clone();
        tokio::task::spawn_blocking(move || {
            let home = Home::new(dir, Arc::clone(&options.disk));
            let keys = home.keys()?;
            Self::new(home, keys, None, options)
        })
        .await?
    }

    /// A device that reads the vault of `keys` from data folders, and has a temporary home.
    pub(crate) async fn offline(folders: Vec<PathBuf>, keys: Keys, options: &Options) -> Result<Arc<Self>> {
        let options = options.clone();
        tokio::task::spawn_blocking(move || {
            let (offline, keys) = Offline::open(Arc::clone(&options.disk), &folders, keys)?;
            let home = Home::new(offline.home.path().to_owned(), Arc::clone(&options.disk));
            home.reset_seen()?;
            Self::new(home, keys, Some(offline), options)
        })
        .await?
    }

    fn new(home: Home, keys: Keys, offline: Option<Offline>, options: Options) -> Result<Arc<Self>> {
        let (link, is_redirected) = (enroll::link(&keys.credentials, &options)?, !options.nodes.is_empty());
        home.seen().iter().filter(|_| !is_redirected).for_each(|seen| link.add_addresses(&seen.addresses));
        let (checker, tagger) = keys.public_tags()?;
        let cache = if offline.is_some() { Cache::nameless(&home)? } else { Cache::take(&home)? };
        let last_chain = cache.db().snapshot().ok().and_then(|rows| Chain::read(&rows).ok());
        Ok(Arc::new(Self {
            sizes: Sizes::new(&keys.params, checker.as_ref().map_or(0, Checker::tag_bytes)),
            cluster_key: keys.credentials.authority.key().map_err(surety_transport::LinkError::from)?,
            id: fresh_u64(),
            checker,
            tagger,
            link,
            is_redirected,
            cache,
            last_chain: Mutex::new(last_chain.unwrap_or_default()),
            cipher: keys.data.map(|secret| Cipher::new(&secret.0)),
            audit_key: keys.audit.map(|secret| AuditKey::new(&keys.params, &secret.0)),
            params: keys.params,
            progress: options.progress,
            catching_up: Mutex::new(()),
            writing: Mutex::new(()),
            objects: crate::objects::Shared::new(),
            operations: Arc::new(Semaphore::new(OPERATIONS_MAX as usize)),
            keys,
            home,
            offline,
        }))
    }

    /// Runs an operation. If the future is dropped, it fails at its next wait.
    pub(crate) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        operation: impl FnOnce(&Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let place = Arc::clone(&self.operations).acquire_owned().await.map_err(|_| interrupted())?;
        let session = Session::new(Arc::clone(self), Handle::current());
        let _cancel_on_drop = session.cancel.clone().drop_guard();
        tokio::task::spawn_blocking(move || {
            let outcome = operation(&session);
            drop((session, place));
            outcome
        })
        .await?
    }

    /// Waits for operations to end, also for dropped ones to clean up, and hangs up.
    pub(crate) async fn close(&self) {
        self.objects.end_streams();
        let _all = self.operations.acquire_many(OPERATIONS_MAX).await;
        self.link.close().await;
    }

    pub(crate) fn role(&self) -> Role {
        self.keys.device.role
    }

    /// Refuses early what the node would refuse too. `doing` completes "cannot …".
    pub(crate) fn require(&self, roles: &[Role], doing: &str) -> Result<()> {
        if self.role() == Role::Owner || roles.contains(&self.role()) { Ok(()) } else { self.deny(doing) }
    }

    /// Refuses what another device has read or uploaded: it may be another vault's.
    pub(crate) fn require_own(&self, device: u64) -> Result<()> {
        let foreign = "that object or data came from another opening of a vault; get it from this one";
        if device == self.id { Ok(()) } else { ErrorKind::Invalid.fail(foreign) }
    }

    fn deny<T>(&self, doing: &str) -> Result<T> {
        ErrorKind::Denied
            .fail(format!("a key with the role {} cannot {doing}; use an owner's device", self.role()))
    }

    pub(crate) fn cipher(&self) -> Result<&Cipher> {
        self.cipher.as_ref().map_or_else(|| self.deny("read or write names and files"), Ok)
    }

    pub(crate) fn audit_key(&self) -> Result<&AuditKey> {
        self.audit_key.as_ref().map_or_else(|| self.deny("write or audit"), Ok)
    }

    /// `None` if the vault has no public tags.
    pub(crate) fn tagger(&self) -> Result<Option<&Tagger>> {
        if self.checker.is_some() && self.tagger.is_none() {
            self.deny("write")
        } else {
            Ok(self.tagger.as_ref())
        }
    }
}

/// One operation of a device. Its clones are the operation's workers.
#[derive(Clone)]
pub(crate) struct Session {
    pub device: Arc<Device>,
    pub cancel: CancellationToken,
    pub runtime: Handle,
    /// Blocks that the node could not give. Held while mending, so that workers do it one at a time.
    pub missing: Arc<Mutex<RangeTree>>,
    pub rescues: Arc<Rescues>,
}

impl std::ops::Deref for Session {
    type Target = Device;

    fn deref(&self) -> &Device {
        &self.device
    }
}

impl Session {
    pub(crate) fn new(device: Arc<Device>, runtime: Handle) -> Self {
        let cancel = CancellationToken::new();
        Self { device, cancel, runtime, missing: Arc::default(), rescues: Arc::default() }
    }

    pub(crate) fn weak_device(&self) -> Weak<Device> {
        Arc::downgrade(&self.device)
    }

    /// Fails if the operation has been dropped. Loops that do not wait for the node call it.
    pub(crate) fn check(&self) -> Result<()> {
        if self.cancel.is_cancelled() { Err(interrupted()) } else { Ok(()) }
    }

    pub(crate) fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        self.runtime.block_on(self.cancel.run_until_cancelled(future)).ok_or_else(interrupted)
    }

    pub(crate) fn exchange(&self, request: &Request, data: Bytes) -> Result<(Reply, Vec<u8>)> {
        match &self.offline {
            Some(offline) => self.check().and_then(|()| offline.answer(request)),
            None => Ok(self.wait(self.link.exchange(request, data, &|_| {}))??),
        }
    }

    pub(crate) fn call(&self, request: &Request) -> Result<Reply> {
        Ok(self.exchange(request, Bytes::new())?.0)
    }

    /// For a request whose only answer is that it is done.
    pub(crate) fn command(&self, request: &Request, data: Vec<u8>) -> Result<()> {
        if matches!(self.exchange(request, data.into())?.0, Reply::Done) { Ok(()) } else { unexpected() }
    }

    /// The node's word on the tenant. Its lost list is joined with what audits from this home found.
    pub(crate) fn welcome(&self) -> Result<Welcome> {
        let Reply::Welcome(mut welcome) = self.call(&Request::Hello)? else { return unexpected() };
        welcome.lost.add(&self.home.seen()?.lost);
        Ok(welcome)
    }
}
