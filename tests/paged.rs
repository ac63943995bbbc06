//! A large checkpoint is a tree of pages. It must cost what has changed, and be as safe as a whole one.

use std::path::{Path, PathBuf};

use surety_env::{Disk, RealDisk};
use surety_protocol::Request;
use surety_sketch::RangeTree;

use crate::harness::files::{self, delete_all, ending, noise};
use crate::harness::liar::{Liar, authority};
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, column, damage, in_memory, number};

const FOLDERS: u64 = 30;
const NAMES: usize = 1 + 101 * FOLDERS as usize;

/// A vault of folders with 100 files each, under the name `t`, that has been pruned.
struct Paged {
    cluster: Cluster,
    al: Device,
    checkpoint: u64,
    /// The files of the pages' two copies. The chunks' pages come first, and the names' last.
    copies: [PathBuf; 2],
}

impl Paged {
    fn new() -> Self {
        Self::with(SMALL, FOLDERS)
    }

    fn with(options: &str, folders: u64) -> Self {
        let mut cluster = Cluster::stopped(in_memory(), "").with_fixed_random();
        cluster.start();
        let al = cluster.tenant("al", options);
        (0..100 * folders).for_each(|n| al.write(format!("tree/{:03}/{n}", n / 100), &noise(n, 100)));
        al.shell("find tree -exec touch -d @1000000000 {} +");
        al.ok("put tree t");
        al.put("gone", b"gone");
        al.ok("rm gone");
        let before = damage::batches(&cluster.data);
        let checkpoint = number(&al.ok("prune --keep-last 1"), "commit");
        let mut made = damage::batches(&cluster.data);
        made.retain(|path| !before.contains(path));
        made.sort_by_key(|path| std::cmp::Reverse(damage::size(path)));
        let is_pair = |[first, second]: &&[PathBuf; 2]| damage::size(first) == damage::size(second);
        let mut copies = made.array_windows().find(is_pair).unwrap().clone();
        copies.sort();
        Self { cluster, al, checkpoint, copies }
    }

    /// Damages the block that is so many percent into each of `copies`, so that the node cannot mend it.
    fn destroy(&mut self, copies: usize, percent: u64) {
        self.cluster.kill();
        for path in &self.copies[..copies] {
            damage::flip(path, damage::size(path) / SMALL_BLOCK * percent / 100 * SMALL_BLOCK + 70);
        }
        delete_all(&self.cluster.data, "iblt");
        self.cluster.start();
    }
}

fn moved(report: &serde_json::Value) -> u64 {
    number(report, "bytes_sent") + number(report, "bytes_received")
}

fn bytes_under(folder: &Path) -> u64 {
    files::under(folder).iter().filter(|path| path.is_file()).map(|path| damage::size(path)).sum()
}

#[test]
fn a_prune_and_a_new_devices_first_look_move_what_has_changed_and_not_the_index() {
    let Paged { al, copies, cluster: _cluster, .. } = Paged::with("", 400);
    let index_bytes = damage::size(&copies[0]);
    assert!(index_bytes > 3 << 20, "{index_bytes}");
    // A small batch of many chunks must not be moved for the sake of one more.
    (0..1000).for_each(|n| al.write(format!("more/{n}"), &noise(n + (1 << 20), 100)));
    al.ok("put more more");
    al.ok("prune --keep-last 1");
    let reader = al.invite("reader", "read");
    for round in 0..2 {
        let listing = reader.ok("ls t/123");
        assert_eq!(column(&listing["entries"], "path").len(), 100);
        assert!(number(&listing, "bytes_received") < 1 << 20, "{}", listing["bytes_received"]);
        al.put("t/321/32100", &noise(round, 50));
        let prune = al.ok("prune --keep-last 1");
        assert!(number(&prune, "versions_dropped") == 1 && moved(&prune) < 2 << 20, "{prune}");
    }
    reader.holds("t/321/32100", &noise(1, 50));
    al.audits("intact");
}

#[test]
fn a_page_that_one_copy_has_lost_is_read_from_the_other_and_mended() {
    let mut vault = Paged::new();
    vault.destroy(1, 80);
    let fresh = vault.al.invite("fresh", "owner");
    assert_eq!(fresh.names().len(), NAMES);
    fresh.ok("audit");
    vault.al.audits("intact");
}

#[test]
fn a_lost_page_of_names_is_named_stops_a_prune_and_comes_back_from_a_sketch() {
    let mut vault = Paged::new();
    let fresh = vault.al.invite("fresh", "owner");
    vault.destroy(2, 80);
    // The second time, the home knows of the loss.
    for _ in 0..2 {
        let listing = fresh.run("ls -r").exits(4);
        assert!(listing.stderr.contains("the names from t/"), "{}", listing.stderr);
        assert!((NAMES * 9 / 10..NAMES).contains(&listing.text().lines().count()));
    }
    fresh.run("get t out").exits(4);
    fresh.run("prune --keep-last 1").fails(4, "cannot be read");
    fresh.audits("damaged");
    let restored = files::under(&fresh.dir.join("out")).len();
    assert!((NAMES * 9 / 10..NAMES).contains(&restored), "{restored}");
    fresh.restores("t/000", "tree/000");

    vault.al.audits("repaired");
    fresh.restores("t", "tree");
    fresh.audits("intact");
}

