//! "Intact" is about disks, and "healthy" about every copy.

use std::path::Path;

use crate::harness::files::{self, noise};
use crate::harness::fleet::Fleet;
use crate::harness::strace::Faults;
use crate::harness::{Cluster, SMALL, SMALL_BLOCK, column, damage, number, wait_until};

#[test]
fn audits_and_scrubs_read_the_device_though_the_page_cache_is_warm() {
    // /tmp may be in memory, where there is no device.
    let mut cluster = Cluster::stopped(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), "");
    cluster.start();
    let (al, bytes) = (cluster.tenant("al", ""), noise(1, 8 << 20));
    al.put("f", &bytes);
    let read_bytes = || {
        let counts = std::fs::read_to_string(format!("/proc/{}/io", cluster.pid().as_raw_pid())).unwrap();
        counts.lines().find_map(|line| line.strip_prefix("read_bytes: ")?.parse::<usize>().ok()).unwrap()
    };
    for has_direct_io in [true, false] {
        // Setting O_DIRECT on an open file is how the node learns whether the file system has it.
        let _faults = (!has_direct_io).then(|| refuse_direct_io(&cluster));
        for line in ["audit", "audit --quick", "admin scrub --wait"] {
            al.holds("f", &bytes);
            let before = read_bytes();
            al.ok(line);
            assert!(read_bytes() - before >= bytes.len(), "{line}, with O_DIRECT: {has_direct_io}");
        }
    }
}

fn refuse_direct_io(cluster: &Cluster) -> Faults {
    Faults::inject(cluster.pid(), "fcntl", "error=EINVAL", &[&damage::largest(&cluster.data)])
}

#[test]
fn deleted_block_files_are_noticed_and_copied_back_with_no_scrub() {
    let mut fleet = Fleet::new(3, "--inventory-interval 1s");
    fleet.tenant("al", SMALL).put("f", &noise(1, 1 << 20));
    fleet.converge();
    files::delete_all(&fleet.nodes[0].data, "blk");
    fleet.kill(1);
    files::delete_all(&fleet.nodes[1].data, "blk");
    fleet.start_with(1, "");
    wait_until("the copies are back", || fleet.has_converged(SMALL_BLOCK as usize));

    // With the tenant's folder, and then with every shard's.
    let tenant_folder = damage::largest(&fleet.nodes[2].data).parent().unwrap().to_owned();
    for folder in [tenant_folder, fleet.nodes[2].data.join("shards")] {
        std::fs::rename(&folder, fleet.admin.dir.join(folder.file_name().unwrap())).unwrap();
        wait_until("the copies are back", || fleet.has_converged(SMALL_BLOCK as usize));
    }
    fleet.wait_healthy();
}

#[test]
fn a_node_that_has_lost_block_files_is_not_healthy_from_its_first_answer() {
    let mut cluster = Cluster::new();
    cluster.tenant("al", &format!("{SMALL} --delta 8")).put("f", &noise(1, 1 << 20));
    cluster.kill();
    files::remove(damage::largest(&cluster.data).parent().unwrap());
    cluster.start();
    assert!(cluster.admin.problems().contains("blocks of tenant al are damaged"));
    cluster.admin.run("admin scrub --wait").exits(4);
    assert!(cluster.admin.problems().contains("blocks of tenant al are damaged"));
}

fn rot_one(data: &Path) {
    damage::flip(&damage::largest(data), 99);
}

#[test]
fn successive_audits_go_round_the_replicas_and_all_copies_checks_each() {
    let mut fleet = Fleet::new(3, "");
    let al = fleet.tenant("al", SMALL);
    al.put("f", &noise(1, 300_000));
    fleet.converge();
    for at in 0..3 {
        rot_one(&fleet.nodes[at].data);
        let repaired: u64 = (0..3).map(|_| number(&al.ok("audit"), "repaired_by_server")).sum();
        assert!(repaired == 1 && fleet.has_converged(SMALL_BLOCK as usize), "node {at}");
    }

    for (at, node) in fleet.nodes.iter().enumerate() {
        damage::flip(&damage::largest(&node.data), at as u64 * SMALL_BLOCK + 99);
    }
    let report = al.ok("audit --all-copies");
    assert_eq!((&report["status"], number(&report, "repaired_by_server")), (&"repaired".into(), 3));
    assert_eq!(column(&report["copies"], "node"), ["1", "2", "3"]);
    assert!(fleet.has_converged(SMALL_BLOCK as usize));

    // Its disk gives nothing back, whatever is written to it.
    let unreadable =
        Faults::inject(fleet.pid(1), "pread64", "error=EIO", &[&damage::largest(&fleet.nodes[1].data)]);
    let report = al.run("audit --all-copies --no-repair --json").exits(4).json();
    let missing = column(&report["copies"], "missing_blocks");
    assert!(
        missing[0] == "0" && missing[1] != "0" && missing[2] == "0" && report["lost_blocks"] == 0,
        "{report}"
    );
    drop(unreadable);

    fleet.kill(2);
    al.run("audit --all-copies --timeout 5s").fails(5, "the copy on node 3 was not checked");
    al.ok("audit");
}
