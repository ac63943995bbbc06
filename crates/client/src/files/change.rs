//! From a listing of what a name should hold to a commit.
//!
//! The commit is the difference between the listing and the vault. It is worked out again whenever
//! another device commits first, so nothing is ever decided on stale state.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_flexlist::{Hash, Page, Root};
use surety_sketch::{Iblt, RangeTree, ScopeId};
use surety_text::NextStep;

use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::presence::Presence;
use crate::blocks::upload::Allowance;
use crate::error::{ErrorKind, Result};
use crate::files::difference::{ChangeKind, Difference, relative};
use crate::files::merge::Merge;
use crate::files::packer::held_place;
use crate::files::scan::Source;
use crate::files::staging::Staging;
use crate::index::commit::{Committer, Effect};
use crate::index::op::{Action, Changes, Entry, IndexOp, Location};
use crate::index::reader::{Health, Index, Survey};
use crate::index::snapshot::Summary;
use crate::index::spool::Spool;
use crate::platform::check_cancelled;
use crate::platform::tables::{self, STAMPS};
use crate::session::Session;

/// What a local file looked like. If it still does, it has not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub inode: u64,
    pub bytes: u64,
    pub modified: (i64, u32),
    pub changed: (i64, u32),
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_no_xattrs: bool,
}

impl Stamp {
    pub(crate) fn matches(&self, now: &Self, ignore_inode: bool) -> bool {
        (self.bytes, self.modified) == (now.bytes, now.modified)
            && (ignore_inode || (self.inode, self.changed) == (now.inode, now.changed))
    }
}

/// A line of a listing. Those with names come in the order of the names.
#[derive(Serialize, Deserialize)]
pub(crate) enum Listed {
    Chunk(Hash, Location),
    Page(Page),
    /// A chunk was not uploaded, because the vault had it.
    ReliesOn(Hash),
    /// A name, and the stamp to remember for it.
    Entry(ByteBuf, Entry, Option<Stamp>),
    /// A name whose content was not read, because the vault had all of it.
    Reused(ByteBuf, Entry),
    /// The name stays as it is; or, if this ends in a slash, all under it.
    Untouched(ByteBuf),
    /// The files that follow are in this scope.
    Enter(ScopeId),
}

impl Listed {
    /// Puts its chunk or page into `body`. With `pruned`, a checkpoint has come since the listing was made, and it
    /// fails if that has dropped data which this line relies on. `entered` is the scope that the listing is in.
    fn enter_data(
        &self,
        index: &Index,
        pruned: bool,
        entered: &mut ScopeId,
        body: &mut Spool<IndexOp>,
    ) -> Result<()> {
        match self {
            Self::Enter(scope) => {
                *entered = *scope;
                body.push(&IndexOp::Enter(*scope))
            }
            Self::Chunk(hash, location) => body.push(&IndexOp::Chunk(*hash, *location)),
            // A page of holes is the same in every scope, so a scope's own keys may lack one that the index has.
            Self::Page(page) if !entered.is_none() || !index.has_page(&page.link().hash)? => {
                body.push(&IndexOp::Page(page.clone()))
            }
            Self::ReliesOn(hash) if pruned && !index.has_chunk(hash)? => expired(),
            Self::Reused(_, entry)
                if pruned
                    && !index
                        .has_file(&entry.root().unwrap_or_default(), |hash| index.has_chunk(hash))? =>
            {
                expired()
            }
            _ => Ok(()),
        }
    }

    /// Puts into `body` the pages and places that it would otherwise leave to earlier commits.
    fn restate(
        &self,
        session: &Session,
        index: &Index,
        presence: &Presence,
        body: &mut Spool<IndexOp>,
    ) -> Result<()> {
        let mut chunks = Vec::new();
        match self {
            Self::Page(page) => body.push(&IndexOp::Page(page.clone()))?,
            Self::ReliesOn(hash) => chunks.push(*hash),
            Self::Reused(_, entry) => {
                let mut collect = |hash: &Hash| {
                    chunks.push(*hash);
                    Ok(Health::Whole)
                };
                let root = entry.root().unwrap_or_default();
                Survey::new(index).file(
                    &root,
                    &mut |page| body.push(&IndexOp::Page(page.clone())),
                    &mut collect,
                )?;
            }
            Self::Chunk(..) | Self::Entry(..) | Self::Untouched(_) | Self::Enter(_) => {}
        }
        for hash in chunks {
            let Some(location) = held_place(session, index, presence, &hash)? else { return expired() };
            body.push(&IndexOp::Chunk(hash, location))?;
        }
        Ok(())
    }
}

