//! A shard's folder and catalog.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde_bytes::ByteBuf;
use surety_disk::{At, DRAFT_EXTENSION, Db, Disk, DiskError, Rows};
use surety_sketch::{Params, ShardId, TenantId};

use crate::batch_files::BatchFiles;
use crate::catalog::{Catalog, OPTIONS, SCRUB_KEY};
use crate::{Partition, ScrubMark, StoreError};

const CATALOG_FILE: &str = "catalog.redb";

/// One shard of the cluster's blocks, on this node's disk.
#[derive(Debug)]
pub struct Shard {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    id: ShardId,
    db: Arc<Db>,
    reads: Arc<AtomicU64>,
}

impl Shard {
    /// Makes an empty shard in `dir`, unless one is there.
    pub fn create(disk: &dyn Disk, dir: &Path) -> Result<(), StoreError> {
        disk.ensure_dir(dir)?;
        if !disk.exists(&dir.join(CATALOG_FILE))? {
            Db::create(disk, &dir.join(CATALOG_FILE), OPTIONS.format)?;
        }
        Ok(())
    }

    /// Opens the shard in `dir`, and clears away what a crash left unfinished.
    pub fn open(disk: Arc<dyn Disk>, dir: &Path, id: ShardId) -> Result<Self, StoreError> {
        let names = match disk.list(dir).at("list", dir) {
            Err(error) if error.is_missing() => return Err(StoreError::ShardMissing(dir.to_owned())),
            other => other?,
        };
        if !names.iter().any(|name| name == CATALOG_FILE) {
            tracing::warn!(shard = %id, "the catalog is missing; rebuilding it from the block files");
            Self::create(&*disk, dir)?;
        }
        // A process that was killed may have made a folder, and not synced its name.
        disk.sync_dir(dir).at("sync", dir)?;
        let db = Db::open(Arc::clone(&disk), dir.join(CATALOG_FILE), OPTIONS)
            .map_err(|error| if error.is_damage() { StoreError::Catalog(error) } else { error.into() })?;
        let shard = Self { disk, dir: dir.to_owned(), id, db: Arc::new(db), reads: Arc::default() };
        for tenant in shard.tenants()? {
            let files = shard.files(tenant);
            for path in shard.disk.list(&files).at("list", &files)?.iter().map(|name| files.join(name)) {
                if path.extension().is_some_and(|extension| extension == DRAFT_EXTENSION) {
                    shard.disk.discard(&path)?;
                }
            }
        }
        Ok(shard)
    }

    fn files(&self, tenant: TenantId) -> PathBuf {
        self.dir.join(tenant.to_string())
    }

    /// A number that grows while blocks are being read, by which a caller can see long work move.
    pub fn reads(&self) -> u64 {
        self.reads.load(Ordering::Relaxed)
    }

    /// The tenants that have blocks or tombstones here.
    pub fn tenants(&self) -> Result<Vec<TenantId>, StoreError> {
        let names = self.disk.list(&self.dir).at("list", &self.dir)?;
        let tenant = |name: &String| {
            let id = TenantId(u128::from_str_radix(name, 16).ok()?.to_be_bytes());
            (id.to_string() == *name).then_some(id)
        };
        Ok(names.iter().filter_map(tenant).collect())
    }

    /// At most `limit` of the papers whose names start with `prefix`, from the name `from` on.
    pub fn papers(
        &self,
        prefix: &str,
        from: &str,
        limit: usize,
    ) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let rows = self.db.snapshot()?;
        let found = rows.scan::<ByteBuf>(&paper_key(prefix)).starting_at(&paper_key(from)).take(limit);
        found
            .map(|row| {
                Ok(row.map(|(key, paper)| {
                    (String::from_utf8_lossy(&key[1..]).into_owned(), paper.into_vec())
                })?)
            })
            .collect()
    }

    /// Drops the papers whose names start with any of `dropped`, and then stores `papers`: all, durably, or nothing.
    pub fn change_papers(
        &self,
        dropped: &[String],
        papers: Vec<(String, Vec<u8>)>,
    ) -> Result<(), StoreError> {
        Ok(self.db.write::<_, DiskError>(|writer| {
            dropped.iter().try_for_each(|prefix| writer.remove_all(&paper_key(prefix)))?;
            papers
                .into_iter()
                .try_for_each(|(name, paper)| writer.put(&paper_key(&name), &ByteBuf::from(paper)))
        })?)
    }

    /// Opens a tenant's partition. There must be only one open for each tenant.
    pub fn partition(&self, tenant: TenantId, params: Params) -> Result<Partition, StoreError> {
        let files = BatchFiles {
            disk: Arc::clone(&self.disk),
            dir: self.files(tenant),
            shard: self.id,
            params,
            reads: Arc::clone(&self.reads),
        };
        Partition::open(files, Catalog::new(Arc::clone(&self.db), tenant))
    }

    /// Deletes a tenant's blocks and tombstones. Its partition must not be open.
    pub fn remove_tenant(&self, tenant: TenantId) -> Result<(), StoreError> {
        // The folder goes last, so that after a crash it still shows that there is something to delete.
        Catalog::new(Arc::clone(&self.db), tenant).remove()?;
        let dir = self.files(tenant);
        match self.disk.list(&dir).at("list", &dir) {
            Err(error) if error.is_missing() => {}
            names => {
                names?.iter().try_for_each(|name| self.disk.discard(&dir.join(name)))?;
                self.disk.discard(&dir)?;
                self.disk.sync_dir(&self.dir).at("sync", &self.dir)?;
            }
        }
        Ok(())
    }

    /// Where the scheduled scrub stands, if it was ever saved.
    pub fn scrub_mark(&self) -> Result<Option<ScrubMark>, StoreError> {
        Ok(self.db.snapshot()?.get(SCRUB_KEY)?)
    }

    /// Saves where the scheduled scrub stands.
    pub fn set_scrub_mark(&self, mark: &ScrubMark) -> Result<(), StoreError> {
        Ok(self.db.write::<_, DiskError>(|writer| writer.put(SCRUB_KEY, mark))?)
    }
}

fn paper_key(name: &str) -> Vec<u8> {
    [b"p", name.as_bytes()].concat()
}
