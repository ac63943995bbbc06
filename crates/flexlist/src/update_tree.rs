//! The balanced update tree of Zhang and Blanton: how a sequence differs from its *base*.
//!
//! It has a node for each range that was inserted, deleted or modified, and none for the rest. A node keeps its
//! place in the base, so an insertion changes only the offsets on one path. Each operation cuts the AVL tree at
//! the ends of its range and joins it again, in O(log n) besides the nodes that it drops.

use std::ops::Range;

use crate::ListError;

/// Where a range's content is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// In the base, from this place on.
    Base(u64),
    /// An update brought it.
    Update {
        /// The address that the update was given, plus the range's distance from the update's start.
        address: u64,
        /// Higher than that of all that it has modified, and 0 after an insertion or a flush.
        version: u32,
    },
}

/// A range of the sequence as it is now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Extent {
    /// Where it is.
    pub range: Range<u64>,
    /// What it holds.
    pub source: Source,
}

/// Puts `length` units of new content in place of `replaced` units of the base, from `base_start` on.
/// An insertion replaces nothing, and a deletion has no length.
#[derive(Clone, Copy, Debug)]
struct Update {
    base_start: u64,
    replaced: u64,
    length: u64,
    address: u64,
    version: u32,
}

impl Update {
    fn growth(&self) -> i64 {
        self.length as i64 - self.replaced as i64
    }

    fn cut(self, length: u64) -> (Self, Self) {
        let replaced = self.replaced.min(length);
        let rest = Self {
            base_start: self.base_start + replaced,
            replaced: self.replaced - replaced,
            length: self.length - length,
            address: self.address.wrapping_add(length),
            version: self.version,
        };
        (Self { replaced, length, ..self }, rest)
    }
}

type Tree = Option<Box<Node>>;

#[derive(Clone, Debug)]
struct Node {
    update: Update,
    /// By how much the updates in this subtree move all that comes after them.
    offset: i64,
    height: u8,
    left: Tree,
    right: Tree,
}

fn offset(tree: &Tree) -> i64 {
    tree.as_ref().map_or(0, |node| node.offset)
}

fn height(tree: &Tree) -> u8 {
    tree.as_ref().map_or(0, |node| node.height)
}

fn node(left: Tree, update: Update, right: Tree) -> Box<Node> {
    let offset = offset(&left) + update.growth() + offset(&right);
    Box::new(Node { update, offset, height: 1 + height(&left).max(height(&right)), left, right })
}

/// For subtrees whose heights differ by at most 2.
fn balanced(left: Tree, update: Update, right: Tree) -> Box<Node> {
    match (left, right) {
        (Some(tall), right) if tall.height > height(&right) + 1 => match (tall.left, tall.right) {
            (outer, Some(inner)) if inner.height > height(&outer) => node(
                Some(node(outer, tall.update, inner.left)),
                inner.update,
                Some(node(inner.right, update, right)),
            ),
            (outer, inner) => node(outer, tall.update, Some(node(inner, update, right))),
        },
        (left, Some(tall)) if tall.height > height(&left) + 1 => match (tall.left, tall.right) {
            (Some(inner), outer) if inner.height > height(&outer) => node(
                Some(node(left, update, inner.left)),
                inner.update,
                Some(node(inner.right, tall.update, outer)),
            ),
            (inner, outer) => node(Some(node(left, update, inner)), tall.update, outer),
        },
        (left, right) => node(left, update, right),
    }
}

fn join(left: Tree, update: Update, right: Tree) -> Tree {
    Some(match (left, right) {
        (Some(tall), right) if tall.height > height(&right) + 1 => {
            balanced(tall.left, tall.update, join(tall.right, update, right))
        }
        (left, Some(tall)) if tall.height > height(&left) + 1 => {
            balanced(join(left, update, tall.left), tall.update, tall.right)
        }
        (left, right) => node(left, update, right),
    })
}

fn concatenate(left: Tree, right: Tree) -> Tree {
    fn take_first(node: Node) -> (Update, Tree) {
        let Some(left) = node.left else { return (node.update, node.right) };
        let (first, rest) = take_first(*left);
        (first, join(rest, node.update, node.right))
    }
    let Some(right) = right else { return left };
    let (first, rest) = take_first(*right);
    join(left, first, rest)
}

