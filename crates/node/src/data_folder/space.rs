//! Whether the disk can take more, and keeping room on it for repairs and deletions.
//!
//! Uploads stop short of the end of the disk. Other programs do not, so the node also holds a file
//! of unused space, the *ballast*. It gives that back only for work that must succeed on a full disk,
//! because a program that is still writing would take it at once.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use surety_control::Condition;
use surety_env::{Access, At, Disk, DiskError};
use surety_sketch::Params;
use surety_store::{SHARDS_DIR, StoreError};

use crate::data_folder::BALLAST_FILE;
use crate::data_folder::capacity::UsedSpace;
use crate::data_folder::disk_health::DiskHealth;
use crate::error::Outcome;

/// One default IBLT (20 MiB), and 4 MiB for a commit and the databases.
const BALLAST_BYTES: u64 = 24 << 20;
/// What the catalogs and the control plane may need on top of an upload and its sketch.
const SLACK_BYTES: u64 = 8 << 20;

/// The largest write. A node that cannot take one more counts as at its limit.
const WRITE_BYTES_MAX: u64 = 8 << 20;

#[derive(Debug)]
pub(crate) struct Space {
    disk: Arc<dyn Disk>,
    health: Arc<DiskHealth>,
    data: PathBuf,
    ballast: PathBuf,
    /// Whether the ballast file is on the disk, and has not been given back.
    has_ballast: Mutex<bool>,
    used: UsedSpace,
    /// What the shards' files may take.
    limit_bytes: Mutex<Option<u64>>,
    /// The room that they had, in use or free, when the node was last full. The node counts as crowded
    /// until it has clearly more, so that shards do not move back and fill it again.
    outgrown_bytes: Mutex<Option<u64>>,
}

/// The disk as it is now.
pub(crate) struct DiskState {
    pub free_bytes: u64,
    /// Whether uploads are refused for lack of room, at least of tenants with the default sizes.
    pub is_full: bool,
    pub condition: Condition,
    /// Why it is sick, in words that follow "the disk".
    pub fault: Option<String>,
}

impl Space {
    pub(crate) fn open(disk: Arc<dyn Disk>, health: Arc<DiskHealth>, data: &Path) -> Result<Self, DiskError> {
        let ballast = data.join(BALLAST_FILE);
        let space = Self {
            has_ballast: disk.exists(&ballast)?.into(),
            used: UsedSpace::new(Arc::clone(&disk), data.join(SHARDS_DIR), Arc::clone(&health)),
            disk,
            health,
            data: data.to_owned(),
            ballast,
            limit_bytes: Mutex::default(),
            outgrown_bytes: Mutex::default(),
        };
        // Opening a database after a crash writes to it. A disk that takes no writes can still be read.
        if let Err(error) = space.release().and_then(|()| space.replenish()) {
            tracing::warn!(%error, "no space is kept in reserve");
        }
        Ok(space)
    }

    /// Sets or lifts the limit on what the shards' files may take.
    pub(crate) fn set_limit(&self, bytes: Option<u64>) {
        *self.limit_bytes.lock() = bytes;
    }

    /// Refuses `bytes` more if they would pass the node's limit. It blocks.
    pub(crate) fn admit(&self, bytes: u64) -> Result<(), StoreError> {
        let limit = *self.limit_bytes.lock();
        match limit {
            Some(limit) if self.used.bytes() + bytes > limit => Err(StoreError::NoRoom),
            _ => Ok(()),
        }
    }

    /// As [`Self::admit`], without blocking the caller's thread.
    pub(crate) async fn admit_upload(self: &Arc<Self>, bytes: u64) -> Outcome<()> {
        if self.limit_bytes.lock().is_none() {
            return Ok(());
        }
        let space = Arc::clone(self);
        Ok(surety_env::spawn_blocking(move || space.admit(bytes)).await??)
    }

    /// Takes the ballast again if its file has gone or was cut. It blocks.
    pub(crate) fn check_ballast(&self) -> Result<(), DiskError> {
        let mut has_ballast = self.has_ballast.lock();
        let size = self.disk.open(&self.ballast, Access::Read).and_then(|file| file.size());
        if *has_ballast && !size.is_ok_and(|bytes| bytes == BALLAST_BYTES) {
            *has_ballast = false;
            self.take_ballast(&mut has_ballast)?;
        }
        Ok(())
    }

