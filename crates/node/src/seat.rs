//! One tenant's place on one shard: the way from async code to its [`Partition`].

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use surety_sketch::{Params, RangeTree, TenantId};
use surety_store::{Partition, Shard, StoreError};
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, Semaphore};
use tokio::time::Instant;

use crate::error::Outcome;
use crate::replica::LogState;
use crate::tally::{Source, Tally};

/// Parity is reshaped once a tenant has not written for this long.
const QUIET: Duration = Duration::from_secs(5);
/// A tenant that never stops writing has its parity reshaped after this long all the same.
const PATIENCE: Duration = Duration::from_secs(600);

/// Bounds the blocking threads, and so the tables in memory. One tenant gets at most half of them.
pub(crate) struct Workers {
    all: Arc<Semaphore>,
    tenants: Mutex<HashMap<TenantId, Arc<Semaphore>>>,
}

impl Workers {
    /// More than there are cores, because some wait for the disk.
    fn per_tenant() -> usize {
        crate::cores() + 3
    }

    pub(crate) fn new() -> Self {
        Self { all: Arc::new(Semaphore::new(2 * Self::per_tenant())), tenants: Mutex::default() }
    }

    /// The tenant's own share, and the node's.
    pub(crate) fn of(&self, tenant: TenantId) -> [Arc<Semaphore>; 2] {
        let share = || Arc::new(Semaphore::new(Self::per_tenant()));
        [Arc::clone(self.tenants.lock().entry(tenant).or_insert_with(share)), Arc::clone(&self.all)]
    }
}

#[derive(Debug)]
pub(crate) struct Seat {
    shard: Arc<Shard>,
    tenant: TenantId,
    params: Params,
    workers: [Arc<Semaphore>; 2],
    /// Work that needs the partition's lock waits here, where it holds no thread.
    turn: Arc<Semaphore>,
    /// All work shares this, and deleting the partition takes it.
    open: Arc<RwLock<()>>,
    /// The same for the whole shard. Replacing its catalog takes it.
    shard_open: Arc<RwLock<()>>,
    /// Held while the copies of the tenant's heads are changed. It has what their log holds, if that is known.
    pub papers: tokio::sync::Mutex<Option<LogState>>,
    pub tally: Mutex<Tally>,
    partition: Mutex<Option<Arc<Partition>>>,
    /// The first and the last change since the tree was at rest.
    unsettled: Mutex<Option<(Instant, Instant)>>,
}

impl Seat {
    pub(crate) fn new(
        shard: Arc<Shard>,
        shard_open: Arc<RwLock<()>>,
        tenant: TenantId,
        params: Params,
        workers: [Arc<Semaphore>; 2],
    ) -> Self {
        let (turn, unsettled) =
            (Arc::new(Semaphore::new(1)), Mutex::new(Some((Instant::now(), Instant::now()))));
        Self {
            shard,
            shard_open,
            tenant,
            params,
            workers,
            turn,
            open: Arc::default(),
            papers: Default::default(),
            tally: Mutex::default(),
            partition: None.into(),
            unsettled,
        }
    }

    /// Runs work that does not take the partition's lock. Once begun it ends, even if the future is dropped.
    pub(crate) async fn shared<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Partition>) -> Result<T, StoreError> + Send + 'static,
    ) -> Outcome<T> {
        let ([own, all], open) = (self.workers.clone(), Arc::clone(&self.open).read_owned().await);
        let shard_open = Arc::clone(&self.shard_open).read_owned().await;
        let (seat, worker) = (Arc::clone(self), (own.acquire_owned().await?, all.acquire_owned().await?));
        tokio::task::spawn_blocking(move || {
            let _held = (open, shard_open, worker);
            let partition = match &mut *seat.partition.lock() {
                Some(open) => Arc::clone(open),
                slot => Arc::clone(slot.insert(Arc::new(seat.shard.partition(seat.tenant, seat.params)?))),
            };
            let outcome = work(&partition);
            seat.tally.lock().wear(partition.take_damage());
            Ok(outcome?)
        })
        .await?
    }

    /// As [`Self::shared`], for work that takes the partition's lock.
    pub(crate) async fn exclusive<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Partition>) -> Result<T, StoreError> + Send + 'static,
    ) -> Outcome<T> {
        let turn = Arc::clone(&self.turn).acquire_owned().await?;
        self.shared(move |partition| (work(partition), turn).0).await
    }

    /// As [`Self::exclusive`], for work after which the tree may need upkeep.
    pub(crate) async fn change<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Partition>) -> Result<T, StoreError> + Send + 'static,
    ) -> Outcome<T> {
        let seat = Arc::clone(self);
        self.exclusive(move |partition| (work(partition), seat.unsettle()).0).await
    }

    /// Sets the lost list right for `suspects` and, with `repair`, mends what the parity can.
    /// Returns the blocks mended.
    pub(crate) async fn mend(self: &Arc<Self>, suspects: RangeTree, repair: bool) -> Outcome<RangeTree> {
        if suspects.is_empty() {
            return Ok(suspects);
        }
        if !repair {
            return self.exclusive(move |partition| partition.mend(&suspects, false)).await;
        }
        Ok(self.count_mended(
            self.change(move |partition| partition.mend(&suspects, true)).await?,
            Source::Parity,
        ))
    }

    /// Brings the tree to rest, one step at a time so that other work gets its turns.
    /// Returns the blocks that were mended on the way.
    pub(crate) async fn settle(self: &Arc<Self>) -> Outcome<RangeTree> {
        let mut mended = RangeTree::new();
        loop {
            let seat = Arc::clone(self);
            let step = self.exclusive(move |partition| {
                let started = Instant::now();
                let step = partition.maintain()?;
                metrics::histogram!("surety_parity_upkeep_seconds").record(started.elapsed());
                seat.unsettled.lock().take_if(|_| step.is_none());
                Ok(step)
            });
            match step
                .await
                .inspect_err(|_| *self.unsettled.lock() = Some((Instant::now(), Instant::now())))?
            {
                Some(more) => mended.add(&self.count_mended(more, Source::Parity)),
                None => return Ok(mended),
            }
        }
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.unsettled.lock().is_none()
    }

    pub(crate) fn is_due(&self) -> bool {
        self.unsettled
            .lock()
            .is_some_and(|(first, last)| last.elapsed() > QUIET || first.elapsed() > PATIENCE)
    }

    /// Waits for the work under way, and holds back all later work.
    pub(crate) async fn shut(&self) -> OwnedRwLockWriteGuard<()> {
        Arc::clone(&self.open).write_owned().await
    }

    /// Deletes the tenant's files. Later work starts from an empty partition. It blocks.
    pub(crate) fn erase(&self, _shut: OwnedRwLockWriteGuard<()>) -> Outcome<()> {
        *self.partition.lock() = None;
        Ok(self.shard.remove_tenant(self.tenant)?)
    }

    /// Later work loads the partition from the disk again. No work may be under way.
    pub(crate) fn close_partition(&self) {
        *self.partition.lock() = None;
        self.unsettle();
    }

    fn unsettle(&self) {
        let now = Instant::now();
        self.unsettled.lock().get_or_insert((now, now)).1 = now;
    }

    pub(crate) fn count_mended(&self, mended: RangeTree, source: Source) -> RangeTree {
        if !mended.is_empty() {
            tracing::info!(tenant_id = %self.tenant, blocks = mended.len(), source = source.name(), "mended damaged blocks");
            self.tally.lock().mend(mended.len(), source);
        }
        mended
    }
}
