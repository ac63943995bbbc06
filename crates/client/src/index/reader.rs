//! Reading the index: names, versions, chunks and pages, as of one head.

use std::collections::HashMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use surety_env::FileLock;
use surety_flexlist::{Hash, Link, Page, Pages, Root};
use surety_protocol::{Head, StoredHead};
use surety_sketch::{RangeTree, ScopeId};
use surety_text::{NextStep, printable};

use super::Indexer;
use crate::error::{Error, ErrorKind, Result};
use crate::heads::chain::{Chain, Format};
use crate::index::op::{Author, Commit, Entry, Place, Version, is_hidden, is_under};
use crate::index::paged::PageTree;
use crate::index::paged::reader::PagedRows;
use crate::index::rows::IndexRows;
use crate::keys::cipher::Sizes;
use crate::keys::scopes::{Scope, Scopes};
use crate::platform::tables::{self, CHUNKS, COMMITS, HEADS, LOOSE, PAGES, THINNED, VERSIONS};

/// Later commits do not show in it. Clones are cheap.
#[derive(Clone)]
pub(crate) struct Index {
    pub rows: Arc<IndexRows>,
    pub chain: Arc<Chain>,
    pub format: Format,
    /// All of the vault's, or for a device that has a scope only that.
    pub scopes: Scopes,
    own_scope: Option<Scope>,
    /// Chunks outside this scope count as absent.
    pub within: ScopeId,
    /// Commits that are left out, because they cannot be read.
    pub unreadable: Arc<[u64]>,
    /// Live blocks that hold no chunk, whatever a commit says.
    overhead: Arc<RangeTree>,
    sizes: Sizes,
    author: Author,
    /// The id of the keyring that read it.
    pub device: u64,
    /// The rows may outlive the device.
    _lock: Option<Arc<FileLock>>,
}

impl Index {
    pub(crate) fn new(indexer: &Indexer, mut unreadable: Vec<u64>) -> Result<Self> {
        let rows = indexer.heads.cache.db().snapshot()?;
        let chain = Arc::new(indexer.heads.cached_chain().or_read(&indexer.keyring, &rows)?);
        let paged = PagedRows::open(indexer, &rows, chain.checkpoint)?;
        if paged.as_ref().is_some_and(PagedRows::has_losses) && !unreadable.contains(&chain.checkpoint) {
            unreadable.insert(0, chain.checkpoint);
        }
        let unreadable: Arc<[u64]> = unreadable.into();
        let author = Author::of(&indexer.keyring.keys.device);
        let overhead = Arc::new(chain.levels.overhead());
        Ok(Self {
            rows: Arc::new(IndexRows::new(indexer, rows, paged, Arc::clone(&chain), Arc::clone(&unreadable))),
            format: chain.format(&indexer.keyring),
            scopes: indexer.heads.scopes_of(&chain),
            own_scope: indexer.keyring.keys.scope.clone(),
            within: ScopeId::NONE,
            chain,
            overhead,
            unreadable,
            sizes: indexer.keyring.sizes,
            device: indexer.keyring.id,
            _lock: indexer.heads.cache.lock.clone(),
            author,
        })
    }

    pub(crate) fn tip(&self) -> u64 {
        self.chain.tip.number
    }

    /// The same, for the file `name`. A scope's key may have given one of its files the root of a file elsewhere.
    pub(crate) fn for_file(&self, name: &[u8]) -> Self {
        Self { within: self.scopes.of(name), ..self.clone() }
    }

    /// Refuses a name under which this device can see nothing.
    pub(crate) fn require_visible(&self, name: &[u8]) -> Result<()> {
        match &self.own_scope {
            Some(scope) if !is_under(&scope.name, name) => self.require_in_own_scope(name),
            _ => Ok(()),
        }
    }

    pub(crate) fn require_in_own_scope(&self, name: &[u8]) -> Result<()> {
        let Some(scope) = self.own_scope.as_ref().filter(|scope| !is_under(name, &scope.name)) else {
            return Ok(());
        };
        let [name, own] = [name, &scope.name].map(printable);
        ErrorKind::Denied
            .fail(format!("{name} is outside this key's scope; use {own} or a name under it, or another key"))
    }

    /// The live places of a chunk, owners' first.
    pub(crate) fn places(&self, hash: &Hash) -> Result<Vec<Place>> {
        self.places_within(self.within, hash)
    }

    pub(crate) fn places_within(&self, scope: ScopeId, hash: &Hash) -> Result<Vec<Place>> {
        let key = tables::hashed(CHUNKS, hash);
        let mut places: Vec<Place> = self.rows.get_paged_content(&key)?.unwrap_or_default();
        let mut later: Vec<Place> = self.rows.get_cached(&key)?.unwrap_or_default();
        later.retain(|place| !places.contains(place));
        places.extend(later);
        places.retain(|Place { location, .. }| {
            scope.reaches(location.batch)
                && self.chain.live.covers(location.blocks(self.sizes))
                && !location.touches(self.sizes, &self.overhead)
        });
        places.sort_by_key(|place| place.author);
        Ok(places)
    }