/// The updates before the place `at`, and the others. Those before the whole tree have the offset `before`.
fn split(tree: Tree, before: i64, at: u64) -> (Tree, Tree) {
    let Some(Node { update, left, right, .. }) = tree.map(|node| *node) else { return (None, None) };
    let own_offset = before + offset(&left);
    let start = update.base_start.wrapping_add_signed(own_offset);
    if at <= start {
        let (first, second) = split(left, before, at);
        (first, join(second, update, right))
    } else if at >= start + update.length {
        let (first, second) = split(right, own_offset + update.growth(), at);
        (join(left, update, first), second)
    } else {
        let (first, second) = update.cut(at - start);
        (join(left, first, None), join(None, second, right))
    }
}

/// The number of nodes, and their highest version.
fn survey(tree: &Tree) -> (usize, u32) {
    tree.as_ref().map_or((0, 0), |node| {
        let (left_count, left_version) = survey(&node.left);
        let (right_count, right_version) = survey(&node.right);
        (left_count + 1 + right_count, left_version.max(right_version).max(node.update.version))
    })
}

/// Shows `visit` the updates in `range`, in order, each with its place and its offset. It also shows some that
/// come earlier, and the last one before `range` is always among those.
fn visit_updates(tree: &Tree, before: i64, range: &Range<u64>, visit: &mut impl FnMut(u64, i64, &Update)) {
    let Some(node) = tree else { return };
    let own_offset = before + offset(&node.left);
    let start = node.update.base_start.wrapping_add_signed(own_offset);
    if range.start < start {
        visit_updates(&node.left, before, range, visit);
    }
    if start < range.end {
        visit(start, own_offset, &node.update);
        visit_updates(&node.right, own_offset + node.update.growth(), range, visit);
    }
}

/// The changes to a sequence of bytes or blocks. The content is the caller's, who gives each update an address.
#[derive(Clone, Debug)]
pub struct UpdateTree {
    root: Tree,
    base_length: u64,
}

impl UpdateTree {
    /// No sequence is longer, so that offsets fit in 64 bits.
    pub const LENGTH_MAX: u64 = 1 << 61;

    /// A base of this length, unchanged.
    pub fn new(base_length: u64) -> Result<Self, ListError> {
        (base_length <= Self::LENGTH_MAX)
            .then_some(Self { root: None, base_length })
            .ok_or(ListError::TooLong)
    }

    /// The length now.
    pub fn length(&self) -> u64 {
        self.base_length.wrapping_add_signed(offset(&self.root))
    }

    /// How many ranges it keeps apart. This goes through them.
    pub fn node_count(&self) -> usize {
        survey(&self.root).0
    }

    /// The memory that it has asked for.
    pub fn heap_bytes(&self) -> usize {
        self.node_count() * size_of::<Node>()
    }

    /// Insert: the content at `address` comes in before the place `at`.
    pub fn insert(&mut self, at: u64, length: u64, address: u64) -> Result<(), ListError> {
        self.replace(at..at, length, address, |_| 0)
    }

    /// Delete: what comes after `range` moves up.
    pub fn delete(&mut self, range: Range<u64>) -> Result<(), ListError> {
        self.replace(range, 0, 0, |_| 0)
    }

    /// Modify: `range` gets the content at `address`, and a new version.
    pub fn modify(&mut self, range: Range<u64>, address: u64) -> Result<(), ListError> {
        let length = range.end.saturating_sub(range.start);
        self.replace(range, length, address, |version| version.saturating_add(1))
    }

    /// Flush: `range` becomes one node. The caller has put all of its content at `address`.
    pub fn flush(&mut self, range: Range<u64>, address: u64) -> Result<(), ListError> {
        let length = range.end.saturating_sub(range.start);
        self.replace(range, length, address, |_| 0)
    }

    /// Retrieve: where the content of `range` is, in order.
    pub fn retrieve(&self, range: Range<u64>) -> Result<Vec<Extent>, ListError> {
        self.require_within(&range)?;
        let mut extents = Vec::new();
        let mut add = |start: u64, end: u64, source: &dyn Fn(u64) -> Source| {
            let range = start.max(range.start)..end.min(range.end);
            extents.extend((!range.is_empty()).then(|| Extent { source: source(range.start), range }));
        };
        let (mut done, mut last_offset) = (0, 0i64);
        visit_updates(&self.root, 0, &range, &mut |start, offset, update| {
            let Update { length, address, version, .. } = *update;
            add(done, start, &|at| Source::Base(at.wrapping_add_signed(-offset)));
            add(start, start + length, &|at| Source::Update {
                address: address.wrapping_add(at - start),
                version,
            });
            (done, last_offset) = (start + length, offset + update.growth());
        });
        add(done, range.end, &|at| Source::Base(at.wrapping_add_signed(-last_offset)));
        Ok(extents)
    }

