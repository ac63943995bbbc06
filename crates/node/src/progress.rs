//! How far a long request has come, and whether its client is still there.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tokio_util::sync::CancellationToken;

use crate::error::{Fault, Outcome};

/// Clones share one count. The default is for work that nobody watches.
#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    blocks: Arc<AtomicU64>,
    abandoned: CancellationToken,
}

impl Progress {
    pub(crate) fn blocks(&self) -> u64 {
        self.blocks.load(Relaxed)
    }

    pub(crate) fn add(&self, blocks: u64) {
        self.blocks.fetch_add(blocks, Relaxed);
    }

    /// Notes that the client has gone. Only work that changes nothing stops for that.
    pub(crate) fn abandon(&self) {
        self.abandoned.cancel();
    }

    /// Fails if the client has gone.
    pub(crate) fn check(&self) -> Outcome<()> {
        if self.abandoned.is_cancelled() { Err(Fault::Gone) } else { Ok(()) }
    }

    /// Drops `work` if the client goes.
    pub(crate) async fn unless_abandoned<T>(&self, work: impl Future<Output = T>) -> Outcome<T> {
        self.abandoned.run_until_cancelled(work).await.ok_or(Fault::Gone)
    }
}
