//! Giving a restored file its owner, extended attributes, mode and time. A file system may refuse them, or
//! take them and keep something else, so they are read back. What cannot be set never lets anyone else in.

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Stat, Timespec, Timestamps, Uid};
use rustix::io::{Errno, Result};
use serde_bytes::Bytes;
use surety_text::printable;

use crate::files::acl::{self, ACCESS_ACL, Acl, is_acl};
use crate::files::xattrs::{Holder, path_of};
use crate::index::op::{Content, Entry, Xattrs};

/// FAT keeps times to two seconds, which is the coarsest.
const TICK_SECONDS_MAX: u64 = 2;
const CAPABILITIES: &[u8] = b"security.capability";

#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Open(BorrowedFd<'a>),
    /// What cannot be opened: a symbolic link or a special file, by its folder, its name and that folder's path.
    Named(BorrowedFd<'a>, &'a str, &'a Path),
}

impl<'a> Target<'a> {
    fn stat(self) -> Result<Stat> {
        match self {
            Self::Open(file) => fs::fstat(file),
            Self::Named(dir, name, _) => fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW),
        }
    }

    fn holder(self) -> Holder<'a> {
        match self {
            Self::Open(file) => Holder::Open(file),
            Self::Named(dir, name, path) => Holder::named(dir, name.as_bytes(), || path.join(name)),
        }
    }

    fn set_owner(self, uid: Option<Uid>, gid: Option<Gid>) -> Result<()> {
        match self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Named(dir, name, _) => fs::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
        }
    }

    fn set_mode(self, mode: Mode) -> Result<()> {
        let (dir, name) = match self {
            Self::Open(file) => return fs::fchmod(file, mode),
            Self::Named(dir, name, _) => (dir, name),
        };
        // A change by name would follow a link that someone has just put in its place.
        let pinned = fs::openat(dir, name, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?;
        match (FileType::from_raw_mode(fs::fstat(&pinned)?.st_mode), path_of(pinned.as_fd())) {
            (FileType::Symlink | FileType::RegularFile, _) => Err(Errno::LOOP),
            (_, Some(path)) => fs::chmod(path, mode),
            (_, None) => fs::chmodat(dir, name, mode, AtFlags::empty()),
        }
    }

    fn set_time(self, (seconds, nanoseconds): (i64, u32)) -> Result<()> {
        let last_modification = Timespec { tv_sec: seconds, tv_nsec: (nanoseconds % 1_000_000_000).into() };
        let times =
            Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT }, last_modification };
        match self {
            Self::Open(file) => fs::futimens(file, &times),
            Self::Named(dir, name, _) => fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW),
        }
    }
}

/// What a file did not get.
#[derive(Default)]
pub(super) struct Unapplied {
    /// Its owner or group, which only root may give away.
    pub needs_root: bool,
    /// Anything else, for people.
    pub faults: Vec<String>,
}

impl Unapplied {
    fn add(&mut self, what: String, outcome: Result<()>) {
        let cause =
            outcome.map_or_else(|error| error.to_string(), |()| "the file system keeps another".into());
        self.faults.push(format!("{what} was not set: {cause}"));
    }
}

