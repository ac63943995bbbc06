//! An AVL tree of disjoint ranges. Each node holds a short run of them, encoded, and knows how
//! many blocks are under it.
//!
//! Its height is at most 1.44·log₂ n, so the recursion here is shallow whatever the ids are. Clones share their
//! nodes until they change them.

use std::sync::Arc;

use super::codec::{Decoder, encode};
use crate::{BlockId, BlockRange};

/// A node's 88 bytes are shared by up to this many ranges. A change encodes them all again.
pub(super) const RUN_RANGES_MAX: usize = 32;

pub(super) type Link = Option<Arc<TreeNode>>;

#[derive(Clone)]
pub(super) struct TreeNode {
    run: Run,
    height: u8,
    blocks: u64,
    children: [Link; 2],
}

/// One range or more, in order.
#[derive(Clone)]
pub(super) struct Run {
    pub bytes: Box<[u8]>,
    pub last: BlockRange,
    pub blocks: u64,
}

impl Run {
    fn of(ranges: &[BlockRange]) -> Option<Self> {
        let blocks = ranges.iter().map(|range| u64::from(range.len())).sum();
        Some(Self { last: *ranges.last()?, bytes: encode(ranges.iter().copied()).into(), blocks })
    }

    fn ranges(&self) -> Decoder<'_> {
        Decoder::new(&self.bytes)
    }
}

const LEFT: usize = 0;
const RIGHT: usize = 1;

pub(super) fn blocks(link: &Link) -> u64 {
    link.as_ref().map_or(0, |node| node.blocks)
}

pub(super) fn height(link: &Link) -> u8 {
    link.as_ref().map_or(0, |node| node.height)
}

impl TreeNode {
    fn recount(&mut self) {
        let [left, right] = &self.children;
        self.height = 1 + height(left).max(height(right));
        self.blocks = blocks(left) + self.run.blocks + blocks(right);
    }

    /// Makes the child on `side` the root of this subtree.
    fn lift(&mut self, side: usize) {
        if let Some(mut shared) = self.children[side].take() {
            let child = Arc::make_mut(&mut shared);
            self.children[side] = child.children[1 - side].take();
            self.recount();
            std::mem::swap(self, child);
            self.children[1 - side] = Some(shared);
            self.recount();
        }
    }

    fn rebalance(&mut self) {
        let [left, right] = self.children.each_ref().map(height);
        if left.abs_diff(right) < 2 {
            return self.recount();
        }
        let tall = if left > right { LEFT } else { RIGHT };
        if let Some(child) = &mut self.children[tall]
            && height(&child.children[1 - tall]) > height(&child.children[tall])
        {
            Arc::make_mut(child).lift(1 - tall);
        }
        self.lift(tall);
    }
}

/// Lets `change` alter the run in which a range that starts at `first` is, or belongs.
pub(super) fn edit(link: &mut Link, first: BlockId, change: impl FnOnce(&mut Vec<BlockRange>)) {
    let mut ranges = Vec::with_capacity(RUN_RANGES_MAX + 1);
    let Some(node) = link.as_mut().map(Arc::make_mut) else {
        change(&mut ranges);
        return Run::of(&ranges).into_iter().for_each(|run| push_first(link, run));
    };
    if first > node.run.last.first() && node.children[RIGHT].is_some() {
        edit(&mut node.children[RIGHT], first, change);
    } else if node.children[LEFT].is_some() && node.run.ranges().next().is_some_and(|own| first < own.first())
    {
        edit(&mut node.children[LEFT], first, change);
    } else {
        ranges.extend(node.run.ranges());
        change(&mut ranges);
        if ranges.len() > RUN_RANGES_MAX {
            let upper = ranges.split_off(ranges.len() / 2);
            Run::of(&upper).into_iter().for_each(|run| push_first(&mut node.children[RIGHT], run));
        }
        match Run::of(&ranges).or_else(|| pop_first(&mut node.children[RIGHT])) {
            Some(run) => node.run = run,
            None => {
                *link = node.children[LEFT].take();
                return;
            }
        }
    }
    node.rebalance();
}

/// The tree of ranges that are in order, and neither overlap nor touch, in O(n).
pub(super) fn build(ranges: &[BlockRange]) -> Link {
    let (left, rest) = ranges.split_at(ranges.len().div_ceil(RUN_RANGES_MAX) / 2 * RUN_RANGES_MAX);
    let (own, right) = rest.split_at(rest.len().min(RUN_RANGES_MAX));
    let mut node =
        TreeNode { run: Run::of(own)?, height: 0, blocks: 0, children: [build(left), build(right)] };
    node.recount();
    Some(Arc::new(node))
}

/// The tree of the next `count` runs, which are in order.
pub(super) fn join(runs: &mut impl Iterator<Item = Run>, count: usize) -> Link {
    let right_count = count.checked_sub(1)? / 2;
    let left = join(runs, count / 2);
    let mut node =
        TreeNode { run: runs.next()?, height: 0, blocks: 0, children: [left, join(runs, right_count)] };
    node.recount();
    Some(Arc::new(node))
}

