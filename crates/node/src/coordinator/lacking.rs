//! Finding out which live blocks the cluster cannot give, without reading any.

use futures_util::{StreamExt, stream};
use surety_control::{Live, Tenant};
use surety_protocol::peer::{PeerReply, ReplicaOp};
use surety_sketch::{RangeTree, ShardId};

use super::CoordinatorHandle;
use crate::error::Outcome;
use crate::replication::Gather;
use crate::shard::partition_of;

/// The shards that one request asks at once.
const SHARDS_IN_FLIGHT: usize = 32;

/// The live blocks that no replica has offered.
pub(super) struct MissingBlocks {
    /// Every replica says that it cannot give these.
    pub lost: RangeTree,
    /// Only a replica that did not answer may have these.
    pub unreachable: RangeTree,
}

/// For all of a vault. Replicas know its live blocks, so they are sent only the name of its head.
pub(super) async fn lacking(
    coordinator: &CoordinatorHandle,
    tenant: &Tenant,
    live: &Live,
) -> Outcome<MissingBlocks> {
    let doubted_on = async |shard: ShardId| {
        let router = &coordinator.services.replication.router;
        match router.ask_one(partition_of(tenant, shard), ReplicaOp::LackingSince(live.tip)).await {
            Ok(PeerReply::Lacking(ids)) => ids.intersection(&live.ranges),
            // The replica is away, or of a release that does not know the question.
            _ => live.ranges.on_shard(shard),
        }
    };
    let questions = Vec::from_iter(live.ranges.shards().map(doubted_on));
    let mut doubted = RangeTree::new();
    for ids in stream::iter(questions).buffered(SHARDS_IN_FLIGHT).collect::<Vec<_>>().await {
        doubted.add(&ids);
    }
    ask_replicas(coordinator, tenant, &doubted, ReplicaOp::Lacking).await
}

/// For some `live` blocks, after a look at their files.
pub(super) async fn missing(
    coordinator: &CoordinatorHandle,
    tenant: &Tenant,
    live: &RangeTree,
) -> Outcome<MissingBlocks> {
    let first = ask_replicas(coordinator, tenant, live, ReplicaOp::Missing).await?;
    // While a cluster is being upgraded, some replicas know only the older question.
    let second = ask_replicas(coordinator, tenant, &first.unreachable, ReplicaOp::Lacking).await?;
    Ok(MissingBlocks { lost: first.lost.union(&second.lost), unreachable: second.unreachable })
}

async fn ask_replicas(
    coordinator: &CoordinatorHandle,
    tenant: &Tenant,
    ids: &RangeTree,
    question: fn(RangeTree) -> ReplicaOp,
) -> Outcome<MissingBlocks> {
    let ask = async |(shard, ids): (ShardId, RangeTree)| {
        let mut rest = ids.clone();
        let take = |reply, _| {
            let PeerReply::Lacking(ids) = reply else { return None };
            rest.clone_from(&ids);
            Some(ids)
        };
        let gather = Gather::new(partition_of(tenant, shard), ids);
        let outcome = coordinator.services.replication.router.gather(gather, question, take).await;
        outcome.map_err(|_| rest)
    };
    let questions = Vec::from_iter(ids.by_shard().into_iter().map(ask));
    let mut lost = RangeTree::new();
    let mut unreachable = RangeTree::new();
    for answer in stream::iter(questions).buffered(SHARDS_IN_FLIGHT).collect::<Vec<_>>().await {
        match answer {
            Ok(ids) => lost.add(&ids),
            Err(ids) => unreachable.add(&ids),
        }
    }
    if !lost.is_empty() {
        // A prune may have deleted them just now.
        lost = lost.intersection(&coordinator.control().heads.live(tenant.id).await?.ranges);
    }
    Ok(MissingBlocks { lost, unreachable })
}
