//! The memory that bodies may take. A request waits for its share.
//!
//! Streams have pools of their own, so that small requests do not wait behind hours of them. So has each
//! direction: a client that pipes a get into a put would otherwise wait for itself.

use std::sync::Arc;
use std::time::Duration;

use s3s::S3ErrorCode::SlowDown;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::fault::{Outcome, fault};

pub(crate) const MEMORY_BYTES_MIN: u64 = 4 * UPLOAD_BYTES;
/// A table of 20 MiB, 24 MiB in flight, and 20 MiB on the way there.
const UPLOAD_BYTES: u64 = 64 << 20;
/// 12 MiB in flight, and 4 MiB that wait for the client.
const DOWNLOAD_BYTES: u64 = 16 << 20;
/// In each direction. A stream holds one of the SDK's 28 operations, and commits must have some left.
const STREAMS_MAX: u64 = 8;
/// The longest XML, twice, and the most elements that it may have, parsed.
const PARSING_BYTES_MAX: u64 = 48 << 20;
const POOL_BYTES_MAX: u64 = 64 << 30;
/// Most clients give a request up after a minute.
const WAIT_MAX: Duration = Duration::from_secs(50);

pub(crate) type Share = OwnedSemaphorePermit;

/// A permit is 1 KiB.
#[derive(Clone)]
pub(crate) struct Memory {
    requests: Arc<Semaphore>,
    responses: Arc<Semaphore>,
    uploads: Arc<Semaphore>,
    downloads: Arc<Semaphore>,
}

impl Memory {
    pub(crate) fn new(bytes: u64) -> Self {
        let pool = |eighths: u64, bytes_max: u64| {
            Arc::new(Semaphore::new(((bytes / 8 * eighths).min(bytes_max) >> 10) as usize))
        };
        Self {
            requests: pool(3, POOL_BYTES_MAX),
            responses: pool(1, POOL_BYTES_MAX),
            uploads: pool(2, STREAMS_MAX * UPLOAD_BYTES),
            downloads: pool(2, STREAMS_MAX * DOWNLOAD_BYTES),
        }
    }

    pub(crate) async fn request(&self, bytes: u64) -> Outcome<Share> {
        take(&self.requests, bytes).await
    }

    pub(crate) async fn parsing(&self, xml_bytes: u64) -> Outcome<Share> {
        self.request((32 * xml_bytes).min(PARSING_BYTES_MAX)).await
    }

    pub(crate) async fn response(&self, bytes: u64) -> Outcome<Share> {
        take(&self.responses, bytes).await
    }

    pub(crate) async fn upload(&self) -> Outcome<Share> {
        take(&self.uploads, UPLOAD_BYTES).await
    }

    pub(crate) async fn download(&self) -> Outcome<Share> {
        take(&self.downloads, DOWNLOAD_BYTES).await
    }
}

async fn take(pool: &Arc<Semaphore>, bytes: u64) -> Outcome<Share> {
    let share =
        tokio::time::timeout(WAIT_MAX, Arc::clone(pool).acquire_many_owned(bytes.div_ceil(1024) as u32));
    share.await.ok().and_then(Result::ok).ok_or_else(|| {
        fault(
            SlowDown,
            "too many transfers are under way; send fewer at once, or raise the gateway's --memory",
        )
    })
}
