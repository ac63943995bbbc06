//! Open batches, their leases, and the quota that they are charged to.
//!
//! A batch is open from its registration until a head names it or it is given up. Only an open
//! batch can be named by a head, and only a closed one can have blocks deleted. A lease that has
//! run out does nothing by itself: it only allows a prune to give the batch up.

use serde::{Deserialize, Serialize};
use surety_proof::PublicKey;
use surety_protocol::Code;
use surety_sketch::{BatchId, ShardId, TenantId};
use surety_text::NextStep;

use crate::error::{Result, refuse};
use crate::rows::{Attempt, Rows, decoded, row_of};
use crate::shard_count::ShardCount;
use crate::{Tenant, Txn};

/// Quota is reserved this far ahead of the writes, so that few of them wait for the control plane.
const STEP_BYTES: u64 = 32 << 20;
/// The step for a batch that has filled the first. Each one stalls the upload for a sync, behind its own writes.
const LONG_STEP_BYTES: u64 = 256 << 20;
/// A batch counts as at least this much, so that tiny ones cannot be made without end.
const BATCH_BYTES_MIN: u64 = 1 << 10;
/// Upkeep may pass the quota by an eighth, and by this much more, so that a small vault can be pruned too.
const UPKEEP_MARGIN_BYTES: u64 = 16 << 20;

/// What the control plane knows of a batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Batch {
    /// Its id.
    pub id: BatchId,
    /// The key that opened it. No other can write to it or name it in a head.
    pub opener: PublicKey,
    /// What it is charged.
    pub bytes: u64,
    /// Whether it is for a commit that frees space, and so may pass the quota by a margin.
    pub upkeep: bool,
    /// While it is open: when its lease ends, in seconds since 1970.
    pub expires: Option<u64>,
}

/// The shard is not in the key, so that a repeated request finds the batch that it opened.
pub(crate) fn batch_key(tenant: TenantId, uuid: [u8; 16]) -> String {
    row_of(tenant, format_args!("batch/{:032x}", u128::from_be_bytes(uuid)))
}

/// This row changes whenever an open batch is given up. A swap expects its revision, since one transaction
/// cannot check the rows of all its batches.
pub(crate) fn fence_key(tenant: TenantId) -> String {
    row_of(tenant, "fence")
}

pub(crate) fn gone<T>(batch: BatchId) -> Result<T> {
    refuse(Code::BatchGone, format!("batch {batch} is no longer open: a prune cleared it away; try again"))
}

impl Tenant {
    fn leaf_bytes(&self) -> u64 {
        u64::from(self.params.beta()) * self.params.block_bytes() as u64
    }

    /// How much more a batch may take. Upkeep needs room for a checkpoint and some repacking.
    fn room(&self, used_bytes: u64, upkeep: bool) -> u64 {
        let Some(quota) = self.quota_bytes else { return u64::MAX };
        // What a hold keeps must not stop the prunes that start its time.
        let base = quota.saturating_mul(1 + u64::from(self.hold.is_some())).max(self.prior_bytes);
        let limit_bytes = if upkeep { base.saturating_add(UPKEEP_MARGIN_BYTES + base / 8) } else { quota };
        limit_bytes.saturating_sub(used_bytes)
    }

    /// The same tenant, with the margin for upkeep on top of `used_bytes`, however much that is.
    pub fn with_margin_above(self, used_bytes: u64) -> Self {
        Self { prior_bytes: self.prior_bytes.max(used_bytes), ..self }
    }

    fn over_quota<T>(&self) -> Result<T> {
        let quota = bytesize::ByteSize(self.quota_bytes.unwrap_or(0));
        let next = format!(
            "free space with {} and {}, or ask the operator for more",
            NextStep::Remove,
            NextStep::Prune
        );
        let held = if self.hold.is_some() {
            ". What is pruned counts until the vault's hold has run out"
        } else {
            ""
        };
        refuse(Code::Quota, format!("this would pass the vault's quota of {quota}; {next}{held}"))
    }
}

/// Batches, their leases, and the quota that they are charged to.
#[derive(Clone, Debug)]
pub struct Batches {
    rows: Rows,
    shards: ShardCount,
}

impl Batches {
    pub(crate) fn new(rows: Rows, shards: ShardCount) -> Self {
        Self { rows, shards }
    }

    pub(crate) fn on(&self, rows: &Rows) -> Self {
        Self { rows: rows.clone(), ..self.clone() }
    }

    /// Those of `ids` that have rows. All other batches have been cleared away, or were never opened.
    pub async fn known(&self, tenant: TenantId, ids: &[BatchId]) -> Result<Vec<BatchId>> {
        let keys = Vec::from_iter(ids.iter().map(|id| batch_key(tenant, id.uuid)));
        let rows = self.rows.get_many(&keys).await?;
        Ok(ids.iter().zip(rows).filter_map(|(id, row)| row.map(|_| *id)).collect())
    }

    /// What counts against a tenant's quota.
    pub async fn used_bytes(&self, tenant: TenantId) -> Result<u64> {
        Ok(self.rows.read(&row_of(tenant, "used")).await?.0.unwrap_or(0))
    }

