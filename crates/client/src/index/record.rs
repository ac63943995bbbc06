//! Checking the cache against the signed record, before a checkpoint drops anything on its word.
//!
//! The heads since the last checkpoint are fetched and verified again, and so are their commits. Every
//! chunk and page that those name must be in the cache, and a scan of the cache must give exactly the
//! versions that they made. A cache that differs is condemned, and the next catching up rebuilds it.
//!
//! A commit that the cluster has lost cannot be checked so. The cache then has the only copy, and only
//! the checksums of its pages vouch for it.

use std::collections::{BTreeMap, BTreeSet};

use surety_flexlist::{Hash, Page};
use surety_protocol::{Head, Reply, Request, StoredHead, encode};
use surety_sketch::RangeTree;
use surety_sketch::hash::xxh3_128;

use super::Indexer;
use crate::error::{ErrorKind, Result, unexpected};
use crate::heads::chain::Chain;
use crate::index::apply::{Body, PLACES_MAX};
use crate::index::op::{Author, Commit, IndexOp, Origin, Place, Version, VersionMaker};
use crate::index::paged::reader::PagedRows;
use crate::index::reader::Index;
use crate::index::replay::FETCHES_IN_FLIGHT;
use crate::index::snapshot::StoredSnapshot;
use crate::index::times::CommitTimes;
use crate::platform::check_cancelled;
use crate::platform::ordered::Ordered;
use crate::platform::tables::{self, CHUNKS, COMMITS, PAGES, SNAPSHOTS, VERSIONS};

/// A set of versions, as their number and the sum of their hashes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct VersionSum {
    count: u64,
    hashes: u128,
}

impl VersionSum {
    fn add(&mut self, name: &[u8], version: &Version) {
        self.count += 1;
        self.hashes = self.hashes.wrapping_add(xxh3_128(&[name, &encode(version)].concat()));
    }
}

/// What the heads and commits say, as far as they have been read.
#[derive(Default)]
pub(crate) struct Record {
    chain: Chain,
    versions: VersionSum,
    snapshots: BTreeMap<u64, StoredSnapshot>,
    loose: RangeTree,
    /// Commits that the cluster cannot give.
    lost: BTreeSet<u64>,
    pub times: CommitTimes,
}

impl Record {
    /// Reads on up to the head of `index`, and checks all of `index` but its versions. Returns false if
    /// a checkpoint has overtaken it.
    pub(crate) fn check(&mut self, indexer: &Indexer, index: &Index) -> Result<bool> {
        let target = &*index.chain;
        if (self.chain.epoch, self.chain.checkpoint) != (target.epoch, target.checkpoint) {
            *self = Self { chain: Chain { epoch: target.epoch, ..Chain::default() }, ..Self::default() };
        }
        let outcome = self.read_on(indexer, index);
        if !matches!(outcome, Ok(true)) {
            *self = Self::default();
        }
        outcome
    }

