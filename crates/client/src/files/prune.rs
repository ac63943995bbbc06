//! Dropping old versions, and all that only they needed.
//!
//! A prune writes a checkpoint of what it keeps, and commits it. Only then does it have the node
//! delete the rest, so one that is killed loses nothing, and the next one finishes the deleting.

use std::collections::BTreeSet;
use std::time::Duration;

use surety_sketch::{BatchId, RangeTree};
use surety_wire::unix_seconds;

use super::repack::Packing;
use super::retain::Selection;
use super::staging::Staging;
use crate::blocks::lease::Leases;
use crate::device::Session;
use crate::device::cache::scratch;
use crate::device::chain::Chain;
use crate::error::{ErrorKind, Result};
use crate::ledger::commit::{Committer, Effect};
use crate::ledger::index::Survey;
use crate::ledger::op::{Action, Changes, Op};
use crate::ledger::spool::Spool;
use crate::parity::merge::Renew;

/// One op of a checkpoint lists this many ranges of loose blocks: 31 KiB at worst.
const LOOSE_RANGES_MAX: usize = 1000;
/// More heads than this are worth a checkpoint, even if none has a commit.
const TENDING_HEADS_MAX: u64 = 8;

/// Which versions to keep. The newest of each name is always kept, and so is what either rule keeps.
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
}

impl PruneOptions {
    fn keeping_all() -> Self {
        Self { keep_last: Some(u64::MAX), ..Self::default() }
    }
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
}

impl Session {
    pub(crate) fn prune(&self, options: &PruneOptions) -> Result<PruneReport> {
        self.require(&[], "prune")?;
        if options.keep_last == Some(0) || (options.keep_last, options.keep_within) == (None, None) {
            return ErrorKind::Invalid
                .fail("say what to keep: --keep-last N, with N at least 1, or --keep-within DURATION");
        }
        let (_turn, options) = (
            self.writing.lock(),
            &PruneOptions { name: self.resolve(&options.name, super::scope)?, ..options.clone() },
        );
        let index = self.catch_up()?;
        if index.versions(&options.name).next().is_none() && index.thinned(&options.name).next().is_none() {
            index.completeness(&options.name, index.tip())?;
        }
        drop(index);
        let used_before = self.welcome()?.used_bytes;
        if options.dry_run {
            return self.checkpoint(options, Action::Prune, true);
        }
        Staging::abandon_all(self)?;
        let abandoned = used_before.saturating_sub(self.welcome()?.used_bytes);
        let report = self.checkpoint_if_room(options, Action::Prune)?;
        let freed_bytes = abandoned.saturating_add(self.finish_checkpoint()?);
        Ok(PruneReport { commit: self.cached_chain().tip.number, freed_bytes, ..report })
    }

    /// Repacks the vault if it has batches too large for its parity. Every version is kept.
    pub(crate) fn spread(&self, chain: &Chain) -> Result<()> {
        let usable = chain.usable();
        let largest = self.largest_batch(&chain.levels, usable.len());
        let blocks =
            |batch: BatchId| usable.within(batch.whole()).map(|range| u64::from(range.len())).sum::<u64>();
        if usable.batches().any(|batch| blocks(batch) > largest) && self.catch_up()?.unreadable.is_empty() {
            self.checkpoint_if_room(&PruneOptions::keeping_all(), Action::Repack)?;
        }
        Ok(())
    }

    /// Repacks too, if there is room for that.
    fn checkpoint_if_room(&self, options: &PruneOptions, action: Action) -> Result<PruneReport> {
        match self.checkpoint(options, action, true) {
            Err(error) if error.kind() == ErrorKind::NoRoom => self.checkpoint(options, action, false),
            other => other,
        }
    }

    /// Has the node delete what a checkpoint let go, and renews the levels that it wore. Returns the bytes freed.
    fn finish_checkpoint(&self) -> Result<u64> {
        let freed = self.sweep()?;
        match self.tend(Renew::Worn) {
            Err(error) if error.kind() == ErrorKind::NoRoom => {
                tracing::warn!("some levels of parity were not encoded again: {error}");
                Ok(freed)
            }
            other => Ok(freed.saturating_add(other?)),
        }
    }

