//! Sizes, in the settings of two papers' own tables.

use std::collections::HashMap;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_flexlist::{Hash, Link, ListError, Root, UpdateTree};

/// Table V of the update-tree paper: inserts, deletes and modifications at random places.
fn update_trees() -> Result<(), ListError> {
    println!("An update tree after 100,000 mixed updates");
    for (gibibytes, block_kibibytes) in [(1u64, 4), (256, 64), (256, 4)] {
        for blocks_max in [1, 20] {
            let mut rng = SmallRng::seed_from_u64(1);
            let mut tree = UpdateTree::new((gibibytes << 20) / block_kibibytes)?;
            for address in 0..100_000 {
                let blocks = rng.random_range(1..=blocks_max);
                let at = rng.random_range(0..tree.length() - blocks);
                match rng.random_range(0..3) {
                    0 => tree.insert(at, blocks, address)?,
                    1 => tree.delete(at..at + blocks)?,
                    _ => tree.modify(at..at + blocks, address)?,
                }
            }
            let (nodes, megabytes) = (tree.node_count(), tree.heap_bytes() as f64 / 1e6);
            println!(
                "  {gibibytes} GiB in blocks of {block_kibibytes} KiB, up to {blocks_max} at once: {nodes} nodes, {megabytes:.2} MB"
            );
        }
    }
    Ok(())
}

/// FlexDPDP §7.2.2: one proof for 460 blocks of 2 KiB, out of 1 GiB.
fn list_proof() -> Result<(), ListError> {
    let mut rng = SmallRng::seed_from_u64(1);
    let (root, pages) = Root::build((0..1 << 19).map(|_| Link::new(Hash(rng.random()), 2048)))?;
    let pages: HashMap<_, _> = pages.into_iter().map(|page| (page.link().hash, page)).collect();
    let ranges = Vec::from_iter((0..460).map(|_| rng.random_range(0..root.bytes())).map(|at| at..at + 1));
    let proof = root.prove(&ranges, &|hash: &Hash| pages.get(hash).cloned().ok_or(ListError::BadPage))?;
    let leaves = proof.verify(&root)?.len();
    println!(
        "A FlexList proof of {leaves} leaves of 2 KiB, out of 1 GiB: {} bytes",
        surety_protocol::encode(&proof).len()
    );
    Ok(())
}

fn main() -> Result<(), ListError> {
    update_trees().and_then(|()| list_proof())
}
