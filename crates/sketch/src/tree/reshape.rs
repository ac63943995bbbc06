//! Lazy reshaping: one node at a time, towards the shape that the set of ids dictates.

use std::collections::HashMap;

use super::{Backing, IbltTree, TableRequest, TreeNodeId};
use crate::shape::shape;
use crate::{NodeKind, RangeTree};

/// The nodes that the tree over `ids` has at rest: the leaves, then each node after its children.
#[derive(Debug)]
pub(super) struct Goal {
    ids: RangeTree,
    nodes: Vec<(NodeKind, RangeTree)>,
}

impl IbltTree {
    /// Takes one step towards the tree over the intact blocks of `held`, and returns false once it
    /// is there. A step builds at most one node. Nodes that are already right are kept as they are.
    ///
    /// A leaf is dropped only after the leaves that replace it are stored, and never while it
    /// covers a lost block. Repair before each step: a step can find new damage.
    pub fn reshape<B: Backing>(&mut self, backing: &mut B, held: &RangeTree) -> Result<bool, B::Error> {
        let lost = backing.lost();
        let ids = held.difference(&lost);
        let goal = self.goal.take().filter(|goal| goal.ids == ids).unwrap_or_else(|| {
            let mut spans = shape(&self.params, &ids, &mut self.strides);
            spans.sort_by_key(|span| span.kind == NodeKind::Inner);
            Goal { nodes: spans.into_iter().map(|span| (span.kind, ids.slice(span.ranks))).collect(), ids }
        });

        let outline = |covered: &RangeTree| (covered.select(0), covered.len());
        let wanted: HashMap<_, usize> =
            (goal.nodes.iter().enumerate()).map(|(at, (_, covered))| (outline(covered), at)).collect();
        let mut present = vec![false; goal.nodes.len()];
        let mut surplus: Vec<TreeNodeId> = Vec::new();
        for node in &self.nodes {
            let fits = |at: &&usize| {
                !node.flawed && goal.nodes[**at].0 == node.kind && goal.nodes[**at].1 == node.covered
            };
            match wanted.get(&outline(&node.covered)).filter(fits) {
                Some(&at) if !present[at] => present[at] = true,
                _ if node.kind == NodeKind::Leaf && node.covered.intersects(&lost) => {}
                _ => surplus.push(node.id),
            }
        }

        let absent = present.iter().position(|present| !present).map(|at| &goal.nodes[at]);
        let leaves_ready = absent.is_none_or(|(kind, _)| *kind == NodeKind::Inner);
        if leaves_ready && !surplus.is_empty() {
            surplus.into_iter().try_for_each(|id| self.drop_node(backing, id))?;
        } else if let Some((kind, covered)) = absent {
            // A flawed leaf can have cells that are wrong and still match their checksums.
            let from_blocks = *kind == NodeKind::Leaf
                && self.leaves().any(|leaf| leaf.flawed && leaf.covered.intersects(covered));
            let request = TableRequest {
                summaries: true,
                cells: self.params.all_cells(),
                from_blocks,
                ..TableRequest::default()
            };
            let built = self.construct(backing, covered, &request)?;
            if built.missing.is_empty() {
                self.add_node(backing, *kind, covered.clone(), &built.iblt)?;
            }
        } else {
            return Ok(false);
        }
        self.goal = Some(goal);
        Ok(true)
    }
}
