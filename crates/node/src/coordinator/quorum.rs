//! Counting what a shard's replicas have said to one write.

use std::collections::{BTreeMap, BTreeSet};

use surety_control::Placement;
use surety_protocol::peer::{NodeId, PeerReply};
use surety_protocol::{Code, Refusal};
use surety_sketch::ShardId;

use crate::error::{Outcome, refuse};

pub(super) struct Votes {
    shard: ShardId,
    pub placement: Placement,
    /// In the order in which they came.
    pub replies: Vec<(NodeId, PeerReply)>,
    refusals: BTreeMap<NodeId, Refusal>,
}

impl Votes {
    pub(super) fn new(shard: ShardId, placement: Placement) -> Self {
        Self { shard, placement, replies: Vec::new(), refusals: BTreeMap::new() }
    }

    pub(super) fn record(&mut self, node: NodeId, answer: Result<PeerReply, Refusal>) {
        match answer {
            Ok(reply) => self.replies.push((node, reply)),
            Err(refusal) => _ = self.refusals.insert(node, refusal),
        }
    }

    /// The replicas that have done it.
    pub(super) fn succeeded(&self) -> BTreeSet<NodeId> {
        self.replies.iter().map(|(node, _)| *node).collect()
    }

    /// The replicas that have said nothing yet.
    pub(super) fn silent(&self) -> BTreeSet<NodeId> {
        let mut nodes = &self.placement.nodes() - &self.succeeded();
        nodes.retain(|node| !self.refusals.contains_key(node));
        nodes
    }

    /// Whether a majority has done it. While the shard moves, that takes a majority of the old replicas
    /// and a majority of the new.
    pub(super) fn has_quorum(&self) -> bool {
        self.placement.is_quorum(&self.succeeded())
    }

    pub(super) fn has_refusal(&self, code: Code) -> bool {
        self.refusals.values().any(|refusal| refusal.code == code)
    }

    /// The replies, if they are a majority.
    ///
    /// Otherwise the error is "unavailable", which clients try again, as long as the replicas that could not
    /// be reached might have made a majority. Only if they could not is another replica's refusal passed on.
    pub(super) fn require_quorum(self) -> Outcome<Vec<PeerReply>> {
        if self.has_quorum() {
            return Ok(self.replies.into_iter().map(|(_, reply)| reply).collect());
        }
        let (unreachable, firm): (Vec<_>, Vec<_>) =
            self.refusals.iter().partition(|(_, refusal)| refusal.code == Code::Unavailable);
        let mut possible = self.succeeded();
        possible.extend(unreachable.iter().map(|(node, _)| **node));
        if let Some((_, refusal)) = firm.first().filter(|_| !self.placement.is_quorum(&possible)) {
            return Err((*refusal).clone().into());
        }
        let causes =
            Vec::from_iter(self.refusals.values().map(|refusal| refusal.message.as_str())).join("; ");
        refuse(
            Code::Unavailable,
            format!("shard {} has no majority of its replicas ({causes}); try again later", self.shard),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DONE: Option<Code> = None;
    const AWAY: Option<Code> = Some(Code::Unavailable);
    const FULL: Option<Code> = Some(Code::Full);

    fn nodes(ids: &[u32]) -> BTreeSet<NodeId> {
        ids.iter().copied().map(NodeId).collect()
    }

    /// Nodes 1, 2 and so on give these answers.
    fn votes(current: &[u32], next: Option<&[u32]>, answers: &[Option<Code>]) -> Votes {
        let placement = Placement { current: nodes(current), next: next.map(nodes), ..Placement::default() };
        let mut votes = Votes::new(ShardId(0), placement);
        for (node, answer) in (1..).map(NodeId).zip(answers) {
            votes.record(node, answer.map_or(Ok(PeerReply::Done), |code| Err(code.because("no"))));
        }
        votes
    }

    fn verdict(votes: Votes) -> Option<Code> {
        votes.require_quorum().err().map(|fault| fault.into_refusal().code)
    }

    #[test]
    fn two_of_three_are_enough_and_half_is_not() {
        assert_eq!(verdict(votes(&[1, 2, 3], None, &[DONE, FULL, DONE])), DONE);
        assert_eq!(verdict(votes(&[1, 2, 3], None, &[DONE, AWAY, AWAY])), AWAY);
        assert_eq!(verdict(votes(&[1, 2], None, &[DONE, AWAY])), AWAY);
    }

    #[test]
    fn a_refusal_is_final_only_if_no_unreachable_replica_could_have_made_up_for_it() {
        assert_eq!(verdict(votes(&[1, 2, 3], None, &[DONE, FULL, AWAY])), AWAY);
        assert_eq!(verdict(votes(&[1, 2, 3], None, &[FULL, FULL, AWAY])), FULL);
        assert_eq!(verdict(votes(&[1, 2, 3], None, &[DONE, FULL, FULL])), FULL);
    }

    #[test]
    fn a_moving_shard_needs_a_majority_of_the_old_replicas_and_of_the_new() {
        let moving = |answers| verdict(votes(&[1, 2, 3], Some(&[2, 3, 4]), answers));
        assert_eq!(moving(&[DONE, DONE, AWAY, AWAY]), AWAY);
        assert_eq!(moving(&[AWAY, AWAY, DONE, DONE]), AWAY);
        assert_eq!(moving(&[AWAY, DONE, DONE, AWAY]), DONE);
    }

    #[test]
    fn a_replica_is_silent_until_it_has_succeeded_or_refused() {
        assert_eq!(votes(&[1, 2, 3], Some(&[2, 3, 4]), &[DONE, FULL]).silent(), nodes(&[3, 4]));
    }
}
