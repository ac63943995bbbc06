//! Fetching commits, and replaying them into the cache.
//!
//! The node cannot read commits, so roles are enforced here too. A commit by an append key that
//! does anything but add is passed over whole. Commits only add rows, each under its own number,
//! so one that cannot be read now can be replayed after later ones.

use surety_disk::Rows;
use surety_protocol::{Role, SignedHead, StoredHead};
use surety_text::NextStep;

use super::Indexer;
use crate::error::{Error, ErrorKind, Result};
use crate::heads::chain::{Chain, Format, stored_head};
use crate::heads::follow::CacheLock;
use crate::index::append::AppendRules;
use crate::index::apply::{Applier, Body};
use crate::index::body::{is_newer, newer, parts_of};
use crate::index::extract::stays_within;
use crate::index::op::IndexOp;
use crate::index::paged::reader::PagedRows;
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::platform::ordered::Ordered;
use crate::platform::tables::{self, PENDING, SNAPSHOTS, VERSIONS};
use crate::platform::{Pace, check_cancelled};

/// Commits that are fetched at once, and then replayed in one transaction.
const GROUP_COMMITS: usize = 64;
pub(super) const FETCHES_IN_FLIGHT: usize = 8;
/// How often catching up starts again because a prune came in between, or a page turned out to be lost.
const RETRIES_MAX: usize = 8;

fn warn_of_losses(paged: &PagedRows) {
    for contents in paged.losses() {
        tracing::warn!("commit {} is damaged where it holds {contents}", paged.checkpoint);
    }
}

impl Indexer {
    /// Brings the cache up to the newest head, and returns the index as of then.
    pub(crate) fn catch_up(&self) -> Result<Index> {
        self.keyring.cipher()?;
        let index = self.heads.refill_cache(|lock| self.follow_and_replay(lock))?;
        if !self.keyring.scope().is_none() && index.scopes.ready().next().is_none() {
            return ErrorKind::Denied.fail(
                "the vault does not have this key's scope, as after a rewind to before it was made; ask the vault's owner for a new kit",
            );
        }
        Ok(index)
    }

    /// As [`Self::catch_up`], for an operation that will read all under `scope`, and should get through even if
    /// pages of the checkpoint are lost. It fetches those pages first, and says what the lost ones held.
    pub(crate) fn catch_up_for(&self, scope: &[u8]) -> Result<Index> {
        let mut prefixes = vec![SNAPSHOTS.to_vec()];
        prefixes.extend(tables::of_names(scope));
        let folders = (0..scope.len()).filter(|end| scope[*end] == b'/');
        prefixes.extend(folders.map(|end| tables::named(VERSIONS, &scope[..end])));
        self.catch_up_and_examine(&prefixes)
    }

    /// The same for every page of the checkpoint.
    pub(crate) fn catch_up_whole(&self) -> Result<Index> {
        self.catch_up_and_examine(&[Vec::new()])
    }

    fn catch_up_and_examine(&self, prefixes: &[Vec<u8>]) -> Result<Index> {
        let mut tries = 0..RETRIES_MAX;
        loop {
            let index = self.catch_up()?;
            let Some(paged) = index.rows.paged() else { return Ok(index) };
            let examined = prefixes
                .iter()
                .try_fold(false, |has_lost, prefix| Ok::<_, Error>(paged.examine(prefix)? || has_lost));
            // An index passes over only the pages that were known to be lost when it was made. So a new
            // loss calls for a new index, and so does a prune that has deleted the pages.
            let is_outdated = match examined {
                Err(error) if error.kind() == ErrorKind::Expired => true,
                other => other?,
            };
            if !is_outdated || tries.next().is_none() {
                warn_of_losses(paged);
                return Ok(index);
            }
        }
    }

    fn follow_and_replay(&self, lock: &CacheLock<'_>) -> Result<Index> {
        let mut chain = self.heads.follow(lock)?;
        let mut unreadable = self.replay(&chain)?;
        // A prune may have deleted them in the meantime, and then a checkpoint has taken their place.
        for _ in 0..RETRIES_MAX {
            if unreadable.is_empty() {
                break;
            }
            let latest = self.heads.follow(lock)?;
            if latest.tip == chain.tip {
                break;
            }
            chain = latest;
            unreadable = self.replay(&chain)?;
        }
        self.look_for_lost_pages()?;
        Index::new(self, unreadable)
    }

