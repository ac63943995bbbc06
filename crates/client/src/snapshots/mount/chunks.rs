//! Reading files for a mount, which is asked for a few pages at a time.
//!
//! A backup lays chunks down in the order of names, and programs mostly read in that order. So blocks are
//! fetched a window at a time, and the next window ahead of its use.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use surety_env::TaskSet;
use surety_flexlist::{Hash, Link, ListError, Root};
use surety_sketch::{BatchId, RangeTree};
use surety_text::NextStep;

use crate::blocks::fetch::Plain;
use crate::error::{ErrorKind, Result};
use crate::files::reader::Reader;
use crate::files::unpack::{CACHE_ENTRY_BYTES, GroupCache, detach, extract};
use crate::index::op::{Location, Place};
use crate::index::reader::Index;
use crate::session::Session;

const WINDOW_BYTES: u64 = 1 << 20;
const WINDOWS_MAX: usize = 64;
const WINDOWS_AHEAD: u32 = 2;
const CHUNK_CACHE_BYTES: u64 = 32 << 20;

/// A batch, and the number of a window in it.
type Window = (BatchId, u32);

#[derive(Clone)]
struct BySize;

impl Weighter<Hash, Bytes> for BySize {
    fn weight(&self, _: &Hash, chunk: &Bytes) -> u64 {
        chunk.len() as u64 + CACHE_ENTRY_BYTES
    }
}

pub(super) struct Chunks {
    windows: Windows,
    /// Each has matched its name.
    verified: Cache<Hash, Bytes, BySize>,
    groups: GroupCache,
    ahead: TaskSet,
}

#[derive(Clone)]
struct Windows {
    session: Session,
    blocks: u32,
    cache: Arc<Cache<Window, Arc<Plain>>>,
}

impl Windows {
    fn live(&self, index: &Index, (batch, number): Window) -> RangeTree {
        let start = number.saturating_mul(self.blocks);
        index.chain.live.within(batch.blocks(start..start.saturating_add(self.blocks))).collect()
    }

    fn get(&self, index: &Index, window: Window) -> Result<Arc<Plain>> {
        self.cache
            .get_or_insert_with(&window, || self.session.store.fetch(&self.live(index, window)).map(Arc::new))
    }
}

impl Chunks {
    pub(super) fn new(session: &Session) -> Self {
        let blocks = session.keyring.params.blocks_in(WINDOW_BYTES).max(1);
        Self {
            windows: Windows { session: session.clone(), blocks, cache: Arc::new(Cache::new(WINDOWS_MAX)) },
            // Few items are expected, so that it has one shard, which the largest chunk fits.
            verified: Cache::with_weighter(32, CHUNK_CACHE_BYTES, BySize),
            groups: GroupCache::new(),
            ahead: TaskSet::default(),
        }
    }

    /// The bytes `range` of a file. They must be few, and within it.
    pub(super) fn read(&self, index: &Index, root: &Root, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        for leaf in root.slices(range, index) {
            let (_, link) = leaf?;
            if link.is_hole() {
                bytes.resize(bytes.len() + link.bytes as usize, 0);
            } else {
                let (whole, own) = link.in_chunk();
                let chunk = self.chunk(index, whole)?;
                bytes.extend_from_slice(
                    chunk.get(own.start as usize..own.end as usize).ok_or(ListError::BadPage)?,
                );
            }
        }
        Ok(bytes)
    }

    fn chunk(&self, index: &Index, link: Link) -> Result<Bytes> {
        let lost =
            || ErrorKind::Damaged.because(format!("some of its blocks are lost; run {}", NextStep::Audit));
        // The cache has the chunks of all scopes.
        if !index.within.is_none() && index.places(&link.hash)?.is_empty() {
            return Err(lost());
        }
        let chunk = self.verified.get_or_insert_with(&link.hash, || {
            match self.take_from_windows(index, &link.hash) {
                Ok(Some(chunk)) => Ok(chunk),
                Err(error) if error.kind() == ErrorKind::Unreachable => Err(error),
                _ => self.rescue(index, link.hash)?.ok_or_else(lost),
            }
        })?;
        if chunk.len() as u64 == link.bytes { Ok(chunk) } else { Err(lost()) }
    }

    fn take_from_windows(&self, index: &Index, hash: &Hash) -> Result<Option<Bytes>> {
        let keyring = &self.windows.session.keyring;
        let Some(Place { location, .. }) = index.places(hash)?.into_iter().next() else { return Ok(None) };
        let expanded = match self.groups.get(&location) {
            None => self.groups.expand(keyring, &location, &self.blocks_of(index, &location)?),
            cached => cached,
        };
        let chunk = expanded.and_then(|expanded| extract(keyring, hash, &location, &expanded));
        Ok(chunk.map(|chunk| detach(&location, chunk)))
    }

    fn blocks_of(&self, index: &Index, location: &Location) -> Result<Plain> {
        let Windows { session, blocks, .. } = &self.windows;
        let mut plain = Plain::new();
        let mut current: Option<(Window, Arc<Plain>)> = None;
        for id in location.blocks(session.keyring.sizes).ids() {
            let window = (id.batch, id.index / blocks);
            if current.as_ref().is_none_or(|(known, _)| *known != window) {
                self.fetch_ahead(index, window);
                current = Some((window, self.windows.get(index, window)?));
            }
            plain.extend(current.as_ref().and_then(|(_, blocks)| Some((id, blocks.get(&id)?.clone()))));
        }
        Ok(plain)
    }

    /// Starts to fetch the next windows, if the one before this has been read too: the reads are then likely in order.
    fn fetch_ahead(&self, index: &Index, (batch, number): Window) {
        let has = |number| self.windows.cache.contains_key(&(batch, number));
        if !number.checked_sub(1).is_some_and(has) {
            return;
        }
        for next in (number + 1..=number + WINDOWS_AHEAD).filter(|next| !has(*next)) {
            let is_new = matches!(
                self.windows.cache.get_value_or_guard(&(batch, next), Some(std::time::Duration::ZERO)),
                quick_cache::sync::GuardResult::Guard(_)
            );
            if is_new {
                let windows = self.windows.clone();
                let index = index.clone();
                // If it fails, the read that needs the window tries again and reports it.
                self.ahead.spawn(async move {
                    drop(surety_env::spawn_blocking(move || windows.get(&index, (batch, next))).await)
                });
            }
        }
    }

    /// Looks in the chunk's other places, in the sketch and in parity, as a restore does.
    fn rescue(&self, index: &Index, hash: Hash) -> Result<Option<Bytes>> {
        let session = self.windows.session.for_new_operation();
        let mut found = None;
        let mut deliver = |(), chunk: Option<Bytes>| {
            found = chunk.map(|chunk| Bytes::copy_from_slice(&chunk));
            Ok(())
        };
        let mut reader = Reader::new(&session, index);
        reader.push((), Some(hash), &mut deliver)?;
        reader.finish(&mut deliver)?;
        Ok(found)
    }
}
