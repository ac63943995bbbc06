//! Blocks in a bucket, on real Garage and MinIO servers.

use tempfile::TempDir;

use crate::harness::files::{self, noise};
use crate::harness::flaky_proxy::FlakyProxy;
use crate::harness::fleet::Fleet;
use crate::harness::store::{SECRET_KEY, Store};
use crate::harness::{Cluster, Device, Process, SMALL, column, damage, metric, number, wait_until};

const BLOCKS: &str = "--blocks s3://vaults/node";

fn node(store: &Store, address: &str, options: &str) -> Cluster {
    let mut cluster = Cluster::stopped(TempDir::new().unwrap(), &format!("{BLOCKS} {options}"));
    cluster.admin = store.admit_at(&cluster.admin, address);
    cluster.start();
    cluster
}

fn local_vault(store: &Store) -> (TempDir, Device) {
    let dir = TempDir::new().unwrap();
    let device = store.admit(&Device::alone(&dir));
    device.init_local("vault", BLOCKS);
    device.write("docs/file", &noise(1, 6 << 20));
    device.write("docs/note", b"hello");
    device.ok("backup docs --name docs");
    (dir, device)
}

fn a_round_and_then_damage(store: &Store) {
    let cluster = node(store, &store.address, "");
    let device = cluster.tenant("alice", "");
    device.write("docs/old", &noise(1, 40 << 20));
    device.write("docs/stays", &noise(2, 3 << 20));
    device.ok("backup docs --name docs");
    assert!(store.bytes("node/blocks") > 43 << 20);
    assert!(damage::batches(&cluster.data).is_empty());
    device.audits("intact");
    files::remove(&device.dir.join("docs/old"));
    device.write("docs/new", &noise(3, 30 << 20));
    device.ok("backup docs --name docs");
    device.ok("forget docs --keep-last 1 --prune");
    wait_until("the space is freed", || store.bytes("node/blocks") < 35 << 20);
    device.restores_snapshot("docs", "docs");
    cluster.settle();

    let largest = || store.objects("node/blocks").remove(0).1;
    store.alter(&largest(), |bytes| (1..4).for_each(|block| bytes[block * 200_000] ^= 1));
    assert_eq!(device.audits("repaired")["repaired_by_server"], 3);
    store.alter(&largest(), |bytes| bytes.truncate(bytes.len() - 300_000));
    assert!(number(&cluster.admin.ok("admin scrub --wait"), "repaired_blocks") >= 5);
    store.delete(&store.objects("node/blocks").pop().unwrap().1);
    device.audits("repaired");
    device.audits("intact");
    device.restores_snapshot("docs", "docs");

    store.delete(&largest());
    assert_eq!(column(&device.audits("damaged")["files"], "path"), ["docs/new"]);
    device.holds("docs/stays", &noise(2, 3 << 20));
    device.ok("backup docs --name docs");
    device.restores_snapshot("docs", "docs");
    for operation in ["put", "get", "list", "delete"] {
        assert!(metric(&cluster.http, &["surety_bucket_requests_total", operation]) > 0.0, "{operation}");
    }
    assert!(metric(&cluster.http, &["surety_bucket_bytes_total", "sent"]) > (55 << 20) as f64);
}

#[test]
fn on_garage_a_prune_frees_space_small_damage_is_mended_and_large_is_named() {
    a_round_and_then_damage(&Store::garage());
}

#[test]
fn on_minio_a_prune_frees_space_small_damage_is_mended_and_large_is_named() {
    a_round_and_then_damage(&Store::minio());
}

#[test]
fn scrubs_and_audits_read_within_the_budget_unless_told_otherwise() {
    let store = Store::garage();
    let cluster = node(&store, &store.address, "--read-budget 4MiB");
    let device = cluster.tenant("alice", "");
    device.put("file", &noise(1, 24 << 20));
    cluster.settle();
    let reading = |line: &str| {
        let received = || metric(&cluster.http, &["surety_bucket_bytes_total", "received"]) as u64;
        let before = received();
        (number(&device.ok(line), "blocks_skipped"), (received() - before) >> 20)
    };
    for line in ["audit", "admin scrub --wait"] {
        let (skipped, mebibytes) = reading(line);
        assert!(skipped > 300 && (2..=5).contains(&mebibytes), "{line}: {skipped}, {mebibytes}");
    }
    assert!(device.ok("status")["last_audit"].is_null());
    assert!(reading("audit --budget 1MiB").1 <= 1);
    assert_eq!(reading("audit --full"), (0, 24));
    assert!(device.ok("status")["last_audit"].is_string());

    // Scrubs go round, so in the end they come to any block.
    store.alter(&store.objects("node/blocks")[0].1, |bytes| bytes[70] ^= 1);
    assert!((0..8).any(|_| cluster.admin.ok("admin scrub --wait")["repaired_blocks"] == 1));
}

