//! Names whose last step has to wait, within bounds.

use std::os::fd::OwnedFd;
use std::rc::Rc;

use super::draft::Draft;
use crate::index::op::{Entry, LinkGroup, is_under};

/// Replacements that wait take this much room beside the old files, at most.
const BYTES_MAX: u64 = 64 << 20;
const STEPS_MAX: usize = 8192;
/// Each replacement that waits keeps its folder open, which takes a descriptor.
const FOLDERS_MAX: usize = 128;

/// A file, a symbolic link or a special file under its temporary name.
pub(super) struct Written {
    pub draft: Draft,
    /// The name that it is to get in the draft's folder.
    pub part: Vec<u8>,
    pub entry: Entry,
    pub bytes: u64,
}

/// The last step for one name.
pub(super) enum Finish {
    File(Box<Written>),
    Link(LinkGroup),
    Folder(Entry),
}

#[derive(Default)]
pub(super) struct Waiting {
    /// In order, each with its name.
    steps: Vec<(Vec<u8>, Finish)>,
    bytes: u64,
    folders: Vec<Rc<OwnedFd>>,
}

impl Waiting {
    pub(super) fn push(&mut self, name: Vec<u8>, step: Finish) {
        if let Finish::File(written) = &step
            && !self.folders.iter().rev().any(|known| Rc::ptr_eq(known, &written.draft.dir))
        {
            self.folders.push(Rc::clone(&written.draft.dir));
        }
        self.steps.push((name, step));
    }

    /// Counts the room that a replacement takes beside the old file.
    pub(super) fn add_bytes(&mut self, bytes: u64) {
        self.bytes = self.bytes.saturating_add(bytes);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.steps.len() >= STEPS_MAX || self.bytes >= BYTES_MAX || self.folders.len() >= FOLDERS_MAX
    }

    pub(super) fn is_last_under(&self, folder: &[u8]) -> bool {
        self.steps.last().is_some_and(|(name, _)| is_under(name, folder))
    }

    pub(super) fn take(&mut self) -> Vec<(Vec<u8>, Finish)> {
        std::mem::take(self).steps
    }
}
