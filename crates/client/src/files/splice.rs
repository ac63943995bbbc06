//! Changing ranges of a stored file, with no local copy, in one pass.
//!
//! Only the chunks around the edits are read, and they are cut as a put of the whole result would cut them.

use std::cell::OnceCell;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use surety_env::unix_seconds;
use surety_flexlist::{Link, Root};
use surety_text::{decode_saved, printable};

use super::put::store;
use super::reader::read_range;
use crate::blocks::CHUNK_BYTES_MAX;
use crate::error::{Error, ErrorKind, Result};
use crate::files::change::Intent;
use crate::files::chunker::Chunker;
use crate::files::packer::{Packer, Piece};
use crate::files::put::{PutReport, pack_stream};
use crate::files::shown;
use crate::index::op::{Action, Content, DIGEST_PREFIX, Entry};
use crate::index::reader::{Found, Index};
use crate::session::Session;

/// After an edit the cuts soon fall where they did before: each chunk has two chances in five. A cut is forced
/// if they have not after this many, which on random bytes happens once in 10^14 edits.
const RECUT_CHUNKS_MAX: usize = 64;
/// It is also forced after this many chunks in which the content gave no cut, as in a long run of one byte.
const UNCUT_CHUNKS_MAX: usize = 6;
/// For a list of edits, and for all that it inserts. They are held in memory.
const LIST_BYTES_MAX: u64 = 256 << 20;

/// One change to a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Edit {
    /// Where it starts, in the file as it is before all edits.
    pub offset: u64,
    /// How many bytes it takes out there.
    pub delete: u64,
    /// What it puts in.
    pub insert: Bytes,
}

impl Edit {
    /// Puts `insert` in place of `delete` bytes at `offset`.
    pub fn new(offset: u64, delete: u64, insert: impl Into<Bytes>) -> Self {
        Self { offset, delete, insert: insert.into() }
    }

    /// Reads a file with a line `OFFSET DELETE [FILE]` for each edit, and the files that it names, from the same folder.
    /// It blocks.
    pub fn read_list(path: impl AsRef<Path>) -> Result<Vec<Self>> {
        let mut room_bytes = LIST_BYTES_MAX;
        let mut read = |path: &Path| {
            let mut bytes = Vec::new();
            std::fs::File::open(path)
                .and_then(|file| file.take(room_bytes + 1).read_to_end(&mut bytes))
                .map_err(|error| Error::io(format!("read {}", path.display()), error))?;
            room_bytes = room_bytes.checked_sub(bytes.len() as u64).ok_or_else(|| {
                ErrorKind::Invalid.because("the edits come to over 256 MiB; make them in several splices")
            })?;
            Ok::<_, Error>(bytes)
        };
        let path = path.as_ref();
        let lines = parse_list(&read(path)?)?.into_iter();
        let edit = |(offset, delete, file): (u64, u64, Option<PathBuf>)| {
            let insert = file.map(|file| read(&path.with_file_name("").join(file))).transpose()?;
            Ok(Self::new(offset, delete, insert.unwrap_or_default()))
        };
        lines.map(edit).collect()
    }

    /// Sorts edits. Those that start at one place stay in their order, and no other overlap is taken.
    pub(crate) fn in_order(edits: &[Self]) -> Result<Vec<Self>> {
        let mut edits = edits.to_vec();
        edits.sort_by_key(|edit| (edit.offset, edit.delete > 0));
        match edits.windows(2).find(|pair| pair[0].offset.saturating_add(pair[0].delete) > pair[1].offset) {
            Some(pair) => ErrorKind::Invalid.fail(format!(
                "the edits at {} and {} overlap; make them one, and count all offsets in the old file",
                pair[0].offset, pair[1].offset
            )),
            None if edits.is_empty() => ErrorKind::Invalid.fail("there are no edits; give at least one"),
            None => Ok(edits),
        }
    }
}

