//! An ordered map on disk: redb, over [`Disk`], with a version and a checksum on every row.
//!
//! redb trusts its pages between checks, and may panic on one that has rotted. So every call into
//! it is fenced, and a panic is reported as damage. A rotted key would pass for a missing row, so
//! a row counts as missing only if the keys on both sides of its place are sound.

use std::cell::Cell;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{BackendError, Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde::Serialize;
use serde::de::DeserializeOwned;
use surety_sketch::hash::{xxh3_64, xxh3_64_with_seed};

use crate::sealed::Format;
use crate::{Access, At, Disk, DiskError, File};

type Bytes = &'static [u8];
type RawRows = VecDeque<(Vec<u8>, Vec<u8>)>;

const ROWS: TableDefinition<'_, Bytes, Bytes> = TableDefinition::new("rows");
/// The row that holds the format's name and version. Other keys are never empty.
const FORMAT_KEY: &[u8] = b"";
/// A scan reads ahead by 8 rows, and then by twice as many each time, up to these.
const PAGE_ROWS_MAX: usize = 512;
const PAGE_BYTES_MAX: usize = 1 << 20;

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

#[derive(Debug)]
struct Backend(Box<dyn File>);

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if self.0.read_at(offset, out)? < out.len() {
            Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof))?;
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.0.set_size(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_at(offset, data)?)
    }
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
    /// `None` after a failed write: its outcome is then learnt from the disk, by opening it again.
    database: Mutex<Option<Arc<Database>>>,
}

impl Db {
    /// Makes an empty database, in place of any file at `path`.
    pub fn create(disk: &dyn Disk, path: &Path, format: Format) -> Result<(), DiskError> {
        disk.replace(path, |file| {
            fenced(path, || {
                let database = Database::builder().create_with_backend(Backend(file))?;
                let transaction = database.begin_write()?;
                transaction.open_table(ROWS)?.insert(FORMAT_KEY, format.seal(&()).as_slice())?;
                transaction.commit()?;
                Ok(database.close()?)
            })
        })
    }

    /// Opens a database. A file that is missing or empty is an error, not an empty database.
    pub fn open(disk: Arc<dyn Disk>, path: PathBuf, options: DbOptions) -> Result<Self, DiskError> {
        let db = Self { disk, path: path.into(), options, database: Mutex::new(None) };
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
                .create_with_backend(Backend(file))?)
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

/// Reading rows, in a [`Snapshot`] or inside a transaction.
pub trait Rows {
    #[doc(hidden)]
    fn source(&self) -> (&impl ReadableTable<Bytes, Bytes>, &Path);

    #[doc(hidden)]
    fn raw(&self, key: &[u8]) -> Result<Option<Vec<u8>>, DiskError> {
        let (table, path) = self.source();
        let row = fenced(path, || Ok(table.get(key)?.map(|value| value.value().to_vec())))?;
        if row.is_none() && read_page(self, key, key, 1)?.front().is_some_and(|(next, _)| next == key) {
            return Err(DiskError::damaged(path));
        }
        Ok(row)
    }

    /// The value under `key`.
    fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, DiskError> {
        self.raw(key)?.map(|row| decode(key, &row, self.source().1)).transpose()
    }

    /// The rows whose keys start with `prefix`, in order.
    fn scan<T: DeserializeOwned>(&self, prefix: &[u8]) -> Scan<'_, Self, T> {
        Scan {
            rows: self,
            prefix: prefix.to_vec(),
            next: Some(prefix.to_vec()),
            page: RawRows::new(),
            page_rows: 8,
            value: PhantomData,
        }
    }
}

fn checksum(key: &[u8], body: &[u8]) -> [u8; 8] {
    xxh3_64_with_seed(body, xxh3_64(key)).to_le_bytes()
}

fn key_check(key: &[u8]) -> [u8; 4] {
    (xxh3_64(key) as u32).to_le_bytes()
}

fn is_sound(key: &[u8], row: &[u8]) -> bool {
    key == FORMAT_KEY || row.starts_with(&key_check(key))
}

fn decode<T: DeserializeOwned>(key: &[u8], row: &[u8], path: &Path) -> Result<T, DiskError> {
    row.split_last_chunk()
        .filter(|(body, sum)| checksum(key, body) == **sum)
        .and_then(|(body, _)| rmp_serde::from_slice(body.strip_prefix(&key_check(key))?).ok())
        .ok_or_else(|| DiskError::damaged(path))
}

