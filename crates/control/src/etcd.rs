//! The back end of a cluster: etcd.
//!
//! ```text
//! <prefix>row/<key>              0 and the value; or 1 and the hash of a value that is in parts
//! <prefix>part/<key>/<hash>/<n>  a part of a value that is too large for one request
//! <prefix>alive/<name>           under a lease
//! ```
//!
//! Reads are linearizable, and after a failure are tried again at the next endpoint. A transaction is
//! not, because it may have run.

mod call_error;
mod connection;

use std::collections::{BTreeSet, HashMap};
use std::ops::Bound;
use std::time::Duration;

use async_trait::async_trait;
use etcd_client::{
    Client, Compare, CompareOp, DeleteOptions, GetOptions, GetResponse, KeyValue, KvClient, PutOptions,
    TxnOp, TxnOpResponse, WatchOptions,
};
use parking_lot::Mutex;
use surety_protocol::Code;
use tokio::time::timeout;

use self::connection::Connection;
use crate::error::{Result, refuse};
use crate::kv::LIST_BYTES;
use crate::{Change, ControlError, Kv, Query, Row, Txn, Usage};

/// etcd's own default.
const QUOTA_BYTES: u64 = 2 << 30;
/// How many keys lie between two of the bounds at which a page of a long range may end.
const BOUND_KEYS: usize = 256;
/// Bounds are found for this many keys at once: a reply of about 10 MiB.
const SURVEY_KEYS: i64 = 100_000;
const BOUNDS_MAX: usize = 50_000;
/// etcd takes requests of 1.5 MiB, and a transaction has one large value at most.
const PART_BYTES: usize = 512 << 10;
/// The first byte of a row whose value follows.
const INLINE: u8 = 0;
/// The first byte of a row whose value is in parts. Its hash follows.
const IN_PARTS: u8 = 1;
/// A page of 256 rows of 512 KiB is 128 MiB. The rest is for keys and framing.
const REPLY_BYTES_MAX: usize = 160 << 20;
/// A watch on a connection that has died in silence would wait for ever, so it is made anew.
const WATCH_MAX: Duration = Duration::from_secs(5);
/// A watch that breaks at once still takes this long, so that its caller does not spin.
const WATCH_MIN: Duration = Duration::from_millis(20);

/// How to reach etcd.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct EtcdSettings {
    /// Its members' client URLs.
    pub endpoints: Vec<String>,
    /// What the cluster's keys start with. The default is `/surety/`.
    pub prefix: Option<String>,
    /// The CA of its certificates, in PEM.
    pub authority: Option<String>,
    /// A client certificate and its key, in PEM.
    pub identity: Option<(String, String)>,
    /// A user and its password.
    pub user: Option<(String, String)>,
    /// Its `--quota-backend-bytes`, which it does not tell before version 3.6. The default is 2 GiB.
    pub quota_bytes: Option<u64>,
}

impl std::fmt::Debug for EtcdSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("EtcdSettings").field("endpoints", &self.endpoints).finish_non_exhaustive()
    }
}

/// A [`Kv`] in etcd.
pub struct Etcd {
    settings: EtcdSettings,
    connection: Connection,
    /// Keys at which a page of a long range may end. etcd counts all the keys of a range whatever the limit,
    /// so paging through one without an end takes quadratic time. Any keys will do.
    bounds: Mutex<BTreeSet<Vec<u8>>>,
    leases: Mutex<HashMap<String, i64>>,
}

impl std::fmt::Debug for Etcd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.settings.fmt(f)
    }
}

impl Etcd {
    /// It connects when it first needs to.
    pub fn new(settings: EtcdSettings) -> Self {
        Self {
            connection: Connection::new(settings.clone()),
            settings,
            bounds: Mutex::default(),
            leases: Mutex::default(),
        }
    }

    /// Logs in again, with the certificates and the password of `settings`.
    pub fn set_credentials(&self, settings: &EtcdSettings) {
        self.connection.set_credentials(settings);
    }

    fn key(&self, kind: &str, key: &str) -> String {
        format!("{}/{kind}/{key}", self.settings.prefix.as_deref().unwrap_or("/surety").trim_end_matches('/'))
    }

