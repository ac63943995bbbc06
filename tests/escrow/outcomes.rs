//! The paper's three outcomes.

use std::sync::{Arc, Mutex};

use bitcoin::consensus::serialize;
use surety_escrow::{Bill, Move};
use surety_proof::Seed;
use surety_protocol::{Challenge, Code, Request};

use super::{DEPOSIT, PRICE, PROVIDER, Scene, TENANT, TIMELOCK, UNTIL, WEALTH, chain::FEE};
use crate::cluster_key::impostor;
use crate::harness::files::{self, noise};
use crate::harness::liar::{Liar, authority, hoard, keeping};
use crate::harness::raw::Raw;
use crate::harness::{SMALL_BLOCK, damage, number};

fn claimed(options: &str) -> Scene {
    let scene = Scene::funded(options);
    scene.audit(7, 0);
    scene.ok(&scene.tenant, "claim deal receipt");
    scene
}

#[test]
fn when_both_are_honest_the_tenant_gets_the_price_of_the_damage_and_the_provider_its_deposit() {
    let mut scene = Scene::funded("");
    scene.stands("open", "tenant", UNTIL);
    scene.audit(7, 0);
    assert_eq!(number(&scene.ok(&scene.tenant, "claim deal receipt")["owed"], "bits"), 7);
    scene.stands("owed", "provider", 6);
    scene.run(&scene.provider, "appeal deal").fails(1, "the tenant's claim is sound");
    let confirmed = scene.pay();
    scene.stands("settled", "tenant", 6);
    assert_eq!(scene.chain.balance(&scene.wallets[PROVIDER]), WEALTH - DEPOSIT - 7 * PRICE - 2 * FEE);

    scene.run(&scene.tenant, "release deal").fails(1, &confirmed);
    scene.audit(9, 1);
    scene.run(&scene.tenant, "claim deal receipt").fails(1, "serves for one claim");
    scene.ok(&scene.tenant, &format!("release deal {confirmed}"));
    scene.refunds(7 * PRICE);
    let text = scene.run(&scene.arbiter, "status deal").text();
    assert!(text.contains("tenant: claim") && text.contains("200 sat for each damaged bit"), "{text}");
}

#[test]
fn a_contract_outlasts_a_new_key_of_the_cluster_and_takes_no_word_of_an_older_one() {
    let mut scene = Scene::new();
    let old = authority(&scene.cluster);
    let behind = scene.tenant.invite("behind", "public");
    scene.provider.ok("admin rotate-key");
    scene.fund("deal", "--term");
    scene.provider.ok("admin rotate-key");
    scene.ok(&scene.tenant, "demand deal");
    assert_eq!(scene.ok(&scene.provider, "answer deal")["stage"], "open");

    impostor(&old, &behind).run("audit --receipt forged --contract deal").exits(0);
    scene
        .run(&scene.tenant, "claim deal forged")
        .fails(4, "not signed by the cluster's key that the contract names");
    scene.audit(7, 0);
    assert_eq!(number(&scene.ok(&scene.tenant, "claim deal receipt")["owed"], "bits"), 7);
}

#[test]
fn one_deposit_serves_for_a_term_and_no_damage_is_paid_for_twice() {
    let mut scene = claimed("--term");
    let mut confirmed = scene.pay();
    scene.run(&scene.tenant, "claim deal receipt").fails(1, "no damage that has not been paid for");
    scene.run(&scene.tenant, "release deal").fails(1, "--early");

    // Two bits are dust. They are claimed later, with those of a third party's audit.
    scene.day = 10;
    scene.tenant.put("g", &noise(1, 100_000));
    scene.cluster.settle();
    let newest = damage::batches(&scene.cluster.data).into_iter().rev().nth(2).unwrap();
    damage::flip(&newest, 70);
    scene.tenant.ok("audit --receipt small --contract deal");
    scene.run(&scene.tenant, "claim deal small").fails(1, "is dust");
    scene.cluster.settle();
    (1..4).for_each(|block| damage::flip(&newest, block * SMALL_BLOCK + 70));
    scene.tenant.invite("third", "public").ok("audit --receipt public --contract deal");
    scene.ok(&scene.tenant, "claim deal receipt small public");
    let paid = scene.text("tx");
    confirmed += &format!(" {}", scene.pay());
    assert_ne!(paid, scene.text("tx"));

    scene.day = UNTIL + 1;
    scene.run(&scene.tenant, "demand deal").fails(1, "the deadline for claims has passed");
    scene.ok(&scene.tenant, &format!("release deal {confirmed}"));
    scene.refunds(11 * PRICE);
}

