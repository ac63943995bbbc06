//! Reading one tenant's blocks and heads from data folders and buckets, with no node. Nothing is written, and no
//! file is needed but the blocks: whatever else cannot be read is passed over.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde_bytes::ByteBuf;
use surety_disk::{Db, Rows};
use surety_env::{Access, At, Bucket, Disk, DiskError, block_on};
use surety_sketch::{
    Backing, BatchId, BlockId, CellSet, Iblt, IbltTree, NodeKind, Params, RangeTree, Record, ShardId,
    TenantId, TreeNode, TreeNodeId, VerifyLevel,
};

use crate::batch_log::{self, Logged};
use crate::blobs::{BatchFiles, BatchObjects, Blobs, BlockBucket, tenant_prefix};
use crate::catalog::OPTIONS;
use crate::shard::{CATALOG_FILE, SHARDS_DIR, heads_prefix, metadata_key};
use crate::{BucketLog, HeadLog, LogEntry, NodeFile};

/// Rebuilt blocks are kept up to this size, since rebuilding reads most of a leaf.
const MENDED_BYTES_MAX: usize = 256 << 20;

type Mended = BTreeMap<BlockId, Vec<u8>>;

/// One tenant's files in some data folders.
#[derive(Debug)]
pub struct Salvage {
    disk: Arc<dyn Disk>,
    folders: Vec<PathBuf>,
    tenant: TenantId,
    params: Params,
    /// For each shard of each folder.
    partitions: Vec<BatchFiles>,
    buckets: Vec<Arc<dyn Bucket>>,
    /// For each shard of each bucket.
    objects: Vec<(ShardId, BatchObjects)>,
    /// From the partitions' logs. After a power cut, their files may not have them.
    logged: Logged,
    mending: Mutex<Mending>,
}

#[derive(Debug, Default)]
struct Mending {
    mended: Mended,
    /// Blocks that no sketch could rebuild.
    lost: RangeTree,
}

impl Salvage {
    /// Fails if one of `folders` is no data folder, or if one of them or of `buckets` may not be read.
    pub fn open(
        disk: Arc<dyn Disk>,
        folders: &[PathBuf],
        buckets: &[Arc<dyn Bucket>],
        tenant: TenantId,
        params: Params,
    ) -> Result<Self, DiskError> {
        let mut partitions = Vec::new();
        for shards in folders.iter().map(|folder| folder.join(SHARDS_DIR)) {
            for name in disk.list(&shards).at("list", &shards)? {
                let Ok(shard) = name.parse().map(ShardId) else { continue };
                let dir = shards.join(name).join(tenant.to_string());
                let files = BatchFiles { disk: Arc::clone(&disk), dir, shard, params, reads: Arc::default() };
                match files.names() {
                    Err(error) if error.is_unwritable() => return Err(error),
                    _ => partitions.push(files),
                }
            }
        }
        let mut objects = Vec::new();
        for bucket in buckets {
            let prefix = tenant_prefix(tenant);
            let listed = block_on(bucket.list(&prefix, None))?;
            let shared = BlockBucket::new(Arc::clone(bucket));
            let shard_of =
                |key: &str| key.strip_prefix(&prefix)?.split_once('/')?.0.parse().ok().map(ShardId);
            for shard in BTreeSet::from_iter(listed.iter().filter_map(|object| shard_of(&object.key))) {
                let of_shard = BatchObjects::new(Arc::clone(&shared), tenant, shard, params, Arc::default());
                of_shard.learn(&listed);
                objects.push((shard, of_shard));
            }
        }
        let mut logged = Logged::new();
        for files in &partitions {
            match batch_log::read(files) {
                Err(error @ DiskError::Newer { .. }) => return Err(error),
                read => logged.extend(read.unwrap_or_default()),
            }
        }
        Ok(Self {
            disk,
            folders: folders.to_vec(),
            tenant,
            params,
            partitions,
            buckets: buckets.to_vec(),
            objects,
            logged,
            mending: Mutex::default(),
        })
    }

    /// Shows `visit` every stored head, encoded, from every copy. Returns whether some copy had heads
    /// and could be read to its end.
    pub fn heads(&self, mut visit: impl FnMut(&[u8])) -> Result<bool, DiskError> {
        let mut has_whole_copy = false;
        let mut judge = |read: Result<usize, DiskError>| match read {
            Err(error @ (DiskError::Newer { .. } | DiskError::Bucket(_))) => Err(error),
            Err(_) => Ok(()),
            Ok(heads) => {
                has_whole_copy |= heads > 0;
                Ok(())
            }
        };
        for folder in &self.folders {
            let log = HeadLog::new(Arc::clone(&self.disk), folder, self.tenant).read();
            judge(log.and_then(|entries| logged_heads(entries, &mut visit)))?;
        }
        for bucket in &self.buckets {
            let (log, _) = BucketLog::of(&**bucket, self.tenant)?.fetch(&**bucket)?;
            judge(logged_heads(
                crate::head_log::FORMAT.unseal_all(&log, Path::new(bucket.url())),
                &mut visit,
            ))?;
        }
        // An earlier release writes only these.
        for files in &self.partitions {
            judge(self.catalogued_heads(&files.dir.with_file_name(CATALOG_FILE), &mut visit))?;
        }
        Ok(has_whole_copy)
    }

