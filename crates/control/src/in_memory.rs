//! A back end that keeps nothing beyond its process, for the simulator and for tests.

use std::collections::BTreeMap;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::error::Result;
use crate::{Change, Kv, Row, Txn};

/// A [`Kv`] in memory.
#[derive(Debug, Default)]
pub struct InMemory {
    state: Mutex<State>,
    commits: Notify,
}

#[derive(Debug, Default)]
struct State {
    rows: BTreeMap<String, Row>,
    revision: u64,
    /// When each announcement runs out.
    announced: BTreeMap<String, Instant>,
}

impl State {
    fn revision_of(&self, key: &str) -> u64 {
        self.rows.get(key).map_or(0, |row| row.revision)
    }
}

#[async_trait]
impl Kv for InMemory {
    async fn get(&self, key: &str) -> Result<Option<Row>> {
        Ok(self.state.lock().rows.get(key).cloned())
    }

    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Vec<Row>> {
        let state = self.state.lock();
        let rows =
            state.rows.range(prefix.max(from).to_owned()..).take_while(|(key, _)| key.starts_with(prefix));
        Ok(rows.take(limit).map(|(_, row)| row.clone()).collect())
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        let mut state = self.state.lock();
        if txn.expected.iter().any(|(key, revision)| state.revision_of(key) != *revision) {
            return Ok(false);
        }
        state.revision += 1;
        let revision = state.revision;
        for change in txn.changes {
            match change {
                Change::Put(key, value) => _ = state.rows.insert(key.clone(), Row { key, value, revision }),
                Change::Remove(key) => _ = state.rows.remove(&key),
                Change::RemoveAll(prefix) => state.rows.retain(|key, _| !key.starts_with(&prefix)),
            }
        }
        self.commits.notify_waiters();
        Ok(true)
    }

    async fn changed(&self, key: &str, revision: u64) -> Result<()> {
        loop {
            let committed = self.commits.notified();
            if self.state.lock().revision_of(key) != revision {
                return Ok(());
            }
            committed.await;
        }
    }

    async fn announce(&self, name: &str, ttl: Duration) -> Result<()> {
        self.state.lock().announced.insert(name.to_owned(), Instant::now() + ttl);
        Ok(())
    }

    async fn announced(&self) -> Result<Vec<String>> {
        let state = self.state.lock();
        Ok(state
            .announced
            .iter()
            .filter(|(_, end)| **end > Instant::now())
            .map(|(name, _)| name.clone())
            .collect())
    }
}
