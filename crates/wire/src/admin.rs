//! An operator's requests and their replies.

use serde::{Deserialize, Serialize};
use surety_sketch::{Params, ShardId};

use crate::{Credentials, Invite, ScrubReport, token};

/// The content of `admin.key`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AdminKey(pub Credentials);

impl token::Token for AdminKey {
    const KIND: token::Kind = token::Kind::Admin;
}

/// What an operator asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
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
}

/// The state of a cluster.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// Whether there are no `problems`.
    pub healthy: bool,
    /// What is wrong, and what to do about it.
    pub problems: Vec<String>,
    /// How many tenants there are.
    pub tenants: u64,
    /// The room on the node's disk.
    pub free_bytes: u64,
    /// Whether no parity is waiting to be built or reshaped.
    pub settled: bool,
    /// The shards.
    pub shards: Vec<ShardStatus>,
}

/// The state of one shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardStatus {
    /// Which one.
    pub shard: ShardId,
    /// The blocks that it holds.
    pub blocks: u64,
    /// Their size.
    pub bytes: u64,
    /// How many of them are on its lost list.
    pub lost_blocks: u64,
    /// When its last full scrub ended, in seconds since 1970.
    pub scrubbed_at: Option<u64>,
}
