//! The IBLT tree of *Dynamic Accountable Storage* §3: Init, Insert, Delete and ConstructIBLT.
//!
//! Every node is stored with the exact set of ids that it covers, and is right about that set
//! whatever became of the other nodes. So each write of a node is a step that can be the last
//! before a crash, and leaves may overlap for a while.
//!
//! Insert and Delete touch leaves only, and drop the ancestors that this makes stale.
//! [`IbltTree::reshape`] later brings the nodes back to the protected Cartesian shape of `shape.rs`.

mod construct;
mod leaves;
mod repair;
mod reshape;

pub use construct::{Constructed, TableRequest};

use crate::shape::Strides;
use crate::{BlockId, CellSet, Iblt, NodeKind, Params, RangeTree, Record};

/// The name under which a [`Backing`] keeps a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TreeNodeId(pub u64);

/// What the tree remembers of a node. Its cells stay in the [`Backing`].
#[derive(Clone, Debug)]
pub struct TreeNode {
    /// Its name.
    pub id: TreeNodeId,
    /// Leaf or inner node.
    pub kind: NodeKind,
    /// Exactly the blocks that are in its cells.
    pub covered: RangeTree,
    /// Whether one of its cells was found damaged, so that it is due to be replaced.
    pub flawed: bool,
}

/// How hard to look at a block before using it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum VerifyLevel {
    /// Its checksum must match.
    Checksum,
    /// The same, as it is read from the disk and not from a cache.
    Uncached,
    /// It is read from the disk, and must also be what was uploaded, by the batch's manifest.
    #[default]
    Manifest,
}

/// The blocks under a tree and the place where its nodes are kept.
pub trait Backing {
    /// A failure that is not damage, such as a full disk. The tree must be opened anew after one.
    type Error;

    /// The blocks that should be there and are known not to be.
    fn lost(&self) -> RangeTree;

    /// Those of `ids` that are lost, deleted or were never held.
    fn unreadable(&self, ids: &RangeTree) -> RangeTree;

