//! Holds, and rewinding within them.

use serde_json::Value;
use surety_protocol::{Code, Reply, Request, StoredHead};

use crate::harness::files::{self, noise};
use crate::harness::fleet::Fleet;
use crate::harness::liar::{self, Liar};
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, column, damage, number, wait_until};

/// Three snapshots of `docs`, with copies of each as `day<n>`. Returns the home of the recovery kit.
fn three_days(al: &Device) -> Device {
    for day in 1..=3 {
        al.write("docs/file", &noise(day, 1 << 20));
        (0..60).for_each(|file| al.write(format!("docs/{day}/{file}"), &noise(day * 100 + file, 300)));
        al.ok(&format!("backup docs --name docs --time 2025-03-0{day}"));
        files::copy(&al.dir.join("docs"), &al.dir.join(format!("day{day}")));
        al.ok("prune");
    }
    al.invite("safe", "recovery")
}

fn has_three_days(device: &Device) {
    assert_eq!(device.ok("snapshots")["snapshots"].as_array().unwrap().len(), 3);
    (1..=3).for_each(|day| device.restores_snapshot(&format!("docs@2025-03-0{day}"), format!("day{day}")));
}

fn destroy(thief: &Device) {
    thief.fed("backup - --name docs", b"ransom note");
    thief.ok("forget docs --keep-last 1 --force --prune");
    thief.ok("prune --keep-last 1 --force");
}

fn hold(device: &Device) -> Value {
    device.ok("hold")["hold"].clone()
}

fn block_bytes(cluster: &Cluster) -> u64 {
    use std::os::unix::fs::MetadataExt;
    damage::batches(&cluster.data)
        .iter()
        .flat_map(|path| path.metadata())
        .map(|file| file.blocks() * 512)
        .sum()
}

#[test]
fn the_recovery_kit_undoes_all_that_a_stolen_owner_key_has_done() {
    for setup in ["", "--parity 20"] {
        let cluster = Cluster::new();
        let al = cluster.admin.tenant_with("al", &format!("{SMALL} --hold 14d --quota 12MiB"), setup);
        let safe = three_days(&al);
        let web = al.invite("web", "append");
        let good = number(&al.ok("status"), "commit");

        let raw = Raw::new(&al, "owner");
        let held = raw.chain().1;
        destroy(&al);
        // Whatever the node answers, the restores below must work.
        _ = raw.send(&Request::Abandon(held.batches().collect()), &[]);
        for id in held.batches().map(|batch| batch.block(0)) {
            _ = raw.send(&Request::Write { batch: id.batch, seal: Some(1) }, &raw.record(id, b"ransom"));
        }
        al.ok("key rotate");
        al.ok("hold none");
        assert_eq!((&hold(&al)["seconds"], &hold(&al)["next_seconds"]), (&(14 * 86_400).into(), &0.into()));
        assert!(number(&hold(&al), "held_bytes") > 3 << 20);
        al.run(&format!("head rewind {good}")).fails(1, "recovery kit");
        let checkpoint = raw.head(|head| head.checkpoint = true);
        assert_eq!(raw.refusal(&Request::Rewind(checkpoint), &[]), Some(Code::Denied));
        al.write("filler", &noise(9, 12 << 20));
        al.run("put filler filler").fails(1, "until the vault's hold has run out");
        // A head that no device can follow.
        raw.send(&Request::Swap { head: raw.head(|head| head.parity = vec![200]), again: false }, &[])
            .unwrap();
        web.run("ls").exits(1);

        safe.ok("key revoke --all-owners");
        safe.ok("hold 14d");
        assert!(column(&safe.ok("head list")["commits"], "commit").contains(&good.to_string()));
        safe.run("head rewind 999").fails(1, "there is no commit 999");
        safe.ok(&format!("head rewind {good}"));
        safe.ok("key rotate");
        al.run("ls").fails(1, "was revoked");
        assert!(hold(&safe)["next_seconds"].is_null());
        has_three_days(&safe);
        has_three_days(&web);
        web.put("after", b"it goes on");
        safe.audits("intact");
        web.audits("intact");
    }
}

