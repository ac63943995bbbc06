//! Restoring a snapshot to a local path.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use surety_text::printable;

use super::name::SnapshotName;
use super::tree::Tree;
use crate::error::{ErrorKind, Result};
use crate::files::get::GetReport;
use crate::files::patterns::Patterns;
use crate::files::restore::{Feed, Job, Rehearsal, Surplus, TopKind};
use crate::session::Session;

/// How to restore a snapshot.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Restores only what matches one of these, and all under it. They are written as in a `.gitignore` file,
    /// but only one that starts with a slash is tied to the snapshot's top.
    pub includes: Vec<String>,
    /// Replaces files that are in the way. Bytes that are right already are not fetched.
    pub overwrite: bool,
    /// As `overwrite`, and deletes what the snapshot lacks, as far as `includes` cover it and the backup looked.
    pub delete: bool,
    /// Only reports.
    pub dry_run: bool,
    /// Gives files the ids that they had, and not those that their owners' names have here.
    pub numeric_owner: bool,
    /// For a writer: makes a tar archive of a single file too.
    pub tar: bool,
}

pub(super) fn restore(
    session: &Session,
    name: &SnapshotName,
    dest: &Path,
    options: &RestoreOptions,
) -> Result<GetReport> {
    let index = session.indexer.catch_up_for(name.set())?;
    let tree = Tree::open(&index, name)?;
    let patterns = Patterns::new(&options.includes, &tree.snapshot.summary)?;
    let completeness = tree.check()?;
    if options.delete {
        tree.require(completeness)?;
        refuse_unlikely_deletion(&tree, dest, options)?;
    }
    // An earlier restore may have left the link, and then the snapshot's writer chose where it points.
    if tree.is_folder && dest.is_symlink() && dest.is_dir() {
        let dest = dest.display();
        return ErrorKind::Exists.fail(format!(
            "{dest} is a symbolic link; write {dest}/ to restore into the folder that it points to, or remove it"
        ));
    }
    let mut total = tree.snapshot.summary.tree.bytes;
    if !options.includes.is_empty() || tree.scope != *tree.snapshot.summary.set {
        total = 0;
        tree.for_each(&patterns, |found| {
            total = total.saturating_add(found.entry.bytes());
            Ok(())
        })?;
    }
    session.progress.set(0, total);
    tree.warn_of_unreadable();

    // An empty folder is usually a new disk's mount point.
    let is_vacant = tree.is_folder
        && !dest.is_symlink()
        && dest.read_dir().is_ok_and(|mut names| names.all(is_lost_and_found));
    let job = Job {
        scope: &tree.scope,
        dest,
        kind: if tree.is_folder { TopKind::Folder } else { TopKind::File },
        overwrite: options.overwrite || options.delete || is_vacant,
        numeric_owner: options.numeric_owner,
        surplus: options
            .delete
            .then(|| Surplus::new(&index, &tree.snapshot, &patterns, &session.home))
            .transpose()?,
    };
    let report = if options.dry_run {
        let mut rehearsal = Rehearsal::new(session, &index, job)?;
        tree.for_each(&patterns, |found| rehearsal.push(found))?;
        rehearsal.report
    } else {
        let mut feed = Feed::new(session, &index, job)?;
        tree.for_each(&patterns, |found| feed.push(found, None))?;
        feed.finish(&[])?
    };
    Ok(GetReport { commit: tree.snapshot.commit, completeness, ..report })
}

/// Refuses a `--delete` that is hardly ever meant. In other tools the destination is the folder that a path goes
/// under. Here it is the result's own path, so giving that folder would delete all else in it.
fn refuse_unlikely_deletion(tree: &Tree<'_>, dest: &Path, options: &RestoreOptions) -> Result<()> {
    if options.includes.iter().any(|pattern| pattern.starts_with('!')) {
        return ErrorKind::Invalid
            .fail("--delete takes whole folders, so it cannot spare a `!` pattern; name only what is to be restored");
    }
    let Ok(dest) = dest.canonicalize() else { return Ok(()) };
    let summary = &tree.snapshot.summary;
    let path = |bytes| Path::new(OsStr::from_bytes(bytes));
    let mut origin = path(&summary.source).to_owned();
    origin.extend(tree.scope.get(summary.set.len() + 1..).map(path));
    let cause = match summary.source.is_empty() {
        true if dest == Path::new("/") && options.includes.is_empty() => {
            "it is unknown which paths this snapshot was taken of; name them with --include".to_owned()
        }
        false if origin != dest && origin.starts_with(&dest) => {
            format!(
                "DEST is the result's own path, and this was taken of {}; give that",
                printable(origin.as_os_str().as_bytes())
            )
        }
        _ => return Ok(()),
    };
    ErrorKind::Invalid.fail(format!("--delete would take all else from {}: {cause}", dest.display()))
}

/// Whether `entry` is an empty `lost+found`, as a new file system has.
fn is_lost_and_found(entry: std::io::Result<std::fs::DirEntry>) -> bool {
    entry.is_ok_and(|entry| {
        entry.file_name() == "lost+found"
            && entry.path().read_dir().is_ok_and(|mut names| names.next().is_none())
    })
}
