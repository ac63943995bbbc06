//! One disk of a node, with its own actors and background jobs. To the cluster it is a node like any other.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use surety_control::Layout;
use surety_env::{DiskError, FileLock, TaskSet, fresh_bytes};
use surety_proof::SecretKey;
use surety_protocol::peer::PeerTask;

use crate::auditor::AuditorHandle;
use crate::boot::{Booted, Host, retry_until_available};
use crate::coordinator::{CoordinatorHandle, Services, run_hold_timers};
use crate::data_folder::disk_health::DiskHealth;
use crate::data_folder::recovery::Recovery;
use crate::data_folder::{AdminFile, DataFolder, Identity};
use crate::error::Outcome;
use crate::jobs::repeat;
use crate::membership::{ClusterView, Heartbeat, Peers, Planner};
use crate::replication::{AntiEntropy, MetadataMirror, Replication};
use crate::shard::Shards;
use crate::{NodeError, Settings};

/// How soon a node notices that it has been given a shard, unless a write tells it first.
const NEW_SHARDS_INTERVAL: Duration = Duration::from_millis(500);
/// How long storing the node's key in its bucket rests after a failure.
const PUBLISH_REST: Duration = Duration::from_secs(30);

/// Dropping it stops its actors and jobs.
pub(crate) struct DiskMember {
    pub coordinator: Arc<CoordinatorHandle>,
    pub health: Arc<DiskHealth>,
    pub key: SecretKey,
    pub lock: Arc<FileLock>,
    _tasks: TaskSet,
}

impl DiskMember {
    /// Returns once it can take requests. The calling thread must be running a `tokio::task::LocalSet`.
    pub(crate) async fn start(host: &Host, disk: Booted) -> Result<Self, NodeError> {
        let Booted { view, health, space, shards, identity, recovery, lock } = disk;
        let settings = Arc::clone(&host.settings);
        let key = identity.key.clone();
        let tasks = TaskSet::default();
        let shards = Shards::start(&tasks, shards, &space, Arc::clone(&view));
        let credentials = host.authority.get()?.client(key.clone(), &[])?;
        let peers = Arc::new(Peers::new(
            Arc::clone(&view),
            Arc::clone(&host.platform.transport),
            credentials,
            Arc::clone(&host.siblings),
        ));
        let replication = Replication::new(&view, &peers, &shards, &space, settings.move_bytes_per_second);
        let heartbeat =
            Heartbeat { view: Arc::clone(&view), space: Arc::clone(&space), settings: Arc::clone(&settings) };

        refuse_copy_of_running_node(&view, &peers).await?;
        retry_until_available(async || announce_and_catch_up(&heartbeat, &replication.mirror).await).await?;
        let is_new = recovery.is_none();
        keep_files(&view, &settings, identity, recovery).await?;
        match publish_recovery(Arc::clone(&view.folder)).await {
            Err(fault) if is_new => return Err(NodeError::Bucket(fault.to_string())),
            Err(fault) => tracing::warn!("the bucket has an older copy of the cluster's layout: {fault}"),
            Ok(()) => {}
        }

        let auditor = AuditorHandle::start(
            &tasks,
            &settings,
            &view,
            &host.control_store,
            &shards,
            &space,
            &replication,
        );
        let services = Services { settings, view, peers, space, shards, replication, auditor };
        start_jobs(&tasks, &services, heartbeat);
        let coordinator = CoordinatorHandle::start(&tasks, services);
        tasks.spawn(repeat(
            "letting holds run out",
            Duration::ZERO,
            Arc::clone(&coordinator),
            run_hold_timers,
        ));
        let view = &coordinator.services.view;
        host.siblings.add(view.me, &view.folder.data, Arc::downgrade(&coordinator) as _);
        Ok(Self { coordinator, health, key, lock, _tasks: tasks })
    }
}

/// Keeps the node's key and the layout in its bucket, if it has one.
async fn publish_recovery(folder: Arc<DataFolder>) -> Outcome<()> {
    if let Some((bucket, recovery)) =
        folder.bucket.as_ref().and_then(|bucket| Some((bucket, folder.recovery()?)))
    {
        bucket.publish(&recovery).await.map_err(DiskError::from)?;
    }
    Ok(())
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
    if view.folder.bucket.is_some() {
        tasks.spawn(repeat(
            "storing the layout in the bucket",
            PUBLISH_REST,
            Arc::clone(&view.folder),
            publish_recovery,
        ));
    }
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
async fn announce_and_catch_up(heartbeat: &Heartbeat, mirror: &MetadataMirror) -> Outcome<()> {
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
        // An older export, or a rotation that was cut off, may have left the cluster's key in the clear.
        if layout.has_sealed_keys() {
            view.control.drop_plain_key().await?;
        }
        view.control.nodes.layout_changed(revision).await?;
    }
}

/// A copy of a running node's folder would take that node's writes, and the two would fight over its address.
async fn refuse_copy_of_running_node(view: &ClusterView, peers: &Peers) -> Result<(), NodeError> {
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
        retry_until_available(async || Ok(control.admins.admit(key.public()).await?)).await?;
        let credentials = view.authority.get()?.client(key, &[])?;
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
        // A node that has run before starts all the same, since tenants do not need the operator's key.
        Err(error) if earlier.is_some() => tracing::error!(%error, "admin.key could not be made"),
        other => other?,
    }
    let layout = Layout::clone(&view.cached_layout());
    let mut foundation = retry_until_available(async || Ok(control.foundation(&layout).await?)).await?;
    if let Some(earlier) = earlier {
        // A control plane that takes no writes can still serve restores.
        let _ = control.restore_admins(&mut foundation, &earlier.foundation).await;
    }
    let etcd_prefix = settings.etcd.prefix.clone();
    folder.keep(Recovery { identity, foundation, layout, etcd_prefix }, is_founder);
    Ok(())
}
