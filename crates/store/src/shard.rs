//! A shard's folder and catalog.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use serde_bytes::ByteBuf;
use surety_disk::{Db, DbOptions, Rows};
use surety_env::{At, DRAFT_EXTENSION, Disk, DiskError};
use surety_sketch::{Params, ShardId, TenantId};

use crate::blobs::{BatchFiles, BatchObjects, BlockBucket};
use crate::catalog::{Catalog, OPTIONS, SCRUB_KEY};
use crate::{Partition, ScrubMark, StoreError};

/// The folder, in a data folder, that has one folder for each shard.
pub const SHARDS_DIR: &str = "shards";
pub(crate) const CATALOG_FILE: &str = "catalog.redb";

/// How a shard is kept.
#[derive(Clone, Debug, Default)]
pub struct ShardOptions {
    /// Where its sealed batches are, if not in its folder.
    pub bucket: Option<Arc<BlockBucket>>,
    /// For a process that ends soon. The catalog's pages are checked as they are read, and not all at the start.
    pub is_short_lived: bool,
}

/// One shard of the cluster's blocks, on this node's disk.
#[derive(Debug)]
pub struct Shard {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    id: ShardId,
    /// The catalog, or why there is none.
    catalog: RwLock<Result<Arc<Db>, String>>,
    options: ShardOptions,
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

