//! The shape of a protected Cartesian tree (Bender, Farach-Colton, Goodrich and Komlós).
//!
//! A set of at most β ids is a leaf. A larger one is split before the id with the least hash,
//! leaving out of the choice the β/2 ids at each end. So each leaf has β/2 to β ids, the height is
//! logarithmic in expectation, and the shape depends on nothing but the set.

use std::collections::HashMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{BlockId, BlockRange, Params, RangeTree};

/// One least hash is kept for each stride: the ids of one range whose indexes differ only in their last eight bits.
const STRIDE_BLOCKS: u32 = 256;
/// A shorter stride is hashed again, which takes no longer than looking it up.
const REMEMBERED_BLOCKS_MIN: u32 = 8;

/// The least hash of some ids, and the rank of the id that has it.
type Least = (u64, u64);

/// What the last shape found in each stride, so that the next hashes only those that have changed.
#[derive(Debug, Default)]
pub(crate) struct Strides {
    known: HashMap<BlockRange, Least>,
}

fn least_of(params: &Params, ids: impl Iterator<Item = BlockId>, first_rank: u64) -> Option<Least> {
    ids.map(|id| params.priority_of(id)).zip(first_rank..).min()
}

fn strides_of(range: BlockRange) -> impl Iterator<Item = BlockRange> {
    let from = move |start: u32| {
        let end = (start / STRIDE_BLOCKS + 1).saturating_mul(STRIDE_BLOCKS).min(range.end);
        (start < range.end).then(|| range.batch.blocks(start..end))
    };
    std::iter::successors(from(range.start), move |last| from(last.end))
}

impl Strides {
    /// The ranks of each stride of `ids`, and its least hash. `hash` gives that for a stride that is new.
    fn update(
        &mut self,
        ids: &RangeTree,
        mut hash: impl FnMut(BlockRange) -> Option<Least>,
    ) -> Vec<(Range<u64>, Least)> {
        let known = std::mem::take(&mut self.known);
        let mut strides = Vec::new();
        let mut rank = 0;
        for stride in ids.ranges().flat_map(strides_of) {
            let Some((least, offset)) = known.get(&stride).copied().or_else(|| hash(stride)) else {
                continue;
            };
            if stride.len() >= REMEMBERED_BLOCKS_MIN {
                self.known.insert(stride, (least, offset));
            }
            strides.push((rank..rank + u64::from(stride.len()), (least, rank + offset)));
            rank += u64::from(stride.len());
        }
        strides
    }
}

/// Whether a node of the IBLT tree is built from blocks or from other nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeKind {
    /// It covers at most β blocks, and repair peels it.
    Leaf,
    /// It is the combination of its two children.
    Inner,
}

/// One node of a shape.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    /// Whether it has children.
    pub kind: NodeKind,
    /// The ranks, in the whole set, of the ids under it.
    pub ranks: Range<u64>,
}

/// The nodes of the tree over `ids`, each after its children.
pub(crate) fn shape(params: &Params, ids: &RangeTree, strides: &mut Strides) -> Vec<Span> {
    let beta = u64::from(params.beta());
    let protected = beta.div_ceil(2);
    let strides = strides.update(ids, |stride| least_of(params, stride.ids(), 0));
    let least = |ranks: Range<u64>| least_of(params, ids.slice(ranks.clone()).ids(), ranks.start);
    let pivot = |ranks: Range<u64>| {
        let first = strides.partition_point(|(stride, _)| stride.start < ranks.start);
        let last = strides.partition_point(|(stride, _)| stride.end <= ranks.end);
        if first >= last {
            return least(ranks);
        }
        let edges = [least(ranks.start..strides[first].0.start), least(strides[last - 1].0.end..ranks.end)];
        strides[first..last].iter().map(|(_, least)| *least).chain(edges.into_iter().flatten()).min()
    };

    let mut spans = Vec::new();
    let mut pending: Vec<Range<u64>> = (!ids.is_empty()).then(|| 0..ids.len()).into_iter().collect();
    while let Some(ranks) = pending.pop() {
        let mut kind = NodeKind::Leaf;
        if ranks.end - ranks.start > beta
            && let Some((_, rank)) = pivot(ranks.start + protected..ranks.end - protected + 1)
        {
            kind = NodeKind::Inner;
            pending.extend([ranks.start..rank, rank..ranks.end]);
        }
        spans.push(Span { kind, ranks });
    }
    spans.reverse();
    spans
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::BatchId;

    /// The definition, written down directly.
    fn by_definition(params: &Params, ids: &[BlockId], offset: u64, spans: &mut Vec<Span>) {
        let half = params.beta().div_ceil(2) as usize;
        let mut kind = NodeKind::Leaf;
        if ids.len() > params.beta() as usize {
            let at = (half..=ids.len() - half).min_by_key(|at| params.priority_of(ids[*at])).unwrap();
            by_definition(params, &ids[..at], offset, spans);
            by_definition(params, &ids[at..], offset + at as u64, spans);
            kind = NodeKind::Inner;
        }
        spans.push(Span { kind, ranks: offset..offset + ids.len() as u64 });
    }

    #[test]
    fn the_strided_search_gives_the_defined_shape() {
        for (beta, blocks) in [(2, 40), (7, 900), (64, 3000), (600, 5000), (64, 64), (64, 65)] {
            let params = Params::new(1024, 4, beta, u64::from(beta)).unwrap();
            let ids: Vec<BlockId> =
                (0..blocks).map(|i| BatchId::from_bytes([(i / 700) as u8; 20]).block(i + i / 9)).collect();
            let mut expected = Vec::new();
            by_definition(&params, &ids, 0, &mut expected);
            assert_eq!(
                shape(&params, &ids.into_iter().collect(), &mut Strides::default()),
                expected,
                "beta {beta}"
            );
        }
    }

    #[test]
    fn a_change_hashes_only_the_strides_that_it_touches_and_gives_the_same_shape() {
        let params = Params::new(1024, 4, 600, 1).unwrap();
        let batch = |n: u8| BatchId::from_bytes([n; 20]);
        let mut ids = RangeTree::from_iter((1..=20).map(|n| batch(n).blocks(0..1000)));
        let mut strides = Strides::default();
        shape(&params, &ids, &mut strides);
        ids.remove(batch(3).block(300));
        ids.insert(batch(0).blocks(0..10));

        let mut hashed = 0;
        strides.update(&ids, |stride| {
            hashed += stride.len();
            least_of(&params, stride.ids(), 0)
        });
        assert_eq!(hashed, 255 + 10);
        let mut expected = Vec::new();
        by_definition(&params, &Vec::from_iter(ids.ids()), 0, &mut expected);
        assert_eq!(shape(&params, &ids, &mut strides), expected);
    }
}
