//! Making a checkpoint, and trying again until it is the newest commit.

use surety_env::{WaitMutexGuard, unix_seconds};
use surety_protocol::Welcome;
use surety_sketch::{Epoch, RangeTree};
use surety_text::NextStep;

use super::affected::commit_addresses;
use super::carry_over::CarryOver;
use super::prune::{PruneOptions, PruneReport};
use super::repack::{Goal, Packing, largest_batch};
use super::retain::Rules;
use super::selection::{NewRoots, Selection};
use super::survivors::Survivors;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::{ErrorKind, Result};
use crate::index::body::Address;
use crate::index::commit::{Committer, Effect};
use crate::index::op::{Action, Changes, IndexOp};
use crate::index::paged::reader::PagedRows;
use crate::index::paged::write::Inheritance;
use crate::index::reader::Index;
use crate::index::record::Record;
use crate::index::snapshot::Pins;
use crate::index::spool::Spool;
use crate::platform::cache::scratch;
use crate::session::Session;

/// One op of a checkpoint lists this many ranges of loose blocks: 31 KiB at worst.
const LOOSE_RANGES_MAX: usize = 1000;
/// Heads that only encode parity again may follow a checkpoint. More than this many are worth a new one.
const REENCODING_HEADS_MAX: u64 = 8;
/// How often a checkpoint starts over because the cache was wrong, or another checkpoint came first.
const RESTARTS_MAX: usize = 8;

/// Commits a checkpoint of what `options` keep, and moves chunks as `goal` says.
///
/// For any `action` but a prune, the caller must hold the session's `writing` lock.
pub(super) fn checkpoint(
    session: &Session,
    options: &PruneOptions,
    action: Action,
    goal: Goal,
    survivors: Option<&Survivors>,
    new_roots: NewRoots<'_>,
) -> Result<PruneReport> {
    let welcome = session.remote.welcome()?;
    let leases = Leases::start(&session.remote, &welcome);
    let mut checkpoint = Checkpoint {
        session,
        options,
        action,
        goal,
        new_roots,
        leases: &leases,
        committer: Committer::new(&session.indexer, &leases, Allowance::Upkeep),
        record: Record::default(),
        turn: None,
        survivors: survivors.cloned().unwrap_or_else(|| Survivors::new(welcome.lost.clone())),
        welcome,
    };
    let mut restarts = 0..RESTARTS_MAX;
    loop {
        let index = session.indexer.catch_up_whole()?;
        if let Some(number) = index.unreadable.iter().find(|number| !options.forget.contains(number)) {
            return ErrorKind::Damaged.fail(format!(
                "commit {number} cannot be read, so what it needs is unknown; run {}, \
                 prune from a device that has seen it, or give it up with `--forget {number}`",
                NextStep::Audit
            ));
        }
        let outcome = match checkpoint.record.check(&session.indexer, &index) {
            Ok(true) => checkpoint.attempt(&index),
            Ok(false) => {
                ErrorKind::Expired.fail("other prunes keep coming first; try again at a quieter time")
            }
            Err(error) => Err(error),
        };
        match outcome {
            Ok(Some(report)) => return Ok(report),
            Ok(None) => {}
            Err(error) => {
                let is_outdated = session.heads.cache.has_failed()
                    || (error.kind() == ErrorKind::Expired
                        && session.heads.sync_heads()?.checkpoint != index.chain.checkpoint);
                if !is_outdated || restarts.next().is_none() {
                    return Err(error);
                }
                checkpoint.record = Record::default();
            }
        }
    }
}

/// Fails if a page of the index could not be read. Its chunks would look lost, and the checkpoint would drop them.
fn require_all_read(index: &Index) -> Result<()> {
    if index.rows.paged().is_some_and(PagedRows::has_failed) {
        return ErrorKind::Expired.fail(
            "a page of the vault's index went missing during the prune; nothing was dropped: run it again",
        );
    }
    Ok(())
}

/// The tries at one checkpoint.
struct Checkpoint<'a> {
    session: &'a Session,
    options: &'a PruneOptions,
    action: Action,
    goal: Goal,
    new_roots: NewRoots<'a>,
    welcome: Welcome,
    leases: &'a Leases,
    committer: Committer<'a>,
    record: Record,
    survivors: Survivors,
    /// The session's `writing` lock. A prune takes it only when it is ready to commit.
    turn: Option<WaitMutexGuard<'a, ()>>,
}

