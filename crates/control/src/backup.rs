//! Exporting the control plane, importing it, and taking back what happened after the export.
//!
//! An export is read while the cluster runs, so it is no snapshot. An import therefore works each
//! tenant's tip, total, name and grants out again. The nodes then hand back their copies of tenants,
//! keys and heads, which only ever moves a row forward.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::PublicKey;
use surety_protocol::{Code, KeyInfo, StoredHead, Tip, encode};
use surety_sketch::TenantId;
use surety_text::NextStep;

use crate::batches::batch_key;
use crate::error::{Result, refuse};
use crate::grants::{Grant, grant_key, info_key};
use crate::heads::{ChainEnd, head_key};
use crate::nodes::{LAYOUT_KEY, Stamped};
use crate::rows::{Attempt, row_of};
use crate::tenants::{REMOVALS_KEY, name_key, tenant_key};
use crate::{Batch, CLUSTER_KEY, Change, Control, ControlError, Kv, Layout, Row, Tenant, Txn};

/// A page of an export, or a transaction of an import, stops growing here.
const PAGE_BYTES: usize = 512 << 10;
const PAGE_ROWS: usize = 64;

/// The rows that no tenant's copy gives. With a layout, they are an export that the nodes can complete.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Foundation {
    /// The cluster's row.
    cluster: ByteBuf,
    /// The operators' keys.
    admins: Vec<PublicKey>,
    /// Those that have been shut out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    revoked_admins: Vec<PublicKey>,
}

impl Foundation {
    /// What [`Control::import`] takes.
    pub fn rows(&self, layout: Layout) -> Result<Vec<(String, Vec<u8>)>> {
        let cluster = Row { key: CLUSTER_KEY.into(), value: self.cluster.to_vec(), revision: 0 };
        let stamped = Stamped::new(cluster.decode::<crate::Cluster>()?.id, layout);
        let grants = self.admins.iter().map(|key| (grant_key(*key), encode(&Grant::Admin)));
        Ok([(cluster.key, cluster.value), (LAYOUT_KEY.into(), encode(&stamped))]
            .into_iter()
            .chain(grants)
            .chain(self.revoked_admins.iter().map(|key| (grant_key(*key), encode(&Grant::RevokedAdmin))))
            .collect())
    }
}

impl Control {
    /// The cluster's foundation as it is now, to go with `layout`. It reads every grant.
    pub async fn foundation(&self, layout: &Layout) -> Result<Foundation> {
        let all = self.admins.all().await?;
        let [admins, revoked_admins] = [false, true].map(|wanted| {
            Vec::from_iter(all.iter().filter(|(_, is_revoked)| *is_revoked == wanted).map(|(key, _)| *key))
        });
        // The layout of a recovery must have the keys before its cluster's row is without them.
        let cluster =
            if layout.has_sealed_keys() { self.cluster.without_key() } else { self.cluster.clone() };
        Ok(Foundation { cluster: encode(&cluster).into(), admins, revoked_admins })
    }

    /// Gives the control plane, and `foundation`, the operators' keys and revocations that only `known` has. They were
    /// lost with a control plane. `foundation` takes the revocations even if the control plane cannot be written.
    pub async fn restore_admins(&self, foundation: &mut Foundation, known: &Foundation) -> Result<()> {
        let mut outcome = Ok(());
        for key in &known.revoked_admins {
            if !foundation.revoked_admins.contains(key) {
                outcome = outcome.and(self.admins.shut_out(*key).await);
                foundation.admins.retain(|admin| admin != key);
                foundation.revoked_admins.push(*key);
            }
        }
        for key in &known.admins {
            if !foundation.admins.contains(key) && !foundation.revoked_admins.contains(key) {
                outcome = outcome.and(self.admins.admit(*key).await.map(|()| foundation.admins.push(*key)));
            }
        }
        outcome
    }

