//! An operator's requests.

use std::sync::Arc;

use bytes::Bytes;
use surety_control::{Layout, Opening, TagCheck, Tenant};
use surety_env::fresh_bytes;
use surety_proof::{PublicKey, SecretKey};
use surety_protocol::admin::{AdminReply, AdminRequest, JoinTicket, TenantInfo};
use surety_protocol::peer::{NodeId, PeerTask};
use surety_protocol::{Code, Invite, Reply, Request, Role};
use surety_sketch::{ScopeId, TenantId};
use surety_text::NextStep;

use super::device::DeviceRequest;
use super::growth::{grow, leave_release_1};
use super::holds::set_hold;
use super::nodes::{on_all, scrub};
use super::tags::set_tag_check;
use super::{Arrival, CoordinatorHandle, status};
use crate::error::{Outcome, refuse};
use crate::progress::Progress;

pub(super) async fn administer(
    coordinator: &CoordinatorHandle,
    by: PublicKey,
    request: AdminRequest,
    progress: &Progress,
) -> Outcome<AdminReply> {
    let control = coordinator.control();
    let key = SecretKey(fresh_bytes());
    if !matches!(
        request,
        AdminRequest::Status | AdminRequest::Tenants | AdminRequest::Keys | AdminRequest::Export(_)
    ) {
        coordinator.services.space.make_room().await?;
    }
    let layout = match request {
        AdminRequest::Status | AdminRequest::RemoveNode(_) => {
            coordinator.services.view.fetch_layout().await?.0
        }
        _ => coordinator.services.view.serving_layout().await?.0,
    };
    log(&request);
    let invite = |tenant: Tenant, key| {
        let credentials = coordinator.authority()?.client(key, &layout.addresses())?;
        Outcome::Ok(AdminReply::Invite(Invite { credentials, tenant: tenant.id, params: tenant.params }))
    };
    let mirror = async |tenant: Tenant| coordinator.mirror_on_majority(&tenant).await.map(|()| tenant);
    match request {
        AdminRequest::AddTenant { name, params, quota_bytes } => {
            return invite(
                mirror(control.tenants.add(&name, params, quota_bytes, key.public()).await?).await?,
                key,
            );
        }
        AdminRequest::Invite(name) => {
            return invite(mirror(control.tenants.replace_invite(&name, key.public()).await?).await?, key);
        }
        AdminRequest::SetQuota { name, quota_bytes } => {
            drop(mirror(control.tenants.set_quota(&name, quota_bytes).await?).await?)
        }
        AdminRequest::SetHold { name, seconds, at_once } => {
            set_hold(coordinator, control.tenants.named(&name).await?.id, seconds, at_once).await?
        }
        AdminRequest::Keys => return Ok(AdminReply::Keys(control.admins.list().await?)),
        AdminRequest::AddKey(new, label) => {
            control.admins.add(by, new, label.as_deref()).await?;
            save_admins(coordinator, progress).await?;
            return Ok(AdminReply::Certified(coordinator.authority()?.certify(new)?));
        }
        AdminRequest::RevokeKey(revoked) => {
            control.admins.revoke(by, revoked).await?;
            save_admins(coordinator, progress).await?;
        }
        AdminRequest::RotateKey => {
            leave_release_1(coordinator, "keep the cluster's key sealed").await?;
            coordinator.services.view.rotate_key().await?;
            save_admins(coordinator, progress).await?;
        }
        AdminRequest::RemoveTenant(name) => {
            control.forget_tenant(&control.tenants.remove(&name).await?).await?;
            // A node that is away deletes the tenant's data when it is back.
            on_all(coordinator, &layout, PeerTask::Purge, progress).await;
        }
        AdminRequest::Tenants => {
            return Ok(AdminReply::Tenants(tenants(coordinator, &layout, progress).await?));
        }
        AdminRequest::Scrub { wait: true } => {
            return Ok(AdminReply::Scrubbed(scrub(coordinator, &layout, None, progress).await?));
        }
        AdminRequest::Scrub { wait: false } => on_all(coordinator, &layout, PeerTask::StartScrub, progress)
            .await
            .into_values()
            .try_for_each(|started| started.map(drop))?,
        AdminRequest::Status => {
            return Ok(AdminReply::Status(status::status(coordinator, &layout, progress).await?));
        }
        AdminRequest::AddNode { .. } if coordinator.services.view.folder.etcd.is_empty() => {
            let next = format!("move it to etcd first, with {} and `import --etcd`", NextStep::ExportControl);
            return refuse(
                Code::Invalid,
                format!("this node has its own control plane, which no other can share; {next}"),
            );
        }
        AdminRequest::AddNode { zone, capacity_bytes } => {
            control
                .nodes
                .add_ticket(&coordinator.services.view.key, key.public(), &Opening { zone, capacity_bytes })
                .await?;
            let authority = control.cluster().certificate().clone();
            return Ok(AdminReply::Ticket(JoinTicket {
                authority,
                secret: key,
                etcd: coordinator.services.view.folder.etcd.clone(),
            }));
        }
        AdminRequest::DrainNode { node, drain } => {
            drop(control.nodes.change_layout(|layout| Ok(set_draining(layout, node, drain)?)).await?)
        }
        AdminRequest::RemoveNode(node) => {
            let is_up = node == coordinator.services.view.me
                || (layout.nodes.contains_key(&node)
                    && coordinator.services.peers.ask(node, PeerTask::Ping).await.is_ok());
            coordinator.services.view.change_members(|layout| remove(layout, node, is_up)).await?;
        }
        AdminRequest::GrowShards(count) => grow(coordinator, &layout, count, progress).await?,
        AdminRequest::CheckTags { name, check } => {
            return set_tag_check(coordinator, &name, check, progress).await;
        }
        AdminRequest::Export(from) => {
            return Ok(AdminReply::Rows(
                control.export(&from).await?.into_iter().map(|row| (row.key, row.value.into())).collect(),
            ));
        }
        AdminRequest::Inspect(..) => {
            return refuse(Code::Invalid, "that request is for a tenant's vault");
        }
    }
    Ok(AdminReply::Done)
}

