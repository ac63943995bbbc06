//! Storing a tree, a file or a stream under a name.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use surety_env::{spawn_blocking, unix_seconds};
use surety_flexlist::Root;
use surety_protocol::Role;
use surety_text::NextStep;

use super::affected::index_addresses;
use super::prune::heal;
use crate::blocks::presence::Presence;
use crate::error::{Error, ErrorKind, Result};
use crate::files::audit::AuditReport;
use crate::files::change::{Committed, Intent, Recording};
use crate::files::chunker::Chunker;
use crate::files::difference::Difference;
use crate::files::image::changes::ChangeList;
use crate::files::image::put::put_image;
use crate::files::packer::{Packer, Piece};
use crate::files::scan::{Scan, Source};
use crate::files::walk::Walk;
use crate::files::{Problem, ProblemKind, shown};
use crate::index::body::Address;
use crate::index::op::{Changes, Content, Entry};
use crate::index::reader::Index;
use crate::session::Session;

/// A batch must have room for the largest chunk, in whole blocks of any size.
const BATCH_BYTES_MIN: u64 = 2 << 20;
/// A put starts over when a prune has dropped what it relied on. It gives up after this many tries.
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
    /// Stores a folder on which another file system is mounted as empty.
    pub one_file_system: bool,
    /// Of a folder that has a `CACHEDIR.TAG`, stores only that file.
    pub exclude_caches: bool,
    /// Takes a file as unchanged if its size and modification time are, for file systems whose inodes change.
    pub ignore_inode: bool,
    /// Reads what has changed, but uploads and commits nothing.
    pub dry_run: bool,
    /// Goes through the tree a second time, side by side, so that the progress has a total.
    pub count_total: bool,
    /// Takes the source, one file or block device, as a disk image: only the pages of 4 KiB that have changed are stored.
    pub image: bool,
    /// For an image: only these ranges are read. If they are wrong, so is the version: see [`crate::Vault::compare`].
    pub changed: Option<ChangeList>,
}

impl Default for PutOptions {
    fn default() -> Self {
        Self {
            excludes: Vec::new(),
            batch_bytes: 256 << 20,
            one_file_system: false,
            exclude_caches: false,
            ignore_inode: false,
            dry_run: false,
            count_total: false,
            image: false,
            changed: None,
        }
    }
}

/// What a put, a backup or a splice did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PutReport {
    /// The commit that it made. In a dry run: the newest.
    pub commit: u64,
    /// What that commit changed.
    pub changes: Changes,
    /// The files that it went through.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// How many of them it had to read.
    pub files_read: u64,
    /// For an image: how much was read from it. What has changed is read twice.
    pub image_bytes_read: Option<u64>,
    /// The size of the chunks that were new, after compression.
    pub stored_bytes: u64,
    /// Names that the source no longer has, and that stay because an append key cannot remove them.
    pub not_removed: u64,
    /// Files that were passed over, may be inconsistent, or were stored as empty.
    pub problems: Vec<Problem>,
    /// In a dry run: what would change.
    pub planned: Vec<Difference>,
    /// For a backup: the check of the whole vault that followed it, unless that could not be made.
    pub check: Option<AuditReport>,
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

/// Hands all of `source` to the packer, but for what is after the last cut. Returns its length.
pub(crate) fn pack_stream(
    session: &Session,
    packer: &mut Packer<'_>,
    chunker: &mut Chunker,
    mut source: impl Read,
) -> Result<u64> {
    let mut bytes = 0;
    while let read @ 1.. =
        chunker.read(&mut source, u64::MAX).map_err(|error| Error::io("read the input", error))?
    {
        bytes += read;
        session.progress.advance(read);
        packer.drain(chunker)?;
    }
    Ok(bytes)
}

/// With `recording`, the put is a backup.
pub(crate) fn put_tree(
    session: &Session,
    source: &Source,
    options: &PutOptions,
    recording: Option<&Recording>,
) -> Result<PutReport> {
    let mut scan = Scan::new(source, options, &session.home)?;
    if !(BATCH_BYTES_MIN..=PutOptions::default().batch_bytes).contains(&options.batch_bytes) {
        return ErrorKind::Invalid.fail("the batch size must be from 2MiB to 256MiB");
    }
    if options.changed.is_some() && !options.image {
        return ErrorKind::Invalid
            .fail("only an image has a list of changes; store it as one, or leave the list out");
    }
    if options.image && source.names.len() > 1 {
        return ErrorKind::Invalid.fail("an image is one file or block device; give one path");
    }
    let intent = Intent::mirroring(source, recording, options.dry_run);
    let mut attempt = || {
        if options.image {
            return put_image(session, &intent, &source.top, options);
        }
        let mut counting = None;
        let report = store(session, &intent, options.batch_bytes, |packer, report| {
            if options.count_total || source.top.is_file() {
                let mut scan = scan.clone();
                let progress = session.progress.clone();
                counting =
                    Some(spawn_blocking(move || scan.total_bytes().map(|bytes| progress.set_total(bytes))));
            }
            Walk::new(session, packer, source, report, options.ignore_inode).run(&mut scan)
        })?;
        scan.excludes.warning().iter().for_each(|text| tracing::warn!("{text}"));
        Ok(report)
    };
    let mut tries = 1..TRIES_MAX;
    loop {
        match attempt() {
            Err(error) if error.kind() == ErrorKind::Expired && tries.next().is_some() => {
                tracing::warn!("starting over: {error}")
            }
            other => return other,
        }
    }
}

