//! Each parser as a function of bytes, with examples to start from. `ops/fuzz` runs them.
//!
//! Anyone can compute a checksum, so the targets correct those in their input before they parse it. Otherwise
//! the fuzzer would never get past them. For the same reason, every signature passes under the fuzzer.

mod examples;

use std::collections::HashMap;
use std::sync::Arc;

use data_encoding::{BASE64, BASE64URL_NOPAD};
use surety_client::{ChangeList, Invite, Kit, RangeProof, Receipt, UpdateProof};
use surety_disk::sealed::Format;
use surety_disk::{Db, DbOptions, Rows};
use surety_env::{Access, RealDisk};
use surety_escrow::Escrow;
use surety_flexlist::{Hash, ListError, Page, Pages, Proof, Root};
use surety_parity::{Levels, Note, Stripes};
use surety_protocol::{Reply, Request, SignedHead, decode, encode};
use surety_sketch::hash::xxh3_128;
use surety_sketch::{Iblt, Params, RangeTree, Record, Records, TenantId, VerifyLevel};
use surety_store::{NodeFile, Shard};

/// One format.
pub struct Parser {
    /// What `ops/fuzz` calls it.
    pub name: &'static str,
    /// Reads bytes and uses the result. `None` if they are refused.
    pub parse: fn(&[u8]) -> Option<()>,
    /// Inputs that `parse` accepts, for the fuzzer to start from.
    pub examples: fn() -> Vec<Vec<u8>>,
}

