//! Dropping versions and freeing space.

use rustix::process::Signal;

use crate::harness::files::{self, delete_all, ending, noise};
use crate::harness::relay::Relay;
use crate::harness::{Cluster, SMALL, SMALL_BLOCK, column, damage, number, wait_until};

#[test]
fn a_prune_keeps_what_its_policy_says_and_a_dry_run_changes_nothing() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("steady", b"steady");
    al.put("gone", &noise(9, 500_000));
    (3..=6).for_each(|commit| assert_eq!(al.put("f", &noise(commit, 500_000)), commit));
    al.ok("rm gone");

    let (before, dry) = (damage::batches(&cluster.data), al.ok("prune --keep-last 1 --dry-run"));
    assert_eq!(
        [number(&dry, "commit"), number(&dry, "versions_dropped"), number(&dry, "versions_kept")],
        [7, 4, 2]
    );
    assert_eq!(damage::batches(&cluster.data), before);
    assert_eq!(number(&al.ok("prune --keep-within 1h"), "versions_dropped"), 0);
    assert!(al.run("prune --keep-within 6m").exits(0).stderr.contains("write 6min, or 6months"));
    al.holds("f --at 3", &noise(3, 500_000));

    assert_eq!(number(&al.ok("prune --keep-last 2"), "versions_dropped"), 2);
    let new = al.invite("new", "read");
    for device in [&al, &new] {
        device.holds("f --at 5", &noise(5, 500_000));
        device.holds("gone --at 6", &noise(9, 500_000));
        device.holds("steady --at 3", b"steady");
        device.run("get f - --at 4").fails(1, "was pruned");
        assert_eq!(
            column(&device.run("ls --at 4 --json").exits(3).json()["entries"], "path"),
            ["gone", "steady"]
        );
        device.ok("ls --at 5");
    }
    al.run("revert 4").fails(1, "a prune has dropped");

    wait_until("the old versions are out of the window", || {
        number(&al.ok("prune --keep-within 1s"), "versions_kept") == 2
    });
    assert!(number(&al.ok("status"), "used_bytes") < 530_000);
    let settled = al.ok("prune --keep-last 1")["commit"].clone();
    assert_eq!(al.ok("prune --keep-last 1")["commit"], settled, "a prune with nothing to do makes no commit");
    new.holds("f", &noise(6, 500_000));
}

#[test]
fn thin_and_tiny_batches_are_repacked() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    (0..600).for_each(|n| al.write(format!("tree/{n:03}"), &noise(n, 20_000)));
    al.ok("put tree t");
    (0..600).filter(|n| n % 4 != 0).for_each(|n| files::remove(&cluster.path(&format!("tree/{n:03}"))));
    al.ok("put tree t");
    assert_eq!(number(&al.ok("prune --keep-last 1"), "bytes_repacked"), 3_000_000);
    assert!(number(&al.ok("status"), "used_bytes") < 3_100_000);

    (0..10).for_each(|n| _ = al.put(&format!("tiny{n}"), &noise(1000 + n, 100)));
    assert_eq!(ending(&cluster.data, "blk").len(), 33);
    al.ok("prune --keep-last 1");
    assert_eq!(ending(&cluster.data, "blk").len(), 4);
    al.invite("new", "read").restores("t", "tree");
    al.holds("tiny7", &noise(1007, 100));
    al.audits("intact");
}

#[test]
fn abandoned_uploads_are_cleared() {
    let cluster = Cluster::with("--upload-lease 1s");
    let al = cluster.tenant("al", "");
    let other = al.invite("other", "append");
    for (seed, device) in [(1, &other), (2, &al)] {
        al.write("source", &noise(seed, 30 << 20));
        let killed = Relay::new(&cluster.listen, 2500).run(device, "put source f --batch-size 4MiB");
        killed.signal(Signal::KILL);
        killed.finish().exits(-1);
        assert!(number(&al.ok("status"), "used_bytes") > 1 << 20);
        wait_until("a prune has freed it", || {
            al.ok("prune --keep-last 1");
            number(&al.ok("status"), "used_bytes") < 4096
        });
        assert!(ending(&cluster.data, "part").is_empty() && ending(&cluster.data, "blk").len() <= 2);
        device.ok("put source f");
        al.restores("f", "source");
        al.ok("rm f");
        al.ok("prune --keep-last 1");
    }
}

