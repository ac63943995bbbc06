//! Vaults with public tags, the public role, and the rate at which samples catch a loss.

use surety_env::fresh_bytes;
use surety_proof::SecretKey;
use surety_proof::public::TagKey;
use surety_proof::rsa::Primes;
use surety_protocol::token::Token;
use surety_protocol::{Code, DeviceCert, Invite, Request, Role};

use crate::harness::files::{self, checkout, delete_all, ending, noise};
use crate::harness::liar::hoard;
use crate::harness::raw::{Kit, Raw};
use crate::harness::{Cluster, SMALL, SMALL_BLOCK, damage, number};

#[test]
fn a_vault_with_public_tags_lives_like_any_other_and_a_third_party_audits_it() {
    let cluster = Cluster::new();
    let (al, source) = (cluster.public_tenant("al"), checkout().join("crates/protocol"));
    let third = al.invite("third", "public");
    assert_eq!(number(&third.audits("intact"), "blocks_checked"), 0);
    al.ok(&format!("put {} src", source.display()));
    al.invite("bo", "append").put("f", &noise(1, 300_000));
    al.fed("splice f --offset 0 --delete 300000 --insert -", &noise(2, 200_000));
    let commit = number(&al.ok("prune --keep-last 1"), "commit");
    al.invite("reader", "read").restores("src", &source);

    let keys = Raw::like(&third).keys;
    assert!(
        keys.owner_secret.is_none()
            && keys.data.is_none()
            && keys.audit.is_none()
            && keys.tag_secret.is_none()
    );
    assert!(["read", "audit"].iter().all(|role| Raw::new(&al, role).keys.tag_secret.is_none()));
    let (report, status) = (third.audits("intact"), al.ok("status"));
    assert_eq!((number(&report, "commit"), &report["blocks_checked"]), (commit, &status["blocks"]));
    assert_eq!(status["public_tags"], true);
    assert!(third.run("audit --quick").exits(0).text().contains(&format!("of commit {commit}")));

    // A commit's lost copy is made again from its twin, public tags and all.
    al.put("g", b"one more");
    let before = hoard(&cluster.data, SMALL_BLOCK);
    cluster.admin.ok("admin scrub --wait");
    delete_all(&cluster.data, "iblt");
    delete_all(&al.home, "sketch");
    files::remove(damage::batches(&cluster.data).last().unwrap());
    assert_eq!(number(&third.audits("damaged"), "lost_blocks"), 1);
    al.audits("repaired");
    third.audits("intact");
    assert!(hoard(&cluster.data, SMALL_BLOCK) == before);
}

#[test]
fn a_full_public_audit_comes_in_pieces_and_finds_a_loss_in_any() {
    let cluster = Cluster::new();
    let al = cluster.admin.tenant_with("al", "--block-size 1KiB", "--public-tags");
    al.put("f", &noise(1, 8300 * 620));
    let third = al.invite("third", "public");
    cluster.admin.ok("admin scrub --wait");
    [5, 8250].iter().for_each(|block| damage::flip(&damage::largest(&cluster.data), block * 1024 + 99));
    let report = third.ok("audit --receipt receipt");
    assert!(number(&report, "blocks_checked") > 8300);
    assert_eq!((number(&report, "repaired_by_server"), number(&report, "damage_bits")), (2, 2));
    let shown = third.ok("receipt verify receipt");
    assert!(shown["full"] == true && shown["proof"] == "holds", "{shown}");
    assert_eq!(number(&third.ok("audit --quick"), "blocks_checked"), 460);
}

#[test]
fn a_vault_without_the_option_has_no_public_tags_deeds_or_role() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("f", &noise(1, 10 * (SMALL_BLOCK as usize - 84)));
    assert_eq!(damage::size(&damage::largest(&cluster.data)), 10 * SMALL_BLOCK);
    al.audits("intact");
    assert!(ending(&al.home, "deed").is_empty() && !cluster.page("/metrics").contains("\"deed\""));
    assert_eq!(number(&cluster.admin.ok("admin scrub --wait"), "public_tags_checked"), 0);
    al.run("key export --role public").fails(1, "--public-tags");
    al.named("other").run("init --recover al.invite --public-tags").exits(2);
}