    /// After a put: lets go of lost blocks that it has replaced, and stores lost commits anew.
    /// Every version is kept.
    pub(super) fn heal(&self, replaced: bool, lost: &RangeTree) -> Result<()> {
        let _turn = self.writing.lock();
        if replaced
            || self
                .commit_addresses(&self.catch_up()?)?
                .iter()
                .any(|address| address.blocks().intersects(lost))
        {
            self.checkpoint(&PruneOptions::keeping_all(), Action::Heal, false)?;
            self.finish_checkpoint()?;
        }
        Ok(())
    }

    fn checkpoint(&self, options: &PruneOptions, action: Action, mut repack: bool) -> Result<PruneReport> {
        let welcome = self.welcome()?;
        let leases = Leases::start(self, &welcome);
        let mut committer = Committer::new(self, &leases, true);
        loop {
            let index = self.catch_up()?;
            if let Some(number) = index.unreadable.iter().find(|number| !options.forget.contains(number)) {
                return ErrorKind::Damaged.fail(format!(
                    "commit {number} cannot be read, so what it needs is unknown; run `surety audit`, \
                     prune from a device that has seen it, or give it up with `--forget {number}`"
                ));
            }
            let (mut body, scratch) = (Spool::new(&self.home.temp_dir()), scratch(&self.home)?);
            let mut report = PruneReport { commit: index.tip(), ..PruneReport::default() };
            scratch.write(|marks| {
                let (survey, commits) = (Survey::new(&index), BTreeSet::new());
                Selection {
                    index: &index,
                    options,
                    now: welcome.time.min(unix_seconds()),
                    survey,
                    marks,
                    body: &mut body,
                    commits,
                    report: &mut report,
                }
                .run(self)
            })?;
            let loose = index.loose_blocks()?;
            for part in Vec::from_iter(loose.ranges()).chunks(LOOSE_RANGES_MAX) {
                body.push(&Op::KeptLoose(part.iter().copied().collect()))?;
            }
            let packing = Packing::plan(self, &index, &scratch, &welcome.lost, repack)?;
            let (staying, usable) = (packing.staying().union(&loose), index.chain.usable());
            (report.repacked_bytes, report.blocks_dropped) =
                (packing.moving_bytes(), usable.difference(&staying).len());

            let addresses = self.commit_addresses(&index)?;
            let own = addresses.iter().fold(RangeTree::new(), |mut own, address| {
                own.add(&address.blocks());
                own
            });
            // A prune of a vault with parity ends with heads that only encode levels again.
            let is_last = index.chain.levels.percent > 0
                && (index.tip().saturating_sub(TENDING_HEADS_MAX).max(1)..).contains(&index.chain.checkpoint)
                && addresses.len() == 1;
            let is_tidy = (index.chain.checkpoint == index.tip() || is_last)
                && index.unreadable.is_empty()
                && !own.intersects(&welcome.lost);
            if is_tidy && report.versions_dropped == 0 && usable == staying.union(&own) {
                return Ok(PruneReport { blocks_dropped: 0, ..report });
            }
            if options.dry_run {
                let bytes =
                    (report.blocks_dropped * self.params.block_bytes() as u64).min(welcome.used_bytes);
                return Ok(PruneReport {
                    freed_bytes: bytes.saturating_sub(report.repacked_bytes),
                    ..report
                });
            }
            let (packed, cover) = packing.carry_out(&leases, &mut body)?;
            body.push(&Op::Note(action, Default::default(), Changes::default()))?;
            if let Some(commit) =
                committer.attempt(&index, body, Effect::Keep(&packed.union(&loose)), &cover)?
            {
                return Ok(PruneReport { commit, ..report });
            }
            // Repacking takes long enough to lose the next swap too. It is left to a quieter time.
            repack = false;
        }
    }
}
