//! The size of a range tree after 100,000 mixed updates, in the settings of Table V of the
//! update-tree paper: inserts, deletes and modifications of 1 to 20 blocks, at random places.
//! Every insert and modification writes a batch of its own, which is the worst case.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_sketch::{BatchId, RangeTree, ShardId};

fn main() {
    println!("A range tree after 100,000 mixed range updates");
    for (gibibytes, block_kibibytes) in [(1, 4), (256, 64), (256, 4)] {
        let (mut rng, mut batches) = (SmallRng::seed_from_u64(1), 0u128..);
        let mut batch = |blocks| {
            BatchId { shard: ShardId(0), uuid: batches.next().unwrap_or_default().to_be_bytes() }
                .blocks(0..blocks)
        };
        let mut tree: RangeTree = (0..4 * gibibytes).map(|_| batch((256 << 10) / block_kibibytes)).collect();
        for _ in 0..100_000 {
            let (kind, blocks, at) =
                (rng.random_range(0..3), rng.random_range(1..=20), rng.random_range(0..tree.len()));
            if kind != 0 {
                tree.subtract(&tree.slice(at..at + u64::from(blocks)));
            }
            if kind != 1 {
                tree.insert(batch(blocks));
            }
        }
        let [stored, memory] = [tree.to_bytes().len(), tree.heap_bytes()].map(|bytes| bytes as f64 / 1e6);
        println!(
            "  {gibibytes} GiB in blocks of {block_kibibytes} KiB: {stored:.2} MB stored, {memory:.2} MB in memory"
        );
    }
}
