//! A commit's body in blocks: two copies in different batches, block for block the same.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_parity::Policy;
use surety_protocol::{Head, decode, encode};
use surety_sketch::{BlockId, BlockRange, Iblt, RangeTree, ScopeId};

use super::Indexer;
use crate::blocks::encode::PendingParity;
use crate::blocks::fetch::Plain;
use crate::blocks::lease::Leases;
use crate::blocks::upload::{Allowance, SEGMENT_BYTES, Uploader};
use crate::blocks::write_back::Rebuilt;
use crate::error::{Error, ErrorKind, Result};
use crate::heads::chain::{Format, note};
use crate::heads::parts::{Parts, version_of};
use crate::index::op::IndexOp;
use crate::index::reader::Index;
use crate::index::spool::Spool;
use crate::keys::cipher::Cipher;
use crate::repair::rescue::Purpose;

/// The newest format of commits that this release reads.
const VERSION: u8 = Format::Two as u8;

/// What a head holds, encrypted, of its commit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Address {
    /// For each copy, its batches in order.
    copies: [Vec<RangeTree>; 2],
    #[serde(with = "serde_bytes")]
    pub hash: [u8; 32],
}

impl Address {
    pub(crate) fn new(copies: [Vec<RangeTree>; 2], hash: [u8; 32]) -> Self {
        Self { copies, hash }
    }

    pub(crate) fn of_twins(batches: &[[BlockRange; 2]], hash: [u8; 32]) -> Self {
        Self { copies: [0, 1].map(|copy| batches.iter().map(|twins| twins[copy].into()).collect()), hash }
    }

    /// What a head holds of it.
    pub(crate) fn seal(&self, cipher: &Cipher) -> ByteBuf {
        cipher.wrap_address(encode(self)).into()
    }

    pub(crate) fn blocks(&self) -> RangeTree {
        Self::blocks_of_all(std::slice::from_ref(self))
    }

    pub(crate) fn blocks_of_all(addresses: &[Self]) -> RangeTree {
        addresses
            .iter()
            .flat_map(|address| address.copies.iter().flatten())
            .flat_map(RangeTree::ranges)
            .collect()
    }

    /// Whether `lost` has some block of the body in both copies.
    pub(crate) fn is_lost_in(&self, lost: &RangeTree) -> bool {
        self.blocks().intersects(lost)
            && self.pairs().any(|(first, second)| lost.contains(first) && lost.contains(second))
    }

    /// Each block of the first copy with its twin in the second, in order.
    fn pairs(&self) -> impl Iterator<Item = (BlockId, BlockId)> + '_ {
        let [first, second] = self.copies.each_ref().map(|copy| copy.iter().flat_map(RangeTree::ids));
        first.zip(second)
    }
}

impl Indexer {
    /// Stores both copies. Returns their address, their IBLT and what they need for their parity.
    pub(crate) fn store_body(
        &self,
        body: &mut Spool<IndexOp>,
        scope: ScopeId,
        leases: &Leases,
        allowance: Allowance,
        policy: Option<Policy>,
    ) -> Result<(Address, Iblt, PendingParity)> {
        let bytes = 2 * body.encoded_bytes()?;
        let uploader = || {
            Uploader::new(&self.store, leases, allowance, u64::MAX)
                .map(|new| new.guarded(policy).expecting(bytes))
        };
        let mut uploaders = [uploader()?, uploader()?];
        uploaders.iter_mut().try_for_each(|uploader| uploader.enter(scope))?;
        body.copy(SEGMENT_BYTES as usize, |piece| {
            uploaders.iter_mut().try_for_each(|uploader| uploader.write(piece))
        })?;
        uploaders.iter_mut().try_for_each(Uploader::end_batch)?;
        let [first, second] = uploaders.map(Uploader::finish);
        let mut first = first?;
        let second = second?;
        first.table.combine(&second.table);
        first.pending_parity.include(&second.pending_parity);
        let copies =
            [first.batches, second.batches].map(|batches| batches.into_iter().map(RangeTree::from).collect());
        Ok((Address { copies, hash: body.hash()? }, first.table, first.pending_parity))
    }

    /// The address of each part of the head's commit that this device can read. It leaves out those that no honest device made.
    pub(crate) fn addresses(&self, head: &Head, by_owner: bool) -> Result<Vec<(ScopeId, Address)>> {
        let Some(parts) = parts_of(head, by_owner)? else { return Ok(Vec::new()) };
        let open = |(scope, sealed): &(ScopeId, ByteBuf)| {
            Some((*scope, self.open_address(head, by_owner, *scope, sealed)?))
        };
        Ok(parts.addresses.iter().filter_map(open).collect())
    }

    /// Where the newest checkpoint's extracts are.
    pub(crate) fn checkpoint_extracts(&self, index: &Index) -> Result<BTreeMap<ScopeId, Address>> {
        let head = if index.scopes.ready().next().is_some() { index.checkpoint_head()? } else { None };
        let parts = head.map(|head| self.addresses(&head, true)).transpose()?.unwrap_or_default();
        Ok(parts.into_iter().filter(|(scope, _)| !scope.is_none()).collect())
    }

