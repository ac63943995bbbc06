//! The copy of a tenant's [`HeadLog`] in a bucket, from which a node is rebuilt and a kit restores.
//!
//! ```text
//! recovery/heads/<tenant>/<generation>-<offset>-<newest commit>-<checksum>[.copy]
//! ```
//!
//! An object cannot grow, so each addition to the log is a *piece* of its own. A log that was written anew, or has
//! many pieces, is stored whole as a new generation, and only then are the old ones deleted. Each piece is stored
//! twice, since a broken one would cost every commit after it.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::try_join;
use futures_util::{StreamExt, TryStreamExt, stream};
use surety_env::{Bucket, DiskError, ListedObject, block_on, unix_time};
use surety_sketch::TenantId;
use surety_sketch::hash::xxh3_64;

use crate::HeadLog;
use crate::head_log::LOG_BYTES_MAX;
use crate::shard::tenant_named;

const PREFIX: &str = "recovery/heads/";
/// A log is stored anew once it has this many pieces, plus one for each [`BYTES_PER_PIECE`] of its length. On
/// average, that costs each commit at most [`BYTES_PER_PIECE`].
const PIECES_MIN: u64 = 32;
const BYTES_PER_PIECE: u64 = 64 << 10;
const COPY_SUFFIX: &str = ".copy";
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
        let numbers: Vec<u64> = name
            .strip_suffix(COPY_SUFFIX)
            .unwrap_or(name)
            .split('-')
            .map(|part| u64::from_str_radix(part, 16).ok())
            .collect::<Option<_>>()?;
        let [generation, offset, commit, checksum] = numbers.try_into().ok()?;
        let tenant = tenant_named(tenant).filter(|_| offset.saturating_add(object.bytes) <= LOG_BYTES_MAX)?;
        Some((tenant, Self { generation, offset, commit, checksum, object }))
    }

    /// `None` if it is damaged or gone.
    async fn read(&self, bucket: &dyn Bucket) -> Result<Option<Bytes>, DiskError> {
        Ok(bucket
            .get(&self.object.key, 0..self.object.bytes.max(1))
            .await?
            .filter(|bytes| xxh3_64(bytes) == self.checksum))
    }

    fn is_in(&self, log: &[u8]) -> bool {
        log.get(self.offset as usize..self.end() as usize).is_some_and(|own| xxh3_64(own) == self.checksum)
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
        logs.values_mut().for_each(|log: &mut Self| {
            log.pieces.sort_by_key(|piece| (piece.generation, piece.offset, piece.checksum))
        });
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

    /// Whether the bucket has nothing of it.
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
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

    /// Each piece of that generation, as its one or two objects.
    fn twins(&self) -> impl Iterator<Item = &[Piece]> {
        self.current().chunk_by(|a, b| (a.offset, a.checksum) == (b.offset, b.checksum))
    }

    /// Its bytes, and whether they are whole. If not, they end in a broken entry, so no reader takes them for whole.
    pub fn fetch(&self, bucket: &dyn Bucket) -> Result<(Vec<u8>, bool), DiskError> {
        let gets = Vec::from_iter(self.twins().map(|twins| async move {
            for piece in twins {
                if let Some(bytes) = piece.read(bucket).await? {
                    return Ok((piece.offset, Some(bytes)));
                }
            }
            Ok::<_, DiskError>((twins[0].offset, None))
        }));
        let mut fetched = stream::iter(gets).buffered(READS_IN_FLIGHT);
        let mut log = Vec::new();
        while let Some((offset, bytes)) = block_on(fetched.try_next())? {
            let Some((known_bytes, bytes)) = log.len().checked_sub(offset as usize).zip(bytes) else {
                log.push(0);
                return Ok((log, false));
            };
            log.extend_from_slice(bytes.get(known_bytes..).unwrap_or_default());
        }
        Ok((log, true))
    }

    /// Whether its names show that it has nothing that `log` lacks.
    pub fn is_within(&self, log: &HeadLog) -> Result<bool, DiskError> {
        let bytes = log.bytes_from(0)?;
        Ok(self.twins().all(|twins| twins.iter().any(|piece| piece.is_in(&bytes))))
    }

    /// How much the bucket has of the log whose content is `bytes`. `None` unless the listing shows that its pieces
    /// are a beginning of `bytes`, without a gap, and that each is stored twice.
    fn part_of(&self, bytes: &[u8]) -> Option<Published> {
        let mut part = Published { generation: self.current().first()?.generation, length: 0, pieces: 0 };
        for twins in self.twins() {
            let is_sound = twins.len() == 2
                && twins.iter().all(|piece| piece.offset <= part.length && piece.is_in(bytes));
            part.length = is_sound.then(|| part.length.max(twins[0].end()))?;
            part.pieces += 1;
        }
        Some(part)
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
        let reads = stream::iter(Vec::from_iter(listed.current().iter().map(|piece| piece.read(bucket))));
        let are_readable = reads.buffered(READS_IN_FLIGHT).try_all(async |read| read.is_some());
        if listed.part_of(&bytes).is_some_and(|part| part.length == bytes.len() as u64)
            && block_on(are_readable)?
        {
            return Ok(false);
        }
        listed.complete(bucket, None, commit, bytes).map(|_| true)
    }

    /// Stores the rest of `bytes` after `part`, or without a `part` all of them as a new generation. Then it deletes
    /// the other generations. One that names a later commit than `commit` is kept: though it is damaged, it shows
    /// that this log lacks the newest commits.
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
        let later = Vec::from_iter(
            self.pieces.iter().filter(|piece| piece.commit > commit).map(|piece| piece.generation),
        );
        let stays = |generation: u64| generation == published.generation || later.contains(&generation);
        match self.delete_but(bucket, stays) {
            // Keys that may not delete leave old generations, which do no harm.
            Err(error) if error.is_unwritable() => Ok(published),
            other => other.map(|()| published),
        }
    }

    fn delete_but(&self, bucket: &dyn Bucket, stays: impl Fn(u64) -> bool) -> Result<(), DiskError> {
        let others = self.pieces.iter().filter(|piece| !stays(piece.generation));
        let keys = Vec::from_iter(others.map(|piece| piece.object.key.clone()));
        if keys.is_empty() { Ok(()) } else { Ok(block_on(bucket.delete(&keys))?) }
    }

    /// Deletes it.
    pub fn remove(&self, bucket: &dyn Bucket) -> Result<(), DiskError> {
        self.delete_but(bucket, |_| false)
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
    let bytes = Bytes::from(bytes);
    block_on(try_join(bucket.put(&format!("{key}{COPY_SUFFIX}"), bytes.clone()), bucket.put(&key, bytes)))?;
    Ok(after)
}
