//! Storing a tree, a file or a stream under a name.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use surety_env::unix_seconds;
use surety_flexlist::Root;
use surety_protocol::Role;

use super::affected::commit_addresses;
use super::prune::heal;
use crate::blocks::presence::Presence;
use crate::error::{Error, ErrorKind, Result};
use crate::files::change::Intent;
use crate::files::chunker::Chunker;
use crate::files::excludes::Excludes;
use crate::files::packer::{Packer, Piece};
use crate::files::walk::Walk;
use crate::files::{Problem, ProblemKind};
use crate::index::body::Address;
use crate::index::op::{Action, Changes, Content, Entry};
use crate::index::reader::Index;
use crate::session::Session;

/// A batch must have room for the largest chunk, in whole blocks of any size.
const BATCH_BYTES_MIN: u64 = 2 << 20;
/// A put starts over when a prune has taken what it relied on. That it happens thrice is a bad sign.
const TRIES_MAX: usize = 3;
/// Clocks that differ by more than this are worth a warning.
const SKEW_SECONDS_MAX: u64 = 300;

/// How to store a tree.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PutOptions {
    /// What to leave out, as lines of a `.gitignore` at the top of the tree. A pattern may also start
    /// with `./`, or with the path of the tree.
    pub excludes: Vec<String>,
    /// The size of batches, from 2 MiB to 256 MiB. An interrupted put keeps the ones that it finished.
    pub batch_bytes: u64,
}

impl Default for PutOptions {
    fn default() -> Self {
        Self { excludes: Vec::new(), batch_bytes: 256 << 20 }
    }
}

/// What a put or a splice did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PutReport {
    /// The commit that it made.
    pub commit: u64,
    /// What that commit changed.
    pub changes: Changes,
    /// The files that it went through.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// How many of them it had to read.
    pub files_read: u64,
    /// The size of the chunks that were new, after compression.
    pub stored_bytes: u64,
    /// Names that the source no longer has, and that stay because an append key cannot remove them.
    pub not_removed: u64,
    /// Files that were passed over, may be inconsistent, or were stored as empty.
    pub problems: Vec<Problem>,
}

fn warn_of_skew(cluster_time: u64) {
    let own = unix_seconds();
    if own.abs_diff(cluster_time) > SKEW_SECONDS_MAX {
        let [own, cluster] = [own, cluster_time].map(surety_text::time);
        tracing::warn!(
            "this machine's clock says {own}, and the cluster's {cluster}; set the wrong one right"
        );
    }
}

/// Where `name` is, if `scope` mirrors `source`.
pub(super) fn local_path(source: &Path, scope: &[u8], name: &[u8]) -> PathBuf {
    name.get(scope.len() + 1..).map_or_else(|| source.to_owned(), |rest| source.join(OsStr::from_bytes(rest)))
}

/// Hands all of `source` to the packer, but for what is after the last cut. Returns its length.
pub(crate) fn pack_stream(
    session: &Session,
    packer: &mut Packer<'_>,
    chunker: &mut Chunker<'_>,
    mut source: impl Read,
) -> Result<u64> {
    let mut bytes = 0;
    while let read @ 1.. =
        chunker.read(&mut source, u64::MAX).map_err(|error| Error::io("read the input", error))?
    {
        bytes += read;
        session.progress.advance(read);
        packer.drain(chunker, false)?;
    }
    Ok(bytes)
}

pub(crate) fn put_path(
    session: &Session,
    path: &Path,
    name: &[u8],
    options: &PutOptions,
) -> Result<PutReport> {
    let mut excludes = Excludes::new(&options.excludes, path)?;
    if !(BATCH_BYTES_MIN..=PutOptions::default().batch_bytes).contains(&options.batch_bytes) {
        return ErrorKind::Invalid.fail("the batch size must be from 2MiB to 256MiB");
    }
    path.metadata().map_err(|error| Error::io(format!("read {}", path.display()), error))?;
    let intent = Intent { action: Action::Put, scope: name, mirror: true, precondition: &|_| Ok(()) };
    let mut tries = 1..TRIES_MAX;
    loop {
        let outcome = store(session, &intent, path, options.batch_bytes, |packer, report| {
            Walk {
                session: session,
                packer,
                excludes: &mut excludes,
                path,
                scope: name,
                report,
                links: Default::default(),
            }
            .run()
        });
        match outcome {
            Err(error) if error.kind() == ErrorKind::Expired && tries.next().is_some() => {
                tracing::warn!("starting over: {error}")
            }
            other => {
                return other
                    .inspect(|_| excludes.warning().iter().for_each(|text| tracing::warn!("{text}")));
            }
        }
    }
}

