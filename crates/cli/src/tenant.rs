//! A tenant's commands.

mod audit;
mod get;
mod head;
mod history;
mod init;
mod key;
mod kit_file;
mod list;
mod parity;
mod put;
mod receipt_file;
mod source;
mod status;
mod textfile;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use serde_json::json;
use surety_client::{Completeness, Options, Problem, ProblemKind, Progress, Traffic, Vault};

use self::textfile::Textfile;
use crate::console::{Console, tell, with_bytes};
use crate::failure::{Exit, Failure, Outcome};
use crate::{Common, until_signal};

/// How long an interrupted command gets to take its temporary files away.
const CLEAN_UP: Duration = Duration::from_secs(4);

#[derive(Subcommand)]
pub enum Command {
    /// Set up this device: a new vault from an invite, or an existing one from a kit
    Init(init::Init),
    #[command(flatten)]
    OnVault(OnVault),
}

#[derive(Subcommand)]
pub enum OnVault {
    /// Store a file, a tree or standard input under a name
    Put(put::Put),
    /// Restore a file or a tree
    Get(get::Get),
    /// List names
    Ls(list::Ls),
    /// Have the cluster prove that it holds the vault, and mend what is damaged
    Audit(audit::Audit),
    /// Show the vault's size and state
    Status,
    /// List commits, the newest first
    Log(list::Log),
    /// Change a range of a stored file
    Splice(put::Splice),
    /// Remove a name; its old versions stay until a prune
    Rm(history::Rm),
    /// Go back to an earlier commit, in a new one
    Revert(history::Revert),
    /// Drop old versions for good, and free their space
    Prune(history::Prune),
    /// Show or set the parity that lets the vault outlast large losses
    Parity(parity::Parity),
    /// Make, list and revoke the keys of other devices
    #[command(subcommand)]
    Key(key::Command),
    /// Deal with a vault that was rolled back
    #[command(subcommand)]
    Head(head::Command),
}

/// What a command works with.
struct Context<'a> {
    vault: &'a Vault,
    console: &'a mut Console,
    progress: &'a Progress,
}

pub async fn run(command: Command, common: &Common, console: &mut Console) -> Outcome {
    let options = options(common);
    let mut opened = None;
    let mut textfile = match &command {
        Command::OnVault(OnVault::Audit(audit)) => audit.metrics.clone().map(Textfile::new),
        _ => None,
    };
    let outcome = until_signal(async {
        match command {
            Command::Init(init) => {
                let home = home(common)?;
                init::report(opened.insert(init.run(&home, &options).await?), &home, console)
            }
            Command::OnVault(command) => {
                let offline = match &command {
                    OnVault::Get(get::Get { source, .. }) | OnVault::Ls(list::Ls { source, .. }) => {
                        source.clone().open(&options).await?
                    }
                    _ => None,
                };
                let vault = opened.insert(match offline {
                    Some(vault) => vault,
                    None => Vault::open(home(common)?, &options).await?,
                });
                command.run(Context { vault, console, progress: &options.progress }, &mut textfile).await
            }
        }
    })
    .await;
    // An audit that has ended has taken it.
    if let Some(Err(failure)) = textfile.map(|textfile| textfile.write(None)) {
        tell(failure.message);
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
    (options.nodes, options.timeout) = (common.node.clone(), common.timeout);
    options
}

pub async fn close(vault: &Vault) {
    let _ = tokio::time::timeout(CLEAN_UP, vault.close()).await;
}

pub fn report_traffic(traffic: Traffic, console: &mut Console) {
    console.fields(json!({ "bytes_sent": traffic.bytes_sent, "bytes_received": traffic.bytes_received }));
}

impl OnVault {
    async fn run(self, context: Context<'_>, textfile: &mut Option<Textfile>) -> Outcome {
        match self {
            Self::Put(put) => put.run(context).await,
            Self::Get(get) => get.run(context).await,
            Self::Ls(ls) => ls.run(context).await,
            Self::Audit(audit) => audit.run(context, textfile).await,
            Self::Status => status::run(context).await,
            Self::Log(log) => log.run(context).await,
            Self::Splice(splice) => splice.run(context).await,
            Self::Rm(rm) => rm.run(context).await,
            Self::Revert(revert) => revert.run(context).await,
            Self::Prune(prune) => prune.run(context).await,
            Self::Parity(parity) => parity.run(context).await,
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