#[test]
fn the_node_checks_a_bounded_sample_of_public_tags() {
    let cluster = Cluster::with("--shards 1");
    cluster.public_tenant("al").put("f", &noise(1, 300 * SMALL_BLOCK as usize));
    let sampled = || {
        ["public_tags_checked", "bad_tag_samples"].map({
            let report = cluster.admin.ok("admin scrub --wait");
            move |field| number(&report, field)
        })
    };
    assert_eq!(sampled(), [256, 0]);
    Raw::new(&cluster.public_tenant("bo"), "append").upload(&noise(2, 1000));
    assert_eq!(sampled(), [257, 1]);
    assert!(cluster.page("/metrics").contains("surety_bad_tag_samples_total 1"));
}

#[test]
fn a_weak_or_huge_modulus_is_refused_in_a_kit_and_by_the_node() {
    let cluster = Cluster::new();
    let al = cluster.public_tenant("al");
    al.write("bo.invite", &cluster.admin.run("admin tenant add bo").exits(0).stdout);
    let invite = Invite::read(&cluster.path("bo.invite")).unwrap();
    let invited = Raw::new(&al, "read").connected_as(&invite.credentials);
    let (owner, mut even) =
        (SecretKey(fresh_bytes()), Primes::generate(&mut surety_env::fill_fresh).modulus());
    even[0] &= 0xfe;
    for (modulus, cause) in
        [(vec![255; 128], "1024 bits"), (vec![255; 50_000], "400000 bits"), (even, "is weak")]
    {
        let mut keys = Raw::new(&al, "public").keys;
        let tag_key = Some(TagKey { modulus: modulus.into(), signer: owner.public() });
        keys.tag_key.clone_from(&tag_key);
        al.write("bad.kit", Kit::Plain(keys).to_text().as_bytes());
        al.named("bad").run("init --recover bad.kit").fails(1, cause);

        let device = DeviceCert::new(&owner, invite.tenant, SecretKey(fresh_bytes()).public(), Role::Owner);
        assert_eq!(
            invited.refusal(&Request::Enroll { owner: owner.public(), device, tag_key }, &[]),
            Some(Code::Invalid)
        );
    }
    al.named("bo").ok("init --invite bo.invite");

    let kit = al.run("key export --role public").exits(0).stdout;
    al.write("cut.kit", &kit[..kit.len() - 20]);
    al.write("long.kit", &[&kit[..40], &vec![b'A'; 3 << 20]].concat());
    for name in ["cut.kit", "long.kit"] {
        al.named("bad").run(&format!("init --recover {name}")).fails(1, "cut short or was changed");
    }
    al.write("good.kit", &kit);
    let foreign = Cluster::new();
    al.named("bad")
        .run(&format!("init --recover good.kit --node {}", foreign.listen))
        .fails(1, "another cluster");
}

#[test]
fn quick_audits_catch_a_loss_as_often_as_the_formula_says() {
    const TRIALS: u32 = 200;
    let cluster = Cluster::new();
    let al = cluster.tenant("al", "--block-size 1KiB");
    al.put("f", &noise(1, 4000 * 940));
    let (auditor, blocks) = (al.invite("auditor", "audit"), number(&al.ok("status"), "blocks"));
    cluster.admin.ok("admin scrub --wait");
    let (places, mut flipped) = (damage::records(&cluster.data, 1024, 1), 0);
    let audit = |seed: u32| auditor.run(&format!("audit --quick --no-repair --json --sample-seed {seed}"));
    for lost in [5, 40] {
        places[flipped..lost].iter().for_each(|(path, offset)| damage::flip(path, offset + 70));
        flipped = lost;
        // The hypergeometric chance that 460 different blocks miss all that are lost.
        let miss: f64 = (0..460).map(|drawn| 1.0 - lost as f64 / (blocks - drawn) as f64).product();
        let codes = (0..TRIALS).map(|seed| audit(seed).code).inspect(|code| assert!([0, 4].contains(code)));
        let missed = codes.filter(|code| *code == 0).count() as f64;
        let (expected, spread) = (miss * f64::from(TRIALS), (miss * (1.0 - miss) * f64::from(TRIALS)).sqrt());
        println!(
            "{lost} of {blocks} lost: {missed} of {TRIALS} samples missed it; the formula says {expected:.1}"
        );
        assert!((missed - expected).abs() < 4.0 * spread + 2.0);
    }
    assert_eq!(audit(1).json()["lost"], audit(1).json()["lost"]);
    assert_ne!(audit(1).json()["lost"], audit(2).json()["lost"]);
}
