//! A server that lies is caught, by private and by public audits, and nothing wrong is written or returned.

use std::sync::{Arc, Mutex};

use rug::Integer;
use rug::integer::Order;
use serde_json::{Value, json};
use surety_control::Authority;
use surety_proof::{Digest, Seed, rsa};
use surety_protocol::{Code, Reply, Request};
use surety_sketch::{BlockId, HEADER_BYTES, RangeTree, Record, Tag};

use crate::harness::files::{delete_all, ending, noise};
use crate::harness::liar::{self, Exchange, Hoard, Liar, keeping, resign};
use crate::harness::raw::Raw;
use crate::harness::{Cluster, Device, SMALL, SMALL_BLOCK, column, damage, number};

/// An RSA tag of 256 bytes, and an Ed25519 signature of 64.
const PUBLIC_TAG_BYTES: usize = 320;

/// A vault with one file, and a device that audits it.
struct Scene {
    al: Device,
    auditor: Device,
    is_public: bool,
    authority: Authority,
    records: Hoard,
    /// Two blocks of the file.
    victims: [BlockId; 2],
    cluster: Cluster,
}

fn content() -> Vec<u8> {
    noise(1, 100_000)
}

fn scenes() -> impl Iterator<Item = Scene> {
    [false, true].into_iter().map(Scene::new)
}

impl Scene {
    /// The auditor has an owner's key.
    fn private() -> Self {
        Self::new(false)
    }

    /// The vault has public tags, and the auditor has only a public key.
    fn public() -> Self {
        Self::new(true)
    }

    fn new(is_public: bool) -> Self {
        let cluster = Cluster::new();
        let authority = liar::authority(&cluster);
        let al = if is_public { cluster.public_tenant("al") } else { cluster.tenant("al", SMALL) };
        al.put("f", &content());
        let auditor = al.invite("auditor", if is_public { "public" } else { "owner" });
        auditor.audits("intact");
        cluster.admin.ok("admin scrub --wait");
        let victims = [3, 11].map(|index| damage::id(&damage::largest(&cluster.data), index * SMALL_BLOCK));
        Self {
            al,
            auditor,
            is_public,
            authority,
            records: liar::hoard(&cluster.data, SMALL_BLOCK),
            victims,
            cluster,
        }
    }

