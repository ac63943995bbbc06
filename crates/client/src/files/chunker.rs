//! Cutting bytes into chunks where their content says, with keyed FastCDC.

use std::io::{self, Read};
use std::sync::Arc;

use bytes::Bytes;
use fastcdc::v2020::{Normalization, cut_gear, select_masks};

use crate::blocks::CHUNK_BYTES_MAX;
use crate::keys::cipher::Cipher;

/// The search for a cut skips this much, so it looks at less than a third of the bytes.
pub(super) const CHUNK_BYTES_MIN: usize = 160 << 10;
/// From here on a cut is likelier. Chunks come to about 230 KiB.
const CHUNK_BYTES_NORMAL: usize = 192 << 10;
/// One read. What is left after its last cut is copied once more, so it is several chunks long.
const READ_BYTES: u64 = 2 << 20;

/// The cuts do not depend on how the bytes arrive.
pub(crate) struct Chunker {
    cipher: Arc<Cipher>,
    rest: Bytes,
}

impl Chunker {
    pub(crate) fn new(cipher: Arc<Cipher>) -> Self {
        Self::with(cipher, Bytes::new())
    }

    pub(crate) fn with(cipher: Arc<Cipher>, rest: Bytes) -> Self {
        Self { cipher, rest }
    }

    /// Takes in more, but not over `limit` bytes. Returns how many came: 0 at the end.
    pub(crate) fn read(&mut self, source: impl Read, limit: u64) -> io::Result<u64> {
        let limit = limit.min(READ_BYTES);
        let mut buffer = Vec::with_capacity(self.rest.len() + limit as usize);
        buffer.extend_from_slice(&self.rest);
        let read = source.take(limit).read_to_end(&mut buffer)? as u64;
        buffer.shrink_to_fit();
        self.rest = buffer.into();
        Ok(read)
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.rest = [&self.rest, bytes].concat().into();
    }

    /// The bytes that are not cut off yet.
    pub(crate) fn pending_bytes(&self) -> u64 {
        self.rest.len() as u64
    }

    /// The next chunk, if more bytes could not change it, or if none will come.
    pub(crate) fn cut(&mut self, at_end: bool) -> Option<Bytes> {
        let (strict, loose) = select_masks(CHUNK_BYTES_NORMAL, Normalization::Level2);
        let [gear, shifted] = &self.cipher.gear;
        let min = CHUNK_BYTES_MIN;
        let average = CHUNK_BYTES_NORMAL;
        let max = CHUNK_BYTES_MAX;
        let (_, length) =
            cut_gear(&self.rest, min, average, max, strict, loose, strict << 1, loose << 1, gear, shifted);
        (length > 0 && (at_end || length < self.rest.len())).then(|| self.rest.split_to(length))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cuts_depend_on_the_key_and_not_on_how_the_bytes_arrive() {
        let mut data = vec![0; 9 << 20];
        blake3::Hasher::new().finalize_xof().fill(&mut data[..6 << 20]);
        let cuts = |secret: u8, step: usize| {
            let mut chunker = Chunker::new(Cipher::new(&[secret; 32]).into());
            let mut chunks = Vec::new();
            for piece in data.chunks(step) {
                chunker.push(piece);
                chunks.extend(std::iter::from_fn(|| chunker.cut(false)));
            }
            chunks.extend(std::iter::from_fn(|| chunker.cut(true)));
            assert!(chunks.concat() == data);
            chunks.iter().map(Bytes::len).collect::<Vec<_>>()
        };
        assert_eq!(cuts(1, 70_001), cuts(1, 1 << 30));
        assert_eq!(cuts(1, 1 << 20), cuts(1, 1 << 30));
        assert_ne!(cuts(1, 1 << 30), cuts(2, 1 << 30));
    }
}
