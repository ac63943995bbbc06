//! Having the cluster delete the blocks that are no longer live.

use surety_protocol::{Reply, Request};
use surety_sketch::RangeTree;
use surety_text::NextStep;

use super::Repairer;
use crate::error::{ErrorKind, Result, unexpected};

/// A sweep looks at every batch, so a merge starts one only if it frees more than one block for every this
/// many live ranges. What smaller merges free waits for a later sweep.
const SWEEP_RANGES: u64 = 64;

impl Repairer {
    /// Takes what is no longer live out of the sketches, and only then has the node delete it.
    /// Returns the bytes freed.
    pub(crate) fn sweep(&self) -> Result<u64> {
        let chain = self.heads.sync_heads()?;
        let known_lost = self.remote.welcome()?.lost;
        let followed =
            if known_lost.is_empty() { self.sketches.follow_small_change(&chain.live) } else { Ok(()) };
        let refresh = |()| self.sketches.refresh_sketch(&chain.live, &known_lost, Default::default());
        let lost = match followed.and_then(refresh) {
            // With blocks lost, the sketch is of use only while all else that it covers is there.
            Err(error) if error.is_home_unwritable && known_lost.is_empty() => {
                tracing::warn!("the sketch is out of date until the next audit: {error}");
                known_lost
            }
            // Some block does not match its tag. A challenge finds which.
            Err(error) if error.kind() == ErrorKind::Rejected => {
                let findings = self.challenge_and_mend(&chain.live)?;
                self.remember_losses(&chain.live, &findings)?;
                self.sketches.refresh_sketch(&chain.live, &findings.lost, Default::default())?
            }
            other => other?,
        };
        if !lost.is_empty() {
            self.sketches.retire_from_sketches(&chain.live, &lost)?;
            tracing::warn!("{} blocks of the vault are damaged; run {}", lost.len(), NextStep::Audit);
        }
        if let Reply::Swept(bytes) = self.remote.call(&Request::Sweep(chain.tip))? {
            Ok(bytes)
        } else {
            unexpected()
        }
    }

    /// Has the node delete the parity that a merge has replaced, if that is worth a sweep.
    pub(crate) fn sweep_after_merge(&self, before: &RangeTree, after: &RangeTree) -> Result<()> {
        if before.difference(after).len() * SWEEP_RANGES > after.range_count() as u64 {
            self.sweep()?;
        }
        Ok(())
    }
}
