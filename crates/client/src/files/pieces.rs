//! Keeping a vault within the number of live ranges that a checkpoint's head can list.
//!
//! Each hole that a prune punches adds a range, and so does each batch. Where there would be too many, the
//! smallest holes are not punched, and the smallest batches are merged.

use std::collections::BTreeMap;

use surety_protocol::Head;
use surety_sketch::{BatchId, BlockRange, RangeTree};

/// What a prune leaves at most. The rest is room for about 16,000 puts.
pub(super) const RANGES_MAX: usize = Head::LIVE_RANGES_MAX / 8 * 7;

/// Adds to `needed` the smallest gaps that are still `live`, until it has at most `ranges_max` ranges or no more gaps.
pub(super) fn close_gaps(needed: &mut RangeTree, live: &RangeTree, ranges_max: usize) {
    let Some(surplus @ 1..) = needed.range_count().checked_sub(ranges_max) else { return };
    let neighbours =
        needed.ranges().zip(needed.ranges().skip(1)).filter(|(one, next)| one.batch() == next.batch());
    let gaps = neighbours.map(|(one, next)| one.batch().blocks(one.indexes().end..next.indexes().start));
    let mut gaps: Vec<BlockRange> = gaps.filter(|gap| live.covers(*gap)).collect();
    gaps.sort_by_key(|gap| gap.len());
    needed.extend(gaps.into_iter().take(surplus));
}

/// Of the `movable` batches, with their bytes, the cheapest ones without which `staying` has at most `ranges_max` ranges.
pub(super) fn batches_to_merge(
    staying: &RangeTree,
    movable: &BTreeMap<BatchId, u64>,
    ranges_max: usize,
) -> Vec<BatchId> {
    let Some(mut surplus @ 1..) = staying.range_count().checked_sub(ranges_max) else { return Vec::new() };
    let ranges_in = |batch: &BatchId| staying.within(batch.whole()).count();
    let mut batches = Vec::from_iter(movable.iter().map(|(batch, bytes)| (*batch, *bytes, ranges_in(batch))));
    batches.retain(|(_, _, ranges)| *ranges > 0);
    batches.sort_by_key(|(_, bytes, ranges)| bytes / *ranges as u64);
    let is_needed = |(_, _, ranges): &(BatchId, u64, usize)| {
        let before = surplus;
        surplus = surplus.saturating_sub(*ranges);
        before > 0
    };
    batches.into_iter().take_while(is_needed).map(|(batch, ..)| batch).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn batch(n: u8) -> BatchId {
        BatchId::from_bytes([n; 20])
    }

    #[test]
    fn only_as_many_of_the_smallest_live_gaps_are_closed_as_must_be() {
        let ranges = [0..1, 2..3, 9..10, 12..13, 14..15];
        let needed = RangeTree::from_iter(ranges.map(|range| batch(1).blocks(range)));
        let live = RangeTree::from_iter([batch(1).blocks(0..13), batch(1).blocks(14..20)]);
        let closed = |ranges_max| {
            let mut closed = needed.clone();
            close_gaps(&mut closed, &live, ranges_max);
            Vec::from_iter(closed.ranges().map(BlockRange::indexes))
        };
        assert_eq!(closed(5).len(), 5);
        assert_eq!(closed(3), [0..3, 9..13, 14..15]);
        assert_eq!(closed(1), [0..13, 14..15]);
    }

    #[test]
    fn a_prune_of_half_a_million_holes_fits_in_a_head() {
        let mut needed = RangeTree::from_iter((0..500_000).map(|n| batch((n / 50_000) as u8).block(2 * n)));
        close_gaps(&mut needed, &(0..10).map(|n| batch(n).whole()).collect(), RANGES_MAX);
        assert_eq!((needed.range_count(), needed.len()), (RANGES_MAX, 650_000));
    }

    #[test]
    fn the_batches_that_cost_least_for_each_range_are_merged() {
        let mut staying = RangeTree::from_iter((1..=4).map(|n| batch(n).block(0)));
        staying.extend([2, 4].map(|index| batch(3).block(index)));
        let movable = BTreeMap::from([(batch(1), 50), (batch(2), 10), (batch(3), 60), (batch(9), 1)]);
        assert_eq!(batches_to_merge(&staying, &movable, 6), []);
        assert_eq!(batches_to_merge(&staying, &movable, 5), [batch(2)]);
        assert_eq!(batches_to_merge(&staying, &movable, 3), [batch(2), batch(3)]);
    }
}
