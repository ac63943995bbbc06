//! Storing a checkpoint as pages. Those that the checkpoint before it has are not stored again.

use std::collections::BTreeMap;

use serde::Serialize;
use surety_disk::{Db, Rows, Snapshot};
use surety_flexlist::Page;
use surety_protocol::encode;
use surety_sketch::{BatchId, BlockId, Epoch, RangeTree};

use super::build::{PageSink, TreeBuilder};
use super::cursor::{find_page, for_each_page};
use super::page::{IndexPage, PageRef};
use super::reader::PagedRows;
use super::{PageTree, Twins};
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::{Allowance, Uploader};
use crate::error::{Error, ErrorKind, Result, unexpected};
use crate::heads::chain::Format;
use crate::index::Indexer;
use crate::index::apply::note_thinned;
use crate::index::op::{Commit, IndexOp, Place};
use crate::index::reader::Index;
use crate::index::snapshot::StoredSnapshot;
use crate::index::spool::Spool;
use crate::platform::cache::scratch;
use crate::platform::check_cancelled;
use crate::platform::tables::{self, CHUNKS, COMMITS, PAGES, SNAPSHOTS, THINNED};

/// A checkpoint is cut into pages only if it is larger than two blocks, or than this.
const WHOLE_BYTES_MAX: usize = 128 << 10;
/// A page has about two blocks' worth of rows, or this if that is less.
pub(crate) const PAGE_BYTES: usize = 8 << 10;
const BATCH_BYTES: u64 = 256 << 20;
/// The list of a tree's blocks is one op, and must fit a commit's segment. At 60 bytes for each batch, that is 2 TiB of pages.
const TREE_BYTES_MAX: usize = 512 << 10;

/// A checkpoint that is ready to be committed.
pub(crate) struct Stored {
    pub body: Spool<IndexOp>,
    /// Those of its pages, in both copies.
    pub blocks: RangeTree,
    /// For those that are new.
    pub pending_parity: PendingParity,
}

impl Stored {
    fn whole(body: Spool<IndexOp>) -> Self {
        Self { body, blocks: RangeTree::new(), pending_parity: PendingParity::default() }
    }
}

/// What the new checkpoint may take over from the last.
pub(crate) struct Inheritance {
    /// Blocks of its pages and extracts that the node has not proved.
    pub unproved: RangeTree,
    /// The most blocks that one batch may have.
    pub batch_blocks_max: u64,
    /// Pages and extracts under older keys than these are stored anew.
    pub oldest_epoch: Epoch,
}

impl Indexer {
    /// Stores the rows of `body` as pages, if the vault's format has them and they are many.
    pub(crate) fn store_checkpoint(
        &self,
        index: &Index,
        mut body: Spool<IndexOp>,
        leases: &Leases,
        inheritance: &Inheritance,
    ) -> Result<Stored> {
        let whole_bytes_max = WHOLE_BYTES_MAX.min(2 * self.keyring.sizes.plain_bytes);
        if index.format < Format::Two || body.encoded_bytes()? <= whole_bytes_max as u64 {
            return Ok(Stored::whole(body));
        }
        let sorted = scratch(&self.home)?;
        let mut rest = self.sort_rows(&mut body, &sorted)?;
        let sorted = sorted.snapshot()?;
        // Only the newest checkpoint's blocks have been proved.
        let reusable = index
            .rows
            .paged()
            .filter(|_| index.page_tree().is_some())
            .map(|old| Ok::<_, Error>((old, self.reusable(index, old, inheritance)?)))
            .transpose()?;
        // Pages that are scattered over too many pieces of batches are all stored anew.
        for old in [reusable, None] {
            let mut writer = PageWriter::new(self, index, leases, old)?;
            let page_bytes = PAGE_BYTES.min(2 * self.keyring.sizes.plain_bytes);
            let Some(root) = build(TreeBuilder::new(&mut writer, page_bytes), &mut body, &sorted)? else {
                return Ok(Stored::whole(body));
            };
            let (tree, pending_parity) = writer.finish(root)?;
            if encode(&tree).len() <= TREE_BYTES_MAX {
                let blocks = tree.address().blocks();
                rest.push(&IndexOp::KeptPages(Box::new(tree)))?;
                return Ok(Stored { body: rest, blocks, pending_parity });
            }
        }
        ErrorKind::Failed.fail(
            "the vault's index is too large for one checkpoint; nothing was dropped: keep fewer versions",
        )
    }

