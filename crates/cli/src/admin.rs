//! `surety admin`.

use std::io::IsTerminal;
use std::path::PathBuf;

use clap::Subcommand;
use serde_json::json;
use surety_sketch::Params;
use surety_wire::admin::{AdminKey, AdminReply, AdminRequest, Status, TenantInfo};
use surety_wire::text::printable;
use surety_wire::token::Token;
use surety_wire::{Link, LinkError, Reply, Request, ScrubReport};

use crate::Common;
use crate::console::{Console, count, size, tell, time};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse::{self, Quota};

#[derive(clap::Args)]
pub struct Admin {
    /// The admin key: admin.key from the first node's data folder
    #[arg(long, global = true, env = "SURETY_ADMIN_KEY", hide_env_values = true, value_name = "FILE")]
    key: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Add, list, change and remove tenants
    #[command(subcommand)]
    Tenant(TenantCommand),
    /// Check every block now, and mend what the parity can
    Scrub {
        /// Wait for the result
        #[arg(long)]
        wait: bool,
    },
    /// Show the cluster's health
    Status,
}

#[derive(Subcommand)]
enum TenantCommand {
    /// Add a tenant, and print its invite
    Add {
        name: String,
        /// The most that it may store
        #[arg(long, value_name = "SIZE", default_value = "none", value_parser = parse::quota)]
        quota: Quota,
        /// How many lost blocks one sketch is sized to rebuild
        #[arg(long, value_name = "N", default_value_t = Params::DEFAULT_DELTA)]
        delta: u32,
        /// The most blocks under one leaf of the node's parity
        #[arg(long, value_name = "N", default_value_t = Params::DEFAULT_BETA)]
        beta: u32,
        /// The size of its blocks
        #[arg(long, value_name = "SIZE", default_value = "64KiB", value_parser = parse::size)]
        block_size: u64,
    },
    /// Print a new invite for a tenant that has not used its own
    Invite { name: String },
    /// List the tenants
    List,
    /// Change a tenant's quota
    Set {
        name: String,
        /// A size, or none
        #[arg(long, value_name = "SIZE", value_parser = parse::quota)]
        quota: Quota,
    },
    /// Delete a tenant and all that it has stored
    Remove {
        name: String,
        /// Do not ask, even on a terminal
        #[arg(long)]
        yes: bool,
    },
}

impl Command {
    async fn request(self) -> Outcome<AdminRequest> {
        Ok(match self {
            Self::Scrub { wait } => AdminRequest::Scrub { wait },
            Self::Status => AdminRequest::Status,
            Self::Tenant(TenantCommand::Add { name, quota, delta, beta, block_size }) => {
                let params = Params::new(block_size, delta, beta, rand::random())
                    .map_err(|error| Failure::new(Exit::Usage, error))?;
                AdminRequest::AddTenant { name, params, quota_bytes: quota.0 }
            }
            Self::Tenant(TenantCommand::Invite { name }) => AdminRequest::Invite(name),
            Self::Tenant(TenantCommand::List) => AdminRequest::Tenants,
            Self::Tenant(TenantCommand::Set { name, quota }) => {
                AdminRequest::SetQuota { name, quota_bytes: quota.0 }
            }
            Self::Tenant(TenantCommand::Remove { name, yes }) => {
                if !yes && std::io::stdin().is_terminal() && std::io::stderr().is_terminal() {
                    tell(format!(
                        "This deletes all of {name}'s data, for good. Type the tenant's name to go on:"
                    ));
                    let typed = tokio::task::spawn_blocking(|| std::io::stdin().lines().next()?.ok()).await;
                    if !typed.is_ok_and(|line| line.is_some_and(|line| line.trim() == name)) {
                        return Err(Failure::new(Exit::Failed, "that is not its name; nothing was removed"));
                    }
                }
                AdminRequest::RemoveTenant(name)
            }
        })
    }
}

