//! Following the vault's chain of heads, and noticing when it goes back.

use serde::{Deserialize, Serialize};
use surety_disk::{Db, Rows, Snapshot};
use surety_env::{DiskError, unix_seconds};
use surety_parity::{Levels, Note};
use surety_proof::Digest;
use surety_protocol::{Head, HeadError, Reply, Request, Role, SignedHead, StoredHead, Tip, decode, encode};
use surety_sketch::RangeTree;

use crate::device::{Device, Session};
use crate::error::{ErrorKind, Result, unexpected};
use crate::platform::cache::idle_caches;
use crate::platform::tables::{self, ALL_TABLES, CHAIN, HEADS, PENDING};

/// The version of a head's note on parity, and of the code itself. It is the note's first byte.
const NOTE_VERSION: u8 = 1;
const ANCESTOR_BYTES: usize = 8;
const ANCESTORS_MAX: usize = Head::ANCESTORS_MAX;
const ADDRESSES_MAX: usize = 48;
const ADDRESS_BYTES_MAX: usize = 300;
/// Heads are kept this far back even across a checkpoint, so that they can be published again.
const SPARE_HEADS: u64 = 256;
/// A cache is replaced at most twice in a row: in the home, and then elsewhere.
const REPLACEMENTS_MAX: usize = 2;

/// The chain as far as the cache has it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Chain {
    pub epoch: u64,
    pub tip: Tip,
    /// The number of the newest checkpoint, or 0.
    pub checkpoint: u64,
    pub live: RangeTree,
    pub levels: Levels,
}

impl Chain {
    pub(crate) fn read(rows: &impl Rows) -> Result<Self> {
        Ok(rows.get(CHAIN)?.unwrap_or_default())
    }

    /// The live blocks that are not there for parity's sake alone.
    pub(crate) fn usable(&self) -> RangeTree {
        self.live.difference(&self.levels.overhead())
    }

    /// Follows one more head, if a device of the vault signed it and it comes next. The caller checks
    /// the root of the last.
    pub(crate) fn advance(&mut self, device: &Device, signed: &SignedHead) -> Result<Head> {
        let head = signed.verify(&device.keys.owner, device.keys.tenant)?;
        let tip = signed.tip(&head);
        if !descends(&head, self.tip) {
            return rolled_back(self.tip, tip);
        }
        if head.added.ranges().any(|range| range.indexes().end > device.params.batch_blocks_max()) {
            return Err(HeadError::Ranges.into());
        }
        self.apply(&head, signed.signer.role == Role::Owner, device.params.block_bytes())?;
        self.tip = tip;
        if head.checkpoint {
            self.checkpoint = tip.number;
        }
        Ok(head)
    }

    /// Follows `head`, but for its tip.
    fn apply(&mut self, head: &Head, by_owner: bool, block_bytes: usize) -> Result<()> {
        let fresh = (!by_owner).then(|| head.added.difference(&self.live));
        head.apply(&mut self.live);
        if head.checkpoint {
            self.levels = Levels::default();
        }
        match fresh {
            _ if head.parity.is_empty() => {}
            None => self.levels.apply(note(head)?, &self.live, block_bytes),
            // An append key is not believed, or it could lock the owner out. Its blocks count as unprotected.
            Some(fresh) => self.levels.apply_untrusted(note(head).unwrap_or_default(), fresh, block_bytes),
        }
        Ok(())
    }

    /// Whether `tip` is one of the chain's heads, as far as can be told.
    fn contains(&self, rows: &impl Rows, tip: Tip) -> Result<bool> {
        if tip.number >= self.tip.number || tip.number == 0 {
            return Ok(tip == self.tip || tip.number == 0);
        }
        match stored_head(rows, tip.number)? {
            Some(stored) => Ok(stored.signed.hash() == tip.hash),
            None => Ok(head(rows, self.checkpoint)?.is_some_and(|checkpoint| descends(&checkpoint, tip))),
        }
    }

    /// The `ancestors` of a checkpoint that follows the tip.
    fn ancestors(&self, rows: &impl Rows) -> Result<Vec<u8>> {
        let first = self.checkpoint.max(self.tip.number.saturating_sub(ANCESTORS_MAX as u64));
        let earlier = head(rows, first)?.filter(|head| head.checkpoint);
        let mut ancestors = earlier.map(|checkpoint| checkpoint.ancestors).unwrap_or_default();
        for row in rows.scan::<StoredHead>(HEADS).starting_at(&tables::numbered(HEADS, first)) {
            ancestors.extend(&row?.1.signed.hash().0[..ANCESTOR_BYTES]);
        }
        Ok(ancestors.split_off(ancestors.len().saturating_sub(ANCESTORS_MAX * ANCESTOR_BYTES)))
    }
}

