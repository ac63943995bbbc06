//! Backups: snapshots, retention, metadata, restores, the mount, jobs and imports.

mod as_root;
mod imports;
mod jobs;
mod metadata;
mod mount;
mod nights;
mod policies;
mod queries;
mod restores;
mod sources;

use crate::harness::{Device, column, number};

/// Compares two trees in everything that rsync can copy.
#[track_caller]
pub fn assert_identical(device: &Device, expected: &str, found: &str) {
    assert_eq!(device.shell(&format!("rsync -naHAXic --delete '{expected}/' '{found}/'")), "");
    // rsync does not see a hard link that only its destination has, so it is also run the other way.
    assert_eq!(device.shell(&format!("rsync -naHi '{found}/' '{expected}/'")), "");
}

#[track_caller]
fn back_up(device: &Device, what: &str) -> u64 {
    number(&device.ok(&format!("backup {what}")), "commit")
}

/// The commits of a set's snapshots, the oldest first.
#[track_caller]
fn commits(device: &Device, set: &str) -> Vec<u64> {
    let listed = device.ok(&format!("snapshots {set}"));
    column(&listed["snapshots"], "commit").iter().map(|commit| commit.parse().unwrap()).collect()
}

/// The paths under a folder.
fn paths(device: &Device, dir: &str) -> Vec<String> {
    device
        .shell(&format!("find '{dir}' -mindepth 1 -printf '%P\\n' | LC_ALL=C sort"))
        .lines()
        .map(Into::into)
        .collect()
}

/// `CHANGE PATH` for each of a command's changes.
#[track_caller]
fn changes(device: &Device, line: &str) -> Vec<String> {
    let changes = &device.ok(line)["changes"];
    column(changes, "change")
        .iter()
        .zip(column(changes, "path"))
        .map(|(change, path)| format!("{change} {path}"))
        .collect()
}