    /// How much must stay free after an upload's write.
    pub(crate) fn reserve_bytes(&self, params: &Params, upkeep: bool) -> u64 {
        let ballast = if *self.has_ballast.lock() { 0 } else { BALLAST_BYTES };
        if upkeep { SLACK_BYTES / 4 } else { params.table_bytes() + SLACK_BYTES + ballast }
    }

    /// Looks at the disk, and takes the ballast again if there is room.
    pub(crate) async fn examine(self: &Arc<Self>) -> Outcome<DiskState> {
        let space = Arc::clone(self);
        Ok(surety_env::spawn_blocking(move || space.state()).await??)
    }

    fn state(&self) -> Result<DiskState, DiskError> {
        let broken = self.health.fault(&*self.disk, &self.data);
        if broken.is_none() {
            // The disk's health has seen any failure.
            let _ = self.replenish();
        }
        let free_bytes =
            self.free_bytes().or_else(|error| if broken.is_some() { Ok(0) } else { Err(error) })?;
        let limit = *self.limit_bytes.lock();
        let lacks_ballast = broken.is_none() && !*self.has_ballast.lock();
        let full = if free_bytes < BALLAST_BYTES + SLACK_BYTES || lacks_ballast {
            Some("is full and uploads are refused: free or add space".to_owned())
        } else if limit.is_some_and(|limit| self.admit(WRITE_BYTES_MAX.min(limit / 2)).is_err()) {
            Some(
                "is full up to the node's capacity, and uploads are refused: free space or raise --capacity"
                    .to_owned(),
            )
        } else {
            None
        };

        let mut outgrown = self.outgrown_bytes.lock();
        let room = || self.used.bytes().saturating_add(free_bytes).min(limit.unwrap_or(u64::MAX));
        if full.is_some() {
            *outgrown = Some(room());
        }
        outgrown.take_if(|bytes| {
            full.is_none() && room() > *bytes + BALLAST_BYTES.max(*bytes / 4) + BALLAST_BYTES
        });
        let is_full = full.is_some();
        let fault = broken.or(full);
        let condition = match (&fault, *outgrown) {
            (Some(_), _) => Condition::Sick,
            (None, Some(_)) => Condition::Crowded,
            (None, None) => Condition::Well,
        };
        Ok(DiskState { free_bytes, is_full, condition, fault })
    }

    /// Refuses a copy of `bytes` in the background, if an upload of them would be.
    pub(crate) async fn admit_copy(self: &Arc<Self>, params: &Params, bytes: u64) -> Outcome<()> {
        let space = Arc::clone(self);
        let needed = self.reserve_bytes(params, false);
        let admit =
            move || if space.free_bytes()? < needed { Err(StoreError::NoRoom) } else { space.admit(bytes) };
        Ok(surety_env::spawn_blocking(admit).await??)
    }

    /// Gives the ballast back if the disk is full.
    pub(crate) async fn make_room(self: &Arc<Self>) -> Outcome<()> {
        let space = Arc::clone(self);
        Ok(surety_env::spawn_blocking(move || space.release()).await??)
    }

    fn free_bytes(&self) -> Result<u64, DiskError> {
        self.disk.free_bytes(&self.data).at("measure", &self.data)
    }

    fn release(&self) -> Result<(), DiskError> {
        let mut has_ballast = self.has_ballast.lock();
        // A node whose disk has gone still coordinates requests.
        if *has_ballast && self.free_bytes().is_ok_and(|bytes| bytes < BALLAST_BYTES) {
            tracing::warn!("the disk is full: uploads are refused until space is freed");
            self.disk.discard(&self.ballast)?;
            *has_ballast = false;
        }
        Ok(())
    }

    fn replenish(&self) -> Result<(), DiskError> {
        self.take_ballast(&mut self.has_ballast.lock())
    }

    fn take_ballast(&self, has_ballast: &mut bool) -> Result<(), DiskError> {
        if !*has_ballast && self.free_bytes()? > 2 * BALLAST_BYTES + SLACK_BYTES {
            let file = self.disk.open(&self.ballast, Access::Create);
            let taken = file.and_then(|file| file.allocate(BALLAST_BYTES)).at("create", &self.ballast);
            taken.inspect_err(|_| drop(self.disk.discard(&self.ballast)))?;
            *has_ballast = true;
        }
        Ok(())
    }
}
