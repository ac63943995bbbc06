//! Limits on the worker threads of all shards together, and so on the tables in memory.

use std::sync::Arc;

use dashmap::DashMap;
use surety_sketch::TenantId;
use surety_store::TableQuota;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::Outcome;

/// One tenant gets at most half of the workers.
pub(super) struct Workers {
    per_tenant: usize,
    all: Arc<Semaphore>,
    tenants: DashMap<TenantId, Arc<Semaphore>>,
    /// For new blocks. An upload that gets no table is read back when it is sealed.
    pub tables: TableQuota,
}

/// The right to use one worker.
pub(super) struct WorkerPermit {
    _of_tenant: OwnedSemaphorePermit,
    _of_node: OwnedSemaphorePermit,
}

impl Workers {
    pub(super) fn new() -> Self {
        // More than there are cores, because some wait for the disk.
        let per_tenant = surety_env::cores() + 3;
        let all = Arc::new(Semaphore::new(2 * per_tenant));
        Self { per_tenant, all, tenants: DashMap::new(), tables: TableQuota::new(per_tenant) }
    }

    pub(super) async fn acquire(&self, tenant: TenantId) -> Outcome<WorkerPermit> {
        let share =
            self.tenants.entry(tenant).or_insert_with(|| Semaphore::new(self.per_tenant).into()).clone();
        let of_tenant = share.acquire_owned().await?;
        Ok(WorkerPermit { _of_tenant: of_tenant, _of_node: Arc::clone(&self.all).acquire_owned().await? })
    }
}
