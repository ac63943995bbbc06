//! Only blocks are irreplaceable: any other file of a data folder may rot or vanish.

use std::fs;
use std::path::{Path, PathBuf};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::files::{self, noise};
use crate::harness::fleet::Fleet;
use crate::harness::{Cluster, Device, SMALL, column, damage, in_memory, number, setting, wait_until};

/// How the name of each kind of file ends.
const KINDS: [&str; 12] = [
    "node.key",
    "admin.key",
    "layout",
    "cluster.copy",
    "recovery/cluster",
    ".heads",
    "control.redb",
    "catalog.redb",
    ".iblt",
    ".blk",
    "reserve",
    "lock",
];
const WAYS: [&str; 4] = ["flip", "zero", "truncate", "delete"];

fn of_kind(data: &Path, kind: &str) -> Vec<PathBuf> {
    files::under(data).into_iter().filter(|path| path.to_string_lossy().ends_with(kind)).collect()
}

fn spoil(path: &Path, way: &str, rng: &mut SmallRng) {
    // A running node may have merged a file of parity away just now.
    let Ok(bytes) = fs::read(path) else { return };
    let used = Vec::from_iter((0..bytes.len()).filter(|at| bytes[*at] != 0));
    let at = used.choose(rng).copied().unwrap_or(0);
    let Ok(file) = fs::File::options().write(true).open(path) else { return };
    let write =
        |at: usize, bytes: &[u8]| std::os::unix::fs::FileExt::write_all_at(&file, bytes, at as u64).unwrap();
    match way {
        "flip" => {
            bytes.get(at).into_iter().for_each(|byte| write(at, &[byte ^ (1 << rng.random_range(0..8))]))
        }
        "zero" if rng.random() => write(0, &vec![0; bytes.len()]),
        "zero" => write(at / 4096 * 4096, &vec![0; 4096.min(bytes.len() - at / 4096 * 4096)]),
        "truncate" => file.set_len(if rng.random() { at as u64 } else { 0 }).unwrap(),
        _ => drop(fs::remove_file(path)),
    }
}

/// One node or several.
trait Nodes {
    fn folders(&self) -> Vec<PathBuf>;
    fn stop(&mut self, at: usize);
    fn resume(&mut self, at: usize);
}

impl Nodes for Cluster {
    fn folders(&self) -> Vec<PathBuf> {
        vec![self.data.clone()]
    }
    fn stop(&mut self, _: usize) {
        self.kill();
    }
    fn resume(&mut self, _: usize) {
        self.start();
    }
}

impl Nodes for Fleet {
    fn folders(&self) -> Vec<PathBuf> {
        self.nodes.iter().map(|node| node.data.clone()).collect()
    }
    fn stop(&mut self, at: usize) {
        self.kill(at);
    }
    fn resume(&mut self, at: usize) {
        self.start(at);
    }
}

/// The files to damage at once, each by its kind and the way, and whether the node runs meanwhile.
type Round = (Vec<(&'static str, &'static str)>, bool);

