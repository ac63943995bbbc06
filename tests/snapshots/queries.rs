//! `snapshots`, `diff`, `find`, `log`, `checksums` and `status --stale`, and the SDK.

use surety_client::{BackupOptions, ChangeKind, ForgetOptions, Options, RestoreOptions, SnapshotName, Vault};

use super::{back_up, changes, commits};
use crate::harness::files::noise;
use crate::harness::{Cluster, SMALL, column, metric, number};

#[test]
fn diff_find_and_log_say_what_happened() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let machine = al.invite("machine", "append");
    al.shell("mkdir -p src/d; cd src; for f in same gone edited mode d/site.conf; do echo $f > $f; done");
    back_up(&machine, "src --name s");
    back_up(&machine, "src --name s");
    al.shell("cd src; rm gone; echo >> edited; chmod 600 mode; mv d/site.conf d/new.conf");
    back_up(&machine, "src --name s");
    back_up(&al, "src/d --name other");

    let listed = &al.ok("snapshots s")["snapshots"];
    assert_eq!([column(listed, "commit"), column(listed, "files")], [["1", "2", "3"], ["5", "5", "4"]]);
    assert_eq!(listed[0]["key"], machine.ok("status")["key"]);
    assert_eq!(changes(&al, "diff s@1 s@2"), [""; 0]);
    assert_eq!(
        changes(&al, "diff s@1 s").join(","),
        "added d/new.conf,removed d/site.conf,changed edited,removed gone,metadata mode"
    );
    assert_eq!(changes(&al, "diff other s@2:d"), ["removed new.conf", "added site.conf"]);
    let found = al.ok("find *.conf");
    assert_eq!(column(&found["matches"], "commit"), ["4", "3", "1", "2"]);
    assert_eq!(column(&found["matches"], "path"), ["new.conf", "d/new.conf", "d/site.conf", "d/site.conf"]);
    assert_eq!(column(&al.ok("find /new.conf s")["matches"], "path"), [""; 0]);
    al.run("find {a s").fails(2, "pattern");

    assert_eq!(column(&al.ok("log s/gone")["commits"], "change"), ["removed", "added"]);
    assert_eq!(column(&al.ok("log s/mode")["commits"], "change"), ["metadata", "added"]);
    assert!(al.run("log s/edited").exits(0).text().contains("backup s: s/edited changed"));
    assert_eq!(column(&al.ok("log s/d")["commits"], "removed"), ["1", "0"]);
}

#[test]
fn sha256sum_reads_the_checksums() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.write("src/d/large", &noise(1, 3 << 20));
    al.shell(r#"cd src; touch empty; truncate -s 3M sparse; ln -s empty link; for f in - 'a\b' $'new\nline' $'\xff' ' s'; do echo x > "./$f"; done"#);
    back_up(&al, "src --name s");
    al.shell("surety checksums s > sums; cd src; sha256sum --strict --quiet -c ../sums < /dev/null >&2");
    assert_eq!(al.shell("wc -l < sums"), al.shell("find src -type f -printf '\\n' | wc -l"));
    al.try_shell("echo >> src/d/large; cd src; sha256sum --quiet -c ../sums >&2").exits(1);
}

#[test]
fn a_machine_that_has_stopped_backing_up_shows() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let machine = al.invite("machine", "append");
    al.run("status --stale 1d").fails(1, "no snapshot of the vault");
    machine.fed("backup - --name fresh", b"x");
    al.ok("status --stale 1d");
    al.fed("backup - --name old\"one --time 2026-01-01T00:00:00Z", b"x");
    let report = al.run("status --stale 1d --metrics al.prom --json").fails(1, "no snapshot of old").json();
    assert_eq!(column(&report["sets"], "stale"), ["false", "true"]);
    al.ok("status --stale 1d --ignore old\"one");
    assert!(
        al.shell("promtool check metrics < al.prom; cat al.prom")
            .contains("timestamp_seconds{vault=\"al\",set=\"old\\\"one\"} 1767225600\n")
    );

    let key = machine.ok("status")["key"].as_str().unwrap().to_owned();
    let last = metric(&cluster.http, &["surety_key_last_commit_timestamp_seconds", &key, "role=\"append\""]);
    assert!((last as u64).abs_diff(surety_env::unix_seconds()) < 3600, "{last}");
    assert!(
        cluster.page("/").contains("<bdi>al</bdi>") && cluster.page("/").contains(&format!("{key}, append"))
    );

    machine.run("backup missing --name fresh --metrics m.prom").exits(1);
    let written = al.shell("cat m.prom");
    assert!(
        written.contains("exit_code{vault=\"m\",set=\"fresh\"} 1\n")
            && written.contains("snapshot_timestamp")
            && !written.contains("old")
    );
    al.ok(&format!("key revoke {key}"));
    assert!(!cluster.page("/metrics").contains(&key));
}

#[tokio::test]
async fn the_sdk_makes_compares_forgets_and_restores_snapshots() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let snapshots = Vault::open(&al.home, &Options::default()).await.unwrap().snapshots();
    for text in ["old", "new"] {
        al.write("src/f", text.as_bytes());
        snapshots.back_up(&[cluster.path("src")], "s", &BackupOptions::default()).await.unwrap();
    }
    let latest = SnapshotName::parse("s:f").unwrap();
    let mut differences = snapshots.diff(&SnapshotName::parse("s@1:f").unwrap(), &latest);
    assert_eq!(differences.next().await.unwrap().unwrap().change, ChangeKind::Changed);
    assert_eq!(differences.next().await.unwrap(), None);
    let mut options = ForgetOptions::default();
    options.policy.last = 1;
    options.prune = true;
    assert_eq!(snapshots.forget(&options).await.unwrap().prune.unwrap().versions_dropped, 1);
    let mut bytes = Vec::new();
    snapshots.restore_writer(&latest, &mut bytes, &RestoreOptions::default()).await.unwrap();
    assert_eq!(
        (&bytes[..], commits(&al, "s"), number(&al.ok("status"), "format")),
        (&b"new"[..], vec![2], 2)
    );
}
