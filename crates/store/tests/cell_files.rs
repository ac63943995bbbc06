//! An IBLT in a file: power cuts, space and damage.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use surety_env::sim::RecordingDisk;
use surety_env::{Access, Disk, DiskError, RealDisk};
use surety_sketch::{BatchId, Iblt, NodeKind, Params, RangeTree, Tag};
use surety_store::{CellFile, NodeFile};
use tempfile::tempdir;

fn params() -> Params {
    Params::new(4096, 8, 64, 1).unwrap()
}

fn ids(indexes: std::ops::Range<u32>) -> RangeTree {
    BatchId::from_bytes([1; 20]).blocks(indexes).into()
}

fn table(ids: &RangeTree) -> Iblt {
    let mut iblt = Iblt::new(&params());
    for id in ids.ids() {
        let bytes: Vec<u8> = (0..4096u32).map(|at| ((at + 1) * (id.index + 3) / 7) as u8).collect();
        iblt.update(id, Tag([id.index as u8; 16]), &bytes);
    }
    iblt
}

fn open(disk: &dyn Disk, path: &Path) -> Result<CellFile, DiskError> {
    CellFile::open(disk, path, &params(), Access::Update)
}

#[test]
fn a_table_is_the_old_one_or_the_new_one_after_a_power_cut_at_any_step() {
    let dir = tempdir().unwrap();
    let (disk, path) = (RecordingDisk::new(dir.path()), dir.path().join("t"));
    CellFile::create(&disk, &path, NodeKind::Leaf, &ids(0..3), &table(&ids(0..3))).unwrap();
    let mut acknowledged = vec![(disk.steps(), 3)];
    for (from, to) in [(3, 4), (4, 40), (40, 41)] {
        open(&disk, &path).unwrap().update(&ids(0..to), &table(&ids(from..to))).unwrap();
        acknowledged.push((disk.steps(), to));
    }
    for step in acknowledged[0].0..=disk.steps() {
        let floor = acknowledged.iter().rfind(|(at, _)| *at <= step).unwrap().1;
        for seed in 0..4 {
            let image = tempdir().unwrap();
            disk.power_cut(step, seed, image.path()).unwrap();
            let file = open(&RealDisk, &image.path().join("t")).unwrap();
            let mut read = Iblt::new(&params());
            assert!(file.read_into(&params().all_cells(), &mut read).unwrap().is_empty());
            assert!(file.covered().len() >= u64::from(floor), "step {step} seed {seed}");
            assert_eq!(read, table(file.covered()), "step {step} seed {seed}");
        }
    }
}

#[test]
fn a_table_takes_space_only_for_cells_in_use_however_often_it_changes() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("t");
    let used_blocks = || fs::metadata(&path).unwrap().blocks() / 8;
    CellFile::create(&RealDisk, &path, NodeKind::Leaf, &ids(0..1), &table(&ids(0..1))).unwrap();
    assert!(used_blocks() <= 4 + 3);
    let add = |from, to, spare: u64| {
        open(&RealDisk, &path).unwrap().update(&ids(0..to), &table(&ids(from..to))).unwrap();
        assert!(used_blocks() <= 40 + 5 + spare, "{} after {to}", used_blocks());
    };
    // A change that frees few slots keeps up to an eighth more, for the next one.
    add(1, 51, 5);
    (1..5).for_each(|round| add(round * 50 + 1, round * 50 + 51, 0));
    (251..450).for_each(|from| add(from, from + 1, 5));
}

#[test]
fn a_damaged_cell_is_named_and_stays_damaged_through_an_update() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("t");
    CellFile::create(&RealDisk, &path, NodeKind::Leaf, &ids(0..60), &table(&ids(0..60))).unwrap();
    RealDisk.open(&path, Access::Update).unwrap().write_at(8192 + 100, b"rot").unwrap();
    let damaged = open(&RealDisk, &path).unwrap().check().unwrap();
    assert_eq!(damaged.len(), 1);
    assert_eq!(open(&RealDisk, &path).unwrap().update(&ids(0..200), &table(&ids(60..200))).unwrap(), damaged);
    assert_eq!(open(&RealDisk, &path).unwrap().check().unwrap(), damaged);
}

fn node(disk: &dyn Disk, path: &Path) -> NodeFile {
    NodeFile::open(disk, path, &params(), Access::Update).unwrap()
}

fn change_node(disk: &dyn Disk, path: &Path, to: &RangeTree) -> usize {
    let file = node(disk, path);
    let change = table(&file.covered().symmetric_difference(to));
    file.update(disk, to, &change).unwrap().len()
}

/// Checks the cells that are not damaged against the table of the node's blocks, and counts the others.
fn damaged_cells(path: &Path) -> usize {
    let (file, mut read) = (node(&RealDisk, path), Iblt::new(&params()));
    let damaged = file.read_into(&params().all_cells(), &mut read).unwrap();
    let mut expected = table(file.covered());
    damaged.iter().for_each(|cell| expected.cells_mut()[*cell as usize].payload.clear());
    assert_eq!(read, expected);
    damaged.len()
}

#[test]
fn a_node_gives_the_same_table_as_it_grows_and_shrinks_and_is_no_larger_than_its_few_blocks() {
    let dir = tempdir().unwrap();
    let (disk, path) = (RecordingDisk::new(dir.path()), dir.path().join("t"));
    NodeFile::create(&disk, &path, NodeKind::Leaf, &ids(0..3), &table(&ids(0..3))).unwrap();
    let created = disk.steps();
    for range in [0..4, 2..20, 2..38, 2..42, 0..64, 50..60, 0..60, 58..60] {
        assert_eq!(change_node(&disk, &path, &ids(range.clone())), 0);
        assert_eq!(damaged_cells(&path), 0);
        // Two roots, the index and the sum, and an eighth to spare.
        let most = 4 + (range.len() as u64 + 2).min(40) * 9 / 8;
        assert!(fs::metadata(&path).unwrap().blocks() / 8 <= most, "{range:?}");
    }
    for step in created..=disk.steps() {
        let image = tempdir().unwrap();
        disk.power_cut(step, step as u64, image.path()).unwrap();
        assert_eq!(damaged_cells(&image.path().join("t")), 0, "step {step}");
    }
}

#[test]
fn a_list_outlasts_one_damaged_block_and_names_the_cells_of_more_also_as_a_table() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("t");
    NodeFile::create(&RealDisk, &path, NodeKind::Leaf, &ids(0..10), &table(&ids(0..10))).unwrap();
    let rot =
        |slot: u64| RealDisk.open(&path, Access::Update).unwrap().write_at((2 + slot) * 4096 + 9, b"rot");
    rot(3).unwrap();
    assert_eq!((damaged_cells(&path), node(&RealDisk, &path).check().unwrap().len()), (0, 1));
    rot(4).unwrap();
    let damaged = damaged_cells(&path);
    assert!((4..=8).contains(&damaged));
    assert_eq!(change_node(&RealDisk, &path, &ids(0..60)), damaged);
    assert!(node(&RealDisk, &path).is_flawed() && damaged_cells(&path) == damaged);
}
