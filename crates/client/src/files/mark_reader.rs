//! Reading the marks of versions, for a pass over all names in order.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::Result;
use crate::index::marks::{MARKS, Mark, Marks, prefix};
use crate::index::reader::Index;

pub(super) struct MarkReader<'a> {
    index: &'a Index,
    /// Most vaults have none, and then no name needs a look.
    has_any: Option<bool>,
    /// The name that the last mark was of, and its versions.
    marked: (Vec<u8>, BTreeSet<u64>),
}

impl<'a> MarkReader<'a> {
    pub(super) fn new(index: &'a Index) -> Self {
        Self { index, has_any: None, marked: Default::default() }
    }

    /// By version.
    pub(super) fn of(&mut self, name: &[u8]) -> Result<BTreeMap<u64, Marks>> {
        if self.has_any.is_none() {
            self.has_any = Some(self.index.prefixed(MARKS, b"").next().transpose()?.is_some());
        }
        if self.has_any == Some(false) {
            return Ok(BTreeMap::new());
        }
        Marks::collect(name, self.index.prefixed(&prefix(name, None), b""))
    }

    /// Whether `hidden` is a mark of a version that an earlier prune has dropped.
    pub(super) fn is_orphan(&mut self, hidden: &[u8]) -> Result<bool> {
        let Some((name, version, _)) = Mark::parse(hidden) else { return Ok(false) };
        if self.marked.0 != name {
            let versions = self.index.history(name, u64::MAX);
            let numbers =
                versions.filter_map(|row| row.map(|row| row.origin.version_of(row.commit)).transpose());
            self.marked = (name.to_vec(), numbers.collect::<Result<_>>()?);
        }
        Ok(!self.marked.1.contains(&version))
    }
}
