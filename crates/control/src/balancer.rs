//! Choosing the nodes for a shard's replicas: in as many zones as possible, and then in proportion to capacity.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use surety_protocol::peer::NodeId;

use crate::layout::{Member, Placement};

pub(crate) type NodeSet = BTreeSet<NodeId>;

/// Each choice is the replicas that a shard should have after its next move, or `None` if it should stay.
pub(crate) struct Balancer<'a> {
    members: &'a BTreeMap<NodeId, Member>,
    replicas: usize,
    /// For each node, the shards that it has once their moves have ended.
    loads: BTreeMap<NodeId, usize>,
}

impl<'a> Balancer<'a> {
    pub(crate) fn new(members: &'a BTreeMap<NodeId, Member>, replicas: u32, shards: &[Placement]) -> Self {
        let mut balancer = Self { members, replicas: replicas as usize, loads: BTreeMap::new() };
        shards.iter().for_each(|placement| balancer.note_move(&NodeSet::new(), placement.target()));
        balancer
    }

    pub(crate) fn note_move(&mut self, from: &NodeSet, to: &NodeSet) {
        from.difference(to).for_each(|node| *self.loads.entry(*node).or_insert(1) -= 1);
        to.difference(from).for_each(|node| *self.loads.entry(*node).or_default() += 1);
    }

    /// Adds a replica that is missing, or replaces one whose node is `gone` or not `wanted`.
    pub(crate) fn restore(
        &self,
        current: &NodeSet,
        wanted: &NodeSet,
        candidates: &NodeSet,
        gone: &NodeSet,
    ) -> Option<NodeSet> {
        // Nodes that are gone leave together, since a move cannot end while one of them stays.
        let staying = if current.len() < self.replicas || !current.is_disjoint(gone) {
            current - gone
        } else {
            current - &current.difference(wanted).take(1).copied().collect()
        };
        if staying.len() >= self.replicas {
            return None;
        }
        self.best_to_join(&staying, &(candidates - current)).map(|coming| with(&staying, coming))
    }

    /// Replaces the sick nodes together, since a move cannot end while one that stays takes no writes.
    pub(crate) fn relieve(&self, current: &NodeSet, sick: &NodeSet, candidates: &NodeSet) -> Option<NodeSet> {
        let mut next = current.clone();
        for leaving in current.intersection(sick) {
            next =
                self.restore(&next, &without(&next, *leaving), candidates, &NodeSet::new()).unwrap_or(next);
        }
        (next != *current).then_some(next)
    }

    /// Moves one replica, if that adds a zone or makes the nodes' shares fairer.
    pub(crate) fn even_out(&self, current: &NodeSet, candidates: &NodeSet) -> Option<NodeSet> {
        if !current.is_subset(candidates) {
            return None;
        }
        let others = candidates - current;
        let zones = self.zone_count(current);
        let emptiest = others.iter().map(|node| self.fill(*node, 1)).min()?;
        let mut fullest = Vec::from_iter(current.iter().copied());
        fullest.sort_by_key(|node| Reverse(self.fill(*node, 0)));
        // Where the zones cannot get better, only a node that is fuller than the emptiest would be gives a replica up.
        fullest.retain(|leaving| zones < current.len() || emptiest < self.fill(*leaving, 0));
        fullest.into_iter().find_map(|leaving| {
            let staying = without(current, leaving);
            let coming = self.best_to_join(&staying, &others)?;
            let next = with(&staying, coming);
            let is_fairer = self.zone_count(&next) == zones && self.fill(coming, 1) < self.fill(leaving, 0);
            (self.zone_count(&next) > zones || is_fairer).then_some(next)
        })
    }

    fn best_to_join(&self, staying: &NodeSet, candidates: &NodeSet) -> Option<NodeId> {
        let rank = |node: &NodeId| (Reverse(self.zone_count(&with(staying, *node))), self.fill(*node, 1));
        candidates.iter().copied().min_by_key(rank)
    }

    /// The node's replicas for each unit of its capacity, with `more` added, as a fixed-point number.
    fn fill(&self, node: NodeId, more: usize) -> u128 {
        let load = self.loads.get(&node).copied().unwrap_or(0) + more;
        let capacity_bytes = self.members.get(&node).map_or(1, |member| member.capacity_bytes.max(1));
        ((load as u128) << 64) / u128::from(capacity_bytes)
    }

    /// A node without a zone is one of its own.
    fn zone_count(&self, nodes: &NodeSet) -> usize {
        let zone =
            |node: &NodeId| self.members.get(node).and_then(|member| member.zone.as_ref()).ok_or(*node);
        BTreeSet::from_iter(nodes.iter().map(zone)).len()
    }
}

fn with(nodes: &NodeSet, node: NodeId) -> NodeSet {
    nodes | &[node].into()
}

fn without(nodes: &NodeSet, node: NodeId) -> NodeSet {
    nodes - &[node].into()
}
