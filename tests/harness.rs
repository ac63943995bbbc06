//! A node and its tenants' devices, in a scratch folder that is every command's working folder.

pub mod damage;
pub mod etcd;
pub mod files;
pub mod flaky_proxy;
pub mod fleet;
pub mod gateway;
pub mod liar;
pub mod narrow;
pub mod raw;
pub mod relay;
pub mod small_disk;
pub mod store;
pub mod strace;
pub mod wires;

use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};
use serde_json::Value;
use tempfile::TempDir;

pub const SURETY: &str = env!("CARGO_BIN_EXE_surety");
/// Blocks of 4 KiB, so that a few megabytes are many blocks.
pub const SMALL: &str = "--block-size 4KiB";
pub const SMALL_BLOCK: u64 = 4096;

pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A number from the environment, for longer runs and other seeds.
pub fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}

/// A scratch folder where syncs cost nothing.
pub fn in_memory() -> TempDir {
    TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap()
}

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    /// Starts a server, and returns it with the addresses that it gives for `listen` and `http`.
    pub fn serving(command: &mut Command, log: &Path) -> (Self, [String; 2]) {
        let log = std::fs::File::options().create(true).append(true).open(log).unwrap();
        let mut process = Self(strace::allow(command).stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let line = BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let ready: Value = serde_json::from_str(&line).unwrap();
        (process, ["listen", "http"].map(|field| ready[field].as_str().expect(&line).to_owned()))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.0)
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.pid(), signal).unwrap();
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        let _ = self.0.stdin.as_mut().unwrap().write_all(bytes);
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    pub fn finish(mut self) -> Run {
        drop(self.0.stdin.take());
        let (mut stdout, mut stderr, mut errors) = (Vec::new(), String::new(), self.0.stderr.take().unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| errors.read_to_string(&mut stderr).unwrap());
            self.0.stdout.take().unwrap().read_to_end(&mut stdout).unwrap();
        });
        assert!(!stderr.contains("panicked"), "{stderr}");
        Run { code: self.0.wait().unwrap().code().unwrap_or(-1), stdout, stderr }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

pub struct Run {
    pub code: i32,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Run {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{}\n{:.2000}", self.stderr, String::from_utf8_lossy(&self.stdout));
        self
    }

    /// Checks that it failed with one message, which has `text` in it.
    #[track_caller]
    pub fn fails(self, code: i32, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no `{text}` in: {}", self.stderr);
        assert_eq!(self.stderr.matches("error:").count(), 1, "{}", self.stderr);
        self.exits(code)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }
}

#[track_caller]
pub fn number(document: &Value, field: &str) -> u64 {
    document[field].as_u64().unwrap_or_else(|| panic!("no {field} in {document}"))
}

/// The `field` of each item of `list`.
pub fn column(list: &Value, field: &str) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    list.as_array().unwrap().iter().map(|item| text(&item[field])).collect()
}

/// Runs commands with one home, and with the admin key.
#[derive(Clone)]
pub struct Device {
    pub dir: PathBuf,
    pub home: PathBuf,
    pub admin_key: PathBuf,
    /// In place of the nodes that its keys name.
    pub node: Option<String>,
    /// The seed of all keys, salts and ids, and how many commands have used it.
    pub fixed_random: Option<(u64, Arc<AtomicU32>)>,
    /// How many tenants have been added. It picks the next one's salt and keys.
    pub tenants_added: Arc<AtomicU32>,
    /// More of the environment.
    pub env: Vec<(&'static str, String)>,
}

impl Device {
    /// One with no cluster and no admin key, whose home is `home`.
    pub fn alone(dir: &TempDir) -> Self {
        let dir = dir.path().to_owned();
        Self {
            home: dir.join("home"),
            admin_key: PathBuf::new(),
            dir,
            node: None,
            fixed_random: None,
            tenants_added: Arc::default(),
            env: Vec::new(),
        }
    }

    /// Makes a vault in the folder `dir`. Its salt and keys follow from the seed.
    pub fn init_local(&self, dir: &str, options: &str) {
        let first_step = Arc::new(AtomicU32::new(2 * self.tenants_added.fetch_add(1, Relaxed)));
        Self { fixed_random: Some((setting("SURETY_SEED", 1), first_step)), ..self.clone() }
            .ok(&format!("init --local {dir} {options}"));
    }

    /// Restores a snapshot into a new folder, and compares it with the tree at `path`. `snapshot` may have options.
    #[track_caller]
    pub fn restores_snapshot(&self, snapshot: &str, path: impl AsRef<Path>) {
        let out = format!("restored-{:x}", rand::random::<u64>());
        self.ok(&format!("restore {snapshot} {out}"));
        files::assert_same(&self.dir.join(path), &self.dir.join(&out));
        files::remove(&self.dir.join(out));
    }

    pub fn named(&self, name: impl AsRef<Path>) -> Self {
        Self { home: self.dir.join(name), ..self.clone() }
    }

    pub fn with_env(&self, name: &'static str, value: &str) -> Self {
        let mut device = self.clone();
        device.env.push((name, value.to_owned()));
        device
    }

    /// The same device with its clock off by `offset`, as faketime writes that.
    pub fn with_clock(&self, offset: &str) -> Self {
        let library = self.shell("faketime -f +0 printenv LD_PRELOAD");
        let device = self.with_env("LD_PRELOAD", library.trim()).with_env("FAKETIME", offset);
        device.with_env("DONT_FAKE_MONOTONIC", "1").with_env("NO_FAKE_STAT", "1")
    }

    /// Runs a script, in which `surety` is the binary.
    pub fn try_shell(&self, script: &str) -> Run {
        let script = format!("PATH=$(dirname {SURETY}):$PATH:/usr/sbin; {script}");
        Process::start(self.wrapped("bash", "-eo pipefail -c").arg(script)).finish()
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.try_shell(script).exits(0).text()
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        self.wrapped(SURETY, line)
    }

