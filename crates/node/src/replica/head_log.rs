//! A third copy of a tenant's settings, keys and heads, after the control plane's and the catalog's.
//!
//! It is a flat file, so that a restore needs no database, and so that a single node outlasts the loss of both.

use std::sync::Arc;

use surety_env::DiskError;
use surety_protocol::peer::PartitionId;
use surety_protocol::{StoredHead, Tip, decode, encode};
use surety_sketch::{ShardId, TenantId};
use surety_store::{HeadLog, LogEntry, Metadata, StoreError, heads_prefix};
use tokio::task::spawn_blocking;

use super::papers::{Cover, PAGE_PAPERS, cover_name, head_name};
use crate::cluster::{Cluster, Depth};
use crate::error::Outcome;
use crate::shard::partition_of;

/// What a whole log holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LogState {
    length: u64,
    tip: Tip,
    /// Of its newest cover.
    digest: u64,
}

/// As much of a log as can be read.
#[derive(Default)]
struct Contents {
    /// The newest, with the tip of the last head.
    cover: Option<Cover>,
    /// `None` if it is missing or damaged.
    state: Option<LogState>,
}

fn tip_of(head: &[u8]) -> Option<Tip> {
    let StoredHead { signed, .. } = decode(head)?;
    Some(signed.tip(&signed.unverified().ok()?))
}

/// The tip changes with every commit, and is left out so that the keys are not logged again each time.
fn digest(cover: &Cover) -> u64 {
    super::report::digest(&encode(&(&cover.tenant, &cover.keys)))
}

