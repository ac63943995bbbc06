//! Losses far beyond what sketches mend.

use surety_client::{Attributes, Options, Vault};

use super::{destroy, from_kit, grow, levels, parity, strip, tenant};
use crate::harness::files::{self, noise};
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, SMALL_BLOCK, column, damage, number};

/// A grown vault with the kits `owner` and `reader`, and a copy of its data in `saved`.
fn grown() -> Cluster {
    let mut cluster = Cluster::seeded("");
    let al = tenant(&cluster);
    grow(&al);
    for (name, role) in [("owner", "owner"), ("reader", "read")] {
        al.invite(name, role);
    }
    cluster.kill();
    files::copy(&cluster.data, &cluster.path("saved"));
    cluster
}

fn strip_saved(cluster: &mut Cluster, damage: impl FnOnce(&Cluster)) {
    cluster.kill();
    files::remove(&cluster.data);
    files::copy(&cluster.path("saved"), &cluster.data);
    strip(cluster, damage);
}

/// After a `get`, there may be nothing left to mend.
fn audits_whole(device: &Device) {
    device.ok("audit");
    let checked = number(&device.audits("intact"), "blocks_checked");
    assert_eq!((checked, parity(device, "unprotected_blocks")), (number(&device.ok("status"), "blocks"), 0));
}

#[test]
fn a_kit_alone_restores_everything_after_a_twentieth_of_the_blocks_is_destroyed() {
    let mut cluster = grown();
    for seed in 0..3 {
        let mut destroyed = 0;
        strip_saved(&mut cluster, |cluster| destroyed = destroy(cluster, 5, seed));
        // A read key writes nothing back, so the owner meets the whole loss too.
        from_kit(&cluster, "reader").restores("tree", "tree");
        let owner = from_kit(&cluster, "owner");
        if seed == 0 {
            let mended = number(&owner.audits("repaired"), "repaired_by_client");
            assert!(mended > destroyed * 3 / 4 && destroyed > 100, "{mended} of {destroyed}");
        }
        owner.restores("tree", "tree");
        audits_whole(&owner);

        strip(&mut cluster, |cluster| _ = destroy(cluster, 5, seed + 10));
        from_kit(&cluster, "reader").restores("tree", "tree");
    }
}

#[test]
fn a_kit_alone_restores_everything_after_any_one_block_file_is_deleted() {
    let mut cluster = grown();
    let all = damage::batches(&cluster.data);
    assert!(all.len() > 10);
    for path in all {
        strip_saved(&mut cluster, |_| files::remove(&path));
        let owner = from_kit(&cluster, "owner");
        owner.restores("tree", "tree");
        audits_whole(&owner);
    }
}

#[test]
fn parity_brings_back_a_commit_that_has_lost_both_copies() {
    let mut cluster = Cluster::new();
    let al = tenant(&cluster);
    al.put("f", &noise(0, 1 << 20));
    let raw = Raw::new(&al, "read");
    let before = raw.chain().1;
    al.ok("rm f");
    al.invite("owner", "owner");
    let commit = raw.chain().1.difference(&before).difference(&levels(&raw).parity());
    assert_eq!(commit.len(), 2);
    strip(&mut cluster, |cluster| {
        let doomed =
            damage::batches(&cluster.data).into_iter().filter(|path| commit.contains(damage::id(path, 0)));
        doomed.for_each(|path| files::remove(&path));
    });
    let owner = from_kit(&cluster, "owner");
    assert_eq!(owner.names(), [""; 0]);
    owner.holds("f --at 2", &noise(0, 1 << 20));
    audits_whole(&owner);
}

#[test]
fn past_its_parity_a_vault_names_what_is_lost_and_gives_nothing_wrong() {
    let mut cluster = grown();
    let (mut refused, mut restored) = (0, 0);
    for (seed, percent) in [(0, 18), (1, 24), (2, 40)] {
        strip_saved(&mut cluster, |cluster| _ = destroy(cluster, percent, seed));
        let (owner, out) = (from_kit(&cluster, "owner"), format!("out-{seed}"));
        let report = owner.run(&format!("get tree {out} --json")).exits(4).json();
        let named = report.get("problems").map(|problems| column(problems, "path")).unwrap_or_default();
        for path in files::under(&cluster.path("tree")).iter().filter(|path| path.is_file()) {
            let name = path.strip_prefix(&cluster.admin.dir).unwrap().to_str().unwrap();
            let (copy, piped) =
                (cluster.path(&name.replacen("tree", &out, 1)), owner.run(&format!("get {name} -")));
            assert!(std::fs::read(path).unwrap().starts_with(&piped.stdout), "{name}");
            if copy.exists() {
                assert_eq!(files::hash(&copy), files::hash(path), "{name}");
                restored += 1;
            } else {
                assert!(
                    named.iter().any(|path| path == name) || report["complete"] != true,
                    "{name}: {report}"
                );
                piped.exits(4);
                refused += 1;
            }
        }
        owner.audits("damaged");
        assert!(owner.run("audit --quick --json").exits(4).json().get("retrievable").is_none());
    }
    assert!(refused > 3 && restored > 3, "{refused} {restored}");
}

