//! The quick audit against a server that chooses what to lose, and sees all but the keys.

use std::sync::{Arc, Mutex, Once};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_parity::{Level, Levels, Stripes};
use surety_protocol::Request;
use surety_sketch::RangeTree;

use super::{Losses, LossyServer, levels, parity};
use crate::harness::files::{self, noise};
use crate::harness::liar::{Liar, authority, keeping};
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, Run, damage, number};

const BLOCK: u64 = 1024;

struct Arena {
    server: LossyServer,
    /// It can write no head and no block, so its reads change nothing.
    reader: Liar,
    auditor: Liar,
    /// Oldest first.
    levels: Vec<Level>,
    al: Device,
    authority: surety_control::Authority,
    cluster: Cluster,
}

impl Arena {
    fn new() -> Self {
        let cluster = Cluster::new();
        let al = cluster.admin.tenant_with("al", "--block-size 1KiB", "--parity 25");
        for (step, bytes) in
            (0..).zip([900_000, 5000, 7 << 20, 40_000, 3000, 2 << 20, 20_000, 300_000, 700, 30_000, 2000])
        {
            al.write(format!("tree/{}", step % 9), &noise(step, bytes));
            al.ok("put tree tree");
            if step % 4 == 3 {
                al.ok("prune --keep-last 1");
            }
        }
        let (authority, server) = (authority(&cluster), LossyServer::new(&cluster, BLOCK));
        let [reader, auditor] =
            ["read", "audit"].map(|role| server.serve(&authority, &al.invite(role, role), Losses::Admitted));
        let levels = levels(&Raw::new(&al, "audit")).all().to_vec();
        assert!(levels.len() > 2 && parity(&al, "exposed_blocks") == 0);
        Self { server, reader, auditor, levels, al, authority, cluster }
    }

    fn largest(&self) -> &Level {
        self.levels.iter().max_by_key(|level| level.data.len()).unwrap()
    }

    fn is_retrievable(&self) -> bool {
        let run = self.reader.run("get tree out");
        let out = self.cluster.path("out");
        if run.code == 0 {
            files::assert_same(&self.cluster.path("tree"), &out);
        }
        if out.exists() {
            files::remove(&out);
        }
        found_no_damage(run)
    }

    fn passes(&self, seed: u64) -> bool {
        let run = self.auditor.run(&format!("audit --quick --no-repair --sample-seed {seed}"));
        found_no_damage(run)
    }
}

/// Whether a command succeeded. If it did not, it must have exited with 4, the code for damage.
#[track_caller]
fn found_no_damage(run: Run) -> bool {
    if run.code == 0 {
        return true;
    }
    run.exits(4);
    false
}

fn first_stripe(level: &Level, owner: &Device) -> RangeTree {
    let (secret, rows) =
        (blake3::derive_key("surety 1 parity stripes", &*Raw::like(owner).keys.data.unwrap()), level.rows());
    Stripes::new(&secret, level.salt, level.shape()).places(0).filter_map(|place| rows[place]).collect()
}

