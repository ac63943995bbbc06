//! What a commit can say.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_env::unix_time;
use surety_flexlist::{Hash, Page, Root};
use surety_protocol::{DeviceCert, Role};
use surety_sketch::{BatchId, BlockRange, RangeTree, ScopeId};

use crate::blocks::CHUNK_BYTES_MAX;
use crate::index::marks::is_lock;
use crate::index::paged::PageTree;
use crate::index::snapshot::{StoredSnapshot, Summary};
use crate::keys::cipher::Sizes;
use crate::keys::scopes::Scope;

/// Four times the longest path that Linux takes in one call.
pub(crate) const NAME_BYTES_MAX: usize = 16 << 10;
const ATTRIBUTE_BYTES_MAX: usize = 64 << 10;
/// For all extended attributes of a file, names included. With the rest of an entry, that fits a commit's segment.
pub(crate) const XATTR_BYTES_MAX: usize = 512 << 10;
/// An attribute whose key has this prefix describes the file's exact bytes, so a splice drops it.
pub(crate) const DIGEST_PREFIX: &str = "digest.";

/// Where a chunk is in a batch's plaintext.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Location {
    pub batch: BatchId,
    pub offset: u32,
    /// Of the chunk, or else of its whole group. It is less than their length if they are compressed.
    pub stored_bytes: u32,
    pub bytes: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Member>,
}

/// Where a chunk is among the small ones that were compressed with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub start: u32,
    pub group_bytes: u32,
}

impl Location {
    /// The length of what is stored there, once it is decompressed.
    pub(crate) fn expanded_bytes(&self) -> u32 {
        self.group.map_or(self.bytes, |member| member.group_bytes)
    }

    /// The chunk's bytes among those.
    pub(crate) fn range(&self) -> std::ops::Range<usize> {
        let start = self.group.map_or(0, |member| member.start as usize);
        start..start.saturating_add(self.bytes as usize)
    }

    /// The chunk's share of the stored bytes.
    pub(crate) fn share(&self) -> u64 {
        (u64::from(self.stored_bytes) * u64::from(self.bytes)).div_ceil(self.expanded_bytes().max(1).into())
    }

    fn is_possible(&self) -> bool {
        (1..=self.expanded_bytes()).contains(&self.stored_bytes)
            && self.expanded_bytes() as usize <= CHUNK_BYTES_MAX
            && self.range().end <= self.expanded_bytes() as usize
            && self.offset.checked_add(self.stored_bytes).is_some()
    }

    pub(crate) fn blocks(&self, sizes: Sizes) -> BlockRange {
        let plain = sizes.plain_bytes as u32;
        self.batch.blocks(self.offset / plain..self.offset.saturating_add(self.stored_bytes).div_ceil(plain))
    }

    pub(crate) fn touches(&self, sizes: Sizes, ids: &RangeTree) -> bool {
        ids.within(self.blocks(sizes)).next().is_some()
    }
}

/// Who has said where a chunk is: `None` for any owner, or else the first eight bytes of an append key.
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
    Fifo,
    /// Its major and minor number.
    CharDevice(u32, u32),
    BlockDevice(u32, u32),
}

/// Extended attributes, by name. POSIX ACLs, capabilities and SELinux labels are among them.
pub(crate) type Xattrs = BTreeMap<ByteBuf, ByteBuf>;

/// What version 2 of the format adds to an entry.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Extras {
    pub xattrs: Xattrs,
    /// The names that the owner and the users in the ACLs had, where they had one.
    pub users: Vec<(u32, String)>,
    pub groups: Vec<(u32, String)>,
    /// What a symbolic link or a special file shares with its hard links.
    pub link_group: Option<[u64; 2]>,
    /// Whether it was stored as a disk image, which a prune may flush.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_image: bool,
}

