//! `surety copy`: snapshots in a second vault, under other keys.

use serde_json::Value;

use crate::harness::files::{self, noise};
use crate::harness::relay::Relay;
use crate::harness::{Cluster, Device, SMALL, column, damage, number};

struct Sites {
    first: Cluster,
    second: Cluster,
    /// The owners.
    here: Device,
    there: Device,
    /// A read key of the first vault. The home `sender` has an append key of the second.
    reader: Device,
}

impl Sites {
    fn new() -> Self {
        let [first, second] = [Cluster::new(), Cluster::new()];
        let here = first.tenant("alice", SMALL);
        second.tenant("someone", "");
        let there = second.tenant("alice", "");
        std::os::unix::fs::symlink(there.invite("sender", "append").home, first.path("sender")).unwrap();
        Self { reader: here.invite("reader", "read"), first, second, here, there }
    }

    /// Backs `docs` up as of a day in March, and keeps a copy of it as `day<day>`.
    fn back_up(&self, day: u32) {
        self.here.ok(&format!("backup docs --name docs --time 2025-03-{day:02}T12:00:00Z"));
        files::copy(&self.first.path("docs"), &self.second.path(&format!("day{day}")));
    }

    fn copy(&self) -> Value {
        self.reader.ok("copy --to sender")
    }
}

fn times(device: &Device) -> Vec<String> {
    column(&device.ok("snapshots")["snapshots"], "time")
}

#[test]
fn every_snapshot_outlives_the_first_site_and_only_what_is_missing_moves() {
    let mut sites = Sites::new();
    let mut large = noise(1, 20 << 20);
    sites.here.write("docs/large", &large);
    (0..300).for_each(|number| sites.here.write(format!("docs/many/{number}"), &noise(number, 900)));
    sites.here.shell(
        "cd docs; ln many/1 hard; ln -s large soft; truncate -s 50M sparse; mkfifo pipe; mkdir -m 700 empty",
    );
    sites.back_up(1);
    large[9 << 20] ^= 1;
    sites.here.write("docs/large", &large);
    sites.here.shell("rm docs/many/7; chmod 600 docs/many/8");
    sites.back_up(2);
    sites.here.fed("backup - --name dump", b"a stream");

    assert_eq!(sites.reader.ok("copy --to sender --dry-run")["copied"].as_array().unwrap().len(), 3);
    assert_eq!(column(&sites.reader.ok("copy --to sender dump")["copied"], "set"), ["dump"]);
    let first = sites.copy();
    assert!(
        number(&first, "copy_bytes_sent") < 25 << 20 && number(&first, "bytes_received") < 25 << 20,
        "{first}"
    );
    let again = sites.copy();
    assert_eq!((number(&again, "present"), &again["copied"]), (3, &serde_json::json!([])));
    assert!(number(&again, "copy_bytes_sent") + number(&again, "bytes_received") < 100 << 10, "{again}");

    sites.here.write("docs/many/new", b"new");
    sites.back_up(3);
    let small = sites.copy();
    assert!(number(&small, "copy_bytes_sent") + number(&small, "bytes_received") < 1 << 20, "{small}");
    assert_eq!(times(&sites.there), times(&sites.here));

    sites.first.kill();
    files::remove(&sites.first.data);
    (1..=3).for_each(|day| {
        sites.there.restores_snapshot(&format!("docs@2025-03-0{day}T12:00:00Z"), format!("day{day}"))
    });
    sites.there.restores_snapshot("docs", "day3");
    sites.there.holds("dump", b"a stream");
    sites.there.audits("intact");
}

#[test]
fn a_changed_page_of_an_image_costs_little_more_than_that_page() {
    let sites = Sites::new();
    let mut image = noise(1, 16 << 20);
    for round in 0..3 {
        (0..8).for_each(|at| image[at * (2 << 20) + round * 40_000] ^= 1);
        sites.here.write("disk", &image);
        sites.here.ok("backup disk --name disk --image");
        let copy = sites.copy();
        assert!(round == 0 || number(&copy["copied"][0], "stored_bytes") < 64 << 10, "{copy}");
        sites.there.holds("disk", &image);
    }
}

