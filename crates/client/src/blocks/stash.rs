//! Plaintext that waits in a nameless file in the home, so that it can be taken in another order.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use surety_env::File;
use surety_sketch::hash::xxh3_64;
use surety_sketch::{BlockId, RangeTree};

use super::BlockStore;
use crate::blocks::fetch::{Plain, READ_BYTES};
use crate::error::{ErrorKind, Result};
use crate::keys::cipher::FRONT_BYTES;
use crate::platform::ordered::Ordered;

const READS_IN_FLIGHT: usize = 4;
/// The page cache keeps an aligned write in pieces of up to this size.
const ALIGNMENT_BYTES_MAX: usize = 2 << 20;

/// Where a piece lies. Its file goes with the last slot.
#[derive(Clone)]
pub(crate) struct Slot {
    file: Arc<dyn File>,
    offset: u64,
    pub bytes: usize,
    checksum: u64,
}

impl Slot {
    pub(crate) fn read(&self, store: &BlockStore) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.bytes];
        self.file.read_at(self.offset, &mut bytes).map_err(|error| failed(store, &error))?;
        // Parity of wrong bytes would replace sound parity, and a block would be sealed again with them.
        if xxh3_64(&bytes) != self.checksum {
            return Err(failed(store, &std::io::Error::other("it came back changed")));
        }
        Ok(bytes)
    }
}

/// The ranges that cut `length` bytes into pieces.
pub(crate) fn pieces(length: usize, piece_bytes: usize) -> impl Iterator<Item = Range<usize>> {
    (0..length).step_by(piece_bytes).map(move |start| start..length.min(start + piece_bytes))
}

#[derive(Default)]
struct Shared {
    /// The file that is written to, and its length. Writers wait here, because in the kernel they would spin.
    end: Mutex<Option<(Arc<dyn File>, u64)>>,
    slots: Mutex<BTreeMap<BlockId, Slot>>,
}

/// Blocks by id. Clones share them, and workers can use it at once.
#[derive(Clone, Default)]
pub(crate) struct Stash(Arc<Shared>);

impl Stash {
    /// Stores bytes that have no id, and returns a slot for each of their `parts`. One long write costs the kernel far less than many short ones.
    pub(crate) fn write(
        &self,
        store: &BlockStore,
        bytes: &[u8],
        parts: impl Iterator<Item = Range<usize>>,
    ) -> Result<Vec<Slot>> {
        let mut end = self.0.end.lock();
        let (file, offset) = match end.take() {
            Some((file, length)) => (
                file,
                length.next_multiple_of(bytes.len().next_power_of_two().min(ALIGNMENT_BYTES_MAX) as u64),
            ),
            None => (
                store
                    .home
                    .disk
                    .temporary(&store.home.temp_dir())
                    .map_err(|error| failed(store, &error))?
                    .into(),
                0,
            ),
        };
        *end = Some((Arc::clone(&file), offset + bytes.len() as u64));
        file.write_at(offset, bytes).map_err(|error| failed(store, &error))?;
        drop(end);
        let slot = |part: Range<usize>| Slot {
            file: Arc::clone(&file),
            offset: offset + part.start as u64,
            bytes: part.len(),
            checksum: xxh3_64(&bytes[part]),
        };
        Ok(parts.map(slot).collect())
    }

    pub(crate) fn put(&self, store: &BlockStore, id: BlockId, bytes: &[u8]) -> Result<()> {
        let slots = self.write(store, bytes, std::iter::once(0..bytes.len()))?;
        self.0.slots.lock().extend([id].into_iter().zip(slots));
        Ok(())
    }

    /// Stores the plaintext of records that are not yet sealed, from the block `first` on.
    pub(crate) fn put_records(&self, store: &BlockStore, first: BlockId, records: &[u8]) -> Result<()> {
        let plain =
            |record: Range<usize>| record.start + FRONT_BYTES..record.end - store.keyring.sizes.back_bytes;
        let slots =
            self.write(store, records, pieces(records.len(), store.keyring.params.block_bytes()).map(plain))?;
        self.0.slots.lock().extend((first.index..).map(|index| first.batch.block(index)).zip(slots));
        Ok(())
    }

    pub(crate) fn slot(&self, id: BlockId) -> Option<Slot> {
        self.0.slots.lock().get(&id).cloned()
    }

    pub(crate) fn get(&self, store: &BlockStore, id: BlockId) -> Result<Option<Vec<u8>>> {
        self.slot(id).map(|slot| slot.read(store)).transpose()
    }

    /// Takes in the blocks of `other`, without copying them.
    pub(crate) fn include(&self, other: &Self) {
        let slots = other.0.slots.lock().clone();
        self.0.slots.lock().extend(slots);
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.slots.lock().len() as u64
    }

    pub(crate) fn ids(&self) -> RangeTree {
        self.0.slots.lock().keys().copied().collect()
    }

    /// Has `read` give those of `ids` that are not here, in their order. Returns the ones that it did not.
    pub(crate) fn gather(
        &self,
        store: &BlockStore,
        ids: &RangeTree,
        read: impl Fn(&BlockStore, &RangeTree) -> Result<Plain> + Clone + Send + 'static,
    ) -> Result<RangeTree> {
        let wanted = ids.difference(&self.ids());
        let mut reads = Ordered::new(store, READS_IN_FLIGHT);
        for piece in wanted.pieces(store.keyring.params.blocks_in(READ_BYTES)) {
            let stash = self.clone();
            let read = read.clone();
            reads.push(move |store| {
                read(store, &piece)?.iter().try_for_each(|(id, bytes)| stash.put(store, *id, bytes))
            })?;
        }
        while reads.pop()?.is_some() {}
        Ok(wanted.difference(&self.ids()))
    }
}

fn failed(store: &BlockStore, error: &std::io::Error) -> crate::Error {
    ErrorKind::Failed.because(format!(
        "cannot use a temporary file in {}: {error}; parity needs up to 2 GiB free there",
        store.home.temp_dir().display()
    ))
}
