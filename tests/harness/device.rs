//! A machine that runs the real binary's commands.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::Value;
use tempfile::TempDir;

use super::{Process, Run, SURETY, column, files, number, setting};

/// Runs commands with one home, and with the admin key.
#[derive(Clone)]
pub struct Device {
    pub dir: PathBuf,
    pub home: PathBuf,
    pub admin_key: PathBuf,
    /// The address to connect to, in place of those in its keys.
    pub node: Option<String>,
    /// The seed of all keys, salts and ids, and how many commands have used it.
    pub fixed_random: Option<(u64, Arc<AtomicU32>)>,
    /// How many tenants have been added. It picks the next one's salt and keys.
    pub tenants_added: Arc<AtomicU32>,
    /// Further environment variables for its commands.
    pub env: Vec<(&'static str, String)>,
}

impl Device {
    /// A device with no cluster and no admin key. Its home is the folder `home` in `dir`.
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
        let seeded = Self { fixed_random: Some(self.next_vaults_random()), ..self.clone() };
        seeded.ok(&format!("init --local {dir} {options}"));
    }

    /// The `fixed_random` for setting up one more vault. Each vault gets two steps of the seed, one for
    /// `admin tenant add` and one for `init`.
    fn next_vaults_random(&self) -> (u64, Arc<AtomicU32>) {
        let first_step = 2 * self.tenants_added.fetch_add(1, Relaxed);
        (setting("SURETY_SEED", 1), Arc::new(AtomicU32::new(first_step)))
    }

    /// Restores a snapshot into a new folder, and compares it with the tree at `path`. `snapshot` may have options.
    #[track_caller]
    pub fn restores_snapshot(&self, snapshot: &str, path: impl AsRef<Path>) {
        self.writes_tree(&format!("restore {snapshot}"), path.as_ref());
    }

    /// Runs `line` with a new folder as its last argument, and compares that with the tree at `expected`.
    #[track_caller]
    fn writes_tree(&self, line: &str, expected: &Path) {
        let out = format!("restored-{:x}", rand::random::<u64>());
        self.ok(&format!("{line} {out}"));
        files::assert_same(&self.dir.join(expected), &self.dir.join(&out));
        files::remove(&self.dir.join(out));
    }

    /// The same machine with another home.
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

    /// A command for any `program`, in this device's folder and environment.
    pub fn wrapped(&self, program: impl AsRef<std::ffi::OsStr>, line: &str) -> Command {
        let mut command = Command::new(program);
        command.args(line.split_whitespace()).current_dir(&self.dir).env_clear();
        command.env("PATH", std::env::var_os("PATH").unwrap()).env("SURETY_TIMEOUT", "60s");
        command.env("SURETY_HOME", &self.home);
        if !self.admin_key.as_os_str().is_empty() {
            command.env("SURETY_ADMIN_KEY", &self.admin_key);
        }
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

    /// Like [`Self::ok`], with `input` on the command's standard input.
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

    /// Checks that `get` gives `bytes`. `what` is a name and any options.
    #[track_caller]
    pub fn holds(&self, what: &str, bytes: &[u8]) {
        assert!(self.run(&format!("get {what} -")).exits(0).stdout == bytes, "{what} is not as expected");
    }

    /// Restores `name` into a new folder, and compares it with the tree at `path`.
    #[track_caller]
    pub fn restores(&self, name: &str, path: impl AsRef<Path>) {
        self.writes_tree(&format!("get {name}"), path.as_ref());
    }

    /// Checks that a full audit ends in `status`, with the exit code for it. Returns the report.
    #[track_caller]
    pub fn audits(&self, status: &str) -> Value {
        let code = if ["intact", "repaired"].contains(&status) { 0 } else { 4 };
        let report = self.run("audit --json").exits(code).json();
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
        let own_random = self.next_vaults_random();
        let fixed_random = self.fixed_random.clone().or(Some(own_random));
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
