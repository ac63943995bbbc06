//! Challenging the node, and acting on its answer.

use bytes::Bytes;
use surety_proof::Seed;
use surety_sketch::{CellSet, Iblt, RangeTree};
use surety_wire::{Answer, Challenge, Reply, Request, unix_seconds};

use super::mend::Rebuilt;
use crate::device::Session;
use crate::error::{ErrorKind, Result, unexpected};

/// Finding b wrong blocks among n takes about 2·b·log2(n/b) challenges: 64 in a million take 1,800.
/// Past this many, all blocks that are still in doubt count as lost.
const BISECTIONS_MAX: usize = 2048;

/// What a challenge showed.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    /// How many blocks were challenged.
    pub blocks_checked: u64,
    /// The size of those that were proved.
    pub bytes_checked: u64,
    /// Blocks that the node says it mended from its parity. They were then proved.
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

impl Session {
    /// Challenges `ids`. With `repair`, both sides mend what they can.
    pub(crate) fn challenge(&self, ids: &RangeTree, repair: bool) -> Result<Findings> {
        let own =
            self.sketch_summaries()?.filter(|(covered, _)| covered == ids).map(|(_, summaries)| summaries);
        let (answer, holds) = self.ask(ids, repair, own.is_some())?;
        let difference =
            own.zip(Iblt::from_summaries(&self.params, &answer.summaries)).map(|(own, mut table)| {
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
            let claimed = ids.difference(&findings.lost);
            findings
                .lost
                .add(&self.bisect(vec![claimed.difference(&suspects), claimed.intersection(&suspects)])?);
        } else if let Some(table) = difference.filter(|_| findings.lost.is_empty()) {
            findings.doubted =
                (0..).zip(table.cells()).filter(|(_, cell)| !cell.is_zero()).map(|(at, _)| at).collect();
        }
        findings.mended_by_server.subtract(&findings.lost);
        self.excuse_deleted(&mut findings)?;
        if repair && !findings.lost.is_empty() {
            let rebuilt = self.rebuild(&findings.lost, &mut RangeTree::new())?;
            self.write_back(&rebuilt, &mut findings)?;
        }
        Ok(findings)
    }

    /// Those of `ids`, which no head names yet, that one proof does not vouch for.
    pub(crate) fn unproved(&self, ids: &RangeTree) -> Result<RangeTree> {
        if ids.is_empty() {
            return Ok(RangeTree::new());
        }
        self.ask(ids, false, false).map(|(answer, holds)| if holds { answer.lost } else { ids.clone() })
    }

    /// Restores blocks, and counts them as mended once the node has proved them.
    pub(crate) fn write_back(&self, rebuilt: &Rebuilt, findings: &mut Findings) -> Result<()> {
        let restored = self.restore(rebuilt)?;
        if !restored.is_empty() {
            let (answer, holds) = self.ask(&restored, false, false)?;
            findings.rejected |= !holds;
            if holds {
                findings.mended_by_client.add(&restored.difference(&answer.lost));
                findings.bytes_checked += answer.bytes;
                findings.lost.subtract(&findings.mended_by_client);
            }
        }
        self.excuse_deleted(findings)
    }

    /// Remembers what a challenge of `ids` found. After a full one, the sketch is brought up to date.
    pub(crate) fn conclude(&self, ids: &RangeTree, findings: &mut Findings, full: bool) -> Result<()> {
        self.home.change_seen(|seen| {
            seen.lost =
                if full { findings.lost.clone() } else { seen.lost.difference(ids).union(&findings.lost) };
            seen.audited = full.then(unix_seconds).or(seen.audited);
        })?;
        if !full {
            return Ok(());
        }
        match self.refresh_sketch(&self.sync_heads()?.live, &findings.lost, findings.doubted.clone()) {
            Err(error) if error.kind() == ErrorKind::Rejected => findings.rejected = true,
            other => drop(other?),
        }
        Ok(())
    }

    /// A block counts as deleted only if a signed head says so.
    fn excuse_deleted(&self, findings: &mut Findings) -> Result<()> {
        if !findings.lost.is_empty() {
            findings.lost = findings.lost.intersection(&self.sync_heads()?.live);
        }
        Ok(())
    }

    /// The answer, with its lost list cut down to `ids`, and whether its proof holds for the rest.
    fn ask(&self, ids: &RangeTree, repair: bool, summaries: bool) -> Result<(Answer, bool)> {
        let (key, seed, block_bytes) =
            (self.audit_key()?, Seed(rand::random()), self.params.block_bytes() as u64);
        let request = Request::Challenge(Challenge { seed, ids: ids.clone(), repair, summaries });
        let working =
            |blocks: u64| self.progress.set(blocks.min(ids.len()) * block_bytes, ids.len() * block_bytes);
        working(0);
        let (Reply::Answer(mut answer), _) =
            self.wait(self.link.exchange(&request, Bytes::new(), &working))??
        else {
            return unexpected();
        };
        answer.lost = answer.lost.intersection(ids);
        let proved = ids.difference(&answer.lost);
        answer.bytes = answer.bytes.min(proved.len() * block_bytes);
        let holds = key.verify_proof(&seed, &proved, &answer.proof);
        Ok((answer, holds))
    }

    /// The blocks of `parts` that the node cannot prove.
    fn bisect(&self, mut parts: Vec<RangeTree>) -> Result<RangeTree> {
        let (mut bad, mut budget) = (RangeTree::new(), 0..BISECTIONS_MAX);
        while let Some(part) = parts.pop() {
            if part.is_empty() || budget.next().is_none() {
                bad.add(&part);
                continue;
            }
            match self.ask(&part, false, false)? {
                (answer, true) => bad.add(&answer.lost),
                _ if part.len() == 1 => bad.add(&part),
                _ => parts.extend([part.slice(0..part.len() / 2), part.slice(part.len() / 2..part.len())]),
            }
        }
        Ok(bad)
    }
}
