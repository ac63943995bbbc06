//! A device's requests, and the answers that need no upload.

use std::sync::Arc;

use bytes::Bytes;
use surety_control::Tenant;
use surety_env::unix_seconds;
use surety_proof::PublicKey;
use surety_protocol::peer::{Effort, PartitionId, PeerReply, ReplicaOp};
use surety_protocol::{Code, DATA_BYTES_MAX, Reply, Request, Role, Welcome};
use surety_sketch::{RangeTree, Records, ScopeId, ShardId};
use surety_store::{Sketching, StoreError};

use super::commit::HeadOrigin;
use super::holds::set_hold;
use super::lacking::{MissingBlocks, lacking, missing};
use super::nodes::scrub;
use super::rights::{require_allowed, require_reached};
use super::upload::Attached;
use super::{Arrival, CoordinatorHandle, Services};
use crate::auditor::CellsRequest;
use crate::error::{Outcome, refuse};
use crate::progress::Progress;
use crate::replication::Gather;
use crate::shard::partition_of;

/// The part of the lost list that a greeting carries. An audit gives all of it.
const WELCOME_RANGES_MAX: usize = 16_384;

/// One request of a tenant's device.
pub(super) struct DeviceRequest {
    pub coordinator: Arc<CoordinatorHandle>,
    pub arrival: Arrival,
    pub tenant: Tenant,
    pub key: PublicKey,
    pub role: Role,
    pub scope: ScopeId,
    pub is_recovery: bool,
    pub progress: Progress,
}

impl DeviceRequest {
    pub(super) fn partition(&self, shard: ShardId) -> PartitionId {
        partition_of(&self.tenant, shard)
    }

