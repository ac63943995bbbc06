//! Replaying commits into the cache.
//!
//! The node cannot read commits, so roles are enforced here too. A commit by an append key that
//! does anything but add is passed over whole. Commits only add rows, each under its own number,
//! so one that cannot be read now can be replayed after later ones.

use surety_disk::{Rows, Writer};
use surety_protocol::{Head, Role, SignedHead, StoredHead};
use surety_sketch::RangeTree;

use super::Indexer;
use crate::error::{ErrorKind, Result};
use crate::heads::chain::{Chain, stored_head};
use crate::heads::follow::CacheLock;
use crate::index::body::{is_newer, newer};
use crate::index::op::{Author, Commit, IndexOp, Place, Version};
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::platform::check_cancelled;
use crate::platform::ordered::Ordered;
use crate::platform::tables::{self, CHUNKS, COMMITS, INDEX_TABLES, LOOSE, PAGES, PENDING, STAMPS, THINNED};

/// Commits that are fetched at once, and then replayed in one transaction.
const GROUP_COMMITS: usize = 64;
pub(super) const FETCHES_IN_FLIGHT: usize = 8;
const RETRIES_MAX: usize = 8;
/// Places that one author can give one chunk.
pub(super) const PLACES_MAX: usize = 8;

pub(super) enum Body {
    /// The head changes only blocks.
    Absent,
    Ready(Box<Spool<IndexOp>>),
    /// Its signer wrote what its role does not allow.
    Malformed,
    Unreadable,
}

impl Indexer {
    /// Brings the cache up to the newest head, and returns the index as of then.
    pub(crate) fn catch_up(&self) -> Result<Index> {
        self.keyring.cipher()?;
        self.heads.refill_cache(|lock| self.follow_and_replay(lock))
    }

    fn follow_and_replay(&self, lock: &CacheLock<'_>) -> Result<Index> {
        let mut chain = self.heads.follow(lock)?;
        let mut unreadable = self.replay(&chain)?;
        // A prune may have deleted them in the meantime, and then a checkpoint has taken their place.
        for _ in 0..RETRIES_MAX {
            if unreadable.is_empty()
                || std::mem::replace(&mut chain, self.heads.follow(lock)?).tip == chain.tip
            {
                break;
            }
            unreadable = self.replay(&chain)?;
        }
        Index::new(self, unreadable)
    }

    /// Replays a commit of this device's own, whose head has just won.
    pub(crate) fn replay_own(&self, signed: SignedHead, body: Spool<IndexOp>) -> Result<()> {
        let lock = self.heads.lock_cache();
        let number = signed.unverified()?.number();
        self.heads.enter_own(&lock, signed)?;
        let replayed = self.heads.cache.db().write(|writer| {
            match writer.get::<u64>(&tables::numbered(PENDING, number))?.and(stored_head(writer, number)?) {
                Some(stored) => {
                    self.apply(writer, &Chain::read(writer)?, &stored, Body::Ready(Box::new(body)))
                }
                None => Ok(()),
            }
        });
        // The next catching up fills the new one.
        if self.heads.cache.has_failed() { self.heads.cache.replace_if_failed(&self.home) } else { replayed }
    }

    /// Returns the commits that cannot be read.
    fn replay(&self, chain: &Chain) -> Result<Vec<u64>> {
        let mut unreadable = Vec::new();
        let mut next = 0;
        loop {
            let rows = self.heads.cache.db().snapshot()?;
            let mut fetches = Ordered::new(self, FETCHES_IN_FLIGHT);
            let mut group = Vec::new();
            for row in
                rows.scan::<u64>(PENDING).starting_at(&tables::numbered(PENDING, next)).take(GROUP_COMMITS)
            {
                let number = row?.1;
                next = number + 1;
                let Some(stored) = stored_head(&rows, number)? else { continue };
                group.extend(fetches.push(move |indexer| Ok((number, indexer.body_of(&stored)?, stored)))?);
                if number == chain.checkpoint {
                    break;
                }
            }
            while let Some(fetched) = fetches.pop()? {
                group.push(fetched);
            }
            unreadable.extend(
                group
                    .extract_if(.., |(_, body, _)| matches!(body, Body::Unreadable))
                    .map(|(number, ..)| number),
            );
            if !group.is_empty() {
                self.heads.cache.db().write(|writer| {
                    group
                        .into_iter()
                        .try_for_each(|(_, body, stored)| self.apply(writer, chain, &stored, body))
                })?;
            }
            if self
                .heads
                .cache
                .db()
                .snapshot()?
                .scan::<u64>(PENDING)
                .starting_at(&tables::numbered(PENDING, next))
                .next()
                .is_none()
            {
                return Ok(unreadable);
            }
        }
    }

