//! Going through a local tree, in the order of its names.
//!
//! Every folder is opened from the descriptor of the one above and without following links, so a tree that
//! changes under the scan cannot lead it elsewhere, and no open can block.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Statx, StatxFlags};
use rustix::io::Errno;
use surety_text::NextStep;

use crate::error::{Error, ErrorKind, Result};
use crate::files::excludes::Excludes;
use crate::files::folders::OpenFolders;
use crate::files::put::PutOptions;
use crate::index::op::{NAME_BYTES_MAX, is_under};
use crate::platform::check_cancelled;
use crate::platform::home::Home;

pub(super) const OPEN: OFlags = OFlags::RDONLY
    .union(OFlags::CLOEXEC)
    .union(OFlags::NOFOLLOW)
    .union(OFlags::NONBLOCK)
    .union(OFlags::NOCTTY);
/// A folder with a file of this name that starts so is a cache, by the Cache Directory Tagging Specification.
const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
const CACHE_SIGNATURE: &[u8; 43] = b"Signature: 8a477f597d28d172789f06886806bc55";

type Device = (u32, u32);
pub(super) type Identity = (Device, u64);

pub(super) fn identity(stat: &Statx) -> Identity {
    ((stat.stx_dev_major, stat.stx_dev_minor), stat.stx_ino)
}

pub(super) fn stat_at(dir: impl AsFd, name: &[u8], flags: AtFlags) -> io::Result<Statx> {
    Ok(rustix::fs::statx(dir, name, flags, StatxFlags::BASIC_STATS)?)
}

/// See [`Home::own_dirs`].
pub(super) fn own_dirs(home: &Home) -> Vec<Identity> {
    home.own_dirs()
        .flat_map(|dir| stat_at(CWD, dir.as_os_str().as_bytes(), AtFlags::empty()))
        .map(|stat| identity(&stat))
        .collect()
}

pub(super) fn kind_of(stat: &Statx) -> FileType {
    FileType::from_raw_mode(stat.stx_mode.into())
}

/// The local side of a put: one path, or several and the folder that they are all under.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    pub top: PathBuf,
    /// What the top is called in the vault.
    pub scope: Vec<u8>,
    /// What each of the paths is called there.
    pub names: Vec<Vec<u8>>,
}

impl Source {
    pub(crate) fn new(paths: &[PathBuf], scope: &[u8]) -> Result<Self> {
        let unreadable = |path: &Path, error| Error::io(format!("read {}", path.display()), error);
        if let [path] = paths {
            path.metadata().map_err(|error| unreadable(path, error))?;
            return Ok(Self::named(path, scope));
        }
        let real = paths.iter().map(|path| path.canonicalize().map_err(|error| unreadable(path, error)));
        let real = real.collect::<Result<Vec<_>>>()?;
        let above_first = real.first().into_iter().flat_map(|first| first.ancestors());
        let Some(top) = { above_first }.find(|top| real.iter().all(|path| path.starts_with(top))) else {
            return ErrorKind::Invalid.fail("there is nothing to store; name a file or a folder");
        };
        let name = |path: &PathBuf| match path.strip_prefix(top).unwrap_or(path).as_os_str().as_bytes() {
            [] => scope.to_vec(),
            below => [scope, b"/", below].concat(),
        };
        Ok(Self { top: top.to_owned(), scope: scope.to_vec(), names: real.iter().map(name).collect() })
    }

    /// One path, which is not looked at.
    pub(crate) fn named(path: &Path, scope: &[u8]) -> Self {
        Self { top: path.to_owned(), scope: scope.to_vec(), names: vec![scope.to_vec()] }
    }

    /// Where the vault's `name` is.
    pub(super) fn local_path(&self, name: &[u8]) -> PathBuf {
        let below = name.get(self.scope.len() + 1..);
        below.map_or_else(|| self.top.clone(), |below| self.top.join(OsStr::from_bytes(below)))
    }

    /// Whether `name` is one of the paths, or a folder above one.
    pub(super) fn leads_to_a_path(&self, name: &[u8]) -> bool {
        self.names.iter().any(|given| is_under(given, name))
    }

    fn has(&self, name: &[u8]) -> bool {
        self.leads_to_a_path(name) || self.names.iter().any(|given| is_under(name, given))
    }
}

/// What a scan comes across. Each has its name in the vault.
pub(super) enum Met<'a> {
    /// The name `part` in the folder `dir`.
    Name { dir: BorrowedFd<'a>, part: &'a [u8], name: Vec<u8>, stat: &'a Statx },
    /// It cannot be read; or, if the name ends in a slash, what is in it.
    Unreadable(Vec<u8>, io::Error),
    /// The vault's home or its own folder, which is left out.
    Home(Vec<u8>),
}

/// A folder that is being read. Its steps are the names in it and, with a slash at the end, the
/// descents into its folders, so that `a.txt` comes between `a` and `a/b`.
struct Folder {
    name: Vec<u8>,
    device: Device,
    /// The next step is last.
    steps: Vec<Vec<u8>>,
}

#[derive(Clone)]
pub(super) struct Scan {
    source: Source,
    pub excludes: Excludes,
    one_file_system: bool,
    exclude_caches: bool,
    own_dirs: Vec<Identity>,
}

