//! Reading a local tree, in the order of its names.
//!
//! Every file is opened from its folder's descriptor and without following links, so a tree that
//! changes under the walk cannot lead it elsewhere, and no open can block.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Statx, StatxFlags};
use rustix::io::Errno;
use surety_flexlist::Root;
use surety_text::NextStep;

use crate::error::{Error, ErrorKind, Result};
use crate::files::change::{Listed, Stamp};
use crate::files::chunker::Chunker;
use crate::files::excludes::Excludes;
use crate::files::folders::OpenFolders;
use crate::files::packer::{Packer, Piece};
use crate::files::put::{PutReport, local_path};
use crate::files::{Problem, ProblemKind};
use crate::index::op::{Content, Entry, NAME_BYTES_MAX};
use crate::platform::tables::{self, STAMPS};
use crate::platform::{check_cancelled, wait};
use crate::session::Session;

/// Files in `/proc` and the like say that they are empty. This much of one is read all the same.
const UNSIZED_BYTES_MAX: u64 = 16 << 20;
const OPEN: OFlags = OFlags::RDONLY
    .union(OFlags::CLOEXEC)
    .union(OFlags::NOFOLLOW)
    .union(OFlags::NONBLOCK)
    .union(OFlags::NOCTTY);

const LEASE_POLL: Duration = Duration::from_millis(20);

/// When the kernel will have taken a lease away from a holder that does not answer, and a little more.
fn lease_deadline() -> Instant {
    let setting = std::fs::read_to_string("/proc/sys/fs/lease-break-time").ok();
    let seconds: u64 = setting.and_then(|text| text.trim().parse().ok()).unwrap_or(45);
    Instant::now() + Duration::from_secs(seconds.clamp(45, 600) + 5)
}

type Identity = (u32, u32, u64);

fn identity(stat: &Statx) -> Identity {
    (stat.stx_dev_major, stat.stx_dev_minor, stat.stx_ino)
}

fn stat_at(dir: impl AsFd, name: &[u8], flags: AtFlags) -> io::Result<Statx> {
    Ok(rustix::fs::statx(dir, name, flags, StatxFlags::BASIC_STATS)?)
}

fn kind_of(stat: &Statx) -> FileType {
    FileType::from_raw_mode(stat.stx_mode.into())
}

fn stamp_of(stat: &Statx) -> Stamp {
    let [modified, changed] = [stat.stx_mtime, stat.stx_ctime].map(|time| (time.tv_sec, time.tv_nsec));
    Stamp { inode: stat.stx_ino, bytes: stat.stx_size, modified, changed }
}

fn entry_of(stat: &Statx, content: Content) -> Entry {
    let mode = stat.stx_mode & 0o7777;
    let modified = stamp_of(stat).modified;
    Entry { content, mode, uid: stat.stx_uid, gid: stat.stx_gid, modified, attributes: Default::default() }
}

/// A file that changed within one tick of its file system's clock could change again unnoticed.
fn is_settled(stamp: &Stamp) -> bool {
    let tick = Duration::from_millis(if stamp.changed.1 == 0 { 2000 } else { 20 });
    let changed = Duration::new(stamp.changed.0.max(0) as u64, stamp.changed.1 % 1_000_000_000);
    UNIX_EPOCH.elapsed().is_ok_and(|now| now.saturating_sub(changed) > tick)
}

/// A folder that is being read. Its steps are the names in it and, with a slash at the end, the
/// descents into its folders, so that `a.txt` comes between `a` and `a/b`.
struct Folder {
    name: Vec<u8>,
    /// The next step is last.
    steps: Vec<Vec<u8>>,
}

pub(super) struct Walk<'a, 'b> {
    pub session: &'b Session,
    pub packer: &'b mut Packer<'a>,
    pub excludes: &'b mut Excludes,
    pub path: &'b Path,
    pub scope: &'b [u8],
    pub report: &'b mut PutReport,
    /// For files with hard links: their group, and how many of their names are still to come.
    pub links: HashMap<Identity, ([u64; 2], u32)>,
}

