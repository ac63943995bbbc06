//! Damage to a device's home, power cuts there, and a home that cannot be written.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use surety_client::{AuditOptions, Invite, Kit, Options, PruneOptions, Vault};
use surety_disk::sealed::Format;
use surety_disk::{Db, DbOptions, Rows};
use surety_env::sim::RecordingDisk;
use surety_env::{DiskError, RealDisk};
use surety_protocol::{Reply, Request};
use surety_sketch::Records;

use crate::harness::files::{self, noise};
use crate::harness::liar::{Liar, authority};
use crate::harness::small_disk::SmallDisk;
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, column, damage, in_memory, number, setting};

const PAGE: usize = 4096;

/// Damages `bytes` in one of the six ways that the last line names, and says which and where.
/// `older` is what the same file held at some earlier time.
fn spoil(bytes: &mut Vec<u8>, older: &[u8], rng: &mut SmallRng) -> String {
    // Most of a cache is free or outdated pages, so several are hit. Half of the time they are
    // the branch pages of redb's trees, whose first byte is 2.
    let pages = Vec::from_iter((0..bytes.len().div_ceil(PAGE)).map(|page| page * PAGE));
    let branches = Vec::from_iter(pages.iter().copied().filter(|start| bytes[*start] == 2));
    let aimed = if branches.is_empty() || rng.random_bool(0.5) { &pages } else { &branches };
    let count = [1, 2, 8][rng.random_range(0..3)];
    let (kind, hit) = (rng.random_range(0..6), Vec::from_iter(aimed.sample(rng, count).copied()));
    for &start in &hit {
        let end = bytes.len().min(start + PAGE);
        let other = *pages.choose(rng).unwrap();
        match kind {
            0 => {
                let reach = if rng.random_bool(0.5) { (end - start).min(400) } else { end - start };
                bytes[start + rng.random_range(0..reach)] ^= 1 << rng.random_range(0..8);
            }
            1 => (start..end).for_each(|at| bytes[at] = older.get(at).copied().unwrap_or(0)),
            2 => bytes[start..end].fill(0),
            3 => {
                (0..(end - start).min(bytes.len() - other)).for_each(|at| bytes.swap(start + at, other + at))
            }
            _ => {}
        }
    }
    match kind {
        4 => bytes.truncate(rng.random_range(0..=bytes.len())),
        5 => *bytes = older.to_vec(),
        _ => {}
    }
    format!("{} at {hit:?}", ["flipped", "stale", "zeroed", "swapped", "cut", "all stale"][kind])
}

/// A home whose files are damaged in turn, and earlier contents of each.
struct Victim {
    device: Device,
    earlier: BTreeMap<PathBuf, Vec<Vec<u8>>>,
    rng: SmallRng,
}

impl Victim {
    /// The file to damage in this round. The cache is the only one that is trusted page by page, so every
    /// other round picks it.
    fn pick(&mut self, round: u64) -> PathBuf {
        let others = ["head", "cache-0.sums", "vault.sketch", "vault.key", "deeds", "cache-0.lock"];
        let name = if round.is_multiple_of(2) {
            "cache-0.redb"
        } else {
            others[(round / 2) as usize % others.len()]
        };
        let files = Vec::from_iter(
            files::under(&self.device.home.join(name)).into_iter().filter(|path| path.is_file()),
        );
        files.choose(&mut self.rng).unwrap().clone()
    }

    /// Damages `path`, and runs `line`. Only the two files that nothing else can replace may cause a refusal.
    fn run(&mut self, path: &Path, line: &str) -> serde_json::Value {
        let sound = fs::read(path).unwrap_or_default();
        let earlier = self.earlier.entry(path.to_owned()).or_default();
        earlier.push(sound.clone());
        earlier.drain(..earlier.len().saturating_sub(12));
        let mut bytes = sound.clone();
        let how = spoil(&mut bytes, earlier.choose(&mut self.rng).unwrap(), &mut self.rng);
        println!("{}: {how}; {line}", path.display());
        fs::write(path, bytes).unwrap();

        let run = self.device.run(&format!("{line} --json"));
        let advice = match path.file_name().unwrap().to_str().unwrap() {
            "vault.key" if run.code != 0 => "surety init --recover",
            "head" if run.code != 0 => "surety head accept",
            _ => return run.exits(0).json(),
        };
        run.fails(1, advice);
        fs::write(path, sound).unwrap();
        self.device.ok(line)
    }
}

