//! A batch on its way in. Until it is sealed it is a draft file that nothing else looks at.
//!
//! Records go to the disk past the page cache, and into a table in memory as they arrive. So the seal adds
//! the batch to its leaf without reading it back.
//!
//! With a bucket, the draft is only a buffer: it is not synced, and closing it stores its records as objects.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard, RwLock};
use surety_env::{Access, AlignedBuffer, At, DIRECT_ALIGNMENT, DRAFT_EXTENSION, File};
use surety_sketch::{BatchId, IbltTree, RangeTree, Record, Records};

use crate::blobs::{BatchObjects, intact_record};
use crate::catalog::Arrival;
use crate::settle::defer;
use crate::trees::{MemoryTable, Permit, TreeFiles};
use crate::{Partition, StoreError, TableQuota};

/// One read of the records that came before the upload had a table.
const READ_BACK_BYTES: u64 = 2 << 20;

/// When a sealed batch goes into its leaf. Adding a few MiB to one rewrites most of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sketching {
    /// Before the seal is answered.
    Now,
    /// With other batches, by [`Partition::settle`].
    Later,
}

/// An open batch. Its records may come in any order, and more than once. Dropping it throws the
/// draft away.
#[derive(Debug)]
pub struct Upload {
    partition: Arc<Partition>,
    batch: BatchId,
    draft: PathBuf,
    /// Writes share it and the seal takes it. It is `None` once sealed, and after any failure.
    file: RwLock<Option<Arc<dyn File>>>,
    /// The records that have come. `None` once a write has failed.
    arrivals: Mutex<Option<BTreeMap<u32, Arrival>>>,
    /// Whether the draft has its final name.
    is_published: AtomicBool,
    in_bucket: Mutex<BucketProgress>,
    quota: TableQuota,
    /// The table of the records that came since it was made, and the partition's permit to fill it. It is `None`
    /// until both the partition and `quota` allow another table.
    table: Mutex<Option<(MemoryTable, Permit)>>,
}

/// How far an upload has got with storing its objects in a bucket.
#[derive(Clone, Copy, Debug, Default)]
struct BucketProgress {
    /// The first try picks it, and later tries keep it, so that they skip the objects that are stored.
    generation: Option<u64>,
    /// How many blocks the objects have, once all of them are stored.
    stored_blocks: Option<u32>,
}

impl Upload {
    /// Starts a batch. Its table counts against `quota`.
    pub fn begin(partition: Arc<Partition>, batch: BatchId, quota: TableQuota) -> Result<Self, StoreError> {
        let files = &partition.files;
        if !files.has_place_for(batch.block(0)) {
            return Err(StoreError::OutOfPlace(batch.block(0)));
        }
        files.disk.ensure_dir(&files.dir)?;
        let draft = files.path(batch).with_added_extension(DRAFT_EXTENSION);
        let mut open = partition.uploading.lock();
        if partition.catalog.holdings().knows(batch) || open.contains(&batch) {
            return Err(StoreError::BatchTaken(batch));
        }
        files.disk.discard(&draft)?;
        let access = if partition.objects.is_some() { Access::Create } else { Access::CreateUncached };
        let file = files.disk.open(&draft, access).at("create", &draft)?;
        open.insert(batch);
        drop(open);
        let file = RwLock::new(Some(file.into()));
        let arrivals = Mutex::new(Some(BTreeMap::new()));
        Ok(Self {
            partition,
            batch,
            draft,
            file,
            arrivals,
            is_published: false.into(),
            in_bucket: Mutex::default(),
            quota,
            table: Mutex::default(),
        })
    }

    /// Checks and writes a run of neighbouring records, unless that would leave the disk with
    /// less than `reserve_bytes` free.
    pub fn write(&self, bytes: &[u8], reserve_bytes: u64) -> Result<(), StoreError> {
        let files = &self.partition.files;
        files.require_room(reserve_bytes.saturating_add(bytes.len() as u64))?;
        let records = self.check_run(bytes)?;
        let run = Vec::from_iter(records.iter().map(|record| Arrival::of(&files.params, *record)));
        let Some(first) = run.first() else { return Ok(()) };
        let file = self.file.read();
        let file = file.as_ref().ok_or(StoreError::Incomplete(self.batch))?;
        {
            let mut arrivals = self.arrivals.lock();
            let arrivals = arrivals.as_mut().ok_or(StoreError::Incomplete(self.batch))?;
            let differs = |new: &&Arrival| arrivals.get(&new.id.index).is_some_and(|old| old != *new);
            if let Some(other) = run.iter().find(differs) {
                return Err(StoreError::NotOriginal(other.id));
            }
            arrivals.extend(run.iter().map(|arrival| (arrival.id.index, *arrival)));
        }
        if let Some((table, _)) = &mut *self.table() {
            records.into_iter().for_each(|record| table.add(record));
        }
        let written = self.write_sectors(&**file, files.offset(first.id.index), bytes);
        Ok(written.at("write", &self.draft).inspect_err(|_| *self.arrivals.lock() = None)?)
    }

