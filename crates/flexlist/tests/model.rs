//! The list against a plain vector of leaves.

use std::cell::Cell;
use std::collections::HashMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_flexlist::{Edit, Hash, Link, ListError, Page, Pages, Root};

#[derive(Default)]
struct Store {
    pages: HashMap<Hash, Page>,
    opened: Cell<usize>,
}

impl Store {
    fn keep(&mut self, (root, pages): (Root, Vec<Page>)) -> Root {
        self.pages.extend(pages.into_iter().map(|page| (page.link().hash, page)));
        root
    }
}

impl Pages for Store {
    type Error = ListError;

    fn page(&self, hash: &Hash) -> Result<Page, ListError> {
        self.opened.set(self.opened.get() + 1);
        self.pages.get(hash).cloned().ok_or(ListError::BadPage)
    }
}

/// Some seeds make towers common, for tall lists, and some repeat a leaf or add holes.
fn leaves(rng: &mut SmallRng, count: usize) -> Vec<Link> {
    let (towers, repeats) = (rng.random_bool(0.5), rng.random_bool(0.2));
    let mut leaf = Link::hole(7);
    let mut next = || {
        if !repeats || rng.random_bool(0.002) {
            leaf = Link { hash: Hash(rng.random()), bytes: rng.random_range(1..1000) };
            leaf.hash.0[0] >>= if towers { 5 } else { 0 };
        }
        leaf
    };
    (0..count).map(|_| next()).collect()
}

fn placed(leaves: &[Link]) -> Vec<(u64, Link)> {
    leaves.iter().scan(0, |end, leaf| Some((std::mem::replace(end, *end + leaf.bytes), *leaf))).collect()
}

#[test]
fn edits_searches_and_proofs_agree_with_a_vector_and_the_root_depends_on_the_leaves_alone() {
    for seed in 0..40 {
        let (rng, mut store) = (&mut SmallRng::seed_from_u64(seed), Store::default());
        let mut model = leaves(rng, [0, 1, 5, 300, 3000][seed as usize % 5]);
        let mut root = store.keep(Root::build(model.clone()).unwrap());
        for _ in 0..8 {
            let offset = |at: usize| model[..at].iter().map(|leaf| leaf.bytes).sum::<u64>();
            let mut cuts: Vec<usize> =
                (0..2 * rng.random_range(1..5)).map(|_| rng.random_range(0..=model.len())).collect();
            cuts.sort_unstable();
            let (mut edits, mut edited) = (Vec::new(), model.clone());
            for pair in cuts.chunks(2).rev() {
                let end = if rng.random_bool(0.7) { pair[1].min(pair[0] + 1) } else { pair[1] };
                let count = [0, 1, 200][rng.random_range(0..3)];
                let new = leaves(rng, count);
                edited.splice(pair[0]..end, new.clone());
                edits.insert(0, Edit { range: offset(pair[0])..offset(end), leaves: new });
            }
            let (old_root, old_model) = (root, std::mem::replace(&mut model, edited));
            root = store.keep(root.edit(&edits, &store).unwrap());
            assert_eq!(root, Root::build(model.clone()).unwrap().0, "seed {seed}");
            for (root, model) in [(root, &model), (old_root, &old_model)] {
                assert_eq!(
                    root.leaves(0..u64::MAX, &store).collect::<Result<Vec<_>, _>>().unwrap(),
                    placed(model)
                );
            }

            let spots: Vec<u64> = (0..20).map(|_| rng.random_range(0..=root.bytes())).collect();
            let holds = |(start, leaf): &(u64, Link), spot: &u64| (*start..start + leaf.bytes).contains(spot);
            let mut expected = placed(&model);
            expected.retain(|leaf| spots.iter().any(|spot| holds(leaf, spot)));
            let ranges: Vec<_> = spots.iter().map(|spot| *spot..spot + 1).collect();
            let proof = root.prove(&ranges, &store).unwrap();
            assert_eq!(proof.verify(&root).unwrap(), expected);
            assert_eq!(proof.verify(&old_root).is_ok(), old_root == root);
            for spot in &spots {
                assert_eq!(
                    root.search(*spot, &store).unwrap(),
                    expected.iter().find(|leaf| holds(leaf, spot)).copied()
                );
            }
        }
    }
}

#[test]
fn an_edit_opens_and_makes_few_pages_and_neighbouring_edits_share_theirs() {
    let (mut rng, mut store) = (SmallRng::seed_from_u64(1), Store::default());
    let mut leaf = || Link { hash: Hash(rng.random()), bytes: 10 };
    let root = store.keep(Root::build((0..100_000).map(|_| leaf())).unwrap());
    assert!(store.pages.len() > 1000);

    root.search(555_555, &store).unwrap();
    assert_eq!(store.opened.take(), usize::from(root.height));
    let edits: Vec<Edit> =
        (50_000..50_100).map(|at| Edit { range: at * 10..at * 10 + 10, leaves: vec![leaf()] }).collect();
    assert!(root.edit(&edits[..1], &store).unwrap().1.len() <= 3 * usize::from(root.height));
    assert!(store.opened.take() <= 5 * usize::from(root.height));
    assert!(root.edit(&edits, &store).unwrap().1.len() < 20);
}

#[test]
fn a_swapped_page_and_an_edit_through_a_chunk_are_refused() {
    let mut store = Store::default();
    let root = store.keep(Root::build((1..9).map(|n| Link { hash: Hash([n + 8; 32]), bytes: 10 })).unwrap());
    let cutting = Edit { range: 15..20, leaves: Vec::new() };
    assert_eq!(root.edit(&[cutting], &store).unwrap_err(), ListError::BadEdit);
    let other = Root::build([Link::hole(40), Link::hole(40)]).unwrap().1.remove(0);
    store.pages.insert(root.link.hash, other);
    assert_eq!(root.search(0, &store), Err(ListError::BadPage));
}
