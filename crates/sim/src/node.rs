//! A machine that runs a real node.

use std::cell::Cell;
use std::net::IpAddr;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use surety_node::{Platform, RunningNode, Settings};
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
        Self { machine, has_joined: Rc::default(), settings, network, control_plane, journal }
    }

    /// Starts the node, unless it is running. One that cannot start says why in the journal, and stays down.
    pub(crate) fn start(&self) {
        if self.machine.is_up() {
            return;
        }
        let Machine { host, disk, name, .. } = &*self.machine;
        self.machine.start(|process| {
            let mut platform = Platform::new(disk.mount(process), self.network.attach(*host, process));
            platform.control = Some(self.control_plane.attach(*host, process));
            let starting = RunningNode::start(self.settings.clone(), platform);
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
