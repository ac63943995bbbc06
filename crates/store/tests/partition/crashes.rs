use surety_env::RealDisk;
use surety_env::sim::RecordingDisk;
use surety_sketch::{Iblt, TableRequest};
use tempfile::tempdir;

use crate::*;

/// What is promised from some step on: blocks that must be there, and blocks that must not.
#[derive(Clone, Default)]
struct Promise {
    kept: RangeTree,
    deleted: RangeTree,
}

/// Puts, deletes and reshapes. `note` is told whenever the promise changes.
fn workload(partition: &Arc<Partition>, mut note: impl FnMut(&Promise)) -> Result<(), StoreError> {
    let mut promise = Promise::default();
    for (number, going) in [(30, ids(30, 4..8)), (3, ids(30, 8..28)), (50, whole(3))] {
        put(partition, number)?;
        promise.kept.add(&whole(number));
        note(&promise);
        if number == 50 {
            maintain(partition)?;
        }
        promise.kept.subtract(&going);
        note(&promise);
        partition.delete(&going)?;
        promise.deleted.add(&going);
        note(&promise);
    }
    for numbers in [&[4, 5][..], &[6], &[7]] {
        let batches = RangeTree::from_iter(numbers.iter().flat_map(|number| whole(*number).ranges().next()));
        partition.append(&records(&batches), 0)?;
        promise.kept.add(&batches);
        note(&promise);
        if numbers == [6] {
            partition.settle()?;
            note(&promise);
        }
    }
    maintain(partition)
}

/// Everything promised reads back, fresh damage is mended before any maintenance, and the sketches are exact.
fn assert_kept(root: &Path, partition: &Partition, promise: &Promise) {
    assert_reads(partition, &promise.kept);
    assert!(partition.held(&promise.deleted).is_empty());
    let rotten: RangeTree = promise.kept.ids().step_by(9).collect();
    rot(root, &rotten);
    assert_eq!(partition.mend(&rotten, true).unwrap(), rotten);
    assert_reads(partition, &promise.kept);

    maintain(partition).unwrap();
    assert_eq!(partition.usage().lost_blocks, 0);
    let request = TableRequest { summaries: true, cells: params().all_cells(), ..TableRequest::default() };
    let mut naive = Iblt::new(&params());
    for id in promise.kept.ids() {
        naive.update(id, Tag([id.index as u8; 16]), &record_with(id, 0));
    }
    assert!(partition.construct(&promise.kept, &request).unwrap().iblt == naive);
}

#[test]
fn a_power_cut_at_any_write_or_sync_keeps_every_promise() {
    let dir = tempdir().unwrap();
    let disk = RecordingDisk::new(dir.path());
    let mut promises = vec![(0, Promise::default())];
    workload(&open(disk.clone(), dir.path()), |promise| promises.push((disk.steps(), promise.clone())))
        .unwrap();
    assert!(disk.steps() > 500);
    for step in 0..=disk.steps() {
        let image = tempdir().unwrap();
        disk.power_cut(step, step as u64, image.path()).unwrap();
        let (_, promise) = promises.iter().rfind(|(from, _)| *from <= step).unwrap();
        println!("power cut after step {step}");
        assert_kept(image.path(), &open(RealDisk, image.path()), promise);
    }
}

/// The step at which the workload first empties its log, which is the last of settling.
fn step_of_emptying() -> usize {
    let dir = tempdir().unwrap();
    let disk = RecordingDisk::new(dir.path());
    let partition = open(disk.clone(), dir.path());
    let (start, mut settled) = (disk.steps(), 0);
    workload(&partition, |promise| {
        if !promise.kept.intersects(&whole(7)) {
            settled = disk.steps() - start;
        }
    })
    .unwrap();
    settled - 1
}

#[test]
fn a_failure_of_any_write_or_sync_is_reported_and_loses_nothing() {
    let emptying = step_of_emptying();
    for step in (0..).step_by(3) {
        let dir = tempdir().unwrap();
        let disk = RecordingDisk::new(dir.path());
        let partition = open(disk.clone(), dir.path());
        let failing = disk.steps() + step;
        disk.fail_at(failing, if step % 2 == 0 { libc::ENOSPC } else { libc::EIO });
        let mut promise = Promise::default();
        if workload(&partition, |now| promise = now.clone()).is_ok() {
            assert!(step >= emptying, "a failure at step {step} went unreported");
            // Emptying the log has a second way, and maintenance tries settling again.
            if disk.steps() <= failing {
                return;
            }
        }
        println!("failure at step {step}");
        put(&partition, 9).unwrap();
        promise.kept.add(&whole(9));
        assert_kept(dir.path(), &partition, &promise);
    }
}
