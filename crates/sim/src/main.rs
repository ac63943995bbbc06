//! The command behind `ops/simulate`.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use clap::Parser;
use parking_lot::Mutex;
use surety_sim::{FAULTS_PER_RUN, Failure, Summary};

/// Runs real nodes and clients in one process, under faults that a seed decides.
#[derive(Parser)]
#[command(name = "ops/simulate")]
struct Arguments {
    /// The seed of the first run. Each later run takes the next.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many faults to inject in all. One run has at most 200.
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(1..))]
    faults: u64,
    /// How many runs go on at once, each on a thread of its own [default: the number of cores].
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: Option<u16>,
    /// Grow each run's cluster to this many nodes before the faults begin. A replay needs it too.
    #[arg(long, value_name = "NODES", value_parser = clap::value_parser!(u16).range(7..=256))]
    crowd: Option<u16>,
    /// Go on with other seeds after a failure.
    #[arg(long)]
    keep_going: bool,
    /// Print every fault, every result and the nodes' logs, with their virtual times.
    #[arg(long)]
    log: bool,
}

/// Each run's outcome, by its position.
fn run_all(arguments: &Arguments) -> BTreeMap<u64, Result<Summary, Failure>> {
    let outcomes = Mutex::new(BTreeMap::new());
    let next = AtomicU64::new(0);
    let must_stop = AtomicBool::new(false);
    let work = || {
        while !must_stop.load(Relaxed) {
            let position = next.fetch_add(1, Relaxed);
            let Some(left @ 1..) = arguments.faults.checked_sub(position * FAULTS_PER_RUN) else { break };
            let seed = arguments.seed.wrapping_add(position);
            let outcome = surety_sim::run_with(seed, left.min(FAULTS_PER_RUN), arguments.crowd);
            if let Err(failure) = &outcome {
                eprintln!("{failure}");
                must_stop.store(!arguments.keep_going, Relaxed);
            }
            outcomes.lock().insert(position, outcome);
        }
    };
    let jobs = if arguments.log { 1 } else { arguments.jobs.map_or_else(surety_env::cores, usize::from) };
    std::thread::scope(|scope| (0..jobs).for_each(|_| _ = scope.spawn(work)));
    outcomes.into_inner()
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if arguments.log {
        surety_sim::show_log();
    }
    let mut total = Summary::default();
    for outcome in run_all(&arguments).into_values() {
        match outcome {
            Ok(summary) => total.add(&summary),
            Err(failure) => {
                let faults = total.fault_count() + failure.faults_before;
                println!("failed after {faults} faults, with seed {}", failure.seed);
                return ExitCode::FAILURE;
            }
        }
    }
    println!("{total}");
    ExitCode::SUCCESS
}
