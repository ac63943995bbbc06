//! Files, names and versions.

pub(crate) mod accounts;
pub(crate) mod acl;
pub(crate) mod adopt;
pub(crate) mod affected;
pub(crate) mod audit;
mod carry_over;
pub(crate) mod change;
mod checkpoint;
pub(crate) mod chunker;
mod describe;
pub(crate) mod difference;
pub(crate) mod edit;
mod emptied;
pub(crate) mod excludes;
mod fate;
mod folders;
pub(crate) mod frame;
pub(crate) mod get;
pub(crate) mod image;
pub(crate) mod list;
mod mark_reader;
mod merge;
pub(crate) mod packer;
pub(crate) mod parity;
pub(crate) mod patterns;
mod pieces;
pub(crate) mod proof;
pub(crate) mod prune;
pub(crate) mod put;
pub(crate) mod reader;
mod repack;
pub(crate) mod restore;
pub(crate) mod retain;
pub(crate) mod scan;
mod selection;
mod shared_blocks;
pub(crate) mod splice;
pub(crate) mod staging;
pub(crate) mod status;
pub(crate) mod survivors;
pub(crate) mod unpack;
pub(crate) mod update_proof;
mod walk;
mod xattrs;

use std::path::PathBuf;

use surety_text::printable;

use crate::error::{ErrorKind, Result};
use crate::index::op::{Content, is_hidden, is_name, is_path};
use crate::session::Session;

/// A local file that a put or a get could not do right by.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Problem {
    /// Its name in the vault.
    pub name: Vec<u8>,
    /// Its local path.
    pub path: PathBuf,
    /// What kind of trouble.
    pub kind: ProblemKind,
    /// The cause, for people.
    pub cause: String,
}

/// What was wrong with one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProblemKind {
    /// A put passed over a socket, or in a vault of format 1 a pipe or a device. It has no content to miss.
    Special,
    /// A put could not read it. Its earlier version, if there is one, stays the latest.
    Unreadable,
    /// It changed while a put was reading it. What was read is stored.
    Changed,
    /// A get could not write it.
    Unwritable,
    /// A get found it damaged beyond repair, and left nothing of it under its name.
    Damaged,
    /// A put stored it as empty, which is what an unmounted disk or a failed dump looks like.
    Empty,
    /// A get wrote it, and could not give it its owner, mode, time or extended attributes.
    Metadata,
    /// A put stored it without some of its extended attributes.
    Attributes,
    /// A restore was to delete it, and did not.
    NotDeleted,
}

/// A name as a path: without `.` parts or spare slashes. The empty one is the whole vault.
pub(crate) fn scope(given: &[u8]) -> Result<Vec<u8>> {
    let parts = given.split(|byte| *byte == b'/').filter(|part| !matches!(*part, b"" | b"."));
    let name = parts.collect::<Vec<_>>().join(&b'/');
    if name.is_empty() || (is_name(&name) && is_path(&name)) {
        return Ok(name);
    }
    let shown: String = printable(given).chars().take(80).collect();
    ErrorKind::Invalid
        .fail(format!("{shown} is not a name; use one of at most 16 KiB, without `..` or zero bytes"))
}

/// As [`scope`], for an operation that needs a name.
pub(crate) fn name(given: &[u8]) -> Result<Vec<u8>> {
    let no_name =
        || ErrorKind::Invalid.because("the name is empty; give one such as `photos` or `backups/home`");
    Some(scope(given)?).filter(|name| !name.is_empty()).ok_or_else(no_name)
}

/// As [`name`], for a put. A file under a name that ends in a slash would replace a folder by mistake.
pub(crate) fn target(given: &[u8], is_folder: bool) -> Result<Vec<u8>> {
    let name = name(given)?;
    if given.ends_with(b"/") && !is_folder {
        let shown = shown(&name);
        return ErrorKind::Invalid.fail(format!(
            "the file would take the place of all of {shown}; give its own name, such as {shown}/FILE"
        ));
    }
    Ok(name)
}

/// What `given` means. A file may have exactly that name even if it is no path, such as `a//b`, and
/// its removal does not turn the name into `a/b`. An empty `a/` stands for its folder, unless `a` is a file.
pub(crate) fn resolve(
    session: &Session,
    given: &[u8],
    as_path: fn(&[u8]) -> Result<Vec<u8>>,
) -> Result<Vec<u8>> {
    if !is_name(given) || is_path(given) || is_hidden(given) {
        return as_path(given);
    }
    let index = session.indexer.catch_up()?;
    let may_be_folder = match given.strip_suffix(b"/").filter(|path| is_path(path)) {
        Some(path) => index.lookup(path, u64::MAX)?.is_none_or(|seen| seen.entry.content == Content::Folder),
        None => false,
    };
    for version in index.history(given, u64::MAX) {
        if !may_be_folder
            || version?.entry.and_then(|entry| entry.root()).is_some_and(|root| root.bytes() > 0)
        {
            return Ok(given.to_vec());
        }
    }
    as_path(given)
}

pub(crate) fn shown(name: &[u8]) -> String {
    if name.is_empty() { "the vault".to_owned() } else { printable(name) }
}
