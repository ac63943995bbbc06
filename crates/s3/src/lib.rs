//! A vault over the S3 API. It runs on the tenant's side, and uses nothing but the public SDK.
//!
//! A bucket is a top-level folder, and the key `k` in the bucket `b` is the name `b/k`. A version's id
//! is the number of its commit. A request goes through `server`, `guard` and `s3s`, which checks its
//! signature and parses it, to `service`, which hands it to the module of its kind.

mod buckets;
mod checksum;
mod conditions;
mod fault;
mod guard;
mod intake;
mod listing;
mod memory;
mod multipart;
mod read;
mod receive;
mod server;
mod service;
mod stored;
mod upkeep;
mod uploads;
mod write;

use std::path::PathBuf;
use std::time::Duration;

pub use server::{Certificates, Server};
use surety_client::Objects;

/// How to serve.
pub struct Settings {
    /// Where, as `HOST:PORT`.
    pub listen: String,
    /// Where `/metrics` is, if not at `listen`.
    pub http: Option<String>,
    /// The one access key, and its secret key.
    pub keys: (String, String),
    /// PEM files: the certificate chain, and its private key.
    pub tls: Option<(PathBuf, PathBuf)>,
    /// For the bodies of requests and responses.
    pub memory_bytes: u64,
    /// The time between full audits.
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
}