    /// Shows `visit` every stored summary of the tenant's settings and keys, encoded, from every log.
    pub fn summaries(&self, mut visit: impl FnMut(&[u8])) -> Result<(), DiskError> {
        let mut take = |entry| {
            if let LogEntry::Summary(summary) = entry {
                visit(&summary);
            }
        };
        for folder in &self.folders {
            HeadLog::new(Arc::clone(&self.disk), folder, self.tenant)
                .read()
                .into_iter()
                .flatten()
                .map_while(Result::ok)
                .for_each(&mut take);
        }
        for bucket in &self.buckets {
            let (log, _) = BucketLog::of(&**bucket, self.tenant)?.fetch(&**bucket)?;
            crate::head_log::FORMAT
                .unseal_all(&log, Path::new(bucket.url()))
                .map_while(Result::ok)
                .for_each(&mut take);
        }
        Ok(())
    }

    fn catalogued_heads(&self, path: &Path, visit: &mut impl FnMut(&[u8])) -> Result<usize, DiskError> {
        let db = Db::open_read_only(&*self.disk, path.to_owned(), OPTIONS)?;
        let rows = db.snapshot()?;
        let mut heads = 0;
        for row in rows.scan::<ByteBuf>(&metadata_key(&heads_prefix(self.tenant))) {
            visit(&row?.1);
            heads += 1;
        }
        Ok(heads)
    }

    /// Every block that a file or an object has room for, or that a log has, or that a sketch covers.
    pub fn blocks(&self) -> RangeTree {
        let mut blocks = RangeTree::from_iter(self.logged.keys().copied());
        for files in &self.partitions {
            for batch in files.batches().unwrap_or_default() {
                blocks.add(&files.span(batch).unwrap_or_default());
            }
            leaves(files).for_each(|(leaf, _)| blocks.add(&leaf.covered));
        }
        for (_, objects) in &self.objects {
            objects
                .known_batches()
                .into_iter()
                .for_each(|batch| blocks.add(&objects.span(batch).unwrap_or_default()));
        }
        blocks
    }

    /// The records of `ids` end to end, from whichever folder has each intact, or else rebuilt from a
    /// sketch. The blocks that are left out come with them. It fails only if a bucket does.
    pub fn read(&self, ids: &RangeTree) -> Result<(Vec<u8>, RangeTree), DiskError> {
        let mut bytes = Vec::new();
        let mut failed = self.read_stored(ids, &mut |record| bytes.extend_from_slice(record.bytes()))?;
        if !failed.is_empty() {
            let mut mending = self.mending.lock();
            self.mend(&mut mending, &failed)?;
            for (id, record) in
                Vec::from_iter(failed.ids()).into_iter().filter_map(|id| Some((id, mending.mended.get(&id)?)))
            {
                bytes.extend_from_slice(record);
                failed.remove(id);
            }
        }
        Ok((bytes, failed))
    }

