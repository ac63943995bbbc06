//! What `forget` keeps.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::{back_up, commits};
use crate::harness::files::{self, noise};
use crate::harness::{Cluster, SMALL, column, damage, number, setting};

/// A time zone with summer time.
const ZONE: &str = "Europe/Berlin";
/// The changes of the clocks in 2024, and the turn of that year, whose last days are in a week of the next.
const EDGES: [u64; 3] = [1_711_846_800, 1_729_990_800, 1_735_686_000];

fn random_rules(rng: &mut SmallRng) -> String {
    let mut rules = String::new();
    while rules.is_empty() {
        for (rule, most) in
            [("last", 6), ("hourly", 40), ("daily", 25), ("weekly", 12), ("monthly", 9), ("yearly", 3)]
        {
            if rng.random_bool(0.3) {
                rules += &format!(" --keep-{rule} {}", rng.random_range(1..=most));
            }
        }
        if rng.random_bool(0.3) {
            let [months, days, hours] = [12, 40, 50].map(|most| rng.random_range(0..most));
            rules += &format!(" --keep-within {months}m{days}d{}h", hours + 1);
        }
    }
    rules
}

#[test]
fn forget_keeps_what_restic_keeps() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL).with_env("TZ", ZONE).with_env("RESTIC_PASSWORD", "test");
    let al = al.with_env("RESTIC_REPOSITORY", "repository");
    let mut rng = SmallRng::seed_from_u64(setting("SURETY_SEED", 1));
    al.write("src/f", b"the same");
    al.shell("restic --no-cache init");
    let mut script = String::new();
    for step in 0..setting("SURETY_ROUNDS", 30).min(200) {
        let reach = [3, 3, 50, 2000][rng.random_range(0..4)] * 3600;
        let time = EDGES[step as usize % 3] - reach + rng.random_range(0..2 * reach);
        // restic takes only a local time, and both are given the one that it means by that.
        script += &format!("restic --no-cache backup --quiet src --time \"$(date -d @{time} '+%F %T')\"\n");
    }
    al.shell(&script);
    let theirs: Value = serde_json::from_str(&al.shell("restic --no-cache snapshots --json")).unwrap();
    let mut times = column(&theirs, "time");
    times.sort_by_key(|time| blake3::hash(time.as_bytes()).to_string());
    let by_commit =
        Vec::from_iter(times.iter().map(|time| (back_up(&al, &format!("src --name s --time {time}")), time)));

    for _ in 0..setting("SURETY_ROUNDS", 24).min(300) {
        let rules = random_rules(&mut rng);
        let theirs = al.shell(&format!("restic --no-cache --no-lock forget --dry-run --json {rules}"));
        let mut expected = column(&serde_json::from_str::<Value>(&theirs).unwrap()[0]["keep"], "time");
        let report = al.ok(&format!("forget s --dry-run {rules}"));
        let kept = report["snapshots"].as_array().unwrap().iter().filter(|snapshot| snapshot["keep"] == true);
        let time_of = |snapshot| {
            by_commit.iter().find(|(commit, _)| *commit == number(snapshot, "commit")).unwrap().1.clone()
        };
        let mut kept = Vec::from_iter(kept.map(time_of));
        kept.sort();
        expected.sort();
        assert_eq!(kept, expected, "{rules}");
    }
    assert_eq!(commits(&al, "s").len(), times.len());
}

#[test]
fn each_set_is_judged_alone_and_a_dry_run_gives_the_reasons() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("plain", b"old");
    al.put("plain", b"new");
    for (seed, day) in [(1, "01-30"), (2, "01-31"), (3, "02-01"), (4, "02-02")] {
        al.write("src/f", &noise(seed, 300_000));
        ["a", "a/inner", "b"]
            .iter()
            .for_each(|set| _ = back_up(&al, &format!("src --name {set} --time 2026-{day}")));
    }
    let shown = al.run("forget a --keep-last 1 --keep-monthly 2 --dry-run").exits(0).text();
    let expected = "forget  2026-01-30T00:00:00Z  a@3: no rule keeps it\nkeep    2026-01-31T00:00:00Z  a@6: monthly\n\
                    forget  2026-02-01T00:00:00Z  a@9: no rule keeps it\nkeep    2026-02-02T00:00:00Z  a@12: last, monthly\n";
    assert!(shown.starts_with(expected), "{shown}");
    al.ok("forget a --keep-last 1 --prune");
    assert_eq!([commits(&al, "a"), commits(&al, "a/inner")], [vec![12], vec![4, 7, 10, 13]]);
    assert!(al.run("restore a/inner@4:f -").exits(0).stdout == noise(1, 300_000));

    al.ok("forget b@8 a/inner@7");
    al.ok("forget --keep-last 2");
    assert_eq!(commits(&al, ""), [12, 10, 13, 11, 14]);
    assert!(number(&al.ok("prune"), "bytes_freed") > 500_000);
    al.holds("plain --at 1", b"old");
}

