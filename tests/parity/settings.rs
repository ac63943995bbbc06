//! Turning parity on, changing it, and turning it off.

use super::{destroy, parity, strip, tenant};
use crate::harness::files::{self, noise};
use crate::harness::{Cluster, SMALL, column, damage, number};

#[test]
fn parity_is_turned_on_for_a_vault_of_large_batches_changed_and_turned_off() {
    let mut cluster = Cluster::new();
    let (al, bytes) = (cluster.tenant("al", SMALL), noise(0, 12 << 20));
    let old = al.put("f", &bytes);
    al.put("f", b"newer");
    let used = || number(&al.ok("status"), "used_bytes") as f64;
    let plain = used();
    assert_eq!(al.run("parity").text(), "parity: off\n");
    assert!(al.ok("audit --quick").get("retrievable").is_none());

    for (share, least, most) in [("25%", 1.25, 1.3), ("60", 1.6, 1.66), ("10", 1.1, 1.14)] {
        al.ok(&format!("parity {share}"));
        assert!((least..most).contains(&(used() / plain)), "{share}: {}", used() / plain);
        strip(&mut cluster, |cluster| files::remove(&damage::largest(&cluster.data)));
        al.audits("repaired");
        al.holds(&format!("f --at {old}"), &bytes);
    }
    assert!(column(&al.ok("log")["commits"], "action").contains(&"repack".into()));
    assert!(al.run("status").text().contains("covers every block"));

    al.ok("parity off");
    assert!(used() / plain < 1.02 && parity(&al, "levels") == 0);
    al.audits("intact");
    al.holds("f", b"newer");
}

#[test]
fn a_share_that_no_vault_can_have_is_refused_before_the_invite_is_spent() {
    let cluster = Cluster::new();
    cluster.admin.write("invite", &cluster.admin.run("admin tenant add al").stdout);
    let al = cluster.admin.named("al");
    for share in ["4", "101", "300", "12.5", "lots"] {
        al.run(&format!("init --invite invite --parity {share}")).fails(2, "from 5 to 100");
    }
    al.ok("init --invite invite --parity 5%");
    assert_eq!(parity(&al, "percent"), 5);
}

#[test]
fn dropped_blocks_are_held_for_their_level_until_it_is_encoded_again() {
    let mut cluster = Cluster::new();
    let al = tenant(&cluster);
    al.write("tree/large", &noise(0, 6 << 20));
    al.write("tree/small", &noise(1, 300_000));
    al.ok("put tree tree");
    al.ok("rm tree/small");
    al.ok("prune --keep-last 1");
    assert!(parity(&al, "dropped_blocks") > 60);
    assert!(al.run("status").text().contains("dropped but held"));
    assert_eq!(al.ok("prune --keep-last 1")["commit"], al.ok("status")["commit"]);

    strip(&mut cluster, |cluster| _ = destroy(cluster, 5, 0));
    al.audits("repaired");
    let before = cluster.disk_bytes();
    al.ok("parity 25");
    assert_eq!(parity(&al, "dropped_blocks"), 0);
    assert!(number(&al.ok("status"), "used_bytes") < before);
    al.holds("tree/large", &noise(0, 6 << 20));
}

#[test]
fn a_put_whose_parity_passes_the_quota_commits_nothing_and_a_full_vault_can_be_pruned() {
    let cluster = Cluster::new();
    let al = cluster.admin.tenant_with("al", &format!("{SMALL} --quota 8MiB"), "--parity 25");
    al.write("large", &noise(0, 7 << 20));
    al.run("put large large").fails(1, "quota");
    assert_eq!(al.names(), [""; 0]);
    al.ok("prune --keep-last 1");

    // The second has room for its own parity, and not for a merge.
    al.put("a", &noise(1, 3 << 20));
    al.put("b", &noise(2, 2_900_000));
    assert_eq!((parity(&al, "levels"), parity(&al, "unprotected_blocks")), (2, 0));
    al.ok("rm a");
    al.ok("prune --keep-last 1");
    assert!(number(&al.ok("status"), "used_bytes") < 5 << 20);
    al.holds("b", &noise(2, 2_900_000));
}

#[test]
fn turning_parity_off_first_mends_what_only_parity_can() {
    let mut cluster = Cluster::new();
    let (al, bytes) = (tenant(&cluster), noise(0, 8 << 20));
    al.put("f", &bytes);
    let fresh = al.invite("fresh", "owner");
    strip(&mut cluster, |cluster| files::remove(&damage::largest(&cluster.data)));
    fresh.ok("parity off");
    fresh.holds("f", &bytes);
    fresh.audits("intact");
}
