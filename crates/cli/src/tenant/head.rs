//! `surety head`.

use serde_json::json;

use surety_client::HeldCommit;

use super::Context;
use super::key::Labels;
use crate::console::{tell, time};
use crate::failure::{Exit, Outcome};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Publish again the commits that this device has seen and the cluster has lost
    Republish,
    /// Give those commits up, and go on from the cluster's newest
    Accept,
    /// With the recovery kit: make the vault what it was after a commit within its hold
    Rewind {
        /// The commit, as `surety head list` shows it
        commit: u64,
    },
    /// With the recovery kit: list the commits that the vault can be rewound to
    List,
}

async fn list(Context { vault, console, .. }: Context<'_>) -> Outcome {
    let labels = Labels::of(vault).await;
    let commits = vault.held_commits().await?;
    console.fields(json!({ "commits": [] }));
    console.line(format!("COMMIT  {:20}  KEY", "TIME"))?;
    for HeldCommit { commit, time: made, key, is_prune, .. } in commits.into_iter().rev() {
        let remark = if is_prune { "  (a prune)" } else { "" };
        console.line(format!("{commit:>6}  {:20}  {}{remark}", time(made), labels.shown(&key)))?;
        console.item("commits", || json!({ "commit": commit, "time": time(made), "key": key, "label": labels.get(&key), "prune": is_prune }))?;
    }
    Ok(Exit::Done)
}

impl Command {
    pub(super) async fn run(self, Context { vault, console, progress }: Context<'_>) -> Outcome {
        let commit = match self {
            Self::List => return list(Context { vault, console, progress }).await,
            Self::Rewind { commit: old } => {
                let commit = vault.rewind(old).await?;
                console.fields(json!({ "commit": commit, "rewound_to": old }));
                return console
                    .line(format!("commit {commit} makes the vault what it was after commit {old}"))
                    .map(|()| Exit::Done);
            }
            Self::Republish => vault.republish_head().await?,
            Self::Accept => vault.accept_head().await?,
        };
        tell("Run `surety audit` now: the cluster may have lost blocks as well.");
        console.fields(json!({ "commit": commit }));
        console.line(format!("the vault is at commit {commit}")).map(|()| Exit::Done)
    }
}
