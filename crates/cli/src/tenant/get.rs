//! `surety get`.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::{GetOptions, ProblemKind};

use super::source::Source;
use super::{Context, report_completeness, report_problems};
use crate::console::{count, size, tell, with_bar};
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
    /// Replace files that are in the way; others at DEST stay
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    pub(super) source: Source,
}

impl Get {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let name = self.name.as_bytes();
        let mut options = GetOptions::default();
        (options.at, options.offset, options.length, options.overwrite) =
            (self.at, self.offset, self.length, self.overwrite);
        let report = if self.dest == Path::new("-") {
            console.use_stderr();
            // Rust's own stdout looks for line ends in all that it writes.
            let stdout = std::io::stdout()
                .as_fd()
                .try_clone_to_owned()
                .map_err(|error| Failure::unreadable(&self.dest, error))?;
            let mut stdout = tokio::fs::File::from_std(stdout.into());
            let report = vault.get_writer(name, &mut stdout, &options).await?;
            finish_output(stdout.into_std().await)
                .map_err(|error| Failure::new(Exit::Failed, format!("cannot write the output: {error}")))?;
            report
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
        console.fields(json!({
            "commit": report.commit, "files": report.files, "bytes": report.bytes,
            "owners_not_set": report.owners_not_set, "superseded": report.superseded,
        }));
        if report.owners_not_set > 0 {
            let names = count(report.owners_not_set, "name");
            tracing::warn!(
                "{names} did not get the stored owner or group, nor any set-ID bit; for those, restore as root"
            );
        }
        let exit =
            report_problems(&report.problems, console).max(report_completeness(report.completeness, console));
        if report.problems.iter().any(|problem| problem.kind == ProblemKind::Damaged) {
            tell(match self.source.is_named() {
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
}

/// Standard output may be a file or a disk, and then exit 0 says that the bytes are on it.
fn finish_output(output: std::fs::File) -> std::io::Result<()> {
    let kind = output.metadata()?.file_type();
    if kind.is_file() || kind.is_block_device() {
        output.sync_all()?;
    }
    surety_env::close(output)
}
