//! A tenant's commands.

mod audit;
mod backup;
mod command_output;
mod compare;
mod copy;
mod evidence_file;
mod forget;
mod get;
mod head;
mod history;
mod hold;
mod import;
mod init;
mod job_file;
mod jobs;
mod key;
mod kit_check;
mod kit_file;
mod list;
mod mount;
mod parity;
mod passphrase;
mod prove;
mod put;
mod restore;
mod set_metrics;
mod snapshots;
mod source;
mod splice;
mod status;
mod textfile;
mod upgrade;
mod walk_flags;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use serde_json::json;
use surety_client::{Completeness, Difference, Options, Problem, ProblemKind, Progress, Traffic, Vault};

use self::job_file::Job;
use self::set_metrics::SetMetrics;
use self::source::Source;
use self::textfile::AuditMetrics;
use crate::console::{Console, tell, with_bytes};
use crate::failure::{Exit, Failure, Outcome, exit_of};
use crate::{Common, until_signal};

/// How long an interrupted command gets to take its temporary files away.
const CLEAN_UP_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(Subcommand)]
pub enum Command {
    /// Set up this device: a new vault in a folder or from an invite, or an existing one from a kit
    Init(init::Init),
    #[command(flatten)]
    OnVault(Box<OnVault>),
}

#[derive(Subcommand)]
pub enum OnVault {
    /// Make a snapshot of files, of a program's output, or of each job in a file
    Backup(backup::Backup),
    /// List snapshots
    Snapshots(snapshots::Snapshots),
    /// Restore a snapshot, or a part of one
    Restore(restore::Restore),
    /// Show what differs between two snapshots
    Diff(snapshots::Diff),
    /// Show which snapshots have a path
    Find(snapshots::Find),
    /// Show the snapshots as a read-only file system
    Mount(mount::Mount),
    /// Forget the snapshots that no rule keeps
    Forget(forget::Forget),
    /// Print the SHA-256 of a snapshot's files, for sha256sum -c
    Checksums(snapshots::Checksums),
    /// Copy snapshots to another vault, under its keys
    Copy(copy::Copy),
    /// Take over the snapshots of a restic or borg repository
    Import(import::Import),
    /// Store a file, a tree or standard input under a name
    Put(put::Put),
    /// Restore a file or a tree
    Get(get::Get),
    /// List names
    Ls(list::Ls),
    /// Have the cluster prove that it holds the vault, and mend what is damaged
    Audit(audit::Audit),
    /// Show the vault's size and state, and when each set was last backed up
    Status(status::Status),
    /// List commits, the newest first
    Log(list::Log),
    /// Change ranges of a stored file
    Splice(splice::Splice),
    /// Compare an image, or any file, with its stored version
    Compare(compare::Compare),
    /// Prove what a stored file has in some ranges, to someone who knows its root
    Prove(prove::Prove),
    /// Remove a name; its old versions stay until a prune
    Rm(history::Rm),
    /// Go back to an earlier commit, in a new one
    Revert(history::Revert),
    /// Drop old versions for good, and free their space
    Prune(history::Prune),
    /// Move the vault to the newest format; older releases then refuse it
    Upgrade,
    /// Show or set the parity that lets the vault outlast large losses
    Parity(parity::Parity),
    /// Show or set for how long the cluster keeps what is pruned
    Hold(hold::Hold),
    /// Make, list, revoke and rotate the keys of devices
    #[command(subcommand)]
    Key(key::Command),
    /// Rewind the vault within its hold, or deal with one that was rolled back
    #[command(subcommand)]
    Head(head::Command),
}

/// What a command works with.
struct Context<'a> {
    vault: &'a Vault,
    console: &'a mut Console,
    progress: &'a Progress,
}

/// The files that a command writes for node_exporter, also if it fails.
#[derive(Default)]
struct MetricsFiles {
    audit: Option<AuditMetrics>,
    sets: Option<SetMetrics>,
}

