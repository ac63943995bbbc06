//! What each key may do, through the commands and through raw messages.

use surety_env::fresh_bytes;
use surety_flexlist::{Link, Root};
use surety_proof::{SecretKey, Seed};
use surety_protocol::admin::{AdminKey, AdminRequest};
use surety_protocol::peer::NodeId;
use surety_protocol::token::Token;
use surety_protocol::{Challenge, Code, DeviceCert, Head, Invite, Reply, Request, Role};
use surety_sketch::{BlockId, RangeTree, Record};

use crate::harness::files::{self, delete_all, noise};
use crate::harness::raw::{self, Content, Op, Raw};
use crate::harness::{Cluster, SMALL, SMALL_BLOCK, column, damage, number};

fn challenge(ids: &RangeTree) -> Request {
    Request::Challenge(question(ids, None))
}

fn question(ids: &RangeTree, public_tag_bytes: Option<usize>) -> Challenge {
    Challenge {
        seed: Seed([1; 32]),
        ids: ids.clone(),
        repair: true,
        summaries: false,
        public_tag_bytes,
        turn: None,
    }
}

#[test]
fn each_role_has_its_commands_and_no_others() {
    let cluster = Cluster::new();
    let al = cluster.public_tenant("al");
    al.write("file", b"content");
    al.ok("put file f");
    let commands = [
        ("status", "append read audit public"),
        ("ls", "append read"),
        ("log", "append read"),
        ("get f out --overwrite", "append read"),
        ("audit", "append audit public"),
        ("put file g", "append"),
        ("splice f --offset 0 --delete 1", "append"),
        ("rm f", ""),
        ("revert 1", ""),
        ("prune --keep-last 1", ""),
        ("key export --role read", ""),
        ("key list", ""),
        ("key revoke 0", ""),
        ("head republish", ""),
    ];
    for role in ["append", "read", "audit", "public"] {
        let device = al.invite(role, role);
        for (line, allowed) in commands {
            if allowed.contains(role) {
                drop(device.ok(line))
            } else {
                drop(device.run(line).fails(1, &format!("role {role} cannot")))
            }
        }
    }
    al.holds("f --at 1", b"content");

    // An append key's put removes nothing, and the owner can undo it.
    al.write("tree/kept", b"kept");
    let good = number(&al.ok("put tree t"), "commit");
    files::remove(&cluster.path("tree/kept"));
    al.write("tree/ransom", b"note");
    assert!(al.named("append").run("put tree t").exits(0).stderr.contains("cannot remove"));
    assert_eq!(column(&al.ok("ls t")["entries"], "path"), ["t/kept", "t/ransom"]);
    al.ok(&format!("revert {good}"));
    assert_eq!(column(&al.ok("ls t")["entries"], "path"), ["t/kept"]);
}

