//! The shape of a protected Cartesian tree (Bender, Farach-Colton, Goodrich and Komlós).
//!
//! A set of at most β ids is a leaf. A larger one is split before the id with the least hash,
//! leaving out of the choice the β/2 ids at each end. So each leaf has β/2 to β ids, the height is
//! logarithmic in expectation, and the shape depends on nothing but the set.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Params, RangeTree};

/// One least hash is kept for this many ids, so a level of the tree costs 1/256 of a full pass.
const STRIDE_BLOCKS: u64 = 256;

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
pub(crate) fn shape(params: &Params, ids: &RangeTree) -> Vec<Span> {
    let beta = u64::from(params.beta());
    let protected = beta.div_ceil(2);
    let least =
        |ranks: Range<u64>| ids.slice(ranks.clone()).ids().map(|id| params.priority_of(id)).zip(ranks).min();
    let strides: Vec<_> = (0..ids.len() / STRIDE_BLOCKS)
        .map(|stride| least(stride * STRIDE_BLOCKS..(stride + 1) * STRIDE_BLOCKS))
        .collect();
    let pivot = |ranks: Range<u64>| {
        let first = ranks.start.div_ceil(STRIDE_BLOCKS);
        let last = ranks.end / STRIDE_BLOCKS;
        if first >= last {
            return least(ranks);
        }
        let edges = [least(ranks.start..first * STRIDE_BLOCKS), least(last * STRIDE_BLOCKS..ranks.end)];
        strides[first as usize..last as usize].iter().chain(&edges).flatten().min().copied()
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
    use crate::{BatchId, BlockId};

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
            assert_eq!(shape(&params, &ids.into_iter().collect()), expected, "beta {beta}");
        }
    }
}