    /// The places of a chunk that this device may count on. Another append key's word is not enough.
    pub(crate) fn trusted_places(&self, hash: &Hash) -> Result<Vec<Place>> {
        let mut places = if self.is_current() { self.places(hash)? } else { Vec::new() };
        places.retain(|place| [Author::OWNER, self.author].contains(&place.author));
        Ok(places)
    }

    /// Whether the index has such a place.
    pub(crate) fn has_chunk(&self, hash: &Hash) -> Result<bool> {
        Ok(!self.trusted_places(hash)?.is_empty())
    }

    /// Whether it has all pages of a file, and `has_chunk` holds for all its chunks.
    pub(crate) fn has_file(&self, root: &Root, has_chunk: impl Fn(&Hash) -> Result<bool>) -> Result<bool> {
        let judge = |hash: &Hash| Ok(if has_chunk(hash)? { Health::Whole } else { Health::Damaged });
        Ok(Survey::new(self).file(root, &mut |_| Ok(()), &mut { judge })? == Health::Whole)
    }

    pub(crate) fn has_page(&self, hash: &Hash) -> Result<bool> {
        Ok(self.is_current() && self.find_page(hash)?.is_some())
    }

    fn find_page(&self, hash: &Hash) -> Result<Option<Page>> {
        let key = tables::hashed(PAGES, hash);
        self.rows.get_cached(&key)?.map_or_else(|| self.rows.get_paged_content(&key), |page| Ok(Some(page)))
    }

    /// The head of the newest checkpoint, if there is one.
    pub(crate) fn checkpoint_head(&self) -> Result<Option<Head>> {
        let stored: Option<StoredHead> =
            self.rows.get_cached(&tables::numbered(HEADS, self.chain.checkpoint))?;
        Ok(stored.map(|stored| stored.signed.unverified()).transpose()?)
    }

    /// Where the newest checkpoint's pages are, if it has any.
    pub(crate) fn page_tree(&self) -> Option<&PageTree> {
        self.rows.paged().filter(|paged| paged.checkpoint == self.chain.checkpoint).map(|paged| &paged.tree)
    }

    /// The unreadable commits that may have rows with these prefixes. A checkpoint that has only lost other pages has none.
    pub(crate) fn unreadable_for(&self, prefixes: &[Vec<u8>]) -> impl Iterator<Item = u64> + use<'_> {
        let paged = self.rows.paged().filter(|paged| !paged.may_have_lost(prefixes));
        let sound = paged.map(|paged| paged.checkpoint).filter(|number| *number == self.chain.checkpoint);
        self.unreadable.iter().copied().filter(move |number| Some(*number) != sound)
    }

    /// Whether a commit may have changed `name` or anything under it. One that a scoped key has signed changes only its scope.
    pub(crate) fn may_concern(&self, commit: u64, name: &[u8]) -> bool {
        let stored = self.rows.get_cached::<StoredHead>(&tables::numbered(HEADS, commit)).ok().flatten();
        let scope = stored.and_then(|stored| self.scopes.numbered(stored.signed.signer.scope));
        scope.is_none_or(|scope| is_under(name, &scope.name) || is_under(&scope.name, name))
    }

    /// While the newest checkpoint cannot be read, any row from before it may be one that it dropped.
    fn is_current(&self) -> bool {
        !self.unreadable.contains(&self.chain.checkpoint)
    }

    /// The log's line for a commit, if it has one.
    pub(crate) fn logged(&self, commit: u64) -> Result<Option<Commit>> {
        self.rows.get(&tables::numbered(COMMITS, commit))
    }

    /// The log, the oldest commit first.
    pub(crate) fn commits(&self) -> impl Iterator<Item = Result<Commit>> {
        self.rows.scan(COMMITS, b"").map(|row| Ok(row?.1))
    }

    /// The live blocks that were put through the block layer.
    pub(crate) fn loose_blocks(&self) -> Result<RangeTree> {
        Ok(self
            .rows
            .get::<RangeTree>(LOOSE)?
            .unwrap_or_default()
            .intersection(&self.chain.live)
            .difference(&self.overhead))
    }

    /// The rows of a table of names, for `scope` and all under it, from the name `from` on.
    fn scoped<'a, T: DeserializeOwned + 'a>(
        &'a self,
        table: &[u8],
        scope: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> + use<'a, T> {
        let from = [table, from].concat();
        let prefixes = tables::scoped(table, scope).into_iter().skip(scope.is_empty().into());
        prefixes.flat_map(move |prefix| self.named(&prefix, &from))
    }

    fn named<'a, T: DeserializeOwned + 'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> + use<'a, T> {
        self.rows.scan(prefix, from).map(|row| {
            let (key, value) = row?;
            Ok((tables::name_in(&key).to_vec(), value))
        })
    }

    /// Every version of `scope` and of all under it: in the order of names, and then newest first.
    pub(crate) fn versions<'a>(
        &'a self,
        scope: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, Version)>> + use<'a> {
        self.scoped(VERSIONS, scope, b"")
    }

    /// What `scope` and all under it were after the commit `at`, from the name `from` on: each name,
    /// the commit of its version, and its entry. Hidden names are left out.
    pub(crate) fn view<'a>(
        &'a self,
        scope: &[u8],
        from: &[u8],
        at: u64,
    ) -> impl Iterator<Item = Result<Found>> + use<'a> {
        let shows = |row: &Result<(Vec<u8>, Version)>| !row.as_ref().is_ok_and(|(name, _)| is_hidden(name));
        current(self.scoped(VERSIONS, scope, from).filter(shows), at)
    }

    /// As [`Self::versions`], for the names that start with `prefix`, from the name `from` on.
    pub(crate) fn prefixed<'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, Version)>> + use<'a> {
        self.named(&[VERSIONS, prefix].concat(), &[VERSIONS, from].concat())
    }

    /// The versions of exactly `name` up to the commit `at`, the newest first.
    pub(crate) fn history<'a>(
        &'a self,
        name: &[u8],
        at: u64,
    ) -> impl Iterator<Item = Result<Version>> + use<'a> {
        let rows = self.rows.scan(&tables::named(VERSIONS, name), &tables::version(name, at, u64::MAX));
        rows.map(|row| Ok(row?.1))
    }

    /// What exactly `name` was after the commit `at`.
    pub(crate) fn lookup(&self, name: &[u8], at: u64) -> Result<Option<Found>> {
        let found = self.history(name, at).next().transpose()?;
        Ok(found.and_then(|Version { commit, entry, .. }| {
            Some(Found { name: name.to_vec(), commit, entry: entry? })
        }))
    }

    /// The commit that replaced the newest of the versions of exactly `name` that prunes have dropped.
    pub(crate) fn pruned_until(&self, name: &[u8]) -> Result<Option<u64>> {
        Ok(self.rows.get::<(u64, u64)>(&tables::named(THINNED, name))?.map(|(_, before)| before))
    }

    /// Names at or under which prunes dropped versions, with the commits that those were current at.
    pub(crate) fn thinned<'a>(
        &'a self,
        scope: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, (u64, u64))>> + use<'a> {
        self.scoped(THINNED, scope, b"")
    }
}

