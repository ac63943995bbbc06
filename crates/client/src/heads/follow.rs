//! Following the vault's chain of heads into the cache, and noticing when it goes back.

use std::sync::atomic::Ordering::Relaxed;

use surety_disk::{Db, Rows, Snapshot};
use surety_env::{DiskError, WaitMutexGuard, unix_seconds};
use surety_protocol::{Reply, Request, SignedHead, StoredHead};

use super::Heads;
use super::chain::{Chain, Format, rolled_back, stored_head};
use crate::error::{Result, unexpected};
use crate::platform::Pace;
use crate::platform::tables::{self, CHAIN, CHAIN_TABLES, HEADS, INDEX_TABLES, PENDING};

/// Bounds on the list of addresses that a node gives, since the home stores it.
const ADDRESSES_MAX: usize = 48;
const ADDRESS_BYTES_MAX: usize = 300;
/// Heads are kept this far back even across a checkpoint, so that they can be published again.
pub(crate) const SPARE_HEADS: u64 = 256;
/// A cache is replaced at most twice in a row: in the home, and then elsewhere.
const REPLACEMENTS_MAX: usize = 2;

/// Held while the cache is brought up to date. Functions that write heads or commits into it ask for this.
///
/// No head can be made meanwhile, since that needs the lock too.
pub(crate) struct CacheLock<'a> {
    _guard: WaitMutexGuard<'a, ()>,
}

