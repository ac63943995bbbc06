//! Disk images, and other files that are overwritten in place.
//!
//! An image is cut at fixed places. Its changes since the last version are gathered in an update tree, and
//! only those are stored: the new version's FlexList names parts of the old chunks for all the rest. So every
//! version is read as any file is. Where that has become slow, a prune flushes.

pub(crate) mod changes;
pub(crate) mod compare;
pub(crate) mod editor;
pub(super) mod flush;
mod hashes;
pub(super) mod put;
mod writer;

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, Statx};

use crate::error::{Error, ErrorKind, Result};
use crate::files::scan::{OPEN, kind_of, stat_at};

/// The unit in which changes are found.
const PAGE_BYTES: u64 = 4096;
/// No chunk crosses a multiple of this.
const SEGMENT_BYTES: u64 = 256 << 10;

/// Cuts `range` at the multiples of `unit`.
fn aligned_pieces(range: std::ops::Range<u64>, unit: u64) -> impl Iterator<Item = std::ops::Range<u64>> {
    let units = if range.is_empty() { 0..0 } else { range.start / unit..range.end.div_ceil(unit) };
    units.map(move |number| (number * unit).max(range.start)..(number * unit + unit).min(range.end))
}

fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; PAGE_BYTES as usize] = [0; PAGE_BYTES as usize];
    bytes.chunks(ZEROS.len()).all(|page| page == &ZEROS[..page.len()])
}

/// A file or a block device, and its size.
fn open(path: &Path) -> Result<(File, Statx, u64)> {
    let open = || {
        let mut file = File::from(rustix::fs::open(path, OPEN.difference(OFlags::NOFOLLOW), Mode::empty())?);
        let stat = stat_at(&file, b"", AtFlags::EMPTY_PATH)?;
        let is_image = matches!(kind_of(&stat), FileType::RegularFile | FileType::BlockDevice);
        let bytes = is_image.then(|| file.seek(SeekFrom::End(0))).transpose()?;
        io::Result::Ok(bytes.map(|bytes| (file, stat, bytes)))
    };
    open().map_err(|error| unreadable(path, error))?.ok_or_else(|| {
        ErrorKind::Failed.because(format!("{} is no image; name one file or block device", path.display()))
    })
}

fn unreadable(path: &Path, error: io::Error) -> Error {
    if error.kind() == io::ErrorKind::UnexpectedEof {
        return ErrorKind::Failed
            .because(format!("{} shrank while it was being read; try again", path.display()));
    }
    Error::io(format!("read {}", path.display()), error)
}
