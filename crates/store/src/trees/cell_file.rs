//! An IBLT on disk, with the exact ranges that it covers: a `.iblt` or a `.sketch` file.
//!
//! ```text
//! root 0 (4 KiB) | root 1 (4 KiB) | slots, one block each
//! ```
//!
//! The newer root names the slots that hold the index, and the index names each cell's slot. A
//! change writes the cells that it touches and a new index to free slots, syncs, writes the older
//! root, syncs, and only then frees the old slots. So it is atomic, and costs what it touches.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use surety_disk::sealed::Format;
use surety_env::{Access, At, Disk, DiskError, File, is_damage};
use surety_sketch::hash::xxh3_64;
use surety_sketch::{Cell, CellSet, Iblt, NodeKind, Params, RangeTree, Summary, xor_into};

const ROOT: Format = Format { magic: *b"SuretyIR", version: 1 };
/// Version 2 adds lists.
const INDEX: Format = Format { magic: *b"SuretyII", version: 2 };
/// The index of a table is still written as version 1, so that a release which knows no lists can read it.
const TABLE_INDEX: Format = Format { version: 1, ..INDEX };
const ROOT_BYTES: u64 = 4096;
/// 40,960 cells of 80 bytes, and 2^20 ranges of at most 31.
const INDEX_BYTES_MAX: u32 = 36 << 20;
/// A change that frees no more than this part of a table's slots leaves them allocated.
const SPARE_DIVISOR: usize = 8;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Root {
    generation: u64,
    index_slot: u32,
    index_bytes: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Index {
    generation: u64,
    params: Params,
    kind: NodeKind,
    covered: RangeTree,
    cells: Vec<(Summary, Stored)>,
    #[serde(default)]
    form: Form,
}

/// What the cells of a file are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Form {
    /// Those of an IBLT.
    #[default]
    Table,
    /// See [`super::NodeFile`].
    List,
}

/// Where a cell's payload is.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Stored {
    Zero,
    /// Its slot, its length and its XXH3-64.
    At(u32, u32, u64),
    /// It was found damaged when it was to be changed.
    Lost,
}

/// What a change does with the cells that it is given.
#[derive(Clone, Copy, PartialEq, Eq)]
enum CellChange {
    /// XORs each into the stored cell.
    Xor,
    /// Puts each in place of the stored cell.
    Replace,
}

/// An open table. Only one handle may change a file at a time.
#[derive(Debug)]
pub struct CellFile {
    file: Box<dyn File>,
    path: PathBuf,
    root: Root,
    index: Index,
}

impl CellFile {
    /// Stores `iblt` at `path`, in place of any file there, once it has read back whole.
    pub fn create(
        disk: &dyn Disk,
        path: &Path,
        kind: NodeKind,
        covered: &RangeTree,
        iblt: &Iblt,
    ) -> Result<(), DiskError> {
        Self::create_as(disk, path, (kind, Form::Table), covered, iblt, &CellSet::new())
    }

    /// As [`Self::create`]. The cells in `lost` are stored as damaged.
    pub(super) fn create_as(
        disk: &dyn Disk,
        path: &Path,
        (kind, form): (NodeKind, Form),
        covered: &RangeTree,
        iblt: &Iblt,
        lost: &CellSet,
    ) -> Result<(), DiskError> {
        let params = *iblt.params();
        let empty = |at| (Summary::default(), if lost.contains(&at) { Stored::Lost } else { Stored::Zero });
        let cells = (0..params.cell_count()).map(empty).collect();
        let index = Index { generation: 0, params, kind, covered: RangeTree::new(), cells, form };
        disk.replace(path, |file| {
            let mut draft = Self { file, path: path.to_owned(), root: Root::default(), index };
            (draft.root, draft.index) = draft.stage(covered, (0..).zip(iblt.cells()), CellChange::Xor)?;
            draft.write_root(draft.root)?;
            if draft.check()? == *lost { Ok(()) } else { Err(DiskError::damaged(path)) }
        })
    }

