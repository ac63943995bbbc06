//! Handing the files that a scan meets to the packer.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustix::fs::{AtFlags, FileType, Mode, Statx};
use rustix::io::Errno;
use surety_env::CacheGuard;
use surety_flexlist::Root;
use surety_sketch::ScopeId;

use crate::error::{ErrorKind, Result};
use crate::files::change::{Listed, Stamp};
use crate::files::describe::{Described, Describer};
use crate::files::packer::{Packer, Piece};
use crate::files::put::PutReport;
use crate::files::scan::{Identity, Met, OPEN, Scan, Source, identity, kind_of, stat_at};
use crate::files::xattrs::Holder;
use crate::files::{Problem, ProblemKind};
use crate::heads::chain::Format;
use crate::index::op::{Content, Entry};
use crate::platform::tables::{self, STAMPS};
use crate::platform::wait;
use crate::session::Session;

/// Files in `/proc` and the like say that they are empty. This much of one is read all the same.
const UNSIZED_BYTES_MAX: u64 = 16 << 20;
const LEASE_POLL: Duration = Duration::from_millis(20);
/// Linux's default for `lease-break-time`.
const LEASE_BREAK_SECONDS: u64 = 45;

/// When the kernel will have taken a lease away from a holder that does not answer, and a little more.
fn lease_deadline() -> Instant {
    let setting = std::fs::read_to_string("/proc/sys/fs/lease-break-time").ok();
    let seconds: u64 = setting.and_then(|text| text.trim().parse().ok()).unwrap_or(LEASE_BREAK_SECONDS);
    Instant::now() + Duration::from_secs(seconds.clamp(LEASE_BREAK_SECONDS, 600) + 5)
}

fn stamp_of(stat: &Statx) -> Stamp {
    let [modified, changed] = [stat.stx_mtime, stat.stx_ctime].map(|time| (time.tv_sec, time.tv_nsec));
    Stamp { inode: stat.stx_ino, bytes: stat.stx_size, modified, changed, has_no_xattrs: false }
}

/// Whether the file's next change will show in its stamp. One that changed within the last tick of its file
/// system's clock could change again and keep its times.
fn is_reliable(stamp: &Stamp) -> bool {
    // A time without nanoseconds may come from FAT, which ticks every two seconds.
    let tick = Duration::from_millis(if stamp.changed.1 == 0 { 2000 } else { 20 });
    let changed = Duration::new(stamp.changed.0.max(0) as u64, stamp.changed.1 % 1_000_000_000);
    UNIX_EPOCH.elapsed().is_ok_and(|now| now.saturating_sub(changed) > tick)
}

pub(super) struct Walk<'a, 'b> {
    session: &'b Session,
    packer: &'b mut Packer<'a>,
    source: &'b Source,
    report: &'b mut PutReport,
    /// Whether a file of the same size and modification time counts as unchanged.
    ignore_inode: bool,
    describer: Describer,
    /// For files with hard links: their group, and how many of their names are still to come.
    links: HashMap<(Identity, ScopeId), ([u64; 2], u32)>,
}

impl<'a, 'b> Walk<'a, 'b> {
    pub(super) fn new(
        session: &'b Session,
        packer: &'b mut Packer<'a>,
        source: &'b Source,
        report: &'b mut PutReport,
        ignore_inode: bool,
    ) -> Self {
        let describer = Describer::new(packer.index.format);
        Self { session, packer, source, report, ignore_inode, describer, links: HashMap::new() }
    }

    pub(super) fn run(mut self, scan: &mut Scan) -> Result<()> {
        scan.run(&mut |met| match met {
            Met::Name { dir, part, name, stat } => self.visit(dir, part, name, stat),
            Met::Unreadable(name, error) => self.skip_unreadable(name, &error),
            Met::Home(name) => {
                let path = self.source.local_path(&name);
                tracing::warn!(
                    "{} is left out: it is the home of this vault, or the vault itself",
                    path.display()
                );
                Ok(())
            }
        })?;
        self.describer.warn_of_stripped();
        Ok(())
    }

    fn note(&mut self, name: &[u8], kind: ProblemKind, cause: impl ToString) {
        let name = name.strip_suffix(b"/").unwrap_or(name);
        if self.report.problems.last().is_none_or(|last| (&last.name[..], last.kind) != (name, kind)) {
            let path = self.source.local_path(name);
            self.report.problems.push(Problem { name: name.to_vec(), path, kind, cause: cause.to_string() });
        }
    }

