//! Batches that are answered before the catalog or a leaf has them.

use surety_env::RealDisk;
use surety_env::sim::RecordingDisk;
use surety_store::Salvage;
use tempfile::tempdir;

use crate::*;

fn log_path(root: &Path) -> PathBuf {
    root.join(format!("shard/{TENANT}/batches.log"))
}

fn append(partition: &Partition, number: u8) -> Result<(), StoreError> {
    partition.append(&records(&whole(number)), 0)
}

#[track_caller]
fn assert_mends(root: &Path, partition: &Partition, ids: &RangeTree) {
    rot(root, ids);
    assert_eq!(partition.mend(ids, true).unwrap(), *ids);
}

#[test]
fn a_log_that_is_torn_anywhere_gives_the_entries_before_the_tear() {
    let dir = tempdir().unwrap();
    let partition = open(RealDisk, dir.path());
    append(&partition, 2).unwrap();
    let first_bytes = fs::metadata(log_path(dir.path())).unwrap().len() as usize;
    append(&partition, 3).unwrap();
    let log = fs::read(log_path(dir.path())).unwrap();
    for length in (first_bytes..log.len()).step_by(97).chain([log.len()]) {
        let image = tempdir().unwrap();
        fs::create_dir_all(log_path(image.path()).parent().unwrap()).unwrap();
        fs::write(log_path(image.path()), &log[..length]).unwrap();
        let partition = open(RealDisk, image.path());
        let expected = if length == log.len() { whole(2).union(&whole(3)) } else { whole(2) };
        assert_eq!(partition.holdings().0, expected);
        append(&partition, 4).unwrap();
        drop(partition);
        assert_reads(&open(RealDisk, image.path()), &expected.union(&whole(4)));
    }
}

#[test]
fn the_files_make_up_for_a_damaged_log_and_the_log_for_damaged_files() {
    for is_restarted in [false, true] {
        for spoil in
            [|root: &Path| fs::write(log_path(root), b"rotten").unwrap(), |root: &Path| rot(root, &whole(3))]
        {
            let dir = tempdir().unwrap();
            let mut partition = open(RealDisk, dir.path());
            append(&partition, 3).unwrap();
            spoil(dir.path());
            if is_restarted {
                drop(partition);
                partition = open(RealDisk, dir.path());
            }
            maintain(&partition).unwrap();
            assert_reads(&partition, &whole(3));
            assert_eq!(fs::metadata(log_path(dir.path())).map_or(0, |log| log.len()), 0);
            assert_mends(dir.path(), &partition, &ids(3, 0..2));
        }
    }
}

#[test]
fn a_log_that_comes_back_does_not_bring_back_what_was_deleted() {
    let dir = tempdir().unwrap();
    let partition = open(RealDisk, dir.path());
    partition.append(&records(&whole(2).union(&whole(3))), 0).unwrap();
    let log = fs::read(log_path(dir.path())).unwrap();
    partition.delete(&whole(2)).unwrap();
    drop(partition);
    fs::write(log_path(dir.path()), log).unwrap();
    let partition = open(RealDisk, dir.path());
    assert_eq!(partition.holdings().0, whole(3));
    assert!(!batch_path(dir.path(), batch(2)).exists());
    assert!(append(&partition, 2).is_err());
}

#[test]
fn only_whole_new_batches_are_appended_and_a_repetition_writes_nothing() {
    let dir = tempdir().unwrap();
    let disk = RecordingDisk::new(dir.path());
    let partition = open(disk.clone(), dir.path());
    append(&partition, 3).unwrap();
    let steps = disk.steps();
    append(&partition, 3).unwrap();
    let other = Vec::from_iter(whole(3).ids().flat_map(|id| record_with(id, 1)));
    assert!(matches!(partition.append(&other, 0), Err(StoreError::BatchTaken(_))));
    let backwards = [records(&whole(5)), records(&whole(4))].concat();
    for bytes in [records(&ids(4, 1..4)), records(&ids(4, 0..5)), backwards] {
        assert!(matches!(partition.append(&bytes, 0), Err(StoreError::OutOfPlace(_))));
    }
    assert!(partition.append(&records(&whole(4)), u64::MAX).unwrap_err().is_full());
    assert_eq!(disk.steps(), steps);
}

#[test]
fn a_data_folder_gives_the_blocks_that_only_its_log_has() {
    let dir = tempdir().unwrap();
    append(&open(RealDisk, dir.path()), 3).unwrap();
    fs::remove_file(batch_path(dir.path(), batch(3))).unwrap();
    fs::create_dir(dir.path().join("shards")).unwrap();
    fs::rename(dir.path().join("shard"), dir.path().join("shards/0")).unwrap();
    let salvage = Salvage::open(Arc::new(RealDisk), &[dir.path().to_owned()], &[], TENANT, params()).unwrap();
    assert_eq!(salvage.blocks(), whole(3));
    assert!(salvage.read(&whole(3)).unwrap() == (records(&whole(3)), RangeTree::new()));
}

#[test]
fn batches_that_are_sketched_later_are_mended_before_that_and_after_a_crash() {
    for is_restarted in [false, true] {
        let dir = tempdir().unwrap();
        let mut partition = open(RealDisk, dir.path());
        for number in [20, 15, 10] {
            let upload = begin(&partition, number).unwrap();
            upload.write(&records(&whole(number)), 0).unwrap();
            upload.seal(number.into(), Sketching::Later).unwrap();
        }
        assert_eq!(parity_files(dir.path()).len(), 1, "only a full leaf is written at once");
        if is_restarted {
            drop(partition);
            partition = open(RealDisk, dir.path());
            maintain(&partition).unwrap();
        }
        assert_mends(dir.path(), &partition, &ids(10, 2..5).union(&ids(15, 0..2)));
    }
}

#[test]
fn a_log_that_the_disk_fails_to_give_after_a_power_cut_is_kept_until_it_does() {
    let dir = tempdir().unwrap();
    append(&open(RealDisk, dir.path()), 3).unwrap();
    let log = fs::read(log_path(dir.path())).unwrap();
    let image = tempdir().unwrap();
    let disk = RecordingDisk::new(image.path());
    let folders: &dyn Disk = &disk;
    folders.ensure_dir(log_path(image.path()).parent().unwrap()).unwrap();
    folders.save(&log_path(image.path()), &log).unwrap();
    disk.spoil(&log_path(image.path()), 0);
    let partition = open(disk, image.path());
    assert!(maintain(&partition).is_err() && append(&partition, 4).is_err());
    drop(partition);
    assert_reads(&open(RealDisk, image.path()), &whole(3));
}
