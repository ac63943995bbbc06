//! What is said of a version after it was made. Each mark is a hidden name:
//!
//! ```text
//! /.marks/NAME\x01VERSION\x01lock-UNTIL-LABEL    no prune drops it before then
//! /.marks/NAME\x01VERSION\x01discarded           the next prune drops it
//! /.marks/NAME\x01VERSION\x01notes               attributes that can change
//! ```
//!
//! An append key can write any hidden name. So all that a lock says is in its name, which only an owner can remove, and
//! a discard counts only if its origin shows that an owner wrote it. A prune drops the marks of versions that are gone.

use std::collections::BTreeMap;

use crate::error::Result;
use crate::index::op::{Origin, Version};

pub(crate) const MARKS: &[u8] = b"/.marks/";
const SEPARATOR: u8 = 1;
const LABEL_BYTES_MAX: usize = 32;

/// Keeps a version from every prune for a time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lock {
    /// What its program calls it: up to 32 ASCII letters and digits.
    pub label: String,
    /// When it ends, in milliseconds since 1970.
    pub until_millis: u64,
}

impl Lock {
    /// One that ends at `until_millis`.
    pub fn new(label: &str, until_millis: u64) -> Self {
        Self { label: label.to_owned(), until_millis }
    }

    pub(crate) fn is_valid(&self) -> bool {
        self.label.len() <= LABEL_BYTES_MAX && self.label.bytes().all(|byte| byte.is_ascii_alphanumeric())
    }
}

/// All marks of one version.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Marks {
    /// Those that have ended too.
    pub locks: Vec<Lock>,
    /// What [`crate::Transaction::annotate`] has last said.
    pub notes: Option<BTreeMap<String, Vec<u8>>>,
    /// The commit that has discarded it.
    pub discarded_by: Option<u64>,
}

impl Marks {
    /// Whether a lock has not ended at that time.
    pub fn is_locked(&self, now_millis: u64) -> bool {
        self.locks.iter().any(|lock| lock.until_millis > now_millis)
    }

    /// The marks of `name` among `rows`, which come as from [`super::reader::Index::versions`], by version.
    pub(crate) fn collect(
        name: &[u8],
        rows: impl Iterator<Item = Result<(Vec<u8>, Version)>>,
    ) -> Result<BTreeMap<u64, Self>> {
        let mut all = BTreeMap::<u64, Self>::new();
        let mut last = Vec::new();
        for row in rows {
            let (hidden, Version { commit, entry, origin, .. }) = row?;
            let is_newest = std::mem::replace(&mut last, hidden) != last;
            let (Some(entry), Some((of, version, mark))) = (entry, Mark::parse(&last)) else { continue };
            if !is_newest || of != name {
                continue;
            }
            let marks = all.entry(version).or_default();
            match mark {
                Mark::Lock(lock) => marks.locks.push(lock),
                Mark::Discarded => marks.discarded_by = (origin == Origin::Protected).then_some(commit),
                Mark::Notes => marks.notes = Some(entry.into_attributes()),
            }
        }
        Ok(all)
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Mark {
    Lock(Lock),
    Discarded,
    Notes,
}

/// What the hidden names of all marks of `name` start with, or of those of one version.
pub(crate) fn prefix(name: &[u8], version: Option<u64>) -> Vec<u8> {
    let version = version.map(|version| format!("{version:016x}\x01")).unwrap_or_default();
    [MARKS, name, &[SEPARATOR], version.as_bytes()].concat()
}

/// Takes only the one way in which a number is written, so that a mark has one name.
fn number(text: &str) -> Option<u64> {
    u64::from_str_radix(text, 16).ok().filter(|number| format!("{number:016x}") == text)
}

impl Mark {
    pub(crate) fn name(&self, name: &[u8], version: u64) -> Vec<u8> {
        let kind = match self {
            Self::Lock(Lock { label, until_millis }) => &format!("lock-{until_millis:016x}-{label}"),
            Self::Discarded => "discarded",
            Self::Notes => "notes",
        };
        [&prefix(name, Some(version)), kind.as_bytes()].concat()
    }

    /// The name and the version that the hidden name is a mark of.
    pub(crate) fn parse(hidden: &[u8]) -> Option<(&[u8], u64, Self)> {
        let mut parts = hidden.strip_prefix(MARKS)?.rsplitn(3, |byte| *byte == SEPARATOR);
        let mark = match str::from_utf8(parts.next()?).ok()? {
            "discarded" => Self::Discarded,
            "notes" => Self::Notes,
            other => {
                let (until, label) = other.strip_prefix("lock-")?.split_once('-')?;
                Self::Lock(Some(Lock::new(label, number(until)?)).filter(Lock::is_valid)?)
            }
        };
        let version = number(str::from_utf8(parts.next()?).ok()?)?;
        Some((parts.next()?, version, mark))
    }
}

pub(crate) fn is_lock(hidden: &[u8]) -> bool {
    matches!(Mark::parse(hidden), Some((.., Mark::Lock(_))))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::op::{Content, Entry};

    fn row(hidden: Vec<u8>, is_there: bool, origin: Origin) -> Result<(Vec<u8>, Version)> {
        Ok((
            hidden,
            Version { commit: 9, position: 0, entry: is_there.then(|| Entry::new(Content::Folder)), origin },
        ))
    }

    #[test]
    fn only_an_owners_discard_counts_and_no_mark_of_a_longer_name_or_one_that_was_removed() {
        let lock = Mark::Lock(Lock::new("hold", 5));
        let longer = prefix(b"a", Some(1));
        let rows = [
            row(Mark::Discarded.name(b"a", 1), true, Origin::Put),
            row(lock.name(&longer[MARKS.len()..], 1), true, Origin::Put),
            row(Mark::Discarded.name(b"a", 2), true, Origin::Protected),
            row(lock.name(b"a", 2), false, Origin::Put),
            row(lock.name(b"a", 2), true, Origin::Put),
            row(lock.name(b"a", 3), true, Origin::Put),
        ];
        let marks = Marks::collect(b"a", rows.into_iter()).unwrap();
        let found = Vec::from_iter(marks.values().map(|marks| (marks.discarded_by, marks.is_locked(4))));
        assert_eq!(found, [(None, false), (Some(9), false), (None, true)]);
        assert!(!marks[&3].is_locked(5));
    }
}
