//! `surety audit`.

use std::ffi::OsString;
use std::path::PathBuf;

use serde_json::json;
use surety_client::{AuditOptions, AuditReport, AuditStatus, CopyReport, Retrievability, Role};
use surety_text::printable;

use super::evidence_file::Draft;
use super::textfile::AuditMetrics;
use super::{Context, name_or_all};
use crate::console::{Console, count, size, tell, with_bar, with_bytes};
use crate::failure::{Exit, Failure, Outcome};

/// How many ranges of lost blocks are listed, where files cannot be named.
const RANGES_SHOWN_MAX: usize = 20;

#[derive(Default, clap::Args)]
pub struct Audit {
    /// Only the versions of this name, and of all under it
    name: Option<OsString>,
    /// Check only a sample: with parity, enough to show that every byte can be retrieved; without,
    /// 460 blocks, which catches a loss of 1% 99 times in 100
    #[arg(long)]
    quick: bool,
    /// Only compare the cluster's sketches with this device's: instant at any size, but it reads no block
    #[arg(long, conflicts_with_all = ["name", "quick", "all_copies", "receipt"])]
    sketch: bool,
    /// Check every block, also where the node keeps them in a bucket and would take a sample
    #[arg(long, conflicts_with_all = ["quick", "sketch", "budget"])]
    full: bool,
    /// Check a sample of at most this size [default: for a bucket, the node's --read-budget]
    #[arg(long, value_name = "SIZE", conflicts_with_all = ["quick", "sketch"], value_parser = crate::parse::size)]
    budget: Option<u64>,
    /// Pick the sample by this number, which the cluster must not know beforehand
    #[arg(long, value_name = "N", requires = "quick")]
    sample_seed: Option<u64>,
    /// Have each replica prove its own copy too; this checks an honest cluster only
    #[arg(long, conflicts_with = "receipt")]
    all_copies: bool,
    /// Only report
    #[arg(long)]
    no_repair: bool,
    /// Have the cluster sign its answer, count the damage in bits, and write both to this file
    #[arg(long, value_name = "FILE")]
    receipt: Option<PathBuf>,
    /// Make the receipt for the contract in this transcript, so that `surety escrow claim` takes it
    #[arg(long, value_name = "TRANSCRIPT", requires = "receipt")]
    contract: Option<PathBuf>,
    /// Write the result here for node_exporter's textfile collector, also if the audit fails
    #[arg(long, value_name = "FILE.prom")]
    pub(super) metrics: Option<PathBuf>,
}

impl Audit {
    /// Of the whole vault, or of one name and all under it.
    pub(super) fn of(name: Option<OsString>, quick: bool) -> Self {
        Self { name, quick, full: !quick, ..Self::default() }
    }

    pub(super) async fn run(
        self,
        Context { vault, console, progress }: Context<'_>,
        textfile: &mut Option<AuditMetrics>,
    ) -> Outcome {
        let mut options = AuditOptions::default();
        options.name = name_or_all(&self.name).to_vec();
        options.quick = self.quick;
        options.repair = !self.no_repair;
        options.all_copies = self.all_copies;
        options.sketch = self.sketch;
        options.full = self.full;
        options.budget_bytes = self.budget;
        if let Some(path) = &self.contract {
            options.receipt_label = Some(crate::transcript::receipt_label(path, vault).await?);
        }
        let draft = self.receipt.clone().map(|path| Draft::begin(path, "receipt")).transpose()?;
        options.sample_seed = self.sample_seed;
        options.receipt = draft.is_some();
        let report = with_bar("auditing", progress, vault.audit(&options)).await?;
        let exported = textfile.take().map_or(Ok(()), |textfile| textfile.write(Some(&report)));
        let written = draft
            .zip(report.receipt.as_ref())
            .map_or(Ok(()), |(draft, receipt)| draft.finish(receipt.to_text().as_bytes()))
            .and(exported);
        self.show(&report, console)?;
        self.advise(&report, vault.role());
        let exit = if is_whole(&report) { Exit::Done } else { Exit::Damaged };
        written.map(|()| exit).map_err(|failure| Failure::new(exit.max(failure.exit), failure.message))
    }

