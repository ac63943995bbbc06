//! Backups. A *snapshot* is one source as it was at one commit, and a *set* is the snapshots under one name.

mod archive;
mod checksums;
mod compare;
mod copy;
mod forget;
#[cfg(feature = "mount")]
mod mount;
mod name;
mod policy;
mod restore;
mod results;
mod time;
mod tree;

use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use surety_text::NextStep;
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::checksums::Checksum;
pub use self::compare::Match;
pub use self::copy::{CopiedSnapshot, CopyOptions, CopyOutcome};
pub use self::forget::{ForgetOptions, ForgetReport, Verdict};
#[cfg(feature = "mount")]
pub use self::mount::{Mount, MountOptions};
pub use self::name::SnapshotName;
pub use self::policy::{KeepReason, Policy};
pub use self::restore::RestoreOptions;
pub use self::results::Results;
pub use self::time::{Period, Time};
pub use self::tree::{Snapshot, SnapshotList};
use crate::device::Device;
use crate::error::{ErrorKind, Result};
use crate::files::audit::audit_sketches;
use crate::files::change::Recording;
use crate::files::put::{put_stream, put_tree};
use crate::files::scan::Source;
use crate::index::snapshot::Summary;
use crate::platform::pipe;
use crate::session::Session;
use crate::{AuditOptions, AuditReport, AuditStatus, Difference, GetReport, PutOptions, PutReport};

/// How many blocks, of the whole vault, the cluster must prove after each backup.
const SAMPLED_BLOCKS: u64 = 16;

/// Ends a backup with the sketch challenge and a small proof. The snapshot stands, whatever they find.
fn check_vault(session: &Session) -> Option<AuditReport> {
    let check =
        audit_sketches(session, &AuditOptions { sketch: true, ..AuditOptions::default() }, SAMPLED_BLOCKS)
            .inspect_err(|error| {
                tracing::warn!("the snapshot is made, but the vault could not be checked: {error}")
            })
            .ok()?;
    let AuditReport { status, findings, .. } = &check;
    if *status != AuditStatus::Agrees {
        let mended = findings.mended_by_server.len() + findings.mended_by_client.len();
        tracing::warn!(
            "the snapshot is made, but the check of the vault says {status} (blocks mended: {mended}, lost: {}); \
                 run {}, which checks every block and names the files",
            findings.lost.len(),
            NextStep::Audit
        );
    }
    Some(check)
}

fn with_check(session: &Session, report: PutReport, is_dry_run: bool) -> PutReport {
    if is_dry_run { report } else { PutReport { check: check_vault(session), ..report } }
}

/// How to make a snapshot.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct BackupOptions {
    /// How to read the source. Of these a stream has only `dry_run`.
    pub put: PutOptions,
    /// Takes a source that has become empty.
    pub allow_empty: bool,
    /// When it was taken, if that is not now. Only an owner may say so.
    pub time: Option<Time>,
    /// What another program calls it, in at most 256 bytes, if it is imported.
    pub import_id: String,
}

/// A vault's snapshots.
///
/// ```no_run
/// # async fn example(vault: surety_client::Vault) -> Result<(), surety_client::Error> {
/// use surety_client::{BackupOptions, RestoreOptions, SnapshotName};
///
/// let snapshots = vault.snapshots();
/// snapshots.back_up(&["/etc"], "etc", &BackupOptions::default()).await?;
/// let name = SnapshotName::parse("etc@2026-03-01:ssh")?;
/// snapshots.restore(&name, "old-ssh", &RestoreOptions::default()).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Snapshots(pub(crate) Arc<Device>);

impl Snapshots {
    /// Makes a snapshot of a file or a tree, also if nothing has changed. The top of a snapshot of several
    /// paths is the folder that they are all under. The report's `commit` is the snapshot's.
    ///
    /// It ends with a comparison of sketches and a proof of a few blocks, which mend what they find.
    pub async fn back_up(
        &self,
        paths: &[impl AsRef<Path>],
        set: impl AsRef<[u8]>,
        options: &BackupOptions,
    ) -> Result<PutReport> {
        let paths = Vec::from_iter(paths.iter().map(|path| path.as_ref().to_owned()));
        let mut recording = self.recording(set.as_ref(), options)?;
        let options = options.put.clone();
        self.0
            .run(move |session| {
                let source = Source::new(&paths, &recording.summary.set)?;
                // An import's source is a scratch folder.
                let top = source.top.canonicalize().ok().filter(|_| recording.summary.import_id.is_empty());
                recording.summary.source =
                    top.map(PathBuf::into_os_string).unwrap_or_default().into_vec().into();
                let report = put_tree(session, &source, &options, Some(&recording))?;
                Ok(with_check(session, report, options.dry_run))
            })
            .await
    }

