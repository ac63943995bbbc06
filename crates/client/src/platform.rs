//! What a device needs of its machine: the home folder, the cache in it, and worker threads.

pub(crate) mod block_cache;
pub(crate) mod cache;
pub(crate) mod home;
pub(crate) mod ordered;
pub(crate) mod pipe;
pub(crate) mod tables;

use surety_disk::{Db, Writer};

use crate::error::{Result, interrupted};

/// Fails if the calling operation's future has been dropped. Loops that do not wait for the cluster call it.
pub(crate) fn check_cancelled() -> Result<()> {
    if surety_env::is_cancelled() { Err(interrupted()) } else { Ok(()) }
}

/// Blocks until `future` is ready, or the calling operation's future has been dropped.
pub(crate) fn wait<T>(future: impl Future<Output = T>) -> Result<T> {
    surety_env::block_on_unless_cancelled(future).ok_or_else(interrupted)
}

/// How soon a commit reaches the state that could be rebuilt after a crash: the home's cache and sketch, and
/// the node's sketches. The commit itself is durable at either pace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Before the commit is reported.
    Eager,
    /// Within a few seconds, for many commits at once.
    Lazy,
}

impl Pace {
    pub(crate) fn write<T>(self, db: &Db, change: impl FnOnce(&mut Writer<'_>) -> Result<T>) -> Result<T> {
        if self == Self::Lazy { db.write_lazily(change) } else { db.write(change) }
    }
}
