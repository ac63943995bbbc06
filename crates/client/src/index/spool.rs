//! A list that is written once and read many times, in bounded memory. A commit's body is one.
//!
//! ```text
//! segment:  length 4 | length of the frame 4 | zstd frame of MessagePack items | zeros
//! ```

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::SpooledTempFile;

use crate::blocks::padding::padded;
use crate::error::{Error, ErrorKind, Result};

const SEGMENT_HEADER_BYTES: usize = 8;
const SEGMENT_BYTES: usize = 256 << 10;
/// A segment, and one more item of the largest kind, with room to spare.
const SEGMENT_BYTES_MAX: usize = 1 << 20;
/// The most that a segment expands. One that compresses better is padded, so a reader can refuse a small
/// commit that would decompress into a huge one.
const RATIO_MAX: usize = 64;
const MEMORY_BYTES: usize = 1 << 20;
const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

pub(crate) struct Spool<T> {
    dir: PathBuf,
    file: SpooledTempFile,
    open_segment: Vec<u8>,
    /// Of what was written, and of what has been read back since the last rewind.
    hasher: blake3::Hasher,
    read_back: blake3::Hasher,
    item: PhantomData<T>,
}

/// Whether `bytes` start as a spool's do: with a segment's header, and the magic number of zstd.
pub(crate) fn starts_a_spool(bytes: &[u8]) -> bool {
    bytes.get(SEGMENT_HEADER_BYTES..).is_some_and(|frame| frame.starts_with(&ZSTD_MAGIC))
}

fn failed(dir: &Path, error: io::Error) -> Error {
    Error::io(format!("use a temporary file in {}", dir.display()), error)
}

impl<T: Serialize + DeserializeOwned> Spool<T> {
    /// What does not fit in memory goes to a file without a name in `dir`.
    pub(crate) fn new(dir: &Path) -> Self {
        let file = tempfile::spooled_tempfile_in(MEMORY_BYTES, dir);
        Self {
            dir: dir.to_owned(),
            file,
            open_segment: Vec::new(),
            hasher: blake3::Hasher::new(),
            read_back: blake3::Hasher::new(),
            item: PhantomData,
        }
    }

    pub(crate) fn push(&mut self, item: &T) -> Result<()> {
        rmp_serde::encode::write(&mut self.open_segment, item).expect("items serialise into memory");
        if self.open_segment.len() >= SEGMENT_BYTES { self.end_segment() } else { Ok(()) }
    }

    /// Appends encoded bytes.
    pub(crate) fn extend(&mut self, bytes: &[u8]) -> Result<()> {
        self.hasher.update(bytes);
        self.file
            .seek(SeekFrom::End(0))
            .and_then(|_| self.file.write_all(bytes))
            .map_err(|error| failed(&self.dir, error))
    }

    fn end_segment(&mut self) -> Result<()> {
        let items = std::mem::take(&mut self.open_segment);
        if items.is_empty() {
            return Ok(());
        }
        self.write_segment(&items, |frame_bytes| frame_bytes.max(items.len().div_ceil(RATIO_MAX)))
    }

    /// Ends it with a segment without items, which brings it to a length that a padded batch can have.
    pub(crate) fn pad(&mut self, plain_bytes: usize) -> Result<()> {
        self.end_segment()?;
        let start = self.hasher.count() as usize + SEGMENT_HEADER_BYTES;
        self.write_segment(&[], |frame_bytes| padded(start + frame_bytes, plain_bytes) - start)
    }

    /// `length` gives the segment's length from that of its frame.
    fn write_segment(&mut self, items: &[u8], length: impl FnOnce(usize) -> usize) -> Result<()> {
        let mut frame = zstd::bulk::compress(items, 1).map_err(|error| failed(&self.dir, error))?;
        let lengths = [length(frame.len()), frame.len()];
        frame.resize(lengths[0], 0);
        self.extend(&[lengths.map(|length| (length as u32).to_le_bytes()).as_flattened(), &frame].concat())
    }