    /// A page of all rows, from the key `from` on. The last page is empty.
    pub async fn export(&self, from: &str) -> Result<Vec<Row>> {
        let mut rows = self.rows.kv.list("", from, crate::rows::PAGE_ROWS).await?;
        let mut bytes = 0;
        let fits = |row: &&Row| {
            bytes += row.value.len();
            bytes < PAGE_BYTES
        };
        let fitting = rows.iter().take_while(fits).count();
        rows.truncate(fitting.max(1));
        Ok(rows)
    }

    /// Writes an export into `kv`, which must be empty or hold the start of the same import.
    /// Nothing is served until the nodes have handed their copies back.
    pub async fn import(kv: Arc<dyn Kv>, rows: Vec<(String, Vec<u8>)>, replicas: Option<u32>) -> Result<()> {
        let row = |key: &str| {
            let (key, value) = rows
                .iter()
                .find(|row| row.0 == key)
                .cloned()
                .ok_or_else(|| ControlError::Damaged(key.into()))?;
            Ok::<_, ControlError>(Row { key, value, revision: 0 })
        };
        let cluster = row(CLUSTER_KEY)?;
        crate::check_version(&cluster)?;
        let mut stamped: Stamped = row(LAYOUT_KEY)?.decode()?;
        let is_other = kv.get(CLUSTER_KEY).await?.is_some_and(|found| found.value != cluster.value);
        if is_other || kv.get(LAYOUT_KEY).await?.is_some() {
            return refuse(
                Code::Invalid,
                format!(
                    "there is already a control plane there, and an import or a rebuild replaces none; see {}, or use an empty etcd or another --etcd-prefix",
                    NextStep::ClusterStatus
                ),
            );
        }
        let mut txn = Txn::default();
        let mut bytes = 0;
        let others = rows.into_iter().filter(|(key, _)| {
            ![CLUSTER_KEY, LAYOUT_KEY].contains(&key.as_str()) && !key.starts_with("join/")
        });
        for (key, value) in [(cluster.key, cluster.value)].into_iter().chain(others) {
            if txn.changes.len() == PAGE_ROWS || bytes + value.len() > PAGE_BYTES {
                kv.commit(std::mem::take(&mut txn)).await?;
                bytes = 0;
            }
            bytes += value.len();
            txn.changes.push(Change::Put(key, value));
        }
        kv.commit(txn).await?;

        let control =
            Self::open(Arc::clone(&kv)).await?.ok_or_else(|| ControlError::Damaged(CLUSTER_KEY.into()))?;
        for tenant in control.tenants.all().await?.iter().filter(|tenant| !tenant.removed) {
            let mut chain = ChainEnd::default();
            for stored in control.rows.read_all::<StoredHead>(&row_of(tenant.id, "head/")).await? {
                chain = chain.followed_by(&stored).unwrap_or(chain);
            }
            let used: u64 = control.batches.all(tenant.id).await?.iter().map(|batch| batch.bytes).sum();
            let txn = Txn::default()
                .put(&row_of(tenant.id, "tip"), &chain)
                .put(&row_of(tenant.id, "used"), &used)
                .put(&name_key(&tenant.name), &tenant.id)
                .put(&grant_key(tenant.invite), &Grant::Invite(tenant.id));
            kv.commit(txn).await?;
            for keys in control.grants.keys(tenant.id).await?.chunks(PAGE_ROWS) {
                let grant =
                    |txn: Txn, info: &KeyInfo| txn.put(&grant_key(info.key), &Grant::Device(tenant.id));
                kv.commit(keys.iter().fold(Txn::default(), grant)).await?;
            }
            control.close_live_batches(tenant).await?;
        }
        stamped.layout.replicas = replicas.unwrap_or(stamped.layout.replicas);
        stamped.layout.recovering = Some(Default::default());
        kv.commit(Txn::default().expect(LAYOUT_KEY, 0).put(LAYOUT_KEY, &stamped)).await.map(drop)
    }