#[test]
fn a_flaky_store_loses_nothing_and_an_outage_is_not_damage() {
    let store = Store::garage();
    let proxy = FlakyProxy::new(&store.address);
    let mut cluster = node(&store, &proxy.address, "--inventory-interval 1s");
    let device = cluster.tenant("alice", SMALL);
    proxy.fail(20);
    let mut stored = Vec::new();
    for seed in 0.. {
        device.write("file", &noise(seed, 3 << 20));
        let backup = device.run(&format!("backup file --name set{seed}"));
        assert!([0, 5].contains(&backup.code), "{}", backup.stderr);
        stored.extend((backup.code == 0).then_some(seed));
        if stored.len() >= 4 && proxy.has_had_every_fault() {
            break;
        }
    }
    assert!([0, 5].contains(&device.run("prune --keep-last 1").code));
    assert!([0, 5].contains(&device.run("audit").code));

    proxy.fail(100);
    let lines = ["audit", "get set0 -", "backup file --name late", "admin scrub --wait"];
    for (line, command) in lines.map(|line| (line, device.start(&format!("{line} --timeout 2s")))) {
        let run = command.finish();
        assert!(run.code == 5 && !run.stderr.contains("damaged"), "{line}: {} {}", run.code, run.stderr);
    }
    assert_eq!(metric(&cluster.http, &["surety_blocks_mended_total"]), 0.0);

    proxy.fail(0);
    cluster.restart();
    stored.iter().for_each(|seed| device.holds(&format!("set{seed}"), &noise(*seed, 3 << 20)));
    device.audits("intact");
    let log = std::fs::read_to_string(cluster.path("node.log")).unwrap();
    assert!(!log.contains("damaged") && !log.contains(SECRET_KEY), "{log}");
}

#[test]
fn the_bucket_and_a_kit_restore_and_rebuild_a_local_vault_past_a_thousand_objects() {
    let store = Store::garage();
    let (dir, device) = local_vault(&store);
    device.ok("key export --output vault.kit");
    device.write("docs/later", b"after the kit");
    device.ok("backup docs --name docs");
    // They are listed first, so every block is past the first page.
    let partition = store.objects("node/blocks")[0].1.rsplit_once('/').unwrap().0.to_owned();
    store.litter(&format!("{partition}/-"), 1001);
    std::fs::rename(dir.path().join("vault"), dir.path().join("old")).unwrap();
    for (at, (_, key)) in
        store.objects("node/recovery/heads").iter().filter(|(_, key)| !key.ends_with(".copy")).enumerate()
    {
        if at % 2 == 0 {
            store.alter(key, |bytes| bytes[20] ^= 1)
        } else {
            store.delete(&format!("{key}.copy"))
        }
    }

    let new = device.named("new");
    new.restores_snapshot("docs --from s3://vaults/node --kit vault.kit", "docs");
    new.run("snapshots --from s3://vaults/other --kit vault.kit").fails(1, "check the prefix");
    new.ok(&format!("init --recover vault.kit {BLOCKS}"));
    new.restores_snapshot("docs", "docs");
    new.put("more", b"more");
    new.audits("intact");
    device.run("prune --keep-last 1 --local old").fails(1, "another node");
    new.holds("more", b"more");
}

#[test]
fn a_node_whose_disk_is_gone_is_rebuilt_with_its_tenants_and_revocations() {
    let store = Store::minio();
    let mut cluster = node(&store, &store.address, "");
    let [alice, bob] = ["alice", "bob"].map(|name| cluster.tenant(name, SMALL));
    alice.put("file", &noise(1, 2 << 20));
    bob.put("file", b"small");
    let thief = alice.invite("thief", "read");
    alice.ok(&format!("key revoke {}", thief.ok("status")["key"].as_str().unwrap()));
    cluster.kill();
    files::copy(&cluster.admin.admin_key, &cluster.path("kept.key"));
    files::remove(&cluster.data);

    let refused = Process::start(&mut cluster.serve(&format!("--init {BLOCKS}"))).finish();
    refused.fails(1, "--rebuild");
    let _node = Process::serving(
        &mut cluster.serve(&format!("--json --rebuild {BLOCKS}")),
        &cluster.path("node.log"),
    );
    alice.holds("file", &noise(1, 2 << 20));
    bob.holds("file", b"small");
    bob.put("other", b"other");
    alice.audits("intact");
    thief.run("ls").exits(1);
    wait_until("it is healthy", || cluster.admin.ok("admin status --key kept.key")["healthy"] == true);
}

