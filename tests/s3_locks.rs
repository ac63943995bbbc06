//! What keeps a bucket's objects, and what ends them: object lock, lifecycles and access keys.

use std::time::SystemTime;

use crate::harness::files::{assert_same, noise};
use crate::harness::gateway::{self, Gateway};
use crate::harness::raw::{Op, Raw};
use crate::harness::{Device, Process, number, runtime, wait_until};
use crate::s3::scene;
use crate::s3_clients::quietly;

#[test]
fn object_lock_behaves_as_in_s3() {
    let (_cluster, al) = scene("");
    Gateway::start(&al, "").passes("test_locks.Unlocked test_locks.Locked");
    al.invite("fresh", "owner").audits("intact");
}

/// Returns a time, to the second, after which nothing was backed up.
fn back_up_with_restic(al: &Device, gateway: &Gateway) -> String {
    let now = || humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    gateway.passes("test_locks.Ransom.test_prepare");
    al.write("tree/file", &noise(1, 2 << 20));
    quietly(gateway, "restic", &["init", "backup tree"]);
    let good = now();
    wait_until("that second has ended", || now() != good);
    good
}

fn restores_with_restic(al: &Device, gateway: &Gateway) {
    quietly(gateway, "restic", &["check --read-data --no-cache", "restore latest --no-cache --target out"]);
    assert_same(&al.dir.join("tree"), &al.dir.join("out/tree"));
}

#[test]
fn after_a_client_has_deleted_all_that_it_can_one_command_brings_the_bucket_back() {
    let (_cluster, al) = scene("");
    let gateway = Gateway::start(&al, "");
    let good = back_up_with_restic(&al, &gateway);
    gateway.passes("test_locks.Ransom.test_destroy");
    assert!(number(&al.invite("other", "owner").ok("prune --keep-last 1 --force"), "versions_dropped") > 0);
    assert_ne!(Process::start(&mut gateway.client("restic", "snapshots")).finish().code, 0);
    al.ok(&format!("revert {good} backups --partial"));
    restores_with_restic(&al, &gateway);
    al.run("revert 2001-01-01 backups").fails(1, "nothing from before that time");
    al.run("revert yesterday backups").fails(2, "is no date");
}

#[test]
fn locked_versions_outlast_a_stolen_gateway() {
    let (_cluster, al) = scene("--hold 14d");
    let safe = al.invite("safe", "recovery");
    let writer = al.invite("writer", "append");
    back_up_with_restic(&al, &Gateway::start(&writer, ""));
    let good = number(&al.ok("status"), "commit");
    let hidden = runtime().block_on(async {
        let vault = surety_client::Vault::open(&al.home, &Default::default()).await.unwrap();
        let list = |view: &surety_client::View| {
            Vec::from_iter(view.scan(b"/.marks/", b"").map(|mark| mark.unwrap().name))
        };
        let hidden = vault.objects().view(list).await.unwrap();
        vault.close().await;
        hidden
    });
    let removals = Vec::from_iter(hidden.into_iter().map(|name| Op::Remove(name.into())));
    let destroy = || {
        al.ok("rm -r backups");
        number(&al.ok("prune --keep-last 1 --force"), "versions_dropped")
    };

    // An append key's commit that lifts locks is passed over, in either format.
    (1..=2).for_each(|format| Raw::like(&writer).commit_in(format, &removals, &[]));
    assert_eq!(destroy(), 1, "only the bucket's folder goes");
    al.ok(&format!("revert {good} backups/config"));
    Raw::new(&al, "owner").commit_in(2, &removals, &[]);
    assert!(destroy() > 3);

    safe.ok("key revoke --all-owners");
    safe.ok(&format!("head rewind {good}"));
    restores_with_restic(&al, &Gateway::start(&safe, ""));
}

#[test]
fn a_partial_revert_names_what_was_pruned() {
    let (_cluster, al) = scene("");
    al.put("box/kept", b"kept");
    let good = al.put("box/lost", b"old");
    al.put("box/lost", b"new");
    al.ok("prune --keep-last 1");
    al.ok("rm box/kept");
    al.run(&format!("revert {good} box")).fails(1, "--partial");
    let report = al.run(&format!("revert {good} box --partial --json")).exits(3).json();
    assert_eq!(
        (&report["missing"][0]["path"], al.names()),
        (&"box/lost".into(), vec!["box/kept".to_owned()])
    );
}

#[test]
fn lifecycles_are_carried_out_once_both_clocks_say_so_and_free_the_space() {
    let (mut cluster, al) = scene("");
    Gateway::start(&al, "").passes("test_lifecycles.Before");
    let later = al.with_clock("+4d");
    let round = |check: &str| {
        let gateway = Gateway::start(&later, "--prune-interval 100ms");
        wait_until("it has pruned", || gateway.metric("surety_s3_prunes_total{outcome=\"done\"}") > 0);
        gateway.passes(&format!("test_lifecycles.Later.{check}"));
        assert_eq!(gateway.metric("surety_s3_lifecycle_runs_total{outcome=\"failed\"}"), 0);
        (
            gateway.metric("surety_s3_expired_total{kind=\"version\"}"),
            number(&later.ok("status"), "used_bytes") >> 20,
        )
    };
    assert_eq!(round("test_nothing_is_gone"), (0, 4));
    cluster.admin = cluster.admin.with_clock("+4d");
    cluster.restart();
    assert_eq!(round("test_what_was_due_is_gone"), (6, 0));
    later.audits("intact");
}

fn keys_file(keys: &[&str]) -> String {
    let table = |id: &&str| {
        format!(
            "[{id}]\nsecret = 'secret-{id}'\nbuckets = ['own']\nrights = {:?}\n",
            Vec::from_iter(id.split('-'))
        )
    };
    keys.iter().map(table).collect()
}

#[test]
fn each_access_key_keeps_to_its_rights_and_a_hangup_reads_them_again() {
    let (_cluster, al) = scene("");
    al.write(
        "keys.toml",
        keys_file(&["read", "write", "delete", "read-write-delete", "write-unlock"]).as_bytes(),
    );
    let gateway = Gateway::start(&al, "--keys keys.toml");
    gateway.passes("test_access");

    let reads = || {
        let mut command = gateway.client("rclone", "--low-level-retries 1 cat s3:own/k");
        command.envs([
            ("RCLONE_CONFIG_S3_ACCESS_KEY_ID", "read"),
            ("RCLONE_CONFIG_S3_SECRET_ACCESS_KEY", "secret-read"),
        ]);
        command.output().unwrap().status.success()
    };
    al.write("keys.toml", b"[write");
    gateway.reload("the old keys stay in use");
    assert!(reads());
    al.write("keys.toml", keys_file(&["write"]).as_bytes());
    gateway.reload("read the keys again");
    assert!(!reads());

    for (from, to, cause) in [
        ("[\"read\"]", "[\"list\"]", "the rights are read, write"),
        ("buckets = ['own']", "", "list the whole names"),
        ("'own'", "'own*'", "list the whole names"),
        ("secret =", "secrets =", "did you mean secret?"),
        ("[read]", "", "settings belong to a key"),
        ("[read]", "[access]", "is in --keys too"),
    ] {
        al.write("wrong.toml", keys_file(&["read"]).replace(from, to).as_bytes());
        let refused =
            Process::start(&mut gateway::command(&al, "--keys wrong.toml")).finish().fails(2, cause);
        assert!(!refused.stderr.contains("secret-read"));
    }
}
