//! Commits that bring their batches with them, as the gateway's do, and that node and home settle later.

use std::sync::Arc;

use surety_client::{Attributes, Data, Error, ErrorKind, Options, Vault};
use surety_env::sim::RecordingDisk;
use surety_node::{Node, Settings};
use surety_protocol::{Code, Reply, Request};
use surety_sketch::{BatchId, ShardId};

use crate::harness::files::{self, delete_all, ending, noise};
use crate::harness::raw::Raw;
use crate::harness::small_disk::SmallDisk;
use crate::harness::{
    Cluster, Device, SMALL, SMALL_BLOCK, damage, in_memory, metric, number, runtime, setting, wait_until,
};

/// A program that makes one transaction after another.
struct Writer {
    vault: Vault,
    runtime: tokio::runtime::Runtime,
}

fn content(number: u64) -> Vec<u8> {
    noise(number, 3000)
}

impl Writer {
    fn new(device: &Device) -> Self {
        let runtime = runtime();
        Self { vault: runtime.block_on(Vault::open(&device.home, &Options::default())).unwrap(), runtime }
    }

    fn put(&self, number: u64) -> Result<u64, Error> {
        let (name, data) = (format!("f{number}"), Data::from(content(number)));
        let objects = self.vault.objects();
        self.runtime
            .block_on(objects.transact(move |change| change.put(name.as_bytes(), &data, &Attributes::new())))
    }
}

#[track_caller]
fn assert_holds(device: &Device, count: u64) {
    (0..count).for_each(|number| device.holds(&format!("f{number}"), &content(number)));
}

fn logs_are_empty(cluster: &Cluster) -> bool {
    ending(&cluster.data, "log").iter().all(|log| damage::size(log) == 0)
}

#[test]
fn a_small_commit_takes_one_request_and_both_sketches_follow_unasked() {
    let cluster = Cluster::seeded("");
    let al = cluster.tenant("al", SMALL);
    let writer = Writer::new(&al);
    (0..20).for_each(|number| assert_eq!(writer.put(number).unwrap(), number + 1));
    let requests = |kind: &str| metric(&cluster.http, &["surety_requests_total", &format!("\"{kind}\"")]);
    assert_eq!(["commit", "open_batch", "write", "swap"].map(requests), [20.0, 0.0, 0.0, 0.0]);
    wait_until("all is settled", || {
        logs_are_empty(&cluster) && number(&al.ok("status"), "sketched_blocks") == 60
    });

    damage::rot(&cluster.data, SMALL_BLOCK, 10, 1);
    assert_eq!(number(&al.audits("repaired"), "repaired_by_server"), 10);
    cluster.settle();
    delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, SMALL_BLOCK, 10, 2);
    assert_eq!(number(&al.audits("repaired"), "repaired_by_client"), 10);
    assert_holds(&al, 20);
}

#[test]
fn a_power_cut_at_every_write_and_sync_loses_no_commit_with_a_node_or_without() {
    let stage = Cluster::stopped(in_memory(), "").with_fixed_random();
    std::fs::create_dir(&stage.data).unwrap();
    let disk = RecordingDisk::new(&stage.data);
    let mut settings = Settings::new(&stage.data);
    settings.init = true;
    settings.shards = 1;
    settings.listen = "127.0.0.1:0".into();
    settings.http = "127.0.0.1:0".into();
    let node = Node::start(settings, Arc::new(disk.clone())).unwrap();
    let al = stage.tenant("al", "--block-size 1KiB --delta 16 --beta 16");
    let reader = al.invite("reader", "append");
    let writer = Writer::new(&al);
    let first = disk.steps();
    let mut answered_at = Vec::new();
    for number in 0..3 {
        writer.put(number).unwrap();
        answered_at.push(disk.steps());
        if number == 1 {
            wait_until("the log is settled", || logs_are_empty(&stage));
        }
    }
    drop(node);

    let check = |step: usize| {
        let mut cluster = Cluster::stopped(in_memory(), "");
        std::fs::create_dir(&cluster.data).unwrap();
        disk.power_cut(step, setting("SURETY_SEED", 1) << 32 | step as u64, &cluster.data).unwrap();
        let count = answered_at.partition_point(|at| *at <= step) as u64;
        if let Some(last) = count.checked_sub(1) {
            let kit = stage.path("reader.kit");
            cluster.admin.holds(&format!("f{last} --from data --kit {}", kit.display()), &content(last));
        }
        cluster.start();
        let device = Device { node: Some(cluster.listen.clone()), ..cluster.admin.named("home") };
        files::copy(&reader.home, &device.home);
        assert_holds(&device, count);
        device.audits("intact");
    };
    let last = disk.steps();
    assert!(last - first > 100);
    std::thread::scope(|scope| {
        for lane in 0..2 {
            scope.spawn(move || (first + lane..=last).step_by(2).for_each(check));
        }
    });
}

