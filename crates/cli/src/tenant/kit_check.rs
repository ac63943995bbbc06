//! `surety key check`.

use std::path::PathBuf;

use serde_json::json;
use surety_client::local::Whereabouts;
use surety_client::{Options, Status, Vault};

use super::passphrase::Passphrase;
use crate::Common;
use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Args)]
pub struct Check {
    /// The kit, or - for standard input
    #[arg(value_name = "KIT")]
    kit: PathBuf,
    #[command(flatten)]
    passphrase: Passphrase,
}

impl Check {
    pub(super) async fn run(self, common: &Common, options: &Options, console: &mut Console) -> Outcome {
        let kit = crate::blocking(move || self.passphrase.read_kit(&self.kit)).await?;
        let Whereabouts { dir, credentials } = Whereabouts::of_kit(&kit)?;
        let options = common.reach(Whereabouts { dir: common.local_dir(dir)?, credentials }, options).await?;
        let Status { key, role, commit, files, unreadable_commits, .. } =
            Vault::check_kit(&kit, &options).await?;
        console.fields(json!({ "key": key, "role": role.to_string(), "commit": commit, "files": files, "valid": unreadable_commits == 0 }));
        if unreadable_commits > 0 {
            return Err(Failure::new(
                Exit::Damaged,
                "the kit is let in, but some commits cannot be read; run `surety audit`",
            ));
        }
        console
            .line(format!("the kit works: it is key {key}, with the role {role}, and sees commit {commit}"))
            .map(|()| Exit::Done)
    }
}