    /// The shard that a tenant starts on, and that keeps the copy of its heads.
    pub fn home_shard(&self, tenant: TenantId) -> ShardId {
        self.shards.home_of(tenant)
    }

    /// All of a tenant's batches.
    pub async fn all(&self, tenant: TenantId) -> Result<Vec<Batch>> {
        self.rows.read_all(&row_of(tenant, "batch/")).await
    }

    /// The batch, if it is open and `opener` opened it.
    pub async fn require_open(&self, tenant: TenantId, id: BatchId, opener: PublicKey) -> Result<Batch> {
        let found = self.rows.read::<Batch>(&batch_key(tenant, id.uuid)).await?.0;
        found.filter(|batch| batch.is_open_for(id, opener)).map_or_else(|| gone(id), Ok)
    }

    /// Whether a batch may still be named by a head.
    pub async fn is_open(&self, tenant: TenantId, id: BatchId) -> Result<bool> {
        let found = self.rows.read::<Batch>(&batch_key(tenant, id.uuid)).await?.0;
        Ok(found.is_some_and(|batch| batch.expires.is_some()))
    }

    /// The shard for the next batch of a tenant that has `used_bytes`. It moves on to the next shard after
    /// each β blocks, so that a small one pays for one IBLT only.
    pub fn shard_for(&self, tenant: &Tenant, used_bytes: u64) -> ShardId {
        let turn = u64::from(self.home_shard(tenant.id).0) + used_bytes / tenant.leaf_bytes();
        ShardId((turn % u64::from(self.shards.get())) as u32)
    }

    /// Whether the tenant would come to `shard` without passing its quota. Each shard costs the node a table.
    fn may_use(&self, tenant: &Tenant, shard: ShardId, used_bytes: u64) -> bool {
        let shards = self.shards.get();
        let turn = shard.0.wrapping_add(shards).wrapping_sub(self.home_shard(tenant.id).0) % shards;
        let most_bytes = tenant.room(0, true).max(used_bytes);
        shard.0 < shards && u64::from(turn) <= most_bytes / tenant.leaf_bytes()
    }

