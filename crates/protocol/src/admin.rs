//! An operator's requests and their replies.

use serde::{Deserialize, Serialize};
use surety_proof::{PublicKey, SecretKey};
use surety_sketch::{Params, ShardId, TenantId};

use crate::peer::{NodeId, Repair};
use crate::statement::Subject;
use crate::{Certificate, Credentials, HoldInfo, Invite, Request, ScrubReport, token};

/// The content of `admin.key`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AdminKey(pub Credentials);

impl token::Token for AdminKey {
    const KIND: token::Kind = token::Kind::Admin;
}

/// What lets one node join a cluster, once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct JoinTicket {
    /// The cluster's CA.
    pub authority: Certificate,
    /// What the control plane knows the ticket by.
    pub secret: SecretKey,
    /// Where the cluster's etcd is.
    pub etcd: Vec<String>,
}

impl token::Token for JoinTicket {
    const KIND: token::Kind = token::Kind::Join;
}

/// What an operator asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AdminRequest {
    /// Gives [`AdminReply::Invite`].
    AddTenant {
        /// Its name.
        name: String,
        /// Its block size, δ, β and salt. A request with the same salt is taken as a repetition.
        params: Params,
        /// Its quota.
        quota_bytes: Option<u64>,
    },
    /// Replaces the unused invite of the tenant with this name. Gives [`AdminReply::Invite`].
    Invite(String),
    /// Sets or lifts a quota. Gives [`AdminReply::Done`].
    SetQuota {
        /// The tenant.
        name: String,
        /// Its quota.
        quota_bytes: Option<u64>,
    },
    /// Sets a tenant's hold. Gives [`AdminReply::Done`].
    SetHold {
        /// The tenant.
        name: String,
        /// How long, or 0 for none.
        seconds: u64,
        /// Whether a shorter one counts at once, and not only once the present one has gone by.
        at_once: bool,
    },
    /// Gives [`AdminReply::Keys`].
    Keys,
    /// Lets another operator's key in. Gives [`AdminReply::Certified`].
    AddKey(PublicKey, Option<String>),
    /// Shuts an operator's key out for good. Gives [`AdminReply::Done`].
    RevokeKey(PublicKey),
    /// Gives the cluster a new key of its own. Gives [`AdminReply::Done`].
    RotateKey,
    /// Deletes the tenant with this name and all that it stored. Gives [`AdminReply::Done`].
    RemoveTenant(String),
    /// Gives [`AdminReply::Tenants`].
    Tenants,
    /// Starts a full server audit. Gives [`AdminReply::Scrubbed`] or [`AdminReply::Done`].
    Scrub {
        /// Whether to answer only when it has ended.
        wait: bool,
    },
    /// Gives [`AdminReply::Status`].
    Status,
    /// Gives [`AdminReply::Ticket`].
    AddNode {
        /// Its zone.
        zone: Option<String>,
        /// Its capacity.
        capacity_bytes: Option<u64>,
    },
    /// Starts moving a node's shards away, or stops that. Gives [`AdminReply::Done`].
    DrainNode {
        /// The node.
        node: NodeId,
        /// False to stop.
        drain: bool,
    },
    /// Takes out a node that is drained or down. Gives [`AdminReply::Done`].
    RemoveNode(NodeId),
    /// Adds shards until the cluster has this many. Gives [`AdminReply::Done`].
    GrowShards(u32),
    /// Gives [`AdminReply::Rows`], from this key on.
    Export(String),
    /// Checks a tenant's public tags, and from then on those of every commit; or stops that.
    /// Gives [`AdminReply::Vault`].
    CheckTags {
        /// The tenant.
        name: String,
        /// False to stop.
        check: bool,
    },
    /// Makes a request as a `public` key of a tenant would, if its tags are checked. It gives that request's reply.
    Inspect(TenantId, Box<Request>),
}

