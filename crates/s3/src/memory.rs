//! The memory that bodies may take. A request waits for its share.
//!
//! Streams have a pool of their own, so that small requests do not wait behind hours of them.

use std::sync::Arc;
use std::time::Duration;

use s3s::S3ErrorCode::SlowDown;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::fault::{Outcome, fault};

pub(crate) const MEMORY_BYTES_MIN: u64 = 2 * UPLOAD_BYTES;
/// A table of 20 MiB, 24 MiB in flight, and 20 MiB on the way there.
pub(crate) const UPLOAD_BYTES: u64 = 64 << 20;
/// 12 MiB in flight, and 4 MiB that wait for the client.
pub(crate) const DOWNLOAD_BYTES: u64 = 16 << 20;
/// A stream holds one of the SDK's 24 operations, and commits must have some left.
const STREAM_BYTES_MAX: u64 = 16 * DOWNLOAD_BYTES;
const BUFFER_BYTES_MAX: u64 = 64 << 30;
/// Most clients give a request up after a minute.
const PATIENCE: Duration = Duration::from_secs(50);

pub(crate) type Share = OwnedSemaphorePermit;

/// A permit is 1 KiB.
#[derive(Clone)]
pub(crate) struct Memory {
    buffers: Arc<Semaphore>,
    streams: Arc<Semaphore>,
}

impl Memory {
    pub(crate) fn new(bytes: u64) -> Self {
        let (pool, streams) = (
            |bytes: u64| Arc::new(Semaphore::new((bytes >> 10) as usize)),
            (bytes / 2).min(STREAM_BYTES_MAX),
        );
        Self { buffers: pool((bytes - streams).min(BUFFER_BYTES_MAX)), streams: pool(streams) }
    }

    pub(crate) async fn buffer(&self, bytes: u64) -> Outcome<Share> {
        take(&self.buffers, bytes).await
    }

    pub(crate) async fn stream(&self, bytes: u64) -> Outcome<Share> {
        take(&self.streams, bytes).await
    }
}

async fn take(pool: &Arc<Semaphore>, bytes: u64) -> Outcome<Share> {
    let share =
        tokio::time::timeout(PATIENCE, Arc::clone(pool).acquire_many_owned(bytes.div_ceil(1024) as u32));
    share.await.ok().and_then(Result::ok).ok_or_else(|| {
        fault(
            SlowDown,
            "too many transfers are under way; send fewer at once, or raise the gateway's --memory",
        )
    })
}