    /// Opens a table that was made with `params`.
    pub fn open(disk: &dyn Disk, path: &Path, params: &Params, access: Access) -> Result<Self, DiskError> {
        let file = disk.open(path, access).at("open", path)?;
        let read = |offset: u64, bytes: u32| {
            let mut buffer = vec![0; bytes.min(INDEX_BYTES_MAX) as usize];
            let filled = file.read_at(offset, &mut buffer).at("read", path)?;
            buffer.truncate(filled);
            Ok::<_, DiskError>(buffer)
        };
        let roots = [0, 1].map(|at| ROOT.unseal::<Root>(&read(at * ROOT_BYTES, ROOT_BYTES as u32)?, path));
        let root = match roots {
            [Err(error), _] | [_, Err(error)] if !error.is_damage() => return Err(error),
            [Ok(a), Ok(b)] => std::cmp::max_by_key(a, b, |root| root.generation),
            [Ok(root), Err(_)] | [Err(_), Ok(root)] => root,
            [Err(error), Err(_)] => return Err(error),
        };
        let bytes = read(slot_offset(params, root.index_slot), root.index_bytes)?;
        let index: Index =
            if bytes.is_empty() { Err(DiskError::damaged(path)) } else { INDEX.unseal(&bytes, path) }?;
        if (index.generation, index.params, index.cells.len())
            != (root.generation, *params, params.cell_count() as usize)
        {
            return Err(DiskError::damaged(path));
        }
        Ok(Self { file, path: path.to_owned(), root, index })
    }

    /// Leaf or inner node. A client's sketch counts as a leaf.
    pub fn kind(&self) -> NodeKind {
        self.index.kind
    }

    /// Exactly the blocks that are in the table.
    pub fn covered(&self) -> &RangeTree {
        &self.index.covered
    }

    pub(super) fn form(&self) -> Form {
        self.index.form
    }

