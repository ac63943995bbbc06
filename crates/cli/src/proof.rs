//! `surety proof`.

use std::ops::Range;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::{Edit, RangeProof, Root, UpdateProof};

use crate::console::{Console, count, size};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a proof from `surety prove` or `surety splice --proof`, with no key and no connection
    Verify(Verify),
}

#[derive(clap::Args)]
pub struct Verify {
    /// The proof
    file: PathBuf,
    /// The file's root, as `surety ls --json` gives it; for a splice, the old one
    #[arg(long)]
    root: Root,
    /// For ranges: refuse it unless it shows the bytes of this file at --offset
    #[arg(long, value_name = "FILE", requires = "offset", conflicts_with = "edits")]
    content: Option<PathBuf>,
    /// Where that content is to be
    #[arg(long, value_name = "N", value_parser = parse::size, requires = "content")]
    offset: Option<u64>,
    /// For a splice: refuse it unless it is for exactly these edits
    #[arg(long, value_name = "FILE")]
    edits: Option<PathBuf>,
}

impl Command {
    pub fn run(self, console: &mut Console) -> Outcome {
        let Self::Verify(Verify { file, root, content, offset, edits }) = self;
        console.fields(json!({ "valid": false, "bytes_sent": 0, "bytes_received": 0 }));
        let bytes = parse::large_file(&file)?;
        match UpdateProof::from_bytes(&bytes)? {
            Some(proof) if content.is_none() => verify_update(&proof, &root, edits.as_deref(), console)?,
            None if edits.is_none() => {
                verify_ranges(&RangeProof::from_bytes(&bytes)?, &root, offset.zip(content), console)?
            }
            _ => {
                // Not a usage error: whoever sent the proof chose its kind.
                let cause =
                    "--content is for a proof of ranges and --edits for that of a splice; check the file";
                return Err(Failure::new(Exit::Damaged, cause));
            }
        }
        console.fields(json!({ "valid": true }));
        Ok(Exit::Done)
    }
}

fn verify_update(
    proof: &UpdateProof,
    old: &Root,
    edits: Option<&Path>,
    console: &mut Console,
) -> Outcome<()> {
    let new = proof.verify(old)?;
    if edits.map(Edit::read_list).transpose()?.is_some_and(|edits| !proof.is_for(&edits)) {
        return Err(Failure::new(
            Exit::Damaged,
            "the proof is for other edits; leave --edits out to see them",
        ));
    }
    let edits = proof.edits();
    console.line(format!("valid: after {} the root is {new}", count(edits.len() as u64, "edit")))?;
    let mut listed = Vec::new();
    for Edit { offset, delete, insert, .. } in edits {
        console.line(format!(
            "  at byte {offset}: {} out, {} in",
            size(delete),
            size(insert.len() as u64)
        ))?;
        listed.push(json!({ "offset": offset, "delete": delete, "insert_bytes": insert.len() }));
    }
    console.fields(json!({ "root": new.to_string(), "edits": listed }));
    Ok(())
}

fn verify_ranges(
    proof: &RangeProof,
    root: &Root,
    claim: Option<(u64, PathBuf)>,
    console: &mut Console,
) -> Outcome<()> {
    let ranges = proof.ranges(root)?;
    if let Some((offset, path)) = &claim {
        proof.verify(root, *offset, &parse::large_file(path)?)?;
    }
    console.line(if claim.is_some() { "valid: the file has that content there" } else { "valid" })?;
    let mut listed = Vec::new();
    for run in ranges.chunk_by(|range, next| range.end == next.start) {
        let Range { start, end } = run[0].start..run[run.len() - 1].end;
        console.line(format!("  it shows {} at byte {start}", size(end - start)))?;
        listed.push(json!({ "offset": start, "length": end - start }));
    }
    console.fields(json!({ "ranges": listed }));
    Ok(())
}
