//! Keeping the client's sketch: adding a put to it, and adopting the node's verified cells.
//!
//! A sketch is always right about exactly the blocks that it says it covers, live or not.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use surety_env::{Access, At, FileLock, time_ordered_id};
use surety_protocol::{DATA_BYTES_MAX, Reply, Request};
use surety_sketch::{Cell, CellSet, Epoch, Iblt, NodeKind, RangeTree, Records, Summary};
use surety_store::CellFile;
use surety_text::NextStep;

use crate::blocks::fetch::READ_BYTES;
use crate::error::{ErrorKind, Result, unexpected};
use crate::heads::Heads;
use crate::heads::publish::warn_behind;
use crate::keys::keyring::Keyring;
use crate::platform::Pace;
use crate::platform::home::Home;
use crate::remote::Remote;

const SKETCH_FILE: &str = "vault.sketch";
/// Each try after the first leaves out the blocks that the one before found missing.
const ADOPTION_TRIES: usize = 8;

/// The node's answer to a request for cells.
pub(crate) enum Cells {
    /// The cells, by position.
    Found(BTreeMap<u32, Cell>),
    /// The node lacks these blocks, so it gave no cells. The caller can ask again without them.
    Missing(RangeTree),
}

/// Owns the home's sketch files, and their lock.
#[derive(Clone)]
pub(crate) struct Sketches {
    pub keyring: Arc<Keyring>,
    pub home: Arc<Home>,
    pub remote: Arc<Remote>,
    pub heads: Arc<Heads>,
    /// The blocks of lazy commits that the sketch does not cover yet, and their table.
    pub unsaved: Arc<Mutex<Option<(RangeTree, Iblt)>>>,
}

impl Sketches {
    fn sketch_path(&self) -> PathBuf {
        self.home.dir.join(SKETCH_FILE)
    }

    /// The sketch, and then the older ones that were kept for lost blocks.
    pub(crate) fn sketch_paths(&self) -> Result<Vec<PathBuf>> {
        let names = self.home.disk.list(&self.home.dir).at("list", &self.home.dir)?;
        let kept = names.iter().rev().filter(|name| name.starts_with("kept-") && name.ends_with(".sketch"));
        Ok([self.sketch_path()].into_iter().chain(kept.map(|name| self.home.dir.join(name))).collect())
    }

    /// `None` if it is missing or damaged.
    pub(crate) fn open_sketch(&self, path: &Path, access: Access) -> Result<Option<CellFile>> {
        match CellFile::open(&*self.home.disk, path, &self.keyring.params, access) {
            Err(error) if error.is_damage() => {
                if access == Access::Update && !error.is_missing() {
                    tracing::warn!(
                        "{error}; this device can mend nothing until a full {} has rebuilt it",
                        NextStep::Audit
                    );
                }
                Ok(None)
            }
            other => Ok(Some(other?)),
        }
    }

    /// What the sketch covers, and its summaries.
    pub(crate) fn sketch_summaries(&self) -> Result<Option<(RangeTree, Vec<Summary>)>> {
        let _lock = self.lock_to_read()?;
        let Some(sketch) = self.open_sketch(&self.sketch_path(), Access::Read)? else { return Ok(None) };
        let mut table = Iblt::new(&self.keyring.params);
        sketch.read_into(&CellSet::new(), &mut table)?;
        Ok(Some((sketch.covered().clone(), table.summaries())))
    }

    /// For a reader, who can do with a sketch that is behind.
    pub(super) fn lock_to_read(&self) -> Result<Option<FileLock>> {
        self.save().unwrap_or_else(|error| warn_behind("the newest commits are", &error));
        self.home.lock_to_read("sketch")
    }

    /// Adds `table`, which is that of the new blocks `ids`.
    pub(crate) fn add_to_sketch(&self, ids: &RangeTree, table: Iblt, pace: Pace) -> Result<()> {
        match &mut *self.unsaved.lock() {
            Some((known, sum)) => {
                known.add(ids);
                sum.combine(&table);
            }
            none => *none = Some((ids.clone(), table)),
        }
        if pace == Pace::Eager { self.save() } else { Ok(()) }
    }

    /// Writes what has been added, unless an audit has already adopted some of it. What is left out or
    /// fails, the next audit adopts.
    pub(crate) fn save(&self) -> Result<()> {
        let Some((ids, table)) = &self.unsaved.lock().take() else { return Ok(()) };
        let _lock = self.home.lock("sketch")?;
        let path = self.sketch_path();
        match self.open_sketch(&path, Access::Update)? {
            Some(sketch) if sketch.covered().intersects(ids) => {}
            Some(sketch) => {
                let covered = sketch.covered().union(ids);
                sketch.update(&covered, table)?;
            }
            None => CellFile::create(&*self.home.disk, &path, NodeKind::Leaf, ids, table)?,
        }
        Ok(())
    }

