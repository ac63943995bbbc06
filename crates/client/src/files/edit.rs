//! Removing names, and going back to earlier versions.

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
    session.keyring.require(&[], "remove names")?;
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

/// Makes `scope` what it was after the commit `at`, in a new commit.
pub(crate) fn revert(session: &Session, scope: &[u8], at: u64) -> Result<EditReport> {
    session.keyring.require(&[], "go back to an earlier commit")?;
    let whole = |index: &Index| match index.completeness(scope, index.commit(Some(at))?)? {
        Completeness::Complete => Ok(()),
        Completeness::Pruned => {
            let step = format!(
                "revert single names, or get what is left with {}",
                NextStep::Get.with(format_args!("--at {at}"))
            );
            ErrorKind::NotFound.fail(format!("a prune has dropped parts of commit {at}; {step}"))
        }
        Completeness::Unreadable(number) => {
            ErrorKind::Damaged.fail(format!("commit {number} is damaged; run {}", NextStep::Audit))
        }
    };
    relist(session, &Intent::new(Action::Revert, scope, &whole), |change| {
        let index = change.basis.clone();
        index.view(scope, b"", at).try_for_each(|seen| {
            seen.and_then(|seen| change.list(&Listed::Entry(seen.name.into(), seen.entry, None)))
        })
    })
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