    /// The keys, and the revision that they were read at.
    async fn range(&self, key: String, options: GetOptions) -> Result<(Vec<KeyValue>, i64)> {
        let mut reply = self.get_range(key.into(), options).await?;
        Ok((reply.take_kvs(), reply.header().map_or(0, |header| header.revision())))
    }

    /// At most `limit` keys from `start` on and before `end`, and none only if there are none.
    async fn page(&self, mut start: Vec<u8>, end: Vec<u8>, limit: usize) -> Result<GetResponse> {
        loop {
            let later = (Bound::Excluded(&start), Bound::Unbounded);
            let bound =
                self.bounds.lock().range::<Vec<u8>, _>(later).next().filter(|bound| **bound < end).cloned();
            let until = bound.clone().unwrap_or_else(|| end.clone());
            let reply = self
                .get_range(
                    start.clone(),
                    GetOptions::new().with_range(until.clone()).with_limit(limit as i64),
                )
                .await?;
            if reply.count() as usize > 8 * BOUND_KEYS {
                self.find_bounds(start.clone(), until).await?;
            }
            match bound {
                Some(bound) if reply.kvs().is_empty() => {
                    self.bounds.lock().remove(&start);
                    start = bound;
                }
                _ => return Ok(reply),
            }
        }
    }

    async fn find_bounds(&self, start: Vec<u8>, end: Vec<u8>) -> Result<()> {
        let keys = self
            .get_range(start, GetOptions::new().with_range(end).with_keys_only().with_limit(SURVEY_KEYS))
            .await?;
        let mut bounds = self.bounds.lock();
        if bounds.len() > BOUNDS_MAX {
            bounds.clear();
        }
        bounds.extend(keys.kvs().iter().step_by(BOUND_KEYS).map(|found| found.key().to_vec()));
        Ok(())
    }

    async fn get_range(&self, key: Vec<u8>, options: GetOptions) -> Result<GetResponse> {
        self.retry_read(|mut client| {
            let key = key.clone();
            let options = options.clone();
            async move { client.get(key, Some(options)).await }
        })
        .await
    }