    fn read_stored(
        &self,
        ids: &RangeTree,
        visit: &mut dyn FnMut(Record<'_>),
    ) -> Result<RangeTree, DiskError> {
        let mut rest = ids.clone();
        for (shard, mut ids) in ids.by_shard() {
            let files =
                self.partitions.iter().filter(|files| files.shard == shard).map(|files| files as &dyn Blobs);
            let objects = self
                .objects
                .iter()
                .filter(|(own, _)| *own == shard)
                .map(|(_, objects)| objects as &dyn Blobs);
            for blobs in files.chain(objects) {
                let mut found = RangeTree::new();
                let read = blobs.read(&ids, Access::Read, &mut |record| {
                    visit(record);
                    found.insert(record.id());
                    Ok(true)
                });
                pass_over(read)?;
                ids.subtract(&found);
                rest.subtract(&found);
            }
        }
        for record in self
            .logged
            .iter()
            .filter(|(id, _)| ids.contains(**id))
            .flat_map(|(_, bytes)| Record::parse(&self.params, bytes))
        {
            if rest.contains(record.id()) {
                visit(record);
                rest.remove(record.id());
            }
        }
        Ok(rest)
    }

    fn mend(&self, mending: &mut Mending, ids: &RangeTree) -> Result<(), DiskError> {
        if mending.mended.values().map(Vec::len).sum::<usize>() > MENDED_BYTES_MAX {
            mending.mended.clear();
        }
        let unknown = |mending: &Mending| {
            RangeTree::from_iter(
                ids.difference(&mending.lost).ids().filter(|id| !mending.mended.contains_key(id)),
            )
        };
        let shards = BTreeSet::from_iter(unknown(mending).batches().map(|batch: BatchId| batch.shard));
        for files in self.partitions.iter().filter(|files| shards.contains(&files.shard)) {
            for (leaf, file) in leaves(files) {
                let lost = unknown(mending).intersection(&leaf.covered);
                if !lost.is_empty() {
                    let mut tree = IbltTree::open(&files.params, vec![leaf]);
                    let mut backing = OneLeaf {
                        salvage: self,
                        params: files.params,
                        file,
                        lost: lost.clone(),
                        mended: &mut mending.mended,
                    };
                    pass_over(tree.repair(&mut backing, &lost))?;
                }
            }
        }
        mending.lost = mending.lost.union(&unknown(mending));
        Ok(())
    }
}

/// Logs a folder's error and goes on, so that its blocks count as missing. A bucket's error is returned, since
/// the bucket may still have the blocks.
fn pass_over<T>(outcome: Result<T, DiskError>) -> Result<(), DiskError> {
    match outcome {
        Err(error @ DiskError::Bucket(_)) => return Err(error),
        Err(error) => tracing::warn!("{error}"),
        Ok(_) => {}
    }
    Ok(())
}

fn logged_heads(
    entries: impl Iterator<Item = Result<LogEntry, DiskError>>,
    visit: &mut impl FnMut(&[u8]),
) -> Result<usize, DiskError> {
    let mut heads = 0;
    for entry in entries {
        if let LogEntry::Head(head) = entry? {
            visit(&head);
            heads += 1;
        }
    }
    Ok(heads)
}

/// The leaves of a partition's tree that can be opened.
fn leaves(files: &BatchFiles) -> impl Iterator<Item = (TreeNode, NodeFile)> {
    let names = files.names().unwrap_or_default().into_iter().filter(|name| name.ends_with(".iblt"));
    let opened = names.filter_map(|name| {
        NodeFile::open(&*files.disk, &files.dir.join(name), &files.params, Access::Read).ok()
    });
    opened.filter(|file| file.kind() == NodeKind::Leaf).map(|file| {
        (
            TreeNode {
                id: TreeNodeId(0),
                kind: NodeKind::Leaf,
                covered: file.covered().clone(),
                flawed: false,
            },
            file,
        )
    })
}

/// A tree of one leaf, whose repairs go into memory.
struct OneLeaf<'a> {
    salvage: &'a Salvage,
    params: Params,
    file: NodeFile,
    lost: RangeTree,
    mended: &'a mut Mended,
}

impl OneLeaf<'_> {
    fn read_only<T>(&self) -> Result<T, DiskError> {
        Err(std::io::ErrorKind::ReadOnlyFilesystem.into()).at("change a sketch in", &self.salvage.folders[0])
    }
}

impl Backing for OneLeaf<'_> {
    type Error = DiskError;

    fn lost(&self) -> RangeTree {
        self.lost.clone()
    }

    fn unreadable(&self, ids: &RangeTree) -> RangeTree {
        self.lost.intersection(ids)
    }

    fn read_blocks(
        &mut self,
        ids: &RangeTree,
        _: VerifyLevel,
        visit: &mut dyn FnMut(Record<'_>),
    ) -> Result<RangeTree, DiskError> {
        let mut failed = RangeTree::new();
        for id in self.salvage.read_stored(ids, visit)?.ids() {
            match self.mended.get(&id).and_then(|bytes| Record::parse(&self.params, bytes).ok()) {
                Some(record) => visit(record),
                None => failed.insert(id),
            }
        }
        self.lost.add(&failed);
        Ok(failed)
    }

    /// There is no manifest to ask here. The caller finds a wrong block when it decrypts it.
    fn is_original(&self, _: Record<'_>) -> bool {
        true
    }

    fn write_blocks(&mut self, records: &[Record<'_>]) -> Result<(), DiskError> {
        for record in records {
            self.lost.remove(record.id());
            self.mended.insert(record.id(), record.bytes().to_vec());
        }
        Ok(())
    }

    fn read_node(
        &mut self,
        _: &TreeNode,
        cells: &CellSet,
        into: &mut Iblt,
    ) -> Result<Option<CellSet>, DiskError> {
        self.file.read_into(cells, into).map(Some)
    }

    fn create_node(&mut self, _: NodeKind, _: &RangeTree, _: &Iblt) -> Result<TreeNodeId, DiskError> {
        self.read_only()
    }

    fn update_node(&mut self, _: &TreeNode, _: &RangeTree, _: &Iblt) -> Result<Option<CellSet>, DiskError> {
        self.read_only()
    }

    fn remove_node(&mut self, _: TreeNodeId) -> Result<(), DiskError> {
        self.read_only()
    }
}
