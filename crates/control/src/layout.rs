//! Which nodes there are, and which of them hold each shard.
//!
//! A shard moves one replica at a time. While it moves, a write needs a majority of both the old
//! and the new replicas, and the move ends only when each of the new ones has said that it holds
//! every live block.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use surety_proof::PublicKey;
use surety_protocol::peer::NodeId;
use surety_sketch::ShardId;

use crate::balancer::{Balancer, NodeSet};
use crate::sealed_keys::SealedKeys;

/// No move for the sake of balance starts while this many shards are moving, or one for every two nodes if that is more.
const MOVES_MAX: usize = 4;

/// One node, or one disk of a node that has several.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Its key.
    pub key: PublicKey,
    /// Where it is reached.
    pub addresses: Vec<String>,
    /// Nodes of one zone are expected to fail together. A node without one is a zone of its own.
    pub zone: Option<String>,
    /// Its share of the replicas is in proportion to this.
    pub capacity_bytes: u64,
    /// Whether its operator has set that, so that it is a limit too.
    #[serde(default)]
    pub is_limited: bool,
    /// Whether its shards are to move away.
    pub draining: bool,
    /// Which disk it is, on a machine with several. Those share their addresses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disk: Option<DiskName>,
}

impl Member {
    /// A node with no address, no zone and the least capacity.
    pub fn new(key: PublicKey) -> Self {
        Self {
            key,
            addresses: Vec::new(),
            zone: None,
            capacity_bytes: 1,
            is_limited: false,
            draining: false,
            disk: None,
        }
    }
}

/// Where one of a machine's disks was last seen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DiskName {
    /// Its data folder.
    pub path: String,
    /// Where its file system was mounted. An empty folder on another one is no replacement: the disk is not mounted.
    pub mount_point: String,
}

/// What a node says of its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// It takes shards.
    Well,
    /// It was full, and has no more room than it had then. It takes only shards that lack a replica.
    Crowded,
    /// It is full, read-only or failing. It takes no shards, and gives up those that others can take.
    Sick,
}

/// What the nodes have said of themselves in the last seconds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Announcements {
    /// Those that are alive.
    pub up: BTreeSet<NodeId>,
    /// Those in [`Condition::Sick`].
    pub sick: BTreeSet<NodeId>,
    /// Those in [`Condition::Crowded`].
    pub crowded: BTreeSet<NodeId>,
}

/// Where one shard is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// The layout's epoch when `current` or `next` last changed.
    pub epoch: u64,
    /// Its replicas.
    pub current: BTreeSet<NodeId>,
    /// While it moves: its replicas afterwards.
    pub next: Option<BTreeSet<NodeId>>,
    /// Those of `next` that have caught up.
    pub ready: BTreeSet<NodeId>,
}

impl Placement {
    /// Every node that takes its writes.
    pub fn nodes(&self) -> BTreeSet<NodeId> {
        &self.current | self.target()
    }

    /// Whether a write that `nodes` have may be acknowledged.
    pub fn is_quorum(&self, nodes: &BTreeSet<NodeId>) -> bool {
        [&self.current, self.target()]
            .iter()
            .all(|replicas| 2 * replicas.intersection(nodes).count() > replicas.len())
    }

    /// Its replicas once any move has ended.
    pub fn target(&self) -> &BTreeSet<NodeId> {
        self.next.as_ref().unwrap_or(&self.current)
    }
}

/// A cluster's nodes and placements.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// Grows with every change of the nodes, the shards or the keys.
    pub epoch: u64,
    /// How many replicas a shard should have.
    pub replicas: u32,
    /// The members.
    pub nodes: BTreeMap<NodeId, Member>,
    /// The number of the node that joined last.
    pub(crate) last_node: u32,
    /// By shard.
    pub shards: Vec<Placement>,
    /// After the control plane was restored: the nodes that have handed their copies of heads back.
    pub recovering: Option<BTreeSet<NodeId>>,
    /// Whether the cluster has anything that release 1 does not know, such as more shards than it began with.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_version_2: bool,
    /// The CA's keys. A cluster of release 1 has none here until its first rotation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) keys: Option<SealedKeys>,
}

impl Layout {
    /// Enough for five on each of 200 nodes. The layout's row then has about 100 KiB.
    pub const SHARDS_MAX: u32 = 1024;

    /// Each disk counts as one.
    pub const NODES_MAX: usize = 256;

