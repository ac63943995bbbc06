//! What the tests share: real nodes and devices, and the faults that are done to them.

mod cluster;
pub mod damage;
mod device;
pub mod etcd;
pub mod files;
pub mod flaky_proxy;
pub mod fleet;
pub mod gateway;
pub mod liar;
pub mod narrow;
mod process;
pub mod raw;
pub mod relay;
pub mod small_disk;
pub mod store;
pub mod strace;
pub mod wires;

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use serde_json::Value;
use tempfile::TempDir;

pub use self::cluster::Cluster;
pub use self::device::Device;
pub use self::process::{Process, Run};

pub const SURETY: &str = env!("CARGO_BIN_EXE_surety");
/// Blocks of 4 KiB, so that a few megabytes are many blocks.
pub const SMALL: &str = "--block-size 4KiB";
pub const SMALL_BLOCK: u64 = 4096;

/// How long a test waits for a condition. It is generous, because many tests share a busy machine.
const WAIT_MAX: Duration = Duration::from_secs(120);

/// Polls `holds` until it is true. `what` names the condition if the wait times out.
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + WAIT_MAX;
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

#[track_caller]
pub fn number(document: &Value, field: &str) -> u64 {
    document[field].as_u64().unwrap_or_else(|| panic!("no {field} in {document}"))
}

/// The `field` of each item of `list`.
pub fn column(list: &Value, field: &str) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    list.as_array().unwrap().iter().map(|item| text(&item[field])).collect()
}

/// A runtime with a thread of its own, so that its tasks go on while the test blocks on a command.
pub fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

/// The whole response to an HTTP GET, with its status line and headers.
pub fn page(address: &str, path: &str) -> String {
    let mut stream = std::net::TcpStream::connect(address).unwrap();
    let mut page = String::new();
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    page
}

/// The sum of the samples whose lines have all of `parts`. It is also 0 if there is no such line.
pub fn metric(address: &str, parts: &[&str]) -> f64 {
    let page = page(address, "/metrics");
    let lines =
        page.lines().filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}
