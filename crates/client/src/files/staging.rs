//! What an unfinished put has uploaded, kept in the cache so that the next try can use it.

use std::collections::{BTreeMap, HashMap};

use surety_disk::{Db, Rows, Snapshot};
use surety_env::DiskError;
use surety_flexlist::Hash;
use surety_protocol::{Reply, Request};
use surety_sketch::{BatchId, BlockRange, RangeTree};

use crate::blocks::lease::{BATCHES_MAX, Leases};
use crate::error::{Result, unexpected};
use crate::index::op::Location;
use crate::platform::tables::{self, STAGED, UPLOADS};
use crate::session::Session;

/// A batch, and its number of blocks once it is sealed.
pub(crate) type Upload = (BatchId, Option<u32>);

fn upload_key(batch: BatchId) -> Vec<u8> {
    [UPLOADS, &batch.to_bytes()].concat()
}

fn uploads_in(rows: &Snapshot) -> Result<Vec<Upload>> {
    rows.scan(UPLOADS).map(|row| Ok(row?.1)).collect()
}

fn uploads(session: &Session) -> Result<Vec<Upload>> {
    session.heads.with_cache(|db| uploads_in(&db.snapshot()?))
}

/// Only the holder of the device's `writing` lock may have one.
pub(super) struct Staging<'a> {
    session: &'a Session,
    /// The sealed batches that are still open, and their numbers of blocks.
    sealed: BTreeMap<BatchId, u32>,
}

impl<'a> Staging<'a> {
    /// Takes over the sealed batches of earlier tries that the node still keeps, and gives up the others.
    pub(super) fn resume(session: &'a Session, leases: &Leases) -> Result<Self> {
        let uploads = uploads(session)?;
        let mut sealed = BTreeMap::<BatchId, u32>::new();
        for part in uploads.chunks(BATCHES_MAX) {
            let unsealed = part.iter().filter(|upload| upload.1.is_none()).map(|upload| upload.0);
            session.remote.command(&Request::Abandon(unsealed.collect()), Vec::new())?;
            let Reply::Renewed(gone) =
                session.remote.call(&Request::Renew(part.iter().map(|upload| upload.0).collect()))?
            else {
                return unexpected();
            };
            sealed.extend(
                part.iter()
                    .filter(|upload| !gone.contains(&upload.0))
                    .filter_map(|(id, blocks)| Some((*id, (*blocks)?))),
            );
        }
        let gone = uploads.iter().filter(|upload| !sealed.contains_key(&upload.0));
        Self::forget(session, &gone.map(|upload| upload.0.whole()).collect())?;
        // The source is at hand now and may never be again, so a batch that has rotted meanwhile is given up.
        for batch in session
            .challenger
            .unproved(&sealed.iter().map(|(batch, blocks)| batch.blocks(0..*blocks)).collect())?
            .batches()
        {
            sealed.remove(&batch);
            leases.hold(batch);
        }
        sealed.keys().for_each(|batch| leases.spare(*batch));
        Ok(Self { session, sealed })
    }

    /// Gives up all that unfinished puts from this cache have left on the node.
    pub(super) fn abandon_all(session: &Session) -> Result<()> {
        let uploads = Vec::from_iter(uploads(session)?.into_iter().map(|upload| upload.0));
        for part in uploads.chunks(BATCHES_MAX) {
            session.remote.command(&Request::Abandon(part.to_vec()), Vec::new())?;
        }
        Self::forget(session, &uploads.iter().map(|batch| batch.whole()).collect())
    }

    /// Drops the rows of the batches of `ids`, and of batches that were never sealed.
    pub(super) fn forget(session: &Session, ids: &RangeTree) -> Result<()> {
        session.heads.with_cache(|db| Self::forget_in(db, ids))
    }

    fn forget_in(db: &Db, ids: &RangeTree) -> Result<()> {
        let rows = db.snapshot()?;
        let is_over =
            |(batch, blocks): &Upload| blocks.is_none() || ids.within(batch.whole()).next().is_some();
        let uploads = uploads_in(&rows)?;
        if !uploads.iter().any(is_over) {
            return Ok(());
        }
        db.write(|writer| {
            uploads
                .iter()
                .filter(|upload| is_over(upload))
                .try_for_each(|upload| writer.remove(&upload_key(upload.0)))?;
            for row in rows.scan::<Location>(STAGED) {
                let (key, location) = row?;
                if is_over(&(location.batch, Some(0))) {
                    writer.remove(&key)?;
                }
            }
            Ok(())
        })
    }

    /// The place of a chunk in a sealed batch, and all of that batch.
    pub(super) fn find(&self, hash: &Hash) -> Result<Option<(Location, BlockRange)>> {
        if self.sealed.is_empty() {
            return Ok(None);
        }
        let location = self
            .session
            .heads
            .with_cache(|db| Ok(db.snapshot()?.get::<Location>(&tables::hashed(STAGED, hash))?))?;
        Ok(location.and_then(|location| {
            Some((location, location.batch.blocks(0..*self.sealed.get(&location.batch)?)))
        }))
    }

    /// Notes a batch that is being written, so that a later try can give it up at once.
    pub(super) fn note_open(&self, batch: BatchId) -> Result<()> {
        self.session
            .heads
            .with_cache(|db| Ok(db.write(|writer| writer.put::<Upload>(&upload_key(batch), &(batch, None)))?))
    }

    pub(super) fn note_sealed(&mut self, batch: BlockRange, chunks: &HashMap<Hash, Location>) -> Result<()> {
        let mut chunks = Vec::from_iter(chunks);
        chunks.sort_unstable_by_key(|(hash, _)| *hash);
        self.session.heads.with_cache(|db| {
            Ok(db.write::<_, DiskError>(|writer| {
                chunks
                    .iter()
                    .try_for_each(|(hash, location)| writer.put(&tables::hashed(STAGED, hash), location))?;
                writer.put::<Upload>(&upload_key(batch.batch()), &(batch.batch(), Some(batch.len())))
            })?)
        })?;
        self.sealed.insert(batch.batch(), batch.len());
        Ok(())
    }
}
