//! What an operator can choose.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use surety_bucket::BucketUrl;
use surety_control::Kv;
use surety_env::{Bucket, Disk};
use surety_transport::Transport;

use crate::{EtcdSettings, NodeError};

/// A cluster begins with at most this many, since one byte of an id picks a tenant's first. It can grow past them.
const SHARDS_MAX: u32 = 256;
const DISKS_MAX: usize = 64;
const CENTURY_SECONDS: u64 = 36_525 * 24 * 3600;

/// The schedule of scrubs. One that an operator asks for keeps to none of this.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Scrubbing {
    /// The time from the end of one to the start of the next.
    pub interval: Duration,
    /// The most that one reads.
    pub bytes_per_second: u64,
    /// The minutes of the day, in UTC, from which and until which one may run.
    pub window: Option<(u16, u16)>,
    /// Whether they are held where they are.
    pub paused: bool,
    /// With a bucket: the most that one scrub reads, and an audit unless it is told otherwise.
    pub budget_bytes: u64,
}

impl Scrubbing {
    pub(crate) fn allows(&self, unix_seconds: u64) -> bool {
        let minute = (unix_seconds / 60 % (24 * 60)) as u16;
        let is_inside = |(from, until): (u16, u16)| match from < until {
            true => (from..until).contains(&minute),
            false => !(until..from).contains(&minute),
        };
        !self.paused && self.window.is_none_or(is_inside)
    }
}

/// What a node runs on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Platform {
    /// What its data folder is on.
    pub disk: Arc<dyn Disk>,
    /// How it is reached, and reaches other nodes.
    pub transport: Arc<dyn Transport>,
    /// A control plane to use wherever the settings or a ticket name an etcd.
    pub control: Option<Arc<dyn Kv>>,
    /// A bucket to use wherever the settings or the data folder name one.
    pub bucket: Option<Arc<dyn Bucket>>,
}

impl Platform {
    /// With the control plane that the settings name.
    pub fn new(disk: Arc<dyn Disk>, transport: Arc<dyn Transport>) -> Self {
        Self { disk, transport, control: None, bucket: None }
    }
}

/// A node's settings.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The data folder.
    pub data: PathBuf,
    /// More of them, each on a disk of its own.
    pub more_data: Vec<PathBuf>,
    /// The bucket that a new node keeps its blocks in. The data folder remembers it.
    pub blocks: Option<BucketUrl>,
    /// For a node that lives only as long as one command. It starts quickly, and has no scheduled scrubs or inventories.
    pub is_short_lived: bool,
    /// Whether to set the folder up if it is empty.
    pub init: bool,
    /// Where to take clients' connections, as `HOST:PORT`.
    pub listen: String,
    /// Where to serve the status page, `/ready` and `/metrics`.
    pub http: String,
    /// Where clients and other nodes reach it. If there are none, they follow from `listen`.
    pub advertise: Vec<String>,
    /// How many shards a new cluster gets.
    pub shards: u32,
    /// When and how fast blocks are checked.
    pub scrubbing: Scrubbing,
    /// The time between comparisons of the catalogs with the folders.
    pub inventory_interval: Duration,
    /// The same with a bucket, where each costs requests.
    pub bucket_inventory_interval: Duration,
    /// How long an upload that is not renewed is safe from a prune.
    pub upload_lease: Duration,
    /// The cluster's etcd. With no endpoints the node uses those of last time, or has its own control plane.
    pub etcd: EtcdSettings,
    /// The file with the ticket by which an empty folder joins a cluster.
    pub join: Option<PathBuf>,
    /// How many replicas each shard should have, at least. A new cluster on etcd gets 3.
    pub replicas: Option<u32>,
    /// The node's zone.
    pub zone: Option<String>,
    /// What the node's share of the replicas is in proportion to, and the most that its shards may take. A new node
    /// takes the size of its disk.
    pub capacity_bytes: Option<u64>,
    /// How long another node may be down before its shards are copied elsewhere.
    pub down_after: Duration,
    /// The most that the node copies from others in the background.
    pub move_bytes_per_second: u64,
    /// How long the node's certificate lasts. It is renewed long before.
    pub certificate_lifetime: Duration,
    /// How long a node that is stopping waits for the requests under way.
    pub drain_timeout: Duration,
    /// How many heads a vault may have between two prunes.
    pub heads_max: u64,
    /// How many wholly deleted batches of a tenant keep their tombstones on a shard after a prune.
    pub tombstones_kept: usize,
}

