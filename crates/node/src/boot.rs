//! Starting a node: founding a cluster, joining one or coming back to one.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use surety_control::{Control, ControlError, Embedded, Etcd, Kv, Layout, Member, Opening};
use surety_env::{Disk, FileLock, TaskSet, WatchedDisk, fresh_bytes};
use surety_proof::SecretKey;
use surety_protocol::Code;
use surety_protocol::admin::JoinTicket;
use surety_protocol::peer::PeerTask;
use surety_protocol::token::Token;
use surety_sketch::ShardId;
use surety_store::Shard;
use surety_transport::{Listener, Transport};

use crate::cluster::{Backend, Cluster, Peers};
use crate::disk_health::DiskHealth;
use crate::error::{Fault, Outcome};
use crate::folder::{AdminFile, CONTROL_FILE, Folder, Identity};
use crate::recovery::Recovery;
use crate::shard::Shards;
use crate::space::Space;
use crate::{NodeError, Settings};

pub(crate) const REPLICAS_ON_ETCD: u32 = 3;

pub(crate) struct Booted {
    pub cluster: Arc<Cluster>,
    pub endpoint: Arc<dyn Listener>,
    pub listen: SocketAddr,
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
async fn patiently<T>(mut step: impl AsyncFnMut() -> Outcome<T>) -> Result<T, NodeError> {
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

pub(crate) async fn boot(settings: Settings, disk: Arc<dyn Disk>) -> Result<Booted, NodeError> {
    let health = Arc::new(DiskHealth::new(Arc::clone(&disk)));
    let disk: Arc<dyn Disk> = Arc::new(WatchedDisk::new(disk, health.clone()));
    let (saved, lock) = Identity::open(&settings, &*disk)?;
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
    let socket = surety_transport::Quic.bind(&settings.listen, saved.port).await;
    let socket = socket.map_err(|error| NodeError::Listen {
        setting: "listen",
        address: settings.listen.clone(),
        error,
    })?;
    let listen = socket.address();
    let folder = Arc::new(Folder::new(&settings, Arc::clone(&disk), listen, etcd.clone()));
    let space = Arc::new(Space::open(Arc::clone(&disk), health, &settings.data)?);

    let recovery =
        Recovery::load(&*disk, &settings.data)?.filter(|recovery| recovery.identity.key == saved.key);
    let backend = match (etcd.is_empty(), &saved.authority) {
        (false, _) => Backend::Etcd(Arc::new(etcd_at(&settings, &etcd)?)),
        (true, None) => Backend::Embedded(Arc::new(Embedded::create(
            Arc::clone(&disk),
            &settings.data.join(CONTROL_FILE),
        )?)),
        (true, Some(_)) => Backend::Embedded(Arc::new(open_embedded(&folder, recovery.as_ref()).await?)),
    };
    let kv = backend.kv();
    let control = match (&saved.authority, &ticket) {
        (None, None) => found(&settings, &folder, &saved.key, kv).await?,
        (Some(authority), _) | (_, Some(JoinTicket { authority, .. })) => {
            let empty = "there is no cluster in that etcd; check --etcd, or run `surety admin control rebuild --from DIR`, \
                 or with an export `surety admin control import`";
            let control = patiently(async || {
                Ok(Control::open(Arc::clone(&kv)).await?.ok_or(Code::Unavailable.because(empty))?)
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
    let (authority, count) = (control.cluster().authority.clone(), control.cluster().shards);
    if saved.authority.is_none() {
        (0..count).try_for_each(|shard| Shard::create(&*disk, &folder.shard_dir(shard)))?;
    }
    if let Some(ticket) = &ticket {
        join(&settings, &folder, &saved.key, &control, ticket).await?;
    }
    let identity = Identity {
        authority: Some(authority.certificate().clone()),
        etcd,
        port: listen.port(),
        key: saved.key.clone(),
    };
    let current = patiently(async || Ok(control.nodes.layout().await?.0)).await?;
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

    let open = |shard| Shard::open(Arc::clone(&disk), &folder.shard_dir(shard), ShardId(shard));
    let tasks = TaskSet::default();
    let shards = Shards::start(&tasks, (0..count).map(open).collect::<Result<_, _>>()?, &space);
    let peers = Peers::new(authority.client(saved.key.clone(), &[])?);
    let (known, pace) = (Arc::new(layout).into(), tokio::time::Instant::now().into());
    let cluster = Arc::new(Cluster {
        me,
        scrubbing: settings.scrubbing.into(),
        scrub_positions: Default::default(),
        settings,
        folder,
        control,
        backend,
        control_rebuilds: Default::default(),
        mending: Default::default(),
        shards,
        tasks,
        log_states: Default::default(),
        space,
        peers,
        known,
        tenants: Default::default(),
        pace,
    });
    refuse_double(&cluster).await?;
    patiently(async || cluster.arrive().await).await?;
    keep_files(&cluster, identity, recovery).await?;

    let lifetime = cluster.settings.certificate_lifetime;
    let endpoint = socket.listen(&authority.node(saved.key.clone(), lifetime)?);
    let endpoint = endpoint.map_err(|error| NodeError::Listen {
        setting: "listen",
        address: listen.to_string(),
        error,
    })?;
    tokio::spawn(keep_certified(endpoint.clone(), authority, saved.key, lifetime));
    Ok(Booted { cluster, endpoint, listen, lock })
}

/// A copy of a running node's folder would take that node's writes, and the two would fight over its address.
async fn refuse_double(cluster: &Cluster) -> Result<(), NodeError> {
    let (layout, me) = (cluster.known(), cluster.me);
    let elsewhere = layout
        .nodes
        .get(&me)
        .map(|member| &member.addresses)
        .filter(|known| **known != cluster.folder.advertised);
    match elsewhere.filter(|_| !cluster.folder.etcd.is_empty()) {
        Some(addresses) if cluster.ask(me, PeerTask::Ping).await.is_ok() => Err(NodeError::Cluster(format!(
            "this folder is a copy of {me}, which is running at {}; stop that one first, or read the copy with --from",
            addresses.join(", ")
        ))),
        _ => Ok(()),
    }
}

/// Opens a single node's control plane, or makes it anew if it is missing or damaged.
async fn open_embedded(folder: &Folder, recovery: Option<&Recovery>) -> Result<Embedded, NodeError> {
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

/// Makes an operator's key if one is needed, and starts keeping what a recovery needs.
async fn keep_files(
    cluster: &Cluster,
    identity: Identity,
    earlier: Option<Recovery>,
) -> Result<(), NodeError> {
    let Cluster { folder, settings, control, .. } = cluster;
    let is_founder = settings.init && settings.join.is_none();
    let issue = async || {
        let key = SecretKey(fresh_bytes());
        patiently(async || Ok(control.grants.add_admin(key.public()).await?)).await?;
        let credentials = control.cluster().authority.client(key, &[])?;
        Ok::<_, NodeError>(folder.save_admin_key(credentials, &cluster.known())?)
    };
    let issued = match folder.admin_file()? {
        AdminFile::Missing if is_founder => issue().await,
        AdminFile::Damaged => {
            issue().await.inspect(|()| tracing::warn!("admin.key was damaged, and holds a new key"))
        }
        AdminFile::Missing | AdminFile::Key(_) => Ok(()),
    };
    match issued {
        // Tenants can do without it.
        Err(error) if earlier.is_some() => tracing::error!(%error, "admin.key could not be made"),
        other => other?,
    }
    let mut foundation = patiently(async || Ok(control.foundation().await?)).await?;
    if let Some(earlier) = earlier {
        // A control plane that takes no writes can still serve restores.
        let _ = control.restore_admins(&mut foundation, &earlier.foundation.admins).await;
    }
    let (layout, etcd_prefix) = (Layout::clone(&cluster.known()), settings.etcd.prefix.clone());
    folder.keep(Recovery { identity, foundation, layout, etcd_prefix }, is_founder);
    Ok(())
}

/// Renews the node's certificate at a third of its life, and hourly in case the clock has jumped.
async fn keep_certified(
    endpoint: Arc<dyn Listener>,
    authority: surety_control::Authority,
    key: SecretKey,
    lifetime: Duration,
) {
    loop {
        tokio::time::sleep((lifetime / 3).min(Duration::from_secs(3600))).await;
        if let Err(error) =
            authority.node(key.clone(), lifetime).and_then(|credentials| endpoint.renew(&credentials))
        {
            tracing::error!(%error, "the node's certificate could not be renewed");
        }
    }
}

fn member(settings: &Settings, folder: &Folder, key: &SecretKey, opening: Opening) -> Member {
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
    folder: &Folder,
    key: &SecretKey,
    kv: Arc<dyn Kv>,
) -> Result<Control, NodeError> {
    let replicas = settings.replicas.unwrap_or(if folder.etcd.is_empty() { 1 } else { REPLICAS_ON_ETCD });
    let layout = Layout::new(member(settings, folder, key, Opening::default()), settings.shards, replicas);
    let control = patiently(async || Ok(Control::create(Arc::clone(&kv), layout.clone()).await?)).await?;
    if patiently(async || Ok(control.nodes.layout().await?.0)).await?.node_with(key.public()).is_none() {
        return Err(NodeError::Cluster(format!(
            "that etcd already has a cluster, and {} is not one of its nodes; if its disk was wiped or it is new, \
             run `surety admin node add` and pass the ticket to --join",
            settings.data.display()
        )));
    }
    Ok(control)
}

async fn join(
    settings: &Settings,
    folder: &Folder,
    key: &SecretKey,
    control: &Control,
    ticket: &JoinTicket,
) -> Result<(), NodeError> {
    patiently(async || {
        if control.nodes.layout().await?.0.node_with(key.public()).is_none() {
            let spent =
                Code::Denied.because("that ticket has been used; run `surety admin node add` for a new one");
            let opening = control.nodes.ticket(ticket.secret.public()).await?.ok_or(spent)?;
            control.nodes.join(ticket.secret.public(), &member(settings, folder, key, opening)).await?;
        }
        Ok(())
    })
    .await
}
