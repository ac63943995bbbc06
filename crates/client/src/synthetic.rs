//! The checkpoint of a vault whose files are made up, for sizes that no test machine holds.
//!
//! The rows, the cutting into pages and the reading are the real ones. Pages are counted in place of being stored.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;

use surety_flexlist::{Hash, Link, Root};
use surety_sketch::BatchId;

use crate::error::{Error, Result};
use crate::index::op::{Author, Content, Entry, Location, Place, VersionMaker};
use crate::index::paged::build::{PageSink, TreeBuilder};
use crate::index::paged::cursor::{Cursor, PageSource, Span};
use crate::index::paged::page::{IndexPage, PageHash, PageRef};
use crate::index::paged::write::PAGE_BYTES;
use crate::platform::tables::{self, CHUNKS, VERSIONS};

const FOLDER_FILES: u64 = 1000;
const FILE_BYTES: u32 = 100_000;
const BATCH_FILES: u64 = 2500;

/// Bytes of pages as they are stored, in one copy.
#[derive(Debug)]
pub struct Costs {
    /// Of the whole index.
    pub index_bytes: u64,
    /// That the next checkpoint adds, after one file has changed.
    pub change_bytes: u64,
    /// That a listing of one folder of 1,000 files reads.
    pub folder_bytes: u64,
}

#[derive(Default)]
struct Tally {
    stored: HashMap<PageHash, PageRef>,
    stored_bytes: u64,
    /// The branches, and the leaves that have names of `folder`.
    readable: HashMap<PageHash, Arc<IndexPage>>,
    folder: Vec<u8>,
    read_bytes: Cell<u64>,
}

impl PageSink for Tally {
    fn put(&mut self, page: &IndexPage) -> Result<PageRef> {
        let hash = page.hash();
        if let Some(at) = self.stored.get(&hash) {
            return Ok(*at);
        }
        let stored = page.compress().map_err(|error| Error::io("compress a page", error))?;
        let offset = (self.stored_bytes % (1 << 28)) as u32;
        let at = PageRef {
            hash,
            batch: batch(self.stored_bytes >> 28),
            offset,
            stored_bytes: stored.len() as u32,
        };
        self.stored_bytes += stored.len() as u64;
        self.stored.insert(hash, at);
        let first = page.count_before(|key| key < &self.folder[..]);
        if page.height() > 0 || (first < page.len() && page.key(first).starts_with(&self.folder)) {
            self.readable.extend(IndexPage::decompress(&stored).map(|page| (hash, Arc::new(page))));
        }
        Ok(at)
    }
}

impl PageSource for Tally {
    fn page(&self, at: &PageRef, _: Span<'_>) -> Result<Option<Arc<IndexPage>>> {
        self.read_bytes.update(|bytes| bytes + u64::from(at.stored_bytes));
        Ok(self.readable.get(&at.hash).cloned())
    }
}

fn noise(number: u64) -> [u8; 32] {
    blake3::hash(&number.to_le_bytes()).into()
}

fn batch(number: u64) -> BatchId {
    BatchId::from_bytes(std::array::from_fn({
        let noise = noise(number);
        move |at| noise[at]
    }))
}

fn folder_of(file: u64) -> String {
    format!("data/{:06}/", file / FOLDER_FILES)
}

/// Each file is one chunk. `changed` has other content, in a later commit.
fn build(tally: &mut Tally, files: u64, changed: Option<u64>) -> Result<Option<PageRef>> {
    let mut builder = TreeBuilder::new(tally, PAGE_BYTES);
    let mut row = Vec::new();
    let content = |file| if changed == Some(file) { noise(files) } else { noise(file) };
    for rank in 0..files {
        // Hashes in order, and in no order of their places.
        let mut hash = content(rank);
        let slot = u64::from_le_bytes(std::array::from_fn(|at| hash[at])) % files;
        hash[..4].copy_from_slice(&((rank * (u64::from(u32::MAX) / files)) as u32).to_be_bytes());
        let offset = (slot % BATCH_FILES) as u32 * FILE_BYTES;
        let location = Location {
            batch: batch(slot / BATCH_FILES),
            offset,
            stored_bytes: FILE_BYTES,
            bytes: FILE_BYTES,
            group: None,
        };
        encode(&mut row, &[Place { location, author: Author::OWNER }]);
        builder.push(&tables::hashed(CHUNKS, &Hash(hash)), &row)?;
    }
    let mut versions = VersionMaker::new(1);
    let blank = Entry { modified: (1_800_000_000, 0), ..Entry::new(Content::Folder) };
    for file in 0..files {
        let (root, _) = Root::build([Link::new(Hash(content(file)), FILE_BYTES.into())])?;
        let mut version = versions.make(Some(Entry { content: Content::File(root, None), ..blank.clone() }));
        version.commit += u64::from(changed == Some(file));
        let name = format!("{}file-{file:09}", folder_of(file));
        encode(&mut row, &version);
        builder.push(&tables::version(name.as_bytes(), version.commit, version.position), &row)?;
    }
    builder.finish()
}

fn encode(row: &mut Vec<u8>, value: &impl serde::Serialize) {
    row.clear();
    rmp_serde::encode::write(row, value).expect("rows serialise into memory");
}

/// What a checkpoint of this many files costs. `None` unless the folder reads back whole.
pub fn checkpoint(files: u64) -> Result<Option<Costs>> {
    let mut tally =
        Tally { folder: [VERSIONS, folder_of(files / 2).as_bytes()].concat(), ..Tally::default() };
    build(&mut tally, files, None)?;
    let index_bytes = tally.stored_bytes;
    let Some(root) = build(&mut tally, files, Some(files / 3))? else { return Ok(None) };
    let mut cursor = Cursor::new(root, &tally.folder, b"");
    let mut listed = 0;
    while cursor.next(&tally)?.is_some() {
        listed += 1;
    }
    let costs = Costs {
        index_bytes,
        change_bytes: tally.stored_bytes - index_bytes,
        folder_bytes: tally.read_bytes.get(),
    };
    Ok((listed == FOLDER_FILES).then_some(costs))
}