#[test]
fn every_loss_that_makes_data_unrecoverable_is_caught() {
    let arena = Arena::new();
    let report = arena.auditor.run("audit --quick --json").exits(0).json();
    let chance = report["retrievable"]["escape_chance"].as_f64().unwrap();
    assert!(
        0.0 < chance
            && chance < 1e-11
            && number(&report["retrievable"], "levels") == arena.levels.len() as u64
    );
    assert!(number(&report, "blocks_checked") < arena.server.all.len() as u64 / 8, "{report}");
    assert!(arena.auditor.run("audit --quick").text().contains("with a chance of at most"));

    let (large, newest) = (arena.largest(), arena.levels.last().unwrap());
    let (rows, shape) = (large.rows(), large.shape());
    // It is a sample, so a harmless loss can pass. Each misses this one with a chance of over 90%.
    arena.server.lose(&large.data.slice(0..1));
    assert!(arena.is_retrievable() && (0..20).any(|seed| arena.passes(seed)));

    let mut fatal = [0; 5];
    for seed in 0..60 {
        let (mut rng, aim) = (SmallRng::seed_from_u64(seed), seed as usize % 5);
        // From a thousandth to nearly all, with every order of size as likely.
        let share = 0.9 * 0.001f64.powf(((seed / 5) as f64 / 11.0).powi(2));
        let mut some = |ids: RangeTree, share: f64| ids.ids().filter(|_| rng.random_bool(share)).collect();
        let placed = |is_lost: &dyn Fn(usize) -> bool| {
            rows.iter().enumerate().filter(|(place, _)| is_lost(*place)).filter_map(|(_, id)| *id).collect()
        };
        let lost: RangeTree = match aim {
            0 => some(arena.server.all.keys().copied().collect(), share),
            1 => some(newest.blocks(), share.sqrt()),
            2 => some(large.data.clone(), share).union(&some(large.parity_blocks(), share.sqrt())),
            // A dead stretch, and then the blocks that would be stripes if rows were not shuffled.
            3 => placed(&|place| place < (share * rows.len() as f64) as usize),
            _ => placed(&|place| place % shape.stripes <= (share * shape.stripes as f64) as usize),
        };
        arena.server.lose(&lost);
        let (is_retrievable, passes) = (arena.is_retrievable(), arena.passes(seed));
        assert!(is_retrievable || !passes, "seed {seed}: the loss of {} blocks escaped", lost.len());
        fatal[aim] += u32::from(!is_retrievable);
    }
    assert!(fatal.iter().all(|count| (1..12).contains(count)), "{fatal:?}");
}

#[test]
fn a_server_that_feigns_a_loss_learns_only_a_stripe_that_audits_then_check_whole() {
    let arena = Arena::new();
    let (large, owner) = (arena.largest(), arena.al.invite("owner", "owner"));
    let (stripe, shape) = (first_stripe(large, &owner), large.shape());
    let needed = stripe.slice(stripe.len() / 3..stripe.len());
    let (bait, fatal) = (needed.slice(0..1), needed.slice(0..shape.parity_rows as u64 + 1));

    // A server that did know a stripe could break it, and often pass.
    arena.server.lose(&fatal);
    assert!(!arena.is_retrievable() && (0..20).any(|seed| arena.passes(seed)));

    // A read key cannot tell the auditors, so it reads the whole level, which shows nothing.
    arena.server.lose(&bait);
    assert!(arena.is_retrievable());
    assert!(large.blocks().is_subset(&arena.server.reads.lock().unwrap()));

    arena.server.lose(&bait);
    arena.server.serve(&arena.authority, &owner, Losses::Admitted).run("get tree out").exits(0);
    let seen = arena.server.reads.lock().unwrap().intersection(&large.parity_blocks());
    assert_eq!(seen, stripe.intersection(&large.parity_blocks()));

    arena.server.lose(&fatal);
    assert!((0..20).all(|seed| !arena.passes(seed)));
    let silent = arena.server.serve(&arena.authority, &arena.al.invite("second", "audit"), Losses::Hidden);
    assert_eq!(silent.run("audit --quick --no-repair --json").exits(4).json()["status"], "rejected");

    // Under the next shuffle, what it has learnt is worth nothing.
    arena.al.ok("parity 25");
    let renewed = LossyServer::new(&arena.cluster, BLOCK);
    renewed.lose(&fatal);
    renewed.serve(&arena.authority, &arena.al.named("read"), Losses::Admitted).run("get tree again").exits(0);
}

