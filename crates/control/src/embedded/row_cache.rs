//! The rows that were used last, so that reading one again needs no worker thread.

use parking_lot::Mutex;
use quick_cache::unsync::Cache;

use crate::{Change, Row};

const ROWS_MAX: usize = 1024;
const VALUE_BYTES_MAX: usize = 4096;

/// It never has a row that a write under way may change.
#[derive(Debug)]
pub(super) struct RowCache(Mutex<State>);

#[derive(Debug)]
struct State {
    /// `None` for a key that has no row.
    rows: Cache<String, Option<Row>>,
    writes_begun: u64,
    writes_ended: u64,
}

impl State {
    fn keep(&mut self, key: &str, row: Option<&Row>) {
        if row.is_none_or(|row| row.value.len() <= VALUE_BYTES_MAX) {
            self.rows.insert(key.to_owned(), row.cloned());
        }
    }
}

impl RowCache {
    pub(super) fn new() -> Self {
        Self(Mutex::new(State { rows: Cache::new(ROWS_MAX), writes_begun: 0, writes_ended: 0 }))
    }

    pub(super) fn get(&self, key: &str) -> Option<Option<Row>> {
        self.0.lock().rows.get(key).cloned()
    }

    /// Runs `read`, and keeps its row unless a write was under way at any time.
    pub(super) fn read<E>(
        &self,
        key: &str,
        read: impl FnOnce() -> Result<Option<Row>, E>,
    ) -> Result<Option<Row>, E> {
        let ended_before = self.0.lock().writes_ended;
        let row = read()?;
        let mut state = self.0.lock();
        if state.writes_begun == ended_before {
            state.keep(key, row.as_ref());
        }
        Ok(row)
    }

    /// Runs `write`, which gives the revision at which it has made `changes`, if it has.
    pub(super) fn write<E>(
        &self,
        changes: &[Change],
        write: impl FnOnce() -> Result<Option<u64>, E>,
    ) -> Result<bool, E> {
        let ended_before = self.begin_write(changes);
        let outcome = write();
        let mut state = self.0.lock();
        state.writes_ended += 1;
        let Some(revision) = outcome? else { return Ok(false) };
        let was_alone = state.writes_begun == ended_before + 1;
        for change in changes.iter().filter(|_| was_alone) {
            match change {
                Change::Put(key, value) => {
                    state.rows.remove(key);
                    state.keep(key, Some(&Row { key: key.clone(), value: value.clone(), revision }));
                }
                Change::Remove(key) => state.keep(key, None),
                Change::RemoveAll(_) => state.rows.clear(),
            }
        }
        Ok(true)
    }

    /// Returns how many writes have ended.
    fn begin_write(&self, changes: &[Change]) -> u64 {
        let mut state = self.0.lock();
        state.writes_begun += 1;
        for change in changes {
            match change {
                Change::Put(key, _) | Change::Remove(key) => drop(state.rows.remove(key)),
                Change::RemoveAll(_) => state.rows.clear(),
            }
        }
        state.writes_ended
    }

    /// For a caller that keeps all reads and writes out.
    pub(super) fn clear(&self) {
        self.0.lock().rows.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(revision: u64) -> Option<Row> {
        Some(Row { key: "k".into(), value: Vec::new(), revision })
    }

    fn put(cache: &RowCache, write: impl FnOnce() -> Result<Option<u64>, ()>) {
        let _ = cache.write(&[Change::Put("k".into(), Vec::new())], write);
    }

    fn revision(cache: &RowCache) -> Option<u64> {
        Some(cache.get("k")??.revision)
    }

    #[test]
    fn a_row_is_kept_only_if_no_other_write_can_have_changed_it() {
        let cache = RowCache::new();
        cache.read("k", || Ok::<_, ()>(row(1))).unwrap();
        assert_eq!(revision(&cache), Some(1));
        put(&cache, || {
            cache.read("k", || Ok::<_, ()>(row(1))).unwrap();
            assert_eq!(revision(&cache), None);
            Ok(Some(2))
        });
        assert_eq!(revision(&cache), Some(2));

        let overtaken = || {
            put(&cache, || Ok(Some(3)));
            Ok::<_, ()>(row(2))
        };
        cache.read("k", overtaken).unwrap();
        assert_eq!(revision(&cache), Some(3));

        put(&cache, || {
            put(&cache, || Ok(Some(5)));
            Ok(Some(4))
        });
        assert_eq!(revision(&cache), None);

        put(&cache, || Ok(Some(6)));
        put(&cache, || Err(()));
        assert_eq!(revision(&cache), None);
    }
}
