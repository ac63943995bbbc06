//! `surety s3`, and the real clients that talk to it.

use std::process::Command;

use super::files::checkout;
use super::{Device, Process, Run, SURETY, page};

pub const ACCESS_KEY: &str = "access";
pub const SECRET_KEY: &str = "a secret/with+signs";

pub struct Gateway {
    pub process: Process,
    pub url: String,
    pub http: String,
    /// Its clients run with this one's folder and environment.
    pub device: Device,
}

pub fn command(device: &Device, options: &str) -> Command {
    let mut command = device.command(&format!("s3 {options}"));
    command.env("SURETY_S3_ACCESS_KEY", ACCESS_KEY).env("SURETY_S3_SECRET_KEY", SECRET_KEY);
    command
}

impl Gateway {
    pub fn start(device: &Device, options: &str) -> Self {
        let mut command = command(device, &format!("--json --listen 127.0.0.1:0 {options}"));
        let (process, [listen, http]) = Process::serving(&mut command, &device.dir.join("gateway.log"));
        let url = format!("http{}://{listen}", if options.contains("--tls-cert") { "s" } else { "" });
        Self { process, url, http, device: device.clone() }
    }

    /// Writes a new `cert.pem` and `key.pem`.
    pub fn certify(device: &Device) {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1", "localhost"].map(String::from)).unwrap();
        device.write("cert.pem", made.cert.pem().as_bytes());
        device.write("key.pem", made.signing_key.serialize_pem().as_bytes());
    }

    pub fn with_tls(device: &Device, options: &str) -> Self {
        Self::certify(device);
        Self::start(device, &format!("--tls-cert cert.pem --tls-key key.pem {options}"))
    }

    /// A client that knows this gateway and nothing else. To rclone it is `s3:`.
    pub fn client(&self, program: &str, line: &str) -> Command {
        let endpoint = if program == "aws" { format!("--endpoint-url {}", self.url) } else { String::new() };
        let mut command = self.device.wrapped(program, &format!("{endpoint} {line}"));
        command.env("HOME", &self.device.dir).env("SURETY", SURETY).envs([
            ("LC_ALL", "C.UTF-8"),
            ("AWS_ENDPOINT_URL", &self.url),
            ("AWS_ACCESS_KEY_ID", ACCESS_KEY),
            ("AWS_SECRET_ACCESS_KEY", SECRET_KEY),
            ("AWS_DEFAULT_REGION", "us-east-1"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
            ("AWS_MAX_ATTEMPTS", "1"),
            ("RCLONE_CONFIG_S3_TYPE", "s3"),
            ("RCLONE_CONFIG_S3_PROVIDER", "Other"),
            ("RCLONE_CONFIG_S3_ENDPOINT", &self.url),
            ("RCLONE_CONFIG_S3_ACCESS_KEY_ID", ACCESS_KEY),
            ("RCLONE_CONFIG_S3_SECRET_ACCESS_KEY", SECRET_KEY),
            ("RCLONE_RETRIES", "1"),
            ("RESTIC_REPOSITORY", &format!("s3:{}/backups", self.url)),
            ("RESTIC_PASSWORD", "password"),
            ("PYTHONDONTWRITEBYTECODE", "1"),
        ]);
        command.env("PYTHONPATH", checkout().join("tests/s3"));
        command.envs(self.url.starts_with("https").then_some(("AWS_CA_BUNDLE", "cert.pem")));
        command
    }

    #[track_caller]
    pub fn ok(&self, program: &str, line: &str) -> Run {
        Process::start(&mut self.client(program, line)).finish().exits(0)
    }

    /// Runs tests of `tests/s3`, which use boto3.
    #[track_caller]
    pub fn passes(&self, tests: &str) {
        let said = self.ok("python3", &format!("-m unittest {tests}")).stderr;
        assert!(!said.contains("Ran 0 tests") && !said.contains("skipped"), "{said}");
    }

    /// Sends it SIGHUP, and waits until it has said this once more.
    pub fn reload(&self, said: &str) {
        let times =
            || std::fs::read_to_string(self.device.dir.join("gateway.log")).unwrap().matches(said).count();
        let before = times();
        self.process.signal(rustix::process::Signal::HUP);
        super::wait_until(said, || times() > before);
    }

    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let page = page(&self.http, "/metrics");
        page.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).expect(&page)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let log = std::fs::read_to_string(self.device.dir.join("gateway.log")).unwrap_or_default();
        if std::thread::panicking() {
            eprintln!("the gateway's log:\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
