//! Opening a data folder, and founding a cluster, joining one or coming back to one.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use surety_control::{Control, ControlError, Embedded, Etcd, Kv, Layout, Member, Opening};
use surety_env::{Disk, FileLock, WatchedDisk};
use surety_proof::SecretKey;
use surety_protocol::Code;
use surety_protocol::admin::JoinTicket;
use surety_protocol::peer::NodeId;
use surety_protocol::token::Token;
use surety_sketch::ShardId;
use surety_store::{SHARDS_DIR, Shard};
use surety_text::NextStep;
use surety_transport::Socket;

use crate::data_folder::disk_health::DiskHealth;
use crate::data_folder::recovery::Recovery;
use crate::data_folder::space::Space;
use crate::data_folder::{CONTROL_FILE, DataFolder, Identity};
use crate::error::{Fault, Outcome};
use crate::membership::{Backend, ClusterView, ControlStore};
use crate::settings::Platform;
use crate::{NodeError, Settings};

pub(crate) const REPLICAS_ON_ETCD: u32 = 3;

/// A node that has its place in a cluster, and runs nothing yet.
pub(crate) struct Booted {
    pub view: Arc<ClusterView>,
    pub control_store: Arc<ControlStore>,
    pub space: Arc<Space>,
    pub shards: Vec<Shard>,
    pub identity: Identity,
    /// What the folder had for a recovery when it was opened.
    pub recovery: Option<Recovery>,
    pub socket: Box<dyn Socket>,
    pub lock: FileLock,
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
    let mut told = None;
    loop {
        match step().await {
            Err(fault) if fault.will_pass() => {
                if told.replace(fault.to_string()) != told {
                    tracing::warn!("waiting: {fault}");
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            Err(Fault::Control(ControlError::Etcd { endpoint, cause, .. })) => {
                return Err(NodeError::Cluster(format!(
                    "cannot use etcd at {endpoint}: {cause}; check the --etcd settings"
                )));
            }
            other => return other.map_err(|fault| NodeError::Cluster(fault.to_string())),
        }
    }
}

pub(crate) async fn boot(settings: &Settings, platform: &Platform) -> Result<Booted, NodeError> {
    let health = Arc::new(DiskHealth::new(Arc::clone(&platform.disk)));
    let disk: Arc<dyn Disk> = Arc::new(WatchedDisk::new(Arc::clone(&platform.disk), health.clone()));
    let (saved, lock) = Identity::open(settings, &*disk)?;
    let ticket =
        settings.join.as_deref().filter(|_| saved.authority.is_none()).map(JoinTicket::read).transpose();
    let ticket = ticket.map_err(|error| NodeError::Cluster(error.to_string()))?;
    let sources =
        [Some(&settings.etcd.endpoints), ticket.as_ref().map(|ticket| &ticket.etcd), Some(&saved.etcd)];
    let etcd =
        sources.into_iter().flatten().find(|endpoints| !endpoints.is_empty()).cloned().unwrap_or_default();
    if etcd.is_empty() && settings.replicas > Some(1) {
        return Err(NodeError::Setting("replicas can be more than 1 only with --etcd"));
    }
    let socket = platform.transport.bind(&settings.listen, saved.port).await;
    let socket = socket.map_err(|error| NodeError::Listen {
        setting: "listen",
        address: settings.listen.clone(),
        error,
    })?;
    let listen = socket.address();
    let folder = Arc::new(DataFolder::new(settings, Arc::clone(&disk), listen, etcd.clone()));
    let space = Arc::new(Space::open(Arc::clone(&disk), health, &settings.data)?);

    let recovery =
        Recovery::load(&*disk, &settings.data)?.filter(|recovery| recovery.identity.key == saved.key);
    let backend = match (etcd.is_empty(), &saved.authority) {
        (false, _) => match &platform.control {
            Some(kv) => Backend::Given(Arc::clone(kv)),
            None => Backend::Etcd(Arc::new(etcd_at(settings, &etcd)?)),
        },
        (true, None) => Backend::Embedded(Arc::new(Embedded::create(
            Arc::clone(&disk),
            &settings.data.join(CONTROL_FILE),
        )?)),
        (true, Some(_)) => Backend::Embedded(Arc::new(open_embedded(&folder, recovery.as_ref()).await?)),
    };
    let kv = backend.kv();
    let control = match (&saved.authority, &ticket) {
        (None, None) => found(settings, &folder, &saved.key, kv).await?,
        (Some(authority), _) | (_, Some(JoinTicket { authority, .. })) => {
            let empty = format!(
                "there is no cluster in that etcd; check --etcd, or run {}, \
                 or with an export {}",
                NextStep::RebuildControl,
                NextStep::ImportControl
            );
            let control = retry_until_available(async || {
                Ok(Control::open(Arc::clone(&kv)).await?.ok_or(Code::Unavailable.because(empty.clone()))?)
            })
            .await?;
            if control.cluster().authority.certificate() != authority {
                return Err(NodeError::Cluster(
                    "that control plane is of another cluster than this node or its ticket; check --etcd"
                        .into(),
                ));
            }
            control
        }
    };
    let authority = control.cluster().authority.clone();
    if let Some(ticket) = &ticket {
        join(settings, &folder, &saved.key, &control, ticket).await?;
    }
    let identity = Identity {
        authority: Some(authority.certificate().clone()),
        etcd,
        port: listen.port(),
        key: saved.key.clone(),
    };
    let current = retry_until_available(async || Ok(control.nodes.layout().await?.0)).await?;
    let copies =
        folder.saved_layout()?.into_iter().chain(recovery.as_ref().map(|recovery| recovery.layout.clone()));
    let layout = copies.fold(current, |newest, copy| if copy.epoch > newest.epoch { copy } else { newest });
    let removed =
        "this node was removed from its cluster; to use the machine again, empty its data folder and --join";
    let me = layout.node_with(saved.key.public()).ok_or_else(|| NodeError::Cluster(removed.into()))?;
    if settings.replicas.is_some_and(|replicas| replicas < layout.replicas) && !identity.etcd.is_empty() {
        return Err(NodeError::Cluster(format!(
            "the cluster keeps {} replicas, and that can only be raised; leave --replicas out",
            layout.replicas
        )));
    }
    if identity != saved {
        match identity.save(&settings.data, &*disk) {
            Err(NodeError::Disk(error)) if error.is_unwritable() && saved.authority.is_some() => {}
            other => other?,
        }
    }

    Ok(Booted {
        shards: open_shards(&folder, &layout, me, saved.authority.is_none())?,
        view: Arc::new(ClusterView::new(me, control, folder, layout)),
        control_store: Arc::new(ControlStore::new(backend)),
        space,
        identity,
        recovery,
        socket,
        lock,
    })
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
        let open = || Shard::open(Arc::clone(&folder.disk), &dir, ShardId(number));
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

/// Opens a single node's control plane, or makes it anew if it is missing or damaged.
async fn open_embedded(folder: &DataFolder, recovery: Option<&Recovery>) -> Result<Embedded, NodeError> {
    let path = folder.data.join(CONTROL_FILE);
    let open = || Embedded::open(Arc::clone(&folder.disk), &path);
    match (open(), recovery) {
        (Err(ControlError::Disk(error)), Some(recovery)) if error.is_damage() => {
            folder.disk.publish(&recovery.draft_control(&folder.disk, &folder.data).await?, &path)?;
            Ok(open()?)
        }
        (Err(ControlError::Disk(error)), None) if error.is_damage() => {
            Err(NodeError::ControlFile(error.to_string()))
        }
        (opened, _) => Ok(opened?),
    }
}

fn member(settings: &Settings, folder: &DataFolder, key: &SecretKey, opening: Opening) -> Member {
    Member {
        key: key.public(),
        addresses: folder.advertised.clone(),
        zone: settings.zone.clone().or(opening.zone),
        capacity_bytes: settings
            .capacity_bytes
            .or(opening.capacity_bytes)
            .unwrap_or(folder.disk.total_bytes(&settings.data).unwrap_or(1)),
        is_limited: settings.capacity_bytes.or(opening.capacity_bytes).is_some(),
        draining: false,
    }
}

async fn found(
    settings: &Settings,
    folder: &DataFolder,
    key: &SecretKey,
    kv: Arc<dyn Kv>,
) -> Result<Control, NodeError> {
    let replicas = settings.replicas.unwrap_or(if folder.etcd.is_empty() { 1 } else { REPLICAS_ON_ETCD });
    let layout = Layout::new(member(settings, folder, key, Opening::default()), settings.shards, replicas);
    let control =
        retry_until_available(async || Ok(Control::create(Arc::clone(&kv), layout.clone()).await?)).await?;
    if retry_until_available(async || Ok(control.nodes.layout().await?.0))
        .await?
        .node_with(key.public())
        .is_none()
    {
        return Err(NodeError::Cluster(format!(
            "that etcd already has a cluster, and {} is not one of its nodes; if its disk was wiped or it is new, \
             run {} and pass the ticket to --join",
            settings.data.display(),
            NextStep::AddNode
        )));
    }
    Ok(control)
}

async fn join(
    settings: &Settings,
    folder: &DataFolder,
    key: &SecretKey,
    control: &Control,
    ticket: &JoinTicket,
) -> Result<(), NodeError> {
    retry_until_available(async || {
        if control.nodes.layout().await?.0.node_with(key.public()).is_none() {
            let spent = Code::Denied
                .because(format!("that ticket has been used; run {} for a new one", NextStep::AddNode));
            let opening = control.nodes.ticket(ticket.secret.public()).await?.ok_or(spent)?;
            control.nodes.join(ticket.secret.public(), &member(settings, folder, key, opening)).await?;
        }
        Ok(())
    })
    .await
}
