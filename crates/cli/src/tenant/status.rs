//! `surety status`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;
use surety_client::{Role, Snapshot};
use surety_text::printable;

use super::Context;
use super::set_metrics::{newest_of_each, set_gauges};
use super::textfile::Gauges;
use crate::console::{Console, count, size, time, with_bytes};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(clap::Args)]
pub struct Status {
    /// Exit with 1 if a set has no snapshot this new, or there is no set
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    stale: Option<Duration>,
    /// Write the time of each set's newest snapshot here, for node_exporter's textfile collector
    #[arg(long, value_name = "FILE.prom")]
    metrics: Option<PathBuf>,
    /// Leave out this set and those under it, such as one that is no longer backed up
    #[arg(long, value_name = "SET")]
    ignore: Vec<PathBuf>,
}

impl Status {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        show_vault(vault.status().await?, console)?;
        if matches!(vault.role(), Role::Audit | Role::Public)
            && self.stale.is_none()
            && self.metrics.is_none()
        {
            return Ok(Exit::Done);
        }
        let mut listed = vault.snapshots().list("").await?;
        listed.snapshots.retain(|snapshot| {
            !self
                .ignore
                .iter()
                .any(|ignored| Path::new(OsStr::from_bytes(&snapshot.set)).starts_with(ignored))
        });
        if let Some(path) = &self.metrics {
            let gauges = Gauges::new(path);
            newest_of_each(&listed.snapshots).for_each(|snapshot| set_gauges(&gauges, snapshot));
            gauges.write()?;
        }
        let now = surety_env::unix_seconds();
        let mut sets = Vec::new();
        let mut stale = Vec::new();
        for Snapshot { set, commit, time: taken, .. } in newest_of_each(&listed.snapshots) {
            let is_stale = self.stale.map(|limit| now.abs_diff(*taken) > limit.as_secs());
            let verdict = if is_stale == Some(true) { ", stale" } else { "" };
            console.line(format!(
                "{:12} {}: last backup {}{verdict}",
                "set",
                printable(set),
                time(*taken)
            ))?;
            sets.push(with_bytes(
                "set",
                set,
                json!({ "commit": commit, "time": time(*taken), "stale": is_stale }),
            ));
            stale.extend(is_stale.filter(|is_stale| *is_stale).map(|_| printable(set)));
        }
        let what = if sets.is_empty() { "the vault".to_owned() } else { stale.join(", ") };
        console.fields(json!({ "sets": sets }));
        match self.stale.filter(|_| !what.is_empty()).map(humantime::format_duration) {
            Some(limit) => Err(Failure::new(
                Exit::Failed,
                format!(
                    "no snapshot of {what} in the last {limit}; look at its backup job, or --ignore a set that is retired"
                ),
            )),
            None => Ok(Exit::Done),
        }
    }
}

fn show_vault(status: surety_client::Status, console: &mut Console) -> Outcome<()> {
    let surety_client::Status {
        format,
        tenant,
        key,
        role,
        cluster_key,
        signing_key,
        public_tags,
        commit,
        head,
        files,
        bytes,
        used_bytes,
        quota_bytes,
        blocks,
        sketched_blocks,
        lost_blocks,
        unreadable_commits,
        audited,
        parity,
        hold,
        epoch,
        only,
        ..
    } = status;
    let (held, hold_document) = super::hold::describe(hold);
    let audited = audited.map(time);
    console.fields(json!({
        "tenant": tenant, "key": key, "role": role.to_string(), "commit": commit, "head": head,
        "files": files, "bytes": bytes,
        "used_bytes": used_bytes, "quota_bytes": quota_bytes, "blocks": blocks, "sketched_blocks": sketched_blocks,
        "lost_blocks": lost_blocks, "unreadable_commits": unreadable_commits, "last_audit": audited,
        "public_tags": public_tags, "cluster_key": cluster_key, "signing_key": signing_key, "format": format,
        "hold": hold_document, "epoch": epoch,
    }));
    console.fields(super::key::with_scope(only.as_deref(), json!({})));
    let quota = quota_bytes.map_or("no quota".into(), |quota| format!("quota {}", size(quota)));
    let sketch = match blocks - parity.parity_blocks - sketched_blocks {
        0 => "covers every block".to_owned(),
        rest => format!("lacks {}; `surety audit` brings it up to date", count(rest, "block")),
    };
    let damage = format!(
        "{}, {}; run `surety audit`",
        count(lost_blocks, "lost block"),
        count(unreadable_commits, "unreadable commit")
    );
    let lines = [
        ("tenant", Some(printable(tenant.as_bytes()))),
        ("this device", Some(format!("key {key}, role {role}"))),
        ("only", only.as_deref().map(printable)),
        ("cluster key", Some(signing_key)),
        ("public tags", public_tags.then(|| "yes".into())),
        (
            "format",
            (format == 1)
                .then(|| "version 1; `surety upgrade` adds snapshots and extended attributes".into()),
        ),
        ("commit", Some(commit.to_string())),
        ("head", (commit > 0).then_some(head)),
        ("files", files.zip(bytes).map(|(files, bytes)| format!("{files}, {}", size(bytes)))),
        ("stored", Some(format!("{} in {}; {quota}", size(used_bytes), count(blocks, "block")))),
        ("parity", Some(super::parity::describe(&parity, console))),
        ("hold", hold.map(|_| held)),
        ("sketch", (!matches!(role, Role::Read | Role::Public)).then_some(sketch)),
        (
            "last audit",
            (role != Role::Read).then(|| audited.unwrap_or_else(|| "none from this device".into())),
        ),
        ("damage", (lost_blocks + unreadable_commits > 0).then_some(damage)),
    ];
    lines.iter().try_for_each(|(label, value)| {
        value.iter().try_for_each(|value| console.line(format!("{label:12} {value}")))
    })
}
