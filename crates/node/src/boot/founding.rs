//! Becoming a member: of a new cluster, of one that has given a ticket, or beside a disk that is one.

use std::sync::Arc;

use surety_control::{Control, Kv, Layout, Member, Opening};
use surety_proof::SecretKey;
use surety_protocol::Code;
use surety_protocol::admin::JoinTicket;
use surety_protocol::peer::NodeId;
use surety_text::NextStep;

use super::{USUAL_REPLICAS, retry_until_available};
use crate::data_folder::DataFolder;
use crate::data_folder::opening::OpenFolder;
use crate::membership::ClusterView;
use crate::{NodeError, Settings};

/// Opens the control plane in `kv`, after founding the cluster or joining it if the first folder is of none.
pub(super) async fn open_cluster(
    settings: &Settings,
    opened: &[OpenFolder],
    folders: &[DataFolder],
    kv: Arc<dyn Kv>,
    ticket: Option<&JoinTicket>,
) -> Result<Control, NodeError> {
    let saved = &opened[0].saved;
    let Some(authority) = saved.authority.as_ref().or(ticket.map(|ticket| &ticket.authority)) else {
        let disks = opened
            .iter()
            .zip(folders)
            .map(|(open, folder)| member(settings, folder, &open.saved.key, Opening::default()));
        return found_cluster(settings, &folders[0], disks.collect(), kv).await;
    };
    let empty = format!(
        "there is no cluster in that etcd; check --etcd, or run {}, or with an export {}",
        NextStep::RebuildControl,
        NextStep::ImportControl
    );
    let control = retry_until_available(async || {
        Ok(Control::open(Arc::clone(&kv)).await?.ok_or(Code::Unavailable.because(empty.clone()))?)
    })
    .await?;
    if control.cluster().certificate() != authority {
        return Err(NodeError::Cluster(
            "that control plane is of another cluster than this node or its ticket; check --etcd".into(),
        ));
    }
    if let Some(ticket) = ticket {
        join(settings, &folders[0], &saved.key, &control, ticket).await?;
    }
    Ok(control)
}

/// In a cluster, the disks of one machine are a zone, so that replicas go to different machines.
fn zone_of_machine(folder: &DataFolder) -> Option<String> {
    folder.advertised.last().filter(|_| folder.name.is_some() && !folder.etcd.is_empty()).cloned()
}

fn member(settings: &Settings, folder: &DataFolder, key: &SecretKey, opening: Opening) -> Member {
    let limit_bytes = settings.capacity_bytes.or(opening.capacity_bytes);
    Member {
        key: key.public(),
        addresses: folder.advertised.clone(),
        zone: settings.zone.clone().or(opening.zone).or(zone_of_machine(folder)),
        capacity_bytes: limit_bytes.unwrap_or(folder.disk.total_bytes(&folder.data).unwrap_or(1)),
        is_limited: limit_bytes.is_some(),
        draining: false,
        disk: folder.name.clone(),
    }
}

fn usual_replicas(settings: &Settings, folder: &DataFolder) -> u32 {
    if folder.etcd.is_empty() {
        USUAL_REPLICAS.min(settings.data_folders().count() as u32)
    } else {
        USUAL_REPLICAS
    }
}

async fn found_cluster(
    settings: &Settings,
    folder: &DataFolder,
    disks: Vec<Member>,
    kv: Arc<dyn Kv>,
) -> Result<Control, NodeError> {
    let key = disks[0].key;
    let layout = Layout::of_disks(
        disks,
        settings.shards,
        settings.replicas.unwrap_or(usual_replicas(settings, folder)),
    );
    let control =
        retry_until_available(async || Ok(Control::create(Arc::clone(&kv), layout.clone()).await?)).await?;
    if retry_until_available(async || Ok(control.nodes.layout().await?.0)).await?.node_with(key).is_none() {
        return Err(NodeError::Cluster(format!(
            "that etcd already has a cluster, and {} is not one of its nodes; if its disk was wiped or it is new, \
             run {} and pass the ticket to --join",
            folder.data.display(),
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
            control.nodes.join(&ticket.secret, &member(settings, folder, key, opening)).await?;
        }
        Ok(())
    })
    .await
}

/// Makes an empty folder a member. In the place of a `former` disk it is that member, with nothing on it yet, and
/// the other replicas fill it.
pub(super) async fn add_disk(
    settings: &Settings,
    folder: &DataFolder,
    key: &SecretKey,
    former: Option<NodeId>,
    beside: &ClusterView,
) -> Result<(), NodeError> {
    let new = member(settings, folder, key, Opening::default());
    let add = |layout: &mut Layout| {
        if let Some(old) = former.and_then(|former| layout.nodes.get_mut(&former)) {
            *old = Member { zone: old.zone.take(), ..new.clone() };
            return Ok(());
        }
        if layout.nodes.len() == 1 && settings.replicas.is_none() {
            layout.replicas = layout.replicas.max(if folder.etcd.is_empty() {
                usual_replicas(settings, folder)
            } else {
                1
            });
        }
        let zone = layout.nodes.get_mut(&beside.me).and_then(|first| {
            first.zone = first.zone.take().or(new.zone.clone());
            first.zone.clone()
        });
        layout.add(Member { zone, ..new.clone() });
        Ok(())
    };
    let layout = beside.change_members(add).await?;
    let no_room = || {
        NodeError::Cluster(format!(
            "the cluster has {} nodes and disks, which is the most; remove one",
            Layout::NODES_MAX
        ))
    };
    layout.node_with(new.key).map(drop).ok_or_else(no_room)
}