#[test]
fn a_small_commit_that_loses_its_swap_to_the_turning_on_of_parity_starts_over() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let writer = Writer::new(&al);
    writer.put(0).unwrap();
    let (mut rival, data) = (Some(al.clone()), Data::from(content(1)));
    let objects = writer.vault.objects();
    let put = objects.transact(move |change| {
        rival.take().inspect(|owner| _ = owner.ok("parity 25"));
        change.put(b"f1", &data, &Attributes::new())
    });
    writer.runtime.block_on(put).unwrap();
    assert_holds(&al, 2);
    al.audits("intact");
}

#[test]
fn a_full_disk_loses_no_commit_that_was_answered() {
    let mut cluster = Cluster::stopped(in_memory(), "");
    let disk = SmallDisk::new(&cluster.path("disk"), 96);
    cluster.data = disk.path.join("data");
    cluster.admin.admin_key = cluster.data.join("admin.key");
    cluster.start();
    let al = cluster.tenant("al", SMALL);
    let writer = Writer::new(&al);
    (0..30).for_each(|number| _ = writer.put(number).unwrap());
    disk.fill();
    assert_eq!(writer.put(30).unwrap_err().kind(), ErrorKind::NoRoom);
    cluster.restart();
    assert_holds(&al, 30);
    disk.unfill();
    wait_until("it takes commits again", || writer.put(30).is_ok());
    assert_holds(&al, 31);
    al.audits("intact");
}

#[test]
fn batches_that_come_with_a_head_are_charged_and_replace_nothing() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "--block-size 4KiB --quota 10KiB");
    let raw = Raw::new(&al, "owner");
    let Ok((Reply::Welcome(welcome), _)) = raw.send(&Request::Hello, &[]) else { panic!("no welcome") };
    let shard = welcome.commit_shard.unwrap();
    let request = |batches: &[BatchId], fill: u8| {
        let head = raw.head(|head| head.added = batches.iter().map(|batch| batch.block(0)).collect());
        let records = batches.iter().flat_map(|batch| raw.record(batch.block(0), &[fill; 4000]));
        (Request::Commit { head, upkeep: false }, Vec::from_iter(records))
    };
    let refusal = |batches: &[BatchId], fill: u8| {
        let (request, records) = request(batches, fill);
        raw.refusal(&request, &records)
    };
    let [a, b, c] = [1, 2, 3].map(|number| BatchId { shard, uuid: [number; 16] });
    assert_eq!(refusal(&[a, b, c], 1), Some(Code::Quota));
    assert_eq!(refusal(&[b, a], 1), Some(Code::Invalid));
    assert_eq!(refusal(&[BatchId { shard: ShardId(shard.0 ^ 1), ..a }], 1), Some(Code::BatchGone));
    assert_eq!(refusal(&[BatchId { shard: ShardId(u32::MAX), ..a }], 1), Some(Code::BatchGone));
    assert_eq!(number(&al.ok("status"), "used_bytes"), 0);

    let (first, records) = request(&[a], 1);
    assert_eq!([(); 2].map(|()| raw.refusal(&first, &records)), [None; 2]);
    assert_eq!(refusal(&[a], 2), Some(Code::BatchGone));
    assert!(raw.send(&Request::Read(a.block(0).into()), &[]).unwrap().1 == records);
    assert_eq!(number(&al.ok("status"), "used_bytes"), records.len() as u64);
}
