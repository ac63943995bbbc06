//! What is refused before anything is signed.

use bitcoin::Network;
use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_escrow::{Acceptance, Bill, Escrow, Move};
use surety_sketch::BatchId;

use super::chain::Wallet;
use super::{DEPOSIT, PRICE, PROVIDER, Scene, TENANT, UNTIL, date, digest, key, seconds};
use crate::harness::{Device, damage, files};

#[derive(Clone, Serialize, Deserialize)]
struct Signed {
    body: ByteBuf,
    signature: ByteBuf,
}

#[derive(Clone, Serialize, Deserialize)]
struct File {
    entries: Vec<Signed>,
    attachments: Vec<ByteBuf>,
}

pub fn unarmoured(text: &[u8]) -> Vec<u8> {
    let lines = Vec::from_iter(str::from_utf8(text).unwrap().lines());
    BASE64.decode(lines[1..lines.len() - 1].concat().as_bytes()).unwrap()
}

impl Scene {
    fn parts(&self, file: &str) -> File {
        surety_protocol::decode(&unarmoured(&self.text(file))).unwrap()
    }

    /// Checks that a command fails, and changes neither its transcript nor the party's copies.
    #[track_caller]
    fn refuses(&self, party: &Device, line: &str, code: i32, cause: &str) {
        let file = self.cluster.path(line.split(' ').nth(1).unwrap());
        let state = || {
            Vec::from_iter(
                files::ending(&party.home, "escrow").iter().chain([&file]).map(|path| files::hash(path)),
            )
        };
        let before = state();
        self.run(party, line).fails(code, cause);
        assert_eq!(state(), before);
    }
}

#[test]
fn an_altered_reordered_or_replayed_transcript_is_refused() {
    let mut scene = Scene::new();
    scene.offer("other", "").exits(0);
    scene.accept("other", "").exits(0);
    scene.fund("deal", "--term");
    let (funded, other) = (scene.text("deal"), scene.parts("other"));
    scene.audit(7, 0);
    scene.ok(&scene.tenant, "claim deal receipt");
    scene.draft(&scene.payee(), 7 * PRICE);

    let whole = scene.parts("deal");
    let changed = |change: &dyn Fn(&mut File), cause: &str| {
        let mut file = whole.clone();
        change(&mut file);
        scene.provider.write(
            "bad",
            format!("surety-escrow 1\n{}\nend\n", BASE64.encode(&surety_protocol::encode(&file))).as_bytes(),
        );
        scene.refuses(&scene.provider, "pay bad tx", 4, cause);
    };
    for at in 0..whole.entries.len() {
        changed(&|file| file.entries[at].signature[5] ^= 1, &format!("entry {}: it was altered", at + 1));
        changed(&|file| file.entries[at].body[15] ^= 1, &format!("entry {}: it was altered", at + 1));
    }
    changed(&|file| file.entries.swap(1, 2), "entry 2: it does not follow");
    changed(&|file| file.entries.swap(0, 1), "out of order");
    changed(&|file| _ = file.entries.remove(2), "entry 3: it does not follow");
    changed(&|file| file.entries.push(file.entries[4].clone()), "entry 6: it does not follow");
    changed(&|file| file.entries[1] = other.entries[1].clone(), "entry 2: it does not follow");
    changed(&|file| file.attachments[0][900] ^= 1, "evidence is missing or was altered");
    changed(&|file| file.entries.clear(), "it is empty");

    let text = String::from_utf8(scene.text("deal")).unwrap();
    for (saved, cause) in [
        (&text[..text.len() / 2], "cut short"),
        ("", "not a transcript"),
        (&text.replacen(" 1\n", " 3\n", 1), "format version 3"),
    ] {
        scene.provider.write("bad", saved.as_bytes());
        scene.refuses(&scene.provider, "pay bad tx", 1, cause);
    }
    scene.tenant.write("old", &funded);
    ["release old --early", "status old"]
        .iter()
        .for_each(|line| scene.refuses(&scene.tenant, line, 4, "is a replay"));

    // As it comes back from a mail program.
    let mailed = format!("\u{feff}Here it is:\r\n> {}", text.replace('\n', "\r\n> "));
    scene.provider.write("deal", &Vec::from_iter(mailed.encode_utf16().flat_map(u16::to_le_bytes)));
    let confirmed = scene.pay();

    // One payment does not pay for two claims.
    scene.audit(7, 5);
    scene.ok(&scene.tenant, "claim deal receipt");
    scene.refuses(&scene.provider, "pay deal tx", 1, "has paid an earlier claim");
    scene.refuses(&scene.tenant, &format!("release deal {confirmed}"), 1, "not the turn");
    scene.day = 3;
    scene.refuses(&scene.provider, "pay deal tx", 1, "in the future");
}

