//! Reading names, as of one commit.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use surety_flexlist::Root;

use crate::ItemKind;
use crate::error::{ErrorKind, Result};
use crate::files::shown;
use crate::index::marks::{self, Marks};
use crate::index::op::{Commit, Origin, Version, is_hidden, is_name};
use crate::index::reader::Index;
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
    origin: Origin,
    pub(super) index: Arc<Index>,
}

impl Object {
    /// The number by which marks know this version. That is its commit, unless [`crate::Transaction::reinstate`] has
    /// brought an earlier one back. It is `None` for a removal that only stands in the place of versions which are gone.
    pub fn version(&self) -> Option<u64> {
        self.origin.version_of(self.commit)
    }

    /// Whether it is a removal that an append key has made with [`crate::Transaction::mark_removed`].
    pub fn frees_nothing(&self) -> bool {
        self.origin == Origin::Marker
    }

    /// Whether [`crate::Transaction::put_protected`] has made it.
    pub fn is_protected(&self) -> bool {
        self.origin == Origin::Protected
    }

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
        let newest =
            is_name(name).then(|| self.index.history(name, u64::MAX).next()).flatten().transpose()?;
        let newest = newest.filter(|version| version.entry.is_some());
        self.index.require_known(name, newest.as_ref().map_or(0, |version| version.commit))?;
        newest.map(|version| self.object((name.to_vec(), version))).transpose()
    }

    /// As [`Self::get`], for each name that starts with `prefix` and is not less than `from`, in the
    /// order of their bytes. Only a hidden prefix gives hidden names.
    pub fn scan<'a>(&'a self, prefix: &[u8], from: &[u8]) -> impl Iterator<Item = Result<Object>> + use<'a> {
        let mut last = Vec::new();
        let is_current = move |row: &Result<(Vec<u8>, Version)>| match row {
            Ok((name, _)) if *name == last => false,
            Ok((name, version)) => {
                last.clone_from(name);
                version.entry.is_some()
            }
            Err(_) => true,
        };
        self.versions(prefix, from).filter(is_current).map(|row| self.object(row?))
    }

    /// As [`Self::scan`], with all versions of each name, the newest first.
    pub fn history<'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<Object>> + use<'a> {
        self.versions(prefix, from).map(|row| self.object(row?))
    }

    /// What has been said of one [version](Object::version) of `name` since it was made.
    pub fn marks(&self, name: &[u8], version: u64) -> Result<Marks> {
        let rows = self.versions(&marks::prefix(name, Some(version)), b"");
        Ok(Marks::collect(name, rows)?.remove(&version).unwrap_or_default())
    }

    /// When a commit was made, in seconds since 1970. That is known as long as it has a version.
    pub fn time_of(&self, commit: u64) -> Result<Option<u64>> {
        Ok(self.index.logged(commit)?.map(|commit| commit.time))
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
        self.index.require_known(if hidden { b"/" } else { b"" }, 0).err().map(Err).into_iter().chain(shown)
    }

    fn object(&self, (name, Version { commit, entry, origin, .. }): (Vec<u8>, Version)) -> Result<Object> {
        let (kind, modified, attributes) = match entry {
            Some(entry) => (Some(entry.content.clone().kind()), entry.modified, entry.into_attributes()),
            None => (None, (self.time_of(commit)?.unwrap_or(0) as i64, 0), Attributes::new()),
        };
        Ok(Object { name, commit, kind, modified, attributes, origin, index: Arc::clone(&self.index) })
    }
}

impl std::fmt::Debug for View {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("View").field(&self.commit()).finish()
    }
}