#[test]
fn a_hold_outlasts_the_control_plane_and_rot() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --hold 14d"));
    let safe = three_days(&al);
    let good = number(&al.ok("status"), "commit");
    destroy(&al);
    cluster.settle();
    damage::flip(&damage::largest(&cluster.data), SMALL_BLOCK + 70);
    assert_eq!(cluster.admin.ok("admin scrub --wait")["repaired_blocks"], 1);
    for lost in ["control.redb", "catalog.redb"] {
        cluster.kill();
        al.shell(&format!("find data -name control.redb -delete -o -name {lost} -delete"));
        cluster.start();
        al.fed("backup - --name docs", lost.as_bytes());
        al.ok("forget docs --keep-last 1 --force --prune");
    }
    safe.ok(&format!("head rewind {good}"));
    has_three_days(&al);
}

#[test]
fn held_blocks_and_heads_move_with_their_shards() {
    let mut fleet = Fleet::new(3, "");
    let al = fleet.tenant("al", &format!("{SMALL} --hold 14d"));
    let safe = three_days(&al);
    let good = number(&al.ok("status"), "commit");
    destroy(&al);
    (0..3).for_each(|_| _ = fleet.add(""));
    (1..=3).for_each(|node| _ = fleet.admin.ok(&format!("admin node drain {node}")));
    fleet.wait_for(|status| (0..3).all(|at| status["nodes"][at]["state"] == "drained"));
    safe.ok(&format!("head rewind {good}"));
    has_three_days(&al);
    assert_eq!(al.ok("audit --all-copies")["status"], "intact");
}

#[test]
fn space_is_freed_when_the_hold_has_run_out_and_a_rewind_past_it_is_refused() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --hold 1h"));
    let safe = three_days(&al);
    destroy(&al);
    assert!(block_bytes(&cluster) > 3 << 20);
    cluster.admin.ok("admin tenant set al --hold 2s");
    assert_eq!(cluster.admin.ok("admin tenant list")["tenants"][0]["hold_seconds"], 3600);
    cluster.admin.ok("admin tenant set al --hold 2s --now");
    wait_until("the space is freed", || block_bytes(&cluster) < 100 << 10 && hold(&al)["held_bytes"] == 0);
    assert!(number(&al.ok("status"), "used_bytes") < 100 << 10);
    safe.run("head rewind 1").fails(1, "past the hold");
    al.audits("intact");

    al.ok("hold none");
    wait_until("it is lifted", || hold(&al).is_null());
    safe.run("head rewind 1").fails(1, "has no hold");
    al.run("hold 11y").fails(1, "at most 10 years");
    al.holds("docs", b"ransom note");
}

#[test]
fn a_jump_of_the_nodes_clock_frees_nothing_early() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --hold 1d"));
    let safe = three_days(&al);
    let good = number(&al.ok("status"), "commit");
    destroy(&al);
    // Its hold runs out meanwhile, which shows that the timers have been looked at.
    let witness = cluster.tenant("witness", &format!("{SMALL} --hold 3s"));
    [b"1", b"2"].into_iter().for_each(|bytes| _ = witness.put("file", bytes));
    witness.ok("prune --keep-last 1");
    cluster.kill();
    cluster.admin = cluster.admin.with_clock("+30d");
    cluster.start();
    wait_until("the short hold has run out", || number(&hold(&witness), "oldest_commit") > 1);
    al.ok("prune --keep-last 1");
    safe.ok(&format!("head rewind {good}"));
    has_three_days(&al);
}

#[test]
fn a_cluster_cannot_make_up_held_commits() {
    let cluster = Cluster::new();
    let authority = liar::authority(&cluster);
    let al = cluster.tenant("al", "--hold 1d");
    al.put("file", b"content");
    let Reply::Heads { heads, .. } = Raw::new(&al, "read").send(&Request::Heads(0), &[]).unwrap().0 else {
        panic!()
    };
    let genuine = heads[0].signed.unverified().unwrap();
    let stranger = Raw::new(&cluster.tenant("bo", ""), "owner").keys;
    let endless = Liar::new(&authority, &al.invite("rescue", "recovery"), move |exchange| {
        if let (Request::HeldHeads(after), Reply::Heads { heads, .. }) =
            (&exchange.request, &mut exchange.reply)
        {
            let mut head = genuine.clone();
            head.previous.number = *after;
            *heads = vec![StoredHead {
                signed: head.sign(&stranger.credentials.key, &stranger.device),
                received: 0,
            }];
        }
    });
    endless.run("head list").fails(4, "is rejected");
}
