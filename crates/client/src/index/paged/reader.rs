//! The rows of a paged checkpoint, and what becomes of a page that is lost.
//!
//! The read that meets such a page fails, and names what the page held. The cache then remembers the page. For as
//! long as it stays lost, later reads pass over it, and the checkpoint counts as a commit that cannot be read.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_disk::Rows;
use surety_env::Runtime;
use surety_text::{NextStep, printable};

use super::PageTree;
use super::cursor::{Cursor, PageSource, Span, malformed};
use super::page::{IndexPage, PageHash, PageRef};
use super::store::PageStore;
use crate::error::{ErrorKind, Result, interrupted};
use crate::index::Indexer;
use crate::keys::cipher::Sizes;
use crate::platform::check_cancelled;
use crate::platform::tables::{
    self, CHUNKS, COMMITS, LOST_PAGES, PAGE_TREE, PAGES, SNAPSHOTS, THINNED, VERSIONS,
};

/// The row [`PAGE_TREE`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Paged {
    pub checkpoint: u64,
    pub tree: PageTree,
}

/// A row of [`LOST_PAGES`].
#[derive(Serialize, Deserialize)]
struct LostPage {
    checkpoint: u64,
    at: PageRef,
    /// The keys that it may have had: from the first on, and before the second if there is one.
    span: (ByteBuf, Option<ByteBuf>),
}

impl LostPage {
    fn span(&self) -> Span<'_> {
        (&self.span.0, self.span.1.as_ref().map(|until| &until[..]))
    }

    fn may_have(&self, prefix: &[u8]) -> bool {
        let (from, until) = self.span();
        (from <= prefix || from.starts_with(prefix)) && until.is_none_or(|until| until > prefix)
    }
}

pub(crate) struct PagedRows {
    /// The tree's. It is older than the newest while that cannot be read.
    pub checkpoint: u64,
    newest_checkpoint: u64,
    pub tree: PageTree,
    /// The pages that are passed over.
    lost: HashMap<PageHash, LostPage>,
    has_failed: AtomicBool,
    /// Whether a later prune is known to have deleted some of its pages.
    is_expired: AtomicBool,
    store: Arc<PageStore>,
    sizes: Sizes,
    /// The rows may outlive the device.
    indexer: Weak<Indexer>,
    runtime: Runtime,
}

fn contents((from, until): Span<'_>) -> String {
    let table = from.get(..1).unwrap_or_default();
    let until = until.filter(|until| until.starts_with(table));
    let name = |key: &[u8]| printable(tables::name_in(key));
    match (table, until) {
        (VERSIONS, Some(until)) => format!("the names from {} to {}", name(from), name(until)),
        (VERSIONS, None) => format!("the names from {} on", name(from)),
        (CHUNKS | PAGES, Some(_)) => "where some files' bytes are".into(),
        (SNAPSHOTS, Some(_)) => "some snapshots".into(),
        (COMMITS, Some(_)) | (THINNED, _) => "a part of the log".into(),
        _ => "a part of the vault that cannot be told".into(),
    }
}

fn lost_pages(rows: &impl Rows, checkpoint: u64) -> Result<Vec<LostPage>> {
    let mut lost = rows.scan::<LostPage>(LOST_PAGES).map(|row| Ok(row?.1)).collect::<Result<Vec<_>>>()?;
    lost.retain(|page| page.checkpoint == checkpoint);
    Ok(lost)
}

fn lost_key(at: &PageRef) -> Vec<u8> {
    [LOST_PAGES, &at.hash].concat()
}

impl Indexer {
    /// Tries the pages that were lost again, and forgets those that are back.
    pub(crate) fn look_for_lost_pages(&self) -> Result<()> {
        let db = self.heads.cache.db();
        let rows = db.snapshot()?;
        if rows.scan::<LostPage>(LOST_PAGES).next().is_none() {
            return Ok(());
        }
        let Some(Paged { checkpoint, tree }) = rows.get(PAGE_TREE)? else { return Ok(()) };
        for LostPage { at, .. } in lost_pages(&rows, checkpoint)? {
            if self.load_page(&tree, &at)?.is_some() {
                db.write(|writer| writer.remove(&lost_key(&at)))?;
            }
        }
        Ok(())
    }
}

