//! How a snapshot is named: `SET`, `SET@COMMIT` or `SET@TIME`, and then perhaps `:PATH`.

use surety_text::{NextStep, printable};

use super::time::Time;
use crate::error::{ErrorKind, Result};
use crate::files::{scope, shown};
use crate::index::reader::Index;
use crate::index::snapshot::{StoredSnapshot, is_set_name, latest};
use crate::platform::tables::SNAPSHOTS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Which {
    Latest,
    Commit(u64),
    /// The last one up to the end of it.
    Until(Time),
}

/// Picks a snapshot, and a path in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SnapshotName {
    set: Vec<u8>,
    which: Which,
    path: Vec<u8>,
}

/// `given` as the name of a set.
pub(super) fn set_name(given: &[u8]) -> Result<Vec<u8>> {
    let name = crate::files::name(given)?;
    if is_set_name(&name) {
        return Ok(name);
    }
    ErrorKind::Invalid
        .fail(format!("{} cannot be the name of a set; use one without `@` and `:`", shown(&name)))
}

fn which(text: &[u8]) -> Result<Which> {
    let text = printable(text);
    match text.parse() {
        Ok(commit) => Ok(Which::Commit(commit)),
        Err(_) if text == "latest" => Ok(Which::Latest),
        Err(_) => text.parse().map(Which::Until),
    }
}

/// Where the path starts in what follows the `@`. A colon that comes after the hours or minutes of a time, or after
/// the hours of its offset, and before two digits, is part of that time.
fn path_colon(text: &[u8]) -> Option<usize> {
    const DATE_BYTES: usize = "2026-03-01".len();
    let has_clock =
        text.get(4) == Some(&b'-') && text.get(DATE_BYTES).is_some_and(|byte| b"Tt ".contains(byte));
    let is_in_time = |at: usize| {
        let is_in_clock = [DATE_BYTES + "T12".len(), DATE_BYTES + "T12:00".len()].contains(&at);
        let is_in_offset = at > DATE_BYTES + "T12+0".len() && b"+-".contains(&text[at - 3]);
        has_clock && (is_in_clock || is_in_offset) && matches!(text[at..], [_, b'0'..=b'9', b'0'..=b'9', ..])
    };
    (0..text.len()).find(|at| text[*at] == b':' && !is_in_time(*at))
}

impl SnapshotName {
    pub(super) fn set(&self) -> &[u8] {
        &self.set
    }

    /// Reads `SET` for the latest, `SET@COMMIT`, or `SET@TIME` for the last one up to a [`Time`]. `:PATH` may follow.
    pub fn parse(text: impl AsRef<[u8]>) -> Result<Self> {
        let text = text.as_ref();
        let (set, rest) =
            text.split_at(text.iter().position(|byte| b"@:".contains(byte)).unwrap_or(text.len()));
        let set = set_name(set)?;
        let Some(rest) = rest.strip_prefix(b"@") else {
            return Ok(Self { set, which: Which::Latest, path: scope(rest.get(1..).unwrap_or_default())? });
        };
        let end = path_colon(rest).unwrap_or(rest.len());
        let which = which(&rest[..end])?;
        Ok(Self { set, which, path: scope(rest.get(end + 1..).unwrap_or_default())? })
    }

    /// The snapshot that `commit` made in `set`.
    pub fn at_commit(set: impl AsRef<[u8]>, commit: u64) -> Result<Self> {
        Ok(Self { set: set_name(set.as_ref())?, which: Which::Commit(commit), path: Vec::new() })
    }

    /// The vault's name for its path.
    pub(super) fn scope(&self) -> Vec<u8> {
        if self.path.is_empty() { self.set.clone() } else { [&self.set, &b"/"[..], &self.path].concat() }
    }

    /// Whether it names one commit, and all of that.
    pub(super) fn is_exact(&self) -> bool {
        matches!(self.which, Which::Commit(_)) && self.path.is_empty()
    }

    pub(super) fn resolve(&self, index: &Index) -> Result<StoredSnapshot> {
        let snapshots = snapshots_of(index, &self.set)?;
        let found = match self.which {
            Which::Latest => latest(snapshots.iter()),
            Which::Commit(commit) => snapshots.iter().find(|snapshot| snapshot.commit == commit),
            Which::Until(time) => {
                latest(snapshots.iter().filter(|snapshot| snapshot.time() <= time.last_second()))
            }
        };
        let set = shown(&self.set);
        let newer = found.map_or(0, |found| found.commit)..;
        let mut unreadable = index
            .unreadable_for(&[SNAPSHOTS.to_vec()])
            .filter(|commit| index.may_concern(*commit, &self.set));
        let unreadable = unreadable.find(|commit| match self.which {
            Which::Commit(wanted) => {
                found.is_none() && (wanted == *commit || index.chain.checkpoint == *commit)
            }
            _ => newer.contains(commit),
        });
        if let Some(commit) = unreadable {
            let known =
                found.map(|found| format!(", or name {set}@{}, the last that is known", found.commit));
            return ErrorKind::Damaged.fail(format!(
                "commit {commit} is damaged, and may be that snapshot; run {}{}",
                NextStep::Audit,
                known.unwrap_or_default()
            ));
        }
        found.cloned().ok_or_else(|| {
            let which = match self.which {
                Which::Commit(commit) => format!("of commit {commit}"),
                Which::Until(time) => format!("from {} or before", surety_text::time(time.last_second())),
                Which::Latest => String::new(),
            };
            ErrorKind::NotFound
                .because(format!("{set} has no snapshot {which}; see {}", NextStep::ListSnapshots))
        })
    }
}

/// As [`Index::snapshots`] for a name that the user gave. It is an error if that is no set.
pub(super) fn snapshots_of(index: &Index, set: &[u8]) -> Result<Vec<StoredSnapshot>> {
    let set = scope(set)?;
    index.require_visible(&set)?;
    let snapshots = index.snapshots(&set)?;
    match index.unreadable.first() {
        _ if set.is_empty() || !snapshots.is_empty() => Ok(snapshots),
        Some(commit) => ErrorKind::Damaged.fail(format!(
            "the set {} is not found, and may be in commit {commit}, which is damaged; run {}",
            shown(&set),
            NextStep::Audit
        )),
        None => ErrorKind::NotFound.fail(format!(
            "there is no set {}; see {}",
            shown(&set),
            NextStep::ListSnapshots
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_times_colons_do_not_start_the_path() {
        let until = |text: &str| Which::Until(text.parse().unwrap());
        let noon = until("2026-03-01T12:00:00Z");
        for (text, which, path) in [
            ("web/etc", Which::Latest, ""),
            ("web/etc:/a:b/", Which::Latest, "a:b"),
            ("web/etc@17:12:00", Which::Commit(17), "12:00"),
            ("web/etc@latest:a@b", Which::Latest, "a@b"),
            ("web/etc@2026-03-01T12:00:00Z", noon, ""),
            ("web/etc@2026-03-01T13:00:00+01:00:00.log", noon, "00.log"),
            ("web/etc@2026-03-01:a", until("2026-03-01"), "a"),
        ] {
            let expected = SnapshotName { set: b"web/etc".to_vec(), which, path: path.into() };
            assert_eq!(SnapshotName::parse(text).unwrap(), expected, "{text}");
        }
        for text in ["", "@1", "s@", "s@yesterday", "s@01/02/2026", "s:..", "s@2026-03-01T12:61:00Z"] {
            assert!(SnapshotName::parse(text).is_err(), "{text}");
        }
    }
}
