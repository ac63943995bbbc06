//! A file whose every page is compared with a checksum whenever it is read.
//!
//! redb checks its pages only on request, and then all of them. In between, a rotted or stale page
//! can make a lookup or a scan miss rows without any error. So the checksums of all pages are held in
//! memory, and saved beside the database when it is closed:
//!
//! ```text
//! sealed header, in 512 bytes: the number of checksums, and their XXH3-128 | an XXH3-64 for each page
//! ```
//!
//! The saved checksums are only a shortcut, and are never synced. If they are missing, or are not
//! those of the database's first page, which names the root, then redb must check the whole file.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::RwLock;
use surety_env::{Access, AlignedBuffer, Disk, File};
use twox_hash::{XxHash3_64, XxHash3_128};

use super::Origin;
use crate::sealed::Format;

const FORMAT: Format = Format { magic: *b"SuretyPS", version: 1 };
const EXTENSION: &str = "sums";
const HEADER_BYTES: usize = 512;
/// redb's own page size.
const PAGE_BYTES: usize = 4096;
/// The size of one read, 1 MiB, when the whole file is gone through.
const SCAN_BYTES: usize = 256 * PAGE_BYTES;
/// A database of 1 TiB, whose checksums take 2 GiB.
const PAGES_MAX: u64 = 1 << 28;

type Checksum = [u8; 8];

fn checksum(page: &[u8]) -> Checksum {
    XxHash3_64::oneshot(page).to_le_bytes()
}

