//! Kills and power cuts.

use std::sync::Arc;

use rustix::process::Signal;
use surety_env::sim::RecordingDisk;
use surety_node::{Node, Settings};
use surety_protocol::Invite;
use surety_protocol::token::Token;
use surety_sketch::{PeelPlan, RangeTree};

use crate::harness::files::{self, delete_all, ending, noise};
use crate::harness::relay::Relay;
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, damage, in_memory, number, setting, wait_until};

#[derive(Clone, Copy)]
enum Victim {
    Client,
    Node,
}

fn kill_at_every_stage(victim: Victim) {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    // A put of several batches is stopped at each eighth, and a small one at every packet.
    let content = |seed: u64| noise(seed, if seed < 8 { 5 << 20 } else { 9000 });
    let put = |seed: u64| {
        al.write("source", &content(seed));
        format!("put source f{seed} --batch-size 2MiB")
    };
    let [large, small] = [0, 8].map(|seed| Relay::measure(&cluster.listen, &al, &put(seed)));
    let mut landed = vec![0, 8];
    for (seed, point) in (1..8).map(|eighth| (eighth, large * eighth / 8)).chain((9..).zip(1..small + 10)) {
        let relay = Relay::new(&cluster.listen, point);
        let mut client = relay.run(&al, &put(seed));
        match victim {
            Victim::Client => _ = client.0.kill(),
            Victim::Node => {
                cluster.restart();
                relay.open();
            }
        }
        let run = client.finish();
        let is_there = al.names().contains(&format!("f{seed}"));
        assert!(is_there || run.code != 0, "an acknowledged commit is gone");
        assert!([0, 5, -1].contains(&run.code), "{}", run.stderr);
        landed.extend(is_there.then_some(seed));
        al.audits("intact");
    }
    assert!(landed.len() > 2);
    landed.iter().for_each(|seed| al.holds(&format!("f{seed}"), &content(*seed)));

    // Both sides can still mend.
    al.ok("prune --keep-last 1");
    damage::rot(&cluster.data, SMALL_BLOCK, 40, 1);
    assert_eq!(number(&cluster.admin.ok("admin scrub --wait"), "repaired_blocks"), 40);
    delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, SMALL_BLOCK, 40, 2);
    al.audits("repaired");
}

#[test]
fn killing_the_client_at_any_stage_of_a_put_loses_nothing() {
    kill_at_every_stage(Victim::Client);
}

#[test]
fn killing_the_node_at_any_stage_of_a_put_loses_nothing() {
    kill_at_every_stage(Victim::Node);
}

#[test]
fn an_interrupted_put_keeps_its_finished_batches_for_the_next_try() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let (put, bytes) = ("put source f --batch-size 2MiB", 48 << 20);
    al.write("source", &noise(0, bytes));
    al.ok(put);
    for (seed, signal, code) in [(1, Signal::INT, 130), (2, Signal::KILL, -1)] {
        al.write("source", &noise(seed, bytes));
        let relay = Relay::after_bytes(&cluster.listen, bytes as u64 * 4 / 5);
        let client = relay.run(&al, put);
        client.signal(signal);
        relay.open();
        client.finish().exits(code);
        al.holds("f", &noise(seed - 1, bytes));

        // One of its batches is lost meanwhile, and is sent again.
        let staged = damage::batches(&cluster.data)
            .into_iter()
            .rev()
            .filter(|path| damage::size(path) > 1 << 20)
            .nth(4);
        std::fs::remove_file(staged.unwrap()).unwrap();
        let again = al.ok(put);
        assert!(number(&again, "bytes_sent") < bytes as u64 * 2 / 3, "{again}");
        al.holds("f", &noise(seed, bytes));
        let status = al.ok("status");
        assert_eq!(status["sketched_blocks"], status["blocks"]);
    }
}