    /// The layout of a new cluster, whose first node is node 1.
    pub fn new(first: Member, shards: u32, replicas: u32) -> Self {
        let placement = Placement { current: [NodeId(1)].into(), ..Placement::default() };
        Self { shards: vec![placement; shards as usize], ..Self::without_shards(vec![first], replicas) }
    }

    /// The layout of a new cluster whose first node has several disks. The shards start where they belong.
    pub fn of_disks(disks: Vec<Member>, shards: u32, replicas: u32) -> Self {
        let mut layout = Self::without_shards(disks, replicas);
        layout.grow(shards, &layout.nodes.keys().copied().collect());
        Self { is_version_2: false, ..layout }
    }

    fn without_shards(members: Vec<Member>, replicas: u32) -> Self {
        Self {
            epoch: 1,
            replicas,
            last_node: members.len() as u32,
            nodes: (1..).map(NodeId).zip(members).collect(),
            shards: Vec::new(),
            recovering: None,
            is_version_2: false,
            keys: None,
        }
    }

    /// Takes a member in, unless its key is one's already. Returns false if there is no room for it.
    pub fn add(&mut self, member: Member) -> bool {
        if self.node_with(member.key).is_none() && self.nodes.len() < Self::NODES_MAX {
            self.last_node += 1;
            self.nodes.insert(NodeId(self.last_node), member.clone());
        }
        self.node_with(member.key).is_some()
    }

    /// A member's name in a message.
    pub fn name_of(&self, node: NodeId) -> String {
        match self.nodes.get(&node).and_then(|member| member.disk.as_ref()) {
            Some(disk) => format!("{node} (disk {})", disk.path),
            None => node.to_string(),
        }
    }

    /// Where a shard is, if there is such a shard.
    pub fn placement(&self, shard: ShardId) -> Option<&Placement> {
        self.shards.get(shard.0 as usize)
    }

    /// Whether `node` takes a shard's writes.
    pub fn is_replica(&self, node: NodeId, shard: ShardId) -> bool {
        self.placement(shard)
            .is_some_and(|placement| placement.current.contains(&node) || placement.target().contains(&node))
    }

    /// Where clients can reach the cluster.
    pub fn addresses(&self) -> Vec<String> {
        let mut seen = BTreeSet::new();
        self.nodes
            .values()
            .flat_map(|member| &member.addresses)
            .filter(|address| seen.insert(*address))
            .cloned()
            .collect()
    }

    /// The node with this key.
    pub fn node_with(&self, key: PublicKey) -> Option<NodeId> {
        self.nodes.iter().find(|(_, member)| member.key == key).map(|(id, _)| *id)
    }

    /// Whether a node was a member, and is no longer.
    pub fn has_removed(&self, node: NodeId) -> bool {
        (1..=self.last_node).contains(&node.0) && !self.nodes.contains_key(&node)
    }

    /// How many shards a node takes writes for.
    pub fn load(&self, node: NodeId) -> usize {
        self.shards_of(node).len()
    }

    /// The shards that a node takes writes for.
    pub fn shards_of(&self, node: NodeId) -> Vec<ShardId> {
        (0..self.shards.len() as u32).map(ShardId).filter(|shard| self.is_replica(node, *shard)).collect()
    }

    /// Takes a node out. Returns false, with nothing changed, if it has the only replica of a shard.
    pub fn remove(&mut self, node: NodeId) -> bool {
        if self.shards.iter().any(|placement| placement.current == [node].into()) {
            return false;
        }
        self.nodes.remove(&node);
        for placement in self.shards.iter_mut().filter(|placement| placement.nodes().contains(&node)) {
            placement.current.remove(&node);
            placement.next = None;
            placement.ready.clear();
        }
        self.end_recovery();
        true
    }

    /// Notes that `node` has caught up with a move as of `epoch`, and ends the move if it was the last.
    pub fn mark_ready(&mut self, shard: ShardId, epoch: u64, node: NodeId) {
        let Some(placement) =
            self.shards.get_mut(shard.0 as usize).filter(|placement| placement.epoch == epoch)
        else {
            return;
        };
        placement.ready.extend(placement.next.iter().flat_map(|next| next.get(&node)));
        if let Some(next) = placement.next.take_if(|next| *next == placement.ready) {
            placement.current = next;
            placement.ready.clear();
        }
    }

    /// Notes that `node` has handed its copies back.
    pub fn mark_recovered(&mut self, node: NodeId) {
        self.recovering.iter_mut().for_each(|done| _ = done.insert(node));
        self.end_recovery();
    }

    /// Ends the recovery once every replica has handed its copies back. A majority is not enough: it might
    /// consist of nodes that were away while the shard moved on, and that know only this layout.
    fn end_recovery(&mut self) {
        self.recovering.take_if(|done| self.shards.iter().all(|placement| placement.nodes().is_subset(done)));
    }

