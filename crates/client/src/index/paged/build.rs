//! Cutting rows into pages, and those into a tree. The shape depends on nothing but the rows.

use surety_sketch::hash::xxh3_64_with_seed;

use super::page::{IndexPage, PageRef};
use crate::error::{ErrorKind, Result};

/// Stores a page, or finds it stored already.
pub(crate) trait PageSink {
    fn put(&mut self, page: &IndexPage) -> Result<PageRef>;
}

pub(crate) struct TreeBuilder<'a, S> {
    sink: &'a mut S,
    /// About what a page has. It has from a quarter of this to four times as much, and then one row.
    page_bytes: usize,
    /// The page that is being filled, at each height.
    open: Vec<IndexPage>,
    last_key: Vec<u8>,
}

fn unfit<T>() -> Result<T> {
    ErrorKind::Failed
        .fail("a row of the index is out of order or too large, so nothing was dropped; report this")
}

impl<'a, S: PageSink> TreeBuilder<'a, S> {
    pub(crate) fn new(sink: &'a mut S, page_bytes: usize) -> Self {
        Self { sink, page_bytes, open: vec![IndexPage::new(0)], last_key: Vec::new() }
    }

    /// Rows must come in the order of their keys.
    pub(crate) fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        if key <= &self.last_key[..] {
            return unfit();
        }
        if key.first() != self.last_key.first() {
            self.end_page(0)?;
        }
        key.clone_into(&mut self.last_key);
        self.add(0, key, value)
    }

    /// Returns the root, if there were any rows.
    pub(crate) fn finish(mut self) -> Result<Option<PageRef>> {
        let mut height = 0;
        loop {
            let page = &self.open[height];
            if height + 1 == self.open.len() && (page.len() == 0 || (height > 0 && page.len() == 1)) {
                return Ok((page.len() == 1).then(|| page.child(0)).flatten());
            }
            self.end_page(height)?;
            height += 1;
        }
    }

    fn add(&mut self, height: usize, key: &[u8], value: &[u8]) -> Result<()> {
        if height == self.open.len() {
            self.open.push(IndexPage::new(height as u8));
        }
        let page = &mut self.open[height];
        if !page.push(key, value) {
            return unfit();
        }
        // A child's place changes its length a little, and must not change where its parent ends.
        let weight = key.len() + if height == 0 { value.len() } else { size_of::<PageRef>() };
        let is_cut = xxh3_64_with_seed(key, height as u64) % (self.page_bytes as u64) < weight as u64;
        let is_full = (is_cut && page.bytes() >= self.page_bytes / 4) || page.bytes() >= 4 * self.page_bytes;
        // With two children in each branch, the tree ends.
        if is_full && (height == 0 || page.len() > 1) { self.end_page(height) } else { Ok(()) }
    }

    fn end_page(&mut self, height: usize) -> Result<()> {
        let page = std::mem::replace(&mut self.open[height], IndexPage::new(height as u8));
        if page.len() == 0 {
            return Ok(());
        }
        let place = rmp_serde::to_vec(&self.sink.put(&page)?).expect("a page's place serialises into memory");
        self.add(height + 1, page.key(0), &place)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::{BTreeMap, HashMap};
    use std::sync::Arc;

    use surety_sketch::BatchId;

    use super::super::cursor::{Cursor, PageSource, Span, find_page, for_each_page};
    use super::super::page::PageHash;
    use super::*;

    type Table = BTreeMap<Vec<u8>, Vec<u8>>;

    #[derive(Default)]
    struct Memory {
        pages: HashMap<PageHash, (PageRef, Arc<IndexPage>)>,
        reads: Cell<usize>,
    }

    impl PageSink for Memory {
        fn put(&mut self, page: &IndexPage) -> Result<PageRef> {
            let batch = BatchId::from_bytes([1; 20]);
            let at = PageRef { hash: page.hash(), batch, offset: self.pages.len() as u32, stored_bytes: 1 };
            let copy = IndexPage::decompress(&page.compress().unwrap()).unwrap();
            Ok(self.pages.entry(at.hash).or_insert((at, Arc::new(copy))).0)
        }
    }

    impl PageSource for Memory {
        fn page(&self, at: &PageRef, _: Span<'_>) -> Result<Option<Arc<IndexPage>>> {
            self.reads.update(|reads| reads + 1);
            Ok(self.pages.get(&at.hash).map(|(_, page)| Arc::clone(page)))
        }
    }

    impl Memory {
        fn build(&mut self, rows: &Table) -> PageRef {
            let mut builder = TreeBuilder::new(self, 512);
            rows.iter().for_each(|(key, value)| builder.push(key, value).unwrap());
            builder.finish().unwrap().unwrap()
        }

        fn scan(&self, root: PageRef, prefix: &[u8], from: &[u8]) -> Table {
            let mut cursor = Cursor::new(root, prefix, from);
            std::iter::from_fn(|| {
                cursor.next(self).unwrap().map(|(key, value)| (key.to_vec(), value.to_vec()))
            })
            .collect()
        }
    }

    fn table(count: u32) -> Table {
        let row = |n: u32| {
            (format!("{}{:05}", ["c", "v"][n as usize % 2], 2 * n).into_bytes(), vec![7; n as usize % 40])
        };
        (0..count).map(row).collect()
    }

    #[test]
    fn every_scan_of_a_tree_of_any_size_gives_what_a_map_gives() {
        for count in [1, 2, 3, 20, 21, 22, 500, 5000] {
            let (rows, mut memory) = (table(count), Memory::default());
            let root = memory.build(&rows);
            for prefix in ["", "a", "c", "c000", "k", "v", "v001", "v00002", "v00003", "x"].map(str::as_bytes)
            {
                for from in ["", "c00500", "v00102", "v00103", "z"].map(str::as_bytes) {
                    let mut expected = rows.clone();
                    expected.retain(|key, _| key.starts_with(prefix) && &key[..] >= from);
                    assert_eq!(memory.scan(root, prefix, from), expected);
                }
            }
        }
    }

    #[test]
    fn a_change_makes_few_new_pages_and_a_lookup_reads_one_at_each_height() {
        let (mut rows, mut memory) = (table(20_000), Memory::default());
        let old = memory.build(&rows);
        let before = memory.pages.len();
        rows.insert(b"v20001".to_vec(), vec![1; 30]);
        let root = memory.build(&rows);
        let levels = usize::from(memory.pages[&root.hash].1.height()) + 1;
        assert!(
            before > 1000 && memory.pages.len() - before <= 3 * levels,
            "{before} {}",
            memory.pages.len()
        );

        assert_eq!(memory.scan(root, b"v20001", b"").len(), 1);
        assert!(memory.reads.get() <= levels + 1);
        let mut pages = Vec::new();
        for_each_page(&memory, old, &mut |at| pages.push(at.hash)).unwrap();
        assert_eq!(pages.len(), before);
        for (at, page) in pages.iter().map(|hash| &memory.pages[hash]) {
            assert_eq!(find_page(&memory, old, page).unwrap(), Some(*at));
        }
    }

    #[test]
    fn keys_that_are_longer_than_a_page_make_a_tree_and_disorder_is_refused() {
        let rows = Table::from_iter((0..=255).map(|n| ([vec![b'v'; 16_000], vec![n]].concat(), Vec::new())));
        let mut memory = Memory::default();
        let root = memory.build(&rows);
        assert_eq!(memory.scan(root, b"v", b""), rows);

        let mut builder = TreeBuilder::new(&mut memory, 512);
        assert!(
            builder.push(b"b", b"").is_ok()
                && builder.push(b"b", b"").is_err()
                && builder.push(b"a", b"").is_err()
        );
        assert!(builder.push(b"c", &vec![0; 1 << 20]).is_err());
    }
}
