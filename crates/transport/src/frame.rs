//! One request or reply on a stream.
//!
//! ```text
//! version 2 | length of the message 4 | length of the data 4 | MessagePack | raw records
//! ```

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use surety_env::DIRECT_ALIGNMENT;
use surety_protocol::{DATA_BYTES_MAX, decode, encode};

use crate::connection::{RecvStream, SendStream};
use crate::stall::{Direction, StallTimeout};

const VERSION: u16 = 1;
/// 2 for the version + 4 for each of the two lengths.
const HEADER_BYTES: usize = 10;
/// The largest messages are lists of ranges: half a million of 31 bytes at worst.
const MESSAGE_BYTES_MAX: usize = 16 << 20;
/// Sending waits for the peer at least this often.
const PIECE_BYTES: usize = 256 << 10;

/// Why a frame did not get through.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// The stream or the connection ended.
    #[error("{0}")]
    Broken(#[source] std::io::Error),
    /// Nothing moved for too long.
    #[error("it stopped answering")]
    Stalled,
    /// A later release sent it.
    #[error(
        "a message has protocol version {0} and its receiver speaks {VERSION}; upgrade the older of the two"
    )]
    Newer(u16),
    /// It is past a limit.
    #[error("a message is too large: the limits are 16 MiB, and 8 MiB of blocks")]
    TooLarge,
    /// It cannot be decoded.
    #[error(
        "a message is malformed, has over 1,048,576 ranges, or is of an unexpected kind; if the other side runs a later release, upgrade this one"
    )]
    Malformed,
}

/// Sends a frame. It gives up if the peer takes nothing for as long as `timeout` says.
/// Dropping the future leaves the stream unusable.
pub async fn send<T: Serialize>(
    stream: &mut dyn SendStream,
    message: &T,
    data: Bytes,
    timeout: impl Into<StallTimeout<'_>>,
) -> Result<(), FrameError> {
    let message = encode(message);
    let timeout = timeout.into();
    if message.len() > MESSAGE_BYTES_MAX || data.len() > DATA_BYTES_MAX {
        return Err(FrameError::TooLarge);
    }
    // On a slow link, a lease's renewal would otherwise wait for minutes behind the blocks.
    stream.set_urgent(data.is_empty());
    let lengths = [message.len(), data.len()].map(|length| (length as u32).to_le_bytes());
    for mut part in [[&VERSION.to_le_bytes(), lengths.as_flattened(), &message].concat().into(), data] {
        while !part.is_empty() {
            let piece = part.split_to(part.len().min(PIECE_BYTES));
            timeout
                .wait(Direction::Sent, stream.write(piece))
                .await
                .ok_or(FrameError::Stalled)?
                .map_err(FrameError::Broken)?;
        }
    }
    Ok(())
}

/// The start of a frame, which tells how much memory the rest will take.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    message_bytes: usize,
    data_bytes: usize,
}

impl Header {
    /// Reads a header. Dropping the future leaves the stream unusable.
    pub async fn receive(
        stream: &mut dyn RecvStream,
        timeout: impl Into<StallTimeout<'_>>,
    ) -> Result<Self, FrameError> {
        let bytes = read(stream, Vec::new(), HEADER_BYTES, timeout.into()).await?;
        let length = |at: usize| u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i])) as usize;
        match (u16::from_le_bytes([bytes[0], bytes[1]]), length(2), length(6)) {
            (VERSION, message_bytes @ ..=MESSAGE_BYTES_MAX, data_bytes @ ..=DATA_BYTES_MAX) => {
                Ok(Self { message_bytes, data_bytes })
            }
            (VERSION, ..) => Err(FrameError::TooLarge),
            (version, ..) => Err(FrameError::Newer(version)),
        }
    }

    /// The size of the rest.
    pub fn bytes(&self) -> usize {
        self.message_bytes + self.data_bytes
    }

    /// Reads the rest. Dropping the future leaves the stream unusable.
    pub async fn body<T: DeserializeOwned>(
        self,
        stream: &mut dyn RecvStream,
        timeout: impl Into<StallTimeout<'_>>,
    ) -> Result<(T, Vec<u8>), FrameError> {
        let timeout = timeout.into();
        let message = self.message(stream, timeout).await?;
        Ok((message, read(stream, Vec::new(), self.data_bytes, timeout).await?))
    }

    /// As [`Self::body`], with the data at an address from which a disk can take it without a copy.
    pub async fn aligned_body<T: DeserializeOwned>(
        self,
        stream: &mut dyn RecvStream,
        timeout: impl Into<StallTimeout<'_>>,
    ) -> Result<(T, Bytes), FrameError> {
        let timeout = timeout.into();
        let message = self.message(stream, timeout).await?;
        if self.data_bytes == 0 {
            return Ok((message, Bytes::new()));
        }
        let mut buffer = Vec::<u8>::with_capacity(self.data_bytes + DIRECT_ALIGNMENT);
        let start = buffer.as_ptr().addr().wrapping_neg() % DIRECT_ALIGNMENT;
        buffer.resize(start, 0);
        Ok((message, Bytes::from(read(stream, buffer, self.data_bytes, timeout).await?).slice(start..)))
    }

    async fn message<T: DeserializeOwned>(
        self,
        stream: &mut dyn RecvStream,
        timeout: StallTimeout<'_>,
    ) -> Result<T, FrameError> {
        decode(&read(stream, Vec::new(), self.message_bytes, timeout).await?).ok_or(FrameError::Malformed)
    }
}

/// Adds the stream's next `more` bytes to `bytes`.
async fn read(
    stream: &mut dyn RecvStream,
    mut bytes: Vec<u8>,
    more: usize,
    timeout: StallTimeout<'_>,
) -> Result<Vec<u8>, FrameError> {
    bytes.reserve_exact(more);
    let length = bytes.len() + more;
    while bytes.len() < length {
        let piece_end = length.min(bytes.len() + PIECE_BYTES);
        let piece = stream.read_into(&mut bytes, piece_end, length);
        timeout
            .wait(Direction::Received, piece)
            .await
            .ok_or(FrameError::Stalled)?
            .map_err(FrameError::Broken)?;
    }
    Ok(bytes)
}
