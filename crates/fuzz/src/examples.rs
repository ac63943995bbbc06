//! Inputs that the parsers take.

use data_encoding::{BASE64, BASE64URL_NOPAD};
use surety_env::RealDisk;
use surety_flexlist::{Hash, Link, Root};
use surety_parity::{Level, Levels, Salt};
use surety_proof::{Digest, SecretKey, Seed};
use surety_protocol::admin::AdminRequest;
use surety_protocol::peer::{NodeId, PartitionId, PeerReply, PeerRequest, PeerTask, ReplicaOp};
use surety_protocol::{Answer, Challenge, Code, DeviceCert, Head, Reply, Request, Role, Tip, decode, encode};
use surety_sketch::{BatchId, Iblt, NodeKind, RangeTree, Record, Tag, TenantId};
use surety_store::NodeFile;

use crate::{PageMap, TOKEN_CHECKSUM_BYTES, TOKEN_LENGTH_BYTES, params};

fn batch(number: u8) -> BatchId {
    BatchId::from_bytes([number; 20])
}

pub(crate) fn ids() -> RangeTree {
    [batch(1).blocks(0..300), batch(1).blocks(400..401), batch(2).blocks(0..96)].into_iter().collect()
}

/// A file that the first release wrote.
fn released(name: &str) -> String {
    let path = format!("{}/../../tests/releases/1/{name}", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_to_string(path).expect("the checkout has the first release's files")
}

pub(crate) fn unarmoured(name: &str) -> Vec<u8> {
    let letters = String::from_iter(released(name).lines().skip(1).filter(|line| *line != "end"));
    BASE64.decode(letters.as_bytes()).expect("it is base64")
}

pub(crate) fn kits() -> Vec<Vec<u8>> {
    let unwrap = |name| {
        let token = BASE64URL_NOPAD.decode(released(name).trim().splitn(3, '-').last()?.as_bytes()).ok()?;
        Some(token[TOKEN_LENGTH_BYTES..token.len() - TOKEN_CHECKSUM_BYTES].to_vec())
    };
    ["kit", "sealed-kit", "invite"].into_iter().filter_map(unwrap).collect()
}

pub(crate) fn messages() -> Vec<Vec<u8>> {
    let key = SecretKey([1; 32]);
    let tenant = TenantId([2; 16]);
    let head = Head {
        tenant,
        previous: Tip::default(),
        time: 1,
        checkpoint: true,
        added: ids(),
        removed: RangeTree::new(),
        live_root: Digest::of_ranges(&ids()),
        commit: vec![1; 9],
        parity: vec![1; 9],
        ancestors: vec![1; 8],
    };
    let challenge = Challenge {
        seed: Seed([3; 32]),
        ids: ids(),
        repair: true,
        summaries: true,
        public_tag_bytes: Some(320),
        turn: None,
    };
    let task = PeerTask::Replica(
        PartitionId { tenant, params: params(), shard: batch(1).shard },
        ReplicaOp::Prove(challenge.clone()),
    );
    let requests = [
        Request::Swap {
            head: head.sign(&key, &DeviceCert::new(&key, tenant, key.public(), Role::Owner)),
            again: false,
        },
        Request::Write { batch: batch(1), seal: Some(3) },
        Request::SealLazily { batch: batch(1), blocks: 3 },
        Request::Summaries { ids: ids(), turn: 1 },
        Request::Cells { ids: ids(), cells: params().all_cells(), from_blocks: false },
        Request::Admin(AdminRequest::AddTenant { name: "al".into(), params: params(), quota_bytes: Some(9) }),
        Request::Admin(AdminRequest::Inspect(tenant, Box::new(Request::Testify(Tip::default(), challenge)))),
        Request::Peer(Box::new(PeerRequest { to: NodeId(1), epoch: 1, task })),
    ];
    let replies = [
        Reply::Answer(Answer {
            lost: ids(),
            summaries: Iblt::new(&params()).summaries(),
            ..Answer::default()
        }),
        Reply::Refused(Code::Quota.because("no")),
        Reply::Peer(PeerReply::Holdings { readable: ids(), deleted: ids(), next: None }),
    ];
    requests.iter().map(encode).chain(replies.iter().map(encode)).collect()
}

fn record(index: u32, bytes: usize) -> Vec<u8> {
    Record::assemble(
        batch(1).block(index),
        Tag([4; 16]),
        &[&(bytes as u32 - 4).to_le_bytes()[..], &vec![5; bytes - 4]].concat(),
    )
}

pub(crate) fn records() -> Vec<Vec<u8>> {
    vec![record(0, 30), [record(0, params().payload_bytes()), record(1, 30)].concat()]
}

pub(crate) fn tables() -> Vec<Vec<u8>> {
    let mut table = Iblt::new(&params());
    let dir = tempfile::tempdir().expect("there is a temporary folder");
    table.update(batch(1).block(0), Tag([4; 16]), &[5; 30]);
    let path = dir.path().join("table");
    let file_of = |covered: RangeTree| {
        NodeFile::create(&RealDisk, &path, NodeKind::Leaf, &covered, &table).expect("the table is written");
        std::fs::read(&path).expect("the table is there")
    };
    // The table of a single block is stored in another form, as a list.
    vec![file_of(ids()), file_of(batch(1).block(0).into())]
}

pub(crate) fn notes() -> Vec<Vec<u8>> {
    let level = Level {
        salt: Salt([6; 16]),
        percent: 25,
        data: batch(1).blocks(0..300).into(),
        short: [(299, 7)].into(),
        parity: vec![batch(2).blocks(0..96).into()],
        checks: Vec::from_iter([[0xc4, 4, 1, 2, 3, 4]; 3].iter().filter_map(|check| decode(check))),
    };
    let mut levels = Levels::default();
    levels.percent = 25;
    levels.exposed = batch(2).blocks(0..32).into();
    levels.dropped = batch(1).blocks(3..9).into();
    levels.add(level, &mut RangeTree::new());
    levels.give_notice(surety_parity::Notice { level: Salt([6; 16]), id: 1 });
    vec![encode(&levels.note_since(&Levels::default()))]
}

pub(crate) fn cache() -> Option<Vec<u8>> {
    let dir = tempfile::tempdir().ok()?;
    let path = dir.path().join("cache.redb");
    surety_disk::Db::create(&surety_env::RealDisk, &path, crate::CACHE.format).ok()?;
    let db =
        surety_disk::Db::open_checked(std::sync::Arc::new(surety_env::RealDisk), path.clone(), crate::CACHE)
            .ok()?;
    db.write(|writer| (0..2000u32).try_for_each(|row| writer.put(format!("k{row}").as_bytes(), &row)))
        .ok()?;
    drop(db);
    Some([std::fs::read(&path).ok()?, std::fs::read(path.with_extension("sums")).ok()?].concat())
}

pub(crate) fn pages() -> Vec<Vec<u8>> {
    let example = |leaves: u8| {
        let (root, pages) = Root::build((1..=leaves).map(|at| Link::new(Hash([at; 32]), at.into()))).ok()?;
        let page_map = PageMap(pages.iter().map(|page| (page.link().hash, page.clone())).collect());
        Some(encode(&(pages, root.prove(std::slice::from_ref(&(1..3)), &page_map).ok()?)))
    };
    [2, 9].into_iter().filter_map(example).collect()
}

pub(crate) fn signed_requests() -> Vec<Vec<u8>> {
    let (credential, time) = ("key/19700101/US/s3/aws4_request", "19700101T000000Z");
    let in_header = format!(
        "/b/k?a=b\nhost:h\nx-amz-date:{time}\nx-amz-content-sha256:UNSIGNED-PAYLOAD\n\
         authorization:AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders=host;x-amz-date, Signature=00"
    );
    let in_url = format!(
        "/b/k?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={credential}&X-Amz-Date={time}&X-Amz-Expires=9\
         &X-Amz-SignedHeaders=host&X-Amz-Signature=00\nhost:h"
    );
    vec![in_header.into(), in_url.into()]
}

pub(crate) fn lifecycles() -> Vec<Vec<u8>> {
    let rules = [
        "<Prefix>a</Prefix><Expiration><Date>2030-01-01T00:00:00Z</Date></Expiration>",
        "<Filter><ObjectSizeLessThan>99</ObjectSizeLessThan></Filter><Expiration><Days>3</Days></Expiration>",
    ];
    let whole = |rule| {
        format!(
            "<LifecycleConfiguration><Rule><Status>Enabled</Status>{rule}</Rule></LifecycleConfiguration>"
        )
    };
    rules.map(|rule| whole(rule).into()).into()
}
