//! One node with several disks, and no etcd.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::files::{self, noise};
use crate::harness::{Device, Process, SURETY, column, damage, etcd, metric, wait_until};

const FOUR: &str = "--data d1 --data d2 --data d3 --data d4";

struct Machine {
    node: Option<Process>,
    host: String,
    http: String,
    admin: Device,
    dir: TempDir,
}

impl Machine {
    fn new(options: &str) -> (Self, Device) {
        let dir = TempDir::new().unwrap();
        let admin = Device { admin_key: dir.path().join("admin.key"), ..Device::alone(&dir) };
        let mut machine = Self { node: None, host: etcd::own_host(), http: String::new(), admin, dir };
        machine.start(&format!("--init {options}"));
        std::fs::copy(machine.dir.path().join("d1/admin.key"), &machine.admin.admin_key).unwrap();
        let device = machine.admin.tenant("alice", "");
        device.write("docs/file", &noise(1, 5 << 20));
        device.ok("backup docs --name docs");
        (machine, device)
    }

    fn line(&self, options: &str) -> String {
        format!("serve --json --listen {}:7420 --http 127.0.0.1:0 --down-after 2s {options}", self.host)
    }

    /// Permissions apply to it, even as root.
    fn start(&mut self, options: &str) {
        self.node = None;
        let limits =
            if rustix::process::geteuid().is_root() { "--bounding-set=-all --inh-caps=-all" } else { "" };
        let mut command = self.admin.wrapped("setpriv", &format!("{limits} {SURETY} {}", self.line(options)));
        let (node, [_, http]) = Process::serving(&mut command, &self.dir.path().join("node.log"));
        (self.node, self.http) = (Some(node), http);
    }

    /// Waits until the node is healthy, and each batch is on `copies` of `disks`. Returns the status.
    #[track_caller]
    fn heals(&self, disks: &[&str], copies: usize) -> Value {
        let mut status = Value::Null;
        wait_until("the node is healthy", || {
            status = self.admin.run("admin status --json").json();
            let mut counts = BTreeMap::<_, usize>::new();
            for path in disks.iter().flat_map(|disk| damage::batches(&self.dir.path().join(disk))) {
                *counts.entry(path.file_name().unwrap().to_owned()).or_default() += 1;
            }
            status["healthy"] == true && !counts.is_empty() && counts.values().all(|count| *count == copies)
        });
        status
    }

