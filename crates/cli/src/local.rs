//! Reaching vaults, of which some are folders with no server.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use surety_client::local::{Whereabouts, in_folder};
use surety_client::{Options, Vault};
use surety_env::RealDisk;
use surety_node::{LocalFolder, Settings};

use crate::failure::{Exit, Failure, Outcome};
use crate::{Common, until_signal};

/// The folders that this process has opened. Their nodes run until the command has ended.
#[derive(Default)]
pub struct OpenFolders(Mutex<Vec<LocalFolder>>);

impl OpenFolders {
    pub fn add(&self, settings: Settings) -> LocalFolder {
        let folder = LocalFolder::new(settings, Arc::new(RealDisk));
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(folder.clone());
        folder
    }

    /// Stops the nodes. Each first serves other commands to their end, unless a signal comes.
    pub async fn close(&self) {
        let folders = std::mem::take(&mut *self.0.lock().unwrap_or_else(PoisonError::into_inner));
        if folders.is_empty() {
            return;
        }
        // One of those commands may be at the other end of a pipe, and waiting for this one to let go of it.
        if let Ok(null) = std::fs::File::options().read(true).write(true).open("/dev/null") {
            let _ = rustix::stdio::dup2_stdout(&null).and(rustix::stdio::dup2_stdin(&null));
        }
        let close = async {
            for folder in &folders {
                folder.close().await;
            }
            Ok(())
        };
        let _ = until_signal(close).await;
    }
}

/// A home remembers this, and may be used from anywhere.
pub fn absolute(dir: &Path) -> Outcome<PathBuf> {
    std::path::absolute(dir).map_err(|_| Failure::new(Exit::Usage, "--local must name a folder"))
}

/// Whether a node has been set up in `dir`.
pub fn has_node(dir: &Path) -> bool {
    ["node.key", "shards", "recovery"].iter().any(|name| dir.join(name).exists())
}

impl Common {
    /// The folder in which to look for a vault that is expected in `remembered`.
    pub fn local_dir(&self, remembered: Option<PathBuf>) -> Outcome<Option<PathBuf>> {
        let named = self.local.as_deref().map(absolute).transpose()?;
        Ok(named.or(remembered).filter(|_| self.node.is_empty()))
    }

    /// Opens the vault of this device.
    pub async fn open_vault(&self, options: &Options) -> Outcome<Vault> {
        let home = crate::tenant::home(self)?;
        let Whereabouts { dir, credentials } = Whereabouts::of_home(&home)?;
        self.open_at(&home, Whereabouts { dir: self.local_dir(dir)?, credentials }, options).await
    }

    /// Opens the vault of another home. `--node` and `--local` are not about that one.
    pub async fn open_other_vault(&self, home: &Path, options: &Options) -> Outcome<Vault> {
        let mut options = options.clone();
        options.nodes.clear();
        self.open_at(home, Whereabouts::of_home(home)?, &options).await
    }

    async fn open_at(&self, home: &Path, whereabouts: Whereabouts, options: &Options) -> Outcome<Vault> {
        Ok(Vault::open(home, &self.reach(whereabouts, options).await?).await?)
    }

    /// The options that lead to a vault.
    pub async fn reach(&self, whereabouts: Whereabouts, options: &Options) -> Outcome<Options> {
        let Some(dir) = whereabouts.dir else { return Ok(options.clone()) };
        let folder = self.folders.add(Settings::new(&dir));
        folder.open(&whereabouts.credentials).await?;
        Ok(in_folder(options, dir, Arc::new(folder)))
    }
}
