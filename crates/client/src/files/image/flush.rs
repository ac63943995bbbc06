//! Flushing images before a prune: storing anew the segments that overwrites have scattered.
//!
//! A commit with no names adds the new chunks and pages. The checkpoint then gives each image's newest version its
//! new root. It does so on the word of this process, which has read those bytes itself, and only once the node has
//! proved every block under that root that the old one did not have.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use surety_flexlist::{Extent, Link, Root, Source, UpdateTree};
use surety_sketch::RangeTree;

use super::writer::ImageWriter;
use super::{SEGMENT_BYTES, aligned_pieces};
use crate::blocks::lease::Leases;
use crate::error::{ErrorKind, Result};
use crate::files::change::expired;
use crate::files::packer::Packer;
use crate::files::reader::stream;
use crate::files::shown;
use crate::heads::chain::Chain;
use crate::index::op::{Action, Content, Entry};
use crate::index::reader::{Found, Index};
use crate::platform::check_cancelled;
use crate::session::Session;

/// Looking up and writing one leaf takes about as long as reading this much.
const LEAF_COST_BYTES: u64 = 8 << 10;
/// A segment is flushed once reading it costs this many quarters of what a fresh one does.
const SCATTERED_QUARTERS: u64 = 7;
/// An image's first scattered segment counts as this many against the budget, since it also brings a commit.
const FIRST_SEGMENT_COST: u64 = 4;

/// A version's bytes under another root.
pub(crate) struct Flush {
    pub version: Found,
    pub root: Root,
    /// The new blocks were proved under this chain. A later checkpoint drops them, since no name needs them.
    pub proved_in: Arc<Chain>,
}

/// What one prune may do. A few pages can describe a file of any length, under any number of names, and an
/// append key must not keep a prune at those for ever.
struct Budget {
    /// Leaves to look at. An image with more is not flushed.
    leaves: u64,
    /// Segments to store anew. The rest wait for the next prune.
    segments: u64,
}

impl Budget {
    /// A leaf takes about 128 bytes of commits. The segments are eight times the vault, and 64 MiB at least.
    fn of(session: &Session, index: &Index) -> Self {
        let vault_bytes = index.chain.live.len().saturating_mul(session.keyring.params.block_bytes() as u64);
        Self { leaves: (1 << 16) + vault_bytes / 128, segments: 256 + vault_bytes / (SEGMENT_BYTES / 8) }
    }
}

/// By name.
pub(crate) type Flushed = BTreeMap<Vec<u8>, Flush>;

/// The root of a version that can be flushed.
fn image_root(index: &Index, version: &Found) -> Option<Root> {
    let is_image = version.entry.extras.is_image && version.entry.link_group().is_none();
    version.entry.root().filter(|_| is_image && index.unreadable.is_empty())
}

/// How many images [`flush_images`] would flush.
pub(crate) fn count_scattered(session: &Session, scope: &[u8]) -> Result<u64> {
    let index = session.indexer.catch_up()?;
    let mut budget = Budget::of(session, &index);
    index.view(scope, b"", u64::MAX).try_fold(0, |count, found| {
        let ranges = image_root(&index, &found?)
            .and_then(|root| scattered_ranges(session, &index, &root, &mut budget).ok());
        Ok(count + u64::from(ranges.is_some_and(|ranges| !ranges.is_empty())))
    })
}

/// Flushes the newest version of each image under `scope`. One that cannot be flushed stays as it is.
pub(crate) fn flush_images(session: &Session, scope: &[u8]) -> Result<Flushed> {
    let index = session.indexer.catch_up()?;
    let mut flushed = Flushed::new();
    let mut budget = Budget::of(session, &index);
    for found in index.view(scope, b"", u64::MAX) {
        let found = found?;
        let Some(root) = image_root(&index, &found) else { continue };
        match flush(session, &index.for_file(&found.name), &root, &mut budget) {
            Ok(None) => {}
            Ok(Some((root, proved_in))) => {
                flushed.insert(found.name.clone(), Flush { version: found, root, proved_in });
            }
            Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Interrupted) => {
                return Err(error);
            }
            Err(error) => {
                tracing::warn!("{} is not flushed, and may be slow to restore: {error}", shown(&found.name))
            }
        }
    }
    Ok(flushed)
}