    pub fn wrapped(&self, program: impl AsRef<std::ffi::OsStr>, line: &str) -> Command {
        let mut command = Command::new(program);
        command.args(line.split_whitespace()).current_dir(&self.dir).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap()).env("SURETY_TIMEOUT", "60s");
        command.env("SURETY_HOME", &self.home);
        command
            .envs(Some(("SURETY_ADMIN_KEY", &self.admin_key)).filter(|(_, key)| !key.as_os_str().is_empty()));
        command.envs(self.node.iter().map(|node| ("SURETY_NODE", node)));
        command.envs(self.env.iter().cloned());
        if let Some((seed, commands)) = &self.fixed_random {
            command.env("SURETY_FIXED_RANDOM", format!("{seed}:{}", commands.fetch_add(1, Relaxed)));
        }
        command
    }

    pub fn start(&self, line: &str) -> Process {
        Process::start(&mut self.command(line))
    }

    pub fn run(&self, line: &str) -> Run {
        self.start(line).finish()
    }

    /// Runs a command that permissions apply to, even as root.
    pub fn unprivileged(&self, line: &str) -> Run {
        if !rustix::process::geteuid().is_root() {
            return self.run(line);
        }
        let mut command = self.wrapped("setpriv", "--bounding-set=-all --inh-caps=-all");
        Process::start(command.arg(SURETY).args(line.split(' '))).finish()
    }

    /// Runs a command that must succeed, and returns its document.
    #[track_caller]
    pub fn ok(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).exits(0).json()
    }

    #[track_caller]
    pub fn fed(&self, line: &str, input: &[u8]) -> Value {
        let mut process = self.start(&format!("{line} --json"));
        process.feed(input);
        process.finish().exits(0).json()
    }

    /// Stores `bytes` under `name`, and returns the commit.
    #[track_caller]
    pub fn put(&self, name: &str, bytes: &[u8]) -> u64 {
        number(&self.fed(&format!("put - {name}"), bytes), "commit")
    }

    /// `what` is a name and any options.
    #[track_caller]
    pub fn holds(&self, what: &str, bytes: &[u8]) {
        assert!(self.run(&format!("get {what} -")).exits(0).stdout == bytes, "{what} is not as expected");
    }

    /// Restores `name` into a new folder, and compares it with the tree at `path`.
    #[track_caller]
    pub fn restores(&self, name: &str, path: impl AsRef<Path>) {
        let out = format!("restored-{:x}", rand::random::<u64>());
        self.ok(&format!("get {name} {out}"));
        files::assert_same(&self.dir.join(path), &self.dir.join(&out));
        files::remove(&self.dir.join(out));
    }

    #[track_caller]
    pub fn audits(&self, status: &str) -> Value {
        let report = self
            .run("audit --json")
            .exits(if ["intact", "repaired"].contains(&status) { 0 } else { 4 })
            .json();
        assert_eq!(report["status"], status, "{report}");
        report
    }

    /// The problems that `admin status` names, as one text.
    pub fn problems(&self) -> String {
        self.ok("admin status")["problems"].to_string()
    }

    pub fn names(&self) -> Vec<String> {
        column(&self.ok("ls -r")["entries"], "path")
    }

    /// A new tenant's first device, whose home has the tenant's name.
    pub fn tenant(&self, name: &str, options: &str) -> Self {
        self.tenant_with(name, options, "")
    }

    /// `setup` goes to `init`. The salt and the keys, which decide where files are cut, follow from the seed.
    pub fn tenant_with(&self, name: &str, options: &str, setup: &str) -> Self {
        let first_step = Arc::new(AtomicU32::new(2 * self.tenants_added.fetch_add(1, Relaxed)));
        let fixed_random = self.fixed_random.clone().or(Some((setting("SURETY_SEED", 1), first_step)));
        let seeded = Self { fixed_random, ..self.named(name) };
        self.write(
            format!("{name}.invite"),
            &seeded.run(&format!("admin tenant add {name} {options}")).exits(0).stdout,
        );
        seeded.ok(&format!("init --invite {name}.invite {setup}"));
        self.named(name)
    }

    /// Another device of the same vault. Its kit is `<name>.kit`.
    pub fn invite(&self, name: &str, role: &str) -> Self {
        self.write(format!("{name}.kit"), &self.run(&format!("key export --role {role}")).exits(0).stdout);
        let device = self.named(name);
        device.ok(&format!("init --recover {name}.kit"));
        device
    }

    pub fn write(&self, path: impl AsRef<Path>, bytes: &[u8]) {
        let path = self.dir.join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
}

/// For a harness that works beside a test's own thread.
pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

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
        let (path, data) = (dir.path().to_owned(), dir.path().join("data"));
        let admin = Device {
            home: path.join("no-home"),
            admin_key: data.join("admin.key"),
            dir: path,
            node: None,
            fixed_random: None,
            tenants_added: Arc::default(),
            env: Vec::new(),
        };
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
        let (node, addresses) = Process::serving(&mut command, &self.path("node.log"));
        (self.node, [self.listen, self.http]) = (Some(node), addresses);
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

    /// Runs `work`, and then puts the node's folder back as it was before.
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

    pub fn settle(&self) {
        wait_until("the parity is at rest", || self.admin.ok("admin status")["settled"] == true);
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

pub fn page(address: &str, path: &str) -> String {
    let (mut stream, mut page) = (std::net::TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    page
}

/// The sum of the samples whose lines have all of `parts`.
pub fn metric(address: &str, parts: &[&str]) -> f64 {
    let page = page(address, "/metrics");
    let lines =
        page.lines().filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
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
