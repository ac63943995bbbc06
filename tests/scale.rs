//! What things cost in bytes and calls must follow the change, and not the size of the vault or the cluster.

use std::sync::atomic::Ordering::SeqCst;

use surety_protocol::Request;
use surety_sketch::RangeTree;

use crate::harness::files::{self, ending, noise};
use crate::harness::fleet::Fleet;
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, SMALL, damage, in_memory, metric, number, page, wait_until};

fn calls_to_etcd(fleet: &Fleet) -> u64 {
    metric(&fleet.etcd.address, &["grpc_server_started_total", "etcdserverpb.KV"]) as u64
}

/// The calls that `work` makes. Background jobs add some, so this takes the least of several runs.
fn calls_for(fleet: &Fleet, work: impl Fn()) -> u64 {
    let count = |_| {
        let before = calls_to_etcd(fleet);
        work();
        calls_to_etcd(fleet) - before
    };
    (0..9).map(count).min().unwrap()
}

#[test]
fn small_tenants_sketches_are_little_larger_than_their_data_and_mend_all_of_it() {
    let (cluster, bytes) = (Cluster::seeded(""), noise(1, 1 << 20));
    let tenants = ["al", "bo", "cy"].map(|name| cluster.tenant(name, ""));
    tenants.iter().for_each(|tenant| _ = tenant.put("f", &bytes));
    cluster.settle();
    let space = |extension: &str| files::allocated_bytes(&ending(&cluster.data, extension));
    assert!(4 * space("iblt") <= 5 * space("blk"), "{} for {}", space("iblt"), space("blk"));

    let blocks = damage::records(&cluster.data, 64 << 10, 1).len();
    ending(&cluster.data, "blk").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    let scrub = cluster.admin.ok("admin scrub --wait");
    assert!(
        number(&scrub, "repaired_blocks") >= blocks as u64 && number(&scrub, "lost_blocks") == 0,
        "{scrub}"
    );
    tenants.iter().for_each(|tenant| tenant.holds("f", &bytes));
}

#[test]
fn a_request_reads_etcd_once_and_a_status_or_a_scrape_a_few_pages() {
    let fleet = Fleet::empty_in(in_memory(), "--replicas 1", false).grown(1);
    let al = fleet.tenant("al", SMALL);
    al.put("f", &noise(1, 100_000));
    let raw = Raw::new(&al, "owner");
    let (tip, live) = raw.chain();
    let block = RangeTree::from_iter(live.select(0));
    for request in [Request::Hello, Request::Heads(tip.number), Request::Read(block)] {
        assert_eq!(calls_for(&fleet, || drop(raw.send(&request, &[]).unwrap())), 1, "{request:?}");
    }

    // A write that takes no more of the quota changes no row.
    let batch = raw.open();
    let write = Request::Write { batch, seal: None };
    let record = raw.record(batch.block(0), &raw.encrypt(batch.block(0), b"written"));
    assert_eq!(calls_for(&fleet, || drop(raw.send(&write, &record).unwrap())), 1);
    let put = calls_for(&fleet, || _ = al.put("small", &noise(rand::random(), 100)));
    assert!(put <= 40, "{put}");
    (1..320).for_each(|n| _ = fleet.admin.run(&format!("admin tenant add t{n}")).exits(0));
    let status = calls_for(&fleet, || drop(fleet.admin.ok("admin status")));
    let scrape = calls_for(&fleet, || assert!(page(&fleet.nodes[0].http, "/metrics").contains("\"t319\"")));
    assert!(status <= 25 && scrape <= 25, "{status} and {scrape}");
}

#[test]
fn a_cluster_grows_by_shards_that_only_their_nodes_open_and_one_node_plans() {
    let mut fleet = Fleet::empty_in(in_memory(), "--shards 2", false).grown(5);
    let (al, bytes) = (fleet.tenant("al", &format!("{SMALL} --delta 4 --beta 16")), noise(1, 2 << 20));
    al.put("before", b"before");
    for count in [1, 1025] {
        fleet.admin.run(&format!("admin shard grow {count}")).fails(1, "from 2 to 1024");
    }
    fleet.kill(4);
    fleet.admin.run("admin shard grow 10").fails(1, "node 5 is down");
    fleet.start(4);
    wait_until("the cluster grows", || fleet.admin.run("admin shard grow 10").code == 0);
    let status =
        fleet.wait_for(|status| status["healthy"] == true && (0..5).all(|at| Fleet::load(status, at) == 6));
    bytes.chunks(64 << 10).enumerate().for_each(|(n, part)| _ = al.put(&format!("after/{n}"), part));
    assert_eq!(Raw::new(&al, "read").chain().1.shards().count(), 10, "{status}");
    for node in &fleet.nodes {
        let is_open = |shard: &u32| node.data.join(format!("shards/{shard}/catalog.redb")).exists();
        assert!((2..10).filter(is_open).count() <= 6);
    }

    let plans = || Vec::from_iter(fleet.nodes.iter().map(|node| metric(&node.http, &["surety_plans_total"])));
    assert!(plans()[0] > 0.0);
    wait_until("the nodes look at etcd 30 times, and none plans", || {
        let (before, calls) = (plans(), calls_to_etcd(&fleet));
        wait_until("they have looked", || calls_to_etcd(&fleet) > calls + 30);
        plans() == before
    });

    // The nodes' own copies know the new shards, and the first shard of a tenant that came after them.
    let bo = fleet.tenant("bo", SMALL);
    bo.put("f", b"later");
    fleet.converge();
    (0..5).for_each(|at| fleet.kill(at));
    fleet.etcd.destroy();
    fleet.admin.ok("admin control rebuild --from node0");
    (0..5).for_each(|at| fleet.start(at));
    fleet.wait_healthy();
    al.holds("before", b"before");
    al.holds("after/31", &bytes[31 << 16..]);
    bo.holds("f", b"later");
    al.audits("intact");
}

