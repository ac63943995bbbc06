//! Kits, further devices and rollbacks.

use surety_env::{Disk, RealDisk};

use crate::harness::files::{self, checkout, delete_all, noise};
use crate::harness::{Cluster, Process, SMALL, SMALL_BLOCK, column, damage, number};

#[test]
fn a_device_with_only_the_kit_restores_everything_and_after_one_audit_can_mend() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.write("kit", &al.run("key export").exits(0).stdout);
    files::copy(&checkout().join("crates"), &cluster.path("tree"));
    al.ok("put tree t");
    (1..4).for_each(|seed| _ = al.put("big", &noise(seed, 2 << 20)));
    al.ok("prune --keep-last 2");
    al.put("late", b"late");
    files::remove(&al.home);

    let new = al.named("new");
    new.ok("init --recover kit");
    new.restores("t", "tree");
    new.holds("big --at 3", &noise(2, 2 << 20));
    new.holds("late", b"late");
    new.audits("intact");
    delete_all(&cluster.data, "iblt");
    damage::scatter(&cluster.data, SMALL_BLOCK, 1);
    assert_eq!(number(&new.audits("repaired"), "repaired_by_client"), 64);
    new.holds("big", &noise(3, 2 << 20));
}

#[test]
fn a_sealed_kit_opens_only_with_its_passphrase() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    al.put("f", b"content");
    al.write("right", "correct hörse\r\n".as_bytes());
    al.write("wrong", b"correct horse\n");
    al.run("key export --seal").fails(2, "SURETY_PASSPHRASE");
    al.write("kit", &al.run("key export --passphrase-file right").exits(0).stdout);

    let new = al.named("new");
    new.run("init --recover kit").fails(2, "needs a passphrase");
    new.run("init --recover kit --passphrase-file wrong").fails(1, "not the kit's passphrase");
    Process::start(new.command("init --recover kit").env("SURETY_PASSPHRASE", "correct hörse"))
        .finish()
        .exits(0);
    new.holds("f", b"content");
    assert_eq!(al.ok("key list")["keys"].as_array().unwrap().len(), 2);
}

#[test]
fn a_device_with_stale_state_undoes_and_revives_nothing() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.write("old", &noise(1, 1 << 20));
    al.put("f", b"first");
    crate::harness::wait_until("the file is stamped", || number(&al.ok("put old old"), "files_read") == 0);
    let stale = al.named("stale");
    files::copy(&al.home, &stale.home);
    al.put("f", b"second");
    al.ok("rm old");
    al.ok("prune --keep-last 1");
    let used = al.ok("status")["used_bytes"].clone();
    files::copy(&stale.home, &cluster.path("stale2"));

    stale.audits("intact");
    assert_eq!(al.ok("status")["used_bytes"], used, "its sketch wrote nothing back");
    stale.ok("prune --keep-last 1");
    let stale = al.named("stale2");
    assert_eq!(
        number(&stale.ok("put old old"), "bytes_stored"),
        1 << 20,
        "it does not rely on chunks that are gone"
    );
    al.holds("f", b"second");
    al.restores("old", "old");
    al.audits("intact");
}

#[test]
fn a_rollback_gives_exit_4_until_the_newer_head_is_published_again() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let reader = al.invite("reader", "read");
    al.put("f", b"old");
    cluster.roll_back("", || {
        al.put("f", b"new");
        al.put("g", &noise(1, 100_000));
        reader.holds("f", b"new");
    });
    for line in ["ls", "get f -", "put al.invite x", "audit", "status", "rm f", "prune --keep-last 1"] {
        al.run(line).fails(4, "surety head republish");
    }
    reader.run("get f -").fails(4, "rolled back");
    std::fs::remove_file(al.home.join("head")).unwrap();
    al.run("ls").fails(4, "rolled back");

    assert_eq!(number(&al.ok("head republish"), "commit"), 3);
    al.audits("repaired");
    al.ok("prune --keep-last 1");
    reader.holds("f", b"new");
    reader.holds("g", &noise(1, 100_000));
}

#[test]
fn an_older_control_plane_alone_is_brought_up_to_date_from_the_shards() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    cluster.roll_back("control.redb", || _ = al.put("f", b"new"));
    al.ok("prune --keep-last 1");
    al.invite("new", "read").holds("f", b"new");
}

#[test]
fn a_fork_is_noticed_also_behind_a_checkpoint_and_can_be_accepted() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let unaware = al.invite("unaware", "owner");
    al.put("f", b"old");
    let mut seen = serde_json::Value::Null;
    cluster.roll_back("", || {
        al.put("lost", b"lost");
        seen = al.ok("status");
        assert!(al.run("status").text().contains(seen["head"].as_str().unwrap()));
    });
    unaware.put("other", b"one");
    let forked = unaware.ok("status");
    assert!(forked["commit"] == seen["commit"] && forked["head"] != seen["head"]);
    al.run("ls").fails(4, "another history");
    unaware.put("other", b"two");
    unaware.ok("prune --keep-last 1");
    al.run("ls").fails(4, "another history");
    std::fs::remove_file(al.home.join("cache-0.redb")).unwrap();
    al.run("ls").fails(4, "another history");
    al.run("head republish").fails(4, "surety head accept");

    al.ok("head accept");
    assert_eq!(al.names(), ["f", "other"]);
    al.audits("intact");
    al.put("lost", b"lost");
    unaware.holds("lost", b"lost");
    assert_eq!(al.ok("status")["head"], unaware.ok("status")["head"]);
    assert_eq!(column(&al.ok("log lost")["commits"], "commit"), ["5"]);
}

#[test]
fn after_a_rollback_any_device_can_heal_and_the_quota_still_counts_the_blocks() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --delta 8"));
    let (bo, bytes) = (al.invite("bo", "append"), noise(1, 1 << 20));
    cluster.roll_back("", || {
        bo.put("g", &bytes);
        // With the first cache in use, the head is seen through the second.
        let _busy = RealDisk.lock(&al.home.join("cache-0.lock")).unwrap();
        al.holds("g", &bytes);
    });
    al.ok("head republish");
    let _busy = RealDisk.lock(&al.home.join("cache-0.lock")).unwrap();
    al.ok("prune --keep-last 1");
    assert!(number(&al.ok("status"), "used_bytes") > 1 << 20);
    bo.put("g", &bytes);
    al.holds("g --at 1", &bytes);
    al.audits("intact");
}

#[test]
fn a_new_device_notices_a_head_older_than_its_kit() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    cluster.roll_back("", || _ = al.put("f", b"new"));
    al.invite("new", "read").run("ls").fails(4, "rolled back");
}