    pub(super) fn open_address(
        &self,
        head: &Head,
        by_owner: bool,
        scope: ScopeId,
        sealed: &[u8],
    ) -> Option<Address> {
        let address: Address = decode(&self.keyring.cipher_of(scope).ok()?.unwrap_address(sealed)?)?;
        let blocks = address.blocks();
        let listed = address.copies.iter().flatten().map(RangeTree::len);
        // A merge deletes the blocks that a head calls parity, so an append key's commit must not lie in those.
        let is_parity = !by_owner && matches!(note(head), Ok(note) if note.parity().intersects(&blocks));
        let is_sound = !is_parity
            && blocks.is_subset(&head.added)
            && listed.fold(0, u64::saturating_add) == blocks.len()
            && (by_owner || blocks.batches().all(|batch| batch.scope() == scope));
        is_sound.then_some(address)
    }

    /// The body, or `None` if no blocks can be had that match its hash.
    pub(crate) fn load_body(&self, address: &Address) -> Result<Option<Spool<IndexOp>>> {
        let [first, second] = address.copies.clone();
        // A device without the audit key cannot tell which block was forged, only that a copy was.
        for address in [address, &Address { copies: [second, first], ..*address }] {
            let Some(mut body) = self.assemble(address)? else { break };
            if body.hash()? == address.hash {
                return Ok(Some(body));
            }
        }
        Ok(None)
    }

    /// The first copy, filled in from the second, the sketch and parity. `None` if some block is lost in all.
    fn assemble(&self, address: &Address) -> Result<Option<Spool<IndexOp>>> {
        let mut body = Spool::new(&self.home.temp_dir());
        let mut pairs = address.pairs();
        loop {
            let piece: Vec<_> =
                pairs.by_ref().take(self.keyring.params.blocks_in(2 * SEGMENT_BYTES) as usize).collect();
            if piece.is_empty() {
                return Ok(Some(body));
            }
            let Some(blocks) = self.fetch_twins(&piece)? else { return Ok(None) };
            blocks.iter().try_for_each(|bytes| body.extend(bytes))?;
        }
    }

    /// For each pair, the plaintext that both blocks have: from the first, or else from the second, the sketch
    /// or parity. `None` if some pair is lost in all.
    pub(crate) fn fetch_twins(&self, pairs: &[(BlockId, BlockId)]) -> Result<Option<Vec<Bytes>>> {
        let lacking = |plain: &Plain| {
            Vec::from_iter(
                pairs.iter().copied().filter(|(a, b)| !plain.contains_key(a) && !plain.contains_key(b)),
            )
        };
        let mut plain = self.store.fetch_tagged(&pairs.iter().map(|pair| pair.0).collect())?;
        plain.extend(self.store.fetch_tagged(&lacking(&plain).iter().map(|pair| pair.1).collect())?);
        let both = |plain: &Plain| lacking(plain).iter().flat_map(|(a, b)| [*a, *b]).collect();
        self.rescuer.fill_from_sketch(&both(&plain), &mut plain)?;
        self.rescuer.fill_from_parity(&both(&plain), &mut plain, Purpose::Commit)?;
        Ok(pairs.iter().map(|(first, second)| plain.get(first).or(plain.get(second)).cloned()).collect())
    }

    /// Shows `visit` the records of a commit's `lost` blocks, made again from the other copy.
    pub(crate) fn rebuild_from_twins(
        &self,
        address: &Address,
        lost: &RangeTree,
        mut visit: impl FnMut(&Rebuilt) -> Result<()>,
    ) -> Result<()> {
        // The body has matched its hash, so each block is encrypted with the very bytes that it had.
        // A first pass shows that its temporary file still has them.
        let Some(mut body) = self.load_body(address)? else { return Ok(()) };
        body.copy(SEGMENT_BYTES as usize, |_| Ok(()))?;
        let mut pairs = address.pairs();
        let mut rebuilt = Rebuilt::new();
        body.copy(self.keyring.sizes.plain_bytes, |plain| {
            for id in pairs.next().into_iter().flat_map(|(a, b)| [a, b]).filter(|id| lost.contains(*id)) {
                rebuilt.insert(id, self.store.record(id, plain)?);
            }
            if rebuilt.len() < self.keyring.params.blocks_in(SEGMENT_BYTES) as usize {
                Ok(())
            } else {
                visit(&std::mem::take(&mut rebuilt))
            }
        })?;
        visit(&rebuilt)
    }
}

/// `None` if the head has no commit, or one that no honest device made.
pub(super) fn parts_of(head: &Head, by_owner: bool) -> Result<Option<Parts>> {
    // An append key is not believed, or it could lock the owner out. Its commit counts as unreadable.
    if by_owner && is_newer(head) {
        return Err(newer(head));
    }
    Ok(Parts::of(&head.commit).filter(|parts| by_owner || parts.addresses.len() == 1))
}

/// Whether a later release made the head's commit.
pub(crate) fn is_newer(head: &Head) -> bool {
    version_of(head) > Some(VERSION)
}

pub(crate) fn newer(head: &Head) -> Error {
    let number = head.number();
    let version = version_of(head).unwrap_or(0);
    ErrorKind::Failed.because(format!(
        "commit {number} has format version {version} and this release reads up to {VERSION}; upgrade Surety"
    ))
}
