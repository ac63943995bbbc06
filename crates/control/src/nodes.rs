//! Reading and changing the layout: joining, and being alive.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use surety_proof::{PublicKey, SecretKey};
use surety_protocol::Code;
use surety_protocol::peer::NodeId;
use surety_text::NextStep;

use crate::error::{Result, refuse};
use crate::rows::{Attempt, Rows};
use crate::shard_count::ShardCount;
use crate::{Announcements, Cluster, Condition, Layout, Member, Txn, VERSION, check_version};

pub(crate) const LAYOUT_KEY: &str = "layout";
/// A sick or crowded node announces a second name, which starts with one of these.
const SICK: &str = "full-";
const CROWDED: &str = "crowded-";
/// No row has this revision, so a transaction that expects it fails. It is the largest that etcd's `i64` holds.
const IMPOSSIBLE_REVISION: u64 = u64::MAX >> 1;

/// The layout's row, whose revision every request reads. It names its cluster, in case another has been set up
/// in the same etcd, and has the version, in case a later release has migrated the rows.
#[derive(Serialize, Deserialize)]
pub(crate) struct Stamped {
    version: u16,
    cluster: u64,
    pub layout: Layout,
}

impl Stamped {
    pub(crate) fn new(cluster: u64, layout: Layout) -> Self {
        Self { version: if layout.is_version_2 { VERSION } else { 1 }, cluster, layout }
    }
}

/// What an operator has decided about a node that is still to join.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Opening {
    /// Its zone.
    pub zone: Option<String>,
    /// Its capacity.
    pub capacity_bytes: Option<u64>,
}

fn opening_key(ticket: PublicKey) -> String {
    format!("join/{}", ticket.to_hex())
}

/// The layout, tickets for new nodes, and which nodes are alive.
#[derive(Clone, Debug)]
pub struct Nodes {
    rows: Rows,
    cluster: Arc<Cluster>,
    shards: ShardCount,
}

impl Nodes {
    pub(crate) fn new(rows: Rows, cluster: Cluster, shards: ShardCount) -> Self {
        Self { rows, cluster: cluster.into(), shards }
    }

    /// The layout, and its row's revision. A control plane without one has been lost, so nothing
    /// else that it says, or does not say, can be believed.
    pub async fn layout(&self) -> Result<(Layout, u64)> {
        let row = self.rows.kv.get(LAYOUT_KEY).await?;
        let stamped = row.map(|row| check_version(&row).and_then(|()| Ok((row.decode()?, row.revision))));
        match stamped.transpose()? {
            Some((Stamped { cluster, layout, .. }, revision)) if cluster == self.cluster.id => {
                self.shards.note(layout.shards.len());
                Ok((layout, revision))
            }
            _ => refuse(
                Code::Unavailable,
                format!(
                    "the cluster's control plane is gone; its operator must run {} with any node's data folder, \
                 or with an export {}",
                    NextStep::RebuildControl,
                    NextStep::ImportControl
                ),
            ),
        }
    }

    /// The revision of the layout's row, which is 0 if there is none.
    pub async fn layout_revision(&self) -> Result<u64> {
        self.rows.revision(LAYOUT_KEY).await
    }

    /// Waits until the layout's row no longer has this revision.
    pub async fn layout_changed(&self, revision: u64) -> Result<()> {
        self.rows.kv.changed(LAYOUT_KEY, revision).await
    }

    /// Changes the layout, and gives it and its changed placements a new epoch. Returns the result.
    pub async fn change_layout(&self, change: impl Fn(&mut Layout) -> Result<()>) -> Result<Layout> {
        self.change_layout_with(Txn::default(), change).await
    }

    async fn change_layout_with(
        &self,
        also: Txn,
        change: impl Fn(&mut Layout) -> Result<()>,
    ) -> Result<Layout> {
        let attempt = || async {
            let (before, revision) = self.layout().await?;
            let mut layout = before.clone();
            change(&mut layout)?;
            if layout == before {
                return Ok(Attempt::Done(layout));
            }
            if layout.epoch == before.epoch
                && (&layout.nodes, &layout.shards, &layout.keys)
                    != (&before.nodes, &before.shards, &before.keys)
            {
                layout.epoch += 1;
                let moved = layout
                    .shards
                    .iter_mut()
                    .zip(&before.shards)
                    .filter(|(new, old)| (&new.current, &new.next) != (&old.current, &old.next));
                moved.for_each(|(placement, _)| placement.epoch = layout.epoch);
            }
            let stamped = Stamped::new(self.cluster.id, layout.clone());
            Ok(Attempt::Commit(also.clone().expect(LAYOUT_KEY, revision).put(LAYOUT_KEY, &stamped), layout))
        };
        self.rows.compare_and_swap(attempt).await
    }