pub async fn run(command: Command, common: &Common, console: &mut Console) -> Outcome {
    let options = options(common);
    let mut opened = None;
    let mut metrics = MetricsFiles::default();
    let is_mount = matches!(&command, Command::OnVault(command) if matches!(**command, OnVault::Mount(_)));
    let mut outcome = until_signal(async {
        match command {
            Command::Init(init) => {
                let home = home(common)?;
                init::report(opened.insert(init.run(&home, common, &options).await?), &home, console)
            }
            Command::OnVault(command) => {
                if let OnVault::Key(key::Command::Check(check)) = *command {
                    return check.run(common, &options, console).await;
                }
                let jobs = command.prepare(&mut metrics)?;
                let offline = match command.source() {
                    Some(source) => source.clone().open(&options).await?,
                    None => None,
                };
                let vault = opened.insert(match offline {
                    Some(vault) => vault,
                    None => common.open_vault(&options).await?,
                });
                command
                    .run(Context { vault, console, progress: &options.progress }, common, &jobs, &mut metrics)
                    .await
            }
        }
    })
    .await;
    let exit = exit_of(&outcome);
    // A signal is how a mount is meant to end.
    if is_mount && exit == Exit::Interrupted {
        outcome = Ok(Exit::Done);
    }
    // An audit that ran to its end has written its own metrics. If they are still here, it has failed.
    if let Some(Err(failure)) = metrics.audit.map(|audit| audit.write(None)) {
        tell(failure.message);
    }
    if let Some(sets) = metrics.sets
        && let Err(failure) = sets.write(opened.as_ref(), exit).await
    {
        if exit == Exit::Done { outcome = Err(failure) } else { tell(failure.message) }
    }
    if let Some(vault) = &opened {
        close(vault).await;
    }
    console.fields(json!({ "warnings": crate::log::warnings() }));
    report_traffic(opened.map(|vault| vault.traffic()).unwrap_or_default(), console);
    outcome
}

pub fn options(common: &Common) -> Options {
    let mut options = Options::default();
    options.nodes.clone_from(&common.node);
    options.timeout = common.timeout;
    options.upload_rate = common.limit_upload;
    options.download_rate = common.limit_download;
    options.cache_bytes = common.cache_size;
    options.accept_old_cluster_key = common.accept_old_cluster_key;
    options
}

pub async fn close(vault: &Vault) {
    let _ = tokio::time::timeout(CLEAN_UP_TIMEOUT, vault.close()).await;
}

pub fn report_traffic(traffic: Traffic, console: &mut Console) {
    console.fields(json!({ "bytes_sent": traffic.bytes_sent, "bytes_received": traffic.bytes_received }));
}

impl OnVault {
    /// What comes before the vault is opened. Returns the jobs, if there is a file of them.
    fn prepare(&self, metrics: &mut MetricsFiles) -> Outcome<Vec<Job>> {
        match self {
            Self::Audit(audit) => metrics.audit = audit.metrics.clone().map(AuditMetrics::new),
            Self::Backup(backup) => metrics.sets = backup.metrics(),
            _ => {}
        }
        let Self::Backup(backup::Backup { config: Some(path), words, .. }) = self else {
            return Ok(Vec::new());
        };
        let jobs = job_file::read(path, words);
        if let Some(sets) = &mut metrics.sets {
            sets.has_failed_early = jobs.is_err();
            jobs.iter()
                .flatten()
                .filter(|job| job.input().is_some())
                .for_each(|job| sets.expect(job.set().as_bytes()));
        }
        jobs
    }

    /// Its `--from`, if it can read data folders.
    fn source(&self) -> Option<&Source> {
        match self {
            Self::Get(get::Get { source, .. })
            | Self::Ls(list::Ls { source, .. })
            | Self::Restore(restore::Restore { source, .. })
            | Self::Snapshots(snapshots::Snapshots { source, .. })
            | Self::Diff(snapshots::Diff { source, .. })
            | Self::Find(snapshots::Find { source, .. })
            | Self::Checksums(snapshots::Checksums { source, .. })
            | Self::Copy(copy::Copy { source, .. })
            | Self::Mount(mount::Mount { source, .. }) => Some(source),
            _ => None,
        }
    }

