//! A simulated machine: an address, a clock, disks, and at most one process.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_env::sim::{MemoryDisk, Process};
use surety_env::{Disk, Task, spawn_local};
use tokio::time::{Instant, sleep};

use crate::mounts::Mounts;
use crate::node::DATA;

/// What a right clock shows when a machine is made, but for the time that the run has taken: in 2027.
const EPOCH: Duration = Duration::from_secs(1_800_000_000);

pub(crate) struct Machine {
    pub name: String,
    pub host: IpAddr,
    pub disk: MemoryDisk,
    /// Each with the folder that it is mounted on.
    pub further_disks: Vec<(PathBuf, MemoryDisk)>,
    run_started: Instant,
    clock_error_seconds: Cell<i64>,
    rng: RefCell<SmallRng>,
    process: RefCell<Option<(Process, Task<()>)>>,
    /// Killed processes whose blocking work may not have ended yet.
    earlier: RefCell<Vec<Process>>,
}

impl Machine {
    pub(crate) fn new(name: String, host: IpAddr, seed: u64, run_started: Instant) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        Self {
            name,
            host,
            disk: MemoryDisk::new(rng.random()),
            further_disks: Vec::new(),
            run_started,
            clock_error_seconds: Cell::new(0),
            rng: rng.into(),
            process: RefCell::default(),
            earlier: RefCell::default(),
        }
    }

    pub(crate) fn add_disk(&mut self, dir: PathBuf) {
        let disk = MemoryDisk::new(self.rng.get_mut().random());
        disk.wipe(&dir);
        self.further_disks.push((dir, disk));
    }

    /// Each with the folder that a node would use on it.
    pub(crate) fn disks(&self) -> Vec<(PathBuf, MemoryDisk)> {
        [(DATA.into(), self.disk.clone())].into_iter().chain(self.further_disks.clone()).collect()
    }

    pub(crate) fn mount(&self, process: &Process) -> Arc<dyn Disk> {
        if self.further_disks.is_empty() {
            return self.disk.mount(process);
        }
        Arc::new(Mounts(self.disks().into_iter().map(|(dir, disk)| (dir, disk.mount(process))).collect()))
    }

    /// Starts a process whose main task is the future that `main` returns, in place of any other.
    pub(crate) fn start<Main: Future<Output = ()> + 'static>(&self, main: impl FnOnce(&Process) -> Main) {
        self.kill();
        let process = Process::new(&self.name, self.rng.borrow_mut().random(), self.unix_time());
        let task = process.enter(|| spawn_local(main(&process)));
        self.process.replace(Some((process, task)));
    }

    pub(crate) fn process(&self) -> Option<Process> {
        self.process.borrow().as_ref().map(|(process, _)| process.clone())
    }

    /// Whether its main task is still at work. It may be paused.
    pub(crate) fn is_up(&self) -> bool {
        self.process
            .borrow()
            .as_ref()
            .is_some_and(|(process, main)| process.is_alive() && !main.is_finished())
    }

    /// `kill -9`. The page cache stays.
    pub(crate) fn kill(&self) {
        if let Some((process, _)) = self.process.take() {
            process.kill();
            let mut earlier = self.earlier.borrow_mut();
            earlier.retain(|process| !process.has_ended());
            earlier.push(process);
        }
    }

    pub(crate) fn cut_power(&self) {
        self.kill();
        self.disks().iter().for_each(|(_, disk)| disk.cut_power());
    }

    /// Waits until nothing is left of the processes that were killed.
    pub(crate) async fn until_ended(&self) {
        while !self.earlier.borrow().iter().all(Process::has_ended) {
            sleep(Duration::from_millis(100)).await;
        }
    }

    pub(crate) fn set_clock_error(&self, seconds: i64) {
        self.clock_error_seconds.set(seconds);
        self.process().inspect(|process| process.set_unix_time(self.unix_time()));
    }

    fn unix_time(&self) -> Duration {
        Duration::from_secs(EPOCH.as_secs().saturating_add_signed(self.clock_error_seconds.get()))
            + self.run_started.elapsed()
    }
}