#[test]
fn the_node_refuses_each_key_every_message_outside_its_role() {
    let cluster = Cluster::new();
    let al = cluster.public_tenant("al");
    al.put("f", &noise(1, 50_000));
    let owner = Raw::new(&al, "owner");
    let (tip, live) = owner.chain();
    let (batch, newcomer) = (owner.open(), SecretKey(fresh_bytes()).public());
    let certified = DeviceCert::new(
        &SecretKey(*owner.keys.owner_secret.unwrap()),
        owner.keys.tenant,
        newcomer,
        Role::Owner,
    );
    let requests = [
        (Request::Hello, "append read audit public"),
        (Request::Heads(0), "append read audit public"),
        (Request::Read(live.clone()), "append read"),
        (challenge(&live), "append audit"),
        (Request::Testify(tip, question(&live, None)), "append audit"),
        (Request::Challenge(question(&live, Some(320))), "append audit public"),
        (Request::Testify(tip, question(&live, Some(320))), "append audit public"),
        (Request::Exhibit { tip, seed: Seed([1; 32]), ids: live.clone() }, "append audit public"),
        (Request::Deed(live.slice(0..1)), "append audit public"),
        (Request::Summaries { ids: live.clone(), turn: 0 }, "append audit"),
        (Request::Cells { ids: live.clone(), cells: [0].into(), from_blocks: false }, "append audit"),
        (Request::Replicas, "append audit public"),
        (Request::ChallengeCopy(NodeId(1), question(&live, None)), "append audit"),
        (Request::ChallengeCopy(NodeId(1), question(&live, Some(320))), "append audit public"),
        (Request::Restore, "append audit"),
        (Request::Scrub, "append audit"),
        (Request::OpenBatch { uuid: [1; 16], upkeep: false }, "append"),
        (Request::Write { batch, seal: None }, "append"),
        (Request::SealLazily { batch, blocks: 1 }, "append"),
        (Request::Commit { head: owner.head(|_| {}), upkeep: true }, ""),
        (Request::Renew(vec![batch]), "append"),
        (Request::Abandon(vec![batch]), "append"),
        (Request::OpenBatch { uuid: [2; 16], upkeep: true }, ""),
        (Request::Swap { head: owner.head(|head| head.removed = live.clone()), again: false }, ""),
        (Request::Swap { head: owner.head(|_| {}), again: true }, ""),
        (Request::Sweep(tip), ""),
        (Request::Keys, ""),
        (Request::AddKey(certified.clone()), ""),
        (Request::RevokeKey(owner.keys.device.key), ""),
        (Request::Enroll { owner: newcomer, device: certified, tag_key: None }, ""),
        (Request::Admin(AdminRequest::RemoveTenant("al".into())), ""),
    ];
    for role in ["append", "read", "audit", "public", "admin", "invite"] {
        let raw = match role {
            "admin" => Raw::new(&al, "read").connected_as(&AdminKey::read(&al.admin_key).unwrap().0),
            "invite" => Raw::new(&al, "read")
                .connected_as(&Invite::read(&cluster.path("al.invite")).unwrap().credentials),
            _ => Raw::new(&al, role),
        };
        for (request, allowed) in requests.iter().filter(|(request, _)| role != request.kind()) {
            let refusal = raw.refusal(request, &[]);
            let is_denied =
                refusal == Some(Code::Denied) || (request.kind(), refusal) == ("enroll", Some(Code::Invalid));
            assert_eq!(is_denied, !allowed.contains(role), "{role}: {} gave {refusal:?}", request.kind());
        }
    }
    assert_eq!(owner.refusal(&Request::Admin(AdminRequest::Tenants), &[]), Some(Code::Denied));
    let [append, read, audit] = ["append", "read", "audit"].map(|role| Raw::new(&al, role));
    assert!(audit.keys.data.is_none() && read.keys.audit.is_none() && append.keys.owner_secret.is_none());

    // An append key cannot drop blocks, cut the chain, or touch a batch that is not its own open one.
    let (stored, swap) =
        (live.select(0).unwrap(), |head| append.refusal(&Request::Swap { head, again: false }, &[]));
    assert_eq!(swap(append.head(|head| head.removed = live.clone())), Some(Code::Denied));
    assert_eq!(
        swap(append.head(|head| (head.checkpoint, head.added) = (true, live.clone()))),
        Some(Code::Denied)
    );
    let adding = |id: BlockId, change: &dyn Fn(&mut Head)| {
        swap(append.head(|head| {
            (head.added, head.commit) = (id.into(), vec![0]);
            change(head);
        }))
    };
    let own = append.upload(b"x");
    assert_eq!(adding(own, &|head| head.previous = Default::default()), Some(Code::Conflict));
    assert_eq!(adding(own, &|head| head.commit = vec![0; 1 << 20]), Some(Code::Denied));
    assert_eq!(adding(own, &|head| head.commit.clear()), Some(Code::Denied));
    assert_eq!(adding(own, &|head| head.added = own.batch.whole().into()), Some(Code::Invalid));
    assert_eq!(adding(owner.upload(b"x"), &|_| {}), Some(Code::BatchGone));
    assert_eq!(adding(append.open().block(0), &|_| {}), Some(Code::BatchGone));
    for id in [stored, batch.block(0)] {
        assert_eq!(
            append.refusal(&Request::Write { batch: id.batch, seal: Some(1) }, &append.record(id, b"x")),
            Some(Code::BatchGone)
        );
    }
    assert_eq!(
        append.refusal(&Request::OpenBatch { uuid: stored.batch.uuid, upkeep: false }, &[]),
        Some(Code::Invalid)
    );
    assert_eq!(adding(own, &|_| {}), None);
    append.send(&Request::Abandon(vec![stored.batch, own.batch]), &[]).unwrap();
    al.audits("intact");
    al.holds("f", &noise(1, 50_000));
}

