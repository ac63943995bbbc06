//! Making and checking tags, of one block or of an IBLT cell.

use std::collections::BTreeMap;

use polyval::Polyval;
use polyval::universal_hash::UniversalHash;
use surety_sketch::{BlockId, Cell, Epoch, Iblt, Params, RangeTree, Summary, Tag};

use crate::field::element;

/// A pair (k1, k2) for each epoch. Its holder can tag, audit and repair a tenant's blocks, and cannot read them.
#[derive(Clone)]
pub struct AuditKey {
    params: Params,
    first: EpochKey,
    later: BTreeMap<Epoch, EpochKey>,
}

#[derive(Clone)]
struct EpochKey {
    pad_key: [u8; 32],
    hash: Polyval,
}

impl EpochKey {
    fn new(secret: &[u8; 32]) -> Self {
        let hash_key = element(&blake3::derive_key("surety 1 tag hash", secret)).max(1);
        Self {
            pad_key: blake3::derive_key("surety 1 tag pad", secret),
            hash: Polyval::new(&hash_key.to_le_bytes().into()),
        }
    }
}

/// The PRF: keyed BLAKE3 of the id, cut to one field element.
pub(crate) fn prf(key: &[u8; 32], id: BlockId) -> u128 {
    element(blake3::keyed_hash(key, &id.to_bytes()).as_bytes())
}

impl AuditKey {
    /// Derives k1 and k2 from `secret`.
    pub fn new(params: &Params, secret: &[u8; 32]) -> Self {
        Self { params: *params, first: EpochKey::new(secret), later: BTreeMap::new() }
    }

    /// Adds the pair for the blocks of a later epoch.
    pub fn add_epoch(&mut self, epoch: Epoch, secret: &[u8; 32]) {
        self.later.insert(epoch, EpochKey::new(secret));
    }

    /// The key of `epoch`. An unknown epoch gets the first epoch's key, under which its blocks fail their checks.
    fn of(&self, epoch: Epoch) -> &EpochKey {
        self.later.get(&epoch).unwrap_or(&self.first)
    }

    /// The tag of a block.
    pub fn tag(&self, id: BlockId, payload: &[u8]) -> Tag {
        Tag((self.pad(id) ^ self.digest(id.batch.epoch(), payload)).to_le_bytes())
    }

    /// Whether `tag` is the tag of this payload under this id.
    pub fn verify(&self, id: BlockId, payload: &[u8], tag: Tag) -> bool {
        self.holds(id.batch.epoch(), self.pad(id), payload, tag)
    }

    /// What the summaries of the table of `ids` must be, but for the payloads' part of the tags.
    /// With it, [`Self::verify_cell`] checks cells that someone else computed.
    pub fn skeleton(&self, ids: &RangeTree) -> Vec<Summary> {
        let mut iblt = Iblt::new(&self.params);
        for id in ids.ids() {
            iblt.update(id, Tag(self.pad(id).to_le_bytes()), &[]);
        }
        iblt.summaries()
    }

    /// Whether `cell` is the XOR of exactly the blocks that `skeleton` was made from, which are all of the first epoch.
    pub fn verify_cell(&self, skeleton: &Summary, cell: &Cell) -> bool {
        self.verify_cell_of(Epoch::FIRST, skeleton, cell)
    }

    /// The same for blocks that are all of `epoch`.
    pub fn verify_cell_of(&self, epoch: Epoch, skeleton: &Summary, cell: &Cell) -> bool {
        skeleton.same_ids(&cell.summary)
            && self.holds(epoch, u128::from_le_bytes(skeleton.tag.0), &cell.payload, cell.summary.tag)
    }

    pub(crate) fn pad(&self, id: BlockId) -> u128 {
        prf(&self.of(id.batch.epoch()).pad_key, id)
    }

    /// The one equation behind every check: `tag = pads ⊕ POLYVAL(k2, payload)`.
    pub(crate) fn holds(&self, epoch: Epoch, pads: u128, payload: &[u8], tag: Tag) -> bool {
        payload.len() <= self.params.payload_bytes()
            && pads ^ self.digest(epoch, payload) ^ u128::from_le_bytes(tag.0) == 0
    }

    /// POLYVAL of the payload, extended with zeros to a full one.
    fn digest(&self, epoch: Epoch, payload: &[u8]) -> u128 {
        static ZEROS: [u8; 4096] = [0; 4096];
        let mut hash = self.of(epoch).hash.clone();
        hash.update_padded(payload);
        let mut missing = self.params.payload_bytes().saturating_sub(payload.len().next_multiple_of(16));
        while missing > 0 {
            let step = missing.min(ZEROS.len());
            hash.update_padded(&ZEROS[..step]);
            missing -= step;
        }
        u128::from_le_bytes(hash.finalize().into())
    }
}

impl std::fmt::Debug for AuditKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AuditKey").finish_non_exhaustive()
    }
}