pub(crate) fn put_stream(
    session: &Session,
    name: &[u8],
    stream: impl Read,
    recording: Option<&Recording>,
    dry_run: bool,
) -> Result<PutReport> {
    let source = Source::named(Path::new("-"), name);
    store(session, &Intent::mirroring(&source, recording, dry_run), u64::MAX, |packer, report| {
        let mut chunker = packer.chunker();
        report.bytes = pack_stream(session, packer, &mut chunker, stream)?;
        report.files = 1;
        report.files_read = 1;
        packer.drain_to_end(&mut chunker)?;
        packer.push(Piece::End(name.to_vec(), Entry::new(Content::File(Root::default(), None)), None))
    })
}

/// Whether the cluster has lost a commit. A put relies on the commits to say where the chunks are that it did not send.
fn has_lost_commit(session: &Session, index: &Index, presence: &Presence) -> Result<bool> {
    let addresses = index_addresses(session, index)?;
    presence.look_for(&session.store, &Address::blocks_of_all(&addresses))?;
    let lost = presence.lost();
    Ok(addresses.iter().any(|address| address.is_lost_in(&lost)))
}

/// An append key's commit lies in one scope, or in none.
fn require_writable(session: &Session, index: &Index, name: &[u8]) -> Result<()> {
    index.require_in_own_scope(name)?;
    match index.scopes.under(name).next().filter(|_| session.keyring.role() != Role::Owner) {
        Some(scope) => ErrorKind::Denied.fail(format!(
            "{} has keys of its own, so only an owner can store all of {} at once; use a name beside it, or under it",
            shown(&scope.name),
            shown(name)
        )),
        None => Ok(()),
    }
}

/// Commits what `fill` gives the packer.
pub(crate) fn store(
    session: &Session,
    intent: &Intent<'_>,
    batch_bytes: u64,
    fill: impl for<'a> FnOnce(&mut Packer<'a>, &mut PutReport) -> Result<()>,
) -> Result<PutReport> {
    session.keyring.require(&[Role::Append], "store files")?;
    let turn = session.writing.lock();
    session.progress.set(0, 0);
    let index = session.indexer.catch_up_for(intent.scope)?;
    require_writable(session, &index, intent.scope)?;
    if intent.recording.is_some() {
        index.require_snapshots()?;
    }
    let welcome = session.remote.welcome()?;
    let leases = crate::blocks::lease::Leases::start(&session.remote, &welcome);
    let mut report = PutReport::default();
    warn_of_skew(welcome.time);
    let mut packer = Packer::new(session, &leases, index, &welcome, batch_bytes)?;
    packer.enter_file(intent.scope)?;
    if intent.dry_run {
        let mut packer = packer.dry();
        fill(&mut packer, &mut report)?;
        let change = packer.finish()?;
        report.stored_bytes = change.stored_bytes;
        let (committed, planned) = change.rehearse(session, intent)?;
        return Ok(completed(PutReport { planned, ..report }, committed, intent));
    }
    let work = || {
        let mut packer = packer.resumable()?;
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
    // Finished batches are usually kept for the next try. If there is no room, they are given up to free some.
    let (heals, lost, committed) = work().inspect_err(|error: &Error| {
        if error.kind() == ErrorKind::NoRoom {
            leases.spare_none();
        }
    })?;
    drop((leases, turn));
    if heals {
        tracing::warn!(
            "the cluster had lost some of this data, which is now stored again; run {} to check the rest",
            NextStep::Audit
        );
    }
    if !lost.is_empty()
        && session.keyring.role() == Role::Owner
        && let Err(error) = heal(session, heals, &lost)
    {
        tracing::warn!(
            "commit {} is stored, but the lost blocks stay until a prune: {error}",
            committed.commit
        );
    }
    Ok(completed(report, committed, intent))
}

fn completed(mut report: PutReport, committed: Committed, intent: &Intent<'_>) -> PutReport {
    for name in committed.emptied {
        let Some(source) = intent.source else { break };
        let cause = "it is empty, as an unmounted disk or a failed dump would be; \
                     prunes keep its last version with content until it has some again";
        let path = source.local_path(&name);
        report.problems.push(Problem { name, path, kind: ProblemKind::Empty, cause: cause.into() });
    }
    PutReport {
        commit: committed.commit,
        changes: committed.changes,
        not_removed: committed.not_removed,
        ..report
    }
}
