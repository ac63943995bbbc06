//! A device's requests: who may make which, and the answers that need no upload.

use surety_control::Tenant;
use surety_sketch::{RangeTree, Records};
use surety_store::{Authority, StoreError};
use surety_wire::frame::DATA_BYTES_MAX;
use surety_wire::{Code, PublicKey, Reply, Request, Role, Welcome, unix_seconds};

use super::Services;
use crate::auditor::{self, Progress, Prove, Scrub};
use crate::error::{Outcome, refuse};

/// The part of the lost list that a greeting carries. An audit gives all of it.
const WELCOME_RANGES_MAX: usize = 16_384;

pub(super) struct Caller<'a> {
    pub services: &'a Services,
    pub tenant: Tenant,
    pub key: PublicKey,
    pub role: Role,
}

fn allows(role: Role, request: &Request) -> bool {
    use Request::*;
    let roles: &[Role] = match request {
        Hello | Heads(_) => &[Role::Owner, Role::Append, Role::Read, Role::Audit],
        Read(_) => &[Role::Owner, Role::Append, Role::Read],
        Challenge(_) | Cells { .. } | Restore | Scrub => &[Role::Owner, Role::Append, Role::Audit],
        OpenBatch { upkeep: false, .. }
        | Write { .. }
        | Renew(_)
        | Abandon(_)
        | Swap { again: false, .. } => &[Role::Owner, Role::Append],
        OpenBatch { .. } | Swap { .. } | Sweep(_) | AddKey(_) | RevokeKey(_) | Keys => &[Role::Owner],
        _ => &[],
    };
    roles.contains(&role)
}

impl Caller<'_> {
    pub(super) async fn handle(
        &self,
        request: Request,
        data: Vec<u8>,
        progress: Progress,
    ) -> Outcome<(Reply, Vec<u8>)> {
        let (Services { control, shards, auditor, space, .. }, tenant) = (self.services, &self.tenant);
        if !allows(self.role, &request) {
            let (role, kind) = (self.role, request.kind());
            return refuse(
                Code::Denied,
                format!("a key with the role {role} may not make the request `{kind}`"),
            );
        }
        if !matches!(request, Request::Hello | Request::Heads(_) | Request::Read(_) | Request::Write { .. }) {
            space.check().await?;
        }
        let reply = match request {
            Request::Read(ids) => return self.read(&ids).await,
            Request::Hello => Reply::Welcome(self.welcome().await?),
            Request::Heads(after) => {
                control.heads(tenant.id, after).await.map(|(tip, heads)| Reply::Heads { tip, heads })?
            }
            Request::Keys => Reply::Keys(control.keys(tenant.id).await?),
            Request::AddKey(device) => {
                control.add_key(tenant.id, &device, unix_seconds()).await?;
                Reply::Certified(control.cluster().authority.certify(device.key)?)
            }
            Request::RevokeKey(key) => control.revoke_key(tenant.id, key).await.map(|()| Reply::Done)?,
            Request::OpenBatch { uuid, upkeep } => Reply::Opened(self.open(uuid, upkeep).await?),
            Request::Write { batch, seal } => self.write(batch, seal, data).await.map(|()| Reply::Done)?,
            Request::Renew(batches) => Reply::Renewed(self.renew(batches).await?),
            Request::Abandon(batches) => self.abandon(batches).await.map(|()| Reply::Done)?,
            Request::Swap { head, again } => self.swap(head, again).await.map(|()| Reply::Done)?,
            Request::Sweep(tip) => Reply::Swept(self.sweep(tip).await?),
            Request::Challenge(challenge) => {
                Reply::Answer(auditor.send(Prove(tenant.clone(), challenge, progress)).await??)
            }
            Request::Cells { ids, cells, from_blocks } => {
                let (missing, cells) = auditor::cells(shards, tenant, &ids, cells, from_blocks).await?;
                Reply::Cells { missing, cells }
            }
            Request::Restore => self.restore(&data).await.map(|()| Reply::Done)?,
            Request::Scrub => Reply::Scrubbed(auditor.send(Scrub(Some(tenant.clone()), progress)).await??),
            _ => return refuse(Code::Invalid, "this node does not know that request; upgrade it"),
        };
        Ok((reply, Vec::new()))
    }

    async fn welcome(&self) -> Outcome<Welcome> {
        let Tenant { id, name, params, quota_bytes, .. } = self.tenant.clone();
        let (Services { control, shards, lease, .. }, mut lost) = (self.services, RangeTree::new());
        for (seat, live) in shards.route(&self.tenant, &control.live(id).await?.ranges).await? {
            let more = seat.shared(move |partition| Ok(partition.unreadable(&live))).await?;
            lost.extend(more.ranges().take(WELCOME_RANGES_MAX.saturating_sub(lost.range_count())));
        }
        if !lost.is_empty() {
            // A prune may have deleted them just now.
            lost = lost.intersection(&control.live(id).await?.ranges);
        }
        let (used_bytes, lease_seconds, time) =
            (control.used_bytes(id).await?, lease.as_secs(), unix_seconds());
        Ok(Welcome { name, params, used_bytes, quota_bytes, lease_seconds, time, lost })
    }

    async fn read(&self, ids: &RangeTree) -> Outcome<(Reply, Vec<u8>)> {
        if ids.len() > u64::from(self.tenant.params.blocks_in(DATA_BYTES_MAX as u64)) {
            return refuse(Code::Invalid, "ask for at most 8 MiB of blocks at once");
        }
        let (mut missing, mut records) = (RangeTree::new(), Vec::new());
        for (seat, part) in self.services.shards.route(&self.tenant, ids).await? {
            let read = || {
                let part = part.clone();
                seat.shared(move |partition| partition.read(&part))
            };
            let (mut bytes, mut failed) = read().await?;
            if !failed.is_empty() {
                // What is intact is served even if the disk has no room to note or mend the rest.
                if let Err(error) = seat.mend(failed, true).await {
                    tracing::warn!(%error, "damaged blocks could not be mended");
                }
                (bytes, failed) = read().await?;
            }
            missing.add(&failed);
            records = if records.is_empty() { bytes } else { [records, bytes].concat() };
        }
        Ok((Reply::Blocks(missing), records))
    }

    /// Only live blocks can be restored, so that restoring is no way round the quota.
    async fn restore(&self, data: &[u8]) -> Outcome<()> {
        let live = self.services.control.live(self.tenant.id).await?.ranges;
        let mut by_shard = std::collections::BTreeMap::<_, Vec<u8>>::new();
        for record in Records::new(&self.tenant.params, data) {
            let record = record.map_err(StoreError::from)?;
            if !live.contains(record.id()) {
                return refuse(Code::BatchGone, format!("block {} is not part of the vault", record.id()));
            }
            by_shard.entry(record.id().batch.shard).or_default().extend_from_slice(record.bytes());
        }
        let authority = if self.role == Role::Owner { Authority::Owner } else { Authority::Delegate };
        for (shard, bytes) in by_shard {
            let seat = self.services.shards.seat(&self.tenant, shard).await?;
            let restored = seat.change(move |partition| partition.restore(&bytes, authority)).await?;
            metrics::counter!("surety_blocks_mended_total", "source" => "client").increment(restored.len());
        }
        Ok(())
    }
}