    /// Replays a commit of this device's own, whose head has just won.
    pub(crate) fn replay_own(&self, signed: SignedHead, body: Spool<IndexOp>, pace: Pace) -> Result<()> {
        let lock = self.heads.lock_cache();
        let number = signed.unverified()?.number();
        self.heads.enter_own(&lock, signed, pace)?;
        let replayed = pace.write(&self.heads.cache.db(), |writer| {
            match writer.get::<u64>(&tables::numbered(PENDING, number))?.and(stored_head(writer, number)?) {
                Some(stored) => {
                    let chain = self.heads.cached_chain().or_read(&self.keyring, writer)?;
                    self.applier(&chain).apply(writer, &stored, Body::Ready(Box::new(body)))
                }
                None => Ok(()),
            }
        });
        // The next catching up fills the new one.
        if self.heads.cache.has_failed() { self.heads.cache.replace_if_failed(&self.home) } else { replayed }
    }

    fn applier<'a>(&self, chain: &'a Chain) -> Applier<'a> {
        Applier { chain, sizes: self.keyring.sizes }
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
                        .try_for_each(|(_, body, stored)| self.applier(chain).apply(writer, &stored, body))
                })?;
            }
            // Applying a checkpoint marks the later commits as pending again, so this needs a new snapshot.
            let from = tables::numbered(PENDING, next);
            if self.heads.cache.db().snapshot()?.scan::<u64>(PENDING).starting_at(&from).next().is_none() {
                return Ok(unreadable);
            }
        }
    }

    /// The ops of a commit, if it has any that count and they can be fetched.
    pub(crate) fn readable_body(&self, stored: &StoredHead) -> Result<Option<Spool<IndexOp>>> {
        Ok(if let Body::Ready(body) = self.body_of(stored)? { Some(*body) } else { None })
    }

    pub(super) fn body_of(&self, stored: &StoredHead) -> Result<Body> {
        let head = stored.signed.unverified()?;
        let signer = &stored.signed.signer;
        let by_owner = signer.role == Role::Owner;
        let own = self.keyring.scope();
        let scopes = self.heads.cached_scopes();
        let parts = parts_of(&head, by_owner)?.unwrap_or_default();
        // An append key's commit has one part, which is in the key's scope if it has one.
        let scope = match parts.addresses.first() {
            _ if by_owner => own,
            Some((scope, _)) if signer.scope.is_none() => *scope,
            _ => signer.scope,
        };
        let sealed = parts.address_in(scope).filter(|_| scope.is_none() || scopes.numbered(scope).is_some());
        if !own.is_none() && (scope != own || (by_owner && sealed.is_none())) {
            return Ok(Body::Foreign);
        }
        let Some(address) = sealed.and_then(|sealed| self.open_address(&head, by_owner, scope, sealed))
        else {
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
        let format =
            if head.commit.first() == Some(&(Format::One as u8)) { Format::One } else { Format::Two };
        // Only an owner moves a vault to another format. Once one has, the commit is read.
        if !by_owner && format > self.heads.cached_format() {
            let number = head.number();
            let upgrade = NextStep::Upgrade;
            tracing::warn!(
                "commit {number} has a newer format than the vault; it counts as damaged until {upgrade}"
            );
            return Ok(Body::Unreadable);
        }
        // Bytes that do not match the signed hash may be anyone's, so they are not held against the signer.
        let Some(mut body) = self.load_body(&address)? else { return Ok(Body::Unreadable) };
        if by_owner {
            return Ok(Body::Ready(Box::new(body)));
        }
        let mut rules = AppendRules::new(format);
        // A forbidden op stops the reading with the same kind of error as bytes that do not decode.
        let verdict = |is_allowed| if is_allowed { check_cancelled() } else { ErrorKind::Rejected.fail("") };
        let checked = body
            .each(|op| verdict(rules.allow(&op) && stays_within(&scopes, scope, &op)))
            .and_then(|()| verdict(rules.allow_end()));
        match checked {
            Err(error) if error.kind() == ErrorKind::Rejected => Ok(Body::Malformed),
            other => other.map(|()| Body::Ready(Box::new(body))),
        }
    }
}
