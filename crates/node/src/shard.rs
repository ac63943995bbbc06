//! The shard actor. It owns one shard's catalog, its tenants' seats and their open uploads.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, MessageResult};
use parking_lot::Mutex;
use surety_proof::PublicKey;
use surety_protocol::Role;
use surety_protocol::peer::PartitionId;
use surety_sketch::{BatchId, Params, ShardId, TenantId};
use surety_store::{Shard, StoreError, Upload};
use tokio::sync::RwLock;
use tokio::time::Instant;

use crate::error::{Outcome, no_shard};
use crate::seat::{Seat, Workers};

/// A draft holds a file descriptor and up to 20 MiB of hashes.
const DRAFTS_PER_KEY_MAX: usize = 64;
/// Only owners may go past this, so that other keys cannot keep them from freeing space.
const DRAFTS_PER_TENANT_MAX: usize = 256;
/// A draft that is neither written to nor renewed for this long is thrown away.
const DRAFT_IDLE_MAX: Duration = Duration::from_secs(600);

/// A batch that is being uploaded. Its first write begins it.
pub(crate) type Draft = Arc<DraftState>;

#[derive(Default)]
pub(crate) struct DraftState {
    pub upload: Mutex<Option<Arc<Upload>>>,
    pub sealing: tokio::sync::Mutex<()>,
}

struct Open {
    draft: Draft,
    opener: PublicKey,
    used: Instant,
}

struct ShardActor {
    shard: Arc<Shard>,
    /// All work on seats shares this.
    open: Arc<RwLock<()>>,
    workers: Arc<Workers>,
    seats: HashMap<TenantId, Arc<Seat>>,
    drafts: HashMap<TenantId, HashMap<BatchId, Open>>,
}

#[derive(Message)]
#[rtype(result = "Arc<Seat>")]
struct TakeSeat(TenantId, Params);

#[derive(Message)]
#[rtype(result = "Option<Draft>")]
struct UseDraft {
    tenant: TenantId,
    batch: BatchId,
    begin: Option<(PublicKey, Role)>,
}

/// A tenant's drafts that were used within this long.
#[derive(Message)]
#[rtype(result = "Vec<BatchId>")]
struct BusyDrafts(TenantId, Duration);

/// Ends one draft of a tenant, or all.
#[derive(Message)]
#[rtype(result = "Vec<Draft>")]
struct EndDrafts(TenantId, Option<BatchId>);

/// Ends every draft. Gives them, and every seat.
#[derive(Message)]
#[rtype(result = "(Vec<Draft>, Vec<Arc<Seat>>)")]
struct Vacate;

impl Handler<Vacate> for ShardActor {
    type Result = MessageResult<Vacate>;

    fn handle(&mut self, _: Vacate, _: &mut Context<Self>) -> Self::Result {
        let drafts = self.drafts.drain().flat_map(|(_, open)| open.into_values()).map(|open| open.draft);
        MessageResult((drafts.collect(), self.seats.values().cloned().collect()))
    }
}

impl Actor for ShardActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(DRAFT_IDLE_MAX / 10, |actor, _| {
            let all = actor.drafts.values_mut();
            let idle = all.flat_map(|open| open.extract_if(|_, open| open.used.elapsed() > DRAFT_IDLE_MAX));
            let idle: Vec<_> = idle.collect();
            tokio::task::spawn_blocking(|| drop(idle));
        });
    }
}

impl Handler<TakeSeat> for ShardActor {
    type Result = MessageResult<TakeSeat>;

    fn handle(&mut self, TakeSeat(tenant, params): TakeSeat, _: &mut Context<Self>) -> Self::Result {
        let new = || {
            Arc::new(Seat::new(
                Arc::clone(&self.shard),
                Arc::clone(&self.open),
                tenant,
                params,
                self.workers.of(tenant),
            ))
        };
        MessageResult(Arc::clone(self.seats.entry(tenant).or_insert_with(new)))
    }
}

impl Handler<UseDraft> for ShardActor {
    type Result = Option<Draft>;

    fn handle(&mut self, message: UseDraft, _: &mut Context<Self>) -> Option<Draft> {
        let open = self.drafts.entry(message.tenant).or_default();
        if let Some((opener, role)) = message.begin
            && open.values().filter(|other| other.opener == opener).count() < DRAFTS_PER_KEY_MAX
            && open.len() < DRAFTS_PER_TENANT_MAX + if role == Role::Owner { DRAFTS_PER_KEY_MAX } else { 0 }
        {
            open.entry(message.batch).or_insert_with(|| Open {
                draft: Draft::default(),
                opener,
                used: Instant::now(),
            });
        }
        let found = open.get_mut(&message.batch)?;
        found.used = Instant::now();
        Some(Arc::clone(&found.draft))
    }
}

impl Handler<BusyDrafts> for ShardActor {
    type Result = Vec<BatchId>;

    fn handle(&mut self, BusyDrafts(tenant, within): BusyDrafts, _: &mut Context<Self>) -> Vec<BatchId> {
        let is_busy = |open: &Open| open.used.elapsed() < within || open.draft.sealing.try_lock().is_err();
        self.drafts
            .get(&tenant)
            .into_iter()
            .flatten()
            .filter(|(_, open)| is_busy(open))
            .map(|(batch, _)| *batch)
            .collect()
    }
}

