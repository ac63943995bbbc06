//! Reading a file once, and leaving the page cache as it was.
//!
//! A backup reads far more than fits in memory. If that stayed in the cache, it would push out what the
//! machine's other programs use. Dropping all of each file would be no better: they may be using that file.

use std::collections::VecDeque;
use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;

use rustix::fs::{Advice, fadvise};

/// Pages are looked at this far ahead of the reader, before the kernel reads ahead into them.
const SURVEY_BYTES: u64 = 64 << 20;
/// The size of the cache's largest pages. Drops end on such a boundary, since a page that is covered in part stays.
const LARGE_PAGE_BYTES: u64 = 2 << 20;

/// Follows a reader that goes through a file from its start, and drops from the cache what that brings in.
#[derive(Debug)]
pub struct CacheGuard<'a> {
    file: &'a File,
    size: u64,
    /// The offset up to which the kernel has been asked what is cached.
    surveyed: u64,
    /// What was not in the cache, and has not been dropped yet.
    uncached: VecDeque<Range<u64>>,
}

impl<'a> CacheGuard<'a> {
    /// For a file of `size` bytes.
    pub fn new(file: &'a File, size: u64) -> Self {
        Self { file, size, surveyed: 0, uncached: VecDeque::new() }
    }

    /// Call it before each read, with the offset at which that starts.
    pub fn advance(&mut self, offset: u64) {
        let done = offset - offset % LARGE_PAGE_BYTES;
        self.drop_before(done);
        self.surveyed = self.surveyed.max(done);
        while self.surveyed < self.size.min(offset.saturating_add(SURVEY_BYTES)) {
            let bytes = SURVEY_BYTES.min(self.size - self.surveyed);
            self.uncached.extend(uncached_in(self.file, self.surveyed, bytes as usize));
            self.surveyed += bytes;
        }
    }

    fn drop_before(&mut self, end: u64) {
        while let Some(range) = self.uncached.pop_front_if(|range| range.start < end) {
            let bytes = NonZeroU64::new(range.end.min(end) - range.start);
            // It is only advice.
            let _ = fadvise(self.file, range.start, bytes, Advice::DontNeed);
            if range.end > end {
                return self.uncached.push_front(end..range.end);
            }
        }
    }
}

impl Drop for CacheGuard<'_> {
    fn drop(&mut self) {
        self.drop_before(u64::MAX);
    }
}

/// The stretches that are not cached, of `bytes` from a page's boundary. There are none if the kernel
/// will not say, as for a file that this user can neither own nor write.
///
/// A read with `RWF_NOWAIT` would be quicker, but cannot tell: it starts the disk, which may answer in time.
#[allow(unsafe_code)]
fn uncached_in(file: &File, offset: u64, bytes: usize) -> Vec<Range<u64>> {
    let page_bytes = rustix::param::page_size();
    let mut pages = vec![0u8; bytes.div_ceil(page_bytes)];
    // SAFETY: the kernel picks the address of the mapping, which is never read and is unmapped here.
    // `pages` has one byte for each of its pages.
    let is_known = unsafe {
        let (fd, offset) = (file.as_raw_fd(), offset as libc::off_t);
        let start = libc::mmap(std::ptr::null_mut(), bytes, libc::PROT_NONE, libc::MAP_SHARED, fd, offset);
        start != libc::MAP_FAILED && {
            let outcome = libc::mincore(start, bytes, pages.as_mut_ptr());
            libc::munmap(start, bytes);
            outcome == 0
        }
    };
    let mut end = offset;
    let runs = pages.chunk_by(|a, b| a & 1 == b & 1).filter_map(|run| {
        let start = end;
        end += (run.len() * page_bytes) as u64;
        (is_known && run[0] & 1 == 0).then_some(start..end)
    });
    runs.collect()
}