    /// As [`Index::versions`] for the whole vault. It ends with an error if those were not the commits' versions.
    pub(crate) fn versions<'a>(
        &'a self,
        indexer: &'a Indexer,
        index: &'a Index,
    ) -> impl Iterator<Item = Result<(Vec<u8>, Version)>> + use<'a> {
        let mut rows = index.versions(b"");
        let mut scanned = Some(VersionSum::default());
        std::iter::from_fn(move || match rows.next() {
            Some(Ok((name, version))) => {
                if !self.is_lost(version.commit) {
                    scanned.as_mut()?.add(&name, &version);
                }
                Some(Ok((name, version)))
            }
            None if scanned.take()? != self.versions => Some(disagree(indexer)),
            other => other,
        })
    }

    /// As [`Index::snapshots`] for all sets, but by the commits and their heads. It fails if the cache has others.
    pub(crate) fn snapshots(&self, indexer: &Indexer, index: &Index) -> Result<Vec<StoredSnapshot>> {
        let mut signed = self.snapshots.clone();
        let mut snapshots = index.snapshots(b"")?;
        for cached in &mut snapshots {
            match signed.remove(&cached.commit) {
                Some(snapshot) if snapshot.summary == cached.summary => *cached = snapshot,
                None if self.is_lost(cached.commit) => {}
                _ => return disagree(indexer),
            }
        }
        for commit in signed.into_keys() {
            if !index.forgotten_by(commit)?.is_some_and(|by| self.lost.contains(&by)) {
                return disagree(indexer);
            }
        }
        Ok(snapshots)
    }

    pub(crate) fn has_lost_commits(&self) -> bool {
        !self.lost.is_empty()
    }

    /// A checkpoint holds the versions of all commits before it.
    fn is_lost(&self, commit: u64) -> bool {
        self.lost.contains(&commit.max(self.chain.checkpoint))
    }

    fn read_on(&mut self, indexer: &Indexer, index: &Index) -> Result<bool> {
        let target = &*index.chain;
        let mut fetches = Ordered::new(indexer, FETCHES_IN_FLIGHT);
        while self.chain.tip.number < target.tip.number {
            let after = self.chain.tip.number.max(target.checkpoint.saturating_sub(1));
            let Reply::Heads { heads, .. } = indexer.remote.call(&Request::Heads(after))? else {
                return unexpected();
            };
            if heads.is_empty() {
                return Ok(false);
            }
            for stored in heads {
                let head = self.chain.advance(&indexer.keyring, &stored.signed)?;
                if head.number() > target.tip.number {
                    return Ok(false);
                }
                self.times.enter_head(head.number(), head.time, stored.received);
                let fetch = move |indexer: &Indexer| Ok((indexer.body_of(&stored)?, stored, head));
                if let Some((body, stored, head)) = fetches.push(fetch)? {
                    self.check_commit(indexer, index, &stored, &head, body)?;
                }
                if self.chain.tip.number == target.tip.number {
                    break;
                }
            }
        }
        while let Some((body, stored, head)) = fetches.pop()? {
            self.check_commit(indexer, index, &stored, &head, body)?;
        }
        let loose = self.loose.intersection(&target.usable());
        if self.chain == *target && loose.is_subset(&index.loose_blocks()?) {
            Ok(true)
        } else {
            disagree(indexer)
        }
    }

    /// Pages are verified whenever they are read, so their chunks need no check here.
    fn enter_pages(&mut self, paged: &PagedRows) -> Result<()> {
        for row in paged.scan::<StoredSnapshot>(SNAPSHOTS, b"") {
            let snapshot = row?.1;
            self.snapshots.insert(snapshot.commit, snapshot);
        }
        for row in paged.scan::<Commit>(COMMITS, b"") {
            let commit = row?.1;
            self.times.enter_kept(commit.number, commit.time);
        }
        paged
            .scan(VERSIONS, b"")
            .try_for_each(|row| row.map(|(key, version)| self.versions.add(tables::name_in(&key), &version)))
    }

    fn check_commit(
        &mut self,
        indexer: &Indexer,
        index: &Index,
        stored: &StoredHead,
        head: &Head,
        body: Body,
    ) -> Result<()> {
        let commit = head.number();
        let author = Author::of(&stored.signed.signer);
        let mut body = match body {
            // The caller has been told to give it up.
            _ if index.unreadable.contains(&commit) => {
                self.lost.insert(commit);
                return Ok(());
            }
            Body::Ready(body) => body,
            Body::Absent => {
                self.loose.add(&head.added);
                return Ok(());
            }
            Body::Malformed | Body::Foreign => return Ok(()),
            Body::Unreadable if index.logged(commit)?.is_some() => {
                self.lost.insert(commit);
                return Ok(());
            }
            Body::Unreadable => return disagree(indexer),
        };
        let mut versions = VersionMaker::new(commit);
        body.each(|op| {
            check_cancelled()?;
            let mut is_cached = true;
            match op {
                IndexOp::Chunk(hash, location) => {
                    is_cached = has_place(indexer, index, &hash, Place { location, author })?
                }
                IndexOp::KeptChunk(hash, place) => is_cached = has_place(indexer, index, &hash, place)?,
                IndexOp::Page(page) => {
                    let hash = page.link().hash;
                    let cached = index.rows.get_cached::<Page>(&tables::hashed(PAGES, &hash))?;
                    is_cached = cached.is_some_and(|cached| cached.link().hash == hash);
                }
                IndexOp::Put(name, entry) => self.versions.add(&name, &versions.make(Some(entry))),
                IndexOp::Remove(name) => self.versions.add(&name, &versions.make(None)),
                IndexOp::Change(name, entry, origin) => {
                    self.versions.add(&name, &versions.make_as(entry, origin))
                }
                IndexOp::KeptVersion(name, version) => self.versions.add(&name, &version),
                IndexOp::BeginSnapshot(_) => versions.origin = Origin::Backup,
                IndexOp::Snapshot(summary) => {
                    self.snapshots.insert(commit, StoredSnapshot::new(stored, head, *summary));
                }
                IndexOp::KeptSnapshot(snapshot) => _ = self.snapshots.insert(snapshot.commit, *snapshot),
                IndexOp::Forget(snapshot) => _ = self.snapshots.remove(&snapshot),
                IndexOp::KeptLoose(ids) => self.loose.add(&ids),
                IndexOp::KeptCommit(kept) => self.times.enter_kept(kept.number, kept.time),
                IndexOp::KeptPages(tree) => match index.rows.paged().filter(|paged| paged.tree == *tree) {
                    Some(paged) => self.enter_pages(paged)?,
                    None => is_cached = false,
                },
                IndexOp::Note(..)
                | IndexOp::Thinned(..)
                | IndexOp::Enter(_)
                | IndexOp::Scope(_)
                | IndexOp::Extract => {}
            }
            if is_cached { Ok(()) } else { disagree(indexer) }
        })
    }
}

/// Whether the cache has `place`, or replaying would not have entered it.
fn has_place(indexer: &Indexer, index: &Index, hash: &Hash, place: Place) -> Result<bool> {
    let places: Vec<Place> = index.rows.get_cached(&tables::hashed(CHUNKS, hash))?.unwrap_or_default();
    Ok(places.contains(&place)
        || !index.chain.live.covers(place.location.blocks(indexer.keyring.sizes))
        || places.iter().filter(|known| known.author == place.author).count() >= PLACES_MAX)
}

fn disagree<T>(indexer: &Indexer) -> Result<T> {
    indexer.heads.cache.db().condemn();
    ErrorKind::Failed.fail(
        "the home's cache keeps differing from the vault's commits, so nothing was dropped; \
         test this machine's disk and memory, or prune from another device",
    )
}
