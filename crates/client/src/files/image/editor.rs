//! The operations of an update tree on a stored file, for a program that has no local copy.

use std::ops::Range;

use bytes::Bytes;
use surety_flexlist::{Extent, ListError, Root, Source, UpdateTree};

use super::writer::ImageWriter;
use crate::error::{ErrorKind, Result};
use crate::files::change::Intent;
use crate::files::put::{PutReport, store};
use crate::files::reader::read_range;
use crate::files::shown;
use crate::files::splice::touched;
use crate::index::op::{Action, Content, Entry};
use crate::index::reader::{Found, Index};
use crate::session::Session;

/// For the new bytes of one commit, and for one retrieval. Both are held in memory.
const BYTES_MAX: u64 = 1 << 30;

/// Edits of one stored file that are not committed yet. The addresses in `tree` are offsets in `data`.
pub(crate) struct Editor {
    name: Vec<u8>,
    index: Index,
    base: Option<Found>,
    pub tree: UpdateTree,
    data: Vec<u8>,
}

impl Editor {
    pub(crate) fn open(session: &Session, name: Vec<u8>) -> Result<Self> {
        let index = session.indexer.catch_up()?.for_file(&name);
        index.require_in_own_scope(&name)?;
        index.require_version_2("images")?;
        let exists = index.view(&name, b"", u64::MAX).next().transpose()?.is_some();
        let base = exists.then(|| index.file(&name, index.tip())).transpose()?.map(|(found, _)| found);
        index.require_known(&name, base.as_ref().map_or(0, |found| found.commit))?;
        let tree = UpdateTree::new(base.as_ref().map_or(0, |found| found.entry.bytes()))?;
        Ok(Self { name, index, base, tree, data: Vec::new() })
    }

    fn root(&self) -> Root {
        self.base.as_ref().and_then(|found| found.entry.root()).unwrap_or_default()
    }

    fn explain<T>(&self, outcome: Result<T, ListError>) -> Result<T> {
        outcome.map_err(|error| match error {
            ListError::BadEdit => ErrorKind::Invalid
                .because(format!("the range is past the end: the image has {} bytes", self.tree.length())),
            other => other.into(),
        })
    }

    /// `operation` is given the address of `bytes`.
    pub(crate) fn update(
        &mut self,
        bytes: &[u8],
        operation: impl FnOnce(&mut UpdateTree, u64) -> Result<(), ListError>,
    ) -> Result<()> {
        if (self.data.len() + bytes.len()) as u64 > BYTES_MAX {
            return ErrorKind::Invalid.fail("the changes would take over 1 GiB of memory; commit them first");
        }
        let outcome = operation(&mut self.tree, self.data.len() as u64);
        self.explain(outcome).map(|()| self.data.extend_from_slice(bytes))
    }

    /// The work of reading `range` as it is now.
    pub(crate) fn retrieval(
        &self,
        range: Range<u64>,
    ) -> Result<impl FnOnce(&Session) -> Result<Vec<u8>> + use<>> {
        let extents = self.explain(self.tree.retrieve(range.clone()))?;
        if range.end - range.start > BYTES_MAX {
            return ErrorKind::Invalid.fail("the range has over 1 GiB; take it in parts");
        }
        let mut bytes = vec![0; (range.end - range.start) as usize];
        let mut stored = Vec::new();
        for Extent { range: own, source } in extents {
            let place = (own.start - range.start) as usize..(own.end - range.start) as usize;
            match source {
                Source::Base(start) => stored.push((start..start + place.len() as u64, place)),
                Source::Update { address, .. } => {
                    bytes[place.clone()].copy_from_slice(&self.data[address as usize..][..place.len()])
                }
            }
        }
        let index = self.index.clone();
        let root = self.root();
        Ok(move |session: &Session| {
            for (old, place) in stored {
                bytes[place].copy_from_slice(&read_range(session, &index, &root, old)?);
            }
            Ok(bytes)
        })
    }

    pub(crate) fn commit(self, session: &Session) -> Result<PutReport> {
        let root = self.root();
        let Self { name, base, tree, data, .. } = self;
        let data = Bytes::from(data);
        let unchanged = |index: &Index| match index.view(&name, b"", u64::MAX).next().transpose()? {
            now if now == base => Ok(()),
            _ => ErrorKind::Conflict
                .fail(format!("{} was changed or flushed since it was opened; open it again", shown(&name))),
        };
        let intent = Intent { mirror: false, ..Intent::new(Action::Splice, &name, &unchanged) };
        store(session, &intent, u64::MAX, |packer, report| {
            unchanged(&packer.index)?;
            let mut writer = ImageWriter::new(packer);
            for Extent { range, source } in tree.retrieve(0..tree.length())? {
                let length = range.end - range.start;
                match source {
                    Source::Base(start) => writer.keep(&root, start..start + length)?,
                    Source::Update { address, .. } => {
                        writer.write(data.slice(address as usize..(address + length) as usize))?
                    }
                }
            }
            report.files = 1;
            report.bytes = tree.length();
            let new = || Entry::new(Content::File(Root::default(), None));
            writer.finish(&name, base.as_ref().map_or_else(new, |found| touched(&found.entry)))
        })
    }
}
