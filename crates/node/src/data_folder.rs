//! The data folder.
//!
//! ```text
//! node.key        the node's own key, and which cluster it is of, once the rest is set up
//! admin.key       the operator's key, on the first node
//! layout          the newest layout that the node has seen
//! control.redb    the control plane, on a node without etcd
//! recovery/       `cluster`, from which all of the above can be made again, and tenants' heads
//! cluster.copy    the same as `recovery/cluster`
//! shards/<n>/     one shard each
//! reserve         space that is given back when the disk fills
//! ```

mod capacity;
pub(crate) mod disk_health;
pub(crate) mod recovery;
pub(crate) mod space;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use surety_control::{Foundation, Layout};
use surety_disk::sealed::Format;
use surety_env::{Access, At, Disk, DiskError, FileLock, fresh_bytes};
use surety_proof::SecretKey;
use surety_protocol::admin::AdminKey;
use surety_protocol::token::Token;
use surety_protocol::{Certificate, Credentials};
use surety_store::{RECOVERY_DIR, SHARDS_DIR};

use crate::data_folder::recovery::Recovery;
use crate::{NodeError, Settings};

const IDENTITY: Format = Format { magic: *b"SuretyNK", version: 1 };
const LAYOUT: Format = Format { magic: *b"SuretyLA", version: 1 };
const IDENTITY_FILE: &str = "node.key";
const ADMIN_FILE: &str = "admin.key";
/// An admin key with the addresses of 256 nodes is far smaller.
const ADMIN_BYTES_MAX: usize = 1 << 20;
const LAYOUT_FILE: &str = "layout";
pub(crate) const CONTROL_FILE: &str = "control.redb";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub key: SecretKey,
    /// Its cluster's CA. A crash while setting up leaves none, and the next try starts over.
    pub authority: Option<Certificate>,
    /// Where its cluster's etcd last was. Empty if it has its own control plane.
    pub etcd: Vec<String>,
    /// The port that it last listened on.
    pub port: u16,
}

#[derive(Debug)]
pub(crate) struct DataFolder {
    pub disk: Arc<dyn Disk>,
    pub data: PathBuf,
    /// Where this machine reaches the node.
    pub own_address: String,
    /// Where others do.
    pub advertised: Vec<String>,
    pub etcd: Vec<String>,
    /// What the small files should hold, once the node has started. Writing them takes this lock.
    kept: Mutex<Option<Kept>>,
}

#[derive(Debug)]
struct Kept {
    recovery: Recovery,
    admin_key: Option<Credentials>,
    /// Whether `admin.key` is written again when it is gone. Otherwise its operator has taken it away.
    needs_admin_key: bool,
}

/// What `admin.key` holds.
pub(crate) enum AdminFile {
    Missing,
    Damaged,
    Key(Credentials),
}

pub(crate) fn essential(error: DiskError) -> NodeError {
    if error.is_damage() { NodeError::State(error.to_string()) } else { error.into() }
}

pub(crate) fn lock(disk: &dyn Disk, data: &Path) -> Result<FileLock, NodeError> {
    let path = data.join("lock");
    disk.try_lock(&path).at("lock", &path)?.ok_or_else(|| NodeError::Busy(data.to_owned()))
}

impl Identity {
    /// Locks the folder and reads the node's identity. A folder that is to be set up gets a new one.
    pub(crate) fn open(settings: &Settings, disk: &dyn Disk) -> Result<(Self, FileLock), NodeError> {
        let data = &settings.data;
        let may_set_up = settings.init || settings.join.is_some();
        if !disk.exists(&data.join(IDENTITY_FILE))? && Recovery::load(disk, data)?.is_none() {
            check_vacant(data, disk, may_set_up)?;
            disk.ensure_dir(data)?;
        }
        let lock = lock(disk, data)?;
        match Self::load(data, disk)? {
            Some(identity) if identity.authority.is_some() || may_set_up => Ok((identity, lock)),
            None if may_set_up => {
                let identity =
                    Self { key: SecretKey(fresh_bytes()), authority: None, etcd: Vec::new(), port: 0 };
                identity.save(data, disk).map(|()| (identity, lock))
            }
            _ => Err(NodeError::NotSetUp(data.clone())),
        }
    }

