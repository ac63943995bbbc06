//! Where a restore writes. No link is followed below the destination, and a name that is no path has no
//! place in it, so nothing in a vault can make a get write outside.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use crate::error::{Error, ErrorKind, Result};
use crate::files::folders::{FOLDER, Identity, OpenFolders, identity_of};
use crate::files::restore::draft::{Draft, claim, clear_stale, clear_stale_below};
use crate::files::restore::syncs::Syncs;
use crate::index::op::{Entry, is_past, is_path, is_under};

pub(crate) struct Destination {
    /// As it was given.
    pub(super) path: PathBuf,
    pub(super) overwrite: bool,
    /// Whether it is one file, in a folder that was there and can be synced.
    pub(super) is_lone_file: bool,
    pub(super) syncs: Syncs,
    /// From the folder that it is in, down to the one that was used last.
    folders: OpenFolders,
    /// Its own name in there.
    top: Vec<u8>,
    /// The length of the vault's name for it.
    scope_bytes: usize,
    /// The folders that have been cleared of drafts. A second time would take this restore's own.
    cleared: HashSet<Identity>,
    /// The names of this restore's files that later names may still be under.
    files: Vec<Vec<u8>>,
    /// An empty draft in the top folder. If it is left behind, the next restore knows to search all below.
    marker: Option<Draft>,
    wants_marker: bool,
}

/// What the name that is restored is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TopKind {
    /// It replaces no folder that has anything in it.
    File,
    Folder,
    /// It is or was a symbolic link. One at the destination may then be from an earlier restore, and
    /// point wherever the vault's writer liked, so it is replaced and not followed.
    EverSymlink,
}

impl Destination {
    /// Prepares `path` to become the name `scope`.
    pub(crate) fn open(scope: &[u8], path: &Path, kind: TopKind, overwrite: bool) -> Result<Self> {
        let is_file = kind == TopKind::File;
        let failed = |error| Error::io(format!("write {}", path.display()), error);
        let (parent, top) = split(path, kind, overwrite)?;
        let has_parent = parent.is_dir();
        std::fs::create_dir_all(&parent).map_err(failed)?;
        let open = |access| fs::open(&parent, access | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
        let (base, is_readable) = match open(OFlags::RDONLY) {
            Err(Errno::ACCESS) => (open(OFlags::PATH), false),
            other => (other, true),
        };
        let base = base.map_err(|error| failed(error.into()))?;
        let mut syncs = Syncs::default();
        // An existing folder may be a mount point, and then nothing is written beside it.
        if is_readable
            && (is_file
                || !parent.join(OsStr::from_bytes(&top)).symlink_metadata().is_ok_and(|found| found.is_dir()))
        {
            clear_stale(&base);
            claim(&base);
            identity_of(&base).and_then(|(device, _)| syncs.note(device, &base)).map_err(failed)?;
        }
        Ok(Self {
            path: path.to_owned(),
            overwrite,
            is_lone_file: is_file && has_parent && is_readable,
            syncs,
            folders: OpenFolders::new(base),
            top,
            scope_bytes: scope.len(),
            cleared: HashSet::new(),
            files: Vec::new(),
            marker: None,
            wants_marker: true,
        })
    }

    pub(super) fn is_top(&self, name: &[u8]) -> bool {
        name.len() == self.scope_bytes
    }

    /// Whether the vault's `name` has a place here.
    pub(super) fn has_place_for(&self, name: &[u8]) -> bool {
        self.is_top(name) || (name.len() > self.scope_bytes && is_path(self.below(name)))
    }

    pub(super) fn local_path(&self, name: &[u8]) -> PathBuf {
        let below = self.below(name);
        let mut path = self.path.clone();
        if !below.is_empty() {
            // Joining would let a name that starts with a slash replace the destination.
            path.push("");
            path.as_mut_os_string().push(OsStr::from_bytes(below));
        }
        path
    }

    /// The folder that `name` goes into, made if the vault only implies it, and the name's last part.
    pub(super) fn parent(&mut self, name: &[u8]) -> io::Result<(Rc<OwnedFd>, Vec<u8>)> {
        let top = self.top.clone();
        let mut parts = self.parts(&top, name);
        let last = parts.pop().unwrap_or_default();
        Ok((self.enter(&parts)?, last.to_vec()))
    }

    /// As [`Self::parent`], for a new name that is no folder. A vault can have names under it all the same.
    pub(super) fn place_for_file(&mut self, name: &[u8]) -> io::Result<(Rc<OwnedFd>, Vec<u8>)> {
        self.require_no_file_above(name)?;
        self.files.push(name.to_vec());
        self.parent(name)
    }

    /// Fails if this restore has put a file where `name` needs a folder. Names must come in order.
    pub(super) fn require_no_file_above(&mut self, name: &[u8]) -> io::Result<()> {
        self.files.retain(|file| !is_past(name, file));
        if self.files.iter().any(|file| is_under(name, file)) {
            return Err(io::Error::other(
                "the vault has a file in the place of its folder; get it alone, by its name",
            ));
        }
        Ok(())
    }

    /// The folder `name` itself, made if need be.
    pub(super) fn folder(&mut self, name: &[u8]) -> io::Result<Rc<OwnedFd>> {
        let top = self.top.clone();
        self.enter(&self.parts(&top, name))
    }

    /// Makes the folder `name` for its owner alone, or opens up one that is there, until it gets its own mode.
    pub(super) fn make_folder(&mut self, name: &[u8], entry: &Entry) -> io::Result<()> {
        self.require_no_file_above(name)?;
        let (dir, part) = self.parent(name)?;
        match fs::mkdirat(&*dir, &part[..], Mode::RWXU) {
            Err(Errno::EXIST) if self.overwrite => {
                let folder = self.open_or_make(&dir, &part, Mode::RWXU)?;
                // It does not have its group and ACL yet, so others keep only what both modes give them.
                let found = fs::fstat(&folder)?;
                let others = u32::from(entry.mode) & if found.st_gid == entry.gid { 0o077 } else { 0o007 };
                // If it is someone else's, what cannot be done in it is reported name by name.
                let _ = fs::fchmod(folder, (found.st_mode & (0o7000 | others) | 0o700).into());
                Ok(())
            }
            other => Ok(other?),
        }
    }

    /// Takes the marker away. No draft may follow.
    pub(super) fn unmark(&mut self) {
        self.marker = None;
        self.wants_marker = false;
    }

    /// Makes all that has been written durable. A lone file has had its own sync.
    pub(super) fn sync(&mut self) -> io::Result<()> {
        if !self.is_lone_file {
            return self.syncs.sync();
        }
        match fs::fsync(self.enter(&[])?) {
            // This file system has no sync for folders.
            Err(Errno::INVAL) => self.syncs.sync(),
            other => Ok(other?),
        }
    }

    fn below<'a>(&self, name: &'a [u8]) -> &'a [u8] {
        let rest = &name[self.scope_bytes..];
        rest.strip_prefix(b"/").unwrap_or(rest)
    }

    fn parts<'a>(&self, top: &'a [u8], name: &'a [u8]) -> Vec<&'a [u8]> {
        let below = self.below(name).split(|byte| *byte == b'/').filter(|part| !part.is_empty());
        [top].into_iter().chain(below).collect()
    }

    fn enter(&mut self, parts: &[&[u8]]) -> io::Result<Rc<OwnedFd>> {
        let shared = self.folders.parts().zip(parts).take_while(|(open, wanted)| open == *wanted).count();
        self.folders.leave_to(shared);
        for (depth, part) in parts.iter().enumerate().skip(shared) {
            let parent = self.folders.current()?;
            let folder = self.open_or_make(&parent, part, 0o777.into())?;
            let identity = identity_of(&folder)?;
            self.syncs.note(identity.0, &folder)?;
            let is_first_visit = (self.overwrite || depth == 0) && self.cleared.insert(identity);
            if is_first_visit && clear_stale(&folder) && depth == 0 {
                clear_stale_below(&folder);
            }
            claim(&folder);
            self.folders.enter(part, folder)?;
            if depth == 0 && std::mem::take(&mut self.wants_marker) {
                let marker = Draft::new(self.folders.current()?);
                self.marker = marker.create_file().is_ok().then_some(marker);
            }
        }
        self.folders.current()
    }

    fn open_or_make(&self, parent: &OwnedFd, part: &[u8], mode: Mode) -> io::Result<OwnedFd> {
        match fs::openat(parent, part, FOLDER, Mode::empty()) {
            Err(Errno::NOENT) => {}
            Err(Errno::NOTDIR | Errno::LOOP) if self.overwrite => {
                fs::unlinkat(parent, part, AtFlags::empty())?;
            }
            other => return Ok(other?),
        }
        fs::mkdirat(parent, part, mode)?;
        Ok(fs::openat(parent, part, FOLDER, Mode::empty())?)
    }
}

