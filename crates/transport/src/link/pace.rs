//! Holding all streams of a link to one rate in each direction.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::{RecvStream, SendStream};

/// Bytes pass in pieces that each take this share of a second.
const PIECES_PER_SECOND: u64 = 16;
/// Timers are late, and that much may be made up for.
const SLACK: Duration = Duration::from_millis(50);

#[derive(Debug)]
pub(super) struct Pace {
    bytes_per_second: u64,
    /// When the bytes so far will have been paid for.
    free_at: Mutex<Instant>,
}

impl Pace {
    pub(super) fn new(bytes_per_second: u64) -> Arc<Self> {
        Arc::new(Self { bytes_per_second: bytes_per_second.max(1024), free_at: Mutex::new(Instant::now()) })
    }

    fn piece_bytes(&self) -> usize {
        (self.bytes_per_second / PIECES_PER_SECOND).min(1 << 20) as usize
    }

    async fn pay(&self, bytes: usize) {
        let cost = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        let now = Instant::now();
        let paid_at = {
            let mut free_at = self.free_at.lock();
            *free_at = (*free_at).max(now.checked_sub(SLACK).unwrap_or(now)) + cost;
            *free_at
        };
        sleep_until(paid_at).await;
    }
}

/// One direction of a stream, held to a rate that it shares with the link's other streams.
pub(super) struct Paced<Stream: ?Sized> {
    pub pace: Arc<Pace>,
    pub stream: Box<Stream>,
}

#[async_trait]
impl SendStream for Paced<dyn SendStream> {
    async fn write(&mut self, mut bytes: Bytes) -> io::Result<()> {
        while !bytes.is_empty() {
            let piece = bytes.split_to(bytes.len().min(self.pace.piece_bytes()));
            self.pace.pay(piece.len()).await;
            self.stream.write(piece).await?;
        }
        Ok(())
    }

    fn set_urgent(&mut self, is_urgent: bool) {
        self.stream.set_urgent(is_urgent);
    }

    async fn finish(&mut self) {
        self.stream.finish().await;
    }
}

#[async_trait]
impl RecvStream for Paced<dyn RecvStream> {
    async fn read_into(&mut self, buffer: &mut Vec<u8>, at_least: usize, _: usize) -> io::Result<()> {
        while buffer.len() < at_least {
            let start = buffer.len();
            let end = at_least.min(start + self.pace.piece_bytes());
            self.stream.read_into(buffer, end, end).await?;
            self.pace.pay(end - start).await;
        }
        Ok(())
    }
}