#[test]
fn a_prune_that_is_killed_at_any_point_loses_nothing_and_the_next_finishes() {
    let mut cluster = Cluster::with("--upload-lease 1s");
    let al = cluster.tenant("al", &format!("{SMALL} --delta 16"));
    let reader = al.invite("reader", "read");
    let prepare = |seed: u64| {
        al.put("big", &noise(seed, 2 << 20));
        al.put(&format!("tiny/{seed}"), &noise(seed, 99));
    };
    (0..2).for_each(prepare);
    let packets = Relay::measure(&cluster.listen, &al, "prune --keep-last 1");
    for (seed, point) in (2..).zip((1..=24).map(|step| packets * step / 24)) {
        prepare(seed);
        let relay = Relay::new(&cluster.listen, point);
        drop(relay.run(&al, "prune --keep-last 1"));
        if seed % 3 == 0 {
            cluster.restart();
        }
        reader.holds("big", &noise(seed, 2 << 20));
        reader.holds("tiny/0", &noise(0, 99));
        al.audits("intact");
        al.ok("prune --keep-last 1");
        assert!(number(&al.ok("status"), "used_bytes") < (2 << 20) + 200_000);
    }
    delete_all(&cluster.data, "iblt");
    damage::flip(&damage::largest(&cluster.data), 99);
    al.audits("repaired");
}

#[test]
fn blocks_that_are_lost_for_good_do_not_stop_a_prune_and_go_with_their_versions() {
    let cluster = Cluster::seeded("");
    let al = cluster.tenant("al", &format!("{SMALL} --delta 8"));
    al.put("doomed", &noise(1, 3 << 20));
    let doomed = damage::largest(&cluster.data);
    (2..5).for_each(|seed| _ = al.put("f", &noise(seed, 2 << 20)));
    (0..300).for_each(|block| damage::flip(&doomed, block * SMALL_BLOCK + 99));

    assert_eq!(number(&al.ok("prune --keep-last 1"), "versions_dropped"), 2);
    assert_eq!(column(&al.audits("damaged")["files"], "path"), ["doomed"]);
    // The sketch leaves the lost blocks out, and so can still mend others.
    cluster.admin.run("admin scrub --wait").exits(4);
    delete_all(&cluster.data, "iblt");
    let newest =
        damage::batches(&cluster.data).into_iter().rfind(|path| damage::size(path) > 1 << 20).unwrap();
    (0..4).for_each(|block| damage::flip(&newest, block * SMALL_BLOCK + 99));
    assert_eq!(number(&al.audits("damaged"), "repaired_by_client"), 4);

    al.ok("rm doomed");
    al.ok("prune --keep-last 1");
    al.audits("intact");
    al.holds("f", &noise(4, 2 << 20));
    assert_eq!(ending(&al.home, "sketch").len(), 1);
    assert_eq!(cluster.admin.ok("admin status")["healthy"], true);
}

#[test]
fn a_prune_leaves_mendable_what_was_mendable_before_it() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("f", &noise(1, 200_000));
    al.put("g", &noise(2, 5 << 20));
    al.ok("rm g");
    delete_all(&cluster.data, "iblt");
    damage::flip(&damage::batches(&cluster.data)[0], 99);
    assert!(al.run("prune --keep-last 1").exits(0).stderr.contains("surety audit"));
    assert_eq!(number(&al.audits("repaired"), "repaired_by_client"), 1);
    al.holds("f", &noise(1, 200_000));
}

#[test]
fn a_prune_of_one_name_leaves_the_history_of_others() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    for (name, seed) in [("junk/a", 1), ("junk2", 2), ("junk/a", 3), ("junk2", 4)] {
        al.put(name, &noise(seed, 9));
    }
    al.ok("rm junk -r");
    assert_eq!(number(&al.ok("prune junk --keep-last 1"), "versions_dropped"), 2);
    al.holds("junk2 --at 2", &noise(2, 9));
}