    pub(crate) fn encoded_bytes(&mut self) -> Result<u64> {
        self.end_segment().map(|()| self.hasher.count())
    }

    /// The hash of the encoded bytes.
    pub(crate) fn hash(&mut self) -> Result<[u8; 32]> {
        self.end_segment().map(|()| self.hasher.finalize().into())
    }

    /// Shows the encoded bytes to `visit`, in pieces of `piece_bytes`. They are known to be right only
    /// once this has returned.
    pub(crate) fn copy(
        &mut self,
        piece_bytes: usize,
        mut visit: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.rewind()?;
        loop {
            match self.take(piece_bytes)? {
                piece if piece.is_empty() => return self.check_read_back(),
                piece => visit(&piece)?,
            }
        }
    }

    /// Shows the items to `visit`. Bytes that are not a list of them give [`ErrorKind::Rejected`].
    pub(crate) fn each(&mut self, mut visit: impl FnMut(T) -> Result<()>) -> Result<()> {
        match self.decode(&mut visit) {
            Err(error) if error.kind() != ErrorKind::Rejected => Err(error),
            outcome => self.check_read_back().and(outcome),
        }
    }

    fn decode(&mut self, visit: &mut impl FnMut(T) -> Result<()>) -> Result<()> {
        let malformed = || ErrorKind::Rejected.because("a commit is malformed");
        self.rewind()?;
        loop {
            let (length, frame_length) = match self.take(SEGMENT_HEADER_BYTES)?.as_chunks() {
                ([], []) => return Ok(()),
                ([a, b], _) => (u32::from_le_bytes(*a) as usize, u32::from_le_bytes(*b) as usize),
                _ => return Err(malformed()),
            };
            let segment = self.take(length.min(2 * SEGMENT_BYTES_MAX))?;
            let frame =
                segment.get(..frame_length).filter(|_| segment.len() == length).ok_or_else(malformed)?;
            let items = zstd::bulk::decompress(frame, SEGMENT_BYTES_MAX.min(length * RATIO_MAX))
                .map_err(|_| malformed())?;
            let mut decoder = rmp_serde::Deserializer::new(items.as_slice());
            decoder.set_max_depth(16);
            while !decoder.get_ref().is_empty() {
                visit(T::deserialize(&mut decoder).map_err(|_| malformed())?)?;
            }
        }
    }

    /// Reads what is left, and fails if the temporary file has given other bytes than it was given.
    fn check_read_back(&mut self) -> Result<()> {
        while !self.take(SEGMENT_BYTES)?.is_empty() {}
        if self.read_back.finalize() == self.hasher.finalize() {
            return Ok(());
        }
        Err(failed(&self.dir, io::Error::other("it came back changed; test that disk")))
    }

    fn rewind(&mut self) -> Result<()> {
        self.read_back.reset();
        self.end_segment()?;
        self.file.rewind().map_err(|error| failed(&self.dir, error))
    }

    fn take(&mut self, length: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        (&mut self.file)
            .take(length as u64)
            .read_to_end(&mut bytes)
            .map_err(|error| failed(&self.dir, error))?;
        self.read_back.update(&bytes);
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_changed_temporary_file_is_neither_read_as_good_nor_blamed_on_the_items() {
        let mut spool = Spool::new(&std::env::temp_dir());
        (0..1000u32).try_for_each(|item| spool.push(&item)).unwrap();
        spool.each(|_| Ok(())).unwrap();
        for offset in [0, 500] {
            spool.file.seek(SeekFrom::Start(offset)).and_then(|_| spool.file.write_all(b"rot")).unwrap();
            assert_eq!(spool.each(|_| Ok(())).unwrap_err().kind(), ErrorKind::Failed);
            assert_eq!(spool.copy(100, |_| Ok(())).unwrap_err().kind(), ErrorKind::Failed);
        }
    }
}