    /// Opens batches whose shard and size are known, all or none. Those that `opener` has open with that size already stay as they are.
    pub async fn register_all(
        &self,
        tenant: &Tenant,
        batches: &[(BatchId, u64)],
        opener: PublicKey,
        upkeep: bool,
        expires: u64,
    ) -> Result<()> {
        let used_key = row_of(tenant.id, "used");
        let _locked = self.rows.lock_tenant(tenant.id).await;
        let attempt = || async {
            let keys = batches.iter().map(|(id, _)| batch_key(tenant.id, id.uuid));
            let rows =
                self.rows.get_many(&Vec::from_iter([used_key.clone()].into_iter().chain(keys))).await?;
            let (used, used_revision) = decoded::<u64>(&rows[0])?;
            let mut used = used.unwrap_or(0);
            let mut txn = Txn::default();
            for (&(id, bytes), row) in batches.iter().zip(&rows[1..]) {
                let key = batch_key(tenant.id, id.uuid);
                let bytes = Batch::charge_for(bytes);
                match decoded::<Batch>(row)?.0 {
                    Some(batch) if batch.is_open_for(id, opener) && batch.bytes >= bytes => continue,
                    Some(_) => return gone(id),
                    None if !self.may_use(tenant, id.shard, used) => return gone(id),
                    None if tenant.room(used, upkeep) < bytes => return tenant.over_quota(),
                    None => used = used.saturating_add(bytes),
                }
                txn = txn
                    .expect(&key, 0)
                    .put(&key, &Batch { id, opener, bytes, upkeep, expires: Some(expires) });
            }
            Ok(match txn.changes.is_empty() {
                true => Attempt::Done(()),
                false => Attempt::Commit(txn.expect(&used_key, used_revision).put(&used_key, &used), ()),
            })
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Opens a batch and picks its shard.
    pub async fn register(
        &self,
        tenant: &Tenant,
        uuid: [u8; 16],
        opener: PublicKey,
        upkeep: bool,
        expires: u64,
    ) -> Result<BatchId> {
        self.change(tenant.id, uuid, |row, used| {
            let shard = self.shard_for(tenant, used);
            let id = BatchId { shard: row.as_ref().map_or(shard, |batch| batch.id.shard), uuid };
            match row {
                Some(batch) if batch.is_open_for(id, opener) => {}
                Some(_) => {
                    return refuse(Code::Invalid, format!("batch {id} exists; a batch is written only once"));
                }
                None if tenant.room(used, upkeep) < BATCH_BYTES_MIN => return tenant.over_quota(),
                None => {
                    *row = Some(Batch { id, opener, bytes: BATCH_BYTES_MIN, upkeep, expires: Some(expires) })
                }
            }
            Ok(id)
        })
        .await
    }

    /// Reserves quota for the first `bytes` of an open batch, and some beyond if `more` will follow.
    pub async fn reserve(&self, tenant: &Tenant, batch: &Batch, bytes: u64, more: bool) -> Result<()> {
        if bytes <= batch.bytes {
            return Ok(());
        }
        self.change(tenant.id, batch.id.uuid, |row, used| {
            let Some(row) = row.as_mut().filter(|row| row.expires.is_some()) else { return gone(batch.id) };
            if let Some(needed @ 1..) = bytes.checked_sub(row.bytes) {
                let Some(spare) = tenant.room(used, row.upkeep).checked_sub(needed) else {
                    return tenant.over_quota();
                };
                let step_bytes = if bytes > STEP_BYTES { LONG_STEP_BYTES } else { STEP_BYTES };
                row.bytes = bytes + if more { step_bytes.min(spare / 16) } else { 0 };
            }
            Ok(())
        })
        .await
    }

    /// Charges a batch what its shard holds of it. A closed batch that holds nothing is forgotten.
    /// Returns whether the batch is open.
    pub async fn charge(&self, tenant: TenantId, id: BatchId, bytes: u64) -> Result<bool> {
        self.change(tenant, id.uuid, |row, _| {
            let is_open = row.as_ref().is_some_and(|batch| batch.expires.is_some());
            row.take_if(|_| !is_open && bytes == 0);
            row.iter_mut().for_each(|batch| batch.bytes = Batch::charge_for(bytes));
            Ok(is_open)
        })
        .await
    }

    /// Extends a lease. Returns false if the batch is not open for `opener`.
    pub async fn renew(
        &self,
        tenant: TenantId,
        id: BatchId,
        opener: PublicKey,
        expires: u64,
    ) -> Result<bool> {
        self.change(tenant, id.uuid, |row, _| {
            let open = row.as_mut().filter(|batch| batch.is_open_for(id, opener));
            Ok(open.map(|batch| batch.expires = Some(expires)).is_some())
        })
        .await
    }

    /// Closes a batch if it is open and `give_up` says so. After that no new head can name it.
    pub async fn close(&self, tenant: TenantId, id: BatchId, give_up: impl Fn(&Batch) -> bool) -> Result<()> {
        self.change(tenant, id.uuid, |row, _| {
            row.iter_mut()
                .filter(|batch| batch.id == id && give_up(batch))
                .for_each(|batch| batch.expires = None);
            Ok(())
        })
        .await
    }

    /// Opens a batch that a head names again after a rollback, and charges it at least `bytes`.
    pub async fn reinstate(
        &self,
        tenant: &Tenant,
        id: BatchId,
        opener: PublicKey,
        bytes: u64,
        expires: u64,
    ) -> Result<()> {
        self.change(tenant.id, id.uuid, |row, used| {
            let charged = row.as_ref().map_or(0, |batch| batch.bytes);
            if row.as_ref().is_some_and(|batch| batch.id != id) || id.shard.0 >= self.shards.get() {
                return refuse(Code::Invalid, format!("batch {id} cannot be on that shard"));
            }
            if bytes.saturating_sub(charged) > tenant.room(used, true) {
                return tenant.over_quota();
            }
            *row =
                Some(Batch { id, opener, bytes: bytes.max(charged), upkeep: false, expires: Some(expires) });
            Ok(())
        })
        .await
    }

    /// Changes a batch's row, and with it the tenant's total and, if it closes, the fence.
    pub(crate) async fn change<T>(
        &self,
        tenant: TenantId,
        uuid: [u8; 16],
        change: impl Fn(&mut Option<Batch>, u64) -> Result<T>,
    ) -> Result<T> {
        let key = batch_key(tenant, uuid);
        let used_key = row_of(tenant, "used");
        let state = |row: &Option<Batch>| row.as_ref().map(|batch| (batch.bytes, batch.expires));
        let _locked = self.rows.lock_tenant(tenant).await;
        let attempt = || async {
            let rows = self.rows.get_many(&[key.clone(), used_key.clone()]).await?;
            let (mut row, revision) = decoded::<Batch>(&rows[0])?;
            let (used, used_revision) = decoded::<u64>(&rows[1])?;
            let before = state(&row);
            let result = change(&mut row, used.unwrap_or(0))?;
            if before == state(&row) {
                return Ok(Attempt::Done(result));
            }
            let (old_bytes, old_lease) = before.unwrap_or_default();
            let (new_bytes, new_lease) = state(&row).unwrap_or_default();
            let used = used.unwrap_or(0).saturating_sub(old_bytes).saturating_add(new_bytes);
            let mut txn =
                Txn::default().expect(&key, revision).expect(&used_key, used_revision).put(&used_key, &used);
            if old_lease.is_some() && new_lease.is_none() {
                txn = txn.put(&fence_key(tenant), &());
            }
            let txn = if let Some(row) = &row { txn.put(&key, row) } else { txn.remove(&key) };
            Ok(Attempt::Commit(txn, result))
        };
        self.rows.compare_and_swap(attempt).await
    }
}

impl Batch {
    /// What a batch of this size is charged.
    pub fn charge_for(bytes: u64) -> u64 {
        bytes.max(BATCH_BYTES_MIN)
    }

    pub(crate) fn is_open_for(&self, id: BatchId, opener: PublicKey) -> bool {
        self.id == id && self.opener == opener && self.expires.is_some()
    }
}
