//! Putting a node's parts together, starting its actors and background jobs, and stopping it.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use surety_control::{Authority, EtcdSettings, Layout};
use surety_env::{FileLock, TaskSet, fresh_bytes};
use surety_proof::SecretKey;
use surety_protocol::peer::PeerTask;
use surety_transport::Listener;

use crate::auditor::AuditorHandle;
use crate::boot::{Booted, boot, retry_until_available};
use crate::coordinator::{CoordinatorHandle, Services};
use crate::data_folder::recovery::Recovery;
use crate::data_folder::{AdminFile, Identity};
use crate::error::Outcome;
use crate::jobs::repeat;
use crate::membership::{Backend, ClusterView, ControlStore, Heartbeat, Peers, Planner};
use crate::replication::{AntiEntropy, MetadataMirror, Replication};
use crate::server::Server;
use crate::shard::Shards;
use crate::{NodeError, Platform, Scrubbing, Settings};

/// How soon a node notices that it has been given a shard, unless a write tells it first.
const NEW_SHARDS_INTERVAL: Duration = Duration::from_millis(500);

/// A node on the calling thread, which must be running a `tokio::task::LocalSet`. It has no HTTP port.
///
/// Dropping it stops its actors and jobs at once. All that it has acknowledged is already on its disk.
pub struct RunningNode {
    address: SocketAddr,
    listener: Arc<dyn Listener>,
    drain_timeout: Duration,
    shards: Shards,
    pub(crate) server: Arc<Server>,
    pub(crate) reloader: Reloader,
    pub(crate) tasks: TaskSet,
    pub(crate) lock: FileLock,
}

/// Changes the settings that can change while a node runs.
#[derive(Clone)]
pub(crate) struct Reloader {
    auditor: AuditorHandle,
    control_store: Weak<ControlStore>,
}

impl Reloader {
    pub(crate) fn set_scrubbing(&self, scrubbing: Scrubbing) {
        self.auditor.set_schedule(scrubbing);
    }

    pub(crate) fn set_etcd_credentials(&self, settings: &EtcdSettings) {
        if let Some(store) = self.control_store.upgrade()
            && let Backend::Etcd(etcd) = &store.backend
        {
            etcd.set_credentials(settings);
        }
    }
}

impl RunningNode {
    /// Returns once the node takes requests. That includes waiting for the control plane.
    pub async fn start(settings: Settings, platform: Platform) -> Result<Self, NodeError> {
        settings.check()?;
        let settings = Arc::new(settings);
        let Booted { view, control_store, space, shards, identity, recovery, socket, lock } =
            boot(&settings, &platform).await?;
        let authority = view.control.cluster().authority.clone();
        let key = identity.key.clone();

        let tasks = TaskSet::default();
        let shards = Shards::start(&tasks, shards, &space, Arc::clone(&view));
        let peers =
            Arc::new(Peers::new(Arc::clone(&view), platform.transport, authority.client(key.clone(), &[])?));
        let replication = Replication::new(&view, &peers, &shards, &space, settings.move_bytes_per_second);
        let heartbeat =
            Heartbeat { view: Arc::clone(&view), space: Arc::clone(&space), settings: Arc::clone(&settings) };
        refuse_double(&view, &peers).await?;
        retry_until_available(async || arrive(&heartbeat, &replication.mirror).await).await?;
        keep_files(&view, &settings, identity, recovery).await?;

        let address = socket.address();
        let listener = socket.listen(&authority.node(key.clone(), settings.certificate_lifetime)?);
        let listener = listener.map_err(|error| NodeError::Listen {
            setting: "listen",
            address: address.to_string(),
            error,
        })?;
        tasks.spawn(keep_certified(Arc::clone(&listener), authority, key, settings.certificate_lifetime));

        let auditor =
            AuditorHandle::start(&tasks, &settings, &view, &control_store, &shards, &space, &replication);
        let reloader = Reloader { auditor: auditor.clone(), control_store: Arc::downgrade(&control_store) };
        let drain_timeout = settings.drain_timeout;
        let services =
            Services { settings, view, peers, space, shards: shards.clone(), replication, auditor };
        start_jobs(&tasks, &services, heartbeat);
        let server = Arc::new(Server::new(CoordinatorHandle::start(&tasks, services), control_store));
        tasks.spawn(Arc::clone(&server).serve(Arc::clone(&listener)));
        Ok(Self { address, listener, drain_timeout, shards, server, reloader, tasks, lock })
    }

    /// Where it takes connections.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Turns new requests away, waits a bounded time for those under way, and closes every connection.
    pub async fn drain(&self) {
        tracing::info!("stopping once the requests under way have ended");
        let drained = tokio::time::timeout(self.drain_timeout, self.server.drain()).await;
        if let Ok(Err(error)) = tokio::time::timeout(self.drain_timeout, self.shards.settle()).await {
            tracing::warn!(%error, "the next start will enter the newest blocks in the catalog");
        }
        tracing::info!(drained = drained.is_ok(), "stopped");
        self.listener.close("the node is stopping");
        // This lets the connections send their last packets.
        tokio::task::yield_now().await;
    }
}

