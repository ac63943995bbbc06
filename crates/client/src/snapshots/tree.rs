//! Listing snapshots, and opening one to read its names.

use surety_text::NextStep;

use super::name::{SnapshotName, snapshots_of};
use crate::error::{ErrorKind, Result};
use crate::files::difference::relative;
use crate::files::list::Completeness;
use crate::files::patterns::Patterns;
use crate::files::shown;
use crate::index::op::{Content, is_past, is_path, is_under};
use crate::index::reader::{Found, Index};
use crate::index::snapshot::{StoredSnapshot, TreeDigest};
use crate::platform::check_cancelled;
use crate::session::Session;

/// One source as it was at one commit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The name of its set.
    pub set: Vec<u8>,
    /// The commit that made it.
    pub commit: u64,
    /// When it was taken, in seconds since 1970: by the cluster's clock, unless an owner gave a time or it is a copy.
    pub time: u64,
    /// The key that made it.
    pub key: String,
    /// Its files.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// How many names could not be read. Those have the version that they had before, if any.
    pub unreadable: u64,
    /// The path that it was taken of. A stream and an import have none.
    pub source: Vec<u8>,
    /// What another program calls it, if it was imported.
    pub import_id: String,
}

impl From<&StoredSnapshot> for Snapshot {
    fn from(stored: &StoredSnapshot) -> Self {
        let summary = &stored.summary;
        Self {
            set: summary.set.to_vec(),
            commit: stored.commit,
            time: stored.time(),
            key: stored.key.clone(),
            files: summary.tree.files,
            bytes: summary.tree.bytes,
            unreadable: summary.unreadable,
            source: summary.source.to_vec(),
            import_id: summary.import_id.clone(),
        }
    }
}

/// Some of a vault's snapshots.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SnapshotList {
    /// By set, and then the oldest first.
    pub snapshots: Vec<Snapshot>,
    /// Whether there may be more.
    pub completeness: Completeness,
}

pub(super) fn list(session: &Session, set: &[u8]) -> Result<SnapshotList> {
    let index = session.indexer.catch_up()?;
    let snapshots = snapshots_of(&index, set)?.iter().map(Snapshot::from).collect();
    Ok(SnapshotList { snapshots, completeness: index.gaps(0..=u64::MAX).unwrap_or_default() })
}

/// A path in a snapshot, and all under it.
pub(super) struct Tree<'a> {
    pub index: &'a Index,
    pub snapshot: StoredSnapshot,
    /// The vault's name for that path.
    pub scope: Vec<u8>,
    pub is_file: bool,
    pub is_folder: bool,
}

impl<'a> Tree<'a> {
    pub(super) fn open(index: &'a Index, name: &SnapshotName) -> Result<Self> {
        let mut tree = Self {
            index,
            snapshot: name.resolve(index)?,
            scope: name.scope(),
            is_file: false,
            is_folder: false,
        };
        let Some(top) = tree.entries().next().transpose()? else {
            tree.require_whole()?;
            let path = shown(relative(&tree.scope, &tree.snapshot.summary.set));
            return ErrorKind::NotFound
                .fail(format!("{} has no {path}; give a path from its top", tree.name()));
        };
        tree.is_file = top.name == tree.scope && top.entry.root().is_some();
        tree.is_folder = top.name != tree.scope || top.entry.content == Content::Folder;
        Ok(tree)
    }

    /// All of a snapshot, to go through its names.
    pub(super) fn whole(index: &'a Index, snapshot: &StoredSnapshot) -> Self {
        Self {
            index,
            snapshot: snapshot.clone(),
            scope: snapshot.summary.set.to_vec(),
            is_file: false,
            is_folder: false,
        }
    }

    pub(super) fn name(&self) -> String {
        format!("{}@{}", shown(&self.snapshot.summary.set), self.snapshot.commit)
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = Result<Found>> + use<'_, 'a> {
        self.index.tree(&self.snapshot, &self.scope, b"")
    }

    /// The entries that `patterns` cover, each after the folders that it is in.
    pub(super) fn for_each(
        &self,
        patterns: &Patterns,
        mut visit: impl FnMut(Found) -> Result<()>,
    ) -> Result<()> {
        let mut waiting: Vec<Found> = Vec::new();
        let mut has_visited = false;
        for found in self.entries() {
            check_cancelled()?;
            let found = found?;
            let is_folder = found.entry.content == Content::Folder;
            waiting.retain(|folder| !is_past(&found.name, &folder.name));
            if patterns.covers(&found.name, is_folder) {
                waiting
                    .extract_if(.., |folder| is_under(&found.name, &folder.name))
                    .try_for_each(&mut visit)?;
                has_visited = true;
                visit(found)?;
            } else if is_folder {
                waiting.push(found);
            }
        }
        if has_visited {
            Ok(())
        } else {
            ErrorKind::NotFound.fail(format!("nothing in {} matches; check the pattern", self.name()))
        }
    }

    /// Whether `name` can be written as a path under the top. No honest backup has another.
    pub(super) fn has_path(&self, name: &[u8]) -> bool {
        name == self.scope || is_path(relative(name, &self.scope))
    }

    /// Compares all names of the snapshot with the digest that its backup signed.
    pub(super) fn check(&self) -> Result<Completeness> {
        let mut digest = TreeDigest::default();
        for found in self.index.tree(&self.snapshot, &self.snapshot.summary.set, b"") {
            check_cancelled()?;
            let found = found?;
            digest.add(&found.name, &found.entry);
        }
        Ok(self.verdict(digest))
    }

    /// What it means that the snapshot's names have this digest.
    pub(super) fn verdict(&self, digest: TreeDigest) -> Completeness {
        if digest == self.snapshot.summary.tree {
            return Completeness::Complete;
        }
        let commit = self.snapshot.commit;
        self.index.gaps(0..=commit).unwrap_or(Completeness::Unreadable(commit))
    }

    pub(super) fn require_whole(&self) -> Result<()> {
        self.require(self.check()?)
    }

    pub(super) fn require(&self, completeness: Completeness) -> Result<()> {
        let Completeness::Unreadable(commit) = completeness else { return Ok(()) };
        ErrorKind::Damaged.fail(format!(
            "{} does not have the names that it was made with, since commit {commit} is damaged; run {}",
            self.name(),
            NextStep::Audit
        ))
    }

    pub(super) fn warn_of_unreadable(&self) {
        if let count @ 1.. = self.snapshot.summary.unreadable {
            let name = self.name();
            tracing::warn!(
                "the backup of {name} could not read {count} of its names; they are older, or missing"
            );
        }
    }
}
