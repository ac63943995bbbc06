//! Joining a caller's async reader or writer to work on a blocking thread.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use surety_env::block_on;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use crate::error::{Error, Result, interrupted};

const PIECE_BYTES: usize = 1 << 20;
const PIECES_MAX: usize = 4;

/// What a reader gave. Its end is sent as an empty piece, so a reader that fails or is dropped is
/// never taken for one that ended.
pub(crate) struct Source {
    pieces: mpsc::Receiver<io::Result<Bytes>>,
    current: Bytes,
    ended: bool,
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.is_empty() && !self.ended {
            self.current =
                block_on(self.pieces.recv()).unwrap_or_else(|| Err(io::Error::other("interrupted")))?;
            self.ended = self.current.is_empty();
        }
        let length = buffer.len().min(self.current.len());
        self.current.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}

/// Runs `work` on the bytes of `reader`.
pub(crate) async fn feed<T, Work: Future<Output = Result<T>>>(
    mut reader: impl AsyncRead + Unpin,
    work: impl FnOnce(Source) -> Work,
) -> Result<T> {
    let (sender, pieces) = mpsc::channel(PIECES_MAX);
    let copy = async move {
        loop {
            let mut piece = Vec::with_capacity(PIECE_BYTES);
            let read = reader.read_buf(&mut piece).await;
            let more = matches!(read, Ok(1..));
            if sender.send(read.map(|_| piece.into())).await.is_err() || !more {
                return std::future::pending().await;
            }
        }
    };
    tokio::select! {
        biased;
        outcome = work(Source { pieces, current: Bytes::new(), ended: false }) => outcome,
        never = copy => never,
    }
}

/// Takes bytes for a writer.
pub(crate) struct Sink(mpsc::Sender<Bytes>);

impl Sink {
    pub(crate) fn send(&self, bytes: Bytes) -> Result<()> {
        block_on(self.0.send(bytes)).map_err(|_| interrupted())
    }
}

/// Runs `work`, and writes to `writer` all that it sends, also if it then fails.
pub(crate) async fn drain<T, Work: Future<Output = Result<T>>>(
    mut writer: impl AsyncWrite + Unpin,
    work: impl FnOnce(Sink) -> Work,
) -> Result<T> {
    let (sender, mut pieces) = mpsc::channel::<Bytes>(PIECES_MAX);
    let copy = async move {
        while let Some(piece) = pieces.recv().await {
            writer.write_all(&piece).await?;
        }
        writer.flush().await
    };
    let (outcome, copied) = tokio::join!(work(Sink(sender)), copy);
    copied.map_err(|error| Error::io("write the output", error)).and(outcome)
}