fn read(log: &HeadLog) -> Result<Contents, DiskError> {
    let (mut cover, mut last_head) = (None, None);
    let length = log.read().and_then(|mut entries| {
        for entry in entries.by_ref() {
            match entry? {
                LogEntry::Summary(bytes) => cover = decode::<Cover>(&bytes),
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
    let state =
        length.zip(cover.as_ref()).map(|(length, cover)| LogState { length, tip, digest: digest(cover) });
    Ok(Contents { cover: cover.map(|cover| Cover { tip, ..cover }), state })
}

/// Makes the log say what the catalog does, by appending if it can.
fn follow_catalog(
    rows: &Metadata<'_>,
    log: &HeadLog,
    id: TenantId,
    known: Option<LogState>,
) -> Result<Option<LogState>, StoreError> {
    let Some((_, paper)) = rows.list(&cover_name(id), "", 1)?.pop() else { return Ok(None) };
    let Some(cover) = decode::<Cover>(&paper) else { return Ok(None) };
    let (tip, digest) = (cover.tip, digest(&cover));
    let heads = |from: &str| rows.list(&heads_prefix(id), from, PAGE_PAPERS);
    let entry = |(_, head): (String, Vec<u8>)| LogEntry::Head(head.into());

    let known = if known.is_some() { known } else { read(log)?.state };
    if let Some(known) = known.filter(|known| log.length() == Some(known.length)) {
        let mut news = heads(&head_name(id, known.tip.number))?;
        let is_all = news.len() < PAGE_PAPERS;
        let follows =
            known.tip.number == 0 || (!news.is_empty() && tip_of(&news.remove(0).1) == Some(known.tip));
        if is_all && follows {
            let changed = (known.digest != digest).then(|| LogEntry::Summary(paper.into()));
            let entries = Vec::from_iter(changed.into_iter().chain(news.into_iter().map(entry)));
            let length = if entries.is_empty() { known.length } else { log.append(known.length, &entries)? };
            return Ok(Some(LogState { length, tip, digest }));
        }
    }
    let (mut first, mut from) = (Some(LogEntry::Summary(paper.into())), String::new());
    let length = log.rewrite(|| {
        let page = heads(&from)?;
        from = page.last().map_or(from.clone(), |(name, _)| format!("{name}\0"));
        Ok::<_, StoreError>(first.take().into_iter().chain(page.into_iter().map(entry)).collect())
    })?;
    Ok(Some(LogState { length, tip, digest }))
}

impl Cluster {
    /// Held while the copies of a tenant's heads are changed. It has what their log holds, if that is known.
    pub(super) async fn lock_log(&self, tenant: TenantId) -> tokio::sync::OwnedMutexGuard<Option<LogState>> {
        let state = self.log_states.entry(tenant).or_default().clone();
        state.lock_owned().await
    }

    pub(super) fn head_log(&self, tenant: TenantId) -> HeadLog {
        HeadLog::new(Arc::clone(&self.folder.disk), &self.folder.data, tenant)
    }

    /// `state` is the partition's, whose lock the caller holds. After a failure the log is read again.
    pub(super) async fn update_log(&self, part: PartitionId, state: &mut Option<LogState>) -> Outcome<()> {
        let (log, known) = (self.head_log(part.tenant), state.take());
        *state = self
            .shards
            .with_metadata(part.shard, move |rows| follow_catalog(rows, &log, part.tenant, known))
            .await?;
        Ok(())
    }

    /// Gives the control plane what the logs have and it has not. Returns whether there are some, and all are whole.
    pub(crate) async fn hand_back_logs(&self) -> Outcome<bool> {
        let folder = Arc::clone(&self.folder);
        let tenants = spawn_blocking(move || HeadLog::tenants(&*folder.disk, &folder.data)).await??;
        let mut are_whole = !tenants.is_empty();
        for tenant in tenants {
            if !self.hand_back_log(tenant).await? {
                are_whole = false;
                self.keep_if_last_copy(tenant).await?;
            }
        }
        Ok(are_whole)
    }

    /// What came after the damage in a log is lost if no other copy is left. That must not pass unnoticed.
    async fn keep_if_last_copy(&self, id: TenantId) -> Outcome<()> {
        let (layout, shard) = (self.known(), self.control.batches.home_shard(id));
        let is_alone = layout.placement(shard).is_some_and(|placement| placement.nodes() == [self.me].into());
        let cover = self.shards.with_metadata(shard, move |rows| rows.list(&cover_name(id), "", 1)).await;
        if layout.recovering.is_some() && is_alone && cover.unwrap_or_default().is_empty() {
            tracing::error!(tenant_id = %id, "the last copy of a tenant's heads and keys is damaged; see `surety admin status`");
            let log = self.head_log(id);
            spawn_blocking(move || log.set_aside()).await??;
        }
        Ok(())
    }

    /// The file that says that a tenant's newest commits or revocations may be lost, while it is there.
    pub(super) async fn damaged_log(&self, id: TenantId) -> Outcome<Option<std::path::PathBuf>> {
        let log = self.head_log(id);
        Ok(spawn_blocking(move || log.aside()).await?)
    }

    /// Returns whether the log is whole.
    pub(super) async fn hand_back_log(&self, id: TenantId) -> Outcome<bool> {
        let log = self.head_log(id);
        let Contents { cover, state } = spawn_blocking(move || read(&log)).await??;
        if let Some(cover) = cover.filter(|cover| cover.tenant.id == id) {
            self.hand_back_logged(&cover).await?;
        }
        Ok(state.is_some())
    }

    async fn hand_back_logged(&self, cover: &Cover) -> Outcome<()> {
        let (control, id) = (&self.control, cover.tenant.id);
        let log = self.head_log(id);
        control.restore_tenant(&cover.tenant, &cover.keys).await?;
        let before = control.heads.tip(id).await?;
        if before.number >= cover.tip.number
            || control.tenants.get(id).await?.is_none_or(|tenant| tenant.removed)
        {
            return Ok(());
        }
        let (sender, mut heads) = tokio::sync::mpsc::channel(1);
        spawn_blocking(move || {
            let entries = log.read().into_iter().flatten().map_while(Result::ok);
            let mut stored = entries.filter_map(|entry| match entry {
                LogEntry::Head(head) => decode::<StoredHead>(&head),
                LogEntry::Summary(_) => None,
            });
            stored.try_for_each(|head| sender.blocking_send(head).ok())
        });
        let mut tip = before;
        while let Some(stored) = heads.recv().await {
            if stored.signed.unverified().is_ok_and(|head| head.number() > tip.number) {
                tip = control.restore_head(id, &stored).await?;
            }
        }
        self.note_heads_put_back(&cover.tenant, before, tip).await
    }

    /// Makes whole this node's copies for the tenants whose first shard is `shard`. Returns how many logs were
    /// missing or damaged.
    pub(crate) async fn check_copies(&self, shard: ShardId, depth: Depth) -> Outcome<u64> {
        let layout = self.sound_layout().await?.0;
        if !layout.placement(shard).is_some_and(|placement| placement.nodes().contains(&self.me)) {
            return Ok(0);
        }
        let (mut mended, mut outcome) = (0, Ok(()));
        for tenant in self
            .control
            .tenants
            .all()
            .await?
            .iter()
            .filter(|tenant| self.control.batches.home_shard(tenant.id) == shard)
        {
            let part = partition_of(tenant, shard);
            let check = async {
                let is_damaged = self.check_log(part, depth).await?;
                self.mirror(part).await?;
                mended += u64::from(is_damaged);
                Outcome::Ok(())
            };
            outcome = check.await.and(outcome);
        }
        outcome.map(|()| mended)
    }

    /// Returns whether the log is not as it was left. It is then written anew by the next mirroring.
    async fn check_log(&self, part: PartitionId, depth: Depth) -> Outcome<bool> {
        let log = self.head_log(part.tenant);
        let mut state = self.lock_log(part.tenant).await;
        let Some(known) = *state else { return Ok(false) };
        let is_whole = spawn_blocking(move || match depth {
            Depth::Inventory => Ok(log.length() == Some(known.length)),
            Depth::Scrub => read(&log).map(|contents| contents.state == Some(known)),
        });
        let is_damaged = !is_whole.await??;
        if is_damaged {
            tracing::warn!(tenant_id = %part.tenant, "a log of heads was missing or damaged, and is written anew");
            *state = None;
        }
        Ok(is_damaged)
    }
}