    /// Makes the sketch cover the live blocks that are not lost, by adopting the cells that differ,
    /// are damaged, or are `doubted`. Returns the lost blocks, with those that it found.
    pub(crate) fn refresh_sketch(
        &self,
        live: &RangeTree,
        lost: &RangeTree,
        mut doubted: CellSet,
    ) -> Result<RangeTree> {
        self.save()?;
        let _lock = self.home.lock("sketch")?;
        let path = self.sketch_path();
        let sketch = self.open_sketch(&path, Access::Update)?;
        let covered = sketch.as_ref().map(|sketch| sketch.covered().clone()).unwrap_or_default();
        doubted.extend(sketch.as_ref().map(CellFile::check).transpose()?.unwrap_or_default());
        // Parity is made again from the data, and every merge would otherwise outdate every device's sketch.
        let mut lost = lost.intersection(live);
        let parity = self.heads.cached_chain().levels.parity();
        for _ in 0..ADOPTION_TRIES {
            let target = live.difference(&lost).difference(&parity);
            if sketch.is_some() && doubted.is_empty() && covered == target {
                return self.drop_kept_sketches(&lost).map(|()| lost);
            }
            let differing = covered.symmetric_difference(&target);
            // Cells are fetched once for each epoch. If blocks have only been added, it is cheaper to fetch the
            // cells of just those, which are mostly of one epoch, and add them to the sketch.
            let adds = sketch.is_some()
                && doubted.is_empty()
                && covered.is_subset(&target)
                && target.by_epoch().len() > 1;
            let positions = &self.keyring.params.cells_touched(&differing) | &doubted;
            let cells = match self.verified_cells(if adds { &differing } else { &target }, &positions)? {
                Cells::Found(cells) => cells,
                Cells::Missing(missing) => {
                    lost.add(&missing.intersection(live));
                    continue;
                }
            };
            match sketch {
                Some(sketch) if adds => drop(sketch.update(&target, &self.table_of(cells))?),
                sketch => {
                    let keep_old = covered.intersects(&lost);
                    self.replace_cells(sketch, &target, cells, keep_old)?
                }
            }
            return self.drop_kept_sketches(&lost).map(|()| lost);
        }
        tracing::warn!(
            "the sketch stays as it was, because the node keeps missing more blocks; run {}",
            NextStep::Audit
        );
        Ok(lost)
    }

    /// Brings the sketch up to `live` by reading the blocks in which the two differ, where that is less than
    /// adopting cells: each block is in four. If any cannot be had, it leaves the sketch as it is.
    pub(crate) fn follow_small_change(&self, live: &RangeTree) -> Result<()> {
        self.save()?;
        let _lock = self.home.lock("sketch")?;
        let Some(sketch) = self.open_sketch(&self.sketch_path(), Access::Update)? else { return Ok(()) };
        let params = &self.keyring.params;
        let target = live.difference(&self.heads.cached_chain().levels.parity());
        let differing = sketch.covered().symmetric_difference(&target);
        if differing.is_empty() || differing.len() > u64::from(params.cell_count() / 2) {
            return Ok(());
        }
        let key = self.keyring.audit_key()?;
        let mut table = Iblt::new(params);
        let mut unread = differing.clone();
        for piece in differing.pieces(params.blocks_in(READ_BYTES)) {
            let (_, records) = self.remote.exchange(&Request::Read(piece), Bytes::new())?;
            for record in Records::new(params, &records).map_while(Result::ok) {
                if unread.contains(record.id()) && key.verify(record.id(), record.payload(), record.tag()) {
                    table.update(record.id(), record.tag(), record.payload());
                    unread.remove(record.id());
                }
            }
        }
        if unread.is_empty() {
            sketch.update(&target, &table)?;
        }
        Ok(())
    }

