//! Damage on the node's disk, and who mends it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use surety_sketch::{Params, Record};

use crate::harness::files::{self, delete_all, ending, noise};
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, column, damage, metric, number, wait_until};

const BLOCK: u64 = 64 << 10;

fn stored(cluster: &Cluster, options: &str, mebibytes: usize) -> (Device, Vec<u8>) {
    let (al, bytes) = (cluster.tenant("al", options), noise(1, mebibytes << 20));
    al.write("big", &bytes);
    al.ok("put big big --batch-size 8MiB");
    (al, bytes)
}

fn block_files(cluster: &Cluster) -> BTreeMap<PathBuf, blake3::Hash> {
    damage::batches(&cluster.data).into_iter().map(|path| (path.clone(), files::hash(&path))).collect()
}

#[test]
fn the_node_alone_mends_64_scattered_blocks_on_a_read_and_in_a_scrub() {
    let cluster = Cluster::new();
    let (al, bytes) = stored(&cluster, "", 40);
    delete_all(&al.home, "sketch");
    let before = block_files(&cluster);

    damage::scatter(&cluster.data, BLOCK, 1);
    al.holds("big", &bytes);
    cluster.admin.ok("admin scrub --wait");
    assert_eq!(block_files(&cluster), before);

    damage::scatter(&cluster.data, BLOCK, 2);
    let scrub = cluster.admin.ok("admin scrub --wait");
    assert_eq!((number(&scrub, "repaired_blocks"), number(&scrub, "lost_blocks")), (64, 0));
    assert_eq!(block_files(&cluster), before);

    damage::scatter(&cluster.data, BLOCK, 3);
    let audit = al.audits("repaired");
    assert_eq!((number(&audit, "repaired_by_server"), number(&audit, "repaired_by_client")), (64, 0));
    assert_eq!(audit["files"], serde_json::json!([{ "path": "big", "commit": 1, "state": "repaired" }]));
    assert_eq!(metric(&cluster.http, &["surety_blocks_mended_total", "parity"]), 192.0);
}

#[test]
fn with_the_parity_gone_the_sketch_mends_them_in_an_audit_and_in_a_get() {
    let mut cluster = Cluster::new();
    let (al, bytes) = stored(&cluster, "", 40);
    let before = block_files(&cluster);

    cluster.kill();
    delete_all(&cluster.data, "iblt");
    damage::scatter(&cluster.data, BLOCK, 1);
    cluster.start();
    let damaged = block_files(&cluster);
    assert_eq!(number(&al.run("audit --no-repair --json").exits(4).json(), "lost_blocks"), 64);
    assert_eq!(number(&cluster.admin.run("admin scrub --wait --json").exits(4).json(), "lost_blocks"), 64);
    assert_eq!(cluster.admin.ok("admin status")["healthy"], false);
    assert_eq!(block_files(&cluster), damaged);

    let audit = al.audits("repaired");
    assert_eq!((number(&audit, "repaired_by_server"), number(&audit, "repaired_by_client")), (0, 64));
    al.audits("intact");
    assert_eq!(block_files(&cluster), before);
    assert_eq!(cluster.admin.ok("admin status")["healthy"], true);

    cluster.admin.ok("admin scrub --wait");
    delete_all(&cluster.data, "iblt");
    damage::scatter(&cluster.data, BLOCK, 2);
    al.holds("big", &bytes);
}

