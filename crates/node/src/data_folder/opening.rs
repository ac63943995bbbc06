//! Locking a data folder and finding out whose it is, without ever taking a missing disk for a new one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use surety_env::{Access, At, DRAFT_EXTENSION, Disk, FileLock, WatchedDisk, fresh_bytes};
use surety_proof::SecretKey;
use surety_store::{RECOVERY_DIR, SHARDS_DIR, Shard};

use super::disk_health::DiskHealth;
use super::recovery::{RECOVERY_COPY_FILE, Recovery};
use super::{ADMIN_FILE, BALLAST_FILE, CONTROL_FILE, IDENTITY_FILE, Identity, LAYOUT_FILE, PROBE_FILE};
use crate::NodeError;

const LOCK_FILE: &str = "lock";
const ADDRESS_BYTES_MAX: usize = 64;

/// What becomes of a folder that is no node's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Vacancy {
    Refuse,
    /// It is set up if it is empty or missing.
    SetUp,
    /// It is known to be a disk that was wiped, and may have what its node wrote meanwhile.
    Refill,
    /// It is made again from its bucket, and may have what an earlier try left, with a key that is damaged or missing.
    Rebuild,
}

/// A data folder that this process has locked.
pub(crate) struct OpenFolder {
    pub data: PathBuf,
    pub disk: Arc<dyn Disk>,
    pub health: Arc<DiskHealth>,
    pub saved: Identity,
    /// What it had for a recovery.
    pub recovery: Option<Recovery>,
    pub lock: Arc<FileLock>,
}

impl OpenFolder {
    /// A folder that is to be set up gets a new identity. It blocks.
    pub(crate) fn open(disk: &Arc<dyn Disk>, data: &Path, vacancy: Vacancy) -> Result<Self, NodeError> {
        let health = Arc::new(DiskHealth::new(Arc::clone(disk)));
        let disk: Arc<dyn Disk> = Arc::new(WatchedDisk::new(Arc::clone(disk), health.clone()));
        if !disk.exists(&data.join(IDENTITY_FILE))? && Recovery::load(&*disk, data)?.is_none() {
            check_vacant(data, &*disk, vacancy)?;
            disk.ensure_dir(data)?;
        }
        let lock = Arc::new(lock(&*disk, data)?);
        health.anchor(data).at("open", data)?;
        let saved = match Identity::load(data, &*disk) {
            Err(NodeError::State(_))
                if vacancy == Vacancy::Rebuild && check_vacant(data, &*disk, vacancy).is_ok() =>
            {
                None
            }
            other => other?,
        };
        let saved = match saved {
            Some(identity) if identity.authority.is_some() || vacancy != Vacancy::Refuse => identity,
            None if vacancy != Vacancy::Refuse => {
                let identity = Identity {
                    key: SecretKey(fresh_bytes()),
                    authority: None,
                    etcd: Vec::new(),
                    port: 0,
                    bucket: None,
                };
                identity.save(data, &*disk)?;
                identity
            }
            _ => return Err(NodeError::NotSetUp(data.to_owned())),
        };
        let recovery = Recovery::load(&*disk, data)?.filter(|recovery| recovery.identity.key == saved.key);
        Ok(Self { data: data.to_owned(), disk, health, saved, recovery, lock })
    }
}

pub(crate) fn lock(disk: &dyn Disk, data: &Path) -> Result<FileLock, NodeError> {
    let path = data.join(LOCK_FILE);
    disk.try_lock(&path).at("lock", &path)?.ok_or_else(|| NodeError::Busy(data.to_owned()))
}

/// Tells other processes of this machine where the holder of the lock answers. Without that they wait for it.
pub(crate) fn leave_address(disk: &dyn Disk, data: &Path, address: &str) {
    let file = disk.open(&data.join(LOCK_FILE), Access::Update);
    let _ = file.and_then(|file| {
        file.write_at(0, address.as_bytes()).and_then(|()| file.set_size(address.len() as u64))
    });
}

/// What [`leave_address`] has left. It may be that of an earlier holder.
pub(crate) fn holders_address(disk: &dyn Disk, data: &Path) -> Option<std::net::SocketAddr> {
    let mut text = [0; ADDRESS_BYTES_MAX];
    let length = disk.open(&data.join(LOCK_FILE), Access::Read).ok()?.read_at(0, &mut text).ok()?;
    str::from_utf8(&text[..length]).ok()?.parse().ok()
}

/// Refuses a folder without `node.key`, unless it is empty and is to be set up.
pub(crate) fn check_vacant(data: &Path, disk: &dyn Disk, vacancy: Vacancy) -> Result<(), NodeError> {
    let mut names = disk.list_or_empty(data)?;
    if vacancy == Vacancy::Refill {
        let own = [
            SHARDS_DIR,
            RECOVERY_DIR,
            CONTROL_FILE,
            ADMIN_FILE,
            LAYOUT_FILE,
            "control.new",
            RECOVERY_COPY_FILE,
            BALLAST_FILE,
            PROBE_FILE,
        ];
        names.retain(|name| !own.contains(&name.as_str()) && !name.ends_with(DRAFT_EXTENSION));
    }
    if vacancy == Vacancy::Rebuild && Shard::are_all_unused(disk, &data.join(SHARDS_DIR))? {
        let own = [IDENTITY_FILE, SHARDS_DIR, RECOVERY_DIR, RECOVERY_COPY_FILE];
        names.retain(|name| !own.contains(&name.as_str()) && !name.ends_with(DRAFT_EXTENSION));
    }
    if names.iter().any(|name| [CONTROL_FILE, SHARDS_DIR].contains(&name.as_str())) {
        return Err(NodeError::State(format!("{} is missing", data.join(IDENTITY_FILE).display())));
    }
    let is_harmless = |name: &String| {
        name.starts_with('.')
            || name.ends_with(".toml")
            || ["lost+found", "System Volume Information", "$RECYCLE.BIN", LOCK_FILE, "node.key.part"]
                .contains(&name.as_str())
    };
    match vacancy {
        Vacancy::Refuse => Err(NodeError::NotSetUp(data.to_owned())),
        _ if names.iter().all(is_harmless) => Ok(()),
        _ => Err(NodeError::Occupied(data.to_owned())),
    }
}
