//! `surety snapshots`, `diff`, `find` and `checksums`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use data_encoding::HEXLOWER;
use serde_json::{Value, json};
use surety_client::{Checksum, Match, Snapshot, SnapshotName};
use surety_text::printable;

use super::source::Source;
use super::{Context, list, name_or_all, report_completeness, report_difference};
use crate::console::{count, size, tell, time, with_bytes};
use crate::failure::{Exit, Outcome};

#[derive(clap::Args)]
pub struct Snapshots {
    /// Only this set
    set: Option<OsString>,
    #[command(flatten)]
    pub(super) source: Source,
}

#[derive(clap::Args)]
pub struct Diff {
    /// The older one: SET, SET@COMMIT or SET@TIME, and perhaps :PATH
    #[arg(value_name = "SNAPSHOT")]
    old: OsString,
    /// The newer one
    #[arg(value_name = "SNAPSHOT")]
    new: OsString,
    #[command(flatten)]
    pub(super) source: Source,
}

#[derive(clap::Args)]
pub struct Find {
    /// A name or the end of a path, with wildcards as in a .gitignore file; a first slash is the top
    pattern: String,
    /// Only in this set
    set: Option<OsString>,
    #[command(flatten)]
    pub(super) source: Source,
}

#[derive(clap::Args)]
pub struct Checksums {
    /// SET, SET@COMMIT or SET@TIME, and perhaps :PATH
    snapshot: OsString,
    #[command(flatten)]
    pub(super) source: Source,
}

/// The fields of a snapshot, and then those of `more`.
pub(super) fn document(snapshot: &Snapshot, more: Value) -> Value {
    let Snapshot { set, commit, key, files, bytes, unreadable, source, .. } = snapshot;
    let mut fields = json!({
        "commit": commit, "time": time(snapshot.time), "key": key, "files": files, "bytes": bytes, "unreadable": unreadable,
    });
    if let (Value::Object(fields), Value::Object(more)) = (&mut fields, with_bytes("source", source, more)) {
        fields.extend(more);
    }
    with_bytes("set", set, fields)
}

impl Snapshots {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let listed = vault.snapshots().list(name_or_all(&self.set)).await?;
        let labels = super::key::Labels::of(vault).await;
        console.fields(json!({ "snapshots": [] }));
        console.line(format!("{:20}  {:16}  {:>9}  {:>10}  SNAPSHOT", "TIME", "KEY", "FILES", "SIZE"))?;
        for snapshot in &listed.snapshots {
            let Snapshot { set, commit, key, files, unreadable, .. } = snapshot;
            let remark = if *unreadable > 0 {
                format!("  ({} unreadable)", count(*unreadable, "name"))
            } else {
                String::new()
            };
            let label = labels.get(key);
            let key = labels.shown(key);
            let taken = time(snapshot.time);
            let bytes = size(snapshot.bytes);
            console.line(format!(
                "{taken:20}  {key:16}  {files:>9}  {bytes:>10}  {}@{commit}{remark}",
                printable(set)
            ))?;
            console.item("snapshots", || document(snapshot, json!({ "label": label })))?;
        }
        Ok(report_completeness(listed.completeness, console))
    }
}

impl Diff {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let old = SnapshotName::parse(self.old.as_bytes())?;
        let mut differences = vault.snapshots().diff(&old, &SnapshotName::parse(self.new.as_bytes())?);
        console.fields(json!({ "changes": [] }));
        while let Some(difference) = differences.next().await? {
            report_difference(&difference, console)?;
        }
        Ok(Exit::Done)
    }
}

impl Find {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let mut matches = vault.snapshots().find(&self.pattern, name_or_all(&self.set));
        console.fields(json!({ "matches": [] }));
        let mut has_matched = false;
        while let Some(Match { set, commit, time: taken, path, kind, modified, .. }) = matches.next().await? {
            has_matched = true;
            let (kind, letter, bytes, _) = list::describe(&kind);
            let taken = time(taken);
            let modified = time(modified.0);
            let shown = bytes.map_or("-".into(), size);
            console.line(format_args!(
                "{taken}  {letter}  {shown:>10}  {}@{commit}:{}",
                printable(&set),
                printable(&path)
            ))?;
            console.item("matches", || {
                let fields = json!({ "commit": commit, "time": taken, "type": kind, "size": bytes.unwrap_or(0), "modified": modified });
                with_bytes("set", &set, with_bytes("path", &path, fields))
            })?;
        }
        if !has_matched {
            tell("No snapshot has such a path.");
        }
        Ok(Exit::Done)
    }
}

impl Checksums {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let mut checksums = vault.snapshots().checksums(&SnapshotName::parse(self.snapshot.as_bytes())?);
        console.fields(json!({ "checksums": [] }));
        let mut exit = Exit::Done;
        while let Some(Checksum { path, sha256, .. }) = checksums.next().await? {
            let sha256 = sha256.map(|sum| HEXLOWER.encode(&sum));
            match &sha256 {
                Some(sum) => console.raw_line(&checksum_line(sum, &path))?,
                None => {
                    tell(format!(
                        "damaged: {}: some of its blocks are lost; run `surety audit`",
                        printable(&path)
                    ));
                    exit = Exit::Damaged;
                }
            }
            console.item("checksums", || with_bytes("path", &path, json!({ "sha256": sha256 })))?;
        }
        Ok(exit)
    }
}

/// As `sha256sum` writes it: a line with escapes starts with a backslash, and `-` alone would be standard input.
fn checksum_line(sum: &str, path: &[u8]) -> Vec<u8> {
    let mut escaped = if path == b"-" { b"./".to_vec() } else { Vec::new() };
    for byte in path {
        match byte {
            b'\\' => escaped.extend(b"\\\\"),
            b'\n' => escaped.extend(b"\\n"),
            b'\r' => escaped.extend(b"\\r"),
            _ => escaped.push(*byte),
        }
    }
    let mark = if escaped.contains(&b'\\') { "\\" } else { "" };
    [format!("{mark}{sum}  ").into_bytes(), escaped].concat()
}
