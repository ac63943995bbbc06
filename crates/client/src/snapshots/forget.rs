//! Forgetting snapshots. That is a small commit, which frees nothing; a prune then drops what only they held.
//!
//! It decides from the signed commits and not from the cache, and first has the node prove the files that
//! take the place of those that go.

use std::collections::BTreeMap;

use surety_env::unix_seconds;
use surety_text::NextStep;

use super::name::{SnapshotName, set_name, snapshots_of};
use super::policy::{Calendar, KeepReason, Policy};
use super::time::local_zone;
use super::tree::Snapshot;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::{ErrorKind, Result};
use crate::files::prune::{HoldReason, PruneOptions, PruneReport, prune_after};
use crate::files::retain::Rules;
use crate::files::survivors::Survivors;
use crate::index::commit::{Committer, Effect};
use crate::index::op::{Action, Changes, IndexOp, is_under};
use crate::index::reader::Index;
use crate::index::record::Record;
use crate::index::snapshot::{Pins, SKEW_SECONDS_MAX, StoredSnapshot};
use crate::index::spool::Spool;
use crate::session::Session;

/// How often it starts over because the cache was wrong, or a checkpoint came first.
const RESTARTS_MAX: usize = 8;

/// Which snapshots to forget.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ForgetOptions {
    /// The set. If it is empty, the policy is applied to each.
    pub set: Vec<u8>,
    /// What stays.
    pub policy: Policy,
    /// In place of a set and a policy: exactly these go. Each is named by its commit.
    pub snapshots: Vec<SnapshotName>,
    /// Frees their space afterwards.
    pub prune: bool,
    /// Only reports.
    pub dry_run: bool,
    /// Goes by the policy and the cluster's clock alone, and drops last good versions too.
    pub force: bool,
}

/// What became of one snapshot.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Verdict {
    /// Which.
    pub snapshot: Snapshot,
    /// Why it stays. If there is no reason, it is forgotten.
    pub reasons: Vec<KeepReason>,
}

/// What was forgotten, or would be.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ForgetReport {
    /// The newest commit afterwards.
    pub commit: u64,
    /// For each snapshot of the sets: by set, and then the oldest first.
    pub verdicts: Vec<Verdict>,
    /// What the prune did, if there was one.
    pub prune: Option<PruneReport>,
}

pub(super) fn forget(session: &Session, options: &ForgetOptions) -> Result<ForgetReport> {
    session.keyring.require_owner("forget snapshots")?;
    let has_policy = !options.policy.keeps_nothing();
    if options.snapshots.is_empty() && !has_policy {
        return ErrorKind::Invalid
            .fail("that would keep nothing; say what to keep, such as --keep-last 3 or --keep-daily 7");
    }
    if !options.snapshots.is_empty()
        && (has_policy || !options.set.is_empty() || !options.snapshots.iter().all(SnapshotName::is_exact))
    {
        return ErrorKind::Invalid
            .fail("give either a set and what to keep of it, or single snapshots as SET@COMMIT");
    }
    let prune = PruneOptions {
        // `/` is what `$HOST/$JOB` gives if neither is set. It must not mean every set.
        name: if options.set.is_empty() { Vec::new() } else { set_name(&options.set)? },
        force: options.force,
        dry_run: options.dry_run,
        ..PruneOptions::default()
    };
    let turn = session.writing.lock();
    let welcome = session.remote.welcome()?;
    let leases = Leases::start(&session.remote, &welcome);
    let mut forgetting = Forgetting {
        session,
        options,
        prune: &prune,
        now: welcome.time.min(unix_seconds()) + SKEW_SECONDS_MAX,
        committer: Committer::new(&session.indexer, &leases, Allowance::Upkeep),
        record: Record::default(),
        survivors: Survivors::new(welcome.lost.clone()),
    };
    let mut report = forgetting.run()?;
    let survivors = forgetting.survivors.clone();
    drop(forgetting);
    drop((leases, turn));
    if options.prune && !options.dry_run && !report.verdicts.is_empty() {
        let pruned = prune_after(session, &prune, Some(&survivors)).map_err(|error| {
            error
                .kind()
                .because(format!("the snapshots are forgotten, but their space is not freed: {error}"))
        })?;
        report.commit = pruned.commit;
        report.prune = Some(pruned);
    }
    Ok(report)
}

/// The tries at one commit.
struct Forgetting<'a> {
    session: &'a Session,
    options: &'a ForgetOptions,
    /// Of the prune that may follow.
    prune: &'a PruneOptions,
    now: u64,
    committer: Committer<'a>,
    record: Record,
    survivors: Survivors,
}