#[test]
fn neither_side_can_fill_the_transcript_and_leave_the_other_no_reply() {
    let scene = Scene::funded("");
    let (provider, tenant, now) = (key(&scene.provider), key(&scene.tenant), seconds(scene.day));
    let mut escrow = Escrow::read(&scene.text("deal")[..]).unwrap();
    let evidence = |mib: usize| {
        let bytes = vec![0; (mib << 20) + 1];
        (digest(&bytes), vec![bytes])
    };

    let (receipt, bytes) = evidence(96);
    let refused = escrow.sign(&tenant, now, Move::Accuse(receipt), bytes).unwrap_err();
    assert!(refused.to_string().contains("the tenant's evidence comes to over 96 MiB"), "{refused}");
    let batch = BatchId::from_bytes([0xff; 20]);
    let bill = Bill {
        damage: (0..1 << 20).map(|at| (batch.block(at), u64::MAX)).collect(),
        bits: 9,
        commit: 1,
        ..Bill::default()
    };
    let refused = escrow.sign(&tenant, now, Move::Claim(Vec::new(), bill), Vec::new()).unwrap_err();
    assert!(refused.to_string().contains("the tenant's share of the transcript is full"), "{refused}");

    escrow.sign(&tenant, now, Move::Demand(surety_proof::Seed([0; 32])), Vec::new()).unwrap();
    let (proof, bytes) = evidence(56);
    let refused = escrow.sign(&provider, now, Move::Answer(proof, Bill::default()), bytes).unwrap_err();
    assert!(refused.to_string().contains("the provider's evidence comes to over 56 MiB"), "{refused}");
    let (proof, bytes) = evidence(55);
    escrow.sign(&provider, now, Move::Answer(proof, Bill::default()), bytes).unwrap();
}

#[test]
fn a_receipt_of_another_contract_or_vault_is_refused() {
    let scene = Scene::funded("");
    scene.offer("other", "").exits(0);
    scene.tenant.ok("audit --receipt for-other --contract other");
    scene.tenant.ok("audit --receipt for-none");
    let bo = scene.cluster.public_tenant("bo");
    bo.ok("audit --receipt of-bo");
    bo.run("audit --receipt never --contract deal").fails(1, "another vault");
    for (receipt, cause) in
        [("for-other", "another contract"), ("for-none", "another contract"), ("of-bo", "another vault")]
    {
        scene.refuses(&scene.tenant, &format!("claim deal {receipt}"), 4, cause);
    }
    scene.refuses(&scene.tenant, "claim deal deal", 1, "not a receipt");
}

#[test]
fn terms_that_cannot_work_are_refused() {
    let scene = Scene::new();
    scene.cluster.tenant("untagged", "");
    scene.cluster.public_tenant("empty");
    let day = |option: &str, day| format!("--{option}={}", date(day));
    let private = bitcoin::bip32::Xpriv::new_master(Network::Signet, &[1; 32]).unwrap().to_string();
    for (changes, code, cause) in [
        ("--deposit=2499sat", 1, "dust"),
        ("--deposit=21000001btc", 1, "overflows"),
        ("--deposit=184467440738btc", 2, "an amount that Bitcoin can pay"),
        ("--deposit=5000", 2, "with its unit"),
        ("--price=1btc", 1, "overflows the deposit"),
        ("--price=18446744073709551615msat", 1, "overflows the deposit"),
        ("--price=0sat", 1, "a price of nothing"),
        ("--step=2h", 1, "no time to act"),
        ("--step=500000000000y", 1, "no time"),
        ("--timelock=2038-01-20", 1, "overflows"),
        (&day("fund-by", 2), 1, "no time to accept"),
        (&day("until", 4), 1, "the tenant no time"),
        (&day("timelock", UNTIL + 7), 1, "the provider no time"),
        (&format!("--wallet-key={}", Wallet::new(1, Network::Bitcoin).key()), 1, "wrong network"),
        (
            &format!("--wallet-key={}", scene.wallets[PROVIDER].key().replace("/0/7", "/0/*h")),
            1,
            "not one public key",
        ),
        (&format!("--wallet-key={private}"), 1, "not one public key"),
        ("--network=bitcoin", 2, "--now is for test networks"),
        ("--arbiter=pat.card", 1, "the same key"),
        ("--tenant=al/escrow/party.key", 1, "is an escrow key, not a party's card"),
        ("--vault=untagged", 1, "no public tags"),
        ("--vault=empty", 1, "the vault is empty"),
        ("--vault=nobody", 1, "nobody"),
    ] {
        assert!(!scene.offer("deal", changes).fails(code, cause).stderr.contains(&private));
        assert!(
            !scene.cluster.path("deal").exists() && files::ending(&scene.provider.home, "escrow").is_empty()
        );
    }
    assert!(scene.offer("deal", "").text().contains("on signet"));
    scene.offer("deal", "").fails(1, "already exists");
}