#[test]
fn no_damage_to_a_file_of_a_home_gives_a_wrong_result() {
    let mut cluster = Cluster::stopped(in_memory(), "--shards 2");
    cluster.start();
    let al = cluster.admin.tenant_with("al", &format!("{SMALL} --delta 8"), "--public-tags");
    al.invite("fresh", "read");
    let name = |n: u64| format!("tree/d{}/f{n:03}", n % 7);
    (0..600).for_each(|n| al.write(name(n), &noise(n, 40)));
    al.write("tree/paged", &noise(0, 600_000));
    al.ok("put tree t");

    let rng = SmallRng::seed_from_u64(setting("SURETY_SEED", 1));
    let mut victim = Victim { device: al.clone(), earlier: BTreeMap::new(), rng };
    for round in 0..setting("SURETY_ROUNDS", 48) {
        let path = victim.pick(round);
        assert_eq!(victim.run(&path, "ls -r")["entries"].as_array().unwrap().len(), 609, "round {round}");
        victim.run(&path, "get t out --overwrite");
        files::assert_same(&cluster.path("tree"), &cluster.path("out"));
        files::remove(&cluster.path("out"));

        (0..3).for_each(|n| al.write(name((round * 31 + n * 200) % 600), &noise(1000 + round * 3 + n, 40)));
        let put = victim.run(&path, "put tree t");
        assert_eq!(
            ["added", "changed", "removed"].map(|field| number(&put, field)),
            [0, 3, 0],
            "round {round}"
        );
        let prune = victim.run(&path, "prune --keep-last 1");
        assert_eq!(
            ["versions_kept", "versions_dropped"].map(|field| number(&prune, field)),
            [609, 3],
            "round {round}"
        );

        let fresh = cluster.admin.named("fresh");
        files::remove(&fresh.home);
        fresh.ok("init --recover fresh.kit");
        fresh.restores("t", "tree");
    }
    al.audits("intact");
}

/// Changes the cache as a fault in memory or in the code would: with every checksum right.
fn tamper(device: &Device, prefix: &[u8], skipped: usize) {
    let format = Format { magic: *b"SuretyCC", version: 1 };
    let options = DbOptions { format, cache_bytes: 1 << 20, verify: false };
    let db = Db::open_checked(Arc::new(RealDisk), device.home.join("cache-0.redb"), options).unwrap();
    let (key, _) =
        db.snapshot().unwrap().scan::<serde::de::IgnoredAny>(prefix).nth(skipped).unwrap().unwrap();
    db.write::<_, DiskError>(|writer| writer.remove(&key)).unwrap();
}

#[test]
fn a_checkpoint_keeps_what_the_commits_say_whatever_the_cache_lacks() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    (0..20).for_each(|n| al.write(format!("tree/f{n}"), &noise(n, 2000)));
    al.write("tree/paged", &noise(99, 2 << 20));
    let (runtime, loose) = (crate::harness::runtime(), noise(7, 9000));
    let ids = runtime.block_on(async {
        Vault::open(&al.home, &Options::default()).await.unwrap().blocks().put(loose.clone()).await.unwrap()
    });
    // A version, a chunk, a page and the loose blocks; under a prune, and under the repack for parity.
    let cases = [
        (b"v", 5, "prune --keep-last 9"),
        (b"c", 3, "prune --keep-last 9"),
        (b"p", 0, "prune --keep-last 9"),
    ];
    for (round, (table, skipped, line)) in
        (0..).zip(cases.into_iter().chain([(b"r", 0, "prune --keep-last 9"), (b"v", 9, "parity 25")]))
    {
        al.write(format!("tree/new{round}"), &noise(100 + round, 2 << 20));
        al.ok("put tree t");
        tamper(&al, table, skipped);
        assert!(al.run(line).exits(0).stderr.contains("is rebuilt from the cluster"), "round {round}");
        let fresh = al.invite(&format!("fresh{round}"), "read");
        fresh.restores("t", "tree");
        let read =
            async { Vault::open(&fresh.home, &Options::default()).await.unwrap().blocks().get(&ids).await };
        assert_eq!(runtime.block_on(read).unwrap().concat(), loose);
    }
}

