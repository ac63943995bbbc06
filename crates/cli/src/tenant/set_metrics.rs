//! The state of sets, for node_exporter's textfile collector.

use std::collections::BTreeMap;
use std::path::PathBuf;

use surety_client::{Snapshot, Vault};
use surety_text::printable;

use super::textfile::Gauges;
use crate::failure::{Exit, Outcome, exit_of};

pub(super) struct SetMetrics {
    path: PathBuf,
    /// For each set that was to be backed up, how that ended.
    backups: BTreeMap<Vec<u8>, Exit>,
    /// Whether a job file could not be read, so that its sets are unknown.
    pub has_failed_early: bool,
}

/// How far another machine's clock may be ahead of this one's.
const SKEW_SECONDS_MAX: u64 = 5 * 60;

/// The newest snapshot of each set. One that is dated in the future counts only if there is no other.
pub(super) fn newest_of_each(snapshots: &[Snapshot]) -> impl Iterator<Item = &Snapshot> {
    let soon = surety_env::unix_seconds() + SKEW_SECONDS_MAX;
    let of_sets = snapshots.chunk_by(|a, b| a.set == b.set);
    of_sets.filter_map(move |of_set| of_set.iter().rfind(|snapshot| snapshot.time <= soon).or(of_set.first()))
}

/// For a set's newest snapshot.
pub(super) fn set_gauges(gauges: &Gauges<'_>, snapshot: &Snapshot) {
    let set = printable(&snapshot.set);
    for (name, help, value) in [
        ("surety_snapshot_timestamp_seconds", "When a set's newest snapshot was taken", snapshot.time),
        ("surety_snapshot_files", "Its files", snapshot.files),
        ("surety_snapshot_bytes", "Their size", snapshot.bytes),
    ] {
        gauges.set(name, help, &[("set", &set)], value as f64);
    }
}

impl SetMetrics {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, backups: BTreeMap::new(), has_failed_early: false }
    }

    /// The set counts as failed until [`Self::ended`] says otherwise.
    pub(super) fn expect(&mut self, set: &[u8]) {
        self.backups.insert(plain(set), Exit::Failed);
    }

    pub(super) fn ended(&mut self, set: &[u8], outcome: &Outcome) {
        self.backups.insert(plain(set), exit_of(outcome));
    }

    /// Writes the file. It lists the snapshots first, unless the cluster was unreachable or the command was interrupted.
    pub(super) async fn write(self, vault: Option<&Vault>, last: Exit) -> Outcome<()> {
        let listed = match vault.filter(|_| last < Exit::Unreachable && !self.has_failed_early) {
            Some(vault) => vault.snapshots().list("").await.ok(),
            None => None,
        };
        let gauges = Gauges::new(&self.path);
        let help = "The exit code of the last backup";
        for (set, exit) in &self.backups {
            gauges.set("surety_backup_exit_code", help, &[("set", &printable(set))], f64::from(*exit as u8));
        }
        if self.has_failed_early {
            gauges.set("surety_backup_exit_code", help, &[("set", "")], f64::from(last as u8));
        }
        let snapshots = listed.iter().flat_map(|listed| newest_of_each(&listed.snapshots));
        snapshots
            .filter(|snapshot| self.backups.contains_key(&snapshot.set))
            .for_each(|snapshot| set_gauges(&gauges, snapshot));
        gauges.write()
    }
}

/// As the vault spells the name.
fn plain(set: &[u8]) -> Vec<u8> {
    Vec::from_iter(set.split(|byte| *byte == b'/').filter(|part| !matches!(*part, b"" | b"."))).join(&b'/')
}
