//! Bringing the home's cache and sketch up to the commits, once those pause or have gone on for a few seconds.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use surety_env::TaskSet;
use tokio::time::{Instant, sleep_until};

use crate::device::Device;

/// The home is saved once no commit has come for this long.
const PAUSE: Duration = Duration::from_millis(300);
/// While commits keep coming, it is saved this long after the first that it lacks.
const DELAY_MAX: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct DeferredSave {
    /// The times of the first and the last commit that the home may not have.
    unsaved_at: Arc<Mutex<Option<(Instant, Instant)>>>,
    timers: TaskSet,
}

impl DeferredSave {
    pub(super) fn note_commit(&self, device: &Arc<Device>) {
        let now = Instant::now();
        match &mut *self.unsaved_at.lock() {
            Some((_, last)) => *last = now,
            none => {
                *none = Some((now, now));
                self.timers.spawn(save_when_due(Arc::downgrade(device), Arc::clone(&self.unsaved_at)));
            }
        }
    }
}

async fn save_when_due(device: Weak<Device>, unsaved_at: Arc<Mutex<Option<(Instant, Instant)>>>) {
    let due = |(first, last): (Instant, Instant)| (last + PAUSE).min(first + DELAY_MAX);
    loop {
        let waiting = {
            let mut times = unsaved_at.lock();
            times.take_if(|times| due(*times) <= Instant::now());
            *times
        };
        let Some(times) = waiting else { break };
        sleep_until(due(times)).await;
    }
    if let Some(device) = device.upgrade() {
        device.save_lazy_commits().await;
    }
}
