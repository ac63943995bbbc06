//! One file of a simulated disk: what the disk holds, and what is only in the page cache.

use std::collections::BTreeMap;
use std::ops::Range;

use rand::RngExt;
use rand::rngs::SmallRng;

const PAGE_BYTES: usize = 4096;
const SECTOR_BYTES: usize = 512;

type Page = Box<[u8; PAGE_BYTES]>;

#[derive(Debug)]
struct CachedPage {
    /// `None` is a hole.
    page: Option<Page>,
    /// A cached page that is not dirty is one that a failed sync has lost.
    is_dirty: bool,
}

#[derive(Debug, Default)]
pub(super) struct MemoryFile {
    durable: BTreeMap<u64, Page>,
    durable_size: u64,
    cached: BTreeMap<u64, CachedPage>,
    size: u64,
    /// Space that was allocated and not written.
    reserved_bytes: u64,
}

/// Cuts a stretch of a file at the pages' ends. Gives each page's number, the part of that page, and how
/// far into the stretch the part starts.
fn pieces(offset: u64, bytes: usize) -> impl Iterator<Item = (u64, Range<usize>, usize)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = at as usize % PAGE_BYTES;
        let length = (PAGE_BYTES - start).min(bytes - done);
        done += length;
        (length > 0).then_some((at / PAGE_BYTES as u64, start..start + length, done - length))
    })
}

fn zeros() -> Page {
    Box::new([0; PAGE_BYTES])
}

impl MemoryFile {
    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn allocated_bytes(&self) -> u64 {
        let unsynced = self
            .cached
            .iter()
            .filter(|(number, cached)| cached.page.is_some() && !self.durable.contains_key(number));
        self.reserved_bytes.max(((self.durable.len() + unsynced.count()) * PAGE_BYTES) as u64)
    }

    /// How much more space a write to this stretch would take.
    pub(super) fn unallocated_bytes(&self, offset: u64, bytes: usize) -> u64 {
        let is_hole = |number: &u64| !self.durable.contains_key(number) && !self.cached.contains_key(number);
        (pieces(offset, bytes).filter(|(number, ..)| is_hole(number)).count() * PAGE_BYTES) as u64
    }

