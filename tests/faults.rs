//! A seeded run of faults against a cluster under load, and a checker of what was acknowledged.
//!
//! `SURETY_FAULTS` sets the number of faults and `SURETY_SEED` the seed. The seed fixes the faults
//! and the work, not the timing between them.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;

use crate::harness::files::{delete_all, noise};
use crate::harness::fleet::Fleet;
use crate::harness::{Device, SMALL, SMALL_BLOCK, damage, number, setting, wait_until};

/// A device reads back and removes its oldest file once it has this many, so that a long run stays small.
const FILES_MAX: usize = 12;

/// A put that exited 0. `began` and `ended` count all devices' events in one order.
#[derive(Clone, Debug)]
struct Acknowledged {
    tenant: usize,
    commit: u64,
    began: u64,
    ended: u64,
    seed: u64,
    /// Whether it has been read back, and may since have been removed.
    retired: bool,
}

fn content(seed: u64) -> Vec<u8> {
    noise(seed, [100, 30_000, 30_000, 300_000, 2_500_000][seed as usize % 5])
}

#[derive(Default)]
struct History {
    clock: AtomicU64,
    puts: Mutex<Vec<Acknowledged>>,
    /// For each command and exit code, how often.
    tally: Mutex<BTreeMap<(String, i32), u64>>,
    violations: Mutex<Vec<String>>,
}

impl History {
    /// Runs a command. It may fail only as unreachable, or because another device's prune was in its way.
    fn attempt(&self, device: &Device, line: &str) -> Option<Vec<u8>> {
        let run = device.run(&format!("{line} --timeout 3s"));
        let command = line.split(' ').next().unwrap().to_owned();
        *self.tally.lock().unwrap().entry((command, run.code)).or_default() += 1;
        if !([0, 5].contains(&run.code) || (run.code == 1 && run.stderr.contains("try again"))) {
            self.violations.lock().unwrap().push(format!("`{line}` exited {}: {}", run.code, run.stderr));
        }
        self.clock.fetch_add(1, SeqCst);
        (run.code == 0).then_some(run.stdout)
    }

    fn read_back(&self, device: &Device, put: &Acknowledged) -> bool {
        let Some(bytes) = self.attempt(device, &format!("get f{} - --at {}", put.seed, put.commit)) else {
            return false;
        };
        if bytes != content(put.seed) {
            self.violations.lock().unwrap().push(format!("{put:?} has other bytes"));
        }
        true
    }

    fn work(&self, tenant: usize, device: &Device, seed: u64, busy: &AtomicBool) {
        let (mut rng, mut own) = (SmallRng::seed_from_u64(seed), std::collections::VecDeque::<usize>::new());
        while busy.load(SeqCst) {
            match rng.random_range(0..12) {
                0 => drop(self.attempt(device, "audit")),
                1 => drop(self.attempt(device, "prune --keep-last 1")),
                _ if own.len() >= FILES_MAX => {
                    let put: Acknowledged = self.puts.lock().unwrap().get(own[0]).cloned().unwrap();
                    if self.read_back(device, &put) {
                        self.puts.lock().unwrap()[own.pop_front().unwrap()].retired = true;
                        self.attempt(device, &format!("rm f{}", put.seed));
                    }
                }
                _ => {
                    let source = format!("source-{seed}");
                    let began = self.clock.fetch_add(1, SeqCst);
                    let seed = rng.random::<u64>();
                    device.write(&source, &content(seed));
                    let Some(report) = self.attempt(device, &format!("put {source} f{seed} --json")) else {
                        continue;
                    };
                    let commit = number(&serde_json::from_slice(&report).unwrap(), "commit");
                    let ended = self.clock.fetch_add(1, SeqCst);
                    let mut puts = self.puts.lock().unwrap();
                    own.push_back(puts.len());
                    puts.push(Acknowledged { tenant, commit, began, ended, seed, retired: false });
                }
            }
        }
    }

