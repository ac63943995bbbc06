//! What one commit does to the cache's rows.

use surety_disk::{Rows, Writer};
use surety_flexlist::Hash;
use surety_protocol::{Head, StoredHead};
use surety_sketch::RangeTree;

use crate::error::Result;
use crate::heads::chain::Chain;
use crate::index::op::{Author, Commit, IndexOp, Origin, Place, Version, VersionMaker};
use crate::index::paged::reader::Paged;
use crate::index::snapshot::StoredSnapshot;
use crate::index::spool::Spool;
use crate::keys::cipher::Sizes;
use crate::platform::check_cancelled;
use crate::platform::tables::{
    self, CHUNKS, COMMITS, FORGOTTEN, INDEX_TABLES, LOOSE, PAGE_TREE, PAGES, PENDING, STAMPS, THINNED,
};

/// Places that one author can give one chunk.
pub(super) const PLACES_MAX: usize = 8;

/// What came of fetching a head's commit.
pub(super) enum Body {
    /// The head changes only blocks.
    Absent,
    Ready(Box<Spool<IndexOp>>),
    /// It has no part for this device's scope.
    Foreign,
    /// Its signer wrote what its role does not allow.
    Malformed,
    /// It cannot be fetched or opened now. It stays pending, and is tried again.
    Unreadable,
}

pub(super) struct Applier<'a> {
    /// As of the newest head, which may be later than the commit's.
    pub chain: &'a Chain,
    pub sizes: Sizes,
}

/// A commit that is being applied.
struct Applying<'a> {
    stored: &'a StoredHead,
    head: &'a Head,
    commit: Commit,
    author: Author,
    versions: VersionMaker,
}

impl Applier<'_> {
    pub(super) fn apply(&self, writer: &mut Writer<'_>, stored: &StoredHead, body: Body) -> Result<()> {
        let head = stored.signed.unverified()?;
        let number = head.number();
        let signer = &stored.signed.signer;
        writer.remove(&tables::numbered(PENDING, number))?;
        if head.checkpoint {
            INDEX_TABLES.iter().try_for_each(|table| writer.remove_all(table))?;
            for later in number + 1..=self.chain.tip.number {
                writer.put(&tables::numbered(PENDING, later), &later)?;
            }
        }
        let mut body = match body {
            Body::Ready(body) => body,
            Body::Absent => return loosen(writer, &head.added, &self.chain.usable()),
            Body::Foreign => return Ok(()),
            Body::Malformed | Body::Unreadable => {
                tracing::warn!(
                    "commit {number} is passed over: key {} wrote what its role does not allow",
                    signer.key
                );
                return Ok(());
            }
        };
        let commit = Commit {
            number,
            time: head.time.max(stored.received),
            key: signer.key.to_string(),
            action: Default::default(),
            name: Vec::new(),
            changes: Default::default(),
        };
        let mut applying = Applying {
            stored,
            head: &head,
            commit,
            author: Author::of(signer),
            versions: VersionMaker::new(number),
        };
        body.each(|op| {
            check_cancelled()?;
            self.apply_op(writer, &mut applying, op)
        })?;
        Ok(writer.put(&tables::numbered(COMMITS, number), &applying.commit)?)
    }

    fn apply_op(&self, writer: &mut Writer<'_>, applying: &mut Applying<'_>, op: IndexOp) -> Result<()> {
        let Applying { stored, head, commit, author, versions } = applying;
        match op {
            IndexOp::Chunk(hash, location) => {
                self.add_place(writer, hash, Place { location, author: *author })?
            }
            IndexOp::KeptChunk(hash, place) => self.add_place(writer, hash, place)?,
            IndexOp::Page(page) => writer.put(&tables::hashed(PAGES, &page.link().hash), &page)?,
            IndexOp::Put(name, entry) => add_version(writer, &name, &versions.make(Some(entry)))?,
            IndexOp::Remove(name) => {
                writer.remove(&tables::named(STAMPS, &name))?;
                add_version(writer, &name, &versions.make(None))?;
            }
            IndexOp::Change(name, entry, origin) => {
                add_version(writer, &name, &versions.make_as(entry, origin))?
            }
            IndexOp::KeptVersion(name, version) => add_version(writer, &name, &version)?,
            IndexOp::Note(action, name, changes) => {
                commit.action = action;
                commit.name = name.into_vec();
                commit.changes = changes;
            }
            IndexOp::BeginSnapshot(_) => versions.origin = Origin::Backup,
            IndexOp::Snapshot(summary) => add_snapshot(writer, &StoredSnapshot::new(stored, head, *summary))?,
            IndexOp::KeptSnapshot(snapshot) => add_snapshot(writer, &snapshot)?,
            IndexOp::Forget(snapshot) => {
                writer.put(&tables::numbered(FORGOTTEN, snapshot), &commit.number)?
            }
            IndexOp::KeptCommit(kept) => writer.put(&tables::numbered(COMMITS, kept.number), &kept)?,
            IndexOp::KeptLoose(ids) => loosen(writer, &ids, &self.chain.live)?,
            IndexOp::Thinned(name, from, before) => note_thinned(writer, &name, from, before)?,
            IndexOp::KeptPages(tree) => {
                writer.put(PAGE_TREE, &Paged { checkpoint: commit.number, tree: *tree })?
            }
            IndexOp::Enter(_) | IndexOp::Scope(_) | IndexOp::Extract => {}
        }
        Ok(())
    }

    /// A place is only ever added, and no author can crowd out another's.
    fn add_place(&self, writer: &mut Writer<'_>, hash: Hash, place: Place) -> Result<()> {
        let key = tables::hashed(CHUNKS, &hash);
        let mut places: Vec<Place> = writer.get(&key)?.unwrap_or_default();
        places.retain(|known| self.chain.live.covers(known.location.blocks(self.sizes)));
        if !places.contains(&place)
            && places.iter().filter(|known| known.author == place.author).count() < PLACES_MAX
        {
            places.push(place);
            writer.put(&key, &places)?;
        }
        Ok(())
    }
}

