//! Turning a stream of bytes into sealed batches.
//!
//! Bytes are laid straight into their places in a segment of records. Workers encrypt, tag and
//! send whole segments, and add them to a table that later goes into the sketch.

use std::sync::Arc;

use parking_lot::Mutex;
use surety_env::{cores, time_ordered_id};
use surety_parity::Policy;
use surety_proof::Digest;
use surety_proof::manifest::Manifest;
use surety_protocol::{Reply, Request};
use surety_sketch::{BatchId, BlockRange, Cell, Iblt, RangeTree, ScopeId, Summary, xor_into};
use surety_transport::Clocks;

use super::BlockStore;
use crate::blocks::CHUNK_BYTES_MAX;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::outbox::Outbox;
use crate::blocks::padding::padded;
use crate::error::{ErrorKind, Result, unexpected};
use crate::heads::chain::{Chain, Format};
use crate::keys::cipher::FRONT_BYTES;
use crate::platform::ordered::Ordered;
use crate::platform::{Pace, wait};

/// The size of one write request.
pub(crate) const SEGMENT_BYTES: u64 = 2 << 20;
/// With segments of 2 MiB, enough to keep both sides busy while the node waits for its disk.
const SEGMENTS_IN_FLIGHT: usize = 5;
/// The next batch is sent while the node syncs earlier ones.
const SEALS_IN_FLIGHT: usize = 2;
/// With public tags, the most segments in flight: 64 × 2 MiB = 128 MiB.
const TAGGING_SEGMENTS_MAX: usize = 64;

/// What an uploader has stored.
pub(crate) struct Uploaded {
    /// The batches, in the order of the bytes.
    pub batches: Vec<BlockRange>,
    /// Their IBLT.
    pub table: Iblt,
    pub pending_parity: PendingParity,
}

impl Uploaded {
    pub(crate) fn ids(&self) -> RangeTree {
        self.batches.iter().copied().collect()
    }
}

/// The window of jobs that send segments. Making public tags keeps a core busy, so there is then a job for each core.
fn window(store: &BlockStore) -> Ordered<BlockStore, Vec<Digest>> {
    let tagging = if store.keyring.checker.is_some() { cores().min(TAGGING_SEGMENTS_MAX) } else { 0 };
    Ordered::new(store, SEGMENTS_IN_FLIGHT.max(tagging))
}

pub(crate) struct Uploader<'a> {
    store: &'a BlockStore,
    leases: &'a Leases,
    allowance: Allowance,
    batch_blocks: u32,
    /// The scope of the next batch.
    scope: ScopeId,
    /// If batches grow with the vault: its blocks, and those of the ended batches.
    vault_blocks: Option<u64>,
    /// The open batch, and how much plaintext it has.
    open: Option<(BatchId, u32)>,
    /// The machine's clocks before the open batch got its id. They show whether it has been suspended since.
    clocks: Clocks,
    is_padded: bool,
    /// Records that are not sent yet.
    segment: Vec<u8>,
    /// The index of the segment's first block in its batch.
    segment_start: u32,
    cells: Arc<[Mutex<Cell>]>,
    writes: Ordered<BlockStore, Vec<Digest>>,
    /// With public tags: the hashes of the open batch's records, as far as their jobs have ended.
    hashes: Vec<Digest>,
    seals: Ordered<BlockStore, BlockRange>,
    sealed: Vec<BlockRange>,
    /// If the vault has parity.
    parity: Option<ParityState>,
    /// Where its one batch goes, if that is not sent now.
    outbox: Option<Arc<Outbox>>,
}

/// Keeps batches small enough for parity to replace any one, and encodes each level that fills.
struct ParityState {
    policy: Policy,
    /// The largest batch that the caller wants.
    batch_blocks_max: u32,
    /// The blocks of the ended batches in the level that is filling.
    level_blocks: u64,
    /// The blocks of all ended batches.
    total_blocks: u64,
    pending_parity: PendingParity,
}

/// How much room an upload may use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Allowance {
    Usual,
    /// For a commit that frees space. It may use the room that quotas and disks keep for that.
    Upkeep,
}

/// Where a segment is in its batch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum SegmentKind {
    Inner,
    /// The request that sends it also seals the batch.
    Last,
}

