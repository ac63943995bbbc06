//! Opening a node's data folders, and founding a cluster, joining one or coming back to one.

pub(crate) mod bucket;
mod folders;
mod founding;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use surety_control::{Control, ControlError, Embedded, Etcd, Layout, Mirrored};
use surety_env::{FileLock, spawn_blocking};
use surety_protocol::admin::JoinTicket;
use surety_protocol::peer::NodeId;
use surety_protocol::token::Token;
use surety_sketch::ShardId;
use surety_store::{SHARDS_DIR, Shard};
use surety_transport::Socket;

use crate::data_folder::bucket::NodeBucket;
use crate::data_folder::disk_health::DiskHealth;
use crate::data_folder::opening::OpenFolder;
use crate::data_folder::recovery::Recovery;
use crate::data_folder::space::Space;
use crate::data_folder::{CONTROL_FILE, DataFolder, Identity};
use crate::error::{Fault, Outcome};
use crate::membership::{Backend, ClusterView, ControlStore, SharedAuthority, Siblings};
use crate::settings::Platform;
use crate::{NodeError, Settings};

/// The replicas of each shard, unless the operator says otherwise. A single node with fewer disks than
/// this keeps one replica on each.
pub(crate) const USUAL_REPLICAS: u32 = 3;
/// How long a starting node waits before it asks etcd or its bucket again.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// What the disks of one node share.
pub(crate) struct Host {
    pub settings: Arc<Settings>,
    pub platform: Platform,
    pub control: Arc<Control>,
    pub control_store: Arc<ControlStore>,
    pub siblings: Arc<Siblings>,
    pub authority: SharedAuthority,
    bucket: Option<Arc<NodeBucket>>,
    listen: SocketAddr,
    etcd: Vec<String>,
}

/// A disk that has its place in a cluster, and runs nothing yet.
pub(crate) struct Booted {
    pub view: Arc<ClusterView>,
    pub health: Arc<DiskHealth>,
    pub space: Arc<Space>,
    pub shards: Vec<Shard>,
    pub identity: Identity,
    /// What the folder had for a recovery when it was opened.
    pub recovery: Option<Recovery>,
    pub lock: Arc<FileLock>,
}

pub(crate) fn etcd_at(settings: &Settings, endpoints: &[String]) -> Result<Etcd, NodeError> {
    if endpoints.iter().any(|endpoint| endpoint.starts_with("https:") != settings.etcd.authority.is_some()) {
        return Err(NodeError::Setting(
            "etcd-ca is needed for https URLs of etcd, and cannot be used with http",
        ));
    }
    let mut etcd = settings.etcd.clone();
    etcd.endpoints = endpoints.to_vec();
    Ok(Etcd::new(etcd))
}

