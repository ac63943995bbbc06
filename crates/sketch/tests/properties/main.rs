//! Seeded property tests: each structure against a naive model of it.

mod iblt;
mod memory;
mod ranges;
mod tree;

use proptest::test_runner::{Config, RngSeed};
use surety_sketch::{BatchId, BlockId, BlockRange, Iblt, Params, RangeTree, Record, ShardId, Tag};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(0x5eed), failure_persistence: None, ..Config::default() }
}

fn batch(number: u8) -> BatchId {
    BatchId { shard: ShardId(u32::from(number / 3)), uuid: [number; 16] }
}

fn any_range() -> impl proptest::strategy::Strategy<Value = BlockRange> {
    use proptest::strategy::Strategy;
    (0..4u8, 0..70u32, 0..30u32).prop_map(|(number, start, len)| batch(number).blocks(start..start + len))
}

/// The one content of each id. Lengths differ, so that zero extension is exercised.
fn record_of(id: BlockId) -> Vec<u8> {
    use rand::{RngExt, SeedableRng};
    let mut rng =
        rand::rngs::SmallRng::seed_from_u64(u64::from(id.batch.uuid[0]) << 32 | u64::from(id.index));
    let mut payload = vec![0; rng.random_range(5..80)];
    rng.fill(&mut payload[..]);
    let length = payload.len() as u32 - 4;
    payload[..4].copy_from_slice(&length.to_le_bytes());
    Record::assemble(id, Tag(rng.random()), &payload)
}

fn naive(params: &Params, ids: &RangeTree) -> Iblt {
    let mut iblt = Iblt::new(params);
    for id in ids.ids() {
        let bytes = record_of(id);
        iblt.update(id, Record::parse(params, &bytes).unwrap().tag(), &bytes);
    }
    iblt
}