fn push_first(link: &mut Link, run: Run) {
    match link.as_mut().map(Arc::make_mut) {
        None => {
            *link = Some(Arc::new(TreeNode { blocks: run.blocks, run, height: 1, children: [None, None] }))
        }
        Some(node) => {
            push_first(&mut node.children[LEFT], run);
            node.rebalance();
        }
    }
}

fn pop_first(link: &mut Link) -> Option<Run> {
    let node = Arc::make_mut(link.as_mut()?);
    if let Some(run) = pop_first(&mut node.children[LEFT]) {
        node.rebalance();
        return Some(run);
    }
    let TreeNode { run, children: [_, right], .. } = Arc::unwrap_or_clone(link.take()?);
    *link = right;
    Some(run)
}

/// The block that has `rank` blocks before it.
pub(super) fn select(mut link: &Link, mut rank: u64) -> Option<BlockId> {
    while let Some(node) = link {
        let Some(mut inside) = rank.checked_sub(blocks(&node.children[LEFT])) else {
            link = &node.children[LEFT];
            continue;
        };
        let Some(after) = inside.checked_sub(node.run.blocks) else {
            for range in node.run.ranges() {
                if inside < u64::from(range.len()) {
                    return Some(range.batch.block(range.start + inside as u32));
                }
                inside -= u64::from(range.len());
            }
            return None;
        };
        link = &node.children[RIGHT];
        rank = after;
    }
    None
}

/// The runs, in order.
fn runs(link: &Link) -> Vec<&Run> {
    fn collect<'a>(link: &'a Link, runs: &mut Vec<&'a Run>) {
        if let Some(node) = link {
            collect(&node.children[LEFT], runs);
            runs.push(&node.run);
            collect(&node.children[RIGHT], runs);
        }
    }
    let mut runs = Vec::new();
    collect(link, &mut runs);
    runs
}

/// The ranges of `ours`, less the runs that `theirs` has too. Two versions of one set have most in common.
pub(super) fn outside_common_runs<'a>(
    ours: &'a Link,
    theirs: &'a Link,
) -> impl Iterator<Item = BlockRange> + 'a {
    let mut theirs = runs(theirs).into_iter().peekable();
    let is_own = move |run: &&Run| {
        while theirs.next_if(|other| other.last.first() < run.last.first()).is_some() {}
        theirs.peek().is_none_or(|other| other.bytes != run.bytes)
    };
    runs(ours).into_iter().filter(is_own).flat_map(Run::ranges)
}

/// As [`encode`] for all ranges. A run that shares no batch with its neighbours is encoded already.
pub(super) fn to_bytes(link: &Link) -> Vec<u8> {
    let mut bytes = Vec::new();
    for joined in runs(link).chunk_by(|run, next| next.bytes.starts_with(&run.last.batch.to_bytes())) {
        match joined {
            [run] => bytes.extend_from_slice(&run.bytes),
            _ => bytes.extend(encode(joined.iter().flat_map(|run| run.ranges()))),
        }
    }
    bytes
}

/// The memory that the nodes have asked for.
pub(super) fn heap_bytes(link: &Link) -> usize {
    link.as_ref().map_or(0, |node| {
        size_of::<(TreeNode, [usize; 2])>()
            + node.run.bytes.len()
            + node.children.iter().map(heap_bytes).sum::<usize>()
    })
}

/// An in-order walk.
pub(super) struct Ranges<'a> {
    first: Option<BlockRange>,
    run: Decoder<'a>,
    /// The subtree that comes after `run`, and then the nodes on the way up.
    next: &'a Link,
    above: Vec<&'a TreeNode>,
}

impl<'a> Ranges<'a> {
    pub(super) fn all(link: &'a Link) -> Self {
        Self { first: None, run: Decoder::default(), next: link, above: Vec::new() }
    }

    /// Starts at the first range for which `reached` holds; it must hold for all later ones too.
    pub(super) fn from_first(link: &'a Link, reached: impl Fn(BlockRange) -> bool) -> Self {
        let mut walk = Self::all(link);
        walk.first = walk.next_run(&reached).and_then(|()| walk.run.find(|range| reached(*range)));
        walk
    }

    fn next_run(&mut self, reached: impl Fn(BlockRange) -> bool) -> Option<()> {
        let mut found = None;
        while let Some(node) = self.next {
            if reached(node.run.last) {
                self.above.extend(found.replace(&**node));
                self.next = &node.children[LEFT];
            } else {
                self.next = &node.children[RIGHT];
            }
        }
        let node = found.or_else(|| self.above.pop())?;
        (self.run, self.next) = (node.run.ranges(), &node.children[RIGHT]);
        Some(())
    }
}

impl Iterator for Ranges<'_> {
    type Item = BlockRange;

    fn next(&mut self) -> Option<BlockRange> {
        self.first
            .take()
            .or_else(|| self.run.next())
            .or_else(|| self.next_run(|_| true).and_then(|()| self.run.next()))
    }
}
