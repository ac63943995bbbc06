//! One tenant's blocks on one shard.

use std::collections::HashSet;

use parking_lot::Mutex;
use surety_env::DiskError;
use surety_sketch::{
    Backing, BatchId, BlockId, Constructed, IbltTree, NodeKind, Params, RangeTree, Record, Records, Summary,
    TableRequest, TreeNodeId, VerifyLevel,
};

use crate::blobs::{BatchFiles, BatchObjects, Blobs};
use crate::catalog::Catalog;
use crate::trees::{Notes, TreeFiles, scan};
use crate::{StoreError, TableQuota, Usage, recover};

/// Who restores a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestoreTrust {
    /// Its word is taken for a block whose manifest is gone.
    Owner,
    /// It can restore only what the manifest confirms.
    Delegate,
}

/// One tenant's blocks on one shard, and their IBLT tree.
///
/// Blocks never change, so reading them takes no lock. Methods that say so take the partition's
/// lock; after one fails, the next starts by loading everything from the disk again.
#[derive(Debug)]
pub struct Partition {
    pub(crate) files: BatchFiles,
    /// Set if the sealed batches are in a bucket. The folder then has none of them, and no log.
    pub(crate) objects: Option<BatchObjects>,
    pub(crate) catalog: Catalog,
    pub(crate) uploading: Mutex<HashSet<BatchId>>,
    /// One upload at a time fills a table, so that a put's next batch does not double the memory.
    pub(crate) upload_table: TableQuota,
    state: Mutex<LockedState>,
    damage: Mutex<DamageStats>,
}

/// What a partition's lock guards.
#[derive(Debug, Default)]
struct LockedState {
    /// `None` before the first use and after a disk error. The next use then loads it from the disk.
    tree: Option<IbltTree>,
    notes: Notes,
}

/// Damage that a partition has come across.
#[derive(Clone, Copy, Debug, Default)]
pub struct DamageStats {
    /// Blocks that went on the lost list.
    pub found_blocks: u64,
    /// The most that were lost under one leaf at once. A leaf is sized to rebuild δ.
    pub leaf_blocks: u64,
}

impl Partition {
    pub(crate) fn open(
        files: BatchFiles,
        objects: Option<BatchObjects>,
        catalog: Catalog,
    ) -> Result<Self, StoreError> {
        let partition = Self {
            files,
            objects,
            catalog,
            uploading: Mutex::default(),
            upload_table: TableQuota::new(1),
            state: Mutex::default(),
            damage: Mutex::default(),
        };
        // The first use of the lock loads the catalog and the tree.
        partition.locked(|_, _| Ok(()))?;
        partition.try_to_settle();
        Ok(partition)
    }

    pub(crate) fn blobs(&self) -> &dyn Blobs {
        self.objects.as_ref().map_or(&self.files, |objects| objects)
    }

