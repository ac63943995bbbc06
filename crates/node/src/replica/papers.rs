//! A replica's copy of a tenant's settings, keys and heads, which it keeps on the tenant's first shard.
//!
//! A majority has the copy before a commit, or a change of keys, is acknowledged. So if the
//! control plane is lost and an older backup takes its place, the nodes can bring it up to date.

use serde::{Deserialize, Serialize};
use surety_control::{ControlError, Tenant};
use surety_protocol::peer::PartitionId;
use surety_protocol::{KeyInfo, StoredHead, Tip, decode, encode};
use surety_sketch::{ShardId, TenantId};
use surety_store::heads_prefix;

use crate::cluster::Cluster;
use crate::error::Outcome;
use crate::shard::partition_of;

const COVERS: &str = "cover/";
pub(super) const PAGE_PAPERS: usize = 256;

/// All of the copy but the heads.
#[derive(Serialize, Deserialize)]
pub(super) struct Cover {
    pub tenant: Tenant,
    pub keys: Vec<KeyInfo>,
    pub tip: Tip,
}

pub(super) fn cover_name(tenant: TenantId) -> String {
    format!("{COVERS}{tenant}")
}

pub(super) fn head_name(tenant: TenantId, number: u64) -> String {
    format!("{}{number:020}", heads_prefix(tenant))
}

fn read<T: serde::de::DeserializeOwned>((name, paper): &(String, Vec<u8>)) -> Outcome<T> {
    Ok(decode(paper).ok_or_else(|| ControlError::Damaged(name.clone()))?)
}

impl Cluster {
    /// Every cover on a shard, with its digest.
    pub(super) async fn covers(&self, shard: ShardId) -> Outcome<Vec<(Cover, u64)>> {
        let (mut covers, mut from) = (Vec::new(), String::new());
        loop {
            let page =
                self.shards.with_metadata(shard, move |rows| rows.list(COVERS, &from, PAGE_PAPERS)).await?;
            for paper in &page {
                let cover: Cover = read(paper)?;
                // Not of the paper's bytes, which differ between releases.
                let keys = Vec::from_iter(cover.keys.iter().map(|info| (info.key, info.revoked)));
                let state = encode(&(cover.tenant.id, cover.tenant.edition, keys, cover.tip.hash));
                covers.push((cover, super::report::digest(&state)));
            }
            match page.last().filter(|_| page.len() == PAGE_PAPERS) {
                Some((last, _)) => from = format!("{last}\0"),
                None => return Ok(covers),
            }
        }
    }

    pub(super) async fn drop_papers(&self, part: PartitionId) -> Outcome<()> {
        let log = self.head_log(part.tenant);
        self.shards
            .with_metadata(part.shard, move |rows| {
                log.remove()?;
                rows.change(&[cover_name(part.tenant), heads_prefix(part.tenant)], Vec::new())
            })
            .await
    }

    pub(crate) async fn hand_back_papers(&self, shard: ShardId) -> Outcome<()> {
        for (cover, _) in self.covers(shard).await? {
            self.control.restore_tenant(&cover.tenant, &cover.keys).await?;
            self.hand_back_heads(partition_of(&cover.tenant, shard), &cover).await?;
        }
        Ok(())
    }

    async fn hand_back_heads(&self, part: PartitionId, cover: &Cover) -> Outcome<()> {
        let (control, id) = (&self.control, part.tenant);
        let before = control.heads.tip(id).await?;
        if before.number >= cover.tip.number
            || control.tenants.get(id).await?.is_none_or(|tenant| tenant.removed)
        {
            return Ok(());
        }
        let mut tip = before;
        while let Some(paper) = self
            .shards
            .with_metadata(part.shard, move |rows| {
                rows.list(&heads_prefix(id), &head_name(id, tip.number + 1), 1)
            })
            .await?
            .first()
        {
            if std::mem::replace(&mut tip, control.restore_head(id, &read(paper)?).await?) == tip {
                break;
            }
        }
        self.note_heads_put_back(&cover.tenant, before, tip).await
    }

    pub(super) async fn note_heads_put_back(&self, tenant: &Tenant, before: Tip, tip: Tip) -> Outcome<()> {
        tracing::warn!(
            tenant = tenant.name,
            from = before.number,
            to = tip.number,
            "the control plane had lost commits, which are put back"
        );
        Ok(self.control.close_live_batches(tenant).await?)
    }

    /// Hands back heads that the control plane has lost, and then copies what it has.
    pub(crate) async fn mirror(&self, part: PartitionId) -> Outcome<()> {
        let control = &self.control;
        let id = part.tenant;
        let mut log = self.lock_log(id).await;
        let stored =
            self.shards.with_metadata(part.shard, move |rows| rows.list(&cover_name(id), "", 1)).await?.pop();
        let mut tip = Tip::default();
        if let Some(cover) = stored.as_ref().map(read::<Cover>).transpose()? {
            self.control.restore_tenant(&cover.tenant, &cover.keys).await?;
            self.hand_back_heads(part, &cover).await?;
            tip = cover.tip;
        } else {
            // The catalog is new or was rebuilt, and its copy is about to replace the log.
            self.hand_back_log(id).await?;
        }
        loop {
            let (tenant, keys, (newest, heads)) = tokio::try_join!(
                control.tenants.get(id),
                control.grants.keys(id),
                control.heads.after(id, tip.number)
            )?;
            // What was read counts only if the control plane was whole all the while.
            self.sound_layout().await?;
            let mut cover =
                Cover { tenant: tenant.ok_or_else(|| ControlError::Damaged(cover_name(id)))?, keys, tip };
            let first = heads.first().and_then(|stored| stored.signed.unverified().ok());
            let starts_anew =
                tip.number == 0 || cover.tenant.removed || first.as_ref().is_some_and(|head| head.checkpoint);
            if !starts_anew && first.map_or(newest, |head| head.previous) != tip {
                // Such a head was never acknowledged, unless the control plane was rolled back without an import.
                tracing::error!(
                    tenant = cover.tenant.name,
                    commit = tip.number,
                    "the control plane has another head than this node's copy"
                );
                tip = Tip::default();
                continue;
            }
            let mut papers = Vec::new();
            for stored @ StoredHead { signed, .. } in heads.iter().filter(|_| !cover.tenant.removed) {
                cover.tip =
                    signed.tip(&signed.unverified().map_err(|_| ControlError::Damaged(cover_name(id)))?);
                papers.push((head_name(id, cover.tip.number), encode(stored)));
            }
            if cover.tenant.removed {
                (cover.keys, cover.tip) = (Vec::new(), Tip::default());
            }
            let paper = (cover_name(id), encode(&cover));
            if stored.as_ref() != Some(&paper) {
                let dropped = Vec::from_iter(starts_anew.then(|| heads_prefix(id)));
                papers.push(paper);
                self.space.make_room().await?;
                self.shards.with_metadata(part.shard, move |rows| rows.change(&dropped, papers)).await?;
            }
            tip = cover.tip;
            if tip == newest || cover.tenant.removed {
                return self.update_log(part, &mut log).await;
            }
        }
    }
}
