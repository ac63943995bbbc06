//! Deleting what a restore's destination has and its snapshot has not.
//!
//! It deletes only where the backup looked, never goes into another mount, and leaves the vault and its home where they are.

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{self, AtFlags, FileType, Mode, Statx, StatxAttributes};
use rustix::io::Errno;

use super::draft::{is_draft, names_in};
use crate::error::{ErrorKind, Result};
use crate::files::folders::{FOLDER, OpenFolders};
use crate::files::patterns::Patterns;
use crate::files::scan::{Identity, identity, kind_of, own_dirs, stat_at};
use crate::index::reader::Index;
use crate::index::snapshot::{Coverage, StoredSnapshot};
use crate::platform::home::Home;

pub(crate) struct Surplus {
    index: Index,
    snapshot: StoredSnapshot,
    coverage: Coverage,
    patterns: Patterns,
    own_dirs: Vec<Identity>,
}

fn is_mount(stat: &Statx, above: &Statx) -> bool {
    stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT) || identity(stat).0 != identity(above).0
}

impl Surplus {
    /// The caller has checked the snapshot's tree against its digest. Only what `patterns` cover is deleted.
    pub(crate) fn new(
        index: &Index,
        snapshot: &StoredSnapshot,
        patterns: &Patterns,
        home: &Home,
    ) -> Result<Self> {
        let Some(coverage) = snapshot.summary.coverage.clone() else {
            return ErrorKind::Failed.fail(
                "that backup had too many paths, or could not read too many, to say what was absent; \
                 use --overwrite in place of --delete",
            );
        };
        Ok(Self {
            index: index.clone(),
            snapshot: snapshot.clone(),
            coverage,
            patterns: patterns.clone(),
            own_dirs: own_dirs(home),
        })
    }

    /// Whether the snapshot may lack `name` only because the backup could not read it.
    pub(super) fn is_unread(&self, name: &[u8]) -> bool {
        self.coverage.is_unread(name)
    }

    /// The names to delete in `dir`, which is the vault's folder `name`, without their path.
    ///
    /// The outer error ends the restore. The inner one only means that nothing can be deleted in this folder.
    pub(super) fn find(&self, dir: &OwnedFd, name: &[u8], is_top: bool) -> Result<io::Result<Vec<Vec<u8>>>> {
        let look = || {
            let parts = names_in(dir)?.map(|entry| Ok(entry?.0)).collect::<io::Result<Vec<_>>>()?;
            Ok((parts, stat_at(dir, b"", AtFlags::EMPTY_PATH)?, stat_at(dir, b"..", AtFlags::empty())?))
        };
        let (mut parts, own, above) = match look() {
            Ok(found) => found,
            Err(error) => return Ok(Err(error)),
        };
        // A backup that stays on one file system has such a folder as empty.
        let below = [name, b"/"].concat();
        let is_stub = !is_top
            && is_mount(&own, &above)
            && self.index.tree(&self.snapshot, name, &below).next().is_none();
        if is_stub || self.own_dirs.contains(&identity(&own)) {
            return Ok(Ok(Vec::new()));
        }
        parts.sort_unstable();
        let mut surplus = Vec::new();
        for part in parts.iter().filter(|part| !is_draft(part)) {
            let name = [&below[..], part].concat();
            if self.coverage.is_in_a_path(&name)
                && self.index.tree(&self.snapshot, &name, b"").next().transpose()?.is_none()
                && let Ok(stat) = stat_at(dir, part, AtFlags::SYMLINK_NOFOLLOW)
                && !self.own_dirs.contains(&identity(&stat))
                && self.patterns.covers(&name, kind_of(&stat) == FileType::Directory)
            {
                surplus.push(part.clone());
            }
        }
        if !surplus.is_empty() && self.has_other_spellings(dir, name, &parts)? {
            return Ok(Err(io::Error::other(
                "its file system lists a name of the snapshot under another spelling, so it is unknown what can go",
            )));
        }
        Ok(Ok(surplus))
    }

    /// Whether one of the snapshot's names leads to something in `dir`, and is not among the sorted `listed`.
    /// A file system that ignores case lists a name as it was first spelt, and may give each spelling an inode of its own.
    fn has_other_spellings(&self, dir: &OwnedFd, name: &[u8], listed: &[Vec<u8>]) -> Result<bool> {
        let below = [name, b"/"].concat();
        let mut from = below.clone();
        while let Some(found) = self.index.tree(&self.snapshot, name, &from).next().transpose()? {
            let rest = found.name.get(below.len()..).unwrap_or_default();
            let part = rest.split(|byte| *byte == b'/').next().unwrap_or_default();
            if listed.binary_search_by(|known| known[..].cmp(part)).is_err()
                && stat_at(dir, part, AtFlags::SYMLINK_NOFOLLOW).is_ok()
            {
                return Ok(true);
            }
            // `0` is the byte after the slash, so that skips all under it.
            from = [&below[..], part, if part.len() < rest.len() { b"0" } else { b"\x01" }].concat();
        }
        Ok(false)
    }

    /// Deletes `part` in `dir`, with all that is under it.
    pub(super) fn delete(&self, dir: &OwnedFd, part: &[u8]) -> io::Result<()> {
        let mut open = OpenFolders::new(dir.try_clone()?);
        // For each open folder, the names that it still has. The last is the one that is being deleted.
        let mut levels = vec![vec![part.to_vec()]];
        while let Some(names) = levels.last_mut() {
            let Some(part) = names.last() else {
                levels.pop();
                open.leave_to(levels.len().saturating_sub(1));
                if let Some(emptied) = levels.last_mut().and_then(Vec::pop) {
                    fs::unlinkat(&*open.current()?, emptied, AtFlags::REMOVEDIR)?;
                }
                continue;
            };
            let dir = open.current()?;
            match fs::unlinkat(&*dir, &part[..], AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => drop(names.pop()),
                Err(Errno::ISDIR) => {
                    let folder = self.open_for_deletion(&dir, part)?;
                    let inner = names_in(&folder)?.map(|entry| Ok(entry?.0)).collect::<io::Result<_>>()?;
                    open.enter(part, folder)?;
                    levels.push(inner);
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn open_for_deletion(&self, dir: &OwnedFd, part: &[u8]) -> io::Result<OwnedFd> {
        let folder = fs::openat(dir, part, FOLDER, Mode::empty())?;
        let stat = stat_at(&folder, b"", AtFlags::EMPTY_PATH)?;
        if is_mount(&stat, &stat_at(dir, b"", AtFlags::EMPTY_PATH)?) {
            return Err(io::Error::other("another file system is mounted at or under it"));
        }
        if self.own_dirs.contains(&identity(&stat)) {
            return Err(io::Error::other("the home of this vault, or the vault itself, is at or under it"));
        }
        // If it is someone else's, deleting in it fails.
        let _ = fs::fchmod(&folder, Mode::RWXU | Mode::from_bits_truncate(stat.stx_mode.into()));
        Ok(folder)
    }
}