    pub(super) fn body_of(&self, stored: &StoredHead) -> Result<Body> {
        let head = stored.signed.unverified()?;
        let by_owner = stored.signed.signer.role == Role::Owner;
        let Some(address) = self.address(&head, by_owner)? else {
            return Ok(match () {
                () if head.commit.is_empty() => Body::Absent,
                () if by_owner => Body::Unreadable,
                () if is_newer(&head) => {
                    tracing::warn!("{}. Until then it counts as damaged", newer(&head));
                    Body::Unreadable
                }
                () => Body::Malformed,
            });
        };
        // Bytes that do not match the signed hash may be anyone's, so they are not held against the signer.
        let Some(mut body) = self.load_body(&address)? else { return Ok(Body::Unreadable) };
        let mut last_name = serde_bytes::ByteBuf::new();
        let check = |op: IndexOp| {
            // Each name at most once, so that one commit cannot pile up versions of it.
            let is_in_order = if let IndexOp::Put(name, _) = &op {
                std::mem::replace(&mut last_name, name.clone()) < *name
            } else {
                true
            };
            if is_in_order && op.only_adds() { check_cancelled() } else { ErrorKind::Rejected.fail("") }
        };
        match if by_owner { Ok(()) } else { body.each(check) } {
            Err(error) if error.kind() == ErrorKind::Rejected => Ok(Body::Malformed),
            other => other.map(|()| Body::Ready(Box::new(body))),
        }
    }

    fn apply(&self, writer: &mut Writer<'_>, chain: &Chain, stored: &StoredHead, body: Body) -> Result<()> {
        let head = stored.signed.unverified()?;
        let number = head.number();
        let signer = &stored.signed.signer;
        writer.remove(&tables::numbered(PENDING, number))?;
        if head.checkpoint {
            INDEX_TABLES.iter().try_for_each(|table| writer.remove_all(table))?;
            (number + 1..=chain.tip.number)
                .try_for_each(|later| writer.put(&tables::numbered(PENDING, later), &later))?;
        }
        let mut body = match body {
            Body::Ready(body) => body,
            Body::Absent => return loosen(writer, &head.added, &chain.usable()),
            Body::Malformed | Body::Unreadable => {
                tracing::warn!(
                    "commit {number} is passed over: key {} wrote what its role does not allow",
                    signer.key
                );
                return Ok(());
            }
        };
        let mut commit = blank_commit(&head, stored);
        let mut positions = 0..;
        body.each(|op| {
            check_cancelled()?;
            let mut version =
                |entry| Version { commit: number, position: positions.next().unwrap_or_default(), entry };
            match op {
                IndexOp::Chunk(hash, location) => {
                    self.place(writer, chain, hash, Place { location, author: Author::of(signer) })?
                }
                IndexOp::KeptChunk(hash, place) => self.place(writer, chain, hash, place)?,
                IndexOp::Page(page) => writer.put(&tables::hashed(PAGES, &page.link().hash), &page)?,
                IndexOp::Put(name, entry) => enter(writer, &name, &version(Some(entry)))?,
                IndexOp::Remove(name) => writer
                    .remove(&tables::named(STAMPS, &name))
                    .map(|()| enter(writer, &name, &version(None)))??,
                IndexOp::KeptVersion(name, version) => enter(writer, &name, &version)?,
                IndexOp::Note(action, name, changes) => {
                    (commit.action, commit.name, commit.changes) = (action, name.into_vec(), changes)
                }
                IndexOp::KeptCommit(kept) => writer.put(&tables::numbered(COMMITS, kept.number), &kept)?,
                IndexOp::KeptLoose(ids) => loosen(writer, &ids, &chain.live)?,
                IndexOp::Thinned(name, from, before) => {
                    let key = tables::named(THINNED, &name);
                    let known = writer.get::<(u64, u64)>(&key)?.unwrap_or((from, before));
                    writer.put(&key, &(from.min(known.0), before.max(known.1)))?;
                }
            }
            Ok(())
        })?;
        Ok(writer.put(&tables::numbered(COMMITS, number), &commit)?)
    }

    /// A place is only ever added, and no author can crowd out another's.
    fn place(
        &self,
        writer: &mut Writer<'_>,
        chain: &Chain,
        hash: surety_flexlist::Hash,
        place: Place,
    ) -> Result<()> {
        let key = tables::hashed(CHUNKS, &hash);
        let mut places: Vec<Place> = writer.get(&key)?.unwrap_or_default();
        places.retain(|known| chain.live.covers(known.location.blocks(self.keyring.sizes)));
        if !places.contains(&place)
            && places.iter().filter(|known| known.author == place.author).count() < PLACES_MAX
        {
            places.push(place);
            writer.put(&key, &places)?;
        }
        Ok(())
    }
}

fn blank_commit(head: &Head, stored: &StoredHead) -> Commit {
    let time = head.time.max(stored.received);
    let key = stored.signed.signer.key.to_string();
    Commit {
        number: head.number(),
        time,
        key,
        action: Default::default(),
        name: Vec::new(),
        changes: Default::default(),
    }
}

fn enter(writer: &mut Writer<'_>, name: &[u8], version: &Version) -> Result<()> {
    Ok(writer.put(&tables::version(name, version.commit, version.position), version)?)
}

fn loosen(writer: &mut Writer<'_>, ids: &RangeTree, live: &RangeTree) -> Result<()> {
    let loose = writer.get::<RangeTree>(LOOSE)?.unwrap_or_default().union(ids).intersection(live);
    Ok(writer.put(LOOSE, &loose)?)
}