    pub(super) async fn handle(mut self, request: Request, data: Bytes) -> Outcome<(Reply, Vec<u8>)> {
        // A thief may have used up all room, and the checkpoint of a rewind needs some.
        if self.is_recovery {
            let used_bytes = self.arrival.batches.used_bytes(self.tenant.id).await?;
            self.tenant = self.tenant.with_margin_above(used_bytes);
        }
        let tenant = &self.tenant;
        let control = self.coordinator.control();
        let Services { space, auditor, .. } = &self.coordinator.services;
        require_allowed(self.role, self.scope, &request)?;
        if matches!(
            request,
            Request::OpenBatch { upkeep: true, .. }
                | Request::Swap { .. }
                | Request::Commit { upkeep: true, .. }
                | Request::Sweep(_)
                | Request::AddKey(_)
                | Request::AddKeyAs { .. }
                | Request::Rewind(_)
                | Request::Rotate(_)
                | Request::SetHold(_)
                | Request::RevokeKey(_)
        ) {
            space.make_room().await?;
        }
        let reply = match request {
            Request::Read(ids) => return self.read(&ids).await,
            Request::Missing(ids) => self.missing(&ids).await?,
            Request::Hello => Reply::Welcome(self.welcome().await?),
            Request::Heads(after) => self.heads(after).await?,
            Request::HeldHeads(after) => {
                let (tip, heads) = control.heads.held(tenant.id, after, self.hold_for_a_rewind()?).await?;
                Reply::Heads { tip, heads, addresses: Vec::new(), epoch: tenant.epoch, signing_key: None }
            }
            Request::Keys => Reply::Keys(control.grants.keys_with_use(tenant.id).await?),
            Request::Rotate(rotation) => self.rotate(&rotation).await?,
            Request::Rotations => self.rotations().await?,
            Request::Successors => Reply::Successors(self.coordinator.authority()?.successors()),
            Request::Labels => self.labels().await?,
            Request::AddKey(device) => self.add_key(device, None, false).await?,
            Request::AddKeyAs { device, label, is_recovery } => {
                self.add_key(device, label, is_recovery).await?
            }
            Request::LabelKey(key, label) => {
                control.grants.label_key(tenant.id, key, &label).await?;
                self.mirrored().await?
            }
            Request::RevokeKey(key) => {
                control.grants.revoke_key(tenant.id, self.key, key).await?;
                self.mirrored().await?
            }
            Request::SetHold(seconds) => {
                set_hold(&self.coordinator, tenant.id, seconds, false).await.map(|()| Reply::Done)?
            }
            Request::Rewind(head) => self.rewind(head).await.map(|()| Reply::Done)?,
            Request::OpenBatch { uuid, upkeep } => Reply::Opened(self.open_batch(uuid, upkeep).await?),
            Request::Write { batch, seal } => {
                self.write(batch, seal, Sketching::Now, data).await.map(|()| Reply::Done)?
            }
            Request::SealLazily { batch, blocks } => {
                self.write(batch, Some(blocks), Sketching::Later, data).await.map(|()| Reply::Done)?
            }
            Request::Renew(batches) => Reply::Renewed(self.renew(batches).await?),
            Request::Abandon(batches) => self.abandon(batches).await.map(|()| Reply::Done)?,
            Request::Swap { head, again } => {
                let origin = if again { HeadOrigin::Republished } else { HeadOrigin::New };
                self.commit(head, origin, None).await.map(|()| Reply::Done)?
            }
            Request::Commit { head, upkeep } => self
                .commit(head, HeadOrigin::New, Some(Attached { records: data, upkeep }))
                .await
                .map(|()| Reply::Done)?,
            Request::Sweep(tip) => Reply::Swept(self.sweep(tip).await?),
            Request::Challenge(challenge) => {
                Reply::Answer(auditor.prove(tenant, challenge, None, &self.progress).await?)
            }
            Request::Replicas => {
                let replicas = self
                    .arrival
                    .layout
                    .shards
                    .iter()
                    .map(|placement| Vec::from_iter(placement.current.clone()));
                Reply::Replicas(replicas.collect())
            }
            Request::ChallengeCopy(node, challenge) => {
                Reply::Answer(auditor.prove(tenant, challenge, Some(node), &self.progress).await?)
            }
            Request::Testify(tip, challenge) => Reply::Testimony(self.testify(tip, challenge).await?),
            Request::Exhibit { tip, seed, ids } => Reply::Exhibit(self.exhibit(tip, seed, &ids).await?),
            Request::Deed(ids) => self.deed(ids).await?,
            Request::Cells { ids, cells, from_blocks } => {
                let (missing, cells) = auditor
                    .combine_iblts(tenant, CellsRequest { ids, cells, from_blocks }, &self.progress)
                    .await?;
                Reply::Cells { missing, cells }
            }
            Request::Summaries { ids, turn } => {
                Reply::Summaries(auditor.combine_summaries(tenant, ids, turn).await?)
            }
            Request::Restore => self.restore(&data).await.map(|()| Reply::Done)?,
            Request::Scrub => Reply::Scrubbed(
                scrub(&self.coordinator, &self.arrival.layout, Some(tenant), &self.progress).await?,
            ),
            _ => return refuse(Code::Invalid, "this node does not know that request; upgrade it"),
        };
        Ok((reply, Vec::new()))
    }

    async fn heads(&self, after: u64) -> Outcome<Reply> {
        let (tip, heads) = self.arrival.heads.after(self.tenant.id, after).await?;
        let Services { view, replication, .. } = &self.coordinator.services;
        // Until the bucket has a head, it would be lost with this node's folder, and a device that had built on it would
        // find its vault rolled back. A disk or bucket that takes no writes must still serve restores.
        if view.folder.bucket.is_some()
            && view.folder.etcd.is_empty()
            && !heads.is_empty()
            && !replication.mirror.is_in_bucket(self.tenant.id, tip.number).await
            && let Err(fault) =
                replication.mirror.sync(self.partition(view.control.batches.home_shard(self.tenant.id))).await
            && !fault.is_unwritable()
        {
            return Err(fault);
        }
        let signing_key = self.coordinator.authority()?.signing_key();
        Ok(Reply::Heads {
            tip,
            heads,
            addresses: self.arrival.layout.addresses(),
            epoch: self.tenant.epoch,
            signing_key,
        })
    }

