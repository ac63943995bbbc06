//! `surety splice`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::Edit;
use tokio::io::AsyncRead;

use super::evidence_file::Draft;
use super::{Context, put};
use crate::console::with_bar;
use crate::failure::{Failure, Outcome};
use crate::parse;

#[derive(clap::Args)]
pub struct Splice {
    /// A file in the vault
    name: OsString,
    /// Where the change starts
    #[arg(long, value_name = "N", value_parser = parse::size, required_unless_present = "edits")]
    offset: Option<u64>,
    /// How many bytes to take out there
    #[arg(long, value_name = "N", default_value = "0", value_parser = parse::size, required_unless_present_any = ["insert", "edits"])]
    delete: u64,
    /// What to put in there: a file, or - for standard input
    #[arg(long, value_name = "FILE")]
    insert: Option<PathBuf>,
    /// Make many edits in one commit: a line `OFFSET DELETE [FILE]` for each, with offsets in the old file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["offset", "delete", "insert"])]
    edits: Option<PathBuf>,
    /// Write a proof by which a holder of the old root checks the new one, with `surety proof verify`
    #[arg(long, value_name = "FILE", conflicts_with = "offset")]
    proof: Option<PathBuf>,
}

impl Splice {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let name = self.name.as_bytes();
        let edits = crate::blocking(move || Ok(self.edits.map(Edit::read_list).transpose()?)).await?;
        let report = match (edits, self.proof) {
            (Some(edits), Some(path)) => {
                let draft = Draft::begin(path, "proof")?;
                let (report, old, proof) =
                    with_bar("splicing", progress, vault.splice_with_proof(name, &edits)).await?;
                draft.finish(&proof.to_bytes()).map_err(|failure| {
                    let undo = format!(
                        "the edits are in commit {}, so `surety revert` the name to the one before",
                        report.commit
                    );
                    Failure::new(failure.exit, format!("{}. But first: {undo}", failure.message))
                })?;
                let new = proof.verify(&old)?;
                console.fields(json!({ "old_root": old.to_string(), "root": new.to_string() }));
                console.line(format!("old root  {old}\nnew root  {new}"))?;
                report
            }
            (Some(edits), None) => with_bar("splicing", progress, vault.splice_many(name, &edits)).await?,
            (None, _) => {
                let insert = open_insert(self.insert.as_deref()).await?;
                let splicing = vault.splice(name, self.offset.unwrap_or(0), self.delete, insert);
                with_bar("splicing", progress, splicing).await?
            }
        };
        put::show(&report, Some(format!("commit {}", report.commit)), console)
    }
}

async fn open_insert(path: Option<&Path>) -> Outcome<Box<dyn AsyncRead + Unpin>> {
    Ok(match path {
        None => Box::new(tokio::io::empty()),
        Some(path) if path == Path::new("-") => Box::new(tokio::io::stdin()),
        Some(path) => {
            Box::new(tokio::fs::File::open(path).await.map_err(|error| Failure::unreadable(path, error))?)
        }
    })
}
