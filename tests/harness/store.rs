//! A real S3 server on loopback, with the bucket `vaults`. Its objects are looked at with rclone.

use std::net::TcpStream;

use tempfile::TempDir;

use super::etcd::free_address;
use super::{Device, Process, Run, wait_until};

pub const ACCESS_KEY: &str = "GK0123456789abcdef01234567";
pub const SECRET_KEY: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2";

pub struct Store {
    pub address: String,
    operator: Device,
    _server: Process,
    _dir: TempDir,
}

impl Store {
    pub fn garage() -> Self {
        let dir = super::in_memory();
        let operator = Device::alone(&dir).with_env("GARAGE_CONFIG_FILE", "garage.toml");
        let [address, rpc] = [free_address(), free_address()];
        let settings = format!(
            "metadata_dir = 'meta'\ndata_dir = 'data'\nreplication_factor = 1\nrpc_bind_addr = '{rpc}'\n\
             rpc_public_addr = '{rpc}'\nrpc_secret = '{SECRET_KEY}'\n\
             [s3_api]\ns3_region = 'us-east-1'\napi_bind_addr = '{address}'\n"
        );
        operator.write("garage.toml", settings.as_bytes());
        let store = Self::start(dir, operator, address, "garage server");
        wait_until("Garage answers", || store.operator.try_shell("garage status").code == 0);
        store.operator.shell(&format!(
            "garage layout assign --zone here --capacity 10G $(garage node id --quiet | cut -d@ -f1)
             garage layout apply --version 1
             garage key import --yes {ACCESS_KEY} {SECRET_KEY}
             garage bucket create vaults
             garage bucket allow --read --write vaults --key {ACCESS_KEY}"
        ));
        store
    }

    pub fn minio() -> Self {
        let dir = TempDir::new().unwrap();
        let mut operator = Device::alone(&dir)
            .with_env("MINIO_ROOT_USER", ACCESS_KEY)
            .with_env("MINIO_ROOT_PASSWORD", SECRET_KEY);
        operator.env.extend(
            ["MINIO_UPDATE", "MINIO_CALLHOME_ENABLE", "MINIO_BROWSER"].map(|name| (name, "off".into())),
        );
        let address = free_address();
        let line = format!("minio server --quiet --certs-dir certs --address {address} data");
        let store = Self::start(dir, operator.with_env("HOME", "."), address, &line);
        wait_until("MinIO has made a bucket", || store.rclone("mkdir s3:vaults", b"").code == 0);
        store
    }

    fn start(dir: TempDir, operator: Device, address: String, line: &str) -> Self {
        let server = Process::start(operator.wrapped("sh", "-c").arg(format!("exec {line} >log 2>&1")));
        wait_until("the store listens; `ops/test` installs it", || TcpStream::connect(&address).is_ok());
        Self { address, operator, _server: server, _dir: dir }
    }

    /// `device`, with the keys of this store, which it reaches at `address`.
    pub fn admit_at(&self, device: &Device, address: &str) -> Device {
        let device =
            device.with_env("AWS_ACCESS_KEY_ID", ACCESS_KEY).with_env("AWS_SECRET_ACCESS_KEY", SECRET_KEY);
        device.with_env("AWS_ENDPOINT_URL", &format!("http://{address}")).with_env("AWS_REGION", "us-east-1")
    }

    pub fn admit(&self, device: &Device) -> Device {
        self.admit_at(device, &self.address)
    }

    /// Only Garage has this.
    pub fn set_quota(&self, size: &str) {
        self.operator.shell(&format!("garage bucket set-quotas vaults --max-size {size}"));
    }

    fn rclone(&self, line: &str, input: &[u8]) -> Run {
        let mut command = self.operator.wrapped("rclone", &format!("--config /dev/null --retries 1 {line}"));
        command.envs([
            ("RCLONE_CONFIG_S3_TYPE", "s3"),
            ("RCLONE_CONFIG_S3_PROVIDER", "Other"),
            ("RCLONE_CONFIG_S3_REGION", "us-east-1"),
            ("RCLONE_CONFIG_S3_ENDPOINT", &format!("http://{}", self.address)),
            ("RCLONE_CONFIG_S3_ACCESS_KEY_ID", ACCESS_KEY),
            ("RCLONE_CONFIG_S3_SECRET_ACCESS_KEY", SECRET_KEY),
        ]);
        self.operator.write("input", input);
        Process::start(&mut command).finish()
    }

    /// The size and key of each object under `prefix`, the largest first.
    pub fn objects(&self, prefix: &str) -> Vec<(u64, String)> {
        let listed = self
            .rclone(&format!("lsf -R --fast-list --files-only --format sp s3:vaults/{prefix}"), b"")
            .exits(0)
            .text();
        let parse = |(size, key): (&str, &str)| (size.parse().unwrap(), format!("{prefix}/{key}"));
        let mut objects = Vec::from_iter(listed.lines().map(|line| parse(line.split_once(';').unwrap())));
        objects.sort_by(|a, b| b.cmp(a));
        objects
    }

    pub fn bytes(&self, prefix: &str) -> u64 {
        self.objects(prefix).iter().map(|(size, _)| size).sum()
    }

    pub fn alter(&self, key: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.rclone(&format!("cat s3:vaults/{key}"), b"").exits(0).stdout;
        change(&mut bytes);
        self.rclone(&format!("copyto --s3-no-check-bucket --ignore-times input s3:vaults/{key}"), &bytes)
            .exits(0);
    }

    pub fn delete(&self, key: &str) {
        self.rclone(&format!("deletefile s3:vaults/{key}"), b"").exits(0);
    }

    /// Makes an object of each file under `folder`.
    pub fn fill_from(&self, folder: &std::path::Path) {
        self.rclone(&format!("copy --s3-no-check-bucket {} s3:vaults", folder.display()), b"").exits(0);
    }

    /// Puts `count` objects that are none of Surety's under `prefix`.
    pub fn litter(&self, prefix: &str, count: usize) {
        (0..count).for_each(|number| self.operator.write(format!("litter/{number}"), b"x"));
        self.rclone(
            &format!("copy --s3-no-check-bucket --no-check-dest --transfers 16 litter s3:vaults/{prefix}"),
            b"",
        )
        .exits(0);
    }
}