pub(crate) fn put_stream(session: &Session, name: &[u8], source: impl Read) -> Result<PutReport> {
    let intent = Intent { action: Action::Put, scope: name, mirror: true, precondition: &|_| Ok(()) };
    store(session, &intent, Path::new("-"), u64::MAX, |packer, report| {
        let mut chunker = Chunker::new(session.keyring.cipher()?);
        (report.files, report.files_read, report.bytes) =
            (1, 1, pack_stream(session, packer, &mut chunker, source)?);
        packer.drain(&mut chunker, true)?;
        packer.push(Piece::End(name.to_vec(), Entry::new(Content::File(Root::default(), None)), None))
    })
}

/// Has `presence` look for the commits, which say where the chunks that a put relies on are.
fn has_lost_commit(session: &Session, index: &Index, presence: &Presence) -> Result<bool> {
    let addresses = commit_addresses(session, index)?;
    presence.look_for(&session.store, &Address::blocks_of_all(&addresses))?;
    let lost = presence.lost();
    Ok(addresses.iter().any(|address| address.is_lost_in(&lost)))
}

/// Commits what `fill` gives the packer. `source` is what the report calls the local side.
pub(super) fn store(
    session: &Session,
    intent: &Intent<'_>,
    source: &Path,
    batch_bytes: u64,
    fill: impl for<'a> FnOnce(&mut Packer<'a>, &mut PutReport) -> Result<()>,
) -> Result<PutReport> {
    session.keyring.require(&[Role::Append], "store files")?;
    let turn = session.writing.lock();
    session.progress.set(0, 0);
    let index = session.indexer.catch_up()?;
    let welcome = session.remote.welcome()?;
    let leases = crate::blocks::lease::Leases::start(&session.remote, &welcome);
    let mut report = PutReport::default();
    warn_of_skew(welcome.time);
    let work = || {
        let mut packer = Packer::new(session, &leases, index, &welcome, batch_bytes)?.resumable()?;
        let presence = Arc::clone(&packer.presence);
        fill(&mut packer, &mut report)?;
        let mut change = packer.finish()?;
        report.stored_bytes = change.stored_bytes;
        // An owner also stores a lost commit anew afterwards, but that may fail.
        if presence.has_asked() && has_lost_commit(session, &change.basis, &presence)? {
            change.restated = Some(Arc::clone(&presence));
        }
        Ok((change.heals, presence.lost(), change.commit(session, &leases, intent)?))
    };
    // Where there is no room, keeping the finished batches would only keep it so.
    let (heals, lost, committed) = work()
        .inspect_err(|error: &Error| _ = (error.kind() == ErrorKind::NoRoom).then(|| leases.spare_none()))?;
    drop((leases, turn));
    if !lost.is_empty()
        && session.keyring.role() == Role::Owner
        && let Err(error) = heal(session, heals, &lost)
    {
        tracing::warn!(
            "commit {} is stored, but the lost blocks stay until a prune: {error}",
            committed.commit
        );
    }
    for name in committed.emptied.into_iter().filter(|_| intent.action == Action::Put) {
        let cause = "it is empty, as an unmounted disk or a failed dump would be; \
                     prunes keep its last version with content until it has some again";
        let path = local_path(source, intent.scope, &name);
        report.problems.push(Problem { name, path, kind: ProblemKind::Empty, cause: cause.into() });
    }
    Ok(PutReport {
        commit: committed.commit,
        changes: committed.changes,
        not_removed: committed.not_removed,
        ..report
    })
}
