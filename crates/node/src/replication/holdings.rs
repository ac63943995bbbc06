//! Telling another node what a replica has. That may take pages.

use surety_protocol::peer::{NodeId, PartitionId, PeerReply, PeerTask, ReplicaOp};
use surety_sketch::{BlockId, RangeTree};

use crate::error::{Fault, Outcome};
use crate::membership::Peers;

/// Two lists of these, at 31 bytes for a range, make 12 MiB of a message's 16.
pub(super) const PAGE_RANGES: usize = 200_000;

pub(super) fn page(holdings: (RangeTree, RangeTree), from: BlockId, ranges_max: usize) -> PeerReply {
    let sets = <[RangeTree; 2]>::from(holdings).map(|set| set.take_from(from, u64::MAX));
    let next = sets.iter().filter_map(|set| Some(set.ranges().nth(ranges_max)?.first())).min();
    let [readable, deleted] = sets.map(|set| match next {
        Some(next) => set.difference(&set.take_from(next, u64::MAX)),
        None => set,
    });
    PeerReply::Holdings { readable, deleted, next }
}

pub(super) async fn join_pages<Page: Future<Output = Outcome<PeerReply>>>(
    ask: impl Fn(BlockId) -> Page,
) -> Outcome<(RangeTree, RangeTree)> {
    let mut all_readable = RangeTree::new();
    let mut all_deleted = RangeTree::new();
    let mut from = BlockId::FIRST;
    loop {
        let PeerReply::Holdings { readable, deleted, next } = ask(from).await? else {
            return Err(Fault::Unexpected);
        };
        all_readable.add(&readable);
        all_deleted.add(&deleted);
        match next {
            None => return Ok((all_readable, all_deleted)),
            Some(next) if next > from => from = next,
            Some(_) => return Err(Fault::Unexpected),
        }
    }
}

/// The blocks that another node can give, and its tombstones.
pub(super) async fn holdings_of(
    peers: &Peers,
    node: NodeId,
    id: PartitionId,
) -> Outcome<(RangeTree, RangeTree)> {
    join_pages(|from| peers.ask(node, PeerTask::Replica(id, ReplicaOp::Holdings(from)))).await
}

#[cfg(test)]
mod tests {
    use surety_sketch::BatchId;

    use super::*;

    #[tokio::test]
    async fn pages_of_any_size_keep_to_it_and_join_up() {
        let batch = |n: u8| BatchId::from_bytes([n; 20]);
        let readable = RangeTree::from_iter((0..9).map(|n| batch(n * 3).blocks(2..9)));
        let deleted =
            RangeTree::from_iter((0..20).flat_map(|n| [0..2, 9..12].map(|run| batch(n).blocks(run))));
        for ranges_max in [1, 2, 7, 40, 41] {
            let ask = |from| {
                let reply = page((readable.clone(), deleted.clone()), from, ranges_max);
                assert!(
                    matches!(&reply, PeerReply::Holdings { deleted, .. } if deleted.range_count() <= ranges_max)
                );
                std::future::ready(Ok(reply))
            };
            assert_eq!(join_pages(ask).await.unwrap(), (readable.clone(), deleted.clone()));
        }
    }
}
