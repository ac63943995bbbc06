//! An ordered map on disk: redb, over [`Disk`], with a version and a checksum on every row.
//!
//! redb trusts its pages between checks, and may panic on one that has rotted. So every call into
//! it is fenced, and a panic is reported as damage.

mod backend;
mod checked;
mod overlay;
mod rows;

use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use redb::{Database, Durability, ReadableDatabase, TableDefinition};
use surety_env::{Access, At, Disk, DiskError, File};

use self::backend::{Backend, Openings};
use self::checked::{CheckedFile, Checksums};
use self::overlay::Overlay;
pub use self::rows::{Rows, Scan, Snapshot, Writer};
use crate::sealed::Format;

type Bytes = &'static [u8];

const ROWS: TableDefinition<'_, Bytes, Bytes> = TableDefinition::new("rows");
/// The row that holds the format's name and version. Other keys are never empty.
const FORMAT_KEY: &[u8] = b"";
/// The count in [`Openings`] after [`Db::retire`]. No opening has this number, so none reaches the file.
const RETIRED: u64 = u64::MAX;

thread_local! {
    /// Whether this thread is inside [`fenced`].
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

/// How a database has failed.
#[derive(Clone, Debug)]
pub struct Failure {
    /// Whether the file is not what was written. Otherwise the system refused, as when a disk is full.
    pub is_damage: bool,
    /// The error's text.
    pub message: String,
}

/// A database's file, and its first failure. Snapshots and transactions share it.
#[doc(hidden)]
#[derive(Debug)]
pub struct Origin {
    path: PathBuf,
    is_open: AtomicBool,
    is_damaged: AtomicBool,
    failure: OnceLock<Failure>,
}

impl Origin {
    fn new(path: PathBuf) -> Arc<Self> {
        Arc::new(Self { path, is_open: false.into(), is_damaged: false.into(), failure: OnceLock::new() })
    }

    /// Whether opening has succeeded, with any check that it made.
    fn is_open(&self) -> bool {
        self.is_open.load(Ordering::Acquire)
    }

    fn failure(&self) -> Option<&Failure> {
        self.failure.get()
    }

    fn note(&self, error: DiskError) -> DiskError {
        self.is_damaged.fetch_or(error.is_damage(), Ordering::Relaxed);
        self.failure.get_or_init(|| Failure { is_damage: error.is_damage(), message: error.to_string() });
        error
    }

    fn damaged(&self) -> DiskError {
        self.note(DiskError::damaged(&self.path))
    }

    fn refused(&self, error: io::Error) -> DiskError {
        self.note(DiskError::Io { action: "use", path: self.path.clone(), error })
    }
}

/// Runs a call into redb, and notes any failure in `origin`. A panic counts as damage, and so does every
/// error that does not come from the system or from a misuse.
fn fenced<T>(origin: &Origin, call: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, DiskError> {
    let outer = FENCED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(call));
    FENCED.set(outer);
    match outcome {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(redb::Error::Io(error))) if error.raw_os_error().is_some() => Err(origin.refused(error)),
        Ok(Err(
            error @ (redb::Error::PreviousIo | redb::Error::DatabaseClosed | redb::Error::ValueTooLarge(_)),
        )) => Err(origin.refused(io::Error::other(error.to_string()))),
        Ok(Err(_)) | Err(_) => Err(origin.damaged()),
    }
}

fn fenced_drop<T>(origin: &Origin, value: T) -> Result<(), DiskError> {
    fenced(origin, move || {
        drop(value);
        Ok(())
    })
}

fn stamp(database: &Database, format: Format) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    transaction.open_table(ROWS)?.insert(FORMAT_KEY, format.seal(&()).as_slice())?;
    Ok(transaction.commit()?)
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
    /// Where to open the file again after a failed write. `None` if the database stays closed then.
    disk: Option<Arc<dyn Disk>>,
    origin: Arc<Origin>,
    options: DbOptions,
    openings: Openings,
    /// The checksums of the file's pages, from its latest opening for writing. Only [`Self::open`] sets them.
    checksums: Mutex<Checksums>,
    /// Whether the latest opening could only read the file.
    is_read_only: AtomicBool,
    /// `None` after a failed write: its outcome is then learnt from the disk, by opening it again.
    database: Mutex<Option<Arc<Database>>>,
}

