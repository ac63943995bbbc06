//! The copy of a tenant's [`HeadLog`] in a bucket, from which a node is rebuilt and a kit restores.
//!
//! ```text
//! recovery/heads/<tenant>/<generation>-<offset>-<newest commit>-<checksum>
//! ```
//!
//! An object cannot grow, so each addition to the log is a *piece* of its own. A log that was written anew, or has
//! many pieces, is stored whole as a new generation, and only then are the old ones deleted.

use std::collections::BTreeMap;

use futures_util::{StreamExt, TryStreamExt, stream};
use surety_env::{Bucket, DiskError, ListedObject, block_on, unix_time};
use surety_sketch::TenantId;
use surety_sketch::hash::xxh3_64;

use crate::HeadLog;
use crate::head_log::LOG_BYTES_MAX;
use crate::shard::tenant_named;

const PREFIX: &str = "recovery/heads/";
/// A log may have this many pieces, and one more for each [`BYTES_PER_PIECE`]. So storing it anew costs a commit no more than that.
const PIECES_MIN: u64 = 32;
const BYTES_PER_PIECE: u64 = 64 << 10;
const READS_IN_FLIGHT: usize = 16;

#[derive(Clone, Debug)]
struct Piece {
    generation: u64,
    offset: u64,
    commit: u64,
    checksum: u64,
    object: ListedObject,
}

impl Piece {
    fn parse(object: ListedObject) -> Option<(TenantId, Self)> {
        let (tenant, name) = object.key.strip_prefix(PREFIX)?.split_once('/')?;
        let numbers: Vec<u64> =
            name.split('-').map(|part| u64::from_str_radix(part, 16).ok()).collect::<Option<_>>()?;
        let [generation, offset, commit, checksum] = numbers.try_into().ok()?;
        let tenant = tenant_named(tenant).filter(|_| offset.saturating_add(object.bytes) <= LOG_BYTES_MAX)?;
        Some((tenant, Self { generation, offset, commit, checksum, object }))
    }

    fn end(&self) -> u64 {
        self.offset + self.object.bytes
    }
}

/// What a bucket is known to have of a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Published {
    generation: u64,
    length: u64,
    pieces: u64,
}

/// What a listing shows of one tenant's log.
#[derive(Clone, Debug)]
pub struct BucketLog {
    tenant: TenantId,
    /// Of every generation, in order.
    pieces: Vec<Piece>,
}

impl BucketLog {
    fn list(bucket: &dyn Bucket, prefix: &str) -> Result<BTreeMap<TenantId, Self>, DiskError> {
        let mut logs = BTreeMap::new();
        for (tenant, piece) in block_on(bucket.list(prefix, None))?.into_iter().filter_map(Piece::parse) {
            logs.entry(tenant).or_insert(Self { tenant, pieces: Vec::new() }).pieces.push(piece);
        }
        logs.values_mut()
            .for_each(|log: &mut Self| log.pieces.sort_by_key(|piece| (piece.generation, piece.offset)));
        Ok(logs)
    }

    /// Those of all tenants that have one.
    pub fn all(bucket: &dyn Bucket) -> Result<BTreeMap<TenantId, Self>, DiskError> {
        Self::list(bucket, PREFIX)
    }

    /// That of one tenant, which may be empty.
    pub fn of(bucket: &dyn Bucket, tenant: TenantId) -> Result<Self, DiskError> {
        let found = Self::list(bucket, &format!("{PREFIX}{tenant}/"))?.remove(&tenant);
        Ok(found.unwrap_or(Self { tenant, pieces: Vec::new() }))
    }

    /// The pieces of the generation that has the newest commit. A put that had failed may bring an older one late.
    fn current(&self) -> &[Piece] {
        let generations = self.pieces.chunk_by(|a, b| a.generation == b.generation);
        generations.max_by_key(|pieces| pieces.iter().map(|piece| piece.commit).max()).unwrap_or_default()
    }

