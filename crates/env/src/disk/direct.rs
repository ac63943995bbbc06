//! Reading and writing a file past the page cache.
//!
//! The cache can outlive what the disk holds. Filling it also takes longer than the disk does to write,
//! and pushes other programs' data out.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{OFlags, fcntl_setfl};

use crate::File;

/// `O_DIRECT` needs offsets, lengths and addresses that are multiples of the sector, which is at most this.
pub const DIRECT_ALIGNMENT: usize = 4096;

/// Memory that a direct read or write can use without a copy.
#[derive(Debug, Default)]
pub struct AlignedBuffer(Vec<u8>);

impl AlignedBuffer {
    /// Room for `bytes`, whose content is undefined.
    pub fn take(&mut self, bytes: usize) -> &mut [u8] {
        if self.0.len() < bytes + DIRECT_ALIGNMENT {
            self.0 = vec![0; bytes + DIRECT_ALIGNMENT];
        }
        let start = self.0.as_ptr().addr().wrapping_neg() % DIRECT_ALIGNMENT;
        &mut self.0[start..][..bytes]
    }
}

/// A file that is used with `O_DIRECT`. Where that is missing, it is evicted from the cache before each read
/// and after each sync.
#[derive(Debug)]
pub(crate) struct DirectFile {
    file: fs::File,
    is_direct: AtomicBool,
}

impl DirectFile {
    pub(crate) fn new(file: fs::File) -> Self {
        let is_direct = fcntl_setfl(&file, OFlags::NONBLOCK | OFlags::DIRECT).is_ok();
        Self { file, is_direct: is_direct.into() }
    }

    fn use_cache(&self) -> io::Result<()> {
        if self.is_direct.load(Relaxed) {
            fcntl_setfl(&self.file, OFlags::NONBLOCK)?;
            self.is_direct.store(false, Relaxed);
        }
        Ok(())
    }

    /// Gives `None` if the file has no `O_DIRECT`. Some file systems take the flag, and refuse the call.
    fn try_direct<T>(&self, call: impl FnOnce() -> io::Result<T>) -> Option<io::Result<T>> {
        let is_refused = |error: &io::Error| error.kind() == io::ErrorKind::InvalidInput;
        self.is_direct.load(Relaxed).then(call).filter(|outcome| !outcome.as_ref().is_err_and(is_refused))
    }

    fn write_direct(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if bytes.as_ptr().addr().is_multiple_of(DIRECT_ALIGNMENT) {
            return self.file.write_all_at(bytes, offset);
        }
        let mut memory = AlignedBuffer::default();
        let aligned = memory.take(bytes.len());
        aligned.copy_from_slice(bytes);
        self.file.write_all_at(aligned, offset)
    }

    fn read_aligned(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        // A read that ends off a boundary has met the end of the file.
        while filled < buffer.len() && filled % DIRECT_ALIGNMENT == 0 {
            match FileExt::read_at(&self.file, &mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(bytes) => filled += bytes,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn read_direct(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let skip = offset as usize % DIRECT_ALIGNMENT;
        if skip == 0 && (buffer.len() | buffer.as_ptr().addr()).is_multiple_of(DIRECT_ALIGNMENT) {
            return self.read_aligned(offset, buffer);
        }
        let mut memory = AlignedBuffer::default();
        let sectors = memory.take((skip + buffer.len()).next_multiple_of(DIRECT_ALIGNMENT));
        let filled = self.read_aligned(offset - skip as u64, sectors)?.saturating_sub(skip).min(buffer.len());
        buffer[..filled].copy_from_slice(&sectors[skip..][..filled]);
        Ok(filled)
    }
}

impl File for DirectFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(outcome) = self.try_direct(|| self.read_direct(offset, buffer)) {
            return outcome;
        }
        self.use_cache()?;
        // All of it, because the cache keeps large pages that a range covers only in part.
        self.file.evict();
        File::read_at(&self.file, offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if let Some(outcome) = self.try_direct(|| self.write_direct(offset, bytes)) {
            return outcome;
        }
        self.use_cache()?;
        File::write_at(&self.file, offset, bytes)?;
        self.file.start_writeback(offset, bytes.len() as u64);
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn set_size(&self, bytes: u64) -> io::Result<()> {
        self.file.set_size(bytes)
    }

    fn punch(&self, offset: u64, bytes: u64) -> io::Result<bool> {
        self.file.punch(offset, bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync()?;
        if !self.is_direct.load(Relaxed) {
            self.file.evict();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_reads_the_same_as_through_the_cache() {
        let file = tempfile::tempfile().unwrap();
        let bytes = Vec::from_iter((0..20_001u32).map(|n| (n % 251) as u8));
        File::write_at(&file, 0, &bytes).unwrap();
        let direct = DirectFile::new(file);
        for (offset, length) in
            [(0, 8192), (0, 1), (1, 4096), (4095, 2), (16_384, 8192), (20_000, 9), (30_000, 5)]
        {
            let mut memory = AlignedBuffer::default();
            let buffer = memory.take(length);
            let filled = direct.read_at(offset as u64, buffer).unwrap();
            assert_eq!(buffer[..filled], bytes[offset.min(bytes.len())..(offset + length).min(bytes.len())]);
        }
    }

    #[test]
    fn writes_of_any_alignment_end_up_in_their_places() {
        let file = tempfile::tempfile().unwrap();
        let direct = DirectFile::new(file);
        let bytes = Vec::from_iter((0..20_001u32).map(|n| (n % 251) as u8));
        for range in [4096..12_288, 0..4096, 16_385..20_001, 12_288..16_385] {
            direct.write_at(range.start as u64, &bytes[range]).unwrap();
        }
        direct.sync().unwrap();
        let mut found = vec![0; 30_000];
        let filled = direct.read_at(0, &mut found).unwrap();
        assert!(found[..filled] == bytes);
    }
}
