//! A tenant's settings, keys and heads in a flat file, outside every database and every shard.
//!
//! ```text
//! recovery/<tenant>.heads   sealed entries end to end: heads in order, and a summary whenever that has changed
//! ```

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_disk::LogReader;
use surety_disk::sealed::Format;
use surety_env::{Access, At, Disk, DiskError};
use surety_sketch::TenantId;

use crate::shard::tenant_named;

/// The folder, in a data folder, that has what a recovery needs.
pub const RECOVERY_DIR: &str = "recovery";
pub(crate) const FORMAT: Format = Format { magic: *b"SuretyHL", version: 1 };
/// Ten times what 100,000 heads take.
pub(crate) const LOG_BYTES_MAX: u64 = 1 << 30;
const SUFFIX: &str = ".heads";
const DAMAGED_EXTENSION: &str = "damaged";

/// One entry. What it holds is encoded by the node.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogEntry {
    /// The tenant's settings and keys.
    #[serde(rename = "cover")]
    Summary(ByteBuf),
    /// The next head.
    Head(ByteBuf),
}

fn seal(entries: &[LogEntry]) -> Vec<u8> {
    entries.iter().flat_map(|entry| FORMAT.seal(entry)).collect()
}

/// Where one tenant's log is. Its writers must take turns.
#[derive(Clone, Debug)]
pub struct HeadLog {
    disk: Arc<dyn Disk>,
    dir: PathBuf,
    path: PathBuf,
}

impl HeadLog {
    /// The log of `tenant` in the data folder `data`.
    pub fn new(disk: Arc<dyn Disk>, data: &Path, tenant: TenantId) -> Self {
        let dir = data.join(RECOVERY_DIR);
        Self { disk, path: dir.join(format!("{tenant}{SUFFIX}")), dir }
    }

    /// The tenants that have a log in the data folder `data`.
    pub fn tenants(disk: &dyn Disk, data: &Path) -> Result<Vec<TenantId>, DiskError> {
        let dir = data.join(RECOVERY_DIR);
        match disk.list(&dir).at("list", &dir) {
            Err(error) if error.is_damage() => Ok(Vec::new()),
            names => Ok(names?.iter().filter_map(|name| tenant_named(name.strip_suffix(SUFFIX)?)).collect()),
        }
    }

    /// Its entries, as the disk has them.
    pub fn read(&self) -> Result<LogReader<LogEntry>, DiskError> {
        LogReader::open(&*self.disk, &self.path, FORMAT, Access::Uncached)
    }

    /// Its length, or `None` if it is gone.
    pub fn length(&self) -> Option<u64> {
        self.disk.open(&self.path, Access::Read).and_then(|file| file.size()).ok()
    }

    /// Adds entries, durably, to a log that is `length` bytes long. Returns its new length.
    pub fn append(&self, length: u64, entries: &[LogEntry]) -> Result<u64, DiskError> {
        let bytes = seal(entries);
        let file = self.disk.open(&self.path, Access::Update).at("open", &self.path)?;
        file.write_at(length, &bytes).and_then(|()| file.sync()).at("write", &self.path)?;
        Ok(length + bytes.len() as u64)
    }

    /// Replaces it with the pages that `next_page` gives, up to the first empty one. Returns its length.
    pub fn rewrite<E: From<DiskError>>(
        &self,
        mut next_page: impl FnMut() -> Result<Vec<LogEntry>, E>,
    ) -> Result<u64, E> {
        self.disk.ensure_dir(&self.dir)?;
        let mut length = 0;
        self.disk.replace::<E>(&self.path, |file| {
            loop {
                let bytes = seal(&next_page()?);
                if bytes.is_empty() {
                    return Ok(());
                }
                file.write_at(length, &bytes).at("write", &self.path)?;
                length += bytes.len() as u64;
            }
        })?;
        Ok(length)
    }

    /// Its bytes from `offset` on, if they are all whole entries.
    pub(crate) fn bytes_from(&self, offset: u64) -> Result<Vec<u8>, DiskError> {
        let file = self.disk.open(&self.path, Access::Read).at("open", &self.path)?;
        let length = file.size().at("read", &self.path)?.saturating_sub(offset).min(LOG_BYTES_MAX);
        let mut bytes = vec![0; length as usize];
        file.read_at(offset, &mut bytes).at("read", &self.path)?;
        FORMAT.unseal_all::<LogEntry>(&bytes, &self.path).try_for_each(|entry| entry.map(drop))?;
        Ok(bytes)
    }

    /// Makes `bytes` its content, durably.
    pub fn replace(&self, bytes: &[u8]) -> Result<(), DiskError> {
        self.disk.ensure_dir(&self.dir)?;
        self.disk.save(&self.path, bytes)
    }

    /// Keeps a damaged log under another name, until an operator removes it.
    pub fn set_aside(&self) -> Result<(), DiskError> {
        let kept = self.path.with_extension(DAMAGED_EXTENSION);
        if self.disk.exists(&kept)? { Ok(()) } else { self.disk.publish(&self.path, &kept) }
    }

    /// The file that [`Self::set_aside`] has made, while it is there.
    pub fn aside(&self) -> Option<PathBuf> {
        Some(self.path.with_extension(DAMAGED_EXTENSION))
            .filter(|kept| self.disk.exists(kept).unwrap_or(true))
    }

    /// Deletes it.
    pub fn remove(&self) -> Result<(), DiskError> {
        self.disk.discard(&self.path)
    }
}
