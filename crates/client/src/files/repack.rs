//! Choosing one place for each chunk that a prune keeps, and moving chunks out of wasteful batches.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use surety_disk::{Db, Rows, Writer};
use surety_flexlist::Hash;
use surety_parity::Levels;
use surety_sketch::{BatchId, RangeTree, ScopeId};

use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::{Allowance, Uploader, batch_blocks_min};
use crate::error::Result;
use crate::files::frame::{Compressor, Group};
use crate::files::pieces::{RANGES_MAX, batches_to_merge, close_gaps};
use crate::files::reader::Reader;
use crate::files::unpack::{FrameId, GroupCache, extract};
use crate::index::op::{Author, IndexOp, Location, Place};
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::platform::check_cancelled;
use crate::platform::tables::CHUNKS;
use crate::session::Session;

/// The scratch table of the places that are kept, in the order in which they are stored.
const PLACES: &[u8] = b"l";
/// The scratch table of the chunks that have a choice of places, in the order of the first.
const CHOICES: &[u8] = b"o";
/// Batches with less than this in use are merged.
const TINY_BYTES: u64 = 1 << 20;

/// One checkpoint brings this much of older epochs forward, or a 32nd of the vault if that is more. It needs room for that.
const STEP_BYTES: u64 = 256 << 20;
const STEPS_MAX: u64 = 32;

/// What chunks are moved for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Goal {
    Nothing,
    LessWaste,
    /// One step of bringing them under the newest keys.
    NewestEpoch,
}

pub(super) struct Packing<'a> {
    session: &'a Session,
    index: &'a Index,
    scratch: &'a Db,
    /// The blocks that the kept places lie in.
    needed: RangeTree,
    /// The batches to repack, and the bytes in use in each.
    moving: BTreeMap<BatchId, u64>,
}

/// The size up to which tiny batches of these `sizes` are merged, if any are. In a paged index, each chunk that moves
/// changes a page. So there a batch waits until the smaller ones add a quarter to it.
fn largest_to_merge(mut sizes: Vec<u64>, is_paged: bool) -> Option<u64> {
    sizes.sort_unstable();
    let mut smaller_bytes: u64 = sizes.iter().sum();
    while let Some(largest) = sizes.pop().filter(|_| !sizes.is_empty()) {
        smaller_bytes -= largest;
        if !is_paged || 4 * smaller_bytes >= largest {
            return Some(largest);
        }
    }
    None
}

impl<'a> Packing<'a> {
    /// `scratch` holds the names of the chunks to keep.
    pub(super) fn plan(
        session: &'a Session,
        index: &'a Index,
        scratch: &'a Db,
        lost: &RangeTree,
        goal: Goal,
    ) -> Result<Self> {
        let sizes = session.keyring.sizes;
        let marks = scratch.snapshot()?;
        let mut needed = RangeTree::new();
        let mut used = BTreeMap::<BatchId, u64>::new();
        let mut pinned = BTreeSet::new();
        let mut keep = |writer: &mut Writer<'_>, hash: Hash, places: &[Place]| {
            for (place @ Place { location, .. }, count) in places.iter().zip(0u32..) {
                let batch = location.batch;
                needed.insert(location.blocks(sizes));
                *used.entry(batch).or_default() += location.share();
                pinned.extend((places.len() > 1 || location.touches(sizes, lost)).then_some(batch));
                writer.put(&stored_order(PLACES, location, &hash, count), &(hash, place))?;
            }
            Ok::<_, crate::Error>(())
        };
        scratch.write(|writer| {
            for row in marks.scan::<Hash>(CHUNKS) {
                check_cancelled()?;
                let hash = row?.1;
                match &index.places(&hash)?[..] {
                    [first, _, ..] => writer.put(&stored_order(CHOICES, &first.location, &hash, 0), &hash)?,
                    places => keep(writer, hash, places)?,
                }
            }
            Ok::<_, crate::Error>(())
        })?;
        let choices = scratch.snapshot()?;
        let groups = GroupCache::new();
        scratch.write(|writer| {
            choices.scan::<Hash>(CHOICES).try_for_each(|row| {
                let hash = row?.1;
                check_cancelled()?;
                keep(writer, hash, &choose(session, &groups, &hash, index.places(&hash)?, lost)?)
            })
        })?;