/// Of `versions`, in the order of [`Index::versions`], those that stood after the commit `at`.
pub(crate) fn current(
    versions: impl Iterator<Item = Result<(Vec<u8>, Version)>>,
    at: u64,
) -> impl Iterator<Item = Result<Found>> {
    let mut settled = Vec::new();
    versions.filter_map(move |row| match row {
        Ok((name, version)) if version.commit > at || name == settled => None,
        Ok((name, version)) => {
            settled.clone_from(&name);
            version.entry.map(|entry| Ok(Found { name, commit: version.commit, entry }))
        }
        Err(error) => Some(Err(error)),
    })
}

/// A name, as it was at some commit.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Found {
    pub name: Vec<u8>,
    /// The commit that made this version.
    pub commit: u64,
    pub entry: Entry,
}

impl Pages for Index {
    type Error = Error;

    fn page(&self, hash: &Hash) -> Result<Page> {
        let absent = || {
            ErrorKind::Damaged.because(format!(
                "a page of the file's index is in a commit that cannot be read; run {}",
                NextStep::Audit
            ))
        };
        self.find_page(hash)?.ok_or_else(absent)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Health {
    Whole,
    Repaired,
    Damaged,
}

/// Goes through files' chunks, and through a page that several of them share only once.
pub(crate) struct Survey<'a> {
    pub index: &'a Index,
    pages: HashMap<Root, Health>,
}

impl<'a> Survey<'a> {
    pub(crate) fn new(index: &'a Index) -> Self {
        Self { index, pages: HashMap::new() }
    }

    /// The worst that `chunk` says of any chunk of a file. A page that is missing counts as damage.
    pub(crate) fn file(
        &mut self,
        root: &Root,
        page: &mut dyn FnMut(&Page) -> Result<()>,
        chunk: &mut dyn FnMut(&Hash) -> Result<Health>,
    ) -> Result<Health> {
        let Some(height) = root.height.checked_sub(1) else {
            return if Link::is_hole(&root.link) { Ok(Health::Whole) } else { chunk(&root.link.hash) };
        };
        if let Some(health) = self.pages.get(root) {
            return Ok(*health);
        }
        let opened = match self.index.open(root.link, root.height) {
            Err(error) if error.kind() == ErrorKind::Damaged => return Ok(Health::Damaged),
            other => other?,
        };
        page(&opened)?;
        let mut worst = Health::Whole;
        for link in opened.links() {
            worst = worst.max(self.file(&Root { link: *link, height }, page, chunk)?);
        }
        self.pages.insert(*root, worst);
        Ok(worst)
    }
}
