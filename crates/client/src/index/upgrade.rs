//! Moving a vault to the newest format. That is one empty commit, since version 2 reads all of version 1.

use super::Indexer;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::Result;
use crate::heads::chain::Format;
use crate::index::commit::{Committer, Effect};
use crate::index::op::{Action, Changes, IndexOp};
use crate::index::spool::Spool;

/// What an upgrade did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct UpgradeReport {
    /// The version of the format that the vault had.
    pub from: u8,
    /// The one that it has now.
    pub to: u8,
    /// The newest commit afterwards.
    pub commit: u64,
}

pub(crate) fn upgrade(indexer: &Indexer) -> Result<UpgradeReport> {
    indexer.keyring.require_owner("upgrade the vault")?;
    let leases = Leases::start(&indexer.remote, &indexer.remote.welcome()?);
    let mut committer = Committer::new(indexer, &leases, Allowance::Upkeep);
    committer.least_format = Format::Two;
    loop {
        let index = indexer.catch_up()?;
        let report = UpgradeReport { from: index.format as u8, to: Format::Two as u8, commit: index.tip() };
        if index.format == Format::Two {
            return Ok(report);
        }
        let mut body = Spool::new(&indexer.home.temp_dir());
        body.push(&IndexOp::Note(Action::Upgrade, Default::default(), Changes::default()))?;
        if let Some(commit) = committer.attempt(&index, body, Effect::Nothing, &PendingParity::default())? {
            return Ok(UpgradeReport { commit, ..report });
        }
    }
}