    fn show(&self, report: &AuditReport, console: &mut Console) -> Outcome<()> {
        let found = &report.findings;
        let by_server = found.mended_by_server.len();
        let by_client = found.mended_by_client.len();
        let lost = found.lost.len();
        let status = report.status.to_string();
        let lost_ranges =
            Vec::from_iter(found.lost.ranges().map(|range| (range.first().to_string(), range.len())));
        console.fields(json!({
            "status": status, "commit": report.commit, "blocks_checked": found.blocks_checked, "bytes_checked": found.bytes_checked,
            "repaired_by_server": by_server, "repaired_by_client": by_client, "lost_blocks": lost, "files": [],
            "lost": Vec::from_iter(lost_ranges.iter().map(|(first, blocks)| json!({ "first": first, "blocks": blocks }))),
            "unreadable_commits": report.unreadable_commits, "blocks_skipped": report.blocks_skipped,
        }));

        let repairs =
            format!("; {by_server} mended by the server, {by_client} mended by this device, {lost} lost");
        let repairs =
            if matches!(report.status, AuditStatus::Intact | AuditStatus::Agrees) { "" } else { &repairs };
        let blocks = count(found.blocks_checked, "block");
        let bytes = size(found.bytes_checked);
        let commit = report.commit;
        console.line(if self.sketch {
            format!("{status}: compared the sketches of {blocks} of commit {commit}{repairs}")
        } else {
            format!("{status}: checked {blocks} of commit {commit}, {bytes} proved{repairs}")
        })?;
        if let Some(Retrievability { levels, escape_chance, .. }) = report.retrievability {
            console.fields(json!({ "retrievable": { "levels": levels, "escape_chance": escape_chance } }));
            let doubt = match escape_chance > 0.0 {
                true => format!(
                    "a cluster that has lost any passes with a chance of at most {}",
                    round_up(escape_chance)
                ),
                false => "every block was checked".into(),
            };
            console.line(format!("every byte can be retrieved: {}; {doubt}", count(levels, "level")))?;
        }
        if let Some(bits) = report.damage_bits {
            console.fields(json!({ "damage_bits": bits }));
            console.line(format!("the damage was {}", count(bits, "bit")))?;
        }
        let mut copies = Vec::new();
        for copy in &report.copies {
            let CopyReport { node, blocks_checked, mended_blocks, missing_blocks, rejected, .. } = *copy;
            let verdict = if rejected { ", proof rejected" } else { "" };
            let checked = count(blocks_checked, "block");
            console.line(format!(
                "  node {node}: checked {checked}, {mended_blocks} mended, {missing_blocks} missing{verdict}"
            ))?;
            copies.push(json!({
                "node": node, "blocks_checked": blocks_checked, "repaired_blocks": mended_blocks,
                "missing_blocks": missing_blocks, "rejected": rejected,
            }));
        }
        if self.all_copies {
            console.fields(json!({ "copies": copies }));
        }
        for file in &report.files {
            let state = if file.repaired { "repaired" } else { "damaged" };
            console.line(format!("  {state:8}  {}  (commit {})", printable(&file.name), file.commit))?;
            console.item("files", || {
                with_bytes("path", &file.name, json!({ "commit": file.commit, "state": state }))
            })?;
        }
        for (first, blocks) in lost_ranges.iter().take(RANGES_SHOWN_MAX).filter(|_| report.files.is_empty()) {
            console.line(format!("  lost  {} from {first}", count((*blocks).into(), "block")))?;
        }
        for commit in &report.unreadable_commits {
            console.line(format!("  commit {commit} cannot be read, so its files cannot be named"))?;
        }
        Ok(())
    }

    /// Tells what to do next, and what this kind of audit has not checked.
    fn advise(&self, report: &AuditReport, role: Role) {
        let is_damaged = !is_whole(report);
        if report.status == AuditStatus::Rejected {
            tell("The cluster made a claim that it could not prove. Tell its operator, and audit again.");
        } else if is_damaged && self.no_repair {
            tell("Run `surety audit` without --no-repair to mend what can be mended.");
        } else if is_damaged
            && report.findings.lost.is_empty()
            && report.copies.iter().any(|copy| copy.missing_blocks > 0)
        {
            tell(
                "The cluster has every block, but not on every node. Ask its operator to run `surety admin status`.",
            );
        } else if is_damaged && matches!(role, Role::Audit | Role::Public) {
            tell("Run `surety audit` with an owner's key, which can name the files and may mend more.");
        } else if is_damaged {
            tell(
                "Another device's `surety audit` may mend more. Otherwise `surety put` the originals again: that heals every version.",
            );
        }
        if self.sketch {
            tell(
                "This compared records, and did not read the disks. Run `surety audit` to check every block.",
            );
        }
        if report.blocks_skipped > 0 {
            let skipped = count(report.blocks_skipped, "block");
            tell(format!(
                "This was a sample within the budget for reads, and left {skipped} out. Run `surety audit --full` to check every block."
            ));
        }
        if self.quick && report.status != AuditStatus::Intact && report.retrievability.is_none() {
            tell("This was a sample. Run `surety audit` without --quick to check every block.");
        }
    }
}

fn is_whole(report: &AuditReport) -> bool {
    matches!(report.status, AuditStatus::Intact | AuditStatus::Agrees | AuditStatus::Repaired)
}

/// A chance with two digits, such as `9.1e-13`, and never less than it is.
fn round_up(chance: f64) -> String {
    let unit = 10f64.powf(chance.log10().floor() - 1.0);
    format!("{:.1e}", (chance / unit).ceil() * unit)
}