/// With parity, a batch has room for the longest chunk and no more, until the upload has grown.
pub(crate) fn batch_blocks_min(store: &BlockStore) -> u64 {
    CHUNK_BYTES_MAX.div_ceil(store.keyring.sizes.plain_bytes) as u64
}

impl<'a> Uploader<'a> {
    pub(crate) fn new(
        store: &'a BlockStore,
        leases: &'a Leases,
        allowance: Allowance,
        batch_bytes: u64,
    ) -> Result<Self> {
        let params = &store.keyring.params;
        store.keyring.cipher().and(store.keyring.audit_key()).and(store.keyring.tagger())?;
        Ok(Self {
            store,
            leases,
            allowance,
            scope: store.keyring.scope(),
            batch_blocks: params.blocks_in(batch_bytes).min(params.batch_blocks_in(0)),
            vault_blocks: None,
            open: None,
            clocks: store.remote.link.clocks(),
            is_padded: false,
            segment: Vec::new(),
            segment_start: 0,
            cells: (0..params.cell_count()).map(|_| Mutex::default()).collect(),
            writes: window(store),
            hashes: Vec::new(),
            seals: Ordered::new(store, SEALS_IN_FLIGHT),
            sealed: Vec::new(),
            parity: None,
            outbox: None,
        })
    }

    /// Prepares the blocks for parity, if there is a `policy`.
    pub(crate) fn guarded(mut self, policy: Option<Policy>) -> Self {
        let batch_blocks_max = self.batch_blocks;
        self.parity = policy.map(|policy| ParityState {
            policy,
            batch_blocks_max,
            level_blocks: 0,
            total_blocks: 0,
            pending_parity: PendingParity::default(),
        });
        if self.parity.is_some() {
            // Its batches are smaller, and there are more of them.
            self.seals = Ordered::new(self.store, 2 * SEALS_IN_FLIGHT);
        }
        self.size_next_batch();
        self
    }

    /// Lets full batches grow with the vault. Parity and deeds keep them as they are, and release 1
    /// takes no larger ones.
    pub(crate) fn growing(mut self, chain: &Chain) -> Self {
        let keyring = &self.store.keyring;
        let may_grow =
            self.parity.is_none() && keyring.checker.is_none() && chain.format(keyring) >= Format::Two;
        if may_grow && self.batch_blocks == keyring.params.batch_blocks_in(0) {
            self.vault_blocks = Some(chain.live.len());
            self.size_next_batch();
        }
        self
    }

    /// Tells it that at most `bytes` will come. If those are few, they wait for the head in the leases' outbox.
    /// Parity and deeds need the node to have the blocks before that.
    pub(crate) fn expecting(mut self, bytes: u64) -> Self {
        let may_wait = self.parity.is_none() && self.store.keyring.checker.is_none();
        self.outbox = self.leases.outbox().filter(|outbox| may_wait && outbox.has_room(bytes)).cloned();
        self
    }

    /// Ends each batch with zeros, for bytes whose length is kept elsewhere.
    pub(crate) fn padded(self) -> Self {
        Self { is_padded: true, ..self }
    }

    /// Leaves the table empty.
    pub(crate) fn unsketched(self) -> Self {
        Self { cells: Arc::new([]), ..self }
    }

    fn size_next_batch(&mut self) {
        let grown = self.vault_blocks.map_or(0, |blocks| self.store.keyring.params.batch_blocks_in(blocks));
        if grown > self.batch_blocks
            && self.store.remote.welcome().is_ok_and(|welcome| welcome.takes_large_batches)
        {
            self.batch_blocks = grown;
        }
        if let Some(ParityState { policy, batch_blocks_max, level_blocks, total_blocks, .. }) = self.parity {
            let wanted =
                policy.next_batch_blocks(level_blocks, total_blocks).max(batch_blocks_min(self.store));
            let room_in_level = policy.level_blocks_max() - level_blocks;
            self.batch_blocks = batch_blocks_max.min(wanted.min(room_in_level) as u32);
        }
    }

