//! Removing names, and going back to earlier versions.

use std::cell::RefCell;
use std::ops::Range;

use surety_text::NextStep;

use super::resolve;
use crate::blocks::lease::Leases;
use crate::error::{ErrorKind, Result};
use crate::files::change::{Change, Intent, Listed};
use crate::files::list::Completeness;
use crate::files::shown;
use crate::index::op::{Action, Changes, Content};
use crate::index::reader::Index;
use crate::session::Session;

/// What a removal or a revert did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct EditReport {
    /// The newest commit afterwards.
    pub commit: u64,
    /// The names that it changed.
    pub changes: Changes,
}

pub(crate) fn remove(session: &Session, name: &[u8], recursive: bool) -> Result<EditReport> {
    session.keyring.require_owner("remove names")?;
    let name = &resolve(session, name, super::name)?[..];
    let allowed = |index: &Index| {
        index.completeness(name, index.tip())?;
        let is_file = index.lookup(name, u64::MAX)?.is_some_and(|seen| seen.entry.content != Content::Folder);
        if recursive || is_file {
            Ok(())
        } else {
            ErrorKind::Failed
                .fail(format!("{} is a folder; add -r to remove it with all that is in it", shown(name)))
        }
    };
    relist(session, &Intent::new(Action::Remove, name, &allowed), |change| {
        if recursive { Ok(()) } else { change.list(&Listed::Untouched([name, b"/"].concat().into())) }
    })
}

/// What to go back to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Moment {
    /// The state after this commit.
    Commit(u64),
    /// The state after the last commit up to this many seconds since 1970.
    Time(u64),
}

/// What a revert did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RevertReport {
    /// The new commit.
    pub edit: EditReport,
    /// The commit that it went back to.
    pub reverted_to: u64,
    /// Names at or under which a prune has dropped a version that may have stood then.
    pub missing: Vec<Vec<u8>>,
}

impl Moment {
    /// The commits that it may mean. There are several where a prune has dropped their lines of the log.
    fn commits(self, index: &Index) -> Result<Range<u64>> {
        let time = match self {
            Self::Commit(at) => return index.commit(Some(at)).map(|at| at..at + 1),
            Self::Time(time) => time,
        };
        // The last commit up to that time, and the first one after it that the log still has.
        let mut last = None;
        let mut next = None;
        for commit in index.commits() {
            match commit? {
                commit if commit.time <= time => {
                    last = Some(commit.number);
                    next = None;
                }
                commit => next = next.or(Some(commit.number)),
            }
        }
        let none = || {
            ErrorKind::NotFound
                .because(format!("the vault has nothing from before that time; see {}", NextStep::Log))
        };
        last.map(|last| last..next.unwrap_or(last + 1)).ok_or_else(none)
    }
}

/// The names of [`RevertReport::missing`].
fn missing(index: &Index, scope: &[u8], commits: &Range<u64>) -> Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    match index.completeness(scope, commits.start)? {
        Completeness::Unreadable(number) => {
            return ErrorKind::Damaged.fail(format!("commit {number} is damaged; run {}", NextStep::Audit));
        }
        Completeness::Complete if commits.end == commits.start + 1 => return Ok(names),
        _ => {}
    }
    for row in index.thinned(scope) {
        let (name, (from, before)) = row?;
        if from < commits.end
            && commits.start < before
            && index.lookup(&name, commits.start)?.is_none_or(|found| found.entry.content == Content::Folder)
        {
            names.push(name);
        }
    }
    Ok(names)
}

/// Makes `scope` what it was at `moment`, in a new commit.
pub(crate) fn revert(
    session: &Session,
    scope: &[u8],
    moment: Moment,
    allow_missing: bool,
) -> Result<RevertReport> {
    session.keyring.require_owner("go back to an earlier commit")?;
    let commits = moment.commits(&session.indexer.catch_up()?)?;
    let at = commits.start;
    let left_out = RefCell::new(Vec::new());
    let whole = |index: &Index| {
        left_out.replace(missing(index, scope, &commits)?);
        if allow_missing || left_out.borrow().is_empty() {
            return Ok(());
        }
        ErrorKind::NotFound.fail(format!(
            "a prune has dropped parts of commit {at}; bring back what is left with {}, or get it with {}",
            NextStep::Revert.with("--partial"),
            NextStep::Get.with(format_args!("--at {at}"))
        ))
    };
    let edit = relist(session, &Intent::new(Action::Revert, scope, &whole), |change| {
        let index = change.basis.clone();
        index.view(scope, b"", at).try_for_each(|seen| {
            seen.and_then(|seen| change.list(&Listed::Entry(seen.name.into(), seen.entry, None)))
        })
    })?;
    Ok(RevertReport { edit, reverted_to: at, missing: left_out.into_inner() })
}

/// Commits a listing that needs no new data.
fn relist(
    session: &Session,
    intent: &Intent<'_>,
    fill: impl FnOnce(&mut Change) -> Result<()>,
) -> Result<EditReport> {
    let _turn = session.writing.lock();
    let mut change = Change::new(session, &session.indexer.catch_up()?);
    fill(&mut change)?;
    let committed =
        change.commit(session, &Leases::start(&session.remote, &session.remote.welcome()?), intent)?;
    Ok(EditReport { commit: committed.commit, changes: committed.changes })
}
