//! Copying snapshots to another vault, under its keys.
//!
//! Each copy is a backup of its own there, whose summary names the original. The oldest is copied first.

mod plan;
mod transfer;

use std::path::Path;

use surety_protocol::Role;
use surety_text::NextStep;

use self::plan::{Known, Step, plan, source_tag};
use self::transfer::Transfer;
use super::name::{set_name, snapshots_of};
use super::tree::{Snapshot, Tree};
use crate::PutOptions;
use crate::error::{ErrorKind, Result};
use crate::files::change::{Intent, Recording};
use crate::files::list::Completeness;
use crate::files::put::store;
use crate::files::scan::Source;
use crate::index::reader::Index;
use crate::index::snapshot::{Original, StoredSnapshot, Summary};
use crate::session::Session;

/// A copy starts over when a prune of either vault has taken what it relied on.
const TRIES_MAX: usize = 4;

/// Which snapshots to copy.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CopyOptions {
    /// The sets. If there are none, all are copied.
    pub sets: Vec<Vec<u8>>,
    /// Only reports which snapshots are missing.
    pub dry_run: bool,
}

/// One snapshot that the other vault lacked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CopiedSnapshot {
    /// The original.
    pub snapshot: Snapshot,
    /// Its commit in the other vault. It has none after a dry run, if its list of names is damaged, or if it is
    /// damaged and has been copied in part before.
    pub commit: Option<u64>,
    /// The size of the chunks that were new there, after compression.
    pub stored_bytes: u64,
    /// The names of its damaged files. The copy has the version of each that was copied before, if any.
    pub damaged: Vec<Vec<u8>>,
    /// Whether its list of names is whole.
    pub completeness: Completeness,
}

/// What a copy did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CopyOutcome {
    /// By set, and then the oldest first.
    pub copied: Vec<CopiedSnapshot>,
    /// How many snapshots the other vault had already.
    pub present: u64,
    /// How many it has had and has forgotten. They are not sent again.
    pub forgotten: u64,
    /// Whether this vault may have further snapshots, in a damaged commit.
    pub completeness: Completeness,
}

pub(super) fn copy(from: &Session, to: &Session, options: &CopyOptions) -> Result<CopyOutcome> {
    to.keyring.require(&[Role::Append], "take copies of snapshots")?;
    if from.keyring.keys.owner == to.keyring.keys.owner {
        return ErrorKind::Invalid
            .fail("both homes are of the same vault; name the home of another vault with --to");
    }
    let mut outcome = CopyOutcome::default();
    let mut tries = 1..TRIES_MAX;
    loop {
        match copy_missing(from, to, options, &mut outcome) {
            Err(error) if error.kind() == ErrorKind::Expired && tries.next().is_some() => {
                tracing::warn!("starting over: {error}")
            }
            other => break other?,
        }
    }
    if outcome.copied.iter().any(|copied| copied.commit.is_some()) {
        super::check_vault(to);
    }
    Ok(outcome)
}

fn copy_missing(
    from: &Session,
    to: &Session,
    options: &CopyOptions,
    outcome: &mut CopyOutcome,
) -> Result<()> {
    let index = from.indexer.catch_up()?;
    let mut originals = if options.sets.is_empty() { snapshots_of(&index, b"")? } else { Vec::new() };
    for set in
        options.sets.iter().map(|set| set_name(set)).collect::<Result<std::collections::BTreeSet<_>>>()?
    {
        originals.extend(snapshots_of(&index, &set)?);
    }
    let theirs = to.indexer.catch_up()?;
    theirs.require_snapshots()?;
    if let Some(commit) = theirs.unreadable.first() {
        tracing::warn!(
            "commit {commit} of the other vault cannot be read, so a snapshot may be copied twice; run {} there",
            NextStep::Audit
        );
    }
    outcome.copied.retain(|copied| copied.commit.is_some());
    outcome.completeness =
        index.unreadable.first().map_or(Completeness::Complete, |commit| Completeness::Unreadable(*commit));
    outcome.forgotten = 0;
    for of_set in originals.chunk_by(|a, b| a.summary.set == b.summary.set) {
        let known = Known::all(from, of_set)?;
        let source = source_tag(from)?;
        let steps = plan(source, &known, &Known::all(to, &theirs.snapshots(&of_set[0].summary.set)?)?);
        let mut follows_gap = outcome.completeness != Completeness::Complete;
        for (at, step) in steps.into_iter().enumerate() {
            let has_partial_copy = match step {
                Step::Copy { has_partial_copy } => has_partial_copy,
                Step::Forgotten => {
                    outcome.forgotten += 1;
                    continue;
                }
                Step::Present => continue,
            };
            let original = Original { completes: (!follows_gap).then_some(source), ..known[at].original };
            let job = Job { from, index: &index, to, of_set, known: &known, has_partial_copy };
            let copied = job.run(&of_set[at], original, options.dry_run)?;
            follows_gap |= copied.commit.is_none() || !copied.damaged.is_empty();
            outcome.copied.push(copied);
        }
    }
    outcome.present =
        (originals.len().saturating_sub(outcome.copied.len()) as u64).saturating_sub(outcome.forgotten);
    Ok(())
}

