//! ConstructIBLT: the table of any set of blocks, from the largest nodes that fit inside it.

use std::cmp::Reverse;

use super::{Backing, IbltTree, TreeNode, TreeNodeId, VerifyLevel};
use crate::{Cell, CellSet, Iblt, NodeKind, RangeTree};

/// Tries with nodes before falling back to blocks alone. Each failed try has found new damage.
const TRIES_WITH_NODES: usize = 2;

/// How a node must lie to the blocks that a table still lacks, if it is to be used.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fit {
    /// All of its blocks are among them.
    Whole,
    /// It is a leaf, and most of its blocks are among them. The others are read, and taken out again.
    Partial,
}

/// Which parts of a table the caller needs. The other parts of the result mean nothing.
#[derive(Clone, Debug, Default)]
pub struct TableRequest {
    /// The summaries of all cells.
    pub summaries: bool,
    /// The cells that are needed whole.
    pub cells: CellSet,
    /// Use no stored node: read the blocks.
    pub from_blocks: bool,
    /// How hard to look at the blocks that are read.
    pub level: VerifyLevel,
}

/// The result of [`IbltTree::construct`].
#[derive(Debug)]
pub struct Constructed {
    /// The table of the blocks asked for, less `missing`.
    pub iblt: Iblt,
    /// Blocks that are in no usable node and could not be read.
    pub missing: RangeTree,
}

impl IbltTree {
    /// `target`, and the other blocks of those leaves that it cuts through at a cost of more than
    /// `reads_max` in all. The table of the result needs no more reads than that, unless the tree lacks some
    /// of `target` or is mostly of other blocks. It adds at most [`crate::Params::surplus_max`] blocks.
    pub fn rounded_to_leaves<B: Backing>(
        &self,
        backing: &B,
        target: &RangeTree,
        reads_max: u64,
    ) -> RangeTree {
        let mut rounded = target.clone();
        let mut reads_left = reads_max;
        let blocks_max = target.len().saturating_add(self.params.surplus_max(target.len()));
        for leaf in self.leaves().filter(|leaf| leaf.covered.intersects(target)) {
            let surplus = leaf.covered.difference(target);
            let reads = if is_worth_subtracting(backing, leaf, &surplus) {
                surplus.len()
            } else {
                leaf.covered.len() - surplus.len()
            };
            if reads <= reads_left {
                reads_left -= reads;
            } else if rounded.len() + surplus.len() <= blocks_max {
                rounded.add(&surplus);
            }
        }
        rounded
    }

    /// ConstructIBLT: the table of `target`. The paper's form, which leaves some blocks out of the
    /// whole, is this with their complement. Only leaves that `target` cuts through cost reads.
    pub fn construct<B: Backing>(
        &mut self,
        backing: &mut B,
        target: &RangeTree,
        request: &TableRequest,
    ) -> Result<Constructed, B::Error> {
        if !request.from_blocks {
            for _ in 0..TRIES_WITH_NODES {
                if let Some(constructed) = self.try_with_nodes(backing, target, request)? {
                    return Ok(constructed);
                }
            }
        }
        let mut iblt = Iblt::new(&self.params);
        let missing = self.toggle(backing, target, request, &mut iblt)?;
        Ok(Constructed { iblt, missing })
    }

    /// Returns `None` if it relied on a block that then could not be read.
    fn try_with_nodes<B: Backing>(
        &mut self,
        backing: &mut B,
        target: &RangeTree,
        request: &TableRequest,
    ) -> Result<Option<Constructed>, B::Error> {
        let mut iblt = Iblt::new(&self.params);
        let mut rest = target.clone();
        let mut damaged = CellSet::new();
        let mut order: Vec<_> =
            self.nodes.iter().map(|node| (Reverse(node.covered.len()), node.flawed, node.id)).collect();
        order.sort_unstable();
        for fit in [Fit::Whole, Fit::Partial] {
            for &(.., id) in &order {
                if rest.is_empty() {
                    break;
                }
                let Some((node, surplus)) = self.usable(backing, id, &rest, fit) else { continue };
                let Some(bad) = self.read_node(backing, &node, &request.cells, &mut iblt)? else { continue };
                if !self.toggle(backing, &surplus, request, &mut iblt)?.is_empty() {
                    return Ok(None);
                }
                damaged.extend(bad);
                rest.subtract(&node.covered);
            }
        }
        let missing = self.toggle(backing, &rest, request, &mut iblt)?;
        if !damaged.is_empty() {
            // The payloads of damaged cells are worked out again, from the blocks alone.
            let again = TableRequest { cells: damaged, level: request.level, ..TableRequest::default() };
            let mut fresh = Iblt::new(&self.params);
            if !self.toggle(backing, &target.difference(&missing), &again, &mut fresh)?.is_empty() {
                return Ok(None);
            }
            for position in again.cells.into_iter().map(|position| position as usize) {
                let Cell { payload, .. } = std::mem::take(&mut fresh.cells_mut()[position]);
                iblt.cells_mut()[position].payload = payload;
            }
        }
        Ok(Some(Constructed { iblt, missing }))
    }

    /// The node and its blocks outside `rest`, if using it is less work than reading its blocks.
    fn usable<B: Backing>(
        &self,
        backing: &B,
        id: TreeNodeId,
        rest: &RangeTree,
        fit: Fit,
    ) -> Option<(TreeNode, RangeTree)> {
        let node = self.nodes.iter().find(|node| node.id == id)?;
        if fit == Fit::Whole {
            return node.covered.is_subset(rest).then(|| (node.clone(), RangeTree::new()));
        }
        if node.kind != NodeKind::Leaf || !node.covered.intersects(rest) {
            return None;
        }
        let surplus = node.covered.difference(rest);
        is_worth_subtracting(backing, node, &surplus).then(|| (node.clone(), surplus))
    }

    /// XORs into `iblt` those of `ids` that bear on `request`. Returns the ones that could not be read.
    fn toggle<B: Backing>(
        &self,
        backing: &mut B,
        ids: &RangeTree,
        request: &TableRequest,
        iblt: &mut Iblt,
    ) -> Result<RangeTree, B::Error> {
        let mut missing = backing.unreadable(ids);
        let mut needed = ids.difference(&missing);
        if !request.summaries {
            needed = self.params.sharing(&needed, &request.cells);
        }
        missing.add(&backing.read_blocks(&needed, request.level, &mut |record| {
            iblt.update_where(record.id(), record.tag(), record.bytes(), |cell| {
                request.cells.contains(&cell)
            });
        })?);
        Ok(missing)
    }
}

/// Whether taking `surplus` out of a leaf reads less than building the table of its other blocks would.
fn is_worth_subtracting<B: Backing>(backing: &B, leaf: &TreeNode, surplus: &RangeTree) -> bool {
    2 * surplus.len() < leaf.covered.len() && backing.unreadable(surplus).is_empty()
}
