//! `surety serve`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use surety_bucket::BucketUrl;
use surety_env::RealDisk;
use surety_node::{Node, Platform, Settings, rebuild_from_bucket};
use surety_transport::Quic;
use tokio::signal::unix::SignalKind;

use crate::console::Console;
use crate::etcd::EtcdFlags;
use crate::failure::{Exit, Failure, Outcome};
use crate::{config, log, parse, until_signal};

#[derive(clap::Args)]
pub struct Serve {
    /// A TOML file with any of these settings; flags come first. SIGHUP reads its scrub settings and etcd's credentials again
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Clone, clap::Args)]
struct Flags {
    /// The node's data folder; repeat it for each further disk
    #[arg(long, value_name = "DIR")]
    data: Vec<PathBuf>,
    /// Keep the blocks in this bucket, reached by AWS_ENDPOINT_URL and the other usual variables
    #[arg(long, value_name = "s3://BUCKET/PREFIX")]
    blocks: Option<BucketUrl>,
    /// If the folder is empty, make it again from the bucket of --blocks, and shut the old folder out
    #[arg(long, conflicts_with_all = ["init", "join"])]
    rebuild: bool,
    /// The most that one scrub, or one audit that is not --full, reads from the bucket [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    read_budget: Option<u64>,
    /// Set the folder up, as the first node of a new cluster, if it is empty
    #[arg(long)]
    init: bool,
    /// Where clients connect, over UDP [default: 127.0.0.1:7420]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    listen: Option<String>,
    /// Where the status page, /ready and /metrics are served [default: 127.0.0.1:7421]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    http: Option<String>,
    /// Where clients and other nodes reach this one, if not at --listen
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = parse::address)]
    advertise: Vec<String>,
    /// How many shards a new cluster gets [default: 8, or 4 for each disk]
    #[arg(long, value_name = "N")]
    shards: Option<u32>,
    /// The time between scheduled scrubs [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    scrub_interval: Option<Duration>,
    /// The most that a scheduled scrub reads in a second [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    scrub_rate: Option<u64>,
    /// The hours in which scheduled scrubs run, in UTC, such as 22:00-06:00 [default: all day]
    #[arg(long, value_name = "FROM-UNTIL", value_parser = parse::window)]
    scrub_window: Option<(u16, u16)>,
    /// Hold scheduled scrubs where they are
    #[arg(long)]
    scrub_paused: bool,
    /// The time between looks for files that are gone or cut short [default: 3m; for a bucket 6h]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    inventory_interval: Option<Duration>,
    /// How long a node that is stopping waits for the requests under way [default: 20s]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    drain_timeout: Option<Duration>,
    /// How many commits a vault may make between two prunes [default: 100000]
    #[arg(long, value_name = "N")]
    heads_max: Option<u64>,
    /// How the log is written to standard error [default: text]
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    log_format: Option<log::Format>,
    /// How long a stalled upload is safe from a prune [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    upload_lease: Option<Duration>,
    /// Set the folder up as a further node, with the ticket from `surety admin node add`, if it is empty
    #[arg(long, value_name = "FILE")]
    join: Option<PathBuf>,
    /// How many replicas each shard has [default: 3, or without --etcd one for each disk up to that]
    #[arg(long, value_name = "N")]
    replicas: Option<u32>,
    /// Nodes of one zone are expected to fail together
    #[arg(long)]
    zone: Option<String>,
    /// The most that the node's shards may take; its share of the replicas is in proportion [default: the size of its disk]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    capacity: Option<u64>,
    /// How long another node may be down before its shards are copied elsewhere [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    down_after: Option<Duration>,
    /// The most that the node copies from others in a second, in the background [default: 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    move_rate: Option<u64>,
    /// How long the node's certificate lasts; it is renewed long before [default: 90d]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    certificate_lifetime: Option<Duration>,
    #[command(flatten)]
    etcd_flags: EtcdFlags,
}

