//! The cache's rows as of one head, which outlast damage to the cache.
//!
//! Damage shows only when a page is read, which may be half way through a restore or a stream that
//! cannot start over. So the cache is rebuilt on the spot, and the read goes on in the new one.

use std::sync::{Arc, Weak};

use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use surety_disk::{Rows, Scan, Snapshot};
use surety_env::DiskError;
use tokio::runtime::Handle;

use crate::device::{Device, Session};
use crate::error::{ErrorKind, Result};
use crate::heads::chain::Chain;
use crate::platform::tables;

/// A cache that fails this often in one read is on a disk that keeps nothing.
const REBUILDS_MAX: usize = 2;

pub(crate) struct IndexRows {
    snapshot: RwLock<Arc<Snapshot>>,
    chain: Arc<Chain>,
    unreadable: Arc<[u64]>,
    device: Weak<Device>,
    runtime: Handle,
}

impl IndexRows {
    pub(super) fn new(
        session: &Session,
        snapshot: Snapshot,
        chain: Arc<Chain>,
        unreadable: Arc<[u64]>,
    ) -> Self {
        let snapshot = RwLock::new(Arc::new(snapshot));
        Self { snapshot, chain, unreadable, device: session.weak_device(), runtime: session.runtime.clone() }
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
        let (prefix, mut from) = (prefix.to_vec(), from.to_vec());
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
        let Some(device) = self.device.upgrade().filter(|_| *rebuilds <= REBUILDS_MAX) else {
            return Err(error.into());
        };
        let mut snapshot = self.snapshot.write();
        if !Arc::ptr_eq(&snapshot, failed) {
            return Ok(());
        }
        let rebuilt = Session::new(device, self.runtime.clone()).catch_up()?;
        if (rebuilt.chain.epoch, rebuilt.chain.checkpoint) != (self.chain.epoch, self.chain.checkpoint) {
            return ErrorKind::Expired
                .fail("the vault was pruned while its cache was being rebuilt; try again");
        }
        let is_newly_lost =
            |commit: &&u64| **commit <= self.chain.tip.number && !self.unreadable.contains(commit);
        if let Some(commit) = rebuilt.unreadable.iter().find(is_newly_lost) {
            // Not `Damaged`, which callers would hold against the one file that they are reading.
            return ErrorKind::Failed
                .fail(format!("the cache is damaged, and so is commit {commit}; run `surety audit`"));
        }
        *snapshot = rebuilt.rows.snapshot();
        Ok(())
    }
}
