//! Many nights of backups by append keys, with the cluster's clock moving too.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::{assert_identical, back_up, commits, paths};
use crate::harness::files::{self, noise};
use crate::harness::raw::{Op, Raw};
use crate::harness::{Cluster, Device, SMALL, column, number, setting};

const DUMP_BYTES: usize = 1 << 20;

/// Moves the node's clock, and returns `device` with the same.
fn at(cluster: &mut Cluster, device: &Device, offset: &str) -> Device {
    let plain = cluster.admin.clone();
    cluster.admin = plain.with_clock(offset);
    cluster.restart();
    cluster.admin = plain;
    device.with_clock(offset)
}

fn change_something(device: &Device, dir: &str, rng: &mut SmallRng) {
    let all = paths(device, dir);
    let path = format!(
        "{dir}/{}",
        all.iter().filter(|path| !path.ends_with("keep")).collect::<Vec<_>>().choose(rng).unwrap()
    );
    let new = format!("{dir}/{}/n{}", ["a", "a/b", "c"].choose(rng).unwrap(), rng.random::<u16>());
    let is_file = device.dir.join(&path).symlink_metadata().unwrap().is_file();
    device.shell(&match rng.random_range(0..9) {
        0 if is_file => format!("rm {path}"),
        1 if is_file => format!("mv {path} {new}"),
        2 if is_file => format!("echo more >> {path}"),
        3 if is_file => format!("ln {path} {new}"),
        4 if is_file => format!(
            "chmod 640 {path}; setfattr -n user.night -v {new} {path}; setfacl -m u:$(id -u):r {path}"
        ),
        5 if is_file => format!("rm {path}; mkdir {path}; echo inner > {path}/inner"),
        6 if path.contains("/n") => format!("rm -r {path}; ln -s elsewhere {path}"),
        _ => format!("echo {new} > {new}"),
    });
}

#[test]
fn after_thirty_nights_every_kept_snapshot_is_exact_and_the_rest_is_free() {
    let mut cluster = Cluster::new();
    let owner = cluster.tenant("al", SMALL);
    let machines = ["web", "db"].map(|name| (name, owner.invite(&format!("{name}-home"), "append")));
    let mut rng = SmallRng::seed_from_u64(setting("SURETY_SEED", 1));
    for (name, _) in &machines {
        owner.shell(&format!(
            "mkdir -p {name}/{{a/b,c}}; for f in a/b/keep c/keep a/1 a/2 c/3; do echo $f > {name}/$f; done"
        ));
    }
    let mut saved = BTreeMap::new();
    for night in 0..30 {
        let offset = format!("+{night}d");
        at(&mut cluster, &owner, &offset);
        for (name, machine) in &machines {
            (0..4).for_each(|_| change_something(&owner, name, &mut rng));
            owner.shell(&format!("rm -f {name}/dump-*keep"));
            owner.write(format!("{name}/dump-{night}-keep"), &noise(rng.random(), DUMP_BYTES));
            let commit = back_up(&machine.with_clock(&offset), &format!("{name} --name {name}"));
            files::copy(&cluster.path(name), &cluster.path(&format!("saved-{commit}")));
            saved.insert(commit, *name);
        }
    }
    let owner = owner.with_clock("+29d");
    let before = cluster.disk_bytes();
    let report = owner.ok("forget --keep-daily 3 --keep-weekly 4 --prune");
    let kept = commits(&owner, "");
    assert!(
        (8..=12).contains(&kept.len()) && number(&report, "forgotten") == 60 - kept.len() as u64,
        "{report}"
    );
    assert!(!column(&report["snapshots"], "reasons").concat().contains("flood"), "{report}");
    let dumps = (kept.len() * DUMP_BYTES) as u64;
    assert!(
        (dumps..dumps * 5 / 4).contains(&number(&owner.ok("status"), "used_bytes")),
        "{}",
        owner.ok("status")
    );
    assert!(before - cluster.disk_bytes() > 45 * DUMP_BYTES as u64);

    // No rule of a prune reaches into a snapshot.
    owner.ok("rm -r web");
    owner.ok("prune --keep-last 1 --force");
    let fresh = owner.invite("fresh", "read");
    for (commit, set) in saved {
        let restore = fresh.run(&format!("restore {set}@{commit} out-{commit}"));
        if kept.contains(&commit) {
            restore.exits(0);
            assert_identical(&owner, &format!("saved-{commit}"), &format!("out-{commit}"));
            fresh.restores(&format!("{set} --at {commit}"), format!("saved-{commit}"));
        } else {
            restore.fails(1, "has no snapshot of commit");
            assert_ne!(fresh.run(&format!("get {set} out-{commit} --at {commit}")).code, 0);
        }
    }
    owner.audits("intact");
}

#[test]
fn a_stolen_append_key_cannot_push_good_snapshots_out() {
    let mut cluster = Cluster::new();
    let owner = cluster.tenant("al", SMALL);
    let machine = owner.invite("machine", "append");
    let other = owner.invite("other", "append");
    let night = |night: u64| {
        owner.write("src/f", format!("night {night}").as_bytes());
        back_up(&at(&mut cluster, &machine, &format!("+{night}d")), "src --name s")
    };
    let good = Vec::from_iter((0..5).map(night));
    let owner = owner.with_clock("+4d");
    owner.write("src/f", b"encrypted");
    machine.run("backup src --name s --time 2030-01-01").fails(1, "owner");
    machine.run("forget s --keep-last 1").fails(1, "owner");
    for step in 0..8 {
        back_up(&machine.with_clock("+4d"), "src --name s");
        back_up(&machine.with_clock(&format!("+{}d", 30 + step)), "src --name s");
        back_up(&other.with_clock(&format!("+{}h", 12 * step)), "src --name s");
    }
    Raw::like(&machine).commit_in(2, &Vec::from_iter(good.iter().map(|commit| Op::Forget(*commit))), &[]);
    for rule in ["--keep-last 4", "--keep-daily 3", "--keep-within 60h"] {
        let report = owner.ok(&format!("forget s {rule} --dry-run"));
        let verdicts = column(&report["snapshots"], "keep");
        assert_eq!(verdicts[2..5], ["true"; 3], "{rule}: {report}");
        assert_eq!(verdicts[0], "false", "{rule}: {report}");
    }
    assert!(owner.run("forget s --keep-last 4 --prune").exits(0).stderr.contains("faster than usual"));
    assert_eq!(owner.run(&format!("restore s@{}:f -", good[4])).exits(0).text(), "night 4");
    owner.ok("forget s --keep-last 4 --force");
    assert_eq!(commits(&owner, "s").len(), 4);
}
