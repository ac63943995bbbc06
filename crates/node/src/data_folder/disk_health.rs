//! Judging the disk by how it answers.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use surety_env::{Disk, Watcher, is_device_failure, is_full, is_unwritable};
use tokio::time::Instant;

use super::PROBE_FILE;

/// One bad sector fails about six reads, and is mended by writing it again. This allows for two such sectors
/// within the window, but not for three.
const READ_ERRORS_MAX: u32 = 16;
const READ_ERROR_WINDOW: Duration = Duration::from_secs(600);
/// How long a disk that has failed must go without an error. Each relapse doubles it, so that shards do
/// not move back and forth.
const PROBATION_MIN: Duration = Duration::from_secs(15);
const PROBATION_MAX: Duration = Duration::from_secs(24 * 3600);
/// More than any one write needs. A disk that claims this much room and refuses a write as full is faulty.
const AMPLE_BYTES: u64 = 256 << 20;

#[derive(Debug)]
pub(crate) struct DiskHealth {
    /// Not watched, so that asking it reports nothing.
    disk: Arc<dyn Disk>,
    state: Mutex<State>,
    /// The data folder and its id, once it is open.
    anchor: OnceLock<(PathBuf, (u64, u64))>,
    /// Set once the folder may have been opened again. Work that is left over must not write to it.
    is_retired: AtomicBool,
    /// Counts of all that has been done to the data folder.
    pub changes: AtomicU64,
    pub written_bytes: AtomicU64,
}

#[derive(Debug, Default)]
struct State {
    /// What is wrong, until the disk has passed its probation.
    fault: Option<String>,
    failed_at: Option<Instant>,
    probation: Duration,
    /// When the count began, and the count.
    read_errors: Option<(Instant, u32)>,
}

impl State {
    fn fail(&mut self, fault: String, path: &Path, now: Instant) {
        if self.fault.is_none() {
            tracing::error!(path = %path.display(), "the disk {fault}");
            let is_relapse = self.failed_at.is_some_and(|at| now - at < 2 * PROBATION_MAX);
            self.probation = if is_relapse { PROBATION_MAX.min(2 * self.probation) } else { PROBATION_MIN };
        }
        self.fault = Some(fault);
        self.failed_at = Some(now);
    }

    fn has_passed_probation(&self, now: Instant) -> bool {
        self.fault.is_some() && self.failed_at.is_some_and(|at| now - at > self.probation)
    }
}

fn gone() -> io::Error {
    io::Error::new(io::ErrorKind::NotConnected, "its disk is not mounted any more")
}

fn failing(error: &io::Error) -> String {
    format!("is failing ({error}): see the kernel's log, and replace the disk")
}

fn unwritable(error: &io::Error) -> String {
    format!("is read-only ({error}): see the kernel's log and the folder's permissions, and make it writable")
}

impl Watcher for DiskHealth {
    fn read_failed(&self, path: &Path, error: &io::Error) {
        if !is_device_failure(error) {
            return;
        }
        let mut state = self.state.lock();
        let now = Instant::now();
        state.read_errors.take_if(|(since, _)| now - *since > READ_ERROR_WINDOW);
        let (_, count) = state.read_errors.get_or_insert((now, 0));
        *count = count.saturating_add(1);
        if *count > READ_ERRORS_MAX {
            state.fail(failing(error), path, now);
        }
    }

    fn change_failed(&self, path: &Path, error: &io::Error) {
        if is_device_failure(error) {
            self.state.lock().fail(failing(error), path, Instant::now());
        } else if is_full(error) {
            // A disk that is simply full is judged by its free space.
            if path
                .parent()
                .is_some_and(|dir| self.disk.free_bytes(dir).is_ok_and(|bytes| bytes > AMPLE_BYTES))
            {
                let fault = format!(
                    "claims to have room, and refuses writes ({error}): check its quota, its inodes and the volume under it"
                );
                self.state.lock().fail(fault, path, Instant::now());
            }
        } else if is_unwritable(error) {
            self.state.lock().fail(unwritable(error), path, Instant::now());
        }
    }

    fn changed(&self, bytes: u64) {
        self.changes.fetch_add(1, Relaxed);
        self.written_bytes.fetch_add(bytes, Relaxed);
    }

    fn check_present(&self) -> io::Result<()> {
        self.check_in_use()?;
        let Some((data, id)) = self.anchor.get() else { return Ok(()) };
        if self.disk.folder_id(data).is_ok_and(|found| found == *id) { Ok(()) } else { Err(gone()) }
    }

    fn check_in_use(&self) -> io::Result<()> {
        if self.is_retired.load(Relaxed) { Err(gone()) } else { Ok(()) }
    }
}

impl DiskHealth {
    pub(crate) fn new(disk: Arc<dyn Disk>) -> Self {
        Self {
            disk,
            state: Mutex::default(),
            anchor: OnceLock::new(),
            is_retired: false.into(),
            changes: 0.into(),
            written_bytes: 0.into(),
        }
    }

    /// From now on, nothing is written unless `data` is still the same folder.
    pub(crate) fn anchor(&self, data: &Path) -> io::Result<()> {
        self.disk.folder_id(data).map(|id| _ = self.anchor.set((data.to_owned(), id)))
    }

    /// From now on, nothing is written.
    pub(crate) fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }

    /// What is wrong with the disk that has `data`, in words that follow "the disk". It blocks.
    pub(crate) fn fault(&self, disk: &dyn Disk, data: &Path) -> Option<String> {
        if self.check_present().is_err() {
            return Some("is gone: plug it in and mount it, and start the node again".into());
        }
        if let Err(error) = disk.check_writable(data) {
            return Some(unwritable(&error));
        }
        // A node without shards writes nothing else that could fail.
        if self.state.lock().has_passed_probation(Instant::now()) {
            let probe = data.join(PROBE_FILE);
            let outcome = disk.save(&probe, b"probe").and_then(|()| disk.discard(&probe));
            let mut state = self.state.lock();
            if outcome.is_ok() && state.has_passed_probation(Instant::now()) {
                tracing::info!("the disk works again");
                state.fault = None;
            }
        }
        self.state.lock().fault.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_bad_sectors_are_no_failing_disk_and_a_relapse_doubles_the_probation() {
        let health = DiskHealth::new(Arc::new(surety_env::RealDisk));
        let path = Path::new("f");
        let error = rustix::io::Errno::IO.into();
        health.change_failed(path, &rustix::io::Errno::NOSPC.into());
        (0..READ_ERRORS_MAX).for_each(|_| health.read_failed(path, &error));
        assert_eq!(health.state.lock().fault, None);
        health.read_failed(path, &error);
        let later = Instant::now() + PROBATION_MIN * 3 / 2;
        assert!(health.state.lock().has_passed_probation(later));
        health.state.lock().fault = None;
        health.change_failed(path, &error);
        assert!(!health.state.lock().has_passed_probation(later));
    }
}
