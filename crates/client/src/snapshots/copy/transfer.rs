//! Handing one snapshot's files to the other vault's packer.
//!
//! A file keeps its leaves: each is one chunk there. So an earlier snapshot and its copy tell which chunk there is which
//! chunk here, and what has not changed since is neither read nor sent.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use surety_flexlist::{Hash, Link, Root};

use crate::blocks::presence::Presence;
use crate::error::{ErrorKind, Result};
use crate::files::change::Listed;
use crate::files::packer::{Packer, Piece, held_place};
use crate::files::reader::{Part, Reader};
use crate::index::op::{Content, Entry};
use crate::index::reader::{Found, Index};
use crate::index::snapshot::StoredSnapshot;
use crate::platform::check_cancelled;
use crate::session::Session;

/// About 60 MiB, for a file of 300 GiB. Its further chunks are read again, though they are not sent.
const PAIRED_LEAVES_MAX: usize = 300_000;

/// For a chunk here: the stretches of it that are leaves there.
type Pairs = HashMap<Hash, Vec<(Range<u64>, Link)>>;

enum Step {
    Fetched(Part),
    /// Something that needs no chunk from here, and the bytes that it stands for.
    Ready(Piece, u64),
    End(Vec<u8>, Entry),
}

/// What takes the steps, in order.
struct Output<'a, 'p> {
    to: &'a Session,
    packer: &'a mut Packer<'p>,
    is_damaged: bool,
    damaged: Vec<Vec<u8>>,
}

impl Output<'_, '_> {
    fn take(&mut self, step: Step, chunk: Option<Bytes>) -> Result<()> {
        let (piece, bytes) = match step {
            Step::End(name, _) if self.is_damaged => {
                self.is_damaged = false;
                self.damaged.push(name.clone());
                self.packer.push(Piece::Discard)?;
                (Piece::Listed(Listed::Untouched(name.into())), 0)
            }
            Step::End(name, entry) => (Piece::End(name, entry, None), 0),
            _ if self.is_damaged => return Ok(()),
            Step::Ready(piece, bytes) => (piece, bytes),
            Step::Fetched(Part::Chunk(range, length))
                if let Some(leaf) = Part::cut(range.clone(), length, chunk) =>
            {
                let bytes = leaf.len() as u64;
                (Piece::Chunk(leaf), bytes)
            }
            Step::Fetched(_) => {
                self.is_damaged = true;
                return Ok(());
            }
        };
        self.to.progress.advance(bytes);
        self.packer.push(piece)
    }
}

pub(super) struct Transfer<'a, 'p> {
    from: &'a Session,
    ours: &'a Index,
    theirs: Index,
    presence: Arc<Presence>,
    /// An earlier snapshot, and its copy.
    earlier: Option<[StoredSnapshot; 2]>,
    reader: Reader<'a, Step>,
    output: Output<'a, 'p>,
}

impl<'a, 'p> Transfer<'a, 'p> {
    pub(super) fn new(
        from: &'a Session,
        ours: &'a Index,
        to: &'a Session,
        packer: &'a mut Packer<'p>,
        earlier: Option<[StoredSnapshot; 2]>,
    ) -> Self {
        Self {
            from,
            ours,
            theirs: packer.index.clone(),
            presence: Arc::clone(&packer.presence),
            earlier,
            reader: Reader::new(from, ours),
            output: Output { to, packer, is_damaged: false, damaged: Vec::new() },
        }
    }

    /// Returns the names of the files that are damaged here.
    pub(super) fn run(mut self, snapshot: &StoredSnapshot) -> Result<Vec<Vec<u8>>> {
        for found in self.ours.tree(snapshot, &snapshot.summary.set, b"") {
            check_cancelled()?;
            let Found { name, entry, .. } = found?;
            self.output.to.progress.set_file(&name);
            self.copy_entry(name, entry)?;
        }
        let Self { reader, mut output, .. } = self;
        reader.finish(&mut |step, chunk| output.take(step, chunk))?;
        Ok(output.damaged)
    }

    fn push(&mut self, step: Step, chunk: Option<Hash>) -> Result<()> {
        self.reader.push(step, chunk, &mut |step, chunk| self.output.take(step, chunk))
    }

