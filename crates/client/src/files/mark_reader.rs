//! Reading the marks of versions, for a pass over all names in order.

use std::collections::{BTreeMap, BTreeSet};

use crate::error::Result;
use crate::index::marks::{MARKS, Mark, Marks, prefix};
use crate::index::reader::Index;

pub(super) struct MarkReader<'a> {
    index: &'a Index,
    /// Whether the vault has marks, once that is known. Most have none, and then no name is looked up.
    has_any: Option<bool>,
    /// The name that the last mark was of.
    marked_name: Vec<u8>,
    /// The numbers of the versions which that name still has.
    marked_versions: BTreeSet<u64>,
}

impl<'a> MarkReader<'a> {
    pub(super) fn new(index: &'a Index) -> Self {
        Self { index, has_any: None, marked_name: Vec::new(), marked_versions: BTreeSet::new() }
    }

    /// The marks of `name`, by the number of their version.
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
        if self.marked_name != name {
            let versions = self.index.history(name, u64::MAX);
            let numbers =
                versions.filter_map(|row| row.map(|row| row.origin.version_of(row.commit)).transpose());
            self.marked_versions = numbers.collect::<Result<_>>()?;
            self.marked_name = name.to_vec();
        }
        Ok(!self.marked_versions.contains(&version))
    }
}