/// The copying of one snapshot.
struct Job<'a> {
    from: &'a Session,
    index: &'a Index,
    to: &'a Session,
    /// The originals of its set, and what each is known by.
    of_set: &'a [StoredSnapshot],
    known: &'a [Known],
    has_partial_copy: bool,
}

impl Job<'_> {
    fn run(&self, snapshot: &StoredSnapshot, original: Original, dry_run: bool) -> Result<CopiedSnapshot> {
        let mut copied = CopiedSnapshot {
            snapshot: snapshot.into(),
            commit: None,
            stored_bytes: 0,
            damaged: Vec::new(),
            completeness: Completeness::Complete,
        };
        if dry_run {
            return Ok(copied);
        }
        copied.completeness = Tree::whole(self.index, snapshot).check()?;
        if copied.completeness != Completeness::Complete {
            return Ok(copied);
        }
        let summary = Summary { given_time: None, original: Some(original), ..snapshot.summary.clone() };
        let source = Source::named(Path::new("-"), &summary.set);
        let recording = Recording { summary, allow_empty: true };
        let mut is_given_up = false;
        let stored = store(
            self.to,
            &Intent::mirroring(&source, Some(&recording), false),
            PutOptions::default().batch_bytes,
            |packer, _| {
                self.to.progress.set_total(snapshot.summary.tree.bytes);
                let earlier = self.earlier_copy(&packer.index, &source.scope)?;
                copied.damaged =
                    Transfer::new(self.from, self.index, self.to, packer, earlier).run(snapshot)?;
                is_given_up = self.has_partial_copy && !copied.damaged.is_empty();
                if is_given_up { ErrorKind::Damaged.fail("it is still damaged") } else { Ok(()) }
            },
        );
        if !is_given_up {
            let report = stored?;
            copied.commit = Some(report.commit);
            copied.stored_bytes = report.stored_bytes;
        }
        Ok(copied)
    }

    /// The newest original that has a whole copy which this key may rely on, and that copy.
    fn earlier_copy(&self, theirs: &Index, set: &[u8]) -> Result<Option<[StoredSnapshot; 2]>> {
        let own_key = self.to.keyring.keys.device.key.to_string();
        let mut copies = theirs.snapshots(set)?;
        copies.retain(|copy| copy.by_owner || copy.key == own_key);
        copies.sort_by_key(|copy| copy.commit);
        let known_there = Known::all(self.to, &copies)?;
        let copy_of = |known: &Known| {
            known_there.iter().position(|there| {
                there.original.id == known.original.id
                    && !there.original.is_partial
                    && !known.original.is_partial
            })
        };
        let Some((original, at)) = self
            .of_set
            .iter()
            .zip(self.known)
            .rev()
            .find_map(|(original, known)| Some((original, copy_of(known)?)))
        else {
            return Ok(None);
        };
        // A damaged commit could show an older version in either, and pair two files that differ.
        for (index, snapshot) in [(self.index, original), (theirs, &copies[at])] {
            if Tree::whole(index, snapshot).check()? != Completeness::Complete {
                return Ok(None);
            }
        }
        Ok(Some([original.clone(), copies.swap_remove(at)]))
    }
}
