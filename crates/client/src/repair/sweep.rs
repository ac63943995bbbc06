//! Changing which blocks are live without a commit, and deleting those that no longer are.

use surety_protocol::{Reply, Request};

use crate::device::Session;
use crate::error::{ErrorKind, Result, unexpected};
use crate::heads::chain::Chain;
use crate::index::commit::{SwapRetries, warn_behind};

impl Session {
    /// Makes a head without a commit, which leads to the blocks and levels that `change` leaves, if
    /// they differ. Returns those.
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
                let _turn = self.catching_up.lock();
                self.enter_own(head).unwrap_or_else(|error| warn_behind("the change is", &error));
                return Ok(next);
            }
            swaps.lost(self)?;
        }
    }

    /// Takes what is no longer live out of the sketches, and only then has the node delete it.
    /// Returns the bytes freed.
    pub(crate) fn sweep(&self) -> Result<u64> {
        let chain = self.sync_heads()?;
        let known_lost = self.welcome()?.lost;
        let lost = match self.refresh_sketch(&chain.live, &known_lost, Default::default()) {
            // With blocks lost, the sketch is of use only while all else that it covers is there.
            Err(error) if error.is_home_unwritable && known_lost.is_empty() => {
                tracing::warn!("the sketch is out of date until the next audit: {error}");
                known_lost
            }
            // Some block does not match its tag. A challenge finds which.
            Err(error) if error.kind() == ErrorKind::Rejected => {
                let mut findings = self.challenge(&chain.live, true)?;
                self.conclude(&chain.live, &mut findings, false)?;
                self.refresh_sketch(&chain.live, &findings.lost, Default::default())?
            }
            other => other?,
        };
        if !lost.is_empty() {
            self.retire_from_sketches(&chain.live, &lost)?;
            tracing::warn!("{} blocks of the vault are damaged; run `surety audit`", lost.len());
        }
        if let Reply::Swept(bytes) = self.call(&Request::Sweep(chain.tip))? {
            Ok(bytes)
        } else {
            unexpected()
        }
    }
}
