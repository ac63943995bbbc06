//! Writes that are answered before the catalog and the IBLT tree have them, and catching up with those.

use surety_env::DiskError;
use surety_sketch::{Backing, Iblt, IbltTree, RangeTree, Record};

use crate::batch_log::{self, BatchLog, Logged};
use crate::catalog::Arrival;
use crate::trees::{MemoryTable, TreeFiles};
use crate::{Partition, StoreError};

impl Partition {
    /// Stores the whole batches in `bytes` with one sync. A repetition changes nothing. Follow a run of
    /// these with [`Self::settle`]. Takes the lock.
    pub fn append(&self, bytes: &[u8], reserve_bytes: u64) -> Result<(), StoreError> {
        let records = batch_log::whole_batches(&self.files, bytes)?;
        self.files.require_room(reserve_bytes.saturating_add(2 * bytes.len() as u64))?;
        self.locked(|tree, backing| {
            // A log that a failure has left counts as full. It is settled even if this request is a repetition,
            // because its entries may not be durable.
            if !backing.notes.log.has_room() {
                settle(tree, backing)?;
            }
            let mut new = Vec::new();
            for batch in records.chunk_by(|a, b| a.id().batch == b.id().batch) {
                new.extend(if self.is_new(batch)? { batch } else { &[] });
            }
            if new.is_empty() {
                return Ok(());
            }
            if self.objects.is_some() {
                return store_at_once(tree, backing, &new);
            }
            backing.notes.log.append(&self.files, &Vec::from_iter(new.iter().map(Record::bytes)).concat())?;
            self.files.write_unsynced(&new)?;
            self.catalog.remember(new.iter().map(|record| Arrival::of(self.params(), *record)));
            Ok(())
        })
    }

    /// False if exactly this batch is here already. Any other of its name is an error.
    fn is_new(&self, records: &[Record<'_>]) -> Result<bool, StoreError> {
        let batch = records[0].id().batch;
        let is_uploading = self.uploading.lock().contains(&batch);
        if !self.catalog.holdings().knows(batch) {
            return if is_uploading { Err(StoreError::BatchTaken(batch)) } else { Ok(true) };
        }
        if self.held(&batch.whole().into()) != batch.blocks(0..records.len() as u32).into() {
            return Err(StoreError::Incomplete(batch));
        }
        let mut manifests = self.catalog.manifests()?;
        for record in records {
            if manifests.confirms(*record)? != Some(true) {
                return Err(StoreError::BatchTaken(batch));
            }
        }
        Ok(false)
    }

    /// Brings the files, the catalog and the IBLT tree up to all that has been written. Takes the lock.
    pub fn settle(&self) -> Result<(), StoreError> {
        self.locked(|tree, backing| Ok(settle(tree, backing)?))
    }
}

/// Stores `records` in the bucket, the catalog and a leaf, without the log. The log is on the node's own disk, and
/// blocks in a bucket must outlast that disk.
fn store_at_once(
    tree: &mut IbltTree,
    backing: &mut TreeFiles<'_>,
    records: &[Record<'_>],
) -> Result<(), StoreError> {
    backing.write_blocks(records)?;
    let mut table = Iblt::new(&backing.files.params);
    records.iter().for_each(|record| table.update(record.id(), record.tag(), record.bytes()));
    Ok(tree.insert_table(backing, &records.iter().map(Record::id).collect(), &table)?)
}

/// Keeps the table of a sealed batch for the next settling, which then rewrites a leaf once for many batches.
pub(crate) fn defer(
    tree: &mut IbltTree,
    backing: &mut TreeFiles<'_>,
    table: MemoryTable,
) -> Result<(), DiskError> {
    match &mut backing.notes.deferred {
        Some(deferred) if deferred.ids.len() + table.ids.len() <= backing.files.params.beta().into() => {
            deferred.ids.add(&table.ids);
            deferred.iblt.combine(&table.iblt);
            Ok(())
        }
        slot => slot.replace(table).map_or(Ok(()), |full| tree.insert_table(backing, &full.ids, &full.iblt)),
    }
}

/// Syncs the files of the logged batches, enters them in the catalog and in a leaf, and only then empties the log.
/// If this fails, the deferred table is dropped, and maintenance later builds it again from its blocks.
fn settle(tree: &mut IbltTree, backing: &mut TreeFiles<'_>) -> Result<(), DiskError> {
    let deferred = backing.notes.deferred.take();
    let unsaved = backing.catalog.unsaved();
    let has_log = !backing.notes.log.is_empty() || !unsaved.is_empty();
    let mut logged = match backing.notes.log {
        // A power cut may have left nothing in the files.
        BatchLog::Leftover => batch_log::read_strictly(backing.files)?,
        _ if has_log => batch_log::read(backing.files)?,
        _ => Logged::new(),
    };
    logged.retain(|id, _| !backing.catalog.holdings().deleted.contains(*id));
    let params = backing.files.params;
    let records = Vec::from_iter(logged.values().filter_map(|bytes| Record::parse(&params, bytes).ok()));
    // Records that a damaged log has lost are still in their files, so those files are synced too.
    let ids = RangeTree::from_iter(unsaved.iter().map(|arrival| arrival.id))
        .union(&logged.keys().copied().collect());
    backing.files.write_together(&ids, &records)?;
    backing.catalog.remember(records.iter().map(|record| Arrival::of(&params, *record)));
    backing.catalog.save()?;

    let mut rest = ids;
    if let Some(mut table) = deferred {
        let fresh = tree.unprotected(&rest);
        records.iter().filter(|record| fresh.contains(record.id())).for_each(|record| table.add(*record));
        tree.insert_table(backing, &table.ids, &table.iblt)?;
        rest.subtract(&table.ids);
    }
    tree.insert(backing, &rest)?;
    if has_log { backing.notes.log.clear(backing.files) } else { Ok(()) }
}