/// Every format that is fuzzed.
pub const PARSERS: [Parser; 29] = [
    Parser { name: "messages", parse: message, examples: examples::messages },
    Parser { name: "ranges", parse: ranges, examples: || vec![examples::ids().to_bytes()] },
    Parser { name: "records", parse: records, examples: examples::records },
    Parser { name: "batches", parse: batches, examples: examples::records },
    Parser { name: "tables", parse: table, examples: examples::tables },
    Parser {
        name: "commits",
        parse: surety_client::fuzzing::commit,
        examples: surety_client::fuzzing::commits,
    },
    Parser {
        name: "commit-parts",
        parse: surety_client::fuzzing::commit_parts,
        examples: surety_client::fuzzing::commits_parts,
    },
    Parser {
        name: "index-pages",
        parse: surety_client::fuzzing::page,
        examples: surety_client::fuzzing::pages,
    },
    Parser {
        name: "marks",
        parse: surety_client::fuzzing::mark,
        examples: || vec![format!("/.marks/a/b\x01{:016x}\x01lock-{:016x}-x", 7, 9).into_bytes()],
    },
    Parser { name: "caches", parse: cache, examples: || Vec::from_iter(examples::cache()) },
    Parser {
        name: "excludes",
        parse: surety_client::fuzzing::excludes,
        examples: || vec![b"./{a,bcdefgh}/**".to_vec()],
    },
    Parser {
        name: "logs",
        parse: log,
        examples: || vec![[LOG.seal(&vec![1u8; 99]), LOG.seal(&vec![2u8])].concat()],
    },
    Parser {
        name: "acls",
        parse: surety_client::fuzzing::acl,
        examples: || vec![[[2, 0, 0, 0], [1, 0, 6, 0], [255; 4], [2, 0, 4, 0], [7, 0, 0, 0]].concat()],
    },
    Parser {
        name: "snapshots",
        parse: surety_client::fuzzing::snapshot_name,
        examples: || vec![b"web/etc@2026-03-01T12:00:00+01:00:a".to_vec()],
    },
    Parser {
        name: "periods",
        parse: surety_client::fuzzing::period,
        examples: || vec![b"2y5m7d3h".to_vec()],
    },
    Parser {
        name: "changes",
        parse: |bytes| ChangeList::from_qemu_map(bytes).ok().map(drop),
        examples: || {
            vec![br#"[{"start":0,"length":9,"depth":1},{"start":9,"length":1,"data":false}]"#.to_vec()]
        },
    },
    Parser {
        name: "edits",
        parse: surety_client::fuzzing::edits,
        examples: || vec![b"# a\n500 2 file\n9 1".to_vec()],
    },
    Parser { name: "updates", parse: update_proof, examples: surety_client::fuzzing::update_proofs },
    Parser { name: "buckets", parse: bucket_url, examples: || vec![b"s3://b/p/".to_vec()] },
    Parser {
        name: "objects",
        parse: object_name,
        examples: || ["1f.0-64", "2.7_0d81"].map(|end| format!("{:032x}.{end}.blk", 9).into_bytes()).into(),
    },
    Parser {
        name: "s3-chunks",
        parse: surety_s3::fuzzing::chunks,
        examples: || vec![b"3;chunk-signature=0\r\nabc\r\n0\r\nx-sum:7\r\n\r\n".to_vec()],
    },
    Parser {
        name: "s3-signatures",
        parse: surety_s3::fuzzing::signature,
        examples: examples::signed_requests,
    },
    Parser { name: "s3-lifecycles", parse: surety_s3::fuzzing::lifecycle, examples: examples::lifecycles },
    Parser {
        name: "s3-attributes",
        parse: surety_s3::fuzzing::attribute,
        examples: || ["12=unset 40=suspended", "5*2 1*1", "GOVERNANCE 3 days"].map(Vec::from).into(),
    },
    Parser { name: "levels", parse: levels, examples: examples::notes },
    Parser { name: "pages", parse: pages, examples: examples::pages },
    Parser { name: "kits", parse: kit, examples: examples::kits },
    Parser { name: "receipts", parse: receipt, examples: || vec![examples::unarmoured("receipt")] },
    Parser { name: "transcripts", parse: transcript, examples: || vec![examples::unarmoured("transcript")] },
];

/// A token starts with its whole length and ends with a checksum. See `surety_protocol::token`.
const TOKEN_LENGTH_BYTES: usize = 3;
const TOKEN_CHECKSUM_BYTES: usize = 8;

/// A sealed value is: magic 8 | version 2 | length 4 | body | checksum 16. See `surety_disk::sealed`.
const SEALED_LENGTH_AT: usize = 10;
const SEALED_BODY_AT: usize = 14;
const SEALED_CHECKSUM_BYTES: usize = 16;

fn params() -> Params {
    Params::new(1024, 4, 64, 7).expect("they are within the limits")
}

fn message(bytes: &[u8]) -> Option<()> {
    let check = |signed: &SignedHead| {
        let head = signed.verify(&signed.signer.key, signed.unverified().ok()?.tenant).ok()?;
        let mut live = examples::ids();
        head.apply(&mut live);
        head.check_root(&live).ok()
    };
    match (decode::<Request>(bytes), decode::<Reply>(bytes)) {
        (Some(Request::Swap { head, .. } | Request::Commit { head, .. }), _) => _ = check(&head),
        (Some(request), _) => assert!(decode::<Request>(&encode(&request)).is_some()),
        (_, reply) => assert!(decode::<Reply>(&encode(&reply?)).is_some()),
    }
    Some(())
}

fn bucket_url(bytes: &[u8]) -> Option<()> {
    let url: surety_bucket::BucketUrl = str::from_utf8(bytes).ok()?.parse().ok()?;
    assert_eq!(url.to_string().parse().ok(), Some(url));
    Some(())
}

fn object_name(bytes: &[u8]) -> Option<()> {
    let name = surety_store::ObjectName::parse(str::from_utf8(bytes).ok()?)?;
    assert_eq!(name.to_string().as_bytes(), bytes);
    Some(())
}

fn update_proof(bytes: &[u8]) -> Option<()> {
    let proof = UpdateProof::from_bytes(bytes).ok()??;
    for length in [0, 1000] {
        let _ = proof.verify(&format!("{}-0-{length}", "0".repeat(64)).parse().ok()?);
    }
    Some(())
}

fn ranges(bytes: &[u8]) -> Option<()> {
    let (ids, other) = (RangeTree::from_bytes(bytes).ok()?, examples::ids());
    assert_eq!(RangeTree::from_bytes(&ids.to_bytes()).ok(), Some(ids.clone()));
    assert_eq!(ids.difference(&other).len() + ids.intersection(&other).len(), ids.len());
    assert_eq!(ids.slice(0..ids.len() / 2).len(), ids.len() / 2);
    Some(())
}

fn with_record_checksums(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for (checksum, rest) in bytes.chunks_mut(params().block_bytes()).filter_map(<[u8]>::split_first_chunk_mut)
    {
        *checksum = xxh3_128(rest).to_le_bytes();
    }
    bytes
}

/// What comes with a commit goes into a shard's log, and must be there when that is opened again.
fn batches(bytes: &[u8]) -> Option<()> {
    let bytes = with_record_checksums(bytes);
    let shard = Record::parse(&params(), &bytes).ok()?.id().batch.shard;
    let dir = tempfile::tempdir().ok()?;
    Shard::create(&RealDisk, dir.path()).ok()?;
    let open = || {
        Shard::open(Arc::new(RealDisk), dir.path(), shard, Default::default())
            .ok()?
            .partition(TenantId([1; 16]), params())
            .ok()
    };
    open()?.append(&bytes, 0).ok()?;
    let partition = open()?;
    assert!(partition.read(&partition.holdings().0, VerifyLevel::Manifest).ok()?.0 == bytes);
    Some(())
}

fn records(bytes: &[u8]) -> Option<()> {
    let params = params();
    Record::payload_at(&params, bytes);
    let bytes = with_record_checksums(bytes);
    let mut table = Iblt::new(&params);
    for record in Records::new(&params, &bytes) {
        let record = record.ok()?;
        table.update(record.id(), record.tag(), record.payload());
    }
    table.peel_ids();
    Some(())
}

/// Corrects the checksum of each sealed value of an `.iblt` file that starts at a block's boundary.
fn with_table_checksums(bytes: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for at in (0..bytes.len()).step_by(params().block_bytes()) {
        let length = bytes
            .get(at + SEALED_LENGTH_AT..at + SEALED_BODY_AT)
            .filter(|_| bytes[at..].starts_with(b"SuretyI"));
        let Some(length) = length.and_then(|length| length.try_into().ok()).map(u32::from_le_bytes) else {
            continue;
        };
        let end = at + SEALED_BODY_AT + length as usize + SEALED_CHECKSUM_BYTES;
        if let Some((sealed, checksum)) = bytes.get_mut(at..end).and_then(<[u8]>::split_last_chunk_mut) {
            *checksum = xxh3_128(sealed).to_le_bytes();
        }
    }
    bytes
}

fn table(bytes: &[u8]) -> Option<()> {
    let params = params();
    let file = tempfile::NamedTempFile::new().ok()?;
    std::fs::write(&file, with_table_checksums(bytes)).ok()?;
    let cells = NodeFile::open(&RealDisk, file.path(), &params, Access::Update).ok()?;
    let mut table = Iblt::new(&params);
    cells.read_into(&params.all_cells(), &mut table).ok()?;
    table.peel_ids();
    cells.update(&RealDisk, &examples::ids(), &table).ok().map(drop)
}

const CACHE: DbOptions =
    DbOptions { format: Format { magic: *b"SuretyCC", version: 1 }, cache_bytes: 1 << 20, verify: false };

/// The input's whole pages of 4 KiB become the database, and what is left over the file of its checksums.
fn cache(bytes: &[u8]) -> Option<()> {
    let dir = tempfile::tempdir().ok()?;
    let (pages, checksums) = bytes.as_chunks::<4096>();
    let path = dir.path().join("cache.redb");
    std::fs::write(&path, pages.as_flattened()).ok()?;
    std::fs::write(path.with_extension("sums"), checksums).ok()?;
    // The fuzzer's own hook would abort on a panic of redb's that the database turns into an error.
    static QUIET: std::sync::Once = std::sync::Once::new();
    QUIET.call_once(surety_disk::quiet_caught_panics);
    let rows = Db::open_checked(Arc::new(RealDisk), path, CACHE).ok()?.snapshot().ok()?;
    rows.scan::<u32>(b"k").try_for_each(|row| row.map(drop)).ok()
}

const LOG: Format = Format { magic: *b"SuretyHL", version: 1 };

fn log(bytes: &[u8]) -> Option<()> {
    let file = tempfile::NamedTempFile::new().ok()?;
    std::fs::write(&file, bytes).ok()?;
    let mut entries =
        surety_disk::LogReader::<Vec<u8>>::open(&RealDisk, file.path(), LOG, Access::Uncached).ok()?;
    entries.try_for_each(|entry| entry.map(drop)).ok()?;
    assert_eq!(entries.offset(), bytes.len() as u64);
    Some(())
}

fn levels(bytes: &[u8]) -> Option<()> {
    let note = decode::<Note>(bytes)?;
    let mut live = examples::ids();
    let mut levels = Levels::default();
    note.parity();
    levels.apply(note, &live, params().block_bytes());
    for level in levels.all() {
        let rows = level.rows();
        let stripes = Stripes::new(&[0; 32], level.salt, level.shape());
        assert!(stripes.places(0).all(|place| place < rows.len()));
        levels.secret_part(level).map(|(shape, secret)| surety_parity::samples(shape, secret.len()));
    }
    let held = levels.all().first()?.data.clone();
    levels.drop_blocks(&held, &mut live);
    Some(())
}

struct PageMap(HashMap<Hash, Page>);

impl Pages for PageMap {
    type Error = ListError;

    fn page(&self, hash: &Hash) -> Result<Page, ListError> {
        self.0.get(hash).cloned().ok_or(ListError::BadPage)
    }
}

fn pages(bytes: &[u8]) -> Option<()> {
    let (pages, proof): (Vec<Page>, Proof) = decode(bytes)?;
    let root = pages.last().map(|page| Root { link: page.link(), height: page.height() })?;
    let text =
        format!("{}-{}-{}", data_encoding::HEXLOWER.encode(&root.link.hash.0), root.height, root.bytes());
    let _ = proof.verify(&root);
    let _ = RangeProof::from_bytes(bytes).map(|proof| proof.verify(&text.parse()?, 0, bytes));
    let page_map = PageMap(pages.into_iter().map(|page| (page.link().hash, page)).collect());
    let range = 0..root.bytes().min(5000);
    root.leaves(range.clone(), &page_map).collect::<Result<Vec<_>, _>>().ok()?;
    root.prove(&[range], &page_map).ok()?.verify(&root).ok().map(drop)
}

fn kit(bytes: &[u8]) -> Option<()> {
    let _ = Kit::parse(&surety_text::decode_saved(bytes));
    let length = (TOKEN_LENGTH_BYTES + bytes.len() + TOKEN_CHECKSUM_BYTES) as u32;
    let mut token = [&length.to_le_bytes()[..TOKEN_LENGTH_BYTES], bytes].concat();
    token.extend(&blake3::hash(&token).as_bytes()[..TOKEN_CHECKSUM_BYTES]);
    let letters = BASE64URL_NOPAD.encode(&token);
    let invite = Invite::parse(&format!("surety-invite-{letters}")).map(drop);
    Kit::parse(&format!("surety-kit-{letters}"))
        .map(|kit| _ = (kit.key_name(), kit.to_text()))
        .or(invite)
        .ok()
}

fn receipt(bytes: &[u8]) -> Option<()> {
    Receipt::parse(&format!("surety-receipt 1\n{}\nend", BASE64.encode(bytes))).ok()?.verify().ok().map(drop)
}

fn transcript(bytes: &[u8]) -> Option<()> {
    let _ = (surety_escrow::read_transaction(bytes), surety_escrow::read_psbt(bytes));
    let escrow = Escrow::read(format!("surety-escrow 1\n{}\nend", BASE64.encode(bytes)).as_bytes()).ok()?;
    [0, u64::MAX].into_iter().for_each(|now| _ = escrow.status(now, false));
    Some(())
}
