//! Prunes, repairs, rewinds and copies of a vault that has scopes.

use super::{machine, sets};
use crate::harness::files::{self, noise};
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, damage, number};

#[test]
fn the_owner_forgets_and_prunes_all_scopes_at_once_and_an_unchanged_one_is_not_stored_again() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let names = ["a", "b", "c"];
    let machines = names.map(|name| machine(&al, name));
    for night in 0..3 {
        for (seed, (name, machine)) in (0..).zip(names.iter().zip(&machines)) {
            (0..200).for_each(|file| al.write(format!("{name}-tree/{file}"), &noise(file, 100)));
            al.write(format!("{name}-tree/big"), &noise(10 * night + seed, 2 << 20));
            machine.ok(&format!("backup {name}-tree --name {name}"));
        }
    }
    al.ok("forget --keep-last 2");
    assert!(machines.iter().all(|machine| sets(machine).len() == 2));
    let before = number(&al.ok("status"), "used_bytes");
    al.ok("forget --keep-last 1 --prune");
    assert!(number(&al.ok("status"), "used_bytes") < before / 2);
    for (name, machine) in names.iter().zip(&machines) {
        assert_eq!(sets(machine), [*name]);
        machine.restores_snapshot(name, format!("{name}-tree"));
        al.invite(&format!("{name}-new"), &format!("read --only {name}"))
            .restores_snapshot(name, format!("{name}-tree"));
        assert_eq!(number(&machine.ok(&format!("put {name}-tree {name}")), "bytes_stored"), 0);
    }

    al.ok("prune --keep-last 1");
    let settled = number(&al.ok("prune --keep-last 1"), "commit");
    assert_eq!(number(&al.ok("prune --keep-last 1"), "commit"), settled);
    let blocks_of = |machine: &Device| {
        let raw = Raw::like(machine);
        raw.chain().1.reached_by(raw.keys.device.scope)
    };
    let before = machines.each_ref().map(blocks_of);
    machines[0].put("a/more", b"more");
    al.ok("prune --keep-last 1");
    assert!(blocks_of(&machines[0]) != before[0] && blocks_of(&machines[1]) == before[1]);
    machines.iter().chain([&al]).for_each(|device| _ = device.audits("intact"));
}

#[test]
fn a_machine_mends_its_scope_from_its_sketch_and_its_parity_and_the_owner_mends_the_rest() {
    let cluster = Cluster::seeded("");
    let al = cluster.admin.tenant_with("al", "--block-size 4KiB --delta 24", "--parity 50");
    let [web, db] = ["web", "db"].map(|name| machine(&al, name));
    web.put("web/file", &noise(1, 3 << 20));
    db.put("db/file", &noise(2, 3 << 20));
    for (blocks, seed) in [(20, 1), (300, 2)] {
        files::delete_all(&cluster.data, "iblt");
        damage::rot(&cluster.data, SMALL_BLOCK, blocks, seed);
        for machine in [&web, &db] {
            machine.audits("repaired");
        }
        al.ok("audit");
    }
    assert_eq!(web.ok("audit --quick --receipt receipt")["status"], "intact");
    assert_eq!(web.ok("receipt verify receipt")["valid"], true);
    web.ok("status");

    al.ok("parity 40");
    files::delete_all(&cluster.data, "iblt");
    damage::rot(&cluster.data, SMALL_BLOCK, 300, 3);
    web.audits("damaged");
    al.audits("repaired");
    web.audits("intact");
    web.holds("web/file", &noise(1, 3 << 20));
}

#[test]
fn a_scopes_lost_part_of_a_checkpoint_is_reported_and_the_next_prune_stores_it_anew() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "--block-size 4KiB --delta 4");
    let web = machine(&al, "web");
    (0..2000).for_each(|file| al.write(format!("tree/{file}"), &noise(file, 20)));
    web.ok("put tree web");
    let raw = Raw::like(&web);
    let before = raw.chain().1;
    al.ok("prune --keep-last 1");
    let extract = raw.chain().1.difference(&before).reached_by(raw.keys.device.scope);
    for path in damage::batches(&cluster.data) {
        if extract.batches().any(|batch| batch == damage::id(&path, 0).batch) {
            std::fs::remove_file(path).unwrap();
        }
    }
    files::delete_all(&cluster.data, "iblt");
    web.run("ls web").exits(4);
    al.audits("damaged");
    al.ok("prune --keep-last 1");
    web.restores("web", "tree");
    al.audits("intact");
}

#[test]
fn a_rewind_brings_every_scope_back_and_shuts_out_one_that_is_younger() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "--hold 14d");
    let rescuer = al.invite("rescuer", "recovery");
    let web = machine(&al, "web");
    web.put("web/file", &noise(1, 1 << 20));
    al.ok("prune --keep-last 1");
    let good = web.put("web/more", b"more");
    al.ok("rm -r web");
    al.ok("prune --keep-last 1");
    let young = machine(&al, "young");
    assert!(web.names().is_empty());

    rescuer.ok("key revoke --all-owners");
    rescuer.ok(&format!("head rewind {good}"));
    web.holds("web/file", &noise(1, 1 << 20));
    young.run("put - young/file").fails(1, "does not have this key's scope");
    assert!(rescuer.run("key rotate").exits(0).stderr.contains("needs a new kit"));
    web.put("web/after", b"after");
    assert_eq!(rescuer.names(), ["web/after", "web/file", "web/more"]);
    rescuer.audits("intact");
}

#[test]
fn an_owners_kit_restores_every_scope_from_block_files_alone() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.ok("key export --output owner.kit");
    al.put("web/adopted", &noise(1, 100_000));
    let [web, db] = ["web", "db"].map(|name| machine(&al, name));
    al.write("dump/table", &noise(2, 100_000));
    db.ok("backup dump --name db");
    web.put("web/page", b"old");
    al.put("web/page", b"new");
    for copy in ["before", "after"] {
        files::copy(&cluster.data, &cluster.path(copy));
        al.shell(&format!("find {copy} -type f ! -name '*.blk' -delete"));
        let from = format!("--from {copy} --kit owner.kit");
        al.holds(&format!("web/adopted {from}"), &noise(1, 100_000));
        al.holds(&format!("web/page {from}"), b"new");
        al.restores_snapshot(&format!("db {from}"), "dump");
        al.ok("prune --keep-last 1");
    }
}

#[test]
fn images_are_flushed_and_snapshots_are_copied_within_their_scopes() {
    let cluster = Cluster::new();
    let [al, second] = ["al", "second"].map(|name| cluster.tenant(name, SMALL));
    let vm = machine(&al, "hosts/vm");
    let mut image = noise(1, 4 << 20);
    for round in 0..3 {
        (0..image.len()).step_by(16 << 10).for_each(|at| image[at] = round);
        al.write("disk", &image);
        vm.ok("put disk hosts/vm/disk --image");
    }
    assert_eq!(al.ok("prune --keep-last 1")["images_flushed"], 1);
    vm.holds("hosts/vm/disk", &image);

    let there = second.invite("there", "append --only hosts/vm");
    for name in ["hosts/a", "hosts/vm/b", "hosts/z"] {
        al.write(name, &noise(2, 500_000));
    }
    al.ok("backup hosts --name hosts");
    vm.ok("backup hosts/vm --name hosts/vm/own");
    vm.ok("copy --to there");
    there.restores_snapshot("hosts/vm/own", "hosts/vm");
    assert_eq!(sets(&second), ["hosts/vm/own"]);
    al.ok("copy --to second hosts");
    second.restores_snapshot("hosts", "hosts");
    there.holds("hosts/vm/b", &noise(2, 500_000));
}
