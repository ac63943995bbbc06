//! Merges that are killed, and merges that race.

use super::{destroy, from_kit, parity, strip, tenant};
use crate::harness::files::{self, noise};
use crate::harness::relay::Relay;
use crate::harness::{Cluster, Device, damage, number, wait_until};

/// Runs `line` again and again from the same state, and kills it or its node ever later. Each time
/// every block must be in a level, and the old files must outlast a loss.
fn kill_all_along(mut cluster: Cluster, al: &Device, line: &str, points: u64) {
    al.invite("reader", "read");
    let folders =
        [(cluster.data.clone(), cluster.path("saved")), (al.home.clone(), cluster.path("saved-home"))];
    cluster.kill();
    folders.iter().for_each(|(live, saved)| files::copy(live, saved));
    cluster.start();
    let (before, packets) = (al.ok("parity")["parity"].clone(), Relay::measure(&cluster.listen, al, line));
    let mut changed = 0;
    // The swap is among the last packets.
    let last = (packets.saturating_sub(12)..packets + 4).step_by(2);
    let all =
        Vec::from_iter((1..points).map(|point| packets * point / points).chain(last).chain([1, u64::MAX]));
    for (turn, point) in (0..).zip(&all) {
        cluster.kill();
        for (live, saved) in &folders {
            files::remove(live);
            files::copy(saved, live);
        }
        cluster.start();
        let relay = Relay::new(&cluster.listen, *point);
        let mut client = relay.run(al, line);
        if turn % 2 == 0 {
            cluster.restart();
        }
        let _ = client.0.kill();
        client.finish();

        let after = al.ok("parity")["parity"].clone();
        assert_eq!(number(&after, "unprotected_blocks"), 0, "at packet {point}");
        changed += usize::from(after != before);
        al.audits("intact");
        strip(&mut cluster, |cluster| _ = destroy(cluster, 5, turn));
        from_kit(&cluster, "reader").restores("tree", "tree");
        if turn % 4 == 0 {
            al.ok(line);
            al.ok("audit");
            assert_eq!(parity(al, "unprotected_blocks"), 0);
        }
    }
    assert!(0 < changed && changed < all.len(), "{changed}");
}

fn put_tree(al: &Device, sizes: &[usize]) {
    for (seed, bytes) in (0..).zip(sizes) {
        al.write(format!("tree/{seed}"), &noise(seed, *bytes));
        al.ok("put tree tree");
    }
}

#[test]
fn a_put_that_is_killed_at_any_point_of_its_merge_leaves_every_block_protected() {
    let cluster = Cluster::new();
    let al = tenant(&cluster);
    put_tree(&al, &[1_200_000, 600_000, 300_000]);
    assert_eq!(parity(&al, "levels"), 3);
    al.write("more", &noise(9, 300_000));
    kill_all_along(cluster, &al, "put more more", 16);
}

#[test]
fn a_prune_that_is_killed_at_any_point_leaves_every_block_protected() {
    let cluster = Cluster::new();
    let al = tenant(&cluster);
    al.put("old", &noise(9, 1_500_000));
    put_tree(&al, &[1_500_000, 30_000]);
    al.ok("rm old");
    kill_all_along(cluster, &al, "prune --keep-last 1", 10);
}

#[test]
fn a_change_of_the_share_that_is_killed_at_any_point_leaves_every_block_protected() {
    let cluster = Cluster::new();
    let al = tenant(&cluster);
    put_tree(&al, &[1_200_000, 30_000]);
    kill_all_along(cluster, &al, "parity 50", 8);
}

#[test]
fn devices_that_put_prune_and_audit_at_once_leave_every_block_protected() {
    let mut cluster = Cluster::new();
    let al = tenant(&cluster);
    let writers = [al.invite("a", "owner"), al.invite("b", "owner"), al.invite("c", "append")];
    let content =
        |writer: u64, step: u64| noise(writer * 100 + step, [5000, 400_000, 60_000][step as usize % 3]);
    std::thread::scope(|scope| {
        let work = |(writer, device): (u64, &Device)| {
            let device = device.clone();
            scope.spawn(move || {
                (0..12).for_each(|step| {
                    _ = device.put(&format!("{writer}/{}", step % 8), &content(writer, step))
                })
            })
        };
        let threads = Vec::from_iter((0..).zip(&writers).map(work));
        while !threads.iter().all(|thread| thread.is_finished()) {
            assert_eq!(al.ok("audit --quick")["status"], "intact");
            al.ok("prune --keep-last 1");
            assert_eq!(parity(&al, "unprotected_blocks"), 0);
        }
    });
    al.ok("prune --keep-last 1");
    al.audits("intact");
    assert!(parity(&al, "levels") <= 6);
    strip(&mut cluster, |cluster| _ = destroy(cluster, 5, 0));
    let fresh = from_kit(&cluster, "a");
    for (writer, step) in (0..3).flat_map(|writer| (4..12).map(move |step| (writer, step))) {
        fresh.holds(&format!("{writer}/{}", step % 8), &content(writer, step));
    }
}

#[test]
fn an_append_key_gives_its_data_parity_and_leaves_merging_to_an_owner() {
    let mut cluster = Cluster::new();
    let al = tenant(&cluster);
    let appender = al.invite("appender", "append");
    (0..4).for_each(|seed| _ = appender.put(&format!("f{seed}"), &noise(seed, 200_000)));
    assert_eq!((parity(&al, "levels"), parity(&al, "unprotected_blocks")), (4, 0));
    appender.run("parity off").fails(1, "change the parity");

    strip(&mut cluster, |cluster| _ = destroy(cluster, 5, 0));
    appender.audits("repaired");
    al.ok("parity 25");
    assert_eq!(parity(&al, "levels"), 1);
    (0..4).for_each(|seed| al.holds(&format!("f{seed}"), &noise(seed, 200_000)));
}

#[test]
fn a_put_larger_than_a_level_fills_several_and_a_full_level_merges_no_further() {
    let mut cluster = Cluster::new();
    let (al, bytes) =
        (cluster.admin.tenant_with("al", "--block-size 1KiB", "--parity 25"), noise(0, 34 << 20));
    al.put("f", &bytes);
    let made = al.ok("parity")["parity"].clone();
    assert_eq!((number(&made, "levels"), number(&made, "unprotected_blocks")), (3, 0));
    assert!(100 * number(&made, "parity_blocks") < 28 * number(&made, "data_blocks"), "{made}");
    assert!(number(&al.fed("put - g", &noise(1, 9 << 20)), "bytes_received") < 8 << 20);

    strip(&mut cluster, |cluster| files::remove(&crate::harness::damage::largest(&cluster.data)));
    al.holds("f", &bytes);
}

#[test]
fn a_put_whose_blocks_are_gone_before_they_have_parity_does_not_call_the_vault_damaged() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    let mut put = al.start("put - stream");
    put.feed(&noise(1, 300 << 20));
    wait_until("a batch is sealed", || !damage::batches(&cluster.data).is_empty());
    let sent = damage::largest(&cluster.data);
    // The put began without parity, so it has to read its blocks back.
    al.ok("parity 10");
    std::fs::remove_file(sent).unwrap();
    put.finish().fails(1, "nothing was committed");
    assert!(al.names().is_empty());
    al.audits("intact");
}