    /// Whether no shard in `shards_dir` has a folder of any tenant.
    pub fn are_all_unused(disk: &dyn Disk, shards_dir: &Path) -> Result<bool, DiskError> {
        for name in disk.list_or_empty(shards_dir)? {
            if disk.list_or_empty(&shards_dir.join(name))?.iter().any(|name| tenant_named(name).is_some()) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Opens the shard in `dir`, and clears away what a crash left unfinished. A folder or a catalog that is
    /// missing or damaged is made anew. If that fails, the shard is [unusable](Self::trouble): the only
    /// error is a catalog of a later release.
    pub fn open(
        disk: Arc<dyn Disk>,
        dir: &Path,
        id: ShardId,
        options: ShardOptions,
    ) -> Result<Self, StoreError> {
        let catalog = RwLock::new(Err(String::new()));
        let shard = Self { disk, dir: dir.to_owned(), id, catalog, options, reads: Arc::default() };
        match shard.replace_catalog() {
            Err(error @ DiskError::Newer { .. }) => return Err(error.into()),
            Err(error) => tracing::error!(%error, shard = %id, "a shard cannot be used"),
            Ok(()) => {
                if let Err(error) = shard.discard_drafts() {
                    tracing::warn!(%error, "unfinished files stay on the disk");
                }
            }
        }
        Ok(shard)
    }

    /// Which one it is.
    pub fn id(&self) -> ShardId {
        self.id
    }

    /// Deletes the shard's folder if it holds nothing of any tenant. Otherwise, or if that cannot be told,
    /// it gives the shard back.
    pub fn remove_if_empty(self) -> Option<Self> {
        let is_empty = self.tenants().is_ok_and(|tenants| tenants.is_empty())
            && self.metadata().list("", "", 1).is_ok_and(|rows| rows.is_empty());
        if !is_empty {
            return Some(self);
        }
        let Self { disk, dir, catalog, .. } = self;
        drop(catalog);
        // A folder that stays is found, and is still empty, at the next start.
        let _ = disk.discard(&dir.join(CATALOG_FILE)).and_then(|()| disk.discard(&dir));
        None
    }

    fn discard_drafts(&self) -> Result<(), DiskError> {
        // A process that was killed may have made a folder, and not synced its name.
        self.disk.sync_dir(&self.dir).at("sync", &self.dir)?;
        for dir in self.tenant_folders()?.into_iter().map(|tenant| self.tenant_dir(tenant)) {
            for path in self.disk.list(&dir).at("list", &dir)?.iter().map(|name| dir.join(name)) {
                if path.extension().is_some_and(|extension| extension == DRAFT_EXTENSION) {
                    self.disk.discard(&path)?;
                }
            }
        }
        Ok(())
    }

    /// The catalog is not replaced while this is held.
    fn db(&self) -> Result<MappedRwLockReadGuard<'_, Arc<Db>>, StoreError> {
        RwLockReadGuard::try_map(self.catalog.read(), |catalog| catalog.as_ref().ok())
            .map_err(|catalog| StoreError::Unusable(catalog.as_ref().err().cloned().unwrap_or_default()))
    }

    fn shared_db(&self) -> Result<Arc<Db>, StoreError> {
        self.db().map(|db| Arc::clone(&db))
    }

    /// Why the catalog needs [`Self::replace_catalog`], if it does. It does not block.
    pub fn trouble(&self) -> Option<String> {
        let path = self.dir.join(CATALOG_FILE);
        match self.catalog.try_read().as_deref() {
            None => Some(format!("{} is being written anew", path.display())),
            Some(Ok(db)) => db.is_damaged().then(|| format!("{} is damaged", path.display())),
            Some(Err(cause)) => Some(cause.clone()),
        }
    }

    /// Reads all of the catalog from the disk, or without `is_thorough` looks for its file. Damage shows in [`Self::trouble`].
    pub fn check_catalog(&self, is_thorough: bool) -> Result<(), StoreError> {
        Ok(self.db()?.check(is_thorough)?)
    }

    /// Opens the catalog, or puts a sound one in its place: a copy if all its rows can still be read, and
    /// otherwise an empty one, which partitions fill from the block files. No partition may be open.
    pub fn replace_catalog(&self) -> Result<(), DiskError> {
        let mut catalog = self.catalog.write();
        let path = self.dir.join(CATALOG_FILE);
        let draft = path.with_extension("new");
        let open = || {
            let open_lazily = || {
                Db::open_checked(Arc::clone(&self.disk), path.clone(), DbOptions { verify: false, ..OPTIONS })
                    .ok()
            };
            let lazily = self.options.is_short_lived.then(open_lazily).flatten();
            lazily.map_or_else(|| Db::open(Arc::clone(&self.disk), path.clone(), OPTIONS), Ok)
        };
        let write_draft = |damaged: Option<&Db>| {
            self.disk.ensure_dir(&self.dir)?;
            match damaged.map(|db| db.copy_to(Arc::clone(&self.disk), &draft)) {
                Some(Ok(())) => {
                    tracing::warn!(shard = %self.id, "the catalog's file is damaged; writing it anew")
                }
                // The draft could not be written. That is no reason to give up the old file's rows.
                Some(Err(error)) if error.path() != path => return Err(error),
                _ => {
                    tracing::warn!(shard = %self.id, "the catalog is missing or damaged; rebuilding it from the block files");
                    Db::create(&*self.disk, &draft, OPTIONS.format)?;
                }
            }
            Ok(())
        };
        let open_draft = || self.disk.publish(&draft, &path).and_then(|()| open());
        let opened = match &*catalog {
            Ok(damaged) => {
                write_draft(Some(damaged))?;
                // The draft may take the file's name even if publishing fails. Later writes to the old file would
                // then be lost, so it takes none from here on.
                damaged.retire();
                open_draft()
            }
            Err(_) => open().or_else(|error| {
                if error.is_damage() { write_draft(None).and_then(|()| open_draft()) } else { Err(error) }
            }),
        };
        match opened {
            Ok(db) => {
                *catalog = Ok(Arc::new(db));
                Ok(())
            }
            Err(error) => {
                *catalog = Err(error.to_string());
                Err(error)
            }
        }
    }

    fn tenant_dir(&self, tenant: TenantId) -> PathBuf {
        self.dir.join(tenant.to_string())
    }

    /// A number that grows while blocks are being read, by which a caller can see long work move.
    pub fn read_counter(&self) -> Arc<AtomicU64> {
        Arc::clone(&self.reads)
    }

    /// The tenants that have blocks or tombstones here, by the catalog or by their folders, in order.
    pub fn tenants(&self) -> Result<Vec<TenantId>, StoreError> {
        let mut tenants = Catalog::tenants(self.db()?.as_ref())?;
        tenants.extend(self.tenant_folders()?);
        tenants.sort_unstable();
        tenants.dedup();
        Ok(tenants)
    }

    /// Whether [`Self::tenants`] would list `tenant`.
    pub fn has_tenant(&self, tenant: TenantId) -> Result<bool, StoreError> {
        let dir = self.tenant_dir(tenant);
        Ok(Catalog::has_tenant(self.db()?.as_ref(), tenant)?
            || match self.disk.list(&dir).at("list", &dir) {
                Err(error) if error.is_missing() => false,
                other => other.map(|_| true)?,
            })
    }

    fn tenant_folders(&self) -> Result<Vec<TenantId>, DiskError> {
        Ok(self.disk.list_or_empty(&self.dir)?.iter().filter_map(|name| tenant_named(name)).collect())
    }

    /// The node's copies of tenants' settings, keys and heads that are kept with this shard.
    pub fn metadata(&self) -> Metadata<'_> {
        Metadata(self)
    }

