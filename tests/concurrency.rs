//! Several devices at once, with no locks.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use crate::harness::files::noise;
use crate::harness::relay::Relay;
use crate::harness::{Cluster, SMALL, number, wait_until};

#[test]
fn concurrent_puts_all_land_also_from_one_home() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let devices = [al.clone(), al.clone(), al.invite("b", "owner"), al.invite("c", "append")];
    let commits: BTreeSet<u64> = std::thread::scope(|scope| {
        let puts = (0..).zip(&devices).map(|(lane, device)| {
            scope.spawn(move || {
                Vec::from_iter(
                    (lane * 5..lane * 5 + 5).map(|n| device.put(&format!("f{n}"), &noise(n, 200_000))),
                )
            })
        });
        Vec::from_iter(puts).into_iter().flat_map(|lane| lane.join().unwrap()).collect()
    });
    assert_eq!(commits, (1..=20).collect());
    (0..20).for_each(|n| devices[n as usize % 4].holds(&format!("f{n}"), &noise(n, 200_000)));
    al.audits("intact");
}

#[test]
fn a_put_that_is_paused_across_a_prune_never_commits_missing_blocks() {
    // With a long lease, the prune drops chunks that the put relies on. With a short one, also its batches.
    for lease in ["1h", "1s"] {
        let cluster = Cluster::with(&format!("--upload-lease {lease}"));
        let al = cluster.tenant("al", "");
        let (other, old) = (al.invite("other", "owner"), noise(1, 6 << 20));
        let prune = || {
            other.ok("rm old");
            wait_until("the prune is through", || {
                other.ok("prune --keep-last 1");
                lease == "1h" || number(&other.ok("status"), "used_bytes") < 100_000
            });
        };

        al.put("old", &old);
        let (mut stream, whole) = (al.start("put - stream"), [old.clone(), noise(2, 30 << 20)].concat());
        stream.feed(&whole);
        stream.signal(Signal::STOP);
        prune();
        stream.signal(Signal::CONT);
        stream.finish().fails(1, "again");
        assert!(al.names().is_empty());

        al.put("old", &old);
        al.write("source", &[old.clone(), noise(3, 30 << 20)].concat());
        let relay = Relay::new(&cluster.listen, 2000);
        let file = relay.run(&al, "put source file --batch-size 4MiB");
        prune();
        relay.open();
        assert!(file.finish().exits(0).stderr.contains("starting over"));
        other.restores("file", "source");
        other.audits("intact");
    }
}

#[test]
fn a_splice_of_a_version_that_was_just_replaced_is_refused() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.put("f", b"first");
    let mut splice = al.invite("other", "owner").start("splice f --offset 0 --insert -");
    splice.feed(&noise(1, 12 << 20));
    al.put("f", b"second");
    splice.finish().fails(1, "has just changed f");
    al.holds("f", b"second");
}

#[test]
fn audits_and_gets_during_other_devices_puts_and_prunes_raise_no_false_alarm() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --beta 512"));
    let (steady, busy) = (noise(0, 300_000), AtomicBool::new(true));
    al.put("steady", &steady);
    let watchers = [al.invite("owner", "owner"), al.invite("auditor", "audit"), al.invite("reader", "read")];
    std::thread::scope(|scope| {
        for (lane, device) in watchers.iter().enumerate() {
            let (busy, steady) = (&busy, &steady);
            scope.spawn(move || {
                while busy.load(SeqCst) {
                    if lane == 2 { device.holds("steady", steady) } else { drop(device.audits("intact")) }
                }
            });
        }
        let writer = scope.spawn(|| {
            for seed in 1..15 {
                al.put("churn", &noise(seed, 3 << 20));
                al.put("tiny", &noise(seed, 100));
                al.ok("prune --keep-last 1");
            }
        });
        let outcome = writer.join();
        busy.store(false, SeqCst);
        outcome.unwrap();
    });
}

#[test]
fn a_stream_of_puts_does_not_starve_a_prune() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    (0..5000).for_each(|n| al.write(format!("tree/{n}"), &noise(n, 9)));
    al.ok("put tree t");
    let (writer, busy) = (al.invite("writer", "append"), AtomicBool::new(true));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..).take_while(|_| busy.load(SeqCst)).for_each(|n| _ = writer.put("tick", &noise(n, 9)))
        });
        let pruned = al.run("prune --keep-last 1 --json");
        busy.store(false, SeqCst);
        assert!(number(&pruned.exits(0).json(), "bytes_sent") < 8 << 20, "it made its checkpoint many times");
    });
    al.audits("intact");
}
