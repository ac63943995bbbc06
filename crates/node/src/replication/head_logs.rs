//! A third copy of a tenant's settings, keys and heads, after the control plane's and the catalog's.
//!
//! It is a flat file, so that a restore needs no database, and so that a single node outlasts the loss of both.

use std::cmp::Ordering;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use dashmap::DashMap;
use futures_util::stream;
use surety_env::{Bucket, Disk, DiskError, block_on, spawn_blocking};
use surety_protocol::peer::PartitionId;
use surety_protocol::{StoredHead, Tip, decode, encode};
use surety_sketch::TenantId;
use surety_store::{BucketLog, HeadLog, LogEntry, Metadata, Published, StoreError, heads_prefix};
use surety_text::NextStep;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::metadata::{
    PAGE_ROWS, TenantSummary, head_name, read_summary_row, restore_metadata, summary_name,
};
use crate::error::Outcome;
use crate::membership::ClusterView;
use crate::shard::Shards;

/// How hard to look at a large file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Whether it is there.
    Inventory,
    /// At every byte, on the disk.
    Scrub,
}

/// What a whole log holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LogState {
    length: u64,
    tip: Tip,
    /// The digest of its newest summary.
    digest: u64,
    oldest_held: Option<u64>,
    /// What the bucket has of it, if that is known.
    published: Option<Published>,
}

impl LogState {
    pub(super) fn is_published(&self, commit: u64) -> bool {
        self.published.is_some() && self.tip.number >= commit
    }
}

/// As much of a log as can be read.
#[derive(Default)]
struct Contents {
    /// Its newest summary, with the tip of its last head.
    summary: Option<TenantSummary>,
    /// `None` if it is missing or damaged.
    state: Option<LogState>,
}

fn tip_of(head: &[u8]) -> Option<Tip> {
    let StoredHead { signed, .. } = decode(head)?;
    Some(signed.tip(&signed.unverified().ok()?))
}

/// The tip changes with every commit, and is left out so that the keys are not logged again each time.
fn digest(summary: &TenantSummary) -> u64 {
    super::metadata::digest(&encode(&(&summary.tenant, &summary.keys)))
}

fn read(log: &HeadLog) -> Result<Contents, DiskError> {
    let mut summary = None;
    let mut last_head = None;
    let length = log.read().and_then(|mut entries| {
        for entry in entries.by_ref() {
            match entry? {
                LogEntry::Summary(bytes) => summary = decode::<TenantSummary>(&bytes),
                LogEntry::Head(bytes) => last_head = Some(bytes),
            }
        }
        Ok(entries.offset())
    });
    let length = match length {
        Err(error) if error.is_damage() => None,
        other => Some(other?),
    };
    let tip = last_head.and_then(|head| tip_of(&head)).unwrap_or_default();
    let state = length.zip(summary.as_ref()).map(|(length, summary)| LogState {
        length,
        tip,
        digest: digest(summary),
        oldest_held: summary.oldest_held(),
        published: None,
    });
    Ok(Contents { summary: summary.map(|summary| TenantSummary { tip, ..summary }), state })
}

/// Makes the log say what the catalog does, by appending if it can.
fn follow_catalog(
    rows: &Metadata<'_>,
    log: &HeadLog,
    id: TenantId,
    known: Option<LogState>,
) -> Result<Option<LogState>, StoreError> {
    let Some((_, value)) = rows.list(&summary_name(id), "", 1)?.pop() else { return Ok(None) };
    let Some(summary) = decode::<TenantSummary>(&value) else { return Ok(None) };
    let tip = summary.tip;
    let digest = digest(&summary);
    let heads = |from: &str| rows.list(&heads_prefix(id), from, PAGE_ROWS);
    let entry = |(_, head): (String, Vec<u8>)| LogEntry::Head(head.into());

    let known = if known.is_some() { known } else { read(log)?.state };
    if let Some(known) =
        known.filter(|known| log.length() == Some(known.length) && known.oldest_held == summary.oldest_held())
    {
        let mut news = heads(&head_name(id, known.tip.number))?;
        let is_all = news.len() < PAGE_ROWS;
        let follows =
            known.tip.number == 0 || (!news.is_empty() && tip_of(&news.remove(0).1) == Some(known.tip));
        if is_all && follows {
            let changed = (known.digest != digest).then(|| LogEntry::Summary(value.into()));
            let entries = Vec::from_iter(changed.into_iter().chain(news.into_iter().map(entry)));
            let length = if entries.is_empty() { known.length } else { log.append(known.length, &entries)? };
            return Ok(Some(LogState { length, tip, digest, ..known }));
        }
    }
    let mut first = Some(LogEntry::Summary(value.into()));
    let mut from = String::new();
    let length = log.rewrite(|| {
        let page = heads(&from)?;
        from = page.last().map_or(from.clone(), |(name, _)| format!("{name}\0"));
        Ok::<_, StoreError>(first.take().into_iter().chain(page.into_iter().map(entry)).collect())
    })?;
    Ok(Some(LogState { length, tip, digest, oldest_held: summary.oldest_held(), published: None }))
}

