//! Giving a restored file its owner, mode and time. A file system may refuse them, or take them and keep
//! something else, so they are read back.

use std::os::fd::BorrowedFd;

use rustix::fs::{self, AtFlags, Gid, Mode, Stat, Timespec, Timestamps, Uid};
use rustix::io::Result;

use crate::index::op::{Content, Entry};

/// FAT keeps times to two seconds, which is the coarsest.
const TICK_SECONDS_MAX: u64 = 2;

#[derive(Clone, Copy)]
pub(super) enum Target<'a> {
    Open(BorrowedFd<'a>),
    /// A symbolic link of this name in this folder.
    Link(BorrowedFd<'a>, &'a str),
}

impl Target<'_> {
    fn stat(self) -> Result<Stat> {
        match self {
            Self::Open(file) => fs::fstat(file),
            Self::Link(dir, name) => fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW),
        }
    }

    fn set_owner(self, uid: Option<Uid>, gid: Option<Gid>) -> Result<()> {
        match self {
            Self::Open(file) => fs::fchown(file, uid, gid),
            Self::Link(dir, name) => fs::chownat(dir, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW),
        }
    }

    fn set_time(self, (seconds, nanoseconds): (i64, u32)) -> Result<()> {
        let last_modification = Timespec { tv_sec: seconds, tv_nsec: (nanoseconds % 1_000_000_000).into() };
        let times =
            Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT }, last_modification };
        match self {
            Self::Open(file) => fs::futimens(file, &times),
            Self::Link(dir, name) => fs::utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW),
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

    // A program must not come to run with the rights of someone else than it did.
    let mut mode = Mode::from_bits_truncate(entry.mode.into());
    if entry.content != Content::Folder {
        mode.set(Mode::SUID, has_user && mode.contains(Mode::SUID));
        mode.set(Mode::SGID, has_user && has_group && mode.contains(Mode::SGID));
    }
    let moded = match target {
        Target::Open(file) => Some(fs::fchmod(file, mode)),
        Target::Link(..) => None,
    };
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