/// The result of [`Db::snapshot`].
pub struct Snapshot {
    table: redb::ReadOnlyTable<Bytes, Bytes>,
    path: Arc<Path>,
    _database: Arc<Database>,
}

impl Rows for Snapshot {
    fn source(&self) -> (&impl ReadableTable<Bytes, Bytes>, &Path) {
        (&self.table, &self.path)
    }
}

/// A transaction in progress. It reads its own writes.
pub struct Writer<'a> {
    table: redb::Table<'a, Bytes, Bytes>,
    path: &'a Path,
    failed: bool,
}

impl Rows for Writer<'_> {
    fn source(&self) -> (&impl ReadableTable<Bytes, Bytes>, &Path) {
        (&self.table, self.path)
    }
}

impl Writer<'_> {
    /// Sets the value under `key`.
    pub fn put<T: Serialize + ?Sized>(&mut self, key: &[u8], value: &T) -> Result<(), DiskError> {
        let mut row = key_check(key).to_vec();
        rmp_serde::encode::write(&mut row, value).expect("stored types serialise into memory");
        row.extend(checksum(key, &row));
        fenced(self.path, || Ok(self.table.insert(key, row.as_slice()).map(drop)?))
            .inspect_err(|_| self.failed = true)
    }

    /// Removes the row under `key`, if there is one.
    pub fn remove(&mut self, key: &[u8]) -> Result<(), DiskError> {
        fenced(self.path, || Ok(self.table.remove(key).map(drop)?)).inspect_err(|_| self.failed = true)
    }

    /// Removes the rows whose keys start with `prefix`, which must not be empty.
    pub fn remove_all(&mut self, prefix: &[u8]) -> Result<(), DiskError> {
        loop {
            let page = read_page(self, prefix, prefix, PAGE_ROWS_MAX)?;
            if page.is_empty() {
                return Ok(());
            }
            page.iter().try_for_each(|(key, _)| self.remove(key))?;
        }
    }
}

fn read_page<R: Rows + ?Sized>(
    rows: &R,
    prefix: &[u8],
    from: &[u8],
    limit: usize,
) -> Result<RawRows, DiskError> {
    let (table, path) = rows.source();
    let (page, sound) = fenced(path, || {
        let (mut page, mut bytes) = (RawRows::new(), 0);
        let before = table.range(..from)?.next_back().transpose()?;
        let mut sound =
            before.is_none_or(|(key, row)| key.value() < from && is_sound(key.value(), row.value()));
        for row in table.range(from..)?.take(limit) {
            let (key, value) = row?;
            sound &= key.value() >= from && is_sound(key.value(), value.value());
            if !key.value().starts_with(prefix) || bytes > PAGE_BYTES_MAX {
                break;
            }
            bytes += value.value().len();
            page.push_back((key.value().to_vec(), value.value().to_vec()));
        }
        Ok((page, sound))
    })?;
    // Keys out of order could send a scan round in circles.
    let ordered = [from].into_iter().chain(page.iter().map(|(key, _)| key.as_slice())).is_sorted();
    if sound && ordered { Ok(page) } else { Err(DiskError::damaged(path)) }
}

/// The result of [`Rows::scan`].
pub struct Scan<'a, R: ?Sized, T> {
    rows: &'a R,
    prefix: Vec<u8>,
    next: Option<Vec<u8>>,
    page: RawRows,
    page_rows: usize,
    value: PhantomData<fn() -> T>,
}

impl<R: Rows + ?Sized, T> Scan<'_, R, T> {
    /// Goes on from the first key that is not less than `key`.
    pub fn starting_at(mut self, key: &[u8]) -> Self {
        self.next = Some(key.max(&self.prefix).to_vec());
        self.page.clear();
        self
    }
}

impl<R: Rows + ?Sized, T: DeserializeOwned> Iterator for Scan<'_, R, T> {
    type Item = Result<(Vec<u8>, T), DiskError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.page.is_empty() {
            self.page = match read_page(self.rows, &self.prefix, &self.next.take()?, self.page_rows) {
                Ok(page) => page,
                Err(error) => return Some(Err(error)),
            };
            self.next = self.page.back().map(|(key, _)| [key.as_slice(), &[0]].concat());
            self.page_rows = (2 * self.page_rows).min(PAGE_ROWS_MAX);
        }
        let (key, row) = self.page.pop_front()?;
        Some(decode(&key, &row, self.rows.source().1).map(|value| (key, value)))
    }
}