impl Extras {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    fn fits(&self) -> bool {
        let xattrs = self.xattrs.iter().map(|(name, value)| xattr_bytes(name, value));
        let names = self.users.iter().chain(&self.groups).map(|(_, name)| name.len() + 8);
        xattrs.sum::<usize>() <= XATTR_BYTES_MAX && names.sum::<usize>() <= ATTRIBUTE_BYTES_MAX
    }
}

/// What one extended attribute counts towards [`XATTR_BYTES_MAX`].
pub(crate) fn xattr_bytes(name: &[u8], value: &[u8]) -> usize {
    name.len() + value.len() + 8
}

/// Names that are hard links to one file.
pub(crate) type LinkGroup = ([u64; 2], Root);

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
    #[serde(default, skip_serializing_if = "Extras::is_empty")]
    pub extras: Extras,
}

impl Entry {
    /// For what no local file stands behind: it is this process's, and of this moment.
    pub(crate) fn new(content: Content) -> Self {
        let uid = rustix::process::geteuid().as_raw();
        let gid = rustix::process::getegid().as_raw();
        let now = unix_time();
        let mode = if content == Content::Folder { 0o700 } else { 0o600 };
        let modified = (now.as_secs() as i64, now.subsec_nanos());
        Self { content, mode, uid, gid, modified, attributes: BTreeMap::new(), extras: Extras::default() }
    }

    pub(crate) fn fits(&self) -> bool {
        let attributes = self.attributes.iter().map(|(key, value)| key.len() + value.len() + 1);
        let target = if let Content::Symlink(target) = &self.content { target.len() } else { 0 };
        target + attributes.sum::<usize>() <= ATTRIBUTE_BYTES_MAX && self.extras.fits()
    }

    pub(crate) fn into_attributes(self) -> BTreeMap<String, Vec<u8>> {
        self.attributes.into_iter().map(|(key, value)| (key, value.into_vec())).collect()
    }

    pub(crate) fn link_group(&self) -> Option<LinkGroup> {
        match self.content {
            Content::Folder => None,
            Content::File(root, group) => Some((group?, root)),
            _ => Some((self.extras.link_group?, Root::default())),
        }
    }

    /// Makes it a hard link only of names in `scope`. A scope's key may have given it the group of a name elsewhere.
    pub(crate) fn confine_links(&mut self, scope: ScopeId) {
        let group =
            if let Content::File(_, group) = &mut self.content { group } else { &mut self.extras.link_group };
        if let Some(group) = group.as_mut().filter(|_| !scope.is_none()) {
            let hash = blake3::hash(&surety_protocol::encode(&(scope, *group)));
            *group = [0, 1].map(|at| u64::from_le_bytes(hash.as_bytes().as_chunks().0[at]));
        }
    }

    /// The size of a file, and 0 for anything else.
    pub(crate) fn bytes(&self) -> u64 {
        self.root().map_or(0, |root| root.bytes())
    }

    fn is_version_1(&self) -> bool {
        self.extras.is_empty()
            && self.root().is_none_or(|root| root.link.part.is_none())
            && matches!(self.content, Content::Folder | Content::File(..) | Content::Symlink(_))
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
    #[serde(default, skip_serializing_if = "Origin::is_put")]
    pub origin: Origin,
}

/// Where a version comes from, which decides what keeps it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Origin {
    /// It stays until a prune's rules drop it.
    #[default]
    Put,
    /// It stays for as long as it is the newest, or a snapshot holds it.
    Backup,
    /// It has no entry, and stands for versions that a prune dropped between two that it kept. Without it,
    /// a read of their commits would find the older one.
    Gap,
    /// An append key's removal. A prune's rules do not see it, so it frees nothing.
    Marker,
    /// An owner's removal that is a version in its own right. Without a rule, a prune keeps it even with nothing before it.
    OwnersMarker,
    /// It repeats the version of this commit, because the newer ones were discarded.
    Reinstated(u64),
    /// It has no entry, because the name's newest version was discarded and no file came before it.
    Vacated,
    /// A hidden name that an owner has written. No append key can give this origin.
    Protected,
}

impl Origin {
    fn is_put(&self) -> bool {
        *self == Self::Put
    }

