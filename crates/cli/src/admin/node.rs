//! `surety admin node`.

use serde_json::json;
use surety_protocol::admin::{AdminReply, AdminRequest, NodeStatus, Status};
use surety_protocol::peer::NodeId;
use surety_protocol::token::Token;
use surety_text::printable;

use super::{Operator, unexpected};
use crate::console::{Console, size, tell};
use crate::failure::{Exit, Failure, Outcome};
use crate::parse;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the ticket that a new node passes to `serve --join`
    Add {
        /// Nodes of one zone are expected to fail together
        #[arg(long)]
        zone: Option<String>,
        /// Its share of the replicas is in proportion to this [default: the size of its disk]
        #[arg(long, value_name = "SIZE", value_parser = parse::size)]
        capacity: Option<u64>,
    },
    /// List the nodes
    List,
    /// Move a node's shards to other nodes
    Drain {
        /// Its number, its address, or one disk's data folder
        #[arg(value_name = "NODE")]
        which: String,
        /// Let it have shards again
        #[arg(long)]
        cancel: bool,
    },
    /// Take out a node that is drained, or down for good
    Remove {
        /// Its number, its address, or one disk's data folder
        #[arg(value_name = "NODE")]
        which: String,
    },
}

impl Operator {
    pub async fn status(&self) -> Outcome<Status> {
        if let AdminReply::Status(status) = self.call(AdminRequest::Status).await? {
            Ok(status)
        } else {
            unexpected()
        }
    }

    async fn find(&self, which: &str) -> Outcome<NodeId> {
        let number = which.trim_start_matches("node").trim().parse().ok().map(NodeId);
        // A relative folder may look like a number, as `node2` does.
        if let Some(number) = number.filter(|_| !std::path::Path::new(which).exists()) {
            return Ok(number);
        }
        let found = self.status().await?.nodes.into_iter().filter(|node| {
            Some(node.node) == number
                || node.disk.as_deref().is_some_and(|disk| is_same_folder(disk, which))
                || node.addresses.iter().any(|address| address == which)
        });
        match Vec::from_iter(found.map(|node| node.node))[..] {
            [node] => Ok(node),
            [] => Err(Failure::new(
                Exit::Failed,
                format!("there is no node {which}; see `surety admin node list`"),
            )),
            _ => Err(Failure::new(
                Exit::Failed,
                format!("{which} fits several; give a number or a full path from `surety admin node list`"),
            )),
        }
    }
}

fn is_same_folder(disk: &str, typed: &str) -> bool {
    std::path::absolute(typed).is_ok_and(|typed| typed == std::path::Path::new(disk))
}

impl Command {
    pub(super) async fn run(self, operator: &Operator, console: &mut Console) -> Outcome {
        match self {
            Self::Add { zone, capacity } => {
                let AdminReply::Ticket(ticket) =
                    operator.call(AdminRequest::AddNode { zone, capacity_bytes: capacity }).await?
                else {
                    return unexpected();
                };
                tell("Start the new node with `surety serve --data DIR --join FILE`. The ticket works once.");
                console.fields(json!({ "ticket": ticket.to_text() }));
                console.line(ticket.to_text())?;
            }
            Self::List => show_nodes(&operator.status().await?.nodes, console)?,
            Self::Drain { which, cancel } => {
                let node = operator.find(&which).await?;
                operator.call(AdminRequest::DrainNode { node, drain: !cancel }).await?;
                console.fields(json!({ "node": node.0, "draining": !cancel }));
                let next = format!(
                    "is draining; once `surety admin node list` shows it drained, run `surety admin node remove {}`",
                    node.0
                );
                console.line(format!("{node} {}", if cancel { "takes shards again" } else { &next }))?;
            }
            Self::Remove { which } => {
                let node = operator.find(&which).await?;
                operator.call(AdminRequest::RemoveNode(node)).await?;
                console.fields(json!({ "node": node.0, "removed": true }));
                console.line(format!("removed {node}"))?;
                tell(
                    "It knew the cluster's key: `surety admin status` shows the new one, or says how to make it.",
                );
            }
        }
        Ok(Exit::Done)
    }
}

pub(super) fn show_nodes(nodes: &[NodeStatus], console: &mut Console) -> Outcome<()> {
    console.line(format!(
        "NODE  {:8}  SHARDS  {:>10}  {:>10}  {:>10}  {:8}  {}",
        "STATE",
        "STORED",
        "FREE",
        "CAPACITY",
        "ZONE",
        if nodes.iter().any(|node| node.disk.is_some()) { "DISK" } else { "ADDRESS" }
    ))?;
    let mut listed = Vec::new();
    for status @ NodeStatus { node, addresses, zone, capacity_bytes, shards, bytes, disk, .. } in nodes {
        let state = status.state();
        let (stored, free) = bytes.unzip();
        let [shown_stored, shown_free, capacity] =
            [stored, free, Some(*capacity_bytes)].map(|bytes| bytes.map_or("-".into(), size));
        let [shown_zone, address] = [zone.as_ref(), disk.as_ref().or(addresses.last())]
            .map(|text| text.map_or("-".into(), |text| printable(text.as_bytes())));
        console.line(format!("{:>4}  {state:8}  {shards:>6}  {shown_stored:>10}  {shown_free:>10}  {capacity:>10}  {shown_zone:8}  {address}", node.0))?;
        listed.push(json!({
            "node": node.0, "state": state, "addresses": addresses, "zone": zone, "shards": shards, "disk": disk,
            "capacity_bytes": capacity_bytes, "bytes": stored, "free_bytes": free,
        }));
    }
    console.fields(json!({ "nodes": listed }));
    Ok(())
}
