//! What a thief gets with a scope's key, with raw messages and with the cluster's help.

use surety_flexlist::{Link, Root};
use surety_proof::Seed;
use surety_protocol::peer::NodeId;
use surety_protocol::{Challenge, Code, Reply, Request};
use surety_sketch::{Epoch, RangeTree, Record, ScopeId};

use super::machine;
use crate::harness::files::{self, noise};
use crate::harness::raw::{self, Content, Op, Raw};
use crate::harness::{Cluster, SMALL, SMALL_BLOCK, damage, liar, number};

#[test]
fn the_node_refuses_a_scoped_key_every_message_about_other_blocks() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    al.put("notes", &noise(1, 50_000));
    let web = machine(&al, "web");
    al.invite("db", "append --only db --label db-server").put("db/dump", &noise(2, 50_000));
    web.put("web/page", &noise(3, 50_000));
    let [thief, db] = [&web, &al.named("db")].map(Raw::like);
    let (tip, live) = thief.chain();
    let requests = |ids: &RangeTree| {
        let seed = Seed([1; 32]);
        let challenge = Challenge {
            seed,
            ids: ids.clone(),
            repair: true,
            summaries: false,
            public_tag_bytes: None,
            turn: None,
        };
        [
            Request::Read(ids.clone()),
            Request::Missing(ids.clone()),
            Request::Deed(ids.clone()),
            Request::Exhibit { tip, seed, ids: ids.clone() },
            Request::Cells { ids: ids.clone(), cells: [0].into(), from_blocks: false },
            Request::Summaries { ids: ids.clone(), turn: 0 },
            Request::Challenge(challenge.clone()),
            Request::ChallengeCopy(NodeId(1), challenge.clone()),
            Request::Testify(tip, challenge),
        ]
    };
    let first_of = |scope: ScopeId| RangeTree::from_iter(live.ids().find(|id| id.batch.scope() == scope));
    let own = first_of(thief.keys.device.scope);
    requests(&own).iter().for_each(|request| assert_eq!(thief.refusal(request, &[]), None, "{request:?}"));
    for scope in [ScopeId::NONE, db.keys.device.scope] {
        let other = first_of(scope);
        let open = Request::OpenBatch { uuid: scope.stamp(Epoch::FIRST, [7; 16]), upkeep: false };
        for request in
            requests(&other).into_iter().chain(requests(&other.union(&own))).chain([open, Request::Scrub])
        {
            assert_eq!(thief.refusal(&request, &[]), Some(Code::Denied), "{request:?}");
        }
        let id = other.select(0).unwrap();
        assert_eq!(thief.refusal(&Request::Restore, &thief.record(id, b"forged")), Some(Code::Denied));
        let fresh = surety_sketch::BatchId { uuid: scope.stamp(Epoch::FIRST, [8; 16]), ..id.batch }.block(0);
        let head = thief.head(|head| (head.added, head.commit) = ([fresh].into_iter().collect(), vec![2]));
        assert!(
            thief.refusal(&Request::Commit { head, upkeep: false }, &thief.record(fresh, b"new")).is_some()
        );
    }
    let theirs = db.open();
    assert!(
        thief
            .refusal(&Request::Write { batch: theirs, seal: Some(1) }, &thief.record(theirs.block(0), b"x"))
            .is_some()
    );
    assert!(matches!(thief.send(&Request::Labels, &[]), Ok((Reply::Labels(labels), _)) if labels.is_empty()));
    assert_eq!(thief.chain().0, tip);
}