#[test]
fn a_server_that_refuses_the_head_which_would_name_a_stripe_gains_nothing() {
    let arena = Arena::new();
    let (large, owner) = (arena.largest(), arena.al.invite("owner", "owner"));
    let (stripe, shape) = (first_stripe(large, &owner), large.shape());
    let bait = stripe.intersection(&large.data).slice(20..21);

    for heads_taken in [0, 1] {
        let shown = Arc::new(Mutex::new(Vec::new()));
        let (seen, mut before) = (Arc::clone(&shown), Levels::default());
        let mut live = RangeTree::new();
        before.percent = 25;
        before.add(large.clone(), &mut live);
        let refuses = move |request: &Request| {
            let Request::Swap { head, .. } = request else { return false };
            let (mut after, mut seen) = (before.clone(), seen.lock().unwrap());
            after.apply(
                surety_protocol::decode(&head.unverified().unwrap().parity[1..]).unwrap(),
                &live,
                BLOCK as usize,
            );
            seen.push(after.exposed);
            seen.len() > heads_taken
        };
        arena.server.lose(&bait);
        let liar = Liar::refusing(&arena.authority, &owner, refuses, keeping(&arena.server.left));
        liar.run(&format!("get tree out-{heads_taken}")).exits(0);

        // Either it has been shown no stripe, or every audit now checks the whole level.
        let shown = shown.lock().unwrap();
        assert!(shown[0].is_empty());
        assert_eq!(shown.contains(&stripe), heads_taken == 1);
        assert_eq!(parity(&arena.al, "exposed_blocks"), heads_taken as u64 * large.blocks().len());
    }
    arena.server.lose(&stripe.slice(0..shape.parity_rows as u64 + 1));
    assert!((0..20).all(|seed| !arena.passes(seed)));
    arena.al.ok("prune --keep-last 1");
    assert_eq!(parity(&arena.al, "exposed_blocks"), 0);
}

#[test]
fn a_stripe_stays_exposed_when_the_heads_that_said_so_are_rolled_back() {
    let mut cluster = Cluster::new();
    let al = super::tenant(&cluster);
    al.put("f", &noise(0, 4 << 20));
    super::strip(&mut cluster, |cluster| damage::flip(&damage::batches(&cluster.data)[0], 99));
    cluster.roll_back("", || al.holds("f", &noise(0, 4 << 20)));
    al.run("ls").fails(4, "rolled back");
    al.ok("head accept");
    assert_eq!(parity(&al, "exposed_blocks"), parity(&al, "data_blocks") + parity(&al, "parity_blocks"));
}

#[test]
fn a_device_that_cannot_tell_the_auditors_does_not_show_which_stripe_is_broken() {
    let arena = Arena::new();
    let (large, appender) = (arena.largest(), arena.al.invite("appender", "append"));
    let lost = large.blocks().ids().filter(|id| blake3::hash(&id.to_bytes()).as_bytes()[0] < 46).collect();
    arena.server.lose(&lost);
    let left = || arena.server.left.lock().unwrap().len();
    let before = left();
    arena.server.serve(&arena.authority, &appender, Losses::Admitted).run("audit").exits(4);
    assert_eq!(left(), before);

    arena
        .server
        .serve(&arena.authority, &arena.al.invite("owner", "owner"), Losses::Admitted)
        .run("audit")
        .exits(4);
    assert!(left() > before && parity(&arena.al, "exposed_blocks") >= large.parity_blocks().len());
}

#[test]
fn a_sample_of_levels_that_a_merge_has_replaced_is_taken_again() {
    let cluster = Cluster::new();
    let al = super::tenant(&cluster);
    al.put("a", &noise(0, 200_000));
    let (authority, auditor, merged) = (authority(&cluster), al.invite("auditor", "audit"), Once::new());
    let (raw, owner) = (Raw::like(&auditor), al.clone());
    let old = levels(&raw).parity();
    // The auditor has the older head when the merge comes, and is told that the old parity is lost.
    let liar = Liar::new(&authority, &auditor, move |exchange| {
        if matches!(exchange.request, Request::Heads(_)) {
            merged.call_once(|| _ = owner.put("b", &noise(1, 200_000)));
        }
    });
    let report = liar.run("audit --quick --json").exits(0).json();
    assert!(!old.intersects(&raw.chain().1));
    assert_eq!(report["commit"], al.ok("status")["commit"]);
    assert_eq!(number(&report["retrievable"], "levels"), 1);
}