    fn liar(&self, lie: impl Fn(&mut Exchange<'_>) + Send + Sync + 'static) -> Liar {
        Liar::new(&self.authority, &self.auditor, lie)
    }

    /// Flips a bit of the first victim on the real node's disk, and takes its parity away.
    fn rot(&self) {
        delete_all(&self.cluster.data, "iblt");
        damage::flip(&damage::largest(&self.cluster.data), 3 * SMALL_BLOCK + 99);
    }

    /// Audits a server that has the records as `change` leaves them. The audit must find exactly
    /// the changed ones, and mend them if its key can.
    #[track_caller]
    fn catches(&self, change: impl FnOnce(&mut Hoard)) {
        let mut kept = self.records.clone();
        change(&mut kept);
        let bad: RangeTree = self
            .records
            .iter()
            .filter(|(id, bytes)| kept.get(id) != Some(bytes))
            .map(|(id, _)| *id)
            .collect();
        let hoard = Arc::new(Mutex::new(kept));
        let read = Liar::new(&self.authority, &self.reader(), keeping(&hoard)).run("get f -").exits(4);
        assert!(content().starts_with(&read.stdout));

        let liar = self.liar(keeping(&hoard));
        let found = rejected(&liar, "--no-repair --receipt receipt");
        let ranges =
            bad.ranges().map(|range| json!({ "first": range.first().to_string(), "blocks": range.len() }));
        assert_eq!(found["lost"], Value::from_iter(ranges));
        let shown = self.al.ok("receipt verify receipt");
        assert_eq!(
            (number(&shown, "damaged_blocks"), &shown["damage_bits"]),
            (bad.len(), &found["damage_bits"])
        );
        assert_eq!(shown["proof"], if self.is_public { "fails" } else { "private" });
        assert_eq!((number(&shown, "lost_blocks"), &shown["auditor_rejected"]), (0, &json!(true)));

        let mended = number(&rejected(&liar, ""), "repaired_by_client");
        assert_eq!(mended, if self.is_public { 0 } else { bad.len() });
        if !self.is_public {
            assert!(*hoard.lock().unwrap() == self.records);
            liar.run("audit").exits(0);
        }
    }

    fn reader(&self) -> Device {
        self.al.invite(&format!("reader{}", rand::random::<u32>()), "read")
    }
}

#[track_caller]
fn rejected(liar: &Liar, options: &str) -> Value {
    let report = liar.run(&format!("audit --json {options}")).exits(4).json();
    assert_eq!(report["status"], "rejected", "{report}");
    report
}

/// The record with another payload, its old linear tag and a checksum that fits.
fn rewritten(id: BlockId, record: &[u8], body: &[u8]) -> Vec<u8> {
    let tag = Tag(record[HEADER_BYTES - 16..HEADER_BYTES].try_into().unwrap());
    Record::assemble(id, tag, &[&(body.len() as u32).to_le_bytes(), body].concat())
}

#[test]
fn a_server_with_every_block_passes_through_the_same_code() {
    for scene in scenes() {
        let liar = scene.liar(keeping(&Arc::new(Mutex::new(scene.records.clone()))));
        let report = liar.run("audit --json --receipt receipt").exits(0).json();
        assert_eq!((&report["status"], number(&report, "damage_bits")), (&json!("intact"), 0));
    }
}

#[test]
fn it_drops_a_block_and_answers_from_its_cached_iblt() {
    scenes().for_each(|scene| scene.catches(|kept| drop(kept.remove(&scene.victims[0]))));
}

#[test]
fn it_keeps_only_tags() {
    for scene in scenes() {
        scene.catches(|kept| {
            for (id, record) in kept.iter_mut().filter(|(id, _)| id.batch == scene.victims[0].batch) {
                *record = rewritten(
                    *id,
                    record,
                    &record[record.len() - if scene.is_public { PUBLIC_TAG_BYTES } else { 0 }..],
                );
            }
        });
    }
}

#[test]
fn it_alters_a_block_and_fixes_the_checksum() {
    for scene in scenes() {
        let (id, record) = (scene.victims[0], &scene.records[&scene.victims[0]]);
        let mut body = record[HEADER_BYTES + 4..].to_vec();
        body[100] ^= 1;
        scene.catches(|kept| drop(kept.insert(id, rewritten(id, record, &body))));

        // On a real node, a public audit has the node's own parity mend it.
        damage::write(&damage::largest(&scene.cluster.data), 3 * SMALL_BLOCK, &rewritten(id, record, &body));
        let report = scene.auditor.audits(if scene.is_public { "repaired" } else { "rejected" });
        assert_eq!(
            number(&report, if scene.is_public { "repaired_by_server" } else { "repaired_by_client" }),
            1
        );
        assert!(liar::hoard(&scene.cluster.data, SMALL_BLOCK) == scene.records);
    }
}

#[test]
fn it_swaps_two_blocks_or_gives_another_tenants() {
    for scene in scenes() {
        let ([a, b], params) = (scene.victims, Raw::like(&scene.auditor).keys.params);
        let relabelled = |id: BlockId, bytes: &[u8]| {
            let record = Record::parse(&params, bytes).unwrap();
            (id, Record::assemble(id, record.tag(), record.payload()))
        };
        scene.catches(|kept| {
            kept.extend([relabelled(a, &scene.records[&b]), relabelled(b, &scene.records[&a])])
        });

        scene.cluster.public_tenant("bo").put("f", &content());
        let all = liar::hoard(&scene.cluster.data, SMALL_BLOCK);
        let (_, foreign) = all.iter().find(|(id, _)| id.index == a.index && **id != a).unwrap();
        scene.catches(|kept| kept.extend([relabelled(a, foreign)]));
    }
}

#[test]
fn it_replays_an_old_proof() {
    for scene in scenes() {
        let first = Mutex::new(None);
        let liar = scene.liar(move |exchange| {
            exchange
                .answer(|_, answer| *answer = first.lock().unwrap().get_or_insert(answer.clone()).clone());
        });
        liar.run("audit").exits(0);
        rejected(&liar, "");

        let first = Mutex::new(None);
        let liar = scene.liar(move |exchange| {
            if let Reply::Testimony(signed) = &mut exchange.reply {
                *signed = first.lock().unwrap().get_or_insert(signed.clone()).clone();
            }
        });
        liar.run("audit --receipt first").exits(0);
        liar.run("audit --receipt second").fails(4, "not about what was asked");
        assert!(!scene.cluster.path("second").exists());
        assert!(liar::hoard(&scene.cluster.data, SMALL_BLOCK) == scene.records);
    }
}

fn doctor_cells(exchange: &mut Exchange<'_>) {
    if let Reply::Cells { cells, .. } = &mut exchange.reply {
        cells.iter_mut().filter_map(|cell| cell.payload.get_mut(200)).for_each(|byte| *byte ^= 1);
    }
}

#[test]
fn it_hands_over_a_doctored_iblt_for_adoption() {
    let scene = Scene::private();
    let newcomer = scene.al.invite("newcomer", "owner");
    rejected(&Liar::new(&scene.authority, &newcomer, doctor_cells), "");
    assert!(ending(&newcomer.home, "sketch").is_empty());

    scene.al.put("g", &noise(2, 50_000));
    let sketch = || std::fs::read(scene.auditor.home.join("vault.sketch")).unwrap();
    let before = sketch();
    rejected(&scene.liar(doctor_cells), "");
    assert!(sketch() == before);
}

#[test]
fn it_hands_over_a_doctored_cell_for_recovery() {
    let scene = Scene::private();
    scene.rot();
    let rotten = liar::hoard(&scene.cluster.data, SMALL_BLOCK);
    // Each cell of the lost block gets a wrong byte, also one that the block has to itself.
    let liar = scene.liar(|exchange| {
        if let Reply::Cells { cells, .. } = &mut exchange.reply {
            cells.iter_mut().for_each(|cell| cell.payload.resize(exchange.params.payload_bytes(), 0));
        }
        doctor_cells(exchange);
    });
    let report = liar.run("audit --json").exits(4).json();
    assert_eq!(
        (number(&report, "repaired_by_client"), column(&report["files"], "state")),
        (0, vec!["damaged".into()])
    );
    liar.run("get f out").exits(4);
    assert!(!scene.cluster.path("out").exists() && liar::hoard(&scene.cluster.data, SMALL_BLOCK) == rotten);
    assert_eq!(number(&scene.auditor.audits("repaired"), "repaired_by_client"), 1);
}

#[test]
fn it_rolls_back_the_data_or_the_head() {
    for mut scene in scenes() {
        let first = Mutex::new(None);
        let stuck = scene.liar(move |exchange| {
            if let Reply::Heads { .. } = exchange.reply {
                exchange.reply = first.lock().unwrap().get_or_insert(exchange.reply.clone()).clone();
            }
        });
        stuck.run("audit").exits(0);
        scene.al.put("f", &noise(2, 20_000));
        scene.auditor.audits("intact");
        stuck.run("audit").fails(4, "rolled back");

        let old = std::mem::replace(&mut scene.records, liar::hoard(&scene.cluster.data, SMALL_BLOCK));
        scene.catches(|kept| *kept = old);
    }
}

#[test]
fn it_understates_the_lost_list() {
    for scene in scenes() {
        scene.rot();
        damage::flip(&damage::largest(&scene.cluster.data), 11 * SMALL_BLOCK + 99);
        let hidden = scene.victims[1];
        let liar = scene.liar(move |exchange| exchange.answer(|_, answer| answer.lost.remove(hidden)));
        let report = rejected(&liar, "--no-repair");
        assert_eq!(column(&report["lost"], "first"), scene.victims.map(|id| id.to_string()));
    }
}

#[test]
fn it_understates_the_damage() {
    for scene in scenes() {
        scene.rot();
        let original = scene.records[&scene.victims[0]].clone();
        let shows_the_original = scene.liar(move |exchange| {
            if let Reply::Exhibit(signed) = &mut exchange.reply {
                resign(exchange.authority, signed, |exhibit| exhibit.held[0].1 = original.clone().into());
            }
        });
        rejected(&shows_the_original, "--no-repair --receipt receipt");

        let leaves_it_out = scene.liar(|exchange| {
            if let Reply::Exhibit(signed) = &mut exchange.reply {
                resign(exchange.authority, signed, |exhibit| exhibit.held.clear());
            }
        });
        leaves_it_out.run("audit --no-repair --receipt receipt").fails(4, "not about what was asked");
    }
}

#[test]
fn it_signs_for_other_bytes_than_were_sent() {
    let other_hashes = |exchange: &mut Exchange<'_>| {
        if let Reply::Deed(signed, manifest) = &mut exchange.reply {
            manifest.0.fill(Digest([1; 32]));
            resign(exchange.authority, signed, |deed| deed.root = manifest.tree().root());
        }
    };
    let scene = Scene::private();
    scene.rot();
    assert_eq!(number(&rejected(&scene.liar(other_hashes), "--receipt receipt"), "damage_bits"), 1);
    assert_eq!(number(&scene.al.ok("receipt verify receipt"), "damage_bits"), 8 * SMALL_BLOCK);

