//! What a shard knows about its batches, apart from the batch files.
//!
//! ```text
//! b <tenant> <batch>          the batch's row
//! m <tenant> <batch> <page>   120 hashes of its manifest; zeros where one is not known
//! p <name>                    metadata: the node's copy of a tenant's settings, keys or heads
//! s                           where the scrub stands
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_disk::sealed::Format;
use surety_disk::{Db, DbOptions, Rows, Snapshot};
use surety_env::DiskError;
use surety_sketch::{BatchId, BlockId, Params, RangeTree, Record, ShardId, TenantId};

pub(crate) const OPTIONS: DbOptions =
    DbOptions { format: Format { magic: *b"SuretyCA", version: 1 }, cache_bytes: 2 << 20, verify: true };
pub(crate) const SCRUB_KEY: &[u8] = b"s";
/// The first byte of the key of a batch's row.
const BATCHES: u8 = b'b';
/// The first byte of the key of a manifest's page.
const MANIFESTS: u8 = b'm';

/// 120 × 32 bytes and a key fit in one 4 KiB page.
const PAGE_HASHES: u32 = 120;
const HASH_BYTES: usize = 32;

/// What the manifest says of one record.
pub(crate) type RecordHash = [u8; HASH_BYTES];

pub(crate) fn hash_of(record: Record<'_>) -> RecordHash {
    blake3::hash(record.bytes()).into()
}

/// Where a shard's scheduled scrub stands. Times are seconds since 1970, and only pace the work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubMark {
    /// When the last full pass ended, or the shard was made.
    pub finished_at: u64,
    /// Whether there has been a full pass.
    pub passed: bool,
    /// The next block to check, while a pass is under way.
    pub next: Option<(TenantId, BlockId)>,
    /// When the latest pass had to leave a tenant out. Such a pass is not a full one.
    pub failed_at: Option<u64>,
}

/// How much of a tenant a shard holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Blocks, lost ones included.
    pub blocks: u64,
    /// Their size.
    pub bytes: u64,
    /// Blocks on the lost list.
    pub lost_blocks: u64,
    /// Ranges of deleted blocks that it remembers.
    pub tombstones: u64,
}

/// The state of some blocks: of one batch in a row, or of a whole partition in memory.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Holdings {
    /// Written and not deleted.
    pub held: RangeTree,
    /// The part of `held` that is known to be damaged.
    pub lost: RangeTree,
    /// Tombstones. Those of a whole batch stay until [`Catalog::forget`].
    pub deleted: RangeTree,
    /// The part of `deleted` whose space is not free yet.
    pub unpurged: RangeTree,
    /// By how many bytes each batch's last block falls short of a full one.
    pub short: BTreeMap<BlockId, u32>,
}

impl Holdings {
    fn sets(&mut self) -> [&mut RangeTree; 4] {
        [&mut self.held, &mut self.lost, &mut self.deleted, &mut self.unpurged]
    }

    fn of_batch(&self, batch: BatchId) -> Self {
        let [held, lost, deleted, unpurged] = [&self.held, &self.lost, &self.deleted, &self.unpurged]
            .map(|set| set.within(batch.whole()).collect());
        let short = self.short.range(batch.block(0)..=batch.block(u32::MAX));
        Self { held, lost, deleted, unpurged, short: short.map(|(id, bytes)| (*id, *bytes)).collect() }
    }

    fn set_batch(&mut self, batch: BatchId, mut row: Self) {
        for (set, part) in self.sets().into_iter().zip(row.sets()) {
            set.remove(batch.whole());
            set.add(part);
        }
        self.short.extract_if(batch.block(0)..=batch.block(u32::MAX), |_, _| true).for_each(drop);
        self.short.extend(row.short);
    }

    fn hold(&mut self, arrival: &Arrival) {
        if !self.deleted.contains(arrival.id) {
            self.held.insert(arrival.id);
            self.short.extend(arrival.is_short().then_some((arrival.id, arrival.short_bytes)));
        }
    }

    pub(crate) fn knows(&self, batch: BatchId) -> bool {
        [&self.held, &self.deleted].iter().any(|set| set.within(batch.whole()).next().is_some())
    }

    pub(crate) fn unreadable(&self, ids: &RangeTree) -> RangeTree {
        ids.difference(&self.held).union(&self.lost.intersection(ids))
    }

