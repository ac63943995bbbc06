//! Signing in the cluster's name. A statement can be held against the operator, so a tenant must
//! not be able to get one that admits the loss of a block which it deleted, or has yet to send, or
//! which it sent to two replicas with different bytes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use serde_bytes::ByteBuf;
use surety_control::Placement;
use surety_env::unix_seconds;
use surety_proof::manifest::Manifest;
use surety_proof::{Digest, Seed};
use surety_protocol::peer::{NodeId, PeerReply, ReplicaOp};
use surety_protocol::statement::{Deed, EXHIBIT_BYTES_MAX, Exhibit, Signed, Statement, Subject, Testimony};
use surety_protocol::{Challenge, Code, Reply, Tip};
use surety_sketch::{BatchId, RangeTree};

use super::device::DeviceRequest;
use crate::error::{Fault, Outcome, refuse};
use crate::replication::Gather;

/// For a block's index and a hash, the replicas whose manifests have that hash there.
type HashVotes = BTreeMap<(u32, [u8; 32]), BTreeSet<NodeId>>;

fn outdated<T>() -> Outcome<T> {
    refuse(Code::Conflict, "the cluster signs nothing about blocks or heads that the vault has dropped")
}

impl DeviceRequest {
    pub(super) async fn testify(&self, tip: Tip, challenge: Challenge) -> Outcome<Signed<Testimony>> {
        let (subject, live) = self.subject(tip).await?;
        let seed = challenge.seed;
        let ids = challenge.ids.clone();
        let is_public = challenge.public_tag_bytes.is_some();
        // The tags of other blocks may never have been checked.
        if is_public && !ids.is_subset(&live) {
            return outdated();
        }
        let answer =
            self.coordinator.services.auditor.prove(&self.tenant, challenge, None, &self.progress).await?;
        self.check_owed(&answer.lost, &live).await?;
        let name = self.tenant.name.clone();
        let time = unix_seconds();
        self.sign(&Testimony { subject, name, time, seed, ids, is_public, answer })
    }

    pub(super) async fn exhibit(&self, tip: Tip, seed: Seed, ids: &RangeTree) -> Outcome<Signed<Exhibit>> {
        if ids.len() > u64::from(self.tenant.params.blocks_in(EXHIBIT_BYTES_MAX)) {
            return refuse(Code::Invalid, "ask for at most 4 MiB of blocks at once");
        }
        let (subject, live) = self.subject(tip).await?;
        let mut held = BTreeMap::from_iter(ids.ids().map(|id| (id, ByteBuf::new())));
        for (shard, ids) in ids.by_shard() {
            let take = |reply, _| {
                let PeerReply::Exhibit(damaged, slots) = reply else { return None };
                for (id, bytes) in slots {
                    held.entry(id).and_modify(|known| {
                        if !damaged.contains(id) || bytes.len() > known.len() {
                            *known = bytes;
                        }
                    });
                }
                Some(damaged)
            };
            self.coordinator
                .services
                .replication
                .router
                .gather(Gather::new(self.partition(shard), ids), ReplicaOp::Exhibit, take)
                .await?;
        }
        self.check_owed(ids, &live).await?;
        self.require_agreement(ids).await?;
        self.sign(&Exhibit { subject, seed, held: held.into_iter().collect() })
    }

    pub(super) async fn require_agreement(&self, ids: &RangeTree) -> Outcome<()> {
        for batch in ids.batches() {
            let hash_votes = self.hash_votes(batch, ids.within(batch.whole()).collect()).await?.0;
            let indexes = hash_votes.keys().map(|(index, _)| *index);
            if let Some((index, _)) = indexes.clone().zip(indexes.skip(1)).find(|(one, next)| one == next) {
                let id = batch.block(index);
                return refuse(
                    Code::Invalid,
                    format!(
                        "block {id} was stored with different bytes on two replicas, so the cluster signs nothing about it"
                    ),
                );
            }
        }
        Ok(())
    }