/// Widens the stretch of commits at which `name` is no longer known.
pub(super) fn note_thinned(writer: &mut Writer<'_>, name: &[u8], from: u64, before: u64) -> Result<()> {
    let key = tables::named(THINNED, name);
    let known = writer.get::<(u64, u64)>(&key)?.unwrap_or((from, before));
    Ok(writer.put(&key, &(from.min(known.0), before.max(known.1)))?)
}

fn add_version(writer: &mut Writer<'_>, name: &[u8], version: &Version) -> Result<()> {
    Ok(writer.put(&tables::version(name, version.commit, version.position), version)?)
}

fn add_snapshot(writer: &mut Writer<'_>, snapshot: &StoredSnapshot) -> Result<()> {
    Ok(writer.put(&tables::snapshot(&snapshot.summary.set, snapshot.commit), snapshot)?)
}

/// Notes blocks that were stored through the block layer. They are in no file, and a prune keeps them.
fn loosen(writer: &mut Writer<'_>, ids: &RangeTree, live: &RangeTree) -> Result<()> {
    let loose = writer.get::<RangeTree>(LOOSE)?.unwrap_or_default().union(ids).intersection(live);
    Ok(writer.put(LOOSE, &loose)?)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use surety_disk::Db;
    use surety_env::{Disk, RealDisk};
    use surety_proof::SecretKey;
    use surety_protocol::{DeviceCert, Role, Tip};
    use surety_sketch::{BatchId, TenantId};

    use super::*;
    use crate::index::op::{Content, Entry, Location, Member};
    use crate::platform::cache::OPTIONS;

    const SIZES: Sizes = Sizes { plain_bytes: 1000, back_bytes: 16 };

    struct Cache {
        db: Db,
        chain: Chain,
    }

    fn batch() -> BatchId {
        BatchId::from_bytes([0; 20])
    }

    fn disk() -> Arc<dyn Disk> {
        Arc::new(RealDisk)
    }

    fn put(name: &str) -> IndexOp {
        IndexOp::Put(name.as_bytes().to_vec().into(), Entry::new(Content::Folder))
    }

    fn chunk_in_block(index: u32) -> IndexOp {
        IndexOp::Chunk(
            Hash::default(),
            Location { batch: batch(), offset: index * 1000, stored_bytes: 10, bytes: 10, group: None },
        )
    }

    impl Cache {
        /// The vault has five commits, and 100 live blocks.
        fn new() -> Self {
            let dir = std::env::temp_dir();
            let db = Db::nameless(disk().temporary(&dir).unwrap(), dir, OPTIONS).unwrap();
            let tip = Tip { number: 5, ..Tip::default() };
            Self { db, chain: Chain { tip, live: batch().blocks(0..100).into(), ..Chain::default() } }
        }

        fn apply(&self, number: u64, role: Role, checkpoint: bool, body: Body) {
            let key = SecretKey([1; 32]);
            let tenant = TenantId([1; 16]);
            let head = Head {
                tenant,
                previous: Tip { number: number - 1, ..Tip::default() },
                time: 0,
                checkpoint,
                added: RangeTree::new(),
                removed: RangeTree::new(),
                live_root: Default::default(),
                commit: Vec::new(),
                parity: Vec::new(),
                ancestors: Vec::new(),
            };
            let signed = head.sign(&key, &DeviceCert::new(&key, tenant, key.public(), role));
            let applier = Applier { chain: &self.chain, sizes: SIZES };
            self.db.write(|writer| applier.apply(writer, &StoredHead { signed, received: 0 }, body)).unwrap();
        }

        /// The commits that have made a version of any name.
        fn versions(&self) -> Vec<u64> {
            self.db
                .snapshot()
                .unwrap()
                .scan::<Version>(tables::VERSIONS)
                .map(|row| row.unwrap().1.commit)
                .collect()
        }

        fn pending(&self) -> Vec<u64> {
            self.db.snapshot().unwrap().scan::<u64>(PENDING).map(|row| row.unwrap().1).collect()
        }

        fn blocks_of_the_chunk(&self) -> Vec<u32> {
            let places: Vec<Place> =
                self.db.snapshot().unwrap().get(&tables::hashed(CHUNKS, &Hash::default())).unwrap().unwrap();
            places.iter().map(|place| place.location.offset / 1000).collect()
        }
    }

    fn body(ops: impl IntoIterator<Item = IndexOp>) -> Body {
        let mut spool = Spool::new(&std::env::temp_dir());
        ops.into_iter().for_each(|op| spool.push(&op).unwrap());
        Body::Ready(Box::new(spool))
    }

    #[test]
    fn a_commit_that_is_replayed_late_gives_the_same_versions() {
        let [in_order, late] = [[1, 2, 3], [1, 3, 2]].map(|numbers| {
            let cache = Cache::new();
            numbers.into_iter().for_each(|number| cache.apply(number, Role::Owner, false, body([put("a")])));
            cache.versions()
        });
        assert_eq!(in_order.len(), 3);
        assert_eq!(in_order, late);
    }

    #[test]
    fn a_checkpoint_replaces_the_index_and_has_later_commits_replayed_again() {
        let cache = Cache::new();
        cache.apply(1, Role::Owner, false, body([put("old")]));
        cache.apply(4, Role::Owner, false, body([put("later")]));
        let kept = VersionMaker::new(2).make(None);
        cache.apply(3, Role::Owner, true, body([IndexOp::KeptVersion(b"kept".to_vec().into(), kept)]));
        assert_eq!(cache.versions(), [2]);
        assert_eq!(cache.pending(), [4, 5]);
    }

    #[test]
    fn a_malformed_commit_changes_nothing_and_is_not_tried_again() {
        let cache = Cache::new();
        cache.apply(3, Role::Owner, true, body([put("a")]));
        cache.apply(4, Role::Append, false, Body::Malformed);
        assert_eq!(cache.versions(), [3]);
        assert_eq!(cache.pending(), [5]);
    }

    #[test]
    fn an_append_key_cannot_crowd_out_an_owners_place_and_dead_places_go() {
        let mut cache = Cache::new();
        cache.apply(1, Role::Append, false, body((0..20).map(chunk_in_block)));
        cache.apply(2, Role::Owner, false, body([chunk_in_block(50)]));
        assert_eq!(cache.blocks_of_the_chunk(), [0, 1, 2, 3, 4, 5, 6, 7, 50]);
        cache.chain.live = batch().blocks(50..100).into();
        cache.apply(3, Role::Append, false, body([chunk_in_block(60)]));
        assert_eq!(cache.blocks_of_the_chunk(), [50, 60]);
    }

    #[test]
    fn a_chunk_must_lie_within_a_group_of_a_bounded_size() {
        let member = |start, group_bytes| {
            let group = Some(Member { start, group_bytes });
            IndexOp::Chunk(
                Hash::default(),
                Location { batch: batch(), offset: 0, stored_bytes: 20, bytes: 10, group },
            )
        };
        assert!(member(90, 100).only_adds() && !member(90, 100).is_version_1());
        for (start, group_bytes) in [(91, 100), (u32::MAX, 100), (0, 19), (0, u32::MAX)] {
            assert!(!member(start, group_bytes).only_adds());
        }
    }

    #[test]
    fn an_append_key_may_only_add() {
        let removal = |name: &str| IndexOp::Remove(name.as_bytes().to_vec().into());
        assert!(put("a").only_adds() && chunk_in_block(1).only_adds() && removal("/upload").only_adds());
        assert!(!removal("a").only_adds());
        assert!(!put("..").only_adds());
        assert!(!IndexOp::KeptLoose(RangeTree::new()).only_adds());
    }
}