    fn copy_entry(&mut self, name: Vec<u8>, mut entry: Entry) -> Result<()> {
        self.reader.count_bytes(entry.extras.xattrs.values().map(|value| value.len() as u64).sum());
        let Content::File(root, _) = &mut entry.content else {
            return self.push(Step::Ready(Piece::Listed(Listed::Entry(name.into(), entry, None)), 0), None);
        };
        self.enter_file(&name)?;
        let earlier = self.earlier_roots(&name)?;
        if let Some([_, copy]) = earlier.filter(|[original, _]| original == root)
            && self.output.packer.holds_file(&copy)?
        {
            *root = copy;
            return self
                .push(Step::Ready(Piece::Listed(Listed::Reused(name.into(), entry)), copy.bytes()), None);
        }
        let pairs = earlier.map(|roots| self.pair_leaves(roots)).transpose()?.unwrap_or_default();
        for leaf in root.slices(0..root.bytes(), self.ours) {
            match leaf {
                Ok((_, leaf)) => self.copy_leaf(leaf, &pairs)?,
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    self.push(Step::Fetched(Part::Broken), None)?;
                    break;
                }
                Err(error) => return Err(error),
            }
        }
        self.push(Step::End(name, entry), None)
    }

    /// The packer changes its secrets only once it has taken all steps of the files before.
    fn enter_file(&mut self, name: &[u8]) -> Result<()> {
        if self.output.packer.is_elsewhere(name) {
            let reader = std::mem::replace(&mut self.reader, Reader::new(self.from, self.ours));
            reader.finish(&mut |step, chunk| self.output.take(step, chunk))?;
            self.output.packer.enter_file(name)?;
            self.theirs = self.output.packer.index.clone();
        }
        self.reader.within = self.ours.scopes.of(name);
        Ok(())
    }

    fn copy_leaf(&mut self, leaf: Link, pairs: &Pairs) -> Result<()> {
        if leaf.is_hole() {
            return self.push(Step::Ready(Piece::Hole(leaf.bytes), leaf.bytes), None);
        }
        let (chunk, own) = leaf.in_chunk();
        let paired = pairs
            .get(&chunk.hash)
            .into_iter()
            .flatten()
            .find(|(range, _)| range.start <= own.start && own.end <= range.end);
        if let Some((range, copy)) = paired
            && held_place(self.output.to, &self.theirs, &self.presence, &copy.hash)?.is_some()
        {
            let copy = copy.slice(own.start - range.start..own.end - range.start);
            return self.push(Step::Ready(Piece::Leaf(copy), leaf.bytes), None);
        }
        self.push(
            Step::Fetched(Part::Chunk(own.start as usize..own.end as usize, chunk.bytes)),
            Some(chunk.hash),
        )
    }

    /// The file `name` in the earlier snapshot, and in its copy.
    fn earlier_roots(&self, name: &[u8]) -> Result<Option<[Root; 2]>> {
        let Some([original, copy]) = &self.earlier else { return Ok(None) };
        let root_in = |index: &Index, snapshot| {
            Ok::<_, crate::Error>(index.in_tree(snapshot, name)?.and_then(|found| found.entry.root()))
        };
        let roots = root_in(self.ours, original)?.zip(root_in(&self.theirs, copy)?);
        Ok(roots.filter(|(original, copy)| original.bytes() == copy.bytes()).map(<[Root; 2]>::from))
    }

    /// The leaves that have the same place in two files with the same bytes. It ends where either's index is damaged.
    fn pair_leaves(&self, [original, copy]: [Root; 2]) -> Result<Pairs> {
        let mut pairs = Pairs::new();
        let mut theirs = copy.slices(0..copy.bytes(), &self.theirs).map_while(Result::ok).peekable();
        for (offset, leaf) in
            original.slices(0..original.bytes(), self.ours).map_while(Result::ok).take(PAIRED_LEAVES_MAX)
        {
            check_cancelled()?;
            while theirs.next_if(|(start, _)| *start < offset).is_some() {}
            if let Some((_, copy)) = theirs
                .next_if(|(start, copy)| *start == offset && copy.bytes == leaf.bytes && !copy.is_hole())
            {
                let (chunk, range) = leaf.in_chunk();
                pairs.entry(chunk.hash).or_insert_with(|| Vec::with_capacity(1)).push((range, copy));
            }
        }
        Ok(pairs)
    }
}
