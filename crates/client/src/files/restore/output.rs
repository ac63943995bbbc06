//! Writing one file's bytes, in order.
//!
//! Long stretches of a large file go past the page cache. Filling that takes longer than the disk does to write,
//! and pushes other programs' data out.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::{OFlags, fcntl_setfl, fstatfs};
use surety_env::{AlignedBuffer, DIRECT_ALIGNMENT};

use crate::platform::ordered::Ordered;

/// The disk is asked to start on cached bytes this often, so that the last sync has little left to do.
const WRITEBACK_BYTES: u64 = 8 << 20;
/// One direct write.
const STRETCH_BYTES: usize = 2 << 20;
const DIRECT_FILE_BYTES_MIN: u64 = 8 << 20;
/// ext4 and XFS. Btrfs would not compress a direct write, and a network file system would wait for each.
const DIRECT_FILE_SYSTEMS: [u32; 2] = [0xEF53, 0x5846_5342];

pub(super) struct Output {
    file: File,
    /// Where its last data ends, and how far the disk has been asked to write.
    data_end: u64,
    writeback_end: u64,
    direct: Option<Direct>,
}

impl Output {
    /// For an empty file that is to get at most `bytes`.
    pub(super) fn new(file: File, bytes: u64) -> io::Result<Self> {
        let is_direct =
            bytes >= DIRECT_FILE_BYTES_MIN && DIRECT_FILE_SYSTEMS.contains(&(fstatfs(&file)?.f_type as u32));
        let direct = if is_direct { Some(Direct::new(file.try_clone()?)) } else { None };
        Ok(Self { file, data_end: 0, writeback_end: 0, direct })
    }

    /// `offset` is not before the end of earlier data. A failure may be that of an earlier write.
    pub(super) fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        match &mut self.direct {
            Some(direct) => direct.write(offset, data)?,
            None => self.file.write_all_at(data, offset)?,
        }
        self.data_end = offset + data.len() as u64;
        let unsent = self.data_end - self.writeback_end;
        if unsent >= WRITEBACK_BYTES {
            surety_env::File::start_writeback(&self.file, self.writeback_end, unsent);
            self.writeback_end = self.data_end;
        }
        Ok(())
    }

    pub(super) fn data_end(&self) -> u64 {
        self.data_end
    }

    /// Writes what is left, and makes the file `bytes` long.
    pub(super) fn finish(self, bytes: u64) -> io::Result<File> {
        if let Some(mut direct) = self.direct {
            direct.flush()?;
        }
        if self.data_end < bytes {
            self.file.set_len(bytes)?;
        }
        Ok(self.file)
    }
}

/// Gathers bytes into aligned stretches. A worker writes one while the next fills.
struct Direct {
    file: Arc<File>,
    /// The stretch that is filling: its place in the file, and how much it has.
    stretch: AlignedBuffer,
    start: u64,
    filled: usize,
    writes: Ordered<Arc<File>, (AlignedBuffer, u64, io::Result<()>)>,
}

impl Direct {
    fn new(file: File) -> Self {
        let file = Arc::new(file);
        Self { writes: Ordered::new(&file, 1), file, stretch: AlignedBuffer::default(), start: 0, filled: 0 }
    }

    fn write(&mut self, offset: u64, mut data: &[u8]) -> io::Result<()> {
        if offset != self.start + self.filled as u64 {
            self.flush()?;
            self.start = offset;
        }
        while !data.is_empty() {
            // After a hole, the first stretch only leads up to a boundary.
            let to_boundary = (self.start.wrapping_neg() % DIRECT_ALIGNMENT as u64) as usize;
            let length = if to_boundary > 0 { to_boundary } else { STRETCH_BYTES };
            let (part, rest) = data.split_at(data.len().min(length - self.filled));
            self.stretch.take(STRETCH_BYTES)[self.filled..][..part.len()].copy_from_slice(part);
            self.filled += part.len();
            data = rest;
            if self.filled == STRETCH_BYTES {
                self.send()?;
            } else if self.filled == length {
                self.flush()?;
            }
        }
        Ok(())
    }

    fn send(&mut self) -> io::Result<()> {
        // Where the flag is refused, the write goes through the cache.
        let _ = fcntl_setfl(&*self.file, OFlags::DIRECT);
        let mut stretch = std::mem::take(&mut self.stretch);
        let start = self.start;
        self.start += std::mem::take(&mut self.filled) as u64;
        let ended = self.writes.push(move |file| {
            let outcome = file.write_all_at(stretch.take(STRETCH_BYTES), start);
            Ok((stretch, start, outcome))
        });
        if let Some(ended) = ended.map_err(io::Error::other)? {
            self.stretch = self.confirm(ended)?;
        }
        Ok(())
    }

    /// Gives the memory of a stretch that has been written. A disk with larger sectors refuses a direct write.
    fn confirm(
        &self,
        (mut stretch, start, outcome): (AlignedBuffer, u64, io::Result<()>),
    ) -> io::Result<AlignedBuffer> {
        match outcome {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                write_cached(&self.file, start, stretch.take(STRETCH_BYTES))?
            }
            other => other?,
        }
        Ok(stretch)
    }

    /// Waits for the workers, and writes the stretch that is not full.
    fn flush(&mut self) -> io::Result<()> {
        while let Some(ended) = self.writes.pop().map_err(io::Error::other)? {
            self.confirm(ended)?;
        }
        write_cached(&self.file, self.start, &self.stretch.take(STRETCH_BYTES)[..self.filled])?;
        self.start += std::mem::take(&mut self.filled) as u64;
        Ok(())
    }
}

fn write_cached(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    fcntl_setfl(file, OFlags::empty())?;
    file.write_all_at(data, offset)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn data_and_holes_of_any_length_end_up_in_their_places() {
        const MIB: usize = 1 << 20;
        let mut noise = vec![0; 7 * MIB];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        let write = move || {
            let file = tempfile::tempfile().unwrap();
            let mut output = Output::new(file.try_clone().unwrap(), 0).unwrap();
            output.direct = Some(Direct::new(file));
            let mut expected = Vec::new();
            for (hole, data) in
                [(0, 2 * MIB), (0, 7 * MIB - 1), (1, 5), (9, 5 * MIB), (3 * MIB + 7, 4 * MIB), (4096, 100)]
            {
                expected.resize(expected.len() + hole, 0);
                for piece in noise[..data].chunks(300_001) {
                    output.write(expected.len() as u64, piece).unwrap();
                    expected.extend_from_slice(piece);
                }
            }
            expected.resize(expected.len() + 5000, 0);
            let mut found = Vec::new();
            io::Read::read_to_end(&mut output.finish(expected.len() as u64).unwrap(), &mut found).unwrap();
            assert!(found == expected);
        };
        surety_env::spawn_blocking(write).await.unwrap();
    }
}
