//! What the index knows of snapshots. A snapshot's tree is its set's names as they were after its commit.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use surety_protocol::{Head, Role, StoredHead};
use surety_sketch::hash::xxh3_128;
use surety_text::NextStep;

use crate::error::{ErrorKind, Result};
use crate::heads::chain::Format;
use crate::index::op::{Entry, NAME_BYTES_MAX, is_name, is_path, is_under};
use crate::index::reader::{Found, Index};
use crate::platform::tables::{self, FORGOTTEN, SNAPSHOTS};

/// Clocks that are this close agree.
pub(crate) const SKEW_SECONDS_MAX: u64 = 60;
pub(crate) const IMPORT_ID_BYTES_MAX: usize = 256;
/// Room for the longest name twice, or for a few hundred usual ones. All summaries of a vault are held in memory.
const COVERAGE_BYTES_MAX: usize = 2 * NAME_BYTES_MAX;

/// Whether a set can have this name. `@` and `:` would make the names of its snapshots ambiguous.
pub(crate) fn is_set_name(name: &[u8]) -> bool {
    is_name(name) && is_path(name) && !name.contains(&b'@') && !name.contains(&b':')
}

/// A tree's totals, and the sum of its entries' hashes. A scan that misses or changes a name gives another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TreeDigest {
    pub names: u64,
    pub files: u64,
    pub bytes: u64,
    hashes: u128,
}

impl TreeDigest {
    pub(crate) fn add(&mut self, name: &[u8], entry: &Entry) {
        self.names += 1;
        self.files += u64::from(entry.root().is_some());
        self.bytes = self.bytes.saturating_add(entry.bytes());
        self.hashes = self.hashes.wrapping_add(Self::hash(name, entry));
    }

    /// For an entry that has the same bytes under another root.
    pub(crate) fn replace(&mut self, name: &[u8], old: &Entry, new: &Entry) {
        self.hashes = self.hashes.wrapping_sub(Self::hash(name, old)).wrapping_add(Self::hash(name, new));
    }

    fn hash(name: &[u8], entry: &Entry) -> u128 {
        let mut encoded = Vec::with_capacity(name.len() + 256);
        encoded.extend_from_slice(name);
        encoded.push(0);
        rmp_serde::encode::write(&mut encoded, entry).expect("entries serialise into memory");
        xxh3_128(&encoded)
    }
}

/// Where a backup has looked. Only there does a name that the snapshot lacks mean a file that was absent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Coverage {
    /// The vault's names for the paths that it was given.
    pub paths: Vec<ByteBuf>,
    /// The names under those that it could not read.
    pub unread: Vec<ByteBuf>,
}

impl Coverage {
    pub(crate) fn fits(&self) -> bool {
        self.paths.iter().chain(&self.unread).map(|name| name.len() + 2).sum::<usize>() <= COVERAGE_BYTES_MAX
    }

    pub(crate) fn is_in_a_path(&self, name: &[u8]) -> bool {
        self.paths.iter().any(|path| is_under(name, path))
    }

    pub(crate) fn is_unread(&self, name: &[u8]) -> bool {
        self.unread.iter().any(|unread| is_under(name, unread))
    }
}

/// What a copy says of the snapshot that it was made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Original {
    /// The same in every copy, and in copies of those. It takes the first vault's keys to work it out.
    #[serde(with = "serde_bytes")]
    pub id: [u8; 32],
    /// When it was taken.
    pub time: u64,
    /// Whether the copy lacks files that were damaged.
    pub is_partial: bool,
    /// Tells the vault that it was copied from, if each earlier snapshot of the set there had had a whole copy by then.
    pub completes: Option<u64>,
}

/// What a backup says of its snapshot.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub set: ByteBuf,
    /// The local path of its top.
    pub source: ByteBuf,
    /// What another program calls it, if it was imported.
    pub import_id: String,
    /// An owner's word on when it was taken.
    pub given_time: Option<u64>,
    /// The seconds since the set's snapshot before it, or 0.
    pub interval: u64,
    pub tree: TreeDigest,
    /// Names that could not be read, and have the version that they had before.
    pub unreadable: u64,
    /// Whether it has nothing but folders and files of no bytes.
    pub is_empty: bool,
    /// Set if an earlier commit could not be read at the time. Then only this commit's versions are in the tree.
    pub restates_all: bool,
    /// `None` if it would not fit.
    pub coverage: Option<Coverage>,
    /// Set if it is a copy from another vault.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<Original>,
}

