//! The proof of a multi-update, after *FlexDPDP*: a file with one root becomes, by some edits, a file with another.
//!
//! It has the old pages on the paths to the edits, and the leaves that take the place of those around them. The
//! verifier makes the same edit to the list, and gets the new root. It also has the old chunks that an edit cuts
//! through, from which the verifier works out what the new leaves must hold.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_flexlist::{Hash, Link, Page, Pages};
use surety_protocol::{decode, encode};

use super::proof::{PROOF_BYTES_MAX, read_chunk, require_version, salted_chunk_name};
use super::splice::{Edit, Spliced};
use crate::Root;
use crate::blocks::CHUNK_BYTES_MAX;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::kit::Secret;
use crate::session::Session;

const MAGIC: &[u8] = b"surety-update";
const VERSION: u8 = 1;
/// A page can be reached in many ways, so a short proof could otherwise take for ever.
const OPENINGS_MAX: usize = 100_000;
/// Bounds the work of checking one proof, which can name one chunk many times. Old and new leaves both count.
const REPLAY_BYTES_MAX: u64 = 4 * PROOF_BYTES_MAX;
/// What each old leaf counts for on top of its bytes, so that holes and tiny leaves are bounded too.
const LEAF_COST_BYTES: u64 = 256;

/// Shows that some edits turn the file with one [`Root`] into the file with another. Checking it takes no key.
///
/// It holds the edits and the chunks around them, so it also reveals a few MiB of the file beside each.
#[derive(Clone)]
pub struct UpdateProof(Parts);

#[derive(Clone, Serialize, Deserialize)]
struct Parts {
    /// Offset, bytes deleted and bytes inserted, in order.
    edits: Vec<(u64, u64, ByteBuf)>,
    /// Runs of old leaves, and the leaves in their place.
    replaced: Vec<(Range<u64>, Vec<Link>)>,
    pages: Vec<Page>,
    /// Each with the salt of its name.
    old_chunks: Vec<(Secret, ByteBuf)>,
    /// For each new leaf that is not a hole.
    salts: Vec<Secret>,
}

fn rejected() -> Error {
    ErrorKind::Rejected
        .because("the proof does not show an update of the file with this root; check the root, or get the proof again")
}

/// A stretch of a file's content.
enum Span {
    Data(Bytes),
    /// This many zeros. A hole can be of any length, so they are never held in memory.
    Zeros(u64),
}

impl Span {
    fn bytes(&self) -> u64 {
        match self {
            Self::Data(data) => data.len() as u64,
            Self::Zeros(bytes) => *bytes,
        }
    }

    /// Takes off its first `bytes`, which it must have.
    fn split_to(&mut self, bytes: u64) -> Self {
        match self {
            Self::Data(data) => Self::Data(data.split_to(bytes as usize)),
            Self::Zeros(left) => {
                *left -= bytes;
                Self::Zeros(bytes)
            }
        }
    }
}

/// What a run of new leaves must hold.
#[derive(Default)]
struct Expected(VecDeque<Span>);

impl Expected {
    /// Takes off the next `bytes`, and shows them to `visit`. The proof is rejected if there are fewer.
    fn take(&mut self, mut bytes: u64, mut visit: impl FnMut(Span)) -> Result<()> {
        while bytes > 0 {
            let mut span = self.0.pop_front().ok_or_else(rejected)?;
            let taken = span.bytes().min(bytes);
            visit(span.split_to(taken));
            if span.bytes() > 0 {
                self.0.push_front(span);
            }
            bytes -= taken;
        }
        Ok(())
    }
}

impl Parts {
    fn list_edits(&self) -> Vec<surety_flexlist::Edit> {
        let edit = |(range, leaves): &(Range<u64>, Vec<Link>)| surety_flexlist::Edit {
            range: range.clone(),
            leaves: leaves.clone(),
        };
        self.replaced.iter().map(edit).collect()
    }

