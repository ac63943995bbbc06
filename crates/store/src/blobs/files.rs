//! The folder of one tenant on one shard, and the `.blk` files in it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use surety_env::{Access, AlignedBuffer, At, Disk, DiskError, File, is_damage};
use surety_sketch::{BatchId, BlockId, BlockRange, Params, RangeTree, Record, ShardId};

use super::{Accept, Blobs, intact_record};
use crate::StoreError;

/// One read: large enough to hide the system call, small enough to stay in a core's cache.
const READ_BYTES: u64 = 256 << 10;
/// One read from the disk, where nothing reads ahead.
const UNCACHED_READ_BYTES: u64 = 2 << 20;
/// A stretch this long is always read from the disk. Through the cache it would be slower, and push other data out.
const STREAMED_BYTES_MIN: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct BatchFiles {
    pub disk: Arc<dyn Disk>,
    pub dir: PathBuf,
    pub shard: ShardId,
    pub params: Params,
    /// The shard's count of blocks that have been asked for.
    pub reads: Arc<AtomicU64>,
}

impl BatchFiles {
    pub(crate) fn path(&self, batch: BatchId) -> PathBuf {
        self.dir.join(format!("{:032x}.blk", u128::from_be_bytes(batch.uuid)))
    }

    /// The batch that a file of this name holds.
    fn batch_named(&self, name: &str) -> Option<BatchId> {
        let uuid = u128::from_str_radix(name.strip_suffix(".blk")?, 16).ok()?.to_be_bytes();
        Some(BatchId { shard: self.shard, uuid }).filter(|batch| self.path(*batch).ends_with(name))
    }

    /// The names in the folder, which a tenant that never wrote here does not have.
    pub(crate) fn names(&self) -> Result<Vec<String>, DiskError> {
        self.disk.list_or_empty(&self.dir)
    }

    pub(crate) fn offset(&self, index: u32) -> u64 {
        u64::from(index) * self.params.block_bytes() as u64
    }

    /// The length of a batch's file: 0, if it is gone.
    fn length(&self, batch: BatchId) -> Result<u64, DiskError> {
        let path = self.path(batch);
        match self.disk.open(&path, Access::Read).and_then(|file| file.size()) {
            Err(error) if is_damage(&error) => Ok(0),
            other => other.at("open", &path),
        }
    }

