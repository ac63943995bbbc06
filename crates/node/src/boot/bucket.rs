//! Starting a node whose blocks are in a bucket, and making its folder again from there.

use std::path::Path;
use std::sync::Arc;

use surety_bucket::{BucketServer, BucketUrl, S3Bucket};
use surety_env::{Bucket, DiskError, fresh_u64, spawn_blocking};
use surety_protocol::Certificate;
use surety_store::{HeadLog, RECOVERY_DIR, Shard};

use super::retry_until_available;
use crate::data_folder::Identity;
use crate::data_folder::bucket::{Claim, NodeBucket, read_recovery, write_recovery};
use crate::data_folder::opening::{OpenFolder, Vacancy};
use crate::replication::fetch_newer_logs;
use crate::{NodeError, Platform, Settings};

const REBUILD: &str = "if that node's disk is gone, rebuild it with --rebuild in place of --init, or with --recover KIT for a local vault";

fn connect(
    platform: &Platform,
    url: &BucketUrl,
    usual: &BucketServer,
) -> Result<(Arc<dyn Bucket>, BucketServer), NodeError> {
    if let Some(bucket) = &platform.bucket {
        return Ok((Arc::clone(bucket), usual.clone()));
    }
    let (bucket, server) =
        S3Bucket::from_env_or(url, usual).map_err(|error| NodeError::Bucket(error.to_string()))?;
    Ok((Arc::new(bucket), server))
}

/// Whether a node has stored anything there.
async fn is_used(bucket: &dyn Bucket) -> Result<bool, DiskError> {
    Ok(!bucket.list("recovery/", None).await?.is_empty() || !bucket.list("blocks/", None).await?.is_empty())
}

/// The node's bucket, if it has one, once that is known to be its own.
pub(super) async fn open(
    settings: &Settings,
    platform: &Platform,
    folder: &OpenFolder,
) -> Result<Option<Arc<NodeBucket>>, NodeError> {
    let OpenFolder { saved, disk, data, .. } = folder;
    let is_new = saved.authority.is_none();
    let remembered = saved.bucket.as_ref().map(|claim| claim.url.parse::<BucketUrl>()).transpose();
    let remembered = remembered.map_err(|error| NodeError::Bucket(error.to_string()))?;
    let Some(url) = settings.blocks.clone().or(remembered) else { return Ok(None) };
    if !is_new && saved.bucket.is_none() {
        return Err(NodeError::Bucket(format!(
            "{} keeps its blocks itself; leave --blocks out, or set a new folder up with it and move the data there",
            data.display()
        )));
    }
    let token = saved.bucket.as_ref().map_or_else(fresh_u64, |claim| claim.token);
    let usual = saved.bucket.as_ref().map(|claim| claim.server.clone()).unwrap_or_default();
    let (bucket, server) = connect(platform, &url, &usual)?;
    let bucket = Arc::new(NodeBucket::new(bucket, Claim { url: url.to_string(), token, server }));
    if is_new {
        if is_used(bucket.objects()).await? {
            return Err(NodeError::Bucket(format!(
                "{url} is used by another node; give each node a prefix of its own, or {REBUILD}"
            )));
        }
        return Ok(Some(bucket));
    }
    let look = async || {
        let is_own = bucket.look().await? || is_used(bucket.objects()).await?;
        let bucket = Arc::clone(&bucket);
        let disk = Arc::clone(disk);
        let data = data.clone();
        let fetch = move || {
            fetch_newer_logs(bucket.objects(), &disk, &data)?;
            Ok::<_, DiskError>(is_own || HeadLog::tenants(&*disk, &data)?.is_empty())
        };
        Ok::<_, DiskError>(spawn_blocking(fetch).await)
    };
    let is_own = match settings.is_short_lived {
        true => look().await???,
        false => retry_until_available(async || Ok(look().await???)).await?,
    };
    if !is_own {
        return Err(NodeError::Bucket(format!(
            "{url} has nothing of this node; check --blocks and AWS_ENDPOINT_URL. If it has been emptied, put any object \
             under its recovery/ to go on with what is left"
        )));
    }
    Ok(Some(bucket))
}

/// Makes the empty folder `data` that of the node whose blocks are in the bucket, and shuts that node's old folder
/// out. The next start does the rest. A folder that is set up is left as it is. With an `authority`, it refuses
/// a node of another cluster.
pub async fn rebuild_from_bucket(
    data: &Path,
    url: &BucketUrl,
    platform: &Platform,
    authority: Option<&Certificate>,
) -> Result<(), NodeError> {
    let saved = match Identity::load(data, &*platform.disk) {
        // Opening the folder tells whether that is only the key of an earlier try.
        Err(NodeError::State(_)) => None,
        other => other?,
    };
    if saved.is_some_and(|saved| saved.authority.is_some()) {
        return Ok(());
    }
    let (bucket, server) = connect(platform, url, &BucketServer::default())?;
    let Some(mut recovery) = read_recovery(&*bucket).await? else {
        return Err(NodeError::Bucket(format!(
            "{url} has no readable copy of a node's key; check --blocks. Vaults can still be restored from it with --from"
        )));
    };
    if authority.is_some_and(|authority| recovery.identity.authority.as_ref() != Some(authority)) {
        return Err(NodeError::Bucket(format!(
            "{url} has another vault than this kit is for; check --blocks and the kit"
        )));
    }
    let OpenFolder { disk, lock: _lock, .. } = OpenFolder::open(&platform.disk, data, Vacancy::Rebuild)?;
    recovery.identity.bucket = Some(Claim { url: url.to_string(), token: fresh_u64(), server });
    write_recovery(&*bucket, &recovery).await.map_err(DiskError::from)?;
    let me = recovery.layout.node_with(recovery.identity.key.public());
    for shard in me.map(|me| recovery.layout.shards_of(me)).unwrap_or_default() {
        Shard::create(&*disk, &data.join(surety_store::SHARDS_DIR).join(shard.to_string()))?;
    }
    disk.ensure_dir(&data.join(RECOVERY_DIR))?;
    recovery.files(data).iter().try_for_each(|(path, bytes)| disk.save(path, bytes))?;
    recovery.identity.save(data, &*disk)
}
