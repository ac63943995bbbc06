//! Dropping old versions, and all that only they needed.
//!
//! A prune writes a checkpoint of what it keeps, and commits it. Only then does it have the node
//! delete the rest, so one that is killed loses nothing, and the next one finishes the deleting.
//!
//! Before that it checks the index against the signed commits, and has the node prove the versions that
//! take the place of dropped ones, the blocks that it moved, and the checkpoint itself.

use std::time::Duration;

use surety_sketch::{BatchId, RangeTree};

use super::affected::index_addresses;
use super::checkpoint::checkpoint;
use super::repack::{Goal, largest_batch};
use super::resolve;
use crate::error::{ErrorKind, Result};
use crate::files::adopt::Adoption;
use crate::files::image::flush::{count_scattered, flush_images};
use crate::files::selection::NewRoots;
use crate::files::staging::Staging;
use crate::files::survivors::Survivors;
use crate::heads::chain::Chain;
use crate::index::body::Address;
use crate::index::marks::MARKS;
use crate::index::op::{Action, Commit};
use crate::repair::levels::reencode_levels;
use crate::repair::merge::Renew;
use crate::session::Session;

/// Which versions to keep. The newest of each name is always kept, and so is what either rule keeps.
/// So is all that a snapshot holds or that is locked, and the last good version of a name whose newer ones are damaged or
/// empty. A version that was [discarded](crate::Transaction::discard) goes, unless `keep_within` reaches back to that.
///
/// A vault that has had snapshots or marks can be pruned without a rule. Then only what was forgotten or discarded goes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PruneOptions {
    /// Applies the rules only to this name and all under it. Empty for the whole vault.
    pub name: Vec<u8>,
    /// Keeps this many of each name's newest versions. A removal counts as a version.
    pub keep_last: Option<u64>,
    /// Keeps every version that was the newest at some time within this long.
    pub keep_within: Option<Duration>,
    /// Only reports.
    pub dry_run: bool,
    /// Commits that cannot be read, and are given up with all that only they name.
    pub forget: Vec<u64>,
    /// Drops the last good version too, if the rules say so, and what append keys have removed. It lifts no lock.
    pub force: bool,
}

impl PruneOptions {
    fn keeping_all() -> Self {
        Self { keep_last: Some(u64::MAX), ..Self::default() }
    }

    pub(super) fn has_rules(&self) -> bool {
        self.keep_last.is_some() || self.keep_within.is_some()
    }

    pub(super) fn keeps_all(&self) -> bool {
        self.keep_last == Some(u64::MAX)
    }

    /// Whether the prune must keep each name's last good version, even against the rules.
    pub(super) fn is_guarded(&self) -> bool {
        !self.force && !self.keeps_all()
    }
}

/// A version that a prune keeps although its rules would drop it. The newer ones stay too.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Held {
    /// Its name. For a folder, all under it is kept too.
    pub name: Vec<u8>,
    /// The commit to read it from.
    pub commit: u64,
    /// Why it is kept.
    pub reason: HoldReason,
}

/// Why a version is the last good one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HoldReason {
    /// The newer versions are damaged.
    Damaged,
    /// A later put stored the name as empty.
    Emptied,
}

impl std::fmt::Display for Held {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let cause = match self.reason {
            HoldReason::Damaged => "its newer versions are damaged",
            HoldReason::Emptied => "it has been stored as empty since",
        };
        write!(f, "{} as of commit {}: {cause}", super::shown(&self.name), self.commit)
    }
}

/// A version that a prune would drop.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dropped {
    /// Its name.
    pub name: Vec<u8>,
    /// The commit that made it.
    pub commit: u64,
}

/// What a prune did, or would do.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PruneReport {
    /// The newest commit afterwards.
    pub commit: u64,
    /// Versions that stay.
    pub versions_kept: u64,
    /// Versions that go.
    pub versions_dropped: u64,
    /// Blocks that stop being live.
    pub blocks_dropped: u64,
    /// The size of the chunks that move from thin and tiny batches to new ones.
    pub repacked_bytes: u64,
    /// What the node says that it freed. In a dry run: at most this much.
    pub freed_bytes: u64,
    /// Disk images whose scattered parts were stored anew, or in a dry run would be.
    pub images_flushed: u64,
    /// The last good versions that stay against the rules.
    pub held: Vec<Held>,
    /// In a dry run: the versions that would go.
    pub dropped: Vec<Dropped>,
}

pub(crate) fn prune(session: &Session, options: &PruneOptions) -> Result<PruneReport> {
    prune_after(session, options, None)
}

/// `survivors` is what the node has just proved, and need not prove again.
pub(crate) fn prune_after(
    session: &Session,
    options: &PruneOptions,
    survivors: Option<&Survivors>,
) -> Result<PruneReport> {
    session.keyring.require_owner("prune")?;
    if options.keep_last == Some(0) || !(options.has_rules() || needs_no_rule(session)?) {
        return ErrorKind::Invalid
            .fail("say what to keep: --keep-last N, with N at least 1, or --keep-within DURATION");
    }
    let options = &PruneOptions { name: resolve(session, &options.name, super::scope)?, ..options.clone() };
    let index = session.indexer.catch_up_for(&options.name)?;
    if index.versions(&options.name).next().is_none() && index.thinned(&options.name).next().is_none() {
        index.completeness(&options.name, index.tip())?;
    }
    drop(index);
    let used_before = session.remote.welcome()?.used_bytes;
    if options.dry_run {
        let report = checkpoint(session, options, Action::Prune, Goal::LessWaste, survivors, NewRoots::None)?;
        return Ok(PruneReport { images_flushed: count_scattered(session, &options.name)?, ..report });
    }
    let turn = session.writing.lock();
    Staging::abandon_all(session)?;
    drop(turn);
    let abandoned_bytes = used_before.saturating_sub(session.remote.welcome()?.used_bytes);
    let flushed = flush_images(session, &options.name)?;
    let report = checkpoint_if_room(session, options, Action::Prune, survivors, NewRoots::Flushed(&flushed))?;
    let freed_bytes = abandoned_bytes.saturating_add(finish_checkpoint(session)?);
    Ok(PruneReport { commit: session.heads.cached_chain().tip.number, freed_bytes, ..report })
}

