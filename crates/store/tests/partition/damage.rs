use surety_env::RealDisk;
use surety_env::sim::RecordingDisk;
use surety_sketch::VerifyLevel;
use surety_store::RestoreTrust;
use tempfile::{TempDir, tempdir};

use crate::*;

fn filled() -> (TempDir, Arc<Partition>) {
    let dir = tempdir().unwrap();
    let partition = open(RealDisk, dir.path());
    put(&partition, 100).unwrap();
    (dir, partition)
}

#[test]
fn a_read_error_counts_as_one_lost_block_and_is_mended() {
    let dir = tempdir().unwrap();
    let disk = RecordingDisk::new(dir.path());
    let partition = open(disk.clone(), dir.path());
    put(&partition, 30).unwrap();
    disk.spoil(&batch_path(dir.path(), batch(30)), 5 * BLOCK_BYTES + 17);
    let (_, failed) = partition.read(&whole(30), surety_sketch::VerifyLevel::Checksum).unwrap();
    assert_eq!(failed, ids(30, 5..6));
    assert_eq!(partition.mend(&failed, true).unwrap(), failed);
    assert_reads(&partition, &whole(30));
}

#[test]
fn a_small_batch_file_that_is_gone_comes_back() {
    let (dir, partition) = filled();
    put(&partition, 3).unwrap();
    fs::remove_file(batch_path(dir.path(), batch(3))).unwrap();
    assert_eq!(partition.mend(&whole(3), true).unwrap(), whole(3));
    assert!(fs::read(batch_path(dir.path(), batch(3))).unwrap() == records(&whole(3)));
}

#[test]
fn an_altered_block_with_a_fixed_checksum_is_caught_by_the_manifest_and_spoils_no_repair() {
    let (dir, partition) = filled();
    let (altered, rotten) = (ids(100, 2..8), ids(100, 8..14));
    altered.ids().for_each(|id| overwrite(dir.path(), id, 0, &record_with(id, 1)));
    rot(dir.path(), &rotten);
    assert_eq!(partition.scan(&whole(100), VerifyLevel::Checksum, |_| {}).unwrap(), rotten);
    assert_eq!(partition.scan(&whole(100), VerifyLevel::Manifest, |_| {}).unwrap(), ids(100, 2..14));
    assert_eq!(partition.mend(&rotten, true).unwrap(), ids(100, 2..14));
    assert_reads(&partition, &whole(100));
}

#[test]
fn the_lost_list_outlives_a_restart_and_clears_when_the_bytes_return() {
    let (dir, partition) = filled();
    let path = batch_path(dir.path(), batch(100));
    let original = fs::read(&path).unwrap();
    rot(dir.path(), &ids(100, 1..3));
    assert!(partition.mend(&whole(100), false).unwrap().is_empty());
    drop(partition);
    let partition = open(RealDisk, dir.path());
    assert_eq!(partition.usage().lost_blocks, 2);
    fs::write(&path, original).unwrap();
    partition.mend(&ids(100, 1..3), false).unwrap();
    assert_reads(&partition, &whole(100));
}

#[test]
fn a_restore_takes_only_the_original_and_never_touches_a_good_or_deleted_block() {
    let (dir, partition) = filled();
    let lost = batch(100).block(4);
    rot(dir.path(), &lost.into());
    for trust in [RestoreTrust::Owner, RestoreTrust::Delegate] {
        for id in [lost, batch(100).block(5)] {
            assert!(matches!(partition.restore(&record_with(id, 1), trust), Err(StoreError::NotOriginal(_))));
        }
    }
    assert_eq!(partition.restore(&records(&ids(100, 3..6)), RestoreTrust::Delegate).unwrap(), lost.into());
    assert_reads(&partition, &whole(100));

    partition.delete(&lost.into()).unwrap();
    assert!(matches!(
        partition.restore(&records(&lost.into()), RestoreTrust::Owner),
        Err(StoreError::NotOriginal(_))
    ));
    assert!(matches!(
        partition.restore(&records(&whole(2)), RestoreTrust::Delegate),
        Err(StoreError::NeedsOwner(_))
    ));
    assert_eq!(partition.restore(&records(&whole(2)), RestoreTrust::Owner).unwrap(), whole(2));
    assert_reads(&partition, &whole(2));
}