#[test]
fn an_older_version_never_stands_in_for_one_that_is_lost_with_its_level() {
    for loses_commit in [false, true] {
        let mut cluster = Cluster::new();
        let al = tenant(&cluster);
        let old = al.put("f", &noise(0, 2 << 20));
        let raw = Raw::new(&al, "read");
        let before = raw.chain().1;
        al.put("f", &noise(1, 100_000));
        al.invite("owner", "owner");
        let newest = raw.chain().1.difference(&before);
        strip(&mut cluster, |cluster| {
            let is_doomed = |path: &std::path::PathBuf| {
                newest.contains(damage::id(path, 0)) && (loses_commit || damage::size(path) > SMALL_BLOCK)
            };
            damage::batches(&cluster.data)
                .into_iter()
                .filter(is_doomed)
                .for_each(|path| files::remove(&path));
        });
        let owner = from_kit(&cluster, "owner");
        assert!(
            owner
                .run("get f -")
                .fails(4, if loses_commit { "commit 3" } else { "f: it is damaged" })
                .stdout
                .is_empty()
        );
        owner.holds(&format!("f --at {old}"), &noise(0, 2 << 20));

        // The original heals it, and has parity again.
        al.run("audit").exits(4);
        al.put("f", &noise(1, 100_000));
        al.audits("intact");
        strip(&mut cluster, |cluster| _ = destroy(cluster, 5, 0));
        from_kit(&cluster, "owner").holds("f", &noise(1, 100_000));
    }
}

#[test]
fn one_lost_block_costs_one_stripe_which_audits_then_check_whole() {
    let mut cluster = Cluster::new();
    let (al, bytes) = (tenant(&cluster), noise(0, 16 << 20));
    al.put("f", &bytes);
    let auditor = al.invite("auditor", "audit");
    let checked = || number(&auditor.ok("audit --quick"), "blocks_checked");
    let (whole, sampled) = (number(&al.ok("get f whole"), "bytes_received"), checked());
    strip(&mut cluster, |cluster| damage::flip(&damage::batches(&cluster.data)[0], 5 * SMALL_BLOCK + 99));

    let extra = number(&al.ok("get f out"), "bytes_received").saturating_sub(whole);
    assert_eq!(files::hash(&cluster.path("out")), blake3::hash(&bytes));
    let stripe = parity(&al, "exposed_blocks");
    // The chunk that has the block is tried twice more.
    assert!(
        (140..=165).contains(&stripe) && extra < stripe * SMALL_BLOCK * 11 / 10 + (2 << 20),
        "{stripe} blocks, {extra} bytes"
    );
    assert!(checked() > sampled + stripe * 9 / 10);

    al.ok("prune --keep-last 1");
    assert_eq!(parity(&al, "exposed_blocks"), 0);
    assert!(checked() < sampled + stripe / 2);
}

#[test]
fn a_quick_audit_that_meets_damage_mends_the_whole_level() {
    let mut cluster = Cluster::new();
    let al = tenant(&cluster);
    al.put("f", &noise(0, 8 << 20));
    strip(&mut cluster, |cluster| _ = destroy(cluster, 5, 0));
    let run = al.run("audit --quick --sample-seed 1").exits(0);
    assert!(
        run.text().starts_with("repaired") && run.text().contains("every byte can be retrieved"),
        "{}",
        run.text()
    );
    al.audits("intact");
}

#[tokio::test]
async fn loose_blocks_and_objects_have_parity_too() {
    let mut cluster = Cluster::new();
    let al = tenant(&cluster);
    let (vault, data) = (Vault::open(&al.home, &Options::default()).await.unwrap(), noise(0, 2 << 20));
    let (blocks, objects) = (vault.blocks(), vault.objects());
    let ids = blocks.put(data.clone()).await.unwrap();
    blocks.delete(&ids[..10]).await.unwrap();
    assert!(blocks.get(&ids[..1]).await.is_err() && !blocks.live().await.unwrap().contains(ids[0]));
    assert_eq!(parity(&al, "dropped_blocks"), 10);
    let (large, small) = (objects.upload(&noise(1, 3 << 20)[..]).await.unwrap(), noise(2, 900).into());
    let put = move |transaction: &mut surety_client::Transaction| {
        transaction.put(b"large", &large, &Attributes::new())?;
        transaction.put(b"small", &small, &Attributes::new())
    };
    objects.transact(put).await.unwrap();
    assert_eq!(parity(&al, "unprotected_blocks"), 0);

    strip(&mut cluster, |cluster| _ = destroy(cluster, 5, 0));
    assert!(blocks.accountability_challenge().await.unwrap().lost.is_empty());
    assert_eq!(blocks.get(&ids[10..]).await.unwrap().concat(), data[10 * blocks.block_bytes()..]);
    al.holds("large", &noise(1, 3 << 20));
    al.holds("small", &noise(2, 900));
}
