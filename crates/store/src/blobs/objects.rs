//! The batches of one tenant on one shard, as objects in a bucket.
//!
//! ```text
//! blocks/<tenant>/<shard>/<name>
//! ```
//!
//! A batch is cut into objects of at most 32 MiB. None is ever changed: mended blocks go into a small new one,
//! and one that has lost many of its blocks to a prune is written anew without them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use surety_env::{Access, Bucket, BucketError, DiskError, ListedObject, block_on, spawn_blocking, unix_time};
use surety_sketch::{BatchId, BlockId, BlockRange, Params, RangeTree, Record, ShardId, TenantId};
use tokio::sync::Semaphore;

use super::object_name::{ObjectName, SPAN_BLOCKS};
use super::read_ahead::{ReadAhead, SizedKey};
use super::{Accept, Blobs, intact_record, task_stopped};

const OBJECT_BYTES: u64 = 32 << 20;
/// The most puts that one node has under way. Each holds its object in memory: 3 × 32 MiB = 96 MiB.
const PUTS_IN_FLIGHT: usize = 3;
/// One reader asks for at most this many bytes at once, in at most [`READS_IN_FLIGHT`] requests.
const READ_BYTES: u64 = 16 << 20;
const READS_IN_FLIGHT: usize = 8;
/// An object is written anew once one block in this many is deleted.
const WASTE_DIVISOR: u64 = 8;

/// The bucket that a node keeps its blocks in, and what its partitions share of it.
pub struct BlockBucket {
    pub(crate) bucket: Arc<dyn Bucket>,
    puts: Arc<Semaphore>,
    read_ahead: ReadAhead,
}

impl BlockBucket {
    /// It makes no request.
    pub fn new(bucket: Arc<dyn Bucket>) -> Arc<Self> {
        let read_ahead = ReadAhead::new(Arc::clone(&bucket));
        Arc::new(Self { bucket, puts: Semaphore::new(PUTS_IN_FLIGHT).into(), read_ahead })
    }

    /// Deletes all of a partition.
    pub(crate) fn erase(&self, tenant: TenantId, shard: ShardId) -> Result<(), DiskError> {
        let listed = block_on(self.bucket.list(&partition_prefix(tenant, shard), None))?;
        Ok(block_on(self.bucket.delete(&Vec::from_iter(listed.into_iter().map(|object| object.key))))?)
    }
}

impl std::fmt::Debug for BlockBucket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.bucket.fmt(f)
    }
}

pub(crate) fn tenant_prefix(tenant: TenantId) -> String {
    format!("blocks/{tenant}/")
}

fn partition_prefix(tenant: TenantId, shard: ShardId) -> String {
    format!("{}{shard}/", tenant_prefix(tenant))
}

#[derive(Clone, Debug)]
struct Object {
    name: ObjectName,
    bytes: u64,
}

/// Neighbouring blocks in one object.
struct Extent {
    object: SizedKey,
    offset: u64,
    blocks: BlockRange,
}

#[derive(Debug)]
pub(crate) struct BatchObjects {
    shared: Arc<BlockBucket>,
    prefix: String,
    shard: ShardId,
    params: Params,
    /// The shard's count of blocks that have been asked for or stored.
    reads: Arc<AtomicU64>,
    /// By batch, the latest generation first. It is never locked while the bucket is asked.
    known: Mutex<BTreeMap<[u8; 16], Vec<Object>>>,
}

impl BatchObjects {
    /// It knows no object until it has listed some, or been told of them.
    pub(crate) fn new(
        shared: Arc<BlockBucket>,
        tenant: TenantId,
        shard: ShardId,
        params: Params,
        reads: Arc<AtomicU64>,
    ) -> Self {
        Self {
            shared,
            prefix: partition_prefix(tenant, shard),
            shard,
            params,
            reads,
            known: Mutex::default(),
        }
    }