    /// Puts into `sorted` the rows that `body` gives out of order. Returns its ops that give no row of a page.
    fn sort_rows(&self, body: &mut Spool<IndexOp>, sorted: &Db) -> Result<Spool<IndexOp>> {
        let mut rest = Spool::new(&self.home.temp_dir());
        sorted.write(|writer| {
            body.each(|op| {
                check_cancelled()?;
                match op {
                    IndexOp::KeptChunk(hash, place) => {
                        let key = tables::hashed(CHUNKS, &hash);
                        let mut places: Vec<Place> = writer.get(&key)?.unwrap_or_default();
                        places.extend(Some(place).filter(|place| !places.contains(place)));
                        writer.put(&key, &places)?;
                    }
                    IndexOp::Page(page) => writer.put(&tables::hashed(PAGES, &page.link().hash), &page)?,
                    IndexOp::KeptCommit(commit) => {
                        writer.put(&tables::numbered(COMMITS, commit.number), &commit)?
                    }
                    IndexOp::KeptSnapshot(kept) => {
                        writer.put(&tables::snapshot(&kept.summary.set, kept.commit), &kept)?
                    }
                    IndexOp::Thinned(name, from, before) => note_thinned(writer, &name, from, before)?,
                    IndexOp::KeptVersion(..) | IndexOp::Enter(_) => {}
                    other => rest.push(&other)?,
                }
                Ok(())
            })
        })?;
        Ok(rest)
    }

    /// The blocks of the first copy whose pages may stay: they are proved in both copies, and their batch is
    /// neither mostly waste nor too large for parity.
    fn reusable(&self, index: &Index, old: &PagedRows, inheritance: &Inheritance) -> Result<RangeTree> {
        let mut used = BTreeMap::<BatchId, u64>::new();
        for_each_page(old, old.tree.root, &mut |at| {
            *used.entry(at.batch).or_default() += u64::from(at.stored_bytes)
        })?;
        let mut reusable = RangeTree::new();
        for twins in &old.tree.twins {
            let blocks = twins.blocks.len();
            let taken_bytes = blocks.saturating_sub(1) * self.keyring.sizes.plain_bytes as u64;
            if taken_bytes <= 2 * used.get(&twins.first).unwrap_or(&0)
                && blocks <= inheritance.batch_blocks_max
                && twins.first.epoch().min(twins.second.epoch()) >= inheritance.oldest_epoch
            {
                reusable.add(&twins.blocks);
                for copy in twins.copies() {
                    let unfit =
                        copy.difference(&index.chain.live).union(&copy.intersection(&inheritance.unproved));
                    unfit.ranges().for_each(|range| reusable.remove(twins.first.blocks(range.indexes())));
                }
            }
        }
        Ok(reusable)
    }
}

/// Gives `builder` every row, table by table. A checkpoint's versions are in order already.
fn build(
    mut builder: TreeBuilder<'_, PageWriter<'_>>,
    body: &mut Spool<IndexOp>,
    sorted: &Snapshot,
) -> Result<Option<PageRef>> {
    copy_table::<Vec<Place>>(&mut builder, sorted, CHUNKS)?;
    copy_table::<StoredSnapshot>(&mut builder, sorted, SNAPSHOTS)?;
    copy_table::<Commit>(&mut builder, sorted, COMMITS)?;
    copy_table::<Page>(&mut builder, sorted, PAGES)?;
    body.each(|op| match op {
        IndexOp::KeptVersion(name, version) => {
            push_row(&mut builder, &tables::version(&name, version.commit, version.position), &version)
        }
        _ => Ok(()),
    })?;
    copy_table::<(u64, u64)>(&mut builder, sorted, THINNED)?;
    builder.finish()
}

fn copy_table<T: Serialize + serde::de::DeserializeOwned>(
    builder: &mut TreeBuilder<'_, PageWriter<'_>>,
    sorted: &Snapshot,
    table: &[u8],
) -> Result<()> {
    sorted
        .scan::<T>(table)
        .try_for_each(|row| row.map_err(Error::from).and_then(|(key, value)| push_row(builder, &key, &value)))
}

fn push_row(builder: &mut TreeBuilder<'_, PageWriter<'_>>, key: &[u8], value: &impl Serialize) -> Result<()> {
    builder.push(key, &rmp_serde::to_vec(value).expect("rows serialise into memory"))
}

