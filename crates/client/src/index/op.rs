//! What a commit can say.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_env::unix_time;
use surety_flexlist::{Hash, Page, Root};
use surety_protocol::{DeviceCert, Role};
use surety_sketch::{BatchId, BlockRange, RangeTree};

use crate::blocks::CHUNK_BYTES_MAX;
use crate::keys::cipher::Sizes;

/// Four times the longest path that Linux takes in one call.
pub(crate) const NAME_BYTES_MAX: usize = 16 << 10;
const ATTRIBUTE_BYTES_MAX: usize = 64 << 10;
/// An attribute that starts so holds only for the very bytes that it came with.
pub(crate) const DIGEST_PREFIX: &str = "digest.";

/// Where a chunk is in a batch's plaintext.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Location {
    pub batch: BatchId,
    pub offset: u32,
    /// Less than `bytes` if it is compressed.
    pub stored_bytes: u32,
    pub bytes: u32,
}

impl Location {
    pub(crate) fn blocks(&self, sizes: Sizes) -> BlockRange {
        let plain = sizes.plain_bytes as u32;
        self.batch.blocks(self.offset / plain..self.offset.saturating_add(self.stored_bytes).div_ceil(plain))
    }

    pub(crate) fn touches(&self, sizes: Sizes, ids: &RangeTree) -> bool {
        ids.within(self.blocks(sizes)).next().is_some()
    }
}

/// Whose word a location rests on: an owner's, or that of the one append key that starts so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Author(Option<u64>);

impl Author {
    pub(crate) const OWNER: Self = Self(None);

    pub(crate) fn of(signer: &DeviceCert) -> Self {
        Self(
            signer
                .key
                .0
                .first_chunk()
                .filter(|_| signer.role != Role::Owner)
                .map(|start| u64::from_be_bytes(*start)),
        )
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub location: Location,
    pub author: Author,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Content {
    Folder,
    /// Its FlexList, and a number that it shares with its hard links.
    File(Root, Option<[u64; 2]>),
    Symlink(ByteBuf),
}

/// What a name stands for in one version.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub content: Content,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    /// Seconds since 1970, and nanoseconds.
    pub modified: (i64, u32),
    /// What programs keep with a file. It is carried along unread.
    pub attributes: BTreeMap<String, ByteBuf>,
}

impl Entry {
    /// For what no local file stands behind: it is this process's, and of this moment.
    pub(crate) fn new(content: Content) -> Self {
        let uid = rustix::process::geteuid().as_raw();
        let gid = rustix::process::getegid().as_raw();
        let now = unix_time();
        let mode = if content == Content::Folder { 0o700 } else { 0o600 };
        let modified = (now.as_secs() as i64, now.subsec_nanos());
        Self { content, mode, uid, gid, modified, attributes: BTreeMap::new() }
    }

    pub(crate) fn fits(&self) -> bool {
        let attributes = self.attributes.iter().map(|(key, value)| key.len() + value.len() + 1);
        let target = if let Content::Symlink(target) = &self.content { target.len() } else { 0 };
        target + attributes.sum::<usize>() <= ATTRIBUTE_BYTES_MAX
    }

    pub(crate) fn root(&self) -> Option<Root> {
        if let Content::File(root, _) = self.content { Some(root) } else { None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub commit: u64,
    /// Its place among the commit's changes of names.
    pub position: u64,
    /// `None` if the name was removed.
    pub entry: Option<Entry>,
}

/// What made a commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Action {
    /// A put.
    Put,
    /// A splice.
    Splice,
    /// A removal.
    Remove,
    /// Going back to an earlier commit.
    Revert,
    /// A prune.
    Prune,
    /// Letting go of damaged blocks that a put has replaced.
    Heal,
    /// Spreading the blocks over more batches, for parity.
    Repack,
    /// Something that a later release added.
    #[default]
    #[serde(other)]
    Other,
}

/// How many names a commit changed.
// This and `Commit` are stored by position: a new field goes last, with a default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Changes {
    /// Names that were not there before.
    pub added: u64,
    /// Names that got a new version.
    pub changed: u64,
    /// Names that were removed.
    pub removed: u64,
}

/// One line of a vault's log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Commit {
    /// Its number. A higher one is later, whatever the clocks said.
    pub number: u64,
    /// Seconds since 1970, by the later of its device's clock and the node's.
    pub time: u64,
    /// The key that signed it.
    pub key: String,
    /// What made it.
    pub action: Action,
    /// The name that the action was given.
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    /// What it did.
    pub changes: Changes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum IndexOp {
    Chunk(Hash, Location),
    Page(Page),
    Put(ByteBuf, Entry),
    Remove(ByteBuf),
    Note(Action, ByteBuf, Changes),
    // The rest carry the past across a checkpoint, and are allowed nowhere else.
    KeptChunk(Hash, Place),
    KeptVersion(ByteBuf, Version),
    KeptCommit(Commit),
    KeptLoose(RangeTree),
    /// From the first commit up to the second, the name or something under it has lost its version.
    Thinned(ByteBuf, u64, u64),
}

/// Whether `name` is parts between slashes, none of them empty, `.` or `..`.
pub(crate) fn is_path(name: &[u8]) -> bool {
    name.split(|byte| *byte == b'/').all(|part| !matches!(part, b"" | b"." | b".."))
}

/// Whether `name` is `scope`, or in it. The empty scope has every name.
pub(crate) fn is_under(name: &[u8], scope: &[u8]) -> bool {
    scope.is_empty() || name.strip_prefix(scope).is_some_and(|rest| matches!(rest, [] | [b'/', ..]))
}

/// Whether `name` sorts after `folder` and all under it. `0` is the byte after the slash.
pub(crate) fn is_past(name: &[u8], folder: &[u8]) -> bool {
    name.strip_prefix(folder).map_or(name > folder, |rest| rest >= &b"0"[..])
}

/// A hidden name belongs to a program. It is no part of any tree, and has no history.
pub(crate) fn is_hidden(name: &[u8]) -> bool {
    name.starts_with(b"/")
}

/// Whether `name` can be stored. After its first part it is free, as a key of S3 is.
pub(crate) fn is_name(name: &[u8]) -> bool {
    let first = name.split(|byte| *byte == b'/').next().unwrap_or_default();
    name.len() <= NAME_BYTES_MAX && !name.contains(&0) && (is_hidden(name) || is_path(first))
}

impl IndexOp {
    /// Whether a key with the role `append` may say this.
    pub(crate) fn only_adds(&self) -> bool {
        match self {
            Self::Chunk(_, location) => {
                (1..=location.bytes).contains(&location.stored_bytes)
                    && location.bytes as usize <= CHUNK_BYTES_MAX
                    && location.offset.checked_add(location.stored_bytes).is_some()
            }
            Self::Put(name, entry) => is_name(name) && entry.fits(),
            Self::Remove(name) => is_name(name) && is_hidden(name),
            Self::Note(_, name, _) => name.len() <= NAME_BYTES_MAX,
            Self::Page(_) => true,
            _ => false,
        }
    }
}