impl Forgetting<'_> {
    fn run(&mut self) -> Result<ForgetReport> {
        let mut restarts = 0..RESTARTS_MAX;
        loop {
            let index = self.session.indexer.catch_up()?;
            match self.attempt(&index) {
                Ok(Some(report)) => return Ok(report),
                Ok(None) => {}
                Err(error) => {
                    let is_outdated =
                        self.session.heads.cache.has_failed() || error.kind() == ErrorKind::Expired;
                    if !is_outdated || restarts.next().is_none() {
                        return Err(error);
                    }
                    self.record = Record::default();
                }
            }
        }
    }

    /// Returns `None` if another commit came first.
    fn attempt(&mut self, index: &Index) -> Result<Option<ForgetReport>> {
        let indexer = &self.session.indexer;
        if let Some(commit) = index.unreadable.first() {
            return ErrorKind::Damaged.fail(format!(
                "commit {commit} cannot be read, so it is unknown which snapshots are whole; run {}",
                NextStep::Audit
            ));
        }
        if !self.record.check(indexer, index)? {
            return ErrorKind::Expired.fail("prunes keep coming first; try again at a quieter time");
        }
        let mut snapshots = self.record.snapshots(indexer, index)?;
        snapshots
            .sort_by(|a, b| (&a.summary.set, a.time(), a.commit).cmp(&(&b.summary.set, b.time(), b.commit)));
        let mut reasons = self.by_options(index, &snapshots)?;
        if !self.options.force && self.options.snapshots.is_empty() && reasons.values().any(Vec::is_empty) {
            self.keep_last_whole(index, &snapshots, &mut reasons)?;
        }
        let verdict = |snapshot: &StoredSnapshot| {
            Some(Verdict { snapshot: snapshot.into(), reasons: reasons.get(&snapshot.commit)?.clone() })
        };
        let report = ForgetReport {
            commit: index.tip(),
            verdicts: snapshots.iter().filter_map(verdict).collect(),
            prune: None,
        };
        let going = Vec::from_iter(
            reasons.iter().filter(|(_, reasons)| reasons.is_empty()).map(|(commit, _)| *commit),
        );
        if self.options.dry_run || going.is_empty() {
            return Ok(Some(report));
        }
        let mut body = Spool::new(&self.session.home.temp_dir());
        going.iter().try_for_each(|commit| body.push(&IndexOp::Forget(*commit)))?;
        body.push(&IndexOp::Note(Action::Forget, self.prune.name.clone().into(), Changes::default()))?;
        let commit = self.committer.attempt(index, body, Effect::Nothing, &PendingParity::default())?;
        Ok(commit.map(|commit| ForgetReport { commit, ..report }))
    }

    /// By commit, why each snapshot of the sets in question stays.
    fn by_options(
        &self,
        index: &Index,
        snapshots: &[StoredSnapshot],
    ) -> Result<BTreeMap<u64, Vec<KeepReason>>> {
        let ForgetOptions { policy, force, .. } = self.options;
        let set = &self.prune.name;
        snapshots_of(index, set)?;
        let named =
            self.options.snapshots.iter().map(|name| name.resolve(index)).collect::<Result<Vec<_>>>()?;
        let calendar = Calendar { zone: &local_zone()?, now: self.now };
        let mut reasons = BTreeMap::new();
        for of_set in snapshots.chunk_by(|a, b| a.summary.set == b.summary.set) {
            let commits = of_set.iter().map(|snapshot| snapshot.commit);
            let name = &of_set[0].summary.set;
            if named.iter().any(|named| named.summary.set == *name) {
                let reason =
                    |commit| named.iter().all(|named| named.commit != commit).then_some(KeepReason::NotNamed);
                reasons.extend(commits.map(|commit| (commit, Vec::from_iter(reason(commit)))));
            } else if named.is_empty() && (set.is_empty() || *set == **name) {
                reasons.extend(commits.zip(policy.reasons(of_set, calendar, !force)));
            }
        }
        Ok(reasons)
    }

    /// Keeps a snapshot for each version that a prune would hold because the newer ones are damaged.
    fn keep_last_whole(
        &mut self,
        index: &Index,
        snapshots: &[StoredSnapshot],
        reasons: &mut BTreeMap<u64, Vec<KeepReason>>,
    ) -> Result<()> {
        let staying = snapshots
            .iter()
            .filter(|snapshot| reasons.get(&snapshot.commit).is_none_or(|reasons| !reasons.is_empty()));
        let rules = Rules {
            options: self.prune,
            now: self.now,
            times: &BTreeMap::new(),
            pins: &Pins::of(staying),
            drops_discarded: false,
        };
        self.survivors.prove(self.session, index, rules)?;
        if self.survivors.lost.is_empty() {
            return Ok(());
        }
        let held = self.survivors.held(self.session, index, rules)?;
        for held in held.iter().filter(|held| held.reason == HoldReason::Damaged) {
            for snapshot in
                snapshots.iter().rev().filter(|snapshot| is_under(&held.name, &snapshot.summary.set))
            {
                if index.in_tree(snapshot, &held.name)?.is_some_and(|found| found.commit == held.commit) {
                    let unexplained = reasons.get_mut(&snapshot.commit).filter(|reasons| reasons.is_empty());
                    unexplained.into_iter().for_each(|reasons| reasons.push(KeepReason::Damaged));
                    break;
                }
            }
        }
        Ok(())
    }
}
