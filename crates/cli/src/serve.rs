//! `surety serve`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use surety_disk::RealDisk;
use surety_node::{Node, NodeError, Settings};

use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::{config, parse, until_signal};

#[derive(clap::Args)]
pub struct Serve {
    /// The node's data folder
    #[arg(long, value_name = "DIR", required_unless_present = "config")]
    data: Option<PathBuf>,
    /// Set the folder up if it is empty
    #[arg(long)]
    init: bool,
    /// Where clients connect, over UDP [default: 127.0.0.1:7420]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    listen: Option<String>,
    /// Where /ready and /metrics are served [default: 127.0.0.1:7421]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    http: Option<String>,
    /// The address to put in invites, if clients do not reach the node at --listen
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = parse::address)]
    advertise: Vec<String>,
    /// How many shards a new cluster gets [default: 8]
    #[arg(long, value_name = "N")]
    shards: Option<u32>,
    /// The time between scheduled scrubs [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    scrub_interval: Option<Duration>,
    /// The most that a scheduled scrub reads in a second [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    scrub_rate: Option<u64>,
    /// How long a stalled upload is safe from a prune [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    upload_lease: Option<Duration>,
    /// A TOML file with any of these settings; flags come first
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl Serve {
    fn settings(self) -> Outcome<Settings> {
        let mut settings = Settings::new("");
        self.config.iter().try_for_each(|path| config::apply(path, &mut settings))?;
        settings.data = self.data.unwrap_or(settings.data);
        settings.init |= self.init;
        settings.listen = self.listen.unwrap_or(settings.listen);
        settings.http = self.http.unwrap_or(settings.http);
        settings.advertise = if self.advertise.is_empty() { settings.advertise } else { self.advertise };
        settings.shards = self.shards.unwrap_or(settings.shards);
        settings.scrub_interval = self.scrub_interval.unwrap_or(settings.scrub_interval);
        settings.scrub_bytes_per_second = self.scrub_rate.unwrap_or(settings.scrub_bytes_per_second);
        settings.upload_lease = self.upload_lease.unwrap_or(settings.upload_lease);
        Ok(settings)
    }

    pub async fn run(self, console: &mut Console) -> Outcome {
        let node = Node::start(self.settings()?, Arc::new(RealDisk)).map_err(|error| {
            Failure::new(
                if matches!(error, NodeError::Setting(_)) { Exit::Usage } else { Exit::Failed },
                error,
            )
        })?;
        let (listen, http) = (node.addresses().listen, node.addresses().http);
        let serving = async {
            // A node goes on serving whether or not anyone reads this.
            let _ = console.line(format!("listening on {listen}, and on http://{http}"));
            console.fields(json!({ "listen": listen, "http": http }));
            console.document(Ok(()));
            std::future::pending().await
        };
        let stopped: Outcome = until_signal(serving).await;
        drop(node);
        stopped
            .or_else(|failure| if failure.exit == Exit::Interrupted { Ok(Exit::Done) } else { Err(failure) })
    }
}
