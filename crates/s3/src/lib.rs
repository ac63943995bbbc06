//! A vault over the S3 API. It runs on the tenant's side, and uses nothing but the public SDK.
//!
//! A bucket is a top-level folder, and the key `k` in the bucket `b` is the name `b/k`. A version's id
//! is the number of its commit. A request goes through `server` to `entrance`, which checks its signature. `s3s` parses
//! it, `guard` admits it, and `service` hands it to the module of its kind.

mod access;
mod acl;
mod bucket;
mod buckets;
mod call;
mod checksum;
mod conditions;
mod delete;
mod entrance;
mod expiry;
mod fault;
#[cfg(feature = "fuzzing")]
pub mod fuzzing;
mod guard;
mod intake;
mod lifecycle;
mod listing;
mod lock;
mod memory;
mod multipart;
mod parts;
mod payload;
mod read;
mod receive;
mod rules;
mod server;
mod service;
mod signature;
mod stored;
mod tags;
mod time;
mod upkeep;
mod uploads;
mod versioning;
mod versions;
mod write;
mod xml;

use std::path::PathBuf;
use std::time::Duration;

pub use access::{AccessKey, AccessKeys, Right};
pub use server::{Certificates, Server};
use surety_client::Objects;

/// How to serve.
pub struct Settings {
    /// Where, as `HOST:PORT`.
    pub listen: String,
    /// Where `/metrics` is, if not at `listen`.
    pub http: Option<String>,
    /// Who is let in. It can be changed while the gateway runs.
    pub keys: AccessKeys,
    /// A request to `BUCKET.DOMAIN` is for that bucket.
    pub domains: Vec<String>,
    /// PEM files: the certificate chain, and its private key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// For the bodies of requests and responses.
    pub memory_bytes: u64,
    /// The time between audits. They check every block, unless the node keeps its blocks in a bucket.
    pub audit_interval: Option<Duration>,
    /// The time between prunes.
    pub prune_interval: Option<Duration>,
    /// What they keep. With neither rule, that is every version.
    pub keep: (Option<u64>, Option<Duration>),
}

/// Why the gateway cannot start.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A setting is wrong in itself.
    #[error("{0}")]
    Setting(String),
    /// An address or a file cannot be used.
    #[error("{0}")]
    Unusable(String),
    /// The vault cannot be read.
    #[error(transparent)]
    Vault(#[from] surety_client::Error),
}

/// What every request works with.
#[derive(Clone)]
struct Gateway {
    objects: Objects,
    memory: memory::Memory,
    receiver: receive::Receiver,
    new_lifecycle: std::sync::Arc<tokio::sync::Notify>,
}