/// Tries `step` until etcd answers and has a control plane. Nodes and etcd may start in any order.
pub(crate) async fn retry_until_available<T>(
    mut step: impl AsyncFnMut() -> Outcome<T>,
) -> Result<T, NodeError> {
    let mut last_logged = None;
    loop {
        match step().await {
            Err(fault) if fault.will_pass() => {
                let cause = Some(fault.to_string());
                if cause != last_logged {
                    tracing::warn!("waiting: {fault}");
                    last_logged = cause;
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            Err(Fault::Control(ControlError::Etcd { endpoint, cause, .. })) => {
                return Err(NodeError::Cluster(format!(
                    "cannot use etcd at {endpoint}: {cause}; check the --etcd settings"
                )));
            }
            other => return Ok(other?),
        }
    }
}

/// Opens the data folders, the socket and the control plane, and returns at least one disk. Of several disks,
/// those that are empty or cannot be used are left to [`Host::open_disk`].
pub(crate) async fn boot(
    settings: Arc<Settings>,
    platform: Platform,
) -> Result<(Host, Box<dyn Socket>, Vec<Booted>), NodeError> {
    let open_all = {
        let settings = Arc::clone(&settings);
        let disk = Arc::clone(&platform.disk);
        move || folders::open_all(&settings, &disk)
    };
    let folders = spawn_blocking(open_all).await??;
    let saved = &folders[0].saved;
    let ticket =
        settings.join.as_deref().filter(|_| saved.authority.is_none()).map(JoinTicket::read).transpose();
    let ticket = ticket.map_err(|error| NodeError::Cluster(error.to_string()))?;
    let sources =
        [Some(&settings.etcd.endpoints), ticket.as_ref().map(|ticket| &ticket.etcd), Some(&saved.etcd)];
    let etcd =
        sources.into_iter().flatten().find(|endpoints| !endpoints.is_empty()).cloned().unwrap_or_default();
    if etcd.is_empty() && settings.replicas > Some(settings.data_folders().count() as u32) {
        return Err(NodeError::Setting(
            "replicas can be more than 1 only with --etcd, or with a --data folder for each",
        ));
    }
    let socket = platform.transport.bind(&settings.listen, saved.port).await;
    let socket = socket.map_err(|error| NodeError::Listen {
        setting: "listen",
        address: settings.listen.clone(),
        error,
    })?;
    let bucket = bucket::open(&settings, &platform, &folders[0]).await?;
    let describe = |open| DataFolder::new(&settings, open, bucket.clone(), socket.address(), etcd.clone());
    let described = Vec::from_iter(folders.iter().map(describe));
    // This makes room on a full disk, which opening a database after a crash needs.
    let spaces = Vec::from_iter(folders.iter().map(space_of));
    let backend = match &platform.control {
        _ if etcd.is_empty() => open_own_control_plane(&settings, &folders).await?,
        Some(kv) => Backend::Given(Arc::clone(kv)),
        None => Backend::Etcd(Arc::new(etcd_at(&settings, &etcd)?)),
    };
    let control =
        founding::open_cluster(&settings, &folders, &described, backend.kv(), ticket.as_ref()).await?;
    let control_store = Arc::new(ControlStore::new(backend));
    let listen = socket.address();
    let host = Host {
        settings,
        platform,
        control: control.into(),
        control_store,
        siblings: Arc::default(),
        authority: SharedAuthority::default(),
        bucket,
        listen,
        etcd,
    };
    let mut disks = Vec::new();
    let mut failure = None;
    for ((open, folder), space) in folders.into_iter().zip(described).zip(spaces) {
        match async { host.take_place(open, folder, space?).await }.await {
            Ok(disk) => disks.push(disk),
            Err(error) => failure = failure.or(Some(error)),
        }
    }
    match failure.filter(|_| disks.is_empty()) {
        Some(error) => Err(error),
        None => Ok((host, socket, disks)),
    }
}

fn space_of(open: &OpenFolder) -> Result<Space, NodeError> {
    Ok(Space::open(Arc::clone(&open.disk), Arc::clone(&open.health), &open.data)?)
}

impl Host {
    /// Opens one more of the node's disks: one that is back, a new one, or an empty one in the place of an old.
    /// `beside` is a disk that is running.
    pub(crate) async fn open_disk(&self, data: &Path, beside: &ClusterView) -> Result<Booted, NodeError> {
        let layout = beside.cached_layout();
        let former = folders::member_at(&layout, &beside.folder, data);
        let known = former.and_then(|node| layout.nodes.get(&node)?.disk.clone());
        let is_elsewhere = |node, shard| {
            layout.placement(shard).is_some_and(|placement| {
                placement.current.iter().any(|other| {
                    *other != node
                        && layout.nodes.get(other).is_some_and(|member| {
                            self.siblings.get(*other).is_some() || !beside.folder.is_beside(member)
                        })
                })
            })
        };
        let is_replaceable = former
            .is_none_or(|node| layout.shards_of(node).into_iter().all(|shard| is_elsewhere(node, shard)));
        let settings = Arc::clone(&self.settings);
        let disk = Arc::clone(&self.platform.disk);
        let data = data.to_owned();
        let open = spawn_blocking(move || folders::open_one(&settings, &disk, &data, known, is_replaceable))
            .await??;
        let folder = DataFolder::new(&self.settings, &open, None, self.listen, self.etcd.clone());
        if open.saved.authority.is_none() {
            founding::add_disk(&self.settings, &folder, &open.saved.key, former, beside).await?;
        }
        let space = space_of(&open)?;
        self.take_place(open, folder, space).await
    }

    /// Finds the folder's member in the newest layout, saves its identity, and opens its shards.
    async fn take_place(
        &self,
        open: OpenFolder,
        folder: DataFolder,
        space: Space,
    ) -> Result<Booted, NodeError> {
        let Self { settings, control, .. } = self;
        let OpenFolder { saved, recovery, health, lock, .. } = open;
        let identity = Identity {
            authority: Some(control.cluster().certificate().clone()),
            etcd: self.etcd.clone(),
            port: self.listen.port(),
            key: saved.key.clone(),
            bucket: self.bucket.as_ref().map(|bucket| bucket.claim.clone()),
        };
        if saved.authority.is_some() && saved.authority != identity.authority {
            return Err(folders::foreign(&folder.data));
        }
        let current = retry_until_available(async || Ok(control.nodes.layout().await?.0)).await?;
        let copies = folder
            .saved_layout()?
            .into_iter()
            .chain(recovery.as_ref().map(|recovery| recovery.layout.clone()));
        let layout =
            copies.fold(current, |newest, copy| if copy.epoch > newest.epoch { copy } else { newest });
        let removed = match folder.name {
            Some(_) => {
                "this disk was removed or replaced; if an audit finds blocks lost, restore from it with --from; to use it again, empty its folder and add --init"
            }
            None => {
                "this node was removed from its cluster; to use the machine again, empty its data folder and --join"
            }
        };
        let me = layout.node_with(saved.key.public()).ok_or_else(|| NodeError::Cluster(removed.into()))?;
        if self.siblings.get(me).is_some() {
            return Err(NodeError::Cluster(
                "it is a copy of another of the node's disks; empty it, or leave it out".into(),
            ));
        }
        if settings.is_short_lived && (layout.nodes.len() > 1 || !self.etcd.is_empty()) {
            let data = folder.data.display();
            return Err(NodeError::Cluster(format!(
                "{data} is only a part of a cluster; start its node, and name that with --node"
            )));
        }
        if settings.replicas.is_some_and(|replicas| replicas < layout.replicas)
            && (!identity.etcd.is_empty() || folder.name.is_some())
        {
            return Err(NodeError::Cluster(format!(
                "the cluster keeps {} replicas, and that can only be raised; leave --replicas out",
                layout.replicas
            )));
        }
        if identity != saved {
            match identity.save(&folder.data, &*folder.disk) {
                Err(NodeError::Disk(error)) if error.is_unwritable() && saved.authority.is_some() => {}
                other => other?,
            }
        }
        self.authority.follow(control.cluster(), &layout, &saved.key)?;
        let view = Arc::new(ClusterView::new(
            me,
            saved.key.clone(),
            self.authority.clone(),
            Arc::clone(control),
            Arc::new(folder),
            layout,
        ));
        let opener = Arc::clone(&view);
        let is_new = saved.authority.is_none();
        let shards = spawn_blocking(move || open_shards(&opener.folder, &opener.cached_layout(), me, is_new))
            .await??;
        Ok(Booted { view, health, space: Arc::new(space), shards, identity, recovery, lock })
    }
}

/// Opens the shards that this node is a replica of, and those that have moved away and left something.
fn open_shards(
    folder: &DataFolder,
    layout: &Layout,
    me: NodeId,
    is_new: bool,
) -> Result<Vec<Shard>, NodeError> {
    let names = folder.disk.list(&folder.data.join(SHARDS_DIR)).unwrap_or_default();
    let on_disk = BTreeSet::from_iter(names.iter().filter_map(|name| name.parse::<u32>().ok()));
    let mut shards = Vec::new();
    for number in 0..layout.shards.len() as u32 {
        let dir = folder.shard_dir(number);
        let open = || folder.open_shard(ShardId(number));
        if layout.is_replica(me, ShardId(number)) {
            if is_new {
                Shard::create(&*folder.disk, &dir)?;
            }
            shards.push(open()?);
        } else if on_disk.contains(&number) {
            shards.extend(open()?.remove_if_empty());
        }
    }
    Ok(shards)
}

/// Opens the control plane of a node without etcd, or makes it anew if every copy is missing or damaged.
async fn open_own_control_plane(settings: &Settings, folders: &[OpenFolder]) -> Result<Backend, NodeError> {
    let place = |open: &OpenFolder| (Arc::clone(&open.disk), open.data.join(CONTROL_FILE));
    let (disk, path) = place(&folders[0]);
    if !settings.has_several_disks() {
        let is_new = folders[0].saved.authority.is_none();
        return Ok(Backend::Embedded(Arc::new(if is_new {
            Embedded::create(disk, &path)?
        } else {
            open_embedded(&folders[0]).await?
        })));
    }
    let first = if folders[0].saved.authority.is_none() {
        Embedded::create(disk, &path)?
    } else if let Some(newest) = Mirrored::newest(&Vec::from_iter(folders.iter().map(place)))? {
        newest
    } else {
        let rank = |open: &&OpenFolder| {
            (
                open.disk.check_writable(&open.data).is_ok(),
                open.recovery.as_ref().map(|recovery| recovery.layout.epoch),
            )
        };
        open_embedded(folders.iter().max_by_key(rank).unwrap_or(&folders[0])).await?
    };
    let mirrored = Mirrored::new(first);
    mirrored.set_places(folders.iter().map(place).collect());
    if let Err(error) = mirrored.mend(false).await {
        tracing::warn!(%error, "the control plane has fewer copies than it should");
    }
    Ok(Backend::Mirrored(Arc::new(mirrored)))
}

async fn open_embedded(OpenFolder { disk, data, recovery, .. }: &OpenFolder) -> Result<Embedded, NodeError> {
    let path = data.join(CONTROL_FILE);
    let open = || Embedded::open(Arc::clone(disk), &path);
    match (open(), recovery) {
        (Err(ControlError::Disk(error)), Some(recovery)) if error.is_damage() => {
            disk.publish(&recovery.draft_control(disk, data).await?, &path)?;
            Ok(open()?)
        }
        (Err(ControlError::Disk(error)), None) if error.is_damage() => {
            Err(NodeError::ControlFile(error.to_string()))
        }
        (opened, _) => Ok(opened?),
    }
}