#[test]
fn bad_input_forgets_nothing() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.write("src/f", b"f");
    al.run("prune").fails(2, "say what to keep");
    (0..2).for_each(|_| _ = back_up(&al, "src --name s"));
    for (line, code, text) in [
        ("forget s", 2, "keep nothing"),
        ("forget --keep-last 0 --keep-daily 0 --keep-within 0d", 2, "keep nothing"),
        ("forget s --keep-within 7", 2, "such as 36h"),
        ("forget s --keep-daily seven", 2, "whole number"),
        ("forget z --keep-last 1", 1, "there is no set z"),
        ("forget s@1 --keep-last 1", 2, "either"),
        ("forget / --keep-last 1", 2, "the name is empty"),
        ("forget s s", 2, "SET@COMMIT"),
        ("forget s@1 s@99", 1, "no snapshot of commit 99"),
        ("snapshots z", 1, "there is no set z"),
        ("restore z out", 1, "there is no set z"),
        ("restore s@01/02/2026 out", 2, "ambiguous"),
        ("restore s@2001-01-01 out", 1, "no snapshot from 2001-01-01T23:59:59Z or before"),
        ("restore s:nothing out", 1, "has no nothing"),
        ("restore s out --include nothing", 1, "matches"),
        ("backup src --name a@b", 2, "without `@`"),
        ("backup src --name s --time 1.2.2026", 2, "ambiguous"),
        ("backup src missing --name s", 1, "missing"),
    ] {
        al.run(line).fails(code, text);
    }
    al.try_shell("surety forget '' --keep-last 1").fails(2, "empty");
    al.with_env("TZ", "Mars/Olympus").run("forget --keep-daily 1").fails(2, "Mars/Olympus");
    al.with_env("TZ", ZONE).run("restore s@2026-10-25T02:30 out").fails(2, "clocks changed");
    assert_eq!(commits(&al, ""), [1, 2]);
    assert!(!cluster.path("out").exists());
}

#[test]
fn the_last_snapshot_before_empty_or_damaged_ones_stays() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --delta 4"));
    al.fed("backup - --name dump", b"the last dump");
    (0..2).for_each(|_| _ = al.fed("backup - --name dump --allow-empty", b""));
    for seed in 0..3 {
        al.write("src/f", &noise(seed, (1 + seed as usize) << 20));
        back_up(&al, "src --name s");
    }
    files::remove(&damage::largest(&cluster.data));
    let report = al.ok("forget --keep-last 1 --prune");
    let reasons =
        Vec::from_iter(report["snapshots"].as_array().unwrap().iter().map(|snapshot| &snapshot["reasons"]));
    assert_eq!(json!(reasons), json!([["emptied"], [], ["last"], [], ["damaged"], ["last"]]));
    assert_eq!(al.run("restore dump@1 -").exits(0).text(), "the last dump");
    assert!(al.run("restore s@5:f -").exits(0).stdout == noise(1, 2 << 20));
    al.ok("forget --keep-last 1 --force");
    assert_eq!(commits(&al, ""), [3, 6]);
}

#[test]
fn a_damaged_commit_is_never_taken_for_an_older_snapshot_and_stops_forgetting() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", &format!("{SMALL} --delta 4"));
    let [machine, reader] =
        [("machine", "append"), ("other", "owner")].map(|(name, role)| al.invite(name, role));
    al.write("src/old", b"old");
    back_up(&machine, "src --name s");
    let before = damage::batches(&cluster.data);
    al.write("src/gone", b"");
    back_up(&al, "src --name s");
    let commit =
        Vec::from_iter(damage::batches(&cluster.data).into_iter().filter(|path| !before.contains(path)));
    let saved = Vec::from_iter(commit.iter().map(|path| std::fs::read(path).unwrap()));
    files::delete_all(&cluster.data, "iblt");
    commit.iter().for_each(|path| damage::flip(path, 70));

    reader.run("restore s out").fails(4, "or name s@1");
    reader.run("forget --keep-last 1").fails(4, "cannot be read");
    reader.run("snapshots").exits(4);
    reader.ok("restore s@1 first");
    // This snapshot cannot know what the damaged commit added, and must not get it once that is mended.
    files::remove(&cluster.path("src/gone"));
    let later = back_up(&machine, "src --name s");
    commit.iter().zip(&saved).for_each(|(path, bytes)| damage::write(path, 0, bytes));
    al.run("audit");
    for _ in 0..2 {
        files::remove(&cluster.path("first"));
        reader.ok(&format!("restore s@{later} first"));
        super::assert_identical(&al, "src", "first");
        al.ok("forget --keep-last 1 --force --prune");
    }
}
