//! `surety rm`, `surety revert` and `surety prune`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use serde_json::json;
use surety_client::{
    Dropped, EditReport, Held, HoldReason, Moment, PruneOptions, PruneReport, RevertReport, Time,
};
use surety_text::printable;

use super::{Context, name_or_all};
use crate::console::{Console, count, size, tell, with_bar, with_bytes};
use crate::failure::{Exit, Outcome};
use crate::parse;

#[derive(clap::Args)]
pub struct Rm {
    /// A name in the vault
    name: OsString,
    /// Remove a folder, and all that is under it
    #[arg(short, long)]
    recursive: bool,
}

#[derive(clap::Args)]
pub struct Revert {
    /// The commit to go back to, or a time such as 2027-03-01T02:00:00+01:00
    #[arg(value_name = "COMMIT|TIME", value_parser = moment)]
    commit: Moment,
    /// Only this name, and all under it [default: the whole vault]
    name: Option<OsString>,
    /// Go on without the versions that prunes have dropped, and name them
    #[arg(long)]
    partial: bool,
}

fn moment(text: &str) -> Result<Moment, String> {
    match (text.parse(), text.parse::<Time>()) {
        (Ok(commit), _) => Ok(Moment::Commit(commit)),
        (_, Ok(time)) => Ok(Moment::Time(time.last_second())),
        (_, Err(error)) => Err(format!("it is no commit's number, and {error}")),
    }
}

#[derive(clap::Args)]
pub struct Prune {
    /// Drop versions only of this name, and of all under it [default: the whole vault]
    name: Option<OsString>,
    /// Keep each name's newest N versions; a removal counts as one
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    keep_last: Option<u64>,
    /// Keep every version that was the newest at some time within this long, such as 30d or 6months
    #[arg(long, value_name = "DURATION", value_parser = parse::retention)]
    keep_within: Option<Duration>,
    /// Only name the versions that would go
    #[arg(long)]
    dry_run: bool,
    /// Give up these commits if they are damaged beyond repair, and the files that only they name
    #[arg(long, value_name = "COMMIT", value_delimiter = ',')]
    forget: Vec<u64>,
    /// Drop the last good version too, where the newer ones are damaged or empty, or an append key has removed it
    #[arg(long)]
    force: bool,
}

impl Rm {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let EditReport { commit, changes, .. } = vault.remove(self.name.as_bytes(), self.recursive).await?;
        console.fields(json!({ "commit": commit, "removed": changes.removed }));
        console.line(format!(
            "commit {commit}: removed {}; old versions stay until a prune",
            count(changes.removed, "name")
        ))?;
        Ok(Exit::Done)
    }
}

impl Revert {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let RevertReport { edit: EditReport { commit, changes, .. }, reverted_to, missing, .. } =
            vault.revert_to(name_or_all(&self.name), self.commit, self.partial).await?;
        let added = changes.added;
        let changed = changes.changed;
        let removed = changes.removed;
        for name in &missing {
            tell(format!(
                "warning: a prune has dropped a version of then, at or under {}",
                if name.is_empty() { "the top".into() } else { printable(name) }
            ));
        }
        console.fields(json!({
            "commit": commit, "reverted_to": reverted_to, "added": added, "changed": changed, "removed": removed,
            "missing": Vec::from_iter(missing.iter().map(|name| with_bytes("path", name, json!({})))),
        }));
        console.line(format!("commit {commit}: back at commit {reverted_to}; {added} added, {changed} changed, {removed} removed"))?;
        Ok(if missing.is_empty() { Exit::Done } else { Exit::Partial })
    }
}

impl Prune {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let mut options = PruneOptions::default();
        options.keep_last = self.keep_last;
        options.keep_within = self.keep_within;
        options.name = name_or_all(&self.name).to_vec();
        options.dry_run = self.dry_run;
        options.forget = self.forget;
        options.force = self.force;
        let report = with_bar("pruning", progress, vault.prune(&options)).await?;
        show_pruned(report, self.dry_run, console)
    }
}

pub(super) fn show_pruned(report: PruneReport, dry_run: bool, console: &mut Console) -> Outcome {
    let PruneReport {
        commit,
        versions_kept,
        versions_dropped,
        blocks_dropped,
        repacked_bytes,
        freed_bytes,
        images_flushed,
        held,
        dropped,
        ..
    } = report;
    report_held(&held, console);
    if dry_run {
        console.fields(json!({ "dropped": [] }));
    }
    for Dropped { name, commit, .. } in &dropped {
        console.line(format!("would drop {} of commit {commit}", printable(name)))?;
        console.item("dropped", || with_bytes("path", name, json!({ "commit": commit })))?;
    }
    console.fields(json!({
            "commit": commit, "dry_run": dry_run, "versions_kept": versions_kept, "versions_dropped": versions_dropped,
            "blocks_dropped": blocks_dropped, "images_flushed": images_flushed, "bytes_repacked": repacked_bytes, "bytes_freed": freed_bytes,
        }));
    if images_flushed > 0 {
        let images = count(images_flushed, "image");
        console.line(match dry_run {
            true => format!("would flush {images}, which takes room that is not counted below"),
            false => format!("flushed {images}"),
        })?;
    }
    let dropped = count(versions_dropped, "version");
    let repacked = size(repacked_bytes);
    let freed = size(freed_bytes);
    console.line(match dry_run {
            true => format!("dry run: would drop {dropped} and keep {versions_kept}, repack {repacked}, and free up to {freed}"),
            false => format!("commit {commit}: dropped {dropped} and kept {versions_kept}, repacked {repacked}, freed {freed}"),
        })?;
    Ok(Exit::Done)
}

fn report_held(held: &[Held], console: &mut Console) {
    let mut listed = Vec::new();
    for version in held {
        tell(format!("warning: kept {version}"));
        let reason = if version.reason == HoldReason::Emptied { "emptied" } else { "damaged" };
        listed.push(with_bytes("path", &version.name, json!({ "commit": version.commit, "reason": reason })));
    }
    if !held.is_empty() {
        tell(
            "To let them go, put the names again with sound content, remove them with `surety rm`, or add --force.",
        );
    }
    console.fields(json!({ "held": listed }));
}
