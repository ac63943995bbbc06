//! Keeping room on the disk for repairs and deletions.
//!
//! Uploads stop short of the end of the disk. Other programs do not, so the node also holds a file
//! of unused space, which it gives back when the disk is full.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use surety_disk::{Access, At, Disk, DiskError};
use surety_sketch::Params;

use crate::error::Outcome;

/// One default IBLT (20 MiB), and 4 MiB for a commit and the databases.
const BALLAST_BYTES: u64 = 24 << 20;
/// What the catalogs and the control plane may need on top of an upload and its parity.
const SLACK_BYTES: u64 = 8 << 20;

#[derive(Debug)]
pub(crate) struct Space {
    disk: Arc<dyn Disk>,
    data: PathBuf,
    ballast: PathBuf,
    held: AtomicBool,
}

impl Space {
    pub(crate) fn open(disk: Arc<dyn Disk>, data: &Path) -> Result<Self, DiskError> {
        let ballast = data.join("reserve");
        let space = Self { held: disk.exists(&ballast)?.into(), disk, data: data.to_owned(), ballast };
        space.adjust()?;
        Ok(space)
    }

    /// How much must stay free after an upload's write.
    pub(crate) fn reserve_bytes(&self, params: &Params, upkeep: bool) -> u64 {
        let ballast = if self.held.load(Ordering::Relaxed) { 0 } else { BALLAST_BYTES };
        if upkeep { SLACK_BYTES / 4 } else { params.table_bytes() + SLACK_BYTES + ballast }
    }

    /// Gives the ballast back if the disk is full, or takes it again if there is room. Returns the
    /// free bytes.
    pub(crate) async fn check(self: &Arc<Self>) -> Outcome<u64> {
        let space = Arc::clone(self);
        Ok(tokio::task::spawn_blocking(move || space.adjust()).await??)
    }

    /// Whether uploads are being refused, at least of tenants with the default sizes.
    pub(crate) fn is_full(&self, free_bytes: u64) -> bool {
        free_bytes < BALLAST_BYTES + SLACK_BYTES || !self.held.load(Ordering::Relaxed)
    }

    fn adjust(&self) -> Result<u64, DiskError> {
        let free_bytes = || self.disk.free_bytes(&self.data).at("measure", &self.data);
        let free = free_bytes()?;
        if free < BALLAST_BYTES && self.held.swap(false, Ordering::Relaxed) {
            tracing::warn!("the disk is full: uploads are refused until space is freed");
            self.disk.discard(&self.ballast)?;
        } else if free > 2 * BALLAST_BYTES + SLACK_BYTES && !self.held.swap(true, Ordering::Relaxed) {
            let file = self.disk.open(&self.ballast, Access::Create);
            file.and_then(|file| file.allocate(BALLAST_BYTES)).at("create", &self.ballast)?;
        } else {
            return Ok(free);
        }
        free_bytes()
    }
}