#[test]
fn an_interrupted_get_leaves_no_part_of_a_file() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.put("t/big", &noise(0, 60 << 20));
    let relay = Relay::after_bytes(&cluster.listen, 30 << 20);
    let client = relay.run(&al, "get t out");
    wait_until("a part is written", || {
        ending(&cluster.path("out"), "part").iter().any(|path| damage::size(path) > 0)
    });
    client.signal(Signal::INT);
    client.finish().fails(130, "interrupted");
    assert_eq!(cluster.path("out").read_dir().unwrap().count(), 0);
}

/// What a device was told is stored, and the step of the node's disk by which it was told.
struct Promise {
    step: usize,
    home: String,
    files: Vec<(&'static str, Vec<u8>)>,
}

#[test]
fn a_power_cut_at_every_write_and_sync_loses_nothing_and_leaves_the_sketches_sound() {
    let stage = Cluster::stopped(in_memory(), "").with_fixed_random();
    std::fs::create_dir(&stage.data).unwrap();
    let disk = RecordingDisk::new(&stage.data);
    let mut settings = Settings::new(&stage.data);
    settings.init = true;
    settings.shards = 2;
    settings.listen = "127.0.0.1:0".into();
    settings.http = "127.0.0.1:0".into();
    let node = Node::start(settings, Arc::new(disk.clone())).unwrap();
    let al = stage.tenant("al", "--block-size 1KiB --delta 16 --beta 16");
    let (params, mut promises) = (Invite::read(&stage.path("al.invite")).unwrap().params, Vec::new());
    let mut promise = |files: &[(&'static str, Vec<u8>)]| {
        let home = format!("home-{}", promises.len());
        promises.push(Promise { step: disk.steps(), home: home.clone(), files: files.to_vec() });
        files::copy(&al.home, &stage.path(&home));
    };
    let (a, b) = (("a", noise(1, 12_000)), ("b", noise(2, 9_000)));
    promise(&[]);
    al.put(a.0, &a.1);
    promise(std::slice::from_ref(&a));
    al.put(b.0, &b.1);
    promise(&[a.clone(), b.clone()]);
    stage.admin.ok("admin scrub --wait");
    promise(std::slice::from_ref(&b));
    al.ok("rm a");
    al.ok("prune --keep-last 1");
    promise(std::slice::from_ref(&b));
    drop(node);

    let check = |step: usize| {
        let mut cluster = Cluster::stopped(in_memory(), "");
        std::fs::create_dir(&cluster.data).unwrap();
        disk.power_cut(step, setting("SURETY_SEED", 1) << 32 | step as u64, &cluster.data).unwrap();
        cluster.start();
        let Some(promise) = promises.iter().rfind(|promise| promise.step <= step) else {
            assert_eq!(cluster.admin.ok("admin status")["healthy"], true, "step {step}");
            return;
        };
        let device: Device = cluster.admin.named("home");
        files::copy(&stage.path(&promise.home), &device.home);
        let at = format!("--node {}", cluster.listen);
        promise.files.iter().for_each(|(name, bytes)| device.holds(&format!("{name} {at}"), bytes));
        let audit = device.ok(&format!("audit {at}"));
        assert_eq!(audit["status"], "intact", "step {step}");

        // Two blocks can share all four cells, and then no sketch could tell them apart.
        let (mut ids, mut rotten) = (RangeTree::new(), Vec::new());
        for (path, offset) in damage::records(&cluster.data, 1024, step as u64) {
            let more = ids.union(&damage::id(&path, offset).into());
            if ids.len() < 12 && PeelPlan::new(&params, &more, &Default::default()).ids() == more {
                ids = more;
                rotten.push((path, offset));
            }
        }
        delete_all(&device.home, "sketch");
        rotten.iter().for_each(|(path, offset)| damage::flip(path, offset + 70));
        let audit = device.run(&format!("audit --json {at}"));
        let outcome = (audit.code, number(&audit.json(), "repaired_by_client"));
        assert_eq!(outcome, (0, 0), "step {step}, {params:?}, {ids:?}: {}", audit.text());
    };
    let last = disk.steps();
    assert!(last - promises[0].step > 200);
    std::thread::scope(|scope| {
        for lane in 0..3 {
            scope.spawn(move || (lane..=last).step_by(3).for_each(check));
        }
    });
}
