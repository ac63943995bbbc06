//! `surety copy`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::{Completeness, CopiedSnapshot, CopyOptions};
use surety_text::printable;

use super::source::Source;
use super::{Context, close, report_completeness};
use crate::Common;
use crate::console::{Console, count, size, tell, time, with_bar, with_bytes};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Args)]
pub struct Copy {
    /// The home of the other vault; an append key is enough there
    #[arg(long, value_name = "HOME")]
    to: PathBuf,
    /// Only these sets
    #[arg(value_name = "SET")]
    sets: Vec<OsString>,
    /// Only list the snapshots that the other vault lacks
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    pub(super) source: Source,
}

impl Copy {
    pub(super) async fn run(self, common: &Common, context: Context<'_>) -> Outcome {
        let mut options = CopyOptions::default();
        options.sets = self.sets.into_iter().map(OsString::into_vec).collect();
        options.dry_run = self.dry_run;
        copy(&self.to, &options, common, context).await
    }
}

pub(super) async fn copy(
    to: &Path,
    options: &CopyOptions,
    common: &Common,
    Context { vault, console, progress }: Context<'_>,
) -> Outcome {
    let mut connection = super::options(common);
    connection.progress = progress.clone();
    let other = common.open_other_vault(to, &connection).await.map_err(|failure| {
        Failure::new(failure.exit, format!("the vault to copy to: {}", failure.message))
    })?;
    let outcome = with_bar("copying", progress, vault.snapshots().copy_to(&other.snapshots(), options)).await;
    close(&other).await;
    let traffic = other.traffic();
    console.fields(
        json!({ "copy_bytes_sent": traffic.bytes_sent, "copy_bytes_received": traffic.bytes_received }),
    );
    let outcome = outcome?;

    console.fields(json!({ "copied": [], "present": outcome.present, "forgotten": outcome.forgotten, "dry_run": options.dry_run }));
    let mut exit = report_completeness(outcome.completeness, console);
    for copied in &outcome.copied {
        exit = exit.max(report(copied, options.dry_run, console)?);
    }
    let made = outcome.copied.iter().filter(|copied| options.dry_run || copied.commit.is_some()).count();
    let verb = if options.dry_run { "would copy" } else { "copied" };
    let forgotten = if outcome.forgotten > 0 {
        format!(", and has forgotten {}", outcome.forgotten)
    } else {
        String::new()
    };
    console.line(format!(
        "{verb} {}; the other vault had {}{forgotten}",
        count(made as u64, "snapshot"),
        outcome.present
    ))?;
    if exit == Exit::Damaged {
        tell("Run `surety audit` here to mend what can be mended, and then copy again.");
    }
    Ok(exit)
}

fn report(copied: &CopiedSnapshot, dry_run: bool, console: &mut Console) -> Outcome {
    let CopiedSnapshot { snapshot, commit, stored_bytes, damaged, completeness, .. } = copied;
    let name = format!("{}@{}", printable(&snapshot.set), snapshot.commit);
    let when = time(snapshot.time);
    console.line(match commit {
        Some(commit) => format!("{name}  {when}  is commit {commit} there, with {} new", size(*stored_bytes)),
        None if dry_run => format!("{name}  {when}"),
        None => format!("{name}  {when}  is damaged, and was not copied"),
    })?;
    damaged.iter().for_each(|file| {
        tell(format!("damaged: {}: the copy of {name} has an older version, or none", printable(file)))
    });
    console.item("copied", || {
        let damaged = Vec::from_iter(damaged.iter().map(|file| with_bytes("path", file, json!({}))));
        with_bytes("set", &snapshot.set, json!({
            "commit": snapshot.commit, "time": when, "copy_commit": commit, "stored_bytes": stored_bytes, "damaged": damaged,
        }))
    })?;
    Ok(if damaged.is_empty() && *completeness == Completeness::Complete { Exit::Done } else { Exit::Damaged })
}
