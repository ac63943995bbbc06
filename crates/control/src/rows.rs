//! Typed reads of the control plane's rows, and its one compare-and-swap loop.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use surety_protocol::{Code, decode};
use surety_sketch::TenantId;
use tokio::sync::{Mutex, MutexGuard};

use crate::error::{Result, refuse};
use crate::{ControlError, Kv, Row, Txn};

/// A transaction is tried again only when another one has won, so this many means a stampede.
const TRIES_MAX: usize = 64;
pub(crate) const PAGE_ROWS: usize = 256;
/// Tenants share this many locks.
const TENANT_LOCKS: usize = 64;

/// What one try at a change has decided, from the rows that it read.
pub(crate) enum Attempt<T> {
    /// Nothing needs to be written.
    Done(T),
    /// The result, if this transaction commits.
    Commit(Txn, T),
    /// The rows changed while they were being read.
    Again,
}

#[derive(Clone, Debug)]
pub(crate) struct Rows {
    pub kv: Arc<dyn Kv>,
    tenant_locks: Arc<[Mutex<()>; TENANT_LOCKS]>,
}

/// The key of one of a tenant's rows.
pub(crate) fn row_of(tenant: TenantId, rest: impl std::fmt::Display) -> String {
    format!("of/{tenant}/{rest}")
}

impl Row {
    pub(crate) fn decode<T: DeserializeOwned>(&self) -> Result<T> {
        decode(&self.value).ok_or_else(|| ControlError::Damaged(self.key.clone()))
    }
}

impl Rows {
    pub(crate) fn new(kv: Arc<dyn Kv>) -> Self {
        Self { kv, tenant_locks: Arc::new(std::array::from_fn(|_| Mutex::new(()))) }
    }

    /// Keeps this node's writers to one tenant from making each other try again. Safety does not depend on it.
    pub(crate) async fn lock_tenant(&self, tenant: TenantId) -> MutexGuard<'_, ()> {
        self.tenant_locks[usize::from(tenant.0[0]) % TENANT_LOCKS].lock().await
    }

    /// The value under `key` and its revision, which is 0 if there is none.
    pub(crate) async fn read<T: DeserializeOwned>(&self, key: &str) -> Result<(Option<T>, u64)> {
        match self.kv.get(key).await? {
            Some(row) => Ok((Some(row.decode()?), row.revision)),
            None => Ok((None, 0)),
        }
    }

    pub(crate) async fn read_all<T: DeserializeOwned>(&self, prefix: &str) -> Result<Vec<T>> {
        let mut values = Vec::new();
        self.for_each_row(prefix, |row| row.decode().map(|value| values.push(value))).await?;
        Ok(values)
    }

    pub(crate) async fn for_each_row(
        &self,
        prefix: &str,
        mut visit: impl FnMut(&Row) -> Result<()>,
    ) -> Result<()> {
        let mut from = prefix.to_owned();
        loop {
            let page = self.kv.list(prefix, &from, PAGE_ROWS).await?;
            let Some(last) = page.last() else { return Ok(()) };
            from = format!("{}\0", last.key);
            page.iter().try_for_each(&mut visit)?;
        }
    }

    /// Returns false if one of the transaction's conditions has failed.
    pub(crate) async fn commit(&self, txn: Txn) -> Result<bool> {
        self.kv.commit(txn).await
    }

    /// Runs `attempt` until it is done, or its transaction commits.
    pub(crate) async fn compare_and_swap<T, Try>(&self, mut attempt: impl FnMut() -> Try) -> Result<T>
    where
        Try: Future<Output = Result<Attempt<T>>>,
    {
        for _ in 0..TRIES_MAX {
            match attempt().await? {
                Attempt::Done(result) => return Ok(result),
                Attempt::Commit(txn, result) => {
                    if self.commit(txn).await? {
                        return Ok(result);
                    }
                }
                Attempt::Again => {}
            }
        }
        refuse(Code::Unavailable, "too many writers are changing this tenant at once; try again")
    }
}
