//! Handing an image to the packer, from its start to its end.

use std::ops::Range;

use bytes::Bytes;
use surety_flexlist::{Link, Root};

use super::{PAGE_BYTES, SEGMENT_BYTES, aligned_pieces, is_zero};
use crate::error::Result;
use crate::files::packer::{Packer, Piece};
use crate::index::op::Entry;

pub(super) struct ImageWriter<'a, 'b> {
    pub packer: &'b mut Packer<'a>,
    /// The image's length so far.
    bytes: u64,
    /// The last leaf, which the next may continue.
    pending: Option<Link>,
}

impl<'a, 'b> ImageWriter<'a, 'b> {
    pub(super) fn new(packer: &'b mut Packer<'a>) -> Self {
        Self { packer, bytes: 0, pending: None }
    }

    /// Goes on with the bytes `range` of a stored file, without reading them.
    pub(super) fn keep(&mut self, base: &Root, range: Range<u64>) -> Result<()> {
        let index = self.packer.index.clone();
        base.slices(range, &index).try_for_each(|leaf| self.leaf(leaf?.1))
    }

    pub(super) fn zeros(&mut self, bytes: u64) -> Result<()> {
        self.leaf(Link::hole(bytes))
    }

    /// Goes on with new bytes. Pages of zeros at either end of a chunk become holes, and others compress.
    pub(super) fn write(&mut self, mut data: Bytes) -> Result<()> {
        for segment in aligned_pieces(self.bytes..self.bytes + data.len() as u64, SEGMENT_BYTES) {
            let chunk = data.split_to((segment.end - segment.start) as usize);
            let pages = || chunk.chunks(PAGE_BYTES as usize);
            let start: usize = pages().take_while(|page| is_zero(page)).map(<[u8]>::len).sum();
            let after: usize = pages().rev().take_while(|page| is_zero(page)).map(<[u8]>::len).sum();
            let end = (chunk.len() - after).max(start);
            self.zeros(start as u64)?;
            if start < end {
                self.end_leaf()?;
                self.bytes += (end - start) as u64;
                self.packer.push(Piece::Chunk(chunk.slice(start..end)))?;
            }
            self.zeros((chunk.len() - end) as u64)?;
        }
        Ok(())
    }

    pub(super) fn finish(mut self, name: &[u8], mut entry: Entry) -> Result<()> {
        self.end_leaf()?;
        entry.extras.is_image = true;
        self.packer.push(Piece::End(name.to_vec(), entry, None))
    }

    fn leaf(&mut self, leaf: Link) -> Result<()> {
        if leaf.bytes == 0 {
            return Ok(());
        }
        self.bytes += leaf.bytes;
        let joined = self.pending.and_then(|pending| pending.followed_by(&leaf));
        if joined.is_none() {
            self.end_leaf()?;
        }
        self.pending = joined.or(Some(leaf));
        Ok(())
    }

    fn end_leaf(&mut self) -> Result<()> {
        self.pending.take().map_or(Ok(()), |leaf| self.packer.push(Piece::Leaf(leaf)))
    }
}
