//! Telling background jobs which tenants have changed, so that an idle shard costs the same however many it has.

use std::collections::BTreeSet;

use actix::{Context, Handler, Message};
use surety_protocol::peer::PartitionId;
use surety_sketch::TenantId;

use super::actor::ShardActor;
use super::drafts::DRAFT_IDLE_MAX;
use crate::actor::Responder;

/// The tenants whose blocks, tombstones or copies of heads may have changed.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Touched {
    All,
    Only(BTreeSet<TenantId>),
}

impl Touched {
    pub(crate) const NONE: Self = Self::Only(BTreeSet::new());

    pub(crate) fn add(&mut self, tenant: TenantId) {
        if let Self::Only(tenants) = self {
            tenants.insert(tenant);
        }
    }

    pub(crate) fn include(&mut self, other: Self) {
        match other {
            Self::All => *self = Self::All,
            Self::Only(tenants) => tenants.into_iter().for_each(|tenant| self.add(tenant)),
        }
    }
}

#[derive(Message)]
#[rtype(result = "()")]
pub(super) enum Changes {
    /// A tenant's copy of its heads and keys has changed.
    Touch(TenantId),
    /// Asks what has been touched since this was last asked.
    Take(Responder<Touched>),
    /// Asks for the partitions whose IBLT trees are due to be reshaped.
    ListDue(Responder<Vec<PartitionId>>),
    /// Asks whether any upload is under way.
    HasDrafts(Responder<bool>),
}

impl Handler<Changes> for ShardActor {
    type Result = ();

    fn handle(&mut self, message: Changes, _: &mut Context<Self>) {
        match message {
            Changes::Touch(tenant) => self.touched.add(tenant),
            Changes::Take(responder) if responder.is_abandoned() => {}
            Changes::Take(responder) => {
                responder.send(Ok(std::mem::replace(&mut self.touched, Touched::NONE)))
            }
            Changes::HasDrafts(responder) => responder.send(Ok(self
                .partitions
                .values()
                .any(|state| !state.drafts.busy(DRAFT_IDLE_MAX).is_empty()))),
            Changes::ListDue(responder) => {
                let state_of = |tenant: &TenantId| self.partitions.get(tenant);
                self.recently_used
                    .retain(|tenant| state_of(tenant).is_some_and(|state| state.changed_at.is_some()));
                let due =
                    self.recently_used.iter().filter_map(state_of).filter(|state| state.is_maintenance_due());
                responder.send(Ok(due.map(|state| state.id).collect()));
            }
        }
    }
}
