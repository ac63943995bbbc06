//! Writing entries to a local tree.
//!
//! A file is written under a temporary name, and gets its own only when it is whole. If that replaces
//! another file, it waits for a sync first, so that a power cut leaves the old one or the new one. Many
//! files share that sync, and one more ends the restore.

mod destination;
mod draft;
mod existing;
mod feed;
mod metadata;
mod output;
mod rehearsal;
mod surplus;
mod syncs;
mod waiting;

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use bytes::Bytes;
use rustix::fs::{self, AtFlags, FileType, Mode};

use self::destination::Destination;
pub(crate) use self::destination::TopKind;
use self::existing::{Fingerprint, fingerprint};
pub(crate) use self::feed::{Feed, Job};
pub(crate) use self::rehearsal::Rehearsal;
pub(crate) use self::surplus::Surplus;
use crate::error::{Error, Result};
use crate::files::folders::identity_of;
use crate::files::get::GetReport;
use crate::files::reader::Part;
use crate::files::restore::draft::Draft;
use crate::files::restore::metadata::Target;
use crate::files::restore::output::Output;
use crate::files::restore::waiting::{Finish, Waiting, Written};
use crate::files::scan::{OPEN, stat_at};
use crate::files::{Problem, ProblemKind, shown};
use crate::index::op::{Content, Entry, LinkGroup, is_past, is_under};

enum Step {
    /// An entry, by its name in the vault. A file's parts and an `End` follow.
    Begin(Vec<u8>, Entry),
    Part(Part),
    /// Bytes that the file which is being replaced had too.
    Copied(Bytes),
    End,
    /// A file that has the right bytes already, and needs only its metadata.
    Keep(Vec<u8>, Entry, Fingerprint),
    /// Another name of a file that came earlier.
    Link(Vec<u8>, LinkGroup),
}

struct Writing {
    name: Vec<u8>,
    output: Output,
    written: Written,
}

struct Restorer {
    destination: Destination,
    is_root: bool,
    /// Set if what the vault lacks is to be deleted.
    surplus: Option<Surplus>,
    /// Folders that may still get more names, the innermost last. Their own mode and time wait.
    folders: Vec<(Vec<u8>, Entry)>,
    /// Folders that have something to delete, at or under them, the inner ones first. They wait for the last file.
    with_surplus: Vec<(Vec<u8>, Entry)>,
    writing: Option<Writing>,
    /// Replacements that wait for a sync, and the links and folders that have queued up behind them.
    waiting: Waiting,
    /// Names that have a folder in their place, and hard links to those. Deleting waits for the last file.
    postponed: Waiting,
    /// Whether a file has got its name since the last sync, without one of its own.
    has_unsynced_files: bool,
    has_met_damage: bool,
    /// The name that a group's file has, once it is whole; or why it has none.
    links: HashMap<LinkGroup, Result<Vec<u8>, ProblemKind>>,
    report: GetReport,
}

impl Restorer {
    fn new(destination: Destination, surplus: Option<Surplus>) -> Self {
        Self {
            surplus,
            destination,
            is_root: rustix::process::geteuid().is_root(),
            folders: Vec::new(),
            with_surplus: Vec::new(),
            writing: None,
            waiting: Waiting::default(),
            postponed: Waiting::default(),
            has_unsynced_files: false,
            has_met_damage: false,
            links: HashMap::new(),
            report: GetReport::default(),
        }
    }

    /// Fails only if the disk is full, or a sync fails. Other trouble is noted against the one name.
    fn take(&mut self, step: Step, chunk: Option<Bytes>) -> Result<()> {
        match step {
            // S3's way to say that a folder is there.
            Step::Begin(name, entry)
                if entry.root().is_some_and(|root| root.bytes() == 0)
                    && name
                        .strip_suffix(b"/")
                        .is_some_and(|folder| self.destination.has_place_for(folder)) =>
            {
                let made = self
                    .destination
                    .require_no_file_above(&name)
                    .and_then(|()| self.destination.folder(&name).map(drop));
                self.note_failure(&name, made)
            }
            Step::Begin(name, _) | Step::Link(name, _) if !self.destination.has_place_for(&name) => {
                let cause = format!("its name, {}, is no path; get it alone, by that name", shown(&name));
                self.note(&name, ProblemKind::Unwritable, cause);
                Ok(())
            }
            Step::Begin(name, entry) => {
                self.close_folders(Some(&name))?;
                match self.begin(&name, entry) {
                    Ok(Some(node)) => self.finish_now(&name, Finish::File(Box::new(node))),
                    begun => self.note_failure(&name, begun.map(drop)),
                }
            }
            Step::Link(name, group) => match self.destination.place_for_file(&name) {
                Ok(_) => self.finish_in_turn(name, Finish::Link(group)),
                Err(error) => self.note_failure(&name, Err(error)),
            },
            Step::Keep(name, entry, seen) => {
                self.close_folders(Some(&name))?;
                let kept = self.keep(&name, &entry, seen);
                self.note_failure(&name, kept)
            }
            Step::Copied(bytes) => self.write(Part::Chunk(0..bytes.len(), bytes.len() as u64), Some(bytes)),
            Step::Part(part) => self.write(part, chunk),
            Step::End => self.end(),
        }
    }

