//! The keys of the cache's rows. Each table is one letter.

use surety_flexlist::Hash;

/// The [`crate::heads::chain::Chain`], as of one of the newest heads.
pub(crate) const CHAIN: &[u8] = b"l";
/// A head, by number.
pub(crate) const HEADS: &[u8] = b"h";
/// The number of a head whose commit has not been replayed.
pub(crate) const PENDING: &[u8] = b"u";
/// A [`crate::Commit`], by number.
pub(crate) const COMMITS: &[u8] = b"n";
/// A version, by name and then newest first.
pub(crate) const VERSIONS: &[u8] = b"v";
/// The places of a chunk, by name.
pub(crate) const CHUNKS: &[u8] = b"c";
/// A page of a FlexList, by hash.
pub(crate) const PAGES: &[u8] = b"p";
/// The commits at which prunes have left a name, or what is under it, incomplete.
pub(crate) const THINNED: &[u8] = b"x";
/// A snapshot, by set and then newest first.
pub(crate) const SNAPSHOTS: &[u8] = b"k";
/// The commit that forgot a snapshot, by the snapshot's.
pub(crate) const FORGOTTEN: &[u8] = b"f";
/// The blocks that were put through the block layer.
pub(crate) const LOOSE: &[u8] = b"r";
/// Where the pages of the checkpoint are, if it is paged. Its rows are then not in the cache.
pub(crate) const PAGE_TREE: &[u8] = b"b";
/// A page of that which could not be had, by hash.
pub(crate) const LOST_PAGES: &[u8] = b"d";
/// What a local file looked like when it was last read for a name.
pub(crate) const STAMPS: &[u8] = b"t";
/// A batch of an unfinished put, by id.
pub(crate) const UPLOADS: &[u8] = b"o";
/// The place of a chunk in such a batch, by name.
pub(crate) const STAGED: &[u8] = b"s";

/// What a checkpoint replaces.
pub(crate) const INDEX_TABLES: [&[u8]; 10] =
    [COMMITS, VERSIONS, SNAPSHOTS, FORGOTTEN, CHUNKS, PAGES, THINNED, LOOSE, PAGE_TREE, LOST_PAGES];
/// What an accepted rollback empties, besides the index.
pub(crate) const CHAIN_TABLES: [&[u8]; 2] = [HEADS, PENDING];

/// Whether a paged checkpoint can have rows with this key or prefix.
pub(crate) fn is_paged(key: &[u8]) -> bool {
    matches!(key.get(..1), Some(CHUNKS | SNAPSHOTS | COMMITS | PAGES | VERSIONS | THINNED))
}

pub(crate) fn numbered(table: &[u8], number: u64) -> Vec<u8> {
    [table, &number.to_be_bytes()].concat()
}

pub(crate) fn hashed(table: &[u8], hash: &Hash) -> Vec<u8> {
    [table, &hash.0].concat()
}

/// No name has a zero byte, so these sort as the names do.
pub(crate) fn named(table: &[u8], name: &[u8]) -> Vec<u8> {
    [table, name, b"\0"].concat()
}

/// The prefixes of the rows for `scope` itself and for all under it. The empty scope is the whole vault.
pub(crate) fn scoped(table: &[u8], scope: &[u8]) -> [Vec<u8>; 2] {
    [named(table, scope), [table, scope, if scope.is_empty() { b"" } else { b"/" }].concat()]
}

/// The prefixes of all rows that say what `scope` has held.
pub(crate) fn of_names(scope: &[u8]) -> Vec<Vec<u8>> {
    [VERSIONS, THINNED].into_iter().flat_map(|table| scoped(table, scope)).collect()
}

/// The name in a key from [`named`] or [`version`].
pub(crate) fn name_in(key: &[u8]) -> &[u8] {
    key.get(1..).and_then(|rest| rest.split(|byte| *byte == 0).next()).unwrap_or_default()
}

pub(crate) fn version(name: &[u8], commit: u64, position: u64) -> Vec<u8> {
    [VERSIONS, name, b"\0", &(!commit).to_be_bytes(), &(!position).to_be_bytes()].concat()
}

pub(crate) fn snapshot(set: &[u8], commit: u64) -> Vec<u8> {
    [SNAPSHOTS, set, b"\0", &(!commit).to_be_bytes()].concat()
}

/// The commit that a row is of, in the tables whose keys say so.
pub(crate) fn commit_in(key: &[u8]) -> Option<u64> {
    match key.split_at_checked(1)? {
        (HEADS | COMMITS, number) => Some(u64::from_be_bytes(*number.first_chunk()?)),
        (VERSIONS, rest) => Some(!u64::from_be_bytes(*rest.last_chunk::<16>()?.first_chunk()?)),
        (SNAPSHOTS, rest) => Some(!u64::from_be_bytes(*rest.last_chunk()?)),
        _ => None,
    }
}
