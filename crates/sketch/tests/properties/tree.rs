use proptest::collection::vec;
use proptest::prelude::*;
use surety_sketch::{BlockRange, CellSet, IbltTree, NodeKind, Params, RangeTree, TableRequest};

use crate::memory::Memory;
use crate::{any_range, batch, naive, seeded};

#[derive(Clone, Debug)]
enum Step {
    Insert(BlockRange),
    Delete(BlockRange),
    Settle(usize),
    Exclude(Vec<BlockRange>),
    DamageCell(usize, u32),
    LoseNode(usize),
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        4 => any_range().prop_map(Step::Insert),
        2 => any_range().prop_map(Step::Delete),
        2 => (1..30usize).prop_map(Step::Settle),
        2 => vec(any_range(), 0..4).prop_map(Step::Exclude),
        1 => (0..99usize, 0..20u32).prop_map(|(node, cell)| Step::DamageCell(node, cell)),
        1 => (0..99usize).prop_map(Step::LoseNode),
    ]
}

fn everything(params: &Params) -> TableRequest {
    TableRequest { summaries: true, cells: params.all_cells(), ..TableRequest::default() }
}

fn outline(tree: &IbltTree) -> Vec<(bool, Vec<u8>)> {
    let mut nodes: Vec<_> =
        tree.nodes().iter().map(|node| (node.kind == NodeKind::Leaf, node.covered.to_bytes())).collect();
    nodes.sort();
    nodes
}

fn settled(beta: u32, delta: u32, blocks: u32) -> (IbltTree, Memory) {
    let params = Params::new(1024, delta, beta, 7).unwrap();
    let held = RangeTree::from(batch(1).blocks(0..blocks));
    let mut memory = Memory::new(params, held.clone());
    let Ok(tree) = IbltTree::init(&params, &mut memory, &held);
    memory.blocks_read = 0;
    (tree, memory)
}

fn reshape(tree: &mut IbltTree, memory: &mut Memory, steps: usize) -> bool {
    let held = memory.held.clone();
    (0..steps).any(|_| tree.reshape(memory, &held) == Ok(false))
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn the_tree_agrees_with_a_naive_table_and_rests_in_one_shape(
        steps in vec(any_step(), 1..40), beta in 2..12u32, salt: u64,
    ) {
        let params = Params::new(1024, 4, beta, salt).unwrap();
        let mut memory = Memory::new(params, RangeTree::new());
        let mut tree = IbltTree::open(&params, Vec::new());
        let mut deleted = RangeTree::new();
        for step in steps {
            let pick = |at: usize| memory.nodes.keys().nth(at % memory.nodes.len().max(1)).copied();
            match step {
                Step::Insert(range) => {
                    let ids = RangeTree::from(range).difference(&deleted);
                    memory.held.add(&ids);
                    memory.on_disk.add(&ids);
                    let new = tree.unprotected(&ids);
                    tree.insert(&mut memory, &ids).unwrap();
                    prop_assert!(tree.unprotected(&new).is_empty());
                }
                Step::Delete(range) => {
                    let ids = memory.held.intersection(&range.into());
                    memory.held.subtract(&ids);
                    tree.delete(&mut memory, &ids).unwrap();
                    memory.on_disk.subtract(&ids);
                    prop_assert_eq!(&tree.unprotected(&ids), &ids);
                    deleted.add(&ids);
                }
                Step::Settle(steps) => {
                    reshape(&mut tree, &mut memory, steps);
                }
                Step::Exclude(ranges) => {
                    let target = memory.held.difference(&ranges.into_iter().collect());
                    let built = tree.construct(&mut memory, &target, &everything(&params)).unwrap();
                    prop_assert!(built.missing.is_empty());
                    prop_assert_eq!(built.iblt, naive(&params, &target));
                }
                Step::DamageCell(at, cell) => {
                    pick(at).map(|id| memory.nodes.get_mut(&id).unwrap().1.insert(cell));
                }
                Step::LoseNode(at) => {
                    pick(at).map(|id| memory.nodes.remove(&id));
                }
            }
            for node in tree.nodes() {
                if let Some((iblt, _)) = memory.nodes.get(&node.id) {
                    prop_assert_eq!(iblt, &naive(&params, &node.covered));
                }
            }
        }

        for node in tree.nodes().to_vec() {
            tree.check_node(&mut memory, node.id).unwrap();
        }
        prop_assert!(reshape(&mut tree, &mut memory, 2000));
        let held = memory.held.clone();
        let fresh = IbltTree::init(&params, &mut Memory::new(params, held.clone()), &held).unwrap();
        prop_assert_eq!(outline(&tree), outline(&fresh));
        prop_assert_eq!(memory.nodes.len(), tree.nodes().len());
        for node in tree.nodes() {
            prop_assert_eq!(&memory.nodes[&node.id], &(naive(&params, &node.covered), CellSet::new()));
            if node.kind == NodeKind::Leaf {
                let least = u64::from(beta.div_ceil(2)).min(held.len());
                prop_assert!((least..=beta.into()).contains(&node.covered.len()));
            }
        }
    }
}

