//! The data folder.
//!
//! ```text
//! node.key        the node's own key, and which cluster it is of, once the rest is set up
//! admin.key       the operator's key, on the first node
//! layout          the newest layout that the node has seen
//! control.redb    the control plane, on a node without etcd
//! shards/<n>/     one shard each
//! reserve         space that is given back when the disk fills
//! ```

use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use surety_control::Layout;
use surety_disk::sealed::Format;
use surety_disk::{At, Disk, DiskError, FileLock};
use surety_wire::admin::AdminKey;
use surety_wire::token::Token;
use surety_wire::{Certificate, Credentials, SecretKey};

use crate::{NodeError, Settings};

const IDENTITY: Format = Format { magic: *b"SuretyNK", version: 1 };
const LAYOUT: Format = Format { magic: *b"SuretyLA", version: 1 };
const IDENTITY_FILE: &str = "node.key";
const ADMIN_FILE: &str = "admin.key";
const SHARDS_DIR: &str = "shards";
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
pub(crate) struct Folder {
    pub disk: Arc<dyn Disk>,
    pub data: PathBuf,
    /// Where this machine reaches the node.
    pub own_address: String,
    /// Where others do.
    pub advertised: Vec<String>,
    pub etcd: Vec<String>,
    /// The epoch of the layout that is saved.
    pub saved_epoch: Mutex<u64>,
}

pub(crate) fn essential(error: DiskError) -> NodeError {
    if error.is_damage() { NodeError::State(error.to_string()) } else { error.into() }
}

pub(crate) fn lock(data: &Path) -> Result<FileLock, NodeError> {
    FileLock::try_take(&data.join("lock"))?.ok_or_else(|| NodeError::Busy(data.to_owned()))
}

impl Identity {
    /// Locks the folder and reads the node's identity. A folder that is to be set up gets a new one.
    pub(crate) fn open(settings: &Settings, disk: &dyn Disk) -> Result<(Self, FileLock), NodeError> {
        let (data, may_set_up) = (&settings.data, settings.init || settings.join.is_some());
        if !disk.exists(&data.join(IDENTITY_FILE))? {
            check_vacant(data, disk, may_set_up)?;
            disk.ensure_dir(data)?;
        }
        let lock = lock(data)?;
        match Self::load(data, disk)? {
            Some(identity) if identity.authority.is_some() || may_set_up => Ok((identity, lock)),
            None if may_set_up => {
                let identity =
                    Self { key: SecretKey::generate(), authority: None, etcd: Vec::new(), port: 0 };
                identity.save(data, disk).map(|()| (identity, lock))
            }
            _ => Err(NodeError::NotSetUp(data.clone())),
        }
    }

    pub(crate) fn load(data: &Path, disk: &dyn Disk) -> Result<Option<Self>, NodeError> {
        IDENTITY.load(disk, &data.join(IDENTITY_FILE)).map_err(essential)
    }

    pub(crate) fn save(&self, data: &Path, disk: &dyn Disk) -> Result<(), NodeError> {
        Ok(IDENTITY.save(disk, &data.join(IDENTITY_FILE), self)?)
    }

    /// Port 0 means any free port, and the same as last time if that is free.
    pub(crate) async fn bind(&self, settings: &Settings) -> Result<(UdpSocket, SocketAddr), NodeError> {
        let bind = async {
            let wanted = tokio::net::lookup_host(&settings.listen).await?.min_by_key(SocketAddr::is_ipv6);
            let wanted = wanted.ok_or_else(|| std::io::Error::other("the name has no address"))?;
            let again =
                SocketAddr::new(wanted.ip(), if wanted.port() == 0 { self.port } else { wanted.port() });
            let socket = UdpSocket::bind(again).or_else(|_| UdpSocket::bind(wanted))?;
            socket.local_addr().map(|bound| (socket, bound))
        };
        bind.await.map_err(|error| NodeError::Listen {
            setting: "listen",
            address: settings.listen.clone(),
            error,
        })
    }
}

impl Folder {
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
        Self { disk, data: settings.data.clone(), own_address, advertised, etcd, saved_epoch: Mutex::new(0) }
    }

    pub(crate) fn shard_dir(&self, shard: u32) -> PathBuf {
        self.data.join(SHARDS_DIR).join(shard.to_string())
    }

    /// Only a recovery of the control plane needs it, and every node has one, so damage is passed over.
    pub(crate) fn saved_layout(&self) -> Result<Option<Layout>, NodeError> {
        match LAYOUT.load(&*self.disk, &self.data.join("layout")) {
            Err(error) if error.is_damage() => Ok(None),
            other => Ok(other?),
        }
    }

    /// Saves a layout, and keeps `admin.key` pointing at its nodes.
    pub(crate) fn note_layout(&self, layout: &Layout) {
        let mut saved = self.saved_epoch.lock();
        if layout.epoch <= *saved {
            return;
        }
        let key = self.admin_key().map_or(Ok(()), |key| self.save_admin_key(key, layout));
        match LAYOUT.save(&*self.disk, &self.data.join("layout"), layout).and(key) {
            Ok(()) => *saved = layout.epoch,
            Err(error) => tracing::warn!(%error, "the cluster's layout could not be saved"),
        }
    }

    pub(crate) fn admin_key(&self) -> Option<Credentials> {
        AdminKey::read(&self.data.join(ADMIN_FILE)).ok().map(|key| key.0)
    }

    pub(crate) fn save_admin_key(&self, key: Credentials, layout: &Layout) -> Result<(), DiskError> {
        let mut addresses = crate::cluster::addresses(layout);
        addresses.retain(|address| *address != self.own_address);
        addresses.insert(0, self.own_address.clone());
        let key = Credentials { addresses, ..key };
        if self.admin_key().as_ref() == Some(&key) {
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