    /// Counts a batch that has ended. If the level has no room for another, it is encoded.
    fn count_for_parity(&mut self, blocks: u64) -> Result<()> {
        let Some(mut parity) = self.parity.take() else { return Ok(()) };
        parity.level_blocks += blocks;
        parity.total_blocks += blocks;
        if parity.level_blocks + batch_blocks_min(self.store) > parity.policy.level_blocks_max() {
            self.sealed(true)?;
            let stash = std::mem::take(&mut parity.pending_parity.stash);
            let level =
                self.store.encode_level(parity.policy, stash.ids(), &stash, self.leases, self.allowance)?;
            parity.pending_parity.levels.push(level);
            parity.level_blocks = 0;
        }
        self.parity = Some(parity);
        Ok(())
    }

    /// Puts the bytes that follow under the secrets of `scope`. Parity stays under the device's own.
    pub(crate) fn enter(&mut self, scope: ScopeId) -> Result<()> {
        if scope != self.scope {
            self.end_batch()?;
            self.scope = scope;
        }
        Ok(())
    }

    /// How many more bytes fit in the current batch.
    pub(crate) fn room(&self) -> usize {
        self.batch_blocks as usize * self.store.keyring.sizes.plain_bytes
            - self.open.map_or(0, |open| open.1 as usize)
    }

    /// The batch and the offset in it that the next byte goes to. It opens a batch if need be.
    pub(crate) fn position(&mut self) -> Result<(BatchId, u32)> {
        if let Some(open) = self.open {
            return Ok(open);
        }
        self.store.heads.confirm_epoch()?;
        self.clocks = self.store.remote.link.clocks();
        let open = || {
            let uuid = self.scope.stamp(self.store.keyring.epoch(), time_ordered_id());
            match &self.outbox {
                Some(outbox) => Ok((uuid, Reply::Opened(BatchId { shard: outbox.shard, uuid }))),
                None => self
                    .store
                    .remote
                    .call(&Request::OpenBatch { uuid, upkeep: self.allowance == Allowance::Upkeep })
                    .map(|reply| (uuid, reply)),
            }
        };
        let (uuid, opened) = match open() {
            // The keys have been rotated meanwhile.
            Err(error) if error.kind() == ErrorKind::Expired => {
                self.store.heads.follow_rotations().and_then(|_| open())?
            }
            other => other?,
        };
        match opened {
            // Under a batch id of the node's choosing, or one that is in use, nonces and tag pads could repeat.
            Reply::Opened(batch) if batch.uuid == uuid && self.leases.hold(batch) => {
                Ok(*self.open.insert((batch, 0)))
            }
            _ => unexpected(),
        }
    }

