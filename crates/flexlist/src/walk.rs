//! Search by byte, and reading leaves in order.

use std::ops::Range;

use crate::{Link, Pages, Root};

/// The leaves that hold a range of bytes, each with its offset. It opens only pages over that range.
#[derive(Debug)]
pub struct Leaves<'a, P> {
    pages: &'a P,
    range: Range<u64>,
    /// Subtrees that are still to come, the next one last: offset, link and height.
    stack: Vec<(u64, Link, u8)>,
}

impl Root {
    /// The leaves that hold any of the bytes `range`.
    pub fn leaves<'a, P: Pages>(&self, range: Range<u64>, pages: &'a P) -> Leaves<'a, P> {
        Leaves { pages, range, stack: vec![(0, self.link, self.height)] }
    }

    /// As [`Self::leaves`], with the first and the last cut down to `range`.
    pub fn slices<'a, P: Pages>(
        &self,
        range: Range<u64>,
        pages: &'a P,
    ) -> impl Iterator<Item = Result<(u64, Link), P::Error>> + use<'a, P> {
        self.leaves(range.clone(), pages).map(move |leaf| {
            let (start, leaf) = leaf?;
            let kept = range.start.saturating_sub(start)..leaf.bytes.min(range.end - start);
            Ok((start + kept.start, leaf.slice(kept)))
        })
    }

    /// Search: the leaf that holds the byte at `offset`, and where it starts.
    pub fn search<P: Pages>(&self, offset: u64, pages: &P) -> Result<Option<(u64, Link)>, P::Error> {
        self.leaves(offset..offset.saturating_add(1), pages).next().transpose()
    }
}

/// Whether the `bytes` from `start` on have a byte in common with `range`.
pub(crate) fn overlaps(start: u64, bytes: u64, range: &Range<u64>) -> bool {
    start.max(range.start) < (start + bytes).min(range.end)
}

impl<P: Pages> Iterator for Leaves<'_, P> {
    type Item = Result<(u64, Link), P::Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (start, link, height) = self.stack.pop()?;
            if !overlaps(start, link.bytes, &self.range) {
                continue;
            }
            if height == 0 {
                return Some(Ok((start, link)));
            }
            let page = match self.pages.open(link, height) {
                Ok(page) => page,
                Err(error) => return Some(Err(error)),
            };
            let mut end = start + link.bytes;
            for child in page.links().iter().rev() {
                end -= child.bytes;
                self.stack.push((end, *child, height - 1));
            }
        }
    }
}
