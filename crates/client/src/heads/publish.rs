//! Making heads, and publishing them again after a rollback.

use std::time::Duration;

use surety_env::{fresh_u64, unix_seconds};
use surety_parity::Note;
use surety_proof::Digest;
use surety_protocol::{Head, Reply, Request, SignedHead, encode};
use surety_text::NextStep;

use super::Heads;
use super::chain::{ANCESTORS_MAX, Chain, NOTE_VERSION, stored_head};
use crate::error::{Error, ErrorKind, Result, unexpected};
use crate::platform::cache::idle_caches;
use crate::platform::{Pace, wait};

/// A swap is lost only when another device wins one, so this many are lost only if many devices commit at once.
const LOST_SWAPS_MAX: u64 = 200;
/// The longest pause before another try grows by this much with each lost swap, up to the limit below.
const PAUSE_STEP_MILLIS: u64 = 4;
const PAUSE_MILLIS_MAX: u64 = 200;

/// Once a head has won, a failure in the home is no failure of the operation.
pub(crate) fn warn_behind(what_is: &str, error: &Error) {
    tracing::warn!(
        "{what_is} stored, but this home is not up to date: {error}; then run {}",
        NextStep::Audit
    );
}

/// Counts lost swaps.
#[derive(Default)]
pub(crate) struct SwapRetries(u64);

impl SwapRetries {
    /// Waits a random while, so that rivals fall out of step.
    pub(crate) fn lost(&mut self) -> Result<()> {
        self.0 += 1;
        if self.0 > LOST_SWAPS_MAX {
            return ErrorKind::Conflict
                .fail("other devices keep committing first; try again when they are less busy");
        }
        let longest_millis = (PAUSE_STEP_MILLIS * self.0).min(PAUSE_MILLIS_MAX);
        let pause = Duration::from_millis(fresh_u64() % (longest_millis + 1));
        wait(async { tokio::time::sleep(pause).await })
    }
}

impl Heads {
    /// Lets `change` edit the live blocks and the levels, and publishes any difference in a head without a
    /// commit. `change` runs again whenever another head comes first. Returns the chain as it left it.
    pub(crate) fn amend(&self, mut change: impl FnMut(&mut Chain) -> Result<()>) -> Result<Chain> {
        let mut swaps = SwapRetries::default();
        loop {
            let chain = self.sync_heads()?;
            let mut next = chain.clone();
            change(&mut next)?;
            if next.live == chain.live && next.levels == chain.levels {
                return Ok(next);
            }
            let head = self.sign_head(&chain, &next, Vec::new(), false)?;
            if self.swap(&head)? {
                self.enter_own(&self.lock_cache(), head, Pace::Eager)
                    .unwrap_or_else(|error| warn_behind("the change is", &error));
                return Ok(next);
            }
            swaps.lost()?;
        }
    }

    /// Signs the head that leads from `chain` to the blocks and levels of `next`. `commit` is its sealed address.
    pub(crate) fn sign_head(
        &self,
        chain: &Chain,
        next: &Chain,
        commit: Vec<u8>,
        checkpoint: bool,
    ) -> Result<SignedHead> {
        let before = if checkpoint { &Chain::default() } else { chain };
        let note = next.levels.note_since(&before.levels);
        let head = Head {
            tenant: self.keyring.keys.tenant,
            previous: chain.tip,
            time: unix_seconds(),
            checkpoint,
            added: next.live.difference(&before.live),
            removed: before.live.difference(&next.live),
            live_root: Digest::of_ranges(&next.live),
            commit,
            parity: if note == Note::default() {
                Vec::new()
            } else {
                [vec![NOTE_VERSION], encode(&note)].concat()
            },
            ancestors: if checkpoint {
                self.read_heads(|_, rows| chain.ancestors(rows))?
            } else {
                Vec::new()
            },
        };
        Ok(head.sign(&self.keyring.keys.credentials.key, &self.keyring.keys.device))
    }

    /// Returns false if another head came first.
    pub(crate) fn swap(&self, head: &SignedHead) -> Result<bool> {
        self.has_won(
            head,
            self.remote.command(&Request::Swap { head: head.clone(), again: false }, Vec::new()),
        )
    }

    /// What the `answer` to a request that offered `head` means.
    pub(crate) fn has_won(&self, head: &SignedHead, answer: Result<()>) -> Result<bool> {
        match answer {
            // The request may have been sent twice, with a prune in between that dropped the head.
            Err(error) if error.kind() == ErrorKind::Conflict => {
                let tip = head.tip(&head.unverified()?);
                self.read_heads(|chain, rows| {
                    Ok(chain.tip.number.saturating_sub(tip.number) < ANCESTORS_MAX as u64
                        && chain.contains(rows, tip)?)
                })
            }
            other => other.map(|()| true),
        }
    }

    /// After a rollback: sends the heads that the cluster has lost. Returns the newest number.
    pub(crate) fn republish(&self) -> Result<u64> {
        self.keyring.require_owner("publish heads again")?;
        let own = self.cache.db();
        let others = idle_caches(&self.home);
        let epoch = self.home.seen()?.epoch;
        for db in [&*own].into_iter().chain(others.iter().map(|idle| &idle.db)) {
            let rows = db.snapshot()?;
            let chain = Chain::read(&self.keyring, &rows)?;
            let Reply::Heads { tip, .. } = self.remote.call(&Request::Heads(u64::MAX))? else {
                return unexpected();
            };
            if chain.epoch == epoch && chain.contains(&rows, tip)? {
                let numbers = tip.number + 1..=chain.tip.number;
                let heads =
                    numbers.map(|number| stored_head(&rows, number)).collect::<Result<Option<Vec<_>>>>()?;
                for stored in heads.into_iter().flatten() {
                    self.remote.command(&Request::Swap { head: stored.signed, again: true }, Vec::new())?;
                }
            }
        }
        match self.sync_heads() {
            Err(error) if error.kind() == ErrorKind::RolledBack => ErrorKind::RolledBack.fail(
                format!("this device cannot publish the newer commits: it does not have all of their heads, or others have \
                 committed since the rollback. Try another owner's device, or run {}", NextStep::AcceptHead),
            ),
            other => Ok(other?.tip.number),
        }
    }

    /// After a rollback: takes the cluster's chain as the true one. Returns its newest number.
    pub(crate) fn accept(&self) -> Result<u64> {
        self.remote.call(&Request::Hello)?;
        let abandoned = self.cached_chain().levels;
        self.home.reset_seen()?;
        self.sync_heads()?;
        self.renew_notices(&abandoned)?;
        Ok(self.cached_chain().tip.number)
    }
}