    /// Leaves `name` as the vault has it, and notes the problem. It fails for a path that the user gave,
    /// or a folder above one.
    fn skip_unreadable(&mut self, name: Vec<u8>, error: &io::Error) -> Result<()> {
        let own = name.strip_suffix(b"/").unwrap_or(&name);
        if self.source.leads_to_a_path(own) {
            return ErrorKind::Failed
                .fail(format!("cannot read {}: {error}", self.source.local_path(own).display()));
        }
        self.note(&name, ProblemKind::Unreadable, error);
        self.packer.push(Piece::Discard)?;
        self.packer.push(Piece::Listed(Listed::Untouched(name.into())))
    }

    /// Also returns whether it is certain that the file has no extended attributes.
    fn entry(
        &mut self,
        name: &[u8],
        stat: &Statx,
        content: Content,
        holder: Option<&Holder<'_>>,
    ) -> (Entry, bool) {
        let Described { entry, faults } = self.describer.describe(stat, content, holder);
        if !faults.is_empty() {
            self.note(name, ProblemKind::Attributes, faults.join("; "));
        }
        let has_no_xattrs =
            self.describer.format == Format::Two && faults.is_empty() && entry.extras.xattrs.is_empty();
        (entry, has_no_xattrs)
    }

    fn visit(&mut self, dir: BorrowedFd<'_>, part: &[u8], name: Vec<u8>, stat: &Statx) -> Result<()> {
        let has_specials = self.describer.format == Format::Two;
        let content = match kind_of(stat) {
            FileType::RegularFile => return self.file(dir, part, name, stat),
            FileType::Directory => Content::Folder,
            FileType::Symlink => match rustix::fs::readlinkat(dir, part, Vec::new()) {
                Ok(target) => Content::Symlink(target.into_bytes().into()),
                Err(error) => return self.skip_unreadable(name, &error.into()),
            },
            FileType::Fifo if has_specials => Content::Fifo,
            FileType::CharacterDevice if has_specials => {
                Content::CharDevice(stat.stx_rdev_major, stat.stx_rdev_minor)
            }
            FileType::BlockDevice if has_specials => {
                Content::BlockDevice(stat.stx_rdev_major, stat.stx_rdev_minor)
            }
            kind => {
                let cause = match kind {
                    FileType::Socket => "it is a socket",
                    _ => "it is a pipe or a device, and this vault's format has none",
                };
                self.note(&name, ProblemKind::Special, cause);
                return Ok(());
            }
        };
        let holder = Holder::named(dir, part, || self.source.local_path(&name));
        let (mut entry, _) = self.entry(&name, stat, content, Some(&holder));
        if has_specials && entry.content != Content::Folder {
            entry.extras.link_group = self.group(&name, stat);
        }
        self.packer.push(Piece::Listed(Listed::Entry(name.into(), entry, None)))
    }

    fn file(&mut self, dir: BorrowedFd<'_>, part: &[u8], name: Vec<u8>, stat: &Statx) -> Result<()> {
        self.session.progress.set_file(&name);
        self.packer.enter_file(&name)?;
        let group = self.group(&name, stat);
        let now = stamp_of(stat);
        let known = self.packer.index.rows.get::<(Stamp, Root)>(&tables::named(STAMPS, &name))?;
        let Some((stamp, root)) = known.filter(|(stamp, _)| stamp.matches(&now, self.ignore_inode)) else {
            return self.read_file(dir, part, name, group);
        };
        if !self.packer.holds_file(&root)? {
            return self.read_file(dir, part, name, group);
        }
        self.count(root.bytes());
        self.session.progress.advance(root.bytes());
        // Setting an extended attribute changes the inode's time.
        let may_have_xattrs = !(stamp.has_no_xattrs && stamp.matches(&now, false));
        let holder = may_have_xattrs.then(|| Holder::named(dir, part, || self.source.local_path(&name)));
        let (entry, _) = self.entry(&name, stat, Content::File(root, group), holder.as_ref());
        self.packer.push(Piece::Listed(Listed::Reused(name.into(), entry)))
    }

