//! A key's versions as S3 has them, from its name's history in the vault.
//!
//! A removal is a delete marker. What was stored while versioning was not enabled is a null version, and only a key's newest
//! one of those shows. Neither does a version that was discarded. The vault keeps all of these until a prune drops them.

use std::collections::BTreeSet;

use s3s::S3ErrorCode::{InvalidArgument, MethodNotAllowed, NoSuchKey, NoSuchVersion};
use surety_client::{Error, ItemKind, Marks, Object, View};

use crate::bucket::{Bucket, Versioning};
use crate::fault::{Fault, Outcome, fault, refuse};
use crate::stored::{File, modified_millis, name};
use crate::time::{http_date, now_millis};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum VersionId {
    Null,
    /// That of the commit which made it.
    Number(u64),
}

impl VersionId {
    pub(crate) fn parse(text: &str) -> Outcome<Self> {
        let id = if text == "null" { Some(Self::Null) } else { text.parse().ok().map(Self::Number) };
        id.ok_or_else(|| {
            fault(InvalidArgument, "that is not a version id; use one from a listing of versions")
        })
    }
}

impl std::fmt::Display for VersionId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Number(number) => number.fmt(f),
        }
    }
}

/// An object or a delete marker.
pub(crate) struct Version {
    pub object: Object,
    /// What the vault knows it by.
    pub number: u64,
    pub id: VersionId,
    /// The commit that took its place, unless it is the newest of its name.
    pub replaced_by: Option<u64>,
    /// Empty until it is [`Self::with_marks`].
    pub marks: Marks,
}

impl Version {
    /// `None` if it is no version of `bucket`.
    fn of(bucket: &Bucket, object: Object, replaced_by: Option<u64>) -> Option<Self> {
        let number = object.version()?;
        // Whatever the settings say, what the vault has now is there.
        let is_current = replaced_by.is_none() && object.kind.is_some();
        let state = bucket.versioning_at(number).or(is_current.then_some(Versioning::Implicit))?;
        // An append key's removal takes no null version's place.
        let is_null = state.makes_null() && !object.frees_nothing();
        let id = if is_null { VersionId::Null } else { VersionId::Number(number) };
        Some(Self { object, number, id, replaced_by, marks: Marks::default() })
    }

    pub(crate) fn is_marker(&self) -> bool {
        self.object.kind.is_none()
    }

    /// Reads the version's marks, and returns `None` if it has been deleted. A deleted version whose lock is still
    /// in force shows again, since only a wrong clock can have let it be deleted.
    pub(crate) fn with_marks(self, view: &View) -> Result<Option<Self>, Error> {
        let marks = view.marks(&self.object.name, self.number)?;
        let is_current = self.replaced_by.is_none() && !self.is_marker();
        Ok((marks.discarded_by.is_none() || is_current || marks.is_locked(now_millis()))
            .then_some(Self { marks, ..self }))
    }

    /// The same error, with the headers that say that this is a delete marker.
    fn as_marker(&self, fault: Fault) -> Fault {
        fault.with_header("x-amz-delete-marker", "true").with_header("x-amz-version-id", self.id)
    }
}

/// What is known of the name that a pass over a history is at.
#[derive(Default)]
struct Pass {
    name: Vec<u8>,
    newer_commit: Option<u64>,
    has_null: bool,
    reinstated: BTreeSet<u64>,
}

/// The versions in `history`, deleted ones too: by key, and then the newest first.
pub(crate) fn among(
    bucket: &Bucket,
    history: impl Iterator<Item = Result<Object, Error>>,
) -> impl Iterator<Item = Result<Version, Error>> {
    let is_file = |object: &Object| matches!(object.kind, Some(ItemKind::File(_)));
    let mut history = history.peekable();
    let mut pass = Pass::default();
    std::iter::from_fn(move || {
        loop {
            let object = match history.next()? {
                Ok(object) => object,
                Err(error) => return Some(Err(error)),
            };
            if pass.name != object.name {
                pass = Pass { name: object.name.clone(), ..Pass::default() };
            }
            let replaced_by = pass.newer_commit.replace(object.commit);
            let Some(version) = Version::of(bucket, object, replaced_by) else { continue };
            let is_repeated = match version.number == version.object.commit {
                true => pass.reinstated.contains(&version.number),
                false => !pass.reinstated.insert(version.number),
            };
            let is_replaced = version.id == VersionId::Null && std::mem::replace(&mut pass.has_null, true);
            let shows = match bucket.versioning_at(version.number) {
                _ if !version.is_marker() => is_file(&version.object),
                _ if version.object.frees_nothing() => true,
                Some(Versioning::Unset) => false,
                Some(Versioning::Implicit) => {
                    matches!(history.peek(), Some(Ok(older)) if older.name == pass.name && (is_file(older) || older.version().is_none()))
                }
                _ => true,
            };
            if shows && !is_repeated && !is_replaced {
                return Some(Ok(version));
            }
        }
    })
}

