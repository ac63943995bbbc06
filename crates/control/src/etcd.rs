//! The back end of a cluster: etcd.
//!
//! ```text
//! <prefix>row/<key>              0 and the value; or 1 and the hash of a value that is in parts
//! <prefix>part/<key>/<hash>/<n>  a part of a value that is too large for one request
//! <prefix>alive/<name>           under a lease
//! ```
//!
//! One endpoint is used at a time, and the next after any failure. Reads are linearizable and are
//! tried again there. A transaction is not, because it may have run.

use std::collections::HashMap;
use std::time::Duration;

use async_trait::async_trait;
use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, DeleteOptions, GetOptions, Identity, KeyValue,
    PutOptions, TlsOptions, TxnOp, WatchOptions,
};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::{Change, ControlError, Kv, Result, Row, Txn};

/// An election takes etcd a second or two.
const CALL_MAX: Duration = Duration::from_secs(3);
/// etcd takes requests of 1.5 MiB, and a transaction has one large value at most.
const PART_BYTES: usize = 512 << 10;
/// A page of 256 rows of that size.
const REPLY_BYTES_MAX: usize = 160 << 20;
/// A watch on a connection that has died in silence would wait for ever, so it is made anew.
const WATCH_MAX: Duration = Duration::from_secs(5);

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
}

impl std::fmt::Debug for EtcdSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("EtcdSettings").field("endpoints", &self.endpoints).finish_non_exhaustive()
    }
}

/// A [`Kv`] in etcd.
pub struct Etcd {
    settings: EtcdSettings,
    /// How many connections have been given up, and the current one.
    client: Mutex<(usize, Option<Client>)>,
    leases: Mutex<HashMap<String, i64>>,
}

impl std::fmt::Debug for Etcd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.settings.fmt(f)
    }
}

fn explain(error: &etcd_client::Error) -> String {
    let (mut text, mut source) = match error {
        etcd_client::Error::GRpcStatus(status) => {
            (status.message().to_owned(), std::error::Error::source(status))
        }
        etcd_client::Error::TransportError(error) => (error.to_string(), std::error::Error::source(error)),
        other => (other.to_string(), None),
    };
    while let Some(cause) = source {
        (text, source) = (cause.to_string(), cause.source());
    }
    text
}

/// Whether trying again cannot help.
fn is_lasting(cause: &str) -> bool {
    ["authentication failed", "permission denied", "user name is empty", "ertificate", "invalid uri"]
        .iter()
        .any(|sign| cause.contains(sign))
}

impl Etcd {
    /// It connects when it first needs to.
    pub fn new(settings: EtcdSettings) -> Self {
        Self { settings, client: Mutex::default(), leases: Mutex::default() }
    }

    fn key(&self, kind: &str, key: &str) -> String {
        format!("{}/{kind}/{key}", self.settings.prefix.as_deref().unwrap_or("/surety").trim_end_matches('/'))
    }

    async fn connect(&self, endpoint: &str) -> std::result::Result<Client, etcd_client::Error> {
        let EtcdSettings { authority, identity, user, .. } = &self.settings;
        let mut options = ConnectOptions::new().with_require_leader(true).with_connect_timeout(CALL_MAX);
        if let Some(authority) = authority {
            let tls = TlsOptions::new().ca_certificate(Certificate::from_pem(authority));
            options = options.with_tls(
                identity
                    .iter()
                    .fold(tls, |tls, (certificate, key)| tls.identity(Identity::from_pem(certificate, key))),
            );
        }
        Client::connect(
            [endpoint],
            Some(user.iter().fold(options, |options, (name, password)| options.with_user(name, password))),
        )
        .await
    }