    let scene = Scene::public();
    let writer = scene.al.invite("writer", "append");
    Liar::new(&scene.authority, &writer, other_hashes)
        .run("put al.invite g")
        .fails(4, "other blocks than were sent");
    assert_eq!(scene.al.names(), ["f"]);
}

#[test]
fn it_keeps_v_mod_e_with_a_tag_made_to_fit() {
    let scene = Scene::public();
    let (id, modulus) = (scene.victims[0], Raw::like(&scene.auditor).keys.tag_key.unwrap().modulus);
    let (tagged, public_tag) =
        scene.records[&id][HEADER_BYTES..].split_last_chunk::<PUBLIC_TAG_BYTES>().unwrap();
    let mut g = vec![0; modulus.len() + 16];
    blake3::Hasher::new_keyed(&blake3::derive_key("surety 1 rsa hash", &modulus))
        .update(b"g")
        .finalize_xof()
        .fill(&mut g);
    let [n, g, v, tag] = [&modulus[..], &g[..], tagged, &public_tag[..256]]
        .map(|bytes| Integer::from_digits(bytes, Order::Lsf));
    let (quotient, rest) = v.div_rem(65_537.into());
    let (rest, mut forged) = (rest.to_digits::<u8>(Order::Lsf), vec![0u8; 256]);
    (tag * g.square().pow_mod(&-quotient, &n).unwrap() % &n).write_digits(&mut forged, Order::Lsf);

    // The equation alone is fooled by those few bytes.
    let (seed, mut sum) = (Seed([7; 32]), rsa::Sum::default());
    sum.add(&seed, id, &rest);
    assert!(
        rest.len() <= 3
            && rsa::PublicKey::new(&modulus).unwrap().verify(&seed, [(id, &forged[..])], &sum, 4096)
    );

    let others = keeping(&Arc::new(Mutex::new(
        scene.records.clone().into_iter().filter(|(other, _)| *other != id).collect(),
    )));
    let forged = [&forged, &public_tag[256..]].concat();
    let liar = scene.liar(move |exchange| {
        others(exchange);
        exchange.answer(|challenge, answer| {
            if challenge.ids.contains(id) {
                answer.public.sum.add(&challenge.seed, id, &rest);
                answer.public.tags.push((id, forged.clone().into()));
            }
        });
    });
    assert_eq!(column(&rejected(&liar, "")["lost"], "first"), [id.to_string()]);
}

