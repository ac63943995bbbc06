//! Questions across snapshots: what differs between two, and which have a path.

use surety_text::NextStep;

use super::name::{SnapshotName, snapshots_of};
use super::results::Collect;
use super::tree::Tree;
use crate::error::{ErrorKind, Result};
use crate::files::difference::{ChangeKind, Difference, relative};
use crate::files::list::ItemKind;
use crate::files::patterns::Patterns;
use crate::files::retain::for_each_name;
use crate::index::op::Content;
use crate::index::reader::Found;
use crate::index::snapshot::{TreeDigest, latest};
use crate::platform::check_cancelled;
use crate::session::Session;

/// A path in one snapshot.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Match {
    /// The snapshot's set.
    pub set: Vec<u8>,
    /// Its commit.
    pub commit: u64,
    /// Its time, in seconds since 1970.
    pub time: u64,
    /// The path from its top.
    pub path: Vec<u8>,
    /// What is there.
    pub kind: ItemKind,
    /// When that was last modified: seconds since 1970, and nanoseconds.
    pub modified: (i64, u32),
}

/// One of the two trees of a comparison.
struct Side<'a, Entries> {
    tree: &'a Tree<'a>,
    entries: Entries,
    next: Option<Found>,
    digest: TreeDigest,
}

impl<Entries: Iterator<Item = Result<Found>>> Side<'_, Entries> {
    /// Returns what was next.
    fn advance(&mut self) -> Result<Option<Found>> {
        let next = self.entries.next().transpose()?;
        next.iter().for_each(|found| self.digest.add(&found.name, &found.entry));
        Ok(std::mem::replace(&mut self.next, next))
    }

    /// What sorts the next name against the other side's.
    fn key(&self) -> Option<&[u8]> {
        self.next.as_ref().map(|found| &found.name[self.tree.scope.len()..])
    }
}

pub(super) fn diff(
    session: &Session,
    names: &[SnapshotName; 2],
    collect: Collect<'_, Difference>,
) -> Result<()> {
    let index = session.indexer.catch_up()?;
    let trees = [Tree::open(&index, &names[0])?, Tree::open(&index, &names[1])?];
    let [mut old, mut new] = trees.each_ref().map(|tree| Side {
        tree,
        entries: tree.entries(),
        next: None,
        digest: TreeDigest::default(),
    });
    old.advance()?;
    new.advance()?;
    loop {
        check_cancelled()?;
        let order = match (old.key(), new.key()) {
            (None, None) => break,
            (Some(old), Some(new)) => old.cmp(new),
            // The side that still has names comes first.
            (old, new) => new.is_some().cmp(&old.is_some()),
        };
        let before = if order.is_le() { old.advance()? } else { None };
        let after = if order.is_ge() { new.advance()? } else { None };
        let [old_entry, new_entry] = [&before, &after].map(|found| found.as_ref().map(|found| &found.entry));
        if let Some(change) = ChangeKind::worth_showing(old_entry, new_entry) {
            let path = before.as_ref().map(|found| relative(&found.name, &old.tree.scope));
            let path = path.or(after.as_ref().map(|found| relative(&found.name, &new.tree.scope)));
            collect(Difference { path: path.unwrap_or_default().to_vec(), change })?;
        }
    }
    for Side { tree, digest, .. } in [old, new] {
        let is_all = tree.scope == *tree.snapshot.summary.set;
        tree.require(if is_all { tree.verdict(digest) } else { tree.check()? })?;
    }
    Ok(())
}

/// One pass over a set's versions answers for all its snapshots.
pub(super) fn find(
    session: &Session,
    pattern: String,
    set: &[u8],
    collect: Collect<'_, Match>,
) -> Result<()> {
    let index = session.indexer.catch_up()?;
    let pattern = [pattern];
    // A wrong pattern is refused even if there are no snapshots.
    Patterns::new(&pattern, &Default::default())?;
    for snapshots in snapshots_of(&index, set)?.chunk_by(|a, b| a.summary.set == b.summary.set) {
        let Some(summary) = latest(snapshots.iter()).map(|latest| &latest.summary) else { continue };
        let patterns = Patterns::new(&pattern, summary)?;
        for_each_name(index.versions(&summary.set), |name, versions| {
            check_cancelled()?;
            let as_folder = versions
                .iter()
                .flat_map(|version| &version.entry)
                .any(|entry| entry.content == Content::Folder);
            if !(patterns.matches(name, false) || (as_folder && patterns.matches(name, true))) {
                return Ok(());
            }
            for snapshot in snapshots {
                let version =
                    versions.get(versions.partition_point(|version| version.commit > snapshot.commit));
                if let Some(entry) = version
                    .filter(|version| snapshot.takes(version.commit))
                    .and_then(|version| version.entry.as_ref())
                    && patterns.matches(name, entry.content == Content::Folder)
                {
                    collect(Match {
                        set: summary.set.to_vec(),
                        commit: snapshot.commit,
                        time: snapshot.time(),
                        path: relative(name, &summary.set).to_vec(),
                        kind: entry.content.clone().kind(),
                        modified: entry.modified,
                    })?;
                }
            }
            Ok(())
        })?;
    }
    match index.unreadable.first() {
        Some(commit) => ErrorKind::Damaged.fail(format!(
            "commit {commit} is damaged, so there may be more matches; run {}",
            NextStep::Audit
        )),
        None => Ok(()),
    }
}
