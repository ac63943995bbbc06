//! Reading a tree, a file or a range back.

use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use surety_flexlist::Root;
use surety_text::NextStep;

use super::reader::stream;
use super::resolve;
use crate::error::{ErrorKind, Result};
use crate::files::difference::Difference;
use crate::files::list::Completeness;
use crate::files::restore::{Feed, Job, TopKind};
use crate::files::{Problem, shown};
use crate::index::op::{Content, is_past, is_under};
use crate::index::reader::{Found, Index};
use crate::session::Session;

/// The total for the progress is counted over at most this many names.
const COUNTED_NAMES_MAX: usize = 50_000;

/// What to read.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GetOptions {
    /// The commit to read from, in place of the newest. Without it, a name is refused if a damaged
    /// commit may hold a newer version. With it, the last version that is known is read.
    pub at: Option<u64>,
    /// For a file: the first byte to read.
    pub offset: u64,
    /// For a file: the most bytes to read.
    pub length: Option<u64>,
    /// Whether files at the destination are replaced. Files that the vault does not have stay, and bytes
    /// that are right already are not fetched.
    pub overwrite: bool,
    /// Gives files the ids that they had, and not those that their owners' names have here.
    pub numeric_owner: bool,
}

/// What a get or a restore did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GetReport {
    /// The commit that it read from.
    pub commit: u64,
    /// The files that it wrote whole.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// Whether that commit may have had more.
    pub completeness: Completeness,
    /// The names that it could not restore.
    pub problems: Vec<Problem>,
    /// How many names did not get their owner or group, because only root may give those away.
    pub owners_not_set: u64,
    /// How many names were left out because their folder has since become a file.
    pub superseded: u64,
    /// How many of `files` had the right bytes already.
    pub files_unchanged: u64,
    /// How many names a restore deleted. A folder counts as one.
    pub deleted: u64,
    /// In a dry run: what would change at the destination.
    pub planned: Vec<Difference>,
}

impl GetOptions {
    fn range(&self, root: &Root) -> Result<Range<u64>> {
        if self.offset > root.bytes() {
            return ErrorKind::Failed.fail(format!(
                "the offset {} is past the end: the file has {} bytes",
                self.offset,
                root.bytes()
            ));
        }
        Ok(self.offset..self.offset.saturating_add(self.length.unwrap_or(u64::MAX)).min(root.bytes()))
    }
}

impl Index {
    /// The file that `name` was after the commit `at`.
    pub(super) fn file(&self, name: &[u8], at: u64) -> Result<(Found, Root)> {
        self.completeness(name, at)?;
        let found = self.lookup(name, at)?.and_then(|seen| seen.entry.root().map(|root| (seen, root)));
        found.ok_or_else(|| {
            ErrorKind::Failed.because(format!(
                "{} is a folder or a link, and this needs a file; see {}",
                shown(name),
                NextStep::List
            ))
        })
    }

    pub(crate) fn top_kind(&self, name: &[u8], is_file: bool) -> Result<TopKind> {
        if is_file {
            return Ok(TopKind::File);
        }
        for version in self.history(name, self.tip()) {
            if version?.entry.is_some_and(|entry| matches!(entry.content, Content::Symlink(_))) {
                return Ok(TopKind::EverSymlink);
            }
        }
        Ok(TopKind::Folder)
    }

    /// The reason to refuse `seen`, if the newest version is wanted and a damaged commit may hold a newer one.
    fn doubt(&self, seen: &Found, options: &GetOptions) -> Option<String> {
        let error = self
            .require_known(&seen.name, seen.commit)
            .err()
            .filter(|_| options.at.is_none() && seen.entry.content != Content::Folder)?;
        Some(format!("{error}, or add `--at {}` for the last one that is known", self.tip()))
    }
}

