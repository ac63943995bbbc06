//! An operator's requests.

use surety_control::Tenant;
use surety_store::Usage;
use surety_wire::admin::{AdminReply, AdminRequest, ShardStatus, Status, TenantInfo};
use surety_wire::{Code, Invite, SecretKey};

use super::Services;
use crate::auditor::{Progress, Scrub, StartScrub};
use crate::error::{Outcome, refuse};

impl Services {
    pub(super) async fn administer(&self, request: AdminRequest, progress: Progress) -> Outcome<AdminReply> {
        let (control, free_bytes) = (&self.control, self.space.check().await?);
        let key = SecretKey::generate();
        Ok(match request {
            AdminRequest::AddTenant { name, params, quota_bytes } => {
                self.invite(&control.add_tenant(&name, params, quota_bytes, key.public()).await?, key)?
            }
            AdminRequest::Invite(name) => {
                self.invite(&control.replace_invite(&name, key.public()).await?, key)?
            }
            AdminRequest::SetQuota { name, quota_bytes } => {
                control.set_quota(&name, quota_bytes).await.map(|_| AdminReply::Done)?
            }
            AdminRequest::RemoveTenant(name) => {
                let tenant = control.remove_tenant(&name).await?;
                self.shards.remove_tenant(&tenant).await?;
                control.forget_tenant(&tenant).await.map(|()| AdminReply::Done)?
            }
            AdminRequest::Tenants => AdminReply::Tenants(self.tenants().await?),
            AdminRequest::Scrub { wait: true } => {
                AdminReply::Scrubbed(self.auditor.send(Scrub(None, progress)).await??)
            }
            AdminRequest::Scrub { wait: false } => {
                self.auditor.send(StartScrub).await.map(|()| AdminReply::Done)?
            }
            AdminRequest::Status => AdminReply::Status(self.status(free_bytes).await?),
            _ => return refuse(Code::Invalid, "this node does not know that request; upgrade it"),
        })
    }

    fn invite(&self, tenant: &Tenant, key: SecretKey) -> Outcome<AdminReply> {
        let credentials = self.control.cluster().authority.client(key, &self.advertised)?;
        Ok(AdminReply::Invite(Invite { credentials, tenant: tenant.id, params: tenant.params }))
    }

    /// Each tenant, what it has on each shard, and whether its trees are at rest.
    async fn census(&self) -> Outcome<Vec<(Tenant, Vec<Usage>, bool)>> {
        let mut census = Vec::new();
        for tenant in self.control.tenants().await?.into_iter().filter(|tenant| !tenant.removed) {
            let (mut usages, mut settled) = (Vec::new(), true);
            for seat in self.shards.seats(&tenant).await? {
                usages.push(seat.shared(|partition| Ok(partition.usage())).await?);
                settled &= seat.is_settled();
            }
            census.push((tenant, usages, settled));
        }
        Ok(census)
    }

    async fn tenants(&self) -> Outcome<Vec<TenantInfo>> {
        let mut infos = Vec::new();
        for (tenant, usages, _) in self.census().await? {
            infos.push(TenantInfo {
                enrolled: tenant.owner.is_some(),
                used_bytes: self.control.used_bytes(tenant.id).await?,
                commit: self.control.tip(tenant.id).await?.number,
                lost_blocks: usages.iter().map(|usage| usage.lost_blocks).sum(),
                quota_bytes: tenant.quota_bytes,
                params: tenant.params,
                name: tenant.name,
            });
        }
        Ok(infos)
    }

    async fn status(&self, free_bytes: u64) -> Outcome<Status> {
        let (census, mut shards, mut problems) = (self.census().await?, Vec::new(), Vec::new());
        for (id, shard) in self.shards.all() {
            let mark = tokio::task::spawn_blocking(move || shard.scrub_mark()).await??;
            let sum = |part: fn(&Usage) -> u64| {
                census.iter().map(|(_, usages, _)| part(&usages[id.0 as usize])).sum()
            };
            shards.push(ShardStatus {
                shard: id,
                blocks: sum(|usage| usage.blocks),
                bytes: sum(|usage| usage.bytes),
                lost_blocks: sum(|usage| usage.lost_blocks),
                scrubbed_at: mark.filter(|mark| mark.passed).map(|mark| mark.finished_at),
            });
        }
        for (tenant, usages, _) in &census {
            if let lost @ 1.. = usages.iter().map(|usage| usage.lost_blocks).sum::<u64>() {
                let next = "run `surety admin scrub --wait`; if they stay lost, ask the tenant to run `surety audit`";
                problems.push(format!("{lost} blocks of tenant {} are damaged: {next}", tenant.name));
            }
        }
        if self.space.is_full(free_bytes) {
            problems.push("the disk is full and uploads are refused: free or add space".to_owned());
        }
        let (tenants, settled) = (census.len() as u64, census.iter().all(|(.., settled)| *settled));
        Ok(Status { healthy: problems.is_empty(), problems, tenants, free_bytes, settled, shards })
    }
}
