//! Having each replica prove its own copy. Nothing shows which disk a proof came from, so this checks an
//! honest cluster only.

use std::collections::BTreeMap;

use surety_protocol::peer::NodeId;
use surety_protocol::{Code, Reply, Request};
use surety_sketch::RangeTree;
use surety_transport::LinkError;

use super::Repairer;
use crate::blocks::challenger::{Asked, Question};
use crate::error::{ErrorKind, Result, unexpected};
use crate::platform::wait;
use crate::repair::challenge::Findings;

/// No cluster has more.
const NODES_MAX: usize = 256;

/// What one node has proved of its own copy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CopyReport {
    /// The node's number.
    pub node: u32,
    /// The blocks that it should hold, of those that the audit found in the cluster.
    pub blocks_checked: u64,
    /// Those that were damaged or absent there, and are now mended and proved.
    pub mended_blocks: u64,
    /// Those that it lacks.
    pub missing_blocks: u64,
    /// Whether its proof does not verify.
    pub rejected: bool,
}

impl Repairer {
    /// Challenges `ids` on each node that should hold some, and adds what is mended or rejected to `findings`.
    /// If a node cannot be asked, that is an error, after the others have been.
    pub(crate) fn challenge_copies(
        &self,
        ids: &RangeTree,
        repair: bool,
        findings: &mut Findings,
    ) -> Result<Vec<CopyReport>> {
        let replicas = match wait(self.remote.link.call(&Request::Replicas))? {
            Ok(Reply::Replicas(replicas)) => replicas,
            Err(LinkError::Refused(refusal)) if refusal.code == Code::Invalid => {
                return ErrorKind::Failed
                    .fail("the node cannot check single copies; ask its operator to upgrade it");
            }
            other => return other.map_err(Into::into).and_then(|_| unexpected()),
        };
        let mut shares = BTreeMap::<NodeId, RangeTree>::new();
        for (shard, ids) in ids.by_shard() {
            match replicas.get(shard.0 as usize) {
                Some(nodes) if !nodes.is_empty() && shares.len() + nodes.len() <= 2 * NODES_MAX => {
                    nodes.iter().for_each(|node| shares.entry(*node).or_default().add(&ids))
                }
                _ => return unexpected(),
            }
        }
        let mut reports = Vec::new();
        let mut outcome = Ok(());
        for (node, ids) in shares {
            let Asked { answer, holds, .. } =
                match self.challenger.ask(&ids, Question { repair, copy: Some(node), ..Question::new() }) {
                    Ok(asked) => asked,
                    Err(error) => {
                        outcome =
                            Err(error.kind().because(format!("the copy on {node} was not checked: {error}")));
                        continue;
                    }
                };
            let mended = answer.mended.intersection(&ids).difference(&answer.lost);
            let mut own = Findings::default();
            own.lost = answer.lost;
            self.excuse_deleted(&mut own)?;
            findings.mended_by_server.add(&mended);
            findings.rejected |= !holds;
            reports.push(CopyReport {
                node: node.0,
                blocks_checked: ids.len(),
                mended_blocks: mended.len(),
                missing_blocks: own.lost.len(),
                rejected: !holds,
            });
        }
        outcome.map(|()| reports)
    }
}
