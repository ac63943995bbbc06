//! Disks that are full, read-only or failing, and file systems that cannot punch holes.

use std::fs;

use crate::harness::files::{self, noise};
use crate::harness::fleet::Fleet;
use crate::harness::small_disk::SmallDisk;
use crate::harness::strace::Faults;
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, damage, metric, number, page, wait_until};

fn two_nodes() -> Fleet {
    let mut fleet = Fleet::empty("--shards 1", false);
    (0..2).for_each(|_| _ = fleet.add(""));
    fleet
}

/// Three nodes with the only shard, and a spare. `third` adds the third.
fn with_a_spare(third: impl FnOnce(&mut Fleet)) -> (Fleet, Device) {
    let mut fleet = two_nodes();
    third(&mut fleet);
    fleet.wait_healthy();
    fleet.add("--capacity 100MiB");
    assert_eq!(Fleet::load(&fleet.wait_healthy(), 3), 0);
    let al = fleet.tenant("al", SMALL);
    al.put("before", &noise(1, 100_000));
    (fleet, al)
}

#[track_caller]
fn gives_up_its_shard(fleet: &Fleet, al: &Device) {
    fleet.wait_for(|status| Fleet::load(status, 2) == 0 && status["shards"][0]["moving_to"].is_null());
    al.put("after", &noise(2, 100_000));
    let blocks = |at| fleet.blocks(at, SMALL_BLOCK as usize);
    wait_until("the spare has every block", || blocks(3) == blocks(0));
    al.holds("before", &noise(1, 100_000));
}

#[track_caller]
fn says(http: &str, admin: &Device, text: &str) {
    wait_until(text, || page(http, "/ready").contains(text));
    assert!(page(http, "/ready").contains(" 503 "));
    assert!(admin.problems().contains(text), "{}", admin.problems());
    assert_eq!(metric(http, &["surety_disk_sick"]), 1.0);
}

#[test]
fn a_node_with_a_full_disk_gives_its_shards_to_a_spare() {
    let mut disk = None;
    let (fleet, al) = with_a_spare(|fleet| {
        let path = &disk.insert(SmallDisk::new(&fleet.admin.dir.join("disk"), 128)).path;
        fleet.adopt(path.join("data"), &fleet.ticket("--capacity 1TiB"));
    });
    disk.as_ref().unwrap().fill();
    says(&fleet.nodes[2].http, &fleet.admin, "is full");
    gives_up_its_shard(&fleet, &al);
}

#[test]
fn a_node_at_its_capacity_gives_its_shards_up_and_does_not_take_them_back() {
    let mut fleet = two_nodes();
    fleet.add("--capacity 12MiB --zone own");
    fleet.wait_healthy();
    let al = fleet.tenant("al", SMALL);
    al.put("before", &noise(1, 100_000));
    al.put("large", &noise(3, 16 << 20));
    says(&fleet.nodes[2].http, &fleet.admin, "capacity");
    fleet.add("--capacity 100MiB");
    gives_up_its_shard(&fleet, &al);
    assert_eq!(Fleet::load(&fleet.wait_healthy(), 2), 0);
}

#[test]
fn a_single_node_stores_no_more_than_its_capacity() {
    let cluster = Cluster::with("--capacity 24MiB");
    let al = cluster.tenant("al", SMALL);
    al.put("f", &noise(1, 8 << 20));
    al.write("large", &noise(2, 20 << 20));
    al.run("put large g").fails(1, "full");
    assert!(cluster.disk_bytes() <= 24 << 20);
    al.ok("rm f");
    al.ok("prune --keep-last 1");
    wait_until("there is room", || al.run("put large g").code == 0);
}

#[test]
fn a_node_whose_writes_or_syncs_fail_gives_its_shards_to_a_spare() {
    for (calls, error, text) in [
        ("pwrite64", "EIO", "is failing"),
        ("fsync,fdatasync", "EIO", "is failing"),
        ("fsync,fdatasync", "EDQUOT", "check its quota"),
        ("pwrite64,rename,unlink,mkdir", "EROFS", "is read-only"),
    ] {
        let (fleet, al) = with_a_spare(|fleet| _ = fleet.add(""));
        let _faults = Faults::inject(fleet.pid(2), calls, &format!("error={error}"), &[]);
        al.put("during", b"on two nodes at first");
        says(&fleet.nodes[2].http, &fleet.admin, text);
        gives_up_its_shard(&fleet, &al);
    }
}