impl Handler<EndDrafts> for ShardActor {
    type Result = Vec<Draft>;

    fn handle(&mut self, EndDrafts(tenant, batch): EndDrafts, _: &mut Context<Self>) -> Vec<Draft> {
        let open = self.drafts.entry(tenant).or_default();
        open.extract_if(|id, _| batch.is_none_or(|batch| batch == *id)).map(|(_, open)| open.draft).collect()
    }
}

/// The way to a node's shards. A shard's id is its position.
#[derive(Clone)]
pub(crate) struct Shards(Arc<[ShardHandle]>);

struct ShardHandle {
    actor: Addr<ShardActor>,
    shard: Arc<Shard>,
    open: Arc<RwLock<()>>,
}

impl Shards {
    pub(crate) fn start(shards: Vec<Shard>) -> Self {
        let workers = Arc::new(Workers::new());
        let start = |shard: Arc<Shard>| {
            let (workers, seats, drafts) = (Arc::clone(&workers), HashMap::new(), HashMap::new());
            let open = Arc::<RwLock<()>>::default();
            let actor =
                ShardActor { shard: Arc::clone(&shard), open: Arc::clone(&open), workers, seats, drafts };
            ShardHandle { actor: actor.start(), shard, open }
        };
        Self(shards.into_iter().map(Arc::new).map(start).collect())
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.0.len() as u32).map(ShardId)
    }

    /// Those whose catalogs are open and not known to be damaged.
    pub(crate) fn usable_ids(&self) -> Vec<ShardId> {
        self.ids().filter(|shard| self.trouble(*shard).is_none()).collect()
    }

    /// Why a shard needs [`Self::replace_catalog`], if it does.
    pub(crate) fn trouble(&self, shard: ShardId) -> Option<String> {
        self.handle(shard).ok()?.shard.trouble()
    }

    /// Waits for the work on a shard's seats, and puts a sound catalog in place. Open uploads are lost.
    pub(crate) async fn replace_catalog(&self, shard: ShardId) -> Outcome<()> {
        let handle = self.handle(shard)?;
        let shut = Arc::clone(&handle.open).write_owned().await;
        let (drafts, seats) = handle.actor.send(Vacate).await?;
        self.with(shard, move |shard| {
            let _shut = shut;
            // Partitions that are open go on serving reads if this fails.
            shard.replace_catalog().inspect(|()| seats.iter().for_each(|seat| seat.close_partition()))?;
            drop(drafts);
            Ok(())
        })
        .await
    }

    pub(crate) fn reads(&self) -> u64 {
        self.0.iter().map(|handle| handle.shard.reads()).sum()
    }

    fn handle(&self, shard: ShardId) -> Outcome<&ShardHandle> {
        self.0.get(shard.0 as usize).map_or_else(|| no_shard(shard), Ok)
    }

    fn actor(&self, shard: ShardId) -> Outcome<&Addr<ShardActor>> {
        Ok(&self.handle(shard)?.actor)
    }

    /// Runs blocking work on a shard's own files.
    pub(crate) async fn with<T: Send + 'static>(
        &self,
        shard: ShardId,
        work: impl FnOnce(&Shard) -> Result<T, StoreError> + Send + 'static,
    ) -> Outcome<T> {
        let shard = Arc::clone(&self.handle(shard)?.shard);
        Ok(tokio::task::spawn_blocking(move || work(&shard)).await??)
    }

    pub(crate) async fn seat(&self, part: PartitionId) -> Outcome<Arc<Seat>> {
        Ok(self.actor(part.shard)?.send(TakeSeat(part.tenant, part.params)).await?)
    }

    pub(crate) async fn busy_drafts(&self, part: PartitionId, within: Duration) -> Outcome<Vec<BatchId>> {
        Ok(self.actor(part.shard)?.send(BusyDrafts(part.tenant, within)).await?)
    }

    /// The draft of a batch, which is then kept for a while longer. With `begin`, one is made if there is room.
    pub(crate) async fn draft(
        &self,
        tenant: TenantId,
        batch: BatchId,
        begin: Option<(PublicKey, Role)>,
    ) -> Outcome<Option<Draft>> {
        Ok(self.actor(batch.shard)?.send(UseDraft { tenant, batch, begin }).await?)
    }

    pub(crate) async fn end_draft(&self, tenant: TenantId, batch: BatchId) -> Outcome<()> {
        let ended = self.actor(batch.shard)?.send(EndDrafts(tenant, Some(batch))).await?;
        Ok(tokio::task::spawn_blocking(|| drop(ended)).await?)
    }

    /// Deletes a tenant's drafts, blocks and tombstones on one shard, whose seat is shut.
    pub(crate) async fn erase(
        &self,
        part: PartitionId,
        shut: tokio::sync::OwnedRwLockWriteGuard<()>,
    ) -> Outcome<()> {
        let (ended, seat) =
            (self.actor(part.shard)?.send(EndDrafts(part.tenant, None)).await?, self.seat(part).await?);
        tokio::task::spawn_blocking(move || (drop(ended), seat.erase(shut)).1).await?
    }
}