#[test]
fn a_move_on_the_wrong_network_by_the_wrong_party_or_too_late_is_refused() {
    let mut scene = Scene::new();
    scene.offer("deal", "").exits(0);
    let (offered, real) = (scene.text("deal"), Wallet::new(2, Network::Bitcoin));
    for (changes, cause) in [
        ("--network=regtest", "wrong network"),
        (&format!("--address={}", real.address()), "wrong network"),
        (&format!("--wallet-key={}", real.key()), "wrong network"),
        ("--address=tb1qoops", "not a Bitcoin address"),
        (&format!("--wallet-key={}", scene.wallets[PROVIDER].key()), "is the provider's"),
        ("--arbiter=pat.card", "another arbiter"),
    ] {
        scene.accept("deal", changes).fails(1, cause);
        assert_eq!(scene.text("deal"), offered);
    }
    scene.day = 3;
    scene.accept("deal", "").fails(1, "its deadline has passed");
    assert_eq!(scene.ok(&scene.tenant, "status deal")["stage"], "lapsed");
    scene.day = 2;
    scene.stands("offered", "tenant", 2);
    scene.accept("deal", "").exits(0);
    scene.refuses(&scene.provider, "attest deal", 1, "the arbiter's move");
    scene.run(&scene.cluster.admin, "attest deal").fails(1, "has no escrow key");
    // A key made at random here could not be brought back from the owner's kit.
    let rotted = scene.tenant.invite("rotted", "owner");
    damage::flip(&rotted.home.join("vault.key"), 40);
    assert!(rotted.run("escrow key").code != 0 && !rotted.home.join("escrow/party.key").exists());

    let address = scene.ok(&scene.arbiter, "attest deal")["address"].as_str().unwrap().to_owned();
    let mut unsigned = scene.draft(&address, DEPOSIT - 1);
    scene.refuses(&scene.provider, "deposit deal tx", 1, "no output of exactly");
    unsigned.input[0].witness.clear();
    scene.provider.write("tx", &bitcoin::consensus::serialize(&unsigned));
    scene.refuses(&scene.provider, "deposit deal tx", 1, "is not signed");
    scene.refuses(&scene.provider, "deposit deal al.card", 1, "no transaction");

    // The wallet replaces the deposit's transaction with another.
    scene.draft(&address, DEPOSIT);
    scene.ok(&scene.provider, "deposit deal tx");
    scene.send(&scene.wallets[PROVIDER].address().to_string(), 1000);
    scene.send(&address, DEPOSIT);
    scene.ok(&scene.tenant, "release deal");
    let refund = format!("refund deal --to {}", scene.wallets[PROVIDER].address());
    scene.refuses(&scene.provider, &format!("{refund} --fee-rate 1e30"), 1, "from 1 to 1000");
    scene.refuses(
        &scene.provider,
        &format!("refund deal --to {} --fee-rate 2", real.address()),
        1,
        "wrong network",
    );
    let psbt = scene.psbt(&scene.provider, "refund --replacement tx", &scene.wallets[PROVIDER]);
    scene.provider.write("psbt", scene.wallets[TENANT].sign(psbt.clone()).to_string().as_bytes());
    scene.refuses(&scene.provider, "finalize deal psbt", 1, "not signed by the contract's wallet key");
    let refund = scene.finalize(&scene.provider, &scene.wallets[PROVIDER].sign(psbt));
    scene.chain.confirm(&refund, 1).unwrap();
}

#[test]
fn an_arbiter_does_not_attest_to_a_secret_that_is_not_behind_the_hash() {
    let scene = Scene::new();
    scene.offer("deal", "").exits(0);
    let (wallet, address) = (scene.wallets[TENANT].key(), scene.payee());
    let acceptance = Acceptance { wallet, address, hash: Default::default(), sealed: vec![2; 81].into() };
    scene.cheat(&scene.tenant, Move::Accept(acceptance), Vec::new());
    scene.refuses(&scene.arbiter, "attest deal", 4, "has not sealed the secret");
    scene.draft(&scene.payee(), DEPOSIT);
    scene.refuses(&scene.provider, "deposit deal tx", 1, "not the turn");
}
