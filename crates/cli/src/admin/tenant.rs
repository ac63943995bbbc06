//! `surety admin tenant`.

use std::io::IsTerminal;
use std::time::Duration;

use serde_json::json;
use surety_env::fresh_u64;
use surety_protocol::admin::{AdminReply, AdminRequest, TenantInfo};
use surety_protocol::token::Token;
use surety_sketch::Params;
use surety_text::printable;

use super::{Operator, unexpected};
use crate::console::{Console, count, size, tell};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse::{self, Quota};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a tenant, and print its invite
    Add {
        name: String,
        /// The most that it may store
        #[arg(long, value_name = "SIZE", default_value = "none", value_parser = parse::quota)]
        quota: Quota,
        /// Keep what it prunes for this long, such as 14d, so that its recovery kit can bring it back
        #[arg(long, value_name = "DURATION", value_parser = parse::hold)]
        hold: Option<Duration>,
        /// How many lost blocks one sketch is sized to rebuild
        #[arg(long, value_name = "N", default_value_t = Params::DEFAULT_DELTA)]
        delta: u32,
        /// The most blocks under one leaf of the node's sketches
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
    /// Change a tenant's quota or hold
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Set {
        name: String,
        /// A duration, or none. A shorter hold counts only once the present one has gone by
        #[arg(long, value_name = "DURATION", value_parser = parse::hold, group = "change")]
        hold: Option<Duration>,
        /// Let a shorter hold count at once
        #[arg(long, requires = "hold")]
        now: bool,
        /// A size, or none
        #[arg(long, value_name = "SIZE", value_parser = parse::quota, group = "change")]
        quota: Option<Quota>,
    },
    /// Check a tenant's public tags, now and in every commit; `surety escrow offer` turns this on
    CheckTags {
        name: String,
        /// Stop checking them. Do so only when no contract is running
        #[arg(long)]
        off: bool,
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
    pub(super) async fn run(self, operator: &Operator, console: &mut Console) -> Outcome {
        match self {
            Self::Add { name, quota, hold, delta, beta, block_size } => {
                let params = Params::new(block_size, delta, beta, fresh_u64())
                    .map_err(|error| Failure::new(Exit::Usage, error))?;
                let invite = operator
                    .call(AdminRequest::AddTenant { name: name.clone(), params, quota_bytes: quota.0 })
                    .await?;
                if let Some(length) = hold
                    && let Err(failure) = set_hold(operator, &name, length, false).await
                {
                    // The invite has not been shown, so the tenant has stored nothing and can be removed again.
                    operator.call(AdminRequest::RemoveTenant(name)).await?;
                    return Err(failure);
                }
                show_invite(&name, invite, console)?;
            }
            Self::Invite { name } => {
                show_invite(&name, operator.call(AdminRequest::Invite(name.clone())).await?, console)?
            }
            Self::List => {
                let AdminReply::Tenants(tenants) = operator.call(AdminRequest::Tenants).await? else {
                    return unexpected();
                };
                show_tenants(&tenants, console)?;
            }
            Self::Set { name, quota, hold, now } => {
                if let Some(Quota(quota_bytes)) = quota {
                    operator.call(AdminRequest::SetQuota { name: name.clone(), quota_bytes }).await?;
                    console.line(format!(
                        "the quota of {name} is now {}",
                        quota_bytes.map_or("none".into(), size)
                    ))?;
                    console.fields(json!({ "quota_bytes": quota_bytes }));
                }
                if let Some(length) = hold {
                    set_hold(operator, &name, length, now).await?;
                    let when = if now { "" } else { ", once any longer one has gone by" };
                    console.line(format!("the hold of {name} is {}{when}", parse::shown_hold(length)))?;
                    console.fields(json!({ "hold_seconds": length.as_secs() }));
                }
                console.fields(json!({ "name": name }));
            }
            Self::CheckTags { name, off } => {
                operator.call(AdminRequest::CheckTags { name: name.clone(), check: !off }).await?;
                let state =
                    if off { "no longer checked" } else { "right, and every commit's will be checked" };
                console.line(format!("the public tags of {name} are {state}"))?;
                console.fields(json!({ "name": name, "checks_tags": !off }));
            }
            Self::Remove { name, yes } => {
                if !yes && std::io::stdin().is_terminal() && std::io::stderr().is_terminal() {
                    tell(format!(
                        "This deletes all of {name}'s data, for good. Type the tenant's name to go on:"
                    ));
                    let typed =
                        crate::blocking(|| Ok(std::io::stdin().lines().next().and_then(Result::ok))).await?;
                    if typed.is_none_or(|line| line.trim() != name) {
                        return Err(Failure::new(Exit::Failed, "that is not its name; nothing was removed"));
                    }
                }
                operator.call(AdminRequest::RemoveTenant(name.clone())).await?;
                console.line(format!("removed {name}, and all that it stored"))?;
                console.fields(json!({ "name": name, "removed": true }));
            }
        }
        Ok(Exit::Done)
    }
}

async fn set_hold(operator: &Operator, name: &str, length: Duration, at_once: bool) -> Outcome<()> {
    operator
        .call(AdminRequest::SetHold { name: name.into(), seconds: length.as_secs(), at_once })
        .await
        .map(drop)
}

fn show_invite(name: &str, reply: AdminReply, console: &mut Console) -> Outcome<()> {
    let AdminReply::Invite(invite) = reply else { return unexpected() };
    tell(format!("Give this invite to {name}, for `surety init --invite FILE`. It works once."));
    console.fields(json!({ "name": name, "invite": invite.to_text() }));
    console.line(invite.to_text())
}

fn show_tenants(tenants: &[TenantInfo], console: &mut Console) -> Outcome<()> {
    let width = tenants.iter().map(|tenant| tenant.name.chars().count()).fold(4, usize::max).min(64);
    console.line(format!("{:width$}  {:>10}  {:>10}  {:>7}  STATE", "NAME", "USED", "QUOTA", "COMMIT"))?;
    console.fields(json!({ "tenants": [] }));
    for TenantInfo { name, params, enrolled, used_bytes, quota_bytes, commit, lost_blocks, hold } in tenants {
        let state = match (enrolled, lost_blocks) {
            (false, _) => "invited".to_owned(),
            (true, 0) => "ok".to_owned(),
            (true, lost) => count(*lost, "lost block"),
        };
        let held = hold.map(|hold| {
            format!(
                "; a hold of {} keeps {}",
                parse::shown_hold(Duration::from_secs(hold.seconds)),
                size(hold.held_bytes)
            )
        });
        let state = state + &held.unwrap_or_default();
        let shown = printable(name.as_bytes());
        let used = size(*used_bytes);
        let quota = quota_bytes.map_or("none".into(), size);
        console.line(format!("{shown:width$}  {used:>10}  {quota:>10}  {commit:>7}  {state}"))?;
        console.item("tenants", || {
            json!({
                "name": name, "enrolled": enrolled, "used_bytes": used_bytes, "quota_bytes": quota_bytes, "commit": commit,
                "lost_blocks": lost_blocks,
                "hold_seconds": hold.map(|hold| hold.seconds), "held_bytes": hold.map(|hold| hold.held_bytes), "block_size": params.block_bytes(), "delta": params.delta(), "beta": params.beta(),
            })
        })?;
    }
    Ok(())
}