    pub(crate) fn short_bytes(&self, id: BlockId) -> u32 {
        self.short.get(&id).copied().unwrap_or(0)
    }

    pub(crate) fn usage(&self, params: &Params) -> Usage {
        let short: u64 = self.short.values().map(|bytes| u64::from(*bytes)).sum();
        let bytes = (self.held.len() * params.block_bytes() as u64).saturating_sub(short);
        Usage {
            blocks: self.held.len(),
            bytes,
            lost_blocks: self.lost.len(),
            tombstones: self.deleted.range_count() as u64,
        }
    }
}

/// A record that has reached the disk, as the catalog enters it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Arrival {
    pub id: BlockId,
    hash: RecordHash,
    pub short_bytes: u32,
}

impl Arrival {
    pub(crate) fn of(params: &Params, record: Record<'_>) -> Self {
        let short_bytes = (params.block_bytes() - record.bytes().len()) as u32;
        Self { id: record.id(), hash: hash_of(record), short_bytes }
    }

    pub(crate) fn is_short(&self) -> bool {
        self.short_bytes > 0
    }
}

/// One tenant's part of the catalog, with its rows in memory. A change is made in memory only once it is durable,
/// in the database or in the batch log.
#[derive(Debug)]
pub(crate) struct Catalog {
    db: Arc<Db>,
    tenant: TenantId,
    holdings: RwLock<Holdings>,
    /// Records that the batch log has made durable, and that the database does not list yet.
    unsaved: Mutex<Arc<Arrivals>>,
    /// Blocks that were held when they were last looked for, or belong on other shards. It is emptied
    /// whenever blocks may stop being held, under the lock of `holdings`.
    accounted_for: Mutex<RangeTree>,
}

type Arrivals = BTreeMap<BlockId, Arrival>;

impl Catalog {
    pub(crate) fn new(db: Arc<Db>, tenant: TenantId) -> Self {
        Self {
            db,
            tenant,
            holdings: RwLock::default(),
            unsaved: Mutex::default(),
            accounted_for: Mutex::default(),
        }
    }

    pub(crate) fn load(&self) -> Result<(), DiskError> {
        let mut holdings = Holdings::default();
        for row in self.db.snapshot()?.scan::<(BatchId, Holdings)>(&tenant_key(BATCHES, self.tenant)) {
            let (_, (batch, row)) = row?;
            holdings.set_batch(batch, row);
        }
        self.unsaved.lock().values().for_each(|arrival| holdings.hold(arrival));
        let mut known = self.holdings.write();
        *known = holdings;
        *self.accounted_for.lock() = RangeTree::new();
        Ok(())
    }

    /// Enters records of the log, in memory only.
    pub(crate) fn remember(&self, arrivals: impl IntoIterator<Item = Arrival>) {
        for arrival in arrivals {
            Arc::make_mut(&mut self.unsaved.lock()).insert(arrival.id, arrival);
            self.holdings.write().hold(&arrival);
        }
    }

    /// Those that [`Self::remember`] was given, and that have been neither saved nor deleted. They are in order.
    pub(crate) fn unsaved(&self) -> Vec<Arrival> {
        let unsaved = Arc::clone(&self.unsaved.lock());
        let holdings = self.holdings();
        unsaved.values().filter(|arrival| !holdings.deleted.contains(arrival.id)).copied().collect()
    }

    /// Enters the [unsaved](Self::unsaved) records in the database. Their files must be durable.
    pub(crate) fn save(&self) -> Result<(), DiskError> {
        self.enter(&self.unsaved(), &RangeTree::new())?;
        *self.unsaved.lock() = Arc::default();
        Ok(())
    }

    /// The tenants that have rows in a catalog.
    pub(crate) fn tenants(db: &Db) -> Result<Vec<TenantId>, DiskError> {
        let rows = db.snapshot()?;
        let mut tenants = Vec::new();
        let mut from = vec![BATCHES];
        while let Some((key, _)) =
            rows.scan::<serde::de::IgnoredAny>(&[BATCHES]).starting_at(&from).next().transpose()?
        {
            tenants.extend(key[1..].first_chunk().copied().map(TenantId));
            // Skip the tenant's other rows. A key is the table (1), the tenant (16) and a batch's UUID (16), so
            // 17 bytes of 0xff in the UUID's place sort after all of them.
            from = [&key[..key.len().min(17)], &[0xff; 17]].concat();
        }
        Ok(tenants)
    }

