//! Writing rebuilt blocks back to the cluster.

use std::collections::BTreeMap;

use surety_protocol::Request;
use surety_sketch::{BlockId, RangeTree};

use super::BlockStore;
use crate::error::{ErrorKind, Result};
use crate::keys::cipher::FRONT_BYTES;

/// The size of one request that writes blocks back. The node's limit is 8 MiB.
const RESTORE_BYTES: u64 = 4 << 20;

/// Whole records, by id.
pub(crate) type Rebuilt = BTreeMap<BlockId, Vec<u8>>;

impl BlockStore {
    /// The record of a block again. `plain` must be the very bytes that it had: its nonce is the same.
    pub(crate) fn record(&self, id: BlockId, plain: &[u8]) -> Result<Vec<u8>> {
        let mut record = [&[0; FRONT_BYTES], plain, &vec![0; self.keyring.sizes.back_bytes]].concat();
        self.keyring.cipher_of(id.batch.scope())?.batch_key(id.batch).encrypt_record(
            &self.keyring,
            id,
            &mut record,
        )?;
        Ok(record)
    }

    /// Writes records back, those that are still live. Returns the ones that the node took.
    pub(crate) fn restore(&self, records: &Rebuilt) -> Result<RangeTree> {
        let live = self.heads.cached_chain().live;
        let ids: RangeTree = records.keys().copied().filter(|id| live.contains(*id)).collect();
        let mut restored = RangeTree::new();
        for piece in ids.pieces(self.keyring.params.blocks_in(RESTORE_BYTES)) {
            // Only a batch's last record is short, and a record says how long it is.
            let bytes = piece.ids().flat_map(|id| &records[&id]).copied().collect();
            match self.remote.command(&Request::Restore, bytes) {
                Ok(()) => restored.add(&piece),
                Err(error) if error.kind() == ErrorKind::Expired => {}
                Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Interrupted) => {
                    return Err(error);
                }
                Err(error) => tracing::warn!(
                    "{} blocks were rebuilt and the node did not take them: {error}",
                    piece.len()
                ),
            }
        }
        Ok(restored)
    }
}
