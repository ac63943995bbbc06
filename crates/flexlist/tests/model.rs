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
            leaf = Link::new(Hash(rng.random()), rng.random_range(1..1000));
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
    let mut leaf = || Link::new(Hash(rng.random()), 10);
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
    let root = store.keep(Root::build((1..9).map(|n| Link::new(Hash([n + 8; 32]), 10))).unwrap());
    let cutting = Edit { range: 15..20, leaves: Vec::new() };
    assert_eq!(root.edit(&[cutting], &store).unwrap_err(), ListError::BadEdit);
    let other = Root::build([Link::hole(40), Link::hole(40)]).unwrap().1.remove(0);
    store.pages.insert(root.link.hash, other);
    assert_eq!(root.search(0, &store), Err(ListError::BadPage));
}

#[test]
fn parts_of_a_chunk_join_again_and_the_root_covers_where_they_lie() {
    let chunk = Link::new(Hash([9; 32]), 100);
    let (first, second) = (chunk.slice(0..30), chunk.slice(30..100));
    assert_eq!(second.slice(10..20).in_chunk(), (chunk, 40..50));
    assert_eq!((first.followed_by(&second), second.followed_by(&first)), (Some(chunk), None));
    assert_eq!(
        (chunk.followed_by(&chunk), Link::hole(5).followed_by(&Link::hole(6))),
        (None, Some(Link::hole(11)))
    );
    let [early, late] = [first, chunk.slice(1..31)].map(|leaf| Root::build([leaf]).unwrap().0);
    assert!(early.link.hash != late.link.hash && early.link.part.is_none());
}

/// Any key may add a page, and one with the hash of another would take its place.
#[test]
fn no_plain_leaf_passes_for_a_part_of_a_chunk() {
    let part = Link::new(Hash([9; 32]), 100).slice(10..40);
    let place = blake3::hash(&[&part.hash.0[..], &10u32.to_le_bytes(), &100u32.to_le_bytes()].concat());
    for others in [vec![], vec![Link::hole(5)]] {
        let link = |leaf: Link| Page::try_from((1, [&[leaf][..], &others].concat())).unwrap().link();
        for name in [part.hash, Hash(place.into())] {
            assert_ne!(link(part), link(Link::new(name, part.bytes)));
        }
    }
}
