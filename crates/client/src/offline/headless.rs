//! Finding a vault's commits among its blocks, when no copy of its heads is left.
//!
//! A commit is stored twice, in batches of its own, and starts with a segment's header and a zstd frame.
//! Batch ids start with the time, which gives the order. Heads are then made up for them, under a key
//! that lasts as long as the process, so that the vault is read as any other.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use surety_env::{DiskError, fresh_bytes};
use surety_proof::public::Checker;
use surety_proof::{Digest, SecretKey};
use surety_protocol::{DeviceCert, Head, Role, StoredHead, Tip};
use surety_sketch::{BatchId, BlockId, BlockRange, RangeTree, Records};
use surety_store::Salvage;

use crate::blocks::fetch::READ_BYTES;
use crate::error::{ErrorKind, Result};
use crate::heads::chain::Format;
use crate::index::body::Address;
use crate::index::op::{Action, IndexOp, Place};
use crate::index::paged::PageTree;
use crate::index::paged::cursor::{Cursor, PageSource, Span};
use crate::index::paged::page::{IndexPage, PageRef};
use crate::index::spool::{Spool, starts_a_spool};
use crate::keys::cipher::{Cipher, FRONT_BYTES, Sizes};
use crate::keys::kit::{Keys, Secret};
use crate::platform::tables::{self, CHUNKS};

/// One batch, or two that start with the same bytes.
struct Twins {
    first: BlockRange,
    second: Option<BlockRange>,
    starts_a_body: bool,
}

impl Twins {
    /// Both at the length of the longer. A missing second is a batch that no folder has.
    fn copies(&self) -> [BlockRange; 2] {
        let second =
            self.second.unwrap_or_else(|| BatchId { uuid: fresh_bytes(), ..self.first.batch() }.blocks(0..0));
        [self.first, second].map(|copy| copy.batch().blocks(0..self.first.len().max(second.len())))
    }
}

/// What a commit's operations say.
#[derive(Default)]
struct Contents {
    hash: [u8; 32],
    chunks: RangeTree,
    is_checkpoint: bool,
    /// The highest commit that a checkpoint carries over.
    newest_kept: u64,
}

struct Found {
    batches: Vec<[BlockRange; 2]>,
    has_twin: bool,
    /// `None` if it is damaged or incomplete.
    contents: Option<Contents>,
}

/// The commits from the newest checkpoint on, the oldest first.
pub(super) struct Commits(Vec<Found>);

struct Search<'a> {
    salvage: &'a Salvage,
    /// Set if a bucket has failed, so that what was found may not be all.
    outage: Cell<Option<DiskError>>,
    keys: &'a Keys,
    cipher: Cipher,
    sizes: Sizes,
    temp_dir: &'a Path,
}