#[test]
fn a_copy_that_is_killed_goes_on_where_it_stopped() {
    let sites = Sites::new();
    for day in 1..=3 {
        sites.here.write("docs/file", &noise(day.into(), 8 << 20));
        sites.back_up(day);
    }
    drop(Relay::after_bytes(&sites.first.listen, 22 << 20).run(&sites.reader, "copy --to sender"));
    let done = times(&sites.there).len();
    assert!((1..3).contains(&done), "{done}");
    let rest = sites.copy();
    assert!(number(&rest, "copy_bytes_sent") < (3 - done as u64) * (9 << 20), "{rest}");
    assert_eq!(times(&sites.there), times(&sites.here));
    sites.there.restores_snapshot("docs", "day3");
}

#[test]
fn what_the_second_site_has_forgotten_stays_forgotten_and_late_copies_displace_nothing() {
    let sites = Sites::new();
    for day in 1..=4 {
        sites.here.write("docs/file", &noise(day.into(), 1000));
        sites.back_up(day);
    }
    sites.copy();
    sites.there.ok("forget docs --keep-daily 2 --prune");
    assert_eq!(times(&sites.there), times(&sites.here)[2..]);
    assert_eq!(sites.copy()["forgotten"], 2);

    // Someone with the append key copies rubbish from a vault of their own, dated at the end of each day.
    sites.first.tenant("someone", SMALL);
    let thief = sites.first.tenant("thief", SMALL);
    thief.write("rubbish/file", b"rubbish");
    for day in [3, 4] {
        thief.ok(&format!("backup rubbish --name docs --time 2025-03-0{day}T23:00:00Z"));
    }
    thief.ok("copy --to sender");
    sites.there.ok("forget docs --keep-daily 2 --prune");
    sites.there.restores_snapshot("docs@2025-03-03T12:00:00Z", "day3");

    // The same with dates after those of a set that is no longer backed up.
    sites.there.ok("backup day1 --name dormant --time 2025-01-01");
    (2..5).for_each(|month| _ = thief.ok(&format!("backup rubbish --name dormant --time 2025-0{month}-01")));
    thief.ok("copy --to sender");
    sites.there.ok("forget dormant --keep-last 2 --keep-monthly 2");
    sites.there.restores_snapshot("dormant@2025-01-15", "day1");
}

#[test]
fn a_damaged_file_is_named_and_is_copied_once_it_is_whole_again() {
    let sites = Sites::new();
    sites.here.write("docs/lost", &noise(1, 4 << 20));
    sites.here.put("keep", b"safe");
    sites.here.write("docs/safe", b"safe");
    sites.back_up(1);
    files::remove(&damage::largest(&sites.first.data));
    for is_first in [true, false] {
        let copy = sites.reader.run("copy --to sender --json").exits(4).json();
        assert_eq!(column(&copy["copied"][0]["damaged"], "path"), ["docs/lost"]);
        assert_eq!(copy["copied"][0]["copy_commit"].is_null(), !is_first);
    }
    sites.there.holds("docs/safe", b"safe");
    assert_eq!(sites.there.ok("snapshots")["snapshots"][0]["unreadable"], 1);

    sites.here.audits("damaged");
    sites.back_up(2);
    sites.copy();
    sites.there.restores_snapshot("docs@2025-03-01T12:00:00Z", "day1");
}

#[test]
fn a_job_copies_before_it_forgets_and_wrong_homes_are_refused() {
    let Sites { here, there, reader, mut second, first: _first } = Sites::new();
    here.named("usb-home").init_local("usb", "");
    here.write(
        "jobs.toml",
        b"[docs]\npaths = ['docs']\ncopy-to = ['sender', 'usb-home']\nkeep-last = 1\naudit = 'quick'\n",
    );
    for round in 0..2 {
        here.write("docs/file", &[round]);
        here.ok("backup --config jobs.toml");
    }
    assert_eq!([&here, &there, &here.named("usb-home")].map(|device| times(device).len()), [1, 2, 2]);

    here.run("copy --to reader").fails(1, "role read");
    reader.run("copy --to alice").fails(2, "the same vault");
    reader.run("copy --to nowhere").fails(1, "the vault to copy to");
    reader.run("copy --to sender absent").fails(1, "there is no set absent");
    second.kill();
    let job = &here.run("backup --config jobs.toml --timeout 1s --json").exits(5).json()["jobs"][0];
    assert_eq!(job["audit"]["status"], "intact");
    assert_eq!([&here, &here.named("usb-home")].map(|device| times(device).len()), [2, 3]);
}