#[test]
fn a_commit_that_reaches_out_of_its_scope_or_into_one_is_passed_over_by_all() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let [web, db] = ["web", "db"].map(|name| machine(&al, name));
    db.put("db/dump", b"dump");
    al.put("notes", b"notes");
    let [thief, wide] = [Raw::like(&web), Raw::new(&al, "append")];
    let empty = |name| raw::put(name, Content::File(Root::default(), None));
    let elsewhere = wide.chain().1.ids().find(|id| id.batch.scope().is_none()).unwrap().batch;
    for op in [
        empty("db/dump"),
        empty("notes"),
        empty("web2"),
        empty("/hidden"),
        Op::Chunk(thief.name(b"x"), (elsewhere, 0, 1, 1)),
    ] {
        let mut ops = [op, empty("web/with-it")];
        if matches!(&ops[0], Op::Put(name, _) if name.starts_with(b"web2")) {
            ops.reverse();
        }
        thief.commit_in(2, &ops, &[]);
    }
    wide.commit_in(2, &[empty("db/dump")], &[]);
    thief.commit_in(2, &[empty("web/fair")], &[]);
    for _ in 0..2 {
        assert_eq!(al.names(), ["db/dump", "notes", "web/fair"]);
        assert_eq!(web.names(), ["web/fair"]);
        for device in [&al, &db] {
            device.holds("db/dump", b"dump");
        }
        al.holds("notes", b"notes");
        al.ok("prune --keep-last 1");
    }
}

#[test]
fn a_file_that_is_given_the_root_of_one_elsewhere_brings_nobody_its_bytes() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let web = machine(&al, "web");
    al.put("secret", b"password");
    let link = Link::new(Raw::new(&al, "read").name(b"password"), 8);
    Raw::like(&web).commit_in(2, &[raw::put("web/bait", Content::File(Root { link, height: 0 }, None))], &[]);
    for _ in 0..2 {
        for (device, line) in [
            (&web, "get web/bait -"),
            (&al, "get web/bait -"),
            (&al, "get web out --overwrite"),
            (&al, "splice web/bait --offset 1 --delete 1"),
        ] {
            let run = device.run(line).exits(4);
            assert!(run.stdout.is_ascii() && !run.text().contains("word"), "{line}");
        }
        assert!(!cluster.path("out/bait").exists());
        al.ok("prune --keep-last 1");
    }
    al.holds("secret", b"password");
}

#[test]
fn with_the_whole_data_folder_a_scoped_key_decrypts_no_other_name_or_byte() {
    let cluster = Cluster::new();
    let al = cluster.admin.tenant_with("al", SMALL, "--parity 20");
    let hidden = |seed| [noise(seed, 300_000), b"hush-byte".to_vec()].concat();
    al.write("hosts/web/page", &noise(1, 300_000));
    al.write("hosts/hush-db/dump", &hidden(2));
    al.write("hosts/hush-file", &hidden(3));
    al.ok("backup hosts --name hosts");
    let [web, db] = ["hosts/web", "hosts/hush-db"].map(|name| machine(&al, name));
    db.put("hosts/hush-db/more", &hidden(4));
    web.put("hosts/web/more", b"web-byte");
    al.ok("prune --keep-last 1");
    al.write("hosts/hush-new", &hidden(5));
    al.write("hosts/web/new", b"new");
    al.ok("backup hosts --name hosts");

    let thief = Raw::like(&web);
    let mut opened = Vec::new();
    for bytes in liar::hoard(&cluster.data, SMALL_BLOCK).values() {
        let record = Record::parse(&thief.keys.params, bytes).unwrap();
        let plain = thief.decrypt(&record);
        assert_eq!(plain.is_some(), record.id().batch.scope() == thief.keys.device.scope);
        let plain = plain.unwrap_or_default();
        // A commit of one block is a header and a frame.
        let frame = plain
            .get(4..8)
            .and_then(|length| plain.get(8..8 + u32::from_le_bytes(length.try_into().unwrap()) as usize));
        opened
            .extend(frame.and_then(|frame| zstd::bulk::decompress(frame, 1 << 20).ok()).unwrap_or_default());
        opened.extend(plain);
    }
    let has = |bytes: &[u8], text: &[u8]| bytes.windows(text.len()).any(|window| window == text);
    assert!(has(&opened, b"hosts/web/new") && has(&opened, b"web-byte") && !has(&opened, b"hush"));
    assert!((2..=5).all(|seed| !has(&opened, &hidden(seed)[5000..5016])));
    for path in [&cluster.data, &web.home]
        .into_iter()
        .flat_map(|root| files::under(root))
        .filter(|path| path.is_file())
    {
        let is_reserve = path.ends_with("reserve");
        assert!(is_reserve || !has(&std::fs::read(&path).unwrap_or_default(), b"hush"), "{path:?}");
    }

    files::copy(&cluster.data, &cluster.path("stolen"));
    for has_heads in [true, false] {
        let listed = al.ok("ls -r --from stolen --kit web.kit")["entries"].to_string();
        assert!(listed.contains("hosts/web/new") && !listed.contains("hush"), "{listed}");
        al.holds("hosts/web/page --from stolen --kit web.kit", &noise(1, 300_000));
        al.run("get hosts/hush-file - --from stolen --kit web.kit").fails(1, "outside this key's scope");
        if has_heads {
            al.shell("find stolen -type f ! -name '*.blk' -delete");
        }
    }
}

