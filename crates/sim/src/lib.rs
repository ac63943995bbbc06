//! The simulator: real nodes and real clients in one process, on one thread, under virtual time.
//!
//! A *run* sets up a cluster and two tenants, and goes through *rounds*. In each round, faults are injected
//! while the clients work, and every result is compared with a model. The faults then stop, the cluster must
//! become healthy, and everything that was acknowledged must read back. One seed fixes all of it, keys
//! and salts included.

mod census;
mod client;
mod control_plane;
mod crowd;
mod faults;
mod journal;
mod machine;
mod model;
mod mounts;
mod network;
mod node;
mod operator;
mod recovery;
mod shape;
mod snapshots;
mod world;

use std::cell::RefCell;
use std::sync::Once;

use tokio::task::LocalSet;

use self::journal::Journal;
pub use self::journal::{Failure, Summary, show_log};
use self::shape::Shape;
use self::world::World;

/// A longer simulation is made of several runs, with one seed after another.
pub const FAULTS_PER_RUN: u64 = 200;

thread_local! {
    /// The journal of the run on this thread.
    static JOURNAL: RefCell<Option<Journal>> = const { RefCell::new(None) };
}

/// A node turns a panic into a failed request, which would pass for the effect of a fault.
fn fail_on_panics() {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let previous = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |info| {
            if let Some(journal) = JOURNAL.with_borrow(Clone::clone) {
                journal.fail(info);
            }
            previous(info);
        }));
        surety_disk::quiet_caught_panics();
    });
}

/// One run with `faults` faults, on this thread. A shorter run with the same seed is the same up to its last fault.
pub fn run(seed: u64, faults: u64) -> Result<Summary, Failure> {
    run_with(seed, faults, None)
}

/// The same. With a `crowd`, the cluster first grows to that many nodes.
pub fn run_with(seed: u64, faults: u64, crowd: Option<u16>) -> Result<Summary, Failure> {
    fail_on_panics();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.expect("a runtime without I/O needs nothing from the system");
    LocalSet::new().block_on(&runtime, async {
        let journal = Journal::new(seed);
        JOURNAL.set(Some(journal.clone()));
        let world =
            World::new(seed, if crowd.is_some() { Shape::Cluster } else { Shape::of(seed) }, journal.clone());
        journal.until_failure(world.live_through(faults, crowd)).await;
        let outcome = journal.outcome();
        world.shut_down().await;
        JOURNAL.set(None);
        outcome
    })
}