    /// The number of its newest commit.
    pub fn newest_commit(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.commit).max().unwrap_or(0)
    }

    /// Its bytes, and whether they are whole. If not, they end in a broken entry, so no reader takes them for whole.
    pub fn fetch(&self, bucket: &dyn Bucket) -> Result<(Vec<u8>, bool), DiskError> {
        let gets = Vec::from_iter(self.current().iter().map(|piece| async move {
            Ok::<_, DiskError>((
                piece,
                bucket.get(&piece.object.key, 0..piece.object.bytes.max(1)).await?.unwrap_or_default(),
            ))
        }));
        let mut fetched = stream::iter(gets).buffered(READS_IN_FLIGHT);
        let mut log = Vec::new();
        while let Some((piece, bytes)) = block_on(fetched.try_next())? {
            let known_bytes = log.len().checked_sub(piece.offset as usize);
            log.extend_from_slice(known_bytes.and_then(|known| bytes.get(known..)).unwrap_or_default());
            if known_bytes.is_none() || xxh3_64(&bytes) != piece.checksum {
                log.push(0);
                return Ok((log, false));
            }
        }
        Ok((log, true))
    }

    /// What it has of the log whose content is `bytes`, if its names and sizes show it to be a beginning of that.
    fn part_of(&self, bytes: &[u8]) -> Option<Published> {
        let mut length = 0;
        for piece in self.current() {
            let own = bytes.get(piece.offset as usize..piece.end() as usize)?;
            length = Some(length.max(piece.end()))
                .filter(|_| piece.offset <= length && xxh3_64(own) == piece.checksum)?;
        }
        Some(Published {
            generation: self.current().first()?.generation,
            length,
            pieces: self.current().len() as u64,
        })
    }

    /// Makes the bucket have all of `log`, whose newest commit is `commit`. `known` is what the last call
    /// returned, if the log has only grown since.
    pub fn publish(
        bucket: &dyn Bucket,
        tenant: TenantId,
        log: &HeadLog,
        commit: u64,
        known: Option<Published>,
    ) -> Result<Published, DiskError> {
        let has_room = |known: &Published| known.pieces < PIECES_MIN + known.length / BYTES_PER_PIECE;
        if let Some(known) = known.filter(|known| has_room(known) || log.length() == Some(known.length)) {
            return add_piece(bucket, tenant, known, commit, log.bytes_from(known.length)?);
        }
        let bytes = log.bytes_from(0)?;
        let listed = Self::of(bucket, tenant)?;
        let part = listed.part_of(&bytes).filter(|part| has_room(part) || part.length == bytes.len() as u64);
        listed.complete(bucket, part, commit, bytes)
    }

    /// Reads the bucket's copy of `log`, and stores it anew if it is damaged. Returns whether it was.
    pub fn scrub(
        bucket: &dyn Bucket,
        tenant: TenantId,
        log: &HeadLog,
        commit: u64,
    ) -> Result<bool, DiskError> {
        let listed = Self::of(bucket, tenant)?;
        let bytes = log.bytes_from(0)?;
        if listed.fetch(bucket)?.0 == bytes {
            return Ok(false);
        }
        listed.complete(bucket, None, commit, bytes).map(|_| true)
    }

    /// Stores what `part` lacks of `bytes`, or a new generation, and then deletes the other generations.
    fn complete(
        &self,
        bucket: &dyn Bucket,
        part: Option<Published>,
        commit: u64,
        mut bytes: Vec<u8>,
    ) -> Result<Published, DiskError> {
        let after_all = self.pieces.last().map_or(0, |piece| piece.generation.saturating_add(1));
        let part = part.unwrap_or(Published {
            generation: after_all.max(unix_time().as_millis() as u64),
            length: 0,
            pieces: 0,
        });
        let published = add_piece(bucket, self.tenant, part, commit, bytes.split_off(part.length as usize))?;
        match self.delete_but(bucket, Some(published.generation)) {
            // Keys that may not delete leave old generations, which do no harm.
            Err(error) if error.is_unwritable() => Ok(published),
            other => other.map(|()| published),
        }
    }

    fn delete_but(&self, bucket: &dyn Bucket, generation: Option<u64>) -> Result<(), DiskError> {
        let others = self.pieces.iter().filter(|piece| Some(piece.generation) != generation);
        let keys = Vec::from_iter(others.map(|piece| piece.object.key.clone()));
        if keys.is_empty() { Ok(()) } else { Ok(block_on(bucket.delete(&keys))?) }
    }

    /// Deletes it.
    pub fn remove(&self, bucket: &dyn Bucket) -> Result<(), DiskError> {
        self.delete_but(bucket, None)
    }
}

fn add_piece(
    bucket: &dyn Bucket,
    tenant: TenantId,
    before: Published,
    commit: u64,
    bytes: Vec<u8>,
) -> Result<Published, DiskError> {
    if bytes.is_empty() {
        return Ok(before);
    }
    let Published { generation, length, pieces } = before;
    let key = format!("{PREFIX}{tenant}/{generation:x}-{length:08x}-{commit:x}-{:x}", xxh3_64(&bytes));
    let after = Published { generation, length: length + bytes.len() as u64, pieces: pieces + 1 };
    block_on(bucket.put(&key, bytes.into()))?;
    Ok(after)
}