#[test]
fn a_provider_that_underpays_loses_the_deposit() {
    let mut scene = claimed("");
    let short = scene.send(&scene.payee(), 7 * PRICE - 1);
    scene.run(&scene.provider, "pay deal tx").fails(1, "pays 1399 sat");
    scene.cheat(&scene.provider, Move::Pay(serialize(&short).into()), Vec::new());
    scene.stands("forfeited", "tenant", TIMELOCK);
    scene.day = 8;
    scene.run(&scene.provider, "appeal deal").fails(1, "not the turn");
    scene.run(&scene.arbiter, "rule deal").fails(1, "no appeal");
    scene.fuses();
}

#[test]
fn a_provider_that_stays_silent_loses_the_deposit() {
    let mut scene = claimed("");
    scene.day = 7;
    scene.stands("forfeited", "tenant", TIMELOCK);
    scene.draft(&scene.payee(), 7 * PRICE);
    scene.run(&scene.provider, "pay deal tx").fails(1, "its deadline has passed");
    scene.fuses();

    // So does one whose cluster gives no receipt, and that answers no demand.
    let mut scene = Scene::funded("");
    scene.cluster.kill();
    scene.tenant.run("audit --receipt receipt --contract deal --timeout 1s").exits(5);
    scene.ok(&scene.tenant, "demand deal");
    scene.stands("demanded", "provider", 6);
    scene.day = 7;
    scene.stands("forfeited", "tenant", TIMELOCK);
    scene.fuses();
}

#[test]
fn a_provider_whose_payment_never_confirms_gets_no_secret() {
    let mut scene = claimed("");
    scene.tenant.write("unpaid", &scene.text("deal"));
    scene.draft(&scene.payee(), 7 * PRICE);
    scene.ok(&scene.provider, "pay deal tx");
    scene.day = 7;
    scene.ok(&scene.provider, "appeal deal");
    scene.run(&scene.arbiter, "rule deal").fails(1, "only the provider's word");
    scene.run(&scene.arbiter, "rule unpaid").fails(4, "is a replay");
    scene.fuses();
}

#[test]
fn a_payment_that_was_replaced_counts_once_its_replacement_has_confirmed() {
    let mut scene = claimed("");
    scene.draft(&scene.payee(), 7 * PRICE);
    scene.ok(&scene.provider, "pay deal tx");
    let short = scene.draft(&scene.payee(), 7 * PRICE - 1).compute_txid();
    let twice = format!("release deal --replacement tx --replacement tx --confirmed {short}");
    scene.run(&scene.tenant, &twice).fails(1, "pays as much");
    let txid = scene.send(&scene.payee(), 7 * PRICE + 1).compute_txid();
    scene.run(&scene.tenant, "release deal --replacement tx").fails(1, &format!("--confirmed {txid}"));
    scene.ok(&scene.tenant, &format!("release deal --replacement tx --confirmed {txid}"));
    scene.refunds(7 * PRICE + 1);
}

#[test]
fn a_tenant_cannot_shut_an_appeal_out_by_showing_the_arbiter_a_fork() {
    let mut scene = Scene::funded("");
    scene.tenant.write("fork", &scene.text("deal"));
    scene.ok(&scene.tenant, "demand fork");
    scene.run(&scene.arbiter, "rule fork").fails(1, "no appeal");
    scene.day = UNTIL + 2;
    scene.ok(&scene.provider, "appeal deal");
    assert_eq!(scene.ok(&scene.arbiter, "rule deal")["ruling"], "summon");
}