impl Settings {
    /// The defaults, for a folder that is already set up.
    pub fn new(data: impl Into<PathBuf>) -> Self {
        Self {
            data: data.into(),
            more_data: Vec::new(),
            blocks: None,
            is_short_lived: false,
            init: false,
            listen: "127.0.0.1:7420".into(),
            http: "127.0.0.1:7421".into(),
            advertise: Vec::new(),
            shards: 8,
            scrubbing: Scrubbing {
                interval: Duration::from_secs(7 * 24 * 3600),
                bytes_per_second: 64 << 20,
                window: None,
                paused: false,
                budget_bytes: 1 << 30,
            },
            inventory_interval: Duration::from_secs(180),
            bucket_inventory_interval: Duration::from_secs(6 * 3600),
            upload_lease: Duration::from_secs(300),
            etcd: EtcdSettings::default(),
            join: None,
            replicas: None,
            zone: None,
            capacity_bytes: None,
            down_after: Duration::from_secs(600),
            move_bytes_per_second: 128 << 20,
            certificate_lifetime: Duration::from_secs(90 * 24 * 3600),
            drain_timeout: Duration::from_secs(20),
            heads_max: 100_000,
            tombstones_kept: 256,
        }
    }

    pub(crate) fn data_folders(&self) -> impl Iterator<Item = &PathBuf> {
        std::iter::once(&self.data).chain(&self.more_data)
    }

    pub(crate) fn has_several_disks(&self) -> bool {
        !self.more_data.is_empty()
    }

    /// Whether an empty folder is to be set up.
    pub(crate) fn may_set_up(&self) -> bool {
        self.init || self.join.is_some()
    }

    /// Checks the values against their limits.
    pub fn check(&self) -> Result<(), NodeError> {
        let is_address = |address: &String| {
            address
                .rsplit_once(':')
                .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        let rules = [
            (
                self.data_folders().all(|data| !data.as_os_str().is_empty()),
                "name the node's data folder with --data DIR",
            ),
            (self.more_data.len() < DISKS_MAX, "a node has at most 64 disks; run a second one for the rest"),
            (
                self.blocks.is_none() || self.more_data.is_empty(),
                "a node that keeps its blocks in a bucket has one data folder; give --data once",
            ),
            (self.scrubbing.budget_bytes >= 1 << 20, "read-budget must be at least 1MiB"),
            (is_address(&self.listen), "listen must be HOST:PORT, such as 0.0.0.0:7420"),
            (is_address(&self.http), "http must be HOST:PORT, such as 127.0.0.1:7421"),
            (
                self.advertise.iter().all(is_address),
                "advertise must be HOST:PORT, such as backup.example.org:7420",
            ),
            ((1..=SHARDS_MAX).contains(&self.shards), "shards must be from 1 to 256"),
            (self.scrubbing.interval.as_secs() > 0, "scrub-interval must be at least 1s"),
            (self.scrubbing.bytes_per_second >= 1 << 20, "scrub-rate must be at least 1MiB"),
            (self.inventory_interval.as_secs() > 0, "inventory-interval must be at least 1s"),
            (self.etcd.quota_bytes != Some(0), "etcd-quota must be more than 0"),
            (self.heads_max >= 16, "heads-max must be at least 16"),
            (self.upload_lease.as_secs() > 0, "upload-lease must be at least 1s"),
            (
                self.replicas.is_none_or(|replicas| (1..=9).contains(&replicas)),
                "replicas must be from 1 to 9",
            ),
            (self.capacity_bytes != Some(0), "capacity must be more than 0; to empty a node, drain it"),
            (self.move_bytes_per_second >= 1 << 20, "move-rate must be at least 1MiB"),
            (
                (3..=CENTURY_SECONDS).contains(&self.certificate_lifetime.as_secs()),
                "certificate-lifetime must be from 3s to 100y",
            ),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err(NodeError::Setting(rule)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_may_span_midnight() {
        let open_hours = |window| {
            let scrubbing = Scrubbing { window: Some(window), ..Settings::new("").scrubbing };
            Vec::from_iter((0..24).filter(|hour| scrubbing.allows(86_400 + hour * 3600)))
        };
        assert_eq!(open_hours((60, 180)), [1, 2]);
        assert_eq!(open_hours((22 * 60, 61)), [0, 1, 22, 23]);
    }
}