        let largest = largest_batch(session, &index.chain.levels, needed.len());
        close_gaps(&mut needed, &index.chain.usable(), RANGES_MAX);
        used.retain(|batch, _| goal != Goal::Nothing && !pinned.contains(batch));
        if goal == Goal::NewestEpoch {
            let mut room_bytes = STEP_BYTES.max(used.values().sum::<u64>() / STEPS_MAX);
            used.retain(|batch, bytes| {
                let moves = batch.epoch() < session.keyring.epoch() && room_bytes > 0;
                room_bytes = room_bytes.saturating_sub(if moves { *bytes } else { 0 });
                moves
            });
            return Ok(Self { session, index, scratch, needed, moving: used });
        }
        // Merging batches that are half full or more would gain nothing.
        let half_full_bytes =
            u64::from(session.keyring.params.batch_blocks_in(needed.len())) * sizes.plain_bytes as u64 / 2;
        let mergeable =
            used.iter().filter(|(_, bytes)| **bytes < half_full_bytes).map(|(batch, bytes)| (*batch, *bytes));
        let merged = BTreeSet::from_iter(batches_to_merge(&needed, &mergeable.collect(), RANGES_MAX));
        // With parity, new batches start at a chunk's longest length, and are filled only in part.
        let tiny_bytes = if index.chain.levels.percent == 0 { TINY_BYTES } else { TINY_BYTES / 4 };
        let mut tiny = BTreeMap::<ScopeId, Vec<u64>>::new();
        for (batch, bytes) in used.iter().filter(|(_, bytes)| **bytes < tiny_bytes) {
            tiny.entry(batch.scope()).or_default().push(*bytes);
        }
        let largest_in =
            |(scope, sizes)| Some((scope, largest_to_merge(sizes, index.page_tree().is_some())?));
        let largest_tiny = BTreeMap::from_iter(tiny.into_iter().filter_map(largest_in));
        used.retain(|batch, bytes| {
            // Unused blocks are deleted where they lie. What wastes space is blocks that are used in part.
            let (ranges, blocks) = needed
                .within(batch.whole())
                .fold((0, 0), |(ranges, blocks), range| (ranges + 1, blocks + u64::from(range.len())));
            let waste = ((blocks - 1) * sizes.plain_bytes as u64).saturating_sub(*bytes);
            let is_tiny = largest_tiny.get(&batch.scope()).is_some_and(|limit| *bytes <= *limit);
            let is_too_large_for_parity = blocks > largest;
            // Over a quarter of what its blocks hold is not in use.
            let is_wasteful = 3 * waste > *bytes;
            // Many short ranges take room in the head, which lists each of them.
            let is_fragmented = ranges > 64 && blocks < 4 * ranges;
            is_tiny || merged.contains(batch) || is_too_large_for_parity || is_wasteful || is_fragmented
        });
        Ok(Self { session, index, scratch, needed, moving: used })
    }

    /// The blocks that stay where they are.
    pub(super) fn staying(&self) -> RangeTree {
        self.needed.difference(&self.moving.keys().map(|batch| batch.whole()).collect())
    }

    pub(super) fn moving_bytes(&self) -> u64 {
        self.moving.values().sum()
    }

    /// Moves the chunks, and adds every chunk's place to `body`. Returns the blocks that they lie in,
    /// and the parity that is pending for the new ones.
    pub(super) fn carry_out(
        self,
        leases: &Leases,
        body: &mut Spool<IndexOp>,
    ) -> Result<(RangeTree, PendingParity)> {
        let session = self.session;
        let mut live = self.staying();
        let rows = self.scratch.snapshot()?;
        let policy = session.store.policy(&self.index.chain.levels);
        let uploader = Uploader::new(&session.store, leases, Allowance::Usual, u64::MAX)?
            .guarded(policy)
            .growing(&self.index.chain)
            .padded();
        let mut mover = Mover { uploader, compressor: Compressor::default(), group: None };
        let mut reader = Reader::new(session, self.index);
        let mut deliver = |(hash, place): (Hash, Place), chunk: Option<Bytes>| {
            let Some(chunk) = chunk else {
                live.insert(place.location.blocks(session.keyring.sizes));
                return body.push(&IndexOp::KeptChunk(hash, place));
            };
            mover.push(&place.location, hash, &chunk, body)
        };
        for row in rows.scan::<(Hash, Place)>(PLACES) {
            let (hash, place) = row?.1;
            reader.push(
                (hash, place),
                self.moving.contains_key(&place.location.batch).then_some(hash),
                &mut deliver,
            )?;
        }
        reader.finish(&mut deliver)?;

        mover.end_group(body)?;
        let uploaded = mover.uploader.finish()?;
        let moved = uploaded.ids();
        session.challenger.require_uploaded(&moved, "the repacked blocks")?;
        Ok((live.union(&moved), uploaded.pending_parity))
    }
}