fn history_of<'a>(view: &'a View, name: &'a [u8]) -> impl Iterator<Item = Result<Object, Error>> {
    view.history(name, name).take_while(move |row| !row.as_ref().is_ok_and(|object| object.name != name))
}

/// As [`among`], for one name.
pub(crate) fn all_of<'a>(
    view: &'a View,
    bucket: &'a Bucket,
    name: &'a [u8],
) -> impl Iterator<Item = Result<Version, Error>> {
    among(bucket, history_of(view, name))
}

/// Those that have not been deleted, with their marks.
pub(crate) fn live(
    view: &View,
    versions: impl Iterator<Item = Result<Version, Error>>,
) -> impl Iterator<Item = Result<Version, Error>> {
    versions.filter_map(|version| version.and_then(|version| version.with_marks(view)).transpose())
}

/// The numbers of a name's null version, and of all those that it has replaced.
pub(crate) fn nulls_of(view: &View, bucket: &Bucket, name: &[u8]) -> Result<Vec<u64>, Error> {
    let null = |object| Version::of(bucket, object, None).filter(|version| version.id == VersionId::Null);
    history_of(view, name)
        .filter_map(|row| row.map(|object| Some(null(object)?.number)).transpose())
        .collect()
}

/// The object that a request names.
pub(crate) struct Named {
    pub bucket: Bucket,
    pub version: Version,
    pub file: File,
}

impl Named {
    pub(crate) fn find(view: &View, bucket: &str, key: &str, id: Option<&str>) -> Outcome<Self> {
        let bucket = Bucket::read(view, bucket)?;
        let name = name(&bucket.name, key)?;
        let found = match id.map(VersionId::parse).transpose()? {
            Some(id) => {
                let has_id =
                    |row: &Result<Version, Error>| !row.as_ref().is_ok_and(|version| version.id != id);
                live(view, all_of(view, &bucket, &name).find(has_id).into_iter()).next()
            }
            None => match view.get(&name)? {
                Some(object) => live(view, Version::of(&bucket, object, None).map(Ok).into_iter()).next(),
                None if bucket.versioning() == Versioning::Unset => None,
                None => live(view, all_of(view, &bucket, &name))
                    .next()
                    .filter(|row| !row.as_ref().is_ok_and(|it| !it.is_marker())),
            },
        };
        let found = found.transpose()?;
        let file = found.as_ref().and_then(|version| File::of(version.object.clone()));
        if file.is_none() {
            bucket.require(view)?;
        }
        let no_key = || fault(NoSuchKey, "the bucket has no such key");
        match (found, file, id) {
            (Some(version), Some(file), _) => Ok(Self { bucket, version, file }),
            (Some(marker), _, Some(_)) => Err(marker
                .as_marker(fault(MethodNotAllowed, "that version is a delete marker"))
                .with_header("last-modified", http_date(modified_millis(&marker.object)))
                .with_header("allow", "DELETE")),
            (None, _, Some(_)) => refuse(NoSuchVersion, "the key has no such version, or it was pruned"),
            (Some(marker), _, None) if marker.is_marker() => Err(marker.as_marker(no_key())),
            _ => Err(no_key()),
        }
    }

    /// For a vault with a damaged commit, which may hide settings and marks. An object that is newer than that can still be read.
    pub(crate) fn bare(view: &View, bucket: &str, key: &str) -> Option<Self> {
        let object = view.get(&name(bucket, key).ok()?).ok()??;
        let bucket = Bucket::implicit(bucket);
        Some(Self { file: File::of(object.clone())?, version: Version::of(&bucket, object, None)?, bucket })
    }

    /// A bucket that has never had versions does not speak of them.
    pub(crate) fn version_id(&self) -> Option<String> {
        (self.bucket.versioning() != Versioning::Unset).then(|| self.version.id.to_string())
    }
}
