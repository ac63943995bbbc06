//! `surety head`.

use serde_json::json;

use super::Context;
use crate::console::tell;
use crate::failure::{Exit, Outcome};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Publish again the commits that this device has seen and the cluster has lost
    Republish,
    /// Give those commits up, and go on from the cluster's newest
    Accept,
}

impl Command {
    pub(super) async fn run(self, Context { vault, console, .. }: Context<'_>) -> Outcome {
        let commit = match self {
            Self::Republish => vault.republish_head().await?,
            Self::Accept => vault.accept_head().await?,
        };
        tell("Run `surety audit` now: the cluster may have lost blocks as well.");
        console.fields(json!({ "commit": commit }));
        console.line(format!("the vault is at commit {commit}")).map(|()| Exit::Done)
    }
}