/// Stores chunks anew, each in the scope that it was in. Those that shared a frame go on sharing one, and no others.
struct Mover<'a> {
    uploader: Uploader<'a>,
    compressor: Compressor,
    /// The chunks so far of this old frame.
    group: Option<(FrameId, Group)>,
}

impl Mover<'_> {
    fn push(&mut self, old: &Location, hash: Hash, chunk: &[u8], body: &mut Spool<IndexOp>) -> Result<()> {
        let frame = FrameId::of(old);
        let may_join = |(known, group): &(FrameId, Group)| *known == frame && group.has_room_for(chunk);
        if !(old.group.is_some() && self.group.as_ref().is_some_and(may_join)) {
            self.end_group(body)?;
        }
        self.uploader.enter(old.batch.scope())?;
        self.group.get_or_insert_with(|| (frame, Group::default())).1.push(hash, chunk);
        Ok(())
    }

    fn end_group(&mut self, body: &mut Spool<IndexOp>) -> Result<()> {
        let Some((_, group)) = self.group.take() else { return Ok(()) };
        for frame in self.compressor.group(group) {
            for (hash, location) in frame.write(&mut self.uploader)? {
                body.push(&IndexOp::KeptChunk(hash, Place { location, author: Author::OWNER }))?;
            }
        }
        Ok(())
    }
}

/// A key of a scratch table that sorts by scope, and then as the chunks are stored.
fn stored_order(table: &[u8], location: &Location, hash: &Hash, count: u32) -> Vec<u8> {
    let offset = location.offset.to_be_bytes();
    let start = (location.range().start as u32).to_be_bytes();
    let scope = location.batch.scope().0.to_be_bytes();
    [table, &scope, &location.batch.to_bytes(), &offset, &start, &hash.0, &count.to_be_bytes()].concat()
}

/// The most blocks that one batch may have in a vault of `blocks`, so that parity replaces it at no extra cost.
pub(super) fn largest_batch(session: &Session, levels: &Levels, blocks: u64) -> u64 {
    session
        .store
        .policy(levels)
        .map_or(u64::MAX, |policy| policy.batch_blocks_max(blocks).max(batch_blocks_min(&session.store)))
}

/// Which of a chunk's places to keep. The first that is read and matches the chunk's name replaces all others.
/// If none does, they all stay, except those that an append key gave and that were read and did not match.
fn choose(
    session: &Session,
    groups: &GroupCache,
    hash: &Hash,
    places: Vec<Place>,
    lost: &RangeTree,
) -> Result<Vec<Place>> {
    let mut kept = Vec::new();
    for place @ Place { location, author } in &places {
        if !location.touches(session.keyring.sizes, lost) {
            let (expanded, is_read) = match groups.get(location) {
                None => {
                    let ids = RangeTree::from(location.blocks(session.keyring.sizes));
                    let plain = session.store.fetch(&ids)?;
                    (groups.expand(&session.keyring, location, &plain), plain.len() as u64 == ids.len())
                }
                cached => (cached, true),
            };
            if expanded.and_then(|expanded| extract(&session.keyring, hash, location, &expanded)).is_some() {
                return Ok(vec![Place { location: *location, author: Author::OWNER }]);
            }
            if *author != Author::OWNER && is_read {
                continue;
            }
        }
        kept.push(*place);
    }
    Ok(kept)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn in_a_paged_index_a_tiny_batch_waits_until_smaller_ones_add_a_quarter_to_it() {
        assert_eq!(largest_to_merge(vec![1000, 100, 100], true), Some(100));
        assert_eq!(largest_to_merge(vec![1000, 100, 150], true), Some(1000));
        assert_eq!(largest_to_merge(vec![1000, 100], true), None);
        assert_eq!(largest_to_merge(vec![1000, 100], false), Some(1000));
        assert_eq!(largest_to_merge(vec![1000], false), None);
    }
}
