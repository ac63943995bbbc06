//! A seeded random life of a vault, beside a model in memory.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use crate::harness::files::{ending, noise};
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, damage, number};

/// A commit, and the content or a removal.
type Version = (u64, Option<Vec<u8>>);

#[derive(Default)]
struct Model {
    /// Each name's versions, the oldest first.
    versions: BTreeMap<String, Vec<Version>>,
    /// The commits that were splices.
    splices: Vec<u64>,
}

impl Model {
    fn present(&self) -> impl Iterator<Item = (&String, &Vec<u8>)> {
        self.versions.iter().filter_map(|(name, versions)| Some((name, versions.last()?.1.as_ref()?)))
    }

    /// A commit that changes neither content nor time makes no version.
    fn record(&mut self, name: &str, report: &serde_json::Value, content: Option<Vec<u8>>) {
        let versions = self.versions.entry(name.to_owned()).or_default();
        if ["added", "changed", "removed"].iter().any(|field| report[field] == 1) {
            versions.push((number(report, "commit"), content));
        } else {
            assert!(versions.last().is_some_and(|last| last.1 == content), "{report}");
        }
    }

    fn prune(&mut self, keep: usize) {
        for versions in self.versions.values_mut() {
            // The last version with content stays if a put has emptied the name since.
            let is_empty = |version: &Version| version.1.as_ref().is_some_and(Vec::is_empty);
            let last_good = versions.iter().rposition(|version| !is_empty(version)).filter(|at| {
                versions[*at].1.is_some()
                    && versions.get(at + 1).is_some_and(|next| !self.splices.contains(&next.0))
            });
            versions.drain(..versions.len().saturating_sub(keep).min(last_good.unwrap_or(usize::MAX)));
        }
    }

    fn check(&self, device: &Device, rng: &mut SmallRng, samples: usize) {
        assert_eq!(device.names(), Vec::from_iter(self.present().map(|(name, _)| name.clone())));
        let versions = self
            .versions
            .iter()
            .flat_map(|(name, versions)| versions.iter().map(move |version| (name, version)));
        for (name, (commit, content)) in versions.sample(rng, samples) {
            match content {
                Some(bytes) => device.holds(&format!("{name} --at {commit}"), bytes),
                None => drop(device.run(&format!("get {name} - --at {commit}")).exits(1)),
            }
        }
    }
}

fn live(seed: u64) {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let mut model = Model::default();
    let mut cluster = Cluster::with("--shards 3");
    let first = cluster.tenant("al", &format!("{SMALL} --beta 128"));
    let devices = [first.invite("b", "owner"), first.invite("c", "owner"), first];
    for step in 0..120 {
        let device = &devices[rng.random_range(0..3)];
        let existing = model.present().choose(rng).map(|(name, bytes)| (name.clone(), bytes.clone()));
        // Few seeds and sizes, so that content comes again and is shared.
        let content =
            noise(rng.random_range(0..6), [0, 50, 9000, 400_000, 1_500_000][rng.random_range(0..5)]);
        let action = rng.random_range(0..16);
        println!("seed {seed}, step {step}: action {action}");
        match (action, existing) {
            (0..4, Some((name, mut bytes))) => {
                let offset = rng.random_range(0..=bytes.len());
                let delete = rng.random_range(0..=bytes.len() - offset) >> rng.random_range(0..12);
                let report = device
                    .fed(&format!("splice {name} --offset {offset} --delete {delete} --insert -"), &content);
                model.splices.push(number(&report, "commit"));
                bytes.splice(offset..offset + delete, content);
                model.record(&name, &report, Some(bytes));
            }
            (4..6, Some((name, _))) => model.record(&name, &device.ok(&format!("rm {name}")), None),
            (6..8, _) => {
                let keep = rng.random_range(1..4);
                device.ok(&format!("prune --keep-last {keep}"));
                model.prune(keep);
            }
            (8, _) => cluster.restart(),
            (9, Some(_)) => {
                // The node mends this whenever it is found, which may be after more changes.
                cluster.admin.ok("admin scrub --wait");
                damage::records(&cluster.data, SMALL_BLOCK, step)
                    .iter()
                    .take(8)
                    .for_each(|(path, at)| damage::flip(path, at + 70));
            }
            (10, Some(_)) => {
                device.ok("audit");
                cluster.kill();
                ending(&cluster.data, "iblt").iter().for_each(|path| std::fs::remove_file(path).unwrap());
                damage::records(&cluster.data, SMALL_BLOCK, step)
                    .iter()
                    .take(20)
                    .for_each(|(path, at)| damage::flip(path, at + 70));
                cluster.start();
                device.audits("repaired");
            }
            (11, _) => drop(device.ok("audit")),
            _ => {
                let name = format!("d{}/f{}", rng.random_range(0..2), rng.random_range(0..3));
                model.record(&name, &device.fed(&format!("put - {name}"), &content), Some(content));
            }
        }
        model.check(&devices[rng.random_range(0..3)], rng, 1);
    }
    model.check(&devices[0].invite("new", "read"), rng, 1000);
    devices[1].ok("audit");
    devices[2].audits("intact");
}

#[test]
fn three_devices_always_agree_with_the_model() {
    std::env::var("SURETY_SEED")
        .map_or(vec![1, 2], |seed| vec![seed.parse().unwrap()])
        .into_iter()
        .for_each(live);
}