pub(crate) fn expired<T>() -> Result<T> {
    ErrorKind::Expired
        .fail("a prune dropped data that this change relied on; nothing was committed: run it again")
}

/// A listing, and the blocks that were uploaded for it.
pub(crate) struct Change {
    pub listing: Spool<Listed>,
    /// The index that the listing relies on.
    pub basis: Index,
    pub uploaded: RangeTree,
    /// The IBLT of `uploaded`.
    pub table: Iblt,
    pub pending_parity: PendingParity,
    /// Batches of an earlier try.
    pub resumed: RangeTree,
    pub stored_bytes: u64,
    /// Whether it replaces a chunk that was lost.
    pub heals: bool,
    /// Set if the cluster has lost a commit that only this home still knows. The new commit then repeats every
    /// page and place that it needs, so that it can be read without the lost one.
    pub restated: Option<Arc<Presence>>,
}

/// What a commit is for.
pub(crate) struct Intent<'a> {
    pub action: Action,
    pub scope: &'a [u8],
    /// Whether names in the scope that the listing lacks are removed.
    pub mirror: bool,
    /// Checked against the newest index before every try.
    pub precondition: &'a dyn Fn(&Index) -> Result<()>,
    /// What the scope is to mirror, for a put or a backup.
    pub source: Option<&'a Source>,
    pub recording: Option<&'a Recording>,
    pub dry_run: bool,
}

impl<'a> Intent<'a> {
    pub(crate) fn new(
        action: Action,
        scope: &'a [u8],
        precondition: &'a dyn Fn(&Index) -> Result<()>,
    ) -> Self {
        Self { action, scope, mirror: true, precondition, source: None, recording: None, dry_run: false }
    }

    pub(crate) fn mirroring(source: &'a Source, recording: Option<&'a Recording>, dry_run: bool) -> Self {
        let action = if recording.is_some() { Action::Backup } else { Action::Put };
        Self { source: Some(source), recording, dry_run, ..Self::new(action, &source.scope, &|_| Ok(())) }
    }
}

/// What makes a put a backup.
pub(crate) struct Recording {
    /// As far as it is known before the source has been read.
    pub summary: Summary,
    pub allow_empty: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Committed {
    pub commit: u64,
    pub changes: Changes,
    /// Names that an append key would have removed, and may not.
    pub not_removed: u64,
    /// Names that it stored as empty.
    pub emptied: Vec<Vec<u8>>,
}

impl Change {
    pub(crate) fn new(session: &Session, basis: &Index) -> Self {
        let uploaded = RangeTree::new();
        let resumed = RangeTree::new();
        let table = Iblt::new(&session.keyring.params);
        Self {
            listing: Spool::new(&session.home.temp_dir()),
            basis: basis.clone(),
            uploaded,
            table,
            pending_parity: PendingParity::default(),
            resumed,
            stored_bytes: 0,
            heals: false,
            restated: None,
        }
    }

    pub(crate) fn list(&mut self, listed: &Listed) -> Result<()> {
        self.listing.push(listed)
    }

    fn is_pruned(&self, index: &Index) -> bool {
        index.chain.checkpoint != self.basis.chain.checkpoint
    }

    /// Puts the listing's chunks and pages into `body`, and leaves its names to the caller.
    pub(crate) fn enter_data(&mut self, index: &Index, body: &mut Spool<IndexOp>) -> Result<()> {
        let pruned = self.is_pruned(index);
        let mut entered = ScopeId::NONE;
        self.listing.each(|listed| listed.enter_data(index, pruned, &mut entered, body))
    }

    /// The roots of the listing's files, in order.
    pub(crate) fn roots(&mut self) -> Result<Vec<Root>> {
        let mut roots = Vec::new();
        self.listing.each(|listed| {
            roots.extend(if let Listed::Entry(_, entry, _) = listed { entry.root() } else { None });
            Ok(())
        })?;
        Ok(roots)
    }