impl Flags {
    fn apply(self, mut settings: Settings) -> Outcome<Settings> {
        if let Some((first, others)) = self.data.split_first() {
            settings.data.clone_from(first);
            settings.more_data = others.to_vec();
        }
        settings.blocks = self.blocks.or(settings.blocks);
        settings.init |= self.init;
        settings.listen = self.listen.unwrap_or(settings.listen);
        settings.http = self.http.unwrap_or(settings.http);
        settings.advertise = if self.advertise.is_empty() { settings.advertise } else { self.advertise };
        settings.shards = self.shards.unwrap_or(settings.shards);
        let scrubbing = &mut settings.scrubbing;
        scrubbing.interval = self.scrub_interval.unwrap_or(scrubbing.interval);
        scrubbing.bytes_per_second = self.scrub_rate.unwrap_or(scrubbing.bytes_per_second);
        scrubbing.window = self.scrub_window.or(scrubbing.window);
        scrubbing.paused |= self.scrub_paused;
        scrubbing.budget_bytes = self.read_budget.unwrap_or(scrubbing.budget_bytes);
        settings.bucket_inventory_interval =
            self.inventory_interval.unwrap_or(settings.bucket_inventory_interval);
        settings.inventory_interval = self.inventory_interval.unwrap_or(settings.inventory_interval);
        settings.drain_timeout = self.drain_timeout.unwrap_or(settings.drain_timeout);
        settings.heads_max = self.heads_max.unwrap_or(settings.heads_max);
        settings.upload_lease = self.upload_lease.unwrap_or(settings.upload_lease);
        settings.join = self.join.or(settings.join);
        settings.replicas = self.replicas.or(settings.replicas);
        settings.zone = self.zone.or(settings.zone);
        settings.capacity_bytes = self.capacity.or(settings.capacity_bytes);
        settings.down_after = self.down_after.unwrap_or(settings.down_after);
        settings.move_bytes_per_second = self.move_rate.unwrap_or(settings.move_bytes_per_second);
        settings.certificate_lifetime = self.certificate_lifetime.unwrap_or(settings.certificate_lifetime);
        self.etcd_flags.apply(&mut settings.etcd).map(|()| settings)
    }
}

/// So that each of a node's disks has enough of them to be filled in proportion to its size.
const SHARDS_PER_DISK: u32 = 4;

/// What the flags and the file come to.
struct Merged {
    settings: Settings,
    format: log::Format,
    rebuild: bool,
}

impl Serve {
    fn settings(&self) -> Outcome<Merged> {
        let from_file = self.config.as_deref().map(config::read::<Flags>).transpose()?;
        let mut layers = from_file.into_iter().chain([self.flags.clone()]);
        let format = layers.clone().filter_map(|flags| flags.log_format).next_back().unwrap_or_default();
        let rebuild = layers.clone().any(|flags| flags.rebuild);
        let has_shard_count = layers.clone().any(|flags| flags.shards.is_some());
        let mut settings = layers.try_fold(Settings::new(""), |settings, flags| flags.apply(settings))?;
        if !has_shard_count {
            // A node has at most 64 disks. `check` refuses more, and should name that as the cause.
            let disks = 1 + settings.more_data.len().min(63) as u32;
            settings.shards = settings.shards.max(SHARDS_PER_DISK * disks);
        }
        if rebuild && settings.blocks.is_none() {
            return Err(Failure::new(
                Exit::Usage,
                "--rebuild needs the node's bucket; name it with --blocks",
            ));
        }
        settings.check()?;
        Ok(Merged { settings, format, rebuild })
    }

    pub async fn run(self, console: &mut Console) -> Outcome {
        let Merged { settings, format, rebuild } = self.settings()?;
        log::start_for_node(format);
        let mut running = None;
        let stopped: Outcome = until_signal(async {
            let mut hangups = crate::listen_for(SignalKind::hangup())?;
            if let Some(url) = settings.blocks.as_ref().filter(|_| rebuild) {
                rebuild_from_bucket(
                    &settings.data,
                    url,
                    &Platform::new(Arc::new(RealDisk), Arc::new(Quic)),
                    None,
                )
                .await?;
            }
            let node =
                running.insert(crate::blocking(|| Ok(Node::start(settings, Arc::new(RealDisk))?)).await?);
            let listen = node.addresses().listen;
            let http = node.addresses().http;
            // A node goes on serving whether or not anyone reads this.
            let _ = console.line(format!("listening on {listen}, and on http://{http}"));
            console.fields(json!({ "listen": listen, "http": http }));
            console.document(Ok(()));
            loop {
                hangups.recv().await;
                match self.settings() {
                    Ok(Merged { settings: Settings { scrubbing, etcd, .. }, .. }) => {
                        node.set_etcd_credentials(&etcd);
                        node.set_scrubbing(scrubbing);
                        tracing::info!(paused = scrubbing.paused, "read the scrub settings again");
                    }
                    Err(failure) => {
                        tracing::error!(error = failure.message, "the settings stay as they were")
                    }
                }
            }
        })
        .await;
        drop(running);
        stopped
            .or_else(|failure| if failure.exit == Exit::Interrupted { Ok(Exit::Done) } else { Err(failure) })
    }
}
