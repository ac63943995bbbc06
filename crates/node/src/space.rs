//! Keeping room on the disk for repairs and deletions.
//!
//! Uploads stop short of the end of the disk. Other programs do not, so the node also holds a file
//! of unused space. It gives that back only for work that must succeed on a full disk, because a
//! program that is still writing would take it at once.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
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
    held: Mutex<bool>,
}

impl Space {
    pub(crate) fn open(disk: Arc<dyn Disk>, data: &Path) -> Result<Self, DiskError> {
        let ballast = data.join("reserve");
        let space = Self { held: disk.exists(&ballast)?.into(), disk, data: data.to_owned(), ballast };
        // Opening a database after a crash writes to it.
        space.release()?;
        space.replenish()?;
        Ok(space)
    }

    /// How much must stay free after an upload's write.
    pub(crate) fn reserve_bytes(&self, params: &Params, upkeep: bool) -> u64 {
        let ballast = if *self.held.lock() { 0 } else { BALLAST_BYTES };
        if upkeep { SLACK_BYTES / 4 } else { params.table_bytes() + SLACK_BYTES + ballast }
    }

    /// Takes the ballast again if there is room. Returns the free bytes.
    pub(crate) async fn measure(self: &Arc<Self>) -> Outcome<u64> {
        let space = Arc::clone(self);
        Ok(tokio::task::spawn_blocking(move || space.replenish().and_then(|()| space.free_bytes())).await??)
    }

    /// Gives the ballast back if the disk is full.
    pub(crate) async fn make_room(self: &Arc<Self>) -> Outcome<()> {
        let space = Arc::clone(self);
        Ok(tokio::task::spawn_blocking(move || space.release()).await??)
    }

    /// Whether uploads are being refused, at least of tenants with the default sizes.
    pub(crate) fn is_full(&self, free_bytes: u64) -> bool {
        free_bytes < BALLAST_BYTES + SLACK_BYTES || !*self.held.lock()
    }

    fn free_bytes(&self) -> Result<u64, DiskError> {
        self.disk.free_bytes(&self.data).at("measure", &self.data)
    }

    fn release(&self) -> Result<(), DiskError> {
        let mut held = self.held.lock();
        if *held && self.free_bytes()? < BALLAST_BYTES {
            tracing::warn!("the disk is full: uploads are refused until space is freed");
            self.disk.discard(&self.ballast)?;
            *held = false;
        }
        Ok(())
    }

    fn replenish(&self) -> Result<(), DiskError> {
        let mut held = self.held.lock();
        if !*held && self.free_bytes()? > 2 * BALLAST_BYTES + SLACK_BYTES {
            let file = self.disk.open(&self.ballast, Access::Create);
            let taken = file.and_then(|file| file.allocate(BALLAST_BYTES)).at("create", &self.ballast);
            taken.inspect_err(|_| drop(self.disk.discard(&self.ballast)))?;
            *held = true;
        }
        Ok(())
    }
}

/// The size of the disk that has `data`, or 1 if it does not say.
pub(crate) fn disk_bytes(data: &Path) -> u64 {
    rustix::fs::statvfs(data).map_or(1, |disk| disk.f_blocks.saturating_mul(disk.f_frsize))
}
