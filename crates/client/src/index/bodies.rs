//! The bodies that the tries at one commit have stored: its own, and its extracts.

use std::collections::BTreeMap;

use surety_protocol::Request;
use surety_sketch::{Iblt, ScopeId};

use super::Indexer;
use crate::blocks::encode::PendingParity;
use crate::blocks::lease::Leases;
use crate::blocks::upload::Allowance;
use crate::error::Result;
use crate::index::body::Address;
use crate::index::op::IndexOp;
use crate::index::reader::Index;
use crate::index::spool::Spool;

pub(super) struct StoredBody {
    pub address: Address,
    pub table: Iblt,
    pub pending_parity: PendingParity,
}

pub(super) struct Bodies<'a> {
    indexer: &'a Indexer,
    leases: &'a Leases,
    allowance: Allowance,
    /// For each scope, that of the last try. It is used again if the next is the same.
    pub stored: BTreeMap<ScopeId, StoredBody>,
}

impl<'a> Bodies<'a> {
    pub(super) fn new(indexer: &'a Indexer, leases: &'a Leases, allowance: Allowance) -> Self {
        Self { indexer, leases, allowance, stored: BTreeMap::new() }
    }

    /// `body` must have been padded.
    pub(super) fn store(
        &mut self,
        index: &Index,
        scope: ScopeId,
        body: &mut Spool<IndexOp>,
    ) -> Result<&mut StoredBody> {
        let Self { indexer, leases, allowance, .. } = *self;
        let hash = body.hash()?;
        let stored = match self.stored.remove(&scope) {
            Some(stored) if stored.address.hash == hash => stored,
            outdated => {
                if let Some(ids) =
                    outdated.map(|old| old.address.blocks().union(&old.pending_parity.parity()))
                {
                    indexer.remote.command(&Request::Abandon(ids.batches().collect()), Vec::new())?;
                    leases.release(&ids);
                }
                let policy = indexer.store.policy(&index.chain.levels);
                let (address, table, pending_parity) =
                    indexer.store_body(body, scope, leases, allowance, policy)?;
                StoredBody { address, table, pending_parity }
            }
        };
        Ok(self.stored.entry(scope).or_insert(stored))
    }
}
