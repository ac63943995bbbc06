//! Reading blocks. Only what decrypts under its own id is returned.

use std::collections::BTreeMap;

use bytes::Bytes;
use surety_proof::AuditKey;
use surety_protocol::{Reply, Request};
use surety_sketch::{BatchId, BlockId, RangeTree, Record};

use super::BlockStore;
use crate::error::{Result, unexpected};
use crate::keys::cipher::{FRONT_BYTES, Key};

/// The size of one read request. The node's limit is 8 MiB.
pub(crate) const READ_BYTES: u64 = 4 << 20;

/// The plaintext of blocks.
pub(crate) type Plain = BTreeMap<BlockId, Bytes>;

impl BlockStore {
    /// Those of `ids` that the node can give.
    pub(crate) fn fetch(&self, ids: &RangeTree) -> Result<Plain> {
        self.fetch_with(ids, None)
    }

    /// As [`Self::fetch`], for blocks that no hash vouches for. Their tags are checked too, if this
    /// device can, because whoever holds a read key could encrypt others.
    pub(crate) fn fetch_tagged(&self, ids: &RangeTree) -> Result<Plain> {
        self.fetch_with(ids, self.keyring.audit_key().ok().as_deref())
    }

    fn fetch_with(&self, ids: &RangeTree, tags: Option<&AuditKey>) -> Result<Plain> {
        let mut plain = Plain::new();
        for piece in ids.pieces(self.keyring.params.blocks_in(READ_BYTES)) {
            let (Reply::Blocks(_), records) =
                self.remote.exchange(&Request::Read(piece.clone()), Bytes::new())?
            else {
                return unexpected();
            };
            self.decrypt(records, &piece, tags, &mut plain)?;
        }
        Ok(plain)
    }

    /// Adds to `plain` those of `records` that are `wanted` and decrypt. With `tags`, they must also pass their tags.
    pub(crate) fn decrypt(
        &self,
        mut records: Vec<u8>,
        wanted: &RangeTree,
        tags: Option<&AuditKey>,
        plain: &mut Plain,
    ) -> Result<()> {
        let ciphers = self.keyring.ciphers()?;
        let mut start = 0;
        let mut places = Vec::new();
        let mut key: Option<(BatchId, Option<Key>)> = None;
        while let Ok(record) = Record::parse(&self.keyring.params, &records[start..]) {
            let id = record.id();
            let end = start + record.bytes().len();
            let is_wanted = wanted.contains(id)
                && tags.is_none_or(|tags| tags.verify(id, record.payload(), record.tag()));
            key.take_if(|(batch, _)| *batch != id.batch);
            let derive = || ciphers.of(id.batch.scope()).map(|cipher| cipher.batch_key(id.batch));
            if let (_, Some(key)) = key.get_or_insert_with(|| (id.batch, derive()))
                && let Some(length) =
                    key.open(self.keyring.sizes, id, &mut records[start..end]).filter(|_| is_wanted)
            {
                places.push((id, start + FRONT_BYTES..start + FRONT_BYTES + length));
            }
            start = end;
        }
        let records = Bytes::from(records);
        plain.extend(places.into_iter().map(|(id, place)| (id, records.slice(place))));
        Ok(())
    }
}
