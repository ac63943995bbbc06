//! The parsers of commits and of exclude patterns, for the fuzzer.

use serde_bytes::ByteBuf;
use surety_flexlist::{Hash, Root};
use surety_sketch::BatchId;

use crate::files::excludes::Excludes;
use crate::index::op::{Action, Changes, Content, Entry, IndexOp, Location};
use crate::index::spool::Spool;

/// Reads `bytes` as a commit's body, and then as the ops in one segment.
pub fn commit(bytes: &[u8]) -> Option<()> {
    let read = |body: &[u8]| {
        let mut spool = Spool::<IndexOp>::new(&std::env::temp_dir());
        spool.extend(body).and_then(|()| spool.each(|op| (op.only_adds(), Ok(())).1)).ok()
    };
    let frame = zstd::bulk::compress(bytes, 1).ok()?;
    read(bytes).or_else(|| read(&[[(frame.len() as u32).to_le_bytes(); 2].as_flattened(), &frame].concat()))
}

/// Some that [`commit`] takes.
pub fn commits() -> Vec<Vec<u8>> {
    let batch = BatchId::from_bytes([1; 20]);
    let name = ByteBuf::from(*b"a/b");
    let ops = [
        IndexOp::Chunk(Hash([2; 32]), Location { batch, offset: 9, stored_bytes: 5, bytes: 7 }),
        IndexOp::Put(name.clone(), Entry::new(Content::File(Root::default(), Some([1, 2])))),
        IndexOp::Note(Action::Put, name, Changes::default()),
        IndexOp::KeptLoose(batch.blocks(1..4).into()),
    ];
    let mut spool = Spool::new(&std::env::temp_dir());
    let mut body = Vec::new();
    let whole = ops
        .iter()
        .try_for_each(|op| spool.push(op))
        .and_then(|()| spool.copy(1 << 20, |bytes| (body.extend(bytes), Ok(())).1));
    ops.iter().filter_map(|op| rmp_serde::to_vec(op).ok()).chain(whole.ok().map(|()| body)).collect()
}

/// Reads each line of `bytes` as an exclude pattern, and tries them on a path.
pub fn excludes(bytes: &[u8]) -> Option<()> {
    let patterns = Vec::from_iter(String::from_utf8_lossy(bytes).lines().map(str::to_owned));
    let mut excludes = Excludes::new(&patterns, "/no/such/source".as_ref()).ok()?;
    excludes.leave_out("a/b".as_ref(), true);
    excludes.warning();
    Some(())
}
