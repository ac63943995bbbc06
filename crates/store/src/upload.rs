//! A batch on its way in. Until it is sealed it is a draft file that nothing else looks at.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use surety_env::{Access, At, DRAFT_EXTENSION, File};
use surety_sketch::{BatchId, IbltTree, RangeTree, Record, Records};

use crate::catalog::Arrival;
use crate::trees::TreeFiles;
use crate::{Partition, StoreError};

/// An open batch. Its records may come in any order, and more than once. Dropping it throws the
/// draft away.
#[derive(Debug)]
pub struct Upload {
    partition: Arc<Partition>,
    batch: BatchId,
    draft: PathBuf,
    /// Writes share it and the seal takes it. It is `None` once sealed, and after any failure.
    file: RwLock<Option<Box<dyn File>>>,
    /// The records that have come. `None` once a write has failed.
    arrivals: Mutex<Option<BTreeMap<u32, Arrival>>>,
}

impl Upload {
    /// Starts a batch.
    pub fn begin(partition: Arc<Partition>, batch: BatchId) -> Result<Self, StoreError> {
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
        let file = files.disk.open(&draft, Access::Create).at("create", &draft)?;
        open.insert(batch);
        drop(open);
        let file = RwLock::new(Some(file));
        let arrivals = Mutex::new(Some(BTreeMap::new()));
        Ok(Self { partition, batch, draft, file, arrivals })
    }

    /// Checks and writes a run of neighbouring records, unless that would leave the disk with
    /// less than `reserve_bytes` free.
    pub fn write(&self, bytes: &[u8], reserve_bytes: u64) -> Result<(), StoreError> {
        let files = &self.partition.files;
        let free_bytes = files.disk.free_bytes(&files.dir).at("measure", &files.dir)?;
        if free_bytes < reserve_bytes.saturating_add(bytes.len() as u64) {
            return Err(StoreError::NoRoom);
        }
        let run = self.check_run(bytes)?;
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
        let offset = files.offset(first.id.index);
        file.write_at(offset, bytes)
            .at("write", &self.draft)
            .inspect_err(|_| *self.arrivals.lock() = None)?;
        file.start_writeback(offset, bytes.len() as u64);
        Ok(())
    }

    fn check_run(&self, bytes: &[u8]) -> Result<Vec<Arrival>, StoreError> {
        let files = &self.partition.files;
        let mut run: Vec<Arrival> = Vec::new();
        for record in Records::new(&files.params, bytes) {
            let record: Record<'_> = record?;
            let id = record.id();
            let follows = run.last().is_none_or(|last| !last.is_short() && last.id.index + 1 == id.index);
            if id.batch != self.batch || !files.has_place_for(id) || !follows {
                return Err(StoreError::OutOfPlace(id));
            }
            run.push(Arrival::of(&files.params, record));
        }
        Ok(run)
    }

    /// Takes no more records, and waits for the disk. It does not take the partition's lock.
    pub fn close(&self) -> Result<(), StoreError> {
        let mut file = self.file.write();
        let synced = file.take().map_or(Ok(()), |file| file.sync()).at("sync", &self.draft);
        Ok(synced.inspect_err(|_| *self.arrivals.lock() = None)?)
    }

    /// Makes the batch durable and protects it with a sketch, if exactly its first `blocks` blocks
    /// have come. Takes the partition's lock.
    pub fn seal(&self, blocks: u32) -> Result<(), StoreError> {
        self.close()?;
        let arrivals = self.arrivals.lock().take().ok_or(StoreError::Incomplete(self.batch))?;
        let arrivals: Vec<Arrival> = arrivals.into_values().collect();
        let whole = arrivals.split_last().is_some_and(|(last, others)| {
            (arrivals.len(), last.id.index + 1) == (blocks as usize, blocks)
                && !others.iter().any(Arrival::is_short)
        });
        if !whole {
            return Err(StoreError::Incomplete(self.batch));
        }
        self.partition.exclusively(|tree, backing| {
            if backing.catalog.holdings().knows(self.batch) {
                return Err(StoreError::BatchTaken(self.batch));
            }
            backing.files.disk.publish(&self.draft, &backing.files.path(self.batch))?;
            backing.catalog.enter(&arrivals, &RangeTree::new())?;
            protect(tree, backing, self.batch, blocks)
        })
    }
}

/// Adding a batch to its leaf reads it back, which shows a disk that does not keep what it is given.
fn protect(
    tree: &mut IbltTree,
    backing: &mut TreeFiles<'_>,
    batch: BatchId,
    blocks: u32,
) -> Result<(), StoreError> {
    let ids = RangeTree::from(batch.blocks(0..blocks));
    tree.insert(backing, &ids)?;
    if backing.catalog.holdings().lost.intersects(&ids) {
        let error = std::io::Error::other("the disk gave back other bytes than were written");
        Err(error).at("store", &backing.files.path(batch))?;
    }
    Ok(())
}

impl Partition {
    /// Answers the repetition of a seal whose answer was lost: succeeds if `batch` is here with
    /// `blocks` blocks, protected, and the records in `bytes` are its own. Takes the lock.
    pub fn confirm_seal(&self, batch: BatchId, blocks: u32, bytes: &[u8]) -> Result<(), StoreError> {
        let ids = RangeTree::from(batch.blocks(0..blocks));
        self.exclusively(|tree, backing| {
            let mut manifests = self.catalog.manifests()?;
            let mut same = self.held(&batch.whole().into()) == ids;
            for record in Records::new(self.params(), bytes) {
                same &= manifests.confirms(record?)? == Some(true);
            }
            if same { protect(tree, backing, batch, blocks) } else { Err(StoreError::BatchTaken(batch)) }
        })
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if let Err(error) = self.partition.files.disk.discard(&self.draft) {
            tracing::warn!(%error, "an unfinished batch stays on the disk until the next start");
        }
        self.partition.uploading.lock().remove(&self.batch);
    }
}
