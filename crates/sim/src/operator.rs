//! The cluster's operator, who has the admin key.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use surety_env::Access;
use surety_env::sim::Process;
use surety_protocol::admin::{AdminKey, AdminReply, AdminRequest, JoinTicket, Status};
use surety_protocol::peer::NodeId;
use surety_protocol::token::Token;
use surety_protocol::{Reply, Request};
use surety_transport::{Link, Transport};

use crate::node::{DATA, Node};

pub(crate) struct Operator {
    pub link: Link,
}

impl Operator {
    /// Takes the key from the first node's folder.
    pub(crate) fn new(
        founder: &Node,
        process: &Process,
        transport: &Arc<dyn Transport>,
    ) -> Result<Self, String> {
        let mut text = vec![0; 1 << 16];
        let file = founder.machine.disk.mount(process).open(&Path::new(DATA).join("admin.key"), Access::Read);
        let length = file
            .and_then(|file| file.read_at(0, &mut text))
            .map_err(|error| format!("admin.key: {error}"))?;
        let AdminKey(credentials) =
            AdminKey::from_text(&text[..length]).map_err(|error| error.to_string())?;
        let link = Link::over(&**transport, &credentials, Duration::from_secs(3))
            .map_err(|error| error.to_string())?;
        Ok(Self { link })
    }

    pub(crate) async fn ask(&self, request: AdminRequest) -> Result<AdminReply, String> {
        match self.link.call(&Request::Admin(request)).await.map_err(|error| error.to_string())? {
            Reply::Admin(reply) => Ok(reply),
            other => Err(format!("an operator got {other:?}")),
        }
    }

    pub(crate) async fn status(&self) -> Result<Status, String> {
        match self.ask(AdminRequest::Status).await? {
            AdminReply::Status(status) => Ok(status),
            other => Err(format!("the status is {other:?}")),
        }
    }

    pub(crate) async fn id_of(&self, address: &str) -> Result<NodeId, String> {
        let member = self.status().await?.nodes.into_iter().find(|member| member.addresses == [address]);
        member.map(|member| member.node).ok_or_else(|| format!("no node is at {address}"))
    }

    pub(crate) async fn ticket(&self) -> Result<JoinTicket, String> {
        match self.ask(AdminRequest::AddNode { zone: None, capacity_bytes: None }).await? {
            AdminReply::Ticket(ticket) => Ok(ticket),
            other => Err(format!("the ticket is {other:?}")),
        }
    }
}