#[test]
fn one_tenant_cannot_read_write_list_or_challenge_anothers_blocks() {
    let cluster = Cluster::new();
    let (al, bo) = (cluster.tenant("al", SMALL), cluster.tenant("bo", SMALL));
    al.put("f", &noise(1, 50_000));
    let (victim, intruder) = (Raw::new(&al, "owner"), Raw::new(&bo, "owner"));
    let (live, open) = (victim.chain().1, victim.open());
    let id = live.select(0).unwrap();

    assert!(bo.names().is_empty() && intruder.chain().1.is_empty());
    assert!(
        matches!(intruder.send(&Request::Read(live.clone()), &[]), Ok((Reply::Blocks(missing), data)) if missing == live && data.is_empty())
    );
    assert!(
        matches!(intruder.send(&challenge(&live), &[]), Ok((Reply::Answer(answer), _)) if answer.lost == live && answer.proof == Default::default())
    );
    let exhibit = Request::Exhibit { tip: Default::default(), seed: Seed([1; 32]), ids: live.clone() };
    assert_eq!(intruder.refusal(&exhibit, &[]), Some(Code::Conflict));
    assert!(
        matches!(intruder.send(&Request::Deed(id.into()), &[]), Ok((Reply::Deed(_, manifest), _)) if manifest.hash(id.index).is_none())
    );
    let cells = Request::Cells { ids: live.clone(), cells: (0..9).collect(), from_blocks: false };
    assert!(
        matches!(intruder.send(&cells, &[]), Ok((Reply::Cells { missing, cells }, _)) if missing == live && cells.is_empty())
    );
    for (request, data) in [
        (Request::Restore, intruder.record(id, b"x")),
        (Request::Write { batch: id.batch, seal: Some(1) }, intruder.record(id, b"x")),
        (Request::Write { batch: open, seal: Some(1) }, intruder.record(open.block(0), b"x")),
        (Request::Swap { head: intruder.head(|head| head.added = live.clone()), again: false }, vec![]),
        (Request::Swap { head: victim.head(|head| head.removed = live.clone()), again: true }, vec![]),
        (Request::RevokeKey(victim.keys.device.key), vec![]),
        (Request::AddKey(victim.keys.device.clone()), vec![]),
    ] {
        assert!(intruder.refusal(&request, &data).is_some(), "{}", request.kind());
    }
    intruder.send(&Request::Abandon(live.batches().collect()), &[]).unwrap();
    bo.ok("prune --keep-last 1");
    al.audits("intact");
    al.holds("f", &noise(1, 50_000));
}