/// What an operator is told.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum AdminReply {
    /// It is done, or started.
    Done,
    /// What the tenant passes to `init`.
    Invite(Invite),
    /// All tenants, by name.
    Tenants(Vec<TenantInfo>),
    /// What the audit found.
    Scrubbed(ScrubReport),
    /// The cluster's state.
    Status(Status),
    /// What a new node passes to `serve --join`.
    Ticket(JoinTicket),
    /// A page of the control plane. The last is empty.
    Rows(Vec<(String, serde_bytes::ByteBuf)>),
    /// The cluster's key, and a vault at its newest head.
    Vault(PublicKey, Subject),
    /// The operators' keys.
    Keys(Vec<AdminKeyInfo>),
    /// The TLS certificate for a key.
    Certified(Certificate),
}

/// One operator's key.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AdminKeyInfo {
    /// The key.
    pub key: PublicKey,
    /// What people call it.
    pub label: Option<String>,
    /// When it last made a request, to within a minute.
    pub last_use: Option<u64>,
    /// Whether it has been shut out.
    pub revoked: bool,
}

/// One tenant.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TenantInfo {
    /// Its name.
    pub name: String,
    /// Its block size, δ and β.
    pub params: Params,
    /// Whether its invite has been used.
    pub enrolled: bool,
    /// What counts against its quota.
    pub used_bytes: u64,
    /// Its quota.
    pub quota_bytes: Option<u64>,
    /// The number of its newest head.
    pub commit: u64,
    /// How many of its blocks are on a lost list.
    pub lost_blocks: u64,
    /// Its hold.
    #[serde(default)]
    pub hold: Option<HoldInfo>,
}

/// The state of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Whether there are no `problems`.
    pub healthy: bool,
    /// What is wrong, and what to do about it.
    pub problems: Vec<String>,
    /// What needs an operator and endangers no data, such as a failed disk whose replicas are rebuilt.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The cluster's first key. It signs every receipt.
    pub cluster_key: PublicKey,
    /// Its newest key, if that is not the first. It signs those made from now on too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signing_key: Option<PublicKey>,
    /// How many tenants there are.
    pub tenants: u64,
    /// How many replicas a shard should have.
    pub replicas: u32,
    /// The nodes.
    pub nodes: Vec<NodeStatus>,
    /// The room on the disks of the nodes that answered.
    pub free_bytes: u64,
    /// Whether no parity is waiting to be built or reshaped.
    pub settled: bool,
    /// The shards.
    pub shards: Vec<ShardStatus>,
    /// The latest repairs on the nodes that answered.
    pub repairs: Vec<Repair>,
}

/// The state of one node.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    /// Which one.
    pub node: NodeId,
    /// Where it is reached.
    pub addresses: Vec<String>,
    /// Its zone.
    pub zone: Option<String>,
    /// What its share of the replicas is in proportion to.
    pub capacity_bytes: u64,
    /// Whether its shards are to move away.
    pub draining: bool,
    /// How many shards it has a replica of, or is getting one of.
    pub shards: u64,
    /// The size of its blocks and the room on its disk, if it answered.
    pub bytes: Option<(u64, u64)>,
    /// Its data folder, if it is one of several disks of a machine.
    #[serde(default)]
    pub disk: Option<String>,
}

impl NodeStatus {
    /// `up`, `down`, `draining` or `drained`.
    pub fn state(&self) -> &'static str {
        match (self.bytes, self.draining, self.shards) {
            (None, ..) => "down",
            (Some((0, _)), true, 0) => "drained",
            (_, true, _) => "draining",
            _ => "up",
        }
    }
}

/// The state of one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardStatus {
    /// Which one.
    pub shard: ShardId,
    /// Its replicas.
    pub replicas: Vec<NodeId>,
    /// While it moves: its replicas afterwards.
    pub moving_to: Option<Vec<NodeId>>,
    /// The most blocks that a replica holds.
    pub blocks: u64,
    /// Their size.
    pub bytes: u64,
    /// The most that a replica has on its lost list.
    pub lost_blocks: u64,
    /// When its last full scrub ended, in seconds since 1970.
    pub scrubbed_at: Option<u64>,
    /// While a full scrub is under way: the blocks that the slowest replica has been through.
    pub scrubbed_blocks: Option<u64>,
}
