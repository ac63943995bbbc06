//! `surety mount`.

use std::path::PathBuf;

use serde_json::json;
use surety_client::MountOptions;

use super::Context;
use super::source::Source;
use crate::console::tell;
use crate::failure::{Exit, Outcome};

#[derive(clap::Args)]
pub struct Mount {
    /// A folder, which then has SET/latest and SET/TIME
    dir: PathBuf,
    /// Let other users in, as far as each file's owner, mode and ACL allow
    #[arg(long)]
    allow_other: bool,
    /// Show the user and group ids that files had, and not those of the same names here
    #[arg(long)]
    numeric_owner: bool,
    #[command(flatten)]
    pub(super) source: Source,
}

impl Mount {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let mut options = MountOptions::default();
        options.allow_other = self.allow_other;
        options.numeric_owner = self.numeric_owner;
        let mount = vault.snapshots().mount(&self.dir, &options).await?;
        console.fields(json!({ "mounted": self.dir.to_string_lossy() }));
        tell(format!("The snapshots are under {}. End with Ctrl-C, or unmount it.", self.dir.display()));
        mount.ended().await?;
        Ok(Exit::Done)
    }
}