pub(super) fn apply(target: Target<'_>, entry: &Entry, is_root: bool) -> Result<Unapplied> {
    let mut unapplied = Unapplied::default();
    let uid = (is_root && entry.uid != u32::MAX).then(|| Uid::from_raw(entry.uid));
    let owned = target.set_owner(uid, (entry.gid != u32::MAX).then(|| Gid::from_raw(entry.gid)));
    let found = target.stat()?;
    let has_user = found.st_uid == entry.uid;
    let has_group = found.st_gid == entry.gid;
    match (has_user && has_group, is_root) {
        (true, _) => {}
        (false, true) => unapplied.add(format!("its owner, {}:{},", entry.uid, entry.gid), owned),
        (false, false) => unapplied.needs_root = true,
    }

    let mut xattrs = entry.extras.xattrs.clone();
    let mode = if has_group { entry.mode } else { disown_group(entry.mode, &mut xattrs) };
    // A change of owner takes capabilities away, so these come after it.
    let mut mode = Mode::from_bits_truncate(set_xattrs(target, &xattrs, mode, &mut unapplied).into());
    // A program must not come to run with the rights of someone else than it did.
    if entry.content != Content::Folder {
        mode.set(Mode::SUID, has_user && mode.contains(Mode::SUID));
        mode.set(Mode::SGID, has_user && has_group && mode.contains(Mode::SGID));
    }
    let moded = (!matches!(entry.content, Content::Symlink(_))).then(|| target.set_mode(mode));
    let timed = target.set_time(entry.modified);

    let found = target.stat()?;
    if let Some(outcome) = moded.filter(|_| Mode::from_raw_mode(found.st_mode) != mode) {
        unapplied.add(format!("its mode, {:o},", mode.bits()), outcome);
    }
    if timed.is_err() || found.st_mtime.abs_diff(entry.modified.0) >= TICK_SECONDS_MAX {
        unapplied.add("its time".into(), timed);
    }
    Ok(unapplied)
}

/// For a file that has another group than it had: that group, and others, get only what both had.
fn disown_group(mode: u16, xattrs: &mut Xattrs) -> u16 {
    if let Some(value) = xattrs.get_mut(Bytes::new(ACCESS_ACL))
        && let Some(mut acl) = Acl::parse(value)
    {
        let other = acl.disown_group();
        *value = acl.to_bytes().into();
        return mode & (0o7770 | other);
    }
    let both = mode >> 3 & mode & 7;
    mode & 0o7700 | both << 3 | both
}

/// Whether an attribute that the entry lacks is taken away. Security labels are the system's to give.
fn is_ours_to_remove(name: &[u8]) -> bool {
    is_acl(name) || name == CAPABILITIES || name.starts_with(b"user.") || name.starts_with(b"trusted.")
}

/// Returns the mode that the file may have, which is less than `mode` if its ACL is not as it should be.
fn set_xattrs(target: Target<'_>, xattrs: &Xattrs, mut mode: u16, unapplied: &mut Unapplied) -> u16 {
    let holder = target.holder();
    // A new file inherits an ACL from its folder, and one that stays in place may have anything.
    let mut present = holder.names().unwrap_or_else(|_| vec![ACCESS_ACL.to_vec()]);
    present.retain(|name| is_ours_to_remove(name) && !xattrs.contains_key(Bytes::new(name)));
    if matches!(target, Target::Open(_)) && !(present.is_empty() && xattrs.is_empty()) {
        // An owner needs the right to write for these. If this fails, they are reported.
        let _ = target.set_mode(Mode::from_bits_truncate(u32::from(mode) & 0o700) | Mode::RUSR | Mode::WUSR);
    }
    for name in present {
        if let Some(error) =
            holder.remove(&name).err().filter(|error| ![Errno::NODATA, Errno::NOTSUP].contains(error))
        {
            mode &= if name == ACCESS_ACL { 0o7700 } else { 0o7777 };
            unapplied.faults.push(format!("the attribute {} was not removed: {error}", printable(&name)));
        }
    }
    // An ACL sets the mode too, so it comes last.
    let (acls, others): (Vec<_>, Vec<_>) = xattrs.iter().partition(|(name, _)| is_acl(name));
    for (name, value) in others.into_iter().chain(acls) {
        let outcome = holder.set(name, value);
        if outcome.is_ok() || holder.get(name).is_ok_and(|found| found == **value) {
            continue;
        }
        if **name == *ACCESS_ACL {
            let has_none = holder.remove(name).is_ok() || holder.get(name).is_err();
            mode = if has_none { acl::mode_without(value, mode) } else { mode & 0o7700 };
            unapplied.add("its ACL".into(), outcome);
        } else {
            unapplied.add(format!("its attribute {}", printable(name)), outcome);
        }
    }
    mode
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_that_was_not_the_files_own_gains_nothing() {
        let modes = [0o640, 0o664, 0o604, 0o1777, 0o755].map(|mode| disown_group(mode, &mut Xattrs::new()));
        assert_eq!(modes, [0o600, 0o644, 0o600, 0o1777, 0o755]);
    }
}
