//! `surety import`, from real restic and borg repositories.

use super::{assert_identical, metadata};
use crate::harness::files::noise;
use crate::harness::{Cluster, Device, SMALL, column, number, wait_until};

/// `create` makes the snapshot of the night `$n`, and `extract` restores it into the current folder.
fn imports(al: &Device, program: &str, create: &str, extract: &str) {
    metadata::make_tree(al);
    for night in 1..=5 {
        al.write(format!("src/night-{night}"), &noise(night, 200_000));
        al.shell(&format!("n={night}; rm -f src/night-$((n - 2)); echo $n >> src/plain; {create}"));
    }
    // The third restore stands still, and the import is killed there.
    let real = al.shell(&format!("command -v {program}"));
    let stalls = "case \"$*\" in *restore*|*extract*) echo >> $COUNT; [ $(wc -l < $COUNT) = 3 ] && mkdir -p half && exec sleep 20;; esac";
    al.write(
        format!("bin/{program}"),
        format!("#!/bin/sh\n{stalls}\nexec {} \"$@\"", real.trim()).as_bytes(),
    );
    al.shell("chmod +x bin/*");
    let count = al.dir.join("count");
    let path = format!("{}:{}", al.dir.join("bin").display(), std::env::var("PATH").unwrap());
    let killed = al
        .with_env("PATH", &path)
        .with_env("COUNT", count.to_str().unwrap())
        .start(&format!("import {program} repo"));
    wait_until("it has reached the third", || std::fs::read(&count).is_ok_and(|lines| lines.len() == 3));
    drop(killed);

    let report = al.ok(&format!("import {program} repo"));
    assert_eq!((number(&report, "imported"), number(&report, "skipped")), (3, 2));
    assert_eq!(number(&al.ok(&format!("import {program} repo")), "imported"), 0);
    assert!(!al.home.join("surety-import.tmp").exists());
    let listed = &al.ok("snapshots")["snapshots"];
    assert_eq!(
        column(listed, "time"),
        Vec::from_iter((1..=5).map(|night| format!("2025-07-0{night}T00:30:00Z")))
    );
    let set = listed[0]["set"].as_str().unwrap();
    for (night, commit) in (1..).zip(column(listed, "commit")) {
        al.shell(&format!("n={night}; mkdir theirs-$n; cd theirs-$n; {extract}"));
        al.ok(&format!("restore {set}@{commit} ours-{night}"));
        assert_identical(al, &format!("theirs-{night}/src"), &format!("ours-{night}/src"));
    }
    al.run(&format!("import {program} no-repo")).fails(1, "cannot list the repository");
    al.with_env("PATH", "/nowhere").run(&format!("import {program} repo")).fails(1, "install it");
    al.invite("machine", "append").run(&format!("import {program} repo")).fails(1, "owner");
}

fn device(cluster: &Cluster) -> Device {
    cluster
        .tenant("al", SMALL)
        .with_env("TZ", "Europe/Berlin")
        .with_env("HOME", cluster.admin.dir.to_str().unwrap())
}

#[test]
fn every_snapshot_of_restic_equals_its_own_restore() {
    let cluster = Cluster::new();
    let al = device(&cluster).with_env("RESTIC_PASSWORD", "test");
    al.shell("restic -r repo init");
    let create = "restic -r repo backup src --tag $n --time \"2025-07-0$n 02:30:00\"";
    imports(&al, "restic", create, "restic -r ../repo restore latest --tag $n --target .");
}

#[test]
fn every_archive_of_borg_equals_its_own_restore() {
    let cluster = Cluster::new();
    let al = device(&cluster).with_env("BORG_PASSPHRASE", "test");
    al.shell("borg init --encryption repokey repo");
    let create = "borg create --timestamp 2025-07-0${n}T00:30:00 repo::night-$n src";
    imports(&al, "borg", create, "borg extract ../repo::night-$n");
}
