//! Giving a head's new blocks their parity, and merging levels on the way.
//!
//! One head adds a level and retires those that it replaces, so no block is ever between two.

use surety_parity::{Level, Levels, Policy, Salt};
use surety_protocol::Role;
use surety_sketch::RangeTree;
use surety_text::NextStep;

use super::Repairer;
use crate::blocks::encode::PendingParity;
use crate::blocks::fetch::Plain;
use crate::blocks::lease::Leases;
use crate::blocks::stash::Stash;
use crate::blocks::upload::Allowance;
use crate::error::{ErrorKind, Result};
use crate::heads::chain::Chain;

/// A merge of this many blocks hardly delays a head. A prune's own head merges no more, and neither does a head
/// that has already lost a swap. A level this small is due for encoding again as soon as it has any dropped block.
const SMALL_BLOCKS: u64 = 256;

/// Which levels a head encodes again, besides those that merge to keep the sizes doubling.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Renew {
    Nothing,
    /// As [`Self::Worn`], up to [`SMALL_BLOCKS`] in all.
    Small,
    /// Those that have exposed stripes, lost parity, another share, or an eighth of dropped data.
    Worn,
    /// As [`Self::Worn`], and also those that have any dropped data at all.
    Thorough,
}

/// A level whose parity is stored, and which no head names yet.
struct Made {
    level: Level,
    replaces: Vec<Salt>,
    leases: Leases,
}

/// Makes the levels for the tries at one head.
pub(crate) struct Merger<'a> {
    repairer: &'a Repairer,
    leases: &'a Leases,
    allowance: Allowance,
    renew: Renew,
    made: Vec<Made>,
    is_retry: bool,
    /// Blocks that could be neither read nor rebuilt.
    pub unreadable: RangeTree,
}

impl<'a> Merger<'a> {
    pub(crate) fn new(
        repairer: &'a Repairer,
        leases: &'a Leases,
        allowance: Allowance,
        renew: Renew,
    ) -> Self {
        let made = Vec::new();
        let unreadable = RangeTree::new();
        Self { repairer, leases, allowance, renew, made, is_retry: false, unreadable }
    }

    /// Changes `next` so that its levels have the blocks `fresh`, which were just sent.
    pub(crate) fn add(
        &mut self,
        next: &mut Chain,
        fresh: &RangeTree,
        pending_parity: &PendingParity,
    ) -> Result<()> {
        self.protect(next, fresh.clone(), pending_parity)?;
        if self.unreadable.intersects(fresh) {
            // They are in no commit, so the vault is not damaged. A prune may have cleared their batch.
            return ErrorKind::Expired.fail(
                "the cluster no longer has blocks that were just sent; nothing was committed: run it again",
            );
        }
        Ok(())
    }

    /// Changes `next` so that its levels have the blocks `unprotected`, but for unreadable ones.
    pub(crate) fn protect(
        &mut self,
        next: &mut Chain,
        mut unprotected: RangeTree,
        pending_parity: &PendingParity,
    ) -> Result<()> {
        let Some(policy) = self.repairer.store.policy(&next.levels) else {
            self.made.clear();
            return Ok(());
        };
        pending_parity.levels.iter().for_each(|level| _ = enter(next, &mut unprotected, level, &[]));
        self.made.retain(|made| enter(next, &mut unprotected, &made.level, &made.replaces));
        let is_retry = std::mem::replace(&mut self.is_retry, true);
        if unprotected.is_empty() && !self.made.is_empty() {
            return Ok(());
        }

        let mut parts = Vec::from_iter(unprotected.pieces(policy.level_blocks_max() as u32));
        let last = parts.pop().unwrap_or_default();
        for part in parts {
            self.make(policy, next, &part, &[], pending_parity)?;
        }
        let budget = if is_retry || self.renew == Renew::Small { SMALL_BLOCKS } else { u64::MAX };
        let merged = self.choose(policy, &next.levels, last.len(), budget.min(policy.level_blocks_max()))?;
        match self.make(policy, next, &last, &merged, pending_parity) {
            // Until the swap, a merge needs room for the old parity and the new.
            Err(error) if error.kind() == ErrorKind::NoRoom && !merged.is_empty() && !last.is_empty() => {
                self.make(policy, next, &last, &[], pending_parity)
            }
            other => other,
        }
    }

    /// The head has won its swap.
    pub(crate) fn confirm(&mut self) {
        self.made.drain(..).for_each(|made| made.leases.release(&made.level.parity_blocks()));
    }

    /// The levels to encode together with `fresh` blocks, reading at most `budget`.
    fn choose(&self, policy: Policy, levels: &Levels, fresh: u64, budget: u64) -> Result<Vec<Level>> {
        // An append key could put anything in the place of parity that others' data relies on.
        if self.repairer.keyring.role() != Role::Owner {
            return Ok(Vec::new());
        }
        let lost = self.repairer.home.seen()?.lost.union(&self.unreadable);
        let mut chosen = Vec::new();
        let mut others = Vec::new();
        let mut taken = 0;
        for level in levels.all() {
            let kept = levels.kept(level);
            if kept.intersects(&lost) {
                continue;
            }
            let total = taken + kept.len();
            if total <= budget
                && fresh + total <= policy.level_blocks_max()
                && self.is_due(levels, level, &lost)
            {
                chosen.push(level);
                taken = total;
            } else {
                others.push((kept.len(), level));
            }
        }
        // Other devices merge the small levels all the time, and would undo a long renewal that had them.
        if fresh > 0 || chosen.is_empty() {
            chosen.extend(policy.carry(others, fresh + taken, budget - taken));
        }
        Ok(chosen.into_iter().cloned().collect())
    }

