//! `surety import`: snapshots from a restic or a borg repository.
//!
//! That program restores each into a scratch folder, which is then backed up with the snapshot's time. Its own
//! restore is the only form that has all the metadata: its tar streams leave some out.

mod foreign;
mod scratch;

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::json;
use surety_client::BackupOptions;
use surety_text::printable;

use self::foreign::{Program, Repository};
use self::scratch::Scratch;
use super::{Context, report_problems};
use crate::console::{count, shows_bar, size, time, with_bar, with_bytes};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Args)]
pub struct Import {
    /// The program that made the repository. It reads its password as usual, such as from RESTIC_PASSWORD or BORG_PASSPHRASE
    program: Program,
    /// The repository, as that program names it
    repository: OsString,
    /// Put all its snapshots into this set [default: one for each host and source]
    #[arg(long, value_name = "SET")]
    name: Option<OsString>,
    /// A folder with room for the largest snapshot [default: the home]
    #[arg(long, value_name = "DIR")]
    scratch: Option<PathBuf>,
}

impl Import {
    pub(super) async fn run(self, home: &Path, Context { vault, console, progress }: Context<'_>) -> Outcome {
        if !vault.role().is_owner() {
            return Err(Failure::new(
                Exit::Failed,
                "only an owner can give snapshots their times; use an owner's device",
            ));
        }
        if vault.status().await?.format == 1 {
            return Err(Failure::new(
                Exit::Failed,
                "this vault has format version 1, which has no snapshots; run `surety upgrade`",
            ));
        }
        let repository = Repository::new(self.program, self.repository);
        let all = repository.snapshots().await?;
        let snapshots = vault.snapshots();
        // One that lacks files is tried again, so that exit 0 always means that the repository can go.
        let whole = snapshots.list("").await?.snapshots.into_iter().filter(|known| known.unreadable == 0);
        let known: HashSet<String> = whole.map(|known| known.import_id).collect();
        let (skipped, wanted): (Vec<_>, Vec<_>) =
            all.iter().partition(|foreign| known.contains(&foreign.import_id));
        if !wanted.is_empty() && !rustix::process::geteuid().is_root() {
            tracing::warn!(
                "only root can restore other users' files as theirs, so an import as root keeps more"
            );
        }
        let scratch = Scratch::claim(self.scratch.as_deref().unwrap_or(home))?;
        console.fields(json!({ "snapshots": [], "skipped": skipped.len() }));
        let mut exit = Exit::Done;
        for foreign in &wanted {
            let top = scratch.new_folder()?;
            repository.restore(foreign, &top).await?;
            Scratch::date(&top, foreign.time.first_second())?;
            let set = self.name.as_ref().map_or(foreign.set.as_bytes(), |name| name.as_bytes());
            let mut options = BackupOptions::default();
            options.allow_empty = true;
            options.time = Some(foreign.time);
            options.import_id.clone_from(&foreign.import_id);
            options.put.count_total = shows_bar();
            let report = with_bar("importing", progress, snapshots.back_up(&[&top], set, &options)).await?;
            exit = exit.max(report_problems(&report.problems, console));
            let taken = time(foreign.time.first_second());
            let files = count(report.files, "file");
            console.line(format!(
                "snapshot {}@{} of {taken}: {files}, {}",
                printable(set),
                report.commit,
                size(report.bytes)
            ))?;
            console.flush()?;
            let fields = json!({ "commit": report.commit, "time": taken, "id": foreign.import_id, "files": report.files, "bytes": report.bytes });
            console.item("snapshots", || with_bytes("set", set, fields))?;
            scratch.clear()?;
        }
        console.fields(json!({ "imported": wanted.len() }));
        console.line(format!(
            "imported {}; {} there already",
            count(wanted.len() as u64, "snapshot"),
            skipped.len()
        ))?;
        Ok(exit)
    }
}