    /// Applies the edits to the old bytes, and shows `visit` each new chunk with what it must hold.
    fn replay(
        &self,
        old: &surety_flexlist::Root,
        pages: &impl Pages<Error = Error>,
        old_chunk: &mut dyn FnMut(Link) -> Result<Bytes>,
        visit: &mut dyn FnMut(Link, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut edits = self.edits.iter().peekable();
        let mut room_bytes = REPLAY_BYTES_MAX;
        for (range, leaves) in &self.replaced {
            let mut expected = Expected::default();
            let mut keep = |expected: &mut Expected, kept: Range<u64>| {
                old.slices(kept, pages).try_for_each(|leaf| {
                    let (_, leaf) = leaf?;
                    let (whole, own) = leaf.in_chunk();
                    room_bytes = room_bytes.checked_sub(LEAF_COST_BYTES).ok_or_else(rejected)?;
                    expected.0.push_back(if leaf.is_hole() {
                        Span::Zeros(leaf.bytes)
                    } else {
                        let chunk = Some(old_chunk(whole)?).filter(|chunk| own.end <= chunk.len() as u64);
                        room_bytes = room_bytes.checked_sub(leaf.bytes).ok_or_else(rejected)?;
                        Span::Data(chunk.ok_or_else(rejected)?.slice(own.start as usize..own.end as usize))
                    });
                    Ok::<_, Error>(())
                })
            };
            let mut done = range.start;
            let is_within =
                |edit: &&(u64, u64, ByteBuf)| edit.0.checked_add(edit.1).is_some_and(|end| end <= range.end);
            while let Some((offset, delete, insert)) = edits.next_if(is_within) {
                if *offset < done {
                    return Err(rejected());
                }
                keep(&mut expected, done..*offset)?;
                expected.0.extend((!insert.is_empty()).then(|| Span::Data(Bytes::copy_from_slice(insert))));
                done = offset + delete;
            }
            keep(&mut expected, done..range.end)?;

            for leaf in leaves {
                let is_possible =
                    leaf.part.is_none() && (leaf.is_hole() || leaf.bytes <= CHUNK_BYTES_MAX as u64);
                let cost = if leaf.is_hole() { 0 } else { leaf.bytes };
                room_bytes = room_bytes.checked_sub(cost).ok_or_else(rejected)?;
                let mut holds = is_possible;
                let mut chunk = Vec::new();
                expected.take(if is_possible { leaf.bytes } else { 0 }, |span| match span {
                    Span::Data(bytes) if leaf.is_hole() => holds &= bytes.iter().all(|byte| *byte == 0),
                    Span::Data(bytes) => chunk.extend_from_slice(&bytes),
                    Span::Zeros(_) if leaf.is_hole() => {}
                    Span::Zeros(zeros) => chunk.resize(chunk.len() + zeros as usize, 0),
                })?;
                holds.then_some(()).ok_or_else(rejected)?;
                if !leaf.is_hole() {
                    visit(*leaf, &chunk)?;
                }
            }
            expected.0.is_empty().then_some(()).ok_or_else(rejected)?;
        }
        edits.next().map_or(Ok(()), |_| Err(rejected()))
    }
}

impl UpdateProof {
    /// Checks it against the `old` root. Returns the root that the file has after exactly [`Self::edits`].
    pub fn verify(&self, old: &Root) -> Result<Root> {
        let known: HashMap<Hash, &Page> = self.0.pages.iter().map(|page| (page.link().hash, page)).collect();
        let openings = Cell::new(0);
        let pages = |hash: &Hash| {
            let page = known.get(hash).filter(|_| openings.replace(openings.get() + 1) < OPENINGS_MAX);
            page.map(|page| Page::clone(page)).ok_or_else(rejected)
        };
        let named = |(salt, chunk): &(Secret, ByteBuf)| {
            (salted_chunk_name(salt, chunk), Bytes::copy_from_slice(chunk))
        };
        let chunks: HashMap<Link, Bytes> = self.0.old_chunks.iter().map(named).collect();
        let mut salts = self.0.salts.iter();
        let mut check = || {
            let (new, _) = old.0.edit(&self.0.list_edits(), &pages)?;
            self.0.replay(
                &old.0,
                &pages,
                &mut |link| chunks.get(&link).cloned().ok_or_else(rejected),
                &mut |leaf, bytes| {
                    salts
                        .next()
                        .filter(|salt| salted_chunk_name(salt, bytes) == leaf)
                        .map(drop)
                        .ok_or_else(rejected)
                },
            )?;
            Ok::<_, Error>(Root(new))
        };
        check().map_err(|_| rejected())
    }