    /// Makes a snapshot of one file, with all that `reader` gives. If the reader fails, nothing is committed.
    pub async fn back_up_reader(
        &self,
        set: impl AsRef<[u8]>,
        reader: impl AsyncRead + Unpin,
        options: &BackupOptions,
    ) -> Result<PutReport> {
        let recording = self.recording(set.as_ref(), options)?;
        let dry_run = options.put.dry_run;
        pipe::feed(reader, |stream| {
            self.0.run(move |session| {
                let report = put_stream(session, &recording.summary.set, stream, Some(&recording), dry_run)?;
                Ok(with_check(session, report, dry_run))
            })
        })
        .await
    }

    fn recording(&self, set: &[u8], options: &BackupOptions) -> Result<Recording> {
        if options.time.is_some() {
            self.0.session.keyring.require_owner("give a snapshot another time than the present")?;
        }
        let summary = Summary {
            set: name::set_name(set)?.into(),
            given_time: options.time.map(Time::first_second),
            import_id: options.import_id.clone(),
            ..Summary::default()
        };
        if !summary.fits() {
            return ErrorKind::Invalid.fail("the import's id has over 256 bytes; give a shorter one");
        }
        Ok(Recording { summary, allow_empty: options.allow_empty })
    }

    /// The snapshots of `set`, or with the empty name of all sets.
    pub async fn list(&self, set: impl AsRef<[u8]>) -> Result<SnapshotList> {
        let set = set.as_ref().to_vec();
        self.0.run(move |session| tree::list(session, &set)).await
    }

    /// Restores a snapshot, or a path in it, as `dest`, durably. Look at the report's `problems` and `completeness`.
    pub async fn restore(
        &self,
        snapshot: &SnapshotName,
        dest: impl AsRef<Path>,
        options: &RestoreOptions,
    ) -> Result<GetReport> {
        let snapshot = snapshot.clone();
        let dest = dest.as_ref().to_owned();
        let options = options.clone();
        self.0.run(move |session| restore::restore(session, &snapshot, &dest, &options)).await
    }

    /// Writes a folder as a tar archive, and a file as it is. After an error, what was written is a true beginning.
    pub async fn restore_writer(
        &self,
        snapshot: &SnapshotName,
        writer: impl AsyncWrite + Unpin,
        options: &RestoreOptions,
    ) -> Result<GetReport> {
        let snapshot = snapshot.clone();
        let options = options.clone();
        pipe::drain(writer, |sink| {
            self.0.run(move |session| {
                archive::write(session, &snapshot, &options, &mut |bytes| sink.send(bytes))
            })
        })
        .await
    }

    /// What differs between two snapshots, in the order of the paths. A folder's time alone does not count.
    pub fn diff(&self, old: &SnapshotName, new: &SnapshotName) -> Results<Difference> {
        let names = [old.clone(), new.clone()];
        Results::of(&self.0, move |session, found| compare::diff(session, &names, found))
    }

    /// The paths that match `pattern` in each snapshot of `set`, or with the empty name of all sets. The pattern
    /// is as in [`RestoreOptions::includes`].
    pub fn find(&self, pattern: &str, set: impl AsRef<[u8]>) -> Results<Match> {
        let pattern = pattern.to_owned();
        let set = set.as_ref().to_vec();
        Results::of(&self.0, move |session, found| compare::find(session, pattern, &set, found))
    }

    /// The SHA-256 of each file of a snapshot. It reads them all.
    pub fn checksums(&self, snapshot: &SnapshotName) -> Results<Checksum> {
        let snapshot = snapshot.clone();
        Results::of(&self.0, move |session, found| checksums::checksums(session, &snapshot, found))
    }

    /// Copies the snapshots that another vault lacks to it, with their times. It takes a read key here and an append
    /// key there. If it is stopped, the next call goes on from there. Look at each copy's `damaged` and `completeness`.
    pub async fn copy_to(&self, other: &Self, options: &CopyOptions) -> Result<CopyOutcome> {
        let options = options.clone();
        other.0.run_with(&self.0, move |to, from| copy::copy(from, to, &options)).await
    }

    /// Forgets the snapshots that a policy does not keep. Only an owner can.
    pub async fn forget(&self, options: &ForgetOptions) -> Result<ForgetReport> {
        let options = options.clone();
        self.0.run(move |session| forget::forget(session, &options)).await
    }

    /// Shows all snapshots as a read-only file system on the folder `dir`, as `SET/TIME` and `SET/latest`.
    #[cfg(feature = "mount")]
    pub async fn mount(&self, dir: impl AsRef<Path>, options: &MountOptions) -> Result<Mount> {
        let dir = dir.as_ref().to_owned();
        let options = options.clone();
        Ok(self.0.run(move |session| mount::attach(session, &dir, &options)).await?.serve())
    }
}

impl std::fmt::Debug for Snapshots {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Snapshots").field(&self.0.session.home).finish()
    }
}
