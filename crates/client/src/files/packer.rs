//! From files' chunks to batches and a listing.
//!
//! Workers name, look up and compress the chunks. Their results are taken in order: new chunks are
//! laid end to end in batches, and each file's FlexList is built as its chunks go by. Small chunks are
//! first gathered into groups, which go to the workers once more.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use surety_env::cores;
use surety_flexlist::{Builder, Hash, Link, Root};
use surety_protocol::Welcome;
use surety_sketch::{BatchId, RangeTree, ScopeId};

use crate::blocks::lease::Leases;
use crate::blocks::presence::Presence;
use crate::blocks::upload::{Allowance, SEGMENT_BYTES, Uploader};
use crate::error::Result;
use crate::files::change::{Change, Listed, Stamp};
use crate::files::chunker::{CHUNK_BYTES_MIN, Chunker};
use crate::files::frame::{Compressor, Frame, Group};
use crate::files::staging::Staging;
use crate::heads::chain::Format;
use crate::index::op::{Content, Entry, Location};
use crate::index::reader::Index;
use crate::keys::cipher::Cipher;
use crate::platform::ordered::Ordered;
use crate::session::Session;

const JOB_BYTES: usize = 1 << 20;
const JOB_PIECES: usize = 1024;
/// A batch of tiny files ends early, because its chunks' places are held in memory: 8 MiB.
const BATCH_CHUNKS_MAX: usize = 100_000;
/// A dry run knows this many chunks when it meets them again: 33 MiB.
const REHEARSED_CHUNKS_MAX: usize = 900_000;

/// A group ends once this much of the source has gone by. A restore goes through the source in the same
/// order, so the groups that it needs at one time, of however many backups, fit its cache.
const GROUP_SPAN_BYTES: u64 = 16 << 20;

/// What is to be stored of a chunk.
pub(crate) enum Stored {
    Alone(Frame),
    InGroup(Bytes),
}

/// A step of the input.
pub(crate) enum Piece {
    /// The current file goes on with a chunk.
    Chunk(Bytes),
    /// A chunk that a worker has seen to: what is to be stored of it, unless the vault has it.
    Named(Link, Option<Stored>),
    /// It goes on with a hole of this length.
    Hole(u64),
    /// It goes on with a hole, or with all or part of a chunk that the vault has.
    Leaf(Link),
    /// It goes on with whole chunks of a stored file.
    Copy(Root, Range<u64>),
    /// It ends. Its root goes into the entry.
    End(Vec<u8>, Entry, Option<Stamp>),
    /// It is given up.
    Discard,
    /// Anything else for the listing.
    Listed(Listed),
}

/// A place of a chunk that this device may count on, and whose blocks the cluster says that it holds.
pub(crate) fn held_place(
    session: &Session,
    index: &Index,
    presence: &Presence,
    hash: &Hash,
) -> Result<Option<Location>> {
    for place in index.trusted_places(hash)? {
        if presence.holds(&session.store, place.location.blocks(session.keyring.sizes))? {
            return Ok(Some(place.location));
        }
    }
    Ok(None)
}

pub(crate) struct Packer<'a> {
    session: &'a Session,
    leases: &'a Leases,
    /// It has only the chunks of the scope that was entered.
    pub index: Index,
    scope: ScopeId,
    pub cipher: Arc<Cipher>,
    pub presence: Arc<Presence>,
    /// The pieces for the next job, and the size of the chunks among them.
    job_pieces: Vec<Piece>,
    job_bytes: usize,
    jobs: Ordered<Session, Vec<Piece>>,
    /// The group that is filling.
    group: Group,
    /// How much of the source has gone by since that group began.
    group_span_bytes: u64,
    groups: Ordered<(), Vec<Frame>>,
    /// The chunks of groups that are not written yet.
    grouped: HashSet<Hash>,
    builder: Builder,
    uploader: Uploader<'a>,
    staging: Option<Staging<'a>>,
    /// The chunks of this put's batches that are not staged yet, the open one last.
    recent: VecDeque<(BatchId, HashMap<Hash, Location>)>,
    /// The batches that this try has begun, as opposed to those of earlier tries.
    own_batches: RangeTree,
    staged_batches: usize,
    /// In a dry run: some of the chunks that it would have stored.
    rehearsed: Option<HashSet<Hash>>,
    change: Change,
}

