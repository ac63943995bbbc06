//! The bucket of a node: whose it is, and the copy in it from which the node's folder can be made again.
//!
//! ```text
//! recovery/cluster, cluster.copy   as in the data folder. They also say which node uses the prefix
//! recovery/heads/                  the tenants' logs of heads
//! blocks/                          the batches
//! ```

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use surety_bucket::BucketServer;
use surety_env::{Bucket, BucketError, BucketFault, DiskError, ListedObject};
use surety_store::{BlockBucket, RECOVERY_DIR};

use super::recovery::{FORMAT, Recovery, paths};

/// The most that is read of a recovery file. That of a cluster with 256 nodes and 1,024 shards is far smaller.
const RECOVERY_BYTES_MAX: u64 = 4 << 20;

/// A node's right to a prefix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub url: String,
    /// A node that is rebuilt has its old key and a new token, which shuts the old folder out.
    pub token: u64,
    /// The server and the region, for when the environment names none.
    #[serde(default)]
    pub server: BucketServer,
}

fn recovery_keys() -> [String; 2] {
    paths(Path::new("")).map(|path| path.to_string_lossy().into_owned())
}

async fn read_copy(bucket: &dyn Bucket, key: &str) -> Result<Bytes, BucketError> {
    Ok(bucket.get(key, 0..RECOVERY_BYTES_MAX).await?.unwrap_or_default())
}

/// The first copy in `bucket` that can be read.
pub(crate) async fn read_recovery(bucket: &dyn Bucket) -> Result<Option<Recovery>, DiskError> {
    for key in recovery_keys() {
        match FORMAT.unseal(&read_copy(bucket, &key).await?, Path::new(bucket.url())) {
            Err(error) if error.is_damage() => {}
            other => return other.map(Some),
        }
    }
    Ok(None)
}

pub(crate) async fn write_recovery(bucket: &dyn Bucket, recovery: &Recovery) -> Result<(), BucketError> {
    let bytes = Bytes::from(FORMAT.seal(recovery));
    try_join_all(recovery_keys().iter().map(|key| bucket.put(key, bytes.clone()))).await.map(drop)
}

/// A bucket in which nothing is deleted, and no head is stored, once another node has claimed it.
#[derive(Debug)]
struct Fenced {
    bucket: Arc<dyn Bucket>,
    token: u64,
}

impl Fenced {
    fn judge(&self, found: Result<Option<Recovery>, DiskError>) -> Result<(), BucketError> {
        let cause = match found {
            Err(DiskError::Bucket(error)) => return Err(error),
            Err(error) => error.to_string(),
            Ok(Some(other))
                if other.identity.bucket.as_ref().is_none_or(|claim| claim.token != self.token) =>
            {
                "if that one was rebuilt from it, this data folder is out of date".to_owned()
            }
            Ok(_) => return Ok(()),
        };
        Err(BucketError { url: self.url().into(), fault: BucketFault::Taken, cause })
    }

    async fn check(&self) -> Result<(), BucketError> {
        self.judge(read_recovery(&*self.bucket).await)
    }
}

#[async_trait]
impl Bucket for Fenced {
    fn url(&self) -> &str {
        self.bucket.url()
    }

    async fn put(&self, key: &str, bytes: Bytes) -> Result<(), BucketError> {
        if key.starts_with(RECOVERY_DIR) {
            self.check().await?;
        }
        self.bucket.put(key, bytes).await?;
        // Once more, since a node that claims the bucket while the put is under way would not see this head.
        if key.starts_with(RECOVERY_DIR) { self.check().await } else { Ok(()) }
    }

    async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<Bytes>, BucketError> {
        self.bucket.get(key, range).await
    }

    async fn list(
        &self,
        prefix: &str,
        span: Option<Range<String>>,
    ) -> Result<Vec<ListedObject>, BucketError> {
        self.bucket.list(prefix, span).await
    }

    async fn delete(&self, keys: &[String]) -> Result<(), BucketError> {
        self.check().await?;
        self.bucket.delete(keys).await
    }
}

#[derive(Debug)]
pub(crate) struct NodeBucket {
    pub claim: Claim,
    pub blocks: Arc<BlockBucket>,
    fenced: Arc<Fenced>,
    /// What both copies of the recovery file are known to hold.
    published: Mutex<Option<Bytes>>,
}

impl NodeBucket {
    pub(crate) fn new(bucket: Arc<dyn Bucket>, claim: Claim) -> Self {
        let fenced = Arc::new(Fenced { bucket, token: claim.token });
        Self { claim, blocks: BlockBucket::new(fenced.clone()), fenced, published: Mutex::default() }
    }

    pub(crate) fn objects(&self) -> &dyn Bucket {
        &*self.fenced
    }

    /// Reads both copies of the recovery file. Returns whether one is there, and fails if it is another node's.
    pub(crate) async fn look(&self) -> Result<bool, BucketError> {
        let copies = try_join_all(recovery_keys().iter().map(|key| read_copy(self.objects(), key))).await?;
        let mut unsealed =
            copies.iter().map(|bytes| FORMAT.unseal::<Recovery>(bytes, Path::new(&self.claim.url)));
        let found = unsealed.find(|copy| !copy.as_ref().is_err_and(DiskError::is_damage)).transpose();
        let is_there = matches!(found, Ok(Some(_)));
        self.fenced.judge(found)?;
        *self.published.lock() = (copies[0] == copies[1]).then(|| copies[0].clone());
        Ok(is_there)
    }

    /// Stores `recovery`, unless the bucket was last seen to have it. Returns whether it has.
    pub(crate) async fn publish(&self, recovery: &Recovery) -> Result<bool, BucketError> {
        let bytes = Some(Bytes::from(FORMAT.seal(recovery)));
        if *self.published.lock() == bytes {
            return Ok(false);
        }
        self.fenced.check().await?;
        write_recovery(&*self.fenced.bucket, recovery).await?;
        *self.published.lock() = bytes;
        Ok(true)
    }
}