    /// A short record is filled up to whole sectors where those are its own. [`Self::close`] cuts that off.
    fn write_sectors(&self, file: &dyn File, offset: u64, bytes: &[u8]) -> std::io::Result<()> {
        let (sectors, rest) = bytes.split_at(bytes.len() - bytes.len() % DIRECT_ALIGNMENT);
        if rest.is_empty() || self.partition.params().block_bytes() < DIRECT_ALIGNMENT {
            return file.write_at(offset, bytes);
        }
        let mut memory = AlignedBuffer::default();
        let last = memory.take(DIRECT_ALIGNMENT);
        last.fill(0);
        last[..rest.len()].copy_from_slice(rest);
        if !sectors.is_empty() {
            file.write_at(offset, sectors)?;
        }
        file.write_at(offset + sectors.len() as u64, last)
    }

    /// The upload's table, which it takes as soon as one is free.
    fn table(&self) -> MutexGuard<'_, Option<(MemoryTable, Permit)>> {
        let mut table = self.table.lock();
        if table.is_none()
            && let Some(turn) = self.partition.upload_table.try_take()
            && let Some(permit) = self.quota.try_take()
        {
            *table = Some((MemoryTable::new(self.partition.params(), Some(permit)), turn));
        }
        table
    }

    fn check_run<'a>(&self, bytes: &'a [u8]) -> Result<Vec<Record<'a>>, StoreError> {
        let files = &self.partition.files;
        let mut run: Vec<Record<'_>> = Vec::new();
        for record in Records::new(&files.params, bytes) {
            let record = record?;
            let id = record.id();
            let follows = run.last().is_none_or(|last| files.follows(*last, id));
            if id.batch != self.batch || !files.has_place_for(id) || !follows {
                return Err(StoreError::OutOfPlace(id));
            }
            run.push(record);
        }
        Ok(run)
    }

    /// Takes no more records, and waits for the disk. It does not take the partition's lock.
    pub fn close(&self) -> Result<(), StoreError> {
        if let Some(objects) = &self.partition.objects {
            return self.store_in(objects);
        }
        let mut file = self.file.write();
        let Some(file) = file.take() else { return Ok(()) };
        let mut arrivals = self.arrivals.lock();
        let closed = arrivals.as_ref().map_or(Ok(()), |arrivals| {
            self.sync(&*file, arrivals).at("sync", &self.draft)?;
            let Some((table, _)) = &mut *self.table() else { return Ok(()) };
            self.complete_table(&*file, arrivals.values().map(|arrival| arrival.id).collect(), table)
                .at("store", &self.draft)
        });
        Ok(closed.inspect_err(|_| *arrivals = None)?)
    }

    fn sync(&self, file: &dyn File, arrivals: &BTreeMap<u32, Arrival>) -> std::io::Result<()> {
        let files = &self.partition.files;
        if let Some(last) = arrivals.values().next_back().filter(|last| last.is_short()) {
            file.set_size(files.offset(last.id.index + 1) - u64::from(last.short_bytes))?;
        }
        file.sync()
    }

    /// Stores the records as objects, if they make a whole batch. The draft stays open, so that this can be tried
    /// again after an outage.
    fn store_in(&self, objects: &BatchObjects) -> Result<(), StoreError> {
        let files = &self.partition.files;
        // This waits for the writes under way.
        let no_writes = self.file.write();
        let file = no_writes.clone();
        let arrivals =
            self.arrivals.lock().as_ref().map(|arrivals| Vec::from_iter(arrivals.values().copied()));
        drop(no_writes);
        let Some((file, arrivals)) = file.zip(arrivals).filter(|(_, arrivals)| is_whole(arrivals)) else {
            return Ok(());
        };
        let blocks = arrivals.len() as u32;
        let read = |indexes: Range<u32>| {
            let short_bytes = arrivals[indexes.end as usize - 1].short_bytes as usize;
            let mut bytes = vec![0; files.offset(indexes.len() as u32) as usize - short_bytes];
            file.read_at(files.offset(indexes.start), &mut bytes).at("read", &self.draft)?;
            let ids = Records::new(&files.params, &bytes).map_while(Result::ok).map(|record| record.id());
            if ids.eq(self.batch.blocks(indexes).ids()) {
                Ok(bytes.into())
            } else {
                Err(not_kept()).at("store", &self.draft)
            }
        };
        let BucketProgress { mut generation, stored_blocks } = *self.in_bucket.lock();
        if stored_blocks == Some(blocks) {
            return Ok(());
        }
        let outcome = objects.upload(self.batch, blocks, &mut generation, read);
        *self.in_bucket.lock() =
            BucketProgress { generation, stored_blocks: outcome.is_ok().then_some(blocks) };
        Ok(outcome?)
    }

    /// Reads back the records of `ids` that `table` lacks.
    fn complete_table(
        &self,
        file: &dyn File,
        ids: RangeTree,
        table: &mut MemoryTable,
    ) -> std::io::Result<()> {
        let files = &self.partition.files;
        let lacking = ids.difference(&table.ids);
        let mut memory = AlignedBuffer::default();
        for run in lacking.ranges().flat_map(|range| range.pieces(files.params.blocks_in(READ_BACK_BYTES))) {
            let buffer = memory.take(files.offset(run.len()) as usize);
            let filled = file.read_at(files.offset(run.first().index), buffer)?;
            let mut slots = buffer[..filled].chunks(files.params.block_bytes());
            for id in run.ids() {
                let record = slots.next().and_then(|slot| intact_record(&files.params, id, slot));
                table.add(record.ok_or_else(not_kept)?);
            }
        }
        Ok(())
    }

    /// Makes the batch durable and protects it with a sketch, if exactly its first `blocks` blocks
    /// have come. Takes the partition's lock.
    pub fn seal(&self, blocks: u32, sketching: Sketching) -> Result<(), StoreError> {
        self.close()?;
        let arrivals = self.arrivals.lock().take().ok_or(StoreError::Incomplete(self.batch))?;
        let arrivals: Vec<Arrival> = arrivals.into_values().collect();
        let is_stored =
            self.partition.objects.is_none() || self.in_bucket.lock().stored_blocks == Some(blocks);
        if !is_whole(&arrivals) || arrivals.len() != blocks as usize || !is_stored {
            return Err(StoreError::Incomplete(self.batch));
        }
        let mut table = self.table.lock().take().map(|(table, turn)| (table, Some(turn)));
        let mut sketching = sketching;
        // Only with a bucket is the draft still open. The table is completed from it, since reading the batch back
        // from the bucket would cost as much as storing it.
        if let Some(draft) = self.file.write().take() {
            if table.is_none() {
                sketching = Sketching::Now;
            }
            let (table, _) =
                table.get_or_insert_with(|| (MemoryTable::new(self.partition.params(), None), None));
            let short_bytes = u64::from(arrivals[blocks as usize - 1].short_bytes);
            draft
                .set_size(self.partition.files.offset(blocks) - short_bytes)
                .and_then(|()| self.complete_table(&*draft, self.batch.blocks(0..blocks).into(), table))
                .at("store", &self.draft)?;
        }
        if sketching == Sketching::Now {
            self.partition.try_to_settle();
        }
        self.partition.locked(|tree, backing| {
            if backing.catalog.holdings().knows(self.batch) {
                return Err(StoreError::BatchTaken(self.batch));
            }
            if self.partition.objects.is_none() {
                backing.files.disk.publish(&self.draft, &backing.files.path(self.batch))?;
                self.is_published.store(true, Relaxed);
            }
            backing.catalog.enter(&arrivals, &RangeTree::new())?;
            match table {
                Some((table, _)) if sketching == Sketching::Later => Ok(defer(tree, backing, table)?),
                Some((table, _)) => Ok(tree.insert_table(backing, &table.ids, &table.iblt)?),
                None => protect(tree, backing, self.batch, blocks),
            }
        })
    }
}

