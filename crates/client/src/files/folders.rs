//! A path of open folders, of any depth, in few descriptors.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;

use rustix::fs::{self, Mode, OFlags};

/// Opens a folder, and no link to one.
pub(super) const FOLDER: OFlags =
    OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
/// The innermost folders that stay open.
const WINDOW: usize = 16;
/// Further out, one in this many does. The deepest tree, of 8,192 levels, then takes 80 descriptors.
const STRIDE: usize = 128;

/// A file's device and inode.
pub(super) type Identity = (u64, u64);

pub(super) fn identity_of(file: impl AsFd) -> io::Result<Identity> {
    let stat = fs::fstat(file)?;
    Ok((stat.st_dev, stat.st_ino))
}

enum Handle {
    Open(Rc<OwnedFd>),
    /// What it must turn out to be when it is opened again.
    Closed(Identity),
}

/// Each folder is in the one before it. The first is never left.
pub(super) struct OpenFolders {
    /// Each one's name, and its handle.
    levels: Vec<(Vec<u8>, Handle)>,
}

impl OpenFolders {
    pub(super) fn new(top: OwnedFd) -> Self {
        Self { levels: vec![(Vec::new(), Handle::Open(Rc::new(top)))] }
    }

    /// The names from the top down.
    pub(super) fn parts(&self) -> impl Iterator<Item = &[u8]> {
        self.levels[1..].iter().map(|(part, _)| &part[..])
    }

    pub(super) fn enter(&mut self, part: &[u8], folder: OwnedFd) -> io::Result<()> {
        if let Some(depth) = self.levels.len().checked_sub(WINDOW).filter(|depth| depth % STRIDE != 0)
            && let Handle::Open(outer) = &self.levels[depth].1
        {
            self.levels[depth].1 = Handle::Closed(identity_of(outer)?);
        }
        self.levels.push((part.to_vec(), Handle::Open(Rc::new(folder))));
        Ok(())
    }

    /// Goes back out, until `depth` folders below the top are left.
    pub(super) fn leave_to(&mut self, depth: usize) {
        self.levels.truncate(depth + 1);
    }

    /// The innermost folder. If it has to be opened again, it must still be the same one.
    pub(super) fn current(&mut self) -> io::Result<Rc<OwnedFd>> {
        let open = self.levels.iter().enumerate().rev().find_map(|(depth, (_, handle))| match handle {
            Handle::Open(folder) => Some((depth, Rc::clone(folder))),
            Handle::Closed(_) => None,
        });
        let (start, mut folder) = open.expect("the top stays open");
        let window_start = self.levels.len().saturating_sub(WINDOW);
        for (depth, (part, handle)) in self.levels.iter_mut().enumerate().skip(start + 1) {
            let moved = || io::Error::other("a folder above it was moved just now");
            folder = match fs::openat(&*folder, &part[..], FOLDER, Mode::empty()) {
                Err(rustix::io::Errno::NOENT) => return Err(moved()),
                other => Rc::new(other?),
            };
            if !matches!(handle, Handle::Closed(identity) if *identity == identity_of(&folder)?) {
                return Err(moved());
            }
            if depth >= window_start {
                *handle = Handle::Open(Rc::clone(&folder));
            }
        }
        Ok(folder)
    }
}