    /// Runs `work` under the lock, on a partition that is settled if its disk allows.
    pub(crate) fn exclusively<T>(
        &self,
        work: impl FnOnce(&mut IbltTree, &mut TreeFiles<'_>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        self.try_to_settle();
        self.locked(work)
    }

    /// Settles, and only logs a failure. Nothing is lost by one, and blocks must still be read and deleted on a
    /// disk that is full or read-only.
    pub(crate) fn try_to_settle(&self) {
        if let Err(error) = self.settle() {
            tracing::warn!(%error, "new blocks are not in the catalog or the sketches yet");
        }
    }

    /// Runs `work` under the lock, without settling first.
    pub(crate) fn locked<T>(
        &self,
        work: impl FnOnce(&mut IbltTree, &mut TreeFiles<'_>) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut state = self.state.lock();
        let LockedState { tree: slot, notes } = &mut *state;
        let mut backing =
            TreeFiles { files: &self.files, blobs: self.blobs(), catalog: &self.catalog, notes };
        let mut tree = slot.take().map_or_else(|| recover::load(self, &mut backing), Ok)?;
        let outcome = work(&mut tree, &mut backing);
        self.damage.lock().found_blocks += std::mem::take(&mut notes.found_blocks);
        if !matches!(outcome, Err(StoreError::Disk(_))) {
            *slot = Some(tree);
        }
        outcome
    }

    /// The damage since this was last called.
    pub fn take_damage(&self) -> DamageStats {
        std::mem::take(&mut self.damage.lock())
    }

    fn note_worst_leaf(&self, tree: &IbltTree, lost: &RangeTree) {
        let leaves = tree.nodes().iter().filter(|node| node.kind == NodeKind::Leaf);
        let most = leaves.map(|leaf| lost.intersection(&leaf.covered).len()).max().unwrap_or(0);
        let damage = &mut self.damage.lock();
        damage.leaf_blocks = damage.leaf_blocks.max(most);
    }

    /// The tenant's numbers.
    pub fn params(&self) -> &Params {
        &self.files.params
    }

    /// How much is held.
    pub fn usage(&self) -> Usage {
        self.catalog.holdings().usage(self.params())
    }

    /// The size of the held blocks of `ids`.
    pub fn bytes_of(&self, ids: &RangeTree) -> u64 {
        let holdings = self.catalog.holdings();
        let held = holdings.held.intersection(ids);
        let lasts = held.ranges().map(|range| range.batch().block(range.indexes().end - 1));
        let short: u64 = lasts.filter_map(|id| holdings.short.get(&id)).map(|bytes| u64::from(*bytes)).sum();
        held.len() * self.params().block_bytes() as u64 - short
    }

    /// The blocks that are held and not on the lost list, and the tombstones.
    pub fn holdings(&self) -> (RangeTree, RangeTree) {
        let holdings = self.catalog.holdings();
        (holdings.held.difference(&holdings.lost), holdings.deleted.clone())
    }

    /// Takes records that another replica has checked against its manifest, as far as they are needed
    /// and this manifest does not deny them. Returns those that were on the lost list. Call
    /// [`Self::protect`] after a run of these. Takes the lock.
    pub fn copy_in(&self, bytes: &[u8]) -> Result<RangeTree, StoreError> {
        let offered: Vec<Record<'_>> = Records::new(self.params(), bytes).collect::<Result<_, _>>()?;
        self.exclusively(|_, backing| {
            let wanted = self.wanted(&offered.iter().map(Record::id).collect());
            let mut manifests = self.catalog.manifests()?;
            let mut records = Vec::new();
            for record in offered.into_iter().filter(|record| wanted.contains(record.id())) {
                match manifests.confirms(record) {
                    Ok(Some(false)) => {}
                    Ok(_) => records.extend(self.files.has_place_for(record.id()).then_some(record)),
                    Err(error) if error.is_damage() => tracing::warn!(%error, "a block is not copied"),
                    Err(error) => return Err(error.into()),
                }
            }
            let mended = self.held(&records.iter().map(Record::id).collect());
            backing.write_blocks(&records)?;
            Ok(mended)
        })
    }

    /// Adds to the IBLT tree those of `ids` that it lacks. Takes the lock.
    pub fn protect(&self, ids: &RangeTree) -> Result<(), StoreError> {
        self.exclusively(|tree, backing| Ok(tree.insert(backing, &ids.difference(&self.unreadable(ids)))?))
    }

    /// Those of `ids` that were written here and not deleted, lost or not.
    pub fn held(&self, ids: &RangeTree) -> RangeTree {
        self.catalog.holdings().held.intersection(ids)
    }

    /// At most `blocks` held blocks, from `first` on.
    pub fn held_from(&self, first: BlockId, blocks: u64) -> RangeTree {
        self.catalog.holdings().held.take_from(first, blocks)
    }

    /// Those of `ids` that are not held, or are on the lost list.
    pub fn unreadable(&self, ids: &RangeTree) -> RangeTree {
        self.catalog.holdings().unreadable(ids)
    }

    /// The blocks that are held, and known to be damaged.
    pub fn lost_list(&self) -> RangeTree {
        self.catalog.holdings().lost.clone()
    }

    /// As [`Self::unreadable`], for those of a vault's `live` blocks that belong on this shard. The work
    /// follows what has changed in them since the last call.
    pub fn unreadable_of_vault(&self, live: &RangeTree) -> RangeTree {
        self.catalog.unreadable_of_vault(live, self.files.shard)
    }

    /// Those of `ids` that count as readable, and whose file or object is gone or too short. No block is read.
    /// Pass them to [`Self::mend`].
    pub fn vanished(&self, ids: &RangeTree) -> Result<RangeTree, StoreError> {
        let short_bytes = |id| self.catalog.holdings().short_bytes(id);
        let readable = ids.difference(&self.unreadable(ids));
        self.blobs().look_again(&readable)?;
        Ok(self.blobs().vanished(&readable, &short_bytes)?)
    }

    /// Those of `ids` that have tombstones.
    pub fn deleted(&self, ids: &RangeTree) -> RangeTree {
        self.catalog.holdings().deleted.intersection(ids)
    }

    /// Those of `ids` that it would take from another replica.
    pub fn wanted(&self, ids: &RangeTree) -> RangeTree {
        self.unreadable(ids).difference(&self.deleted(ids))
    }

    /// Shows each intact block of `ids` to `visit`, and returns the others.
    /// Pass those to [`Self::mend`]: nothing is put on the lost list here.
    pub fn scan(
        &self,
        ids: &RangeTree,
        level: VerifyLevel,
        mut visit: impl FnMut(Record<'_>),
    ) -> Result<RangeTree, StoreError> {
        let known = self.unreadable(ids);
        Ok(scan(self.blobs(), &self.catalog, &ids.difference(&known), level, &mut visit)?.union(&known))
    }

    /// The intact records of `ids` end to end, and the blocks left out.
    pub fn read(&self, ids: &RangeTree, level: VerifyLevel) -> Result<(Vec<u8>, RangeTree), StoreError> {
        let mut bytes = Vec::with_capacity(self.held(ids).len() as usize * self.params().block_bytes());
        let failed = self.scan(ids, level, |record| bytes.extend_from_slice(record.bytes()))?;
        Ok((bytes, failed))
    }

    /// Shows `visit` each held block of `ids`: its record if that is intact, or else whatever is in
    /// its place. Returns the blocks that are not intact. It changes nothing.
    pub fn exhibit(
        &self,
        ids: &RangeTree,
        mut visit: impl FnMut(BlockId, Vec<u8>),
    ) -> Result<RangeTree, StoreError> {
        let failed =
            self.scan(ids, VerifyLevel::Manifest, |record| visit(record.id(), record.bytes().to_vec()))?;
        self.held(&failed).ids().try_for_each(|id| self.blobs().slot(id).map(|bytes| visit(id, bytes)))?;
        Ok(failed)
    }

    /// What the manifests know of the held blocks of `ids`.
    pub fn hashes(&self, ids: &RangeTree) -> Result<Vec<(BlockId, [u8; 32])>, StoreError> {
        let mut manifests = self.catalog.manifests()?;
        let mut hashes = Vec::new();
        for id in self.held(ids).ids() {
            hashes.extend(manifests.hash(id)?.map(|hash| (id, hash)));
        }
        Ok(hashes)
    }

    /// Reads `suspects` again: those that are damaged go on the lost list, and the others come off it. Only with
    /// `repair` does it then rebuild what it can in their leaves. Returns the blocks rebuilt. Takes the lock.
    pub fn mend(&self, suspects: &RangeTree, repair: bool) -> Result<RangeTree, StoreError> {
        self.exclusively(|tree, backing| {
            let suspects = self.held(suspects);
            // This puts the blocks that fail on the lost list.
            let failed = backing.read_blocks(&suspects, VerifyLevel::Manifest, &mut |_| {})?;
            self.catalog.mark_intact(&suspects.difference(&failed))?;
            self.note_worst_leaf(tree, &backing.lost());
            Ok(if repair { tree.repair(backing, &failed)? } else { RangeTree::new() })
        })
    }

    /// ConstructIBLT over `target`. Takes the lock.
    pub fn construct(&self, target: &RangeTree, request: &TableRequest) -> Result<Constructed, StoreError> {
        self.exclusively(|tree, backing| {
            let held = self.held(target);
            let mut built = tree.construct(backing, &held, request)?;
            built.missing.add(&target.difference(&held));
            Ok(built)
        })
    }

    /// The summaries of a table that has the readable blocks of `target`, and which blocks it has. Those may be
    /// more, where leaving the others out would take over `reads_max` reads. Takes the lock.
    pub fn summarise(
        &self,
        target: &RangeTree,
        reads_max: u64,
    ) -> Result<(Vec<Summary>, RangeTree), StoreError> {
        self.exclusively(|tree, backing| {
            let rounded =
                tree.rounded_to_leaves(backing, &target.difference(&self.unreadable(target)), reads_max);
            let request =
                TableRequest { summaries: true, level: VerifyLevel::Checksum, ..TableRequest::default() };
            let built = tree.construct(backing, &rounded, &request)?;
            Ok((built.iblt.summaries(), rounded.difference(&built.missing)))
        })
    }

    /// Writes back records that a client rebuilt: all of them, or none if any is not the original.
    /// A block that is intact is left alone. Returns the blocks written. Takes the lock.
    pub fn restore(&self, bytes: &[u8], trust: RestoreTrust) -> Result<RangeTree, StoreError> {
        let mut records: Vec<Record<'_>> = Records::new(self.params(), bytes).collect::<Result<_, _>>()?;
        records.sort_by_key(Record::id);
        records.dedup_by_key(|record| record.id());
        self.exclusively(|tree, backing| {
            let mut manifests = self.catalog.manifests()?;
            for record in &records {
                let id = record.id();
                match manifests.confirms(*record)? {
                    _ if !self.files.has_place_for(id) => return Err(StoreError::OutOfPlace(id)),
                    _ if self.catalog.holdings().deleted.contains(id) => {
                        return Err(StoreError::NotOriginal(id));
                    }
                    Some(false) => return Err(StoreError::NotOriginal(id)),
                    None if trust != RestoreTrust::Owner => return Err(StoreError::NeedsOwner(id)),
                    Some(true) | None => {}
                }
            }
            let ids: RangeTree = records.iter().map(Record::id).collect();
            backing.read_blocks(&self.held(&ids), VerifyLevel::Manifest, &mut |_| {})?;
            let needed = self.unreadable(&ids);
            records.retain(|record| needed.contains(record.id()));
            backing.write_blocks(&records)?;
            tree.insert(backing, &needed)?;
            Ok(needed)
        })
    }

    /// Deletes `ids` for good, so that those that are not here yet cannot come either, and frees
    /// their space. Returns how many of their bytes the file system has not given back. Takes the lock.
    pub fn delete(&self, ids: &RangeTree) -> Result<u64, StoreError> {
        // Rows and files are named without the shard.
        if let Some(batch) = ids.batches().find(|batch| batch.shard != self.files.shard) {
            return Err(StoreError::OutOfPlace(batch.block(0)));
        }
        self.exclusively(|tree, backing| {
            self.files.disk.ensure_dir(&self.files.dir)?;
            self.catalog.delete(ids)?;
            let unfreed_bytes = self.purge(tree, backing)?;
            self.objects.iter().try_for_each(|objects| objects.delete_within(ids))?;
            Ok(unfreed_bytes)
        })
    }

    /// Drops the tombstones of those of `batches` that have nothing else, so that their blocks could come again.
    /// A batch that a leaf still covers keeps them, since it would otherwise count as lost. Takes the lock.
    pub fn forget(&self, batches: &[BatchId]) -> Result<(), StoreError> {
        // The log may have blocks that were deleted before it was settled.
        self.settle()?;
        self.locked(|tree, _| {
            let whole = RangeTree::from_iter(batches.iter().map(|batch| batch.whole()));
            let mut uncovered = whole.clone();
            for node in tree.nodes() {
                node.covered.intersection(&whole).batches().for_each(|batch| uncovered.remove(batch.whole()));
            }
            Ok(self.catalog.forget(&Vec::from_iter(uncovered.batches()))?)
        })
    }

    fn purge(&self, tree: &mut IbltTree, backing: &mut TreeFiles<'_>) -> Result<u64, DiskError> {
        let unpurged = self.catalog.holdings().unpurged.clone();
        if unpurged.is_empty() {
            return Ok(0);
        }
        tree.delete(backing, &unpurged)?;
        let held = self.catalog.holdings().held.clone();
        let unfreed_bytes = self.blobs().free(&unpurged, &held)?;
        self.catalog.set_purged(&unpurged).map(|()| unfreed_bytes)
    }

    /// Takes one step of maintenance: finishing a deletion, repair, then rebuilding or reshaping one
    /// node. Returns the blocks that it mended, or `None` when there is nothing to do. Takes the lock.
    pub fn maintain(&self) -> Result<Option<RangeTree>, StoreError> {
        // Older blocks are mended even while the newest cannot be settled.
        let settled = self.settle();
        let step = self.locked(|tree, backing| {
            self.purge(tree, backing)?;
            let untried = std::mem::take(&mut backing.notes.untried).intersection(&backing.lost());
            if !untried.is_empty() {
                self.note_worst_leaf(tree, &backing.lost());
                return Ok(Some(tree.repair(backing, &untried)?));
            }
            let held = self.catalog.holdings().held.clone();
            // Splitting a leaf reads its blocks, which a bucket charges for.
            let has_stepped = if self.objects.is_some() {
                tree.renew_leaves(backing, &held)
            } else {
                tree.reshape(backing, &held)
            };
            Ok(has_stepped?.then(RangeTree::new))
        })?;
        if step.is_some() { Ok(step) } else { settled.map(|()| None) }
    }

    /// The nodes of the IBLT tree. Takes the lock.
    pub fn nodes(&self) -> Result<Vec<TreeNodeId>, StoreError> {
        self.exclusively(|tree, _| Ok(tree.nodes().iter().map(|node| node.id).collect()))
    }

    /// Reads every cell of a node from the disk, and returns how many are damaged. [`Self::maintain`] then
    /// rebuilds it. Takes the lock.
    pub fn check_node(&self, node: TreeNodeId) -> Result<usize, StoreError> {
        self.exclusively(|tree, backing| Ok(tree.check_node(backing, node)?))
    }
}