    pub(crate) fn has_tenant(db: &Db, tenant: TenantId) -> Result<bool, DiskError> {
        let first = db.snapshot()?.scan::<serde::de::IgnoredAny>(&tenant_key(BATCHES, tenant)).next();
        Ok(first.transpose()?.is_some())
    }

    pub(crate) fn remove(self) -> Result<(), DiskError> {
        let prefixes = [BATCHES, MANIFESTS].map(|table| tenant_key(table, self.tenant));
        self.db.write(|writer| prefixes.iter().try_for_each(|prefix| writer.remove_all(prefix)))
    }

    pub(crate) fn holdings(&self) -> RwLockReadGuard<'_, Holdings> {
        self.holdings.read()
    }

    pub(crate) fn unreadable_of_vault(&self, live: &RangeTree, shard: ShardId) -> RangeTree {
        let holdings = self.holdings();
        let mut accounted_for = self.accounted_for.lock();
        let absent = live.difference(&accounted_for).on_shard(shard).difference(&holdings.held);
        *accounted_for = live.difference(&absent);
        absent.union(&holdings.lost.intersection(live))
    }

    pub(crate) fn manifests(&self) -> Result<Manifests, DiskError> {
        // The snapshot is taken second, so that a record which is saved meanwhile is in at least one of the two.
        let unsaved = Arc::clone(&self.unsaved.lock());
        Ok(Manifests {
            unsaved,
            rows: self.db.snapshot()?,
            tenant: self.tenant,
            page_key: Vec::new(),
            page: ByteBuf::new(),
        })
    }

    /// Enters records that are now intact on the disk, and `lost` ones that should be.
    pub(crate) fn enter(&self, arrivals: &[Arrival], lost: &RangeTree) -> Result<(), DiskError> {
        let ids = lost.union(&arrivals.iter().map(|arrival| arrival.id).collect());
        let short = arrivals.iter().filter(|arrival| arrival.is_short());
        let short = BTreeMap::from_iter(short.map(|arrival| (arrival.id, arrival.short_bytes)));
        self.amend(&ids, arrivals, |row, part| {
            row.held.add(part);
            row.lost.subtract(part);
            row.lost.add(&part.intersection(lost));
            row.short
                .extend(part.batches().flat_map(|batch| short.range(batch.block(0)..=batch.block(u32::MAX))));
        })
    }

    /// Puts the held blocks of `ids` on the lost list. Returns those that were not on it yet.
    pub(crate) fn mark_lost(&self, ids: &RangeTree) -> Result<RangeTree, DiskError> {
        let newly_lost = ids.difference(&self.holdings().unreadable(ids));
        self.amend(&newly_lost, &[], |row, part| row.lost.add(part))?;
        Ok(newly_lost)
    }

    /// Takes `ids` off the lost list.
    pub(crate) fn mark_intact(&self, ids: &RangeTree) -> Result<(), DiskError> {
        let listed = ids.intersection(&self.holdings().lost);
        self.amend(&listed, &[], |row, part| row.lost.subtract(part))
    }

    /// Tombstones `ids`, held or not.
    pub(crate) fn delete(&self, ids: &RangeTree) -> Result<(), DiskError> {
        let fresh = ids.difference(&self.holdings().deleted);
        self.amend(&fresh, &[], |row, part| {
            row.unpurged.add(&row.held.intersection(part));
            row.held.subtract(part);
            row.lost.subtract(part);
            row.deleted.add(part);
            row.short.retain(|id, _| !part.contains(*id));
        })
    }

    /// Drops the rows of those of `batches` that have nothing but tombstones.
    pub(crate) fn forget(&self, batches: &[BatchId]) -> Result<(), DiskError> {
        let is_gone = |batch: &&BatchId| {
            let row = self.holdings().of_batch(**batch);
            !row.deleted.is_empty() && row.held.is_empty() && row.unpurged.is_empty()
        };
        let gone = Vec::from_iter(batches.iter().filter(is_gone));
        self.db.write(|writer| {
            gone.iter().try_for_each(|batch| writer.remove(&batch_key(BATCHES, self.tenant, **batch)))
        })?;
        let mut holdings = self.holdings.write();
        gone.into_iter().for_each(|batch| holdings.set_batch(*batch, Holdings::default()));
        Ok(())
    }

    pub(crate) fn set_purged(&self, ids: &RangeTree) -> Result<(), DiskError> {
        self.amend(ids, &[], |row, part| row.unpurged.subtract(part))
    }

    /// Changes the rows of the batches of `ids` and adds to their manifests, in one transaction.
    fn amend(
        &self,
        ids: &RangeTree,
        arrivals: &[Arrival],
        change: impl Fn(&mut Holdings, &RangeTree),
    ) -> Result<(), DiskError> {
        if ids.is_empty() {
            return Ok(());
        }
        let changed = |batch: BatchId| {
            let mut row = self.holdings().of_batch(batch);
            change(&mut row, &ids.within(batch.whole()).collect());
            (batch, row)
        };
        let rows: Vec<(BatchId, Holdings)> = ids.batches().map(changed).collect();
        self.db.write(|writer| {
            for run in arrivals.chunk_by(|a, b| page_key(self.tenant, a.id) == page_key(self.tenant, b.id)) {
                let key = page_key(self.tenant, run[0].id);
                let mut page: ByteBuf = writer.get(&key)?.unwrap_or_default();
                for arrival in run {
                    let place = place_in_page(arrival.id);
                    let length = page.len().max(place.end);
                    page.resize(length, 0);
                    page[place].copy_from_slice(&arrival.hash);
                }
                writer.put(&key, &page)?;
            }
            for entry @ (batch, row) in &rows {
                writer.put(&batch_key(BATCHES, self.tenant, *batch), entry)?;
                if row.held.is_empty() && row.unpurged.is_empty() {
                    writer.remove_all(&batch_key(MANIFESTS, self.tenant, *batch))?;
                }
            }
            Ok::<_, DiskError>(())
        })?;
        let mut holdings = self.holdings.write();
        if rows.iter().any(|(_, row)| !row.deleted.is_empty()) {
            *self.accounted_for.lock() = RangeTree::new();
        }
        rows.into_iter().for_each(|(batch, row)| holdings.set_batch(batch, row));
        Ok(())
    }
}

