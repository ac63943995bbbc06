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
//! lock            held by the running node, whose address it has
//! ```

pub(crate) mod bucket;
mod capacity;
pub(crate) mod disk_health;
pub(crate) mod opening;
pub(crate) mod recovery;
pub(crate) mod space;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use surety_control::{DiskName, Foundation, Layout, Member};
use surety_disk::sealed::Format;
use surety_env::{Access, At, Disk, DiskError};
use surety_proof::SecretKey;
use surety_protocol::admin::AdminKey;
use surety_protocol::token::Token;
use surety_protocol::{Certificate, Credentials};
use surety_sketch::ShardId;
use surety_store::{RECOVERY_DIR, SHARDS_DIR, Shard, ShardOptions, StoreError};
use surety_text::printable;

use crate::data_folder::bucket::{Claim, NodeBucket};
use crate::data_folder::opening::OpenFolder;
use crate::data_folder::recovery::Recovery;
use crate::{NodeError, Settings};

/// Only a node with a bucket writes version 2. An earlier release would take all its blocks for lost.
const IDENTITY: Format = Format { magic: *b"SuretyNK", version: 2 };
const LAYOUT: Format = Format { magic: *b"SuretyLA", version: 1 };
pub(crate) const IDENTITY_FILE: &str = "node.key";
pub(crate) const ADMIN_FILE: &str = "admin.key";
/// An admin key with the addresses of 256 nodes is far smaller.
const ADMIN_BYTES_MAX: usize = 1 << 20;
const LAYOUT_FILE: &str = "layout";
pub(crate) const CONTROL_FILE: &str = "control.redb";
const BALLAST_FILE: &str = "reserve";
/// It is written and deleted again, to find out whether a disk that had failed works.
const PROBE_FILE: &str = "probe";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub key: SecretKey,
    /// Its cluster's CA. A crash while setting up leaves none, and the next try starts over.
    pub authority: Option<Certificate>,
    /// Where its cluster's etcd last was. Empty if it has its own control plane.
    pub etcd: Vec<String>,
    /// The port that it last listened on.
    pub port: u16,
    /// The bucket that has its blocks, if the folder does not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bucket: Option<Claim>,
}

#[derive(Debug)]
pub(crate) struct DataFolder {
    pub disk: Arc<dyn Disk>,
    pub data: PathBuf,
    /// Set if it is one of several disks.
    pub name: Option<DiskName>,
    pub bucket: Option<Arc<NodeBucket>>,
    pub shard_options: ShardOptions,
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

/// The error for a file that the node cannot start without. If it is damaged, the message says how to recover.
pub(crate) fn essential(error: DiskError) -> NodeError {
    if error.is_damage() { NodeError::State(error.to_string()) } else { error.into() }
}

impl Identity {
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
        Ok(disk.save(&data.join(IDENTITY_FILE), &self.seal())?)
    }

    fn seal(&self) -> Vec<u8> {
        Format { version: if self.bucket.is_some() { 2 } else { 1 }, ..IDENTITY }.seal(self)
    }
}

impl DataFolder {
    pub(crate) fn new(
        settings: &Settings,
        open: &OpenFolder,
        bucket: Option<Arc<NodeBucket>>,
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
        let OpenFolder { disk, data, .. } = open;
        let shard_options = ShardOptions {
            bucket: bucket.as_ref().map(|bucket| Arc::clone(&bucket.blocks)),
            is_short_lived: settings.is_short_lived,
        };
        let name = settings.has_several_disks().then(|| DiskName {
            path: shown_path(data),
            mount_point: shown_path(&disk.mount_point(data).unwrap_or_default()),
        });
        Self {
            disk: Arc::clone(disk),
            data: data.clone(),
            name,
            bucket,
            shard_options,
            own_address,
            advertised,
            etcd,
            kept: Mutex::default(),
        }
    }

    /// Whether `member` is another disk of this node's machine.
    pub(crate) fn is_beside(&self, member: &Member) -> bool {
        self.etcd.is_empty() || (member.disk.is_some() && member.addresses == self.advertised)
    }

    /// Whether the folder has been emptied since it was opened. It blocks.
    pub(crate) fn is_wiped(&self) -> bool {
        matches!(self.disk.exists(&self.data.join(IDENTITY_FILE)), Ok(false))
    }

    /// It blocks.
    pub(crate) fn open_shard(&self, shard: ShardId) -> Result<Shard, StoreError> {
        Shard::open(Arc::clone(&self.disk), &self.shard_dir(shard.0), shard, self.shard_options.clone())
    }

    pub(crate) fn shard_dir(&self, shard: u32) -> PathBuf {
        self.data.join(SHARDS_DIR).join(shard.to_string())
    }

    /// The layout in this folder. Only a recovery of the control plane needs it, and every node has a copy,
    /// so a damaged one counts as missing.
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

    /// Saves a layout, and keeps `admin.key` pointing at its nodes and its newest key.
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
        let own = [(IDENTITY_FILE, identity.seal()), (LAYOUT_FILE, LAYOUT.seal(layout))];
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
        let key = Credentials { addresses, successor: layout.successor().cloned(), ..key };
        if matches!(self.admin_file()?, AdminFile::Key(saved) if saved == key) {
            return Ok(());
        }
        self.disk.save(&self.data.join(ADMIN_FILE), (AdminKey(key).to_text() + "\n").as_bytes())
    }
}

/// A folder's name in the layout, in status and in metrics.
pub(crate) fn shown_path(path: &Path) -> String {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    printable(PathBuf::from_iter(absolute.components()).as_os_str().as_encoded_bytes())
}
