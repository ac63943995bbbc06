//! How many blocks of a level to sample. `docs/parity.md` derives it.

use crate::level::Shape;

/// The chance, at most, that a level has lost data for good and its sample misses every lost block: 2^-40.
pub const ESCAPE_CHANCE: f64 = 1.0 / (1u64 << 40) as f64;
/// The number of lost blocks is taken in this many steps, each at its worst.
const STEPS: u64 = 256;

/// How many of `blocks`, which make up the secret stripes of `shape`, to pick at random so that
/// [`ESCAPE_CHANCE`] holds whichever of them the cluster has lost.
pub fn samples(shape: Shape, blocks: u64) -> u64 {
    let step = blocks.div_ceil(STEPS).max(1);
    let mut needed = 1.0f64;
    // Fewer lost blocks than this break no stripe.
    for fewest in (shape.parity_rows as u64 + 1..=blocks).step_by(step as usize) {
        let broken = broken_chance(shape, fewest + step - 1);
        let missed_by_one = 1.0 - fewest as f64 / blocks as f64;
        if broken > ESCAPE_CHANCE {
            needed = needed.max((ESCAPE_CHANCE / broken).ln() / missed_by_one.ln());
        }
        if broken >= 1.0 {
            break;
        }
    }
    blocks.min(needed.ceil() as u64)
}

/// The chance, at most, that losing `lost` blocks takes more from some stripe than its parity.
///
/// A stripe's losses are a sum of independent trials, one for each row. By Hoeffding's theorem of
/// 1956, their tail from one above the mean is at most that of the binomial with the same mean.
fn broken_chance(shape: Shape, lost: u64) -> f64 {
    let rows = shape.rows() as f64;
    let mean = lost as f64 / shape.stripes as f64;
    if mean > shape.parity_rows as f64 {
        return 1.0;
    }
    let share = mean / rows;
    let odds = (share / (1.0 - share)).ln();
    let mut term = rows * (1.0 - share).ln();
    let mut tail = 0.0;
    for count in 1..=shape.rows() {
        term += odds + ((rows + 1.0 - count as f64) / count as f64).ln();
        tail += if count > shape.parity_rows { term.exp() } else { 0.0 };
    }
    (tail * shape.stripes as f64).min(1.0)
}
