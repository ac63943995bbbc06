//! A cluster of one node, in a scratch folder that is every command's working folder.

use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rustix::process::{Pid, Signal};
use tempfile::TempDir;

use super::{Device, Process, SMALL, etcd, files, page, setting, wait_until};

pub struct Cluster {
    node: Option<Process>,
    options: String,
    host: String,
    pub data: PathBuf,
    pub listen: String,
    pub http: String,
    pub admin: Device,
    _dir: TempDir,
}

impl Cluster {
    pub fn new() -> Self {
        Self::with("")
    }

    pub fn with(options: &str) -> Self {
        let mut cluster = Self::stopped(TempDir::new().unwrap(), options);
        cluster.start();
        cluster
    }

    /// For a test whose outcome depends on which blocks share a cell or a stripe.
    pub fn seeded(options: &str) -> Self {
        let mut cluster = Self::stopped(TempDir::new().unwrap(), options).with_fixed_random();
        cluster.start();
        cluster
    }

    pub fn with_fixed_random(mut self) -> Self {
        self.admin.fixed_random = Some((setting("SURETY_SEED", 1), Arc::default()));
        self
    }

    pub fn stopped(dir: TempDir, options: &str) -> Self {
        let data = dir.path().join("data");
        let admin = Device { admin_key: data.join("admin.key"), ..Device::alone(&dir).named("no-home") };
        Self {
            node: None,
            options: options.into(),
            host: etcd::own_host(),
            data,
            listen: String::new(),
            http: String::new(),
            admin,
            _dir: dir,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.admin.dir.join(name)
    }

    pub fn serve(&self, options: &str) -> Command {
        self.admin.command(&format!(
            "serve --data {} --listen {}:0 --http 127.0.0.1:0 {options}",
            self.data.display(),
            self.host
        ))
    }

    pub fn start(&mut self) {
        let mut command = self.serve(&format!("--init --json {}", self.options));
        let (node, [listen, http]) = Process::serving(&mut command, &self.path("node.log"));
        self.node = Some(node);
        self.listen = listen;
        self.http = http;
    }

    /// What the node has logged, over all of its starts.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("node.log")).unwrap()
    }

    pub fn pid(&self) -> Pid {
        self.node.as_ref().unwrap().pid()
    }

    pub fn signal(&self, signal: Signal) {
        self.node.as_ref().unwrap().signal(signal);
    }

    /// The node's exit code, once it has ended by itself.
    pub fn wait(&mut self) -> Option<i32> {
        self.node.take().unwrap().0.wait().unwrap().code()
    }

    /// `kill -9`.
    pub fn kill(&mut self) {
        self.node = None;
    }

    pub fn restart(&mut self) {
        self.kill();
        self.start();
    }

    /// Runs `work`, and then puts the path `only` in the node's folder back as it was before. An empty
    /// `only` stands for the whole folder.
    pub fn roll_back(&mut self, only: &str, work: impl FnOnce()) {
        self.kill();
        files::copy(&self.data.join(only), &self.path("snapshot"));
        self.start();
        work();
        self.kill();
        files::remove(&self.data.join(only));
        std::fs::rename(self.path("snapshot"), self.data.join(only)).unwrap();
        self.start();
    }

    pub fn tenant(&self, name: &str, options: &str) -> Device {
        self.admin.tenant(name, options)
    }

    /// With small blocks and public tags.
    pub fn public_tenant(&self, name: &str) -> Device {
        self.admin.tenant_with(name, SMALL, "--public-tags")
    }

    /// Waits until the node has no background work left on its sketches.
    pub fn settle(&self) {
        wait_until("the node has settled", || self.admin.ok("admin status")["settled"] == true);
    }

    /// The space that the shards' files take.
    pub fn disk_bytes(&self) -> u64 {
        use std::os::unix::fs::MetadataExt;
        files::under(&self.data.join("shards"))
            .iter()
            .filter_map(|path| path.metadata().ok())
            .map(|file| file.blocks() * 512)
            .sum()
    }

    pub fn page(&self, path: &str) -> String {
        page(&self.http, path)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.kill();
        let log = std::fs::read_to_string(self.path("node.log")).unwrap_or_default();
        if std::thread::panicking() {
            eprintln!("the node's log:\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
