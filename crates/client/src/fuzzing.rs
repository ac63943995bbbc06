//! The parsers of commits and their pages, patterns, ACLs, lists of edits and the names of snapshots, for the fuzzer.

use serde_bytes::ByteBuf;
use surety_flexlist::{Hash, Root};
use surety_sketch::{BatchId, ScopeId};

use crate::files::acl::Acl;
use crate::files::excludes::Excludes;
use crate::heads::chain::Format;
use crate::heads::parts::Parts;
use crate::index::append::AppendRules;
use crate::index::extract::stays_within;
use crate::index::op::{Action, Changes, Content, Entry, IndexOp, Location};
use crate::index::paged::page::IndexPage;
use crate::index::spool::Spool;
use crate::keys::scopes::{Scope, Scopes};

/// Reads `bytes` as a commit's body, and then as the ops in one segment.
pub fn commit(bytes: &[u8]) -> Option<()> {
    let read = |body: &[u8]| {
        let mut spool = Spool::<IndexOp>::new(&std::env::temp_dir());
        let scopes = Scopes::default().with([example_scope()]);
        let mut rules = AppendRules::new(Format::Two);
        let judge = |op| {
            _ = rules.allow(&op) && stays_within(&scopes, ScopeId(1), &op);
            Ok(())
        };
        spool.extend(body).and_then(|()| spool.each(judge)).ok()
    };
    let frame = zstd::bulk::compress(bytes, 1).ok()?;
    read(bytes).or_else(|| read(&[[(frame.len() as u32).to_le_bytes(); 2].as_flattened(), &frame].concat()))
}

/// Some that [`commit`] takes.
pub fn commits() -> Vec<Vec<u8>> {
    let batch = BatchId::from_bytes([1; 20]);
    let name = ByteBuf::from(*b"a/b");
    let ops = [
        IndexOp::Chunk(Hash([2; 32]), Location { batch, offset: 9, stored_bytes: 5, bytes: 7, group: None }),
        IndexOp::Chunk(
            Hash([3; 32]),
            Location {
                batch,
                offset: 14,
                stored_bytes: 5,
                bytes: 7,
                group: Some(crate::index::op::Member { start: 2, group_bytes: 30 }),
            },
        ),
        IndexOp::Put(name.clone(), Entry::new(Content::File(Root::default(), Some([1, 2])))),
        IndexOp::Change(name.clone(), None, crate::index::op::Origin::Reinstated(1)),
        IndexOp::BeginSnapshot(name.clone()),
        IndexOp::Snapshot(Box::default()),
        IndexOp::Note(Action::Put, name, Changes::default()),
        IndexOp::KeptLoose(batch.blocks(1..4).into()),
        IndexOp::Enter(ScopeId(1)),
        IndexOp::Scope(example_scope()),
    ];
    let mut spool = Spool::new(&std::env::temp_dir());
    let mut body = Vec::new();
    let whole = ops.iter().try_for_each(|op| spool.push(op)).and_then(|()| {
        spool.copy(1 << 20, |bytes| {
            body.extend(bytes);
            Ok(())
        })
    });
    ops.iter().filter_map(|op| rmp_serde::to_vec(op).ok()).chain(whole.ok().map(|()| body)).collect()
}

fn example_scope() -> Scope {
    Scope { id: ScopeId(1), name: ByteBuf::from(*b"a"), is_ready: true }
}

/// Reads `bytes` as what a head holds of its commit.
pub fn commit_parts(bytes: &[u8]) -> Option<()> {
    Parts::of(bytes).map(|parts| drop(parts.to_bytes(Format::Two)))
}

/// One that [`commit_parts`] takes.
pub fn commits_parts() -> Vec<Vec<u8>> {
    let mut parts = Parts::default();
    parts.addresses = vec![(ScopeId::NONE, vec![1; 40].into()), (ScopeId(1), vec![2; 40].into())];
    vec![parts.to_bytes(Format::Two)]
}

/// Reads `bytes` as a stored page of a checkpoint, and then as what is in its frame.
pub fn page(bytes: &[u8]) -> Option<()> {
    let page = IndexPage::decompress(bytes)
        .or_else(|| IndexPage::decompress(&zstd::bulk::compress(bytes, 1).ok()?))?;
    for at in 0..page.len() {
        assert_eq!(page.count_before(|key| key < page.key(at)), at);
        page.child(at);
    }
    Some(())
}

/// Some that [`page`] takes.
pub fn pages() -> Vec<Vec<u8>> {
    vec![b"\x00\x02\x00\x01\x00\x00\x00va\x90\x02\x00\x00\x00\x00\x00vb".to_vec()]
}

/// Reads each line of `bytes` as an exclude pattern, and tries them on a path.
pub fn excludes(bytes: &[u8]) -> Option<()> {
    let patterns = Vec::from_iter(String::from_utf8_lossy(bytes).lines().map(str::to_owned));
    let mut excludes = Excludes::new(&patterns, "/no/such/source".as_ref()).ok()?;
    excludes.leave_out("a/b".as_ref(), true);
    excludes.warning();
    Some(())
}

/// Reads `bytes` as a POSIX ACL.
pub fn acl(bytes: &[u8]) -> Option<()> {
    let mut acl = Acl::parse(bytes)?;
    acl.mode_without(0o777);
    acl.to_text();
    acl.disown_group();
    Acl::parse(&acl.to_bytes()).map(drop)
}

/// Reads `bytes` as a period, and goes back by it.
pub fn period(bytes: &[u8]) -> Option<()> {
    let period: crate::Period = String::from_utf8_lossy(bytes).parse().ok()?;
    period.before(1_800_000_000, &jiff::tz::TimeZone::UTC);
    Some(())
}

/// Reads `bytes` as the name of a snapshot with its time.
pub fn snapshot_name(bytes: &[u8]) -> Option<()> {
    crate::SnapshotName::parse(bytes).ok().map(drop)
}

/// Reads `bytes` as a list of edits.
pub fn edits(bytes: &[u8]) -> Option<()> {
    crate::files::splice::parse_list(bytes).ok().map(drop)
}

/// An update proof that puts a byte into an empty file, under a name that is not the byte's.
pub fn update_proofs() -> Vec<Vec<u8>> {
    let parts = serde_json::json!({
        "edits": [[0, 0, [7]]], "pages": [], "old_chunks": [], "salts": [],
        "replaced": [[{ "start": 0, "end": 0 }, [{ "hash": vec![1; 32], "bytes": 1 }]]],
    });
    vec![[&b"surety-update\x01"[..], &surety_protocol::encode(&parts)].concat()]
}

/// The hidden name of a mark on a version.
pub fn mark(bytes: &[u8]) -> Option<()> {
    let (name, version, mark) = crate::index::marks::Mark::parse(bytes)?;
    assert_eq!(mark.name(name, version), bytes);
    Some(())
}
