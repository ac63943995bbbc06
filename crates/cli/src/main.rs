//! The `surety` command.

mod admin;
mod config;
mod console;
mod escrow;
mod etcd;
mod failure;
mod local;
mod log;
mod manual;
mod next_steps;
mod parse;
mod proof;
mod receipt;
mod s3;
mod serve;
mod tenant;
mod transcript;

use std::time::Duration;

use clap::{Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};

/// Storage for backups that proves that it holds every byte, and mends damage
#[derive(Parser)]
#[command(name = "surety", version, after_help = failure::EXIT_CODES)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
struct Common {
    /// The folder with this device's keys and sketch [default: ~/.local/share/surety]
    #[arg(long, global = true, env = "SURETY_HOME", value_name = "DIR")]
    home: Option<std::ffi::OsString>,
    /// Print one JSON document
    #[arg(long, global = true)]
    json: bool,
    /// Use this node in place of those that the key names
    #[arg(long, global = true, env = "SURETY_NODE", value_name = "HOST:PORT", value_delimiter = ',', value_parser = parse::address)]
    node: Vec<String>,
    /// The folder of a vault that has no server: where `init` makes one, or where it is now
    #[arg(long, global = true, env = "SURETY_LOCAL", value_name = "DIR")]
    local: Option<std::path::PathBuf>,
    /// How long to wait for a silent node
    #[arg(long, global = true, env = "SURETY_TIMEOUT", value_name = "DURATION", default_value = "10s", value_parser = parse::duration)]
    timeout: Duration,
    /// Send at most this much a second, such as 2MiB
    #[arg(long, global = true, env = "SURETY_LIMIT_UPLOAD", value_name = "RATE", value_parser = parse::rate)]
    limit_upload: Option<u64>,
    /// Receive at most this much a second, on average
    #[arg(long, global = true, env = "SURETY_LIMIT_DOWNLOAD", value_name = "RATE", value_parser = parse::rate)]
    limit_download: Option<u64>,
    /// Leave at most this much of the vault's index in the home, such as 200MiB
    #[arg(long, global = true, env = "SURETY_CACHE_SIZE", value_name = "SIZE", value_parser = parse::size)]
    cache_size: Option<u64>,
    /// Trust the cluster's first key again, if it was restored from before a rotation of its key
    #[arg(long, global = true, hide_short_help = true)]
    accept_old_cluster_key: bool,
    #[arg(skip)]
    folders: local::OpenFolders,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Tenant(Box<tenant::Command>),
    /// Serve the vault to S3 clients
    S3(Box<s3::S3>),
    /// Check what a cluster has signed
    #[command(subcommand)]
    Receipt(receipt::Command),
    /// Check a proof about a stored file
    #[command(subcommand)]
    Proof(proof::Command),
    /// Make and settle contracts in which a Bitcoin deposit backs compensation for lost data
    Escrow(Box<escrow::Arguments>),
    /// Run a node
    Serve(Box<serve::Serve>),
    /// Run a cluster: tenants, nodes, scrubs and health
    Admin(admin::Admin),
    /// Write man pages and shell completions
    Manual(manual::Manual),
}

fn main() {
    surety_text::NextStep::set_commands(next_steps::command_of);
    let Arguments { command, common } = Arguments::try_parse().unwrap_or_else(|error| {
        if error.use_stderr() && std::env::args_os().any(|argument| argument == "--json") {
            Console::new(true).document(Err(&Failure::new(Exit::Usage, failure::cause_of(&error))));
        }
        error.exit()
    });
    #[cfg(target_env = "gnu")]
    reuse_freed_buffers();
    surety_disk::quiet_caught_panics();
    if !matches!(command, Command::Serve(_)) {
        log::start_for_person();
    }
    // A node holds a descriptor for each upload, and a put one for each level of folders.
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });

    let mut console = Console::new(common.json);
    let runtime = match command {
        Command::S3(_) => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    }
    .enable_all()
    .build();
    let outcome = match &runtime {
        Ok(runtime) => runtime.block_on(async {
            match command {
                Command::Tenant(command) => tenant::run(*command, &common, &mut console).await,
                Command::S3(s3) => s3.run(&common, &mut console).await,
                Command::Receipt(command) => until_signal(command.run(&mut console)).await,
                Command::Escrow(escrow) => until_signal(escrow.run(&common, &mut console)).await,
                Command::Proof(command) => command.run(&mut console),
                Command::Manual(manual) => manual.run(&mut console),
                Command::Serve(serve) => serve.run(&mut console).await,
                Command::Admin(admin) => until_signal(admin.run(&common, &mut console)).await,
            }
        }),
        Err(error) => Err(Failure::new(Exit::Failed, format!("cannot start: {error}"))),
    };
    let exit = console.finish(outcome);
    if let Some(runtime) = runtime.as_ref().ok().filter(|_| exit != Exit::Interrupted) {
        runtime.block_on(common.folders.close());
    }
    // A thread that waits for standard input would keep the runtime from ending.
    std::process::exit(exit as i32);
}

/// By default glibc gives each buffer of a few MiB back to the system, and faults the next one in
/// page by page, which takes a tenth of a put's time.
#[cfg(target_env = "gnu")]
#[allow(unsafe_code)]
fn reuse_freed_buffers() {
    for (option, value) in
        [(libc::M_MMAP_THRESHOLD, 32 << 20), (libc::M_TRIM_THRESHOLD, 64 << 20), (libc::M_ARENA_MAX, 2)]
    {
        // SAFETY: the call takes no pointers, and no other thread has started.
        unsafe { libc::mallopt(option, value) };
    }
}

fn listen_for(kind: SignalKind) -> Outcome<tokio::signal::unix::Signal> {
    signal(kind).map_err(|error| Failure::new(Exit::Failed, format!("cannot handle signals: {error}")))
}

/// Runs `work` until it ends, or until SIGINT or SIGTERM comes.
async fn until_signal<T>(work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let mut interrupt = listen_for(SignalKind::interrupt())?;
    let mut terminate = listen_for(SignalKind::terminate())?;
    tokio::select! {
        outcome = work => return outcome,
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    Err(Failure::new(Exit::Interrupted, "interrupted"))
}

/// Runs work that waits for a person, so that a signal can still end the command.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Outcome<T> + Send + 'static) -> Outcome<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Failure::new(Exit::Failed, error))?
}
