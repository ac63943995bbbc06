//! The status page. It has no script, and needs no other file.

use bytesize::ByteSize;
use maud::{DOCTYPE, Markup, PreEscaped, html};
use surety_control::LastCommit;
use surety_env::unix_seconds;
use surety_protocol::admin::{NodeStatus, ShardStatus, Status};
use surety_protocol::peer::{NodeId, Repair};
use surety_text::{NextStep, printable, time};
use tokio::time::timeout;

use super::SURVEY_MAX;
use crate::coordinator::{CoordinatorHandle, Services};
use crate::error::Outcome;

/// The page shows no more than these. `admin tenant list` and the metrics have the rest.
const TENANTS_MAX: usize = 200;
const KEYS_MAX: usize = 20;

struct TenantRow {
    name: String,
    used_bytes: u64,
    quota_bytes: Option<u64>,
    /// The key that has been silent for longest comes first. Each has its label, if any.
    last_commits: Vec<(LastCommit, Option<String>)>,
}

async fn tenant_rows(services: &Services) -> Outcome<Vec<TenantRow>> {
    let control = &services.view.control;
    let mut tenants = services.view.present_tenants().await?;
    tenants.sort_by(|a, b| a.name.cmp(&b.name));
    tenants.truncate(TENANTS_MAX);
    let ids = Vec::from_iter(tenants.iter().map(|tenant| tenant.id));
    let (mut commits, used) =
        tokio::try_join!(control.survey.last_commits(&ids), control.survey.used_bytes(&ids))?;
    for of_tenant in &mut commits {
        of_tenant.sort_by_key(|commit| commit.time);
        of_tenant.truncate(KEYS_MAX);
    }
    let keys = ids.iter().zip(&commits).flat_map(|(id, all)| all.iter().map(|commit| (*id, commit.key)));
    let mut labels = control.survey.labels(keys.collect()).await?;
    let mut rows = Vec::new();
    for ((tenant, commits), used_bytes) in tenants.iter().zip(commits).zip(used) {
        let last_commits = commits.into_iter().map(|commit| (commit, labels.remove(&commit.key))).collect();
        rows.push(TenantRow {
            name: tenant.name.clone(),
            used_bytes,
            quota_bytes: tenant.quota_bytes,
            last_commits,
        });
    }
    Ok(rows)
}

/// Commands are between backticks.
fn prose(text: &str) -> Markup {
    html! { @for (at, part) in printable(text.as_bytes()).split('`').enumerate() { @if at % 2 == 1 { code { (part) } } @else { (part) } } }
}

fn list(nodes: &[NodeId]) -> String {
    Vec::from_iter(nodes.iter().map(|node| node.0.to_string())).join(", ")
}

pub(super) async fn render(coordinator: &CoordinatorHandle) -> String {
    let services = &coordinator.services;
    let (status, tenants) =
        tokio::join!(timeout(SURVEY_MAX, coordinator.status()), timeout(SURVEY_MAX, tenant_rows(services)));
    let status = match status {
        Ok(status) => status.map_err(|fault| fault.into_refusal().message),
        Err(_) => Err(format!("the cluster did not answer in time; run {}", NextStep::ClusterStatus)),
    };
    let problems = status.as_ref().map_or_else(std::slice::from_ref, |status| &status.problems[..]);
    let verdict = if problems.is_empty() { "Healthy" } else { "Not healthy" };
    let is_paused = services.auditor.schedule().await.is_ok_and(|schedule| schedule.paused);
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="10";
                link rel="icon" href="data:,";
                title { (verdict) " · Surety" }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 { "Surety" }
                .faint { "As " (services.view.me) " saw it at " (time(unix_seconds())) " · release " (env!("CARGO_PKG_VERSION")) " · " a href="metrics" { "metrics" } }
                .verdict.bad[!problems.is_empty()] {
                    strong { (verdict) }
                    @if let Ok(Status { tenants, replicas, .. }) = &status { " · tenants: " (tenants) " · replicas of each shard: " (replicas) }
                    @if !problems.is_empty() { ul { @for problem in problems { li { (prose(problem)) } } } }
                }
                @for warning in status.iter().flat_map(|status| &status.warnings) { p.bad { (prose(warning)) } }
                @if is_paused { p { "Scheduled scrubs are paused on this node." } }
                @if let Ok(status) = &status {
                    (table("Nodes", &["Node", "State", "Address", "Zone", "#Shards", "#Stored", "#Free"], status.nodes.iter().map(node)))
                    @if let Ok(Ok(tenants)) = &tenants && !tenants.is_empty() {
                        (table("Tenants", &["Tenant", "#Used", "#Quota", "Last commit of each key"], tenants.iter().map(tenant)))
                        @if tenants.len() == TENANTS_MAX { p.faint { (prose(&format!("For more, see {}.", NextStep::ListTenants))) } }
                    }
                    (table("Shards", &["Shard", "On nodes", "#Blocks", "#Size", "#Lost", "Last full scrub", "Scrub now"], status.shards.iter().map(shard)))
                    (table("Recent repairs", &["Time", "Tenant", "Node", "Shard", "#Blocks", "From"], status.repairs.iter().map(repair)))
                }
            }
        }
    }
    .into_string()
}

