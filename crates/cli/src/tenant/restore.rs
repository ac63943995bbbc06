//! `surety restore`.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::{RestoreOptions, SnapshotName};

use super::source::Source;
use super::{Context, get, report_difference};
use crate::console::{count, size, with_bar};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Args)]
pub struct Restore {
    /// SET for its latest, SET@COMMIT, or SET@TIME for the last one up to then; :PATH picks a part
    snapshot: OsString,
    /// The result's own path, or - for standard output, where a folder becomes a tar archive
    dest: PathBuf,
    /// Only what matches, and all under it; written as in a .gitignore file, where a first slash is the top
    #[arg(long, value_name = "PATTERN")]
    include: Vec<String>,
    /// Replace files that are in the way; what is right already is not fetched
    #[arg(long)]
    overwrite: bool,
    /// As --overwrite, and delete from DEST what the snapshot lacks
    #[arg(long)]
    delete: bool,
    /// Only say what would change
    #[arg(long)]
    dry_run: bool,
    /// Give files the user and group ids that they had, and not those of the same names here
    #[arg(long)]
    numeric_owner: bool,
    /// With -, write a tar archive even of a single file
    #[arg(long)]
    tar: bool,
    #[command(flatten)]
    pub(super) source: Source,
}

impl Restore {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let name = SnapshotName::parse(self.snapshot.as_bytes())?;
        let is_stream = self.dest == Path::new("-");
        let misuse = match is_stream {
            true if self.delete || self.dry_run => {
                Some("--delete and --dry-run need a local DEST; leave them out with -")
            }
            true if std::io::stdout().is_terminal() => {
                Some("standard output is a terminal; pipe it on, or send it to a file")
            }
            false if self.tar => Some("--tar writes to standard output; give - as DEST"),
            _ => None,
        };
        misuse.map_or(Ok(()), |cause| Err(Failure::new(Exit::Usage, cause)))?;
        let mut options = RestoreOptions::default();
        options.includes = self.include;
        options.overwrite = self.overwrite;
        options.delete = self.delete;
        options.dry_run = self.dry_run;
        options.numeric_owner = self.numeric_owner;
        options.tar = self.tar;
        let snapshots = vault.snapshots();
        if is_stream {
            let report = get::to_stdout(console, async |stdout| {
                snapshots.restore_writer(&name, stdout, &options).await
            })
            .await?;
            return get::show(&report, &self.source, console);
        }
        let report = with_bar("restoring", progress, snapshots.restore(&name, &self.dest, &options)).await?;
        console.fields(json!({ "dry_run": self.dry_run, "deleted": report.deleted }));
        if self.dry_run {
            console.fields(json!({ "changes": [] }));
            report.planned.iter().try_for_each(|difference| report_difference(difference, console))?;
        }
        let (restored, deleted) =
            if self.dry_run { ("dry run: would restore", "delete") } else { ("restored", "deleted") };
        let mut line = format!(
            "{restored} {}, {}, from commit {}",
            count(report.files, "file"),
            size(report.bytes),
            report.commit
        );
        if report.files_unchanged > 0 {
            line += &format!("; {} there already", report.files_unchanged);
        }
        if report.deleted > 0 {
            line += &format!("; {deleted} {}", count(report.deleted, "name"));
        }
        console.line(line)?;
        get::show(&report, &self.source, console)
    }
}