impl<'a> Packer<'a> {
    pub(crate) fn new(
        session: &'a Session,
        leases: &'a Leases,
        index: Index,
        welcome: &Welcome,
        batch_bytes: u64,
    ) -> Result<Self> {
        let workers = cores().clamp(2, 8) + 1;
        Ok(Self {
            change: Change::new(session, &index),
            uploader: Uploader::new(&session.store, leases, Allowance::Usual, batch_bytes)?
                .guarded(session.store.policy(&index.chain.levels))
                .growing(&index.chain)
                .padded(),
            scope: session.keyring.scope(),
            cipher: session.keyring.cipher_of(session.keyring.scope())?,
            staging: None,
            jobs: Ordered::new(session, workers),
            job_pieces: Vec::new(),
            job_bytes: 0,
            group: Group::default(),
            group_span_bytes: 0,
            groups: Ordered::new(&(), workers),
            grouped: HashSet::new(),
            builder: Builder::default(),
            recent: VecDeque::new(),
            own_batches: RangeTree::new(),
            staged_batches: 0,
            rehearsed: None,
            presence: Arc::new(Presence::new(Arc::clone(&index.chain), welcome)),
            session,
            leases,
            index,
        })
    }

    /// Takes over the batches of earlier tries, and keeps its own for later ones.
    pub(super) fn resumable(self) -> Result<Self> {
        Ok(Self { staging: Some(Staging::resume(self.session, self.leases)?), ..self })
    }

    /// See [`Uploader::expecting`].
    pub(crate) fn expecting(self, bytes: u64) -> Self {
        Self { uploader: self.uploader.expecting(bytes), ..self }
    }

    /// Only counts what it would store.
    pub(super) fn dry(self) -> Self {
        Self { rehearsed: Some(HashSet::new()), ..self }
    }

    /// Whether the file `name` is in another scope than the one that was entered.
    pub(crate) fn is_elsewhere(&self, name: &[u8]) -> bool {
        self.index.scopes.of(name) != self.scope
    }

    /// Goes on with the secrets for the file `name`. No file may be under way.
    pub(crate) fn enter_file(&mut self, name: &[u8]) -> Result<()> {
        self.enter(self.index.scopes.of(name))
    }

    pub(crate) fn enter(&mut self, scope: ScopeId) -> Result<()> {
        if scope == self.scope {
            return Ok(());
        }
        self.write_all()?;
        self.uploader.enter(scope)?;
        self.cipher = self.session.keyring.cipher_of(scope)?;
        self.scope = scope;
        self.index.within = scope;
        self.change.list(&Listed::Enter(scope))
    }

    /// For the scope that was entered.
    pub(crate) fn chunker(&self) -> Chunker {
        Chunker::new(Arc::clone(&self.cipher))
    }

    pub(crate) fn push(&mut self, piece: Piece) -> Result<()> {
        self.job_bytes += if let Piece::Chunk(chunk) = &piece { chunk.len() } else { 0 };
        self.job_pieces.push(piece);
        if self.job_bytes >= JOB_BYTES || self.job_pieces.len() >= JOB_PIECES {
            self.dispatch()
        } else {
            Ok(())
        }
    }

    /// Whether the vault has all of a file, and the cluster holds its blocks.
    pub(crate) fn holds_file(&self, root: &Root) -> Result<bool> {
        self.index
            .has_file(root, |hash| Ok(held_place(self.session, &self.index, &self.presence, hash)?.is_some()))
    }

    /// Takes the chunks that `chunker` can give while more bytes may follow.
    pub(crate) fn drain(&mut self, chunker: &mut Chunker) -> Result<()> {
        std::iter::from_fn(|| chunker.cut(false)).try_for_each(|chunk| self.push(Piece::Chunk(chunk)))
    }

