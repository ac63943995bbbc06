//! `surety forget`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use serde_json::json;
use surety_client::{ForgetOptions, ForgetReport, KeepReason, Period, Policy, SnapshotName, Verdict};
use surety_text::printable;

use super::{Context, history, snapshots};
use crate::console::{count, tell, time, with_bar};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
pub struct PolicyFlags {
    /// Keep the newest N snapshots
    #[arg(long, value_name = "N", value_parser = parse::number_kept)]
    keep_last: Option<u64>,
    /// Keep the last snapshot of each of the last N hours that have one
    #[arg(long, value_name = "N", value_parser = parse::number_kept)]
    keep_hourly: Option<u64>,
    /// The same for days, in the local time zone
    #[arg(long, value_name = "N", value_parser = parse::number_kept)]
    keep_daily: Option<u64>,
    /// The same for weeks, which start on Monday
    #[arg(long, value_name = "N", value_parser = parse::number_kept)]
    keep_weekly: Option<u64>,
    /// The same for months
    #[arg(long, value_name = "N", value_parser = parse::number_kept)]
    keep_monthly: Option<u64>,
    /// The same for years
    #[arg(long, value_name = "N", value_parser = parse::number_kept)]
    keep_yearly: Option<u64>,
    /// Keep all within this long before the set's newest, such as 7d or 1y6m; m is months
    #[arg(long, value_name = "PERIOD")]
    keep_within: Option<Period>,
}

impl PolicyFlags {
    pub(super) fn policy(&self) -> Policy {
        let mut policy = Policy::default();
        policy.last = self.keep_last.unwrap_or(0);
        policy.hourly = self.keep_hourly.unwrap_or(0);
        policy.daily = self.keep_daily.unwrap_or(0);
        policy.weekly = self.keep_weekly.unwrap_or(0);
        policy.monthly = self.keep_monthly.unwrap_or(0);
        policy.yearly = self.keep_yearly.unwrap_or(0);
        policy.within = self.keep_within;
        policy
    }
}

#[derive(clap::Args)]
pub struct Forget {
    /// The set [default: each]. Or, with no rule, single snapshots as SET@COMMIT
    #[arg(value_name = "SET")]
    names: Vec<OsString>,
    #[command(flatten)]
    policy: PolicyFlags,
    /// Free the space of what is forgotten
    #[arg(long)]
    prune: bool,
    /// Only say what would stay, and why
    #[arg(long)]
    dry_run: bool,
    /// Go by the rules alone, even after a flood, a wrong clock, an empty source or damage
    #[arg(long)]
    force: bool,
}

impl Forget {
    pub(super) async fn run(self, context: Context<'_>) -> Outcome {
        let mut options = ForgetOptions::default();
        options.policy = self.policy.policy();
        options.prune = self.prune;
        options.dry_run = self.dry_run;
        options.force = self.force;
        match &self.names[..] {
            [set] if !set.as_bytes().contains(&b'@') => options.set = set.as_bytes().to_vec(),
            names => {
                let parsed = names.iter().map(|name| SnapshotName::parse(name.as_bytes()));
                options.snapshots = parsed.collect::<Result<_, _>>()?;
            }
        }
        // An empty name usually comes from a shell variable that is not set, and must not mean every set.
        if self.names.iter().any(|name| name.is_empty()) {
            return Err(Failure::new(Exit::Usage, "the set's name is empty; leave it out to mean every set"));
        }
        forget(&options, context).await
    }
}

fn explanation(reason: KeepReason) -> Option<&'static str> {
    Some(match reason {
        KeepReason::Clock => "its machine's clock and the cluster's disagreed",
        KeepReason::Flood => "the snapshots after it came much faster than usual, or from another key",
        KeepReason::Emptied => "the snapshots after it are empty",
        KeepReason::Damaged => "the snapshots after it are damaged",
        _ => return None,
    })
}

pub(super) async fn forget(
    options: &ForgetOptions,
    Context { vault, console, progress }: Context<'_>,
) -> Outcome {
    let ForgetReport { commit, verdicts, prune, .. } =
        with_bar("forgetting", progress, vault.snapshots().forget(options)).await?;
    console.fields(json!({ "snapshots": [] }));
    for Verdict { snapshot, reasons, .. } in &verdicts {
        let name = format!("{}@{}", printable(&snapshot.set), snapshot.commit);
        let words = Vec::from_iter(reasons.iter().map(ToString::to_string));
        let (verb, why) = match (words.is_empty(), options.snapshots.is_empty()) {
            (true, true) => ("forget", "no rule keeps it".into()),
            (true, false) => ("forget", "it was named".into()),
            (false, _) => ("keep", words.join(", ")),
        };
        if options.dry_run || words.is_empty() {
            console.line(format!("{verb:6}  {}  {name}: {why}", time(snapshot.time)))?;
        }
        console.item("snapshots", || {
            snapshots::document(snapshot, json!({ "keep": !words.is_empty(), "reasons": words }))
        })?;
        for cause in reasons.iter().copied().filter_map(explanation) {
            tell(format!("warning: kept {name} against the rules: {cause}; if all is well, add --force"));
        }
    }
    let forgotten = verdicts.iter().filter(|verdict| verdict.reasons.is_empty()).count() as u64;
    let kept = verdicts.len() as u64 - forgotten;
    console.fields(
        json!({ "commit": commit, "dry_run": options.dry_run, "kept": kept, "forgotten": forgotten }),
    );
    let forgotten_text = count(forgotten, "snapshot");
    console.line(match options.dry_run {
        true => format!("dry run: would forget {forgotten_text} and keep {kept}"),
        false if forgotten > 0 && prune.is_none() => {
            format!("forgot {forgotten_text} and kept {kept}; `surety prune` frees the space")
        }
        false => format!("forgot {forgotten_text} and kept {kept}"),
    })?;
    prune.map_or(Ok(Exit::Done), |report| history::show_pruned(report, false, console))
}