impl Heads {
    pub(crate) fn lock_cache(&self) -> CacheLock<'_> {
        CacheLock { _guard: self.catching_up.lock() }
    }

    /// The chain as this device last saw it.
    pub(crate) fn cached_chain(&self) -> Chain {
        self.last_chain.lock().clone()
    }

    /// The number of the newest checkpoint that this device has seen.
    #[cfg(feature = "mount")]
    pub(crate) fn cached_checkpoint(&self) -> u64 {
        self.last_chain.lock().checkpoint
    }

    /// The vault's format, as this device last saw it.
    pub(crate) fn cached_format(&self) -> Format {
        self.last_chain.lock().format(&self.keyring)
    }

    /// Fetches and checks the heads that are new.
    pub(crate) fn sync_heads(&self) -> Result<Chain> {
        self.refill_cache(|lock| self.follow(lock))
    }

    /// Runs `work`, which brings the cache up to date, while nothing else does. If the cache fails, it
    /// is replaced and `work` starts over.
    pub(crate) fn refill_cache<T>(&self, work: impl Fn(&CacheLock<'_>) -> Result<T>) -> Result<T> {
        let lock = self.lock_cache();
        let mut replacements = 0..REPLACEMENTS_MAX;
        loop {
            self.cache.replace_if_failed(&self.home)?;
            match work(&lock) {
                Err(_) if self.cache.has_failed() && replacements.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// Shows `read` the newest chain, and the rows of its heads.
    pub(crate) fn read_heads<T>(&self, read: impl Fn(&Chain, &Snapshot) -> Result<T>) -> Result<T> {
        self.refill_cache(|lock| read(&self.follow(lock)?, &self.cache.db().snapshot()?))
    }

    /// Runs `work` on rows of the cache that no commit gives. A cache that fails is replaced, and
    /// `work` then starts over without those rows.
    pub(crate) fn with_cache<T>(&self, mut work: impl FnMut(&Db) -> Result<T>) -> Result<T> {
        let mut replacements = 0..REPLACEMENTS_MAX;
        loop {
            let db = self.cache.db();
            match work(&db) {
                Err(_) if db.failure().is_some() && replacements.next().is_some() => self.sync_heads()?,
                outcome => return outcome,
            };
        }
    }

    /// As [`Self::sync_heads`], for a caller that has the lock.
    pub(crate) fn follow(&self, _: &CacheLock<'_>) -> Result<Chain> {
        // What was seen is read first: a head that another process sees later proves nothing here.
        let seen = self.home.seen()?;
        let mut chain = self.cached_chain().or_read(&self.keyring, &self.cache.db().snapshot()?)?;
        if chain.epoch != seen.epoch {
            chain = Chain { epoch: seen.epoch, ..Chain::default() };
            self.cache.db().write(|writer| {
                CHAIN_TABLES.iter().chain(&INDEX_TABLES).try_for_each(|table| writer.remove_all(table))?;
                writer.put(CHAIN, &chain)
            })?;
        }
        loop {
            let Reply::Heads { tip, heads, mut addresses, epoch, signing_key } =
                self.remote.call(&Request::Heads(chain.tip.number))?
            else {
                return unexpected();
            };
            self.follow_cluster_key(signing_key)?;
            self.require_epoch(epoch)?;
            addresses.retain(|address| address.len() < ADDRESS_BYTES_MAX);
            addresses.truncate(ADDRESSES_MAX);
            if !self.remote.is_redirected && addresses != seen.addresses {
                self.remote.link.add_addresses(&addresses);
                // Without them this device can still reach the nodes that its key names.
                let _ = self.home.change_seen(|seen| seen.addresses = addresses);
            }
            if heads.is_empty() && tip != chain.tip {
                return rolled_back(chain.tip, tip);
            }
            self.extend(&mut chain, &heads, Pace::Eager)?;
            if chain.tip == tip {
                break;
            }
        }
        // Another process of this home may have followed the heads, or they were read just after a rotation.
        if chain.tip != self.last_chain.lock().tip {
            self.require_epoch(chain.live.batches().map(|batch| batch.epoch()).max().unwrap_or_default())?;
        }
        if !chain.contains(&self.cache.db().snapshot()?, seen.tip)? {
            return rolled_back(seen.tip, chain.tip);
        }
        self.last_chain.lock().clone_from(&chain);
        self.scopes_of(&chain);
        if chain.tip != seen.tip {
            self.remember(&chain, Pace::Eager)?;
        }
        Ok(chain)
    }

    fn remember(&self, chain: &Chain, pace: Pace) -> Result<()> {
        self.home.change_seen_at(pace, |seen| {
            seen.is_version_2 = chain.format(&self.keyring) == Format::Two;
            if seen.epoch == chain.epoch && seen.tip.number < chain.tip.number {
                seen.tip = chain.tip;
                seen.lost = seen.lost.intersection(&chain.live);
            }
        })
    }

    fn extend(&self, chain: &mut Chain, heads: &[StoredHead], pace: Pace) -> Result<()> {
        if heads.is_empty() {
            return Ok(());
        }
        let since = chain.tip.number;
        pace.write(&self.cache.db(), |writer| {
            let mut last = None;
            for stored in heads {
                let head = chain.advance(&self.keyring, &stored.signed)?;
                let tip = chain.tip;
                if head.checkpoint {
                    writer.remove_all(PENDING)?;
                    self.cache.needs_compaction.store(true, Relaxed);
                    let spare = tables::numbered(HEADS, tip.number.saturating_sub(SPARE_HEADS));
                    let old = writer.scan::<serde::de::IgnoredAny>(HEADS).map(|row| row.map(|(key, _)| key));
                    let old: Vec<Vec<u8>> = old
                        .take_while(|key| !key.as_ref().is_ok_and(|key| *key >= spare))
                        .collect::<Result<_, DiskError>>()?;
                    old.iter().try_for_each(|key| writer.remove(key))?;
                }
                writer.put(&tables::numbered(HEADS, tip.number), stored)?;
                writer.put(&tables::numbered(PENDING, tip.number), &tip.number)?;
                last = Some(head);
            }
            last.map_or(Ok(()), |head| head.check_root(&chain.live))?;
            if chain.is_due_for_saving(since) { Ok(writer.put(CHAIN, chain)?) } else { Ok(()) }
        })
    }

    /// Enters a head that has won its swap, without asking the node.
    pub(crate) fn enter_own(&self, lock: &CacheLock<'_>, signed: SignedHead, pace: Pace) -> Result<()> {
        let enter = |signed: SignedHead| {
            let rows = self.cache.db().snapshot()?;
            let mut chain = self.cached_chain().or_read(&self.keyring, &rows)?;
            if chain.tip != signed.unverified()?.previous {
                return Ok(None);
            }
            // The cluster's time of this head is estimated. The node told its time in whole seconds, so the estimate
            // may be one behind. It is raised by that second if it would be before the last commit.
            let estimate = self.remote.link.cluster_time().unwrap_or_else(unix_seconds);
            let last = stored_head(&rows, chain.tip.number)?;
            let last = last.map(|last| last.signed.unverified().map(|head| head.time.max(last.received)));
            let received = last.transpose()?.unwrap_or(0).clamp(estimate, estimate.saturating_add(1));
            drop(rows);
            self.extend(&mut chain, &[StoredHead { signed, received }], pace)?;
            Ok(Some(chain))
        };
        match enter(signed) {
            Ok(Some(chain)) => {
                self.last_chain.lock().clone_from(&chain);
                self.remember(&chain, pace)
            }
            Err(error) if !self.cache.has_failed() => Err(error),
            // The cache has gone on, or is of no use. The head must be remembered all the same.
            Ok(None) | Err(_) => {
                self.cache.replace_if_failed(&self.home).and_then(|()| self.follow(lock)).map(drop)
            }
        }
    }
}