impl Search<'_> {
    fn plaintext(&self, ids: &RangeTree) -> BTreeMap<BlockId, Vec<u8>> {
        let (records, _) =
            self.salvage.read(ids).map_err(|error| self.outage.set(Some(error))).unwrap_or_default();
        let decrypt = |record: surety_sketch::Record<'_>| {
            let id = record.id();
            let mut bytes = record.bytes().to_vec();
            let length = self.cipher.batch_key(id.batch).open(self.sizes, id, &mut bytes)?;
            Some((id, bytes[FRONT_BYTES..][..length].to_vec()))
        };
        Records::new(&self.keys.params, &records).flatten().filter_map(decrypt).collect()
    }

    /// Every batch whose first block can be read, in the order of time.
    fn twins(&self) -> Vec<Twins> {
        let blocks = self.salvage.blocks();
        let mut starts = Vec::new();
        let firsts = RangeTree::from_iter(blocks.batches().map(|batch| batch.block(0)));
        for piece in firsts.pieces(self.keys.params.blocks_in(READ_BYTES)) {
            let described =
                |(id, plain): (BlockId, Vec<u8>)| (id.batch, blake3::hash(&plain), starts_a_spool(&plain));
            starts.extend(self.plaintext(&piece).into_iter().map(described));
        }
        starts.sort_by_key(|(batch, ..)| batch.uuid);
        let mut twins = Vec::<Twins>::new();
        let mut unpaired = HashMap::<_, usize>::new();
        for (batch, hash, starts_a_body) in starts {
            let span =
                batch.blocks(0..blocks.within(batch.whole()).last().map_or(0, |range| range.indexes().end));
            match unpaired.remove(&hash) {
                Some(at) => twins[at].second = Some(span),
                None => {
                    unpaired.insert(hash, twins.len());
                    twins.push(Twins { first: span, second: None, starts_a_body });
                }
            }
        }
        twins
    }

    /// Appends what two batches hold. Returns false if some block is lost in both.
    fn append(&self, body: &mut Spool<IndexOp>, [first, second]: [BlockRange; 2]) -> Result<bool> {
        for piece in first.pieces(self.keys.params.blocks_in(READ_BYTES)) {
            let mut plain = self.plaintext(&piece.into());
            for id in piece.ids() {
                let twin = second.batch().block(id.index);
                match plain.remove(&id).or_else(|| self.plaintext(&twin.into()).remove(&twin)) {
                    Some(bytes) => body.extend(&bytes)?,
                    None => return Ok(false),
                }
            }
        }
        Ok(true)
    }

    fn contents(&self, body: &mut Spool<IndexOp>) -> Result<Option<Contents>> {
        let mut contents = Contents { hash: body.hash()?, ..Contents::default() };
        let read = body.each(|op| {
            contents.is_checkpoint |= !matches!(
                op,
                IndexOp::Chunk(..)
                    | IndexOp::Page(_)
                    | IndexOp::Put(..)
                    | IndexOp::Remove(_)
                    | IndexOp::Note(..)
                    | IndexOp::BeginSnapshot(_)
                    | IndexOp::Snapshot(_)
                    | IndexOp::Forget(_)
            ) || matches!(op, IndexOp::Note(Action::Prune | Action::Rewind, ..));
            match op {
                IndexOp::Chunk(_, location) => contents.chunks.insert(location.blocks(self.sizes)),
                IndexOp::KeptChunk(_, place) => contents.chunks.insert(place.location.blocks(self.sizes)),
                IndexOp::KeptVersion(_, version) => {
                    contents.newest_kept = contents.newest_kept.max(version.commit)
                }
                IndexOp::KeptPages(tree) => self.add_pages(&tree, &mut contents)?,
                IndexOp::KeptCommit(commit) => contents.newest_kept = contents.newest_kept.max(commit.number),
                _ => {}
            }
            Ok(())
        });
        match read {
            Err(error) if error.kind() == ErrorKind::Rejected => Ok(None),
            other => other.map(|()| Some(contents)),
        }
    }

    /// Adds what a paged checkpoint says, as far as its pages can be read.
    fn add_pages(&self, tree: &PageTree, contents: &mut Contents) -> Result<()> {
        contents.chunks.add(&tree.address().blocks());
        let source = FoundPages { search: self, tree };
        let mut cursor = Cursor::new(tree.root, b"", b"");
        while let Some((key, value)) = cursor.next(&source)? {
            if key.starts_with(CHUNKS) {
                let places = rmp_serde::from_slice::<Vec<Place>>(value).unwrap_or_default();
                contents.chunks.extend(places.iter().map(|place| place.location.blocks(self.sizes)));
            }
            contents.newest_kept = contents.newest_kept.max(tables::commit_in(key).unwrap_or(0));
        }
        Ok(())
    }

    /// The commit that starts with `start`. A long one goes on in the next twins of `later`.
    fn commit(&self, start: &Twins, later: &[Twins]) -> Result<Found> {
        let mut found = Found { batches: Vec::new(), has_twin: start.second.is_some(), contents: None };
        let mut body = Spool::new(self.temp_dir);
        let continuations =
            later.iter().filter(|twins| twins.second.is_some()).take_while(|twins| !twins.starts_a_body);
        for copies in [start].into_iter().chain(continuations).map(Twins::copies) {
            found.batches.push(copies);
            if !self.append(&mut body, copies)? {
                break;
            }
            found.contents = self.contents(&mut body)?;
            if found.contents.is_some() {
                break;
            }
        }
        Ok(found)
    }
}

