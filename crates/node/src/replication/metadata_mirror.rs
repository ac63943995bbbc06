//! A replica's copy of a tenant's *metadata*: its settings, keys and heads. It is kept on the tenant's first shard.
//!
//! A majority has the copy before a commit, or a change of keys, is acknowledged. So if the control plane is
//! lost, or an older backup takes its place, the nodes can bring it up to date.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::stream;
use surety_control::{ControlError, Tenant, TenantRows};
use surety_protocol::peer::PartitionId;
use surety_protocol::{KeyInfo, Rotation, StoredHead, Tip, encode};
use surety_sketch::{ShardId, TenantId};
use surety_store::heads_prefix;

use super::head_logs::{Depth, HeadLogs};
use super::metadata::{
    MetadataRow, TenantSummary, decode_row, head_name, read_summaries, read_summary_row, restore_metadata,
    summary_name,
};
use crate::data_folder::space::Space;
use crate::error::{Fault, Outcome};
use crate::membership::ClusterView;
use crate::shard::{Shards, partition_of};

/// What the control plane has of a tenant.
struct Source {
    tenant: Tenant,
    keys: Vec<KeyInfo>,
    rotations: Vec<Rotation>,
    newest: Tip,
    /// A page of the heads after the copy's tip, or from a later checkpoint on.
    heads: Vec<StoredHead>,
}

impl Source {
    /// Whether a copy has nothing that the control plane has lost.
    fn has_all_of(&self, copy: &TenantSummary) -> bool {
        let keys = BTreeMap::from_iter(self.keys.iter().map(|info| (info.key.0, info)));
        let has_key =
            |info: &KeyInfo| keys.get(&info.key.0).is_some_and(|known| known.merged(info) == **known);
        self.tenant.edition >= copy.tenant.edition
            && self.rotations.len() >= copy.rotations.len()
            && self.newest.number >= copy.tip.number
            && copy.keys.iter().all(has_key)
    }
}

/// One change to the copy.
struct Update {
    summary: TenantSummary,
    heads: Vec<MetadataRow>,
    /// Whether the heads that the copy has are dropped first.
    replaces_heads: bool,
}

/// Works out how a copy that ends at `tip` follows `source`. `None` if the two have different histories.
fn plan_update(
    tip: Tip,
    Source { tenant, keys, rotations, newest, heads }: Source,
) -> Outcome<Option<Update>> {
    if tenant.removed {
        let summary = TenantSummary { tenant, keys: Vec::new(), tip: Tip::default(), rotations: Vec::new() };
        return Ok(Some(Update { summary, heads: Vec::new(), replaces_heads: true }));
    }
    let first = heads.first().and_then(|stored| stored.signed.unverified().ok());
    let replaces_heads = tip.number == 0
        || first
            .as_ref()
            .is_some_and(|head| head.checkpoint && (tenant.hold.is_none() || head.previous != tip));
    if !replaces_heads && first.map_or(newest, |head| head.previous) != tip {
        return Ok(None);
    }
    let id = tenant.id;
    let mut update =
        Update { summary: TenantSummary { tenant, keys, tip, rotations }, heads: Vec::new(), replaces_heads };
    for stored in &heads {
        let head = stored.signed.unverified().map_err(|_| ControlError::Damaged(summary_name(id)))?;
        update.summary.tip = stored.signed.tip(&head);
        update.heads.push((head_name(id, head.number()), encode(stored)));
    }
    Ok(Some(update))
}

pub(crate) struct MetadataMirror {
    view: Arc<ClusterView>,
    shards: Shards,
    space: Arc<Space>,
    logs: HeadLogs,
}

impl MetadataMirror {
    pub(super) fn new(view: Arc<ClusterView>, shards: Shards, space: Arc<Space>) -> Self {
        Self { logs: HeadLogs::new(Arc::clone(&view), shards.clone()), view, shards, space }
    }

