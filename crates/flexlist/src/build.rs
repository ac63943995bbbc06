//! Building a list from left to right, out of leaves and of parts of older lists.
//!
//! That one procedure is the paper's O(n) build, its insert, modify and remove, and its update of
//! many positions: each new page is hashed once, and what lies between two edits is not opened.

use std::ops::Range;

use crate::page::LINKS_MAX;
use crate::walk::overlaps;
use crate::{Link, ListError, Page, Pages, Root};

/// Replaces the leaves that make up `range` with `leaves`. With an empty range it inserts, and
/// with no leaves it removes.
#[derive(Clone, Debug)]
pub struct Edit {
    /// Bytes of the old list, from one leaf's boundary to another's.
    pub range: Range<u64>,
    /// What comes in their place.
    pub leaves: Vec<Link>,
}

/// A list under construction. It holds one unfinished page for each level.
#[derive(Debug, Default)]
pub struct Builder {
    pending: Vec<Vec<Link>>,
    pages: Vec<Page>,
}

impl Builder {
    /// Appends a leaf, unless it is empty.
    pub fn push(&mut self, leaf: Link) -> Result<(), ListError> {
        if leaf.bytes == 0 { Ok(()) } else { self.push_at(leaf, 0) }
    }

    /// Appends the leaves of `root` that make up `range`, reusing its pages where it can.
    pub fn copy<P: Pages>(&mut self, root: &Root, range: Range<u64>, pages: &P) -> Result<(), P::Error> {
        if range.start > range.end || range.end > root.bytes() {
            return Err(ListError::BadEdit.into());
        }
        let mut stack = vec![(0, root.link, root.height)];
        while let Some((start, link, height)) = stack.pop() {
            let mut end = start + link.bytes;
            if !overlaps(start, link.bytes, &range) {
                continue;
            }
            // A page on the right edge ended with its file and not at a tower, so it cannot be reused.
            let fits = self.pending.iter().take(height.into()).all(Vec::is_empty) && end < root.bytes();
            if range.start <= start && end <= range.end && (height == 0 || fits) {
                self.push_at(link, height)?;
                continue;
            }
            let below = height.checked_sub(1).ok_or(ListError::BadEdit)?;
            for child in pages.open(link, height)?.links().iter().rev() {
                end -= child.bytes;
                stack.push((end, *child, below));
            }
        }
        Ok(())
    }

    /// The pages made since the last call. The caller must keep them.
    pub fn take_pages(&mut self) -> Vec<Page> {
        std::mem::take(&mut self.pages)
    }

    /// Ends the list. Returns its root, and the pages not taken yet.
    pub fn finish(mut self) -> Result<(Root, Vec<Page>), ListError> {
        for height in 0..=u8::MAX {
            match self.pending.get(height.into()..).unwrap_or_default() {
                [] => break,
                // A root has no room to say which part of a chunk it is.
                [top] if top.len() == 1 && top[0].part.is_none() => {
                    return Ok((Root { link: top[0], height }, self.pages));
                }
                [level, ..] if level.is_empty() => {}
                _ => self.end_page(height)?,
            }
        }
        Ok((Root::default(), self.pages))
    }

    fn push_at(&mut self, link: Link, height: u8) -> Result<(), ListError> {
        self.pending.resize(self.pending.len().max(usize::from(height) + 1), Vec::new());
        let level = &mut self.pending[usize::from(height)];
        level.push(link);
        if level.len() == LINKS_MAX || (level.len() > 1 && link.is_tower()) {
            self.end_page(height)
        } else {
            Ok(())
        }
    }

    fn end_page(&mut self, height: u8) -> Result<(), ListError> {
        let links = std::mem::take(&mut self.pending[usize::from(height)]);
        let page = Page::try_from((height.saturating_add(1), links))?;
        let link = page.link();
        let height = page.height();
        self.pages.push(page);
        self.push_at(link, height)
    }
}

impl Root {
    /// The list of `leaves`, and its pages.
    pub fn build(leaves: impl IntoIterator<Item = Link>) -> Result<(Self, Vec<Page>), ListError> {
        let mut builder = Builder::default();
        leaves.into_iter().try_for_each(|leaf| builder.push(leaf))?;
        builder.finish()
    }

    /// The list after `edits`, which are in order and do not overlap, and the pages that it needs
    /// besides this one's.
    pub fn edit<P: Pages>(&self, edits: &[Edit], pages: &P) -> Result<(Self, Vec<Page>), P::Error> {
        let mut builder = Builder::default();
        let mut kept_from = 0;
        for Edit { range, leaves } in edits {
            builder.copy(self, kept_from..range.start, pages)?;
            leaves.iter().try_for_each(|leaf| builder.push(*leaf))?;
            kept_from = (range.start <= range.end).then_some(range.end).ok_or(ListError::BadEdit)?;
        }
        builder.copy(self, kept_from..self.bytes(), pages)?;
        Ok(builder.finish()?)
    }
}
