//! The back end of a single node: one redb file.

mod row_cache;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::RwLock;
use serde_bytes::ByteBuf;
use surety_disk::sealed::Format;
use surety_disk::{Db, DbOptions, Rows, Writer};
use surety_env::{Disk, DiskError, TaskError, unix_time};
use surety_protocol::Code;
use tokio::sync::Notify;
use tokio::time::Instant;

use self::row_cache::RowCache;
use crate::error::{Result, refuse};
use crate::kv::LIST_BYTES;
use crate::{Change, Kv, Row, Txn};

const OPTIONS: DbOptions =
    DbOptions { format: Format { magic: *b"SuretyCP", version: 1 }, cache_bytes: 4 << 20, verify: true };
/// Where the newest revision is stored. Listings start at `$`, which sorts after this key and before all others.
const REVISION_KEY: &[u8] = b"#revision";

/// A row's revision and its value.
type Stored = (u64, ByteBuf);

/// A [`Kv`] in a file.
#[derive(Debug)]
pub struct Embedded {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// All work shares it, and replacing the file takes it.
    db: Arc<RwLock<Db>>,
    cache: Arc<RowCache>,
    commits: Notify,
    /// When each announcement runs out.
    announced: parking_lot::Mutex<BTreeMap<String, Instant>>,
}

impl Embedded {
    /// Makes an empty one, in place of any file at `path`. It blocks.
    pub fn create(disk: Arc<dyn Disk>, path: &Path) -> Result<Self> {
        Db::create(&*disk, path, OPTIONS.format)?;
        let embedded = Self::open(disk, path)?;
        // It may take the place of another, whose revisions must not come again.
        let first = unix_time().as_micros() as u64;
        embedded.db.read().write(|writer| writer.put(REVISION_KEY, &first))?;
        Ok(embedded)
    }

    /// Opens one. A file that is missing, empty or cut is an error. It blocks.
    pub fn open(disk: Arc<dyn Disk>, path: &Path) -> Result<Self> {
        Ok(Self {
            db: Arc::new(Db::open(Arc::clone(&disk), path.to_owned(), OPTIONS)?.into()),
            disk,
            path: path.to_owned(),
            cache: Arc::new(RowCache::new()),
            commits: Default::default(),
            announced: Default::default(),
        })
    }

    /// Whether its file has been found damaged or missing, so that it must be written anew.
    pub fn is_damaged(&self) -> bool {
        self.db.try_read().is_some_and(|db| db.is_damaged())
    }

    /// Reads all of its file from the device, or without `is_thorough` looks for it. Damage shows in
    /// [`Self::is_damaged`]. It blocks.
    pub fn check(&self, is_thorough: bool) -> Result<()> {
        Ok(self.db.read().check(is_thorough)?)
    }

    /// Writes its file anew. Returns false, with nothing changed, unless every row can be read. It blocks.
    pub fn rewrite(&self) -> Result<bool> {
        let mut db = self.db.write();
        let draft = self.path.with_extension("new");
        match db.copy_to(Arc::clone(&self.disk), &draft) {
            Err(error) if error.path() == self.path => Ok(false),
            copied => copied.map_err(Into::into).and_then(|()| self.swap(&mut db, &draft)).map(|()| true),
        }
    }

    /// The revision of its newest transaction. It blocks.
    pub(crate) fn revision(&self) -> Result<u64> {
        Ok(self.db.read().snapshot()?.get(REVISION_KEY)?.unwrap_or(0))
    }

    /// Makes a copy at `path`, in place of any file there. It blocks.
    pub(crate) fn copy_to(&self, disk: Arc<dyn Disk>, path: &Path) -> Result<Self> {
        let draft = path.with_extension("new");
        self.db.read().copy_to(Arc::clone(&disk), &draft)?;
        disk.publish(&draft, path)?;
        Self::open(disk, path)
    }

