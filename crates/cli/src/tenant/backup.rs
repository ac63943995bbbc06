//! `surety backup`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::{AuditReport, BackupOptions, Time};
use surety_text::printable;

use super::command_output::CommandOutput;
use super::set_metrics::SetMetrics;
use super::walk_flags::WalkFlags;
use super::{Context, put};
use crate::console::{with_bar, with_bytes};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Args)]
#[command(override_usage = "surety backup PATH... --name SET [OPTIONS]
       surety backup --name SET --command -- PROGRAM [ARG]...
       surety backup --config FILE [JOB]...")]
pub struct Backup {
    /// Files and folders, or - for standard input. With --command, the program; with --config, jobs
    #[arg(value_name = "PATH", required_unless_present = "config")]
    pub(super) words: Vec<OsString>,
    /// The set that the snapshot joins, such as web1/etc
    #[arg(long, value_name = "SET", required_unless_present = "config")]
    name: Option<OsString>,
    /// Store what a program prints, and only if it exits 0
    #[arg(long)]
    command: bool,
    /// Run the jobs in this TOML file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["name", "command", "allow_empty", "time", "WalkFlags"])]
    pub(super) config: Option<PathBuf>,
    #[command(flatten)]
    walk: WalkFlags,
    /// Make the snapshot even if the source has become empty
    #[arg(long)]
    allow_empty: bool,
    /// Give the snapshot this time; only an owner can
    #[arg(long, value_name = "TIME")]
    time: Option<Time>,
    /// Only say what would change
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Write the result here for node_exporter's textfile collector, also if the backup fails
    #[arg(long, value_name = "FILE.prom")]
    pub(super) metrics: Option<PathBuf>,
}

/// What a snapshot is taken of.
#[derive(Clone, Debug)]
pub(super) enum Input {
    Paths(Vec<PathBuf>),
    /// A program and its arguments.
    Command(Vec<OsString>),
    Stdin,
}

/// One snapshot to make.
pub(super) struct Order {
    pub set: Vec<u8>,
    pub input: Input,
    pub options: BackupOptions,
}

impl Backup {
    /// The metrics of a backup that has not succeeded yet.
    pub(super) fn metrics(&self) -> Option<SetMetrics> {
        let mut metrics = SetMetrics::new(self.metrics.clone().filter(|_| !self.dry_run)?);
        self.name.iter().for_each(|set| metrics.expect(set.as_bytes()));
        Some(metrics)
    }

    pub(super) async fn run(self, context: Context<'_>, metrics: &mut Option<SetMetrics>) -> Outcome {
        let input = match &self.words[..] {
            _ if self.command => Input::Command(self.words.clone()),
            [word] if Path::new(word) == Path::new("-") => Input::Stdin,
            words => Input::Paths(words.iter().map(PathBuf::from).collect()),
        };
        let set = self.name.unwrap_or_default().as_bytes().to_vec();
        let mut order = Order::new(set, input, &self.walk)?;
        order.options.allow_empty = self.allow_empty;
        order.options.time = self.time;
        order.options.put.dry_run = self.dry_run;
        let outcome = order.run(context).await;
        metrics.iter_mut().for_each(|metrics| metrics.ended(&order.set, &outcome));
        outcome
    }
}

impl Order {
    pub(super) fn new(set: Vec<u8>, input: Input, walk: &WalkFlags) -> Outcome<Self> {
        match input {
            Input::Paths(_) => {}
            Input::Command(_) => walk.refuse_for("a command")?,
            Input::Stdin => walk.refuse_for("-")?,
        }
        let mut options = BackupOptions::default();
        options.put = walk.options()?;
        Ok(Self { set, input, options })
    }

    pub(super) async fn run(&self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let Self { set, options, .. } = self;
        let snapshots = vault.snapshots();
        let backup = async {
            Ok::<_, Failure>(match &self.input {
                Input::Paths(paths) => snapshots.back_up(paths, set, options).await?,
                Input::Stdin => snapshots.back_up_reader(set, tokio::io::stdin(), options).await?,
                Input::Command(words) => {
                    let mut output = CommandOutput::start(words)?;
                    let outcome = snapshots.back_up_reader(set, &mut output, options).await;
                    output.failure().map_or(Ok(outcome), |cause| Err(Failure::new(Exit::Failed, cause)))??
                }
            })
        };
        let report = with_bar("backing up", progress, backup).await?;
        console.fields(with_bytes("set", set, serde_json::Value::Null));
        if let Some(AuditReport { status, findings, .. }) = &report.check {
            console.fields(json!({ "check": {
                "status": status.to_string(), "blocks_checked": findings.blocks_checked, "bytes_checked": findings.bytes_checked,
                "lost_blocks": findings.lost.len(),
                "repaired_by_server": findings.mended_by_server.len(), "repaired_by_client": findings.mended_by_client.len(),
            } }));
        }
        let made = (!options.put.dry_run).then(|| format!("snapshot {}@{}", printable(set), report.commit));
        put::show(&report, made, console)
    }
}
