//! Randomness that a test has fixed: that of a simulated process, or that of a whole test binary.

use std::sync::LazyLock;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::Process;

struct Seeded {
    rng: StdRng,
    milliseconds: u64,
}

/// `SURETY_FIXED_RANDOM=SEED:STEP` fixes every key, salt and id of a real process. Its ids sort after those
/// of lower steps. Keys that follow from a seed protect nothing, so a release build never reads it.
static WHOLE_PROCESS: LazyLock<Option<Mutex<Seeded>>> = LazyLock::new(|| {
    let setting = std::env::var("SURETY_FIXED_RANDOM").ok().filter(|_| cfg!(debug_assertions))?;
    let (seed, step) = setting.split_once(':')?;
    let seed: u32 = seed.parse().ok()?;
    let step: u32 = step.parse().ok()?;
    let rng = StdRng::seed_from_u64(u64::from(seed) << 32 | u64::from(step));
    Some(Mutex::new(Seeded { rng, milliseconds: u64::from(step) << 16 }))
});

/// Returns false if nothing has fixed the randomness.
pub(crate) fn fill_seeded(bytes: &mut [u8]) -> bool {
    match (Process::current(), &*WHOLE_PROCESS) {
        (Some(process), _) => process.fill_random(bytes),
        (None, Some(seeded)) => seeded.lock().rng.fill_bytes(bytes),
        (None, None) => return false,
    }
    true
}

/// The time to put into the next id, if the randomness is fixed.
pub(crate) fn seeded_milliseconds() -> Option<u64> {
    if let Some(process) = Process::current() {
        return Some(process.unix_time().as_millis() as u64);
    }
    let mut seeded = WHOLE_PROCESS.as_ref()?.lock();
    seeded.milliseconds += 1;
    Some(seeded.milliseconds)
}
