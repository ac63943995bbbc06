//! Taking chunks out of the plaintext of their blocks.

use bytes::Bytes;
use quick_cache::sync::Cache;
use quick_cache::{OptionsBuilder, Weighter};
use surety_flexlist::Hash;
use surety_sketch::BatchId;

use crate::blocks::CHUNK_BYTES_MAX;
use crate::blocks::fetch::Plain;
use crate::index::op::Location;
use crate::keys::keyring::Keyring;

const GROUP_CACHE_BYTES: u64 = 32 << 20;
/// What an entry of a cache counts for on top of its bytes, so that tiny ones cannot pile up.
pub(crate) const CACHE_ENTRY_BYTES: u64 = 128;

/// All that decides what a frame expands to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct FrameId {
    batch: BatchId,
    offset: u32,
    stored_bytes: u32,
    expanded_bytes: u32,
}

impl FrameId {
    pub(crate) fn of(location: &Location) -> Self {
        let Location { batch, offset, stored_bytes, .. } = *location;
        Self { batch, offset, stored_bytes, expanded_bytes: location.expanded_bytes() }
    }
}

#[derive(Clone)]
pub(super) struct ByExpandedBytes;

impl<Value> Weighter<FrameId, Value> for ByExpandedBytes {
    fn weight(&self, frame: &FrameId, _: &Value) -> u64 {
        u64::from(frame.expanded_bytes) + CACHE_ENTRY_BYTES
    }
}

/// A cache with room for the groups that a restore needs at one time.
pub(super) fn cache_of_groups<Value: Clone>() -> Cache<FrameId, Value, ByExpandedBytes> {
    // Half of it is for groups that are new: most are used a few times in a row, and then never again.
    let options = OptionsBuilder::new()
        .shards(1)
        .estimated_items_capacity(256)
        .weight_capacity(GROUP_CACHE_BYTES)
        .hot_allocation(0.5)
        .build();
    Cache::with_options(
        options.expect("they are all given"),
        ByExpandedBytes,
        Default::default(),
        Default::default(),
    )
}

/// The groups that were expanded last.
pub(crate) struct GroupCache(Cache<FrameId, Bytes, ByExpandedBytes>);

impl GroupCache {
    pub(crate) fn new() -> Self {
        Self(cache_of_groups())
    }

    pub(crate) fn get(&self, location: &Location) -> Option<Bytes> {
        location.group.and_then(|_| self.0.get(&FrameId::of(location)))
    }

    /// As [`expand`], and remembers a group.
    pub(crate) fn expand(&self, keyring: &Keyring, location: &Location, plain: &Plain) -> Option<Bytes> {
        let expanded = expand(keyring, location, plain)?;
        if location.group.is_some() {
            self.0.insert(FrameId::of(location), expanded.clone());
        }
        Some(expanded)
    }
}

/// What the frame at `location` holds, if its blocks are in `plain`.
pub(super) fn expand(keyring: &Keyring, location: &Location, plain: &Plain) -> Option<Bytes> {
    let mut skip = location.offset as usize % keyring.sizes.plain_bytes;
    let mut wanted = location.stored_bytes as usize;
    let mut stored = Vec::with_capacity(wanted.min(CHUNK_BYTES_MAX));
    for id in location.blocks(keyring.sizes).ids() {
        let part = plain.get(&id)?.get(std::mem::take(&mut skip)..)?;
        stored.extend_from_slice(&part[..wanted.min(part.len())]);
        wanted -= wanted.min(part.len());
    }
    if location.stored_bytes < location.expanded_bytes() {
        let bytes = (location.expanded_bytes() as usize).min(CHUNK_BYTES_MAX);
        stored = zstd::bulk::decompress(&stored, bytes).ok()?;
    }
    Some(stored.into())
}

/// The chunk at `location` in its `expanded` frame, if it is the one named `hash`. It keeps all of the frame in memory.
pub(crate) fn extract(
    keyring: &Keyring,
    hash: &Hash,
    location: &Location,
    expanded: &Bytes,
) -> Option<Bytes> {
    let chunk = expanded.get(location.range())?;
    (keyring.cipher_of(location.batch.scope()).ok()?.name(chunk) == *hash)
        .then(|| expanded.slice(location.range()))
}

/// The chunk at `location`, if its blocks are in `plain` and it is the one named `hash`.
pub(crate) fn unpack(keyring: &Keyring, hash: &Hash, location: &Location, plain: &Plain) -> Option<Bytes> {
    let chunk = extract(keyring, hash, location, &expand(keyring, location, plain)?)?;
    Some(detach(location, chunk))
}

/// The same chunk, without its group's memory.
pub(crate) fn detach(location: &Location, chunk: Bytes) -> Bytes {
    if location.group.is_some() { Bytes::copy_from_slice(&chunk) } else { chunk }
}
