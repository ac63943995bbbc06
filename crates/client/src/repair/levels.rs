//! Bringing the levels of parity into shape, one head for each.

use surety_parity::PERCENTS;
use surety_sketch::RangeTree;

use super::Repairer;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::{ErrorKind, Result};
use crate::heads::chain::Chain;
use crate::repair::merge::{Merger, Renew};

/// How often the work on a level may be in vain, because another device's head came first.
const OVERTAKEN_MAX: usize = 4;

/// A vault's parity.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Parity {
    /// The share of parity that blocks get, in percent. 0 if the vault has none.
    pub percent: u8,
    /// How many levels there are.
    pub levels: u64,
    /// The blocks of files and commits that levels protect.
    pub data_blocks: u64,
    /// The blocks of parity.
    pub parity_blocks: u64,
    /// Blocks that nothing needs, and that stay until their level is encoded again.
    pub dropped_blocks: u64,
    /// Blocks in stripes that the cluster may have seen read. Quick audits check them all.
    pub exposed_blocks: u64,
    /// Blocks that are in no level.
    pub unprotected_blocks: u64,
}

impl Parity {
    pub(crate) fn of(Chain { levels, live, .. }: &Chain) -> Self {
        Self {
            percent: levels.percent,
            levels: levels.all().len() as u64,
            data_blocks: levels.all().iter().map(|level| levels.kept(level).len()).sum(),
            parity_blocks: levels.parity().len(),
            dropped_blocks: levels.dropped.len(),
            exposed_blocks: levels.maybe_exposed().len(),
            unprotected_blocks: levels.unprotected(live).len(),
        }
    }
}

/// Refuses a share that is neither 0 nor one that a vault can have.
pub(crate) fn check_percent(percent: u8) -> Result<()> {
    if percent == 0 || PERCENTS.contains(&percent) {
        return Ok(());
    }
    let (least, most) = PERCENTS.into_inner();
    ErrorKind::Invalid.fail(format!("parity cannot be {percent}%; give {least} to {most}, or 0 for none"))
}

/// Gives parity to blocks that have none, and encodes again the levels that are due or that can
/// merge. It can be stopped at any point, and goes on from there the next time. Returns the bytes freed.
pub(crate) fn reencode_levels(repairer: &Repairer, renew: Renew) -> Result<u64> {
    let welcome = repairer.remote.welcome()?;
    let mut freed = 0;
    let leases = Leases::start(&repairer.remote, &welcome);
    let mut unreadable = RangeTree::new();
    let mut overtaken = 0;
    while overtaken < OVERTAKEN_MAX {
        let chain = repairer.heads.sync_heads()?;
        let Some(policy) = repairer.store.policy(&chain.levels) else { return Ok(freed) };
        let unprotected = chain.levels.unprotected(&chain.live).difference(&unreadable);
        let unprotected = unprotected.slice(0..policy.level_blocks_max());
        // Only a merge, which frees what it takes, may use the room that is kept for freeing space.
        let allowance = if unprotected.is_empty() { Allowance::Upkeep } else { Allowance::Usual };
        let mut merger = Merger::new(repairer, &leases, allowance, renew);
        merger.unreadable.clone_from(&unreadable);
        let mut is_changed = false;
        let mut tries = 0;
        repairer.heads.amend(|next| {
            let before = next.levels.clone();
            let unprotected = next.levels.unprotected(&unprotected.intersection(&next.live));
            merger.protect(next, unprotected, &PendingParity::default())?;
            is_changed = next.levels != before;
            tries += 1;
            Ok(())
        })?;
        merger.confirm();
        let is_overtaken = tries > 1;
        if is_changed {
            freed = repairer.sweep()?.saturating_add(freed);
        } else if merger.unreadable == unreadable && !is_overtaken {
            return Ok(freed);
        }
        overtaken += usize::from(is_overtaken && !is_changed);
        unreadable = merger.unreadable;
    }
    tracing::warn!(
        "other devices keep merging levels, so some were not encoded again; try at a quieter time"
    );
    Ok(freed)
}