#[test]
fn a_rebuild_that_was_cut_off_goes_on_without_its_key_and_takes_over_no_folder_in_use() {
    let store = Store::minio();
    let mut cluster = node(&store, &store.address, "");
    let alice = cluster.tenant("alice", SMALL);
    alice.put("file", &noise(1, 1 << 20));
    cluster.kill();
    let other = Cluster::new();
    other.tenant("bob", SMALL).put("file", b"only here");
    other.settle();
    let admin = &cluster.admin;
    files::copy(&other.data, &cluster.path("used"));
    admin.shell(
        "cd used; rm -r recovery cluster.copy control.redb layout admin.key reserve; echo rot > node.key",
    );
    admin.run(&format!("serve --data used --rebuild {BLOCKS}")).fails(1, "node.key");
    assert_eq!(admin.shell("cat used/node.key"), "rot\n");

    for harm in ["echo rot > data/node.key", "rm data/node.key"] {
        files::remove(&cluster.data);
        let cut_off = "strace -f -o trace -P $PWD/data/recovery -e inject=mkdir,mkdirat:error=EIO";
        admin
            .try_shell(&format!("{cut_off} surety serve --data $PWD/data --rebuild {BLOCKS}"))
            .fails(1, "recovery");
        assert!(cluster.data.join("shards/0").exists());
        admin.shell(harm);
        let mut rebuild = cluster.serve(&format!("--json --rebuild {BLOCKS}"));
        let _node = Process::serving(&mut rebuild, &cluster.path("node.log"));
        alice.holds("file", &noise(1, 1 << 20));
    }
}

#[test]
fn a_cluster_keeps_one_copy_in_a_shared_store_and_outlives_a_nodes_disk() {
    let store = Store::garage();
    let mut fleet = Fleet::empty("--replicas 1", false);
    fleet.admin = store.admit(&fleet.admin);
    for at in 0..3 {
        let first = if at == 0 { "--init".to_owned() } else { fleet.ticket("") };
        fleet.adopt(
            fleet.admin.dir.join(format!("node{at}")),
            &format!("{first} --blocks s3://vaults/cluster/{at}"),
        );
    }
    fleet.wait_healthy();
    let devices = Vec::from_iter((0..6).map(|number| fleet.tenant(&format!("tenant{number}"), SMALL)));
    (0..).zip(&devices).for_each(|(seed, device)| _ = device.put("file", &noise(seed, 2 << 20)));
    let bytes = store.bytes("cluster");
    assert!(bytes < 15 << 20, "{bytes}");

    let at = (0..3).max_by_key(|at| store.bytes(&format!("cluster/{at}"))).unwrap();
    fleet.kill(at);
    files::remove(&fleet.nodes[at].data);
    fleet.start_with(at, &format!("--rebuild --blocks s3://vaults/cluster/{at}"));
    fleet.wait_healthy();
    for (seed, device) in (0..).zip(&devices) {
        device.holds("file", &noise(seed, 2 << 20));
        device.audits("intact");
    }
}

#[test]
fn wrong_keys_a_missing_bucket_a_taken_prefix_and_a_full_bucket_are_refused() {
    let store = Store::garage();
    let (_dir, device) = local_vault(&store);
    let objects = store.objects("node");
    let other = device.named("other");
    let wrong = other.with_env("AWS_SECRET_ACCESS_KEY", "not-the-secret");
    let refusals = [
        (&wrong, "s3://vaults/other", 1, "AWS_ACCESS_KEY_ID"),
        (&other.with_env("AWS_ACCESS_KEY_ID", ""), "s3://vaults/other", 1, "AWS_ACCESS_KEY_ID"),
        (&other, "s3://absent/other", 1, "bucket"),
        (&other, "s3://vaults/node", 1, "is used by another node"),
        (&other, "s3://vaults/node/", 1, "is used by another node"),
        (&other, "vaults/node", 2, "s3://"),
    ];
    for (who, url, code, why) in refusals {
        let said = who.run(&format!("init --local second --blocks {url}")).fails(code, why).stderr;
        assert!(!said.contains(SECRET_KEY) && !said.contains("not-the-secret"), "{said}");
    }
    device.with_env("AWS_SECRET_ACCESS_KEY", "not-the-secret").run("audit").fails(1, "AWS_ACCESS_KEY_ID");
    assert_eq!(store.objects("node"), objects);
    other.init_local("second", "--blocks s3://vaults/other");

    store.set_quota("8MiB");
    device.write("large", &noise(2, 8 << 20));
    device.run("backup large --name large").fails(1, "full");
    device.restores_snapshot("docs", "docs");
    store.set_quota("none");
    device.ok("backup large --name large");
    device.audits("intact");
    assert_eq!(device.try_shell(&format!("grep -r {SECRET_KEY} .")).code, 1);
}

#[test]
fn an_old_copy_of_the_folder_learns_commits_and_revocations_and_knows_its_server() {
    let store = Store::garage();
    let (dir, mut device) = local_vault(&store);
    let thief = device.invite("thief", "read");
    device.env.retain(|(name, _)| *name != "AWS_REGION");
    for change in [
        format!("key revoke {}", thief.ok("status")["key"].as_str().unwrap()),
        "backup docs --name later".into(),
    ] {
        device.shell("cp -a vault old");
        device.ok(&change);
        device.shell("rm -r vault; mv old vault");
        thief.run("ls").fails(1, "was revoked");
    }
    device.restores_snapshot("later", "docs");
    assert!(
        std::fs::read(dir.path().join("vault/node.key"))
            .unwrap()
            .windows(store.address.len())
            .any(|part| part == store.address.as_bytes())
    );
}
