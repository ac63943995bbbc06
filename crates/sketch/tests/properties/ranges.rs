use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;
use surety_sketch::{BlockId, RangeTree};

use crate::{any_range, seeded};

fn model(tree: &RangeTree) -> BTreeSet<BlockId> {
    tree.ids().collect()
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn updates_agree_with_a_set_of_single_ids(updates in vec((any::<bool>(), any_range()), 0..60)) {
        let (mut tree, mut set) = (RangeTree::new(), BTreeSet::new());
        for (add, range) in updates {
            if add {
                tree.insert(range);
                set.extend(range.ids());
            } else {
                tree.remove(range);
                set.retain(|id| !range.ids().any(|other| other == *id));
            }
            prop_assert_eq!(tree.len(), set.len() as u64);
        }
        let sorted: Vec<BlockId> = set.iter().copied().collect();
        prop_assert_eq!(tree.ids().collect::<Vec<_>>(), sorted.clone());
        for rank in 0..=sorted.len() {
            prop_assert_eq!(tree.select(rank as u64), sorted.get(rank).copied());
        }
        let rebuilt: RangeTree = sorted.iter().rev().copied().collect();
        prop_assert_eq!(rebuilt.to_bytes(), tree.to_bytes());
        prop_assert_eq!(tree.range_count(), tree.ranges().count());
        prop_assert_eq!(&RangeTree::from_bytes(&tree.to_bytes()).unwrap(), &tree);
        let pieces: Vec<Vec<BlockId>> = tree.pieces(7).map(|piece| piece.ids().collect()).collect();
        prop_assert_eq!(pieces, sorted.chunks(7).collect::<Vec<_>>());
    }

    #[test]
    fn algebra_agrees_with_sets(a in vec(any_range(), 0..12), b in vec(any_range(), 0..12)) {
        let (a, b) = (RangeTree::from_iter(a), RangeTree::from_iter(b));
        let (x, y) = (model(&a), model(&b));
        prop_assert_eq!(model(&a.union(&b)), &x | &y);
        prop_assert_eq!(model(&a.difference(&b)), &x - &y);
        prop_assert_eq!(model(&a.intersection(&b)), &x & &y);
        prop_assert_eq!(a.intersects(&b), !x.is_disjoint(&y));
        prop_assert_eq!(a.is_subset(&b), x.is_subset(&y));
        prop_assert!(a.intersection(&b).is_subset(&b));
    }

    #[test]
    fn any_bytes_decode_or_are_refused(bytes in vec(prop_oneof![any::<u8>(), Just(0), Just(255)], 0..60)) {
        if let Ok(tree) = RangeTree::from_bytes(&bytes) {
            prop_assert_eq!(RangeTree::from_bytes(&tree.to_bytes()).unwrap(), tree);
        }
    }
}

#[test]
fn a_tree_of_thousands_of_ranges_agrees_with_a_set_while_it_grows_and_shrinks() {
    use rand::{RngExt, SeedableRng};
    let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
    let (mut tree, mut set) = (RangeTree::new(), BTreeSet::new());
    for step in 0..30_000 {
        let (batch, start) =
            (surety_sketch::BatchId::from_bytes([rng.random_range(0..9); 20]), rng.random_range(0..4000));
        let range = batch.blocks(start..start + rng.random_range(0..if step % 500 == 0 { 900 } else { 5 }));
        assert!(tree.within(range).flat_map(|part| part.ids()).eq(range.ids().filter(|id| set.contains(id))));
        if rng.random_bool(if step < 12_000 { 0.7 } else { 0.02 }) {
            tree.insert(range);
            set.extend(range.ids());
        } else {
            tree.remove(range);
            range.ids().for_each(|id| _ = set.remove(&id));
        }
        if step % 1000 == 999 {
            assert!(tree.ids().eq(set.iter().copied()));
            assert!((0..).zip(&set).step_by(7).all(|(rank, id)| tree.select(rank) == Some(*id)));
            let rebuilt = RangeTree::from_bytes(&tree.to_bytes()).unwrap();
            assert_eq!((&rebuilt, rebuilt.range_count()), (&tree, tree.range_count()));
            tree = if step % 4000 == 999 { rebuilt } else { tree };
        }
    }
}
