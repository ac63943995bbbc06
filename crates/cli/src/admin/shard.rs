//! `surety admin shard`.

use serde_json::json;
use surety_protocol::admin::AdminRequest;

use super::Operator;
use crate::console::{Console, count};
use crate::failure::{Exit, Outcome};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add shards, so that more nodes can share the data. It cannot be undone
    Grow {
        /// How many the cluster is to have: about four for each node, and at most 1024
        #[arg(value_name = "N")]
        shards: u32,
    },
}

impl Command {
    pub(super) async fn run(self, operator: &Operator, console: &mut Console) -> Outcome {
        let Self::Grow { shards } = self;
        operator.call(AdminRequest::GrowShards(shards)).await?;
        console.fields(json!({ "shards": shards }));
        console.line(format!(
            "the cluster has {}; new data goes to all of them",
            count(shards.into(), "shard")
        ))?;
        Ok(Exit::Done)
    }
}
