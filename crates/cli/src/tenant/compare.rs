//! `surety compare`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde_json::json;
use surety_client::CompareReport;

use super::Context;
use crate::console::{size, tell, with_bar};
use crate::failure::{Exit, Outcome};

const RANGES_SHOWN_MAX: usize = 20;

#[derive(clap::Args)]
pub struct Compare {
    /// A file or a block device
    path: PathBuf,
    /// A file in the vault
    name: OsString,
    /// Take that as it was after this commit
    #[arg(long, value_name = "COMMIT")]
    at: Option<u64>,
}

impl Compare {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let comparing = vault.compare(self.name.as_bytes(), self.at, &self.path);
        let CompareReport { commit, differing_bytes, ranges, .. } =
            with_bar("comparing", progress, comparing).await?;
        let listed =
            ranges.iter().map(|range| json!({ "offset": range.start, "length": range.end - range.start }));
        console.fields(json!({
            "equal": differing_bytes == 0, "commit": commit, "differing_bytes": differing_bytes, "ranges": Vec::from_iter(listed),
        }));
        if differing_bytes == 0 {
            return console.line(format!("equal to the version of commit {commit}")).map(|()| Exit::Done);
        }
        console.line(format!("{} differ from the version of commit {commit}", size(differing_bytes)))?;
        for range in ranges.iter().take(RANGES_SHOWN_MAX) {
            console.line(format!("  {} at byte {}", size(range.end - range.start), range.start))?;
        }
        tell(
            "Either it has changed since, or a --changed list lacked these ranges. Storing it without that option sets both right.",
        );
        Ok(Exit::Failed)
    }
}