    fn key(&self, name: &ObjectName) -> String {
        format!("{}{name}", self.prefix)
    }

    fn sized_key(&self, object: &Object) -> SizedKey {
        // A listing may claim any size.
        SizedKey {
            key: self.key(&object.name),
            bytes: object.bytes.min(self.bytes_of(self.blocks_of(&object.name).len())),
        }
    }

    fn bytes_of(&self, blocks: u64) -> u64 {
        blocks * self.params.block_bytes() as u64
    }

    fn blocks_of(&self, name: &ObjectName) -> RangeTree {
        name.runs
            .iter()
            .map(|run| BatchId { shard: self.shard, uuid: name.uuid }.blocks(run.clone()))
            .collect()
    }

    fn objects_of(&self, batch: BatchId) -> Vec<Object> {
        self.known.lock().get(&batch.uuid).filter(|_| batch.shard == self.shard).cloned().unwrap_or_default()
    }

    fn enter(&self, object: Object) {
        let known = &mut *self.known.lock();
        let objects = known.entry(object.name.uuid).or_default();
        objects.retain(|other| other.name != object.name);
        let rank = |object: &Object| (std::cmp::Reverse(object.name.generation), object.name.runs[0].start);
        objects.insert(objects.partition_point(|other| rank(other) < rank(&object)), object);
    }

    fn forget(&self, name: &ObjectName) {
        let known = &mut *self.known.lock();
        if let Some(objects) = known.get_mut(&name.uuid) {
            objects.retain(|object| object.name != *name);
            if objects.is_empty() {
                known.remove(&name.uuid);
            }
        }
    }

    /// Enters the objects of a listing that are this partition's.
    pub(crate) fn learn(&self, listed: &[ListedObject]) {
        let has_place = |name: &ObjectName| {
            name.runs.iter().all(|run| run.end <= self.params.batch_blocks_max())
                && self.blocks_of(name).len() <= self.blocks_per_object().into()
        };
        for ListedObject { key, bytes } in listed {
            if let Some(name) = key.strip_prefix(&self.prefix).and_then(ObjectName::parse).filter(has_place) {
                self.enter(Object { name, bytes: *bytes });
            }
        }
    }

    /// Lists the objects of the batches from `first` to `last`. One that is stored meanwhile stays known.
    fn list(&self, first: [u8; 16], last: [u8; 16]) -> Result<(), DiskError> {
        let before = Vec::from_iter(
            self.known
                .lock()
                .range(first..=last)
                .flat_map(|(_, objects)| objects)
                .map(|object| object.name.clone()),
        );
        let [start, end] =
            [first, last].map(|uuid| format!("{}{:032x}", self.prefix, u128::from_be_bytes(uuid)));
        // A slash is the byte after the dot that follows a batch's id.
        let listed = block_on(self.shared.bucket.list(&self.prefix, Some(start..end + "/")))?;
        self.learn(&listed);
        let present = std::collections::BTreeSet::from_iter(listed.iter().map(|object| &object.key));
        before.iter().filter(|name| !present.contains(&self.key(name))).for_each(|name| self.forget(name));
        Ok(())
    }

    /// The batches of which it knows an object.
    pub(crate) fn known_batches(&self) -> Vec<BatchId> {
        self.known.lock().keys().map(|uuid| BatchId { shard: self.shard, uuid: *uuid }).collect()
    }

    /// Where `ids` are, in order, and those that are nowhere.
    fn locate(&self, ids: &RangeTree) -> (Vec<Extent>, RangeTree) {
        let mut extents = Vec::new();
        let mut rest = ids.clone();
        for batch in ids.batches() {
            for object in self.objects_of(batch) {
                for (run, before) in object.name.placed_runs() {
                    for found in Vec::from_iter(rest.within(batch.blocks(run.clone()))) {
                        rest.remove(found);
                        extents.extend(found.pieces(self.params.blocks_in(READ_BYTES)).map(|blocks| {
                            Extent {
                                object: self.sized_key(&object),
                                offset: self.bytes_of((before + blocks.first().index - run.start).into()),
                                blocks,
                            }
                        }));
                    }
                }
            }
        }
        extents.sort_by_key(|extent| extent.blocks.first());
        (extents, rest)
    }

