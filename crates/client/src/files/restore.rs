//! Writing entries to a local tree.
//!
//! A file is written under a temporary name, and gets its own only when it is whole. No link is
//! followed below the destination, and a name that is no path is not written, so nothing in a vault
//! can make a get write outside it.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::rc::Rc;

use bytes::Bytes;
use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, RenameFlags, Timespec, Timestamps, Uid};
use rustix::io::Errno;
use surety_flexlist::Root;

use super::get::GetReport;
use super::reader::Part;
use super::{Problem, ProblemKind, shown};
use crate::error::{Error, Result};
use crate::ledger::op::{Content, Entry, is_path};

const FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const NEW_FILE: OFlags = OFlags::WRONLY.union(OFlags::CREATE).union(OFlags::EXCL).union(OFlags::CLOEXEC);

/// Hard links to one file.
pub(super) type Group = ([u64; 2], Root);

pub(super) enum Step {
    /// An entry, by its name in the vault. A file's parts and an `End` follow.
    Begin(Vec<u8>, Entry),
    Part(Part),
    End,
    /// Another name of a file that came earlier.
    Link(Vec<u8>, Group),
}

/// A name in a folder, which is unlinked unless it has been put in place.
struct Draft {
    dir: Rc<OwnedFd>,
    name: Option<String>,
}

impl Draft {
    fn new(dir: Rc<OwnedFd>) -> (Self, String) {
        let name = format!(".surety-{:016x}.part", rand::random::<u64>());
        (Self { dir, name: Some(name.clone()) }, name)
    }

    fn place(mut self, part: &[u8], overwrite: bool) -> io::Result<()> {
        let (dir, name) = (&*self.dir, self.name.as_deref().unwrap_or_default());
        match fs::renameat_with(dir, name, dir, part, RenameFlags::NOREPLACE) {
            Err(Errno::EXIST) if overwrite => fs::renameat(dir, name, dir, part)?,
            // Some file systems cannot promise not to replace.
            Err(Errno::INVAL | Errno::NOSYS)
                if overwrite || fs::statat(dir, part, AtFlags::SYMLINK_NOFOLLOW).is_err() =>
            {
                fs::renameat(dir, name, dir, part)?;
            }
            other => other?,
        }
        self.name = None;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.name.iter().for_each(|name| _ = fs::unlinkat(&*self.dir, name, AtFlags::empty()));
    }
}

struct Writing {
    name: Vec<u8>,
    entry: Entry,
    draft: Draft,
    file: File,
    written: u64,
    length: u64,
}

pub(super) struct Restorer {
    /// The destination's folder, and its name in there.
    base: Rc<OwnedFd>,
    top: Vec<u8>,
    dest: PathBuf,
    scope_bytes: usize,
    overwrite: bool,
    is_root: bool,
    /// The folder that was used last, by its path from `base`.
    last: (Vec<u8>, Rc<OwnedFd>),
    /// Folders that may still get more names, the innermost last. Their own mode and time wait.
    folders: Vec<(Vec<u8>, Entry)>,
    writing: Option<Writing>,
    /// The name that a group's file has, once it is whole; or why it has none.
    links: HashMap<Group, Result<Vec<u8>, ProblemKind>>,
    pub report: GetReport,
}

impl Restorer {
    pub(super) fn new(base: OwnedFd, top: &OsStr, dest: PathBuf, scope: &[u8], overwrite: bool) -> Self {
        let (base, is_root) = (Rc::new(base), rustix::process::geteuid().is_root());
        let (top, last, report) =
            (top.as_bytes().to_vec(), (Vec::new(), Rc::clone(&base)), GetReport::default());
        Self {
            base,
            top,
            dest,
            scope_bytes: scope.len(),
            overwrite,
            is_root,
            last,
            folders: Vec::new(),
            writing: None,
            links: HashMap::new(),
            report,
        }
    }