impl Db {
    /// Makes an empty database, in place of any file at `path`.
    pub fn create(disk: &dyn Disk, path: &Path, format: Format) -> Result<(), DiskError> {
        disk.replace(path, |file| {
            fenced(&Origin::new(path.to_owned()), || {
                let database =
                    Database::builder().create_with_backend(Backend::new(file, &Openings::default()))?;
                stamp(&database, format)?;
                Ok(database.close()?)
            })
        })
    }

    /// Opens a database. A file that is missing or empty is an error, not an empty database. One that
    /// cannot be written is opened for reading. Every page that is read is as it was on the disk at the
    /// opening, or as it was written since.
    pub fn open(disk: Arc<dyn Disk>, path: PathBuf, options: DbOptions) -> Result<Self, DiskError> {
        Self::closed(Some(disk), path, options).check_format()
    }

    /// Opens a database that another process may be using, and writes nothing to it.
    pub fn open_read_only(disk: &dyn Disk, path: PathBuf, options: DbOptions) -> Result<Self, DiskError> {
        let db = Self::closed(None, path, options);
        *db.database.lock() = Some(db.load_read_only(disk)?);
        db.check_format()
    }

    /// Whether any use has found it damaged.
    pub fn is_damaged(&self) -> bool {
        self.origin.is_damaged.load(Ordering::Relaxed)
    }

    /// Looks for the file of a database from [`Self::open`], and with `is_thorough` reads all of it from the
    /// device. Damage is no error: it shows in [`Self::is_damaged`].
    pub fn check(&self, is_thorough: bool) -> Result<(), DiskError> {
        if let Some(disk) = &self.disk
            && !disk.exists(&self.origin.path)?
        {
            self.condemn();
        }
        match if is_thorough { self.verify() } else { Ok(()) } {
            Err(error) if !error.is_damage() => Err(error),
            _ => Ok(()),
        }
    }

    fn verify(&self) -> Result<(), DiskError> {
        let Origin { path, .. } = &*self.origin;
        // This comes first: after a failed write it opens the file again, which renews the checksums.
        let database = self.database()?;
        let Some(disk) = self.disk.as_ref().filter(|_| !self.is_read_only.load(Ordering::Relaxed)) else {
            return Ok(());
        };
        let checksums = self.checksums.lock().clone();
        let matches = disk.open(path, Access::Uncached).and_then(|file| checksums.match_file(&*file));
        let is_current = self.database.lock().as_ref().is_some_and(|current| Arc::ptr_eq(current, &database));
        fenced_drop(&self.origin, database)?;
        match matches {
            Ok(false) if is_current => Err(self.origin.damaged()),
            Ok(_) => Ok(()),
            Err(error) => Err(self.origin.refused(error)),
        }
    }

    /// Writes its rows into a new database at `path`, if every one of them can be read.
    pub fn copy_to(&self, disk: Arc<dyn Disk>, path: &Path) -> Result<(), DiskError> {
        let source = self.snapshot()?;
        Self::create(&*disk, path, self.options.format)?;
        let copy = Self::open(disk, path.to_owned(), self.options)?;
        let mut next = Some(Vec::new());
        while let Some(from) = next {
            next = copy.write(|writer| rows::copy_some(&source, writer, &from))?;
        }
        Ok(())
    }

    /// Stops it from ever reaching its file again, so that another can take the file's name.
    pub fn retire(&self) {
        let database = self.database.lock().take();
        *self.openings.write() = RETIRED;
        let _ = fenced_drop(&self.origin, database);
    }

    /// As [`Self::open`], but the checksums of its pages are saved on closing. So opening
    /// reads the whole file only if it was not closed, or has changed since. After a
    /// [failure](Self::failure), it must be replaced or opened anew.
    pub fn open_checked(disk: Arc<dyn Disk>, path: PathBuf, options: DbOptions) -> Result<Self, DiskError> {
        let db = Self::closed(None, path, options);
        let file = db.open_file(&*disk, Access::Update)?;
        let file = match CheckedFile::open(disk, file, Arc::clone(&db.origin)) {
            Err(error) if error.raw_os_error().is_none() => return Err(db.origin.damaged()),
            other => other.at("read", &db.origin.path)?,
        };
        let verify = options.verify || file.is_unverified;
        *db.database.lock() = Some(db.load(Box::new(file), verify)?);
        db.check_format()
    }

