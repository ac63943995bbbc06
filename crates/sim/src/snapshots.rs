//! Making, forgetting and restoring snapshots, and what the model knows of them.

use std::cell::RefCell;
use std::collections::BTreeMap;

use surety_client::{BackupOptions, ErrorKind, ForgetOptions, RestoreOptions, SnapshotName, Vault};

use crate::client::{Miss, judge};

/// How many of each set's newest snapshots every forgetting keeps.
const KEPT: usize = 2;

/// What one set's writer was told.
#[derive(Default)]
struct Set {
    /// For each backup that was begun: its content, and its commit if it was acknowledged.
    backups: Vec<(usize, Option<u64>)>,
    /// Commits that a forgetting has reported as gone.
    forgotten: Vec<u64>,
}

/// The sets of one tenant. Each has one writer.
#[derive(Default)]
pub(crate) struct Sets(RefCell<BTreeMap<String, Set>>);

impl Sets {
    fn with<T>(&self, set: &str, access: impl FnOnce(&mut Set) -> T) -> T {
        access(self.0.borrow_mut().entry(set.to_owned()).or_default())
    }

    pub(crate) async fn back_up(
        &self,
        vault: &Vault,
        set: &str,
        contents: &[Vec<u8>],
        content: usize,
    ) -> Result<(), Miss> {
        let at = self.with(set, |set| {
            set.backups.push((content, None));
            set.backups.len() - 1
        });
        let report =
            vault.snapshots().back_up_reader(set, &contents[content][..], &BackupOptions::default()).await?;
        self.with(set, |set| set.backups[at].1 = Some(report.commit));
        report.check.iter().try_for_each(|check| judge(check).map(drop))
    }

    /// With `by_policy`, a policy decides. Otherwise a snapshot in the middle goes, which leaves a gap between versions.
    pub(crate) async fn forget(&self, vault: &Vault, by_policy: bool, prune: bool) -> Result<(), Miss> {
        let mut options = ForgetOptions::default();
        options.prune = prune;
        if by_policy {
            options.policy.last = 2 * KEPT as u64;
        } else {
            let listed = vault.snapshots().list("").await?.snapshots;
            for of_set in listed.chunk_by(|a, b| a.set == b.set).filter(|of_set| of_set.len() > KEPT + 1) {
                let mut commits = Vec::from_iter(of_set.iter().map(|snapshot| snapshot.commit));
                commits.sort_unstable();
                options.snapshots.push(SnapshotName::at_commit(&of_set[0].set, commits[1])?);
            }
            if options.snapshots.is_empty() {
                return Ok(());
            }
        }
        let report = match vault.snapshots().forget(&options).await {
            // A forgetting that had failed earlier has landed just now.
            Err(error) if error.kind() == ErrorKind::NotFound && !by_policy => return Ok(()),
            other => other?,
        };
        for verdict in report.verdicts.iter().filter(|verdict| verdict.reasons.is_empty()) {
            self.with(&String::from_utf8_lossy(&verdict.snapshot.set), |set| {
                set.forgotten.push(verdict.snapshot.commit)
            });
        }
        Ok(())
    }

    /// Restores every snapshot that `vault` sees, which must be those of the sets under `scope`. No other device may be at work.
    pub(crate) async fn check(&self, vault: &Vault, scope: &str, contents: &[Vec<u8>]) -> Result<(), Miss> {
        let listed = vault.snapshots().list("").await?.snapshots;
        for snapshot in &listed {
            let name = String::from_utf8_lossy(&snapshot.set);
            let commit = snapshot.commit;
            let mut bytes = Vec::new();
            let wanted = SnapshotName::at_commit(&snapshot.set, commit)?;
            vault.snapshots().restore_writer(&wanted, &mut bytes, &RestoreOptions::default()).await?;
            let is_right = self.with(&name, |set| {
                let acknowledged = set.backups.iter().any(|(_, known)| *known == Some(commit));
                let mut candidates =
                    set.backups.iter().filter(|(_, known)| *known == acknowledged.then_some(commit));
                !set.forgotten.contains(&commit) && candidates.any(|(content, _)| contents[*content] == bytes)
            });
            if !is_right {
                return Err(Miss::Wrong(format!(
                    "{name}@{commit} is back after it was forgotten, or has other bytes"
                )));
            }
        }
        for (name, set) in self.0.borrow().iter().filter(|(name, _)| scope.is_empty() || *name == scope) {
            // The newest acknowledged one may only have given way to later ones.
            let Some(newest) = set.backups.iter().filter_map(|(_, commit)| *commit).max() else { continue };
            let commits = Vec::from_iter(
                listed.iter().filter(|found| found.set == name.as_bytes()).map(|found| found.commit),
            );
            let acknowledged = set.backups.iter().filter(|(_, commit)| commit.is_some()).count();
            let is_kept = commits.contains(&newest)
                || commits.iter().filter(|commit| **commit > newest).count() >= KEPT;
            if !is_kept || commits.len() < acknowledged.min(KEPT) {
                return Err(Miss::Wrong(format!(
                    "{name} has only the snapshots {commits:?}, and {newest} was acknowledged"
                )));
            }
        }
        Ok(())
    }
}