    async fn run(
        self,
        context: Context<'_>,
        common: &Common,
        jobs: &[Job],
        metrics: &mut MetricsFiles,
    ) -> Outcome {
        match self {
            Self::Backup(backup) if backup.config.is_some() => {
                jobs::run(jobs, backup.dry_run, common, context, &mut metrics.sets).await
            }
            Self::Backup(backup) => backup.run(context, &mut metrics.sets).await,
            Self::Snapshots(snapshots) => snapshots.run(context).await,
            Self::Restore(restore) => restore.run(context).await,
            Self::Diff(diff) => diff.run(context).await,
            Self::Find(find) => find.run(context).await,
            Self::Mount(mount) => mount.run(context).await,
            Self::Forget(forget) => forget.run(context).await,
            Self::Checksums(checksums) => checksums.run(context).await,
            Self::Import(import) => import.run(&home(common)?, context).await,
            Self::Copy(copy) => copy.run(common, context).await,
            Self::Upgrade => upgrade::run(context).await,
            Self::Put(put) => put.run(context).await,
            Self::Get(get) => get.run(context).await,
            Self::Ls(ls) => ls.run(context).await,
            Self::Audit(audit) => audit.run(context, &mut metrics.audit).await,
            Self::Status(status) => status.run(context).await,
            Self::Log(log) => log.run(context).await,
            Self::Splice(splice) => splice.run(context).await,
            Self::Compare(compare) => compare.run(context).await,
            Self::Prove(prove) => prove.run(context).await,
            Self::Rm(rm) => rm.run(context).await,
            Self::Revert(revert) => revert.run(context).await,
            Self::Prune(prune) => prune.run(context).await,
            Self::Parity(parity) => parity.run(context).await,
            Self::Hold(hold) => hold.run(context).await,
            Self::Key(command) => command.run(context).await,
            Self::Head(command) => command.run(context).await,
        }
    }
}

pub fn home(common: &Common) -> Outcome<PathBuf> {
    let data = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let usual =
        data.or_else(|| Some(std::env::home_dir()?.join(".local/share"))).map(|data| data.join("surety"));
    let home = common.home.clone().map(PathBuf::from).or(usual).filter(|home| !home.as_os_str().is_empty());
    home.ok_or_else(|| Failure::new(Exit::Usage, "--home or SURETY_HOME must name a folder"))
}

fn name_or_all(name: &Option<OsString>) -> &[u8] {
    name.as_ref().map_or(&[], |name| name.as_bytes())
}

/// Names each problem, and returns the exit code of the worst.
fn report_problems(problems: &[Problem], console: &mut Console) -> Exit {
    let mut exit = Exit::Done;
    let mut listed = Vec::new();
    for Problem { name, path, kind, cause, .. } in problems {
        let (label, verdict, code) = match kind {
            ProblemKind::Special => ("special", "skipped", Exit::Done),
            ProblemKind::Unreadable => ("unreadable", "not stored", Exit::Partial),
            ProblemKind::Changed => ("changed", "may be inconsistent", Exit::Partial),
            ProblemKind::Empty => ("empty", "warning", Exit::Done),
            ProblemKind::Metadata => ("metadata", "not restored in full", Exit::Partial),
            ProblemKind::Attributes => ("attributes", "not stored in full", Exit::Partial),
            ProblemKind::NotDeleted => ("not_deleted", "not deleted", Exit::Partial),
            ProblemKind::Damaged => ("damaged", "damaged", Exit::Damaged),
            _ => ("unwritable", "not restored in full", Exit::Partial),
        };
        let shown = if matches!(kind, ProblemKind::Damaged | ProblemKind::Empty) {
            name
        } else {
            path.as_os_str().as_bytes()
        };
        tell(format!("{verdict}: {}: {cause}", surety_text::printable(shown)));
        listed.push(with_bytes("path", name, json!({ "state": label, "cause": cause })));
        exit = exit.max(code);
    }
    console.fields(json!({ "problems": listed }));
    exit
}

fn report_difference(Difference { path, change, .. }: &Difference, console: &mut Console) -> Outcome<()> {
    console.line(format_args!("{change:8}  {}", surety_text::printable(path)))?;
    console.item("changes", || with_bytes("path", path, json!({ "change": change.to_string() })))
}

fn report_completeness(completeness: Completeness, console: &mut Console) -> Exit {
    console.fields(json!({ "complete": completeness == Completeness::Complete }));
    match completeness {
        Completeness::Complete => Exit::Done,
        Completeness::Unreadable(commit) => {
            tell(format!(
                "Commit {commit} is damaged, so names may be missing or out of date. Run `surety audit`."
            ));
            Exit::Damaged
        }
        _ => {
            tell("A prune has dropped some versions from that time, so this is only what is left of it.");
            Exit::Partial
        }
    }
}