    fn require_within(&self, range: &Range<u64>) -> Result<(), ListError> {
        (range.start <= range.end && range.end <= self.length()).then_some(()).ok_or(ListError::BadEdit)
    }

    fn replace(
        &mut self,
        range: Range<u64>,
        length: u64,
        address: u64,
        version_after: fn(u32) -> u32,
    ) -> Result<(), ListError> {
        self.require_within(&range)?;
        if (self.length() - (range.end - range.start)).saturating_add(length) > Self::LENGTH_MAX {
            return Err(ListError::TooLong);
        }
        let (before, rest) = split(self.root.take(), 0, range.start);
        let (dropped, after) = split(rest, offset(&before), range.end);
        let base_start = range.start.wrapping_add_signed(-offset(&before));
        let replaced = (range.end - range.start).wrapping_add_signed(-offset(&dropped));
        self.root = if (replaced, length) == (0, 0) {
            concatenate(before, after)
        } else {
            let version = version_after(survey(&dropped).1);
            join(before, Update { base_start, replaced, length, address, version }, after)
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn is_balanced(tree: &Tree) -> bool {
        tree.as_ref().is_none_or(|node| {
            height(&node.left).abs_diff(height(&node.right)) < 2
                && is_balanced(&node.left)
                && is_balanced(&node.right)
        })
    }

    fn spelled_out(tree: &UpdateTree, range: Range<u64>) -> Vec<Source> {
        let spell = |Extent { range, source }| {
            (0..range.end - range.start).map(move |step| match source {
                Source::Base(start) => Source::Base(start + step),
                Source::Update { address, version } => Source::Update { address: address + step, version },
            })
        };
        tree.retrieve(range).unwrap().into_iter().flat_map(spell).collect()
    }

    #[test]
    fn all_five_operations_agree_with_a_vector_and_keep_the_tree_balanced() {
        for seed in 0..60 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let base = [0, 1, 40, 1000][seed as usize % 4];
            let mut tree = UpdateTree::new(base).unwrap();
            let mut model = Vec::from_iter((0..base).map(Source::Base));
            for step in 0..300u64 {
                let start = rng.random_range(0..=model.len());
                let end = model.len().min(start + rng.random_range(0..if step % 40 == 0 { 200 } else { 6 }));
                let (range, address) = (start as u64..end as u64, step << 16);
                let new = |length: usize, version| {
                    (0..length as u64).map(move |at| Source::Update { address: address + at, version })
                };
                match rng.random_range(0..7) {
                    0 | 1 => {
                        tree.insert(range.start, step % 7, address).unwrap();
                        model.splice(start..start, new(step as usize % 7, 0));
                    }
                    2 => {
                        tree.delete(range).unwrap();
                        model.drain(start..end);
                    }
                    3 => {
                        tree.flush(range.clone(), address).unwrap();
                        model.splice(start..end, new(end - start, 0));
                        assert!(tree.retrieve(range).unwrap().len() <= 1);
                    }
                    _ => {
                        let version = |source: &Source| {
                            if let Source::Update { version, .. } = source { *version } else { 0 }
                        };
                        let next = model[start..end].iter().map(version).max().unwrap_or(0) + 1;
                        tree.modify(range, address).unwrap();
                        model.splice(start..end, new(end - start, next));
                    }
                }
                let from = rng.random_range(0..=model.len());
                let to = rng.random_range(from..=model.len());
                assert_eq!(
                    spelled_out(&tree, from as u64..to as u64),
                    model[from..to],
                    "seed {seed}, step {step}"
                );
                assert!(is_balanced(&tree.root) && tree.length() == model.len() as u64);
            }
            assert_eq!(spelled_out(&tree, 0..tree.length()), model);
            tree.flush(0..tree.length(), 0).unwrap();
            assert_eq!(tree.retrieve(0..tree.length()).unwrap().len(), model.len().min(1));
        }
    }

    #[test]
    fn a_range_past_the_end_and_too_long_a_result_are_refused() {
        let mut tree = UpdateTree::new(10).unwrap();
        assert_eq!(tree.modify(5..11, 0), Err(ListError::BadEdit));
        assert_eq!(tree.insert(11, 1, 0), Err(ListError::BadEdit));
        assert_eq!(tree.insert(10, u64::MAX, 0), Err(ListError::TooLong));
        assert_eq!(tree.retrieve(0..10).unwrap(), [Extent { range: 0..10, source: Source::Base(0) }]);
    }
}