#[test]
fn records_may_come_in_any_order_and_twice_and_a_seal_can_be_confirmed() {
    let (_dir, partition) = filled();
    let upload = begin(&partition, 5).unwrap();
    for indexes in [3..5, 0..2, 1..4] {
        upload.write(&records(&ids(5, indexes)), 0).unwrap();
    }
    let other = record_with(batch(5).block(1), 1);
    assert!(matches!(upload.write(&other, 0), Err(StoreError::NotOriginal(_))));
    upload.seal(5, Sketching::Now).unwrap();
    assert_reads(&partition, &whole(5));
    partition.confirm_seal(batch(5), 5, &records(&ids(5, 3..5))).unwrap();
    assert!(partition.confirm_seal(batch(5), 5, &other).is_err());
    assert!(partition.confirm_seal(batch(5), 4, &[]).is_err());
}

#[test]
fn an_upload_is_protected_whether_it_gets_a_table_at_once_late_or_never() {
    let dir = tempfile::tempdir().unwrap();
    let partition = open(surety_env::RealDisk, dir.path());
    let never = Upload::begin(Arc::clone(&partition), batch(7), TableQuota::new(0)).unwrap();
    let [at_once, late] = [5, 6].map(|number| begin(&partition, number).unwrap());
    let uploads = [(5, at_once), (6, late), (7, never)];
    uploads.iter().for_each(|(number, upload)| upload.write(&records(&ids(*number, 0..3)), 0).unwrap());
    for (number, upload) in uploads {
        upload.write(&records(&ids(number, 2..number.into())), 0).unwrap();
        upload.seal(number.into(), Sketching::Now).unwrap();
        let rotten = ids(number, 1..4);
        rot(dir.path(), &rotten);
        assert_eq!(partition.mend(&rotten, true).unwrap(), rotten);
        assert_reads(&partition, &whole(number));
    }
}

#[test]
fn an_upload_must_be_new_and_whole() {
    let (dir, partition) = filled();
    let begin = |number| begin(&partition, number);
    assert!(matches!(begin(100), Err(StoreError::BatchTaken(_))));
    let open = begin(5).unwrap();
    assert!(matches!(begin(5), Err(StoreError::BatchTaken(_))));
    assert!(matches!(open.write(&records(&ids(6, 0..2)), 0), Err(StoreError::OutOfPlace(_))));
    assert!(matches!(open.write(&records(&ids(5, 0..6)), 0), Err(StoreError::OutOfPlace(_))));
    assert!(matches!(open.write(&records(&ids(5, 0..2))[..2000], 0), Err(StoreError::BadRecord(_))));
    assert!(open.write(&records(&whole(5)), u64::MAX).unwrap_err().is_full());
    open.write(&records(&ids(5, 1..5)), 0).unwrap();
    assert!(matches!(open.seal(5, Sketching::Now), Err(StoreError::Incomplete(_))));
    drop(open);
    assert_eq!(
        fs::read_dir(dir.path().join(format!("shard/{TENANT}"))).unwrap().count(),
        1 + parity_files(dir.path()).len()
    );

    partition.delete(&whole(100)).unwrap();
    assert!(matches!(begin(100), Err(StoreError::BatchTaken(_))));
    assert_eq!(fs::read_dir(dir.path().join(format!("shard/{TENANT}"))).unwrap().count(), 0);
}

#[test]
fn deleting_a_damaged_block_leaves_its_neighbours_mendable() {
    let (dir, partition) = filled();
    rot(dir.path(), &ids(100, 3..6));
    partition.delete(&ids(100, 0..4)).unwrap();
    assert_eq!(partition.mend(&ids(100, 4..6), true).unwrap(), ids(100, 4..6));
    assert_reads(&partition, &ids(100, 4..100));
    assert_eq!(partition.usage().bytes, records(&ids(100, 4..100)).len() as u64);
}

#[test]
fn an_emptied_catalog_is_rebuilt_from_the_files() {
    let (dir, partition) = filled();
    partition.delete(&ids(100, 8..16)).unwrap();
    drop(partition);
    rot(dir.path(), &ids(100, 50..52));
    let catalog = dir.path().join("shard/catalog.redb");
    fs::write(&catalog, b"").unwrap();
    let partition = open(RealDisk, dir.path());
    maintain(&partition).unwrap();
    assert_reads(&partition, &whole(100).difference(&ids(100, 8..16)));
    assert_eq!(partition.usage().blocks, 92);
}
