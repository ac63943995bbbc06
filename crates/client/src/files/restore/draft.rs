//! Temporary names, and clearing away those that a killed restore has left.
//!
//! A restore holds a shared lock on each folder that it has drafts in. So where the exclusive lock can be
//! had, every draft is stale.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use rustix::fs::{self, AtFlags, Dir, FileType, FlockOperation, Mode, OFlags, RenameFlags};
use rustix::io::Errno;
use surety_env::fresh_u64;

use crate::files::folders::FOLDER;
use crate::index::op::Content;

const PREFIX: &str = ".surety-";
const SUFFIX: &str = ".part";
/// How far down a search goes. Each level takes two descriptors.
const DEPTH_MAX: usize = 64;

pub(super) fn is_draft(name: &[u8]) -> bool {
    let id = name.strip_prefix(PREFIX.as_bytes()).and_then(|rest| rest.strip_suffix(SUFFIX.as_bytes()));
    id.is_some_and(|id| id.len() == 16 && id.iter().all(u8::is_ascii_hexdigit))
}

/// A name in a folder, which is unlinked unless it has been put in place.
pub(super) struct Draft {
    pub dir: Rc<OwnedFd>,
    pub name: String,
    is_placed: bool,
}

impl Draft {
    pub(super) fn new(dir: Rc<OwnedFd>) -> Self {
        Self { dir, name: format!("{PREFIX}{:016x}{SUFFIX}", fresh_u64()), is_placed: false }
    }

    /// Makes it an empty file, for its owner alone.
    pub(super) fn create_file(&self) -> io::Result<std::fs::File> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(fs::openat(&*self.dir, &self.name, flags, 0o600.into())?.into())
    }

    /// Makes it a symbolic link, or a special file for its owner alone.
    pub(super) fn create_node(&self, content: &Content) -> io::Result<()> {
        let (kind, major, minor) = match *content {
            Content::Symlink(ref target) => return Ok(fs::symlinkat(&target[..], &*self.dir, &self.name)?),
            Content::CharDevice(major, minor) => (FileType::CharacterDevice, major, minor),
            Content::BlockDevice(major, minor) => (FileType::BlockDevice, major, minor),
            Content::Fifo => (FileType::Fifo, 0, 0),
            Content::Folder | Content::File(..) => return Err(Errno::INVAL.into()),
        };
        match fs::mknodat(&*self.dir, &self.name, kind, 0o600.into(), fs::makedev(major, minor)) {
            Err(Errno::PERM) if kind != FileType::Fifo => {
                Err(io::Error::other("only root can make a device"))
            }
            other => Ok(other?),
        }
    }

    /// Gives it the name `part`. With `overwrite`, that may be taken by anything but a folder with files in it.
    pub(super) fn place(mut self, part: &[u8], overwrite: bool) -> io::Result<()> {
        let dir = &*self.dir;
        let name = &self.name;
        let renamed = match fs::renameat_with(dir, name, dir, part, RenameFlags::NOREPLACE) {
            Err(Errno::EXIST) if overwrite => fs::renameat(dir, name, dir, part),
            // Some file systems cannot promise not to replace.
            Err(Errno::INVAL | Errno::NOSYS)
                if overwrite || fs::statat(dir, part, AtFlags::SYMLINK_NOFOLLOW).is_err() =>
            {
                fs::renameat(dir, name, dir, part)
            }
            other => other,
        };
        match renamed {
            Err(Errno::ISDIR) if overwrite => {
                if !holds_only_folders(dir, part, DEPTH_MAX)? {
                    return Err(io::Error::other("a folder with files in it is in the way; move that away"));
                }
                remove_folders(dir, part, DEPTH_MAX)?;
                fs::renameat(dir, name, dir, part)?;
            }
            other => other?,
        }
        self.is_placed = true;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.is_placed {
            // One that stays is cleared away by the next restore.
            let _ = fs::unlinkat(&*self.dir, &self.name, AtFlags::empty());
        }
    }
}

/// The names in a folder, and whether each is known to be no folder.
pub(super) fn names_in(dir: &OwnedFd) -> io::Result<impl Iterator<Item = io::Result<(Vec<u8>, bool)>>> {
    let entries = Dir::read_from(dir)?.map(|entry| {
        let entry = entry?;
        let is_file = !matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
        Ok((entry.file_name().to_bytes().to_vec(), is_file))
    });
    Ok(entries.filter(|entry| !matches!(entry, Ok((name, _)) if name == b"." || name == b"..")))
}

fn holds_only_folders(parent: &OwnedFd, part: &[u8], depth: usize) -> io::Result<bool> {
    let dir = match fs::openat(parent, part, FOLDER, Mode::empty()) {
        Err(Errno::NOTDIR | Errno::LOOP) => return Ok(false),
        other => other?,
    };
    clear_stale(&dir);
    for entry in names_in(&dir)? {
        if depth == 0 || !holds_only_folders(&dir, &entry?.0, depth - 1)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The system removes only empty folders, so nothing that has come since the look is lost.
fn remove_folders(parent: &OwnedFd, part: &[u8], depth: usize) -> io::Result<()> {
    let dir = fs::openat(parent, part, FOLDER, Mode::empty())?;
    for entry in names_in(&dir)?.take_while(|_| depth > 0) {
        remove_folders(&dir, &entry?.0, depth - 1)?;
    }
    Ok(fs::unlinkat(parent, part, AtFlags::REMOVEDIR)?)
}

/// Says that drafts in `dir` may be in use for as long as it is open.
pub(super) fn claim(dir: &OwnedFd) {
    // Without the lock, the worst is that another restore takes a draft away, which is then reported.
    let _ = fs::flock(dir, FlockOperation::NonBlockingLockShared);
}

/// Removes the drafts in `dir`, unless another restore is at work there. Returns whether there were any.
pub(super) fn clear_stale(dir: &OwnedFd) -> bool {
    // Any other error comes from a file system without such locks.
    if fs::flock(dir, FlockOperation::NonBlockingLockExclusive) == Err(Errno::WOULDBLOCK) {
        return false;
    }
    let names = names_in(dir).into_iter().flatten().map_while(Result::ok);
    let drafts = names.filter(|(name, _)| is_draft(name));
    drafts.filter(|(name, _)| fs::unlinkat(dir, &name[..], AtFlags::empty()).is_ok()).count() > 0
}

/// As [`clear_stale`], for the folders under `dir`.
pub(super) fn clear_stale_below(dir: &OwnedFd) {
    fn descend(dir: &OwnedFd, depth: usize) {
        let names = names_in(dir).into_iter().flatten().map_while(Result::ok);
        for (name, _) in names.filter(|(_, is_file)| !is_file && depth > 0) {
            if let Ok(inner) = fs::openat(dir, &name[..], FOLDER, Mode::empty()) {
                clear_stale(&inner);
                descend(&inner, depth - 1);
            }
        }
    }
    descend(dir, DEPTH_MAX);
}
