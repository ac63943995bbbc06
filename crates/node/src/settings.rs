//! What an operator can choose.

use std::path::PathBuf;
use std::time::Duration;

use crate::NodeError;

const SHARDS_MAX: u32 = 256;

/// A node's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The data folder.
    pub data: PathBuf,
    /// Whether to set the folder up if it is empty.
    pub init: bool,
    /// Where to take clients' connections, as `HOST:PORT`.
    pub listen: String,
    /// Where to serve `/ready` and `/metrics`.
    pub http: String,
    /// The addresses that go into invites. If there are none, they follow from `listen`.
    pub advertise: Vec<String>,
    /// How many shards a new cluster gets.
    pub shards: u32,
    /// The time from the end of one scheduled scrub to the start of the next.
    pub scrub_interval: Duration,
    /// The most that a scheduled scrub reads.
    pub scrub_bytes_per_second: u64,
    /// How long an upload that is not renewed is safe from a prune.
    pub upload_lease: Duration,
}

impl Settings {
    /// The defaults, for a folder that is already set up.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self {
            data: data.into(),
            init: false,
            listen: "127.0.0.1:7420".into(),
            http: "127.0.0.1:7421".into(),
            advertise: Vec::new(),
            shards: 8,
            scrub_interval: Duration::from_secs(7 * 24 * 3600),
            scrub_bytes_per_second: 64 << 20,
            upload_lease: Duration::from_secs(300),
        }
    }

    /// Checks the values against their limits.
    pub fn check(&self) -> Result<(), NodeError> {
        let is_address = |address: &String| {
            address
                .rsplit_once(':')
                .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        let rules = [
            (!self.data.as_os_str().is_empty(), "data must name a folder"),
            (is_address(&self.listen), "listen must be HOST:PORT, such as 0.0.0.0:7420"),
            (is_address(&self.http), "http must be HOST:PORT, such as 127.0.0.1:7421"),
            (
                self.advertise.iter().all(is_address),
                "advertise must be HOST:PORT, such as backup.example.org:7420",
            ),
            ((1..=SHARDS_MAX).contains(&self.shards), "shards must be from 1 to 256"),
            (self.scrub_interval.as_secs() > 0, "scrub-interval must be at least 1s"),
            (self.scrub_bytes_per_second >= 1 << 20, "scrub-rate must be at least 1MiB"),
            (self.upload_lease.as_secs() > 0, "upload-lease must be at least 1s"),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(NodeError::Setting(rule)))
    }
}
