//! Quotas and full disks.

use crate::harness::files::noise;
use crate::harness::small_disk::SmallDisk;
use crate::harness::{Cluster, Device, SMALL, damage, number};

const MIB: usize = 1 << 20;

/// Checks that a put fails with `refusal`, that reads and repairs still work, and that a prune makes room.
fn can_dig_out(cluster: &Cluster, device: &Device, refusal: &str) {
    device.write("more", &noise(77, 3 * MIB));
    device.run("put more more").fails(1, refusal);
    assert!(device.names().contains(&"big".to_owned()));
    device.holds("small", b"small");
    device.audits("intact");
    damage::flip(&damage::batches(&cluster.data)[0], 70);
    device.audits("repaired");
    device.ok("rm big");
    device.ok("prune --keep-last 1");
    device.ok("put more more");
    device.restores("more", "more");
    device.audits("intact");
}

#[test]
fn at_the_quota_writes_fail_clearly_and_all_else_works() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --quota 10MiB"));
    al.put("small", b"small");
    al.write("huge", &noise(1, 30 * MIB));
    al.run("put huge huge --batch-size 2MiB").fails(1, "quota of 10.0 MiB");
    al.put("big", &noise(2, 9 * MIB));
    al.ok(&format!("admin tenant set al --quota {}", al.ok("status")["used_bytes"]));
    can_dig_out(&cluster, &al, "quota");

    // A quota that was lowered to far below what is stored does not shut the way out either.
    al.ok("admin tenant set al --quota none");
    al.ok("put huge huge");
    al.ok("admin tenant set al --quota 1KiB");
    al.ok("rm huge");
    al.ok("prune --keep-last 1");
    assert!(number(&al.ok("status"), "used_bytes") < 4 * MIB as u64);
}

#[test]
fn a_rebuilt_control_plane_charges_small_commits_no_more_than_before() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", "--quota 2MiB");
    al.put("large", &noise(1, MIB));
    (0..10).for_each(|number| _ = al.put(&format!("small{number}"), &[number]));
    let before = number(&al.ok("status"), "used_bytes");
    cluster.kill();
    std::fs::remove_file(cluster.data.join("control.redb")).unwrap();
    cluster.start();
    assert!((MIB as u64..=before).contains(&number(&al.ok("status"), "used_bytes")));
    al.put("more", &noise(2, MIB / 2));
    al.write("over", &noise(3, MIB));
    al.run("put over over").fails(1, "quota");
}

#[test]
fn parallel_writers_cannot_pass_the_quota() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "--quota 20MiB");
    let devices = Vec::from_iter((0..6).map(|n| {
        al.write(format!("f{n}"), &noise(n, 6 * MIB));
        al.invite(&format!("d{n}"), "append")
    }));
    let mut puts =
        Vec::from_iter(devices.iter().enumerate().map(|(n, device)| device.start(&format!("put f{n} f{n}"))));
    let on_disk = || {
        damage::batches(&cluster.data)
            .iter()
            .filter_map(|path| path.metadata().ok())
            .map(|file| file.len())
            .sum::<u64>()
    };
    while !puts.iter_mut().all(|put| put.has_ended()) {
        assert!(number(&al.ok("status"), "used_bytes") <= 20 * MIB as u64);
    }
    let runs = Vec::from_iter(puts.into_iter().map(|put| put.finish()));
    assert!(runs.iter().all(|run| run.code == 0 || (run.code == 1 && run.stderr.contains("quota"))));
    assert!(on_disk() <= 20 * MIB as u64 && al.names().len() <= 3);
    assert_eq!(al.names().len(), runs.iter().filter(|run| run.code == 0).count());
    assert!((on_disk()..on_disk() + 6 * 1024).contains(&number(&al.ok("status"), "used_bytes")));
    // The puts may all have stood in each other's way. Those that were refused must have given their room back.
    if al.names().len() < 3 {
        devices[0].ok(&format!("put f{} alone", runs.iter().position(|run| run.code != 0).unwrap()));
    }
}

#[test]
fn on_a_nodes_full_disk_writes_fail_clearly_and_all_else_works() {
    dig_out_of_a_full_disk(|_| {});
}

#[test]
fn a_node_starts_on_a_full_disk() {
    dig_out_of_a_full_disk(Cluster::restart);
}

fn dig_out_of_a_full_disk(once_full: impl FnOnce(&mut Cluster)) {
    let mut cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "");
    let disk = SmallDisk::new(&cluster.path("disk"), 220);
    cluster.data = disk.path.join("data");
    cluster.admin.admin_key = cluster.data.join("admin.key");
    cluster.start();
    let al = cluster.tenant("al", "");
    al.put("small", b"small");
    al.put("big", &noise(1, 80 * MIB));
    al.write("huge", &noise(2, 200 * MIB));
    al.run("put huge huge --batch-size 16MiB").fails(1, "disk is full");
    al.audits("intact");

    // The other program goes on writing after the node has noticed, and after a put has failed.
    disk.fill();
    assert_eq!(al.ok("admin status")["healthy"], false);
    al.run("put huge huge").fails(1, "disk is full");
    al.audits("intact");
    disk.fill();
    once_full(&mut cluster);
    can_dig_out(&cluster, &al, "disk is full");
}

#[test]
fn on_a_clients_full_disk_nothing_is_lost_or_left_half_written() {
    let cluster = Cluster::new();
    let (disk, al) = (SmallDisk::new(&cluster.path("disk"), 16), cluster.tenant("al", SMALL));
    let big = noise(1, 20 * MIB);
    al.put("t/big", &big);
    al.run(&format!("get t {}/out", disk.path.display())).fails(1, "disk is full");
    assert_eq!(disk.path.join("out").read_dir().unwrap().count(), 0);
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    assert_eq!(al.command("get t/big -").stdout(full).output().unwrap().status.code(), Some(1));

    al.write("kit", &al.run("key export").stdout);
    let cramped = al.named(disk.path.join("home"));
    cramped.ok("init --recover kit");
    cramped.audits("intact");
    al.write("source", &noise(2, 5 * MIB));
    disk.fill();
    let put = cramped.run("put source f");
    assert!(put.stderr.contains("disk is full"), "{}", put.stderr);
    assert_eq!(al.names().contains(&"f".to_owned()), put.code == 0);
    disk.unfill();
    cramped.ok("put source f");
    cramped.audits("intact");
    cramped.restores("f", "source");
    cramped.holds("t/big", &big);
}
