//! Keeping a tree as plain leaves, where reading blocks is too dear to reshape it.

use super::{Backing, IbltTree, TreeNode, VerifyLevel};
use crate::{NodeKind, RangeTree};

impl IbltTree {
    /// As [`Self::reshape`], but leaves stay as they were filled, and there are no inner nodes. Blocks are read
    /// only if no leaf has them, or theirs is flawed or has blocks that are gone.
    pub fn renew_leaves<B: Backing>(&mut self, backing: &mut B, held: &RangeTree) -> Result<bool, B::Error> {
        let lost = backing.lost();
        let is_sound = |node: &TreeNode| {
            node.kind == NodeKind::Leaf
                && !node.flawed
                && !node.covered.is_empty()
                && node.covered.is_subset(held)
        };
        let mut protected = RangeTree::new();
        let mut stale = None;
        for node in &self.nodes {
            if is_sound(node) && !node.covered.intersects(&protected) {
                protected.add(&node.covered);
            } else if node.kind == NodeKind::Inner || !node.covered.intersects(&lost) {
                stale = Some(node.clone());
            }
        }
        let Some(stale) = stale else {
            let uncovered = self.unprotected(&held.difference(&lost)).slice(0..self.params.beta().into());
            return self.insert(backing, &uncovered).map(|()| !uncovered.is_empty());
        };
        let own = stale.covered.intersection(held).difference(&protected);
        if stale.kind == NodeKind::Leaf && !own.is_empty() {
            let (table, read) = self.table_of(backing, &own, VerifyLevel::Manifest)?;
            if read != own {
                // The old leaf may still mend the blocks that have just been found lost.
                return Ok(true);
            }
            self.add_node(backing, NodeKind::Leaf, own, &table)?;
        }
        self.drop_node(backing, stale.id).map(|()| true)
    }
}