    /// The first object that starts after the block `id`.
    fn object_after(&self, id: BlockId) -> Option<SizedKey> {
        let known = self.known.lock();
        known.range(id.batch.uuid..).take(2).find_map(|(uuid, objects)| {
            let later = objects
                .iter()
                .filter(|object| *uuid != id.batch.uuid || object.name.runs[0].start > id.index);
            later.min_by_key(|object| object.name.runs[0].start).map(|object| self.sized_key(object))
        })
    }

    async fn fetch(
        &self,
        Extent { object, offset, blocks }: &Extent,
        access: Access,
    ) -> Result<Option<Bytes>, BucketError> {
        let range = *offset..offset + self.bytes_of(blocks.len().into());
        match access {
            Access::Read => {
                self.shared.read_ahead.get(object, range, self.object_after(blocks.first())).await
            }
            _ => self.shared.bucket.get(&object.key, range).await,
        }
    }

    /// Splits `extents` into those that are fetched at once.
    fn groups<'a>(&self, mut extents: &'a [Extent]) -> impl Iterator<Item = &'a [Extent]> {
        std::iter::from_fn(move || {
            let mut blocks = 0;
            let fits = |extent: &&Extent| {
                blocks += extent.blocks.len();
                blocks <= self.params.blocks_in(READ_BYTES)
            };
            let count = extents.iter().take(READS_IN_FLIGHT).take_while(fits).count();
            extents.split_off(..count.max(1))
        })
    }

    fn blocks_per_object(&self) -> u32 {
        SPAN_BLOCKS.min(self.params.blocks_in(OBJECT_BYTES))
    }

    /// A generation later than any that the batch has. It is at least the time in milliseconds, so that the name
    /// of a deleted object is not used again.
    fn next_generation(&self, batch: BatchId) -> u64 {
        let latest = self.objects_of(batch).first().map_or(0, |object| object.name.generation);
        latest.saturating_add(1).max(unix_time().as_millis() as u64)
    }

    /// Stores the first `blocks` blocks of a batch, whose records `read` gives. What an earlier try has stored is kept.
    pub(crate) fn upload(
        &self,
        batch: BatchId,
        blocks: u32,
        generation: &mut Option<u64>,
        read: impl Fn(Range<u32>) -> Result<Bytes, DiskError>,
    ) -> Result<(), DiskError> {
        let generation = *generation.get_or_insert_with(|| self.next_generation(batch));
        let earlier = self.objects_of(batch);
        let mut puts = std::collections::VecDeque::new();
        let finish = |put| {
            let stopped = || task_stopped(&*self.shared.bucket);
            let object: Object = Result::unwrap_or_else(block_on(put), |_| Err(stopped()))?;
            self.reads.fetch_add(self.blocks_of(&object.name).len(), Relaxed);
            self.enter(object);
            Ok::<_, DiskError>(())
        };
        for piece in batch.blocks(0..blocks).pieces(self.blocks_per_object()) {
            let name = ObjectName::new(batch.uuid, generation, piece.indexes());
            if earlier.iter().any(|object| object.name == name) {
                continue;
            }
            if puts.len() == PUTS_IN_FLIGHT {
                puts.pop_front().map_or(Ok(()), finish)?;
            }
            let turn = block_on(Arc::clone(&self.shared.puts).acquire_owned());
            let records = read(piece.indexes())?;
            let bucket = Arc::clone(&self.shared.bucket);
            let key = self.key(&name);
            // Signing hashes the whole object, which is no work for the runtime's own threads.
            puts.push_back(spawn_blocking(move || {
                let _turn = turn;
                let bytes = records.len() as u64;
                block_on(bucket.put(&key, records)).map(|()| Object { name, bytes })
            }));
        }
        puts.into_iter().try_for_each(finish)
    }

    /// Stores the `records` of `ids` as one object. Then it deletes the batch's older objects whose blocks are all
    /// in `ids` or in `obsolete`.
    fn replace(
        &self,
        batch: BatchId,
        ids: &RangeTree,
        records: Vec<u8>,
        obsolete: &RangeTree,
    ) -> Result<(), DiskError> {
        let mut replaced = self.objects_of(batch);
        replaced.retain(|object| self.blocks_of(&object.name).difference(ids).is_subset(obsolete));
        let name = ObjectName::new(batch.uuid, self.next_generation(batch), ids.ids().map(|id| id.index));
        let bytes = records.len() as u64;
        block_on(self.shared.bucket.put(&self.key(&name), records.into()))?;
        self.enter(Object { name, bytes });
        // An old object that stays only takes room, and is deleted with its batch.
        if let Err(error) = self.delete(&replaced) {
            tracing::warn!(%error, "objects that are replaced keep their space");
        }
        Ok(())
    }

    fn delete(&self, objects: &[Object]) -> Result<(), DiskError> {
        if objects.is_empty() {
            return Ok(());
        }
        // They are forgotten first. A reader that finds an object gone and forgotten looks for its replacement.
        objects.iter().for_each(|object| self.forget(&object.name));
        let keys = Vec::from_iter(objects.iter().map(|object| self.key(&object.name)));
        block_on(self.shared.bucket.delete(&keys))
            .inspect_err(|_| objects.iter().for_each(|object| self.enter(object.clone())))?;
        Ok(())
    }

    /// Deletes the objects that have nothing but blocks of `deleted`, such as those of an upload that was given up.
    pub(crate) fn delete_within(&self, deleted: &RangeTree) -> Result<(), DiskError> {
        let mut objects = Vec::from_iter(deleted.batches().flat_map(|batch| self.objects_of(batch)));
        objects.retain(|object| self.blocks_of(&object.name).is_subset(deleted));
        self.delete(&objects)
    }

    /// Writes an object anew with only its blocks of `held`, if every one of those can be read.
    fn compact(&self, batch: BatchId, blocks: &RangeTree, held: &RangeTree) -> Result<bool, DiskError> {
        let kept = blocks.intersection(held);
        let _turn = block_on(self.shared.puts.acquire());
        let mut records = Vec::with_capacity(self.bytes_of(kept.len()) as usize);
        // Many small holes would each cost a request, so the deleted blocks are read too.
        let failed = self.read(blocks, Access::Uncached, &mut |record| {
            records.extend_from_slice(if kept.contains(record.id()) { record.bytes() } else { &[] });
            Ok(true)
        })?;
        if failed.intersects(&kept) {
            return Ok(false);
        }
        self.replace(batch, &kept, records, &blocks.difference(held)).map(|()| true)
    }
}

