//! Opening a vault on this machine, and running operations on it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use surety_env::spawn_blocking;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use crate::error::{Result, interrupted};
use crate::heads::publish::warn_behind;
use crate::housekeeping::{drop_replaced, keep_within, merge_caches};
use crate::keys::keyring::Keyring;
use crate::keys::kit::Keys;
use crate::offline::{NodeStores, Offline};
use crate::platform::block_cache::BlockCache;
use crate::platform::cache::Cache;
use crate::platform::home::Home;
use crate::remote::{Remote, StandIn};
use crate::session::Session;
use crate::{Options, enroll};

/// Each operation holds about 15 of the runtime's 512 blocking threads, so this many hold about 420.
const OPERATIONS_MAX: u32 = 28;
/// How often a device that stays open looks for the caches of other processes.
const MERGE_INTERVAL: Duration = Duration::from_secs(60);
/// What a home keeps of a checkpoint's pages, unless it is told otherwise: those of about ten million files.
const PAGE_BYTES_MAX: u64 = 1 << 30;

pub(crate) struct Device {
    pub session: Session,
    operations: Arc<Semaphore>,
    cache_bytes_max: Option<u64>,
    /// When other processes' caches were last looked for.
    merged_at: Mutex<Option<Instant>>,
}

impl Device {
    pub(crate) async fn open(dir: PathBuf, options: &Options) -> Result<Arc<Self>> {
        let options = options.clone();
        spawn_blocking(move || {
            let mut home = Home::new(dir, Arc::clone(&options.disk));
            home.vault_dir.clone_from(&options.local_dir);
            if options.accept_old_cluster_key {
                home.change_keys(|keys| keys.credentials.successor = None)?;
            }
            let keyring = Keyring::new(home.keys()?)?;
            let cache = Cache::take(&home)?;
            Self::new(home, keyring, cache, None, options)
        })
        .await?
    }

    /// A device that reads the vault of `keys` from data folders or buckets, and has a temporary home.
    pub(crate) async fn offline(stores: NodeStores, keys: Keys, options: &Options) -> Result<Arc<Self>> {
        let options = options.clone();
        spawn_blocking(move || {
            let (offline, keys) = Offline::open(Arc::clone(&options.disk), &stores, keys)?;
            let home = Home::new(offline.home.path().to_owned(), Arc::clone(&options.disk));
            home.reset_seen()?;
            let cache = Cache::nameless(&home)?;
            Self::new(home, Keyring::new(keys)?, cache, Some(Box::new(offline)), options)
        })
        .await?
    }

    fn new(
        home: Home,
        keyring: Keyring,
        cache: Cache,
        stand_in: Option<Box<dyn StandIn>>,
        options: Options,
    ) -> Result<Arc<Self>> {
        let home = Arc::new(home);
        let link = enroll::link(&keyring.keys.credentials, &options)?;
        // Reading from data folders leaves no names on the disk.
        let page_bytes_max =
            if stand_in.is_some() { 0 } else { options.cache_bytes.unwrap_or(PAGE_BYTES_MAX) };
        let blocks = BlockCache::new(&home, keyring.params.block_bytes(), page_bytes_max);
        let remote = Remote::new(link, !options.nodes.is_empty(), Arc::clone(&home), stand_in);
        let session = Session::new(Arc::new(keyring), home, remote, cache, blocks, options.progress);
        Ok(Arc::new(Self {
            session,
            operations: Arc::new(Semaphore::new(OPERATIONS_MAX as usize)),
            cache_bytes_max: options.cache_bytes,
            merged_at: Mutex::default(),
        }))
    }

    /// Runs an operation. If the future is dropped, it fails at its next wait.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        operation: impl FnOnce(&Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = Arc::clone(&self.operations).acquire_owned().await.map_err(|_| interrupted())?;
        let session = self.session.for_new_operation();
        let outcome = spawn_blocking(move || {
            let outcome = operation(&session);
            drop(session);
            drop(permit);
            outcome
        })
        .await?;
        if outcome.is_ok() {
            self.tidy().await;
        }
        outcome
    }

    /// Runs an operation on this device and on `other`.
    pub(crate) async fn run_with<T: Send + 'static>(
        &self,
        other: &Self,
        operation: impl FnOnce(&Session, &Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let permit = Arc::clone(&other.operations).acquire_owned().await.map_err(|_| interrupted())?;
        let other = other.session.for_new_operation();
        self.run(move |own| {
            let outcome = operation(own, &other);
            drop(other);
            drop(permit);
            outcome
        })
        .await
    }

    /// Does the housekeeping that is due, if no operation is under way.
    async fn tidy(&self) {
        let needs_compaction = self.session.heads.cache.needs_compaction.load(Relaxed);
        let is_merge_due = self.merged_at.lock().is_none_or(|at| at.elapsed() > MERGE_INTERVAL);
        if !(needs_compaction || is_merge_due) || !self.session.heads.cache.is_idle() {
            return;
        }
        let Ok(all) = Arc::clone(&self.operations).try_acquire_many_owned(OPERATIONS_MAX) else { return };
        *self.merged_at.lock() = Some(Instant::now());
        self.run_housekeeping(all, move |session| {
            merge_caches(session)?;
            if needs_compaction { drop_replaced(session) } else { Ok(()) }
        })
        .await;
    }

    /// Runs housekeeping. After a failure the home only takes more room, and a cache that has failed is replaced.
    async fn run_housekeeping(
        &self,
        all: OwnedSemaphorePermit,
        work: impl FnOnce(&Session) -> Result<()> + Send + 'static,
    ) {
        let session = self.session.clone();
        let run = move || {
            if let Err(error) = work(&session) {
                tracing::debug!(%error, "the home could not be tidied");
            }
            drop(session);
            drop(all);
        };
        let _ = spawn_blocking(run).await;
    }

    /// Writes to the home what lazy commits have left in memory.
    pub(crate) async fn save_lazy_commits(&self) {
        let save =
            |session: &Session| session.sketches.save().and(session.heads.cache.db().write(|_| Ok(())));
        if self.session.sketches.unsaved.lock().is_some() {
            self.run(save).await.unwrap_or_else(|error| warn_behind("the newest commits are", &error));
        }
    }

    /// Waits for operations to end, also for dropped ones to clean up, and hangs up.
    pub(crate) async fn close(&self) {
        self.save_lazy_commits().await;
        let all = Arc::clone(&self.operations).acquire_many_owned(OPERATIONS_MAX).await;
        if let (Ok(all), Some(bytes_max)) = (all, self.cache_bytes_max) {
            self.run_housekeeping(all, move |session| keep_within(session, bytes_max)).await;
        }
        self.session.remote.close().await;
    }
}
