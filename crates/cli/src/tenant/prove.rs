//! `surety prove`.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::evidence_file::Draft;
use crate::console::size;
use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(clap::Args)]
pub struct Prove {
    /// A file in the vault
    name: OsString,
    /// Bytes to prove; give it for each range. The proof reveals up to 1 MiB on either side
    #[arg(long, value_name = "OFFSET:LENGTH", required = true, value_parser = range)]
    range: Vec<Range<u64>>,
    /// Take the file as it was after this commit
    #[arg(long, value_name = "COMMIT")]
    at: Option<u64>,
    /// Where the proof goes
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
}

fn range(text: &str) -> Result<Range<u64>, &'static str> {
    let read = || {
        let (offset, length) = text.split_once(':')?;
        let offset = parse::size(offset).ok()?;
        Some(offset..offset.checked_add(parse::size(length).ok()?)?).filter(|range| !range.is_empty())
    };
    read().ok_or("write an offset and a length above 0, such as 1MiB:4096")
}

impl Prove {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let draft = Draft::begin(self.output, "proof")?;
        let (root, proof) = vault.prove(self.name.as_bytes(), self.at, &self.range).await?;
        if self.range.iter().any(|range| range.end > root.bytes()) {
            let cause = format!("a range is past the end: the file has {} bytes; shorten it", root.bytes());
            return Err(Failure::new(Exit::Failed, cause));
        }
        let bytes = proof.to_bytes();
        draft.finish(&bytes)?;
        console.fields(json!({ "root": root.to_string(), "proof_bytes": bytes.len() }));
        console.line(format!("a proof of {}, for the root {root}", size(bytes.len() as u64)))?;
        Ok(Exit::Done)
    }
}
