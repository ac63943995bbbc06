//! Reading blocks. Only what decrypts under its own id is returned.

use std::collections::BTreeMap;

use bytes::Bytes;
use surety_proof::AuditKey;
use surety_protocol::{Reply, Request};
use surety_sketch::{BatchId, BlockId, RangeTree, Record};

use crate::device::Session;
use crate::error::{Result, unexpected};
use crate::keys::cipher::{FRONT_BYTES, Key};
use crate::repair::rescue::Purpose;

/// One request. The node's limit is 8 MiB.
pub(crate) const READ_BYTES: u64 = 4 << 20;

/// The plaintext of blocks.
pub(crate) type Plain = BTreeMap<BlockId, Bytes>;

impl Session {
    /// Those of `ids` that the node can give.
    pub(crate) fn fetch(&self, ids: &RangeTree) -> Result<Plain> {
        self.fetch_with(ids, None)
    }

    /// As [`Self::fetch`], for blocks that no hash vouches for. Their tags are checked too, if this
    /// device can, because whoever holds a read key could encrypt others.
    pub(crate) fn fetch_tagged(&self, ids: &RangeTree) -> Result<Plain> {
        self.fetch_with(ids, self.audit_key().ok())
    }

    fn fetch_with(&self, ids: &RangeTree, tags: Option<&AuditKey>) -> Result<Plain> {
        let mut plain = Plain::new();
        for piece in ids.pieces(self.params.blocks_in(READ_BYTES)) {
            let (Reply::Blocks(_), records) = self.exchange(&Request::Read(piece.clone()), Bytes::new())?
            else {
                return unexpected();
            };
            self.decrypt(records, &piece, tags, &mut plain)?;
        }
        Ok(plain)
    }

    /// Adds to `plain` those of `ids` that it lacks and the sketch or parity can rebuild, and writes them back.
    pub(crate) fn fill_in(&self, ids: &RangeTree, plain: &mut Plain) -> Result<()> {
        self.fill_from_sketch(ids, plain)?;
        self.fill_from_parity(ids, plain, Purpose::Data)
    }

    pub(crate) fn fill_from_sketch(&self, ids: &RangeTree, plain: &mut Plain) -> Result<()> {
        let lacking = ids.difference(&plain.keys().copied().collect());
        if lacking.is_empty() || self.audit_key().is_err() {
            return Ok(());
        }
        let mut missing = self.missing.lock();
        if !lacking.is_subset(&missing) {
            // Another worker may have written them back while this one waited.
            plain.extend(self.fetch_tagged(&lacking)?);
        }
        let lacking: RangeTree = lacking.ids().filter(|id| !plain.contains_key(id)).collect();
        let records = self.rebuild(&lacking, &mut missing)?;
        let restored = self.restore(&records)?;
        missing.subtract(&restored);
        if !restored.is_empty() {
            tracing::warn!(
                "mended {} damaged blocks from the sketch; run `surety audit` to check the rest",
                restored.len()
            );
        }
        records.into_values().try_for_each(|record| self.decrypt(record, &lacking, None, plain))
    }

    fn decrypt(
        &self,
        mut records: Vec<u8>,
        wanted: &RangeTree,
        tags: Option<&AuditKey>,
        plain: &mut Plain,
    ) -> Result<()> {
        let (cipher, mut start, mut places) = (self.cipher()?, 0, Vec::new());
        let mut key: Option<(BatchId, Key)> = None;
        while let Ok(record) = Record::parse(&self.params, &records[start..]) {
            let (id, end) = (record.id(), start + record.bytes().len());
            let is_wanted = wanted.contains(id)
                && tags.is_none_or(|tags| tags.verify(id, record.payload(), record.tag()));
            key.take_if(|(batch, _)| *batch != id.batch);
            let (_, key) = key.get_or_insert_with(|| (id.batch, cipher.batch_key(id.batch)));
            if let Some(length) = key.open(self.sizes, id, &mut records[start..end]).filter(|_| is_wanted) {
                places.push((id, start + FRONT_BYTES..start + FRONT_BYTES + length));
            }
            start = end;
        }
        let records = Bytes::from(records);
        plain.extend(places.into_iter().map(|(id, place)| (id, records.slice(place))));
        Ok(())
    }
}