    /// The first try may only find that a connection or a login has run out, so it does not count.
    async fn retry_read<T, Call>(&self, read: impl Fn(KvClient) -> Call) -> Result<T>
    where
        Call: Future<Output = std::result::Result<T, etcd_client::Error>>,
    {
        let mut tries = 0..self.settings.endpoints.len();
        loop {
            let call = |client: Client| read(client.kv_client().max_decoding_message_size(REPLY_BYTES_MAX));
            match self.connection.call(call).await {
                Err(_) if tries.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// The rows of a reply, as far as they make a page.
    async fn rows(&self, found: &[KeyValue], revision: i64) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        for found in found {
            let row = self.row(found, revision).await?;
            bytes += row.value.len();
            rows.push(row);
            if bytes > LIST_BYTES {
                break;
            }
        }
        Ok(rows)
    }

    async fn row(&self, found: &KeyValue, revision: i64) -> Result<Row> {
        let key = String::from_utf8_lossy(found.key().get(self.key("row", "").len()..).unwrap_or_default())
            .into_owned();
        let value = match found.value().split_first() {
            Some((&INLINE, value)) => value.to_vec(),
            Some((&IN_PARTS, hash)) => {
                let parts = self.key("part", &format!("{key}/{}/", String::from_utf8_lossy(hash)));
                let (parts, _) =
                    self.range(parts, GetOptions::new().with_prefix().with_revision(revision)).await?;
                let value = Vec::from_iter(parts.iter().map(KeyValue::value)).concat();
                Some(value)
                    .filter(|value| blake3::hash(value).to_hex().as_bytes() == hash)
                    .ok_or_else(|| ControlError::Damaged(key.clone()))?
            }
            _ => return Err(ControlError::Damaged(key)),
        };
        Ok(Row { key, value, revision: found.mod_revision() as u64 })
    }

    /// Whether etcd has raised its NOSPACE alarm. It then refuses every transaction that could write, so this
    /// sends one whose condition never holds.
    async fn refuses_writes(&self) -> Result<bool> {
        let key = self.key("probe", "");
        let probe = etcd_client::Txn::new()
            .when([Compare::version(key.clone(), CompareOp::Less, 0)])
            .and_then([TxnOp::put(key, [], None)]);
        match self.connection.call(|mut client| async move { client.txn(probe).await }).await {
            Err(ControlError::EtcdFull) => Ok(true),
            other => other.map(|_| false),
        }
    }

    /// Stores the parts of a large value, and returns what its transaction must find and do to put them in place.
    async fn store_parts(&self, key: &str, value: &[u8]) -> Result<(Compare, [TxnOp; 3])> {
        let hash = blake3::hash(value).to_hex();
        let all = self.key("part", &format!("{key}/"));
        let own = format!("{all}{hash}/");
        let part_key = |number: usize| format!("{own}{number:04}");
        let mut first_revision = None;
        for (number, part) in value.chunks(PART_BYTES).enumerate() {
            let key = part_key(number);
            let part = part.to_vec();
            let put =
                self.connection.call(|mut client| async move { client.put(key, part, None).await }).await?;
            first_revision.get_or_insert(put.header().map_or(0, |header| header.revision()));
        }
        // Another writer of this row deletes all parts but its own, and so takes the first of these too.
        let is_whole = Compare::mod_revision(part_key(0), CompareOp::Equal, first_revision.unwrap_or(0));
        let delete =
            |from: Vec<u8>, to: Vec<u8>| TxnOp::delete(from, Some(DeleteOptions::new().with_range(to)));
        let ops = [
            TxnOp::put(self.key("row", key), [&[IN_PARTS], hash.as_bytes()].concat(), None),
            delete(all.clone().into(), own.clone().into()),
            delete(past(&own), past(&all)),
        ];
        Ok((is_whole, ops))
    }
}

/// The first key after all that start with `prefix`. UTF-8 has no byte 0xff.
fn past(prefix: &str) -> Vec<u8> {
    [prefix.as_bytes(), &[0xff]].concat()
}

#[async_trait]
impl Kv for Etcd {
    async fn get(&self, key: &str) -> Result<Option<Row>> {
        let (found, revision) = self.range(self.key("row", key), GetOptions::new()).await?;
        match found.first() {
            Some(found) => self.row(found, revision).await.map(Some),
            None => Ok(None),
        }
    }

    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Vec<Row>> {
        let reply = self
            .page(self.key("row", from.max(prefix)).into(), past(&self.key("row", prefix)), limit)
            .await?;
        self.rows(reply.kvs(), reply.header().map_or(0, |header| header.revision())).await
    }

    async fn read(&self, queries: &[Query]) -> Result<Vec<Vec<Row>>> {
        let operation = |query: &Query| match query {
            Query::Row(key) => TxnOp::get(self.key("row", key), None),
            Query::Revision(key) => {
                TxnOp::get(self.key("row", key), Some(GetOptions::new().with_keys_only()))
            }
            Query::Page { prefix, from, limit } => {
                let options =
                    GetOptions::new().with_range(past(&self.key("row", prefix))).with_limit(*limit as i64);
                TxnOp::get(self.key("row", from.max(prefix)), Some(options))
            }
        };
        let reply = self
            .retry_read(|mut client| {
                let txn = etcd_client::Txn::new().and_then(Vec::from_iter(queries.iter().map(operation)));
                async move { client.txn(txn).await }
            })
            .await?;
        let revision = reply.header().map_or(0, |header| header.revision());
        let mut responses = reply.op_responses().into_iter();
        let mut answers = Vec::new();
        for query in queries {
            answers.push(match (query, responses.next()) {
                (Query::Revision(key), Some(TxnOpResponse::Get(found))) => {
                    let bare = |found: &KeyValue| Row {
                        key: key.clone(),
                        value: Vec::new(),
                        revision: found.mod_revision() as u64,
                    };
                    found.kvs().iter().map(bare).collect()
                }
                (_, Some(TxnOpResponse::Get(found))) => self.rows(found.kvs(), revision).await?,
                _ => return refuse(Code::Unavailable, "etcd left a read unanswered; try again"),
            });
        }
        Ok(answers)
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        let unchanged = |(key, revision): &(String, u64)| {
            Compare::mod_revision(self.key("row", key), CompareOp::Equal, *revision as i64)
        };
        let all = |kind: &str, prefix: &str| {
            TxnOp::delete(self.key(kind, prefix), Some(DeleteOptions::new().with_prefix()))
        };
        let mut conditions = Vec::from_iter(txn.expected.iter().map(unchanged));
        let mut ops = Vec::new();
        for change in &txn.changes {
            match change {
                Change::Put(key, value) if value.len() <= PART_BYTES => {
                    ops.push(TxnOp::put(self.key("row", key), [&[INLINE], &value[..]].concat(), None))
                }
                Change::Put(key, value) => {
                    let (is_whole, swap) = self.store_parts(key, value).await?;
                    conditions.push(is_whole);
                    ops.extend(swap);
                }
                Change::Remove(key) => {
                    ops.extend([TxnOp::delete(self.key("row", key), None), all("part", &format!("{key}/"))])
                }
                Change::RemoveAll(prefix) => ops.extend([all("row", prefix), all("part", prefix)]),
            }
        }
        let txn = etcd_client::Txn::new().when(conditions).and_then(ops);
        Ok(self.connection.call(|mut client| async move { client.txn(txn).await }).await?.succeeded())
    }

    async fn changed(&self, key: &str, revision: u64) -> Result<()> {
        let key = self.key("row", key);
        loop {
            let (found, read_at) = self.range(key.clone(), GetOptions::new().with_keys_only()).await?;
            if found.first().map_or(0, KeyValue::mod_revision) as u64 != revision {
                return Ok(());
            }
            let key = key.clone();
            let options = WatchOptions::new().with_start_revision(read_at + 1);
            let mut events = self
                .connection
                .call(|mut client| async move { client.watch(key, Some(options)).await })
                .await?;
            let news = async {
                while matches!(events.message().await, Ok(Some(news)) if news.events().is_empty() && !news.canceled())
                {
                }
            };
            // An event, a compaction past the revision and a broken stream all mean: read the row again.
            let (news, ()) = tokio::join!(timeout(WATCH_MAX, news), tokio::time::sleep(WATCH_MIN));
            if news.is_ok() {
                return Ok(());
            }
        }
    }

    async fn announce(&self, name: &str, ttl: Duration) -> Result<()> {
        let key = self.key("alive", name);
        let known = self.leases.lock().get(name).copied();
        let renew = |mut client: Client| async move {
            if let Some(lease) = known {
                match client.lease_keep_alive(lease).await {
                    // It has run out, or belongs to an etcd that is gone.
                    Err(etcd_client::Error::LeaseKeepAliveError(_)) => {}
                    renewed => return renewed.map(|_| lease),
                }
            }
            let lease = client.lease_grant(ttl.as_secs().max(1) as i64, None).await?.id();
            client.put(key, [], Some(PutOptions::new().with_lease(lease))).await.map(|_| lease)
        };
        let lease = self.connection.call(renew).await?;
        self.leases.lock().insert(name.to_owned(), lease);
        Ok(())
    }

    async fn announced(&self) -> Result<Vec<String>> {
        let prefix = self.key("alive", "");
        let (found, _) = self.range(prefix.clone(), GetOptions::new().with_prefix()).await?;
        Ok(found
            .iter()
            .filter_map(|found| Some(found.key_str().ok()?.strip_prefix(&prefix)?.to_owned()))
            .collect())
    }

    async fn usage(&self) -> Result<Option<Usage>> {
        // Some releases of etcd give their status only to the user root.
        let status = self.connection.call(|mut client| async move { Ok(client.status().await.ok()) }).await?;
        let told = status.as_ref().map(|status| status.db_size_quota() as u64).filter(|quota| *quota > 0);
        let quota_bytes = self.settings.quota_bytes.or(told).unwrap_or(QUOTA_BYTES);
        Ok(Some(match status {
            Some(status) => Usage {
                used_bytes: status.raft_used_db_size() as u64,
                quota_bytes,
                is_full: status.errors().iter().any(|error| error.contains("NOSPACE")),
            },
            None => Usage { used_bytes: 0, quota_bytes, is_full: self.refuses_writes().await? },
        }))
    }
}
