//! A partition's files, as its IBLT tree sees them.

use std::path::PathBuf;

use surety_env::{Access, DiskError};
use surety_sketch::{
    Backing, CellSet, Iblt, NodeKind, Params, RangeTree, Record, TreeNode, TreeNodeId, VerifyLevel,
};

use super::{MemoryTable, NodeFile};
use crate::batch_log::BatchLog;
use crate::blobs::{BatchFiles, Blobs};
use crate::catalog::{Arrival, Catalog};

/// Shows `visit` each block of `ids` that passes the checks of `level`, and returns the others. It changes nothing.
pub(crate) fn scan(
    blobs: &dyn Blobs,
    catalog: &Catalog,
    ids: &RangeTree,
    level: VerifyLevel,
    visit: &mut dyn FnMut(Record<'_>),
) -> Result<RangeTree, DiskError> {
    let mut manifests = (level == VerifyLevel::Manifest).then(|| catalog.manifests()).transpose()?;
    let access = if level == VerifyLevel::Checksum { Access::Read } else { Access::Uncached };
    blobs.read(ids, access, &mut |record| {
        let good =
            manifests.as_mut().map_or(Ok(None), |manifests| manifests.confirms(record))? != Some(false);
        if good {
            visit(record);
        }
        Ok(good)
    })
}

/// What the holder of a partition's lock keeps between operations, beside the tree.
#[derive(Debug, Default)]
pub(crate) struct Notes {
    /// The highest name that a node has had.
    pub last_node: u64,
    /// Blocks that were found lost, and that repair has not been tried on.
    pub untried: RangeTree,
    /// How many blocks have just gone on the lost list.
    pub found_blocks: u64,
    pub log: BatchLog,
    /// The table of the sealed batches that no leaf has yet. The next settling adds it to one.
    pub deferred: Option<MemoryTable>,
}

pub(crate) struct TreeFiles<'a> {
    pub files: &'a BatchFiles,
    pub blobs: &'a dyn Blobs,
    pub catalog: &'a Catalog,
    pub notes: &'a mut Notes,
}

impl TreeFiles<'_> {
    fn node_path(&self, node: TreeNodeId) -> PathBuf {
        self.files.dir.join(format!("{:016x}.iblt", node.0))
    }

    /// The node that a file of this name holds.
    pub(crate) fn node_named(&self, name: &str) -> Option<TreeNodeId> {
        let id = TreeNodeId(u64::from_str_radix(name.strip_suffix(".iblt")?, 16).ok()?);
        self.node_path(id).ends_with(name).then_some(id)
    }

    /// Opens a node's file, or returns `None` if it is missing or its index is damaged.
    pub(crate) fn open_node(&self, node: TreeNodeId, access: Access) -> Result<Option<NodeFile>, DiskError> {
        let open = || NodeFile::open(&*self.files.disk, &self.node_path(node), &self.files.params, access);
        // A file that is given up is deleted, and may be all that can mend a block. One failed read is no reason for that.
        let opened = match open() {
            Err(DiskError::Io { error, .. }) if surety_env::is_device_failure(&error) => open(),
            first => first,
        };
        match opened {
            Err(error) if error.is_damage() => {
                tracing::warn!(%error, "a sketch file is lost, and will be rebuilt");
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn open_unchanged(&self, node: &TreeNode, access: Access) -> Result<Option<NodeFile>, DiskError> {
        Ok(self.open_node(node.id, access)?.filter(|file| *file.covered() == node.covered))
    }
}

impl Backing for TreeFiles<'_> {
    type Error = DiskError;

    fn lost(&self) -> RangeTree {
        self.catalog.holdings().lost.clone()
    }

    fn unreadable(&self, ids: &RangeTree) -> RangeTree {
        self.catalog.holdings().unreadable(ids)
    }

    fn read_blocks(
        &mut self,
        ids: &RangeTree,
        level: VerifyLevel,
        visit: &mut dyn FnMut(Record<'_>),
    ) -> Result<RangeTree, DiskError> {
        let failed = scan(self.blobs, self.catalog, ids, level, visit)?;
        let found = self.catalog.mark_lost(&failed)?;
        if !found.is_empty() {
            tracing::warn!(blocks = found.len(), folder = %self.files.dir.display(), "found damaged blocks");
            self.notes.untried.add(&found);
            self.notes.found_blocks += found.len();
        }
        Ok(failed)
    }

    fn is_original(&self, record: Record<'_>) -> bool {
        self.catalog
            .manifests()
            .and_then(|mut manifests| manifests.confirms(record))
            .is_ok_and(|says| says != Some(false))
    }

    fn write_blocks(&mut self, records: &[Record<'_>]) -> Result<(), DiskError> {
        let mut records = records.to_vec();
        records.sort_by_key(Record::id);
        self.blobs.write(&records)?;
        let arrivals: Vec<Arrival> =
            records.iter().map(|record| Arrival::of(&self.files.params, *record)).collect();
        self.catalog.enter(&arrivals, &RangeTree::new())
    }

    fn read_node(
        &mut self,
        node: &TreeNode,
        cells: &CellSet,
        into: &mut Iblt,
    ) -> Result<Option<CellSet>, DiskError> {
        self.open_unchanged(node, Access::Read)?.map(|file| file.read_into(cells, into)).transpose()
    }

    fn check_node(&mut self, node: &TreeNode, _: &Params) -> Result<Option<CellSet>, DiskError> {
        self.open_unchanged(node, Access::Uncached)?.map(|file| file.check()).transpose()
    }

    fn create_node(
        &mut self,
        kind: NodeKind,
        covered: &RangeTree,
        iblt: &Iblt,
    ) -> Result<TreeNodeId, DiskError> {
        self.notes.last_node = self.notes.last_node.wrapping_add(1);
        let id = TreeNodeId(self.notes.last_node);
        self.files.disk.ensure_dir(&self.files.dir)?;
        NodeFile::create(&*self.files.disk, &self.node_path(id), kind, covered, iblt).map(|()| id)
    }

    fn update_node(
        &mut self,
        node: &TreeNode,
        covered: &RangeTree,
        change: &Iblt,
    ) -> Result<Option<CellSet>, DiskError> {
        self.open_unchanged(node, Access::Update)?
            .map(|file| file.update(&*self.files.disk, covered, change))
            .transpose()
    }

    /// The folder is not synced: a node that comes back after a power cut is still right about
    /// what it covers, and is dropped again.
    fn remove_node(&mut self, node: TreeNodeId) -> Result<(), DiskError> {
        self.files.disk.discard(&self.node_path(node))
    }
}