#[test]
fn a_provider_that_forges_a_proof_loses_the_deposit() {
    let mut scene = Scene::funded("");
    let (authority, mut left) = (authority(&scene.cluster), hoard(&scene.cluster.data, SMALL_BLOCK));
    left.pop_first();
    let liar =
        Liar::new(&authority, &scene.tenant.invite("third", "public"), keeping(&Arc::new(Mutex::new(left))));
    liar.run("audit --receipt receipt --contract deal").exits(4);
    assert!(
        scene.ok(&scene.tenant, "claim deal receipt")["account"].as_str().unwrap().contains("false proof")
    );
    scene.stands("forfeited", "tenant", TIMELOCK);

    scene.run(&scene.provider, "appeal deal").fails(1, "would forfeit");
    scene.cheat(&scene.provider, Move::Appeal, Vec::new());
    assert_eq!(scene.ok(&scene.arbiter, "rule deal")["ruling"], "deny");
    scene.fuses();
}

#[test]
fn a_demand_is_answered_without_the_tenants_keys_and_a_loss_in_it_is_paid_for() {
    let mut scene = Scene::funded("--term");
    scene.ok(&scene.tenant, "demand deal");
    let answered = scene.ok(&scene.provider, "answer deal");
    assert!(answered["stage"] == "open" && number(&answered, "bytes_received") > 1000, "{answered}");

    scene.cluster.kill();
    files::delete_all(&scene.cluster.data, "iblt");
    damage::rot(&scene.cluster.data, SMALL_BLOCK, 2, 0);
    scene.cluster.start();
    scene.ok(&scene.tenant, "demand deal");
    let demanded = scene.text("deal");
    assert_eq!(number(&scene.ok(&scene.provider, "answer deal")["owed"], "bits"), 2 * 8 * SMALL_BLOCK);
    let (answered, confirmed) = (scene.text("deal"), scene.pay());
    assert_eq!(scene.chain.balance(&scene.wallets[TENANT]), 2 * 8 * SMALL_BLOCK * PRICE);

    // The same evidence, passed off as showing no loss.
    #[derive(serde::Serialize, serde::Deserialize)]
    struct File {
        attachments: Vec<serde_bytes::ByteBuf>,
    }
    let evidence =
        surety_protocol::decode::<File>(&super::bad_input::unarmoured(&answered)).unwrap().attachments[0]
            .to_vec();
    scene.provider.write("deal", &demanded);
    let digest = super::digest(&evidence);
    scene.cheat(&scene.provider, Move::Answer(digest, Bill::default()), vec![evidence]);
    scene.stands("forfeited", "tenant", TIMELOCK);
    scene
        .run(&scene.tenant, &format!("release deal --early {confirmed}"))
        .fails(4, "is not what its evidence shows");
}

#[test]
fn a_provider_that_hides_a_claim_from_the_arbiter_must_pay_it_after_all() {
    for pays in [true, false] {
        let mut scene = Scene::funded("");
        let before = scene.text("deal");
        scene.audit(7, 0);
        scene.ok(&scene.tenant, "claim deal receipt");
        scene.provider.write("deal", &before);
        scene.day = UNTIL + 2;
        scene.ok(&scene.provider, "appeal deal");
        assert_eq!(scene.ok(&scene.arbiter, "rule deal")["ruling"], "summon");
        let summons = scene.text("deal");
        scene.stands("summoned", "tenant", UNTIL + 3);
        scene.ok(&scene.tenant, "claim deal receipt");
        assert_eq!(scene.ok(&scene.arbiter, "rule deal")["ruling"], "summon");
        scene.stands("owed", "provider", UNTIL + 3);

        if pays {
            let confirmed = scene.pay();
            assert_eq!(scene.ok(&scene.arbiter, &format!("rule deal {confirmed}"))["ruling"], "grant");
            scene.refunds(7 * PRICE);
        } else {
            scene.day = UNTIL + 4;
            scene.provider.write("cut", &summons);
            scene.run(&scene.arbiter, "rule cut").fails(4, "is a replay");
            assert_eq!(scene.ok(&scene.arbiter, "rule deal")["ruling"], "deny");
            scene.fuses();
        }
    }
}

