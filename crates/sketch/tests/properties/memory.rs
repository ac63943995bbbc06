//! A backing in memory, whose blocks and cells can be damaged.

use std::collections::BTreeMap;
use std::convert::Infallible;

use surety_sketch::{
    Backing, CellSet, Iblt, NodeKind, Params, RangeTree, Record, TreeNode, TreeNodeId, VerifyLevel, xor_into,
};

use crate::record_of;

pub struct Memory {
    pub params: Params,
    pub held: RangeTree,
    /// Blocks whose bytes are good, deleted ones among them until they are punched.
    pub on_disk: RangeTree,
    pub lost: RangeTree,
    pub nodes: BTreeMap<TreeNodeId, (Iblt, CellSet)>,
    pub blocks_read: u64,
    pub nodes_created: u64,
}

impl Memory {
    pub fn new(params: Params, held: RangeTree) -> Self {
        let (on_disk, lost) = (held.clone(), RangeTree::new());
        Self { params, held, on_disk, lost, nodes: BTreeMap::new(), blocks_read: 0, nodes_created: 0 }
    }
}

impl Backing for Memory {
    type Error = Infallible;

    fn lost(&self) -> RangeTree {
        self.lost.clone()
    }

    fn unreadable(&self, ids: &RangeTree) -> RangeTree {
        ids.difference(&self.held.difference(&self.lost))
    }

    fn read_blocks(
        &mut self,
        ids: &RangeTree,
        _: VerifyLevel,
        visit: &mut dyn FnMut(Record<'_>),
    ) -> Result<RangeTree, Infallible> {
        self.blocks_read += ids.len();
        for id in ids.intersection(&self.on_disk).ids() {
            visit(Record::parse(&self.params, &record_of(id)).unwrap());
        }
        let failed = ids.difference(&self.on_disk);
        self.lost.add(&failed.intersection(&self.held));
        Ok(failed)
    }

    fn is_original(&self, _: Record<'_>) -> bool {
        true
    }

    fn write_blocks(&mut self, records: &[Record<'_>]) -> Result<(), Infallible> {
        for record in records {
            assert!(self.lost.contains(record.id()), "repair touched a good block");
            assert_eq!(record.bytes(), record_of(record.id()));
            self.on_disk.insert(record.id());
            self.lost.remove(record.id());
        }
        Ok(())
    }

    fn read_node(
        &mut self,
        node: &TreeNode,
        cells: &CellSet,
        into: &mut Iblt,
    ) -> Result<Option<CellSet>, Infallible> {
        let Some((iblt, damaged)) = self.nodes.get(&node.id) else { return Ok(None) };
        for ((position, target), cell) in (0..).zip(into.cells_mut()).zip(iblt.cells()) {
            target.summary ^= cell.summary;
            if cells.contains(&position) && !damaged.contains(&position) {
                xor_into(&mut target.payload, &cell.payload);
            }
        }
        Ok(Some(damaged & cells))
    }

    fn create_node(&mut self, _: NodeKind, _: &RangeTree, iblt: &Iblt) -> Result<TreeNodeId, Infallible> {
        self.nodes_created += 1;
        self.nodes.insert(TreeNodeId(self.nodes_created), (iblt.clone(), CellSet::new()));
        Ok(TreeNodeId(self.nodes_created))
    }

    fn update_node(
        &mut self,
        node: &TreeNode,
        _: &RangeTree,
        change: &Iblt,
    ) -> Result<Option<CellSet>, Infallible> {
        Ok(self.nodes.get_mut(&node.id).map(|(iblt, damaged)| {
            iblt.combine(change);
            damaged.clone()
        }))
    }

    fn remove_node(&mut self, node: TreeNodeId) -> Result<(), Infallible> {
        self.nodes.remove(&node);
        Ok(())
    }
}