#[test]
fn loss_beyond_repair_names_exactly_its_files_and_the_originals_heal_every_version() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --delta 8"));
    // Each file is one chunk, and they lie end to end in the order of their names.
    let length = 50_000;
    // A block's header, length and GCM tag take 64 + 4 + 16 bytes.
    let plain = SMALL_BLOCK - 84;
    (10..70).for_each(|n| al.write(format!("tree/f{n}"), &noise(n, length as usize)));
    al.ok("put tree t");
    al.ok("put tree/f30 copy");
    let lost = 200..400;
    lost.clone().for_each(|block| damage::flip(&damage::largest(&cluster.data), block * SMALL_BLOCK + 99));
    let is_hit = |n: &u64| (n - 10) * length < lost.end * plain && (n - 9) * length > lost.start * plain;
    let hit: BTreeSet<String> = (10..70).filter(is_hit).map(|n| format!("t/f{n}")).collect();

    for _ in 0..2 {
        let audit = al.audits("damaged");
        assert_eq!(number(&audit, "lost_blocks"), 200);
        assert_eq!(BTreeSet::from_iter(column(&audit["files"], "path")), &hit | &["copy".to_owned()].into());
    }
    al.ok("audit t/f10");
    al.run("audit t/f30").exits(4);
    al.run("audit --quick").exits(4);

    let get = al.run("get t out --json").exits(4);
    assert_eq!(BTreeSet::from_iter(column(&get.json()["problems"], "path")), hit);
    assert!(hit.iter().all(|name| get.stderr.contains(name)));
    assert_eq!(cluster.path("out").read_dir().unwrap().count(), 60 - hit.len());
    for n in (10..70).filter(|n| !is_hit(n)) {
        files::assert_same(&cluster.path(&format!("tree/f{n}")), &cluster.path(&format!("out/f{n}")));
    }
    al.write("precious", b"an older copy");
    al.run("get copy precious --overwrite").exits(4);
    assert_eq!(std::fs::read(cluster.path("precious")).unwrap(), b"an older copy");
    assert!(al.run("get copy -").fails(4, "damaged from byte 0").stdout.is_empty());

    let put = al.ok("put tree t");
    assert_eq!(number(&put, "bytes_stored"), hit.len() as u64 * length);
    al.audits("intact");
    al.restores("t --at 1", "tree");
    al.holds("copy", &noise(30, length as usize));
    assert_eq!(cluster.admin.ok("admin status")["healthy"], true);
    al.invite("new", "read").restores("t --at 1", "tree");
}

#[test]
fn damaged_parity_gives_no_wrong_data_and_is_rebuilt() {
    let cluster = Cluster::new();
    let (al, bytes) = stored(&cluster, SMALL, 6);
    let before = block_files(&cluster);
    let spoil = |path: &PathBuf, step: usize| {
        (8192 + 100..damage::size(path)).step_by(step).for_each(|offset| damage::flip(path, offset))
    };
    for (seed, step) in [(1, 3 * 4096), (2, 4096), (3, 50 * 4096)] {
        cluster.admin.ok("admin scrub --wait");
        ending(&cluster.data, "iblt").iter().for_each(|path| spoil(path, step));
        damage::rot(&cluster.data, SMALL_BLOCK, 20, seed);
        al.holds("big", &bytes);
        al.ok("audit");
        assert_eq!(block_files(&cluster), before);
    }

    cluster.admin.ok("admin scrub --wait");
    ending(&cluster.data, "iblt").iter().for_each(|path| spoil(path, 4096));
    assert!(number(&cluster.admin.ok("admin scrub --wait"), "damaged_cells") > 0);
    assert_eq!(number(&cluster.admin.ok("admin scrub --wait"), "damaged_cells"), 0);
    damage::scatter(&cluster.data, SMALL_BLOCK, 4);
    assert_eq!(number(&cluster.admin.ok("admin scrub --wait"), "repaired_blocks"), 64);

    // The same for the sketch: an audit rebuilds it, and then it mends.
    spoil(&al.home.join("vault.sketch"), 2 * 4096);
    al.audits("intact");
    delete_all(&cluster.data, "iblt");
    damage::scatter(&cluster.data, SMALL_BLOCK, 5);
    assert_eq!(number(&al.audits("repaired"), "repaired_by_client"), 64);
    assert_eq!(block_files(&cluster), before);
}

