//! What has happened in a run: its counts, its digest, and its first failure.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::rc::Rc;

use surety_env::sim::Process;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

/// What one or more runs that passed have done.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// By kind.
    pub faults: BTreeMap<&'static str, u64>,
    /// For each kind of a client's operation: how many succeeded, and how many failed as a fault allows.
    pub operations: BTreeMap<&'static str, (u64, u64)>,
    /// What was measured, by what it is of. Of several runs, the last counts.
    pub figures: BTreeMap<&'static str, u64>,
    /// The virtual time that they took.
    pub seconds: u64,
    /// Of every fault and every result, with their virtual times.
    pub digest: [u8; 32],
}

impl Summary {
    /// How many faults there were.
    pub fn fault_count(&self) -> u64 {
        self.faults.values().sum()
    }

    /// Adds the next run.
    pub fn add(&mut self, run: &Self) {
        run.faults.iter().for_each(|(kind, count)| *self.faults.entry(kind).or_default() += count);
        for (kind, (succeeded, failed)) in &run.operations {
            let counts = self.operations.entry(kind).or_default();
            counts.0 += succeeded;
            counts.1 += failed;
        }
        self.figures.extend(&run.figures);
        self.seconds += run.seconds;
        self.digest = blake3::keyed_hash(&self.digest, &run.digest).into();
    }
}

impl Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, count) in &self.faults {
            writeln!(f, "{count:>9} {kind}")?;
        }
        for (kind, (succeeded, failed)) in &self.operations {
            writeln!(f, "{succeeded:>9} of {kind} succeeded, and {failed} failed under a fault")?;
        }
        for (what, figure) in &self.figures {
            writeln!(f, "{figure:>9} {what}")?;
        }
        writeln!(f, "{:>9} virtual seconds", self.seconds)?;
        write!(
            f,
            "{} faults, digest {:.32}",
            self.fault_count(),
            blake3::Hash::from(self.digest).to_hex().as_str()
        )
    }
}

/// A run that has found a bug.
#[derive(Clone, Debug)]
pub struct Failure {
    /// The run's seed.
    pub seed: u64,
    /// How many faults it had injected.
    pub faults_before: u64,
    message: String,
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, faults_before, message } = self;
        writeln!(f, "seed {seed}, after {faults_before} faults: {message}")?;
        write!(f, "  replay it with: ops/simulate --seed {seed} --faults {} --log", faults_before.max(&1))
    }
}

/// Clones share one record.
#[derive(Clone)]
pub(crate) struct Journal {
    seed: u64,
    started: Instant,
    summary: Rc<RefCell<Summary>>,
    failure: Rc<RefCell<Option<Failure>>>,
    failed: CancellationToken,
}

impl Journal {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            seed,
            started: Instant::now(),
            summary: Rc::default(),
            failure: Rc::default(),
            failed: CancellationToken::new(),
        }
    }

    /// Enters an event into the digest and the log.
    pub(crate) fn note(&self, event: impl Display) {
        tracing::info!("{event}");
        let line = format!("{} {event}", self.started.elapsed().as_millis());
        let digest = &mut self.summary.borrow_mut().digest;
        *digest = blake3::keyed_hash(digest, line.as_bytes()).into();
    }

    pub(crate) fn count_fault(&self, kind: &'static str, details: impl Display) {
        self.note(format_args!("FAULT {kind}: {details}"));
        *self.summary.borrow_mut().faults.entry(kind).or_default() += 1;
    }

    pub(crate) fn count_operation(&self, kind: &'static str, has_succeeded: bool) {
        let mut summary = self.summary.borrow_mut();
        let (succeeded, failed) = summary.operations.entry(kind).or_default();
        *if has_succeeded { succeeded } else { failed } += 1;
    }

    pub(crate) fn record(&self, what: &'static str, figure: u64) {
        self.note(format_args!("{figure} {what}"));
        self.summary.borrow_mut().figures.insert(what, figure);
    }

    pub(crate) fn fault_count(&self) -> u64 {
        self.summary.borrow().fault_count()
    }

    /// Ends the run. Only the first failure is kept.
    pub(crate) fn fail(&self, message: impl Display) {
        tracing::error!("FAILURE {message}");
        let failure =
            || Failure { seed: self.seed, faults_before: self.fault_count(), message: message.to_string() };
        self.failure.borrow_mut().get_or_insert_with(failure);
        self.failed.cancel();
    }

    /// Runs `work` until it ends, or anything fails.
    pub(crate) async fn until_failure(&self, work: impl Future<Output = Result<(), String>>) {
        if let Some(Err(message)) = self.failed.run_until_cancelled(work).await {
            self.fail(message);
        }
    }

    pub(crate) fn outcome(&self) -> Result<Summary, Failure> {
        let summary = Summary { seconds: self.started.elapsed().as_secs(), ..self.summary.borrow().clone() };
        self.failure.borrow().clone().map_or(Ok(summary), Err)
    }
}

/// Starts each line of the log with the virtual time and the process.
struct VirtualTime;

impl FormatTime for VirtualTime {
    fn format_time(&self, line: &mut Writer<'_>) -> fmt::Result {
        let elapsed =
            crate::JOURNAL.with_borrow(|journal| journal.as_ref().map(|journal| journal.started.elapsed()));
        let process = Process::current();
        write!(
            line,
            "{:9.3} {:9}",
            elapsed.unwrap_or_default().as_secs_f64(),
            process.as_ref().map_or("", Process::name)
        )
    }
}

/// Prints the events of every later run, and the logs of its nodes and clients.
pub fn show_log() {
    tracing_subscriber::fmt().with_timer(VirtualTime).with_target(false).init();
}