    /// Shows each intact block of `ids` to `visit`. Returns the others, and counts them as lost.
    fn read_blocks(
        &mut self,
        ids: &RangeTree,
        level: VerifyLevel,
        visit: &mut dyn FnMut(Record<'_>),
    ) -> Result<RangeTree, Self::Error>;

    /// Whether `record` is what was uploaded under its id, as far as that is known.
    fn is_original(&self, record: Record<'_>) -> bool;

    /// Writes rebuilt records of lost blocks back, durably.
    fn write_blocks(&mut self, records: &[Record<'_>]) -> Result<(), Self::Error>;

    /// XORs a node's summaries, and the payloads of `cells`, into `into`. Returns the cells whose
    /// payloads are damaged, or `None`, with `into` untouched, if the node is gone.
    fn read_node(
        &mut self,
        node: &TreeNode,
        cells: &CellSet,
        into: &mut Iblt,
    ) -> Result<Option<CellSet>, Self::Error>;

    /// Reads all that is stored of a node. Returns the cells that are damaged, or `None` if the node is gone.
    fn check_node(&mut self, node: &TreeNode, params: &Params) -> Result<Option<CellSet>, Self::Error> {
        self.read_node(node, &params.all_cells(), &mut Iblt::new(params))
    }

    /// Stores a new node durably, and checks that it reads back.
    fn create_node(
        &mut self,
        kind: NodeKind,
        covered: &RangeTree,
        iblt: &Iblt,
    ) -> Result<TreeNodeId, Self::Error>;

    /// XORs `change` into a node and sets what it covers, both or neither. Returns the node's
    /// damaged cells, or `None` if the node is gone.
    fn update_node(
        &mut self,
        node: &TreeNode,
        covered: &RangeTree,
        change: &Iblt,
    ) -> Result<Option<CellSet>, Self::Error>;

    /// Deletes a node, if it is there.
    fn remove_node(&mut self, node: TreeNodeId) -> Result<(), Self::Error>;
}

/// One tenant's IBLT tree on one shard.
#[derive(Debug)]
pub struct IbltTree {
    params: Params,
    nodes: Vec<TreeNode>,
    goal: Option<reshape::Goal>,
    strides: Strides,
}

impl IbltTree {
    /// The tree made of nodes that a [`Backing`] already has.
    pub fn open(params: &Params, nodes: Vec<TreeNode>) -> Self {
        Self { params: *params, nodes, goal: None, strides: Strides::default() }
    }

    /// Init: builds the tree over `ids`, at rest.
    pub fn init<B: Backing>(params: &Params, backing: &mut B, ids: &RangeTree) -> Result<Self, B::Error> {
        let mut tree = Self::open(params, Vec::new());
        while tree.reshape(backing, ids)? {}
        Ok(tree)
    }

    /// The nodes, in no particular order.
    pub fn nodes(&self) -> &[TreeNode] {
        &self.nodes
    }

    /// Those of `ids` that no leaf covers.
    pub fn unprotected(&self, ids: &RangeTree) -> RangeTree {
        let mut rest = ids.clone();
        self.leaves().for_each(|leaf| rest.subtract(&leaf.covered));
        rest
    }

    /// Insert: adds those of `ids` that are not in the tree yet, each to the leaf that it follows.
    /// A full leaf is not split here; a new one is started after it.
    pub fn insert<B: Backing>(&mut self, backing: &mut B, ids: &RangeTree) -> Result<(), B::Error> {
        let beta = u64::from(self.params.beta());
        let mut rest = self.unprotected(ids);
        while let Some(first) = rest.select(0) {
            let leaf = self.leaf_with_room(first, 1);
            let room = beta - leaf.as_ref().map_or(0, |leaf| leaf.covered.len());
            let part = rest.take_from(first, room);
            rest.subtract(&part);
            let (change, added) = self.table_of(backing, &part, VerifyLevel::Checksum)?;
            self.join_leaf(backing, leaf, added, &change)?;
        }
        Ok(())
    }

    /// As [`Self::insert`], for a caller that has the `table` of exactly `ids`. No block is then read,
    /// unless they are too many for one leaf or some are in the tree already.
    pub fn insert_table<B: Backing>(
        &mut self,
        backing: &mut B,
        ids: &RangeTree,
        table: &Iblt,
    ) -> Result<(), B::Error> {
        let fits = ids.len() <= u64::from(self.params.beta()) && self.unprotected(ids) == *ids;
        match ids.select(0).filter(|_| fits) {
            Some(first) => self.join_leaf(backing, self.leaf_with_room(first, ids.len()), ids.clone(), table),
            None => self.insert(backing, ids),
        }
    }

    /// The leaf that `first` follows, if it can take `blocks` more.
    fn leaf_with_room(&self, first: BlockId, blocks: u64) -> Option<TreeNode> {
        self.leaves()
            .filter(|leaf| leaf.covered.select(0) <= Some(first))
            .max_by_key(|leaf| leaf.covered.select(0))
            .filter(|leaf| leaf.covered.len() + blocks <= u64::from(self.params.beta()))
            .cloned()
    }

    /// Adds `ids`, whose table is `change`, to `leaf` or else to a new one.
    fn join_leaf<B: Backing>(
        &mut self,
        backing: &mut B,
        leaf: Option<TreeNode>,
        ids: RangeTree,
        change: &Iblt,
    ) -> Result<(), B::Error> {
        let joined = match leaf {
            Some(leaf) => self.change_leaf(backing, &leaf, leaf.covered.union(&ids), change)?,
            None => false,
        };
        if joined || ids.is_empty() { Ok(()) } else { self.add_node(backing, NodeKind::Leaf, ids, change) }
    }

    /// Delete: takes `ids` out of every leaf. Their bytes must still be on the disk. One that
    /// cannot be read stays in its leaf as an unknown, until [`Self::reshape`] replaces the leaf.
    pub fn delete<B: Backing>(&mut self, backing: &mut B, ids: &RangeTree) -> Result<(), B::Error> {
        let affected: Vec<TreeNode> =
            self.leaves().filter(|leaf| leaf.covered.intersects(ids)).cloned().collect();
        for leaf in affected {
            let going = leaf.covered.intersection(ids);
            let staying = leaf.covered.difference(ids);
            if staying.len() < going.len() && backing.unreadable(&staying).is_empty() {
                // Fewer blocks stay than go, so building a new leaf from those that stay takes fewer reads.
                let (iblt, read) = self.table_of(backing, &staying, VerifyLevel::Manifest)?;
                if read == staying {
                    if !staying.is_empty() {
                        self.add_node(backing, NodeKind::Leaf, staying, &iblt)?;
                    }
                    self.drop_ancestors(backing, &leaf)?;
                    self.drop_node(backing, leaf.id)?;
                    continue;
                }
            }
            let (change, removed) = self.table_of(backing, &going, VerifyLevel::Manifest)?;
            self.change_leaf(backing, &leaf, leaf.covered.difference(&removed), &change)?;
        }
        Ok(())
    }

    /// Reads every cell of a node. Returns how many are damaged; all of them, if the node is gone.
    pub fn check_node<B: Backing>(&mut self, backing: &mut B, id: TreeNodeId) -> Result<usize, B::Error> {
        let Some(node) = self.nodes.iter().find(|node| node.id == id).cloned() else { return Ok(0) };
        let damaged = backing.check_node(&node, &self.params)?;
        self.note_state(backing, id, damaged.as_ref())?;
        Ok(damaged.map_or(self.params.cell_count() as usize, |damaged| damaged.len()))
    }

    fn leaves(&self) -> impl Iterator<Item = &TreeNode> {
        self.nodes.iter().filter(|node| node.kind == NodeKind::Leaf)
    }

    /// The table of the intact blocks among `ids`, and which those are.
    fn table_of<B: Backing>(
        &self,
        backing: &mut B,
        ids: &RangeTree,
        level: VerifyLevel,
    ) -> Result<(Iblt, RangeTree), B::Error> {
        let mut iblt = Iblt::new(&self.params);
        let failed = backing
            .read_blocks(ids, level, &mut |record| iblt.update(record.id(), record.tag(), record.bytes()))?;
        Ok((iblt, ids.difference(&failed)))
    }

    /// Returns false if the leaf turns out to be gone.
    fn change_leaf<B: Backing>(
        &mut self,
        backing: &mut B,
        leaf: &TreeNode,
        covered: RangeTree,
        change: &Iblt,
    ) -> Result<bool, B::Error> {
        self.drop_ancestors(backing, leaf)?;
        let damaged = backing.update_node(leaf, &covered, change)?;
        let node = self.note_state(backing, leaf.id, damaged.as_ref())?;
        Ok(node.map(|node| node.covered = covered).is_some())
    }

    fn read_node<B: Backing>(
        &mut self,
        backing: &mut B,
        node: &TreeNode,
        cells: &CellSet,
        into: &mut Iblt,
    ) -> Result<Option<CellSet>, B::Error> {
        let damaged = backing.read_node(node, cells, into)?;
        self.note_state(backing, node.id, damaged.as_ref())?;
        Ok(damaged)
    }

    /// Remembers that a node has damaged cells, or forgets a node that is gone.
    fn note_state<B: Backing>(
        &mut self,
        backing: &mut B,
        id: TreeNodeId,
        damaged: Option<&CellSet>,
    ) -> Result<Option<&mut TreeNode>, B::Error> {
        let Some(damaged) = damaged else { return self.drop_node(backing, id).map(|()| None) };
        let mut node = self.nodes.iter_mut().find(|node| node.id == id);
        if let Some(node) = &mut node {
            node.flawed |= !damaged.is_empty();
        }
        Ok(node)
    }

    fn add_node<B: Backing>(
        &mut self,
        backing: &mut B,
        kind: NodeKind,
        covered: RangeTree,
        iblt: &Iblt,
    ) -> Result<(), B::Error> {
        let id = backing.create_node(kind, &covered, iblt)?;
        self.nodes.push(TreeNode { id, kind, covered, flawed: false });
        Ok(())
    }

    fn drop_node<B: Backing>(&mut self, backing: &mut B, id: TreeNodeId) -> Result<(), B::Error> {
        self.nodes.retain(|node| node.id != id);
        backing.remove_node(id)
    }

    fn drop_ancestors<B: Backing>(&mut self, backing: &mut B, leaf: &TreeNode) -> Result<(), B::Error> {
        let stale = |node: &&TreeNode| node.kind == NodeKind::Inner && node.covered.intersects(&leaf.covered);
        let stale: Vec<TreeNodeId> = self.nodes.iter().filter(stale).map(|node| node.id).collect();
        stale.into_iter().try_for_each(|id| self.drop_node(backing, id))
    }
}