impl Blobs for BatchObjects {
    fn batches(&self) -> Result<Vec<BatchId>, DiskError> {
        self.list([0; 16], [0xff; 16]).map(|()| self.known_batches())
    }

    fn span(&self, batch: BatchId) -> Result<RangeTree, DiskError> {
        Ok(self
            .objects_of(batch)
            .iter()
            .fold(RangeTree::new(), |all, object| all.union(&self.blocks_of(&object.name))))
    }

    fn read(&self, ids: &RangeTree, access: Access, accept: Accept<'_>) -> Result<RangeTree, DiskError> {
        let (extents, mut failed) = self.locate(ids);
        for group in self.groups(&extents) {
            let fetched = block_on(try_join_all(group.iter().map(|extent| self.fetch(extent, access))))?;
            for (extent, bytes) in group.iter().zip(fetched) {
                self.reads.fetch_add(extent.blocks.len().into(), Relaxed);
                let is_known = || {
                    self.objects_of(extent.blocks.batch())
                        .iter()
                        .any(|object| self.key(&object.name) == extent.object.key)
                };
                if bytes.is_none() && !is_known() {
                    // It has just been replaced.
                    failed.add(&self.read(&extent.blocks.into(), access, accept)?);
                    continue;
                }
                let bytes = bytes.unwrap_or_default();
                let mut slots = bytes.chunks(self.params.block_bytes());
                for id in extent.blocks.ids() {
                    let record = slots.next().and_then(|slot| intact_record(&self.params, id, slot));
                    if !record.map_or(Ok(false), &mut *accept)? {
                        failed.insert(id);
                        self.shared.read_ahead.forget(&extent.object.key);
                    }
                }
            }
        }
        Ok(failed)
    }