impl Walk<'_, '_> {
    pub(super) fn run(mut self) -> Result<()> {
        let unreadable = |error| Error::io(format!("read {}", self.path.display()), error);
        // The path itself is followed if it is a link. One such as /dev/stdin has no canonical form.
        let real = if self.path.is_symlink() {
            self.path
                .canonicalize()
                .or_else(|_| self.path.metadata().map(|_| self.path.to_owned()))
                .map_err(unreadable)?
        } else {
            self.path.to_owned()
        };
        let real = real.as_os_str().as_bytes();
        let home = stat_at(CWD, self.session.home.dir.as_os_str().as_bytes(), AtFlags::empty());
        let home = home.ok().as_ref().map(identity);
        let stat = stat_at(CWD, real, AtFlags::SYMLINK_NOFOLLOW).map_err(unreadable)?;
        let top = match kind_of(&stat) {
            FileType::Directory => Some(open_folder(CWD, real, self.scope.to_vec()).map_err(unreadable)?),
            FileType::RegularFile => None,
            _ => {
                let path = self.path.display();
                return ErrorKind::Failed.fail(format!(
                    "{path} is a pipe, socket or device; to store what it gives, use {}",
                    NextStep::Put.with(format_args!("- NAME < {path}"))
                ));
            }
        };
        self.visit(CWD, real, self.scope.to_vec(), &stat)?;
        if let Some(problem) =
            self.report.problems.first().filter(|problem| problem.kind == ProblemKind::Unreadable)
        {
            return ErrorKind::Failed.fail(format!("cannot read {}: {}", self.path.display(), problem.cause));
        }
        top.map_or(Ok(()), |(fd, folder)| self.descend(OpenFolders::new(fd), folder, home))
    }

    /// Goes through all that is under `top`, but for the folder `home`.
    fn descend(&mut self, mut open: OpenFolders, top: Folder, home: Option<Identity>) -> Result<()> {
        let mut folders = vec![top];
        while let Some(folder) = folders.last_mut() {
            check_cancelled()?;
            let Some(step) = folder.steps.pop() else {
                folders.pop();
                open.leave_to(folders.len().saturating_sub(1));
                continue;
            };
            let (part, descend) = step.strip_suffix(b"/").map_or((&step[..], false), |part| (part, true));
            let name = [&folder.name, &b"/"[..], part].concat();
            let untouched = if descend { [&name, &b"/"[..]].concat() } else { name.clone() };
            let stat =
                open.current().and_then(|dir| Ok((stat_at(&dir, part, AtFlags::SYMLINK_NOFOLLOW)?, dir)));
            let stat = match stat {
                Ok(_) if name.len() > NAME_BYTES_MAX => Err(Errno::NAMETOOLONG.into()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                other => other,
            };
            let is_folder = stat.as_ref().map_or(descend, |(stat, _)| kind_of(stat) == FileType::Directory);
            let relative = OsStr::from_bytes(&name[self.scope.len() + 1..]);
            if self.excludes.leave_out(Path::new(relative), is_folder) {
                continue;
            }
            match stat {
                Err(error) => self.miss(untouched, &error)?,
                Ok((stat, _)) if Some(identity(&stat)) == home => {
                    if !descend {
                        tracing::warn!(
                            "{} is left out: it is the home of this vault",
                            self.local(&name).display()
                        );
                    }
                }
                Ok((stat, dir)) if !descend => self.visit(dir.as_fd(), part, name, &stat)?,
                Ok((_, dir)) if is_folder => match open_folder(dir, part, name)
                    .and_then(|(fd, below)| open.enter(part, fd).map(|()| below))
                {
                    Ok(below) => folders.push(below),
                    Err(error) => self.miss(untouched, &error)?,
                },
                Ok(_) => {}
            }
        }
        Ok(())
    }

    fn local(&self, name: &[u8]) -> PathBuf {
        local_path(self.path, self.scope, name)
    }

    fn note(&mut self, name: &[u8], kind: ProblemKind, cause: impl ToString) {
        let name = name.strip_suffix(b"/").unwrap_or(name);
        if self.report.problems.last().is_none_or(|last| last.name != name) {
            self.report.problems.push(Problem {
                name: name.to_vec(),
                path: self.local(name),
                kind,
                cause: cause.to_string(),
            });
        }
    }

    fn miss(&mut self, name: Vec<u8>, error: &io::Error) -> Result<()> {
        self.note(&name, ProblemKind::Unreadable, error);
        self.packer.push(Piece::Discard)?;
        self.packer.push(Piece::Listed(Listed::Untouched(name.into())))
    }

    fn visit(&mut self, dir: BorrowedFd<'_>, part: &[u8], name: Vec<u8>, stat: &Statx) -> Result<()> {
        let content = match kind_of(stat) {
            FileType::RegularFile => return self.file(dir, part, name, stat),
            FileType::Directory => Content::Folder,
            FileType::Symlink => match rustix::fs::readlinkat(dir, part, Vec::new()) {
                Ok(target) => Content::Symlink(target.into_bytes().into()),
                Err(error) => return self.miss(name, &error.into()),
            },
            _ => {
                self.note(&name, ProblemKind::Special, "it is a pipe, socket or device");
                return Ok(());
            }
        };
        self.packer.push(Piece::Listed(Listed::Entry(name.into(), entry_of(stat, content), None)))
    }

    fn file(&mut self, dir: BorrowedFd<'_>, part: &[u8], name: Vec<u8>, stat: &Statx) -> Result<()> {
        let group = self.group(&name, stat);
        let known = self.packer.index.rows.get::<(Stamp, Root)>(&tables::named(STAMPS, &name))?;
        if let Some((_, root)) = known.filter(|(stamp, _)| *stamp == stamp_of(stat))
            && self.packer.holds_file(&root)?
        {
            self.count(root.bytes(), false);
            self.session.progress.advance(root.bytes());
            return self.packer.push(Piece::Listed(Listed::Reused(
                name.into(),
                entry_of(stat, Content::File(root, group)),
            )));
        }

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
            Err(error) => return self.miss(name, &error),
        };
        let stamp = stamp_of(&before);
        let settled = is_settled(&stamp_of(&before));
        let bytes = match self.read(&file, &before)? {
            Ok(bytes) => bytes,
            Err(error) => return self.miss(name, &error),
        };
        let after = stat_at(&file, b"", AtFlags::EMPTY_PATH).map(|after| stamp_of(&after));
        if !after.is_ok_and(|after| (after.bytes, after.modified) == (stamp.bytes, stamp.modified)) {
            self.note(&name, ProblemKind::Changed, "it changed while it was being read");
        }
        self.count(bytes, true);
        let stamp = Some(stamp).filter(|stamp| settled && stamp.bytes == bytes);
        self.packer.push(Piece::End(name, entry_of(&before, Content::File(Root::default(), group)), stamp))
    }

