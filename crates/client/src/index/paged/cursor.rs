//! Going through a tree of pages, and reading only those that are needed.

use std::sync::Arc;

use super::page::{IndexPage, PageRef};
use crate::error::{ErrorKind, Result};

/// The keys that a page may have: from the first on, and before the second if there is one.
pub(crate) type Span<'a> = (&'a [u8], Option<&'a [u8]>);

pub(crate) trait PageSource {
    /// A page that has matched its hash. `None` means that it is to be passed over, with all under it.
    fn page(&self, at: &PageRef, span: Span<'_>) -> Result<Option<Arc<IndexPage>>>;
}

pub(crate) fn malformed<T>() -> Result<T> {
    ErrorKind::Failed.fail("a page of the vault's index cannot be understood; upgrade Surety")
}

/// The child `at` of a branch. `until` ends the branch's own span.
fn open_child(
    source: &impl PageSource,
    branch: &IndexPage,
    at: usize,
    until: Option<&[u8]>,
) -> Result<Option<Arc<IndexPage>>> {
    let until = (at + 1 < branch.len()).then(|| branch.key(at + 1)).or(until);
    let Some(child) = branch.child(at) else { return malformed() };
    match source.page(&child, (branch.key(at), until))? {
        Some(page) if page.height().checked_add(1) != Some(branch.height()) => malformed(),
        other => Ok(other),
    }
}

/// A scan of the rows whose keys start with a prefix.
pub(crate) struct Cursor {
    /// Until it has been read.
    root: Option<PageRef>,
    prefix: Vec<u8>,
    from: Vec<u8>,
    /// From the root down: each page, and its next row.
    path: Vec<(Arc<IndexPage>, usize)>,
}

impl Cursor {
    pub(crate) fn new(root: PageRef, prefix: &[u8], from: &[u8]) -> Self {
        Self { root: Some(root), prefix: prefix.to_vec(), from: from.max(prefix).to_vec(), path: Vec::new() }
    }

    /// The next key and value. After an error, it goes on with the page after the one that failed.
    pub(crate) fn next(&mut self, source: &impl PageSource) -> Result<Option<(&[u8], &[u8])>> {
        if let Some(root) = self.root.take() {
            source.page(&root, (b"", None))?.into_iter().for_each(|page| self.enter(page));
        }
        while let Some((page, next)) = self.path.last_mut() {
            let at = std::mem::replace(next, *next + 1);
            let page = Arc::clone(page);
            if at >= page.len() {
                self.path.pop();
            } else if page.key(at) > &self.prefix[..] && !page.key(at).starts_with(&self.prefix) {
                self.path.clear();
            } else if page.height() == 0 {
                return Ok(self.path.last().map(|(leaf, _)| (leaf.key(at), leaf.value(at))));
            } else if page.height() > 1 || page.key(at).first() >= self.from.first() {
                let mut above = self.path.iter().rev().filter(|(page, next)| *next < page.len());
                let until = above.next().map(|(page, next)| page.key(*next));
                open_child(source, &page, at, until)?.into_iter().for_each(|child| self.enter(child));
            }
        }
        Ok(None)
    }

    fn enter(&mut self, page: Arc<IndexPage>) {
        let first = match page.height() {
            0 => page.count_before(|key| key < &self.from[..]),
            _ => page.count_before(|key| key <= &self.from[..]).saturating_sub(1),
        };
        self.path.push((page, first));
    }
}

/// Shows `visit` where each page is. It reads only the branches.
pub(crate) fn for_each_page(
    source: &impl PageSource,
    root: PageRef,
    visit: &mut dyn FnMut(&PageRef),
) -> Result<()> {
    visit(&root);
    let mut branches = Vec::from_iter(source.page(&root, (b"", None))?);
    while let Some(branch) = branches.pop() {
        for at in (0..branch.len()).filter(|_| branch.height() > 0) {
            branch.child(at).iter().for_each(&mut *visit);
            if branch.height() > 1 {
                branches.extend(open_child(source, &branch, at, None)?);
            }
        }
    }
    Ok(())
}

/// Where the tree has exactly `wanted`, if it has.
pub(crate) fn find_page(
    source: &impl PageSource,
    root: PageRef,
    wanted: &IndexPage,
) -> Result<Option<PageRef>> {
    let hash = wanted.hash();
    if root.hash == hash {
        return Ok(Some(root));
    }
    let mut next = source.page(&root, (b"", None))?;
    while let Some(branch) = next.filter(|page| page.height() > wanted.height()) {
        let at = branch.count_before(|key| key <= wanted.key(0)).saturating_sub(1);
        if branch.height() == wanted.height() + 1 {
            return Ok(branch.child(at).filter(|child| child.hash == hash));
        }
        next = open_child(source, &branch, at, None)?;
    }
    Ok(None)
}
