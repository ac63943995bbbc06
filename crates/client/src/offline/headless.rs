//! Finding a vault's commits among its blocks, when no copy of its heads is left.
//!
//! A commit is stored twice, in batches of its own, and starts with a segment's header and a zstd frame.
//! Batch ids start with the time, which gives the order. Heads are then made up for them, under a key
//! that lasts as long as the process, so that the vault is read as any other.
//!
//! The commits outside all scopes are read first, since they list the scopes. Those in a scope are then read with its secret.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use surety_env::{DiskError, fresh_bytes};
use surety_proof::public::Checker;
use surety_proof::{Digest, SecretKey};
use surety_protocol::{DeviceCert, Head, Role, StoredHead, Tip};
use surety_sketch::{BatchId, BlockId, BlockRange, RangeTree, Records, ScopeId};
use surety_store::Salvage;

use crate::blocks::fetch::READ_BYTES;
use crate::error::{ErrorKind, Result, unexpected};
use crate::heads::chain::Format;
use crate::heads::parts::Parts;
use crate::index::append::AppendRules;
use crate::index::body::Address;
use crate::index::extract::stays_within;
use crate::index::op::{Action, IndexOp, Place};
use crate::index::paged::PageTree;
use crate::index::paged::cursor::{Cursor, PageSource, Span};
use crate::index::paged::page::{IndexPage, PageRef};
use crate::index::spool::{Spool, starts_a_spool};
use crate::keys::cipher::{FRONT_BYTES, Sizes};
use crate::keys::ciphers::Ciphers;
use crate::keys::kit::Keys;
use crate::keys::scopes::{Scope, Scopes};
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
    scopes: Vec<Scope>,
    is_extract: bool,
    /// Whether it is in a scope, and does more than that scope's keys may.
    oversteps: bool,
}

struct Found {
    batches: Vec<[BlockRange; 2]>,
    has_twin: bool,
    /// `None` if it is damaged or incomplete.
    contents: Option<Contents>,
}

/// The commits from the newest checkpoint on, the oldest first.
pub(super) struct Commits {
    found: Vec<Found>,
    scopes: Scopes,
    ciphers: Ciphers,
}

