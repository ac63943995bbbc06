//! Comparing a stored file with a local one, byte by byte.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use surety_env::CacheGuard;

use super::{PAGE_BYTES, aligned_pieces, open, unreadable};
use crate::error::Result;
use crate::files::reader::stream;
use crate::session::Session;

const RANGES_MAX: usize = 1000;

/// How a local file differs from a stored one.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CompareReport {
    /// The commit that made the stored version.
    pub commit: u64,
    /// The size of the pages of 4 KiB that differ, and of what only one of the two has.
    pub differing_bytes: u64,
    /// The first 1,000 ranges of those.
    pub ranges: Vec<Range<u64>>,
}

impl CompareReport {
    fn add(&mut self, range: Range<u64>) {
        self.differing_bytes += range.end - range.start;
        let has_room = self.ranges.len() < RANGES_MAX && !range.is_empty();
        match self.ranges.last_mut().filter(|last| last.end == range.start) {
            Some(last) => last.end = range.end,
            None => self.ranges.extend(has_room.then_some(range)),
        }
    }
}

pub(crate) fn compare(session: &Session, name: &[u8], at: Option<u64>, path: &Path) -> Result<CompareReport> {
    let (file, _, local_bytes) = open(path)?;
    let index = session.indexer.catch_up()?;
    let (found, root) = index.file(name, index.commit(at)?)?;
    if at.is_none() {
        index.require_known(&found.name, found.commit)?;
    }
    let shared_bytes = local_bytes.min(root.bytes());
    let mut report = CompareReport { commit: found.commit, ..CompareReport::default() };
    let mut cache = CacheGuard::new(&file, local_bytes);
    let mut offset = 0;
    let mut local = Vec::new();
    session.progress.set(0, shared_bytes);
    stream(session, &index, &root, 0..shared_bytes, &mut |stored| {
        cache.advance(offset);
        local.resize(stored.len(), 0);
        file.read_exact_at(&mut local, offset).map_err(|error| unreadable(path, error))?;
        for page in aligned_pieces(offset..offset + stored.len() as u64, PAGE_BYTES) {
            let place = (page.start - offset) as usize..(page.end - offset) as usize;
            if local[place.clone()] != stored[place] {
                report.add(page);
            }
        }
        offset += stored.len() as u64;
        session.progress.advance(stored.len() as u64);
        Ok(())
    })?;
    report.add(shared_bytes..local_bytes.max(root.bytes()));
    Ok(report)
}
