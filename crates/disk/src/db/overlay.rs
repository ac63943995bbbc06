//! A file whose changes stay in memory. redb writes when it opens a file, also one that is only to be read.

use std::collections::BTreeMap;
use std::io;

use parking_lot::RwLock;
use surety_env::File;

const PAGE_BYTES: usize = 4096;

#[derive(Debug)]
pub(super) struct Overlay {
    file: Box<dyn File>,
    changes: RwLock<Changes>,
}

#[derive(Debug)]
struct Changes {
    size: u64,
    /// How much of the real file still shows.
    visible_bytes: u64,
    pages: BTreeMap<u64, Box<[u8; PAGE_BYTES]>>,
}

/// For each page that a range touches: its offset, where the range starts in it, and which part of the range that is.
fn pieces(offset: u64, bytes: usize) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let skip = at as usize % PAGE_BYTES;
        let part = done..bytes.min(done + PAGE_BYTES - skip);
        done = part.end;
        (!part.is_empty()).then_some((at - skip as u64, skip, part))
    })
}

impl Overlay {
    pub(super) fn new(file: Box<dyn File>) -> io::Result<Self> {
        let size = file.size()?;
        Ok(Self { file, changes: Changes { size, visible_bytes: size, pages: BTreeMap::new() }.into() })
    }

    fn read_under(&self, changes: &Changes, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let visible = changes.visible_bytes.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let filled = self.file.read_at(offset, &mut buffer[..visible])?;
        buffer[filled..].fill(0);
        Ok(())
    }
}

impl File for Overlay {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let changes = self.changes.read();
        let filled = changes.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        self.read_under(&changes, offset, &mut buffer[..filled])?;
        for (start, skip, part) in pieces(offset, filled) {
            if let Some(page) = changes.pages.get(&start) {
                buffer[part.clone()].copy_from_slice(&page[skip..][..part.len()]);
            }
        }
        Ok(filled)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut changes = self.changes.write();
        for (start, skip, part) in pieces(offset, bytes.len()) {
            let mut page = match changes.pages.remove(&start) {
                Some(page) => page,
                None => {
                    let mut page = Box::new([0; PAGE_BYTES]);
                    self.read_under(&changes, start, &mut page[..])?;
                    page
                }
            };
            page[skip..][..part.len()].copy_from_slice(&bytes[part]);
            changes.pages.insert(start, page);
        }
        changes.size = changes.size.max(offset + bytes.len() as u64);
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.changes.read().size)
    }

    /// redb's files are whole pages.
    fn set_size(&self, bytes: u64) -> io::Result<()> {
        let mut changes = self.changes.write();
        changes.pages.split_off(&bytes);
        changes.visible_bytes = changes.visible_bytes.min(bytes);
        changes.size = bytes;
        Ok(())
    }

    fn punch(&self, _offset: u64, _bytes: u64) -> io::Result<bool> {
        Ok(false)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