    /// Takes blocks that are about to be deleted out of the sketches that cover `lost` ones.
    /// Otherwise those sketches could never be peeled again.
    pub(crate) fn retire_from_sketches(&self, live: &RangeTree, lost: &RangeTree) -> Result<()> {
        let _lock = self.home.lock("sketch")?;
        for path in self.sketch_paths()? {
            let Some(sketch) =
                self.open_sketch(&path, Access::Update)?.filter(|sketch| sketch.covered().intersects(lost))
            else {
                continue;
            };
            let mut dying = sketch.covered().difference(live);
            for _ in 0..ADOPTION_TRIES {
                match self.verified_cells(&dying, &self.keyring.params.cells_touched(&dying)) {
                    Ok(Cells::Missing(missing)) => dying.subtract(&missing),
                    Ok(Cells::Found(cells)) => {
                        let covered = sketch.covered().difference(&dying);
                        sketch.update(&covered, &self.table_of(cells))?;
                        break;
                    }
                    Err(error) if error.kind() == ErrorKind::Rejected => break,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    fn table_of(&self, cells: BTreeMap<u32, Cell>) -> Iblt {
        let mut table = Iblt::new(&self.keyring.params);
        cells.into_iter().for_each(|(position, cell)| table.cells_mut()[position as usize] = cell);
        table
    }

    /// Puts `cells` into the sketch, which then covers the blocks `covered`. With `keep_old`, the old sketch
    /// stays in a `kept-*.sketch` file, because it may be all that can rebuild some lost blocks.
    fn replace_cells(
        &self,
        old: Option<CellFile>,
        covered: &RangeTree,
        cells: BTreeMap<u32, Cell>,
        keep_old: bool,
    ) -> Result<()> {
        let mut table = Iblt::new(&self.keyring.params);
        match old {
            Some(old) if !keep_old => return Ok(old.replace(covered, &cells).map(drop)?),
            Some(old) => {
                old.read_into(
                    &(&self.keyring.params.all_cells() - &cells.keys().copied().collect()),
                    &mut table,
                )?;
                let kept = self
                    .home
                    .dir
                    .join(format!("kept-{:032x}.sketch", u128::from_be_bytes(time_ordered_id())));
                self.home.disk.publish(&self.sketch_path(), &kept)?;
            }
            None => {}
        }
        cells.into_iter().for_each(|(position, cell)| table.cells_mut()[position as usize] = cell);
        Ok(CellFile::create(&*self.home.disk, &self.sketch_path(), NodeKind::Leaf, covered, &table)?)
    }

    fn drop_kept_sketches(&self, lost: &RangeTree) -> Result<()> {
        for path in &self.sketch_paths()?[1..] {
            if !self.open_sketch(path, Access::Read)?.is_some_and(|kept| kept.covered().intersects(lost)) {
                self.home.disk.discard(path)?;
            }
        }
        Ok(())
    }

    /// Cells of the table of `ids`, each checked against the ids alone. If the node's sketches give
    /// wrong ones, it is asked to make those from the blocks.
    fn verified_cells(&self, ids: &RangeTree, positions: &CellSet) -> Result<Cells> {
        let mut sums = BTreeMap::from_iter(positions.iter().map(|at| (*at, Cell::default())));
        // Tags add up only within an epoch.
        for (epoch, ids) in ids.by_epoch() {
            match self.verified_cells_of(epoch, &ids, positions)? {
                Cells::Found(cells) => {
                    cells.into_iter().for_each(|(at, cell)| sums.entry(at).or_default().combine(&cell))
                }
                missing => return Ok(missing),
            }
        }
        Ok(Cells::Found(sums))
    }

    fn verified_cells_of(&self, epoch: Epoch, ids: &RangeTree, positions: &CellSet) -> Result<Cells> {
        let key = self.keyring.audit_key()?;
        let mut good = BTreeMap::new();
        let skeleton = key.skeleton(ids);
        // A cell that no block goes into is zero, and need not be asked for.
        let mut wanted = CellSet::from_iter(
            positions.iter().copied().filter(|at| skeleton[*at as usize] != Summary::default()),
        );
        for from_blocks in [false, true] {
            match self.fetch_cells(ids, &wanted, from_blocks)? {
                Cells::Missing(missing) => return Ok(Cells::Missing(missing)),
                Cells::Found(cells) => good.extend(
                    cells
                        .into_iter()
                        .filter(|(at, cell)| key.verify_cell_of(epoch, &skeleton[*at as usize], cell)),
                ),
            }
            wanted.retain(|position| !good.contains_key(position));
        }
        if wanted.is_empty() {
            return Ok(Cells::Found(good));
        }
        ErrorKind::Rejected.fail(format!(
            "the node's sketch is rejected: it does not match the vault's tags; run {}",
            NextStep::Audit
        ))
    }

    /// Cells of the table of `ids`, on the node's word.
    pub(crate) fn fetch_cells(
        &self,
        ids: &RangeTree,
        positions: &CellSet,
        from_blocks: bool,
    ) -> Result<Cells> {
        let mut all = BTreeMap::new();
        let positions = Vec::from_iter(positions.iter().copied());
        for part in positions.chunks(self.keyring.params.blocks_in(DATA_BYTES_MAX as u64) as usize) {
            let request =
                Request::Cells { ids: ids.clone(), cells: part.iter().copied().collect(), from_blocks };
            let Reply::Cells { missing, cells } = self.remote.call(&request)? else { return unexpected() };
            if !missing.is_empty() {
                return Ok(Cells::Missing(missing.intersection(ids)));
            }
            if cells.len() != part.len()
                || cells.iter().any(|cell| cell.payload.len() > self.keyring.params.payload_bytes())
            {
                return unexpected();
            }
            all.extend(part.iter().copied().zip(cells));
        }
        Ok(Cells::Found(all))
    }
}