#[test]
fn a_lost_page_of_chunks_fails_its_files_and_is_given_up_only_on_request() {
    let mut vault = Paged::new();
    let fresh = vault.al.invite("fresh", "owner");
    vault.destroy(2, 10);
    assert_eq!(fresh.names().len(), NAMES);
    fresh.audits("damaged");
    fresh.run("get t out").exits(4);
    let restored = files::under(&fresh.dir.join("out")).len();
    assert!((NAMES * 8 / 10..NAMES).contains(&restored), "{restored}");
    fresh.run("prune --keep-last 1").fails(4, "cannot be read");

    fresh.ok(&format!("prune --keep-last 1 --forget {}", vault.checkpoint));
    fresh.ok("put tree t");
    vault.al.invite("later", "read").restores("t", "tree");
}

#[test]
fn pages_that_the_cluster_withholds_are_never_an_empty_vault() {
    let vault = Paged::new();
    let authority = authority(&vault.cluster);
    let pages = RangeTree::from_iter(vault.copies.iter().map(|path| damage::id(path, 0).batch.whole()));
    let victim = vault.al.invite("victim", "owner");
    let liar = Liar::new(&authority, &victim, move |exchange| {
        if matches!(&exchange.request, Request::Read(ids) if ids.intersects(&pages)) {
            exchange.data.clear();
        }
    });
    for line in ["ls", "ls t/007", "get t/007/700 -", "get t out", "log", "prune --keep-last 1"] {
        liar.run(line).exits(4);
    }
    victim.restores("t", "tree");
}

#[test]
fn pages_that_rot_in_the_home_are_fetched_again() {
    let Paged { al, cluster: _cluster, .. } = Paged::new();
    let pages = files::under(&al.home.join("pages"));
    assert!(pages.len() > 50);
    for (n, path) in pages[1..].iter().enumerate() {
        if n % 2 == 0 { damage::flip(path, 30) } else { damage::open(path).set_len(n as u64).unwrap() }
    }
    al.put("t/000/0", &noise(0, 100));
    al.ok("put tree t");
    al.ok("prune --keep-last 1");
    al.invite("fresh", "read").restores("t", "tree");
}

#[test]
fn blocks_and_a_kit_restore_a_paged_vault() {
    let Paged { al, mut cluster, .. } = Paged::new();
    al.ok("key export --output kit");
    al.put("later", b"later");
    cluster.kill();
    al.restores("t --from data --kit kit", "tree");
    ["heads", "redb", "iblt"].into_iter().for_each(|ending| delete_all(&cluster.data, ending));
    al.restores("t --from data --kit kit", "tree");
    al.holds("later --from data --kit kit", b"later");
}

#[test]
fn a_home_keeps_one_cache_and_no_more_than_its_size() {
    let Paged { al, cluster: _cluster, .. } = Paged::new();
    let busy = RealDisk.lock(&al.home.join("cache-0.lock")).unwrap();
    al.put("beside", b"beside");
    assert_eq!(ending(&al.home, "redb").len(), 2);
    drop(busy);
    al.holds("beside", b"beside");
    assert_eq!(ending(&al.home, "redb").len(), 1);

    let cached = || bytes_under(&al.home.join("pages")) + damage::size(&ending(&al.home, "redb")[0]);
    let limit = cached() / 4;
    let small = al.with_env("SURETY_CACHE_SIZE", &limit.to_string());
    small.restores("t", "tree");
    let left = ending(&al.home, "redb").iter().map(|path| damage::size(path)).sum::<u64>();
    assert!(left + bytes_under(&al.home.join("pages")) <= limit, "{left} of {limit}");
    small.ok("put tree t");
    small.ok("prune --keep-last 1");
    al.restores("t", "tree");
    al.run("ls --cache-size much").fails(2, "--cache-size");
}

#[test]
fn a_cache_that_is_cut_to_size_keeps_the_heads_that_undo_a_rollback() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL).with_env("SURETY_CACHE_SIZE", "1");
    al.put("first", b"first");
    let mut commits = Vec::new();
    cluster.roll_back("", || commits.push(al.put("second", b"second")));
    al.run("ls").fails(4, "surety head republish");
    assert_eq!(number(&al.ok("head republish"), "commit"), commits[0]);
}

#[test]
fn a_cache_that_has_the_last_copy_of_a_commit_is_not_cut_to_size() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("first", &noise(1, 100_000));
    let data = damage::largest(&cluster.data);
    cluster.kill();
    damage::batches(&cluster.data)
        .iter()
        .filter(|path| **path != data)
        .for_each(|path| damage::flip(path, 70));
    delete_all(&cluster.data, "iblt");
    files::remove(&al.home.join("vault.sketch"));
    cluster.start();
    let listing = al.run("ls --cache-size 1").exits(0);
    assert!(listing.stderr.contains("the cache stays over its size"), "{}", listing.stderr);
    al.holds("first", &noise(1, 100_000));
}

#[test]
fn a_prune_past_a_lost_checkpoint_does_not_rely_on_the_pages_of_the_one_before() {
    let mut vault = Paged::new();
    let (al, bo) = (vault.al.clone(), vault.al.invite("bo", "owner"));
    bo.put("t/000/0", &noise(0, 100));
    let before = damage::batches(&vault.cluster.data);
    let checkpoint = number(&bo.ok("prune --keep-last 1"), "commit");
    let made = damage::batches(&vault.cluster.data).into_iter().filter(|path| !before.contains(path));
    Vec::from_iter(made).iter().for_each(|path| damage::flip(path, 70));
    vault.destroy(2, 80);
    files::remove(&al.home.join("vault.sketch"));
    al.ok(&format!("prune --keep-last 1 --forget {checkpoint}"));
    assert_eq!(al.invite("fresh", "read").names().len(), NAMES);
}