    /// Runs `harm` in the middle of a backup, which must get through.
    fn during_a_backup(&self, device: &Device, set: &str, harm: impl FnOnce()) {
        let bytes = noise(set.bytes().map(u64::from).sum(), 40 << 20);
        let mut backup = device.start(&format!("backup - --name {set}"));
        backup.feed(&bytes[..24 << 20]);
        harm();
        backup.feed(&bytes[24 << 20..]);
        backup.finish().exits(0);
        device.holds(set, &bytes);
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        self.node = None;
        let log = std::fs::read_to_string(self.dir.path().join("node.log")).unwrap_or_default();
        if std::thread::panicking() {
            eprintln!("{}\nthe node's log:\n{log}", self.admin.shell("find d? -name '*.blk'"));
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
        self.admin.shell("chmod -R u+w .");
    }
}

/// The node may be writing in it.
fn wipe(disk: &Path) {
    for entry in disk.read_dir().unwrap().flatten() {
        wait_until("it is deleted", || {
            std::fs::remove_dir_all(entry.path()).or_else(|_| std::fs::remove_file(entry.path())).is_ok()
                || !entry.path().exists()
        });
    }
}

fn proves_every_copy(device: &Device) {
    assert_eq!(device.ok("audit --all-copies")["status"], "intact");
    device.restores_snapshot("docs", "docs");
}

#[test]
fn each_of_four_disks_is_wiped_during_a_backup_and_filled_again() {
    let (mut machine, device) = Machine::new(FOUR);
    let disks = ["d1", "d2", "d3", "d4"];
    for disk in disks {
        machine.during_a_backup(&device, disk, || wipe(&device.dir.join(disk)));
        wait_until("the disk is in use again", || device.dir.join(disk).join("node.key").exists());
        assert_eq!(column(&machine.heals(&disks, 3)["nodes"], "state"), ["up"; 4]);
    }
    machine.start(FOUR);
    machine.heals(&disks, 3);
    proves_every_copy(&device);
}

#[test]
fn a_disk_that_turns_read_only_during_a_backup_is_named_and_its_replicas_are_rebuilt() {
    let disks = ["d1", "d2", "d3", "d4"];
    for disk in ["d1", "d3"] {
        let (machine, device) = Machine::new(FOUR);
        machine
            .during_a_backup(&device, "stream", || drop(device.try_shell(&format!("chmod -R a-w {disk}"))));
        wait_until("the status names the disk", || {
            machine
                .admin
                .run("admin status")
                .text()
                .lines()
                .any(|line| line.contains("warning") && line.contains(disk))
        });
        machine.heals(&Vec::from_iter(disks.into_iter().filter(|other| *other != disk)), 3);
        proves_every_copy(&device);
    }
}

#[test]
fn a_node_starts_without_a_missing_disk_and_takes_it_back() {
    let (mut machine, device) = Machine::new(FOUR);
    machine.node = None;
    device.shell("mv d1 unplugged");
    machine.start(FOUR);
    device.restores_snapshot("docs", "docs");
    device.put("meanwhile", &noise(2, 3 << 20));
    let status = machine.heals(&["d2", "d3", "d4"], 3);
    assert!(status["warnings"].to_string().contains("d1"), "{status}");
    assert!(!device.dir.join("d1").exists());
    assert_eq!(metric(&machine.http, &["surety_disk_sick", "d1\""]), 1.0);
    assert_eq!(metric(&machine.http, &["surety_disk_sick", "d2\""]), 0.0);

    device.shell("mv unplugged d1");
    wait_until("it is back", || machine.admin.ok("admin status")["warnings"] == serde_json::json!([]));
    machine.heals(&["d1", "d2", "d3", "d4"], 3);
    proves_every_copy(&device);
    device.holds("meanwhile", &noise(2, 3 << 20));
}

#[test]
fn a_folder_whose_name_is_another_disks_number_is_not_guessed_at() {
    let (machine, _device) = Machine::new("--data d1 --data node1 --data d3 --replicas 2");
    machine.admin.run("admin node drain node1").fails(1, "fits several");
    machine.admin.ok("admin node drain ./node1");
    let states = column(&machine.admin.ok("admin node list")["nodes"], "state");
    assert!(states[1].starts_with("drain") && !states[0].starts_with("drain"), "{states:?}");
}

#[test]
fn a_node_of_one_disk_gets_more_and_the_first_is_drained_and_removed() {
    let (mut machine, device) = Machine::new("--data d1");
    machine.start("--init --data d1 --data d2 --data d3 --replicas 2");
    machine.heals(&["d1", "d2", "d3"], 2);
    machine.admin.ok("admin node drain d1");
    wait_until("it is drained", || {
        column(&machine.admin.ok("admin node list")["nodes"], "state")[0] == "drained"
    });
    machine.heals(&["d2", "d3"], 2);
    machine.admin.ok("admin node remove d1");
    machine.node = None;
    files::remove(&device.dir.join("d1"));
    machine.start("--data d2 --data d3");
    let status = machine.heals(&["d2", "d3"], 2);
    assert!(
        column(&status["nodes"], "disk").iter().map(|disk| &disk[disk.len() - 2..]).eq(["d2", "d3"]),
        "{status}"
    );
    proves_every_copy(&device);
}

#[test]
fn a_smaller_disk_gets_a_smaller_share_and_as_a_full_disk_gives_it_up() {
    let dir = TempDir::new().unwrap();
    let disks = [("a", 600), ("b", 600), ("c", 200)]
        .map(|(name, size)| crate::harness::small_disk::SmallDisk::new(&dir.path().join(name), size));
    let data = String::from_iter(disks.iter().map(|disk| format!("--data {} ", disk.path.display())));
    let admin = Device { admin_key: disks[0].path.join("admin.key"), ..Device::alone(&dir) };
    let line = format!("serve --json --init --replicas 2 --listen 127.0.0.1:0 --http 127.0.0.1:0 {data}");
    let _node = Process::serving(&mut admin.command(&line), &dir.path().join("node.log"));
    let shares = column(&admin.ok("admin status")["nodes"], "shards");
    assert_eq!(shares, ["11", "10", "3"]);
    let device = admin.tenant("alice", "");
    disks[2].fill();
    wait_until("its replicas have moved", || column(&admin.ok("admin status")["nodes"], "shards")[2] == "0");
    device.put("file", &noise(3, 2 << 20));
    device.holds("file", &noise(3, 2 << 20));
}

#[test]
fn the_same_disk_twice_a_copy_and_a_stranger_are_refused() {
    let (mut machine, device) = Machine::new("--data d1 --data d2");
    let (stranger, _) = Machine::new("--data d1");
    drop(std::mem::take(&mut machine.node));
    files::copy(&stranger.dir.path().join("d1"), &device.dir.join("foreign"));
    device.shell("ln -s d1 link; cp -a d1 twin");
    for (second, why) in [
        ("d1", "the same folder"),
        ("./d1/", "the same folder"),
        ("link", "the same folder"),
        ("d1/shards", "overlaps"),
        ("twin", "is a copy of"),
        ("foreign", "another cluster"),
    ] {
        device.run(&machine.line(&format!("--init --data d1 --data {second}"))).fails(1, why);
    }
    device.run(&machine.line("--init --data new --data new")).fails(1, "the same folder");
    machine.start("--data d2 --data d1");
    machine.heals(&["d1", "d2"], 2);
    proves_every_copy(&device);
}

#[test]
fn an_empty_folder_does_not_take_the_place_of_a_disk_with_the_only_replicas() {
    let options = "--data d1 --data d2 --replicas 1";
    let (mut machine, device) = Machine::new(options);
    machine.node = None;
    device.shell("mv d2 away; mkdir d2");
    machine.start(options);
    assert!(machine.admin.run("admin status").text().contains("no other disk in use has"));
    device.shell("rmdir d2; mv away d2");
    machine.heals(&["d1", "d2"], 1);
    proves_every_copy(&device);
}