    /// Makes a database, checked as by [`Self::open_checked`], in an empty file that goes with the
    /// process. Nothing is synced. Errors name `dir`.
    pub fn nameless(file: Box<dyn File>, dir: PathBuf, options: DbOptions) -> Result<Self, DiskError> {
        let db = Self::closed(None, dir, options);
        let database = db.load(Box::new(CheckedFile::nameless(file, Arc::clone(&db.origin))), false)?;
        fenced(&db.origin, || stamp(&database, options.format))?;
        *db.database.lock() = Some(database);
        Ok(db)
    }

    /// How it first failed, if it has: in a call, a snapshot or a scan.
    pub fn failure(&self) -> Option<&Failure> {
        self.origin.failure()
    }

    /// Makes it count as damaged, for a caller that has found it wrong by other means.
    pub fn condemn(&self) {
        self.origin.damaged();
    }

    fn closed(disk: Option<Arc<dyn Disk>>, path: PathBuf, options: DbOptions) -> Self {
        Self {
            disk,
            origin: Origin::new(path),
            options,
            openings: Openings::default(),
            checksums: Mutex::default(),
            is_read_only: AtomicBool::new(false),
            database: Mutex::new(None),
        }
    }

    fn check_format(self) -> Result<Self, DiskError> {
        let stamp = self.snapshot()?.raw(FORMAT_KEY)?.ok_or_else(|| self.origin.damaged())?;
        self.options.format.unseal::<()>(&stamp, &self.origin.path)?;
        self.origin.is_open.store(true, Ordering::Release);
        Ok(self)
    }

    fn open_file(&self, disk: &dyn Disk, access: Access) -> Result<Box<dyn File>, DiskError> {
        let path = &self.origin.path;
        let file = disk.open(path, access).at("open", path)?;
        if file.size().at("open", path)? == 0 { Err(DiskError::empty(path)) } else { Ok(file) }
    }

    fn load(&self, file: Box<dyn File>, verify: bool) -> Result<Arc<Database>, DiskError> {
        fenced(&self.origin, || {
            let database = Database::builder()
                .set_cache_size(self.options.cache_bytes)
                .set_check_integrity_on_open(verify)
                .create_with_backend(Backend::new(file, &self.openings))?;
            Ok(Arc::new(database))
        })
    }

    fn load_read_only(&self, disk: &dyn Disk) -> Result<Arc<Database>, DiskError> {
        let file = Overlay::new(self.open_file(disk, Access::Read)?).at("read", &self.origin.path)?;
        self.is_read_only.store(true, Ordering::Relaxed);
        self.load(Box::new(file), true)
    }

    fn load_writable(&self, disk: &dyn Disk) -> Result<Arc<Database>, DiskError> {
        let file = self.open_file(disk, Access::Update)?;
        // After a failed sync, Linux keeps the pages that it has lost in its cache, and calls them written.
        file.evict();
        let file = CheckedFile::scanned(file, Arc::clone(&self.origin)).at("read", &self.origin.path)?;
        *self.checksums.lock() = file.checksums();
        self.is_read_only.store(false, Ordering::Relaxed);
        self.load(Box::new(file), self.options.verify)
    }

    /// As [`Self::database`], but a file that is open only for reading is first opened again for writing.
    fn writable_database(&self) -> Result<Arc<Database>, DiskError> {
        loop {
            let database = self.database()?;
            if !self.is_read_only.load(Ordering::Relaxed) {
                return Ok(database);
            }
            let disk = self
                .disk
                .as_ref()
                .ok_or_else(|| self.origin.refused(io::ErrorKind::ReadOnlyFilesystem.into()))?;
            let mut slot = self.database.lock();
            if self.is_read_only.load(Ordering::Relaxed) {
                // Try the file first, so that the database stays open for reading if it cannot be written.
                self.open_file(&**disk, Access::Update)?;
                let _ = fenced_drop(&self.origin, (slot.take(), database));
                *slot = Some(self.load_writable(&**disk)?);
            }
        }
    }