struct Search<'a> {
    salvage: &'a Salvage,
    /// Set if a bucket has failed, so that what was found may not be all.
    outage: Cell<Option<DiskError>>,
    keys: &'a Keys,
    ciphers: Ciphers,
    scopes: Scopes,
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
            let length =
                self.ciphers.of(id.batch.scope())?.batch_key(id.batch).open(self.sizes, id, &mut bytes)?;
            Some((id, bytes[FRONT_BYTES..][..length].to_vec()))
        };
        Records::new(&self.keys.params, &records).flatten().filter_map(decrypt).collect()
    }

    /// Every batch of `blocks` whose first block can be read, in the order of time.
    fn twins(&self, blocks: &RangeTree) -> Vec<Twins> {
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

    fn contents(&self, scope: ScopeId, body: &mut Spool<IndexOp>) -> Result<Option<Contents>> {
        let mut rules = AppendRules::new(Format::Two);
        let mut contents = Contents { hash: body.hash()?, ..Contents::default() };
        let read = body.each(|op| {
            contents.is_checkpoint |= !matches!(
                op,
                IndexOp::Chunk(..)
                    | IndexOp::Page(_)
                    | IndexOp::Put(..)
                    | IndexOp::Remove(_)
                    | IndexOp::Change(..)
                    | IndexOp::Note(..)
                    | IndexOp::BeginSnapshot(_)
                    | IndexOp::Snapshot(_)
                    | IndexOp::Forget(_)
                    | IndexOp::Enter(_)
                    | IndexOp::Scope(_)
                    | IndexOp::Extract
            ) || matches!(op, IndexOp::Note(Action::Prune | Action::Rewind, ..));
            contents.oversteps |=
                !(scope.is_none() || rules.allow(&op) && stays_within(&self.scopes, scope, &op));
            match op {
                IndexOp::Scope(scope) => contents.scopes.push(scope),
                IndexOp::Extract => contents.is_extract = true,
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
            found.contents = self.contents(start.first.batch().scope(), &mut body)?;
            if found.contents.is_some() {
                break;
            }
        }
        Ok(found)
    }

    /// The commits whose batches are in `scope`, the oldest first.
    fn commits_in(&self, scope: ScopeId, blocks: &RangeTree) -> Result<Vec<Found>> {
        let twins = self.twins(&blocks.ranges().filter(|range| range.batch().scope() == scope).collect());
        let starts = twins.iter().enumerate().filter(|(_, twins)| twins.starts_a_body);
        starts.map(|(at, start)| self.commit(start, &twins[at + 1..])).collect()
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

/// A stored file can look like a commit, but then a commit has a chunk in its batch.
fn drop_lookalikes(commits: &mut Vec<Found>) {
    let contents = commits.iter().filter_map(|found| found.contents.as_ref());
    let believed = contents.filter(|contents| contents.is_extract || !contents.oversteps);
    let data = BTreeSet::from_iter(believed.flat_map(|contents| contents.chunks.batches()));
    commits.retain(|found| !found.batches[0].iter().any(|copy| data.contains(&copy.batch())));
    commits.retain(|found| found.has_twin || found.contents.is_some());
}

/// Where the newest checkpoint is, or 0.
fn last_checkpoint(commits: &[Found]) -> usize {
    let is_checkpoint =
        |found: &Found| found.contents.as_ref().is_some_and(|contents| contents.is_checkpoint);
    commits.iter().rposition(is_checkpoint).unwrap_or(0)
}

impl Commits {
    pub(super) fn find(salvage: &Salvage, keys: &Keys, temp_dir: &Path) -> Result<Self> {
        let sizes = Sizes::new(&keys.params, keys.public_tags()?.0.as_ref().map_or(0, Checker::tag_bytes));
        let Some(ciphers) = Ciphers::new(keys) else { return unexpected() };
        let scopes = Scopes::default().with(keys.scope.clone());
        let mut search = Search { salvage, outage: Cell::new(None), keys, ciphers, scopes, sizes, temp_dir };
        let blocks = salvage.blocks();
        let own = keys.device.scope;
        let mut commits = search.commits_in(own, &blocks)?;
        drop_lookalikes(&mut commits);
        if own.is_none() {
            let contents =
                commits[last_checkpoint(&commits)..].iter().filter_map(|found| found.contents.as_ref());
            search.scopes = search.scopes.with(contents.flat_map(|contents| contents.scopes.clone()));
            search.ciphers.add_scopes(&search.scopes);
            for scope in search.scopes.ready() {
                commits.extend(search.commits_in(scope.id, &blocks)?);
            }
            drop_lookalikes(&mut commits);
            commits.sort_by_key(|found| found.batches[0][0].batch().uuid);
        }
        search.outage.take().map_or(Ok(()), Err)?;
        // An extract repeats a commit that a key without a scope reads whole.
        let counts =
            |contents: &Contents| if contents.is_extract { !own.is_none() } else { !contents.oversteps };
        commits.retain(|found| found.contents.as_ref().is_none_or(counts));
        let found = commits.split_off(last_checkpoint(&commits));
        Ok(Self { found, scopes: search.scopes, ciphers: search.ciphers })
    }

    /// Whether one of them is later than every block of `live`.
    pub(super) fn go_past(&self, live: &RangeTree) -> bool {
        self.found.last().map(|found| found.batches[0][0].batch().uuid) > super::newest_batch(live)
    }

    /// Signs a head for each, and makes `keys` trust the signer.
    pub(super) fn into_chain(self, keys: &mut Keys) -> Vec<(Head, StoredHead)> {
        let key = SecretKey(fresh_bytes());
        let cipher = &self.ciphers.own;
        let signer = DeviceCert::new(&key, keys.tenant, key.public(), Role::Owner);
        keys.owner = key.public();
        let kept = self
            .found
            .first()
            .and_then(|found| found.contents.as_ref())
            .map_or(0, |contents| contents.newest_kept);
        let mut previous = Tip { number: kept.min(u64::MAX / 2), ..Tip::default() };
        let mut live = RangeTree::new();
        let mut chain = Vec::new();
        for Found { batches, contents, .. } in self.found {
            // No body has the hash of zeros, so a damaged commit is reported as any other is.
            let Contents { hash, chunks, .. } = contents.unwrap_or_default();
            let address = Address::of_twins(&batches, hash);
            let added = chunks.union(&address.blocks());
            live.add(&added);
            // The first 48 of a batch id's 128 bits are its time in milliseconds.
            let millis = u128::from_be_bytes(batches[0][0].batch().uuid) >> (128 - 48);
            let mut parts = Parts::default();
            parts.addresses.push((keys.device.scope, address.seal(cipher)));
            if chain.is_empty() && keys.scope.is_none() {
                parts.list_scopes(cipher, &Vec::from_iter(self.scopes.all().cloned()));
            }
            let head = Head {
                tenant: keys.tenant,
                previous,
                time: millis as u64 / 1000,
                checkpoint: chain.is_empty() && previous.number > 0,
                added,
                removed: RangeTree::new(),
                live_root: Digest::of_ranges(&live),
                commit: parts.to_bytes(Format::Two),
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