    /// Appends bytes, going on to a new batch when one is full.
    pub(crate) fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        let params = self.store.keyring.params;
        let sizes = self.store.keyring.sizes;
        let plain = sizes.plain_bytes;
        let segment_bytes = params.blocks_in(SEGMENT_BYTES) as usize * params.block_bytes();
        while !bytes.is_empty() {
            if self.room() == 0 {
                self.end_batch()?;
            }
            let (batch, offset) = self.position()?;
            let in_block = offset as usize % plain;
            if self.segment.len() == segment_bytes {
                let job = self.job(batch, SegmentKind::Inner);
                self.hashes.extend(self.writes.push(job)?.unwrap_or_default());
            }
            let (part, rest) = bytes.split_at(bytes.len().min(plain - in_block));
            let segment = &mut self.segment;
            if self.outbox.is_none() {
                segment.reserve_exact(segment_bytes - segment.len());
            }
            // Each record gets a blank front and back, which the worker fills in when it encrypts.
            if in_block == 0 {
                segment.resize(segment.len() + FRONT_BYTES, 0);
            }
            segment.extend_from_slice(part);
            if in_block + part.len() == plain {
                segment.resize(segment.len() + sizes.back_bytes, 0);
            }
            self.open = Some((batch, offset + part.len() as u32));
            bytes = rest;
        }
        Ok(())
    }

    /// Has the current batch sealed, without waiting for it.
    pub(crate) fn end_batch(&mut self) -> Result<()> {
        if let Some((_, bytes)) = self.open.filter(|_| self.is_padded) {
            let padding_bytes = padded(bytes as usize, self.store.keyring.sizes.plain_bytes) - bytes as usize;
            self.write(&vec![0; padding_bytes])?;
        }
        let Some((batch, bytes @ 1..)) = self.open.take() else { return Ok(()) };
        if !(bytes as usize).is_multiple_of(self.store.keyring.sizes.plain_bytes) {
            self.segment.extend(std::iter::repeat_n(0, self.store.keyring.sizes.back_bytes));
        }
        let mut writes = std::mem::replace(&mut self.writes, window(self.store));
        let last = self.job(batch, SegmentKind::Last);
        let mut hashes = std::mem::take(&mut self.hashes);
        let blocks = batch.blocks(0..std::mem::take(&mut self.segment_start));
        self.sealed.extend(self.seals.push(move |store| {
            while let Some(more) = writes.pop()? {
                hashes.extend(more);
            }
            hashes.extend(last(store)?);
            if store.keyring.checker.is_some() {
                store.deeds.demand_deed(blocks, &Manifest(hashes))?;
            }
            Ok(blocks)
        })?);
        self.vault_blocks = self.vault_blocks.map(|before| before + u64::from(blocks.len()));
        self.count_for_parity(blocks.len().into())?;
        self.size_next_batch();
        Ok(())
    }

    /// The batches that the node has sealed so far, in order; with `wait`, all that were ended.
    pub(crate) fn sealed(&mut self, wait: bool) -> Result<&[BlockRange]> {
        while let Some(batch) = if wait { self.seals.pop()? } else { self.seals.poll()? } {
            self.sealed.push(batch);
        }
        Ok(&self.sealed)
    }

    pub(crate) fn finish(mut self) -> Result<Uploaded> {
        self.end_batch()?;
        let batches = self.sealed(true)?.to_vec();
        let mut table = Iblt::new(&self.store.keyring.params);
        for (target, cell) in table.cells_mut().iter_mut().zip(self.cells.iter()) {
            *target = std::mem::take(&mut cell.lock());
        }
        Ok(Uploaded {
            batches,
            table,
            pending_parity: self.parity.map(|parity| parity.pending_parity).unwrap_or_default(),
        })
    }

    /// The job that sends the current segment. With public tags, it gives the records' hashes.
    fn job(
        &mut self,
        batch: BatchId,
        kind: SegmentKind,
    ) -> impl FnOnce(&BlockStore) -> Result<Vec<Digest>> + use<> {
        let params = self.store.keyring.params;
        let cells = Arc::clone(&self.cells);
        let clocks = self.clocks;
        let outbox = self.outbox.clone();
        let write = match (kind, self.leases.pace()) {
            (SegmentKind::Last, Pace::Lazy) => |batch, blocks| Request::SealLazily { batch, blocks },
            (SegmentKind::Last, Pace::Eager) => |batch, blocks| Request::Write { batch, seal: Some(blocks) },
            (SegmentKind::Inner, _) => |batch, _| Request::Write { batch, seal: None },
        };
        let mut records = std::mem::take(&mut self.segment);
        let first = self.segment_start;
        let end = first + records.len().div_ceil(params.block_bytes()) as u32;
        self.segment_start = end;
        let stash = self.parity.as_ref().map(|parity| parity.pending_parity.stash.clone());
        move |store| {
            let key = store.keyring.cipher_of(batch.scope())?.batch_key(batch);
            let mut hashes = Vec::new();
            stash.map(|stash| stash.put_records(store, batch.block(first), &records)).transpose()?;
            for (index, bytes) in (first..).zip(records.chunks_mut(params.block_bytes())) {
                let record = key.encrypt_record(&store.keyring, batch.block(index), bytes)?;
                hashes.extend(store.keyring.checker.as_ref().map(|_| Digest::of_record(record.bytes())));
                let summary = Summary::of(&params, record.id(), record.tag());
                for cell in params.cells_of(record.id()).into_iter().filter_map(|at| cells.get(at as usize)) {
                    let cell = &mut *cell.lock();
                    cell.summary ^= summary;
                    xor_into(&mut cell.payload, record.payload());
                }
            }
            if let Some(outbox) = outbox {
                assert!(kind == SegmentKind::Last && first == 0, "what fits the outbox fits one segment");
                outbox.put(batch, records);
                return Ok(hashes);
            }
            // If this is a virtual machine that was resumed from a snapshot, another copy of it may have
            // encrypted other bytes under these ids. Sending these too would repeat nonces.
            let write = write(batch, end);
            match wait(store.remote.link.exchange_unless_resumed(clocks, &write, records.into()))?? {
                (Reply::Done, _) => Ok(hashes),
                _ => unexpected(),
            }
        }
    }
}