    /// The open database. If there is none, this opens the file: for writing if it can, or else for reading.
    fn database(&self) -> Result<Arc<Database>, DiskError> {
        let mut slot = self.database.lock();
        match (&*slot, &self.disk) {
            (Some(database), _) => Ok(Arc::clone(database)),
            (None, _) if *self.openings.read() == RETIRED => Err(self.origin.damaged()),
            (None, Some(disk)) => {
                let database = match self.load_writable(&**disk) {
                    Err(error) if matches!(error, DiskError::Io { .. }) && !error.is_missing() => {
                        self.load_read_only(&**disk).or(Err(error))
                    }
                    other => other,
                };
                Ok(Arc::clone(slot.insert(database.map_err(|error| self.origin.note(error))?)))
            }
            (None, None) => Err(self.origin.refused(io::Error::other("an earlier write failed"))),
        }
    }

    /// The rows as they are now. Later writes do not show in it.
    pub fn snapshot(&self) -> Result<Snapshot, DiskError> {
        let database = self.database()?;
        let table = fenced(&self.origin, || Ok(database.begin_read()?.open_table(ROWS)?))?;
        Ok(Snapshot { table, origin: Arc::clone(&self.origin), _database: database })
    }

    /// Runs `change` as one transaction: all of it is durable when this returns `Ok`.
    /// Writers take turns.
    pub fn write<T, E: From<DiskError>>(
        &self,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact(Durability::Immediate, change)
    }

    /// As [`Self::write`], without a sync. A crash undoes it, whole, unless a later [`Self::write`] has ended.
    pub fn write_lazily<T, E: From<DiskError>>(
        &self,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact(Durability::None, change)
    }

    fn transact<T, E: From<DiskError>>(
        &self,
        durability: Durability,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let database = self.writable_database()?;
        let origin = &*self.origin;
        let mut failed = true;
        let begin = || {
            let mut transaction = database.begin_write()?;
            transaction.set_durability(durability)?;
            Ok(transaction)
        };
        let outcome = fenced(origin, begin).map_err(E::from).and_then(|transaction| {
            let (outcome, write_failed) = {
                let table = fenced(origin, || Ok(transaction.open_table(ROWS)?))?;
                let mut writer = Writer { table, origin, failed: false };
                let outcome = change(&mut writer);
                let write_failed = writer.failed;
                fenced_drop(origin, writer)?;
                (outcome, write_failed)
            };
            let ended = fenced(origin, || {
                if outcome.is_ok() { Ok(transaction.commit()?) } else { Ok(transaction.abort()?) }
            });
            failed = write_failed || ended.is_err();
            outcome.and_then(|value| Ok(ended.map(|()| value)?))
        });
        if failed {
            let mut slot = self.database.lock();
            let broken = slot.take_if(|current| Arc::ptr_eq(current, &database));
            let _ = fenced_drop(origin, (broken, database));
        }
        outcome
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        // Closing only saves work for the next opening, so its failure needs no report.
        let _ = fenced_drop(&self.origin, self.database.get_mut().take());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use surety_env::RealDisk;

    #[test]
    fn a_snapshot_that_outlives_a_failure_cannot_undo_later_writes() {
        let dir = tempfile::tempdir().unwrap();
        let format = Format { magic: *b"SuretyDB", version: 1 };
        let path = dir.path().join("db");
        Db::create(&RealDisk, &path, format).unwrap();
        let db =
            Db::open(Arc::new(RealDisk), path, DbOptions { format, cache_bytes: 0, verify: true }).unwrap();
        let snapshot = db.snapshot().unwrap();
        let fail = || db.database.lock().take();
        fail();
        db.write::<_, DiskError>(|writer| writer.put(b"key", &7)).unwrap();
        let later = fail();
        drop((later, snapshot));
        assert_eq!(db.snapshot().unwrap().get(b"key").unwrap(), Some(7));
    }
}