    /// Takes all that `chunker` has, since nothing follows.
    pub(crate) fn drain_to_end(&mut self, chunker: &mut Chunker) -> Result<()> {
        std::iter::from_fn(|| chunker.cut(true)).try_for_each(|chunk| self.push(Piece::Chunk(chunk)))
    }

    /// Passes all that it has been given on to the uploader.
    fn write_all(&mut self) -> Result<()> {
        self.dispatch()?;
        while let Some(pieces) = self.jobs.pop()? {
            pieces.into_iter().try_for_each(|piece| self.take(piece))?;
        }
        self.end_group()?;
        while let Some(frames) = self.groups.pop()? {
            frames.iter().try_for_each(|frame| self.write(frame))?;
        }
        Ok(())
    }

    /// Waits until every batch is sealed.
    pub(crate) fn finish(mut self) -> Result<Change> {
        self.write_all()?;
        // A put that is sent again in one request is not worth a write to the cache.
        let is_small = self.own_batches.range_count() <= 1 && self.change.stored_bytes < SEGMENT_BYTES;
        self.uploader.end_batch()?;
        if !is_small {
            self.stage(true)?;
        }
        let uploaded = self.uploader.finish()?;
        Ok(Change {
            uploaded: uploaded.ids(),
            table: uploaded.table,
            pending_parity: uploaded.pending_parity,
            ..self.change
        })
    }

    fn dispatch(&mut self) -> Result<()> {
        let pieces = std::mem::take(&mut self.job_pieces);
        self.job_bytes = 0;
        let index = self.index.clone();
        let presence = Arc::clone(&self.presence);
        let cipher = Arc::clone(&self.cipher);
        let done = self.jobs.push(move |session| {
            let mut compressor = Compressor::default();
            let name = |piece: Piece| {
                let Piece::Chunk(chunk) = piece else { return Ok(piece) };
                let link = Link::new(cipher.name(&chunk), chunk.len() as u64);
                let stored = match held_place(session, &index, &presence, &link.hash)? {
                    Some(_) => None,
                    None if chunk.len() < CHUNK_BYTES_MIN && index.format != Format::One => {
                        Some(Stored::InGroup(chunk))
                    }
                    None => Some(Stored::Alone(compressor.single(link.hash, chunk))),
                };
                Ok(Piece::Named(link, stored))
            };
            pieces.into_iter().map(name).collect()
        })?;
        done.into_iter().flatten().try_for_each(|piece| self.take(piece))?;
        self.stage(false)
    }

    fn take(&mut self, piece: Piece) -> Result<()> {
        match piece {
            Piece::Chunk(_) => unreachable!("a worker has named every chunk"),
            Piece::Named(link, stored) => {
                match stored {
                    Some(stored) => self.store(link.hash, stored)?,
                    None => self.change.list(&Listed::ReliesOn(link.hash))?,
                }
                self.advance_span(link.bytes)?;
                self.builder.push(link)?;
            }
            Piece::Hole(bytes) => self.builder.push(Link::hole(bytes))?,
            Piece::Leaf(link) => {
                if !link.is_hole() {
                    self.change.list(&Listed::ReliesOn(link.hash))?;
                }
                self.advance_span(link.bytes)?;
                self.builder.push(link)?;
            }
            Piece::Copy(root, range) => self.builder.copy(&root, range, &self.index)?,
            Piece::End(name, mut entry, stamp) => {
                let (built, pages) = std::mem::take(&mut self.builder).finish()?;
                pages.into_iter().try_for_each(|page| self.change.list(&Listed::Page(page)))?;
                if let Content::File(root, _) = &mut entry.content {
                    *root = built;
                }
                self.change.list(&Listed::Entry(name.into(), entry, stamp))?;
            }
            Piece::Discard => self.builder = Builder::default(),
            Piece::Listed(listed) => {
                self.advance_span(if let Listed::Reused(_, entry) = &listed { entry.bytes() } else { 0 })?;
                self.change.list(&listed)?
            }
        }
        self.builder.take_pages().into_iter().try_for_each(|page| self.change.list(&Listed::Page(page)))
    }