    /// Starts moves towards a layout in which each shard has all its replicas, in different zones
    /// as far as there are any, on nodes that are neither draining nor `gone`, in proportion to
    /// their capacities. Nothing moves to a node that is not up, and shards leave those that are sick.
    pub fn plan(&mut self, Announcements { up, sick, crowded }: &Announcements, gone: &BTreeSet<NodeId>) {
        let wanted: BTreeSet<NodeId> = self
            .nodes
            .iter()
            .filter(|(id, member)| !member.draining && !gone.contains(id))
            .map(|(id, _)| *id)
            .collect();
        let open = &wanted - sick;
        let candidates = &open & up;
        let roomy = &candidates - crowded;
        let replicas = self.replicas as usize;
        let is_complete = |current: &BTreeSet<NodeId>| current.len() >= replicas && current.is_disjoint(gone);
        for placement in &mut self.shards {
            let is_futile = |next: &mut BTreeSet<NodeId>| {
                let has_spare = !(&roomy - &placement.current).is_subset(next);
                !(&*next - &placement.current).is_subset(&open)
                    || !next.is_disjoint(gone)
                    || (!next.is_disjoint(sick) && has_spare && is_complete(&placement.current))
            };
            if placement.next.take_if(is_futile).is_some() {
                placement.ready.clear();
            }
        }
        let moves_max = MOVES_MAX.max(self.nodes.len() / 2);
        let mut moves = self.shards.iter().filter(|placement| placement.next.is_some()).count();
        let mut balancer = Balancer::new(&self.nodes, self.replicas, &self.shards);
        // What is missing or unwanted comes before balance.
        for placement in self.shards.iter_mut().filter(|placement| placement.next.is_none()) {
            let current = &placement.current;
            placement.next = (balancer.relieve(current, sick, &roomy).filter(|_| is_complete(current)))
                .or_else(|| balancer.restore(current, &wanted, &roomy, gone))
                .or_else(|| balancer.restore(current, &wanted, &candidates, gone))
                .filter(|next| next.is_disjoint(gone));
            balancer.note_move(current, placement.target());
            moves += usize::from(placement.next.is_some());
        }
        for placement in self.shards.iter_mut().filter(|placement| placement.next.is_none()) {
            if moves >= moves_max {
                break;
            }
            placement.next =
                balancer.even_out(&placement.current, &roomy).filter(|next| next.is_disjoint(gone));
            balancer.note_move(&placement.current, placement.target());
            moves += usize::from(placement.next.is_some());
        }
    }

