//! Adding to a finished checkpoint the commits that have come while it was made, so that writers need not wait for a prune.
//!
//! All that those commits made is kept. They may rely on chunks and pages that the checkpoint has let go. Nothing is deleted
//! before it is committed, so these are still there, and are kept too.

use surety_disk::{Db, Rows};
use surety_flexlist::Hash;
use surety_protocol::StoredHead;
use surety_sketch::{RangeTree, ScopeId};

use crate::error::Result;
use crate::index::extract::stays_within;
use crate::index::marks::Mark;
use crate::index::op::{Action, IndexOp, Version, VersionMaker};
use crate::index::reader::{Health, Index, Survey};
use crate::index::spool::Spool;
use crate::platform::check_cancelled;
use crate::platform::tables::{self, CHUNKS, HEADS};
use crate::session::Session;

const COPY_BYTES: usize = 1 << 20;

pub(super) struct CarryOver<'a> {
    session: &'a Session,
    /// As of the last commit that was carried over.
    pub index: Index,
    /// All that the checkpoint keeps.
    pub blocks: RangeTree,
    /// The names of the chunks that it kept by itself.
    chunks: &'a Db,
    /// It may have dropped a version up to this commit.
    dropped_until: u64,
    ops: Spool<IndexOp>,
    /// Whether a commit has come that cannot be carried over.
    is_stuck: bool,
}

impl<'a> CarryOver<'a> {
    /// For a checkpoint that was made from `index`.
    pub(super) fn new(
        session: &'a Session,
        index: &Index,
        chunks: &'a Db,
        blocks: RangeTree,
        has_dropped: bool,
    ) -> Self {
        Self {
            session,
            index: index.clone(),
            blocks,
            chunks,
            dropped_until: if has_dropped { index.tip() } else { 0 },
            ops: Spool::new(&session.home.temp_dir()),
            is_stuck: false,
        }
    }

    /// Returns false, from then on, if there is a commit for which the checkpoint must be made anew.
    pub(super) fn catch_up(&mut self) -> Result<bool> {
        if !self.is_stuck {
            let newest = self.session.indexer.catch_up()?;
            self.is_stuck = !self.take_all(&newest)?;
            if !self.is_stuck {
                self.index = newest;
            }
        }
        Ok(!self.is_stuck)
    }

    /// The checkpoint's `body`, and what was carried over.
    pub(super) fn added_to(&mut self, body: &mut Spool<IndexOp>) -> Result<Spool<IndexOp>> {
        let mut whole = Spool::new(&self.session.home.temp_dir());
        for part in [body, &mut self.ops] {
            part.copy(COPY_BYTES, |bytes| whole.extend(bytes))?;
        }
        Ok(whole)
    }

    fn take_all(&mut self, newest: &Index) -> Result<bool> {
        let (old, new) = (&self.index.chain, &newest.chain);
        if (old.epoch, old.checkpoint) != (new.epoch, new.checkpoint)
            || self.index.unreadable != newest.unreadable
        {
            return Ok(false);
        }
        let mut survey = Survey::new(newest);
        for number in self.index.tip() + 1..=newest.tip() {
            if !self.take_commit(number, &mut survey)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns whether the commit could be carried over. One with snapshots, scopes or bare blocks cannot.
    fn take_commit(&mut self, number: u64, survey: &mut Survey<'_>) -> Result<bool> {
        let index = survey.index;
        let stored: Option<StoredHead> = index.rows.get_cached(&tables::numbered(HEADS, number))?;
        let Some((stored, line)) = stored.zip(index.logged(number)?) else { return Ok(false) };
        let Some(mut body) = self.session.indexer.readable_body(&stored)? else { return Ok(false) };
        let mut versions = VersionMaker::new(number);
        let mut is_taken =
            matches!(line.action, Action::Put | Action::Remove | Action::Splice | Action::Revert);
        body.each(|op| {
            check_cancelled()?;
            is_taken = is_taken
                && stays_within(&index.scopes, ScopeId::NONE, &op)
                && match op {
                    IndexOp::Chunk(hash, _) => {
                        keep_chunk(self.session, index, &hash, &mut self.ops, &mut self.blocks)?
                    }
                    IndexOp::Put(name, entry) => {
                        self.take_version(&name, versions.make(Some(entry)), survey)?
                    }
                    IndexOp::Remove(name) => self.take_version(&name, versions.make(None), survey)?,
                    IndexOp::Change(name, entry, origin) => {
                        self.take_version(&name, versions.make_as(entry, origin), survey)?
                    }
                    IndexOp::Page(_) | IndexOp::Note(..) | IndexOp::Enter(_) => true,
                    _ => false,
                };
            Ok(())
        })?;
        self.ops.push(&IndexOp::KeptCommit(line))?;
        Ok(is_taken)
    }

    fn take_version(&mut self, name: &[u8], version: Version, survey: &mut Survey<'_>) -> Result<bool> {
        // A new lock may be on a version that the checkpoint has dropped.
        if matches!(Mark::parse(name), Some((_, locked, Mark::Lock(_))) if locked <= self.dropped_until) {
            return Ok(false);
        }
        let index = survey.index;
        let kept = self.chunks.snapshot()?;
        let root = version.entry.as_ref().and_then(|entry| entry.root()).unwrap_or_default();
        let mut pages = Spool::new(&self.session.home.temp_dir());
        let mut keep = |hash: &Hash| {
            let is_there = kept.get::<Hash>(&tables::hashed(CHUNKS, hash))?.is_some()
                || keep_chunk(self.session, index, hash, &mut self.ops, &mut self.blocks)?;
            Ok(if is_there { Health::Whole } else { Health::Damaged })
        };
        let health = survey.file(&root, &mut |page| pages.push(&IndexOp::Page(page.clone())), &mut keep)?;
        pages.each(|page| self.ops.push(&page))?;
        self.ops.push(&IndexOp::KeptVersion(name.to_vec().into(), version))?;
        Ok(health == Health::Whole)
    }
}

/// Keeps every place of a chunk. Returns whether it has any.
fn keep_chunk(
    session: &Session,
    index: &Index,
    hash: &Hash,
    ops: &mut Spool<IndexOp>,
    blocks: &mut RangeTree,
) -> Result<bool> {
    let places = index.places(hash)?;
    for place in &places {
        blocks.insert(place.location.blocks(session.keyring.sizes));
        ops.push(&IndexOp::KeptChunk(*hash, *place))?;
    }
    Ok(!places.is_empty())
}