    fn store(&mut self, hash: Hash, stored: Stored) -> Result<()> {
        match stored {
            _ if self.is_stored(hash)? => Ok(()),
            Stored::Alone(frame) => self.write(&frame),
            Stored::InGroup(chunk) => {
                if !self.group.has_room_for(&chunk) {
                    self.end_group()?;
                }
                self.grouped.insert(hash);
                self.group.push(hash, &chunk);
                Ok(())
            }
        }
    }

    /// Whether this put has come across the chunk before, or takes it from an earlier try.
    fn is_stored(&mut self, hash: Hash) -> Result<bool> {
        if let Some(rehearsed) = &mut self.rehearsed {
            if rehearsed.len() >= REHEARSED_CHUNKS_MAX {
                rehearsed.clear();
            }
            return Ok(!rehearsed.insert(hash));
        }
        if self.grouped.contains(&hash) || self.recent.iter().any(|(_, chunks)| chunks.contains_key(&hash)) {
            return Ok(true);
        }
        self.change.heals |= self.presence.has_asked() && self.index.has_chunk(&hash)?;
        match self.staging.as_ref().map_or(Ok(None), |staging| staging.find(&hash))? {
            Some((_, batch)) if self.own_batches.covers(batch) => Ok(true),
            Some((location, batch))
                if !self.presence.is_lost(location.blocks(self.session.keyring.sizes)) =>
            {
                self.change.resumed.insert(batch);
                self.change.list(&Listed::Chunk(hash, location)).map(|()| true)
            }
            _ => Ok(false),
        }
    }

    /// Counts bytes of the source, stored or not, and ends the group once they are over [`GROUP_SPAN_BYTES`].
    fn advance_span(&mut self, bytes: u64) -> Result<()> {
        self.group_span_bytes =
            if self.group.is_empty() { 0 } else { self.group_span_bytes.saturating_add(bytes) };
        if self.group_span_bytes > GROUP_SPAN_BYTES { self.end_group() } else { Ok(()) }
    }

    fn end_group(&mut self) -> Result<()> {
        let group = std::mem::take(&mut self.group);
        self.group_span_bytes = 0;
        if group.is_empty() {
            return Ok(());
        }
        let done = self.groups.push(move |()| Ok(Compressor::default().group(group)))?;
        done.iter().flatten().try_for_each(|frame| self.write(frame))
    }

    fn write(&mut self, frame: &Frame) -> Result<()> {
        frame.chunks.iter().for_each(|(hash, _)| _ = self.grouped.remove(hash));
        self.change.stored_bytes += frame.bytes.len() as u64;
        if self.rehearsed.is_some() {
            return Ok(());
        }
        if self.recent.back().is_some_and(|(_, chunks)| chunks.len() >= BATCH_CHUNKS_MAX) {
            self.uploader.end_batch()?;
        }
        let chunks = frame.write(&mut self.uploader)?;
        let Some(&(_, Location { batch, offset, stored_bytes, .. })) = chunks.first() else { return Ok(()) };
        if offset == 0 {
            self.own_batches.insert(batch.whole());
            self.recent.push_back((batch, HashMap::new()));
        }
        if let Some(staging) = &self.staging
            && (offset..offset + stored_bytes).contains(&(SEGMENT_BYTES as u32 / 2))
        {
            staging.note_open(batch)?;
        }
        self.recent.back_mut().into_iter().for_each(|(_, known)| known.extend(chunks.iter().copied()));
        chunks.into_iter().try_for_each(|(hash, location)| self.change.list(&Listed::Chunk(hash, location)))
    }

    /// Moves the places of chunks in sealed batches from memory to the cache.
    fn stage(&mut self, wait: bool) -> Result<()> {
        while let Some(batch) = self.uploader.sealed(wait)?.get(self.staged_batches).copied() {
            self.staged_batches += 1;
            let chunks = self.recent.pop_front().map(|(_, chunks)| chunks).unwrap_or_default();
            if let Some(staging) = &mut self.staging {
                staging.note_sealed(batch, &chunks)?;
                self.leases.spare(batch.batch());
            }
        }
        Ok(())
    }
}
