//! Snapshots as a read-only file system, by FUSE.

mod chunks;
mod filesystem;
mod nodes;

use std::io;
use std::path::{Path, PathBuf};

use fuser::{Config, MountOption, SessionACL, SessionUnmounter};
use surety_env::{Task, spawn_blocking};

use self::filesystem::Filesystem;
use crate::error::{Error, ErrorKind, Result};
use crate::session::Session;

const DEVICE: &str = "/dev/fuse";
/// A read that waits for the cluster leaves the others to go on.
const THREADS: usize = 4;

/// How to mount.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MountOptions {
    /// Lets other users in, as far as each file's owner, mode and ACL allow. Otherwise only the user who
    /// mounts it has access, and to everything.
    pub allow_other: bool,
    /// Shows the ids that files had, and not those that their owners' names have here.
    pub numeric_owner: bool,
}

/// A mounted vault. Dropping it unmounts it.
#[derive(Debug)]
pub struct Mount {
    dir: PathBuf,
    unmounter: SessionUnmounter,
    serving: Task<io::Result<()>>,
}

/// The kernel's side of a mount, which nothing answers yet.
pub(super) struct Attached(PathBuf, fuser::Session<Filesystem>);

impl Attached {
    pub(super) fn serve(self) -> Mount {
        let Self(dir, mut session) = self;
        Mount { dir, unmounter: session.unmount_callable(), serving: spawn_blocking(move || session.run()) }
    }
}

impl Mount {
    /// Waits until someone else has unmounted it.
    pub async fn ended(mut self) -> Result<()> {
        (&mut self.serving).await?.map_err(|error| Error::io(format!("serve {}", self.dir.display()), error))
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if let Err(error) = self.unmounter.unmount() {
            tracing::warn!("cannot unmount {}: {error}", self.dir.display());
        }
    }
}

pub(super) fn attach(session: &Session, dir: &Path, options: &MountOptions) -> Result<Attached> {
    let failed = |cause: &dyn std::fmt::Display| {
        ErrorKind::Failed.because(format!("cannot mount on {}: {cause}", dir.display()))
    };
    if !Path::new(DEVICE).exists() {
        return Err(failed(&format_args!(
            "{DEVICE} is missing; load the kernel's module fuse, or pass the device into this container"
        )));
    }
    let real =
        dir.canonicalize().map_err(|error| failed(&format_args!("{error}; name a folder that exists")))?;
    if !real.is_dir() {
        return Err(failed(&"it is no folder; name an empty one"));
    }
    if session.home.own_dirs().flat_map(|dir| dir.canonicalize()).any(|own| own.starts_with(&real)) {
        return Err(failed(&"that would hide the vault's home, or the vault itself; name another folder"));
    }
    let mut config = Config::default();
    config.mount_options =
        vec![MountOption::RO, MountOption::NoDev, MountOption::NoSuid, MountOption::FSName("surety".into())];
    config.n_threads = Some(THREADS);
    if options.allow_other {
        config.acl = SessionACL::All;
        config.mount_options.push(MountOption::DefaultPermissions);
    }
    let mounted =
        fuser::Session::new(Filesystem::new(session, options)?, &real, &config).map_err(|error| {
            failed(&format_args!("{error}; it needs access to {DEVICE}, and root or the package fuse3"))
        })?;
    Ok(Attached(real, mounted))
}
