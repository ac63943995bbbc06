//! One replica's part of an exhibit, and of a deed.

use surety_proof::Digest;
use surety_protocol::peer::PeerReply;
use surety_sketch::RangeTree;
use surety_store::{Partition, StoreError};

pub(super) fn exhibit(partition: &Partition, ids: &RangeTree) -> Result<PeerReply, StoreError> {
    let mut slots = Vec::new();
    let damaged = partition.exhibit(ids, |id, bytes| slots.push((id, bytes.into())))?;
    Ok(PeerReply::Exhibit(damaged, slots))
}

pub(super) fn hashes(partition: &Partition, ids: &RangeTree) -> Result<PeerReply, StoreError> {
    let hashes = partition.hashes(ids)?.into_iter().map(|(id, hash)| (id.index, Digest(hash)));
    Ok(PeerReply::Hashes(hashes.collect()))
}