    /// A read from the disk does not see the pages that a failed sync has lost.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8], is_from_device: bool) -> usize {
        let filled = buffer.len().min(self.size.saturating_sub(offset) as usize);
        for (number, part, at) in pieces(offset, filled) {
            let page = match self.cached.get(&number) {
                Some(cached) if cached.is_dirty || !is_from_device => cached.page.as_ref(),
                _ => self.durable.get(&number),
            };
            let target = &mut buffer[at..at + part.len()];
            match page {
                Some(page) => target.copy_from_slice(&page[part]),
                None => target.fill(0),
            }
        }
        filled
    }

    pub(super) fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (number, part, at) in pieces(offset, bytes.len()) {
            let source = &bytes[at..at + part.len()];
            self.dirty_page(number).get_or_insert_with(zeros)[part].copy_from_slice(source);
        }
        self.size = self.size.max(offset + bytes.len() as u64);
    }

    pub(super) fn punch(&mut self, offset: u64, bytes: u64) {
        for (number, part, _) in pieces(offset, bytes.min(self.size.saturating_sub(offset)) as usize) {
            if self.cached.contains_key(&number) || self.durable.contains_key(&number) {
                let page = self.dirty_page(number);
                page.take_if(|_| part.len() == PAGE_BYTES);
                page.iter_mut().for_each(|page| page[part.clone()].fill(0));
            }
        }
    }

    pub(super) fn set_size(&mut self, bytes: u64) {
        self.punch(bytes, u64::MAX);
        self.size = bytes;
    }

    pub(super) fn allocate(&mut self, bytes: u64) {
        self.reserved_bytes = bytes;
        self.size = self.size.max(bytes);
    }

    fn dirty_page(&mut self, number: u64) -> &mut Option<Page> {
        let from_device = || CachedPage { page: self.durable.get(&number).cloned(), is_dirty: true };
        let cached = self.cached.entry(number).or_insert_with(from_device);
        cached.is_dirty = true;
        &mut cached.page
    }

    pub(super) fn sync(&mut self) {
        for (number, cached) in self.cached.extract_if(.., |_, cached| cached.is_dirty) {
            match cached.page {
                Some(page) => self.durable.insert(number, page),
                None => self.durable.remove(&number),
            };
        }
        self.durable_size = self.size;
    }

    /// As on Linux, the pages stay in the cache and count as written, though the disk never got them.
    pub(super) fn fail_sync(&mut self) {
        self.cached.values_mut().for_each(|cached| cached.is_dirty = false);
    }

    pub(super) fn evict(&mut self) {
        self.cached.retain(|_, cached| cached.is_dirty);
    }

    /// Each page that was not synced is lost, written or torn at its sectors.
    pub(super) fn cut_power(&mut self, rng: &mut SmallRng) {
        self.evict();
        for (number, cached) in std::mem::take(&mut self.cached) {
            let new = cached.page.unwrap_or_else(zeros);
            let old = self.durable.entry(number).or_insert_with(zeros);
            let chance = [0.0, 0.5, 1.0][rng.random_range(0..3)];
            for (old, new) in old.chunks_mut(SECTOR_BYTES).zip(new.chunks(SECTOR_BYTES)) {
                if rng.random_bool(chance) {
                    old.copy_from_slice(new);
                }
            }
        }
        let size = if rng.random_bool(0.5) { self.size } else { self.durable_size };
        self.size = self.size.max(self.durable_size);
        self.set_size(size);
        self.sync();
    }

    /// Changes the bytes on the disk, without any write. The page cache forgets what it can.
    pub(super) fn rot(&mut self, offset: u64, bytes: usize, change: impl Fn(&mut [u8])) {
        self.evict();
        for (number, part, _) in pieces(offset, bytes) {
            self.durable.get_mut(&number).into_iter().for_each(|page| change(&mut page[part.clone()]));
        }
    }

    /// A random byte among those that the disk holds.
    pub(super) fn random_offset(&self, rng: &mut SmallRng) -> Option<u64> {
        let number = self.durable.keys().nth(rng.random_range(0..self.durable.len().max(1)))?;
        let start = number * PAGE_BYTES as u64;
        (start < self.size).then(|| rng.random_range(start..self.size.min(start + PAGE_BYTES as u64)))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::SeedableRng;

    use super::*;

    fn content(file: &MemoryFile, is_from_device: bool) -> Vec<u8> {
        let mut bytes = vec![0; file.size() as usize];
        file.read(0, &mut bytes, is_from_device);
        bytes
    }

    #[test]
    fn a_power_cut_keeps_what_was_synced_and_loses_tears_or_keeps_the_rest() {
        let cut = |seed| {
            let mut file = MemoryFile::default();
            file.write(0, &[1; 2 * PAGE_BYTES]);
            file.sync();
            file.write(PAGE_BYTES as u64, &[2; PAGE_BYTES]);
            file.cut_power(&mut SmallRng::seed_from_u64(seed));
            let bytes = content(&file, false);
            assert_eq!(bytes[..PAGE_BYTES], [1; PAGE_BYTES]);
            Vec::from_iter(BTreeSet::from_iter(bytes[PAGE_BYTES..].iter().copied()))
        };
        assert_eq!(BTreeSet::from_iter((0..40).map(cut)), [vec![1], vec![1, 2], vec![2]].into());
    }

    #[test]
    fn after_a_failed_sync_only_the_page_cache_has_the_write() {
        let mut file = MemoryFile::default();
        file.write(0, b"new");
        file.fail_sync();
        file.sync();
        assert_eq!(content(&file, false), b"new");
        assert_eq!(content(&file, true), [0; 3]);
    }

    #[test]
    fn a_file_that_is_cut_and_extended_has_zeros_where_it_was_cut() {
        let mut file = MemoryFile::default();
        file.write(0, b"abcd");
        file.sync();
        file.set_size(1);
        file.set_size(3);
        assert_eq!(content(&file, false), b"a\0\0");
    }
}