    /// Makes one call. After a failure the next call logs in again, at the next endpoint.
    async fn call<T, Call>(&self, call: impl FnOnce(Client) -> Call) -> Result<T>
    where
        Call: Future<Output = std::result::Result<T, etcd_client::Error>>,
    {
        let (turn, client) = self.client.lock().clone();
        let endpoints = &self.settings.endpoints;
        let endpoint = endpoints.get(turn % endpoints.len().max(1)).map_or("", String::as_str);
        let attempt = async {
            let client = match client {
                Some(client) => client,
                None => self
                    .connect(endpoint)
                    .await
                    .inspect(|client| self.swap_client(turn, Some(client.clone())))?,
            };
            call(client).await
        };
        let cause = match timeout(CALL_MAX, attempt).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => explain(&error),
            Err(_) => "no answer".to_owned(),
        };
        self.swap_client(turn, None);
        Err(ControlError::Etcd { endpoint: endpoint.to_owned(), lasting: is_lasting(&cause), cause })
    }

    fn swap_client(&self, turn: usize, client: Option<Client>) {
        let mut slot = self.client.lock();
        if slot.0 == turn {
            *slot = (turn + usize::from(client.is_none()), client);
        }
    }

    /// The keys, and the revision that they were read at. The first try may only find that a
    /// connection or a login has run out, so it does not count.
    async fn range(&self, key: String, options: GetOptions) -> Result<(Vec<KeyValue>, i64)> {
        let mut tries = 0..self.settings.endpoints.len();
        loop {
            let (key, options) = (key.clone(), options.clone());
            let read = |client: Client| async move {
                client.kv_client().max_decoding_message_size(REPLY_BYTES_MAX).get(key, Some(options)).await
            };
            match self.call(read).await {
                Ok(mut reply) => {
                    return Ok((reply.take_kvs(), reply.header().map_or(0, |header| header.revision())));
                }
                Err(_) if tries.next().is_some() => {}
                Err(error) => return Err(error),
            }
        }
    }

    async fn row(&self, found: &KeyValue, revision: i64) -> Result<Row> {
        let key = String::from_utf8_lossy(found.key().get(self.key("row", "").len()..).unwrap_or_default())
            .into_owned();
        let value = match found.value().split_first() {
            Some((0, value)) => value.to_vec(),
            Some((1, hash)) => {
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

    /// Stores the parts of a large value, and returns what goes into its row.
    async fn stow(&self, key: &str, value: &[u8]) -> Result<Vec<u8>> {
        if value.len() <= PART_BYTES {
            return Ok([&[0], value].concat());
        }
        let hash = blake3::hash(value).to_hex();
        for (number, part) in value.chunks(PART_BYTES).enumerate() {
            let (key, part) = (self.key("part", &format!("{key}/{hash}/{number:04}")), part.to_vec());
            self.call(|mut client| async move { client.put(key, part, None).await }).await?;
        }
        Ok([&[1], hash.as_bytes()].concat())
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
        let options = GetOptions::new().with_range(past(&self.key("row", prefix))).with_limit(limit as i64);
        let ((found, revision), mut rows) =
            (self.range(self.key("row", from.max(prefix)), options).await?, Vec::new());
        for found in &found {
            rows.push(self.row(found, revision).await?);
        }
        Ok(rows)
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        let unchanged = |(key, revision): &(String, u64)| {
            Compare::mod_revision(self.key("row", key), CompareOp::Equal, *revision as i64)
        };
        let all = |kind: &str, prefix: &str| {
            TxnOp::delete(self.key(kind, prefix), Some(DeleteOptions::new().with_prefix()))
        };
        let mut ops = Vec::new();
        for change in &txn.changes {
            match change {
                Change::Put(key, value) => {
                    ops.push(TxnOp::put(self.key("row", key), self.stow(key, value).await?, None))
                }
                Change::Remove(key) => {
                    ops.extend([TxnOp::delete(self.key("row", key), None), all("part", &format!("{key}/"))])
                }
                Change::RemoveAll(prefix) => ops.extend([all("row", prefix), all("part", prefix)]),
            }
        }
        let txn =
            etcd_client::Txn::new().when(Vec::from_iter(txn.expected.iter().map(unchanged))).and_then(ops);
        Ok(self.call(|mut client| async move { client.txn(txn).await }).await?.succeeded())
    }

    async fn changed(&self, key: &str, revision: u64) -> Result<()> {
        let key = self.key("row", key);
        loop {
            let (found, read_at) = self.range(key.clone(), GetOptions::new().with_keys_only()).await?;
            if found.first().map_or(0, KeyValue::mod_revision) as u64 != revision {
                return Ok(());
            }
            let (key, options) = (key.clone(), WatchOptions::new().with_start_revision(read_at + 1));
            let mut events =
                self.call(|mut client| async move { client.watch(key, Some(options)).await }).await?;
            // An event, a compaction past the revision and a broken stream all mean: look again.
            let news = async {
                while matches!(events.message().await, Ok(Some(news)) if news.events().is_empty() && !news.canceled())
                {
                }
            };
            let _ = tokio::join!(timeout(WATCH_MAX, news), tokio::time::sleep(Duration::from_millis(20)));
        }
    }

    async fn announce(&self, name: &str, ttl: Duration) -> Result<()> {
        let (key, known) = (self.key("alive", name), self.leases.lock().get(name).copied());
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
        let lease = self.call(renew).await?;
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
}
