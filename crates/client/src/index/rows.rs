//! The index's rows as of one head: those of the cache, over those of a paged checkpoint.
//!
//! Damage to the cache shows only when a page is read, which may be half way through a restore or a stream that
//! cannot start over. So the cache is rebuilt on the spot, and the read goes on in the new one.

use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;
use surety_disk::{Rows, Scan, Snapshot};
use surety_env::{DiskError, Runtime, WaitMutex};
use surety_text::NextStep;

use super::Indexer;
use super::paged::reader::PagedRows;
use crate::error::{ErrorKind, Result};
use crate::heads::chain::Chain;
use crate::platform::tables;

/// A cache that fails this often in one read is on a disk that keeps nothing.
const REBUILDS_MAX: usize = 2;

pub(crate) struct IndexRows {
    snapshot: RwLock<Arc<Snapshot>>,
    paged: Option<PagedRows>,
    chain: Arc<Chain>,
    unreadable: Arc<[u64]>,
    /// Held while the cache is rebuilt for these rows.
    rebuilding: WaitMutex<()>,
    /// The rows after a later prune, once that has deleted a page of these.
    successor: Mutex<Option<Arc<IndexRows>>>,
    /// The rows may outlive the device.
    indexer: Weak<Indexer>,
    runtime: Runtime,
}

/// Two scans as one, in order. Of two rows with one key, the `newer` counts.
fn merge<T>(
    newer: impl Iterator<Item = Result<(Vec<u8>, T)>>,
    older: impl Iterator<Item = Result<(Vec<u8>, T)>>,
) -> impl Iterator<Item = Result<(Vec<u8>, T)>> {
    let mut newer = newer.peekable();
    let mut older = older.peekable();
    std::iter::from_fn(move || match (newer.peek(), older.peek()) {
        (Some(Ok((new, _))), Some(Ok((old, _)))) if new == old => older.next().and(newer.next()),
        (Some(Ok((new, _))), Some(Ok((old, _)))) if new < old => newer.next(),
        (Some(Err(_)), _) | (_, None) => newer.next(),
        _ => older.next(),
    })
}

impl IndexRows {
    pub(super) fn new(
        indexer: &Indexer,
        snapshot: Snapshot,
        paged: Option<PagedRows>,
        chain: Arc<Chain>,
        unreadable: Arc<[u64]>,
    ) -> Self {
        let snapshot = RwLock::new(Arc::new(snapshot));
        Self {
            snapshot,
            paged,
            chain,
            unreadable,
            rebuilding: WaitMutex::default(),
            successor: Mutex::default(),
            indexer: indexer.of_device.clone(),
            runtime: Runtime::current(),
        }
    }

    /// The checkpoint's rows, if it is paged.
    pub(crate) fn paged(&self) -> Option<&PagedRows> {
        self.paged.as_ref()
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        match (self.get_cached(key)?, self.paged().filter(|_| tables::is_paged(key))) {
            (None, Some(paged)) => paged.get(key),
            (row, _) => Ok(row),
        }
    }

    /// A paged checkpoint's row for a chunk, or for a page of a file. One in a lost page is absent, which
    /// makes its files damaged. Such a row says the same in any checkpoint, so a later one will do.
    pub(crate) fn get_paged_content<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        match self.paged().map_or(Ok(None), |paged| paged.get(key)) {
            Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
            Err(error) if error.kind() == ErrorKind::Expired => {
                let Some(later) = self.successor()? else { return Err(error) };
                later.get_cached(key)?.map_or_else(|| later.get_paged_content(key), |row| Ok(Some(row)))
            }
            other => other,
        }
    }

    fn successor(&self) -> Result<Option<Arc<Self>>> {
        let known = self.successor.lock().clone();
        let Some(indexer) = self.indexer.upgrade().filter(|_| known.is_none()) else { return Ok(known) };
        let later = self.runtime.enter(|| indexer.for_new_operation().catch_up())?.rows;
        Ok(Some(Arc::clone(self.successor.lock().insert(later))))
    }

    /// The rows whose keys start with `prefix`, in order, from the key `from` on.
    pub(crate) fn scan<'a, T: DeserializeOwned + 'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> + use<'a, T> {
        let paged = self.paged().filter(|_| tables::is_paged(prefix)).map(|paged| paged.scan(prefix, from));
        merge(self.scan_cached(prefix, from), paged.into_iter().flatten())
    }

    pub(crate) fn get_cached<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let mut rebuilds = 0;
        loop {
            let snapshot = self.snapshot();
            match snapshot.get(key) {
                Ok(value) => return Ok(value),
                Err(error) => self.recover(&snapshot, error, &mut rebuilds)?,
            }
        }
    }

    fn scan_cached<'a, T: DeserializeOwned + 'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> + use<'a, T> {
        let prefix = prefix.to_vec();
        let mut from = from.to_vec();
        let mut snapshot = self.snapshot();
        let mut scan = Scan::new(Arc::clone(&snapshot), &prefix).starting_at(&from);
        let mut rebuilds = 0;
        std::iter::from_fn(move || {
            loop {
                match scan.next()? {
                    Ok((key, value)) => {
                        from.clone_from(&key);
                        from.push(0);
                        // A rebuilt cache may have later commits.
                        if tables::commit_in(&key).is_none_or(|commit| commit <= self.chain.tip.number) {
                            return Some(Ok((key, value)));
                        }
                    }
                    Err(error) => {
                        if let Err(error) = self.recover(&snapshot, error, &mut rebuilds) {
                            return Some(Err(error));
                        }
                        snapshot = self.snapshot();
                        scan = Scan::new(Arc::clone(&snapshot), &prefix).starting_at(&from);
                    }
                }
            }
        })
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Arc::clone(&self.snapshot.read())
    }

    /// Puts a snapshot of a rebuilt cache in the place of `failed`, unless another thread has.
    fn recover(&self, failed: &Arc<Snapshot>, error: DiskError, rebuilds: &mut usize) -> Result<()> {
        *rebuilds += 1;
        let Some(indexer) = self.indexer.upgrade().filter(|_| *rebuilds <= REBUILDS_MAX) else {
            return Err(error.into());
        };
        self.runtime.enter(|| self.rebuild(&indexer, failed))
    }

    fn rebuild(&self, indexer: &Indexer, failed: &Arc<Snapshot>) -> Result<()> {
        let _rebuilding = self.rebuilding.lock();
        if !Arc::ptr_eq(&self.snapshot(), failed) {
            return Ok(());
        }
        let rebuilt = indexer.for_new_operation().catch_up()?;
        if (rebuilt.chain.epoch, rebuilt.chain.checkpoint) != (self.chain.epoch, self.chain.checkpoint) {
            return ErrorKind::Expired
                .fail("the vault was pruned while its cache was being rebuilt; try again");
        }
        let is_newly_lost =
            |commit: &&u64| **commit <= self.chain.tip.number && !self.unreadable.contains(commit);
        if let Some(commit) = rebuilt.unreadable.iter().find(is_newly_lost) {
            // Not `Damaged`, which callers would hold against the one file that they are reading.
            return ErrorKind::Failed
                .fail(format!("the cache is damaged, and so is commit {commit}; run {}", NextStep::Audit));
        }
        *self.snapshot.write() = rebuilt.rows.snapshot();
        Ok(())
    }
}
