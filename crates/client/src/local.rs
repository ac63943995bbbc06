//! What the command line needs to reach a vault that has no server. It is no part of the SDK.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use surety_env::RealDisk;
use surety_protocol::Credentials;
use surety_transport::Transport;

use crate::error::Result;
use crate::keys::kit::Keys;
use crate::platform::home::Home;
use crate::{Kit, Options};

/// Where a key expects its vault.
#[derive(Debug)]
pub struct Whereabouts {
    /// The folder, if the vault has no server.
    pub dir: Option<PathBuf>,
    /// What the key is let in with.
    pub credentials: Credentials,
}

impl Whereabouts {
    fn of(keys: &Keys) -> Self {
        let dir = keys.local_dir.as_ref().map(|dir| OsStr::from_bytes(dir).into());
        Self { dir, credentials: keys.credentials.clone() }
    }

    /// It reads a file, and so blocks.
    pub fn of_home(home: &Path) -> Result<Self> {
        Ok(Self::of(&Home::new(home.to_owned(), Arc::new(RealDisk)).keys()?))
    }

    /// The kit must not be sealed.
    pub fn of_kit(kit: &Kit) -> Result<Self> {
        kit.keys().map(Self::of)
    }
}

/// Fails if a device cannot be set up in `home`, because one is.
pub fn check_vacant(home: &Path) -> Result<()> {
    if home.exists() {
        Home::new(home.to_owned(), Arc::new(RealDisk)).require_vacant().map(drop)
    } else {
        Ok(())
    }
}

/// Options that reach the vault in `dir` by `transport`. A device that is set up with them remembers `dir`.
pub fn in_folder(options: &Options, dir: PathBuf, transport: Arc<dyn Transport>) -> Options {
    Options { local_dir: Some(dir), transport, ..options.clone() }
}
