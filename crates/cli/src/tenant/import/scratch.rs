//! The folder that an import restores into. Only its user can enter it, and only one import uses it at a time.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use crate::console::tell;
use crate::failure::{Exit, Failure, Outcome};

pub(super) struct Scratch {
    dir: PathBuf,
    _lock: File,
}

fn unusable(dir: &Path) -> impl Fn(io::Error) -> Failure {
    move |error| {
        Failure::new(
            Exit::Failed,
            format!("cannot use {}: {error}; name another folder with --scratch", dir.display()),
        )
    }
}

impl Scratch {
    /// Clears away what an import that was killed has left.
    pub(super) fn claim(parent: &Path) -> Outcome<Self> {
        let dir = parent.canonicalize().map_err(unusable(parent))?.join("surety-import.tmp");
        let open = || {
            match fs::DirBuilder::new().mode(0o700).create(&dir) {
                Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
            let found = dir.symlink_metadata()?;
            if !found.is_dir()
                || found.uid() != rustix::process::geteuid().as_raw()
                || found.mode() & 0o077 != 0
            {
                return Err(io::Error::other("it is not this user's alone"));
            }
            let lock = File::open(&dir)?;
            lock.try_lock().map_err(|_| io::Error::other("another import is at work there"))?;
            Ok(lock)
        };
        let scratch = Self { _lock: open().map_err(unusable(&dir))?, dir };
        scratch.clear().map(|()| scratch)
    }

    /// It has a new name each time, since the program of a killed import may still be writing.
    pub(super) fn new_folder(&self) -> Outcome<PathBuf> {
        let top = self.dir.join(format!("{:016x}", surety_env::fresh_u64()));
        fs::create_dir(&top)
            .and_then(|()| fs::set_permissions(&top, Permissions::from_mode(0o755)))
            .map_err(unusable(&top))?;
        Ok(top)
    }

    /// Gives a snapshot's top that snapshot's time, unless the restore has given it an earlier one.
    pub(super) fn date(top: &Path, seconds: u64) -> Outcome<()> {
        let date = |folder: File| {
            folder.set_modified(folder.metadata()?.modified()?.min(UNIX_EPOCH + Duration::from_secs(seconds)))
        };
        File::open(top).and_then(date).map_err(unusable(top))
    }

    pub(super) fn clear(&self) -> Outcome<()> {
        let clear = || self.dir.read_dir()?.try_for_each(|entry| remove(&entry?.path()));
        clear().map_err(unusable(&self.dir))
    }
}

fn remove(top: &Path) -> io::Result<()> {
    if fs::remove_dir_all(top).is_ok() {
        return Ok(());
    }
    // A restored folder may not allow changes.
    let mut folders = vec![top.to_owned()];
    while let Some(folder) = folders.pop() {
        fs::set_permissions(&folder, Permissions::from_mode(0o700))?;
        for entry in folder.read_dir()? {
            let entry = entry?;
            folders.extend(entry.file_type()?.is_dir().then(|| entry.path()));
        }
    }
    fs::remove_dir_all(top)
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(failure) =
            self.clear().and_then(|()| fs::remove_dir(&self.dir).map_err(unusable(&self.dir)))
        {
            tell(format!("warning: {}", failure.message));
        }
    }
}