#[test]
fn it_refuses_to_answer_until_it_likes_the_sample() {
    let scene = Scene::private();
    for options in ["", "--receipt receipt"] {
        let refusals = Mutex::new(0..1);
        let liar = scene.liar(move |exchange| {
            if matches!(exchange.reply, Reply::Answer(_) | Reply::Testimony(_))
                && refusals.lock().unwrap().next().is_some()
            {
                exchange.reply = Reply::Refused(Code::Conflict.because("another sample, please"));
            }
        });
        liar.run(&format!("audit --quick {options}")).fails(1, "another sample, please");
    }
}

#[test]
fn it_breaks_off_once_it_has_shown_the_damage() {
    let scene = Scene::private();
    scene.rot();
    let liar = scene.liar(|exchange| {
        if let Reply::Cells { .. } = exchange.reply {
            exchange.reply = Reply::Refused(Code::Invalid.because("no more"));
        }
    });
    liar.run("audit --receipt receipt").fails(1, "no more");
    let kept = ending(&scene.auditor.home, "receipt");
    assert_eq!(
        number(&scene.al.ok(&format!("receipt verify {}", kept[0].display())), "unrecovered_blocks"),
        1
    );
    assert_eq!(number(&scene.auditor.ok("audit --receipt receipt"), "damage_bits"), 1);
    assert_eq!(ending(&scene.auditor.home, "receipt"), kept);
}