/// Has every node save the operators' keys in its recovery files, so that a change to them outlasts the
/// control plane. Only this node must succeed. One that is away saves them at its next inventory.
async fn save_admins(coordinator: &CoordinatorHandle, progress: &Progress) -> Outcome<()> {
    let view = &coordinator.services.view;
    let mut saved = on_all(coordinator, &view.cached_layout(), PeerTask::SaveAdmins, progress).await;
    saved.remove(&view.me).transpose().map(drop)
}

async fn tenants(
    coordinator: &CoordinatorHandle,
    layout: &Layout,
    progress: &Progress,
) -> Outcome<Vec<TenantInfo>> {
    let control = coordinator.control();
    let lost = status::lost_by_tenant(&status::reports(coordinator, layout, progress).await);
    let tenants = coordinator.services.view.present_tenants().await?;
    let ids = Vec::from_iter(tenants.iter().map(|tenant| tenant.id));
    let (used, tips) = tokio::try_join!(control.survey.used_bytes(&ids), control.survey.tips(&ids))?;
    let mut infos = Vec::new();
    for ((tenant, used_bytes), tip) in tenants.iter().zip(used).zip(tips) {
        infos.push(TenantInfo {
            enrolled: tenant.owner.is_some(),
            used_bytes,
            commit: tip.number,
            lost_blocks: lost.get(&tenant.id).copied().unwrap_or(0),
            quota_bytes: tenant.quota_bytes,
            params: tenant.params,
            name: tenant.name.clone(),
            hold: control.holds.info(tenant).await?,
        });
    }
    Ok(infos)
}