/// `None` if nothing is scattered.
fn flush(
    session: &Session,
    index: &Index,
    old: &Root,
    budget: &mut Budget,
) -> Result<Option<(Root, Arc<Chain>)>> {
    let mut tree = UpdateTree::new(old.bytes())?;
    let scattered = scattered_ranges(session, index, old, budget)?;
    if scattered.is_empty() {
        return Ok(None);
    }
    scattered.iter().try_for_each(|range| tree.flush(range.clone(), range.start))?;

    let welcome = session.remote.welcome()?;
    let leases = Leases::start(&session.remote, &welcome);
    let mut packer = Packer::new(session, &leases, index.clone(), &welcome, u64::MAX)?;
    packer.enter(index.within)?;
    let mut writer = ImageWriter::new(&mut packer);
    for Extent { range, source } in tree.retrieve(0..old.bytes())? {
        match source {
            Source::Base(_) => writer.keep(old, range)?,
            Source::Update { .. } => rewrite(session, index, old, range, &mut writer)?,
        }
    }
    writer.finish(b"", Entry::new(Content::File(Root::default(), None)))?;
    let mut change = packer.finish()?;
    let Some(new) = change.roots()?.pop().filter(|new| new != old && new.bytes() == old.bytes()) else {
        return Ok(None);
    };
    change.commit_data(session, &leases, Action::Repack)?;

    let index = session.indexer.catch_up()?;
    let mut blocks = RangeTree::new();
    for leaf in scattered.into_iter().flat_map(|range| new.leaves(range, &index)) {
        let (_, leaf) = leaf?;
        let places = index.trusted_places(&leaf.hash)?;
        if places.is_empty() && !leaf.is_hole() {
            return expired();
        }
        blocks.extend(places.iter().map(|place| place.location.blocks(session.keyring.sizes)));
    }
    session.challenger.require_uploaded(&blocks, "the flushed blocks").map(|()| Some((new, index.chain)))
}

/// Reads the bytes `range` of an image and writes them anew, in whole segments. `range` must start where one does.
fn rewrite(
    session: &Session,
    index: &Index,
    root: &Root,
    range: Range<u64>,
    writer: &mut ImageWriter<'_, '_>,
) -> Result<()> {
    let mut gathered = Vec::new();
    stream(session, index, root, range, &mut |piece| {
        gathered.extend_from_slice(&piece);
        let whole = gathered.len() - gathered.len() % SEGMENT_BYTES as usize;
        if whole == 0 {
            return Ok(());
        }
        let rest = gathered.split_off(whole);
        writer.write(std::mem::replace(&mut gathered, rest).into())
    })?;
    writer.write(gathered.into())
}

fn scattered_ranges(
    session: &Session,
    index: &Index,
    root: &Root,
    budget: &mut Budget,
) -> Result<Vec<Range<u64>>> {
    let block_bytes = session.keyring.params.block_bytes() as u64;
    let mut scattered: Vec<Range<u64>> = Vec::new();
    let mut offset = 0;
    while let Some(segment) = aligned_pieces(offset..root.bytes(), SEGMENT_BYTES).next() {
        check_cancelled()?;
        let leaves: Vec<(u64, Link)> = root.leaves(segment.clone(), index).collect::<Result<_>>()?;
        let is_scattered =
            budget.segments > 0 && is_scattered(&leaves, segment.end - segment.start, block_bytes);
        if is_scattered {
            let cost = if scattered.is_empty() { FIRST_SEGMENT_COST } else { 1 };
            budget.segments = budget.segments.saturating_sub(cost);
        }
        budget.leaves = budget.leaves.saturating_sub(leaves.len() as u64);
        if budget.leaves == 0 {
            return ErrorKind::Failed.fail("the images have far more pieces than the vault has data for");
        }
        offset = match leaves[..] {
            [(start, hole)] if hole.is_hole() => {
                segment.end.max((start + hole.bytes) / SEGMENT_BYTES * SEGMENT_BYTES)
            }
            _ => segment.end,
        };
        match scattered.last_mut().filter(|last| is_scattered && last.end == segment.start) {
            Some(last) => last.end = segment.end,
            None => scattered.extend(is_scattered.then_some(segment)),
        }
    }
    Ok(scattered)
}

/// Each chunk that a segment of `bytes` needs is read whole, and about a block more.
fn is_scattered(leaves: &[(u64, Link)], bytes: u64, block_bytes: u64) -> bool {
    let stored = leaves.iter().map(|(_, leaf)| leaf).filter(|leaf| !leaf.is_hole());
    let chunks: HashSet<Link> = stored.clone().map(|leaf| leaf.in_chunk().0).collect();
    let read_bytes: u64 = chunks.iter().map(|chunk| chunk.bytes.min(SEGMENT_BYTES) + block_bytes).sum();
    let cost = read_bytes + stored.count() as u64 * LEAF_COST_BYTES;
    4 * cost >= SCATTERED_QUARTERS * (bytes + block_bytes + LEAF_COST_BYTES)
}

#[cfg(test)]
mod tests {
    use surety_flexlist::Hash;

    use super::*;

    #[test]
    fn a_segment_is_scattered_from_its_third_overwrite_on() {
        let base = Link::new(Hash([1; 32]), SEGMENT_BYTES);
        let after = |overwrites: u8| {
            let page = |at: u8| [base.slice(0..9), Link::new(Hash([at + 2; 32]), 4096)];
            let leaves = (0..overwrites).flat_map(page).chain([base.slice(9..99)]).map(|leaf| (0, leaf));
            is_scattered(&Vec::from_iter(leaves), SEGMENT_BYTES, 64 << 10)
        };
        assert_eq!([0, 1, 2, 3, 30].map(after), [false, false, false, true, true]);
    }
}
