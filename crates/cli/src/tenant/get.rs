//! `surety get`.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::{Error, GetOptions, GetReport, ProblemKind};

use super::source::Source;
use super::{Context, report_completeness, report_problems};
use crate::console::{Console, count, size, tell, with_bar};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(clap::Args)]
pub struct Get {
    /// A file or folder in the vault, or / for all of it
    name: OsString,
    /// The result's own path, or - for standard output
    dest: PathBuf,
    /// Read it as it was after this commit
    #[arg(long, value_name = "COMMIT")]
    at: Option<u64>,
    /// Start at this byte of a file
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse::size)]
    offset: u64,
    /// Read at most this many bytes of a file
    #[arg(long, value_name = "N", value_parser = parse::size)]
    length: Option<u64>,
    /// Replace files that are in the way; others at DEST stay, and what is right already is not fetched
    #[arg(long)]
    overwrite: bool,
    /// Give files the user and group ids that they had, and not those of the same names here
    #[arg(long)]
    numeric_owner: bool,
    #[command(flatten)]
    pub(super) source: Source,
}

impl Get {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let name = self.name.as_bytes();
        let mut options = GetOptions::default();
        options.at = self.at;
        options.offset = self.offset;
        options.length = self.length;
        options.overwrite = self.overwrite;
        options.numeric_owner = self.numeric_owner;
        let report = if self.dest == Path::new("-") {
            to_stdout(console, async |stdout| vault.get_writer(name, stdout, &options).await).await?
        } else {
            let report = with_bar("restoring", progress, vault.get_path(name, &self.dest, &options)).await?;
            console.line(format!(
                "restored {}, {}, from commit {}",
                count(report.files, "file"),
                size(report.bytes),
                report.commit
            ))?;
            report
        };
        show(&report, &self.source, console)
    }
}

/// Gives standard output to `write`.
pub(super) async fn to_stdout(
    console: &mut Console,
    write: impl AsyncFnOnce(&mut tokio::fs::File) -> Result<GetReport, Error>,
) -> Outcome<GetReport> {
    let failed = |error| Failure::new(Exit::Failed, format!("cannot write the output: {error}"));
    console.use_stderr();
    // Rust's own stdout looks for line ends in all that it writes.
    let mut stdout =
        tokio::fs::File::from_std(std::io::stdout().as_fd().try_clone_to_owned().map_err(failed)?.into());
    let report = write(&mut stdout).await?;
    finish_output(stdout.into_std().await).map_err(failed)?;
    Ok(report)
}

pub(super) fn show(report: &GetReport, source: &Source, console: &mut Console) -> Outcome {
    console.fields(json!({
            "commit": report.commit, "files": report.files, "bytes": report.bytes,
            "owners_not_set": report.owners_not_set, "superseded": report.superseded, "files_unchanged": report.files_unchanged,
        }));
    if report.owners_not_set > 0 {
        let names = count(report.owners_not_set, "name");
        tracing::warn!(
            "{names} did not get the stored owner or group, nor any right that went with it; for those, restore as root"
        );
    }
    let exit =
        report_problems(&report.problems, console).max(report_completeness(report.completeness, console));
    if report.problems.iter().any(|problem| problem.kind == ProblemKind::Damaged) {
        tell(match source.is_named() {
            true => {
                "The damaged files were left out. Another node's folder may have their blocks: add it with --from."
            }
            false => {
                "The damaged files were left out. Run `surety audit`; if it cannot mend them, put the originals again."
            }
        });
    }
    Ok(exit)
}

/// Standard output may be a file or a disk, and then exit 0 says that the bytes are on it.
fn finish_output(output: std::fs::File) -> std::io::Result<()> {
    let kind = output.metadata()?.file_type();
    if kind.is_file() || kind.is_block_device() {
        output.sync_all()?;
    }
    surety_env::close(output)
}