/// The folder that `path` is in, and its name there. It refuses what may not be replaced.
pub(super) fn split(path: &Path, kind: TopKind, overwrite: bool) -> Result<(PathBuf, Vec<u8>)> {
    let is_file = kind == TopKind::File;
    let shown = path.display();
    let mut real = path.to_owned();
    if let Ok(found) = path.symlink_metadata() {
        if !overwrite {
            return ErrorKind::Exists
                .fail(format!("{shown} already exists; name a new path, or add --overwrite"));
        }
        // `DIR/` is more likely meant as the folder to put the file into.
        let is_named_itself =
            path.file_name().is_some_and(|name| path.as_os_str().as_bytes().ends_with(name.as_bytes()));
        let is_vacant = || is_named_itself && path.read_dir().is_ok_and(|mut names| names.next().is_none());
        if (is_file && found.is_dir() && !is_vacant())
            || !(found.is_dir() || found.is_file() || found.is_symlink())
        {
            return ErrorKind::Exists.fail(format!(
                "{shown} is a folder or a special file, and is not replaced; give the result's own path, or - for stdout"
            ));
        }
        if !is_file && path.is_dir() && !(found.is_symlink() && kind == TopKind::EverSymlink) {
            real = path.canonicalize().map_err(|error| Error::io(format!("write {shown}"), error))?;
        }
    }
    match (real.parent(), real.file_name()) {
        (Some(parent), Some(top)) => Ok((Path::new(".").join(parent), top.as_bytes().to_vec())),
        _ if real.is_dir() => Ok((real, b".".to_vec())),
        _ => {
            ErrorKind::Invalid.fail(format!("`{shown}` cannot be a destination; give the result's own path"))
        }
    }
}
