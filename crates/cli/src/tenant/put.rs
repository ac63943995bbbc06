//! `surety put`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::PutReport;

use super::walk_flags::WalkFlags;
use super::{Context, report_difference, report_problems};
use crate::console::{Console, count, size, tell, with_bar};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Args)]
pub struct Put {
    /// A file, a folder, or - for standard input
    path: PathBuf,
    /// Its name in the vault, which then mirrors PATH
    name: OsString,
    #[command(flatten)]
    walk: WalkFlags,
    /// Only say what would change
    #[arg(long)]
    dry_run: bool,
}

impl Put {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let name = self.name.as_bytes();
        let report = if self.path == Path::new("-") {
            self.walk.refuse_for("-")?;
            if self.dry_run {
                return Err(Failure::new(
                    Exit::Usage,
                    "a dry run would use the input up; leave --dry-run out with -",
                ));
            }
            with_bar("storing", progress, vault.put_reader(name, tokio::io::stdin())).await?
        } else {
            let mut options = self.walk.options()?;
            options.dry_run = self.dry_run;
            with_bar("storing", progress, vault.put_path(&self.path, name, &options)).await?
        };
        show(&report, (!self.dry_run).then(|| format!("commit {}", report.commit)), console)
    }
}

/// `made` is what to call the result. A dry run has none.
pub(super) fn show(report: &PutReport, made: Option<String>, console: &mut Console) -> Outcome {
    if made.is_none() {
        console.fields(json!({ "dry_run": true, "changes": [] }));
        report.planned.iter().try_for_each(|difference| report_difference(difference, console))?;
    }
    let PutReport { commit, changes, files, bytes, files_read, stored_bytes, not_removed, .. } = *report;
    let added = changes.added;
    let changed = changes.changed;
    let removed = changes.removed;
    console.fields(json!({
        "commit": commit, "files": files, "bytes": bytes, "files_read": files_read, "bytes_stored": stored_bytes,
        "added": added, "changed": changed, "removed": removed,
    }));
    if let Some(bytes) = report.image_bytes_read {
        console.fields(json!({ "bytes_read": bytes }));
    }
    if not_removed > 0 {
        tell(format!(
            "Kept {} that the source no longer has: an append key cannot remove.",
            count(not_removed, "name")
        ));
    }
    let exit = report_problems(&report.problems, console);
    let files = count(files, "file");
    let bytes = size(bytes);
    let stored = size(stored_bytes);
    let (title, uploaded) = made.map_or(("dry run".into(), "to upload"), |made| (made, "uploaded"));
    console.line(format!(
        "{title}: {files}, {bytes}; {added} added, {changed} changed, {removed} removed; {stored} {uploaded}"
    ))?;
    Ok(exit)
}