#[test]
fn an_audit_or_append_key_restores_the_original_and_nothing_else() {
    let mut cluster = Cluster::with("--shards 1");
    let (al, bytes) = (cluster.tenant("al", SMALL), noise(1, 200_000));
    al.put("f", &bytes);
    let (auditor, path) = (al.invite("auditor", "audit"), damage::largest(&cluster.data));
    auditor.audits("intact");
    let raws = ["append", "audit"].map(|role| Raw::new(&al, role));
    let id = |block: u64| damage::id(&path, block * SMALL_BLOCK);
    let forge = |block, code| {
        for raw in &raws {
            assert_eq!(raw.refusal(&Request::Restore, &raw.record(id(block), &[7; 4028])), Some(code));
        }
    };
    delete_all(&cluster.data, "iblt");
    damage::flip(&path, 3 * SMALL_BLOCK + 99);
    forge(2, Code::Invalid);
    forge(3, Code::Invalid);
    let mended = auditor.audits("repaired");
    assert!(number(&mended, "repaired_by_client") == 1 && mended["files"] == serde_json::json!([]));

    // Without the manifest nothing can vouch for a block, so only an owner's word counts.
    cluster.admin.ok("admin scrub --wait");
    cluster.kill();
    delete_all(&cluster.data.join("shards"), "redb");
    delete_all(&cluster.data, "iblt");
    damage::flip(&path, 3 * SMALL_BLOCK + 99);
    cluster.start();
    forge(3, Code::Denied);
    auditor.audits("damaged");
    al.audits("repaired");
    al.holds("f", &bytes);
}

#[test]
fn crafted_commits_cannot_make_a_prune_delete_what_its_policy_keeps() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let (precious, planned, name) =
        (noise(1, 3000), noise(2, 3000), |name: &str| name.as_bytes().to_vec().into());
    al.put("precious", &precious);
    al.put("dated", b"true");
    let raw = Raw::new(&al, "append");
    let file = |bytes: &[u8]| {
        Content::File(Root { link: Link::new(raw.name(bytes), bytes.len() as u64), height: 0 }, None)
    };

    // False places for a chunk that is stored, and for one that the owner is about to store.
    let junk = raw.upload(&[0; 3000]);
    let places = (0..12).flat_map(|n| {
        [&precious, &planned].map(|bytes| Op::Chunk(raw.name(bytes), (junk.batch, n, 2900, 3000)))
    });
    raw.commit(&places.chain([raw::put("bait", file(&planned))]).collect::<Vec<_>>(), &[junk]);
    assert!(al.names().contains(&"bait".to_owned()), "the crafted commits are well formed");
    al.put("planned", &planned);
    // Removals, a forged history, a name outside the tree, and an address that is none.
    raw.commit(&[raw::put("decoy", file(&precious)), Op::Remove(name("precious"))], &[]);
    raw.commit(&[Op::KeptVersion(name("precious"), (99, 0, None))], &[]);
    raw.commit(&[raw::put("../escape", file(&precious))], &[]);
    raw.send(
        &Request::Swap {
            head: raw.head(|head| (head.added, head.commit) = (raw.upload(b"x").into(), vec![1, 2, 3])),
            again: false,
        },
        &[],
    )
    .unwrap();
    // A version dated 1970, to make the one before it seem long replaced.
    raw.commit(&[raw::put("dated", file(&precious))], &[]);

    al.ok("prune --keep-within 1h");
    al.holds("dated --at 2", b"true");
    al.ok("prune --keep-last 1");
    for device in [al.invite("new", "read"), al.clone()] {
        assert_eq!(device.names(), ["bait", "dated", "planned", "precious"]);
        device.holds("precious", &precious);
        device.holds("planned", &planned);
    }
    al.audits("intact");

    // A block with a wrong tag fails every proof, and does not stop a prune from freeing space.
    let (batch, payload) = (raw.open(), [1, 0, 0, 0, 9]);
    raw.send(
        &Request::Write { batch, seal: Some(1) },
        &Record::assemble(batch.block(0), Default::default(), &payload),
    )
    .unwrap();
    raw.commit(
        &[Op::Chunk(raw.name(b"?"), (batch, 0, 1, 1)), raw::put("mistagged", file(b"?"))],
        &[batch.block(0)],
    );
    (3..5).for_each(|seed| _ = al.put("large", &noise(seed, 2 << 20)));
    assert!(number(&al.ok("prune --keep-last 1"), "bytes_freed") > 2 << 20);
    assert_eq!(column(&al.audits("rejected")["files"], "path"), ["mistagged"]);
    al.ok("rm mistagged");
    al.ok("prune --keep-last 1");
    al.audits("intact");

    // Nor can a link lead a get out of its destination.
    std::fs::create_dir(cluster.path("outside")).unwrap();
    raw.commit(
        &[
            raw::put("t/link", Content::Symlink(name("../outside"))),
            raw::put("t/link/planted", file(&precious)),
        ],
        &[],
    );
    assert!(al.run("get t out").exits(3).stderr.contains("planted"));
    assert_eq!(cluster.path("outside").read_dir().unwrap().count(), 0);
}