pub(crate) fn parse_list(saved: &[u8]) -> Result<Vec<(u64, u64, Option<PathBuf>)>> {
    fn word(text: &str) -> (&str, &str) {
        text.trim().split_once(char::is_whitespace).unwrap_or((text.trim(), ""))
    }
    let parse = |(number, line): (usize, &str)| {
        let (offset, rest) = word(line);
        let (delete, file) = word(rest);
        let file = file.trim();
        let file = file.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(file);
        match (offset.parse(), delete.parse()) {
            (Ok(offset), Ok(delete)) => Ok((offset, delete, (!file.is_empty()).then(|| file.into()))),
            _ => ErrorKind::Invalid.fail(format!(
                "line {number} of the edits is `{:.60}`; write OFFSET DELETE [FILE] in bytes, such as `4096 10 patch.bin`",
                printable(line.as_bytes())
            )),
        }
    };
    let text = decode_saved(saved).replace("\r\n", "\n").replace('\r', "\n");
    let lines = (1..).zip(text.lines().map(str::trim));
    lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')).map(parse).collect()
}

/// The entry of a file whose bytes are being changed.
pub(super) fn touched(entry: &Entry) -> Entry {
    let content = Content::File(Root::default(), None);
    let mut entry = Entry { content, modified: (unix_seconds() as i64, 0), ..entry.clone() };
    entry.attributes.retain(|key, _| !key.starts_with(DIGEST_PREFIX));
    entry
}

/// What a splice has done.
pub(crate) struct Spliced {
    pub report: PutReport,
    /// From before the commit.
    pub index: Index,
    pub old: Root,
    /// The runs of whole leaves that were replaced.
    pub replaced: Vec<Range<u64>>,
}

/// Each edit is an offset, a number of bytes to delete, and what to insert. They are in order and do not overlap.
pub(crate) fn splice(session: &Session, name: &[u8], edits: Vec<(u64, u64, impl Read)>) -> Result<Spliced> {
    let basis: OnceCell<Found> = OnceCell::new();
    let unchanged = |index: &Index| match index.lookup(name, u64::MAX)? {
        now if now.as_ref() == basis.get() => Ok(()),
        _ => ErrorKind::Conflict.fail(format!(
            "another device has just changed {}; check the offset and splice again",
            shown(name)
        )),
    };
    let intent = Intent { mirror: false, ..Intent::new(Action::Splice, name, &unchanged) };
    let mut done = None;
    let report = store(session, &intent, u64::MAX, |packer, report| {
        let index = packer.index.clone();
        let (seen, old) = index.file(name, index.tip())?;
        index.require_known(&seen.name, seen.commit)?;
        let is_past_end =
            |offset: u64, delete| offset.checked_add(delete).is_none_or(|end| end > old.bytes());
        if let Some((offset, ..)) = edits.iter().find(|(offset, delete, _)| is_past_end(*offset, *delete)) {
            return ErrorKind::Failed.fail(format!(
                "the splice at byte {offset} reaches past the end of {}, which has {} bytes",
                shown(name),
                old.bytes()
            ));
        }
        report.files = 1;
        report.bytes = old.bytes();
        let mut cutter = Cutter { session, chunker: packer.chunker(), packer, old };
        let mut replaced: Vec<Range<u64>> = Vec::new();
        // Where the run starts that is being cut anew, if it has reached the next edit without an old cut.
        let mut open = None;
        let mut edits = edits.into_iter().peekable();
        while let Some((offset, delete, insert)) = edits.next() {
            let start = match open.take() {
                Some(start) => start,
                None => cutter.begin(replaced.last().map_or(0, |last| last.end), offset)?,
            };
            let inserted = pack_stream(session, cutter.packer, &mut cutter.chunker, insert)?;
            report.bytes = (report.bytes - delete).saturating_add(inserted);
            match cutter.rejoin(offset + delete, edits.peek().map(|(next, ..)| *next))? {
                Some(end) => replaced.push(start..end),
                None => open = Some(start),
            }
        }
        packer.push(Piece::Copy(old, replaced.last().map_or(0, |last| last.end)..old.bytes()))?;
        packer.push(Piece::End(name.to_vec(), touched(&seen.entry), None))?;
        basis.get_or_init(|| seen);
        done = Some((index, old, replaced));
        Ok(())
    })?;
    let (index, old, replaced) = done.expect("the commit came after the edits");
    Ok(Spliced { report, index, old, replaced })
}

