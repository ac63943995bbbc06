//! A partition whose sealed batches are in a bucket.

use surety_env::RealDisk;
use surety_env::sim::MemoryBucket;
use surety_sketch::VerifyLevel;
use surety_store::{BlockBucket, BucketLog, HeadLog, LogEntry};
use tempfile::TempDir;

use super::*;

/// Runs `test` where it may wait for the bucket.
fn with_bucket(test: impl FnOnce(&MemoryBucket, &Path)) {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap();
    let _entered = runtime.enter();
    test(&MemoryBucket::new(1), TempDir::new().unwrap().path());
}

fn open_in(bucket: &MemoryBucket, dir: &Path, params: Params) -> Arc<Partition> {
    let options =
        ShardOptions { bucket: Some(BlockBucket::new(bucket.connect(None))), is_short_lived: false };
    Arc::new(
        Shard::open(Arc::new(RealDisk), dir, ShardId(0), options).unwrap().partition(TENANT, params).unwrap(),
    )
}

fn keys(bucket: &MemoryBucket) -> Vec<String> {
    bucket.objects().into_keys().collect()
}

fn stored_bytes(bucket: &MemoryBucket) -> usize {
    bucket.objects().values().map(|bytes| bytes.len()).sum()
}

fn flip(at: usize) -> impl FnOnce(Vec<u8>) -> Option<Vec<u8>> {
    move |mut bytes| {
        bytes[at] ^= 1;
        Some(bytes)
    }
}

#[test]
fn storing_reads_nothing_back_and_a_new_folder_finds_it_all() {
    with_bucket(|bucket, dir| {
        let partition = open_in(bucket, &dir.join("first"), params());
        [30, 25, 9].into_iter().for_each(|number| put(&partition, number).unwrap());
        let without_table = Upload::begin(Arc::clone(&partition), batch(7), TableQuota::new(0)).unwrap();
        without_table.write(&records(&whole(7)), 0).unwrap();
        without_table.seal(7, Sketching::Later).unwrap();
        partition.append(&records(&whole(2).union(&whole(3))), 0).unwrap();
        maintain(&partition).unwrap();
        assert_eq!((bucket.reads(), keys(bucket).len()), ((0, 0), 6));

        let rebuilt = open_in(bucket, &dir.join("second"), params());
        maintain(&rebuilt).unwrap();
        bucket.alter(&keys(bucket)[5], flip(5000));
        assert_eq!(rebuilt.mend(&whole(30), true).unwrap(), ids(30, 4..5));
        [2, 3, 7, 9, 25, 30].into_iter().for_each(|number| assert_reads(&rebuilt, &whole(number)));
    });
}

#[test]
fn rotten_cut_and_deleted_objects_are_mended_by_small_ones() {
    with_bucket(|bucket, dir| {
        let partition = open_in(bucket, dir, params());
        [3, 12, 20].into_iter().for_each(|number| put(&partition, number).unwrap());
        let [small, medium, large] = keys(bucket).try_into().unwrap();
        bucket.alter(&small, |_| None);
        bucket.alter(&medium, |bytes| Some(bytes[..10_500].to_vec()));
        [100, 9000].into_iter().for_each(|at| bucket.alter(&large, flip(at)));
        let all = whole(3).union(&whole(12)).union(&whole(20));
        assert_eq!(partition.vanished(&all).unwrap(), whole(3).union(&ids(12, 10..12)));
        let before = stored_bytes(bucket);
        assert_eq!(partition.mend(&all, true).unwrap().len(), 7);
        assert!(stored_bytes(bucket) - before <= 7 * BLOCK_BYTES as usize);
        drop(partition);
        assert_reads(&open_in(bucket, dir, params()), &all);
    });
}

#[test]
fn an_outage_loses_no_block_and_a_seal_goes_on_after_it() {
    with_bucket(|bucket, dir| {
        let partition = open_in(bucket, dir, params());
        put(&partition, 5).unwrap();
        let upload = begin(&partition, 6).unwrap();
        upload.write(&records(&whole(6)), 0).unwrap();
        bucket.set_faults(|faults| faults.failure_chance = 1.0);
        assert!(upload.close().is_err() && partition.mend(&whole(5), true).is_err());
        assert!(
            partition.read(&whole(5), VerifyLevel::Manifest).is_err()
                && partition.vanished(&whole(5)).is_err()
        );
        bucket.set_faults(|faults| faults.failure_chance = 0.0);
        assert_eq!(partition.lost_list(), RangeTree::new());
        upload.seal(6, Sketching::Now).unwrap();
        assert_reads(&partition, &whole(5).union(&whole(6)));
    });
}