    fn slot(&self, id: BlockId) -> Result<Vec<u8>, DiskError> {
        let Some(extent) = self.locate(&[id].into_iter().collect()).0.pop() else { return Ok(Vec::new()) };
        Ok(block_on(self.fetch(&extent, Access::Uncached))?.unwrap_or_default().into())
    }

    fn write(&self, records: &[Record<'_>]) -> Result<(), DiskError> {
        let place = |record: &Record<'_>| (record.id().batch, record.id().index / self.blocks_per_object());
        let is_full = |record: &Record<'_>| record.bytes().len() == self.params.block_bytes();
        for run in records.chunk_by(|a, b| place(a) == place(b) && a.id() < b.id() && is_full(a)) {
            let ids = run.iter().map(Record::id).collect();
            self.replace(
                run[0].id().batch,
                &ids,
                Vec::from_iter(run.iter().map(Record::bytes)).concat(),
                &RangeTree::new(),
            )?;
        }
        Ok(())
    }

    fn free(&self, ids: &RangeTree, held: &RangeTree) -> Result<u64, DiskError> {
        let objects = ids.batches().flat_map(|batch| self.objects_of(batch));
        let affected = objects.filter(|object| self.blocks_of(&object.name).intersects(ids));
        let (partly_held, dead): (Vec<_>, Vec<_>) =
            affected.partition(|object| self.blocks_of(&object.name).intersects(held));
        self.delete(&dead)?;
        let mut unfreed_bytes = 0;
        for Object { name, .. } in partly_held {
            let blocks = self.blocks_of(&name);
            let is_wasteful = WASTE_DIVISOR * blocks.difference(held).len() >= blocks.len();
            let is_compacted = is_wasteful
                && match self.compact(BatchId { shard: self.shard, uuid: name.uuid }, &blocks, held) {
                    // The blocks are deleted all the same, and the object's next compaction frees their space too.
                    Err(error) if error.is_full() => false,
                    other => other?,
                };
            unfreed_bytes += if is_compacted { 0 } else { self.bytes_of(blocks.intersection(ids).len()) };
        }
        Ok(unfreed_bytes)
    }

    fn look_again(&self, ids: &RangeTree) -> Result<(), DiskError> {
        let uuids = || ids.batches().map(|batch| batch.uuid);
        uuids().min().zip(uuids().max()).map_or(Ok(()), |(first, last)| self.list(first, last))
    }

    fn vanished(
        &self,
        ids: &RangeTree,
        short_bytes: &dyn Fn(BlockId) -> u32,
    ) -> Result<RangeTree, DiskError> {
        let (extents, mut vanished) = self.locate(ids);
        for Extent { object, offset, blocks } in extents {
            let is_cut = |id: &BlockId| {
                let end = offset + self.bytes_of((id.index + 1 - blocks.first().index).into());
                end > object.bytes + u64::from(short_bytes(*id))
            };
            let indexes = blocks.indexes().rev();
            vanished.extend(indexes.map(|index| blocks.batch().block(index)).take_while(is_cut));
        }
        Ok(vanished)
    }
}
