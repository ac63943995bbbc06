//! A real etcd, on loopback.

use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::{Process, page, wait_until};

pub struct Etcd {
    process: Option<Process>,
    dir: PathBuf,
    options: Vec<String>,
    pub address: String,
}

/// Each server has a loopback address of its own, so no other socket takes its port while it is down.
pub fn own_host() -> String {
    format!("127.{}.{}.{}", rand::random_range(1..250), rand::random::<u8>(), rand::random_range(1..250))
}

pub fn free_address() -> String {
    TcpListener::bind((own_host(), 0)).unwrap().local_addr().unwrap().to_string()
}

impl Etcd {
    pub fn new(dir: &Path) -> Self {
        let etcd = Self::members(dir, 1, "http", "").remove(0);
        etcd.wait_healthy();
        etcd
    }

    /// A cluster of `count`. Relative paths in `options` start at `dir`.
    pub fn members(dir: &Path, count: usize, scheme: &str, options: &str) -> Vec<Self> {
        let peers = Vec::from_iter((0..count).map(|_| format!("http://{}", free_address())));
        let all =
            Vec::from_iter(peers.iter().enumerate().map(|(n, peer)| format!("etcd{n}={peer}"))).join(",");
        let member = |(n, peer): (usize, &String)| {
            let address = free_address();
            let options = format!(
                "--name etcd{n} --listen-client-urls {scheme}://{address} --advertise-client-urls {scheme}://{address} \
                 --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} --initial-cluster {all} {options}"
            );
            let mut member = Self {
                process: None,
                dir: dir.to_owned(),
                options: options.split_whitespace().map(String::from).collect(),
                address,
            };
            member.start();
            member
        };
        peers.iter().enumerate().map(member).collect()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn start(&mut self) {
        let mut command = Command::new("etcd");
        command.args(&self.options).current_dir(&self.dir).stdout(Stdio::null()).stderr(Stdio::null());
        self.process
            .get_or_insert_with(|| Process(command.spawn().expect("etcd is installed by `ops/test`")));
        wait_until("etcd listens", || TcpStream::connect(&self.address).is_ok());
    }

    /// Starts again, with more options.
    pub fn restart_with(&mut self, options: &str) {
        self.kill();
        self.options.extend(options.split_whitespace().map(String::from));
        self.start();
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Starts again with no data.
    pub fn destroy(&mut self) {
        self.kill();
        std::fs::remove_dir_all(self.dir.join(format!("{}.etcd", self.options[1]))).unwrap();
        self.start();
        self.wait_healthy();
    }

    fn wait_healthy(&self) {
        wait_until("etcd has a leader", || page(&self.address, "/health").contains(r#""health":"true""#));
    }
}