impl Summary {
    pub(crate) fn fits(&self) -> bool {
        self.source.len() <= NAME_BYTES_MAX
            && self.import_id.len() <= IMPORT_ID_BYTES_MAX
            && self.coverage.as_ref().is_none_or(Coverage::fits)
    }
}

/// A summary, and what its head says.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredSnapshot {
    pub commit: u64,
    pub key: String,
    pub by_owner: bool,
    pub device_time: u64,
    pub cluster_time: u64,
    pub summary: Summary,
}

impl StoredSnapshot {
    pub(super) fn new(stored: &StoredHead, head: &Head, summary: Summary) -> Self {
        let signer = &stored.signed.signer;
        Self {
            commit: head.number(),
            key: signer.key.to_string(),
            by_owner: signer.role == Role::Owner,
            device_time: head.time,
            cluster_time: stored.received,
            summary,
        }
    }

    /// When it was taken. The device's clock counts only where the cluster's agrees. It is preferred then
    /// because it is signed, so every device shows the same second.
    pub(crate) fn time(&self) -> u64 {
        let clocks_agree = self.device_time.abs_diff(self.cluster_time) <= SKEW_SECONDS_MAX;
        let made = if clocks_agree { self.device_time } else { self.cluster_time };
        self.dated(made)
    }

    /// A copy cannot be of a later time than it was `made`.
    fn dated(&self, made: u64) -> u64 {
        let copied = self.summary.original.map(|original| original.time.min(made));
        self.summary.given_time.or(copied).unwrap_or(made)
    }

    /// Whether its time is another than that of its commit.
    pub(crate) fn is_dated(&self) -> bool {
        self.summary.given_time.is_some() || self.summary.original.is_some()
    }

    /// When its device says that it was taken.
    pub(crate) fn claimed_time(&self) -> u64 {
        self.dated(self.device_time)
    }

    /// Whether a version that stood after its commit is part of it.
    pub(crate) fn takes(&self, version_commit: u64) -> bool {
        !self.summary.restates_all || version_commit == self.commit
    }
}

/// The newest of one set's snapshots. Of those that have no given time it is the last, whatever the clocks said.
pub(crate) fn latest<'a>(
    snapshots: impl Iterator<Item = &'a StoredSnapshot> + Clone,
) -> Option<&'a StoredSnapshot> {
    let is_dated = |snapshot: &&StoredSnapshot| snapshot.is_dated();
    let last =
        snapshots.clone().filter(|snapshot| !is_dated(snapshot)).max_by_key(|snapshot| snapshot.commit);
    snapshots.filter(is_dated).chain(last).max_by_key(|snapshot| (snapshot.time(), snapshot.commit))
}

/// The commits of snapshots, by set. No prune drops a version that stood after one of them.
#[derive(Debug, Default)]
pub(crate) struct Pins(BTreeMap<Vec<u8>, Vec<u64>>);

impl Pins {
    pub(crate) fn of<'a>(snapshots: impl IntoIterator<Item = &'a StoredSnapshot>) -> Self {
        let mut sets = BTreeMap::<Vec<u8>, Vec<u64>>::new();
        for snapshot in snapshots {
            sets.entry(snapshot.summary.set.to_vec()).or_default().push(snapshot.commit);
        }
        sets.values_mut().for_each(|commits| commits.sort_unstable());
        Self(sets)
    }

    /// For each set that `name` is in, its snapshots' commits in order.
    pub(crate) fn over<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = &'a [u64]> {
        let ends = (0..=name.len()).filter(|end| name.get(*end).is_none_or(|byte| *byte == b'/'));
        ends.take_while(|_| !self.0.is_empty()).filter_map(|end| self.0.get(&name[..end]).map(Vec::as_slice))
    }
}

impl Index {
    pub(crate) fn require_snapshots(&self) -> Result<()> {
        self.require_version_2("snapshots")
    }

