//! Typed reads of the control plane's rows, and its one compare-and-swap loop.

use std::collections::HashMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use surety_protocol::{Code, decode};
use surety_sketch::TenantId;
use tokio::sync::{Mutex, MutexGuard};

use crate::error::{Result, refuse};
use crate::kv::QUERIES_MAX;
use crate::{Change, ControlError, Kv, Query, Row, Txn};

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

/// Rows by key, with `None` for those that were absent.
pub(crate) type Prefetched = HashMap<String, Option<Row>>;

#[derive(Clone, Debug)]
pub(crate) struct Rows {
    pub kv: Arc<dyn Kv>,
    tenant_locks: Arc<[Mutex<()>; TENANT_LOCKS]>,
    /// Rows that one request has read on its arrival. They answer its reads until it writes them.
    prefetched: Option<Arc<parking_lot::Mutex<Prefetched>>>,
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

/// A row's value and revision, which is 0 if there is none.
pub(crate) fn decoded<T: DeserializeOwned>(row: &Option<Row>) -> Result<(Option<T>, u64)> {
    row.as_ref().map_or(Ok((None, 0)), |row| Ok((Some(row.decode()?), row.revision)))
}

impl Rows {
    pub(crate) fn new(kv: Arc<dyn Kv>) -> Self {
        Self { kv, tenant_locks: Arc::new(std::array::from_fn(|_| Mutex::new(()))), prefetched: None }
    }

    /// The same store, for a request that has read `rows` already.
    pub(crate) fn with_prefetched(&self, rows: Prefetched) -> Self {
        Self { prefetched: Some(Arc::new(rows.into())), ..self.clone() }
    }

    /// Returns whether there were any.
    pub(crate) fn forget_prefetched(&self) -> bool {
        self.prefetched.as_ref().is_some_and(|rows| !std::mem::take(&mut *rows.lock()).is_empty())
    }

    /// Keeps this node's writers to one tenant from making each other try again. Safety does not depend on it.
    pub(crate) async fn lock_tenant(&self, tenant: TenantId) -> MutexGuard<'_, ()> {
        self.tenant_locks[usize::from(tenant.0[0]) % TENANT_LOCKS].lock().await
    }

    /// The value under `key` and its revision, which is 0 if there is none.
    pub(crate) async fn read<T: DeserializeOwned>(&self, key: &str) -> Result<(Option<T>, u64)> {
        let known = self.prefetched.as_ref().and_then(|rows| rows.lock().get(key).cloned());
        match known {
            Some(row) => decoded(&row),
            None => decoded(&self.kv.get(key).await?),
        }
    }

    /// The rows under `keys`, with one call for each 128. All of them are prefetched ones, or none.
    pub(crate) async fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Row>>> {
        let known = self.prefetched.as_ref().and_then(|rows| {
            let rows = rows.lock();
            keys.iter().map(|key| rows.get(key).cloned()).collect()
        });
        if let Some(rows) = known {
            return Ok(rows);
        }
        let queries = Vec::from_iter(keys.iter().cloned().map(Query::Row));
        Ok(self.query(&queries).await?.into_iter().map(|mut rows| rows.pop()).collect())
    }

    /// The revision of the row under `key`, which is 0 if there is none.
    pub(crate) async fn revision(&self, key: &str) -> Result<u64> {
        let answers = self.kv.read(&[Query::Revision(key.into())]).await?;
        Ok(answers.iter().flatten().next().map_or(0, |row| row.revision))
    }

    /// As [`Kv::read`], for any number of queries.
    pub(crate) async fn query(&self, queries: &[Query]) -> Result<Vec<Vec<Row>>> {
        let mut answers = Vec::new();
        for part in queries.chunks(QUERIES_MAX) {
            answers.extend(self.kv.read(part).await?);
        }
        Ok(answers)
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
        if let Some(rows) = &self.prefetched {
            let mut rows = rows.lock();
            for change in &txn.changes {
                match change {
                    Change::Put(key, _) | Change::Remove(key) => _ = rows.remove(key),
                    Change::RemoveAll(_) => rows.clear(),
                }
            }
        }
        let outcome = self.kv.commit(txn).await;
        if !matches!(outcome, Ok(true)) {
            self.forget_prefetched();
        }
        outcome
    }

    /// Runs `attempt` until it is done, or its transaction commits.
    pub(crate) async fn compare_and_swap<T, Try>(&self, mut attempt: impl FnMut() -> Try) -> Result<T>
    where
        Try: Future<Output = Result<Attempt<T>>>,
    {
        for _ in 0..TRIES_MAX {
            let attempt = match attempt().await {
                // A transaction's conditions check the rows that it was worked out from. Nothing checks a refusal's.
                Err(ControlError::Refused(_)) if self.forget_prefetched() => continue,
                other => other?,
            };
            match attempt {
                Attempt::Done(result) => return Ok(result),
                Attempt::Commit(txn, result) => {
                    if self.commit(txn).await? {
                        return Ok(result);
                    }
                }
                Attempt::Again => _ = self.forget_prefetched(),
            }
        }
        refuse(
            Code::Unavailable,
            "too many writers are changing the same row of the control plane at once; try again",
        )
    }
}