/// Stores new pages end to end, in two copies, and leaves them in the home too.
struct PageWriter<'a> {
    indexer: &'a Indexer,
    /// The last checkpoint, and those of its blocks that may stay.
    old: Option<(&'a PagedRows, RangeTree)>,
    uploaders: [Uploader<'a>; 2],
    /// By the first of the two.
    twins: BTreeMap<BatchId, Twins>,
    /// The block that is being filled, and what it has so far.
    filling: Option<(BlockId, Vec<u8>)>,
}

impl<'a> PageWriter<'a> {
    fn new(
        indexer: &'a Indexer,
        index: &Index,
        leases: &'a Leases,
        old: Option<(&'a PagedRows, RangeTree)>,
    ) -> Result<Self> {
        let policy = indexer.store.policy(&index.chain.levels);
        let uploader = || {
            Uploader::new(&indexer.store, leases, Allowance::Upkeep, BATCH_BYTES)
                .map(|new| new.guarded(policy).padded().unsketched())
        };
        Ok(Self {
            indexer,
            old,
            uploaders: [uploader()?, uploader()?],
            twins: BTreeMap::new(),
            filling: None,
        })
    }

    /// Where the last checkpoint has `page`, and the batch of its second copy.
    fn find(&self, page: &IndexPage) -> Result<Option<(PageRef, BatchId)>> {
        let Some((old, reusable)) = &self.old else { return Ok(None) };
        let found = find_page(*old, old.tree.root, page)?
            .filter(|at| reusable.covers(at.blocks(self.indexer.keyring.sizes)));
        Ok(found.and_then(|at| Some((at, old.tree.twins_of(at.batch)?.second))))
    }

    fn upload(&mut self, page: &IndexPage) -> Result<(PageRef, BatchId)> {
        let stored = page.compress().map_err(|error| Error::io("compress a page of the index", error))?;
        if self.uploaders[0].room() < stored.len() {
            self.uploaders.iter_mut().try_for_each(Uploader::end_batch)?;
        }
        let [first, second] = self.uploaders.each_mut().map(Uploader::position);
        let (batch, offset) = first?;
        let (second, second_offset) = second?;
        if offset != second_offset || self.uploaders.iter().any(|uploader| uploader.room() < stored.len()) {
            return unexpected();
        }
        self.uploaders.iter_mut().try_for_each(|uploader| uploader.write(&stored))?;
        let at = PageRef { hash: page.hash(), batch, offset, stored_bytes: stored.len() as u32 };
        self.leave_in_home(&at, &stored);
        Ok((at, second))
    }

    fn leave_in_home(&mut self, at: &PageRef, mut stored: &[u8]) {
        let sizes = self.indexer.keyring.sizes;
        for id in at.blocks(sizes).ids() {
            if let Some((full, plain)) = self.filling.take_if(|(filling, _)| *filling != id) {
                self.indexer.pages.blocks.put(full, &plain);
            }
            let (_, plain) = self.filling.get_or_insert((id, Vec::new()));
            let (part, rest) = stored.split_at(stored.len().min(sizes.plain_bytes - plain.len()));
            plain.extend_from_slice(part);
            stored = rest;
        }
    }

    /// Has the node prove the new blocks.
    fn finish(self, root: PageRef) -> Result<(PageTree, PendingParity)> {
        self.filling.iter().for_each(|(id, plain)| self.indexer.pages.blocks.put(*id, plain));
        let mut pending_parity = PendingParity::default();
        let mut uploaded = RangeTree::new();
        for copy in self.uploaders.map(Uploader::finish) {
            let copy = copy?;
            uploaded.add(&copy.ids());
            pending_parity.include(&copy.pending_parity);
        }
        self.indexer.challenger.require_uploaded(&uploaded, "the new checkpoint")?;
        Ok((PageTree { root, twins: self.twins.into_values().collect() }, pending_parity))
    }
}

impl PageSink for PageWriter<'_> {
    fn put(&mut self, page: &IndexPage) -> Result<PageRef> {
        let (at, second) = match self.find(page)? {
            Some(found) => found,
            None => self.upload(page)?,
        };
        let twins =
            self.twins.entry(at.batch).or_insert(Twins { first: at.batch, second, blocks: RangeTree::new() });
        twins.blocks.insert(at.blocks(self.indexer.keyring.sizes));
        Ok(at)
    }
}