impl Admin {
    pub async fn run(self, common: &Common, console: &mut Console) -> Outcome {
        let no_key = || {
            Failure::new(
                Exit::Usage,
                "no admin key: pass admin.key from the node's data folder with --key, or in SURETY_ADMIN_KEY",
            )
        };
        let AdminKey(mut credentials) = AdminKey::read(&self.key.ok_or_else(no_key)?)?;
        if !common.node.is_empty() {
            credentials.addresses.clone_from(&common.node);
        }
        let (link, request) = (Link::new(&credentials, common.timeout)?, self.command.request().await?);
        let reply = link.call(&Request::Admin(request.clone())).await;
        link.close().await;
        let Reply::Admin(reply) = reply? else { return Err(LinkError::unexpected().into()) };
        match (request, reply) {
            (
                AdminRequest::AddTenant { name, .. } | AdminRequest::Invite(name),
                AdminReply::Invite(invite),
            ) => {
                tell(format!("Give this invite to {name}, for `surety init --invite FILE`. It works once."));
                console.fields(json!({ "name": name, "invite": invite.to_text() }));
                console.line(invite.to_text())?;
            }
            (AdminRequest::SetQuota { name, quota_bytes }, AdminReply::Done) => {
                console.line(format!(
                    "the quota of {name} is now {}",
                    quota_bytes.map_or("none".into(), size)
                ))?;
                console.fields(json!({ "name": name, "quota_bytes": quota_bytes }));
            }
            (AdminRequest::RemoveTenant(name), AdminReply::Done) => {
                console.line(format!("removed {name}, and all that it stored"))?;
                console.fields(json!({ "name": name, "removed": true }));
            }
            (AdminRequest::Scrub { .. }, AdminReply::Done) => {
                console.line("the scrub has started; `surety admin status` shows what it finds")?;
                console.fields(json!({ "started": true }));
            }
            (_, AdminReply::Scrubbed(report)) => return show_scrub(&report, console),
            (_, AdminReply::Tenants(tenants)) => show_tenants(&tenants, console)?,
            (_, AdminReply::Status(status)) => show_status(&status, console)?,
            _ => return Err(LinkError::unexpected().into()),
        }
        Ok(Exit::Done)
    }
}

fn show_scrub(report: &ScrubReport, console: &mut Console) -> Outcome {
    let ScrubReport { blocks_checked, repaired_blocks, lost_blocks, damaged_cells, .. } = *report;
    console.fields(json!({
        "blocks_checked": blocks_checked, "repaired_blocks": repaired_blocks, "lost_blocks": lost_blocks, "damaged_cells": damaged_cells,
    }));
    let (checked, cells) = (count(blocks_checked, "block"), count(damaged_cells, "damaged cell"));
    console.line(format!(
        "checked {checked}: {repaired_blocks} mended, {lost_blocks} lost; {cells} of parity"
    ))?;
    if lost_blocks == 0 {
        return Ok(Exit::Done);
    }
    tell(
        "The node cannot mend the lost blocks. `surety admin status` names their tenants, whose `surety audit` may.",
    );
    Ok(Exit::Damaged)
}

fn show_tenants(tenants: &[TenantInfo], console: &mut Console) -> Outcome<()> {
    let width = tenants.iter().map(|tenant| tenant.name.chars().count()).fold(4, usize::max).min(64);
    console.line(format!("{:width$}  {:>10}  {:>10}  {:>7}  STATE", "NAME", "USED", "QUOTA", "COMMIT"))?;
    console.fields(json!({ "tenants": [] }));
    for TenantInfo { name, params, enrolled, used_bytes, quota_bytes, commit, lost_blocks } in tenants {
        let state = match (enrolled, lost_blocks) {
            (false, _) => "invited".to_owned(),
            (true, 0) => "ok".to_owned(),
            (true, lost) => count(*lost, "lost block"),
        };
        let (shown, used, quota) =
            (printable(name.as_bytes()), size(*used_bytes), quota_bytes.map_or("none".into(), size));
        console.line(format!("{shown:width$}  {used:>10}  {quota:>10}  {commit:>7}  {state}"))?;
        console.item("tenants", || {
            json!({
                "name": name, "enrolled": enrolled, "used_bytes": used_bytes, "quota_bytes": quota_bytes, "commit": commit,
                "lost_blocks": lost_blocks, "block_size": params.block_bytes(), "delta": params.delta(), "beta": params.beta(),
            })
        })?;
    }
    Ok(())
}

fn show_status(status: &Status, console: &mut Console) -> Outcome<()> {
    let Status { healthy, problems, tenants, free_bytes, settled, shards } = status;
    console.fields(json!({
        "healthy": healthy, "problems": problems, "tenants": tenants, "free_bytes": free_bytes, "settled": settled, "shards": [],
    }));
    let verdict = if *healthy { "healthy" } else { "NOT healthy" };
    console.line(format!("{verdict}: {}, {} free", count(*tenants, "tenant"), size(*free_bytes)))?;
    problems.iter().try_for_each(|problem| console.line(format!("  {}", printable(problem.as_bytes()))))?;
    console.line(format!("\nSHARD  {:>10}  {:>10}  {:>6}  LAST FULL SCRUB", "BLOCKS", "SIZE", "LOST"))?;
    for shard in shards {
        let (id, blocks, lost, scrubbed) =
            (shard.shard.0, shard.blocks, shard.lost_blocks, shard.scrubbed_at.map(time));
        console.line(format!(
            "{id:>5}  {blocks:>10}  {:>10}  {lost:>6}  {}",
            size(shard.bytes),
            scrubbed.as_deref().unwrap_or("not yet")
        ))?;
        console.item("shards", || json!({ "shard": id, "blocks": blocks, "bytes": shard.bytes, "lost_blocks": lost, "scrubbed_at": scrubbed }))?;
    }
    Ok(())
}