    /// Opening a file that Samba or an NFS server has lent out makes the kernel call it back. Where a
    /// plain open would wait for that, this one fails, so it is tried again. The inner result is the file's own.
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

    fn count(&mut self, bytes: u64, read: bool) {
        self.report.files += 1;
        self.report.bytes = self.report.bytes.saturating_add(bytes);
        self.report.files_read += u64::from(read);
    }

    /// Hard links are grouped by the first of their names, which is the same from put to put.
    fn group(&mut self, name: &[u8], stat: &Statx) -> Option<[u64; 2]> {
        if stat.stx_nlink < 2 {
            return None;
        }
        let hash = blake3::hash(name);
        let own = std::array::from_fn(|at| u64::from_le_bytes(hash.as_bytes().as_chunks().0[at]));
        let (group, to_come) = self.links.remove(&identity(stat)).unwrap_or((own, stat.stx_nlink));
        self.links.extend((to_come > 1).then_some((identity(stat), (group, to_come - 1))));
        Some(group)
    }

    /// Hands a file's chunks and holes to the packer. The inner result is the file's own.
    fn read(&mut self, mut file: &File, stat: &Statx) -> Result<io::Result<u64>> {
        let size = if stat.stx_size == 0 { UNSIZED_BYTES_MAX } else { stat.stx_size };
        let is_sparse = stat.stx_blocks.saturating_mul(512) < stat.stx_size;
        let mut chunker = Chunker::new(self.session.keyring.cipher()?);
        let mut offset = 0;
        self.session.progress.set(
            self.session.progress.done_bytes(),
            if self.report.files == 0 && self.path.is_file() { stat.stx_size } else { 0 },
        );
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
                match chunker.read(file, limit) {
                    Ok(0) => return self.packer.drain(&mut chunker, true).map(|()| Ok(offset)),
                    Ok(read) => (offset += read, self.session.progress.advance(read)).0,
                    Err(error) => return Ok(Err(error)),
                }
                self.packer.drain(&mut chunker, offset == end)?;
            }
        }
        let endless = || io::Error::other("it says that it is empty, and has 16 MiB or more");
        Ok(if stat.stx_size == 0 { Err(endless()) } else { Ok(offset) })
    }
}

fn open_folder(dir: impl AsFd, part: &[u8], name: Vec<u8>) -> io::Result<(OwnedFd, Folder)> {
    let fd = rustix::fs::openat(dir, part, OPEN | OFlags::DIRECTORY, Mode::empty())?;
    let mut steps = Vec::new();
    for entry in Dir::new(fd.try_clone()?)? {
        let entry = entry?;
        let part = entry.file_name().to_bytes();
        if !matches!(part, b"." | b"..") {
            steps.push(part.to_vec());
            steps.extend(
                matches!(entry.file_type(), FileType::Directory | FileType::Unknown)
                    .then(|| [part, b"/"].concat()),
            );
        }
    }
    steps.sort_unstable_by(|a, b| b.cmp(a));
    steps.dedup();
    Ok((fd, Folder { name, steps }))
}
