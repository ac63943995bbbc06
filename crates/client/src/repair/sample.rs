//! The quick audit of a vault with parity.

use surety_parity::{ESCAPE_CHANCE, Levels, samples};
use surety_proof::Seed;
use surety_sketch::RangeTree;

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
