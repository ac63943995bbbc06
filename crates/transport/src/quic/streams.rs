//! QUIC's streams as those of a transport.

use std::io;

use async_trait::async_trait;
use bytes::Bytes;

use crate::connection::hung_up;
use crate::{RecvStream, SendStream};

/// quinn's own text for a lost connection does not say how it was lost.
fn with_cause(error: impl std::error::Error) -> io::Error {
    io::Error::other(error.source().map_or_else(|| error.to_string(), ToString::to_string))
}

#[async_trait]
impl SendStream for quinn::SendStream {
    async fn write(&mut self, bytes: Bytes) -> io::Result<()> {
        self.write_chunk(bytes).await.map_err(with_cause)
    }

    fn set_urgent(&mut self, is_urgent: bool) {
        // It fails only on a closed stream, which the next write reports.
        let _ = self.set_priority(is_urgent.into());
    }

    async fn finish(&mut self) {
        if quinn::SendStream::finish(self).is_ok() {
            let _ = self.stopped().await;
        }
    }
}

#[async_trait]
impl RecvStream for quinn::RecvStream {
    async fn read_into(&mut self, buffer: &mut Vec<u8>, at_least: usize, at_most: usize) -> io::Result<()> {
        while buffer.len() < at_least {
            let chunk = self.read_chunk(at_most - buffer.len(), true).await.map_err(with_cause)?;
            buffer.extend_from_slice(&chunk.ok_or_else(hung_up)?.bytes);
        }
        Ok(())
    }
}