impl Scan {
    pub(super) fn new(source: &Source, options: &PutOptions, home: &Home) -> Result<Self> {
        Ok(Self {
            source: source.clone(),
            excludes: Excludes::new(&options.excludes, &source.top)?,
            one_file_system: options.one_file_system,
            exclude_caches: options.exclude_caches,
            own_dirs: own_dirs(home),
        })
    }

    pub(super) fn run(&mut self, visit: &mut dyn FnMut(Met<'_>) -> Result<()>) -> Result<()> {
        let Source { top: path, scope, .. } = &self.source;
        let unreadable = |error| Error::io(format!("read {}", path.display()), error);
        // The path itself is followed if it is a link. One such as /dev/stdin has no canonical form.
        let real = if path.is_symlink() {
            path.canonicalize().or_else(|_| path.metadata().map(|_| path.clone())).map_err(unreadable)?
        } else {
            path.clone()
        };
        let real = real.as_os_str().as_bytes();
        let stat = stat_at(CWD, real, AtFlags::SYMLINK_NOFOLLOW).map_err(unreadable)?;
        let top = match kind_of(&stat) {
            FileType::Directory => {
                Some(self.open_folder(CWD, real, scope.clone(), &stat).map_err(unreadable)?)
            }
            FileType::RegularFile => None,
            _ => {
                let path = path.display();
                return ErrorKind::Failed.fail(format!(
                    "{path} is a pipe, socket or device; add --image for a disk, or to store what it gives, use {}",
                    NextStep::Put.with(format_args!("- NAME < {path}"))
                ));
            }
        };
        visit(Met::Name { dir: CWD, part: real, name: scope.clone(), stat: &stat })?;
        top.map_or(Ok(()), |(fd, folder)| self.descend(OpenFolders::new(fd), folder, visit))
    }

    /// The size of all files.
    pub(super) fn total_bytes(&mut self) -> Result<u64> {
        let mut total = 0u64;
        self.run(&mut |met| {
            if let Met::Name { stat, .. } = met
                && kind_of(stat) == FileType::RegularFile
            {
                total = total.saturating_add(stat.stx_size);
            }
            Ok(())
        })?;
        Ok(total)
    }

    fn descend(
        &mut self,
        mut open: OpenFolders,
        top: Folder,
        visit: &mut dyn FnMut(Met<'_>) -> Result<()>,
    ) -> Result<()> {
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
            if !self.source.has(&name) {
                continue;
            }
            let unreadable = |error| Met::Unreadable([&folder.name, &b"/"[..], &step].concat(), error);
            let stat =
                open.current().and_then(|dir| Ok((stat_at(&dir, part, AtFlags::SYMLINK_NOFOLLOW)?, dir)));
            let stat = match stat {
                Ok(_) if name.len() > NAME_BYTES_MAX => Err(Errno::NAMETOOLONG.into()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                other => other,
            };
            let is_folder = stat.as_ref().map_or(descend, |(stat, _)| kind_of(stat) == FileType::Directory);
            let relative = OsStr::from_bytes(&name[self.source.scope.len() + 1..]);
            if self.excludes.leave_out(Path::new(relative), is_folder) {
                continue;
            }
            match stat {
                Err(error) => visit(unreadable(error))?,
                Ok((stat, _)) if self.own_dirs.contains(&identity(&stat)) => {
                    if !descend {
                        visit(Met::Home(name))?;
                    }
                }
                Ok((stat, dir)) if !descend => {
                    visit(Met::Name { dir: dir.as_fd(), part, name, stat: &stat })?
                }
                Ok((stat, dir)) if is_folder && self.may_enter(&name, &stat, folder.device) => {
                    let opened = self.open_folder(dir, part, name, &stat);
                    match opened.and_then(|(fd, below)| open.enter(part, fd).map(|()| below)) {
                        Ok(below) => folders.push(below),
                        Err(error) => visit(unreadable(error))?,
                    }
                }
                Ok(_) => {}
            }
        }
        Ok(())
    }

    /// A path that was given is entered on whichever file system it is.
    fn may_enter(&self, name: &[u8], stat: &Statx, device_above: Device) -> bool {
        !self.one_file_system || identity(stat).0 == device_above || self.source.leads_to_a_path(name)
    }

    fn open_folder(
        &self,
        dir: impl AsFd,
        part: &[u8],
        name: Vec<u8>,
        stat: &Statx,
    ) -> io::Result<(OwnedFd, Folder)> {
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
        let may_be_cache = self.exclude_caches && !self.source.leads_to_a_path(&name);
        if may_be_cache && steps.iter().any(|step| step == CACHE_TAG) && has_cache_signature(&fd) {
            steps = vec![CACHE_TAG.to_vec()];
        }
        steps.sort_unstable_by(|a, b| b.cmp(a));
        steps.dedup();
        Ok((fd, Folder { name, device: identity(stat).0, steps }))
    }
}

fn has_cache_signature(dir: &OwnedFd) -> bool {
    let mut start = [0; CACHE_SIGNATURE.len()];
    stat_at(dir, CACHE_TAG, AtFlags::SYMLINK_NOFOLLOW)
        .is_ok_and(|stat| kind_of(&stat) == FileType::RegularFile)
        && rustix::fs::openat(dir, CACHE_TAG, OPEN, Mode::empty())
            .is_ok_and(|tag| std::fs::File::from(tag).read_exact(&mut start).is_ok())
        && start == *CACHE_SIGNATURE
}