#[test]
fn a_stream_goes_on_when_the_cache_turns_out_to_be_damaged_half_way() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "");
    (0..400).for_each(|n| al.write(format!("tree/f{n}"), &noise(n, 50)));
    al.ok("put tree t");
    let bytes = noise(1, 24 << 20);
    al.put("large", &bytes);
    let path = al.home.join("cache-0.redb");
    let wipe = || damage::write(&path, PAGE as u64, &vec![0; damage::size(&path) as usize - PAGE]);

    let mut put = al.start("put - again --json");
    put.feed(&bytes[..12 << 20]);
    wipe();
    put.feed(&bytes[12 << 20..]);
    let put = put.finish().exits(0);
    assert!(put.stderr.contains("is rebuilt") && number(&put.json(), "bytes_stored") == 0, "{}", put.stderr);

    let mut get = al.start("get again -");
    let mut first = [0; 1];
    std::io::Read::read_exact(get.0.stdout.as_mut().unwrap(), &mut first).unwrap();
    wipe();
    assert!([&first[..], &get.finish().exits(0).stdout].concat() == bytes);
}

#[test]
fn a_home_that_is_read_only_or_on_a_full_disk_still_lists_restores_and_audits() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    (0..300).for_each(|n| al.write(format!("tree/f{n}"), &noise(n, 500)));
    al.ok("put tree t");
    let (disk, other) = (SmallDisk::new(&cluster.path("disk"), 8), al.invite("other", "owner"));
    let (full, unused) = (al.named(disk.path.join("home")), al.invite("unused", "owner"));
    files::copy(&al.home, &full.home);
    disk.fill();
    for home in [&al.home, &unused.home] {
        al.wrapped("chmod", "-R a-w").arg(home).status().unwrap();
    }
    (0..300).for_each(|n| al.write(format!("tree/g{n}"), &noise(1000 + n, 500)));
    other.ok("put tree t");

    for (device, cause) in
        [(&full, "disk is full"), (&al, "Permission denied"), (&unused, "Permission denied")]
    {
        assert!(device.unprivileged("get t out").exits(0).stderr.contains(cause));
        files::assert_same(&cluster.path("tree"), &cluster.path("out"));
        files::remove(&cluster.path("out"));
        assert_eq!(column(&device.unprivileged("ls --json").exits(0).json()["entries"], "path"), ["t"]);
        assert_eq!(device.unprivileged("audit --json").exits(0).json()["status"], "intact");
    }
    other.ok("rm t -r");
    assert!(number(&al.unprivileged("prune --keep-last 1 --json").exits(0).json(), "bytes_freed") > 0);
    [&al.home, &unused.home].into_iter().for_each(|home| files::remove(home));
}

/// Runs `check` on the home that a power cut at each of `steps` could have left.
fn after_each_cut(
    cluster: &Cluster,
    disk: &RecordingDisk,
    steps: std::ops::RangeInclusive<usize>,
    check: impl Fn(usize, &Device) + Sync,
) {
    let lane = |first: usize| {
        for step in steps.clone().skip(first).step_by(2) {
            let image = cluster.path(&format!("cut-{step}"));
            fs::create_dir(&image).unwrap();
            disk.power_cut(step, step as u64 ^ setting("SURETY_SEED", 0), &image).unwrap();
            println!("step {step}");
            check(step, &cluster.admin.named(image.join("home")));
            files::remove(&image);
        }
    };
    std::thread::scope(|scope| (0..2).for_each(|first| _ = scope.spawn(move || lane(first))));
}

