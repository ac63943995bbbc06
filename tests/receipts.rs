//! Receipts: the count of damaged bits, and what a dishonest tenant cannot make one show.

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_proof::manifest::Manifest;
use surety_proof::{Digest, PublicKey, Seed};
use surety_protocol::statement::{Deed, Exhibit, Signed, Statement, Testimony};
use surety_protocol::{Challenge, Code, DeviceCert, Reply, Request, SignedHead, Tip, decode, encode};
use surety_sketch::{BlockId, RangeTree};

use crate::harness::files::{self, delete_all, ending, noise};
use crate::harness::fleet::Fleet;
use crate::harness::liar::{self, resign};
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, Run, SMALL, SMALL_BLOCK, damage, number};

#[derive(Clone, Serialize, Deserialize)]
struct Damage {
    id: BlockId,
    hash: Digest,
    path: Vec<Digest>,
    original: Option<ByteBuf>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Claim {
    cluster: PublicKey,
    head: Option<SignedHead>,
    testimonies: Vec<Signed<Testimony>>,
    rejected: bool,
    deeds: Vec<Signed<Deed>>,
    exhibits: Vec<Signed<Exhibit>>,
    damage: Vec<Damage>,
    damage_bits: u64,
}

impl Statement for Claim {
    const PURPOSE: &'static str = "surety 1 receipt";
}

#[derive(Serialize, Deserialize)]
struct Envelope {
    auditor: DeviceCert,
    claim: Signed<Claim>,
}

fn unwrapped(device: &Device, name: &str) -> Vec<u8> {
    let text = std::fs::read_to_string(device.dir.join(name)).unwrap();
    BASE64
        .decode(text.lines().skip(1).take_while(|line| *line != "end").collect::<String>().as_bytes())
        .unwrap()
}

fn wrapped(bytes: &[u8]) -> String {
    format!("surety-receipt 1\n{}\nend\n", BASE64.encode(bytes))
}

fn claim_in(device: &Device, name: &str) -> Claim {
    let envelope: Envelope = decode(&unwrapped(device, name)).unwrap();
    envelope.claim.open(&envelope.auditor.key).unwrap()
}

/// Has the tenant sign `claim`, and a stranger check it.
fn submit(device: &Device, tenant: &Raw, claim: &Claim) -> Run {
    let envelope = Envelope {
        auditor: tenant.keys.device.clone(),
        claim: Signed::new(claim, &tenant.keys.credentials.key),
    };
    device.write("claimed", wrapped(&encode(&envelope)).as_bytes());
    device.named("stranger").run("receipt verify claimed")
}

/// In headers, ciphertext and tags of five blocks.
fn flip_37_bits(cluster: &Cluster) {
    cluster.admin.ok("admin scrub --wait");
    let path = damage::largest(&cluster.data);
    (0..37).for_each(|n| damage::flip(&path, (n % 5) * 3 * SMALL_BLOCK + n * 113));
}

#[test]
fn flipping_37_bits_gives_37_whoever_audits_and_whoever_mends() {
    let mut cluster = Cluster::new();
    let al = cluster.public_tenant("al");
    al.put("f", &b"a secret sentence. ".iter().copied().chain(noise(1, 100_000)).collect::<Vec<_>>());
    let (third, auditor) = (al.invite("third", "public"), al.invite("auditor", "audit"));
    for (device, name) in [(&al, "owner"), (&third, "public"), (&auditor, "audit")] {
        flip_37_bits(&cluster);
        let report = device.ok(&format!("audit --receipt {name}.receipt"));
        assert_eq!(
            (number(&report, "repaired_by_server"), number(&report, "damage_bits")),
            (5, 37),
            "{name}"
        );
        assert_eq!(report["status"], "repaired");
    }
    flip_37_bits(&cluster);
    let report = al.run("audit --json --no-repair --receipt unmended.receipt").exits(4).json();
    assert_eq!((number(&report, "lost_blocks"), number(&report, "damage_bits")), (5, 37));
    delete_all(&cluster.data, "iblt");
    let report = al.ok("audit --receipt sketch.receipt");
    assert_eq!((number(&report, "repaired_by_client"), number(&report, "damage_bits")), (5, 37));
    assert_eq!(number(&al.ok("audit --receipt intact.receipt"), "damage_bits"), 0);
    assert!(al.ok("audit")["damage_bits"].is_null());

    let key = cluster.admin.ok("admin status")["cluster_key"].as_str().unwrap().to_owned();
    assert_eq!(al.ok("status")["cluster_key"], key);
    cluster.kill();
    let stranger = al.named("stranger");
    for name in ["owner", "public", "audit", "unmended", "sketch"] {
        let shown = stranger.ok(&format!("receipt verify {name}.receipt --cluster {key}"));
        let numbers = ["commit", "lost_blocks", "damaged_blocks", "unrecovered_blocks", "damage_bits"]
            .map(|field| number(&shown, field));
        assert_eq!(numbers, [1, 5, 5, 0, 37], "{name}");
        assert!(shown["tenant"] == "al" && shown["full"] == true);
        assert_eq!(shown["proof"], if name == "public" { "holds" } else { "private" });
        assert!(!unwrapped(&al, &format!("{name}.receipt")).windows(8).any(|bytes| bytes == b"a secret"));
    }
    let said = stranger.run("receipt verify owner.receipt").exits(0).text();
    assert!(
        ["To anyone who knows", &key, "37 bits", "all of commit 1", "--cluster"]
            .iter()
            .all(|text| said.contains(text)),
        "{said}"
    );
    assert!(!stranger.home.exists());
}

#[test]
fn what_is_missing_counts_in_full_with_the_deed_that_the_device_kept() {
    let mut cluster = Cluster::seeded("--shards 1");
    let al = cluster.admin.tenant_with("al", &format!("{SMALL} --delta 4"), "--public-tags");
    al.put("f", &noise(1, 400_000));
    cluster.admin.ok("admin scrub --wait");
    let (path, third) = (damage::largest(&cluster.data), al.invite("third", "public"));
    let bytes = damage::size(&path);
    third.audits("intact");
    damage::open(&path).set_len(bytes - 5000).unwrap();
    assert_eq!(number(&al.ok("audit --receipt cut"), "damage_bits"), 8 * 5000);

    // The node forgets that it ever had the batch.
    cluster.kill();
    files::remove(&path);
    delete_all(&cluster.data, "iblt");
    files::remove(&cluster.data.join("shards/0/catalog.redb"));
    cluster.start();
    let blocks = bytes.div_ceil(SMALL_BLOCK);
    for (device, shown_blocks) in [(&al, blocks), (&third, blocks), (&al.invite("latecomer", "public"), 0)] {
        let report = device.run("audit --json --receipt gone").exits(4).json();
        assert_eq!(number(&report, "damage_bits"), 8 * blocks * SMALL_BLOCK);
        let shown = al.ok("receipt verify gone");
        assert_eq!(
            [blocks, shown_blocks],
            ["lost_blocks", "unrecovered_blocks"].map(|field| number(&shown, field))
        );
        assert_eq!(number(&shown, "damage_bits"), 8 * shown_blocks * SMALL_BLOCK);
    }
    // No receipt replaced another.
    assert_eq!(number(&al.ok("receipt verify gone.1"), "damage_bits"), 8 * blocks * SMALL_BLOCK);
    assert!(ending(&al.dir, "part").is_empty());
}

#[test]
fn a_cluster_answers_only_for_what_none_of_its_replicas_has() {
    let fleet = Fleet::new(3, "");
    let al = fleet.admin.tenant_with("al", SMALL, "--public-tags");
    al.put("f", &noise(1, 100_000));
    fleet.wait_healthy();
    fleet.admin.ok("admin scrub --wait");
    let paths = [0, 1, 2].map(|at| damage::largest(&fleet.nodes[at].data));
    paths[..2].iter().for_each(|path| damage::flip(path, 2 * SMALL_BLOCK + 99));
    paths.iter().for_each(|path| damage::flip(path, 7 * SMALL_BLOCK + 99));
    let (raw, id) = (Raw::new(&al, "public"), damage::id(&paths[2], 2 * SMALL_BLOCK));
    let held = exhibit(&raw, Seed([0; 32]), id)
        .unwrap()
        .open(&raw.keys.credentials.authority.key().unwrap())
        .unwrap()
        .held;
    assert!(held[0].1[..] == damage::read(&paths[2], 2 * SMALL_BLOCK, SMALL_BLOCK));

    assert_eq!(number(&al.invite("third", "public").ok("audit --receipt receipt"), "damage_bits"), 1);
    assert!(al.ok("receipt verify receipt")["proof"] == "holds");
}

#[test]
fn a_receipt_with_any_field_changed_fails_to_verify() {
    let cluster = Cluster::new();
    let authority = liar::authority(&cluster);
    let al = cluster.public_tenant("al");
    al.put("f", &noise(1, 60_000));
    let third = al.invite("third", "public");
    third.ok("audit --receipt earlier");
    al.put("g", b"more");
    flip_37_bits(&cluster);
    third.ok("audit --receipt receipt");

    let bytes = unwrapped(&al, "receipt");
    for at in (0..bytes.len()).filter(|at| *at < 300 || at % 97 == 0 || at + 100 > bytes.len()) {
        let mut changed = bytes.clone();
        changed[at] ^= 1 << (at % 8);
        assert!(
            surety_client::Receipt::parse(&wrapped(&changed)).and_then(|receipt| receipt.verify()).is_err(),
            "byte {at}"
        );
    }
    al.write("changed", wrapped(&[&bytes[..900], &[!bytes[900]], &bytes[901..]].concat()).as_bytes());
    assert_eq!(
        al.run("receipt verify changed --json").fails(4, "changed after it was signed").json()["valid"],
        false
    );

    // The auditor can sign again what it has changed, but not in the cluster's name.
    let (tenant, claim, earlier) = (Raw::like(&third), claim_in(&al, "receipt"), claim_in(&al, "earlier"));
    fn forged<T: Statement>(signed: &mut Signed<T>, cluster: PublicKey, change: impl FnOnce(&mut T)) {
        let mut said = signed.open(&cluster).unwrap();
        change(&mut said);
        *signed = Signed::new(&said, &surety_proof::SecretKey([5; 32]));
    }
    let fails = |cause: &str, change: &dyn Fn(&mut Claim)| {
        let mut changed = claim.clone();
        change(&mut changed);
        submit(&al, &tenant, &changed).fails(4, cause);
    };
    submit(&al, &tenant, &claim).exits(0);
    fails("did not sign", &|claim| claim.cluster = tenant.keys.owner);
    fails("did not sign", &|claim| {
        forged(&mut claim.testimonies[0], claim.cluster, |said| said.answer.lost = said.ids.clone())
    });
    fails("did not sign", &|claim| {
        forged(&mut claim.exhibits[0], claim.cluster, |said| said.held[0].1.clear())
    });
    fails("did not sign", &|claim| forged(&mut claim.deeds[0], claim.cluster, |said| said.blocks += 1));
    fails("its head is not", &|claim| claim.head.clone_from(&earlier.head));
    fails("its head is not", &|claim| claim.head = None);
    fails("it has no answer", &|claim| claim.testimonies.clear());
    fails("not of one audit", &|claim| claim.testimonies.extend(earlier.testimonies.clone()));
    fails("of another audit", &|claim| {
        (claim.head, claim.testimonies) = (earlier.head.clone(), earlier.testimonies.clone())
    });
    fails("older than the deeds", &|claim| claim.deeds.clear());
    fails("no exhibit", &|claim| claim.exhibits.clear());
    fails("no exhibit", &|claim| claim.damage.push(claim.damage[0].clone()));
    fails("no deed", &|claim| claim.damage[0].id.index += 1);
    fails("no deed", &|claim| claim.damage[0].path[1].0[0] ^= 1);
    fails("count of damaged bits", &|claim| claim.damage_bits += 1);
    fails("count of damaged bits", &|claim| claim.damage[0].original = None);
    fails("count of damaged bits", &|claim| drop(claim.damage.pop()));
    submit(&al, &Raw::new(&cluster.public_tenant("bo"), "owner"), &claim).fails(4, "no key to that vault");

    // An invented original, with tags that are right and a count that fits it.
    let invent = |claim: &mut Claim| {
        let invented = Raw::new(&al, "owner").record(claim.damage[0].id, &noise(9, 4028));
        claim.damage[0].original = Some(invented.into());
    };
    fails("is not what was stored", &invent);
    fails("no deed", &|claim| {
        invent(claim);
        claim.damage[0].hash = Digest::of_record(claim.damage[0].original.as_ref().unwrap());
    });

    for (length, cause) in [(64, "512 bits"), (4 << 20, "33554432 bits")] {
        let mut weak = earlier.clone();
        resign(&authority, &mut weak.testimonies[0], |said| {
            said.subject.tag_key.as_mut().unwrap().modulus = vec![255; length].into()
        });
        submit(&al, &tenant, &weak).fails(4, cause);
    }
}

fn exhibit(tenant: &Raw, seed: Seed, id: BlockId) -> Result<Signed<Exhibit>, Code> {
    let request = Request::Exhibit { tip: tenant.chain().0, seed, ids: id.into() };
    tenant
        .send(&request, &[])
        .map(|(reply, _)| if let Reply::Exhibit(signed) = reply { signed } else { panic!() })
}

fn testimony(tenant: &Raw, tip: Tip, seed: Seed, ids: RangeTree) -> Result<Signed<Testimony>, Code> {
    let challenge =
        Challenge { seed, ids, repair: false, summaries: false, public_tag_bytes: None, turn: None };
    let reply = tenant.send(&Request::Testify(tip, challenge), &[]);
    reply.map(|(reply, _)| if let Reply::Testimony(signed) = reply { signed } else { panic!() })
}

fn deed(tenant: &Raw, id: BlockId) -> (Signed<Deed>, Manifest) {
    let Ok((Reply::Deed(signed, manifest), _)) = tenant.send(&Request::Deed(id.into()), &[]) else {
        panic!()
    };
    (signed, manifest)
}

#[test]
fn a_tenant_cannot_claim_blocks_that_it_never_stored_or_deleted_itself() {
    let cluster = Cluster::new();
    let al = cluster.public_tenant("al");
    al.put("f", b"content");
    let (tenant, seed) = (Raw::new(&al, "owner"), Seed([1; 32]));
    let name = |id: BlockId| {
        let head = tenant.head(|head| head.added = id.into());
        tenant.send(&Request::Swap { head: head.clone(), again: true }, &[]).unwrap();
        head
    };
    let refusals = |id: BlockId| {
        [testimony(&tenant, tenant.chain().0, seed, id.into()).err(), exhibit(&tenant, seed, id).err()]
    };

    let (never, deleted) = (tenant.open().block(0), tenant.upload(b"stored, and then given up"));
    assert!(deed(&tenant, deleted).1.hash(0).is_some());
    tenant.send(&Request::Abandon(vec![deleted.batch]), &[]).unwrap();
    assert_eq!([refusals(never), refusals(deleted)], [[Some(Code::Conflict); 2]; 2]);
    name(deleted);
    assert_eq!(refusals(deleted), [Some(Code::Conflict); 2]);
    let invented = Tip { hash: Digest([1; 32]), ..tenant.chain().0 };
    assert_eq!(testimony(&tenant, invented, seed, RangeTree::new()).err(), Some(Code::Conflict));

    // Once a head names it, the cluster does admit that it lacks the block. But it signs no deed for it.
    let (head, record) = (name(never), tenant.record(never, b"never sent"));
    let deeds = vec![deed(&tenant, never).0];
    let exhibit_seed = Seed(blake3::derive_key("surety 1 exhibit seed", &encode(&(seed, &deeds))));
    let mut claim = Claim {
        cluster: tenant.keys.credentials.authority.key().unwrap(),
        head: Some(head),
        testimonies: vec![testimony(&tenant, tenant.chain().0, seed, never.into()).unwrap()],
        rejected: false,
        deeds,
        exhibits: vec![exhibit(&tenant, exhibit_seed, never).unwrap()],
        damage: Vec::new(),
        damage_bits: 0,
    };
    assert!(submit(&al, &tenant, &claim).exits(0).text().contains("For 1 of the lost blocks it has no deed"));
    claim.damage = vec![Damage { id: never, hash: Digest::default(), path: Vec::new(), original: None }];
    claim.damage_bits = 8 * SMALL_BLOCK;
    submit(&al, &tenant, &claim).fails(4, "was ever stored");
    (claim.damage[0].hash, claim.damage[0].original) =
        (Digest::of_record(&record), Some(record.clone().into()));
    claim.damage_bits = 8 * record.len() as u64;
    submit(&al, &tenant, &claim).fails(4, "was ever stored");

    // Nor does it help to store the block afterwards, and get a deed then.
    tenant.send(&Request::Restore, &record).unwrap();
    let (later, manifest) = deed(&tenant, never);
    assert_eq!(manifest.hash(0), Some(claim.damage[0].hash));
    claim.deeds = vec![later];
    submit(&al, &tenant, &claim).fails(4, "older than the deeds");
}

#[test]
fn a_tenant_cannot_set_replicas_against_each_other() {
    let mut fleet = Fleet::new(3, "");
    let al = fleet.admin.tenant_with("al", SMALL, "--public-tags");
    al.put("f", b"content");
    let tenant = Raw::new(&al, "owner");
    let id = tenant.open().block(0);
    tenant
        .send(&Request::Swap { head: tenant.head(|head| head.added = id.into()), again: true }, &[])
        .unwrap();

    // Two replicas get one record. The third comes back while they are away, and gets another.
    fleet.kill(2);
    let tenant = tenant.only_at(&fleet.nodes[0].address);
    tenant.send(&Request::Restore, &tenant.record(id, b"one")).unwrap();
    assert!(deed(&tenant, id).1.hash(0).is_some());
    fleet.kill(0);
    fleet.kill(1);
    fleet.start(2);
    let tenant = tenant.only_at(&fleet.nodes[2].address);
    assert_eq!(tenant.refusal(&Request::Restore, &tenant.record(id, b"two")), Some(Code::Unavailable));
    assert_eq!(exhibit(&tenant, Seed([1; 32]), id).err(), Some(Code::Unavailable));
    fleet.start(1);
    let tenant = Raw::new(&al, "owner");
    assert_eq!(exhibit(&tenant, Seed([1; 32]), id).err(), Some(Code::Invalid));
    assert_eq!(deed(&tenant, id).1.hash(0), None);
}

#[test]
fn an_audit_that_a_prune_overtakes_still_gets_its_receipt() {
    let cluster = Cluster::new();
    let authority = liar::authority(&cluster);
    let al = cluster.tenant("al", SMALL);
    al.put("f", &noise(1, 100_000));
    al.put("g", b"kept");
    let (auditor, owner) = (al.invite("auditor", "audit"), std::sync::Mutex::new(Some(al.clone())));
    let slow = liar::Liar::new(&authority, &auditor, move |exchange| {
        if let Some(owner) = owner.lock().unwrap().take_if(|_| matches!(exchange.reply, Reply::Heads { .. }))
        {
            owner.ok("rm f");
            owner.ok("prune --keep-last 1");
        }
    });
    let report = slow.run("audit --json --receipt receipt").exits(0).json();
    assert!(number(&report, "commit") > 3);
    assert_eq!(al.ok("receipt verify receipt")["commit"], report["commit"]);
}

#[test]
fn past_the_room_of_a_receipt_blocks_count_in_full() {
    let cluster = Cluster::seeded("--shards 1");
    let al = cluster.tenant("al", "--block-size 1MiB --delta 20");
    al.put("f", &noise(1, 30 << 20));
    cluster.admin.ok("admin scrub --wait");
    (0..26).for_each(|block| damage::flip(&damage::largest(&cluster.data), (block << 20) + 99));
    let run = al.run("audit --json --receipt receipt").exits(0);
    assert!(run.stderr.contains("shows only 24 of"), "{}", run.stderr);
    assert_eq!(number(&run.json(), "damage_bits"), 24 + 2 * (8 << 20));
    assert_eq!(number(&al.ok("receipt verify receipt"), "damage_bits"), 24);
}

#[test]
fn a_cut_foreign_or_oversized_receipt_is_refused() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.ok("audit --receipt empty-vault");
    assert_eq!(number(&al.ok("receipt verify empty-vault"), "commit"), 0);
    al.put("f", &noise(1, 100_000));
    flip_37_bits(&cluster);
    for path in ["no/such/folder", "data", "data/", "-", "/dev/null"] {
        al.run(&format!("audit --receipt {path}")).fails(1, "cannot write the receipt");
    }
    assert_eq!(number(&al.ok("audit f --receipt receipt"), "damage_bits"), 37);
    let text = std::fs::read_to_string(cluster.path("receipt")).unwrap();
    let quoted =
        al.fed("receipt verify -", format!("See below.\r\n> {}", text.replace('\n', "\r\n> ")).as_bytes());
    assert!(number(&quoted, "damage_bits") == 37 && quoted["full"] == false);

    for (content, cause) in [
        ("", "not a receipt"),
        (&text[..text.len() / 2], "cut short"),
        (&text[..17 + 77 * 3], "cut short"),
        (&text.replace("surety-receipt 1", "surety-receipt 2"), "format version 2"),
    ] {
        al.write("bad", content.as_bytes());
        al.run("receipt verify bad").fails(1, cause);
    }
    al.run("receipt verify al.invite").fails(1, "not a receipt");
    al.run("receipt verify nowhere").fails(1, "cannot read nowhere");
    al.run("receipt verify /dev/zero").fails(1, "128 MiB");
    al.run(&format!("receipt verify receipt --cluster {}", "ab".repeat(32))).fails(4, "another cluster");
    al.run("receipt verify receipt --cluster abc").fails(2, "64 hexadecimal digits");
}
