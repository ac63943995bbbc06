//! What a prune keeps against its rules: last good versions, and those whose age is in doubt.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use crate::harness::files::{self, noise};
use crate::harness::{Cluster, Device, Process, SMALL, SURETY, column, damage, number};

/// Stores a version that no sketch can mend, and returns the file that holds it.
fn put_large(cluster: &Cluster, device: &Device, name: &str, seed: u64) -> PathBuf {
    device.put(name, &noise(seed, 1 << 20));
    damage::batches(&cluster.data).into_iter().rfind(|path| damage::size(path) > 1 << 19).unwrap()
}

fn held(path: &str, commit: u64, reason: &str) -> Value {
    json!({ "path": path, "commit": commit, "reason": reason })
}

#[test]
fn the_last_whole_version_stays_whether_or_not_the_damage_was_known() {
    for is_audited in [true, false] {
        let cluster = Cluster::new();
        let al = cluster.tenant("al", &format!("{SMALL} --delta 8"));
        let batches = Vec::from_iter((1..=4).map(|seed| put_large(&cluster, &al, "db", seed)));
        fs::remove_file(&batches[3]).unwrap();
        damage::write(&batches[2], 0, &vec![0; 1 << 19]);
        if is_audited {
            al.invite("auditor", "audit").audits("damaged");
        }

        let dry = al.ok("prune --keep-last 1 --dry-run");
        assert_eq!(dry["dropped"], json!([{ "path": "db", "commit": 1 }]));
        let prune = al.run("prune --keep-last 1 --json").exits(0);
        assert!(
            prune.stderr.contains("kept db as of commit 2: its newer versions are damaged"),
            "{}",
            prune.stderr
        );
        assert_eq!(prune.json()["held"], json!([held("db", 2, "damaged")]));
        al.invite("new", "read").holds("db --at 2", &noise(2, 1 << 20));

        assert_eq!(number(&al.ok("prune --keep-last 1 --force --dry-run"), "versions_dropped"), 2);
        if is_audited {
            al.ok("rm db");
        } else {
            al.put("db", b"sound again");
        }
        assert_eq!(al.ok("prune --keep-last 1")["held"], json!([]));
        al.run("get db - --at 2").exits(1);
        al.audits("intact");
    }
}

#[test]
fn damage_that_can_be_mended_holds_nothing_back() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let batches = [1, 2].map(|seed| put_large(&cluster, &al, "db", seed));
    damage::flip(&batches[1], 99);
    let prune = al.ok("prune --keep-last 1");
    assert_eq!((number(&prune, "versions_dropped"), &prune["held"]), (1, &json!([])));
    al.holds("db", &noise(2, 1 << 20));
}

#[test]
fn what_was_stored_as_empty_is_warned_of_and_keeps_its_last_content() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    for name in ["srv/disk/a", "srv/disk/inner/b", "srv/dump.sql", "srv/gone/c", "srv/other"] {
        al.write(name, name.as_bytes());
    }
    al.write("srv/disk/blank", b"");
    al.ok("put srv srv");
    al.ok("put srv/disk disk");
    al.put("piped", b"older");
    al.put("piped", b"the last dump");
    fs::rename(cluster.path("srv/disk"), cluster.path("unmounted")).unwrap();
    fs::create_dir_all(cluster.path("srv/disk/lost+found")).unwrap();
    al.write("srv/dump.sql", b"");
    files::remove(&cluster.path("srv/gone"));

    for night in 0..3 {
        let inner: &[&str] = if night == 0 { &["srv/disk", "srv/dump.sql"] } else { &[] };
        for (line, expected) in [("srv srv", inner), ("srv/disk disk", &["disk"]), ("- piped", &["piped"])] {
            let put = al.run(&format!("put {line} --json")).exits(0);
            assert_eq!(column(&put.json()["problems"], "path"), expected);
            assert_eq!(column(&put.json()["problems"], "state"), vec!["empty"; expected.len()]);
            assert_eq!(put.stderr.matches("it is empty").count(), expected.len());
        }
        let expected = [("disk", 2), ("piped", 4), ("srv/disk", 1), ("srv/dump.sql", 1)];
        assert_eq!(
            al.ok("prune --keep-last 1")["held"],
            json!(expected.map(|(path, at)| held(path, at, "emptied")))
        );
    }
    let new = al.invite("new", "read");
    new.restores("disk --at 2", "unmounted");
    new.restores("srv/disk --at 1", "unmounted");
    new.holds("srv/dump.sql --at 1", b"srv/dump.sql");
    new.holds("piped --at 4", b"the last dump");
    for dropped in ["piped - --at 3", "srv/gone/c - --at 1"] {
        new.run(&format!("get {dropped}")).fails(1, "see `surety log`");
    }

    // When all of the source goes, what had been emptied before still stays.
    fs::create_dir(cluster.path("nothing")).unwrap();
    al.ok("put nothing srv");
    al.ok("prune srv/disk/a --keep-last 1");
    al.ok("prune --keep-last 1");
    al.holds("srv/disk/a --at 1", b"srv/disk/a");

    al.ok("rm srv -r");
    al.put("piped", b"a new dump");
    assert_eq!(column(&al.ok("prune --keep-last 1")["held"], "path"), ["disk"]);
    assert_eq!(al.ok("prune --keep-last 1 --force")["held"], json!([]));
    al.run("get disk/a - --at 2").fails(1, "was pruned");
}

#[test]
fn a_dry_run_names_what_would_go() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    ["a", "b", "a", "b", "a"].iter().zip(1..).for_each(|(name, seed)| _ = al.put(name, &noise(seed, 9)));
    let shown = al.run("prune --keep-last 1 --dry-run").exits(0).text();
    let expected = "would drop a of commit 3\nwould drop a of commit 1\nwould drop b of commit 2\ndry run";
    assert!(shown.starts_with(expected), "{shown}");
    assert_eq!(al.ok("prune --keep-last 3 --dry-run")["dropped"], json!([]));
}

#[test]
fn a_wrong_clock_never_makes_a_young_version_look_old() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let at = |offset: &str, line: &str| {
        Process::start(al.wrapped("faketime", &format!("-f {offset}")).arg(SURETY).args(line.split(' ')))
            .finish()
            .exits(0)
    };
    al.put("f", b"good");
    al.write("f", b"spoilt");
    assert!(at("-40d", "put f f").stderr.contains("set the wrong one right"));
    let times = column(&al.ok("log")["commits"], "time");
    assert!(times[0] >= times[1], "{times:?}");
    // The second goes by the times that the first has written into its checkpoint.
    for offset in ["+0d", "+40d", "-40d"] {
        at(offset, "prune --keep-within 30d");
        al.holds("f --at 1", b"good");
    }
}

#[test]
fn neither_a_revert_nor_a_dry_run_changes_what_a_prune_holds() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("db", b"the last dump");
    al.put("db", b"");
    al.put("db", b"");
    al.ok("revert 2");
    let batches = [1, 2].map(|seed| put_large(&cluster, &al, "rotten", seed));
    damage::flip(&batches[1], 99);
    al.ok("prune --keep-last 1 --dry-run");
    assert_eq!(al.ok("prune --keep-last 1")["held"], json!([held("db", 1, "emptied")]));
    al.holds("db --at 1", b"the last dump");
}