    /// Lists every violation that the run shows. `witnesses` has a fresh device for each tenant.
    fn check(&self, fleet: &Fleet, witnesses: &[Device]) -> Vec<String> {
        let (mut puts, mut violations) = (self.puts.lock().unwrap().clone(), Vec::new());
        puts.sort_by_key(|put| (put.tenant, put.commit));
        for of_tenant in puts.chunk_by(|a, b| a.tenant == b.tenant) {
            let mut latest_start = 0;
            for (at, put) in of_tenant.iter().enumerate() {
                let is_shared = of_tenant.get(at + 1).is_some_and(|next| next.commit == put.commit);
                violations.extend(
                    (is_shared || put.ended < latest_start)
                        .then(|| format!("the heads form no one order at {put:?}")),
                );
                latest_start = latest_start.max(put.began);
            }
        }
        let unread = puts.iter().filter(|put| !put.retired && !self.read_back(&witnesses[put.tenant], put));
        violations.extend(unread.map(|put| format!("{put:?} does not read back")));
        violations
            .extend((!fleet.has_converged(SMALL_BLOCK as usize)).then(|| "the replicas differ".to_owned()));
        violations.extend(self.violations.lock().unwrap().drain(..));
        violations
    }
}

/// Starts a fault on one of the `members`, and returns its kind.
fn strike(fleet: &mut Fleet, members: &[usize], rng: &mut SmallRng) -> &'static str {
    let (at, kind) = (*members.choose(rng).unwrap(), rng.random_range(0..16));
    let (faults, seed) = (&fleet.nodes[at].wires.as_ref().unwrap().faults, rng.random());
    match kind {
        0..4 => {
            fleet.kill(at);
            "kill"
        }
        4..6 => {
            fleet.nodes[at].process.iter().for_each(|process| process.signal(Signal::STOP));
            "pause"
        }
        6..9 => {
            // 6 cuts the node off from etcd, 8 from its callers, and 7 from both.
            faults.loss_percent.store(if kind == 6 { 0 } else { 100 }, SeqCst);
            faults.etcd_cut.store(kind != 8, SeqCst);
            "partition"
        }
        9..12 => {
            faults.loss_percent.store(2 + seed as u32 % 20, SeqCst);
            "packet loss"
        }
        12..15 => {
            // Files come and go under this, so each flip may miss.
            let files = damage::batches(&fleet.nodes[at].data);
            let mut rng = SmallRng::seed_from_u64(seed);
            files.sample(&mut rng.clone(), 3).for_each(|path| {
                let blocks = path.metadata().map_or(1, |file| file.len().div_ceil(SMALL_BLOCK).max(1));
                let _ = damage::try_flip(path, rng.random_range(0..blocks) * SMALL_BLOCK + 70);
            });
            "rot"
        }
        _ => {
            fleet.etcd.kill();
            "etcd killed"
        }
    }
}

fn heal(fleet: &mut Fleet, members: &[usize]) {
    fleet.etcd.start();
    for at in members {
        let faults = &fleet.nodes[*at].wires.as_ref().unwrap().faults;
        faults.loss_percent.store(0, SeqCst);
        faults.etcd_cut.store(false, SeqCst);
        match &fleet.nodes[*at].process {
            Some(process) => process.signal(Signal::CONT),
            None => fleet.start(*at),
        }
    }
}

/// Adds a node, drains one, or removes one that is drained. There are always three to five.
fn change_layout(fleet: &mut Fleet, members: &mut Vec<usize>, rng: &mut SmallRng) {
    let status = fleet.wait_for(|status| status["nodes"].is_array());
    let in_state = |state: &str| {
        Vec::from_iter(
            status["nodes"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|node| node["state"] == state)
                .map(|node| number(node, "node")),
        )
    };
    if let Some(node) = in_state("drained").first() {
        fleet.admin.ok(&format!("admin node remove {node}"));
        fleet.kill(*node as usize - 1);
        members.retain(|at| *at as u64 + 1 != *node);
    } else if in_state("up").len() > 3 && (members.len() == 5 || rng.random()) {
        fleet.admin.ok(&format!("admin node drain {}", in_state("up").choose(rng).unwrap()));
    } else if members.len() < 5 {
        members.push(fleet.add(""));
    }
}