#[test]
fn a_revoked_scoped_key_reads_nothing_new_after_a_rotation_and_the_others_go_on() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let [thief, db] = ["web", "db"].map(|name| machine(&al, name));
    let drawer = al.invite("drawer", "read --only web");
    thief.put("web/old", &noise(1, 100_000));
    al.ok(&format!("key revoke {}", thief.ok("status")["key"].as_str().unwrap()));
    for epoch in 1..=3 {
        al.ok("key rotate");
        al.put(&format!("web/new{epoch}"), &noise(epoch + 1, 100_000));
    }
    db.put("db/dump", &noise(7, 100_000));
    let late = machine(&al, "late");
    late.put("late/file", b"late");
    drawer.holds("web/new1", &noise(2, 100_000));
    al.holds("web/new3 --from data --kit drawer.kit", &noise(4, 100_000));
    al.holds("web/old --at 3 --from data --kit web.kit", &noise(1, 100_000));
    assert!(al.run("get web/new1 - --from data --kit web.kit").exits(4).stdout.is_empty());

    assert_eq!(number(&al.ok("key rotate --repack"), "old_blocks"), 0);
    assert!(al.run("get web/old - --from data --kit web.kit").exits(4).stdout.is_empty());
    drawer.holds("web/old", &noise(1, 100_000));
    al.ok("key rotate");
    late.put("late/more", b"more");
    db.holds("db/dump", &noise(7, 100_000));
    for device in [&al, &db, &late] {
        device.audits("intact");
    }
}

#[test]
fn a_scopes_lost_commit_stops_no_restore_of_another_name() {
    let mut cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let (web, db) = (machine(&al, "web"), machine(&al, "db"));
    al.put("notes", b"notes");
    db.fed("backup - --name db/dump", b"dump");
    let before = damage::batches(&cluster.data);
    web.put("web/page", b"page");
    cluster.kill();
    damage::batches(&cluster.data)
        .iter()
        .filter(|path| !before.contains(path))
        .for_each(|path| files::remove(path));
    files::delete_all(&cluster.data, "iblt");
    cluster.start();
    al.holds("notes", b"notes");
    assert_eq!(al.run("restore db/dump -").exits(0).stdout, b"dump");
    al.run("get web/page -").exits(4);
}

#[test]
fn a_link_in_one_scope_does_not_become_the_link_of_another() {
    let cluster = Cluster::new();
    let al = cluster.tenant("al", SMALL);
    let [a, b] = ["all/a", "all/b"].map(|name| machine(&al, name));
    al.shell("mkdir src; ln -s here src/x; ln -P src/x src/y");
    b.ok("put src all/b");
    a.ok("put src all/a");
    al.ok("get all out");
    assert_eq!(al.shell("stat -c %h out/a/x out/b/x"), "2\n2\n");
}
