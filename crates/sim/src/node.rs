//! A machine that runs a real node.

use std::cell::Cell;
use std::net::IpAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use surety_env::sim::MemoryBucket;
use surety_node::{Platform, RunningNode, Settings, rebuild_from_bucket};
use surety_protocol::admin::JoinTicket;
use surety_protocol::token::Token;

use crate::control_plane::ControlPlane;
use crate::journal::Journal;
use crate::machine::Machine;
use crate::network::Network;

pub(crate) const DATA: &str = "/data";

pub(crate) fn address_of(host: IpAddr) -> String {
    format!("{host}:7420")
}

pub(crate) struct Node {
    pub machine: Rc<Machine>,
    /// Whether it has ever taken requests, and so is a member.
    pub has_joined: Rc<Cell<bool>>,
    pub bucket: Option<MemoryBucket>,
    settings: Settings,
    network: Arc<Network>,
    control_plane: Arc<ControlPlane>,
    journal: Journal,
}

impl Node {
    /// Without a ticket, it founds a cluster of `shards` shards.
    pub(crate) fn new(
        machine: Rc<Machine>,
        ticket: Option<JoinTicket>,
        shards: u32,
        network: Arc<Network>,
        control_plane: Arc<ControlPlane>,
        journal: Journal,
    ) -> Self {
        let mut settings = Settings::new(DATA);
        settings.listen = address_of(machine.host);
        settings.etcd.endpoints = vec!["memory".into()];
        settings.init = ticket.is_none();
        // A ticket can stand in the place of its file.
        settings.join = ticket.map(|ticket| PathBuf::from(ticket.to_text()));
        settings.shards = shards;
        // Faults last seconds here, so what a real cluster does after minutes or days happens sooner too.
        settings.down_after = Duration::from_secs(4);
        settings.tombstones_kept = 2;
        settings.upload_lease = Duration::from_secs(9);
        settings.inventory_interval = Duration::from_secs(15);
        settings.scrubbing.interval = Duration::from_secs(60);
        settings.bucket_inventory_interval = settings.inventory_interval;
        settings.more_data = machine.further_disks.iter().map(|(dir, _)| dir.clone()).collect();
        Self { machine, has_joined: Rc::default(), bucket: None, settings, network, control_plane, journal }
    }

    pub(crate) fn use_bucket(&mut self, bucket: MemoryBucket) {
        self.settings.blocks = Some("s3://memory".parse().expect("it is a bucket's address"));
        self.bucket = Some(bucket);
    }

    /// It then has a control plane of its own.
    pub(crate) fn leave_etcd_out(&mut self) {
        self.settings.etcd.endpoints.clear();
    }

    /// Starts the node, unless it is running. One that cannot start says why in the journal, and stays down.
    pub(crate) fn start(&self) {
        if self.machine.is_up() {
            return;
        }
        let Machine { host, name, .. } = &*self.machine;
        self.machine.start(|process| {
            let mut platform =
                Platform::new(self.machine.mount(process), self.network.attach(*host, process));
            platform.control =
                (!self.settings.etcd.endpoints.is_empty()).then(|| self.control_plane.attach(*host, process));
            platform.bucket = self.bucket.as_ref().map(|bucket| bucket.connect(Some(process)));
            let settings = self.settings.clone();
            // As with `--rebuild`, which does nothing to a folder that is set up.
            let rebuilt_from = settings.blocks.clone().filter(|_| self.has_joined.get());
            let starting = async move {
                if let Some(url) = rebuilt_from {
                    rebuild_from_bucket(&settings.data, &url, &platform, None).await?;
                }
                RunningNode::start(settings, platform).await
            };
            let has_joined = Rc::clone(&self.has_joined);
            let journal = self.journal.clone();
            let name = name.clone();
            async move {
                match starting.await {
                    Ok(_running) => {
                        has_joined.set(true);
                        journal.note(format_args!("{name} is up"));
                        std::future::pending().await
                    }
                    Err(error) => journal.note(format_args!("{name} does not start: {error}")),
                }
            }
        });
    }
}
