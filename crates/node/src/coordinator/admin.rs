//! An operator's requests.

use surety_control::{Layout, Opening, Tenant};
use surety_env::fresh_bytes;
use surety_proof::SecretKey;
use surety_protocol::admin::{AdminReply, AdminRequest, JoinTicket, TenantInfo};
use surety_protocol::peer::{NodeId, PeerTask};
use surety_protocol::{Code, Invite};

use super::Services;
use crate::auditor::Progress;
use crate::cluster::addresses;
use crate::error::{Outcome, refuse};

impl Services {
    pub(super) async fn administer(&self, request: AdminRequest, progress: Progress) -> Outcome<AdminReply> {
        let (cluster, control, key) = (&self.cluster, &self.cluster.control, SecretKey(fresh_bytes()));
        if !matches!(request, AdminRequest::Status | AdminRequest::Tenants | AdminRequest::Export(_)) {
            cluster.space.make_room().await?;
        }
        let layout = match request {
            AdminRequest::Status | AdminRequest::RemoveNode(_) => cluster.layout().await?.0,
            _ => cluster.sound_layout().await?.0,
        };
        log(&request);
        let invite = |tenant: Tenant, key| {
            let credentials = control.cluster().authority.client(key, &addresses(&layout))?;
            Outcome::Ok(AdminReply::Invite(Invite { credentials, tenant: tenant.id, params: tenant.params }))
        };
        let mirror = async |tenant: Tenant| cluster.mirror_on_majority(&tenant).await.map(|()| tenant);
        match request {
            AdminRequest::AddTenant { name, params, quota_bytes } => {
                return invite(
                    mirror(control.tenants.add(&name, params, quota_bytes, key.public()).await?).await?,
                    key,
                );
            }
            AdminRequest::Invite(name) => {
                return invite(
                    mirror(control.tenants.replace_invite(&name, key.public()).await?).await?,
                    key,
                );
            }
            AdminRequest::SetQuota { name, quota_bytes } => {
                drop(mirror(control.tenants.set_quota(&name, quota_bytes).await?).await?)
            }
            AdminRequest::RemoveTenant(name) => {
                control.forget_tenant(&control.tenants.remove(&name).await?).await?;
                // A node that is away deletes the tenant's data when it is back.
                self.on_all(&layout, PeerTask::Purge, &progress).await;
            }
            AdminRequest::Tenants => return Ok(AdminReply::Tenants(self.tenants(&layout, &progress).await?)),
            AdminRequest::Scrub { wait: true } => {
                return Ok(AdminReply::Scrubbed(self.scrub(&layout, None, &progress).await?));
            }
            AdminRequest::Scrub { wait: false } => self
                .on_all(&layout, PeerTask::StartScrub, &progress)
                .await
                .into_values()
                .try_for_each(|started| started.map(drop))?,
            AdminRequest::Status => return Ok(AdminReply::Status(self.status(&layout, &progress).await?)),
            AdminRequest::AddNode { .. } if cluster.folder.etcd.is_empty() => {
                let next = "move it to etcd first, with `surety admin control export` and `import --etcd`";
                return refuse(
                    Code::Invalid,
                    format!("this node has its own control plane, which no other can share; {next}"),
                );
            }
            AdminRequest::AddNode { zone, capacity_bytes } => {
                control.nodes.add_ticket(key.public(), &Opening { zone, capacity_bytes }).await?;
                let authority = control.cluster().authority.certificate().clone();
                return Ok(AdminReply::Ticket(JoinTicket {
                    authority,
                    secret: key,
                    etcd: cluster.folder.etcd.clone(),
                }));
            }
            AdminRequest::DrainNode { node, drain } => {
                drop(control.nodes.change_layout(|layout| Ok(set_draining(layout, node, drain)?)).await?)
            }
            AdminRequest::RemoveNode(node) => {
                let is_up = node == cluster.me
                    || (layout.nodes.contains_key(&node) && cluster.ask(node, PeerTask::Ping).await.is_ok());
                control.nodes.change_layout(|layout| Ok(remove(layout, node, is_up)?)).await?;
            }
            AdminRequest::CheckTags { name, check } => {
                return self.set_tag_check(&name, check, &progress).await;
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

    async fn tenants(&self, layout: &Layout, progress: &Progress) -> Outcome<Vec<TenantInfo>> {
        let (control, lost, mut infos) = (
            &self.cluster.control,
            super::status::lost_by_tenant(&self.reports(layout, progress).await),
            Vec::new(),
        );
        for tenant in self.cluster.present_tenants().await? {
            infos.push(TenantInfo {
                enrolled: tenant.owner.is_some(),
                used_bytes: control.batches.used_bytes(tenant.id).await?,
                commit: control.heads.tip(tenant.id).await?.number,
                lost_blocks: lost.get(&tenant.id).copied().unwrap_or(0),
                quota_bytes: tenant.quota_bytes,
                params: tenant.params,
                name: tenant.name.clone(),
            });
        }
        Ok(infos)
    }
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
        AdminRequest::RemoveTenant(name) => tracing::info!(tenant = name, "removing a tenant"),
        AdminRequest::AddNode { zone, .. } => tracing::info!(zone, "making a ticket for a node"),
        AdminRequest::DrainNode { node, drain } => tracing::info!(node = node.0, drain, "draining a node"),
        AdminRequest::RemoveNode(node) => tracing::info!(node = node.0, "removing a node"),
        AdminRequest::CheckTags { name, check } => {
            tracing::info!(tenant = name, check, "setting the check of tags")
        }
        AdminRequest::Export(from) if from.is_empty() => tracing::info!("exporting the control plane"),
        _ => {}
    }
}

type Decided = Result<(), surety_protocol::Refusal>;

fn unknown(node: NodeId) -> surety_protocol::Refusal {
    Code::Invalid.because(format!("there is no {node}; see `surety admin node list`"))
}

fn set_draining(layout: &mut Layout, node: NodeId, drain: bool) -> Decided {
    layout.nodes.get_mut(&node).ok_or_else(|| unknown(node))?.draining = drain;
    let (left, replicas) = (layout.nodes.values().filter(|member| !member.draining).count(), layout.replicas);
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
        let next = format!("run `surety admin node drain {}`, and wait until it has none", node.0);
        return Err(
            Code::Invalid.because(format!("{node} is up and has {} shards; {next}", layout.load(node)))
        );
    }
    let only = || Code::Invalid.because(format!("{node} has the only replica of a shard; bring it back"));
    layout.remove(node).then_some(()).ok_or_else(only)
}