fn simulated_home(cluster: &Cluster, name: &str) -> (RecordingDisk, PathBuf, Options) {
    fs::create_dir(cluster.path(name)).unwrap();
    let disk = RecordingDisk::new(&cluster.path(name));
    (disk.clone(), cluster.path(name).join("home"), Options::default().with_disk(Arc::new(disk)))
}

#[test]
fn a_power_cut_while_a_vault_is_set_up_never_loses_both_the_invite_and_the_keys() {
    let cluster = Cluster::new();
    cluster.admin.write("invite", &cluster.admin.run("admin tenant add al").exits(0).stdout);
    let (disk, home, options) = simulated_home(&cluster, "simulated");
    let invite = Invite::read(cluster.path("invite")).unwrap();
    let key = crate::harness::runtime().block_on(Vault::setup(home, &invite, &options)).unwrap().key_name();

    // The invite has been spent by now, so it fails for just the cuts from before the keys were durable.
    let refused = std::sync::Mutex::new(Vec::new());
    after_each_cut(&cluster, &disk, 0..=disk.steps(), |step, device| {
        if device.run("status").code != 0 && device.run("init --invite invite").code != 0 {
            return refused.lock().unwrap().push(step);
        }
        assert_eq!(device.ok("status")["key"], key, "step {step}");
    });
    // A folder and its sync; then the keys' draft, its bytes, its sync, its name, and the sync of that.
    assert!(refused.into_inner().unwrap().iter().all(|step| *step < 7) && disk.steps() > 12);
}

#[test]
fn a_power_cut_at_every_write_and_sync_of_a_home_leaves_it_working() {
    let mut cluster = Cluster::stopped(in_memory(), "--shards 2");
    cluster.start();
    let al = cluster.tenant("al", &format!("{SMALL} --delta 16"));
    let (authority, model) = (authority(&cluster), al.invite("model", "owner"));
    let (disk, home, options) = simulated_home(&cluster, "simulated");
    let (runtime, kit) = (crate::harness::runtime(), Kit::read(cluster.path("model.kit")).unwrap());
    let (a, b) = (noise(1, 30_000), noise(2, 9000));
    runtime
        .block_on(async { Vault::recover(&home, &kit, &options).await?.put_reader("a", &a[..]).await })
        .unwrap();

    // One server has lost a block of `a`, which only the sketch can give. Another knows no head at all.
    let lost = damage::id(&damage::largest(&cluster.data), 2 * SMALL_BLOCK);
    let lossy = Liar::new(&authority, &model, move |exchange| {
        if matches!(exchange.request, Request::Read(_)) {
            let records = Records::new(&exchange.params, &exchange.data).flatten();
            exchange.data = records
                .filter(|record| record.id() != lost)
                .flat_map(|record| record.bytes().to_vec())
                .collect();
        }
    });
    let forgetful = Liar::new(&authority, &model, |exchange| {
        if let Reply::Heads { tip, heads, .. } = &mut exchange.reply {
            (*tip, *heads) = Default::default();
        }
    });

    let mut prune = PruneOptions::default();
    prune.keep_last = Some(1);
    for stage in ["put", "audit", "remove", "prune"] {
        let first = disk.steps();
        let work = async {
            let vault = Vault::open(&home, &options).await?;
            match stage {
                "put" => vault.put_reader("b", &b[..]).await.map(drop),
                "audit" => vault.audit(&AuditOptions::default()).await.map(drop),
                "remove" => vault.remove("b", false).await.map(drop),
                _ => vault.prune(&prune).await.map(drop),
            }
        };
        runtime.block_on(work).unwrap();
        let (last, names) = (disk.steps(), al.names());
        after_each_cut(&cluster, &disk, first..=last, |step, device| {
            forgetful.run_as(device, "ls").fails(4, "rolled back");
            assert_eq!(device.names(), names, "step {step}");
            // A prune has the node delete only once the sketch has let go, so an earlier cut would not see that.
            if stage != "prune" || step == last {
                assert!(lossy.run_as(device, "get a -").exits(0).stdout == a, "step {step}");
            }
            device.audits("intact");
            let status = device.ok("status");
            assert_eq!(status["sketched_blocks"], status["blocks"], "step {step}");
        });
    }
    assert!(disk.steps() > 200);
}
