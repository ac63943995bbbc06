//! Simulated processes and disks, for tests.

mod coroutine;
mod process;
mod recording_disk;
mod seeded;

pub(crate) use coroutine::block_on;
pub use process::Process;
pub use recording_disk::RecordingDisk;
pub(crate) use seeded::{fill_seeded, seeded_milliseconds};