#[test]
fn a_deletion_frees_the_bucket_and_spares_an_object_that_it_cannot_read_whole() {
    with_bucket(|bucket, dir| {
        let partition = open_in(bucket, dir, params());
        [16, 17, 18].into_iter().for_each(|number| put(&partition, number).unwrap());
        let given_up = begin(&partition, 19).unwrap();
        given_up.write(&records(&whole(19)), 0).and_then(|()| given_up.close()).unwrap();
        drop(given_up);
        let damaged = keys(bucket)[2].clone();
        bucket.alter(&damaged, flip(17 * 1024 + 80));
        let holes = RangeTree::from_iter((0..17).step_by(2).map(|index| batch(17).block(index)));
        let going = whole(16).union(&holes).union(&ids(18, 0..9)).union(&batch(19).whole().into());
        assert_eq!(partition.delete(&going).unwrap(), 9 * BLOCK_BYTES);
        let objects = bucket.objects();
        assert_eq!((objects.len(), stored_bytes(bucket) - objects[&damaged].len()), (2, 8 * 1024));
        assert_reads(&partition, &whole(17).difference(&holes));
    });
}

#[test]
fn a_long_read_makes_few_requests_and_scattered_ones_fetch_little_more_than_they_need() {
    with_bucket(|bucket, dir| {
        let params = Params::new(64 << 10, 16, 4096, 11).unwrap();
        let partition = open_in(bucket, dir, params);
        let upload = begin(&partition, 1).unwrap();
        let mut payload = vec![7; params.payload_bytes()];
        payload[..4].copy_from_slice(&(params.payload_bytes() as u32 - 4).to_le_bytes());
        (0..3072).for_each(|index| {
            upload.write(&Record::assemble(batch(1).block(index), Tag([1; 16]), &payload), 0).unwrap()
        });
        upload.seal(3072, Sketching::Now).unwrap();
        let read = |first: u32, blocks: u32| {
            let (bytes, failed) =
                partition.read(&ids(1, first..first + blocks), VerifyLevel::Checksum).unwrap();
            assert!(failed.is_empty() && bytes.len() == (blocks as usize) << 16);
        };
        (0..12).for_each(|n| read(n % 6 * 512 + n / 6 * 300, 8));
        let (requests, bytes) = bucket.reads();
        assert!(bytes <= (8 + 9) << 20, "{bytes}");
        (0..3072).step_by(30).for_each(|first| read(first, 30.min(3072 - first)));
        assert!(bucket.reads().0 - requests <= 20, "{} requests", bucket.reads().0 - requests);
    });
}

#[test]
fn a_log_of_heads_is_kept_in_few_pieces_and_a_damaged_one_never_reads_as_whole() {
    with_bucket(|memory, dir| {
        let bucket = &*memory.connect(None);
        let log = HeadLog::new(Arc::new(RealDisk), dir, TENANT);
        let entry = |number: u64| vec![LogEntry::Head(vec![number as u8; 50].into())];
        let mut first = Some(entry(0));
        let mut length = log.rewrite(|| Ok::<_, StoreError>(first.take().unwrap_or_default())).unwrap();
        let mut known = None;
        for commit in 1..100 {
            length = log.append(length, &entry(commit)).unwrap();
            memory.set_faults(|faults| faults.failure_chance = if commit % 7 == 0 { 0.7 } else { 0.0 });
            known = BucketLog::publish(bucket, TENANT, &log, commit, known).ok();
        }
        let fetch = || BucketLog::of(bucket, TENANT).unwrap().fetch(bucket).unwrap();
        let whole = (fs::read(dir.join(format!("recovery/{TENANT}.heads"))).unwrap(), true);
        assert!(fetch() == whole && (2..=64).contains(&keys(memory).len()), "{:?}", keys(memory));
        for (objects, is_whole) in [(1, true), (2, false)] {
            keys(memory)[..objects].iter().for_each(|key| memory.alter(key, flip(20)));
            assert_eq!(fetch().1, is_whole);
            assert!(BucketLog::scrub(bucket, TENANT, &log, 99).unwrap());
        }
        memory.alter(&keys(memory)[0], |_| None);
        assert!(fetch() == whole && BucketLog::scrub(bucket, TENANT, &log, 99).unwrap());
        assert!(fetch() == whole && !BucketLog::scrub(bucket, TENANT, &log, 99).unwrap());
    });
}