    /// Gives the last folders their modes and times, and makes all of it durable.
    fn finish(mut self) -> Result<GetReport> {
        let has_top = self.folders.first().is_some_and(|(name, _)| self.destination.is_top(name));
        let top = has_top.then(|| self.folders.remove(0));
        self.close_folders(None)?;
        self.finish_waiting()?;
        for (name, step) in self.postponed.take() {
            self.carry_out(&name, step)?;
        }
        // Taking the marker away changes the top folder's time.
        self.destination.unmark();
        for (name, entry) in std::mem::take(&mut self.with_surplus).into_iter().chain(top) {
            self.delete_surplus(&name)?;
            let ended = self.end_folder(&name, &entry);
            self.note_failure(&name, ended)?;
        }
        self.sync().map(|()| self.report)
    }

    fn note(&mut self, name: &[u8], kind: ProblemKind, cause: impl ToString) {
        self.has_met_damage |= kind == ProblemKind::Damaged;
        let path = self.destination.local_path(name);
        self.report.problems.push(Problem { name: name.to_vec(), path, kind, cause: cause.to_string() });
    }

    /// Notes a failure against `name`, so that the restore goes on. Only a full disk ends it.
    fn note_failure(&mut self, name: &[u8], outcome: io::Result<()>) -> Result<()> {
        match outcome {
            Err(error) if surety_env::is_full(&error) => {
                return Err(Error::io(format!("write to {}", self.destination.path.display()), error));
            }
            Err(error) => self.note(name, ProblemKind::Unwritable, error),
            Ok(()) => {}
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        self.has_unsynced_files = false;
        self.destination.sync().map_err(|error| {
            let path = self.destination.path.display();
            Error::io(format!("sync {path}, so the files that were restored may not be whole"), error)
        })
    }

    /// Returns a symbolic link or a special file, which has no content to wait for.
    fn begin(&mut self, name: &[u8], entry: Entry) -> io::Result<Option<Written>> {
        if entry.content == Content::Folder {
            self.destination.make_folder(name, &entry)?;
            self.folders.push((name.to_vec(), entry));
            return Ok(None);
        }
        let (dir, part) = self.destination.place_for_file(name)?;
        let draft = Draft::new(dir);
        if entry.root().is_none() {
            draft.create_node(&entry.content)?;
            let folder = self.destination.local_path(name).with_file_name("");
            self.apply(name, Target::Named(draft.dir.as_fd(), &draft.name, &folder), &entry)?;
            return Ok(Some(Written { draft, part, entry, bytes: 0 }));
        }
        let output = Output::new(draft.create_file()?, entry.bytes())?;
        let written = Written { draft, part, entry, bytes: 0 };
        self.writing = Some(Writing { name: name.to_vec(), output, written });
        Ok(None)
    }

    fn keep(&mut self, name: &[u8], entry: &Entry, seen: Fingerprint) -> io::Result<()> {
        let (dir, part) = self.destination.place_for_file(name)?;
        let file = File::from(fs::openat(&*dir, part, OPEN, Mode::empty())?);
        if fingerprint(&stat_at(&file, b"", AtFlags::EMPTY_PATH)?) != seen {
            return Err(io::Error::other("it changed during the restore; run that again"));
        }
        self.apply(name, Target::Open(file.as_fd()), entry)?;
        // A restore that was killed may have left it without a sync.
        self.has_unsynced_files |= !self.sync_alone_if_needed(&file)?;
        self.report.files_unchanged += 1;
        self.count(name, entry, entry.bytes());
        Ok(())
    }

    fn write(&mut self, part: Part, chunk: Option<Bytes>) -> Result<()> {
        let Some(mut writing) = self.writing.take() else { return Ok(()) };
        let (data, length) = match part {
            Part::Hole(length) => (Some(Bytes::new()), length),
            Part::Chunk(range, length) => (Part::cut(range.clone(), length, chunk), range.len() as u64),
            Part::Broken => (None, 0),
        };
        let Some(data) = data else {
            self.links
                .extend(writing.written.entry.link_group().map(|group| (group, Err(ProblemKind::Damaged))));
            self.note(&writing.name, ProblemKind::Damaged, "some of its blocks are lost");
            return Ok(());
        };
        if let Err(error) = writing.output.write(writing.written.bytes, &data) {
            return self.note_failure(&writing.name, Err(error));
        }
        writing.written.bytes += length;
        self.writing = Some(writing);
        Ok(())
    }

    fn end(&mut self) -> Result<()> {
        let Some(Writing { name, output, written }) = self.writing.take() else { return Ok(()) };
        let data_end = output.data_end();
        let is_synced = match self.close(&name, output, &written) {
            Ok(is_synced) => is_synced,
            Err(error) => return self.note_failure(&name, Err(error)),
        };
        if is_synced || !self.would_replace(&written.draft, &written.part) {
            self.has_unsynced_files |= !is_synced;
            return self.finish_now(&name, Finish::File(Box::new(written)));
        }
        self.waiting.add_bytes(data_end);
        self.wait(name, Finish::File(Box::new(written)))
    }

    fn would_replace(&self, draft: &Draft, part: &[u8]) -> bool {
        self.destination.overwrite && fs::statat(&*draft.dir, part, AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    /// Returns whether the file has had a sync of its own.
    fn close(&mut self, name: &[u8], output: Output, written: &Written) -> io::Result<bool> {
        let file = output.finish(written.bytes)?;
        self.apply(name, Target::Open(file.as_fd()), &written.entry)?;
        let is_synced = self.sync_alone_if_needed(&file)?;
        // A network file system reports here what it could not write.
        surety_env::close(file).map(|()| is_synced)
    }

    /// Returns whether the file has had a sync of its own.
    fn sync_alone_if_needed(&mut self, file: &File) -> io::Result<bool> {
        let is_needed =
            self.destination.syncs.note(identity_of(file)?.0, file)? || self.destination.is_lone_file;
        if is_needed {
            file.sync_all()?;
        }
        Ok(is_needed)
    }

    fn apply(&mut self, name: &[u8], target: Target<'_>, entry: &Entry) -> io::Result<()> {
        let unapplied = metadata::apply(target, entry, self.is_root)?;
        self.report.owners_not_set += u64::from(unapplied.needs_root);
        if !unapplied.faults.is_empty() {
            self.note(name, ProblemKind::Metadata, unapplied.faults.join("; "));
        }
        Ok(())
    }

    /// Ends the folders that nothing from the name `next` on can be in.
    fn close_folders(&mut self, next: Option<&[u8]>) -> Result<()> {
        let is_over = |(name, _): &mut (Vec<u8>, Entry)| next.is_none_or(|next| is_past(next, name));
        while let Some((name, entry)) = self.folders.pop_if(is_over) {
            self.finish_in_turn(name, Finish::Folder(entry))?;
        }
        Ok(())
    }

    fn finish_in_turn(&mut self, name: Vec<u8>, step: Finish) -> Result<()> {
        if self.waiting.is_empty() { self.finish_now(&name, step) } else { self.wait(name, step) }
    }

    fn wait(&mut self, name: Vec<u8>, step: Finish) -> Result<()> {
        self.waiting.push(name, step);
        if self.waiting.is_full() { self.finish_waiting() } else { Ok(()) }
    }

    fn finish_waiting(&mut self) -> Result<()> {
        let steps = self.waiting.take();
        if !steps.is_empty() {
            self.sync()?;
        }
        steps.into_iter().try_for_each(|(name, step)| self.finish_now(&name, step))
    }

    fn finish_now(&mut self, name: &[u8], step: Finish) -> Result<()> {
        let is_postponed = match &step {
            Finish::File(_) => self.has_folder_to_delete(name),
            Finish::Link(group) => {
                self.has_folder_to_delete(name)
                    || !(self.postponed.is_empty() || self.links.contains_key(group))
            }
            Finish::Folder(_) => false,
        };
        if !is_postponed {
            return self.carry_out(name, step);
        }
        if self.postponed.is_full() {
            let cause = "too many folders stand in the place of files for one restore; run it again";
            self.note(name, ProblemKind::Unwritable, cause);
        } else {
            self.postponed.push(name.to_vec(), step);
        }
        Ok(())
    }

    /// Whether `--delete` must take a folder away before anything else can have its name.
    fn has_folder_to_delete(&mut self, name: &[u8]) -> bool {
        self.surplus.is_some()
            && self.destination.parent(name).is_ok_and(|(dir, part)| is_folder(&dir, &part))
    }

    fn carry_out(&mut self, name: &[u8], step: Finish) -> Result<()> {
        let outcome = match step {
            Finish::File(written) => self.place(name, *written),
            Finish::Folder(entry) if self.has_surplus(name)? => {
                self.with_surplus.push((name.to_vec(), entry));
                Ok(())
            }
            Finish::Folder(entry) => self.end_folder(name, &entry),
            Finish::Link(group) => {
                match self.links.get(&group).cloned().unwrap_or(Err(ProblemKind::Unwritable)) {
                    Ok(first) => self.link(&first, name),
                    Err(kind) => {
                        self.note(name, kind, "it is a hard link to a file that was not restored");
                        Ok(())
                    }
                }
            }
        };
        self.note_failure(name, outcome)
    }

    fn place(&mut self, name: &[u8], Written { draft, part, entry, bytes }: Written) -> io::Result<()> {
        self.give_name(name, draft, &part)?;
        self.count(name, &entry, bytes);
        Ok(())
    }

    fn count(&mut self, name: &[u8], entry: &Entry, bytes: u64) {
        self.report.files += u64::from(entry.root().is_some());
        self.report.bytes = self.report.bytes.saturating_add(bytes);
        self.links.extend(entry.link_group().map(|group| (group, Ok(name.to_vec()))));
    }

    fn give_name(&mut self, name: &[u8], draft: Draft, part: &[u8]) -> io::Result<()> {
        if let Some(surplus) = &self.surplus
            && is_folder(&draft.dir, part)
        {
            let deleted =
                self.require_other_copy(surplus, name).and_then(|()| surplus.delete(&draft.dir, part));
            deleted.map_err(|error| {
                io::Error::new(error.kind(), format!("a folder stays in its place: {error}"))
            })?;
            self.report.deleted += 1;
        }
        draft.place(part, self.destination.overwrite)
    }

    /// Fails if what the destination has at `name` may be the only good copy of something.
    fn require_other_copy(&self, surplus: &Surplus, name: &[u8]) -> io::Result<()> {
        if self.has_met_damage {
            Err(io::Error::other("a file of the snapshot is damaged, and this may be its only good copy"))
        } else if surplus.is_unread(name) {
            Err(io::Error::other("the backup could not read it, so it may have no other copy"))
        } else {
            Ok(())
        }
    }

    /// Whether anything may have to be deleted in the folder `name`, or under it.
    fn has_surplus(&mut self, name: &[u8]) -> Result<bool> {
        let Some(surplus) = &self.surplus else { return Ok(false) };
        if self.with_surplus.last().is_some_and(|(inner, _)| is_under(inner, name))
            || self.postponed.is_last_under(name)
        {
            return Ok(true);
        }
        let Ok(folder) = self.destination.folder(name) else { return Ok(false) };
        Ok(!surplus.find(&folder, name, false)?.is_ok_and(|parts| parts.is_empty()))
    }

    fn delete_surplus(&mut self, name: &[u8]) -> Result<()> {
        let Some(surplus) = &self.surplus else { return Ok(()) };
        // If the folder cannot be opened, `end_folder` reports that.
        let Ok(folder) = self.destination.folder(name) else { return Ok(()) };
        let mut failures = Vec::new();
        let found = surplus.find(&folder, name, self.destination.is_top(name))?;
        for part in found.map_err(|error| failures.push((name.to_vec(), error))).unwrap_or_default() {
            let inner = [name, b"/", &part].concat();
            match self.require_other_copy(surplus, &inner).and_then(|()| surplus.delete(&folder, &part)) {
                Ok(()) => self.report.deleted += 1,
                Err(error) => failures.push((inner, error)),
            }
        }
        failures.into_iter().for_each(|(name, error)| self.note(&name, ProblemKind::NotDeleted, error));
        Ok(())
    }

    fn link(&mut self, first: &[u8], name: &[u8]) -> io::Result<()> {
        let (from, old) = self.destination.parent(first)?;
        let (dir, part) = self.destination.parent(name)?;
        let draft = Draft::new(dir);
        fs::linkat(&*from, old, &*draft.dir, &draft.name, AtFlags::empty())?;
        // The file may be so new that a power cut would empty it.
        if self.has_unsynced_files && self.would_replace(&draft, &part) {
            self.destination.sync()?;
            self.has_unsynced_files = false;
        }
        let kind =
            FileType::from_raw_mode(fs::statat(&*draft.dir, &draft.name, AtFlags::SYMLINK_NOFOLLOW)?.st_mode);
        self.give_name(name, draft, &part)?;
        self.report.files += u64::from(kind == FileType::RegularFile);
        Ok(())
    }

    fn end_folder(&mut self, name: &[u8], entry: &Entry) -> io::Result<()> {
        let folder = self.destination.folder(name)?;
        self.apply(name, Target::Open(folder.as_fd()), entry)
    }
}

fn is_folder(dir: &OwnedFd, part: &[u8]) -> bool {
    let stat = fs::statat(dir, part, AtFlags::SYMLINK_NOFOLLOW);
    stat.is_ok_and(|stat| FileType::from_raw_mode(stat.st_mode) == FileType::Directory)
}