/// Takes the logs that a bucket has and the folder lacks, or has less of. It blocks.
pub(crate) fn fetch_newer_logs(
    bucket: &dyn Bucket,
    disk: &Arc<dyn Disk>,
    data: &Path,
) -> Result<(), DiskError> {
    BucketLog::all(bucket)?.into_iter().try_for_each(|(tenant, stored)| {
        fetch_if_newer(bucket, tenant, &stored, &HeadLog::new(Arc::clone(disk), data, tenant))
    })
}

fn fetch_if_newer(
    bucket: &dyn Bucket,
    tenant: TenantId,
    stored: &BucketLog,
    log: &HeadLog,
) -> Result<(), DiskError> {
    let own_commit = read(log)?.state.map(|own| own.tip.number);
    // With the same commit, the bucket may still have a change of keys that an old folder lacks.
    let has_news = match own_commit.cmp(&Some(stored.newest_commit())) {
        Ordering::Equal => !stored.is_within(log)?,
        other => other.is_lt(),
    };
    if has_news {
        let (bytes, is_whole) = stored.fetch(bucket)?;
        if is_whole || log.length().is_none() {
            log.replace(&bytes)?;
        } else if own_commit.is_some_and(|own| own < stored.newest_commit()) && log.aside().is_none() {
            tracing::error!(tenant_id = %tenant, "the bucket has later commits than this folder, and their record is damaged; see {}", NextStep::ClusterStatus);
            log.set_aside()?;
        }
    }
    Ok(())
}

/// Held while any copy of a tenant's metadata is changed. It has what the tenant's log holds, if that is known.
pub(super) type LogLock = OwnedMutexGuard<Option<LogState>>;

/// This node's logs: one for each tenant whose first shard it has.
pub(super) struct HeadLogs {
    view: Arc<ClusterView>,
    shards: Shards,
    states: DashMap<TenantId, Arc<Mutex<Option<LogState>>>>,
}

impl HeadLogs {
    pub(super) fn new(view: Arc<ClusterView>, shards: Shards) -> Self {
        Self { view, shards, states: DashMap::new() }
    }

    pub(super) async fn lock(&self, tenant: TenantId) -> LogLock {
        let state = self.states.entry(tenant).or_default().clone();
        state.lock_owned().await
    }

    fn log(&self, tenant: TenantId) -> HeadLog {
        HeadLog::new(Arc::clone(&self.view.folder.disk), &self.view.folder.data, tenant)
    }

    /// Brings a log, and its copy in the bucket, up to the catalog. After a failure, the next call reads the log again.
    pub(super) async fn update(&self, id: PartitionId, lock: &mut LogLock) -> Outcome<()> {
        let log = self.log(id.tenant);
        let known = lock.take();
        **lock = self
            .shards
            .with_metadata(id.shard, move |rows| follow_catalog(rows, &log, id.tenant, known))
            .await?;
        if let Some((state, bucket)) = lock.as_mut().zip(self.view.folder.bucket.clone()) {
            let log = self.log(id.tenant);
            let commit = state.tip.number;
            let known = state.published.take();
            let publish = move || BucketLog::publish(bucket.objects(), id.tenant, &log, commit, known);
            match spawn_blocking(publish).await? {
                Ok(published) => state.published = Some(published),
                Err(error) => {
                    lock.take_if(|_| error.is_damage());
                    return Err(error.into());
                }
            }
        }
        Ok(())
    }

    pub(super) async fn remove(&self, tenant: TenantId, lock: &mut LogLock) -> Outcome<()> {
        let log = self.log(tenant);
        **lock = None;
        let bucket = self.view.folder.bucket.clone();
        let remove = move || {
            bucket
                .iter()
                .try_for_each(|bucket| BucketLog::of(bucket.objects(), tenant)?.remove(bucket.objects()))?;
            log.remove()
        };
        Ok(spawn_blocking(remove).await??)
    }

