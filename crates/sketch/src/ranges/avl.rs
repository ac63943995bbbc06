//! An AVL tree of disjoint ranges, in which each node knows how many blocks are under it.
//!
//! Its height is at most 1.44·log₂ n, so the recursion here is shallow whatever the ids are.

use std::cmp::Ordering;

use crate::{BlockId, BlockRange};

pub(super) type Link = Option<Box<Node>>;

#[derive(Clone)]
pub(super) struct Node {
    range: BlockRange,
    height: u8,
    blocks: u64,
    children: [Link; 2],
}

const LEFT: usize = 0;
const RIGHT: usize = 1;

pub(super) fn blocks(link: &Link) -> u64 {
    link.as_ref().map_or(0, |node| node.blocks)
}

pub(super) fn height(link: &Link) -> u8 {
    link.as_ref().map_or(0, |node| node.height)
}

impl Node {
    fn recount(&mut self) {
        let [left, right] = &self.children;
        self.height = 1 + height(left).max(height(right));
        self.blocks = blocks(left) + u64::from(self.range.len()) + blocks(right);
    }

    /// Makes the child on `side` the root of this subtree.
    fn lift(self: &mut Box<Self>, side: usize) {
        if let Some(mut child) = self.children[side].take() {
            self.children[side] = child.children[1 - side].take();
            self.recount();
            std::mem::swap(self, &mut child);
            self.children[1 - side] = Some(child);
            self.recount();
        }
    }

    fn rebalance(self: &mut Box<Self>) {
        let [left, right] = self.children.each_ref().map(height);
        if left.abs_diff(right) < 2 {
            return self.recount();
        }
        let tall = if left > right { LEFT } else { RIGHT };
        if let Some(child) = &mut self.children[tall]
            && height(&child.children[1 - tall]) > height(&child.children[tall])
        {
            child.lift(1 - tall);
        }
        self.lift(tall);
    }
}

/// Adds a range that overlaps none in the tree.
pub(super) fn insert(link: &mut Link, range: BlockRange) {
    match link {
        None => {
            let blocks = range.len().into();
            *link = Some(Box::new(Node { range, height: 1, blocks, children: [None, None] }));
        }
        Some(node) => {
            insert(&mut node.children[usize::from(range.first() > node.range.first())], range);
            node.rebalance();
        }
    }
}

/// Takes out the range that starts at `first`.
pub(super) fn remove(link: &mut Link, first: BlockId) {
    let Some(node) = link else { return };
    match first.cmp(&node.range.first()) {
        Ordering::Less => remove(&mut node.children[LEFT], first),
        Ordering::Greater => remove(&mut node.children[RIGHT], first),
        Ordering::Equal => match Ranges::all(&node.children[RIGHT]).next() {
            Some(successor) => {
                remove(&mut node.children[RIGHT], successor.first());
                node.range = successor;
            }
            None => {
                *link = node.children[LEFT].take();
                return;
            }
        },
    }
    node.rebalance();
}

/// The block that has `rank` blocks before it.
pub(super) fn select(mut link: &Link, mut rank: u64) -> Option<BlockId> {
    while let Some(node) = link {
        let Some(inside) = rank.checked_sub(blocks(&node.children[LEFT])) else {
            link = &node.children[LEFT];
            continue;
        };
        let Some(after) = inside.checked_sub(node.range.len().into()) else {
            return Some(node.range.batch.block(node.range.start + inside as u32));
        };
        (link, rank) = (&node.children[RIGHT], after);
    }
    None
}

/// An in-order walk.
pub(super) struct Ranges<'a>(Vec<&'a Node>);

impl<'a> Ranges<'a> {
    pub(super) fn all(link: &'a Link) -> Self {
        Self::from_first(link, |_| true)
    }

    /// Starts at the first range for which `reached` holds; it must hold for all later ones too.
    pub(super) fn from_first(link: &'a Link, reached: impl Fn(BlockRange) -> bool) -> Self {
        let mut walk = Self(Vec::with_capacity(height(link).into()));
        walk.descend(link, reached);
        walk
    }

    fn descend(&mut self, mut link: &'a Link, reached: impl Fn(BlockRange) -> bool) {
        while let Some(node) = link {
            if reached(node.range) {
                self.0.push(node);
                link = &node.children[LEFT];
            } else {
                link = &node.children[RIGHT];
            }
        }
    }
}

impl Iterator for Ranges<'_> {
    type Item = BlockRange;

    fn next(&mut self) -> Option<BlockRange> {
        let node = self.0.pop()?;
        self.descend(&node.children[RIGHT], |_| true);
        Some(node.range)
    }
}