fn tenant_key(table: u8, tenant: TenantId) -> Vec<u8> {
    [&[table], &tenant.0[..]].concat()
}

fn batch_key(table: u8, tenant: TenantId, batch: BatchId) -> Vec<u8> {
    [&[table], &tenant.0[..], &batch.uuid].concat()
}

fn page_key(tenant: TenantId, id: BlockId) -> Vec<u8> {
    [batch_key(MANIFESTS, tenant, id.batch), (id.index / PAGE_HASHES).to_be_bytes().to_vec()].concat()
}

fn place_in_page(id: BlockId) -> std::ops::Range<usize> {
    let start = (id.index % PAGE_HASHES) as usize * HASH_BYTES;
    start..start + HASH_BYTES
}

/// Looks records up in their batches' manifests.
pub(crate) struct Manifests {
    unsaved: Arc<Arrivals>,
    rows: Snapshot,
    tenant: TenantId,
    /// The key of the page that was read last. Neighbouring blocks share a page.
    page_key: Vec<u8>,
    page: ByteBuf,
}

impl Manifests {
    /// The hash of the record that was uploaded as `id`, or `None` if the manifest does not say.
    pub(crate) fn hash(&mut self, id: BlockId) -> Result<Option<RecordHash>, DiskError> {
        if let Some(arrival) = self.unsaved.get(&id) {
            return Ok(Some(arrival.hash));
        }
        let key = page_key(self.tenant, id);
        if key != self.page_key {
            self.page = self.rows.get(&key)?.unwrap_or_default();
            self.page_key = key;
        }
        let known = self.page.get(place_in_page(id)).and_then(<[u8]>::first_chunk);
        Ok(known.copied().filter(|hash| *hash != [0; HASH_BYTES]))
    }

    /// Whether `record` is what was uploaded, or `None` if the manifest does not say.
    pub(crate) fn confirms(&mut self, record: Record<'_>) -> Result<Option<bool>, DiskError> {
        Ok(self.hash(record.id())?.map(|hash| hash == hash_of(record)))
    }
}