    /// Lets in one node that shows the secret of `ticket`, as the member with the key `by`.
    pub async fn add_ticket(&self, by: &SecretKey, ticket: PublicKey, opening: &Opening) -> Result<()> {
        self.change_layout(|layout| layout.add_ticket(&self.cluster, by, ticket)).await?;
        self.rows.commit(Txn::default().put(&opening_key(ticket), opening)).await.map(drop)
    }

    /// What a ticket that has not been used is for.
    pub async fn ticket(&self, ticket: PublicKey) -> Result<Option<Opening>> {
        Ok(self.rows.read(&opening_key(ticket)).await?.0)
    }

    /// Spends a ticket on a new member. One that is down and had the same addresses is taken to be the same
    /// machine with a new disk: it is removed, and leaves its zone to the new one.
    pub async fn join(&self, ticket: &SecretKey, member: &Member) -> Result<Layout> {
        let key = opening_key(ticket.public());
        let alive = self.announcements().await?.up;
        let revision = self.rows.kv.get(&key).await?.map_or(IMPOSSIBLE_REVISION, |row| row.revision);
        let spend = Txn::default().expect(&key, revision).remove(&key);
        let add = |layout: &mut Layout| {
            if layout.recovering.is_some() {
                return refuse(
                    Code::Unavailable,
                    "the cluster is being restored; join it once that has ended",
                );
            }
            if layout.node_with(member.key).is_none() {
                let is_former = |(_, old): &(&NodeId, &Member)| {
                    let path = |member: &Member| member.disk.clone().map(|disk| disk.path);
                    old.addresses == member.addresses && (old.disk.is_none() || path(old) == path(member))
                };
                let former = layout.nodes.iter().find(is_former).map(|(id, _)| *id);
                if let Some(former) = former.filter(|former| alive.contains(former)) {
                    return refuse(
                        Code::Unavailable,
                        format!("{former} is up, and has this node's address; stop it, or set --advertise"),
                    );
                }
                let zone = member.zone.clone().or_else(|| layout.nodes.get(&former?)?.zone.clone());
                if let Some(former) = former.filter(|former| !layout.remove(*former)) {
                    let cause = "had this node's address, and has the only replica of a shard";
                    return refuse(
                        Code::Invalid,
                        format!("{former} {cause}; bring it back, or set --advertise"),
                    );
                }
                if !layout.add(Member { zone, ..member.clone() }) {
                    let most = Layout::NODES_MAX;
                    return refuse(
                        Code::Invalid,
                        format!("the cluster has {most} nodes and disks, which is the most; remove one"),
                    );
                }
            }
            Ok(())
        };
        self.change_layout_with(spend, |layout| layout.change_members(&self.cluster, ticket, add)).await
    }

    /// Says that a node is alive for the next `ttl`, and how it is.
    pub async fn announce(&self, node: NodeId, condition: Condition, ttl: Duration) -> Result<()> {
        match condition {
            Condition::Well => {}
            Condition::Crowded => self.rows.kv.announce(&format!("{CROWDED}{}", node.0), ttl).await?,
            Condition::Sick => self.rows.kv.announce(&format!("{SICK}{}", node.0), ttl).await?,
        }
        self.rows.kv.announce(&node.0.to_string(), ttl).await
    }

    /// What the nodes have announced.
    pub async fn announcements(&self) -> Result<Announcements> {
        let names = self.rows.kv.announced().await?;
        let nodes = |prefix: &str| {
            names.iter().filter_map(|name| name.strip_prefix(prefix)?.parse().ok()).map(NodeId).collect()
        };
        Ok(Announcements { up: nodes(""), sick: nodes(SICK), crowded: nodes(CROWDED) })
    }
}