#[test]
fn every_acknowledged_commit_survives_a_run_of_faults_and_the_checker_can_fail() {
    let count = setting("SURETY_FAULTS", 30);
    let seed = setting("SURETY_SEED", 1);
    let mut fleet = Fleet::empty("--down-after 20s --upload-lease 20s", true).grown(3);
    let firsts = ["al", "bo"].map(|name| fleet.tenant(name, &format!("{SMALL} --beta 256")));
    let devices =
        Vec::from_iter((0..4).map(|n| (n % 2, firsts[n % 2].invite(&format!("device{n}"), "owner"))));
    let history = History::default();
    let busy = AtomicBool::new(true);
    let mut struck = BTreeMap::<&str, u64>::new();
    let rng = &mut SmallRng::seed_from_u64(seed);
    let mut members = vec![0, 1, 2];

    std::thread::scope(|scope| {
        for (n, (tenant, device)) in (0..).zip(&devices) {
            let (history, busy) = (&history, &busy);
            scope.spawn(move || history.work(*tenant, device, seed * 100 + n, busy));
        }
        let run = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            // Waits until the devices have done some more, or have been stuck for this long.
            let let_work = |events: u64, limit: Duration| {
                let (until, started) = (history.clock.load(SeqCst) + events, Instant::now());
                wait_until("there was work", || {
                    history.clock.load(SeqCst) >= until || started.elapsed() > limit
                });
            };
            while struck.values().sum::<u64>() < count && history.violations.lock().unwrap().is_empty() {
                if rng.random_ratio(1, 6) {
                    change_layout(&mut fleet, &mut members, rng);
                    *struck.entry("layout change").or_default() += 1;
                }
                for _ in 0..rng.random_range(1..=3) {
                    *struck.entry(strike(&mut fleet, &members, rng)).or_default() += 1;
                    let_work(
                        rng.random_range(1..4),
                        Duration::from_millis(if rng.random_ratio(1, 8) { 4000 } else { 400 }),
                    );
                }
                heal(&mut fleet, &members);
                let_work(3, Duration::from_secs(20));
            }
        }));
        busy.store(false, SeqCst);
        run.unwrap();
    });
    fleet.wait_for(|status| status["nodes"].is_array());
    fleet.admin.ok("admin scrub --wait");
    // Each device has seen heads of its own, and finds the cluster's to follow from them.
    devices.iter().for_each(|(_, device)| drop(device.ok("prune --keep-last 1")));
    fleet.wait_healthy();
    wait_until("the replicas are the same", || fleet.has_converged(SMALL_BLOCK as usize));
    let puts = history.puts.lock().unwrap().len();
    println!(
        "faults: {struck:?}\nacknowledged puts: {puts}\ncommands and exit codes: {:?}",
        history.tally.lock().unwrap()
    );
    let witnesses = [0, 1].map(|tenant| devices[tenant].1.invite(&format!("witness{tenant}"), "read"));
    assert_eq!(history.check(&fleet, &witnesses), [""; 0]);
    assert!(puts as u64 > count / 10);

    // Two commits with one number, a replica that differs, and lost data are each found.
    let finds = |text: &str| {
        assert!(history.check(&fleet, &witnesses).iter().any(|violation| violation.contains(text)), "{text}")
    };
    let twin = history.puts.lock().unwrap()[0].clone();
    history.puts.lock().unwrap().push(twin);
    finds("no one order");
    let (holder, (batch, _)) = members
        .iter()
        .find_map(|at| Some((*at, fleet.blocks(*at, SMALL_BLOCK as usize).into_keys().next()?)))
        .unwrap();
    std::fs::write(fleet.nodes[holder].data.join(batch).with_file_name("stray.blk"), b"stray").unwrap();
    finds("replicas differ");
    delete_all(&fleet.admin.dir, "iblt");
    delete_all(&fleet.admin.dir, "blk");
    finds("does not read back");
}