/// Every kind alone in every way, and every pair of kinds, under a running and a stopped node.
fn rounds(kinds: &[&'static str], rng: &mut SmallRng) -> Vec<Round> {
    let mut damages = Vec::from_iter(kinds.iter().flat_map(|kind| WAYS.map(|way| vec![(*kind, way)])));
    for (at, first) in kinds.iter().enumerate() {
        damages.extend(
            kinds[at + 1..]
                .iter()
                .map(|second| [*first, *second].map(|kind| (kind, *WAYS.choose(rng).unwrap())).to_vec()),
        );
    }
    let mut rounds =
        Vec::from_iter(damages.into_iter().flat_map(|damage| [(damage.clone(), true), (damage, false)]));
    rand::seq::SliceRandom::shuffle(&mut rounds[..], rng);
    rounds
}

/// The rounds follow each other on the same folders, so each relies on what the last has rebuilt.
fn outlasts(nodes: &mut impl Nodes, admin: &Device, usual_rounds: u64) {
    let seed = setting("SURETY_SEED", 1);
    let (mut rng, folders) = (SmallRng::seed_from_u64(seed), nodes.folders());
    let vaults = ["al", "bo"].map(|name| admin.tenant(name, SMALL));
    for (vault, seed) in vaults.iter().zip(1..) {
        vault.put("f", &noise(seed, 60_000));
        vault.invite(&format!("reader{seed}"), "read");
    }
    let keys = || column(&vaults[0].ok("key list")["keys"], "key");
    let (others, revoked) = (keys(), vaults[0].invite("revoked", "read"));
    vaults[0].ok(&format!("key revoke {}", keys().iter().find(|key| !others.contains(key)).unwrap()));
    let is_healthy = || admin.ok("admin status")["healthy"] == true;
    let kinds = Vec::from_iter(KINDS.into_iter().filter(|kind| !of_kind(&folders[0], kind).is_empty()));
    assert!(kinds.len() >= KINDS.len() - 1);

    let rounds = rounds(&kinds, &mut rng).into_iter().take(setting("SURETY_ROUNDS", usual_rounds) as usize);
    for (round, (damages, is_running)) in rounds.enumerate() {
        println!("seed {seed}, round {round}: {damages:?}, running: {is_running}");
        let writer = &vaults[round % 2];
        writer.put("newest", &round.to_le_bytes());
        wait_until("every copy is there", is_healthy);
        let blocks = Vec::from_iter(
            folders.iter().flat_map(|data| damage::batches(data)).map(|path| (files::hash(&path), path)),
        );

        let at = if damages.iter().any(|(kind, _)| *kind == "admin.key") {
            0
        } else {
            rng.random_range(0..folders.len())
        };
        if !is_running {
            nodes.stop(at);
        }
        for (kind, way) in damages {
            // Every catalog and log at once, so that those of the vault in question are among them.
            let found = of_kind(&folders[at], kind);
            let chosen = if kind == ".blk" { vec![found.choose(&mut rng).unwrap().clone()] } else { found };
            chosen.iter().for_each(|path| spoil(path, way, &mut rng));
        }
        if !is_running {
            nodes.resume(at);
        }

        let scrub = admin.run("admin scrub --wait");
        if scrub.code != 0 {
            // A block and its parity have gone together on the only node.
            assert!(scrub.code == 4 && folders.len() == 1, "{}", scrub.stderr);
            assert!(admin.problems().contains("`surety audit`"), "{}", admin.problems());
            vaults.iter().for_each(|vault| _ = vault.ok("audit"));
        }
        wait_until("the cluster is healthy", is_healthy);
        assert!(blocks.iter().all(|(hash, path)| files::hash(path) == *hash));
        for kind in kinds.iter().filter(|kind| **kind != "lock" && (at == 0 || **kind != "admin.key")) {
            // Parity that went with a block that the tenant mended is built again in the background.
            wait_until(kind, || !of_kind(&folders[at], kind).is_empty());
        }
        for seed in [1, 2] {
            let fresh = admin.named("fresh");
            fresh.ok(&format!("init --recover reader{seed}.kit"));
            fresh.holds("f", &noise(seed, 60_000));
            if seed as usize == round % 2 + 1 {
                fresh.holds("newest", &round.to_le_bytes());
            }
            files::remove(&fresh.home);
        }
        revoked.run("ls").fails(1, "revoked");
        Device { admin_key: folders[0].join("admin.key"), ..admin.clone() }.ok("admin tenant list");
        if round % 16 == 15 {
            vaults.iter().for_each(|vault| _ = vault.ok("prune --keep-last 1"));
        }
    }
    assert_eq!(number(&admin.ok("admin scrub --wait"), "repaired_files"), 0);
    vaults.iter().for_each(|vault| _ = vault.audits("intact"));
}

#[test]
fn one_node_outlasts_damage_to_any_file_and_any_pair() {
    let mut cluster = Cluster::stopped(in_memory(), "--shards 2");
    cluster.start();
    fs::copy(&cluster.admin.admin_key, cluster.path("admin.key")).unwrap();
    let admin = Device { admin_key: cluster.path("admin.key"), ..cluster.admin.clone() };
    outlasts(&mut cluster, &admin, 228);
}

#[test]
fn three_nodes_outlast_damage_to_any_file_and_any_pair() {
    let mut fleet = Fleet::empty_in(in_memory(), "--shards 2", false).grown(3);
    let admin = fleet.admin.clone();
    outlasts(&mut fleet, &admin, 30);
}

#[test]
fn a_scrub_finds_rot_in_every_file_that_the_node_does_not_read_by_itself() {
    let cluster = Cluster::with("--shards 1");
    let al = cluster.tenant("al", SMALL);
    al.put("f", b"content");
    for kind in
        ["node.key", "layout", "cluster.copy", "recovery/cluster", ".heads", "control.redb", "catalog.redb"]
    {
        let path = of_kind(&cluster.data, kind).remove(0);
        let mended = || crate::harness::metric(&cluster.http, &["surety_files_mended_total"]);
        let before = mended();
        damage::write(&path, damage::size(&path) - 9, b"rot");
        cluster.admin.ok("admin scrub --wait");
        assert_eq!(mended() - before, 1.0, "{kind}");
    }
    al.holds("f", b"content");
}

#[test]
fn a_shard_that_cannot_be_opened_stops_neither_the_node_nor_the_others() {
    let mut cluster = Cluster::with("--shards 2");
    let shard_of = |name: &str| {
        let before = damage::batches(&cluster.data);
        cluster.tenant(name, SMALL).put("f", name.as_bytes());
        let new = damage::batches(&cluster.data).into_iter().find(|path| !before.contains(path)).unwrap();
        new.ancestors().nth(2).unwrap().to_owned()
    };
    let broken = shard_of("first");
    let other = (0..).map(|n| format!("other{n}")).find(|name| shard_of(name) != broken).unwrap();
    cluster.kill();
    fs::rename(&broken, cluster.path("away")).unwrap();
    fs::write(&broken, b"no folder").unwrap();
    cluster.start();

    let (first, other_device) = (cluster.admin.named("first"), cluster.admin.named(&other));
    other_device.holds("f", other.as_bytes());
    other_device.put("g", b"new");
    assert!(cluster.admin.problems().contains("cannot be used"), "{}", cluster.admin.problems());
    first.run("get f - --timeout 1s").fails(5, "surety admin status");

    // The node sees for itself that the folder is back.
    rustix::fs::renameat_with(
        rustix::fs::CWD,
        cluster.path("away"),
        rustix::fs::CWD,
        &broken,
        rustix::fs::RenameFlags::EXCHANGE,
    )
    .unwrap();
    wait_until("the shard is back", || cluster.admin.problems() == "[]");
    first.holds("f", b"first");
}

#[test]
fn a_lost_etcd_is_rebuilt_from_any_nodes_folder_twice_over() {
    let mut fleet = Fleet::new(3, "--etcd-prefix /own/");
    let al = fleet.tenant("al", SMALL);
    let reader = al.invite("reader", "read");
    for (source, is_running) in [(2, true), (1, false)] {
        al.put("f", &noise(source, 50_000));
        (0..3).filter(|_| !is_running).for_each(|at| fleet.kill(at));
        fleet.etcd.destroy();
        if is_running {
            fleet.admin.run("admin status --timeout 5s").fails(5, "surety admin control rebuild --from DIR");
        }
        fleet.admin.ok(&format!("admin control rebuild --from node{source}"));
        (0..3).filter(|_| !is_running).for_each(|at| fleet.start(at));
        fleet.wait_healthy();
        reader.holds("f", &noise(source, 50_000));
    }
    fleet.admin.run("admin control rebuild --from node0").fails(1, "already a control plane");
    fleet.admin.run("admin control rebuild --from al").fails(1, "name another node's data folder");
    al.ok("prune --keep-last 1");
    al.audits("intact");
}

#[test]
fn damage_to_the_last_copy_of_a_vaults_heads_is_named_and_holds_deletions_back() {
    let mut cluster = Cluster::with("--shards 1");
    let al = cluster.tenant("al", SMALL);
    al.put("f", b"older");
    al.put("f", b"newer");
    cluster.kill();
    files::delete_all(&cluster.data, "redb");
    let log = of_kind(&cluster.data, ".heads").remove(0);
    damage::flip(&log, damage::size(&log) - 30);
    cluster.start();
    assert!(cluster.admin.problems().contains("surety head republish"));
    al.run("ls").fails(4, "rolled back");
    al.ok("head republish");
    al.holds("f", b"newer");
    al.run("prune --keep-last 1").fails(1, "nothing is deleted");
    fs::remove_file(log.with_extension("damaged")).unwrap();
    assert_eq!(cluster.admin.problems(), "[]");
    al.ok("prune --keep-last 1");
}

#[test]
fn a_copy_of_a_running_nodes_folder_does_not_join_its_cluster() {
    let fleet = Fleet::new(1, "--replicas 1");
    fs::create_dir(fleet.admin.dir.join("copy")).unwrap();
    files::copy(&fleet.nodes[0].data.join("recovery"), &fleet.admin.dir.join("copy/recovery"));
    fleet.admin.run("serve --data copy --listen 127.0.0.1:0 --http 127.0.0.1:0").fails(1, "a copy of node 1");
}