/// Whether these are a batch's first blocks, without a gap, and only the last is short.
fn is_whole(arrivals: &[Arrival]) -> bool {
    arrivals.split_last().is_some_and(|(last, others)| {
        last.id.index as usize == others.len() && !others.iter().any(Arrival::is_short)
    })
}

fn not_kept() -> std::io::Error {
    std::io::Error::other("the disk gave back other bytes than were written")
}

/// Adds a batch to its leaf by reading it back.
fn protect(
    tree: &mut IbltTree,
    backing: &mut TreeFiles<'_>,
    batch: BatchId,
    blocks: u32,
) -> Result<(), StoreError> {
    let ids = RangeTree::from(batch.blocks(0..blocks));
    tree.insert(backing, &ids)?;
    if backing.catalog.holdings().lost.intersects(&ids) {
        Err(not_kept()).at("store", &backing.files.path(batch))?;
    }
    Ok(())
}

impl Partition {
    /// Answers the repetition of a seal whose answer was lost: succeeds if `batch` is here with
    /// `blocks` blocks, protected, and the records in `bytes` are its own. Takes the lock.
    pub fn confirm_seal(&self, batch: BatchId, blocks: u32, bytes: &[u8]) -> Result<(), StoreError> {
        let ids = RangeTree::from(batch.blocks(0..blocks));
        // What a failure has left in the log may not be durable.
        self.settle()?;
        self.locked(|tree, backing| {
            let held = self.held(&batch.whole().into());
            // After a crash, a bucket may have some of an upload's objects.
            if self.objects.is_some() && held != ids && held.is_subset(&ids) {
                return Err(StoreError::Incomplete(batch));
            }
            let mut manifests = self.catalog.manifests()?;
            let mut same = held == ids;
            for record in Records::new(self.params(), bytes) {
                same &= manifests.confirms(record?)? == Some(true);
            }
            if same { protect(tree, backing, batch, blocks) } else { Err(StoreError::BatchTaken(batch)) }
        })
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !self.is_published.load(Relaxed)
            && let Err(error) = self.partition.files.disk.discard(&self.draft)
        {
            tracing::warn!(%error, "an unfinished batch stays on the disk until the next start");
        }
        self.partition.uploading.lock().remove(&self.batch);
    }
}