/// Whether forgetting or discarding may have left something to free.
fn needs_no_rule(session: &Session) -> Result<bool> {
    let index = session.indexer.catch_up()?;
    let is_backup_or_error =
        |commit: &Result<Commit>| !commit.as_ref().is_ok_and(|commit| commit.action != Action::Backup);
    Ok(index.commits().find(is_backup_or_error).transpose()?.is_some()
        || index.prefixed(MARKS, b"").next().transpose()?.is_some())
}

/// Repacks the vault if it has batches too large for its parity. Every version is kept.
pub(crate) fn spread(session: &Session, chain: &Chain) -> Result<()> {
    let usable = chain.usable();
    let largest = largest_batch(session, &chain.levels, usable.len());
    let blocks =
        |batch: BatchId| usable.within(batch.whole()).map(|range| u64::from(range.len())).sum::<u64>();
    if usable.batches().any(|batch| blocks(batch) > largest)
        && session.indexer.catch_up()?.unreadable.is_empty()
    {
        checkpoint_if_room(session, &PruneOptions::keeping_all(), Action::Repack, None, NewRoots::None)?;
    }
    Ok(())
}

/// Makes a checkpoint that also repacks wasteful batches. If there is no room for that, it makes one that does not.
fn checkpoint_if_room(
    session: &Session,
    options: &PruneOptions,
    action: Action,
    survivors: Option<&Survivors>,
    new_roots: NewRoots<'_>,
) -> Result<PruneReport> {
    match checkpoint(session, options, action, Goal::LessWaste, survivors, new_roots) {
        Err(error) if error.kind() == ErrorKind::NoRoom => {
            checkpoint(session, options, action, Goal::Nothing, survivors, new_roots)
        }
        other => other,
    }
}

/// Has the node delete what a checkpoint let go, and encodes again the levels of parity that this has left worn.
/// Returns the bytes freed.
fn finish_checkpoint(session: &Session) -> Result<u64> {
    let freed = session.repairer.sweep()?;
    match reencode_levels(&session.repairer, Renew::Worn) {
        Err(error) if error.kind() == ErrorKind::NoRoom => {
            tracing::warn!("some levels of parity were not encoded again: {error}");
            Ok(freed)
        }
        other => Ok(freed.saturating_add(other?)),
    }
}

/// After a put: lets go of lost blocks that it has replaced, and stores lost commits anew.
/// Every version is kept.
pub(super) fn heal(session: &Session, replaced: bool, lost: &RangeTree) -> Result<()> {
    let _turn = session.writing.lock();
    if replaced
        || Address::blocks_of_all(&index_addresses(session, &session.indexer.catch_up()?)?).intersects(lost)
    {
        checkpoint(session, &PruneOptions::keeping_all(), Action::Heal, Goal::Nothing, None, NewRoots::None)?;
        finish_checkpoint(session)?;
    }
    Ok(())
}

/// Stores the chunks of older epochs anew, with a checkpoint after each step. Returns their size.
pub(crate) fn repack_old_epochs(session: &Session) -> Result<u64> {
    let mut repacked_bytes = 0;
    let mut old_before = u64::MAX;
    loop {
        let report = checkpoint(
            session,
            &PruneOptions::keeping_all(),
            Action::Rotate,
            Goal::NewestEpoch,
            None,
            NewRoots::None,
        )?;
        finish_checkpoint(session)?;
        repacked_bytes += report.repacked_bytes;
        let usable = session.heads.cached_chain().usable().by_epoch();
        let old: u64 = usable.range(..session.keyring.epoch()).map(|(_, ids)| ids.len()).sum();
        // What is damaged, or was stored as bare blocks, stays where it is.
        if old == 0 || std::mem::replace(&mut old_before, old) <= old {
            return Ok(repacked_bytes);
        }
    }
}

/// A checkpoint of all that the vault has, also if its newest commit is one.
pub(crate) fn checkpoint_for_rewind(session: &Session) -> Result<()> {
    checkpoint(session, &PruneOptions::keeping_all(), Action::Rewind, Goal::Nothing, None, NewRoots::None)
        .map(drop)
}

/// A checkpoint of all that the vault has, in which a scope gets the files that its name had.
pub(super) fn checkpoint_for_scope(session: &Session, adoption: &Adoption) -> Result<()> {
    checkpoint(
        session,
        &PruneOptions::keeping_all(),
        Action::Scope,
        Goal::Nothing,
        None,
        NewRoots::Adopted(adoption),
    )?;
    finish_checkpoint(session).map(drop).or_else(|error| {
        tracing::warn!("the old copies of the scope's files stay until the next prune: {error}");
        Ok(())
    })
}
