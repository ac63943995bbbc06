//! Marking stripes of parity as exposed, before a read shows the cluster which blocks they have.
//!
//! A quick audit can do with a sample only while the cluster does not know the stripes. So a head first gives a
//! *notice* that some stripes of a level will be exposed, and only the next head names their blocks.

use surety_parity::{Level, Levels, Notice};
use surety_protocol::Role;
use surety_sketch::RangeTree;
use surety_text::NextStep;

use super::Heads;
use crate::error::{ErrorKind, Result};

fn notice_for(level: &Level) -> Notice {
    Notice { level: level.salt, id: u64::from_le_bytes(surety_env::fresh_bytes()) }
}

impl Heads {
    /// Makes it safe to show the cluster the blocks `stripes` of `level`. Returns false if it cannot.
    pub(crate) fn expose(&self, level: &Level, stripes: &RangeTree) -> Result<bool> {
        let notice = notice_for(level);
        if !self.amend_levels(|levels| levels.give_notice(notice))? {
            return Ok(false);
        }
        // If this head is refused the notice stands, and audits check the whole level.
        self.amend_levels(|levels| {
            if levels.get(level.salt).is_some() {
                levels.exposed.add(stripes);
                levels.withdraw(notice);
            }
        })?;
        Ok(true)
    }

    /// As [`Self::expose`], for all stripes of `level`. Its head shows nothing, so one is enough.
    pub(crate) fn expose_all(&self, level: &Level) -> Result<bool> {
        self.amend_levels(|levels| {
            if levels.get(level.salt).is_some() {
                levels.exposed.add(&level.parity_blocks());
            }
        })
    }

    /// After a rollback has been accepted: the cluster still knows what it was shown under the heads
    /// that were given up, whose levels were `abandoned`.
    pub(crate) fn renew_notices(&self, abandoned: &Levels) -> Result<()> {
        let doubted = |levels: &Levels| {
            let shown = abandoned.maybe_exposed();
            let is_known = |level: &Level| abandoned.get(level.salt).is_some();
            let is_doubted = |level: &&Level| {
                level.checks.len() > 1
                    && levels
                        .secret_part(level)
                        .is_some_and(|(_, secret)| !is_known(level) || secret.intersects(&shown))
            };
            Vec::from_iter(levels.all().iter().filter(is_doubted).map(notice_for))
        };
        let give =
            |levels: &mut Levels| doubted(levels).into_iter().for_each(|notice| levels.give_notice(notice));
        if !doubted(&self.cached_chain().levels).is_empty() && !self.amend_levels(give)? {
            tracing::warn!(
                "the cluster may know stripes of parity that no head marks as exposed; trust no quick audit \
                 until an owner's device that saw the lost commits has run {} too",
                NextStep::AcceptHead
            );
        }
        Ok(())
    }

    /// Returns whether a head with `change` has won, and this home will notice if it is ever taken back.
    fn amend_levels(&self, change: impl Fn(&mut Levels)) -> Result<bool> {
        if self.keyring.role() != Role::Owner {
            return Ok(false);
        }
        let amended = self.amend(|next| {
            change(&mut next.levels);
            Ok(())
        });
        let is_in_chain = amended.and_then(|_| self.sync_heads()).map(|chain| {
            let mut changed = chain.levels.clone();
            change(&mut changed);
            changed == chain.levels
        });
        match is_in_chain {
            Err(error) if error.kind() == ErrorKind::Interrupted => Err(error),
            other => Ok(other.unwrap_or(false) && self.home.is_seen_saved()),
        }
    }
}