/// What `head` changes in the vault's parity.
pub(crate) fn note(head: &Head) -> Result<Note> {
    let (number, Some((&version, bytes))) = (head.number(), head.parity.split_first()) else {
        return Ok(Note::default());
    };
    if version > NOTE_VERSION {
        return ErrorKind::Failed.fail(format!(
            "commit {number} has parity format version {version} and this release reads up to {NOTE_VERSION}; upgrade Surety"
        ));
    }
    decode(bytes).ok_or_else(|| {
        ErrorKind::Failed.because(format!("commit {number} describes its parity wrongly; upgrade Surety"))
    })
}

pub(crate) fn stored_head(rows: &impl Rows, number: u64) -> Result<Option<StoredHead>> {
    Ok(rows.get(&tables::numbered(HEADS, number))?)
}

fn head(rows: &impl Rows, number: u64) -> Result<Option<Head>> {
    Ok(stored_head(rows, number)?.map(|stored| stored.signed.unverified()).transpose()?)
}

/// Whether `head` can come after `tip`: directly, or as a checkpoint that does not deny it.
fn descends(head: &Head, tip: Tip) -> bool {
    if tip.number >= head.previous.number || !head.checkpoint {
        return tip == head.previous;
    }
    let listed =
        head.ancestors.rchunks_exact(ANCESTOR_BYTES).nth((head.previous.number - tip.number) as usize);
    tip.number == 0 || listed.is_none_or(|listed| tip.hash.0.starts_with(listed))
}

fn rolled_back<T>(seen: Tip, offered: Tip) -> Result<T> {
    let (seen, offered) = (seen.number, offered.number);
    let how =
        if offered < seen { format!("is at commit {offered}") } else { "has another history".to_owned() };
    ErrorKind::RolledBack.fail(format!(
        "the vault was rolled back: this device has seen commit {seen}, and the cluster {how}. \
         Run `surety head republish` to publish the newer commits again, or `surety head accept` to give them up"
    ))
}

impl Session {
    /// The chain as this device last saw it.
    pub(crate) fn cached_chain(&self) -> Chain {
        self.last_chain.lock().clone()
    }

    /// Fetches and checks the heads that are new.
    pub(crate) fn sync_heads(&self) -> Result<Chain> {
        self.refill_cache(|| self.follow())
    }