    pub(super) fn params(&self) -> &Params {
        &self.index.params
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn summaries(&self) -> impl Iterator<Item = Summary> {
        self.index.cells.iter().map(|(summary, _)| *summary)
    }

    /// The cells that are known to be damaged, without reading any.
    pub fn known_damaged(&self) -> CellSet {
        (0..)
            .zip(&self.index.cells)
            .filter(|(_, cell)| matches!(cell.1, Stored::Lost))
            .map(|(at, _)| at)
            .collect()
    }

    /// Reads every cell, and returns those that are damaged.
    pub fn check(&self) -> Result<CellSet, DiskError> {
        let mut damaged = CellSet::new();
        let mut buffer = Vec::new();
        for (position, (_, stored)) in (0..).zip(&self.index.cells) {
            if !self.read_payload(*stored, &mut buffer)? {
                damaged.insert(position);
            }
        }
        Ok(damaged)
    }

    /// XORs every summary, and the payloads of `cells`, into `into`. Returns those of `cells` that
    /// are damaged; nothing of their payloads is used.
    pub fn read_into(&self, cells: &CellSet, into: &mut Iblt) -> Result<CellSet, DiskError> {
        let mut damaged = CellSet::new();
        let mut buffer = Vec::new();
        for ((position, target), (summary, stored)) in (0..).zip(into.cells_mut()).zip(&self.index.cells) {
            target.summary ^= *summary;
            if !cells.contains(&position) {
                continue;
            }
            if self.read_payload(*stored, &mut buffer)? {
                xor_into(&mut target.payload, &buffer);
            } else {
                damaged.insert(position);
            }
        }
        Ok(damaged)
    }

    /// XORs `change` into the table and sets what it covers: both, durably, or neither.
    /// A damaged cell stays damaged. Returns the cells that are known to be.
    pub fn update(self, covered: &RangeTree, change: &Iblt) -> Result<CellSet, DiskError> {
        let changed = (0..).zip(change.cells()).filter(|(_, cell)| !cell.is_zero());
        let staged = self.stage(covered, changed, CellChange::Xor)?;
        self.commit(staged)
    }

    /// Puts `cells` in place of the table's own and sets what it covers: both, durably, or neither.
    pub fn replace(self, covered: &RangeTree, cells: &BTreeMap<u32, Cell>) -> Result<CellSet, DiskError> {
        let staged =
            self.stage(covered, cells.iter().map(|(position, cell)| (*position, cell)), CellChange::Replace)?;
        self.commit(staged)
    }

    /// Writes changed cells and the next index to free slots.
    fn stage<'a>(
        &self,
        covered: &RangeTree,
        cells: impl Iterator<Item = (u32, &'a Cell)>,
        change: CellChange,
    ) -> Result<(Root, Index), DiskError> {
        let params = self.index.params;
        let generation = self.index.generation.wrapping_add(1);
        let mut next =
            Index { generation, covered: covered.clone(), cells: self.index.cells.clone(), ..self.index };
        let taken = self.slots();
        let mut cursor = 0;
        // Writes `bytes` to the next run of free slots that is long enough, and returns the first of them.
        let mut store = |bytes: &[u8]| {
            let length = bytes.len().div_ceil(params.block_bytes()) as u32;
            while let Some(obstacle) = taken.range(cursor..cursor + length).next_back() {
                cursor = obstacle + 1;
            }
            cursor += length;
            self.file.write_at(slot_offset(&params, cursor - length), bytes).at("write", &self.path)?;
            Ok::<_, DiskError>(cursor - length)
        };

        let mut payload = Vec::new();
        for (position, cell) in cells {
            let Some((summary, stored)) = next.cells.get_mut(position as usize) else { continue };
            if change == CellChange::Replace {
                (*summary, *stored) = (Summary::default(), Stored::Zero);
            }
            *summary ^= cell.summary;
            if !self.read_payload(*stored, &mut payload)? {
                *stored = Stored::Lost;
                continue;
            }
            xor_into(&mut payload, &cell.payload);
            payload.truncate(payload.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
            *stored = match payload.len() {
                0 => Stored::Zero,
                bytes => Stored::At(store(&payload)?, bytes as u32, xxh3_64(&payload)),
            };
        }
        let bytes = if next.form == Form::Table { TABLE_INDEX } else { INDEX }.seal(&next);
        Ok((Root { generation, index_slot: store(&bytes)?, index_bytes: bytes.len() as u32 }, next))
    }

    fn commit(mut self, staged: (Root, Index)) -> Result<CellSet, DiskError> {
        self.file.sync().at("sync", &self.path)?;
        self.write_root(staged.0)?;
        self.file.sync().at("sync", &self.path)?;
        let before = self.slots();
        (self.root, self.index) = staged;
        self.release(&before).at("free space in", &self.path)?;
        Ok(self.known_damaged())
    }

    /// Frees the slots of `before` that are no longer in use.
    fn release(&self, before: &BTreeSet<u32>) -> std::io::Result<()> {
        let params = &self.index.params;
        let taken = self.slots();
        let end = taken.last().map_or(0, |last| last.saturating_add(1));
        let mut free: Vec<u32> = before.difference(&taken).copied().filter(|slot| *slot < end).collect();
        // The next change takes the lowest free slots, and holes would only have to be filled again.
        let spare = taken.len() / SPARE_DIVISOR;
        if free.len() <= spare {
            free.retain(|slot| *slot as usize >= taken.len() + spare);
        }
        for run in free.chunk_by(|a, b| a + 1 == *b) {
            self.file.punch(slot_offset(params, run[0]), (run.len() * params.block_bytes()) as u64)?;
        }
        if self.file.size()? > slot_offset(params, end) {
            self.file.set_size(slot_offset(params, end))?;
        }
        Ok(())
    }

    fn write_root(&self, root: Root) -> Result<(), DiskError> {
        self.file.write_at(root.generation % 2 * ROOT_BYTES, &ROOT.seal(&root)).at("write", &self.path)
    }

    /// The slots in use.
    fn slots(&self) -> BTreeSet<u32> {
        let index_slots = self.root.index_bytes.div_ceil(self.index.params.block_bytes() as u32);
        let cells = self.index.cells.iter().filter_map(|(_, stored)| match stored {
            Stored::At(slot, ..) => Some(*slot),
            Stored::Zero | Stored::Lost => None,
        });
        cells.chain(self.root.index_slot..self.root.index_slot.saturating_add(index_slots)).collect()
    }

    /// Returns false if the payload is damaged.
    fn read_payload(&self, stored: Stored, buffer: &mut Vec<u8>) -> Result<bool, DiskError> {
        let Stored::At(slot, bytes, checksum) = stored else {
            buffer.clear();
            return Ok(matches!(stored, Stored::Zero));
        };
        buffer.resize((bytes as usize).min(self.index.params.block_bytes()), 0);
        match self.file.read_at(slot_offset(&self.index.params, slot), buffer) {
            Err(error) if is_damage(&error) => Ok(false),
            read => Ok(read.at("read", &self.path)? == buffer.len() && xxh3_64(buffer) == checksum),
        }
    }
}

fn slot_offset(params: &Params, slot: u32) -> u64 {
    2 * ROOT_BYTES + u64::from(slot) * params.block_bytes() as u64
}