    /// The bytes of `run`, as far as the file goes, with zeros for blocks that cannot be read.
    fn fill<'a>(
        &self,
        file: &dyn File,
        run: BlockRange,
        buffer: &'a mut AlignedBuffer,
    ) -> std::io::Result<&'a [u8]> {
        let buffer = buffer.take(self.offset(run.len()) as usize);
        match file.read_at(self.offset(run.first().index), buffer) {
            Err(error) if is_damage(&error) => {}
            other => return other.map(|filled| &buffer[..filled]),
        }
        // One bad sector fails the whole read, so the blocks are read again one by one.
        for (index, slot) in run.indexes().zip(buffer.chunks_mut(self.params.block_bytes())) {
            let filled = file
                .read_at(self.offset(index), slot)
                .or_else(|error| if is_damage(&error) { Ok(0) } else { Err(error) })?;
            slot[filled..].fill(0);
        }
        Ok(buffer)
    }

    /// As [`Blobs::write`], for a caller that has the records durably elsewhere.
    pub(crate) fn write_unsynced(&self, records: &[Record<'_>]) -> Result<(), DiskError> {
        records.chunk_by(|a, b| a.id().batch == b.id().batch).try_for_each(|run| {
            let path = self.path(run[0].id().batch);
            self.disk.open(&path, Access::Create).and_then(|file| self.place(&*file, run)).at("write", &path)
        })
    }

    /// Writes the sorted `records`, and makes the files of all `ids` durable with few syncs.
    pub(crate) fn write_together(&self, ids: &RangeTree, records: &[Record<'_>]) -> Result<(), DiskError> {
        if ids.is_empty() {
            return Ok(());
        }
        let batches = Vec::from_iter(ids.batches());
        let paths = Vec::from_iter(batches.iter().map(|batch| self.path(*batch)));
        let mut write = |position: usize, file: &dyn File| {
            let start = records.partition_point(|record| record.id().batch < batches[position]);
            let end = records.partition_point(|record| record.id().batch <= batches[position]);
            self.place(file, &records[start..end])
        };
        self.disk.ensure_dir(&self.dir)?;
        self.disk.write_together(&self.dir, &paths, &mut write).at("write in", &self.dir)
    }

    fn place(&self, file: &dyn File, records: &[Record<'_>]) -> std::io::Result<()> {
        records.iter().try_for_each(|record| file.write_at(self.offset(record.id().index), record.bytes()))
    }

    /// Fails unless the disk has this much room.
    pub(crate) fn require_room(&self, bytes: u64) -> Result<(), StoreError> {
        let free_bytes = match self.disk.free_bytes(&self.dir).at("measure the space in", &self.dir) {
            Err(error) if error.is_missing() => {
                self.disk.ensure_dir(&self.dir)?;
                self.disk.free_bytes(&self.dir).at("measure the space in", &self.dir)?
            }
            other => other?,
        };
        if free_bytes < bytes { Err(StoreError::NoRoom) } else { Ok(()) }
    }

    /// Where holes cannot be punched: writes a batch's file anew with only the blocks of `held`, each in
    /// its place. Returns the bytes that this has freed.
    fn compact(&self, batch: BatchId, held: &RangeTree) -> u64 {
        let path = self.path(batch);
        let compact = || {
            let old = self.disk.open(&path, Access::Read).at("open", &path)?;
            let before = old.allocated_bytes().at("measure", &path)?;
            self.disk.replace::<DiskError>(&path, |new| {
                let mut buffer = AlignedBuffer::default();
                let runs = held
                    .within(batch.whole())
                    .flat_map(|range| range.pieces(self.params.blocks_in(READ_BYTES)));
                for run in runs {
                    let offset = self.offset(run.first().index);
                    let buffer = buffer.take(self.offset(run.len()) as usize);
                    let filled = old.read_at(offset, buffer).at("read", &path)?;
                    new.write_at(offset, &buffer[..filled]).at("write", &path)?;
                }
                Ok(())
            })?;
            let after = self.disk.open(&path, Access::Read).and_then(|new| new.allocated_bytes());
            Ok::<_, DiskError>(before.saturating_sub(after.at("measure", &path)?))
        };
        // The blocks are deleted all the same, and the file's next compaction frees their space too.
        compact().inspect_err(|error| tracing::warn!(%error, "deleted blocks keep their space")).unwrap_or(0)
    }

    /// Whether the block `id` can come right after `last` in a batch.
    pub(crate) fn follows(&self, last: Record<'_>, id: BlockId) -> bool {
        last.bytes().len() == self.params.block_bytes() && last.id().batch.block(last.id().index + 1) == id
    }

    /// Whether a block can have this id on this shard.
    pub(crate) fn has_place_for(&self, id: BlockId) -> bool {
        id.batch.shard == self.shard && id.index < self.params.batch_blocks_max()
    }
}

impl Blobs for BatchFiles {
    fn batches(&self) -> Result<Vec<BatchId>, DiskError> {
        Ok(self.names()?.iter().filter_map(|name| self.batch_named(name)).collect())
    }

    fn sync(&self, batch: BatchId) -> Result<(), DiskError> {
        let path = self.path(batch);
        match self.disk.open(&path, Access::Update).and_then(|file| file.sync()).at("sync", &path) {
            Err(error) if !error.is_damage() => Err(error),
            _ => self.disk.sync_dir(&self.dir).at("sync", &self.dir),
        }
    }

    fn span(&self, batch: BatchId) -> Result<RangeTree, DiskError> {
        let blocks = self.length(batch)?.div_ceil(self.params.block_bytes() as u64);
        Ok(batch.blocks(0..blocks.min(self.params.batch_blocks_max().into()) as u32).into())
    }

    fn read(&self, ids: &RangeTree, access: Access, accept: Accept<'_>) -> Result<RangeTree, DiskError> {
        let mut failed = RangeTree::new();
        let mut buffer = AlignedBuffer::default();
        for batch in ids.batches() {
            let is_long =
                ids.within(batch.whole()).any(|range| self.offset(range.len()) >= STREAMED_BYTES_MIN);
            let access = if is_long { Access::Uncached } else { access };
            let run_blocks = self.params.blocks_in(if access == Access::Uncached {
                UNCACHED_READ_BYTES
            } else {
                READ_BYTES
            });
            self.reads.fetch_add(
                ids.within(batch.whole()).map(|range| u64::from(range.len())).sum(),
                Ordering::Relaxed,
            );
            let path = self.path(batch);
            let file = match self.disk.open(&path, access) {
                Err(error) if is_damage(&error) => {
                    failed.extend(ids.within(batch.whole()));
                    continue;
                }
                other => other.at("open", &path)?,
            };
            for run in ids.within(batch.whole()).flat_map(|range| range.pieces(run_blocks)) {
                let mut slots =
                    self.fill(&*file, run, &mut buffer).at("read", &path)?.chunks(self.params.block_bytes());
                for id in run.ids() {
                    let record = slots.next().and_then(|slot| intact_record(&self.params, id, slot));
                    if !record.map_or(Ok(false), &mut *accept)? {
                        failed.insert(id);
                    }
                }
            }
        }
        Ok(failed)
    }

    fn slot(&self, id: BlockId) -> Result<Vec<u8>, DiskError> {
        let path = self.path(id.batch);
        let mut bytes = vec![0; self.params.block_bytes()];
        let read = self
            .disk
            .open(&path, Access::Uncached)
            .and_then(|file| file.read_at(self.offset(id.index), &mut bytes));
        let filled = read.or_else(|error| if is_damage(&error) { Ok(0) } else { Err(error) });
        bytes.truncate(filled.at("read", &path)?);
        Ok(bytes)
    }

    fn write(&self, records: &[Record<'_>]) -> Result<(), DiskError> {
        for run in records.chunk_by(|a, b| a.id().batch == b.id().batch) {
            self.disk.ensure_dir(&self.dir)?;
            let path = self.path(run[0].id().batch);
            let file = self.disk.open(&path, Access::Create).at("open", &path)?;
            self.place(&*file, run).at("write", &path)?;
            file.sync().and_then(|()| self.disk.sync_dir(&self.dir)).at("sync", &path)?;
        }
        Ok(())
    }

    fn free(&self, ids: &RangeTree, held: &RangeTree) -> Result<u64, DiskError> {
        let mut unfreed_bytes = 0;
        for batch in ids.batches() {
            let path = self.path(batch);
            if held.within(batch.whole()).next().is_none() {
                self.disk.discard(&path)?;
            } else if self.disk.exists(&path)? {
                let file = self.disk.open(&path, Access::Update).at("open", &path)?;
                let mut is_punched = true;
                let mut bytes = 0;
                for range in ids.within(batch.whole()) {
                    let length = self.offset(range.len());
                    is_punched &=
                        file.punch(self.offset(range.first().index), length).at("free space in", &path)?;
                    bytes += length;
                }
                file.sync().at("free space in", &path)?;
                if !is_punched {
                    unfreed_bytes += bytes.saturating_sub(self.compact(batch, held));
                }
            }
        }
        self.disk.ensure_dir(&self.dir)?;
        self.disk.sync_dir(&self.dir).at("sync", &self.dir).map(|()| unfreed_bytes)
    }

    fn vanished(
        &self,
        ids: &RangeTree,
        short_bytes: &dyn Fn(BlockId) -> u32,
    ) -> Result<RangeTree, DiskError> {
        let mut vanished = RangeTree::new();
        for batch in ids.batches() {
            let length = self.length(batch)?;
            let whole_blocks =
                (length / self.params.block_bytes() as u64).min(self.params.batch_blocks_max().into()) as u32;
            vanished.extend(ids.within(batch.blocks(whole_blocks..u32::MAX)));
            // The file may end within a batch's last block, if that block is short.
            let last = batch.block(whole_blocks);
            if self.offset(whole_blocks + 1) <= length + u64::from(short_bytes(last)) {
                vanished.remove(last);
            }
        }
        Ok(vanished)
    }
}