    /// Fails only if the disk is full. Other trouble is noted against the one name.
    pub(super) fn take(&mut self, step: Step, chunk: Option<Bytes>) -> Result<()> {
        match step {
            // S3's way to say that a folder is there.
            Step::Begin(name, entry)
                if entry.root().is_some_and(|root| root.bytes() == 0)
                    && name
                        .strip_suffix(b"/")
                        .is_some_and(|folder| folder.len() >= self.scope_bytes && self.is_inside(folder)) =>
            {
                let made = self.parent(&[&name[..], b"any"].concat()).map(drop);
                self.settle(&name, made)
            }
            Step::Begin(name, _) | Step::Link(name, _) if !self.is_inside(&name) => {
                let cause = format!("its name, {}, is no path; get it alone, by that name", shown(&name));
                self.note(&name, ProblemKind::Unwritable, cause)
            }
            Step::Begin(name, entry) => {
                self.close_folders(Some(&name))?;
                let begun = self.begin(&name, entry);
                self.settle(&name, begun)
            }
            Step::Link(name, group) => {
                match self.links.get(&group).cloned().unwrap_or(Err(ProblemKind::Unwritable)) {
                    Ok(first) => {
                        let linked = self.link(&first, &name).map(|()| self.report.files += 1);
                        self.settle(&name, linked)
                    }
                    Err(kind) => self.note(&name, kind, "it is a hard link to a file that was not restored"),
                }
            }
            Step::Part(part) => {
                let Some(mut writing) = self.writing.take() else { return Ok(()) };
                let (bytes, length) = match part {
                    Part::Hole(length) => (Some(Bytes::new()), length),
                    Part::Chunk(range, length) => {
                        (Part::cut(range.clone(), length, chunk), range.len() as u64)
                    }
                    Part::Broken => (None, 0),
                };
                let Some(bytes) = bytes else {
                    self.links
                        .extend(group_of(&writing.entry).map(|group| (group, Err(ProblemKind::Damaged))));
                    return self.note(&writing.name, ProblemKind::Damaged, "some of its blocks are lost");
                };
                if let Err(error) = writing.file.write_all_at(&bytes, writing.length) {
                    return self.settle(&writing.name, Err(error));
                }
                writing.length += length;
                writing.written = if bytes.is_empty() { writing.written } else { writing.length };
                self.writing = Some(writing);
                Ok(())
            }
            Step::End => {
                let Some(writing) = self.writing.take() else { return Ok(()) };
                let (name, ended) = (writing.name.clone(), self.end(writing));
                self.settle(&name, ended)
            }
        }
    }

    /// Gives the last folders their modes and times.
    pub(super) fn finish(mut self) -> Result<GetReport> {
        self.close_folders(None).map(|()| self.report)
    }

