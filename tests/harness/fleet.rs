//! Several nodes on one etcd. They are called by their position here, from 0.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;
use surety_protocol::admin::AdminKey;
use surety_protocol::token::Token;
use tempfile::TempDir;

use super::etcd::{Etcd, own_host};
use super::files::{checkout, ending};
use super::wires::Wires;
use super::{Device, Process, SMALL_BLOCK, SURETY, WAIT_MAX, wait_until};

pub struct Member {
    pub process: Option<Process>,
    pub data: PathBuf,
    /// Where others reach it.
    pub address: String,
    pub http: String,
    pub wires: Option<Wires>,
    options: String,
}

pub struct Fleet {
    pub nodes: Vec<Member>,
    pub etcd: Etcd,
    pub admin: Device,
    /// What a node runs when it is next started.
    pub binary: PathBuf,
    options: String,
    wired: bool,
    _dir: TempDir,
}

impl Fleet {
    pub fn new(count: usize, options: &str) -> Self {
        Self::empty(options, false).grown(count)
    }

    /// With `wired`, each node is behind [`Wires`].
    pub fn empty(options: &str, wired: bool) -> Self {
        Self::empty_in(TempDir::new().unwrap(), options, wired)
    }

    pub fn empty_in(dir: TempDir, options: &str, wired: bool) -> Self {
        let admin =
            Device { admin_key: dir.path().join("admin.key"), ..Device::alone(&dir).named("no-home") };
        Self {
            nodes: Vec::new(),
            etcd: Etcd::new(dir.path()),
            admin,
            binary: SURETY.into(),
            options: options.into(),
            wired,
            _dir: dir,
        }
    }

    pub fn grown(mut self, count: usize) -> Self {
        (0..count).for_each(|_| _ = self.add(""));
        self.wait_healthy();
        self
    }

    /// Founds the cluster, or has one more node join it.
    pub fn add(&mut self, ticket_options: &str) -> usize {
        let at = self.nodes.len();
        let options = if at == 0 { "--init".to_owned() } else { self.ticket(ticket_options) };
        self.adopt(self.admin.dir.join(format!("node{at}")), &options)
    }

    /// Has the operator issue a ticket, and returns the option with which a node joins on it.
    pub fn ticket(&self, options: &str) -> String {
        let name = format!("ticket-{:x}", rand::random::<u32>());
        self.admin.write(&name, &self.admin.run(&format!("admin node add {options}")).exits(0).stdout);
        format!("--join {name}")
    }

    /// Starts one more node on the folder `data`, and returns its position.
    pub fn adopt(&mut self, data: PathBuf, options: &str) -> usize {
        self.adopt_at(data, format!("{}:0", own_host()), options)
    }

    pub fn adopt_at(&mut self, data: PathBuf, address: String, options: &str) -> usize {
        let wires = self.wired.then(|| Wires::new(&self.etcd.address));
        self.nodes.push(Member {
            process: None,
            data,
            address,
            http: String::new(),
            wires,
            options: options.into(),
        });
        self.start(self.nodes.len() - 1);
        self.nodes.len() - 1
    }

    /// The command that runs a node. It loads the shipped `three-nodes.toml`, so that file is tested too.
    pub fn serve(&self, at: usize, options: &str) -> Command {
        let node = &self.nodes[at];
        let (listen, links) = match &node.wires {
            Some(wires) => ("127.0.0.1:0", format!("--advertise {} --etcd {}", wires.front, wires.etcd)),
            None => (&node.address[..], format!("--etcd {}", self.etcd.url())),
        };
        let line = format!(
            "serve --json --data {} --listen {listen} --http 127.0.0.1:0 {links} {} {options}",
            node.data.display(),
            self.options
        );
        let mut command = self.admin.wrapped(&self.binary, &line);
        command.arg("--config").arg(checkout().join("cluster-config/three-nodes.toml"));
        command
    }

    pub fn start(&mut self, at: usize) {
        self.start_with(at, &self.nodes[at].options.clone());
    }

