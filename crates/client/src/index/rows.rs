//! The cache's rows as of one head, which outlast damage to the cache.
//!
//! Damage shows only when a page is read, which may be half way through a restore or a stream that
//! cannot start over. So the cache is rebuilt on the spot, and the read goes on in the new one.

use std::sync::{Arc, Weak};

use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use surety_disk::{Rows, Scan, Snapshot};
use surety_env::{DiskError, Runtime, WaitMutex};
use surety_text::NextStep;

use super::Indexer;
use crate::error::{ErrorKind, Result};
use crate::heads::chain::Chain;
use crate::platform::tables;

/// A cache that fails this often in one read is on a disk that keeps nothing.
const REBUILDS_MAX: usize = 2;

pub(crate) struct IndexRows {
    snapshot: RwLock<Arc<Snapshot>>,
    chain: Arc<Chain>,
    unreadable: Arc<[u64]>,
    /// Held while the cache is rebuilt for these rows.
    rebuilding: WaitMutex<()>,
    /// The rows may outlive the device.
    indexer: Weak<Indexer>,
    runtime: Runtime,
}

impl IndexRows {
    pub(super) fn new(
        indexer: &Indexer,
        snapshot: Snapshot,
        chain: Arc<Chain>,
        unreadable: Arc<[u64]>,
    ) -> Self {
        let snapshot = RwLock::new(Arc::new(snapshot));
        Self {
            snapshot,
            chain,
            unreadable,
            rebuilding: WaitMutex::default(),
            indexer: indexer.of_device.clone(),
            runtime: Runtime::current(),
        }
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        let mut rebuilds = 0;
        loop {
            let snapshot = self.snapshot();
            match snapshot.get(key) {
                Ok(value) => return Ok(value),
                Err(error) => self.recover(&snapshot, error, &mut rebuilds)?,
            }
        }
    }

    /// The rows whose keys start with `prefix`, in order, from the key `from` on.
    pub(crate) fn scan<'a, T: DeserializeOwned + 'a>(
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