#[test]
fn a_tenant_spans_shards_and_leaves_and_one_proof_covers_them_all() {
    let cluster = Cluster::with("--shards 3");
    let al = cluster.tenant("al", &format!("{SMALL} --beta 256"));
    let bytes = noise(1, 10 << 20);
    al.write("big", &bytes);
    al.ok("put big big --batch-size 2MiB");
    cluster.settle();
    let used = column(&cluster.admin.ok("admin status")["shards"], "blocks");
    assert!(used.iter().filter(|blocks| *blocks != "0").count() > 1, "{used:?}");
    assert!(ending(&cluster.data, "iblt").len() > 10);
    assert!(number(&al.audits("intact"), "bytes_received") < 100_000);

    // Each leaf mends its own, so the node can mend more than one sketch could.
    damage::rot(&cluster.data, SMALL_BLOCK, 400, 1);
    assert_eq!(number(&al.audits("repaired"), "repaired_by_server"), 400);
    cluster.admin.ok("admin scrub --wait");
    delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, SMALL_BLOCK, 64, 2);
    assert_eq!(number(&al.audits("repaired"), "repaired_by_client"), 64);
    al.holds("big", &bytes);
}

#[test]
fn the_scheduled_scrub_mends_without_being_asked() {
    let cluster = Cluster::with("--scrub-interval 1s");
    stored(&cluster, SMALL, 2);
    let before = block_files(&cluster);
    damage::rot(&cluster.data, SMALL_BLOCK, 10, 1);
    wait_until("the blocks are mended", || block_files(&cluster) == before);
}

#[test]
fn a_block_that_was_altered_with_its_checksum_is_rejected_found_and_mended() {
    let cluster = Cluster::new();
    let (al, bytes) = stored(&cluster, SMALL, 2);
    let (params, path) = (Params::new(SMALL_BLOCK, 64, 32_768, 0).unwrap(), damage::largest(&cluster.data));
    let alter = |block: u64| {
        let mut record = damage::read(&path, block * SMALL_BLOCK, SMALL_BLOCK);
        let (id, tag) = Record::parse(&params, &record).map(|record| (record.id(), record.tag())).unwrap();
        record[500] ^= 1;
        damage::write(&path, block * SMALL_BLOCK, Record::finish(&mut record, id, tag).bytes());
    };
    [3, 300].into_iter().for_each(alter);
    assert_eq!(number(&al.audits("rejected"), "repaired_by_client"), 2);
    al.audits("intact");
    alter(77);
    al.holds("big", &bytes);
}

#[test]
fn one_copy_of_a_commit_is_enough_and_the_other_is_made_again() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "--block-size 1KiB --delta 4");
    (0..1500).for_each(|n| al.write(format!("tree/{n}"), &noise(n, 9)));
    al.ok("put tree t");
    let (new, before) = (al.invite("new", "owner"), block_files(&cluster));
    std::fs::remove_file(&damage::batches(&cluster.data)[1]).unwrap();
    new.restores("t", "tree");
    assert!(number(&new.audits("repaired"), "repaired_by_client") > 40);
    assert_eq!(block_files(&cluster), before);
}

#[test]
fn a_commit_that_is_lost_in_both_copies_is_reported_and_never_read_as_no_data() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("early", b"early");
    al.put("f", b"old");
    al.put("f", b"new");
    al.put("late", b"late");
    let new = al.invite("new", "owner");
    delete_all(&cluster.data, "iblt");
    delete_all(&al.home, "sketch");
    damage::batches(&cluster.data)[7..9].iter().for_each(|path| std::fs::remove_file(path).unwrap());

    assert_eq!(new.audits("damaged")["unreadable_commits"], serde_json::json!([3]));
    assert!(new.run("ls").exits(4).stderr.contains("Commit 3 is damaged"));
    assert!(new.run("get f -").fails(4, "f: commit 3 is damaged").stdout.is_empty());
    assert_eq!(new.run("get f - --at 4").exits(4).stdout, b"old");
    assert_eq!(column(&new.run("get / out --json").exits(4).json()["problems"], "path"), ["early", "f"]);
    assert_eq!(cluster.path("out").read_dir().unwrap().count(), 1);
    new.run("get absent -").fails(4, "commit 3");
    new.holds("late", b"late");
    new.run("prune --keep-last 1").fails(4, "--forget 3");

    // A device that has seen the commit stores it anew with its next put.
    al.put("more", b"more");
    new.holds("f", b"new");
    new.audits("intact");
}