struct FoundPages<'a> {
    search: &'a Search<'a>,
    tree: &'a PageTree,
}

impl PageSource for FoundPages<'_> {
    fn page(&self, at: &PageRef, _: Span<'_>) -> Result<Option<Arc<IndexPage>>> {
        let read = |id: BlockId| self.search.plaintext(&id.into()).remove(&id);
        Ok(at.open(self.search.sizes, |id| read(id).or_else(|| read(self.tree.twin(id)?))).map(Arc::new))
    }
}

impl Commits {
    pub(super) fn find(salvage: &Salvage, keys: &Keys, secret: &Secret, temp_dir: &Path) -> Result<Self> {
        let sizes = Sizes::new(&keys.params, keys.public_tags()?.0.as_ref().map_or(0, Checker::tag_bytes));
        let search = Search {
            salvage,
            outage: Cell::new(None),
            keys,
            cipher: Cipher::new(&secret.0),
            sizes,
            temp_dir,
        };
        search.cipher.add_epochs(&keys.epochs);
        let twins = search.twins();
        let mut commits = Vec::new();
        for (at, start) in twins.iter().enumerate().filter(|(_, twins)| twins.starts_a_body) {
            commits.push(search.commit(start, &twins[at + 1..])?);
        }
        search.outage.take().map_or(Ok(()), Err)?;
        // A stored file can look like a commit, but then a commit has a chunk in its batch.
        let contents = commits.iter().filter_map(|found| found.contents.as_ref());
        let data = BTreeSet::from_iter(contents.flat_map(|contents| contents.chunks.batches()));
        commits.retain(|found| !found.batches[0].iter().any(|copy| data.contains(&copy.batch())));
        commits.retain(|found| found.has_twin || found.contents.is_some());
        let checkpoint = commits
            .iter()
            .rposition(|found| found.contents.as_ref().is_some_and(|contents| contents.is_checkpoint));
        Ok(Self(commits.split_off(checkpoint.unwrap_or(0))))
    }

    /// Whether one of them is later than every block of `live`.
    pub(super) fn go_past(&self, live: &RangeTree) -> bool {
        self.0.last().map(|found| found.batches[0][0].batch().uuid) > super::newest_batch(live)
    }

    /// Signs a head for each, and makes `keys` trust the signer.
    pub(super) fn into_chain(self, keys: &mut Keys, secret: &Secret) -> Vec<(Head, StoredHead)> {
        let key = SecretKey(fresh_bytes());
        let cipher = Cipher::new(&secret.0);
        cipher.add_epochs(&keys.epochs);
        let signer = DeviceCert::new(&key, keys.tenant, key.public(), Role::Owner);
        keys.owner = key.public();
        let kept = self
            .0
            .first()
            .and_then(|found| found.contents.as_ref())
            .map_or(0, |contents| contents.newest_kept);
        let mut previous = Tip { number: kept.min(u64::MAX / 2), ..Tip::default() };
        let mut live = RangeTree::new();
        let mut chain = Vec::new();
        for Found { batches, contents, .. } in self.0 {
            // No body has the hash of zeros, so a damaged commit is reported as any other is.
            let Contents { hash, chunks, .. } = contents.unwrap_or_default();
            let address = Address::of_twins(&batches, hash);
            let added = chunks.union(&address.blocks());
            live.add(&added);
            let time = u128::from_be_bytes(batches[0][0].batch().uuid) >> 80;
            let head = Head {
                tenant: keys.tenant,
                previous,
                time: time as u64 / 1000,
                checkpoint: chain.is_empty() && previous.number > 0,
                added,
                removed: RangeTree::new(),
                live_root: Digest::of_ranges(&live),
                commit: address.seal(&cipher, Format::Two),
                parity: Vec::new(),
                ancestors: Vec::new(),
            };
            let stored = StoredHead { signed: head.sign(&key, &signer), received: head.time };
            previous = stored.signed.tip(&head);
            chain.push((head, stored));
        }
        chain
    }
}
