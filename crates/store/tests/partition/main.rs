//! A partition on real files: rot, failed writes and power cuts.

mod bucket;
mod crashes;
mod damage;
mod log;

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use surety_env::Disk;
use surety_sketch::{BatchId, BlockId, Params, RangeTree, Record, ShardId, Tag, TenantId};
use surety_store::{Partition, Shard, ShardOptions, Sketching, StoreError, TableQuota, Upload};

const TENANT: TenantId = TenantId([7; 16]);
const BLOCK_BYTES: u64 = 1024;

fn params() -> Params {
    Params::new(BLOCK_BYTES, 16, 40, 11).unwrap()
}

fn batch(number: u8) -> BatchId {
    BatchId { shard: ShardId(0), uuid: [number; 16] }
}

fn ids(number: u8, indexes: std::ops::Range<u32>) -> RangeTree {
    batch(number).blocks(indexes).into()
}

/// A batch has as many blocks as its number, and its last is short.
fn whole(number: u8) -> RangeTree {
    ids(number, 0..number.into())
}

fn record_with(id: BlockId, seed: u64) -> Vec<u8> {
    let last = id.index + 1 == u32::from(id.batch.uuid[0]);
    let mut payload = vec![0; if last { 100 } else { params().payload_bytes() }];
    SmallRng::seed_from_u64(seed << 40 | u64::from(id.batch.uuid[0]) << 32 | u64::from(id.index))
        .fill(&mut payload[..]);
    let length = payload.len() as u32 - 4;
    payload[..4].copy_from_slice(&length.to_le_bytes());
    Record::assemble(id, Tag([id.index as u8; 16]), &payload)
}

fn records(ids: &RangeTree) -> Vec<u8> {
    ids.ids().flat_map(|id| record_with(id, 0)).collect()
}

fn open(disk: impl Disk + 'static, root: &Path) -> Arc<Partition> {
    let dir = root.join("shard");
    Shard::create(&disk, &dir).unwrap();
    Arc::new(
        Shard::open(Arc::new(disk), &dir, ShardId(0), ShardOptions::default())
            .unwrap()
            .partition(TENANT, params())
            .unwrap(),
    )
}

fn begin(partition: &Arc<Partition>, number: u8) -> Result<Upload, StoreError> {
    Upload::begin(Arc::clone(partition), batch(number), TableQuota::new(1))
}

fn put(partition: &Arc<Partition>, number: u8) -> Result<(), StoreError> {
    let upload = begin(partition, number)?;
    upload.write(&records(&whole(number)), 0)?;
    upload.seal(number.into(), Sketching::Now)
}

fn maintain(partition: &Partition) -> Result<(), StoreError> {
    for _ in 0..500 {
        if partition.maintain()?.is_none() {
            return Ok(());
        }
    }
    panic!("maintenance does not come to rest");
}

fn batch_path(root: &Path, batch: BatchId) -> PathBuf {
    root.join(format!("shard/{TENANT}/{:032x}.blk", u128::from_be_bytes(batch.uuid)))
}

fn parity_files(root: &Path) -> Vec<PathBuf> {
    let paths =
        fs::read_dir(root.join(format!("shard/{TENANT}"))).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().unwrap() == "iblt").collect()
}

fn overwrite(root: &Path, id: BlockId, at: u64, bytes: &[u8]) {
    let file = fs::OpenOptions::new().write(true).open(batch_path(root, id.batch)).unwrap();
    file.write_all_at(bytes, u64::from(id.index) * BLOCK_BYTES + at).unwrap();
}

fn rot(root: &Path, ids: &RangeTree) {
    ids.ids().for_each(|id| overwrite(root, id, 90, b"rotten"));
}

#[track_caller]
fn assert_reads(partition: &Partition, ids: &RangeTree) {
    let (bytes, failed) = partition.read(ids, surety_sketch::VerifyLevel::Checksum).unwrap();
    assert_eq!(failed, RangeTree::new());
    assert!(bytes == records(ids));
}
