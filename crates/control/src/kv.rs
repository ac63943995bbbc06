//! All that the control plane needs from the store under it.

use std::time::Duration;

use async_trait::async_trait;
use serde::Serialize;

use crate::error::Result;

/// A key and its value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    /// The key.
    pub key: String,
    /// The value.
    pub value: Vec<u8>,
    /// Greater than 0, and greater after every write of this key, also across its removal.
    pub revision: u64,
}

/// One write.
#[derive(Clone, Debug)]
pub enum Change {
    /// Sets a key.
    Put(String, Vec<u8>),
    /// Removes a key.
    Remove(String),
    /// Removes the keys that start with this.
    RemoveAll(String),
}

/// Writes that happen together, and only if some keys are as they were read.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Txn {
    /// Keys and the revisions that they must have. 0 stands for an absent key.
    pub expected: Vec<(String, u64)>,
    /// The writes. No two may touch one key.
    pub changes: Vec<Change>,
}

impl Txn {
    /// Adds a condition.
    pub fn expect(mut self, key: &str, revision: u64) -> Self {
        self.expected.push((key.to_owned(), revision));
        self
    }

    /// Adds a write.
    pub fn put(mut self, key: &str, value: &impl Serialize) -> Self {
        self.changes.push(Change::Put(key.to_owned(), surety_protocol::encode(value)));
        self
    }

    /// Adds a removal.
    pub fn remove(mut self, key: &str) -> Self {
        self.changes.push(Change::Remove(key.to_owned()));
        self
    }

    /// Adds the removal of all keys that start with `prefix`.
    pub fn remove_all(mut self, prefix: &str) -> Self {
        self.changes.push(Change::RemoveAll(prefix.to_owned()));
        self
    }
}

/// One of several reads that are made together.
#[derive(Clone, Debug)]
pub enum Query {
    /// The row under a key.
    Row(String),
    /// The same, where only its revision is wanted. Its value may be left out.
    Revision(String),
    /// As for [`Kv::list`], for a prefix that has few rows from there on.
    Page {
        /// What the keys start with.
        prefix: String,
        /// The least key.
        from: String,
        /// The most rows.
        limit: usize,
    },
}

/// etcd takes this many operations in a transaction, unless it is told otherwise.
pub(crate) const QUERIES_MAX: usize = 128;

/// A page of rows stops growing here.
pub(crate) const LIST_BYTES: usize = 4 << 20;

/// How full a store is.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// What its rows and their history take. 0 if it does not say.
    pub used_bytes: u64,
    /// Its limit.
    pub quota_bytes: u64,
    /// Whether it refuses writes for lack of space.
    pub is_full: bool,
}

/// An ordered map in which every read sees every transaction that has returned.
#[async_trait]
pub trait Kv: std::fmt::Debug + Send + Sync {
    /// The row under `key`.
    async fn get(&self, key: &str) -> Result<Option<Row>>;

    /// At most `limit` rows whose keys start with `prefix`, in order, from the key `from` on. There
    /// may be fewer though more follow, but never none.
    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Vec<Row>>;

    /// The rows for each of at most 128 queries. A store that is far away answers them in one call.
    async fn read(&self, queries: &[Query]) -> Result<Vec<Vec<Row>>> {
        let mut answers = Vec::new();
        for query in queries {
            answers.push(match query {
                Query::Row(key) | Query::Revision(key) => Vec::from_iter(self.get(key).await?),
                Query::Page { prefix, from, limit } => self.list(prefix, from, *limit).await?,
            });
        }
        Ok(answers)
    }

    /// Runs a transaction, durably. Returns false, with nothing changed, if a condition fails.
    /// If the future is dropped, or gives an error, the transaction may still have run.
    async fn commit(&self, txn: Txn) -> Result<bool>;

    /// Waits until the revision of `key` is another than `revision`, or the store may have been replaced by
    /// one that gives the same revisions again.
    async fn changed(&self, key: &str, revision: u64) -> Result<()>;

    /// Puts `name` on the list of [`Self::announced`], for `ttl` or a little longer.
    async fn announce(&self, name: &str, ttl: Duration) -> Result<()>;

    /// The names whose announcements have not run out, in order.
    async fn announced(&self) -> Result<Vec<String>>;

    /// How full it is, if it has a limit of its own.
    async fn usage(&self) -> Result<Option<Usage>> {
        Ok(None)
    }
}

/// [`Kv::changed`], for a store in this process that wakes `commits` after each transaction.
pub(crate) async fn changed_after(
    kv: &dyn Kv,
    commits: &tokio::sync::Notify,
    key: &str,
    revision: u64,
) -> Result<()> {
    loop {
        let committed = commits.notified();
        if kv.get(key).await?.map_or(0, |row| row.revision) != revision {
            return Ok(());
        }
        committed.await;
    }
}