/// Cuts the old bytes around edits anew.
struct Cutter<'a, 'b> {
    session: &'b Session,
    packer: &'b mut Packer<'a>,
    chunker: Chunker,
    old: Root,
}

impl Cutter<'_, '_> {
    /// Goes on from the old byte `from` up to an edit at `offset`. Returns where the first leaf starts that is cut anew.
    fn begin(&mut self, from: u64, offset: u64) -> Result<u64> {
        // A cut depends on the byte after it, so the chunk that ends at the edit is cut again too.
        let before = offset.checked_sub(1).map(|last| self.old.search(last, &self.packer.index));
        let Some((start, leaf)) = before.transpose()?.flatten() else { return Ok(0) };
        self.packer.push(Piece::Copy(self.old, from..start))?;
        self.recut(leaf, start..offset).map(|()| start)
    }

    /// Passes the bytes `range` of one leaf through the chunker.
    fn recut(&mut self, leaf: Link, range: Range<u64>) -> Result<()> {
        if leaf.is_hole() {
            self.packer.drain_to_end(&mut self.chunker)?;
            return self.packer.push(Piece::Hole(range.end - range.start));
        }
        self.chunker.push(&read_range(self.session, &self.packer.index, &self.old, range)?);
        self.packer.drain(&mut self.chunker)
    }

    /// Cuts on from the byte `from` until a cut falls on an old one, and returns where that is. It gives `None` if it
    /// has come to the `next` edit first.
    fn rejoin(&mut self, mut from: u64, next: Option<u64>) -> Result<Option<u64>> {
        if next == Some(from) {
            return Ok(None);
        }
        let index = self.packer.index.clone();
        let old = self.old;
        let mut uncut_chunks = 0;
        for leaf in old.leaves(from..old.bytes(), &index).take(RECUT_CHUNKS_MAX) {
            let (start, leaf) = leaf?;
            if let Some(next) = next.filter(|next| *next <= start + leaf.bytes) {
                return self.recut(leaf, from..next).map(|()| None);
            }
            if start == from && self.chunker.pending_bytes() == 0 {
                break;
            }
            self.recut(leaf, from..start + leaf.bytes)?;
            if start == from && self.chunker.pending_bytes() == leaf.bytes {
                self.chunker = self.packer.chunker();
                return Ok(Some(start));
            }
            from = start + leaf.bytes;
            uncut_chunks += usize::from(leaf.bytes == CHUNK_BYTES_MAX as u64);
            if uncut_chunks == UNCUT_CHUNKS_MAX {
                break;
            }
        }
        self.packer.drain_to_end(&mut self.chunker).map(|()| Some(from))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_comments_names_with_spaces_and_any_line_ends() {
        let listed = parse_list(b"\xEF\xBB\xBF# edits\r\n 5\t2  my file \r\r7 0 \"b\"\n9 1").unwrap();
        assert_eq!(listed, [(5, 2, Some("my file".into())), (7, 0, Some("b".into())), (9, 1, None)]);
        for line in ["5", "5 x", "-1 2", "1.5 2 f"] {
            assert!(parse_list(line.as_bytes()).unwrap_err().to_string().contains("line 1"), "{line}");
        }
    }

    #[test]
    fn edits_may_touch_but_not_overlap() {
        let offsets = |edits: &[(u64, u64)]| {
            let edits = Vec::from_iter(edits.iter().map(|(offset, delete)| Edit::new(*offset, *delete, "")));
            Edit::in_order(&edits)
                .ok()
                .map(|edits| Vec::from_iter(edits.iter().map(|edit| (edit.offset, edit.delete))))
        };
        assert_eq!(offsets(&[(8, 1), (5, 3), (5, 0)]), Some(vec![(5, 0), (5, 3), (8, 1)]));
        for edits in [&[(5, 4), (8, 1)][..], &[(5, 1), (5, 1)], &[(5, u64::MAX), (6, 0)], &[]] {
            assert_eq!(offsets(edits), None);
        }
    }
}
