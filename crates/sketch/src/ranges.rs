//! The range tree: a set of block ids whose size follows the number of updates, not of blocks.

mod avl;
mod codec;

use std::fmt;

pub use codec::RangesError;

use crate::{BatchId, BlockId, BlockRange, ShardId};

/// Searching for one range, or changing it, costs about as much as walking past this many.
const WALK_RANGES: usize = 16;

/// A set of block ids, held as a balanced tree of ranges with counts.
///
/// Ranges that touch are merged, so equal sets have equal ranges and equal encodings. Clones are cheap.
#[derive(Clone, Default)]
pub struct RangeTree {
    root: avl::Link,
    range_count: usize,
}

impl RangeTree {
    /// The empty set.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of blocks.
    pub fn len(&self) -> u64 {
        avl::blocks(&self.root)
    }

    /// Whether it has no blocks.
    pub fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    /// The number of ranges.
    pub fn range_count(&self) -> usize {
        self.range_count
    }

    /// The memory that it has asked for.
    #[doc(hidden)]
    pub fn heap_bytes(&self) -> usize {
        avl::heap_bytes(&self.root)
    }

    /// The ranges, in order.
    pub fn ranges(&self) -> impl Iterator<Item = BlockRange> + '_ {
        avl::Ranges::all(&self.root)
    }

    /// The ids, in order.
    pub fn ids(&self) -> impl Iterator<Item = BlockId> + '_ {
        self.ranges().flat_map(BlockRange::ids)
    }

    /// The batches that have a block in the set, in order.
    pub fn batches(&self) -> impl Iterator<Item = BatchId> + '_ {
        let mut last = None;
        self.ranges().map(BlockRange::batch).filter(move |batch| last.replace(*batch) != Some(*batch))
    }

    /// The id that has `rank` ids before it, in O(log n).
    pub fn select(&self, rank: u64) -> Option<BlockId> {
        avl::select(&self.root, rank)
    }

    /// Whether `id` is in the set.
    pub fn contains(&self, id: BlockId) -> bool {
        self.within(id.into()).next().is_some()
    }

    /// The ranges from `first` on, cut so as to start no earlier.
    pub(crate) fn onward(&self, first: BlockId) -> impl Iterator<Item = BlockRange> + '_ {
        avl::Ranges::from_first(&self.root, move |range| range.past_end() > first).map(move |range| {
            if range.first() < first { range.batch.blocks(first.index..range.end) } else { range }
        })
    }

    /// The parts of the set that lie inside `window`.
    pub fn within(&self, window: BlockRange) -> impl Iterator<Item = BlockRange> + '_ {
        self.onward(window.first())
            .take_while(move |range| range.first() < window.past_end())
            .map(move |range| range.batch.blocks(range.start..range.end.min(window.end)))
    }

    /// At most `blocks` ids, from `first` on.
    pub fn take_from(&self, first: BlockId, blocks: u64) -> Self {
        let mut left = blocks;
        self.onward(first)
            .map_while(|range| {
                let taken = left.min(range.len().into());
                left -= taken;
                (taken > 0).then(|| range.batch.blocks(range.start..range.start + taken as u32))
            })
            .collect()
    }

    /// The ids whose ranks are in `ranks`.
    pub fn slice(&self, ranks: std::ops::Range<u64>) -> Self {
        let blocks = ranks.end.saturating_sub(ranks.start);
        self.select(ranks.start).map_or_else(Self::new, |first| self.take_from(first, blocks))
    }

    /// The set, cut in order into sets of at most `blocks` ids.
    pub fn pieces(&self, blocks: u32) -> impl Iterator<Item = Self> + '_ {
        let blocks = blocks.max(1);
        (0..self.len()).step_by(blocks as usize).map(move |at| self.slice(at..at + u64::from(blocks)))
    }

    /// The set, split by shard.
    #[doc(hidden)]
    pub fn by_shard(&self) -> Vec<(ShardId, Self)> {
        let shard_at = |rank| self.select(rank).map(|id| id.batch.shard);
        if let Some(only) = shard_at(0).filter(|first| Some(*first) == shard_at(self.len() - 1)) {
            return vec![(only, self.clone())];
        }
        let ranges = Vec::from_iter(self.ranges());
        let runs = ranges.chunk_by(|a, b| a.batch.shard == b.batch.shard);
        runs.map(|run| (run[0].batch.shard, Self::from_iter(run.iter().copied()))).collect()
    }

    /// The shards that have a block in the set, in order.
    #[doc(hidden)]
    pub fn shards(&self) -> impl Iterator<Item = ShardId> + '_ {
        let first_from = |shard: u32| Some(self.onward(first_of(ShardId(shard))).next()?.batch.shard);
        std::iter::successors(first_from(0), move |last| first_from(last.0.checked_add(1)?))
    }

    /// The part of the set that is on `shard`.
    #[doc(hidden)]
    pub fn on_shard(&self, shard: ShardId) -> Self {
        self.onward(first_of(shard)).take_while(|range| range.batch.shard == shard).collect()
    }

    /// Adds an id or a range.
    pub fn insert(&mut self, range: impl Into<BlockRange>) {
        let mut range = range.into();
        if range.is_empty() {
            return;
        }
        while let Some(other) = self.first_touching(range) {
            self.detach(other);
            range = range.batch.blocks(range.start.min(other.start)..range.end.max(other.end));
        }
        self.attach(range);
    }

    /// Takes out an id or a range.
    pub fn remove(&mut self, range: impl Into<BlockRange>) {
        let range = range.into();
        if range.is_empty() {
            return;
        }
        let overlapping: Vec<BlockRange> =
            avl::Ranges::from_first(&self.root, |other| other.past_end() > range.first())
                .take_while(|other| other.first() < range.past_end())
                .collect();
        for other in overlapping {
            self.detach(other);
            self.attach(other.batch.blocks(other.start..range.start));
            self.attach(other.batch.blocks(range.end..other.end));
        }
    }

    /// Adds all of `other`.
    pub fn add(&mut self, other: &Self) {
        self.extend(other.ranges());
    }

    /// Takes out all of `other`.
    pub fn subtract(&mut self, other: &Self) {
        if self.range_count > WALK_RANGES
            && self.range_count.abs_diff(other.range_count) < self.range_count / 2
        {
            *self = avl::outside_common_runs(&self.root, &other.root).collect();
        }
        let shared: Vec<BlockRange> = self.overlaps(other).collect();
        if shared.len() * WALK_RANGES < self.range_count {
            return shared.into_iter().for_each(|range| self.remove(range));
        }
        let mut shared = shared.into_iter().peekable();
        let mut kept = Vec::new();
        for mut range in self.ranges() {
            while let Some(cut) = shared.next_if(|cut| cut.first() < range.past_end()) {
                kept.push(range.batch.blocks(range.start..cut.start));
                range.start = cut.end;
            }
            kept.push(range);
        }
        *self = Self::from_iter(kept);
    }

    /// The ids that are in either set.
    pub fn union(&self, other: &Self) -> Self {
        let (few, many) = if self.range_count <= other.range_count { (self, other) } else { (other, self) };
        let mut union = many.clone();
        union.add(few);
        union
    }

    /// The ids that are in this set and not in `other`.
    pub fn difference(&self, other: &Self) -> Self {
        let mut difference = self.clone();
        difference.subtract(other);
        difference
    }

    /// The ids that are in just one of the sets.
    #[doc(hidden)]
    pub fn symmetric_difference(&self, other: &Self) -> Self {
        self.difference(other).union(&other.difference(self))
    }

    /// The ids that are in both sets.
    pub fn intersection(&self, other: &Self) -> Self {
        self.overlaps(other).collect()
    }

    /// Whether some id is in both sets.
    pub fn intersects(&self, other: &Self) -> bool {
        self.overlaps(other).next().is_some()
    }

    /// Whether every id of this set is in `other`.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.len() <= other.len() && self.ranges().all(|range| other.covers(range))
    }

    /// Whether every id of `range` is in the set.
    pub fn covers(&self, range: BlockRange) -> bool {
        range.is_empty() || self.within(range).next() == Some(range)
    }

    /// Walks the set with fewer ranges. It searches the other, or walks that too if it is not much larger.
    fn overlaps<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = BlockRange> + 'a {
        let (few, many) = if self.range_count <= other.range_count { (self, other) } else { (other, self) };
        let is_searched = few.range_count * WALK_RANGES < many.range_count;
        let searched = is_searched.then(|| few.ranges().flat_map(|range| many.within(range)));
        let walked = (!is_searched).then(|| walk_overlaps(few.ranges(), many.ranges()));
        searched.into_iter().flatten().chain(walked.into_iter().flatten())
    }

    fn first_touching(&self, range: BlockRange) -> Option<BlockRange> {
        avl::Ranges::from_first(&self.root, |other| other.past_end() >= range.first())
            .next()
            .filter(|other| other.first() <= range.past_end())
    }

    fn attach(&mut self, range: BlockRange) {
        if !range.is_empty() {
            avl::edit(&mut self.root, range.first(), |run| {
                run.insert(run.partition_point(|other| other.first() < range.first()), range)
            });
            self.range_count += 1;
        }
    }

    fn detach(&mut self, range: BlockRange) {
        avl::edit(&mut self.root, range.first(), |run| run.retain(|other| *other != range));
        self.range_count -= 1;
    }
}