    pub(crate) fn require_version_2(&self, feature: &str) -> Result<()> {
        if self.format >= Format::Two {
            return Ok(());
        }
        ErrorKind::Failed.fail(format!(
            "this vault has format version 1, which has no {feature}; run {} with an owner's key",
            NextStep::Upgrade
        ))
    }

    /// The snapshots of `set`, or with the empty name of all sets: by set, and then the oldest first.
    pub(crate) fn snapshots(&self, set: &[u8]) -> Result<Vec<StoredSnapshot>> {
        let prefix = if set.is_empty() { SNAPSHOTS.to_vec() } else { tables::named(SNAPSHOTS, set) };
        let mut snapshots = Vec::new();
        for row in self.rows.scan::<StoredSnapshot>(&prefix, b"") {
            let snapshot = row?.1;
            if self.forgotten_by(snapshot.commit)?.is_none() {
                snapshots.push(snapshot);
            }
        }
        snapshots
            .sort_by(|a, b| (&a.summary.set, a.time(), a.commit).cmp(&(&b.summary.set, b.time(), b.commit)));
        Ok(snapshots)
    }

    /// Some set whose name is under `set`.
    pub(crate) fn set_under(&self, set: &[u8]) -> Result<Option<Vec<u8>>> {
        for row in self.rows.scan::<StoredSnapshot>(&[SNAPSHOTS, set, b"/"].concat(), b"") {
            let snapshot = row?.1;
            if self.forgotten_by(snapshot.commit)?.is_none() {
                return Ok(Some(snapshot.summary.set.into_vec()));
            }
        }
        Ok(None)
    }

    /// The commit that has forgotten the snapshot of `commit`.
    pub(super) fn forgotten_by(&self, commit: u64) -> Result<Option<u64>> {
        Ok(self.rows.get(&tables::numbered(FORGOTTEN, commit))?.filter(|by| *by <= self.tip()))
    }

    /// The entries of a snapshot at and under the name `scope`, from the name `from` on.
    pub(crate) fn tree<'a>(
        &'a self,
        snapshot: &'a StoredSnapshot,
        scope: &[u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<Found>> + use<'a> {
        let is_part =
            |found: &Result<Found>| !found.as_ref().is_ok_and(|found| !snapshot.takes(found.commit));
        self.view(scope, from, snapshot.commit).filter(is_part)
    }

    /// What exactly `name` is in a snapshot.
    pub(crate) fn in_tree(&self, snapshot: &StoredSnapshot, name: &[u8]) -> Result<Option<Found>> {
        Ok(self.lookup(name, snapshot.commit)?.filter(|found| snapshot.takes(found.commit)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn taken(commit: u64, device_time: u64, cluster_time: u64, given_time: Option<u64>) -> StoredSnapshot {
        let summary = Summary { given_time, ..Summary::default() };
        StoredSnapshot { commit, device_time, cluster_time, summary, ..StoredSnapshot::default() }
    }

    #[test]
    fn a_device_cannot_choose_its_snapshots_time() {
        assert_eq!([1010, 5, 9000].map(|device| taken(1, device, 1000, None).time()), [1010, 1000, 1000]);
    }

    #[test]
    fn neither_an_import_nor_a_clock_that_went_back_hides_the_latest() {
        let snapshots = [taken(1, 900, 900, None), taken(2, 500, 500, None), taken(3, 0, 0, Some(100))];
        assert_eq!(latest(snapshots.iter()).unwrap().commit, 2);
    }

    #[test]
    fn a_name_is_pinned_by_the_sets_that_it_is_in() {
        let of_set = |(commit, set): (u64, &str)| StoredSnapshot {
            commit,
            summary: Summary { set: set.as_bytes().to_vec().into(), ..Summary::default() },
            ..StoredSnapshot::default()
        };
        let pins = Pins::of(&[(4, "a"), (1, "a"), (2, "a/b"), (3, "ab")].map(of_set));
        let over = |name: &str| Vec::from_iter(pins.over(name.as_bytes()).flatten().copied());
        assert_eq!(
            [over("a"), over("a/b/c"), over("a/bc"), over("a.b")],
            [&[1, 4][..], &[1, 4, 2], &[1, 4], &[]]
        );
    }
}