/// Lets an operator make a public auditor's requests to a vault whose tags are checked. A provider's evidence
/// must not depend on a key that the tenant can revoke.
pub(super) async fn inspect(
    coordinator: Arc<CoordinatorHandle>,
    arrival: Arrival,
    key: PublicKey,
    tenant: TenantId,
    request: Request,
    progress: Progress,
) -> Outcome<(Reply, Vec<u8>)> {
    coordinator.services.view.serving_layout_at(arrival.layout_revision).await?;
    let known = coordinator.control().tenants.get(tenant).await?;
    let Some(tenant) = known.filter(|known| !known.removed && known.tag_check != TagCheck::Off) else {
        return refuse(
            Code::Denied,
            format!("an admin key audits only a vault whose tags are checked; see {}", NextStep::CheckTags),
        );
    };
    DeviceRequest {
        coordinator,
        arrival,
        tenant,
        key,
        role: Role::Public,
        scope: ScopeId::NONE,
        is_recovery: false,
        progress,
    }
    .handle(request, Bytes::new())
    .await
}

/// Notes what an operator asks to change, or to take away.
fn log(request: &AdminRequest) {
    match request {
        AdminRequest::AddTenant { name, quota_bytes, .. } => {
            tracing::info!(tenant = name, quota_bytes, "adding a tenant")
        }
        AdminRequest::Invite(name) => tracing::info!(tenant = name, "replacing an invite"),
        AdminRequest::SetQuota { name, quota_bytes } => {
            tracing::info!(tenant = name, quota_bytes, "setting a quota")
        }
        AdminRequest::SetHold { name, seconds, at_once } => {
            tracing::info!(tenant = name, seconds, at_once, "setting a hold")
        }
        AdminRequest::AddKey(key, _) => tracing::info!(%key, "adding an admin key"),
        AdminRequest::RevokeKey(key) => tracing::info!(%key, "revoking an admin key"),
        AdminRequest::RotateKey => tracing::info!("rotating the cluster's key"),
        AdminRequest::RemoveTenant(name) => tracing::info!(tenant = name, "removing a tenant"),
        AdminRequest::AddNode { zone, .. } => tracing::info!(zone, "making a ticket for a node"),
        AdminRequest::DrainNode { node, drain } => tracing::info!(node = node.0, drain, "draining a node"),
        AdminRequest::RemoveNode(node) => tracing::info!(node = node.0, "removing a node"),
        AdminRequest::GrowShards(shards) => tracing::info!(shards, "adding shards"),
        AdminRequest::CheckTags { name, check } => {
            tracing::info!(tenant = name, check, "setting the check of tags")
        }
        AdminRequest::Export(from) if from.is_empty() => tracing::info!("exporting the control plane"),
        _ => {}
    }
}

type Decided = Result<(), surety_protocol::Refusal>;

fn unknown(node: NodeId) -> surety_protocol::Refusal {
    Code::Invalid.because(format!("there is no {node}; see {}", NextStep::ListNodes))
}

fn set_draining(layout: &mut Layout, node: NodeId, drain: bool) -> Decided {
    layout.nodes.get_mut(&node).ok_or_else(|| unknown(node))?.draining = drain;
    let left = layout.nodes.values().filter(|member| !member.draining).count();
    let replicas = layout.replicas;
    if drain && left < replicas as usize {
        return Err(Code::Invalid
            .because(format!("that would leave {left} nodes for {replicas} replicas; add a node first")));
    }
    Ok(())
}

fn remove(layout: &mut Layout, node: NodeId, is_up: bool) -> Decided {
    if layout.has_removed(node) {
        return Ok(());
    }
    layout.nodes.get(&node).ok_or_else(|| unknown(node))?;
    if is_up && layout.load(node) > 0 {
        let next = format!("run {}, and wait until it has none", NextStep::DrainNode.with(node.0));
        return Err(
            Code::Invalid.because(format!("{node} is up and has {} shards; {next}", layout.load(node)))
        );
    }
    let only = || Code::Invalid.because(format!("{node} has the only replica of a shard; bring it back"));
    layout.remove(node).then_some(()).ok_or_else(only)
}
