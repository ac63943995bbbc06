//! `surety put` and `surety splice`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::{PutOptions, PutReport};
use tokio::io::AsyncRead;

use super::{Context, report_problems};
use crate::console::{Console, count, size, tell, with_bar};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(clap::Args)]
pub struct Put {
    /// A file, a folder, or - for standard input
    path: PathBuf,
    /// Its name in the vault, which then mirrors PATH
    name: OsString,
    /// Leave out what matches; written as in a .gitignore file
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Read such patterns from a file, one a line
    #[arg(long, alias = "exclude-from", value_name = "FILE")]
    exclude_file: Vec<PathBuf>,
    /// Upload in batches of this size; an interrupted put keeps the finished ones
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse::size)]
    batch_size: u64,
}

#[derive(clap::Args)]
pub struct Splice {
    /// A file in the vault
    name: OsString,
    /// Where the change starts
    #[arg(long, value_name = "N", value_parser = parse::size)]
    offset: u64,
    /// How many bytes to take out there
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse::size, required_unless_present = "insert")]
    delete: u64,
    /// What to put in there: a file, or - for standard input
    #[arg(long, value_name = "FILE")]
    insert: Option<PathBuf>,
}

impl Put {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let name = self.name.as_bytes();
        let mut options = PutOptions::default();
        options.batch_bytes = self.batch_size;
        for path in &self.exclude_file {
            options.excludes.extend(parse::text_file(path)?.lines().map(|line| line.trim_start().to_owned()));
        }
        options.excludes.extend(self.exclude);
        let report = match self.path == Path::new("-") {
            true if !options.excludes.is_empty() || self.batch_size != PutOptions::default().batch_bytes => {
                let cause = "--exclude, --exclude-file and --batch-size are for files and folders; leave them out with -";
                return Err(Failure::new(Exit::Usage, cause));
            }
            true => with_bar("storing", progress, vault.put_reader(name, tokio::io::stdin())).await?,
            false => with_bar("storing", progress, vault.put_path(&self.path, name, &options)).await?,
        };
        show(&report, console)
    }
}

impl Splice {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let insert: Box<dyn AsyncRead + Unpin> = match &self.insert {
            None => Box::new(tokio::io::empty()),
            Some(path) if path == Path::new("-") => Box::new(tokio::io::stdin()),
            Some(path) => {
                Box::new(tokio::fs::File::open(path).await.map_err(|error| Failure::unreadable(path, error))?)
            }
        };
        show(
            &with_bar(
                "splicing",
                progress,
                vault.splice(self.name.as_bytes(), self.offset, self.delete, insert),
            )
            .await?,
            console,
        )
    }
}

fn show(report: &PutReport, console: &mut Console) -> Outcome {
    let PutReport { commit, changes, files, bytes, files_read, stored_bytes, not_removed, .. } = *report;
    let added = changes.added;
    let changed = changes.changed;
    let removed = changes.removed;
    console.fields(json!({
        "commit": commit, "files": files, "bytes": bytes, "files_read": files_read, "bytes_stored": stored_bytes,
        "added": added, "changed": changed, "removed": removed,
    }));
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
    console.line(format!("commit {commit}: {files}, {bytes}; {added} added, {changed} changed, {removed} removed; {stored} uploaded"))?;
    Ok(exit)
}