    /// The edits that it is for, in order.
    pub fn edits(&self) -> Vec<Edit> {
        self.0
            .edits
            .iter()
            .map(|(offset, delete, insert)| Edit::new(*offset, *delete, insert.to_vec()))
            .collect()
    }

    /// Whether it is for these edits, in any order.
    pub fn is_for(&self, edits: &[Edit]) -> bool {
        Edit::in_order(edits).is_ok_and(|edits| edits == self.edits())
    }

    /// The proof as bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        [MAGIC, &[VERSION], &encode(&self.0)].concat()
    }

    /// The inverse of [`Self::to_bytes`]. `None` if the bytes do not start as such a proof does.
    pub fn from_bytes(bytes: &[u8]) -> Result<Option<Self>> {
        let Some(rest) = bytes.strip_prefix(MAGIC) else { return Ok(None) };
        let parts = decode(require_version(rest, VERSION)?);
        let cut =
            || ErrorKind::Rejected.because("the proof is cut short or was changed; get the whole file again");
        Ok(Some(Self(parts.ok_or_else(cut)?)))
    }
}

impl std::fmt::Debug for UpdateProof {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("UpdateProof").finish_non_exhaustive()
    }
}

/// Proves a splice of `name` by `edits`, which are in order.
pub(crate) fn prove_update(
    session: &Session,
    name: &[u8],
    edits: &[Edit],
    spliced: &Spliced,
) -> Result<UpdateProof> {
    let Spliced { report, index, old, replaced } = spliced;
    let newer = session.indexer.catch_up()?;
    let (_, new) = newer.file(name, report.commit)?;
    let mut parts = Parts {
        edits: edits.iter().map(|edit| (edit.offset, edit.delete, edit.insert.to_vec().into())).collect(),
        replaced: Vec::new(),
        pages: Vec::new(),
        old_chunks: Vec::new(),
        salts: Vec::new(),
    };
    let mut rest = edits.iter().peekable();
    // How much longer the edits so far have made the file. It wraps around where they have made it shorter.
    let mut growth = 0u64;
    for range in replaced {
        let start = range.start.wrapping_add(growth);
        while let Some(edit) = rest.next_if(|edit| edit.offset + edit.delete <= range.end) {
            growth = growth.wrapping_add(edit.insert.len() as u64).wrapping_sub(edit.delete);
        }
        let leaves = new.leaves(start..range.end.wrapping_add(growth), &newer).map(|leaf| Ok(leaf?.1));
        parts.replaced.push((range.clone(), leaves.collect::<Result<_>>()?));
    }

    let opened = RefCell::new(BTreeMap::new());
    let pages =
        |hash: &Hash| index.page(hash).inspect(|page| drop(opened.borrow_mut().insert(*hash, page.clone())));
    let cipher = session.keyring.cipher_of(index.scopes.of(name))?;
    let salt = |chunk: &[u8]| Secret(cipher.salt(&blake3::hash(chunk)));
    let mut chunks = BTreeMap::<Hash, Bytes>::new();
    let mut salts = Vec::new();
    let mut chunks_bytes = 0;
    old.edit(&parts.list_edits(), &pages)?;
    let mut old_chunk = |link: Link| {
        if let Some(chunk) = chunks.get(&link.hash) {
            return Ok(chunk.clone());
        }
        chunks_bytes += link.bytes;
        if chunks_bytes > PROOF_BYTES_MAX {
            return ErrorKind::Invalid.fail("the proof would be over 256 MiB; make fewer edits at once");
        }
        Ok(chunks.entry(link.hash).or_insert(read_chunk(session, index, link)?.into()).clone())
    };
    parts.replay(old, &pages, &mut old_chunk, &mut |_, bytes| {
        salts.push(salt(bytes));
        Ok(())
    })?;
    let old_chunks = chunks.into_values().map(|chunk| (salt(&chunk), chunk.to_vec().into())).collect();
    let proof =
        UpdateProof(Parts { pages: opened.into_inner().into_values().collect(), old_chunks, salts, ..parts });
    (proof.verify(&Root(*old))? == Root(new)).then_some(proof).ok_or_else(rejected)
}