#[test]
fn leaving_one_block_out_reads_one_block() {
    let (mut tree, mut memory) = settled(16, 4, 500);
    let target = memory.held.difference(&batch(1).block(77).into());
    let request = everything(&memory.params);
    let Ok(built) = tree.construct(&mut memory, &target, &request);
    assert_eq!(built.iblt, naive(&memory.params, &target));
    assert_eq!(memory.blocks_read, 1);
}

#[test]
fn an_append_keeps_most_leaves_as_they_are() {
    let (mut tree, mut memory) = settled(16, 4, 2000);
    let (before, more) = (memory.nodes_created, RangeTree::from(batch(2).blocks(0..20)));
    memory.held.add(&more);
    memory.on_disk.add(&more);
    tree.insert(&mut memory, &more).unwrap();
    assert!(reshape(&mut tree, &mut memory, 1000));
    assert!(memory.nodes_created - before < before / 8, "{} after {before}", memory.nodes_created);
}

#[test]
fn one_lost_block_is_mended_from_the_blocks_that_share_its_cell() {
    let (mut tree, mut memory) = settled(8192, 64, 8000);
    let lost = RangeTree::from(batch(1).block(123));
    memory.on_disk.subtract(&lost);
    memory.lost = lost.clone();
    assert_eq!(tree.repair(&mut memory, &lost), Ok(lost));
    assert!(memory.blocks_read < 8000 / 50, "read {}", memory.blocks_read);
}

#[test]
fn each_leaf_mends_its_own_share_and_finds_damage_that_was_not_known() {
    let (mut tree, mut memory) = settled(200, 32, 2000);
    let damaged: RangeTree = (0..200).map(|i| batch(1).block(i * 10)).collect();
    memory.on_disk.subtract(&damaged);
    memory.lost = damaged.ids().step_by(2).collect();
    let held = memory.held.clone();
    let Ok(mended) = tree.repair(&mut memory, &held);
    assert!(memory.lost.is_empty() && mended.len() > 150, "mended {}", mended.len());
}

#[test]
fn a_leaf_that_covers_a_lost_block_outlives_reshaping() {
    let (mut tree, mut memory) = settled(16, 8, 100);
    let lost = RangeTree::from(batch(1).block(50));
    memory.on_disk.subtract(&lost);
    memory.lost = lost.clone();
    assert!(reshape(&mut tree, &mut memory, 1000));
    assert_eq!(tree.repair(&mut memory, &lost), Ok(lost));
}

#[test]
fn a_leaf_with_a_damaged_cell_lends_none_of_its_cells_to_the_next() {
    let (mut tree, mut memory) = settled(64, 4, 40);
    let leaf = tree.nodes()[0].clone();
    let (iblt, damaged) = memory.nodes.get_mut(&leaf.id).unwrap();
    damaged.insert(0);
    iblt.cells_mut().iter_mut().flat_map(|cell| cell.payload.first_mut()).for_each(|byte| *byte ^= 1);
    tree.check_node(&mut memory, leaf.id).unwrap();
    assert!(reshape(&mut tree, &mut memory, 100));
    assert_eq!(
        Vec::from_iter(memory.nodes.into_values()),
        [(naive(&memory.params, &leaf.covered), CellSet::new())]
    );
}

#[test]
fn a_set_that_is_rounded_to_leaves_costs_few_reads() {
    let (mut tree, mut memory) = settled(64, 8, 1000);
    let scattered: RangeTree =
        (0..1000).filter(|index| index % 4 != 0).map(|index| batch(1).block(index)).collect();
    let request = TableRequest { summaries: true, ..TableRequest::default() };
    let rounded = tree.rounded_to_leaves(&memory, &scattered, 30);
    tree.construct(&mut memory, &rounded, &request).unwrap();
    assert!(
        scattered.is_subset(&rounded) && (1..=30).contains(&memory.blocks_read),
        "{}",
        memory.blocks_read
    );
    assert_eq!(tree.rounded_to_leaves(&memory, &scattered, 250), scattered);
}
