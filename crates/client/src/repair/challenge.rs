//! Challenging the node, and acting on its answer.

use surety_env::unix_seconds;
use surety_protocol::statement::{Signed, Testimony};
use surety_sketch::{CellSet, Iblt, RangeTree};

use super::Repairer;
use crate::blocks::challenger::{Asked, Question};
use crate::blocks::write_back::Rebuilt;
use crate::error::{ErrorKind, Result};

/// Finding b wrong blocks among n takes about 2·b·log2(n/b) challenges: 64 in a million take 1,800.
/// Past this many, all blocks that are still in doubt count as lost.
const BISECTIONS_MAX: usize = 2048;
/// A public proof takes about a second to check.
const PUBLIC_BISECTIONS_MAX: usize = 256;

/// What a challenge showed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    /// How many blocks were challenged.
    pub blocks_checked: u64,
    /// The size of those that were proved.
    pub bytes_checked: u64,
    /// Blocks that the node says it mended from its replicas or sketches. They were then proved.
    pub mended_by_server: RangeTree,
    /// Blocks that this device rebuilt and wrote back. They were then proved.
    pub mended_by_client: RangeTree,
    /// Blocks that the node does not hold, and that no newer head has deleted.
    pub lost: RangeTree,
    /// Whether the node gave a proof or a table that does not verify.
    pub rejected: bool,
    /// Cells in which the sketch and the node's table disagree.
    doubted: CellSet,
}

impl Findings {
    /// The blocks that were damaged, whether or not they are mended.
    pub(crate) fn damaged(&self) -> RangeTree {
        self.lost.union(&self.mended_by_server).union(&self.mended_by_client)
    }

    /// Adds what a challenge of other blocks showed.
    pub(crate) fn include(&mut self, other: Self) {
        self.blocks_checked += other.blocks_checked;
        self.bytes_checked += other.bytes_checked;
        self.mended_by_server.add(&other.mended_by_server);
        self.mended_by_client.add(&other.mended_by_client);
        self.lost.add(&other.lost);
        self.lost.subtract(&other.mended_by_client);
        self.rejected |= other.rejected;
    }
}

impl Repairer {
    /// Challenges `ids`, and has both sides mend what they can.
    pub(crate) fn challenge_and_mend(&self, ids: &RangeTree) -> Result<Findings> {
        self.challenge(ids, true)
    }

    /// Challenges `ids`. With `repair`, both sides mend what they can.
    pub(crate) fn challenge(&self, ids: &RangeTree, repair: bool) -> Result<Findings> {
        let ask = |ids: &RangeTree| self.challenge_with(ids, Question { repair, ..Question::new() });
        let chain = self.heads.cached_chain();
        let parity = chain.levels.parity().reached_by(self.keyring.scope());
        if parity.is_empty() || *ids != chain.reachable(&self.keyring) {
            return Ok(ask(ids)?.0);
        }
        // The sketch covers no parity, and can be compared only with the table of just its blocks.
        let mut findings = ask(&ids.difference(&parity))?.0;
        findings.include(ask(&parity)?.0);
        Ok(findings)
    }

    /// As [`Self::challenge`]. The cluster's testimonies come with it, if the question is for those.
    pub(crate) fn challenge_with(
        &self,
        ids: &RangeTree,
        question: Question,
    ) -> Result<(Findings, Vec<Signed<Testimony>>)> {
        let own = self
            .sketches
            .sketch_summaries()?
            .filter(|(covered, _)| covered == ids)
            .map(|(_, summaries)| summaries);
        let Asked { answer, holds, doubted, testimonies, .. } =
            self.challenger.ask(ids, Question { summaries: own.is_some(), ..question })?;
        let difference =
            own.zip(Iblt::from_summaries(&self.keyring.params, &answer.summaries)).map(|(own, mut table)| {
                table.cells_mut().iter_mut().zip(own).for_each(|(cell, own)| cell.summary ^= own);
                table
            });
        let mut findings = Findings {
            blocks_checked: ids.len(),
            bytes_checked: answer.bytes,
            mended_by_server: answer.mended.intersection(ids),
            lost: answer.lost,
            rejected: !holds,
            ..Findings::default()
        };
        if !holds {
            // The difference names blocks that the node left out without saying so.
            let suspects = difference.map(|table| table.peel_ids().0).unwrap_or_default();
            findings
                .lost
                .add(&self.bisect(vec![doubted.difference(&suspects), doubted.intersection(&suspects)])?);
        } else if let Some(table) = difference.filter(|_| findings.lost.is_empty()) {
            findings.doubted =
                (0..).zip(table.cells()).filter(|(_, cell)| !cell.is_zero()).map(|(at, _)| at).collect();
        }
        findings.mended_by_server.subtract(&findings.lost);
        self.excuse_deleted(&mut findings)?;
        if question.repair && !findings.lost.is_empty() && self.keyring.audit_key().is_ok() {
            let rebuilt = self.sketches.rebuild(&findings.lost, &mut RangeTree::new())?;
            self.write_back(&rebuilt, &mut findings)?;
        }
        Ok((findings, testimonies))
    }