    async fn welcome(&self) -> Outcome<Welcome> {
        let Tenant { id, name, params, quota_bytes, .. } = self.tenant.clone();
        let live = self.arrival.heads.live(id).await?;
        let MissingBlocks { lost, unreachable } = lacking(&self.coordinator, &self.tenant, &live).await?;
        let [lost, unreachable] = [lost, unreachable]
            .map(|ids| ids.reached_by(self.scope).ranges().take(WELCOME_RANGES_MAX).collect());
        let used_bytes = self.arrival.batches.used_bytes(id).await?;
        let lease_seconds = self.coordinator.services.settings.upload_lease.as_secs();
        let Services { view, auditor, .. } = &self.coordinator.services;
        let read_budget_bytes = match view.folder.bucket {
            Some(_) => Some(auditor.schedule().await?.budget_bytes),
            None => None,
        };
        Ok(Welcome {
            name,
            params,
            used_bytes,
            quota_bytes,
            lease_seconds,
            time: unix_seconds(),
            lost,
            unreachable,
            commit_shard: Some(self.coordinator.control().batches.shard_for(&self.tenant, used_bytes)),
            // Release 1 cannot be part of a cluster that has grown.
            takes_large_batches: self.arrival.layout.is_version_2
                || self.arrival.layout.nodes.len() == 1
                || view.folder.etcd.is_empty(),
            read_budget_bytes,
            hold: self.coordinator.control().holds.info(&self.tenant).await?,
        })
    }

    async fn missing(&self, ids: &RangeTree) -> Outcome<Reply> {
        super::upload::bounded(ids.batches().collect())?;
        let live = ids.intersection(&self.arrival.heads.live(self.tenant.id).await?.ranges);
        let MissingBlocks { lost, unreachable } = missing(&self.coordinator, &self.tenant, &live).await?;
        Ok(Reply::Missing { lost, unreachable })
    }

    async fn read(&self, ids: &RangeTree) -> Outcome<(Reply, Vec<u8>)> {
        if ids.len() > u64::from(self.tenant.params.blocks_in(DATA_BYTES_MAX as u64)) {
            return refuse(Code::Invalid, "ask for at most 8 MiB of blocks at once");
        }
        let mut missing = RangeTree::new();
        let mut records = Vec::new();
        for (shard, ids) in ids.by_shard() {
            let take = |reply, bytes: Vec<u8>| {
                if records.is_empty() {
                    records = bytes
                } else {
                    records.extend(bytes)
                }
                if let PeerReply::Lacking(ids) = reply { Some(ids) } else { None }
            };
            let router = &self.coordinator.services.replication.router;
            let gather = Gather::new(self.partition(shard), ids);
            missing.add(&router.gather(gather, |ids| ReplicaOp::Read(ids, Effort::All), take).await?);
        }
        Ok((Reply::Blocks(missing), records))
    }

    /// Only live blocks can be restored, so that restoring is no way round the quota.
    async fn restore(&self, data: &[u8]) -> Outcome<()> {
        let live = self.arrival.heads.live(self.tenant.id).await?.ranges;
        let mut by_shard = std::collections::BTreeMap::<_, Vec<u8>>::new();
        for record in Records::new(&self.tenant.params, data) {
            let record = record.map_err(StoreError::from)?;
            require_reached(self.scope, record.id().batch)?;
            if !live.contains(record.id()) {
                return refuse(Code::BatchGone, format!("block {} is not part of the vault", record.id()));
            }
            by_shard.entry(record.id().batch.shard).or_default().extend_from_slice(record.bytes());
        }
        for (shard, bytes) in by_shard {
            let ids = Records::new(&self.tenant.params, &bytes).flatten().map(|record| record.id()).collect();
            let mut votes = self
                .coordinator
                .broadcast(
                    &self.arrival.layout,
                    self.partition(shard),
                    ReplicaOp::Restore(self.role),
                    bytes.into(),
                )
                .await?;
            if !votes.has_quorum() && !votes.replies.is_empty() {
                // A replica without the manifest takes the word of one that has it.
                let fetch = ReplicaOp::Fetch(ids, votes.succeeded().into_iter().collect());
                votes = self
                    .coordinator
                    .broadcast(&self.arrival.layout, self.partition(shard), fetch, Bytes::new())
                    .await?;
            }
            votes.require_quorum()?;
        }
        Ok(())
    }
}