fn first_of(shard: ShardId) -> BlockId {
    BatchId { shard, uuid: [0; 16] }.block(0)
}

fn walk_overlaps(
    ours: impl Iterator<Item = BlockRange>,
    theirs: impl Iterator<Item = BlockRange>,
) -> impl Iterator<Item = BlockRange> {
    let (mut ours, mut theirs) = (ours.peekable(), theirs.peekable());
    std::iter::from_fn(move || {
        loop {
            let (a, b) = (*ours.peek()?, *theirs.peek()?);
            if a.past_end() <= b.past_end() {
                ours.next()
            } else {
                theirs.next()
            };
            if a.batch == b.batch && a.start.max(b.start) < a.end.min(b.end) {
                return Some(a.batch.blocks(a.start.max(b.start)..a.end.min(b.end)));
            }
        }
    })
}

impl<R: Into<BlockRange>> Extend<R> for RangeTree {
    fn extend<I: IntoIterator<Item = R>>(&mut self, ranges: I) {
        // Neighbours are joined here first, so a run of single ids costs one insertion.
        let mut run: Option<BlockRange> = None;
        for range in ranges.into_iter().map(Into::into) {
            match &mut run {
                Some(run) if run.past_end() == range.first() => run.end = range.end,
                _ => run.replace(range).into_iter().for_each(|ended| self.insert(ended)),
            }
        }
        run.into_iter().for_each(|ended| self.insert(ended));
    }
}

