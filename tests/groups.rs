//! Small files, which are compressed in groups.

use crate::harness::files::{self, delete_all, noise};
use crate::harness::{Cluster, Device, column, damage, number};

const FILES: u64 = 3000;

/// 2,000 bytes that cannot be compressed alone. A fifth of them are the file's own.
fn content(number: u64) -> Vec<u8> {
    [noise(u64::MAX, 1600), noise(number, 400)].concat()
}

fn stored_tree(cluster: &Cluster) -> Device {
    let al = cluster.tenant("al", "");
    (0..FILES).for_each(|n| al.write(format!("tree/{n:04}"), &content(n)));
    assert!(number(&al.ok("put tree t"), "bytes_stored") < FILES * 500);
    al
}

#[test]
fn one_file_of_a_group_is_read_and_mended_at_the_cost_of_that_group() {
    let cluster = Cluster::seeded("");
    let al = stored_tree(&cluster);
    assert!(number(&al.ok("get t/0007 one"), "bytes_received") < 400_000);
    assert!(number(&al.ok("get t all"), "bytes_received") < FILES * 600, "a group was fetched twice");
    files::assert_same(&cluster.path("tree"), &cluster.path("all"));

    delete_all(&cluster.data, "iblt");
    damage::flip(&damage::largest(&cluster.data), 70);
    assert!(number(&al.ok("get t/0007 mended"), "bytes_received") < 900_000);
    assert!(std::fs::read(cluster.path("mended")).unwrap() == content(7));
}

#[test]
fn a_lost_block_costs_only_its_group_and_the_next_put_stores_that_again() {
    let cluster = Cluster::new();
    let al = stored_tree(&cluster);
    delete_all(&cluster.data, "iblt");
    delete_all(&al.home, "sketch");
    damage::flip(&damage::largest(&cluster.data), 70);
    let named = column(&al.audits("damaged")["files"], "path");
    assert_eq!(named, Vec::from_iter((0..512).map(|n| format!("t/{n:04}"))));
    al.holds("t/0512", &content(512));
    assert_eq!(number(&al.ok("put tree t"), "files_read"), 512);
    al.audits("intact");
    al.invite("new", "read").restores("t", "tree");
}

#[test]
fn a_prune_frees_the_dead_part_of_groups_and_keeps_the_rest_together() {
    let cluster = Cluster::new();
    let al = stored_tree(&cluster);
    let other = al.invite("other", "append");
    (0..FILES).filter(|n| n % 4 != 0).for_each(|n| files::remove(&cluster.path(&format!("tree/{n:04}"))));
    al.ok("put tree t");
    other.ok("put tree again");
    assert!(number(&al.ok("prune --keep-last 1"), "bytes_repacked") > 0);
    assert!(number(&al.ok("status"), "used_bytes") < FILES / 4 * 750);
    let new = al.invite("new", "read");
    ["t", "again"].into_iter().for_each(|name| new.restores(name, "tree"));
}

#[test]
fn a_restore_fetches_each_group_once_however_many_backups_made_them() {
    let cluster = Cluster::new();
    let al = stored_tree(&cluster);
    for night in 1..10 {
        let changed = (night..FILES).step_by(10);
        changed.for_each(|n| al.write(format!("tree/{n:04}"), &content(FILES + n)));
        al.ok("put tree t");
    }
    let restored = al.ok("get t all");
    assert!(number(&restored, "bytes_received") < 3 * number(&al.ok("status"), "used_bytes"), "{restored}");
    files::assert_same(&cluster.path("tree"), &cluster.path("all"));
}
