//! `surety admin`.

mod control;
mod key;
mod node;
mod shard;
mod status;
mod tenant;

use std::path::PathBuf;

use clap::Subcommand;
use serde_json::json;
use surety_client::local::Whereabouts;
use surety_node::{LocalFolder, NodeError, Settings};
use surety_protocol::admin::{AdminKey, AdminReply, AdminRequest};
use surety_protocol::token::Token;
use surety_protocol::{Credentials, Reply, Request, ScrubReport};
use surety_transport::{Link, LinkError};

use crate::Common;
use crate::console::{Console, count, tell};
use crate::failure::{Exit, Failure, Outcome};

#[derive(clap::Args)]
pub struct KeyFlag {
    /// The admin key: admin.key from the first node's data folder
    #[arg(long, global = true, env = "SURETY_ADMIN_KEY", hide_env_values = true, value_name = "FILE")]
    key: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Admin {
    #[command(flatten)]
    key: KeyFlag,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add, list, change and remove tenants
    #[command(subcommand)]
    Tenant(tenant::Command),
    /// Add, list, drain and remove nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Add, list and revoke admin keys
    #[command(subcommand)]
    Key(key::Command),
    /// Give the cluster a new key of its own; old kits and receipts stay good
    RotateKey,
    /// Give the cluster more shards
    #[command(subcommand)]
    Shard(shard::Command),
    /// Check every file now, and mend what can be mended
    Scrub {
        /// Wait for the result
        #[arg(long)]
        wait: bool,
    },
    /// Show the cluster's health
    Status,
    /// Back the control plane up, and restore it
    #[command(subcommand)]
    Control(control::Command),
}

/// A connection with the admin key.
pub struct Operator {
    pub link: Link,
    credentials: Credentials,
}

impl Operator {
    /// If no admin key is given and this device's vault is a local folder, that folder's own admin key is used.
    pub async fn open(flag: KeyFlag, common: &Common) -> Outcome<Self> {
        let remembered = || Whereabouts::of_home(&crate::tenant::home(common).ok()?).ok()?.dir;
        match common.local_dir(remembered().filter(|_| flag.key.is_none()))? {
            Some(dir) => Self::local(&common.folders.add(Settings::new(dir)), common).await,
            None => Self::new(flag, common),
        }
    }

    pub async fn local(folder: &LocalFolder, common: &Common) -> Outcome<Self> {
        // Hosting the folder first gives a clear error if it is missing, and writes a lost admin key again.
        match folder.host().await {
            Ok(()) | Err(NodeError::Busy(_)) => {}
            Err(error) => return Err(error.into()),
        }
        let AdminKey(credentials) = AdminKey::read(&folder.admin_key())?;
        folder.open(&credentials).await?;
        Ok(Self { link: Link::over(folder, &credentials, common.timeout)?, credentials })
    }

    pub fn new(KeyFlag { key }: KeyFlag, common: &Common) -> Outcome<Self> {
        let no_key = || {
            Failure::new(
                Exit::Usage,
                "no admin key: pass admin.key from the node's data folder with --key, or in SURETY_ADMIN_KEY",
            )
        };
        let AdminKey(mut credentials) = AdminKey::read(&key.ok_or_else(no_key)?)?;
        if !common.node.is_empty() {
            credentials.addresses.clone_from(&common.node);
        }
        credentials.successor.take_if(|_| common.accept_old_cluster_key);
        Ok(Self { link: Link::new(&credentials, common.timeout)?, credentials })
    }