impl<R: Into<BlockRange>> FromIterator<R> for RangeTree {
    fn from_iter<I: IntoIterator<Item = R>>(ranges: I) -> Self {
        // As far as they come in order, the tree is built in one pass.
        let mut ranges =
            ranges.into_iter().map(Into::into).filter(|range: &BlockRange| !range.is_empty()).peekable();
        let mut ordered: Vec<BlockRange> = Vec::new();
        while let Some(range) =
            ranges.next_if(|range| ordered.last().is_none_or(|last| last.past_end() <= range.first()))
        {
            match ordered.last_mut() {
                Some(last) if last.past_end() == range.first() => last.end = range.end,
                _ => ordered.push(range),
            }
        }
        let mut tree = Self { root: avl::build(&ordered), range_count: ordered.len() };
        tree.extend(ranges);
        tree
    }
}

impl From<BlockRange> for RangeTree {
    fn from(range: BlockRange) -> Self {
        Self::from_iter([range])
    }
}

impl From<BlockId> for RangeTree {
    fn from(id: BlockId) -> Self {
        Self::from_iter([id])
    }
}

impl PartialEq for RangeTree {
    fn eq(&self, other: &Self) -> bool {
        // A set has one encoding, and that is quicker to make than its ranges.
        (self.len(), self.range_count) == (other.len(), other.range_count)
            && self.to_bytes() == other.to_bytes()
    }
}

impl Eq for RangeTree {}

impl fmt::Debug for RangeTree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let show = |range: BlockRange| format!("{}/{:?}", range.batch, range.indexes());
        f.debug_set().entries(self.ranges().map(show)).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordered_inserts_and_removals_leave_the_tree_balanced() {
        let batch = BatchId::from_bytes([1; 20]);
        let mut tree = RangeTree::new();
        (0..4096).for_each(|i| tree.insert(batch.block(2 * i)));
        assert!(avl::height(&tree.root) <= 11);
        tree.remove(batch.blocks(0..8000));
        assert_eq!(tree.range_count(), 96);
        assert!(avl::height(&tree.root) <= 4);
    }

    #[test]
    fn versions_of_one_set_subtract_and_encode_as_unrelated_sets_do() {
        // Some batches have one range, and some fill several runs.
        let id =
            |n: u32| BatchId::from_bytes([(n / if n < 200 { 1 } else { 100 } % 256) as u8; 20]).block(2 * n);
        let old = RangeTree::from_iter((0..1000).map(id));
        let mut new = old.clone();
        [3, 500, 999].into_iter().for_each(|n| new.remove(id(n)));
        [1000, 2000].into_iter().for_each(|n| new.insert(id(n)));
        assert_eq!(old.difference(&new), RangeTree::from_iter([3, 500, 999].map(id)));
        assert_eq!(new.difference(&old), RangeTree::from_iter([1000, 2000].map(id)));
        for set in [old, new] {
            assert_eq!(set.to_bytes(), codec::encode(set.ranges()));
        }
    }
}
