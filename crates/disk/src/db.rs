//! An ordered map on disk: redb, over [`Disk`], with a version and a checksum on every row.
//!
//! redb trusts its pages between checks, and may panic on one that has rotted. So every call into
//! it is fenced, and a panic is reported as damage.

mod backend;
mod rows;

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{Database, ReadableDatabase, TableDefinition};

use self::backend::{Backend, Openings};
pub use self::rows::{Rows, Scan, Snapshot, Writer};
use crate::sealed::Format;
use crate::{Access, At, Disk, DiskError};

type Bytes = &'static [u8];

const ROWS: TableDefinition<'_, Bytes, Bytes> = TableDefinition::new("rows");
/// The row that holds the format's name and version. Other keys are never empty.
const FORMAT_KEY: &[u8] = b"";

thread_local! {
    static FENCED: Cell<bool> = const { Cell::new(false) };
}

/// Stops the process's panic hook from printing the panics that [`Db`] turns into errors.
pub fn quiet_caught_panics() {
    let previous = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |info| {
        if !FENCED.get() {
            previous(info);
        }
    }));
}

fn fenced<T>(path: &Path, call: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, DiskError> {
    let outer = FENCED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(call));
    FENCED.set(outer);
    match outcome {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::Io(error))) if error.raw_os_error().is_some() => Err(error).at("use", path),
        Ok(Err(
            error @ (redb::Error::PreviousIo | redb::Error::DatabaseClosed | redb::Error::ValueTooLarge(_)),
        )) => Err(std::io::Error::other(error.to_string())).at("use", path),
        Ok(Err(_)) | Err(_) => Err(DiskError::damaged(path)),
    }
}

fn fenced_drop<T>(path: &Path, value: T) -> Result<(), DiskError> {
    fenced(path, move || {
        drop(value);
        Ok(())
    })
}

/// How to open a [`Db`].
#[derive(Clone, Copy, Debug)]
pub struct DbOptions {
    /// The name and version of its rows' format.
    pub format: Format,
    /// The most memory for pages.
    pub cache_bytes: usize,
    /// Whether to check every page on opening. That reads the whole file.
    pub verify: bool,
}

/// An open database. The caller makes sure that no other process has it open.
#[derive(Debug)]
pub struct Db {
    disk: Arc<dyn Disk>,
    path: Arc<Path>,
    options: DbOptions,
    openings: Openings,
    /// `None` after a failed write: its outcome is then learnt from the disk, by opening it again.
    database: Mutex<Option<Arc<Database>>>,
}

impl Db {
    /// Makes an empty database, in place of any file at `path`.
    pub fn create(disk: &dyn Disk, path: &Path, format: Format) -> Result<(), DiskError> {
        disk.replace(path, |file| {
            fenced(path, || {
                let database =
                    Database::builder().create_with_backend(Backend::new(file, &Openings::default()))?;
                let transaction = database.begin_write()?;
                transaction.open_table(ROWS)?.insert(FORMAT_KEY, format.seal(&()).as_slice())?;
                transaction.commit()?;
                Ok(database.close()?)
            })
        })
    }

    /// Opens a database. A file that is missing or empty is an error, not an empty database.
    pub fn open(disk: Arc<dyn Disk>, path: PathBuf, options: DbOptions) -> Result<Self, DiskError> {
        let db = Self {
            disk,
            path: path.into(),
            options,
            openings: Openings::default(),
            database: Mutex::new(None),
        };
        let stamp = db.snapshot()?.raw(FORMAT_KEY)?.ok_or_else(|| DiskError::damaged(&db.path))?;
        options.format.unseal::<()>(&stamp, &db.path)?;
        Ok(db)
    }

    fn database(&self) -> Result<Arc<Database>, DiskError> {
        let mut slot = self.database.lock();
        if let Some(database) = &*slot {
            return Ok(Arc::clone(database));
        }
        let file = self.disk.open(&self.path, Access::Update).at("open", &self.path)?;
        if file.size().at("open", &self.path)? == 0 {
            return Err(DiskError::empty(&self.path));
        }
        let database = fenced(&self.path, || {
            Ok(Database::builder()
                .set_cache_size(self.options.cache_bytes)
                .set_check_integrity_on_open(self.options.verify)
                .create_with_backend(Backend::new(file, &self.openings))?)
        })?;
        Ok(Arc::clone(slot.insert(Arc::new(database))))
    }

    /// The rows as they are now. Later writes do not show in it.
    pub fn snapshot(&self) -> Result<Snapshot, DiskError> {
        let database = self.database()?;
        let table = fenced(&self.path, || Ok(database.begin_read()?.open_table(ROWS)?))?;
        Ok(Snapshot { table, path: Arc::clone(&self.path), _database: database })
    }

    /// Runs `change` as one transaction: all of it is durable when this returns `Ok`.
    /// Writers take turns.
    pub fn write<T, E: From<DiskError>>(
        &self,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (database, path) = (self.database()?, &*self.path);
        let mut failed = true;
        let outcome = fenced(path, || Ok(database.begin_write()?)).map_err(E::from).and_then(|transaction| {
            let (outcome, write_failed) = {
                let table = fenced(path, || Ok(transaction.open_table(ROWS)?))?;
                let mut writer = Writer { table, path, failed: false };
                let outcome = (change(&mut writer), writer.failed);
                fenced_drop(path, writer)?;
                outcome
            };
            let ended = fenced(path, || {
                if outcome.is_ok() { Ok(transaction.commit()?) } else { Ok(transaction.abort()?) }
            });
            failed = write_failed || ended.is_err();
            outcome.and_then(|value| Ok(ended.map(|()| value)?))
        });
        if failed {
            let mut slot = self.database.lock();
            let broken = slot.take_if(|current| Arc::ptr_eq(current, &database));
            let _ = fenced_drop(path, (broken, database));
        }
        outcome
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        // Closing only saves work for the next opening, so its failure needs no report.
        let _ = fenced_drop(&self.path, self.database.get_mut().take());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RealDisk;

    #[test]
    fn a_snapshot_that_outlives_a_failure_cannot_undo_later_writes() {
        let (dir, format) = (tempfile::tempdir().unwrap(), Format { magic: *b"SuretyDB", version: 1 });
        let path = dir.path().join("db");
        Db::create(&RealDisk, &path, format).unwrap();
        let db =
            Db::open(Arc::new(RealDisk), path, DbOptions { format, cache_bytes: 0, verify: true }).unwrap();
        let (snapshot, fail) = (db.snapshot().unwrap(), || db.database.lock().take());
        fail();
        db.write::<_, DiskError>(|writer| writer.put(b"key", &7)).unwrap();
        let later = fail();
        drop((later, snapshot));
        assert_eq!(db.snapshot().unwrap().get(b"key").unwrap(), Some(7));
    }
}