    /// Gives the control plane what it has lost of a tenant, and then copies what it has.
    pub(crate) async fn sync(&self, id: PartitionId) -> Outcome<()> {
        let mut lock = self.logs.lock(id.tenant).await;
        let stored = read_summary_row(&self.shards, id.shard, id.tenant).await?;
        let mut tip = Tip::default();
        let mut read_ahead = None;
        let mut oldest_held = None;
        if let Some(summary) = stored.as_ref().map(decode_row::<TenantSummary>).transpose()? {
            tip = summary.tip;
            oldest_held = summary.oldest_held();
            read_ahead =
                self.read_source(id.tenant, tip).await.ok().filter(|source| source.has_all_of(&summary));
            if read_ahead.is_none() {
                self.restore_from_catalog(id.shard, &summary).await?;
            }
        } else {
            // The catalog is new or was rebuilt, and its copy is about to replace the log.
            self.logs.restore(id.tenant).await?;
        }
        loop {
            let source = match read_ahead.take() {
                Some(source) => source,
                None => self.read_source(id.tenant, tip).await?,
            };
            let newest = source.newest;
            // A hold has let go of some heads. The copy is made anew without them.
            let held = source.tenant.hold.map(|hold| hold.oldest_head());
            if std::mem::replace(&mut oldest_held, held).is_some_and(|before| Some(before) != held) {
                tip = Tip::default();
                continue;
            }
            let Some(Update { summary, heads: mut rows, replaces_heads }) = plan_update(tip, source)? else {
                // Such a head was never acknowledged, unless the control plane was rolled back without an import.
                tracing::error!(tenant_id = %id.tenant, commit = tip.number, "the control plane has another head than this node's copy");
                tip = Tip::default();
                continue;
            };
            let summary_row = (summary_name(id.tenant), encode(&summary));
            if stored.as_ref() != Some(&summary_row) {
                let dropped = Vec::from_iter(replaces_heads.then(|| heads_prefix(id.tenant)));
                rows.push(summary_row);
                self.space.make_room().await?;
                self.shards.change_metadata(id.shard, id.tenant, dropped, rows).await?;
            }
            tip = summary.tip;
            if tip == newest || summary.tenant.removed {
                return self.logs.update(id, &mut lock).await;
            }
        }
    }

    /// Whether this node's bucket is known to have a tenant's heads up to number `commit`.
    pub(crate) async fn is_in_bucket(&self, tenant: TenantId, commit: u64) -> bool {
        self.logs.lock(tenant).await.is_some_and(|state| state.is_published(commit))
    }

    async fn read_source(&self, id: TenantId, after: Tip) -> Outcome<Source> {
        let control = &self.view.control;
        let TenantRows { layout_revision, tenant, keys, rotations, tip: newest, heads, .. } =
            control.admissions.tenant_rows(id, after.number).await?;
        // What was read counts only if the control plane was whole all the while.
        self.view.serving_layout_at(layout_revision).await?;
        control.heads.learn(id, &heads);
        Ok(Source {
            tenant: tenant.ok_or_else(|| ControlError::Damaged(summary_name(id)))?,
            keys,
            rotations,
            newest,
            heads,
        })
    }

    /// Gives the control plane all that this node has and it has not. In a recovery, it then says that it has done so.
    pub(crate) async fn restore_control_plane(&self) -> Outcome<()> {
        let is_recovering = self.view.cached_layout().recovering.is_some();
        let has_logs = self.logs.restore_all().await?;
        for shard in self.shards.ids() {
            let restore = async {
                for summary in read_summaries(&self.shards, shard).await? {
                    self.restore_from_catalog(shard, &summary).await?;
                }
                Ok(())
            };
            match restore.await {
                // The logs have the same.
                Err(Fault::Store(error)) if has_logs || !is_recovering => {
                    tracing::warn!(%error, %shard, "a shard's copies of heads cannot be read")
                }
                other => other?,
            }
        }
        if is_recovering {
            self.view.change_layout(|layout| layout.mark_recovered(self.view.me)).await?;
        }
        Ok(())
    }

    async fn restore_from_catalog(&self, shard: ShardId, summary: &TenantSummary) -> Outcome<()> {
        let tenant = summary.tenant.id;
        let next_head = |from: String| async move {
            let mut page = self
                .shards
                .with_metadata(shard, move |rows| rows.list(&heads_prefix(tenant), &from, 1))
                .await?;
            page.pop().map(|row| Ok((decode_row(&row)?, format!("{}\0", row.0)))).transpose()
        };
        let heads_after = |tip: Tip| stream::try_unfold(head_name(tenant, tip.number + 1), next_head);
        restore_metadata(&self.view.control, summary, heads_after).await
    }

    /// Makes whole this node's copies for those of `tenants` whose first shard is `shard`. Returns how many
    /// logs were missing or damaged.
    pub(crate) async fn check(&self, shard: ShardId, tenants: &[Arc<Tenant>], depth: Depth) -> Outcome<u64> {
        if !self.view.serving_layout().await?.0.is_replica(self.view.me, shard) {
            return Ok(0);
        }
        let tenants = Vec::from_iter(
            tenants.iter().filter(|tenant| self.view.control.batches.home_shard(tenant.id) == shard),
        );
        let mut mended = 0;
        let mut outcome = Ok(());
        for tenant in &tenants {
            let check = async {
                let is_damaged = self.logs.check(tenant.id, depth).await?;
                self.sync(partition_of(tenant, shard)).await?;
                mended += u64::from(is_damaged);
                Outcome::Ok(())
            };
            outcome = check.await.and(outcome);
        }
        outcome.map(|()| mended)
    }

    /// The file that says that a tenant's newest commits or revocations may be lost, while it is there.
    pub(crate) async fn damaged_log(&self, tenant: TenantId) -> Outcome<Option<PathBuf>> {
        self.logs.damaged(tenant).await
    }