    /// Adds shards until there are `count`. They are empty, so they start where they belong: on the
    /// emptiest of `nodes`, in different zones.
    pub fn grow(&mut self, count: u32, nodes: &BTreeSet<NodeId>) {
        let mut balancer = Balancer::new(&self.nodes, self.replicas, &self.shards);
        while self.shards.len() < count as usize {
            let mut current = NodeSet::new();
            while let Some(more) = balancer.restore(&current, nodes, nodes, &NodeSet::new()) {
                current = more;
            }
            balancer.note_move(&NodeSet::new(), &current);
            self.shards.push(Placement { current, ..Placement::default() });
            self.is_version_2 = true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cluster(nodes: &[(&str, u64)]) -> Layout {
        let member = |(zone, capacity_bytes): &(&str, u64)| {
            let zone = Some((*zone).to_owned()).filter(|zone| !zone.is_empty());
            Member { zone, capacity_bytes: *capacity_bytes, ..Member::new(PublicKey([0; 32])) }
        };
        Layout {
            nodes: (1..).map(NodeId).zip(nodes.iter().map(member)).collect(),
            ..Layout::new(member(&nodes[0]), 24, 3)
        }
    }

    /// Plans and ends moves until there are none, and returns each node's load.
    fn settle(layout: &mut Layout, gone: &[u32]) -> Vec<usize> {
        let gone: BTreeSet<NodeId> = gone.iter().copied().map(NodeId).collect();
        let up = &layout.nodes.keys().copied().collect::<BTreeSet<_>>() - &gone;
        for _ in 0..200 {
            layout.plan(&Announcements { up: up.clone(), ..Announcements::default() }, &gone);
            if layout.shards.iter().all(|placement| placement.next.is_none()) {
                return layout.nodes.keys().map(|node| layout.load(*node)).collect();
            }
            for (shard, placement) in (0..).map(ShardId).zip(layout.shards.clone()) {
                assert!((placement.target() - &placement.current).len() <= 1);
                up.iter().for_each(|node| layout.mark_ready(shard, placement.epoch, *node));
            }
        }
        panic!("the moves do not end");
    }

    #[test]
    fn replicas_follow_zones_first_and_then_capacities() {
        assert_eq!(settle(&mut cluster(&[("", 1); 2]), &[]), [24, 24]);
        assert_eq!(settle(&mut cluster(&[("", 1); 6]), &[]), [12; 6]);
        assert_eq!(
            settle(&mut cluster(&[("", 2), ("", 1), ("", 1), ("", 1), ("", 1)]), &[]),
            [24, 12, 12, 12, 12]
        );
        assert_eq!(
            settle(&mut cluster(&[("a", 1), ("a", 1), ("a", 2), ("b", 1), ("c", 1)]), &[]),
            [6, 6, 12, 24, 24]
        );
    }

    #[test]
    fn shards_leave_draining_and_gone_nodes_only_for_others() {
        let mut layout = cluster(&[("", 1); 5]);
        settle(&mut layout, &[]);
        layout.nodes.get_mut(&NodeId(1)).unwrap().draining = true;
        assert_eq!(settle(&mut layout, &[]), [0, 18, 18, 18, 18]);
        assert_eq!(settle(&mut layout, &[2]), [0, 0, 24, 24, 24]);
        assert_eq!(settle(&mut layout, &[2, 3]), [0, 0, 24, 24, 24]);
    }

    #[test]
    fn a_move_to_a_node_that_fills_up_is_called_off() {
        let mut layout = cluster(&[("", 1); 2]);
        let mut said = Announcements { up: [NodeId(1), NodeId(2)].into(), ..Announcements::default() };
        layout.plan(&said, &BTreeSet::new());
        assert_eq!(layout.load(NodeId(2)), 24);
        said.sick.insert(NodeId(2));
        layout.plan(&said, &BTreeSet::new());
        assert_eq!(layout.load(NodeId(2)), 0);
    }

    #[test]
    fn sick_nodes_give_way_together_and_only_to_nodes_with_room() {
        let nodes = |ids: &[u32]| ids.iter().copied().map(NodeId).collect::<BTreeSet<_>>();
        let target = |sick: &[u32], crowded: &[u32]| {
            let mut layout = cluster(&[("", 1); 5]);
            layout.shards = vec![Placement { current: nodes(&[1, 2, 3]), ..Placement::default() }];
            let said =
                Announcements { up: nodes(&[1, 2, 3, 4, 5]), sick: nodes(sick), crowded: nodes(crowded) };
            layout.plan(&said, &BTreeSet::new());
            layout.shards[0].target().clone()
        };
        assert_eq!(target(&[1, 2], &[]), nodes(&[3, 4, 5]));
        assert_eq!(target(&[1], &[4]), nodes(&[2, 3, 5]));
        assert_eq!(target(&[1, 5], &[4]), nodes(&[1, 2, 3]));
    }

    #[test]
    fn a_recovery_waits_for_every_replica_until_it_is_removed() {
        let mut layout = cluster(&[("", 1); 3]);
        settle(&mut layout, &[]);
        layout.recovering = Some(BTreeSet::new());
        [1, 2].into_iter().for_each(|node| layout.mark_recovered(NodeId(node)));
        assert!(layout.recovering.is_some());
        assert!(layout.remove(NodeId(3)) && layout.recovering.is_none());
    }

    #[test]
    fn new_shards_start_where_no_move_is_needed_and_give_two_hundred_nodes_equal_shares() {
        let mut layout = cluster(&[("", 1); 200]);
        settle(&mut layout, &[]);
        let old = layout.shards.clone();
        layout.grow(800, &layout.nodes.keys().copied().collect());
        let grown = layout.clone();
        assert_eq!(settle(&mut layout, &[]), [12; 200]);
        assert!(layout == grown && layout.shards[..24] == old);
    }

    #[test]
    fn a_moving_shard_needs_both_majorities() {
        let nodes = |ids: &[u32]| ids.iter().copied().map(NodeId).collect::<BTreeSet<_>>();
        let moving =
            Placement { current: nodes(&[1, 2, 3]), next: Some(nodes(&[2, 3, 4])), ..Placement::default() };
        let verdicts = [&[1, 2][..], &[3, 4], &[2, 3], &[1, 2, 4]].map(|ids| moving.is_quorum(&nodes(ids)));
        assert_eq!(verdicts, [false, false, true, true]);
    }
}
