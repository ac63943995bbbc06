//! `surety admin status`.

use serde_json::json;
use surety_protocol::admin::Status;
use surety_protocol::peer::NodeId;
use surety_text::printable;

use super::node::show_nodes;
use crate::console::{Console, count, size, time};
use crate::failure::Outcome;

pub(super) fn show_signing_key(status: &Status, console: &mut Console) -> Outcome<()> {
    let newest = status.signing_key.unwrap_or(status.cluster_key).to_hex();
    console.fields(json!({ "cluster_key": status.cluster_key.to_hex(), "signing_key": newest }));
    console.line(format!("receipts are signed by the key {newest}"))
}

pub(super) fn show(status: &Status, console: &mut Console) -> Outcome<()> {
    let Status {
        healthy,
        problems,
        tenants,
        replicas,
        nodes,
        free_bytes,
        settled,
        shards,
        repairs,
        warnings,
        ..
    } = status;
    console.fields(json!({
        "healthy": healthy, "problems": problems, "warnings": warnings, "tenants": tenants, "replicas": replicas, "free_bytes": free_bytes, "settled": settled,
        "repairs": Vec::from_iter(repairs.iter().map(|repair| json!({
            "time": time(repair.time), "tenant": repair.tenant, "node": repair.node.0, "shard": repair.shard.0, "blocks": repair.blocks, "source": repair.source,
        }))),
    }));
    let verdict = if *healthy { "healthy" } else { "NOT healthy" };
    let copies = count((*replicas).into(), "replica");
    console.line(format!(
        "{verdict}: {}, {}, {copies} of each shard",
        count(*tenants, "tenant"),
        count(nodes.len() as u64, "node")
    ))?;
    problems.iter().try_for_each(|problem| console.line(format!("  {}", printable(problem.as_bytes()))))?;
    warnings
        .iter()
        .try_for_each(|warning| console.line(format!("  warning: {}", printable(warning.as_bytes()))))?;
    show_signing_key(status, console)?;
    console.line("")?;
    show_nodes(nodes, console)?;
    console.line(format!(
        "\nSHARD  {:>10}  {:>10}  {:>6}  {:20}  ON NODES",
        "BLOCKS", "SIZE", "LOST", "LAST FULL SCRUB"
    ))?;
    let numbers = |nodes: &Vec<NodeId>| Vec::from_iter(nodes.iter().map(|node| node.0));
    for shard in shards {
        let id = shard.shard.0;
        let blocks = shard.blocks;
        let lost = shard.lost_blocks;
        let scrubbed = shard.scrubbed_at.map(time);
        let on = numbers(&shard.replicas);
        let moving_to = shard.moving_to.as_ref().map(numbers);
        let when = scrubbed.as_deref().unwrap_or("not yet");
        let to = moving_to.as_ref().map_or(String::new(), |to| format!(" -> {to:?}"));
        console.line(format!(
            "{id:>5}  {blocks:>10}  {:>10}  {lost:>6}  {when:20}  {on:?}{to}",
            size(shard.bytes)
        ))?;
        console.item("shards", || {
            json!({ "shard": id, "replicas": on, "moving_to": moving_to, "blocks": blocks, "bytes": shard.bytes, "lost_blocks": lost, "scrubbed_at": scrubbed, "scrubbed_blocks": shard.scrubbed_blocks })
        })?;
    }
    Ok(())
}