    pub async fn call(&self, request: AdminRequest) -> Outcome<AdminReply> {
        if let Reply::Admin(reply) = self.link.call(&Request::Admin(request)).await? {
            Ok(reply)
        } else {
            unexpected()
        }
    }
}

pub fn unexpected<T>() -> Outcome<T> {
    Err(LinkError::unexpected().into())
}

impl Admin {
    pub async fn run(self, common: &Common, console: &mut Console) -> Outcome {
        // An import or a rebuild needs no node, and no key.
        let is_import = matches!(
            self.command,
            Command::Control(control::Command::Import(_) | control::Command::Rebuild(_))
        );
        let operator = if is_import {
            Operator::new(KeyFlag { key: None }, common)
        } else {
            Operator::open(self.key, common).await
        };
        let outcome = match (self.command, &operator) {
            (Command::Control(control::Command::Import(import)), _) => import.run(console).await,
            (Command::Control(control::Command::Rebuild(rebuild)), _) => rebuild.run(console).await,
            (_, Err(failure)) => Err(Failure::new(failure.exit, &failure.message)),
            (Command::Control(control::Command::Export { file }), Ok(operator)) => {
                control::export(operator, file.as_deref(), console).await
            }
            (Command::Tenant(command), Ok(operator)) => command.run(operator, console).await,
            (Command::Node(command), Ok(operator)) => command.run(operator, console).await,
            (Command::Key(command), Ok(operator)) => command.run(operator, console).await,
            (Command::RotateKey, Ok(operator)) => rotate_key(operator, console).await,
            (Command::Shard(command), Ok(operator)) => command.run(operator, console).await,
            (Command::Scrub { wait }, Ok(operator)) => scrub(operator, wait, console).await,
            (Command::Status, Ok(operator)) => {
                operator.status().await.and_then(|status| status::show(&status, console)).map(|()| Exit::Done)
            }
        };
        if let Ok(Operator { link, .. }) = operator {
            link.close().await;
        }
        outcome
    }
}

async fn rotate_key(operator: &Operator, console: &mut Console) -> Outcome {
    operator.call(AdminRequest::RotateKey).await?;
    status::show_signing_key(&operator.status().await?, console).map(|()| Exit::Done)
}

async fn scrub(operator: &Operator, wait: bool, console: &mut Console) -> Outcome {
    let AdminReply::Scrubbed(report) = operator.call(AdminRequest::Scrub { wait }).await? else {
        if wait {
            return unexpected();
        }
        console.fields(json!({ "started": true }));
        return console
            .line("the scrub has started; `surety admin status` shows what it finds")
            .map(|()| Exit::Done);
    };
    let ScrubReport {
        blocks_checked,
        repaired_blocks,
        lost_blocks,
        damaged_cells,
        public_tags_checked,
        bad_tag_samples,
        repaired_files,
        blocks_skipped,
        ..
    } = report;
    console.fields(json!({
        "blocks_checked": blocks_checked, "repaired_blocks": repaired_blocks, "lost_blocks": lost_blocks, "damaged_cells": damaged_cells,
        "public_tags_checked": public_tags_checked, "bad_tag_samples": bad_tag_samples, "repaired_files": repaired_files,
        "blocks_skipped": blocks_skipped,
    }));
    let checked = count(blocks_checked, "block");
    let cells = count(damaged_cells, "damaged cell");
    console.line(format!(
        "checked {checked}: {repaired_blocks} mended, {lost_blocks} lost; {cells} of sketches"
    ))?;
    if blocks_skipped > 0 {
        console.line(format!(
            "left {} in the bucket unread, to stay within --read-budget; the next scrub goes on there",
            count(blocks_skipped, "block")
        ))?;
    }
    if repaired_files > 0 {
        console.line(format!(
            "wrote {} anew; the nodes' logs name them",
            count(repaired_files, "other damaged file")
        ))?;
    }
    if bad_tag_samples > 0 {
        tell(
            "A tenant has stored blocks with wrong public tags, which fail public audits. The nodes' logs name it.",
        );
    }
    if lost_blocks == 0 {
        return Ok(Exit::Done);
    }
    tell(
        "The cluster cannot mend the lost blocks. `surety admin status` names their tenants, whose `surety audit` may.",
    );
    Ok(Exit::Damaged)
}
