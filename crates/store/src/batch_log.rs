//! The log that makes a small commit's batches durable with one sync.
//!
//! ```text
//! <tenant>/batches.log   sealed entries end to end, each with the records of some whole batches
//! ```
//!
//! The batches' files are written at once too, but not synced, and the catalog knows them only in memory.
//! *Settling* writes them again from the log, syncs them, enters them in the catalog and in a leaf, and only
//! then empties the log.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_bytes::{ByteBuf, Bytes};
use surety_disk::LogReader;
use surety_disk::sealed::Format;
use surety_env::{Access, At, DiskError, is_device_failure};
use surety_sketch::{BlockId, Record, Records};

use crate::StoreError;
use crate::blobs::BatchFiles;

const FORMAT: Format = Format { magic: *b"SuretyBL", version: 1 };
const FILE: &str = "batches.log";
/// A log that has reached this length is settled before it takes more.
const BYTES_MAX: u64 = 8 << 20;
/// No log gets this long, so no more of a file is read.
const READ_BYTES_MAX: u64 = 3 * BYTES_MAX;

/// The bytes of records, by their ids.
pub(crate) type Logged = BTreeMap<BlockId, Vec<u8>>;

/// What is known of a partition's log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum BatchLog {
    /// It is empty or missing, and its name may not be durable.
    #[default]
    Unused,
    /// It has this many bytes, which are all whole entries.
    Open(u64),
    /// It was written before a crash or a failure, and may end in a torn entry.
    Leftover,
}

fn path(files: &BatchFiles) -> PathBuf {
    files.dir.join(FILE)
}

impl BatchLog {
    /// The state of the log when its partition is loaded. `names` are those in the partition's folder.
    pub(crate) fn find(files: &BatchFiles, names: &[String]) -> Self {
        let size = || files.disk.open(&path(files), Access::Read).and_then(|file| file.size());
        if names.iter().any(|name| name == FILE) && !matches!(size(), Ok(0)) {
            Self::Leftover
        } else {
            Self::Unused
        }
    }

    pub(crate) fn is_empty(self) -> bool {
        matches!(self, Self::Unused | Self::Open(0))
    }

    /// Whether it takes another entry without being settled.
    pub(crate) fn has_room(self) -> bool {
        matches!(self, Self::Unused | Self::Open(..BYTES_MAX))
    }

    /// Adds `records`, durably. It must have room.
    pub(crate) fn append(&mut self, files: &BatchFiles, records: &[u8]) -> Result<(), DiskError> {
        let path = path(files);
        let (file, length) = if let Self::Open(length) = *self {
            (files.disk.open(&path, Access::Update).at("open", &path)?, length)
        } else {
            files.disk.ensure_dir(&files.dir)?;
            let file = files.disk.open(&path, Access::Create).at("create", &path)?;
            files.disk.sync_dir(&files.dir).at("sync", &files.dir)?;
            (file, 0)
        };
        let entry = FORMAT.seal(&Bytes::new(records));
        // If the write fails, the log may end in a torn entry.
        *self = Self::Leftover;
        file.write_at(length, &entry).and_then(|()| file.sync()).at("write", &path)?;
        *self = Self::Open(length + entry.len() as u64);
        Ok(())
    }

    /// Empties the log, without a sync. Entries that come back after a power cut are settled again, which is harmless.
    pub(crate) fn clear(&mut self, files: &BatchFiles) -> Result<(), DiskError> {
        let path = path(files);
        let is_open = matches!(std::mem::replace(self, Self::Leftover), Self::Open(_));
        if is_open && files.disk.open(&path, Access::Update).and_then(|file| file.set_size(0)).is_ok() {
            *self = Self::Open(0);
            return Ok(());
        }
        files.disk.discard(&path).map(|()| *self = Self::Unused)
    }
}

/// The records that the disk has in the log, up to the first entry that is torn or damaged.
/// A sector that cannot be read counts as damage.
pub(crate) fn read(files: &BatchFiles) -> Result<Logged, DiskError> {
    read_until(files, DiskError::is_damage)
}

/// As [`read`], for a log that may have the only copy of its records. A sector that cannot be read is an error
/// here, so that the log is kept: the read may work the next time.
pub(crate) fn read_strictly(files: &BatchFiles) -> Result<Logged, DiskError> {
    let has_failed =
        |error: &DiskError| matches!(error, DiskError::Io { error, .. } if is_device_failure(error));
    read_until(files, |error| error.is_damage() && !has_failed(error))
}

fn read_until(files: &BatchFiles, is_end: impl Fn(&DiskError) -> bool) -> Result<Logged, DiskError> {
    let mut logged = Logged::new();
    let mut read_all = || {
        let mut entries = LogReader::<ByteBuf>::open(&*files.disk, &path(files), FORMAT, Access::Uncached)?;
        while entries.offset() < READ_BYTES_MAX
            && let Some(entry) = entries.next().transpose()?
        {
            let records = whole_batches(files, &entry).unwrap_or_default();
            logged.extend(records.iter().map(|record| (record.id(), record.bytes().to_vec())));
        }
        Ok::<_, DiskError>(())
    };
    match read_all() {
        Err(error) if !is_end(&error) => Err(error),
        _ => Ok(logged),
    }
}

/// The records in `bytes`, if they are batches of this shard in order, each from its first block on.
pub(crate) fn whole_batches<'a>(files: &BatchFiles, bytes: &'a [u8]) -> Result<Vec<Record<'a>>, StoreError> {
    let mut records: Vec<Record<'_>> = Vec::new();
    for record in Records::new(&files.params, bytes) {
        let record = record?;
        let id = record.id();
        let is_next = match records.last() {
            Some(last) if last.id().batch >= id.batch => files.follows(*last, id),
            _ => id.index == 0,
        };
        if !is_next || !files.has_place_for(id) {
            return Err(StoreError::OutOfPlace(id));
        }
        records.push(record);
    }
    Ok(records)
}