    /// Opens a tenant's partition. There must be only one open for each tenant.
    pub fn partition(&self, tenant: TenantId, params: Params) -> Result<Partition, StoreError> {
        let files = BatchFiles {
            disk: Arc::clone(&self.disk),
            dir: self.tenant_dir(tenant),
            shard: self.id,
            params,
            reads: Arc::clone(&self.reads),
        };
        let objects = self
            .options
            .bucket
            .clone()
            .map(|bucket| BatchObjects::new(bucket, tenant, self.id, params, Arc::clone(&self.reads)));
        Partition::open(files, objects, Catalog::new(self.shared_db()?, tenant))
    }

    /// Deletes a tenant's blocks and tombstones. Its partition must not be open.
    pub fn remove_tenant(&self, tenant: TenantId) -> Result<(), StoreError> {
        self.options.bucket.iter().try_for_each(|bucket| bucket.erase(tenant, self.id))?;
        // The folder goes last, so that after a crash it still shows that there is something to delete.
        Catalog::new(self.shared_db()?, tenant).remove()?;
        let dir = self.tenant_dir(tenant);
        match self.disk.list(&dir).at("list", &dir) {
            Err(error) if error.is_missing() => {}
            names => {
                names?.iter().try_for_each(|name| self.disk.discard(&dir.join(name)))?;
                // The node may get this replica again. The old files must not then come back with the folder.
                self.disk.sync_dir(&dir).at("sync", &dir)?;
                self.disk.discard(&dir)?;
                self.disk.sync_dir(&self.dir).at("sync", &self.dir)?;
            }
        }
        Ok(())
    }

    /// Where the scheduled scrub stands, if it was ever saved.
    pub fn scrub_mark(&self) -> Result<Option<ScrubMark>, StoreError> {
        Ok(self.db()?.snapshot()?.get(SCRUB_KEY)?)
    }

    /// Saves where the scheduled scrub stands.
    pub fn set_scrub_mark(&self, mark: &ScrubMark) -> Result<(), StoreError> {
        Ok(self.db()?.write::<_, DiskError>(|writer| writer.put(SCRUB_KEY, mark))?)
    }
}

/// The rows of metadata in a shard's catalog.
#[derive(Debug)]
pub struct Metadata<'a>(&'a Shard);

impl Metadata<'_> {
    /// At most `limit` of the rows whose names start with `prefix`, from the name `from` on.
    pub fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        let db = self.0.db()?;
        let rows = db.snapshot()?;
        let found = rows.scan::<ByteBuf>(&metadata_key(prefix)).starting_at(&metadata_key(from)).take(limit);
        found
            .map(|row| {
                Ok(row.map(|(key, value)| {
                    (String::from_utf8_lossy(&key[1..]).into_owned(), value.into_vec())
                })?)
            })
            .collect()
    }

    /// Drops the rows whose names start with any of `dropped`, and then stores `rows`: all, durably, or nothing.
    pub fn change(&self, dropped: &[String], rows: Vec<(String, Vec<u8>)>) -> Result<(), StoreError> {
        Ok(self.0.db()?.write::<_, DiskError>(|writer| {
            dropped.iter().try_for_each(|prefix| writer.remove_all(&metadata_key(prefix)))?;
            rows.into_iter()
                .try_for_each(|(name, value)| writer.put(&metadata_key(&name), &ByteBuf::from(value)))
        })?)
    }
}

pub(crate) fn tenant_named(name: &str) -> Option<TenantId> {
    let id = TenantId(u128::from_str_radix(name, 16).ok()?.to_be_bytes());
    (id.to_string() == name).then_some(id)
}

/// The name of the row that holds a head is this, and the head's number in 20 digits.
pub fn heads_prefix(tenant: TenantId) -> String {
    format!("head/{tenant}/")
}

pub(crate) fn metadata_key(name: &str) -> Vec<u8> {
    [b"p", name.as_bytes()].concat()
}
