//! A shard's folder and catalog.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use surety_disk::{At, DRAFT_EXTENSION, Db, Disk, DiskError, Rows};
use surety_sketch::{Params, ShardId, TenantId};

use crate::batch_files::BatchFiles;
use crate::catalog::{Catalog, OPTIONS, SCRUB_KEY};
use crate::{Partition, ScrubMark, StoreError};

const CATALOG_FILE: &str = "catalog.redb";

/// One partition of the cluster's blocks, on this node's disk.
#[derive(Debug)]
pub struct Shard {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    id: ShardId,
    db: Arc<Db>,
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
        let db = Db::open(Arc::clone(&disk), dir.join(CATALOG_FILE), OPTIONS)
            .map_err(|error| if error.is_damage() { StoreError::Catalog(error) } else { error.into() })?;
        let shard = Self { disk, dir: dir.to_owned(), id, db: Arc::new(db) };
        for tenant in names.iter().filter_map(|name| u128::from_str_radix(name, 16).ok()) {
            let files = shard.files(TenantId(tenant.to_be_bytes()));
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

    /// Opens a tenant's partition. There must be only one open for each tenant.
    pub fn partition(&self, tenant: TenantId, params: Params) -> Result<Partition, StoreError> {
        let files = BatchFiles {
            disk: Arc::clone(&self.disk),
            dir: self.files(tenant),
            shard: self.id,
            params,
            reads: 0.into(),
        };
        Partition::open(files, Catalog::new(Arc::clone(&self.db), tenant))
    }

    /// Deletes all that a tenant has here. Its partition must not be open.
    pub fn remove_tenant(&self, tenant: TenantId) -> Result<(), StoreError> {
        let dir = self.files(tenant);
        match self.disk.list(&dir).at("list", &dir) {
            Err(error) if error.is_missing() => {}
            names => {
                names?.iter().try_for_each(|name| self.disk.discard(&dir.join(name)))?;
                self.disk.discard(&dir)?;
                self.disk.sync_dir(&self.dir).at("sync", &self.dir)?;
            }
        }
        Ok(Catalog::new(Arc::clone(&self.db), tenant).remove()?)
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