    /// Deletes the copies on a shard that has moved away, as long as its placement still has `epoch`.
    pub(super) async fn drop_copies(&self, shard: ShardId, epoch: u64) -> Outcome<()> {
        for summary in read_summaries(&self.shards, shard).await? {
            let tenant = summary.tenant.id;
            let mut lock = self.logs.lock(tenant).await;
            if self.view.has_placement(shard, epoch).await? {
                self.logs.remove(tenant, &mut lock).await?;
                let dropped = vec![summary_name(tenant), heads_prefix(tenant)];
                self.shards.change_metadata(shard, tenant, dropped, Vec::new()).await?;
            }
        }
        Ok(())
    }

    /// Drops the keys and heads of tenants that have been removed, here and in the control plane.
    pub(super) async fn forget_removed(&self, shard: ShardId) -> Outcome<()> {
        for summary in
            read_summaries(&self.shards, shard).await?.iter().filter(|summary| !summary.tenant.removed)
        {
            if let Some(tenant) = self.view.tenant(summary.tenant.id).await?.filter(|tenant| tenant.removed) {
                self.view.control.forget_tenant(&tenant).await?;
                self.sync(partition_of(&tenant, shard)).await?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use surety_control::{Control, InMemory, Layout, Member};
    use surety_proof::SecretKey;
    use surety_protocol::{DeviceCert, Head, Role};
    use surety_sketch::{Params, RangeTree};

    use super::*;

    const KEY: SecretKey = SecretKey([1; 32]);

    async fn tenant() -> Tenant {
        let member = Member::new(KEY.public());
        let control =
            Control::create(Arc::new(InMemory::default()), Layout::new(member, 1, 1)).await.unwrap();
        control.tenants.add("alice", Params::new(1024, 16, 32, 1).unwrap(), None, KEY.public()).await.unwrap()
    }

    /// Four heads from the start, with the tip after each. `time` makes one history differ from another.
    fn history(time: u64, checkpoint: Option<u64>) -> (Vec<StoredHead>, Vec<Tip>) {
        let tenant = TenantId([1; 16]);
        let mut heads = Vec::new();
        let mut tips = vec![Tip::default()];
        for number in 1..=4 {
            let head = Head {
                tenant,
                previous: *tips.last().unwrap(),
                time,
                checkpoint: checkpoint == Some(number),
                added: RangeTree::new(),
                removed: RangeTree::new(),
                live_root: Default::default(),
                commit: Vec::new(),
                parity: Vec::new(),
                ancestors: Vec::new(),
            };
            let signed = head.sign(&KEY, &DeviceCert::new(&KEY, tenant, KEY.public(), Role::Owner));
            tips.push(signed.tip(&head));
            heads.push(StoredHead { signed, received: 0 });
        }
        (heads, tips)
    }

    /// The copy's new tip, how many heads it gets, and whether it drops those that it has.
    fn plan(tenant: &Tenant, copy: Tip, newest: Tip, heads: &[StoredHead]) -> Option<(Tip, usize, bool)> {
        let source = Source {
            rotations: Vec::new(),
            tenant: tenant.clone(),
            keys: Vec::new(),
            newest,
            heads: heads.to_vec(),
        };
        plan_update(copy, source)
            .unwrap()
            .map(|update| (update.summary.tip, update.heads.len(), update.replaces_heads))
    }

    #[tokio::test]
    async fn a_copy_follows_page_by_page_and_a_checkpoint_replaces_its_heads() {
        let tenant = tenant().await;
        let (heads, tips) = history(0, Some(4));
        assert_eq!(plan(&tenant, tips[0], tips[3], &heads[..2]), Some((tips[2], 2, true)));
        assert_eq!(plan(&tenant, tips[2], tips[3], &heads[2..3]), Some((tips[3], 1, false)));
        assert_eq!(plan(&tenant, tips[3], tips[3], &[]), Some((tips[3], 0, false)));
        assert_eq!(plan(&tenant, tips[1], tips[4], &heads[3..]), Some((tips[4], 1, true)));
    }

    #[tokio::test]
    async fn a_copy_is_not_extended_across_a_fork_a_gap_or_a_rollback() {
        let tenant = tenant().await;
        let (heads, tips) = history(0, None);
        let (_, other_tips) = history(1, None);
        assert_eq!(plan(&tenant, other_tips[2], tips[4], &heads[2..]), None);
        assert_eq!(plan(&tenant, other_tips[4], tips[4], &[]), None);
        assert_eq!(plan(&tenant, tips[1], tips[4], &heads[2..]), None);
        assert_eq!(plan(&tenant, tips[4], tips[2], &[]), None);
    }

    #[tokio::test]
    async fn a_removed_tenant_leaves_no_heads() {
        let mut tenant = tenant().await;
        tenant.removed = true;
        let (heads, tips) = history(0, None);
        assert_eq!(plan(&tenant, tips[2], tips[4], &heads[2..]), Some((Tip::default(), 0, true)));
    }
}