    /// Takes a node's copy of a tenant and its keys, as far as it is newer.
    pub async fn restore_tenant(&self, copy: &Tenant, keys: &[KeyInfo]) -> Result<()> {
        let attempt = || async {
            let (known, revision) = self.rows.read::<Tenant>(&tenant_key(copy.id)).await?;
            let mut txn = Txn::default().expect(&tenant_key(copy.id), revision);
            if known.as_ref().is_none_or(|known| known.edition < copy.edition && !known.removed) {
                txn =
                    txn.put(&tenant_key(copy.id), copy).put(&grant_key(copy.invite), &Grant::Invite(copy.id));
                txn = if copy.removed {
                    txn.put(REMOVALS_KEY, &())
                } else {
                    txn.put(&name_key(&copy.name), &copy.id)
                };
            }
            let is_removed = copy.removed || known.is_some_and(|known| known.removed);
            let known = self.grants.keys(copy.id).await?;
            let is_news = |info: &&KeyInfo| {
                !known.iter().any(|known| known.key == info.key && known.merged(info) == *known)
            };
            for info in keys.iter().filter(|_| !is_removed).filter(is_news).take(PAGE_ROWS / 2) {
                let (stored, seen) = self.rows.read::<KeyInfo>(&info_key(copy.id, info.key)).await?;
                let merged = stored.map_or_else(|| info.clone(), |stored| stored.merged(info));
                txn =
                    txn.expect(&info_key(copy.id, info.key), seen).put(&info_key(copy.id, info.key), &merged);
                txn = txn.put(&grant_key(info.key), &Grant::Device(copy.id));
            }
            Ok(if txn.changes.is_empty() { Attempt::Done(true) } else { Attempt::Commit(txn, false) })
        };
        // One transaction takes only so many keys, so this goes on until nothing is missing.
        while !self.rows.compare_and_swap(attempt).await? {}
        Ok(())
    }

    /// Takes a node's copy of a head, if it comes next. Returns the tip. Call
    /// [`Self::close_live_batches`] after the last.
    pub async fn restore_head(&self, tenant: TenantId, stored: &StoredHead) -> Result<Tip> {
        let attempt = || async {
            let (chain, revision) = self.heads.chain_end(tenant).await?;
            let Some(next) = chain.followed_by(stored) else { return Ok(Attempt::Done(chain.tip)) };
            let txn =
                Txn::default().expect(&row_of(tenant, "tip"), revision).put(&row_of(tenant, "tip"), &next);
            Ok(Attempt::Commit(txn.put(&head_key(tenant, next.tip.number), stored), next.tip))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Gives each batch that is live or held a closed row. The next prune corrects what they are charged.
    pub async fn close_live_batches(&self, tenant: &Tenant) -> Result<()> {
        let live = match self.holds.kept(tenant.id).await {
            // An export may lack held heads. The nodes' copies come later.
            Err(ControlError::Damaged(_)) => self.heads.live(tenant.id).await?.ranges,
            other => other?,
        };
        for id in Vec::from_iter(live.batches()) {
            if self
                .rows
                .read::<Batch>(&batch_key(tenant.id, id.uuid))
                .await?
                .0
                .is_none_or(|batch| batch.expires.is_some())
            {
                let blocks: u64 = live.within(id.whole()).map(|range| u64::from(range.len())).sum();
                // The last block may be nearly empty. Counted whole, many small commits would pass the quota.
                let bytes = Batch::charge_for(blocks.saturating_sub(1) * tenant.params.block_bytes() as u64);
                let closed = Batch { id, opener: PublicKey([0; 32]), bytes, upkeep: false, expires: None };
                self.batches
                    .change(tenant.id, id.uuid, |row, _| {
                        *row = Some(closed.clone());
                        Ok(())
                    })
                    .await?;
            }
        }
        self.holds.start_timer(tenant).await
    }
}

/// How many replicas the cluster of an export kept.
pub fn replicas_in(rows: &[(String, Vec<u8>)]) -> Option<u32> {
    let (_, layout) = rows.iter().find(|(key, _)| key == LAYOUT_KEY)?;
    surety_protocol::decode::<Stamped>(layout).map(|stamped| stamped.layout.replicas)
}