    /// Restores blocks, and counts them as mended once the node has proved them.
    pub(crate) fn write_back(&self, rebuilt: &Rebuilt, findings: &mut Findings) -> Result<()> {
        let restored = self.store.restore(rebuilt)?;
        if !restored.is_empty() {
            let Asked { answer, holds, .. } = self.challenger.ask(&restored, Question::new())?;
            findings.rejected |= !holds;
            if holds {
                findings.mended_by_client.add(&restored.difference(&answer.lost));
                findings.bytes_checked += answer.bytes;
                findings.lost.subtract(&findings.mended_by_client);
            }
        }
        self.excuse_deleted(findings)
    }

    /// Remembers which of `ids` a challenge found lost.
    pub(crate) fn remember_losses(&self, ids: &RangeTree, findings: &Findings) -> Result<()> {
        self.home.change_seen(|seen| seen.lost = seen.lost.difference(ids).union(&findings.lost))
    }

    /// Remembers what a challenge of every block found, and brings the deeds and the sketch up to date.
    pub(crate) fn conclude_full_audit(&self, findings: &mut Findings) -> Result<()> {
        self.home.change_seen(|seen| {
            seen.lost = findings.lost.clone();
            seen.audited = Some(unix_seconds());
        })?;
        let live = self.heads.sync_heads()?.reachable(&self.keyring);
        let sketched = match self.keyring.audit_key() {
            Ok(_) => self.sketches.refresh_sketch(&live, &findings.lost, findings.doubted.clone()).map(drop),
            Err(_) => Ok(()),
        };
        match sketched.and_then(|()| self.deeds.refresh_deeds(&live, &findings.lost)) {
            Err(error) if error.kind() == ErrorKind::Rejected => findings.rejected = true,
            Err(error) if error.is_home_unwritable => {
                tracing::warn!("{error}; until then, this device's sketch is not brought up to date")
            }
            other => other?,
        }
        Ok(())
    }

    /// A block counts as deleted only if a signed head says so.
    pub(crate) fn excuse_deleted(&self, findings: &mut Findings) -> Result<()> {
        if !findings.lost.is_empty() {
            findings.lost = findings.lost.intersection(&self.heads.sync_heads()?.live);
        }
        Ok(())
    }

    /// The blocks of `parts` that the node cannot prove.
    fn bisect(&self, mut parts: Vec<RangeTree>) -> Result<RangeTree> {
        let mut budget =
            0..if self.keyring.public_checker().is_some() { PUBLIC_BISECTIONS_MAX } else { BISECTIONS_MAX };
        let mut bad = RangeTree::new();
        while let Some(part) = parts.pop() {
            if part.is_empty() || budget.next().is_none() {
                bad.add(&part);
                continue;
            }
            let Asked { answer, doubted, unsigned, .. } = self.challenger.ask(&part, Question::new())?;
            bad.add(&answer.lost.union(&unsigned));
            match doubted.len() {
                _ if !unsigned.is_empty() => parts.push(doubted.difference(&unsigned)),
                0 | 1 => bad.add(&doubted),
                blocks => parts.extend([doubted.slice(0..blocks / 2), doubted.slice(blocks / 2..blocks)]),
            }
        }
        Ok(bad)
    }

    /// Rebuilds what parity can of the blocks that an audit found lost, and writes them back.
    pub(crate) fn mend_from_parity(&self, findings: &mut Findings) -> Result<()> {
        if findings.lost.is_empty()
            || self.keyring.cipher().is_err()
            || self.heads.cached_chain().levels.percent == 0
        {
            return Ok(());
        }
        self.rescuer.rebuild_from_parity(&findings.lost.clone(), |records| self.write_back(records, findings))
    }
}