#[test]
fn a_tenant_that_overclaims_gets_nothing_and_the_provider_its_deposit() {
    for lie in ["bits", "other contract", "forgery"] {
        let mut scene = Scene::funded("--term");
        scene.audit(7, 0);
        if lie == "other contract" {
            scene.offer("other", "").exits(0);
            damage::rot(&scene.cluster.data, SMALL_BLOCK, 7, 1);
            scene.tenant.ok("audit --receipt receipt --contract other");
        }
        let (digest, receipt) = scene.attachment("receipt");
        let shown = surety_client::Receipt::read(scene.cluster.path("receipt")).unwrap().verify().unwrap();
        let bill = Bill {
            bits: if lie == "bits" { 8 } else { 7 },
            damage: shown.bits_by_block,
            commit: shown.commit,
            ..Bill::default()
        };
        scene.cheat(
            &scene.tenant,
            if lie == "forgery" { Move::Accuse(digest) } else { Move::Claim(vec![digest], bill) },
            vec![receipt],
        );

        scene.stands("overclaimed", "provider", 6);
        scene.draft(&scene.payee(), 8 * PRICE);
        scene.run(&scene.provider, "pay deal tx").fails(4, "surety escrow appeal");
        scene.ok(&scene.provider, "appeal deal");
        assert_eq!(scene.ok(&scene.arbiter, "rule deal")["ruling"], "grant", "{lie}");
        scene.refunds(0);
    }
}

#[test]
fn a_tenant_that_withholds_originals_gets_only_the_price_of_the_damage() {
    let mut scene = Scene::funded("");
    scene.cluster.settle();
    damage::rot(&scene.cluster.data, SMALL_BLOCK, 7, 0);
    scene
        .tenant
        .invite("third", "public")
        .run("audit --no-repair --receipt receipt --contract deal")
        .exits(4);
    assert_eq!(number(&scene.ok(&scene.tenant, "claim deal receipt")["owed"], "bits"), 7 * 8 * SMALL_BLOCK);
    // A contest at the last moment leaves a whole step to pay in.
    scene.day = 6;
    let contested = scene.ok(&scene.provider, "contest deal");
    scene.stands("owed", "provider", 7);
    assert_eq!((number(&contested["owed"], "bits"), &contested["moves"]), (7, &serde_json::json!(["pay"])));
    let confirmed = scene.pay();
    scene.ok(&scene.tenant, &format!("release deal {confirmed}"));
    scene.refunds(7 * PRICE);
}

#[test]
fn a_tenant_that_withholds_the_secret_cannot_keep_the_provider_from_its_deposit() {
    let mut scene = claimed("");
    let confirmed = scene.pay();
    scene.run(&scene.provider, "appeal deal").fails(1, "the tenant still has time");
    scene.day = 7;
    scene.stands("withheld", "provider", TIMELOCK - 4);
    scene.ok(&scene.provider, "appeal deal");
    scene.stands("appealed", "arbiter", 8);
    assert_eq!(scene.ok(&scene.arbiter, &format!("rule deal {confirmed}"))["ruling"], "grant");
    scene.refunds(7 * PRICE);

    // One that never claims is heard first. Every move comes on its last day, and there is still time.
    let mut scene = Scene::funded("");
    scene.day = TIMELOCK - 4;
    scene.ok(&scene.provider, "appeal deal");
    for ruling in ["summon", "wait", "grant"] {
        assert_eq!(scene.ok(&scene.arbiter, "rule deal")["ruling"], ruling);
        scene.day += 1;
    }
    scene.refunds(0);
}

#[test]
fn a_tenant_cannot_store_wrong_tags_to_make_an_honest_proof_false() {
    let scene = Scene::funded("");
    let raw = Raw::new(&scene.tenant, "owner");
    let swap = |again| {
        let block = raw.upload(&[7; 1000]);
        raw.refusal(&Request::Swap { head: raw.head(|head| head.added.insert(block)), again }, &[])
    };
    assert_eq!([swap(false), swap(true)], [Some(Code::Invalid); 2]);
    let (ids, tip) = ([raw.upload(&[7; 1000])].into_iter().collect(), raw.chain().0);
    let challenge = Challenge {
        seed: Seed([1; 32]),
        ids,
        repair: false,
        summaries: false,
        public_tag_bytes: Some(320),
        turn: None,
    };
    assert_eq!(raw.refusal(&Request::Testify(tip, challenge), &[]), Some(Code::Conflict));
    scene.tenant.put("honest", b"its tags are right");

    scene.provider.ok("admin tenant check-tags al --off");
    assert_eq!(swap(false), None);
    scene.offer("second", "").fails(1, "wrong public tags");
}
