//! The data folder: setting it up, and opening it.
//!
//! ```text
//! node.key        the node's own key; it says "ready" once the rest is set up
//! admin.key       the operator's key
//! control.redb    the control plane
//! shards/<n>/     one shard each
//! reserve         space that is given back when the disk fills
//! ```

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use surety_control::{Control, ControlError, Embedded};
use surety_disk::sealed::Format;
use surety_disk::{At, Disk, DiskError, FileLock};
use surety_sketch::ShardId;
use surety_store::Shard;
use surety_wire::admin::AdminKey;
use surety_wire::token::Token;
use surety_wire::{SecretKey, endpoint};

use crate::space::Space;
use crate::{NodeError, Settings};

const IDENTITY: Format = Format { magic: *b"SuretyNK", version: 1 };
const IDENTITY_FILE: &str = "node.key";
const CONTROL_FILE: &str = "control.redb";
const ADMIN_FILE: &str = "admin.key";
const SHARDS_DIR: &str = "shards";

#[derive(Debug, Serialize, Deserialize)]
struct Identity {
    key: SecretKey,
    ready: bool,
}

#[derive(Debug)]
pub(crate) struct Folder {
    disk: Arc<dyn Disk>,
    key: SecretKey,
    pub control: Arc<Control>,
    pub shards: Vec<Shard>,
    pub space: Arc<Space>,
    pub lock: FileLock,
}

fn shard_dir(data: &Path, shard: u32) -> PathBuf {
    data.join(SHARDS_DIR).join(shard.to_string())
}

fn essential(error: DiskError) -> NodeError {
    if error.is_damage() { NodeError::State(error.to_string()) } else { error.into() }
}

impl Folder {
    pub(crate) async fn open(settings: &Settings, disk: Arc<dyn Disk>) -> Result<Self, NodeError> {
        let (data, path) = (&settings.data, settings.data.join(IDENTITY_FILE));
        if !disk.exists(&path)? {
            check_vacant(settings, &*disk)?;
            disk.ensure_dir(data)?;
        }
        let lock = FileLock::try_take(&data.join("lock"))?.ok_or_else(|| NodeError::Busy(data.clone()))?;
        let key = match IDENTITY.load::<Identity>(&*disk, &path).map_err(essential)? {
            Some(Identity { key, ready: true }) => key,
            _ if settings.init => set_up(settings, &disk).await?,
            _ => return Err(NodeError::NotSetUp(data.clone())),
        };
        let space = Arc::new(Space::open(Arc::clone(&disk), data)?);
        let kv =
            Embedded::open(Arc::clone(&disk), &data.join(CONTROL_FILE)).map_err(|error| match error {
                ControlError::Disk(error) => essential(error),
                other => other.into(),
            })?;
        let control = Arc::new(Control::open(Arc::new(kv)).await?);
        let open = |shard| Shard::open(Arc::clone(&disk), &shard_dir(data, shard), ShardId(shard));
        let shards = (0..control.cluster().shards).map(open).collect::<Result<_, _>>()?;
        Ok(Self { disk, key, control, shards, space, lock })
    }

    /// Binds the QUIC endpoint, and keeps `admin.key` pointing at it. Returns also the addresses
    /// for invites. Port 0 means any free port, and the same as last time if that is free.
    pub(crate) async fn listen(
        &self,
        settings: &Settings,
    ) -> Result<(quinn::Endpoint, SocketAddr, Vec<String>), NodeError> {
        let failed = |error| NodeError::Listen { setting: "listen", address: settings.listen.clone(), error };
        let authority = &self.control.cluster().authority;
        let credentials = authority.node(self.key.clone())?;
        let path = settings.data.join(ADMIN_FILE);
        let admin = AdminKey::read(&path).ok().filter(|admin| admin.0.authority == credentials.authority);
        let wanted =
            tokio::net::lookup_host(&settings.listen).await.map_err(failed)?.min_by_key(SocketAddr::is_ipv6);
        let wanted = wanted.ok_or_else(|| failed(std::io::Error::other("the name has no address")))?;
        let last_port =
            admin.as_ref().and_then(|admin| admin.0.addresses.first()?.rsplit(':').next()?.parse().ok());
        let again = last_port.filter(|_| wanted.port() == 0).map(|port| SocketAddr::new(wanted.ip(), port));
        let endpoint = match again.and_then(|again| endpoint::listen(again, &credentials).ok()) {
            Some(endpoint) => endpoint,
            None => endpoint::listen(wanted, &credentials).map_err(failed)?,
        };
        let bound = endpoint.local_addr().map_err(failed)?;

        let (own, advertised) = addresses(settings, bound);
        let mut addresses = [vec![own], advertised.clone()].concat();
        addresses.dedup();
        let key = match admin {
            Some(admin) => (admin.0.addresses != addresses).then_some(admin.0.key),
            None if settings.init => {
                let key = SecretKey::generate();
                self.control.add_admin(key.public()).await?;
                Some(key)
            }
            None => {
                tracing::warn!("{} is missing or damaged; --init writes a new one", path.display());
                None
            }
        };
        if let Some(key) = key {
            let line = AdminKey(authority.client(key, &addresses)?).to_text() + "\n";
            self.disk.save(&path, line.as_bytes())?;
        }
        Ok((endpoint, bound, advertised))
    }
}

/// The address at which this machine reaches the node, and those at which others do.
fn addresses(settings: &Settings, bound: SocketAddr) -> (String, Vec<String>) {
    let port = bound.port();
    let own = match bound {
        _ if !bound.ip().is_unspecified() => bound.to_string(),
        SocketAddr::V4(_) => format!("127.0.0.1:{port}"),
        SocketAddr::V6(_) => format!("[::1]:{port}"),
    };
    if !settings.advertise.is_empty() {
        return (own, settings.advertise.clone());
    }
    if !bound.ip().is_unspecified() {
        return (own.clone(), vec![own]);
    }
    let host = format!("{}:{port}", rustix::system::uname().nodename().to_string_lossy());
    tracing::info!("invites will name {host}; set --advertise if clients know this machine by another name");
    (own.clone(), vec![own, host])
}

/// Refuses a folder without `node.key`, unless it is empty and is to be set up.
fn check_vacant(settings: &Settings, disk: &dyn Disk) -> Result<(), NodeError> {
    let data = &settings.data;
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
    match settings.init {
        false => Err(NodeError::NotSetUp(data.clone())),
        true if names.iter().all(harmless) => Ok(()),
        true => Err(NodeError::Occupied(data.clone())),
    }
}

/// A crash on the way leaves a `node.key` that is not ready, and the next try starts over.
async fn set_up(settings: &Settings, disk: &Arc<dyn Disk>) -> Result<SecretKey, NodeError> {
    let (data, path) = (&settings.data, settings.data.join(IDENTITY_FILE));
    let mut identity = Identity { key: SecretKey::generate(), ready: false };
    IDENTITY.save(&**disk, &path, &identity)?;
    let kv = Embedded::create(Arc::clone(disk), &data.join(CONTROL_FILE))?;
    Control::create(Arc::new(kv), settings.shards).await?;
    (0..settings.shards).try_for_each(|shard| Shard::create(&**disk, &shard_dir(data, shard)))?;
    identity.ready = true;
    IDENTITY.save(&**disk, &path, &identity)?;
    Ok(identity.key)
}