    pub(super) fn commit(
        mut self,
        session: &Session,
        leases: &Leases,
        intent: &Intent<'_>,
    ) -> Result<Committed> {
        let allowance = match intent.action {
            Action::Remove | Action::Revert => Allowance::Upkeep,
            _ => Allowance::Usual,
        };
        let mut committer = Committer::new(&session.indexer, leases, allowance);
        let mut index = self.basis.clone();
        let ids = self.uploaded.union(&self.resumed);
        let committed = loop {
            (intent.precondition)(&index)?;
            let (body, committed) = self.difference(session, &index, intent)?;
            match committer.attempt(
                &index,
                body,
                Effect::Add(&ids, &self.uploaded, &[&self.table]),
                &self.pending_parity,
            )? {
                Some(commit) => break Committed { commit, ..committed },
                None => index = session.indexer.catch_up()?,
            }
        };
        if let Some(number) = index.unreadable.first() {
            tracing::warn!(
                "commit {number} cannot be read; names that it added will show again once {} has mended it",
                NextStep::Audit
            );
        }
        if let Err(error) = self.tidy(session, &ids) {
            tracing::warn!("commit {} is stored, but tidying up after it failed: {error}", committed.commit);
        }
        Ok(committed)
    }

    /// Commits the chunks and pages, and no name.
    pub(super) fn commit_data(&mut self, session: &Session, leases: &Leases, action: Action) -> Result<()> {
        let mut committer = Committer::new(&session.indexer, leases, Allowance::Usual);
        loop {
            let index = session.indexer.catch_up()?;
            let mut body = Spool::new(&session.home.temp_dir());
            self.enter_data(&index, &mut body)?;
            body.push(&IndexOp::Note(action, Default::default(), Changes::default()))?;
            let effect = Effect::Add(&self.uploaded, &self.uploaded, &[&self.table]);
            if committer.attempt(&index, body, effect, &self.pending_parity)?.is_some() {
                return Ok(());
            }
        }
    }

    fn difference(
        &mut self,
        session: &Session,
        index: &Index,
        intent: &Intent<'_>,
    ) -> Result<(Spool<IndexOp>, Committed)> {
        let pruned = self.is_pruned(index);
        let is_known = index.unreadable.is_empty() && self.restated.is_none();
        if !index.scopes.overlapping(intent.scope).eq(self.basis.scopes.overlapping(intent.scope)) {
            return ErrorKind::Expired
                .fail("the name has just got keys of its own; nothing was committed: run it again");
        }
        let mut entered = ScopeId::NONE;
        let mut merge = Merge::begin(session, index, intent, is_known)?;
        self.listing.each(|listed| {
            check_cancelled()?;
            listed.enter_data(index, pruned, &mut entered, &mut merge.body)?;
            if let Some(presence) = self.restated.as_ref().filter(|_| !pruned) {
                listed.restate(session, index, presence, &mut merge.body)?;
            }
            match listed {
                Listed::Chunk(..) | Listed::Page(_) | Listed::ReliesOn(_) | Listed::Enter(_) => Ok(()),
                Listed::Entry(name, entry, _) | Listed::Reused(name, entry) => merge.put(name, entry),
                Listed::Untouched(name) => merge.leave(&name),
            }
        })?;
        merge.finish()
    }

    /// What [`Self::commit`] would do.
    pub(super) fn rehearse(
        mut self,
        session: &Session,
        intent: &Intent<'_>,
    ) -> Result<(Committed, Vec<Difference>)> {
        let index = self.basis.clone();
        let (mut body, committed) = self.difference(session, &index, intent)?;
        let mut planned = Vec::new();
        body.each(|op| {
            let (name, new) = match op {
                IndexOp::Put(name, entry) => (name, Some(entry)),
                IndexOp::Remove(name) => (name, None),
                _ => return Ok(()),
            };
            let old = index.lookup(&name, u64::MAX)?.map(|found| found.entry);
            let change = ChangeKind::worth_showing(old.as_ref(), new.as_ref());
            planned.extend(
                change.map(|change| Difference { path: relative(&name, intent.scope).to_vec(), change }),
            );
            Ok(())
        })?;
        Ok((Committed { commit: index.tip(), ..committed }, planned))
    }

    /// After the commit: remembers the files' stamps, forgets the staged batches, and brings the sketch up to date
    /// if batches of an earlier try were used.
    fn tidy(&mut self, session: &Session, ids: &RangeTree) -> Result<()> {
        session.heads.with_cache(|db| {
            db.write(|writer| {
                self.listing.each(|listed| match listed {
                    Listed::Entry(name, entry, Some(stamp)) => {
                        Ok(writer.put(&tables::named(STAMPS, &name), &(stamp, entry.root()))?)
                    }
                    _ => Ok(()),
                })
            })
        })?;
        Staging::forget(session, ids)?;
        if !self.resumed.is_empty() {
            session.sketches.refresh_sketch(
                &session.heads.sync_heads()?.reachable(&session.keyring),
                &session.remote.welcome()?.lost,
                Default::default(),
            )?;
        }
        Ok(())
    }
}
