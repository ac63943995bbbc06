//! Compressing chunks into *frames*: the pieces that are laid end to end in a batch.
//!
//! A frame holds one chunk, or a *group* of small ones, which compress better together than one by one.

use bytes::Bytes;
use surety_flexlist::Hash;

use crate::blocks::CHUNK_BYTES_MAX;
use crate::blocks::upload::Uploader;
use crate::error::Result;
use crate::index::op::{Location, Member};

/// A lost block takes its whole group with it, so this bounds the files that it can cost.
const MEMBERS_MAX: usize = 512;
/// A shorter chunk is not sampled before it is compressed.
const SAMPLED_BYTES_MIN: usize = 64 << 10;
/// A sample is this many runs, spread evenly over the chunk: 32 × 64 = 2,048 bytes.
const SAMPLE_RUNS: usize = 32;
const SAMPLE_RUN_BYTES: usize = 64;
/// 2,048 random bytes have 2048²/256 + 2040 = 18,424 equal pairs, give or take 180. This is about 4 × 180 more.
const NOISE_PAIRS_MAX: u32 = 19_200;

pub(crate) struct Frame {
    /// Made by zstd if that is shorter, and otherwise the chunk itself.
    pub bytes: Bytes,
    /// Its chunks in order, with their lengths.
    pub chunks: Vec<(Hash, u32)>,
}

impl Frame {
    /// Stores it within one batch, and returns where its chunks then are.
    pub(super) fn write(&self, uploader: &mut Uploader<'_>) -> Result<Vec<(Hash, Location)>> {
        if self.bytes.len() > uploader.room() {
            uploader.end_batch()?;
        }
        let (batch, offset) = uploader.position()?;
        uploader.write(&self.bytes)?;
        let stored_bytes = self.bytes.len() as u32;
        let group_bytes = self.chunks.iter().map(|(_, bytes)| bytes).sum();
        let mut start = 0;
        let locate = |&(hash, bytes): &(Hash, u32)| {
            let group = (self.chunks.len() > 1).then_some(Member { start, group_bytes });
            start += bytes;
            (hash, Location { batch, offset, stored_bytes, bytes, group })
        };
        Ok(self.chunks.iter().map(locate).collect())
    }
}

/// Chunks that are to be compressed together.
#[derive(Default)]
pub(super) struct Group {
    bytes: Vec<u8>,
    chunks: Vec<(Hash, u32)>,
}

impl Group {
    pub(super) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    pub(super) fn has_room_for(&self, chunk: &[u8]) -> bool {
        self.chunks.len() < MEMBERS_MAX && self.bytes.len() + chunk.len() <= CHUNK_BYTES_MAX
    }

    pub(super) fn push(&mut self, hash: Hash, chunk: &[u8]) {
        self.bytes.extend_from_slice(chunk);
        self.chunks.push((hash, chunk.len() as u32));
    }
}

#[derive(Default)]
pub(super) struct Compressor(Option<zstd::bulk::Compressor<'static>>);

impl Compressor {
    pub(super) fn single(&mut self, hash: Hash, chunk: Bytes) -> Frame {
        let chunks = vec![(hash, chunk.len() as u32)];
        Frame { bytes: self.shorten(&chunk).unwrap_or(chunk), chunks }
    }

    /// Makes one frame of the group if that halves its size. Otherwise each chunk gets its own, since a smaller
    /// gain is not worth losing all of them with one block.
    pub(super) fn group(&mut self, Group { bytes, chunks }: Group) -> Vec<Frame> {
        let mut rest = Bytes::from(bytes);
        match self.shorten(&rest) {
            Some(bytes) if bytes.len() <= rest.len() / 2 || chunks.len() == 1 => {
                vec![Frame { bytes, chunks }]
            }
            _ => Vec::from_iter(
                chunks.into_iter().map(|(hash, bytes)| self.single(hash, rest.split_to(bytes as usize))),
            ),
        }
    }

    /// `None` if compressing would not make them shorter.
    fn shorten(&mut self, bytes: &[u8]) -> Option<Bytes> {
        if looks_random(bytes) {
            return None;
        }
        if self.0.is_none() {
            self.0 = zstd::bulk::Compressor::new(1).ok();
        }
        self.0.as_mut()?.compress(bytes).ok().filter(|frame| frame.len() < bytes.len()).map(Bytes::from)
    }
}

/// Whether a sample of a chunk has bytes as evenly mixed as noise does. Compressing it would then gain nothing.
fn looks_random(chunk: &[u8]) -> bool {
    let mut counts = [0u32; 256];
    if chunk.len() < SAMPLED_BYTES_MIN {
        return false;
    }
    chunk
        .chunks_exact(chunk.len() / SAMPLE_RUNS)
        .take(SAMPLE_RUNS)
        .flat_map(|part| &part[..SAMPLE_RUN_BYTES])
        .for_each(|byte| counts[usize::from(*byte)] += 1);
    counts.iter().map(|count| count * count).sum::<u32>() < NOISE_PAIRS_MAX
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(bytes: usize) -> Vec<u8> {
        let mut noise = vec![0; bytes];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        noise
    }

    fn frames<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> Vec<Frame> {
        let mut group = Group::default();
        chunks.into_iter().for_each(|chunk| group.push(Hash::default(), chunk));
        Compressor::default().group(group)
    }

    #[test]
    fn chunks_share_a_frame_only_if_that_halves_them() {
        let noise = noise(20_000);
        let alike = frames((0..10).map(|start| &noise[start..][..2000]));
        assert!(matches!(&alike[..], [frame] if frame.chunks.len() == 10 && frame.bytes.len() < 3000));
        let apart = frames(noise.chunks(2000).chain([&[0; 2000][..]]));
        assert!(apart[..10].iter().map(|frame| &frame.bytes[..]).eq(noise.chunks(2000)));
        assert!(apart[10].bytes.len() < 100);
    }

    #[test]
    fn noise_is_told_from_what_is_partly_zeros() {
        let mut bytes = noise(1 << 18);
        assert!(looks_random(&bytes));
        bytes[200_000..].fill(0);
        assert!(!looks_random(&bytes));
    }
}