    /// Gives the control plane what the logs have and it has not. Returns whether there are some, and all are whole.
    pub(super) async fn restore_all(&self) -> Outcome<bool> {
        let folder = Arc::clone(&self.view.folder);
        let tenants = spawn_blocking(move || HeadLog::tenants(&*folder.disk, &folder.data)).await??;
        let mut are_whole = !tenants.is_empty();
        for tenant in tenants {
            let is_whole = self.restore(tenant).await?
                || (self.fetch_again(tenant).await? && self.restore(tenant).await?);
            if !is_whole {
                are_whole = false;
                self.set_aside_if_last_copy(tenant).await?;
            }
        }
        Ok(are_whole)
    }

    /// A log may rot between the start, when it came from the bucket, and the rebuild. Returns whether the bucket was asked.
    async fn fetch_again(&self, tenant: TenantId) -> Outcome<bool> {
        let bucket = self.view.folder.bucket.clone();
        let Some(bucket) = bucket.filter(|_| self.view.cached_layout().recovering.is_some()) else {
            return Ok(false);
        };
        let log = self.log(tenant);
        let _lock = self.lock(tenant).await;
        let fetch = move || {
            let objects = bucket.objects();
            let stored = BucketLog::of(objects, tenant)?;
            if stored.is_empty() { Ok(()) } else { fetch_if_newer(objects, tenant, &stored, &log) }
        };
        spawn_blocking(fetch).await??;
        Ok(true)
    }

    /// What came after the damage in a log is lost if no other copy is left. That must not pass unnoticed.
    async fn set_aside_if_last_copy(&self, tenant: TenantId) -> Outcome<()> {
        let layout = self.view.cached_layout();
        let shard = self.view.control.batches.home_shard(tenant);
        let is_alone =
            layout.placement(shard).is_some_and(|placement| placement.nodes() == [self.view.me].into());
        let in_catalog = read_summary_row(&self.shards, shard, tenant).await.unwrap_or_default();
        if layout.recovering.is_some() && is_alone && in_catalog.is_none() {
            tracing::error!(tenant_id = %tenant, "the last copy of a tenant's heads and keys is damaged; see {}", NextStep::ClusterStatus);
            let log = self.log(tenant);
            spawn_blocking(move || log.set_aside()).await??;
        }
        Ok(())
    }

    /// The log that was set aside, while it is there. It means that the newest commits or revocations may be lost.
    pub(super) async fn damaged(&self, tenant: TenantId) -> Outcome<Option<PathBuf>> {
        let log = self.log(tenant);
        Ok(spawn_blocking(move || log.aside()).await?)
    }

    /// Gives the control plane what one log has and it has not. Returns whether the log is whole.
    pub(super) async fn restore(&self, tenant: TenantId) -> Outcome<bool> {
        let log = self.log(tenant);
        let Contents { summary, state } = spawn_blocking(move || read(&log)).await??;
        if let Some(summary) = summary.filter(|summary| summary.tenant.id == tenant) {
            let heads = || {
                let log = self.log(tenant);
                let (sender, heads) = tokio::sync::mpsc::channel(1);
                let reader = spawn_blocking(move || {
                    for entry in log.read().into_iter().flatten().map_while(Result::ok) {
                        if let LogEntry::Head(head) = entry
                            && let Some(stored) = decode::<StoredHead>(&head)
                        {
                            block_on(sender.send(stored)).ok()?;
                        }
                    }
                    Some(())
                });
                stream::unfold((heads, reader), async |(mut heads, reader)| {
                    Some((Ok(heads.recv().await?), (heads, reader)))
                })
            };
            restore_metadata(&self.view.control, &summary, |_| heads()).await?;
        }
        Ok(state.is_some())
    }

    /// Returns whether a log is not as it was left. The next [`Self::update`] then writes it anew.
    pub(super) async fn check(&self, tenant: TenantId, depth: Depth) -> Outcome<bool> {
        let log = self.log(tenant);
        let mut lock = self.lock(tenant).await;
        let Some(state) = lock.as_mut() else { return Ok(false) };
        // The next update lists what the bucket has.
        state.published = None;
        let known = *state;
        let is_whole = spawn_blocking(move || match depth {
            Depth::Inventory => Ok(log.length() == Some(known.length)),
            Depth::Scrub => read(&log).map(|contents| contents.state == Some(known)),
        });
        let is_damaged = !is_whole.await??;
        if is_damaged {
            tracing::warn!(tenant_id = %tenant, "a log of heads was missing or damaged, and is written anew");
            *lock = None;
        } else if let Some(bucket) = self.view.folder.bucket.clone().filter(|_| depth == Depth::Scrub) {
            let log = self.log(tenant);
            return Ok(spawn_blocking(move || {
                BucketLog::scrub(bucket.objects(), tenant, &log, known.tip.number)
            })
            .await??);
        }
        Ok(is_damaged)
    }
}