    fn rest<'a>(&self, name: &'a [u8]) -> &'a [u8] {
        name[self.scope_bytes..].strip_prefix(b"/").unwrap_or(&name[self.scope_bytes..])
    }

    fn is_inside(&self, name: &[u8]) -> bool {
        name.len() == self.scope_bytes || is_path(self.rest(name))
    }

    /// A name's path from `base`, as its folder and its last part.
    fn split(&self, name: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let rest = self.rest(name);
        match rest.iter().rposition(|byte| *byte == b'/') {
            _ if rest.is_empty() => (Vec::new(), self.top.clone()),
            Some(slash) => ([&self.top, &b"/"[..], &rest[..slash]].concat(), rest[slash + 1..].to_vec()),
            None => (self.top.clone(), rest.to_vec()),
        }
    }

    pub(super) fn note(&mut self, name: &[u8], kind: ProblemKind, cause: impl ToString) -> Result<()> {
        let (rest, mut path) = (self.rest(name), self.dest.clone());
        if !rest.is_empty() {
            // Joining would let a name that starts with a slash replace the destination.
            path.push("");
            path.as_mut_os_string().push(OsStr::from_bytes(rest));
        }
        self.report.problems.push(Problem { name: name.to_vec(), path, kind, cause: cause.to_string() });
        Ok(())
    }

    fn settle(&mut self, name: &[u8], outcome: io::Result<()>) -> Result<()> {
        match outcome {
            Err(error) if surety_disk::is_full(&error) => {
                Err(Error::io(format!("write to {}", self.dest.display()), error))
            }
            Err(error) => self.note(name, ProblemKind::Unwritable, error),
            Ok(()) => Ok(()),
        }
    }

    /// The folder that `name` goes into, made if the vault only implies it, and the name's last part.
    fn parent(&mut self, name: &[u8]) -> io::Result<(Rc<OwnedFd>, Vec<u8>)> {
        let (path, part) = self.split(name);
        if path != self.last.0 {
            let below = path.strip_prefix(&self.last.0[..]).and_then(|rest| rest.strip_prefix(b"/"));
            let (mut dir, rest) =
                below.map_or((Rc::clone(&self.base), &path[..]), |rest| (Rc::clone(&self.last.1), rest));
            for part in rest.split(|byte| *byte == b'/').filter(|part| !part.is_empty()) {
                dir = Rc::new(match fs::openat(&*dir, part, FOLDER, Mode::empty()) {
                    Err(Errno::NOENT) => fs::mkdirat(&*dir, part, 0o777.into())
                        .and_then(|()| fs::openat(&*dir, part, FOLDER, Mode::empty()))?,
                    other => other?,
                });
            }
            self.last = (path, dir);
        }
        Ok((Rc::clone(&self.last.1), part))
    }

    fn begin(&mut self, name: &[u8], entry: Entry) -> io::Result<()> {
        let (dir, part) = self.parent(name)?;
        match &entry.content {
            Content::Folder => {
                match fs::mkdirat(&*dir, &part[..], Mode::RWXU) {
                    Err(Errno::EXIST) if self.overwrite => {
                        match fs::openat(&*dir, &part[..], FOLDER, Mode::empty()) {
                            Ok(folder) => _ = fs::fchmod(folder, (u32::from(entry.mode) | 0o700).into()),
                            Err(Errno::NOTDIR | Errno::LOOP) => {
                                fs::unlinkat(&*dir, &part[..], AtFlags::empty())?;
                                fs::mkdirat(&*dir, &part[..], Mode::RWXU)?;
                            }
                            Err(error) => return Err(error.into()),
                        }
                    }
                    other => other?,
                }
                self.folders.push((name.to_vec(), entry));
            }
            Content::Symlink(target) => {
                let (draft, temporary) = Draft::new(Rc::clone(&dir));
                fs::symlinkat(&target[..], &*dir, &temporary)?;
                if let Some((uid, gid)) = self.owner(&entry) {
                    let _ = fs::chownat(&*dir, &temporary, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW);
                }
                fs::utimensat(&*dir, &temporary, &times(&entry), AtFlags::SYMLINK_NOFOLLOW)?;
                draft.place(&part, self.overwrite)?;
            }
            Content::File(..) => {
                let (draft, temporary) = Draft::new(Rc::clone(&dir));
                let file = fs::openat(&*dir, temporary, NEW_FILE, 0o600.into())?.into();
                self.writing =
                    Some(Writing { name: name.to_vec(), entry, draft, file, written: 0, length: 0 });
            }
        }
        Ok(())
    }

    fn end(&mut self, Writing { name, entry, draft, file, written, length }: Writing) -> io::Result<()> {
        if written < length {
            file.set_len(length)?;
        }
        // A file system that has no modes or times still gets the content.
        let stamped = self.stamp(&file, &entry);
        let part = self.split(&name).1;
        if self.overwrite && fs::statat(&*draft.dir, &part[..], AtFlags::SYMLINK_NOFOLLOW).is_ok() {
            // A power cut must not leave an empty file in place of the old one.
            file.sync_data()?;
        }
        draft.place(&part, self.overwrite)?;
        (self.report.files, self.report.bytes) =
            (self.report.files + 1, self.report.bytes.saturating_add(length));
        self.links.extend(group_of(&entry).map(|group| (group, Ok(name))));
        stamped
    }

    fn link(&mut self, first: &[u8], name: &[u8]) -> io::Result<()> {
        let ((from, old), (dir, part)) = (self.parent(first)?, self.parent(name)?);
        let (draft, temporary) = Draft::new(Rc::clone(&dir));
        fs::linkat(&*from, old, &*dir, temporary, AtFlags::empty())?;
        draft.place(&part, self.overwrite)
    }

    /// Ends the folders that nothing from the name `next` on can be in.
    fn close_folders(&mut self, next: Option<&[u8]>) -> Result<()> {
        let is_past = |folder: &[u8]| next.is_none_or(|next| next >= &[folder, b"0"].concat()[..]);
        while let Some((name, entry)) = self.folders.pop_if(|(name, _)| is_past(name)) {
            let folder = self
                .parent(&name)
                .and_then(|(dir, part)| Ok(fs::openat(&*dir, part, FOLDER, Mode::empty())?));
            let stamped = folder.and_then(|folder| self.stamp(folder, &entry));
            self.settle(&name, stamped)?;
        }
        Ok(())
    }

    fn owner(&self, entry: &Entry) -> Option<(Uid, Gid)> {
        (self.is_root && entry.uid != u32::MAX && entry.gid != u32::MAX)
            .then(|| (Uid::from_raw(entry.uid), Gid::from_raw(entry.gid)))
    }

    fn stamp(&self, file: impl AsFd, entry: &Entry) -> io::Result<()> {
        let is_owned = match self.owner(entry) {
            Some((uid, gid)) => fs::fchown(&file, Some(uid), Some(gid)).is_ok(),
            None => entry.content == Content::Folder || entry.uid == rustix::process::geteuid().as_raw(),
        };
        // A program must not come to run with the rights of someone else than it did.
        fs::fchmod(&file, u32::from(entry.mode & if is_owned { 0o7777 } else { 0o1777 }).into())?;
        Ok(fs::futimens(&file, &times(entry))?)
    }
}

pub(super) fn group_of(entry: &Entry) -> Option<Group> {
    if let Content::File(root, Some(group)) = entry.content { Some((group, root)) } else { None }
}

fn times(entry: &Entry) -> Timestamps {
    let last_modification =
        Timespec { tv_sec: entry.modified.0, tv_nsec: (entry.modified.1 % 1_000_000_000).into() };
    Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT }, last_modification }
}