#[test]
fn a_put_over_an_unreadable_commit_still_stands_once_that_is_mended() {
    for is_checkpoint in [false, true] {
        let cluster = Cluster::new();
        let (al, bytes) = (cluster.tenant("al", SMALL), noise(1, 2 << 20));
        let bo = al.invite("bo", "owner");
        bo.write("source", &bytes);
        bo.ok("put source f");
        al.put("f", b"replaced");
        al.ok(if is_checkpoint { "prune --keep-last 1" } else { "audit" });
        cluster.admin.ok("admin scrub --wait");
        delete_all(&cluster.data, "iblt");
        damage::batches(&cluster.data).iter().rev().take(2).for_each(|path| damage::flip(path, 70));

        bo.run("audit f").exits(4);
        assert!(bo.run("put source f").exits(0).stderr.contains("cannot be read"));
        al.audits("repaired");
        al.ok("prune --keep-last 1");
        [al, bo].iter().for_each(|device| device.holds("f", &bytes));
    }
}

#[test]
fn a_file_whose_chunks_went_with_a_forgotten_commit_is_reported_until_it_is_put_again() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let bo = al.invite("bo", "owner");
    ["f", "g"].iter().for_each(|name| _ = al.put(name, b"shared"));
    delete_all(&cluster.data, "iblt");
    damage::batches(&cluster.data)[1..3].iter().for_each(|path| std::fs::remove_file(path).unwrap());
    bo.ok("prune --keep-last 1 --forget 1");
    assert_eq!(column(&bo.audits("damaged")["files"], "path"), ["g"]);
    bo.put("again", b"shared");
    bo.audits("intact");
    bo.holds("g", b"shared");
}

#[test]
fn a_lone_block_that_ends_in_zeros_is_mended_from_parity() {
    let cluster = Cluster::new();
    let raw = crate::harness::raw::Raw::new(&cluster.tenant("al", SMALL), "owner");
    let batch = raw.open();
    raw.send(
        &surety_protocol::Request::Write { batch, seal: Some(1) },
        &raw.record(batch.block(0), &[7, 7, 7, 0, 0]),
    )
    .unwrap();
    damage::flip(&damage::largest(&cluster.data), 70);
    assert_eq!(number(&cluster.admin.ok("admin scrub --wait"), "repaired_blocks"), 1);
}

#[test]
fn a_tenant_whose_files_cannot_be_used_does_not_keep_the_next_from_being_scrubbed() {
    let mut cluster = Cluster::stopped(tempfile::tempdir().unwrap(), "--shards 1 --config node.toml");
    cluster.admin.write("node.toml", b"scrub-interval = '7d'");
    cluster.start();
    for name in ["al", "bo"] {
        cluster.tenant(name, SMALL).put("f", &noise(1, 100_000));
    }
    cluster.admin.ok("admin scrub --wait");
    let mut large = damage::batches(&cluster.data);
    large.retain(|path| damage::size(path) > 100_000);
    large.sort();
    std::fs::remove_file(&large[0]).unwrap();
    std::os::unix::fs::symlink(&large[0], &large[0]).unwrap();
    let before = files::hash(&large[1]);
    damage::flip(&large[1], 70);
    // A stray name is no tenant's folder.
    cluster.admin.write("data/shards/0/bad", b"");
    cluster.restart();
    cluster.admin.run("admin scrub --wait").fails(5, "in its log");
    assert_eq!(files::hash(&large[1]), before);

    // The schedule goes past that tenant too, and takes no such pass for a full one.
    let last_pass = |cluster: &Cluster| cluster.admin.ok("admin status")["shards"][0]["scrubbed_at"].clone();
    let full = last_pass(&cluster);
    damage::flip(&large[1], 70);
    cluster.admin.write("node.toml", b"scrub-interval = '1s'");
    cluster.signal(rustix::process::Signal::HUP);
    wait_until("a pass has failed", || cluster.log().contains("the scheduled scrub failed"));
    assert_eq!((files::hash(&large[1]), last_pass(&cluster)), (before, full));
}