    /// Whether it stays until a prune's rules drop it.
    pub(crate) fn needs_a_rule(self) -> bool {
        !matches!(self, Self::Backup | Self::Gap)
    }

    /// The number by which a version of `commit` with this origin is known, unless it only fills a place.
    pub(crate) fn version_of(self, commit: u64) -> Option<u64> {
        match self {
            Self::Gap | Self::Vacated => None,
            Self::Reinstated(first) => Some(first),
            _ => Some(commit),
        }
    }
}

/// Makes the versions of one commit, in the order of its ops.
pub(crate) struct VersionMaker {
    commit: u64,
    next_position: u64,
    pub origin: Origin,
}

impl VersionMaker {
    pub(crate) fn new(commit: u64) -> Self {
        Self { commit, next_position: 0, origin: Origin::Put }
    }

    pub(crate) fn make(&mut self, entry: Option<Entry>) -> Version {
        self.make_as(entry, self.origin)
    }

    pub(crate) fn make_as(&mut self, entry: Option<Entry>, origin: Origin) -> Version {
        self.next_position += 1;
        Version { commit: self.commit, position: self.next_position - 1, entry, origin }
    }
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
    /// A backup, which made a snapshot.
    Backup,
    /// Forgetting snapshots.
    Forget,
    /// Moving the vault to a newer format.
    Upgrade,
    /// The vault was brought back to an earlier commit, within its hold.
    Rewind,
    /// The vault got new keys.
    Rotate,
    /// A name got keys of its own.
    Scope,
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
    /// The names that follow are changes of this set, and a `Snapshot` comes after them.
    BeginSnapshot(ByteBuf),
    Snapshot(Box<Summary>),
    /// Forgets the snapshot of this commit.
    Forget(u64),
    /// A put or a removal with another origin.
    Change(ByteBuf, Option<Entry>, Origin),
    // The rest carry the past across a checkpoint, and are allowed nowhere else.
    KeptChunk(Hash, Place),
    KeptVersion(ByteBuf, Version),
    KeptCommit(Commit),
    KeptSnapshot(Box<StoredSnapshot>),
    KeptLoose(RangeTree),
    /// From the first commit up to the second, the name or something under it has lost its version.
    Thinned(ByteBuf, u64, u64),
    /// All rows of the checkpoint but its loose blocks are in these pages.
    KeptPages(Box<PageTree>),
    // The rest give no row.
    /// The pages that follow are of files in this scope.
    Enter(ScopeId),
    /// Repeats a scope that the head lists, in case all heads are lost.
    Scope(Scope),
    /// Begins a copy of what an owner's commit says of one scope.
    Extract,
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
    /// Whether a release that knows only version 1 of the format can read it.
    pub(crate) fn is_version_1(&self) -> bool {
        match self {
            Self::Put(_, entry) => entry.is_version_1(),
            Self::Chunk(_, location) => location.group.is_none(),
            Self::Page(page) => page.links().iter().all(|link| link.part.is_none()),
            Self::BeginSnapshot(_)
            | Self::Snapshot(_)
            | Self::Forget(_)
            | Self::Change(..)
            | Self::KeptSnapshot(_)
            | Self::Enter(_)
            | Self::Scope(_)
            | Self::Extract
            | Self::KeptPages(_) => false,
            _ => true,
        }
    }

    /// Whether a key with the role `append` may say this in any commit. [`super::append::AppendRules`] has the rest.
    pub(crate) fn only_adds(&self) -> bool {
        match self {
            Self::Chunk(_, location) => location.is_possible(),
            Self::Put(name, entry) => is_name(name) && entry.fits(),
            Self::Remove(name) => is_name(name) && is_hidden(name) && !is_lock(name),
            Self::Change(name, None, Origin::Marker) => is_name(name) && !is_hidden(name),
            Self::Note(_, name, _) => name.len() <= NAME_BYTES_MAX,
            Self::Page(_) | Self::Enter(_) => true,
            _ => false,
        }
    }
}