/// Starts the background jobs of membership and replication. The auditor starts its own.
fn start_jobs(
    tasks: &TaskSet,
    Services { settings, view, peers, shards, replication, .. }: &Services,
    heartbeat: Heartbeat,
) {
    const NO_REST: Duration = Duration::ZERO;
    tasks.spawn(repeat("announcing this node", NO_REST, heartbeat.clone(), |heartbeat| async move {
        heartbeat.announce().await
    }));
    tasks.spawn(repeat("measuring the control plane", NO_REST, Arc::clone(view), |view| async move {
        Ok(view.control.room.measure().await.map(drop)?)
    }));
    tasks.spawn(repeat(
        "following the layout",
        NO_REST,
        (heartbeat, Arc::clone(&replication.mirror)),
        follow_layout,
    ));
    tasks.spawn(repeat("calling silent nodes", NO_REST, Arc::clone(peers), |peers| async move {
        peers.ping_suspects().await;
        Ok(())
    }));
    let planner = Planner::new(Arc::clone(view), settings.down_after);
    tasks.spawn(repeat("planning moves", NO_REST, planner, Planner::run));
    tasks.spawn(keep_replicas_in_step(Arc::clone(view), shards.clone(), replication.anti_entropy.clone()));
    tasks.spawn(repeat("deleting removed tenants", NO_REST, replication.moves.clone(), |moves| async move {
        moves.delete_tenants_as_they_are_removed().await
    }));
}

/// Opens the shards that come to this node, and runs a job for each that is open.
async fn keep_replicas_in_step(view: Arc<ClusterView>, shards: Shards, anti_entropy: AntiEntropy) {
    let jobs = TaskSet::default();
    let mut started = BTreeSet::new();
    loop {
        for shard in view.cached_layout().shards_of(view.me) {
            if let Err(error) = shards.open(shard).await {
                tracing::warn!(%error, %shard, "a shard could not be opened");
            }
        }
        for shard in shards.ids().filter(|shard| started.insert(*shard)) {
            let resync = move |anti_entropy: AntiEntropy| async move { anti_entropy.resync(shard).await };
            jobs.spawn(repeat("keeping a replica in step", Duration::ZERO, anti_entropy.clone(), resync));
        }
        tokio::time::sleep(NEW_SHARDS_INTERVAL).await;
    }
}

/// What a node does before it takes requests.
async fn arrive(heartbeat: &Heartbeat, mirror: &MetadataMirror) -> Outcome<()> {
    // Restores need no writes, to the disk or to the control plane.
    let unless_unwritable = |outcome: Outcome<()>| match outcome {
        Err(fault) if fault.is_unwritable() => {
            tracing::warn!("starting all the same: {fault}");
            Ok(())
        }
        other => other,
    };
    unless_unwritable(heartbeat.announce().await)?;
    heartbeat.view.fetch_layout().await?;
    unless_unwritable(mirror.restore_control_plane().await)?;
    unless_unwritable(heartbeat.publish_settings().await)
}

/// Reads the layout whenever it changes, and takes part in any recovery that it announces.
async fn follow_layout((heartbeat, mirror): (Heartbeat, Arc<MetadataMirror>)) -> Outcome<()> {
    let view = &heartbeat.view;
    loop {
        let (layout, revision) = view.read_layout().await?;
        if layout.recovering.as_ref().is_some_and(|done| !done.contains(&view.me)) {
            mirror.restore_control_plane().await?;
        }
        heartbeat.publish_settings().await?;
        view.control.nodes.layout_changed(revision).await?;
    }
}

/// A copy of a running node's folder would take that node's writes, and the two would fight over its address.
async fn refuse_double(view: &ClusterView, peers: &Peers) -> Result<(), NodeError> {
    let ClusterView { me, folder, .. } = view;
    let layout = view.cached_layout();
    let elsewhere =
        layout.nodes.get(me).map(|member| &member.addresses).filter(|known| **known != folder.advertised);
    match elsewhere.filter(|_| !folder.etcd.is_empty()) {
        Some(addresses) if peers.ask(*me, PeerTask::Ping).await.is_ok() => Err(NodeError::Cluster(format!(
            "this folder is a copy of {me}, which is running at {}; stop that one first, or read the copy with --from",
            addresses.join(", ")
        ))),
        _ => Ok(()),
    }
}

/// Makes an operator's key if one is needed, and starts keeping what a recovery needs.
async fn keep_files(
    view: &ClusterView,
    settings: &Settings,
    identity: Identity,
    earlier: Option<Recovery>,
) -> Result<(), NodeError> {
    let ClusterView { folder, control, .. } = view;
    let is_founder = settings.init && settings.join.is_none();
    let issue = async || {
        let key = SecretKey(fresh_bytes());
        retry_until_available(async || Ok(control.grants.add_admin(key.public()).await?)).await?;
        let credentials = control.cluster().authority.client(key, &[])?;
        Ok::<_, NodeError>(folder.save_admin_key(credentials, &view.cached_layout())?)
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
    let mut foundation = retry_until_available(async || Ok(control.foundation().await?)).await?;
    if let Some(earlier) = earlier {
        // A control plane that takes no writes can still serve restores.
        let _ = control.restore_admins(&mut foundation, &earlier.foundation.admins).await;
    }
    let layout = Layout::clone(&view.cached_layout());
    let etcd_prefix = settings.etcd.prefix.clone();
    folder.keep(Recovery { identity, foundation, layout, etcd_prefix }, is_founder);
    Ok(())
}

/// Renews the node's certificate at a third of its life, and hourly in case the clock has jumped.
async fn keep_certified(
    listener: Arc<dyn Listener>,
    authority: Authority,
    key: SecretKey,
    lifetime: Duration,
) {
    loop {
        tokio::time::sleep((lifetime / 3).min(Duration::from_secs(3600))).await;
        if let Err(error) =
            authority.node(key.clone(), lifetime).and_then(|credentials| listener.renew(&credentials))
        {
            tracing::error!(%error, "the node's certificate could not be renewed");
        }
    }
}