    /// Runs `work`, which brings the cache up to date, while nothing else does. If the cache fails, it
    /// is replaced and `work` starts over.
    pub(crate) fn refill_cache<T>(&self, work: impl Fn() -> Result<T>) -> Result<T> {
        let _turn = self.catching_up.lock();
        let mut replacements = 0..REPLACEMENTS_MAX;
        loop {
            self.cache.replace_if_failed(&self.home)?;
            match work() {
                Err(_) if self.cache.has_failed() && replacements.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// Shows `read` the newest chain, and the rows of its heads.
    pub(crate) fn read_heads<T>(&self, read: impl Fn(&Chain, &Snapshot) -> Result<T>) -> Result<T> {
        self.refill_cache(|| read(&self.follow()?, &self.cache.db().snapshot()?))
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

    /// As [`Self::sync_heads`], inside [`Self::refill_cache`].
    pub(crate) fn follow(&self) -> Result<Chain> {
        // What was seen is read first: a head that another process sees later proves nothing here.
        let seen = self.home.seen()?;
        let mut chain = Chain::read(&self.cache.db().snapshot()?)?;
        if chain.epoch != seen.epoch {
            chain = Chain { epoch: seen.epoch, ..Chain::default() };
            self.cache.db().write(|writer| {
                ALL_TABLES.iter().try_for_each(|table| writer.remove_all(table))?;
                writer.put(CHAIN, &chain)
            })?;
        }
        loop {
            let Reply::Heads { tip, heads, mut addresses } = self.call(&Request::Heads(chain.tip.number))?
            else {
                return unexpected();
            };
            addresses.retain(|address| address.len() < ADDRESS_BYTES_MAX);
            addresses.truncate(ADDRESSES_MAX);
            if !self.is_redirected && addresses != seen.addresses {
                self.link.add_addresses(&addresses);
                // Without them this device can still reach the nodes that its key names.
                let _ = self.home.change_seen(|seen| seen.addresses = addresses);
            }
            if heads.is_empty() && tip != chain.tip {
                return rolled_back(chain.tip, tip);
            }
            self.extend(&mut chain, &heads)?;
            if chain.tip == tip {
                break;
            }
        }
        if !chain.contains(&self.cache.db().snapshot()?, seen.tip)? {
            return rolled_back(seen.tip, chain.tip);
        }
        self.last_chain.lock().clone_from(&chain);
        if chain.tip != seen.tip {
            self.remember(&chain)?;
        }
        Ok(chain)
    }

    fn remember(&self, chain: &Chain) -> Result<()> {
        self.home.change_seen(|seen| {
            if seen.epoch == chain.epoch && seen.tip.number < chain.tip.number {
                (seen.tip, seen.lost) = (chain.tip, seen.lost.intersection(&chain.live));
            }
        })
    }

    fn extend(&self, chain: &mut Chain, heads: &[StoredHead]) -> Result<()> {
        if heads.is_empty() {
            return Ok(());
        }
        self.cache.db().write(|writer| {
            let mut last = None;
            for stored in heads {
                let head = chain.advance(self, &stored.signed)?;
                let tip = chain.tip;
                if head.checkpoint {
                    writer.remove_all(PENDING)?;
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
            Ok(writer.put(CHAIN, chain)?)
        })
    }

    /// Signs the head that leads from `chain` to the blocks and levels of `next`. `commit` is its sealed address.
    pub(crate) fn sign_head(
        &self,
        chain: &Chain,
        next: &Chain,
        commit: Vec<u8>,
        checkpoint: bool,
    ) -> Result<SignedHead> {
        let before = if checkpoint { &Chain::default() } else { chain };
        let note = next.levels.note_since(&before.levels);
        let head = Head {
            tenant: self.keys.tenant,
            previous: chain.tip,
            time: unix_seconds(),
            checkpoint,
            added: next.live.difference(&before.live),
            removed: before.live.difference(&next.live),
            live_root: Digest::of_ranges(&next.live),
            commit,
            parity: if note == Note::default() {
                Vec::new()
            } else {
                [vec![NOTE_VERSION], encode(&note)].concat()
            },
            ancestors: if checkpoint {
                self.read_heads(|_, rows| chain.ancestors(rows))?
            } else {
                Vec::new()
            },
        };
        Ok(head.sign(&self.keys.credentials.key, &self.keys.device))
    }

    /// Returns false if another head came first.
    pub(crate) fn swap(&self, head: &SignedHead) -> Result<bool> {
        match self.command(&Request::Swap { head: head.clone(), again: false }, Vec::new()) {
            // The request may have been sent twice, with a prune in between that dropped the head.
            Err(error) if error.kind() == ErrorKind::Conflict => {
                let tip = head.tip(&head.unverified()?);
                self.read_heads(|chain, rows| {
                    Ok(chain.tip.number.saturating_sub(tip.number) < ANCESTORS_MAX as u64
                        && chain.contains(rows, tip)?)
                })
            }
            other => other.map(|()| true),
        }
    }

    /// Enters a head that has won its swap, without asking the node. The caller holds the lock.
    pub(crate) fn enter_own(&self, signed: SignedHead) -> Result<()> {
        let enter = |signed: SignedHead| {
            let mut chain = Chain::read(&self.cache.db().snapshot()?)?;
            if chain.tip != signed.unverified()?.previous {
                return Ok(None);
            }
            let received = self.link.cluster_time().unwrap_or_else(unix_seconds);
            self.extend(&mut chain, &[StoredHead { signed, received }])?;
            Ok(Some(chain))
        };
        match enter(signed) {
            Ok(Some(chain)) => {
                self.last_chain.lock().clone_from(&chain);
                self.remember(&chain)
            }
            Err(error) if !self.cache.has_failed() => Err(error),
            // The cache has gone on, or is of no use. The head must be remembered all the same.
            Ok(None) | Err(_) => {
                self.cache.replace_if_failed(&self.home).and_then(|()| self.follow()).map(drop)
            }
        }
    }

    /// After a rollback: sends the heads that the cluster has lost. Returns the newest number.
    pub(crate) fn republish(&self) -> Result<u64> {
        self.require(&[], "publish heads again")?;
        let (own, others) = (self.cache.db(), idle_caches(&self.home));
        let epoch = self.home.seen()?.epoch;
        for db in [&*own].into_iter().chain(others.iter().map(|(db, _)| db)) {
            let rows = db.snapshot()?;
            let chain = Chain::read(&rows)?;
            let Reply::Heads { tip, .. } = self.call(&Request::Heads(u64::MAX))? else { return unexpected() };
            if chain.epoch == epoch && chain.contains(&rows, tip)? {
                let numbers = tip.number + 1..=chain.tip.number;
                let heads =
                    numbers.map(|number| stored_head(&rows, number)).collect::<Result<Option<Vec<_>>>>()?;
                for stored in heads.into_iter().flatten() {
                    self.command(&Request::Swap { head: stored.signed, again: true }, Vec::new())?;
                }
            }
        }
        match self.sync_heads() {
            Err(error) if error.kind() == ErrorKind::RolledBack => ErrorKind::RolledBack.fail(
                "this device cannot publish the newer commits: it does not have all of their heads, or others have \
                 committed since the rollback. Try another owner's device, or run `surety head accept`",
            ),
            other => Ok(other?.tip.number),
        }
    }

    /// After a rollback: takes the cluster's chain as the true one. Returns its newest number.
    pub(crate) fn accept(&self) -> Result<u64> {
        self.call(&Request::Hello)?;
        let abandoned = self.cached_chain().levels;
        self.home.reset_seen()?;
        self.sync_heads()?;
        self.renew_notices(&abandoned)?;
        Ok(self.cached_chain().tip.number)
    }
}
