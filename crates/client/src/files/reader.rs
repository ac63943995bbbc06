//! Fetching chunks, many at once, and handing them over in order. Each has matched its name.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use quick_cache::sync::Cache;
use surety_flexlist::{Hash, Link, Root};
use surety_sketch::{RangeTree, ScopeId};
use surety_text::NextStep;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::blocks::fetch::Plain;
use crate::blocks::upload::SEGMENT_BYTES;
use crate::error::{ErrorKind, Result};
use crate::files::shared_blocks::{JobBlocks, SharedBlocks};
use crate::files::unpack::{ByExpandedBytes, FrameId, cache_of_groups, expand, extract, unpack};
use crate::index::op::Location;
use crate::index::reader::Index;
use crate::platform::ordered::Ordered;
use crate::platform::{check_cancelled, wait};
use crate::session::Session;

const JOBS_IN_FLIGHT: usize = 6;
const JOB_ITEMS: usize = 2048;
/// What a job's chunks may come to once they are decompressed.
const JOB_BYTES: u64 = 4 << 20;
/// Chunks that are rescued at once: at most 16 MiB.
const RESCUE_CHUNKS: usize = 16;

/// A chunk, and the scope that it must be in.
type Wanted = (Hash, ScopeId);
/// A wanted chunk, and the place to try first, if it has any.
type Located = (Wanted, Option<Location>);
/// What a group holds, if it could be had. The job that fetches it keeps it locked until then.
type SharedGroup = Arc<Mutex<Option<Bytes>>>;

/// How a job comes by a frame.
enum Source {
    /// It fetches the frame at this location. If that is a group, it passes it on to later jobs.
    Fetched(Location, Option<OwnedMutexGuard<Option<Bytes>>>),
    EarlierJob(SharedGroup),
}

/// Takes each tag, and its chunk if it has one that could be had.
pub(crate) type Deliver<'a, T> = &'a mut dyn FnMut(T, Option<Bytes>) -> Result<()>;

/// A queue of the caller's tags, some of which come with a chunk.
pub(crate) struct Reader<'a, T> {
    session: &'a Session,
    index: &'a Index,
    /// As in [`Index`], for the chunks that are pushed next.
    pub within: ScopeId,
    items: Vec<(T, Option<Located>)>,
    blocks: JobBlocks,
    /// The frames that those items need.
    frames: BTreeMap<FrameId, Source>,
    bytes: u64,
    groups: Cache<FrameId, SharedGroup, ByExpandedBytes>,
    shared_blocks: SharedBlocks,
    /// Blocks that the cluster cannot give now. It is asked once a chunk has a choice of places.
    avoided: Option<RangeTree>,
    jobs: Ordered<Session, Vec<(T, Option<Bytes>)>>,
}

/// A stretch of a file.
pub(crate) enum Part {
    /// These bytes of a chunk of this length.
    Chunk(Range<usize>, u64),
    Hole(u64),
    /// The file's index is broken from here on.
    Broken,
}

impl Part {
    /// The stretch's bytes, if `chunk` is the one that was asked for.
    pub(crate) fn cut(range: Range<usize>, length: u64, chunk: Option<Bytes>) -> Option<Bytes> {
        chunk
            .filter(|chunk| chunk.len() as u64 == length && range.end <= chunk.len())
            .map(|chunk| chunk.slice(range))
    }
}

