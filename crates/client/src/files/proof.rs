//! Proofs that given bytes belong to a version of a file.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_flexlist::{Link, Proof};
use surety_protocol::{decode, encode};

use super::reader::read_range;
use crate::Root;
use crate::error::{ErrorKind, Result};
use crate::index::reader::Index;
use crate::keys::cipher::salted_name;
use crate::keys::kit::Secret;
use crate::session::Session;

const VERSION: u8 = 1;
/// A proof holds its chunks, and is held in memory.
pub(super) const PROOF_BYTES_MAX: u64 = 256 << 20;

/// Shows what a file with a given [`Root`] has in some ranges. Checking it takes no key.
///
/// It holds the whole chunks that those ranges touch, so it also reveals up to 1 MiB on either side.
#[derive(Clone)]
pub struct RangeProof(Parts);

#[derive(Clone, Serialize, Deserialize)]
struct Parts {
    list: Proof,
    /// For each leaf that is not a hole: the salt of its name, and its bytes.
    chunks: Vec<(Secret, ByteBuf)>,
}

impl std::fmt::Debug for RangeProof {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RangeProof").finish_non_exhaustive()
    }
}

impl RangeProof {
    /// Checks that the file with this root has `bytes` at `offset`.
    pub fn verify(&self, root: &Root, offset: u64, bytes: &[u8]) -> Result<()> {
        let rejected = || {
            ErrorKind::Rejected.because("the proof does not show these bytes at this place of this file; check the root and the offset")
        };
        let mut chunks = self.0.chunks.iter();
        let mut rest = bytes;
        let mut offset = offset;
        for (start, leaf) in self.0.list.verify(&root.0)? {
            let chunk = if leaf.is_hole() { None } else { Some(chunks.next().ok_or_else(rejected)?) };
            if rest.is_empty() || !(start..start + leaf.bytes).contains(&offset) {
                continue;
            }
            let (claimed, after) =
                rest.split_at((start + leaf.bytes - offset).min(rest.len() as u64) as usize);
            let holds = chunk.map_or(claimed.iter().all(|byte| *byte == 0), |(salt, chunk)| {
                leaf_in(&leaf, salt, chunk)
                    .is_some_and(|bytes| bytes[(offset - start) as usize..].starts_with(claimed))
            });
            holds.then_some(()).ok_or_else(rejected)?;
            rest = after;
            offset += claimed.len() as u64;
        }
        (rest.is_empty() && offset <= root.bytes()).then_some(()).ok_or_else(rejected)
    }

    /// Checks all of it against `root`. Returns the ranges of the file that it shows, in order.
    pub fn ranges(&self, root: &Root) -> Result<Vec<Range<u64>>> {
        let rejected = || {
            ErrorKind::Rejected.because(
                "the proof is not of the file with this root; check the root, or get the proof again",
            )
        };
        let mut chunks = self.0.chunks.iter();
        let show = |(start, leaf): (u64, Link)| {
            let holds = leaf.is_hole()
                || chunks.next().is_some_and(|(salt, chunk)| leaf_in(&leaf, salt, chunk).is_some());
            holds.then_some(start..start + leaf.bytes).ok_or_else(rejected)
        };
        self.0.list.verify(&root.0).map_err(|_| rejected())?.into_iter().map(show).collect()
    }

    /// The proof as bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        [vec![VERSION], encode(&self.0)].concat()
    }

    /// The inverse of [`Self::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        decode(require_version(bytes, VERSION)?).map(Self).ok_or_else(not_a_proof)
    }
}

fn not_a_proof() -> crate::Error {
    ErrorKind::Rejected
        .because("these bytes are not a proof; check that the file is the right one, and whole")
}

/// What follows the first byte, if that is `version`. A printable byte starts some other kind of file.
pub(super) fn require_version(bytes: &[u8], version: u8) -> Result<&[u8]> {
    match bytes {
        [found, ..] if (version + 1..b' ').contains(found) => {
            let cause = format!("has format version {found} and this release reads up to {version}");
            ErrorKind::Failed.fail(format!("the proof {cause}; upgrade Surety"))
        }
        _ => bytes.strip_prefix(&[version]).ok_or_else(not_a_proof),
    }
}

pub(super) fn salted_chunk_name(salt: &Secret, chunk: &[u8]) -> Link {
    Link::new(salted_name(&salt.0, &blake3::hash(chunk)), chunk.len() as u64)
}

/// The bytes of `leaf`, if `chunk` is the one that it names.
fn leaf_in<'a>(leaf: &Link, salt: &Secret, chunk: &'a [u8]) -> Option<&'a [u8]> {
    let (whole, own) = leaf.in_chunk();
    chunk.get(own.start as usize..own.end as usize).filter(|_| salted_chunk_name(salt, chunk) == whole)
}

pub(super) fn read_chunk(session: &Session, index: &Index, link: Link) -> Result<Vec<u8>> {
    read_range(session, index, &surety_flexlist::Root { link, height: 0 }, 0..link.bytes)
}

pub(crate) fn prove(
    session: &Session,
    name: &[u8],
    at: Option<u64>,
    ranges: &[Range<u64>],
) -> Result<(Root, RangeProof)> {
    let index = session.indexer.catch_up()?.for_file(name);
    let (seen, root) = index.file(name, index.commit(at)?)?;
    if at.is_none() {
        index.require_known(&seen.name, seen.commit)?;
    }
    let too_large = || ErrorKind::Invalid.fail("the proof would be over 256 MiB; prove fewer bytes at once");
    let bytes_in = |range: &Range<u64>| range.end.min(root.bytes()).saturating_sub(range.start);
    if ranges.iter().map(bytes_in).fold(0, u64::saturating_add) > PROOF_BYTES_MAX {
        return too_large();
    }
    let list = root.prove(ranges, &index)?;
    let mut leaves = list.verify(&root)?;
    leaves.retain(|(_, leaf)| !leaf.is_hole());
    if leaves.iter().map(|(_, leaf)| leaf.in_chunk().0.bytes).sum::<u64>() > PROOF_BYTES_MAX {
        return too_large();
    }
    let chunk = |(_, leaf): (u64, Link)| {
        let bytes = read_chunk(session, &index, leaf.in_chunk().0)?;
        Ok((Secret(session.keyring.cipher_of(index.within)?.salt(&blake3::hash(&bytes))), bytes.into()))
    };
    Ok((
        Root(root),
        RangeProof(Parts { list, chunks: leaves.into_iter().map(chunk).collect::<Result<_>>()? }),
    ))
}