#[test]
fn a_prune_makes_thousands_of_holes_and_later_commits_and_greetings_do_not_carry_them() {
    let fleet = Fleet::empty_in(in_memory(), "--replicas 1 --shards 2", true).grown(2);
    let al = fleet.tenant("al", "--block-size 1KiB");
    let small_put = |seed| number(&al.fed("put - small", &noise(seed, 100)), "bytes_sent");
    let first = small_put(1).max(small_put(2));
    for n in 0..3000 {
        al.write(format!("tree/{n:04}.keep"), &noise(2 * n + 10, 5100));
        al.write(format!("tree/{n:04}.tmp"), &noise(2 * n + 11, 3000));
    }
    al.ok("put tree t");
    al.shell("rm tree/*.tmp");
    al.ok("put tree t");
    assert!(number(&al.ok("prune --keep-last 1"), "bytes_freed") > 3000 << 10);
    let (_, live) = Raw::new(&al, "read").chain();
    assert!(live.range_count() > 2900, "{}", live.range_count());
    al.restores("t", "tree");

    let later = (3..8).map(small_put).min().unwrap();
    assert!(2 * later <= 3 * first, "{later} bytes after {first}");
    for (node, other) in [(0, 1), (1, 0)] {
        let raw = Raw::new(&al, "read").only_at(&fleet.nodes[node].address);
        let received = || fleet.nodes[other].wires.as_ref().unwrap().faults.bytes_in.load(SeqCst);
        let greet = |_| {
            let before = received();
            raw.send(&Request::Hello, &[]).unwrap();
            received() - before
        };
        let bytes = (0..9).map(greet).min().unwrap();
        assert!(bytes < live.range_count() as u64, "{bytes}");
    }
}

#[test]
fn a_batch_of_more_than_256_mebibytes_is_stored_read_and_mended() {
    const BLOCKS: u32 = 4200;
    let mut cluster = Cluster::stopped(in_memory(), "");
    cluster.start();
    let al = cluster.tenant("al", "");
    let raw = Raw::new(&al, "owner");
    let batch = raw.open();
    let record =
        |index| raw.record(batch.block(index), &noise(index.into(), raw.keys.params.payload_bytes() - 4));
    for first in (0..BLOCKS).step_by(100) {
        let seal = (first + 100 == BLOCKS).then_some(BLOCKS);
        raw.send(&Request::Write { batch, seal }, &Vec::from_iter((first..first + 100).map(record)).concat())
            .unwrap();
    }
    raw.commit(&[], &Vec::from_iter(batch.blocks(0..BLOCKS).ids()));
    damage::flip(&damage::largest(&cluster.data), 4150 * (64 << 10) + 70);
    assert_eq!(number(&al.audits("repaired"), "repaired_by_server"), 1);
    assert!(raw.send(&Request::Read(batch.blocks(4150..4151).into()), &[]).unwrap().1 == record(4150));
}

/// Makes and deletes 300 batches.
fn churn(device: &Device) {
    (0..100).for_each(|n| _ = device.put("churn", &noise(n, 10)));
    device.ok("prune --keep-last 1");
}

#[test]
fn tombstones_are_bounded_and_a_disk_from_before_them_spreads_no_deleted_data() {
    let mut fleet = Fleet::empty_in(in_memory(), "", false).grown(3);
    let al = fleet.tenant("al", SMALL);
    al.put("secret", &noise(1, 1 << 20));
    fleet.converge();
    let secret = damage::largest(&fleet.nodes[2].data).strip_prefix(&fleet.nodes[2].data).unwrap().to_owned();
    let old_disk = al.dir.join("old-disk");
    fleet.kill(2);
    files::copy(&fleet.nodes[2].data, &old_disk);
    fleet.start(2);
    fleet.wait_healthy();
    al.ok("rm secret");
    for _ in 0..2 {
        churn(&al);
        let tombstones = metric(&fleet.nodes[0].http, &["surety_tombstones"]);
        assert!((256.0..280.0).contains(&tombstones), "{tombstones}");
    }

    fleet.kill(2);
    files::remove(&fleet.nodes[2].data);
    std::fs::rename(old_disk, &fleet.nodes[2].data).unwrap();
    fleet.start(2);
    let holders = || Vec::from_iter((0..3).filter(|at| fleet.nodes[*at].data.join(&secret).exists()));
    fleet.wait_healthy();
    fleet.admin.ok("admin scrub --wait");
    fleet.wait_healthy();
    assert_eq!((holders(), al.names()), (vec![2], vec!["churn".to_owned()]));
    al.put("churn", b"once more");
    al.ok("prune --keep-last 1");
    wait_until("the old disk has deleted it", || holders().is_empty());
    al.audits("intact");
}