fn pages_in(bytes: u64) -> io::Result<usize> {
    match bytes.div_ceil(PAGE_BYTES as u64) {
        pages @ ..=PAGES_MAX => Ok(pages as usize),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

/// The file in which a database's checksums are saved.
#[derive(Debug)]
struct SavedChecksums {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// What it held when the database was opened.
    loaded: Vec<Checksum>,
}

impl SavedChecksums {
    fn load(&self, pages: usize) -> Option<Vec<Checksum>> {
        let file = self.disk.open(&self.path, Access::Read).ok()?;
        let mut header = [0; HEADER_BYTES];
        file.read_at(0, &mut header).ok()?;
        let (count, digest): (usize, u128) = FORMAT.unseal(&header, &self.path).ok()?;
        if count != pages {
            return None;
        }
        let mut checksums = vec![Checksum::default(); pages];
        file.read_at(HEADER_BYTES as u64, checksums.as_flattened_mut()).ok()?;
        (XxHash3_128::oneshot(checksums.as_flattened()) == digest).then_some(checksums)
    }

    /// Writes only the stretches that have changed, so that a small change costs little.
    fn save(&self, checksums: &[Checksum]) -> io::Result<()> {
        let file = self.disk.open(&self.path, Access::Create)?;
        let bytes = checksums.as_flattened();
        let mut before = self.loaded.as_flattened().chunks(PAGE_BYTES);
        for (offset, stretch) in (HEADER_BYTES as u64..).step_by(PAGE_BYTES).zip(bytes.chunks(PAGE_BYTES)) {
            if before.next() != Some(stretch) {
                file.write_at(offset, stretch)?;
            }
        }
        file.write_at(0, &FORMAT.seal(&(checksums.len(), XxHash3_128::oneshot(bytes))))?;
        file.set_size((HEADER_BYTES + bytes.len()) as u64)
    }
}

/// The checksum of each page of an open file.
#[derive(Clone, Debug, Default)]
pub(super) struct Checksums(Arc<RwLock<Vec<Checksum>>>);

impl Checksums {
    /// Whether `file` has these very pages. Writers wait for one read at a time.
    pub(super) fn match_file(&self, file: &dyn File) -> io::Result<bool> {
        let mut memory = AlignedBuffer::default();
        for first in (0..).step_by(SCAN_BYTES / PAGE_BYTES) {
            let checksums = self.0.read();
            let Some(left @ 1..) = checksums.len().checked_sub(first) else { break };
            let pages = memory.take(SCAN_BYTES.min(left * PAGE_BYTES));
            let filled = file.read_at((first * PAGE_BYTES) as u64, pages)?;
            let found = pages.chunks(PAGE_BYTES).map(checksum);
            if filled < pages.len() || !found.zip(&checksums[first..]).all(|(found, known)| found == *known) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

#[derive(Debug)]
pub(super) struct CheckedFile {
    file: Box<dyn File>,
    origin: Arc<Origin>,
    /// Writers hold it while they write, so a reader never sees a page without its checksum.
    checksums: Checksums,
    saved: Option<SavedChecksums>,
    /// False for a file that ends with the process. Its syncs are skipped.
    needs_syncs: bool,
    /// Whether the checksums were taken from the file as it was found, so that they vouch for nothing yet.
    pub is_unverified: bool,
}

impl CheckedFile {
    /// For an empty file that will not outlive the process.
    pub(super) fn nameless(file: Box<dyn File>, origin: Arc<Origin>) -> Self {
        Self {
            file,
            origin,
            checksums: Checksums::default(),
            saved: None,
            needs_syncs: false,
            is_unverified: false,
        }
    }

    /// For a file that redb checks in full at every opening, so that no checksums are saved.
    pub(super) fn scanned(file: Box<dyn File>, origin: Arc<Origin>) -> io::Result<Self> {
        let checksums = Checksums(Arc::new(scan(&*file, pages_in(file.size()?)?)?.into()));
        Ok(Self { file, origin, checksums, saved: None, needs_syncs: true, is_unverified: true })
    }

    pub(super) fn checksums(&self) -> Checksums {
        self.checksums.clone()
    }

    pub(super) fn open(disk: Arc<dyn Disk>, file: Box<dyn File>, origin: Arc<Origin>) -> io::Result<Self> {
        let pages = pages_in(file.size()?)?;
        let path = origin.path.with_extension(EXTENSION);
        let mut saved = SavedChecksums { disk, path, loaded: Vec::new() };
        saved.loaded = saved.load(pages).unwrap_or_default();

        let mut first_page = [0; PAGE_BYTES];
        file.read_at(0, &mut first_page)?;
        let is_unverified = saved.loaded.first() != Some(&checksum(&first_page));
        let checksums = if is_unverified { scan(&*file, pages)? } else { saved.loaded.clone() };
        let checksums = Checksums(Arc::new(checksums.into()));
        Ok(Self { file, origin, checksums, saved: Some(saved), needs_syncs: true, is_unverified })
    }

    /// Fills `pages` from the page `first` on. Returns how many bytes the file had.
    fn read_pages(&self, checksums: &[Checksum], first: usize, pages: &mut [u8]) -> io::Result<usize> {
        let filled = self.file.read_at((first * PAGE_BYTES) as u64, pages)?;
        pages[filled..].fill(0);
        let expected = checksums.get(first..).unwrap_or_default();
        if pages.chunks(PAGE_BYTES).zip(expected).all(|(page, expected)| checksum(page) == *expected) {
            Ok(filled)
        } else {
            Err(io::ErrorKind::InvalidData.into())
        }
    }
}

fn scan(file: &dyn File, pages: usize) -> io::Result<Vec<Checksum>> {
    let mut checksums = Vec::new();
    let mut buffer = vec![0; SCAN_BYTES];
    while checksums.len() < pages {
        let filled = file.read_at((checksums.len() * PAGE_BYTES) as u64, &mut buffer)?;
        buffer[filled..].fill(0);
        checksums.extend(buffer.chunks(PAGE_BYTES).take(pages - checksums.len()).map(checksum));
    }
    Ok(checksums)
}

/// The page that `offset` is in, and how far in.
fn locate(offset: u64) -> (usize, usize) {
    ((offset / PAGE_BYTES as u64) as usize, (offset % PAGE_BYTES as u64) as usize)
}

impl File for CheckedFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let checksums = self.checksums.0.read();
        let (first, skip) = locate(offset);
        if skip == 0 && buffer.len().is_multiple_of(PAGE_BYTES) {
            return self.read_pages(&checksums, first, buffer);
        }
        let mut pages = vec![0; (skip + buffer.len()).next_multiple_of(PAGE_BYTES)];
        let filled = self.read_pages(&checksums, first, &mut pages)?;
        buffer.copy_from_slice(&pages[skip..][..buffer.len()]);
        Ok(filled.saturating_sub(skip).min(buffer.len()))
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut checksums = self.checksums.0.write();
        let (first, skip) = locate(offset);
        let mut patched = Vec::new();
        let pages = if skip == 0 && bytes.len().is_multiple_of(PAGE_BYTES) {
            bytes
        } else {
            patched.resize((skip + bytes.len()).next_multiple_of(PAGE_BYTES), 0);
            self.read_pages(&checksums, first, &mut patched)?;
            patched[skip..][..bytes.len()].copy_from_slice(bytes);
            &patched
        };
        let end = pages_in(offset.saturating_add(bytes.len() as u64))?;
        if checksums.len() < end {
            checksums.resize(end, checksum(&[0; PAGE_BYTES]));
        }
        for (slot, page) in checksums.iter_mut().skip(first).zip(pages.chunks(PAGE_BYTES)) {
            *slot = checksum(page);
        }
        self.file.write_at(offset, bytes)
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    /// redb's files are whole pages.
    fn set_size(&self, bytes: u64) -> io::Result<()> {
        let mut checksums = self.checksums.0.write();
        checksums.resize(pages_in(bytes)?, checksum(&[0; PAGE_BYTES]));
        self.file.set_size(bytes)
    }

    fn punch(&self, _offset: u64, _bytes: u64) -> io::Result<bool> {
        Ok(false)
    }

    fn sync(&self) -> io::Result<()> {
        if self.needs_syncs { self.file.sync() } else { Ok(()) }
    }
}

impl Drop for CheckedFile {
    fn drop(&mut self) {
        // Checksums that were taken from a file which then failed redb's check must never vouch for it.
        let is_trusted = self.origin.is_open() && self.origin.failure().is_none();
        if let Some(saved) = self.saved.as_ref().filter(|_| is_trusted) {
            // Without them, the next opening only takes longer.
            let _ = saved.save(&self.checksums.0.read());
        }
    }
}
