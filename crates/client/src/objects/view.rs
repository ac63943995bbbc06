//! Reading names, as of one commit.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use surety_flexlist::Root;

use crate::ItemKind;
use crate::error::{ErrorKind, Result};
use crate::files::shown;
use crate::index::op::{Commit, Version, is_hidden, is_name};
use crate::index::reader::{Found, Index, current};
use crate::objects::transaction::Writes;

/// What a program keeps with a version: at most 64 KiB. A splice drops those whose key starts with
/// `digest.`, and keeps the others.
pub type Attributes = BTreeMap<String, Vec<u8>>;

/// One version of a name. While it lives, it keeps its home's cache open.
#[derive(Clone)]
#[non_exhaustive]
pub struct Object {
    /// All of the name.
    pub name: Vec<u8>,
    /// The commit that made this version. It made no other of this name.
    pub commit: u64,
    /// What it is, or `None` if this version is the name's removal.
    pub kind: Option<ItemKind>,
    /// When it was last modified, or removed: seconds since 1970, and nanoseconds.
    pub modified: (i64, u32),
    /// What it was stored with.
    pub attributes: Attributes,
    pub(super) index: Arc<Index>,
}

impl Object {
    pub(super) fn root(&self) -> Result<Root> {
        match self.kind {
            Some(ItemKind::File(root)) => Ok(root.0),
            _ => ErrorKind::Invalid.fail(format!("{} is not a file", shown(&self.name))),
        }
    }
}

impl std::fmt::Debug for Object {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Object({}, commit {})", shown(&self.name), self.commit)
    }
}

/// The vault as of one commit. Its methods block.
///
/// Where a damaged commit could hide a newer version, they fail with [`ErrorKind::Damaged`].
pub struct View {
    pub(super) index: Arc<Index>,
    /// What earlier transactions will change in the same commit.
    pub(super) written: Writes,
    /// Whether any of that has been touched.
    pub(super) clashes: Cell<bool>,
}

impl View {
    pub(super) fn new(index: Arc<Index>) -> Self {
        Self { index, written: Writes::new(), clashes: Cell::new(false) }
    }

    /// The number of its commit.
    pub fn commit(&self) -> u64 {
        self.index.tip()
    }

    /// The commit of the last prune. Commits get slower with each one since.
    pub fn last_prune(&self) -> Result<Option<Commit>> {
        self.index.logged(self.index.chain.checkpoint)
    }

    /// The newest version of `name`, unless that is its removal.
    pub fn get(&self, name: &[u8]) -> Result<Option<Object>> {
        self.touch(name);
        let found = if is_name(name) { self.index.lookup(name, u64::MAX)? } else { None };
        self.index.require_known(name, found.as_ref().map_or(0, |seen| seen.commit))?;
        Ok(found.map(|seen| self.object(seen)))
    }

    /// As [`Self::get`], for each name that starts with `prefix` and is not less than `from`, in the
    /// order of their bytes. Only a hidden prefix gives hidden names.
    pub fn scan<'a>(&'a self, prefix: &[u8], from: &[u8]) -> impl Iterator<Item = Result<Object>> + use<'a> {
        current(self.versions(prefix, from), u64::MAX).map(|seen| Ok(self.object(seen?)))
    }

    /// As [`Self::scan`], with all versions of each name, the newest first.
    pub fn history<'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<Object>> + use<'a> {
        self.versions(prefix, from).map(|row| {
            let (name, Version { commit, entry, .. }) = row?;
            if let Some(entry) = entry {
                return Ok(self.object(Found { name, commit, entry }));
            }
            let time = self.index.logged(commit)?.map_or(0, |commit| commit.time);
            let index = Arc::clone(&self.index);
            Ok(Object {
                name,
                commit,
                kind: None,
                modified: (time as i64, 0),
                attributes: Attributes::new(),
                index,
            })
        })
    }

    pub(super) fn touch(&self, name: &[u8]) {
        self.clashes.update(|clashes| clashes || self.written.contains_key(name));
    }

    fn versions<'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, Version)>> + use<'a> {
        let first_written = self.written.range(prefix.to_vec()..).next();
        self.clashes
            .update(|clashes| clashes || first_written.is_some_and(|(name, _)| name.starts_with(prefix)));
        // In a row's key a zero byte ends the name, so one that is given must not get there.
        let from = match from.iter().position(|byte| *byte == 0) {
            Some(zero) => [&from[..zero], &[1]].concat(),
            None => from.to_vec(),
        };
        let hidden = is_hidden(prefix);
        let rows = (!prefix.contains(&0)).then(|| self.index.prefixed(prefix, &from));
        let shown = rows
            .into_iter()
            .flatten()
            .filter(move |row| !row.as_ref().is_ok_and(|(name, _)| is_hidden(name) != hidden));
        self.index.require_known(b"", 0).err().map(Err).into_iter().chain(shown)
    }

    fn object(&self, Found { name, commit, entry }: Found) -> Object {
        let attributes = entry.attributes.into_iter().map(|(key, value)| (key, value.into_vec())).collect();
        let kind = Some(entry.content.kind());
        let index = Arc::clone(&self.index);
        Object { name, commit, kind, modified: entry.modified, attributes, index }
    }
}

impl std::fmt::Debug for View {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("View").field(&self.commit()).finish()
    }
}