impl Checkpoint<'_> {
    /// Returns `None` if another commit came first.
    fn attempt(&mut self, index: &Index) -> Result<Option<PruneReport>> {
        let session = self.session;
        let now = self.welcome.time.min(unix_seconds());
        if let NewRoots::Adopted(adoption) = self.new_roots {
            adoption.require_current(index)?;
            self.committer.new_scope = Some(adoption.scope.clone());
        }
        let snapshots = self.record.snapshots(&session.indexer, index)?;
        let times = self.record.times.latest(now);
        let rules = Rules {
            options: self.options,
            now,
            times: &times,
            pins: &Pins::of(&snapshots),
            drops_discarded: self.action == Action::Prune,
        };
        if self.options.is_guarded() {
            self.survivors.prove(session, index, rules)?;
        }
        let mut body = Spool::new(&session.home.temp_dir());
        let scratch = scratch(&session.home)?;
        let mut report = scratch.write(|marks| {
            Selection::new(index, rules, marks, &mut body, self.new_roots).run(
                session,
                &self.record,
                &snapshots,
                &self.survivors,
            )
        })?;
        let loose = index.loose_blocks()?;
        for part in Vec::from_iter(loose.ranges()).chunks(LOOSE_RANGES_MAX) {
            body.push(&IndexOp::KeptLoose(part.iter().copied().collect()))?;
        }
        let goal = self.goal;
        let packing = Packing::plan(session, index, &scratch, &self.survivors.lost, goal)?;
        let staying = packing.staying().union(&loose);
        report.repacked_bytes = packing.moving_bytes();
        let old_pages = index.page_tree().map(|tree| tree.address().blocks()).unwrap_or_default();
        let old_extracts = Vec::from_iter(session.indexer.checkpoint_extracts(index)?.into_values());
        let inheritance = Inheritance {
            unproved: session
                .challenger
                .unproved(&old_pages.union(&Address::blocks_of_all(&old_extracts)))?,
            batch_blocks_max: largest_batch(session, &index.chain.levels, staying.len()),
            oldest_epoch: if goal == Goal::NewestEpoch { session.keyring.epoch() } else { Epoch::FIRST },
        };
        report.blocks_dropped = index.chain.usable().difference(&staying).difference(&old_pages).len();
        require_all_read(index)?;
        if report.versions_dropped == 0
            && !matches!(self.action, Action::Rewind | Action::Rotate | Action::Scope)
            && inheritance.unproved.is_empty()
            && self.is_tidy(index, &staying.union(&old_pages))?
        {
            return Ok(Some(PruneReport { blocks_dropped: 0, ..report }));
        }
        if self.options.dry_run {
            let bytes = (report.blocks_dropped * session.keyring.params.block_bytes() as u64)
                .min(self.welcome.used_bytes);
            return Ok(Some(PruneReport {
                freed_bytes: bytes.saturating_sub(report.repacked_bytes),
                ..report
            }));
        }
        let (packed, mut pending_parity) = packing.carry_out(self.leases, &mut body)?;
        body.push(&IndexOp::Note(self.action, Default::default(), Changes::default()))?;
        self.committer.store_extracts(index, &mut body, Some(&inheritance))?;
        let stored = session.indexer.store_checkpoint(index, body, self.leases, &inheritance)?;
        require_all_read(index)?;
        pending_parity.include(&stored.pending_parity);
        let kept = packed.union(&loose).union(&stored.blocks);
        let later = CarryOver::new(session, index, &scratch, kept, report.versions_dropped > 0);
        let commit = self.commit(stored.body, later, &pending_parity)?;
        // If another commit came first, a try that repacks would be slow enough to lose again. So the waste is
        // left to a quieter time.
        if goal == Goal::LessWaste {
            self.goal = Goal::Nothing;
        }
        Ok(commit.map(|commit| PruneReport { commit, ..report }))
    }

    /// Returns `None` if a commit has come first that cannot be carried over.
    fn commit(
        &mut self,
        mut body: Spool<IndexOp>,
        mut later: CarryOver<'_>,
        parity: &PendingParity,
    ) -> Result<Option<u64>> {
        let is_prune = self.action == Action::Prune;
        if is_prune && self.turn.is_none() {
            // The second round takes what has come during the first, so that writers wait for little.
            later.catch_up()?;
            later.catch_up()?;
            self.turn = Some(self.session.writing.lock());
        }
        loop {
            let is_current = is_prune && later.catch_up()?;
            // A swap that is bound to lose is still tried, since that has the node hold other devices back.
            let whole = later.added_to(&mut body)?;
            let commit = self.committer.attempt(&later.index, whole, Effect::Keep(&later.blocks), parity)?;
            if commit.is_some() || !is_current {
                return Ok(commit);
            }
        }
    }

    /// Whether the vault is one sound checkpoint and the blocks `staying`, so that another would change nothing.
    fn is_tidy(&self, index: &Index, staying: &RangeTree) -> Result<bool> {
        let addresses = commit_addresses(self.session, index)?;
        let own = Address::blocks_of_all(&addresses);
        // A prune of a vault with parity ends with heads that only encode levels again.
        let is_last = index.chain.levels.percent > 0
            && (index.tip().saturating_sub(REENCODING_HEADS_MAX).max(1)..).contains(&index.chain.checkpoint)
            && addresses.len() == 1 + index.scopes.ready().count();
        Ok((index.chain.checkpoint == index.tip() || is_last)
            && index.unreadable.is_empty()
            && !self.record.has_lost_commits()
            && !own.intersects(&self.survivors.lost)
            && index.chain.usable() == staying.union(&own))
    }
}
