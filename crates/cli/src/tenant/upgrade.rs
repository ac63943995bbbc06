//! `surety upgrade`.

use serde_json::json;
use surety_client::UpgradeReport;

use super::Context;
use crate::failure::{Exit, Outcome};

pub(super) async fn run(Context { vault, console, .. }: Context<'_>) -> Outcome {
    let UpgradeReport { from, to, commit, .. } = vault.upgrade().await?;
    console.fields(json!({ "from": from, "to": to, "commit": commit }));
    console.line(match from == to {
        true => format!("the vault already has format version {to}"),
        false => {
            format!("commit {commit}: the vault has format version {to}; every device now needs this release")
        }
    })?;
    Ok(Exit::Done)
}