    /// From its own file, or else from the copies for a recovery.
    pub(crate) fn load(data: &Path, disk: &dyn Disk) -> Result<Option<Self>, NodeError> {
        let own = IDENTITY.load(disk, &data.join(IDENTITY_FILE));
        if own.as_ref().map_or_else(DiskError::is_damage, Option::is_none)
            && let Some(recovery) = Recovery::load(disk, data)?
        {
            tracing::warn!("{IDENTITY_FILE} is missing or damaged; using the node's other copy");
            return Ok(Some(recovery.identity));
        }
        own.map_err(essential)
    }

    pub(crate) fn save(&self, data: &Path, disk: &dyn Disk) -> Result<(), NodeError> {
        Ok(IDENTITY.save(disk, &data.join(IDENTITY_FILE), self)?)
    }
}

impl DataFolder {
    pub(crate) fn new(
        settings: &Settings,
        disk: Arc<dyn Disk>,
        bound: SocketAddr,
        etcd: Vec<String>,
    ) -> Self {
        let own_address = match bound {
            _ if !bound.ip().is_unspecified() => bound.to_string(),
            SocketAddr::V4(_) => format!("127.0.0.1:{}", bound.port()),
            SocketAddr::V6(_) => format!("[::1]:{}", bound.port()),
        };
        let mut advertised = settings.advertise.clone();
        if advertised.is_empty() && bound.ip().is_unspecified() {
            let host = format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), bound.port());
            tracing::info!(
                "others will look for this node at {host}; set --advertise if they know it by another name"
            );
            advertised = vec![own_address.clone(), host];
        } else if advertised.is_empty() {
            advertised = vec![own_address.clone()];
        }
        Self { disk, data: settings.data.clone(), own_address, advertised, etcd, kept: Mutex::default() }
    }

    pub(crate) fn shard_dir(&self, shard: u32) -> PathBuf {
        self.data.join(SHARDS_DIR).join(shard.to_string())
    }

    /// Only a recovery of the control plane needs it, and every node has one, so damage is passed over.
    pub(crate) fn saved_layout(&self) -> Result<Option<Layout>, NodeError> {
        match LAYOUT.load(&*self.disk, &self.data.join(LAYOUT_FILE)) {
            Err(error) if error.is_damage() => Ok(None),
            other => Ok(other?),
        }
    }

    /// From now on the small files are kept as `recovery` has them.
    pub(crate) fn keep(&self, recovery: Recovery, needs_admin_key: bool) {
        *self.kept.lock() = Some(Kept { recovery, admin_key: None, needs_admin_key });
        self.save_changes(|_| {});
    }

    pub(crate) fn recovery(&self) -> Option<Recovery> {
        self.kept.lock().as_ref().map(|kept| kept.recovery.clone())
    }

    /// Saves a layout, and keeps `admin.key` pointing at its nodes.
    pub(crate) fn note_layout(&self, layout: &Layout) {
        if self.kept.lock().is_none() {
            // The node is starting. It must not forget this if it gets no further.
            if let Err(error) = LAYOUT.save(&*self.disk, &self.data.join(LAYOUT_FILE), layout) {
                tracing::warn!(%error, "the cluster's layout could not be saved");
            }
        }
        self.save_changes(|recovery| {
            if layout.epoch > recovery.layout.epoch {
                recovery.layout = layout.clone();
            }
        });
    }

    /// Saves the operators' keys.
    pub(crate) fn note_foundation(&self, foundation: Foundation) {
        if self.recovery().is_some_and(|recovery| recovery.foundation != foundation) {
            self.save_changes(|recovery| recovery.foundation = foundation);
        }
    }

    fn save_changes(&self, change: impl FnOnce(&mut Recovery)) {
        let mut kept = self.kept.lock();
        let Some(kept) = &mut *kept else { return };
        change(&mut kept.recovery);
        // The next inventory tries again.
        if let Err(error) = self.write_files(kept) {
            tracing::warn!(%error, "the node's copy of the cluster's layout could not be saved");
        }
    }

    /// Reads the small files from the disk, and writes again those that are not as they should be. Returns these.
    pub(crate) fn check_files(&self) -> Result<Vec<PathBuf>, DiskError> {
        self.kept.lock().as_mut().map_or(Ok(Vec::new()), |kept| self.write_files(kept))
    }

    fn write_files(&self, kept: &mut Kept) -> Result<Vec<PathBuf>, DiskError> {
        let Recovery { identity, layout, .. } = &kept.recovery;
        let own = [(IDENTITY_FILE, IDENTITY.seal(identity)), (LAYOUT_FILE, LAYOUT.seal(layout))];
        let files = own.map(|(name, bytes)| (self.data.join(name), bytes));
        let mut written = Vec::new();
        self.disk.ensure_dir(&self.data.join(RECOVERY_DIR))?;
        for (path, bytes) in files.into_iter().chain(kept.recovery.files(&self.data)) {
            if !self.disk.holds(&path, &bytes)? {
                self.disk.save(&path, &bytes)?;
                written.push(path);
            }
        }
        match self.admin_file()? {
            AdminFile::Key(key) => kept.admin_key = Some(key),
            AdminFile::Missing if !kept.needs_admin_key => kept.admin_key = None,
            AdminFile::Missing | AdminFile::Damaged => {
                written.extend(kept.admin_key.as_ref().map(|_| self.data.join(ADMIN_FILE)))
            }
        }
        kept.admin_key.clone().map_or(Ok(()), |key| self.save_admin_key(key, layout)).map(|()| written)
    }

    pub(crate) fn admin_file(&self) -> Result<AdminFile, DiskError> {
        let path = self.data.join(ADMIN_FILE);
        let mut text = vec![0; ADMIN_BYTES_MAX];
        match self
            .disk
            .open(&path, Access::Uncached)
            .and_then(|file| file.read_at(0, &mut text))
            .at("read", &path)
        {
            Ok(filled) => {
                Ok(AdminKey::from_text(&text[..filled])
                    .map_or(AdminFile::Damaged, |key| AdminFile::Key(key.0)))
            }
            Err(error) if error.is_damage() && !error.is_missing() => Ok(AdminFile::Damaged),
            // Its operator may have hidden it from the node's user.
            Err(error) if error.is_missing() || error.is_unwritable() => Ok(AdminFile::Missing),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn save_admin_key(&self, key: Credentials, layout: &Layout) -> Result<(), DiskError> {
        let mut addresses = layout.addresses();
        addresses.retain(|address| *address != self.own_address);
        addresses.insert(0, self.own_address.clone());
        let key = Credentials { addresses, ..key };
        if matches!(self.admin_file()?, AdminFile::Key(saved) if saved == key) {
            return Ok(());
        }
        self.disk.save(&self.data.join(ADMIN_FILE), (AdminKey(key).to_text() + "\n").as_bytes())
    }
}

/// Refuses a folder without `node.key`, unless it is empty and is to be set up.
fn check_vacant(data: &Path, disk: &dyn Disk, may_set_up: bool) -> Result<(), NodeError> {
    let names = match disk.list(data).at("list", data) {
        Err(error) if error.is_missing() => Vec::new(),
        other => other?,
    };
    if names.iter().any(|name| [CONTROL_FILE, SHARDS_DIR].contains(&name.as_str())) {
        return Err(NodeError::State(format!("{} is missing", data.join(IDENTITY_FILE).display())));
    }
    let harmless = |name: &String| {
        name.starts_with('.')
            || name.ends_with(".toml")
            || ["lost+found", "lock", "node.key.part"].contains(&name.as_str())
    };
    match may_set_up {
        false => Err(NodeError::NotSetUp(data.to_owned())),
        true if names.iter().all(harmless) => Ok(()),
        true => Err(NodeError::Occupied(data.to_owned())),
    }
}
