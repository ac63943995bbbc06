//! What an audit picks when it does not check every block.

use surety_parity::{ESCAPE_CHANCE, Levels, samples};
use surety_proof::Seed;
use surety_sketch::RangeTree;

/// A bucket charges for each request, and a run of blocks takes one.
const RUNS_MAX: u64 = 1024;

/// What a quick audit has shown of a vault with parity, if it found nothing that stays lost.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Retrievability {
    /// How many levels were checked.
    pub levels: u64,
    /// A cluster from which some byte cannot be retrieved passes such an audit with at most this
    /// chance. It is 0 if every block was checked.
    pub escape_chance: f64,
}

/// The blocks whose proof shows that all of `ids` can be retrieved: a sample of every level that
/// has some, the exposed stripes of those, and what is in no level.
pub(crate) fn sample(levels: &Levels, ids: &RangeTree, seed: &Seed) -> (RangeTree, Retrievability) {
    let mut picked = levels.unprotected(ids);
    let mut shown = Retrievability { levels: 0, escape_chance: 0.0 };
    for level in levels.holding(ids) {
        shown.levels += 1;
        let mut blocks = level.blocks();
        if let Some((shape, secret)) = levels.secret_part(level) {
            let some = Seed(blake3::keyed_hash(&seed.0, &level.salt.0).into())
                .sample(&secret, samples(shape, secret.len()));
            shown.escape_chance += if some.len() < secret.len() { ESCAPE_CHANCE } else { 0.0 };
            blocks.subtract(&secret.difference(&some));
        }
        picked.add(&blocks);
    }
    (picked, shown)
}

/// At most `blocks` of `ids`, and at least one, in runs that start at random.
pub(crate) fn runs(ids: &RangeTree, blocks: u64, seed: &Seed) -> RangeTree {
    if ids.len() <= blocks {
        return ids.clone();
    }
    let run_blocks = blocks.div_ceil(RUNS_MAX).clamp(1, u32::MAX.into());
    let starts = seed.sample(ids, (blocks / run_blocks).max(1));
    let run = |start: surety_sketch::BlockId| {
        start.batch.blocks(start.index..start.index.saturating_add(run_blocks as u32))
    };
    RangeTree::from_iter(starts.ids().map(run)).intersection(ids)
}

#[cfg(test)]
mod tests {
    use surety_sketch::{BatchId, ShardId};

    use super::*;

    #[test]
    fn runs_stay_within_the_budget_and_reach_every_batch() {
        let batch = |number| BatchId { shard: ShardId(0), uuid: [number; 16] };
        let ids = RangeTree::from_iter((0..50).map(|number| batch(number).blocks(0..4096)));
        let picked = runs(&ids, 16_384, &Seed([7; 32]));
        assert!(picked.is_subset(&ids));
        assert!((15_000..=16_384).contains(&picked.len()), "{}", picked.len());
        assert!(picked.range_count() as u64 <= RUNS_MAX);
        assert_eq!(picked.batches().count(), 50);
        assert_eq!(runs(&ids, ids.len(), &Seed([7; 32])), ids);
        assert_eq!(runs(&ids, 0, &Seed([7; 32])).len(), 1);
    }
}