impl<'a, T: Send + 'static> Reader<'a, T> {
    pub(crate) fn new(session: &'a Session, index: &'a Index) -> Self {
        Self {
            session,
            index,
            within: index.within,
            items: Vec::new(),
            blocks: JobBlocks::default(),
            frames: BTreeMap::new(),
            bytes: 0,
            groups: cache_of_groups(),
            shared_blocks: SharedBlocks::new(session.keyring.params.block_bytes()),
            avoided: None,
            jobs: Ordered::new(session, JOBS_IN_FLIGHT),
        }
    }

    pub(crate) fn push(&mut self, tag: T, chunk: Option<Hash>, deliver: Deliver<'_, T>) -> Result<()> {
        let location = chunk.map(|hash| self.locate(&hash)).transpose()?.flatten();
        let is_full = self.blocks.fetched.len()
            >= u64::from(self.session.keyring.params.blocks_in(SEGMENT_BYTES))
            || self.bytes >= JOB_BYTES;
        let is_new =
            |frames: &BTreeMap<_, _>, location: &Location| !frames.contains_key(&FrameId::of(location));
        // What adds nothing to a full job stays with it, so that jobs do not get tiny between many groups.
        let adds_more =
            location.map_or(self.bytes >= 2 * JOB_BYTES, |location| is_new(&self.frames, &location));
        if (is_full && adds_more) || self.items.len() >= JOB_ITEMS {
            self.dispatch(deliver)?;
        }
        if let Some(location) = location.filter(|location| is_new(&self.frames, location)) {
            let source = self.source_of(location);
            self.bytes += u64::from(location.expanded_bytes());
            self.frames.insert(FrameId::of(&location), source);
        }
        self.items.push((tag, chunk.map(|hash| ((hash, self.within), location))));
        Ok(())
    }

    fn source_of(&mut self, location: Location) -> Source {
        let frame = FrameId::of(&location);
        if let Some(group) = self.groups.get(&frame) {
            return Source::EarlierJob(group);
        }
        let sizes = self.session.keyring.sizes;
        if location.stored_bytes as usize <= sizes.plain_bytes / 2 {
            self.blocks.add_shared(location.blocks(sizes), &self.shared_blocks);
        } else {
            self.blocks.fetched.insert(location.blocks(sizes));
        }
        let guard = location.group.and_then(|_| {
            let group = SharedGroup::default();
            self.groups.insert(frame, Arc::clone(&group));
            group.try_lock_owned().ok()
        });
        Source::Fetched(location, guard)
    }

    /// Counts bytes that the next tag holds itself, so that they do not pile up.
    pub(crate) fn count_bytes(&mut self, bytes: u64) {
        self.bytes += bytes;
    }

    fn locate(&mut self, hash: &Hash) -> Result<Option<Location>> {
        let places = self.index.places_within(self.within, hash)?;
        if places.len() > 1 && self.avoided.is_none() {
            self.avoided =
                Some(self.session.remote.welcome().map(|welcome| welcome.lost.union(&welcome.unreachable))?);
        }
        let is_avoided = |location: &Location| {
            self.avoided.as_ref().is_some_and(|ids| location.touches(self.session.keyring.sizes, ids))
        };
        Ok(places.iter().map(|place| place.location).min_by_key(is_avoided))
    }

    /// Pushes the parts that make up the bytes `range` of a file.
    pub(crate) fn push_file(
        &mut self,
        root: &Root,
        range: Range<u64>,
        tag: fn(Part) -> T,
        deliver: Deliver<'_, T>,
    ) -> Result<()> {
        for leaf in root.slices(range, self.index) {
            let (_, link) = match leaf {
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    return self.push(tag(Part::Broken), None, deliver);
                }
                other => other?,
            };
            if link.is_hole() {
                self.push(tag(Part::Hole(link.bytes)), None, deliver)?;
            } else {
                let (Link { hash, bytes, .. }, own) = link.in_chunk();
                self.push(
                    tag(Part::Chunk(own.start as usize..own.end as usize, bytes)),
                    Some(hash),
                    deliver,
                )?;
            }
        }
        Ok(())
    }

    pub(crate) fn finish(mut self, deliver: Deliver<'_, T>) -> Result<()> {
        self.dispatch(deliver)?;
        while let Some(items) = self.jobs.pop()? {
            items.into_iter().try_for_each(|(tag, chunk)| deliver(tag, chunk))?;
        }
        Ok(())
    }

    fn dispatch(&mut self, deliver: Deliver<'_, T>) -> Result<()> {
        let items = std::mem::take(&mut self.items);
        let blocks = std::mem::take(&mut self.blocks);
        let frames = std::mem::take(&mut self.frames);
        let checkpoint = self.index.chain.checkpoint;
        self.bytes = 0;
        let done = self.jobs.push(move |session| {
            let frames = expand_all(session, frames, blocks.fetch(&session.store)?)?;
            let mut chunks = Vec::new();
            let mut failed = Vec::new();
            // An image has several parts of one chunk in a row.
            let mut verified = HashMap::new();
            for (tag, located) in items {
                let chunk = located.and_then(|((hash, _), location)| {
                    let location = location?;
                    let frame = frames.get(&FrameId::of(&location))?;
                    verified
                        .entry(hash)
                        .or_insert_with(|| extract(&session.keyring, &hash, &location, frame))
                        .clone()
                });
                failed.extend(located.filter(|_| chunk.is_none()).map(|(wanted, _)| (chunks.len(), wanted)));
                chunks.push((tag, chunk));
            }
            if !failed.is_empty() {
                let index = session.indexer.catch_up()?;
                for group in failed.chunks(RESCUE_CHUNKS) {
                    for ((at, _), chunk) in group.iter().zip(rescue(session, &index, group, checkpoint)?) {
                        chunks[*at].1 = chunk;
                    }
                }
            }
            Ok(chunks)
        })?;
        done.into_iter().flatten().try_for_each(|(tag, chunk)| deliver(tag, chunk))
    }
}

