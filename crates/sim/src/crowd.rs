//! A cluster that began with a few nodes and shards, and grows to many.

use std::time::Duration;

use surety_protocol::admin::AdminRequest;
use tokio::time::{Instant, sleep};

use crate::operator::Operator;
use crate::recovery::Recovery;
use crate::world::{World, wait_until};

/// As many as a cluster begins with by default.
pub(crate) const FOUNDING_SHARDS: u32 = 8;
const SHARDS_PER_NODE: u32 = 4;
const IDLE_SECONDS: u64 = 30;

/// Grows the cluster to `nodes`, and records what that took and what the cluster then costs at rest.
pub(crate) async fn gather(world: &World, operator: &Operator, nodes: u16) -> Result<(), String> {
    let recovery = Recovery { world, operator };
    let started = Instant::now();
    while world.nodes.borrow().len() < usize::from(nodes) {
        let node = world.add_node(Some(operator.ticket().await?));
        wait_until("a node has joined", async || node.has_joined.get().then_some(()).ok_or_else(String::new))
            .await?;
    }
    let growth = AdminRequest::GrowShards(FOUNDING_SHARDS.max(SHARDS_PER_NODE * u32::from(nodes)));
    wait_until("the shards are added", async || operator.ask(growth.clone()).await.map(drop)).await?;
    recovery.until_healthy().await?;
    let journal = &world.journal;
    journal.record("virtual seconds to grow", started.elapsed().as_secs());
    let loads = Vec::from_iter(operator.status().await?.nodes.iter().map(|member| member.shards));
    journal.record("replicas on the emptiest node", loads.iter().copied().min().unwrap_or(0));
    journal.record("replicas on the fullest node", loads.iter().copied().max().unwrap_or(0));

    let before = world.control_plane.calls();
    sleep(Duration::from_secs(IDLE_SECONDS)).await;
    let calls = world.control_plane.calls() - before;
    journal.record(
        "calls to the control plane by each idle node in a minute",
        calls * 60 / IDLE_SECONDS / u64::from(nodes),
    );
    Ok(())
}