    fn is_due(&self, levels: &Levels, level: &Level, lost: &RangeTree) -> bool {
        self.renew != Renew::Nothing && {
            let blocks = level.blocks();
            let dropped = level.data.intersection(&levels.dropped).len();
            let minds_any = self.renew == Renew::Thorough || level.data.len() <= SMALL_BLOCKS;
            (dropped > 0 && (minds_any || 8 * dropped >= level.data.len()))
                || level.percent != levels.percent
                || blocks.intersects(&levels.exposed)
                || levels.is_under_notice(level)
                || blocks.intersects(lost)
        }
    }

    /// Encodes `fresh` together with the levels `merged`. A level stays as it is while any of its
    /// data is out of reach, because its parity may yet bring that back.
    fn make(
        &mut self,
        policy: Policy,
        next: &mut Chain,
        fresh: &RangeTree,
        merged: &[Level],
        pending_parity: &PendingParity,
    ) -> Result<()> {
        let repairer = self.repairer;
        let stash = Stash::default();
        stash.include(&pending_parity.stash);
        let mut data = merged.iter().fold(fresh.clone(), |all, level| all.union(&next.levels.kept(level)));
        let lacking = stash.gather(&repairer.store, &data, {
            let repairer = repairer.clone();
            move |_, ids| read_or_rebuild(&repairer, ids)
        })?;
        if !lacking.is_empty() {
            // Another device's merge or prune may have let them go.
            let lost = lacking.intersection(&repairer.heads.sync_heads()?.live);
            repairer.home.change_seen(|seen| seen.lost.add(&lost))?;
            self.unreadable.add(&lacking);
            data.subtract(&lacking);
        }
        let (staying, going): (Vec<_>, Vec<_>) =
            merged.iter().partition(|level| level.data.intersects(&lacking));
        staying.iter().for_each(|level| data.subtract(&level.data));
        if data.is_empty() {
            return Ok(());
        }
        let leases = self.leases.fork();
        let replaces = Vec::from_iter(going.iter().map(|level| level.salt));
        let level = repairer.store.encode_level(policy, data, &stash, &leases, self.allowance)?;
        // The parity that it replaces is let go, so the node must prove that it holds the new.
        if !replaces.is_empty() {
            repairer.challenger.require_uploaded(&level.parity_blocks(), "the new parity")?;
        }
        enter(next, &mut fresh.clone(), &level, &replaces);
        self.made.push(Made { level, replaces, leases });
        Ok(())
    }
}

/// Retires the most scattered levels, to make room in a checkpoint's head. The prune encodes them anew.
pub(crate) fn shed_levels(repairer: &Repairer, next: &mut Chain) -> Result<()> {
    let mut levels = next.levels.all().to_vec();
    levels.sort_by_key(|level| std::cmp::Reverse(level.data.range_count()));
    for level in &levels[..levels.len().div_ceil(8)] {
        if !repairer.challenger.unproved(&next.levels.kept(level))?.is_empty() {
            return ErrorKind::Damaged
                .fail(format!("some blocks are damaged; run {}, then prune again", NextStep::Audit));
        }
        next.levels.retire(level.salt, &mut next.live);
    }
    Ok(())
}

/// A block that the node does not take back is left out: its new stripe would be short of it from the start.
fn read_or_rebuild(repairer: &Repairer, ids: &RangeTree) -> Result<Plain> {
    let mut plain = repairer.store.fetch_tagged(ids)?;
    let lacking: RangeTree = ids.ids().filter(|id| !plain.contains_key(id)).collect();
    if !lacking.is_empty() {
        repairer.rescuer.fill_in(&lacking, &mut Plain::new())?;
        plain.extend(repairer.store.fetch_tagged(&lacking)?);
    }
    Ok(plain)
}

/// Puts `level` in the place of those that it `replaces`, if it has just what they still need and
/// otherwise only blocks of `unprotected`. It takes those out of `unprotected`.
fn enter(next: &mut Chain, unprotected: &mut RangeTree, level: &Level, replaces: &[Salt]) -> bool {
    let mut rest = level.data.clone();
    for salt in replaces {
        match next.levels.get(*salt).map(|old| next.levels.kept(old)) {
            Some(kept) if kept.is_subset(&rest) => rest.subtract(&kept),
            _ => return false,
        }
    }
    if !rest.is_subset(unprotected) {
        return false;
    }
    unprotected.subtract(&rest);
    replaces.iter().for_each(|salt| next.levels.retire(*salt, &mut next.live));
    next.levels.add(level.clone(), &mut next.live);
    true
}
