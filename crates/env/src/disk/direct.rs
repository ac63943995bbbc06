//! Reading a file from the disk, and not from the page cache, which can outlive what the disk holds.

use std::fs;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::{OFlags, fcntl_setfl};

use crate::File;

/// `O_DIRECT` needs offsets, lengths and addresses that are multiples of the sector, which is at most this.
const ALIGNMENT: usize = 4096;

/// Memory that a direct read can fill without a copy.
#[derive(Debug, Default)]
pub struct AlignedBuffer(Vec<u8>);

impl AlignedBuffer {
    /// Room for `bytes`, whose content is undefined.
    pub fn take(&mut self, bytes: usize) -> &mut [u8] {
        if self.0.len() < bytes + ALIGNMENT {
            self.0 = vec![0; bytes + ALIGNMENT];
        }
        let start = self.0.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        &mut self.0[start..][..bytes]
    }
}

/// A file that is read with `O_DIRECT`, or where that is missing, evicted from the cache before each read.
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

    fn read_aligned(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        // A read that ends off a boundary has met the end of the file.
        while filled < buffer.len() && filled % ALIGNMENT == 0 {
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
        let skip = offset as usize % ALIGNMENT;
        if skip == 0 && (buffer.len() | buffer.as_ptr().addr()).is_multiple_of(ALIGNMENT) {
            return self.read_aligned(offset, buffer);
        }
        let mut memory = AlignedBuffer::default();
        let sectors = memory.take((skip + buffer.len()).next_multiple_of(ALIGNMENT));
        let filled = self.read_aligned(offset - skip as u64, sectors)?.saturating_sub(skip).min(buffer.len());
        buffer[..filled].copy_from_slice(&sectors[skip..][..filled]);
        Ok(filled)
    }
}

impl File for DirectFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_direct.load(Relaxed) {
            match self.read_direct(offset, buffer) {
                // Some file systems take the flag, and refuse the read.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                    fcntl_setfl(&self.file, OFlags::NONBLOCK)?;
                    self.is_direct.store(false, Relaxed);
                }
                other => return other,
            }
        }
        // All of it, because the cache keeps large pages that a range covers only in part.
        self.file.evict();
        File::read_at(&self.file, offset, buffer)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        File::write_at(&self.file, offset, bytes)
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
        self.file.sync()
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
}