#[test]
fn with_a_read_key_it_forges_an_append_keys_commit_and_no_prune_drops_that_commits_files() {
    let cluster = Cluster::new();
    let (authority, al) = (liar::authority(&cluster), cluster.tenant("al", SMALL));
    al.put("first", b"first");
    let earlier = liar::hoard(&cluster.data, SMALL_BLOCK);
    al.invite("machine", "append").put("f", &content());
    let mut copies = liar::hoard(&cluster.data, SMALL_BLOCK);
    copies.retain(|id, _| id.index == 0 && !earlier.contains_key(id));
    let data = damage::id(&damage::largest(&cluster.data), 0);
    let mut copies = Vec::from_iter(copies.into_keys().filter(|id| *id != data));
    copies.sort_by_key(|id| id.batch.uuid);

    // A read key can encrypt. With an append key, the forgery gets true tags too.
    for (round, role) in ["read", "append"].into_iter().enumerate() {
        let forger = Raw::new(&al, role);
        let forge = |id: &BlockId| {
            let text = forger.encrypt(*id, b"not what was signed");
            let payload = [&(text.len() as u32).to_le_bytes()[..], &text].concat();
            let record = if role == "read" {
                Record::assemble(*id, Tag::default(), &payload)
            } else {
                forger.record(*id, &text)
            };
            (*id, record)
        };
        let forging = |device: &Device, count: usize| {
            let forged = Hoard::from_iter(copies[..count].iter().map(forge));
            Liar::new(&authority, device, move |exchange| {
                if let surety_protocol::Request::Read(ids) = &exchange.request
                    && let Some(record) = ids.ids().find_map(|id| forged.get(&id))
                {
                    exchange.data.clone_from(record);
                }
            })
        };
        let reader = forging(&al.invite(&format!("reader{round}"), "read"), 1);
        assert!(reader.run("get f -").exits(0).stdout == content(), "the other copy is used");
        let owner = al.invite(&format!("owner{round}"), "owner");
        forging(&owner, 2).run("prune --keep-last 1").fails(4, "commit 2 cannot be read");
        owner.holds("f", &content());
    }
}

#[test]
fn it_drops_a_checkpoint_that_it_has_just_taken() {
    let scene = Scene::private();
    scene.al.put("g", b"");
    let known: RangeTree = liar::hoard(&scene.cluster.data, SMALL_BLOCK).into_keys().collect();
    let liar = scene.liar(move |exchange| {
        exchange.answer(|challenge, answer| {
            if !challenge.ids.is_subset(&known) {
                answer.proof = Default::default();
            }
        });
    });
    liar.run("prune --keep-last 1").fails(4, "the new checkpoint; nothing was dropped");
    assert_eq!(number(&scene.al.ok("status"), "commit"), 2);
}

#[test]
fn a_checkpoint_whose_batch_was_given_up_meanwhile_is_no_lie() {
    let scene = Scene::private();
    scene.al.put("g", b"");
    let known: RangeTree = liar::hoard(&scene.cluster.data, SMALL_BLOCK).into_keys().collect();
    let same_key = scene.auditor.clone();
    let gives_up = move |request: &Request| {
        if let Request::Challenge(challenge) = request {
            let abandon = Request::Abandon(challenge.ids.difference(&known).batches().collect());
            std::thread::scope(|scope| _ = scope.spawn(|| Raw::like(&same_key).send(&abandon, &[]).unwrap()));
        }
        false
    };
    let honest = Liar::refusing(&scene.authority, &scene.auditor, gives_up, |_| {});
    honest.run("prune --keep-last 1").fails(1, "nothing was dropped: run it again");
    scene.auditor.ok("prune --keep-last 1");
    scene.al.holds("f", &content());
}