/// Expands those of a job's frames that can be had. It hands its own groups on before it waits for those of earlier
/// jobs, so that later jobs are not held up.
fn expand_all(
    session: &Session,
    sources: BTreeMap<FrameId, Source>,
    plain: Plain,
) -> Result<BTreeMap<FrameId, Bytes>> {
    let mut frames = BTreeMap::new();
    let mut awaited = Vec::new();
    for (frame, source) in sources {
        match source {
            Source::Fetched(location, guard) => {
                let expanded = expand(&session.keyring, &location, &plain);
                guard.into_iter().for_each(|mut shared| shared.clone_from(&expanded));
                frames.extend(expanded.map(|bytes| (frame, bytes)));
            }
            Source::EarlierJob(group) => awaited.push((frame, group)),
        }
    }
    for (frame, group) in awaited {
        frames.extend(wait(group.lock())?.clone().map(|bytes| (frame, bytes)));
    }
    Ok(frames)
}

/// Looks for chunks in all their places as of the newest head, and then in the sketch.
fn rescue(
    session: &Session,
    index: &Index,
    wanted: &[(usize, Wanted)],
    checkpoint: u64,
) -> Result<Vec<Option<Bytes>>> {
    let places = wanted
        .iter()
        .map(|(_, (hash, scope))| index.places_within(*scope, hash))
        .collect::<Result<Vec<_>>>()?;
    if index.chain.checkpoint != checkpoint && index.unreadable.is_empty() && places.iter().any(Vec::is_empty)
    {
        return ErrorKind::Expired
            .fail(format!("a prune dropped this version while it was being read; see {}", NextStep::Log));
    }
    let mut chunks = vec![None; wanted.len()];
    // Each chunk's first place is tried, then its second, and so on. Only then are lost blocks rebuilt,
    // in the same order.
    let ranks = 0..places.iter().map(Vec::len).max().unwrap_or(0);
    for (mend, rank) in [false, true].into_iter().flat_map(|mend| ranks.clone().map(move |rank| (mend, rank)))
    {
        let tries = Vec::from_iter(
            (0..wanted.len())
                .filter(|at| chunks[*at].is_none())
                .filter_map(|at| Some((at, places[at].get(rank)?.location))),
        );
        let ids = tries.iter().map(|(_, location)| location.blocks(session.keyring.sizes)).collect();
        let mut plain = session.store.fetch(&ids)?;
        if mend {
            session.rescuer.fill_in(&ids, &mut plain)?;
        }
        tries.iter().for_each(|(at, location)| {
            chunks[*at] = unpack(&session.keyring, &wanted[*at].1.0, location, &plain)
        });
    }
    Ok(chunks)
}

/// The bytes `range` of a file, which must be few.
pub(crate) fn read_range(
    session: &Session,
    index: &Index,
    root: &Root,
    range: Range<u64>,
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream(session, index, root, range, &mut |piece| {
        bytes.extend_from_slice(&piece);
        Ok(())
    })?;
    Ok(bytes)
}

/// The bytes of a hole, in pieces.
pub(crate) fn zeros(bytes: u64) -> impl Iterator<Item = Bytes> {
    static ZEROS: [u8; 1 << 18] = [0; 1 << 18];
    let piece = move |at: u64| Bytes::from_static(&ZEROS[..(bytes - at).min(ZEROS.len() as u64) as usize]);
    (0..bytes).step_by(ZEROS.len()).map(piece)
}

/// Gives `sink` the bytes `range` of a file, up to the first that cannot be had.
pub(crate) fn stream(
    session: &Session,
    index: &Index,
    root: &Root,
    range: Range<u64>,
    sink: &mut dyn FnMut(Bytes) -> Result<()>,
) -> Result<()> {
    let mut reader = Reader::new(session, index);
    let mut offset = range.start;
    let damaged = |offset| {
        ErrorKind::Damaged.because(format!(
            "it is damaged from byte {offset} on; run {}, and put the original again if there is one",
            NextStep::Audit
        ))
    };
    let mut deliver = |part, chunk| match part {
        Part::Chunk(range, length) => {
            let bytes = Part::cut(range, length, chunk).ok_or_else(|| damaged(offset))?;
            offset += bytes.len() as u64;
            sink(bytes)
        }
        Part::Hole(bytes) => {
            offset += bytes;
            zeros(bytes).try_for_each(|piece| check_cancelled().and_then(|()| sink(piece)))
        }
        Part::Broken => Err(damaged(offset)),
    };
    reader.push_file(root, range, std::convert::identity, &mut deliver)?;
    reader.finish(&mut deliver)
}