pub(crate) fn get_stream(
    session: &Session,
    name: &[u8],
    options: &GetOptions,
    sink: &mut dyn FnMut(Bytes) -> Result<()>,
) -> Result<GetReport> {
    let name = &resolve(session, name, super::scope)?[..];
    let index = session.indexer.catch_up_for(name)?;
    let commit = index.commit(options.at)?;
    let (seen, root) = index.file(name, commit)?;
    if let Some(doubt) = index.doubt(&seen, options) {
        return ErrorKind::Damaged.fail(format!("{}: {doubt}", shown(name)));
    }
    let range = options.range(&root)?;
    let bytes = range.end - range.start;
    session.progress.set(0, bytes);
    let streamed = stream(session, &index.for_file(name), &root, range, &mut |piece| {
        session.progress.advance(piece.len() as u64);
        sink(piece)
    });
    streamed.map_err(|error| {
        if error.kind() == ErrorKind::Damaged {
            error.kind().because(format!("{}: {error}", shown(name)))
        } else {
            error
        }
    })?;
    // Only a later commit can have held a newer version.
    let completeness = index.gaps_in(name, seen.commit..=commit).unwrap_or_default();
    Ok(GetReport { commit, files: 1, bytes, completeness, ..GetReport::default() })
}

pub(crate) fn get_path(
    session: &Session,
    name: &[u8],
    dest: &Path,
    options: &GetOptions,
) -> Result<GetReport> {
    let name = &resolve(session, name, super::scope)?[..];
    let index = session.indexer.catch_up_for(name)?;
    let commit = index.commit(options.at)?;
    let mut completeness = index.completeness(name, commit)?;
    let own = index.lookup(name, commit)?.filter(|seen| seen.entry.root().is_some());
    if let Some(seen) = &own {
        completeness = index.gaps_in(name, seen.commit..=commit).unwrap_or_default();
    }
    let is_range = options.offset > 0 || options.length.is_some();
    let part = if is_range { Some(options.range(&index.file(name, commit)?.1)?) } else { None };
    let kind = index.top_kind(name, own.is_some())?;
    let GetOptions { overwrite, numeric_owner, .. } = *options;
    let mut feed =
        Feed::new(session, &index, Job { scope: name, dest, kind, overwrite, numeric_owner, surplus: None })?;

    let sizes = index
        .view(name, b"", commit)
        .take(COUNTED_NAMES_MAX)
        .map(|seen| Ok(seen?.entry.root().unwrap_or_default().bytes()));
    let sizes = sizes.collect::<Result<Vec<u64>>>()?;
    let is_all_counted = sizes.len() < COUNTED_NAMES_MAX;
    let total = if is_all_counted { sizes.iter().copied().fold(0, u64::saturating_add) } else { 0 };
    session.progress.set(0, part.as_ref().map_or(total, |part| part.end - part.start));

    let mut doubted = Vec::new();
    let mut superseded = Superseded::default();
    for seen in index.view(name, b"", commit).take(if own.is_some() { 1 } else { usize::MAX }) {
        let seen = seen?;
        if superseded.contains(&seen) {
            continue;
        }
        match index.doubt(&seen, options) {
            Some(doubt) => doubted.push((seen.name, doubt)),
            None => feed.push(seen, part.clone())?,
        }
    }
    Ok(GetReport { commit, completeness, superseded: superseded.count, ..feed.finish(&doubted)? })
}

/// Finds the names that an append key would have removed when a folder became a file, if it could.
#[derive(Default)]
struct Superseded {
    files: Vec<FileAbove>,
    count: u64,
}

/// A file or a link that later names may be under.
struct FileAbove {
    name: Vec<u8>,
    commit: u64,
    has_warned: bool,
}

impl Superseded {
    /// Whether a later put made a file or a link of a folder that `found` was in. Names must come in order.
    fn contains(&mut self, found: &Found) -> bool {
        self.files.retain(|file| !is_past(&found.name, &file.name));
        let above = self
            .files
            .iter_mut()
            .find(|file| is_under(&found.name, &file.name) && found.commit < file.commit);
        if let Some(FileAbove { name, commit, has_warned }) = above {
            if !std::mem::replace(has_warned, true) {
                let file = shown(name);
                let before = *commit - 1;
                tracing::warn!(
                    "{file} is no folder any more; for what was in it, get it with `--at {before}` or earlier"
                );
            }
            self.count += 1;
            return true;
        }
        // Only programs such as the S3 gateway store attributes, and to them `a` and `a/b` are two files.
        if found.entry.content != Content::Folder && found.entry.attributes.is_empty() {
            self.files.push(FileAbove { name: found.name.clone(), commit: found.commit, has_warned: false });
        }
        false
    }
}