    /// Stops it from ever reaching its file again. It blocks.
    pub(crate) fn retire(&self) {
        self.db.read().retire();
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Takes the closed database at `draft` in place of its own. It blocks.
    pub fn replace_with(&self, draft: &Path) -> Result<()> {
        self.swap(&mut self.db.write(), draft)
    }

    fn swap(&self, db: &mut Db, draft: &Path) -> Result<()> {
        self.cache.clear();
        // The name may change hands even if publishing fails. What went into the old file after that would be lost.
        db.retire();
        self.disk.publish(draft, &self.path)?;
        *db = Db::open(Arc::clone(&self.disk), self.path.clone(), OPTIONS)?;
        self.commits.notify_waiters();
        Ok(())
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Db) -> std::result::Result<T, DiskError> + Send + 'static,
    ) -> Result<T> {
        let db = Arc::clone(&self.db);
        match surety_env::spawn_blocking(move || work(&db.read())).await {
            Ok(outcome) => Ok(outcome?),
            Err(TaskError::Panicked(panic)) => std::panic::resume_unwind(panic),
            Err(TaskError::Stopped) => refuse(Code::Unavailable, "the node is stopping; try again"),
        }
    }
}

fn row(key: String, (revision, value): Stored) -> Row {
    Row { key, value: value.into_vec(), revision }
}

/// Returns the new revision, or `None` if a row is not as expected.
fn apply(writer: &mut Writer<'_>, txn: &Txn) -> std::result::Result<Option<u64>, DiskError> {
    for (key, revision) in &txn.expected {
        if writer.get::<Stored>(key.as_bytes())?.map_or(0, |stored| stored.0) != *revision {
            return Ok(None);
        }
    }
    let revision = writer.get::<u64>(REVISION_KEY)?.unwrap_or(0) + 1;
    writer.put(REVISION_KEY, &revision)?;
    for change in &txn.changes {
        match change {
            Change::Put(key, value) => {
                writer.put(key.as_bytes(), &(revision, serde_bytes::Bytes::new(value)))?
            }
            Change::Remove(key) => writer.remove(key.as_bytes())?,
            Change::RemoveAll(prefix) => writer.remove_all(prefix.as_bytes())?,
        }
    }
    Ok(Some(revision))
}

#[async_trait]
impl Kv for Embedded {
    async fn get(&self, key: &str) -> Result<Option<Row>> {
        if let Some(known) = self.cache.get(key) {
            return Ok(known);
        }
        let key = key.to_owned();
        let cache = Arc::clone(&self.cache);
        self.run(move |db| {
            cache
                .read(&key, || Ok(db.snapshot()?.get(key.as_bytes())?.map(|stored| row(key.clone(), stored))))
        })
        .await
    }

    async fn list(&self, prefix: &str, from: &str, limit: usize) -> Result<Vec<Row>> {
        let prefix = prefix.to_owned();
        let from = from.max("$").to_owned();
        self.run(move |db| {
            let rows = db.snapshot()?;
            let mut page = Vec::new();
            let mut bytes = 0;
            for found in rows.scan::<Stored>(prefix.as_bytes()).starting_at(from.as_bytes()).take(limit) {
                let (key, stored) = found?;
                bytes += stored.1.len();
                page.push(row(String::from_utf8_lossy(&key).into(), stored));
                if bytes > LIST_BYTES {
                    break;
                }
            }
            Ok(page)
        })
        .await
    }

    async fn commit(&self, txn: Txn) -> Result<bool> {
        let cache = Arc::clone(&self.cache);
        self.run(move |db| cache.write(&txn.changes, || db.write(|writer| apply(writer, &txn))))
            .await
            .inspect(|_| self.commits.notify_waiters())
    }

    async fn changed(&self, key: &str, revision: u64) -> Result<()> {
        crate::kv::changed_after(self, &self.commits, key, revision).await
    }

    async fn announce(&self, name: &str, ttl: Duration) -> Result<()> {
        self.announced.lock().insert(name.to_owned(), Instant::now() + ttl);
        Ok(())
    }

    async fn announced(&self) -> Result<Vec<String>> {
        Ok(self
            .announced
            .lock()
            .iter()
            .filter(|(_, end)| **end > Instant::now())
            .map(|(name, _)| name.clone())
            .collect())
    }
}