impl PagedRows {
    /// `None` unless the checkpoint that the cache has is paged.
    pub(crate) fn open(indexer: &Indexer, rows: &impl Rows, newest_checkpoint: u64) -> Result<Option<Self>> {
        let Some(Paged { checkpoint, tree }) = rows.get(PAGE_TREE)? else { return Ok(None) };
        let lost = lost_pages(rows, checkpoint)?.into_iter().map(|page| (page.at.hash, page)).collect();
        Ok(Some(Self {
            checkpoint,
            newest_checkpoint,
            tree,
            lost,
            has_failed: false.into(),
            is_expired: false.into(),
            store: Arc::clone(&indexer.pages),
            sizes: indexer.keyring.sizes,
            indexer: indexer.of_device.clone(),
            runtime: Runtime::current(),
        }))
    }

    pub(crate) fn has_losses(&self) -> bool {
        !self.lost.is_empty()
    }

    /// What the lost pages held, for people.
    pub(crate) fn losses(&self) -> BTreeSet<String> {
        self.lost.values().map(|page| contents(page.span())).collect()
    }

    /// Whether a lost page may have had a key that starts with one of `prefixes`.
    pub(crate) fn may_have_lost(&self, prefixes: &[Vec<u8>]) -> bool {
        self.lost.values().any(|page| prefixes.iter().any(|prefix| page.may_have(prefix)))
    }

    /// Whether any read has failed. Some callers take that for an absent row, and a prune must not.
    pub(crate) fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        match Cursor::new(self.tree.root, key, key).next(self)? {
            Some((found, value)) if found == key => decode(value).map(Some),
            _ => Ok(None),
        }
    }

    /// The rows whose keys start with `prefix`, in order, from the key `from` on.
    pub(crate) fn scan<'a, T: DeserializeOwned + 'a>(
        &'a self,
        prefix: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, T)>> + use<'a, T> {
        let mut cursor = Cursor::new(self.tree.root, prefix, from);
        std::iter::from_fn(move || {
            Some(cursor.next(self).transpose()?.and_then(|(key, value)| Ok((key.to_vec(), decode(value)?))))
        })
    }

    /// Reads every page that has keys with this prefix. Returns whether some turned out to be lost.
    pub(crate) fn examine(&self, prefix: &[u8]) -> Result<bool> {
        let mut cursor = Cursor::new(self.tree.root, prefix, b"");
        let mut has_lost = false;
        loop {
            match cursor.next(self) {
                Ok(Some(_)) => {}
                Ok(None) => return Ok(has_lost),
                Err(error) if error.kind() == ErrorKind::Damaged => has_lost = true,
                Err(error) => return Err(error),
            }
        }
    }

    fn fetch(&self, at: &PageRef, span: Span<'_>) -> Result<Arc<IndexPage>> {
        let indexer = self.indexer.upgrade().ok_or_else(interrupted)?.for_new_operation();

        if !self.is_expired.load(Relaxed) {
            if let Some(page) = indexer.load_page(&self.tree, at)? {
                return Ok(page);
            }
            self.is_expired
                .fetch_or(indexer.heads.sync_heads()?.checkpoint != self.newest_checkpoint, Relaxed);
        }
        if self.is_expired.load(Relaxed) {
            return ErrorKind::Expired.fail("the vault was pruned while its index was being read; try again");
        }
        let lost = LostPage {
            checkpoint: self.checkpoint,
            at: *at,
            span: (span.0.to_vec().into(), span.1.map(|until| until.to_vec().into())),
        };
        indexer.heads.cache.db().write(|writer| writer.put(&lost_key(at), &lost))?;
        ErrorKind::Damaged.fail(format!(
            "commit {} is damaged where it holds {}; run {}, or this again to do without them",
            self.checkpoint,
            contents(span),
            NextStep::Audit
        ))
    }
}

impl PageSource for PagedRows {
    fn page(&self, at: &PageRef, span: Span<'_>) -> Result<Option<Arc<IndexPage>>> {
        if self.lost.contains_key(&at.hash) {
            return Ok(None);
        }
        let page = check_cancelled().and_then(|()| match self.store.cached(at, self.sizes) {
            Some(page) => Ok(page),
            None => self.runtime.enter(|| self.fetch(at, span)),
        });
        page.map(Some).inspect_err(|_| self.has_failed.store(true, Relaxed))
    }
}

fn decode<T: DeserializeOwned>(value: &[u8]) -> Result<T> {
    rmp_serde::from_slice(value).or_else(|_| malformed())
}