#[test]
fn a_node_whose_reads_fail_gives_its_shards_to_a_spare() {
    let (fleet, al) = with_a_spare(|fleet| _ = fleet.add(""));
    fleet.wait_healthy();
    let _faults = Faults::inject(fleet.pid(2), "pread64", "error=EIO", &[]);
    Device { node: Some(fleet.nodes[2].address.clone()), ..al.clone() }.holds("before", &noise(1, 100_000));
    says(&fleet.nodes[2].http, &fleet.admin, "is failing");
    gives_up_its_shard(&fleet, &al);
}

#[test]
fn a_single_node_acknowledges_nothing_that_its_disk_refused_and_recovers_with_it() {
    let mut cluster = Cluster::with("--shards 1");
    let (al, bytes) = (cluster.tenant("al", SMALL), noise(1, 100_000));
    al.put("f", &bytes);
    al.write("g", &noise(2, 100_000));
    let [control, catalog] = ["control.redb", "shards/0/catalog.redb"].map(|name| cluster.data.join(name));
    let log = files::ending(&cluster.data, "heads").remove(0);
    for calls in ["pwrite64", "fdatasync"] {
        for paths in [&[][..], &[&*control], &[&*catalog], &[&*log]] {
            let faults = Faults::inject(cluster.pid(), calls, "error=EIO", paths);
            let put = al.run("put g g --timeout 1s");
            assert!(put.code != 0, "{calls} on {paths:?}");
            assert!(page(&cluster.http, "/ready").contains("is failing"));
            drop(faults);
            al.holds("f", &bytes);
        }
    }
    wait_until("the disk has passed its probation", || cluster.admin.problems() == "[]");
    al.ok("put g g");
    cluster.restart();
    al.invite("fresh", "read").holds("g", &noise(2, 100_000));
    al.audits("intact");
}

#[test]
fn a_node_starts_and_serves_restores_from_a_read_only_disk() {
    let mut cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    let mut disk = SmallDisk::new(&cluster.path("disk"), 128);
    cluster.data = disk.path.join("data");
    cluster.admin.admin_key = cluster.data.join("admin.key");
    cluster.start();
    let (al, bytes) = (cluster.tenant("al", SMALL), noise(1, 100_000));
    al.put("f", &bytes);
    cluster.kill();
    disk.remount("ro");
    cluster.start();
    al.holds("f", &bytes);
    al.audits("intact");
    says(&cluster.http, &cluster.admin, "is read-only");
    al.write("g", b"new");
    assert!(al.run("put g g").code != 0);
    disk.remount("rw");
    al.ok("put g g");
}

#[test]
fn a_prune_frees_what_it_says_where_holes_cannot_be_punched() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    (0..8).for_each(|n| al.write(format!("tree/f{n}"), &noise(n, 2 << 20)));
    al.ok("put tree t");
    [1, 4].iter().for_each(|n| fs::remove_file(cluster.path(&format!("tree/f{n}"))).unwrap());
    al.ok("put tree t");
    let used = || files::allocated_bytes(&damage::batches(&cluster.data));
    let before = used();
    let faults = Faults::inject(cluster.pid(), "fallocate", "error=EOPNOTSUPP", &[]);
    let prune = al.ok("prune --keep-last 1");
    drop(faults);
    let (said, freed) = (number(&prune, "bytes_freed"), before.saturating_sub(used()));
    assert!(freed > 3 << 20 && said.abs_diff(freed) < 64 << 10, "it said {said}, and freed {freed}");
    al.restores("t", "tree");
    al.audits("intact");
}

#[test]
fn a_repair_that_cannot_be_fetched_is_logged() {
    let mut fleet = Fleet::new(3, "");
    let al = fleet.tenant("al", SMALL);
    al.put("f", &noise(1, 100_000));
    fleet.converge();
    let path = damage::largest(&fleet.nodes[0].data);
    damage::flip(&path, 99);
    let _faults = Faults::inject(fleet.pid(0), "pwrite64", "error=EIO", &[&path]);
    Device { node: Some(fleet.nodes[0].address.clone()), ..al }.holds("f", &noise(1, 100_000));
    fleet.kill(0);
    assert!(fs::read_to_string(fleet.log(0)).unwrap().contains("blocks could not be copied from node"));
}