    fn read_file(
        &mut self,
        dir: BorrowedFd<'_>,
        part: &[u8],
        name: Vec<u8>,
        group: Option<[u64; 2]>,
    ) -> Result<()> {
        let opened = self.open_after_lease(dir, part)?;
        let open = || {
            let file = opened?;
            let stat = stat_at(&file, b"", AtFlags::EMPTY_PATH)?;
            if kind_of(&stat) == FileType::RegularFile {
                Ok((file, stat))
            } else {
                Err(io::Error::other("it was replaced just now"))
            }
        };
        let (file, before) = match open() {
            Ok(opened) => opened,
            Err(error) => return self.skip_unreadable(name, &error),
        };
        let stamp = stamp_of(&before);
        let is_stamp_reliable = is_reliable(&stamp);
        let bytes = match self.read(&file, &before)? {
            Ok(bytes) => bytes,
            Err(error) => return self.skip_unreadable(name, &error),
        };
        let after = stat_at(&file, b"", AtFlags::EMPTY_PATH).map(|after| stamp_of(&after));
        if !after.is_ok_and(|after| (after.bytes, after.modified) == (stamp.bytes, stamp.modified)) {
            self.note(&name, ProblemKind::Changed, "it changed while it was being read");
        }
        self.count(bytes);
        self.report.files_read += 1;
        let content = Content::File(Root::default(), group);
        let (entry, has_no_xattrs) = self.entry(&name, &before, content, Some(&Holder::Open(file.as_fd())));
        let stamp =
            Some(Stamp { has_no_xattrs, ..stamp }).filter(|stamp| is_stamp_reliable && stamp.bytes == bytes);
        self.packer.push(Piece::End(name, entry, stamp))
    }

    /// Opening a file that Samba or an NFS server has lent out makes the kernel call it back. Where a
    /// plain open would wait for that, this one fails, so it is tried again.
    ///
    /// The outer error ends the put. The inner one only means that this file cannot be opened.
    fn open_after_lease(&self, dir: BorrowedFd<'_>, part: &[u8]) -> Result<io::Result<File>> {
        let mut deadline = None;
        loop {
            match rustix::fs::openat(dir, part, OPEN, Mode::empty()) {
                Err(Errno::WOULDBLOCK) if Instant::now() < *deadline.get_or_insert_with(lease_deadline) => {
                    wait(async { tokio::time::sleep(LEASE_POLL).await })?;
                }
                other => return Ok(other.map(File::from).map_err(Into::into)),
            }
        }
    }

    fn count(&mut self, bytes: u64) {
        self.report.files += 1;
        self.report.bytes = self.report.bytes.saturating_add(bytes);
    }

    /// Hard links are grouped by the first of their names, which is the same from put to put. No group reaches
    /// out of a scope, whose keys could test guesses of that name.
    fn group(&mut self, name: &[u8], stat: &Statx) -> Option<[u64; 2]> {
        if stat.stx_nlink < 2 {
            return None;
        }
        let hash = blake3::hash(name);
        let own = std::array::from_fn(|at| u64::from_le_bytes(hash.as_bytes().as_chunks().0[at]));
        let file = (identity(stat), self.packer.index.scopes.of(name));
        let (group, to_come) = self.links.remove(&file).unwrap_or((own, stat.stx_nlink));
        self.links.extend((to_come > 1).then_some((file, (group, to_come - 1))));
        Some(group)
    }

    /// Hands a file's chunks and holes to the packer, and returns its length.
    ///
    /// The outer error ends the put. The inner one only means that this file cannot be read.
    fn read(&mut self, mut file: &File, stat: &Statx) -> Result<io::Result<u64>> {
        let size = if stat.stx_size == 0 { UNSIZED_BYTES_MAX } else { stat.stx_size };
        let is_sparse = stat.stx_blocks.saturating_mul(512) < stat.stx_size;
        let mut chunker = self.packer.chunker();
        let mut cache = CacheGuard::new(file, stat.stx_size);
        let mut offset = 0;
        while offset < size {
            let mut end = size;
            if is_sparse {
                let start = match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)) {
                    Err(Errno::NXIO) => size,
                    found => found.unwrap_or(offset).clamp(offset, size),
                };
                end = rustix::fs::seek(file, rustix::fs::SeekFrom::Hole(start))
                    .ok()
                    .filter(|end| *end > start)
                    .unwrap_or(size)
                    .min(size);
                self.packer.push(Piece::Hole(start - offset))?;
                self.session.progress.advance(start - offset);
                offset = start;
                if let Err(error) = file.seek(SeekFrom::Start(start)) {
                    return Ok(Err(error));
                }
            }
            while offset < end {
                // An empty file costs one small read.
                let limit = if stat.stx_size == 0 { (end - offset).min(4096 + offset) } else { end - offset };
                cache.advance(offset);
                match chunker.read(file, limit) {
                    Ok(0) => return self.packer.drain_to_end(&mut chunker).map(|()| Ok(offset)),
                    Ok(read) => {
                        offset += read;
                        self.session.progress.advance(read);
                    }
                    Err(error) => return Ok(Err(error)),
                }
                if offset == end {
                    self.packer.drain_to_end(&mut chunker)?;
                } else {
                    self.packer.drain(&mut chunker)?;
                }
            }
        }
        let endless = || io::Error::other("it says that it is empty, and has 16 MiB or more");
        Ok(if stat.stx_size == 0 { Err(endless()) } else { Ok(offset) })
    }
}
