//! `--from DIR --kit FILE`: reading a vault from data folders, with no node and no home.

use std::path::PathBuf;

use surety_client::{Options, Vault};

use super::key::Passphrase;
use crate::failure::Outcome;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "With no node")]
pub struct Source {
    /// Read from this data folder of a node, or a copy of one; repeat it for several nodes
    #[arg(long, value_name = "DIR", requires = "kit")]
    from: Vec<PathBuf>,
    /// The vault's kit, for --from; or - for standard input
    #[arg(long, value_name = "FILE", requires = "from")]
    kit: Option<PathBuf>,
    #[command(flatten)]
    passphrase: Passphrase,
}

impl Source {
    pub(super) fn is_named(&self) -> bool {
        self.kit.is_some()
    }

    /// `None` if no folders are named.
    pub(super) async fn open(self, options: &Options) -> Outcome<Option<Vault>> {
        let Some(path) = self.kit else { return Ok(None) };
        let kit = crate::blocking(move || self.passphrase.read_kit(&path)).await?;
        Ok(Some(Vault::open_folders(&self.from, &kit, options).await?))
    }
}
