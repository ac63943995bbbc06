//! Changing what is stored without a local copy: splice, remove and revert.

use std::cell::OnceCell;
use std::io::Read;

use surety_env::unix_seconds;
use surety_flexlist::{Link, Root};
use surety_text::NextStep;

use super::put::store;
use super::reader::read_range;
use super::resolve;
use crate::blocks::lease::Leases;
use crate::error::{ErrorKind, Result};
use crate::files::change::{Change, Intent, Listed};
use crate::files::chunker::Chunker;
use crate::files::list::Completeness;
use crate::files::packer::{Packer, Piece};
use crate::files::put::{PutReport, pack_stream};
use crate::files::shown;
use crate::index::op::{Action, Changes, Content, DIGEST_PREFIX, Entry};
use crate::index::reader::{Found, Index};
use crate::session::Session;

/// After an edit the cuts soon fall where they did before. If they have not after this many
/// chunks, as in a long run of one byte, a cut is forced.
const RECUT_CHUNKS_MAX: usize = 6;

/// What a removal or a revert did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct EditReport {
    /// The newest commit afterwards.
    pub commit: u64,
    /// The names that it changed.
    pub changes: Changes,
}

/// Replaces `delete` bytes at `offset` with `insert`. Only the chunks around the edit are read,
/// and they are cut as a put of the whole result would cut them.
pub(crate) fn splice(
    session: &Session,
    name: &[u8],
    offset: u64,
    delete: u64,
    insert: impl Read,
) -> Result<PutReport> {
    let basis: OnceCell<Found> = OnceCell::new();
    let unchanged = |index: &Index| match index.lookup(name, u64::MAX)? {
        now if now.as_ref() == basis.get() => Ok(()),
        _ => ErrorKind::Conflict.fail(format!(
            "another device has just changed {}; check the offset and splice again",
            shown(name)
        )),
    };
    let intent = Intent { mirror: false, ..Intent::new(Action::Splice, name, &unchanged) };
    store(session, &intent, u64::MAX, |packer, report| {
        let index = packer.index.clone();
        let (seen, root) = index.file(name, index.tip())?;
        index.require_known(seen.commit)?;
        let Some(end) = offset.checked_add(delete).filter(|end| *end <= root.bytes()) else {
            return ErrorKind::Failed.fail(format!(
                "the splice reaches past the end of {}, which has {} bytes",
                shown(name),
                root.bytes()
            ));
        };
        let mut chunker = Chunker::new(session.keyring.cipher()?);
        // A cut depends on the byte after it, so the chunk that ends at the edit is cut again too.
        if let Some((start, leaf)) =
            offset.checked_sub(1).map(|last| root.search(last, &index)).transpose()?.flatten()
        {
            packer.push(Piece::Copy(root, 0..start))?;
            recut(session, packer, &mut chunker, &root, leaf, start..offset)?;
        }
        let inserted = pack_stream(session, packer, &mut chunker, insert)?;
        let rest = rejoin(session, packer, &mut chunker, &root, end)?;
        packer.push(Piece::Copy(root, rest..root.bytes()))?;
        (report.files, report.bytes) = (1, (root.bytes() - delete).saturating_add(inserted));
        let mut entry = Entry {
            content: Content::File(root, None),
            modified: (unix_seconds() as i64, 0),
            ..seen.entry.clone()
        };
        entry.attributes.retain(|key, _| !key.starts_with(DIGEST_PREFIX));
        basis.get_or_init(|| seen);
        packer.push(Piece::End(name.to_vec(), entry, None))
    })
}

/// Passes the bytes `range` of one leaf through the chunker.
fn recut(
    session: &Session,
    packer: &mut Packer<'_>,
    chunker: &mut Chunker<'_>,
    root: &Root,
    leaf: Link,
    range: std::ops::Range<u64>,
) -> Result<()> {
    if leaf.is_hole() {
        packer.drain(chunker, true)?;
        return packer.push(Piece::Hole(range.end - range.start));
    }
    chunker.push(&read_range(session, &packer.index, root, range)?);
    packer.drain(chunker, false)
}

/// Cuts on from the byte `from` until a cut falls on an old one. Returns where that is.
fn rejoin(
    session: &Session,
    packer: &mut Packer<'_>,
    chunker: &mut Chunker<'_>,
    root: &Root,
    mut from: u64,
) -> Result<u64> {
    let index = packer.index.clone();
    for leaf in root.leaves(from..root.bytes(), &index).take(RECUT_CHUNKS_MAX) {
        let (start, leaf) = leaf?;
        if start == from && chunker.pending_bytes() == 0 {
            break;
        }
        recut(session, packer, chunker, root, leaf, from..start + leaf.bytes)?;
        if start == from && chunker.pending_bytes() == leaf.bytes {
            return Ok(start);
        }
        from = start + leaf.bytes;
    }
    packer.drain(chunker, true).map(|()| from)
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
