//! Reading and writing rows, each with its checksums.
//!
//! A rotted key would pass for a missing row, so a row counts as missing only if the keys on both
//! sides of its place are sound.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::Arc;

use redb::{Database, ReadableTable};
use serde::Serialize;
use serde::de::DeserializeOwned;
use surety_env::DiskError;
use twox_hash::XxHash3_64;

use super::{Bytes, FORMAT_KEY, Origin, fenced};

type RawRows = VecDeque<(Vec<u8>, Vec<u8>)>;

/// A scan reads ahead by this many rows, and then by twice as many each time, up to the two maxima below.
const FIRST_PAGE_ROWS: usize = 8;
const PAGE_ROWS_MAX: usize = 512;
const PAGE_BYTES_MAX: usize = 1 << 20;
/// One transaction of a copy: about 32 MiB.
const COPIED_PAGES_MAX: usize = 32;

/// Reading rows, in a [`Snapshot`] or inside a transaction.
pub trait Rows {
    #[doc(hidden)]
    fn source(&self) -> (&impl ReadableTable<Bytes, Bytes>, &Origin);

    #[doc(hidden)]
    fn raw(&self, key: &[u8]) -> Result<Option<Vec<u8>>, DiskError> {
        let (table, origin) = self.source();
        let row = fenced(origin, || Ok(table.get(key)?.map(|value| value.value().to_vec())))?;
        if row.is_none() && read_page(self, key, key, 1)?.front().is_some_and(|(next, _)| next == key) {
            return Err(origin.damaged());
        }
        Ok(row)
    }

    /// The value under `key`.
    fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, DiskError> {
        self.raw(key)?.map(|row| decode(key, &row, self.source().1)).transpose()
    }

    /// The rows whose keys start with `prefix`, in order.
    fn scan<T: DeserializeOwned>(&self, prefix: &[u8]) -> Scan<&Self, T> {
        Scan::new(self, prefix)
    }
}

fn checksum(key: &[u8], body: &[u8]) -> [u8; 8] {
    XxHash3_64::oneshot_with_seed(XxHash3_64::oneshot(key), body).to_le_bytes()
}

fn key_check(key: &[u8]) -> [u8; 4] {
    (XxHash3_64::oneshot(key) as u32).to_le_bytes()
}

/// The least key that sorts after `key`.
fn key_after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

fn is_sound(key: &[u8], row: &[u8]) -> bool {
    key == FORMAT_KEY || row.starts_with(&key_check(key))
}

fn decode<T: DeserializeOwned>(key: &[u8], row: &[u8], origin: &Origin) -> Result<T, DiskError> {
    row.split_last_chunk()
        .filter(|(body, sum)| checksum(key, body) == **sum)
        .and_then(|(body, _)| rmp_serde::from_slice(body.strip_prefix(&key_check(key))?).ok())
        .ok_or_else(|| origin.damaged())
}

/// The result of [`super::Db::snapshot`].
pub struct Snapshot {
    pub(super) table: redb::ReadOnlyTable<Bytes, Bytes>,
    pub(super) origin: Arc<Origin>,
    pub(super) _database: Arc<Database>,
}

impl Rows for Snapshot {
    fn source(&self) -> (&impl ReadableTable<Bytes, Bytes>, &Origin) {
        (&self.table, &self.origin)
    }
}

/// A transaction in progress. It reads its own writes.
pub struct Writer<'a> {
    pub(super) table: redb::Table<'a, Bytes, Bytes>,
    pub(super) origin: &'a Origin,
    pub(super) failed: bool,
}

impl Rows for Writer<'_> {
    fn source(&self) -> (&impl ReadableTable<Bytes, Bytes>, &Origin) {
        (&self.table, self.origin)
    }
}

impl Writer<'_> {
    /// Sets the value under `key`.
    pub fn put<T: Serialize + ?Sized>(&mut self, key: &[u8], value: &T) -> Result<(), DiskError> {
        let mut row = key_check(key).to_vec();
        rmp_serde::encode::write(&mut row, value).expect("stored types serialise into memory");
        row.extend(checksum(key, &row));
        fenced(self.origin, || Ok(self.table.insert(key, row.as_slice()).map(drop)?))
            .inspect_err(|_| self.failed = true)
    }

    /// Removes the row under `key`, if there is one.
    pub fn remove(&mut self, key: &[u8]) -> Result<(), DiskError> {
        fenced(self.origin, || Ok(self.table.remove(key).map(drop)?)).inspect_err(|_| self.failed = true)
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
    let (table, origin) = rows.source();
    let (page, sound) = fenced(origin, || {
        let mut page = RawRows::new();
        let mut bytes = 0;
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
    if sound && ordered { Ok(page) } else { Err(origin.damaged()) }
}

/// Copies the rows from the key `from` on, as many as make a transaction. Returns where to go on.
pub(super) fn copy_some(
    source: &Snapshot,
    target: &mut Writer<'_>,
    from: &[u8],
) -> Result<Option<Vec<u8>>, DiskError> {
    let mut next = from.to_vec();
    for _ in 0..COPIED_PAGES_MAX {
        let page = read_page(source, &[], &next, PAGE_ROWS_MAX)?;
        let Some((last, _)) = page.back() else { return Ok(None) };
        next = key_after(last);
        for (key, row) in page.iter().filter(|(key, _)| key != FORMAT_KEY) {
            decode::<serde::de::IgnoredAny>(key, row, &source.origin)?;
            fenced(target.origin, || Ok(target.table.insert(key.as_slice(), row.as_slice()).map(drop)?))?;
        }
    }
    Ok(Some(next))
}

/// The result of [`Rows::scan`].
pub struct Scan<R, T> {
    rows: R,
    prefix: Vec<u8>,
    next: Option<Vec<u8>>,
    page: RawRows,
    page_rows: usize,
    value: PhantomData<fn() -> T>,
}

impl<R, T> Scan<R, T> {
    /// As [`Rows::scan`], through any pointer to the rows.
    pub fn new(rows: R, prefix: &[u8]) -> Self {
        let next = Some(prefix.to_vec());
        let page = RawRows::new();
        Self { rows, prefix: prefix.to_vec(), next, page, page_rows: FIRST_PAGE_ROWS, value: PhantomData }
    }

    /// Goes on from the first key that is not less than `key`.
    pub fn starting_at(mut self, key: &[u8]) -> Self {
        self.next = Some(key.max(&self.prefix).to_vec());
        self.page.clear();
        self
    }
}

impl<R: Deref<Target: Rows>, T: DeserializeOwned> Iterator for Scan<R, T> {
    type Item = Result<(Vec<u8>, T), DiskError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.page.is_empty() {
            self.page = match read_page(&*self.rows, &self.prefix, &self.next.take()?, self.page_rows) {
                Ok(page) => page,
                Err(error) => return Some(Err(error)),
            };
            self.next = self.page.back().map(|(key, _)| key_after(key));
            self.page_rows = (2 * self.page_rows).min(PAGE_ROWS_MAX);
        }
        let (key, row) = self.page.pop_front()?;
        Some(decode(&key, &row, self.rows.source().1).map(|value| (key, value)))
    }
}