#[test]
fn a_revoked_key_stops_working_on_its_open_connection() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let own = al.ok("status")["key"].as_str().unwrap().to_owned();
    al.run(&format!("key revoke {own}")).fails(1, "last owner key");

    let (raw, writer) = (Raw::new(&al, "owner"), al.invite("writer", "append"));
    let key = writer.ok("status")["key"].as_str().unwrap().to_owned();
    let mut put = writer.start("put - f");
    put.feed(&noise(1, 20 << 20));
    assert_eq!(raw.refusal(&Request::Hello, &[]), None);
    al.ok(&format!("key revoke {key}"));
    al.ok(&format!("key revoke {}", raw.keys.device.key));

    assert_eq!(raw.refusal(&Request::Hello, &[]), Some(Code::Denied));
    put.finish().fails(1, "was revoked");
    al.named("again").run("init --recover writer.kit").fails(1, "was revoked");
    assert!(al.names().is_empty());
    assert_eq!(
        column(&al.ok("key list")["keys"], "revoked").iter().filter(|revoked| *revoked == "true").count(),
        2
    );
}

#[test]
fn absurd_requests_are_refused_and_the_node_goes_on() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("f", b"content");
    let raw = Raw::new(&al, "owner");
    let batch = raw.open();
    let endless: RangeTree = raw.chain().1.batches().map(|batch| batch.whole()).collect();
    let nowhere = RangeTree::from(surety_sketch::BatchId::from_bytes([0xff; 20]).whole());
    for (request, data) in [
        (Request::Read(endless.clone()), vec![]),
        (challenge(&nowhere), vec![]),
        (Request::Cells { ids: endless.clone(), cells: [u32::MAX].into(), from_blocks: true }, vec![]),
        (Request::Write { batch, seal: None }, vec![0xff; 5000]),
        (Request::Write { batch, seal: None }, raw.record(batch.block(u32::MAX - 1), b"x")),
        (Request::Write { batch, seal: Some(u32::MAX) }, vec![]),
        (Request::Restore, vec![1; 100]),
        (Request::Renew(vec![batch; 5000]), vec![]),
        (Request::Swap { head: raw.head(|head| head.added = nowhere.clone()), again: true }, vec![]),
    ] {
        assert!(raw.refusal(&request, &data).is_some(), "{}", request.kind());
    }
    raw.send(&challenge(&endless), &[]).unwrap();
    raw.send(&Request::Cells { ids: endless, cells: [1].into(), from_blocks: true }, &[]).unwrap();
    al.audits("intact");
}

#[test]
fn a_commit_of_a_later_release_is_named_and_only_an_owners_shuts_the_vault() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let raws = ["append", "owner"].map(|role| Raw::new(&al, role));
    for (raw, code) in raws.iter().zip([4, 1]) {
        let id = raw.upload(b"x");
        let head = raw.head(|head| (head.added, head.commit) = (id.into(), vec![3]));
        raw.send(&Request::Swap { head, again: false }, &[]).unwrap();
        assert!(al.run("ls").exits(code).stderr.contains("has format version 3"));
    }
}