    pub(super) async fn deed(&self, ids: RangeTree) -> Outcome<Reply> {
        let last = ids.select(ids.len().saturating_sub(1));
        let Some(last) =
            last.filter(|id| id.index < self.tenant.params.batch_blocks_max() && ids.batches().count() == 1)
        else {
            return refuse(Code::Invalid, "a deed is for blocks of one batch");
        };
        let batch = last.batch;
        let blocks = last.index + 1;
        let mut manifest = Manifest(vec![Digest::default(); blocks as usize]);
        let (hash_votes, placement) = self.hash_votes(batch, ids).await?;
        for ((index, hash), _) in hash_votes.iter().filter(|(_, nodes)| placement.is_quorum(nodes)) {
            *manifest.0.get_mut(*index as usize).ok_or(Fault::Unexpected)? = Digest(*hash);
        }
        let (manifest, root) = surety_env::spawn_blocking(move || {
            let root = manifest.tree().root();
            (manifest, root)
        })
        .await?;
        Ok(Reply::Deed(self.sign(&Deed { tenant: self.tenant.id, batch, blocks, root })?, manifest))
    }

    /// Asks the replicas for their manifests' hashes of `ids`. A deed needs a majority for each hash. An
    /// exhibit asks a majority too, so at least one replica that it asks has the hash of the deed.
    async fn hash_votes(&self, batch: BatchId, ids: RangeTree) -> Outcome<(HashVotes, Placement)> {
        let votes = self
            .coordinator
            .broadcast(
                &self.arrival.layout,
                self.partition(batch.shard),
                ReplicaOp::Hashes(ids),
                Bytes::new(),
            )
            .await?;
        let mut hash_votes = HashVotes::new();
        let placement = votes.placement.clone();
        for (node, reply) in &votes.replies {
            let PeerReply::Hashes(hashes) = reply else { return Err(Fault::Unexpected) };
            hashes
                .iter()
                .for_each(|(index, hash)| _ = hash_votes.entry((*index, hash.0)).or_default().insert(*node));
        }
        votes.require_quorum().map(|_| (hash_votes, placement))
    }

    fn sign<T: Statement>(&self, statement: &T) -> Outcome<Signed<T>> {
        Ok(self.coordinator.authority()?.attest(statement))
    }

    /// Names the vault and the head that a statement is about. Also returns the blocks that are live now.
    async fn subject(&self, tip: Tip) -> Outcome<(Subject, Arc<RangeTree>)> {
        let control = self.coordinator.control();
        let tenant = &self.tenant;
        let Some(owner) = tenant.owner else { return refuse(Code::Denied, "the vault is not set up") };
        if tip != Tip::default() && control.heads.hash(tenant.id, tip.number).await? != Some(tip.hash) {
            return outdated();
        }
        let subject =
            Subject { tenant: tenant.id, params: tenant.params, owner, tag_key: tenant.tag_key.clone(), tip };
        Ok((subject, control.heads.live(tenant.id).await?.ranges))
    }

    /// Fails unless `ids` were live `before` the work, still are, and were never deleted: an owner
    /// can publish a head that names any blocks.
    async fn check_owed(&self, ids: &RangeTree, before: &RangeTree) -> Outcome<()> {
        if !ids.is_subset(before)
            || !ids.is_subset(&self.coordinator.control().heads.live(self.tenant.id).await?.ranges)
        {
            return outdated();
        }
        for (shard, ids) in ids.by_shard() {
            let votes = self
                .coordinator
                .broadcast(&self.arrival.layout, self.partition(shard), ReplicaOp::Deleted(ids), Bytes::new())
                .await?;
            if !votes
                .require_quorum()?
                .iter()
                .all(|reply| matches!(reply, PeerReply::Lacking(deleted) if deleted.is_empty()))
            {
                return outdated();
            }
        }
        Ok(())
    }
}