/// A column of numbers starts with `#`.
fn table(title: &str, columns: &[&str], rows: impl ExactSizeIterator<Item = Markup>) -> Markup {
    html! {
        h2 { (title) }
        @if rows.len() == 0 {
            p.faint { "None since the nodes started." }
        } @else {
            .table { table {
                tr { @for column in columns { th.number[column.starts_with('#')] scope="col" { (column.trim_start_matches('#')) } } }
                @for row in rows { tr { (row) } }
            } }
        }
    }
}

fn node(node: &NodeStatus) -> Markup {
    let (stored, free) = node.bytes.unzip();
    html! {
        td { (node.node.0) }
        td.bad[node.bytes.is_none()] { (node.state()) }
        td { (printable(node.addresses.join(", ").as_bytes())) @if let Some(disk) = &node.disk { " " bdi { (printable(disk.as_bytes())) } } }
        td { bdi { (printable(node.zone.as_deref().unwrap_or_default().as_bytes())) } }
        td.number { (node.shards) }
        @for bytes in [stored, free] { td.number { @if let Some(bytes) = bytes { (ByteSize(bytes)) } } }
    }
}

fn tenant(tenant: &TenantRow) -> Markup {
    html! {
        td { bdi { (printable(tenant.name.as_bytes())) } }
        td.number { (ByteSize(tenant.used_bytes)) }
        td.number { @if let Some(quota) = tenant.quota_bytes { (ByteSize(quota)) } }
        td {
            @for (commit, label) in &tenant.last_commits {
                div {
                    (time(commit.time)) " "
                    @if let Some(label) = label { bdi { (printable(label.as_bytes())) } " " }
                    span.faint { (commit.key) ", " (commit.role) }
                }
            }
            @if tenant.last_commits.is_empty() { span.faint { "none yet" } }
        }
    }
}

fn shard(shard: &ShardStatus) -> Markup {
    html! {
        td { (shard.shard.0) }
        td { (list(&shard.replicas)) @if let Some(next) = &shard.moving_to { " → " (list(next)) } }
        td.number { (shard.blocks) }
        td.number { (ByteSize(shard.bytes)) }
        td.number.bad[shard.lost_blocks > 0] { (shard.lost_blocks) }
        td { (shard.scrubbed_at.map_or("not yet".into(), time)) }
        td { @if let Some(done) = shard.scrubbed_blocks {
            progress value=(done) max=(shard.blocks.max(1)) {} " " (done.saturating_mul(100) / shard.blocks.max(1)) "%"
        } }
    }
}

fn repair(repair: &Repair) -> Markup {
    html! {
        td { (time(repair.time)) }
        td { bdi { (printable(repair.tenant.as_bytes())) } }
        td { (repair.node.0) }
        td { (repair.shard.0) }
        td.number { (repair.blocks) }
        td { (repair.source) }
    }
}