    pub fn start_with(&mut self, at: usize, options: &str) {
        let (process, [listen, http]) = Process::serving(&mut self.serve(at, options), &self.log(at));
        let node = &mut self.nodes[at];
        node.http = http;
        node.process = Some(process);
        node.address = match &node.wires {
            Some(wires) => {
                *wires.faults.node.lock().unwrap() = listen.parse().ok();
                wires.front.to_string()
            }
            None => listen,
        };

        // The operator's key lists every node, so that admin commands work whichever is down.
        let mut key = AdminKey::read(&self.admin.admin_key)
            .or_else(|_| AdminKey::read(&self.nodes[0].data.join("admin.key")))
            .unwrap();
        key.0.addresses = self.nodes.iter().map(|node| node.address.clone()).collect();
        self.admin.write("admin.key", key.to_text().as_bytes());
    }

    pub fn pid(&self, at: usize) -> rustix::process::Pid {
        self.nodes[at].process.as_ref().unwrap().pid()
    }

    /// How many shards a node has.
    pub fn load(status: &Value, at: usize) -> u64 {
        status["nodes"][at]["shards"].as_u64().unwrap_or(u64::MAX)
    }

    pub fn kill(&mut self, at: usize) {
        self.nodes[at].process = None;
    }

    /// How many blocks a node has mended from `source` since it started.
    pub fn mended(&self, at: usize, source: &str) -> u64 {
        super::metric(&self.nodes[at].http, &["surety_blocks_mended_total", &format!("source=\"{source}\"")])
            as u64
    }

    pub fn log(&self, at: usize) -> PathBuf {
        self.admin.dir.join(format!("node{at}.log"))
    }

    pub fn tenant(&self, name: &str, options: &str) -> Device {
        self.admin.tenant(name, options)
    }

    /// Waits until `admin status` passes `test`, and returns it.
    #[track_caller]
    pub fn wait_for(&self, test: impl Fn(&Value) -> bool) -> Value {
        let deadline = Instant::now() + WAIT_MAX;
        loop {
            let status = self.admin.run("admin status --json --timeout 5s").json();
            if test(&status) {
                return status;
            }
            assert!(Instant::now() < deadline, "gave up waiting: {status}");
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    #[track_caller]
    pub fn wait_healthy(&self) -> Value {
        self.wait_for(|status| status["healthy"] == true)
    }

    /// Waits until the replicas of a tenant with small blocks are the same.
    pub fn converge(&self) {
        self.wait_healthy();
        wait_until("the replicas are the same", || self.has_converged(SMALL_BLOCK as usize));
    }

    /// The hash of each stored block of `block` bytes, by file and index.
    pub fn blocks(&self, at: usize, block: usize) -> BTreeMap<(PathBuf, usize), blake3::Hash> {
        let (data, mut blocks) = (&self.nodes[at].data, BTreeMap::new());
        for path in ending(data, "blk") {
            let bytes = std::fs::read(&path).unwrap_or_default();
            let stored =
                bytes.chunks(block).enumerate().filter(|(_, record)| record.iter().any(|byte| *byte != 0));
            blocks.extend(stored.map(|(index, record)| {
                ((path.strip_prefix(data).unwrap().to_owned(), index), blake3::hash(record))
            }));
        }
        blocks
    }

    /// Whether each block is on exactly three of the running nodes, and the same on each.
    pub fn has_converged(&self, block: usize) -> bool {
        let mut copies = BTreeMap::<_, Vec<blake3::Hash>>::new();
        for at in (0..self.nodes.len()).filter(|at| self.nodes[*at].process.is_some()) {
            self.blocks(at, block)
                .into_iter()
                .for_each(|(place, hash)| copies.entry(place).or_default().push(hash));
        }
        !copies.is_empty() && copies.values().all(|hashes| hashes[..] == [hashes[0]; 3])
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        for at in 0..self.nodes.len() {
            self.kill(at);
            let log = std::fs::read_to_string(self.log(at)).unwrap_or_default();
            if std::thread::panicking() {
                eprintln!(
                    "the end of the log of node{at}:\n{}",
                    Vec::from_iter(log.lines().rev().take(12)).join("\n")
                );
            } else {
                assert!(!log.contains("panicked"), "{log}");
            }
        }
    }
}
