//! How a name differs between two trees.

use crate::index::op::{Content, Entry};

/// What happened to a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// It was not there before.
    Added,
    /// It is not there any more.
    Removed,
    /// It has other content, or is another kind of file.
    Changed,
    /// Only its mode, owner, time, hard links or attributes differ.
    Metadata,
}

impl std::fmt::Display for ChangeKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::Added => "added",
            Self::Removed => "removed",
            Self::Changed => "changed",
            Self::Metadata => "metadata",
        })
    }
}

impl ChangeKind {
    pub(crate) fn between(old: Option<&Entry>, new: Option<&Entry>) -> Option<Self> {
        match (old, new) {
            (None, Some(_)) => Some(Self::Added),
            (Some(_), None) => Some(Self::Removed),
            (Some(old), Some(new)) if old != new => {
                let is_same =
                    old.content == new.content || old.root().is_some_and(|root| new.root() == Some(root));
                Some(if is_same { Self::Metadata } else { Self::Changed })
            }
            _ => None,
        }
    }

    /// As [`Self::between`], but a folder's time is no news: it only says that a name in it came or went.
    pub(crate) fn worth_showing(old: Option<&Entry>, new: Option<&Entry>) -> Option<Self> {
        let change = Self::between(old, new)?;
        let is_only_time = old.zip(new).is_some_and(|(old, new)| {
            old.content == Content::Folder && Entry { modified: new.modified, ..old.clone() } == *new
        });
        (!is_only_time).then_some(change)
    }
}

/// A name that differs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// Its path from the top of the tree. That of the top itself is `.`.
    pub path: Vec<u8>,
    /// How it differs.
    pub change: ChangeKind,
}

/// The path of `name` from `top`, which it is at or under.
pub(crate) fn relative<'a>(name: &'a [u8], top: &[u8]) -> &'a [u8] {
    if top.is_empty() { name } else { name.get(top.len() + 1..).unwrap_or(b".") }
}
