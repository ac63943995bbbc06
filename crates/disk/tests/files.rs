//! The crash-safe files, under power cuts and rot.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use surety_disk::sealed::Format;
use surety_disk::sim::SimDisk;
use surety_disk::{Access, CellFile, Db, DbOptions, Disk, DiskError, RealDisk, Rows};
use surety_sketch::{BatchId, Iblt, NodeKind, Params, RangeTree, Tag};
use tempfile::tempdir;

const OPTIONS: DbOptions =
    DbOptions { format: Format { magic: *b"testtest", version: 1 }, cache_bytes: 1 << 20, verify: false };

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
fn the_simulated_power_cut_keeps_what_was_synced_and_can_lose_the_rest() {
    let dir = tempdir().unwrap();
    let disk = SimDisk::new(dir.path());
    let file = disk.open(&dir.path().join("f"), Access::Create).unwrap();
    file.write_at(0, &[1; 2048]).unwrap();
    let outcomes = |disk: &SimDisk| -> Vec<Option<Vec<u8>>> {
        let cut = |seed| {
            let image = tempdir().unwrap();
            disk.power_cut(disk.steps(), seed, image.path()).unwrap();
            fs::read(image.path().join("f")).ok()
        };
        (0..60).map(cut).collect()
    };
    let unsynced = outcomes(&disk);
    assert!(unsynced.contains(&None) && unsynced.contains(&Some(vec![])));
    assert!(unsynced.iter().flatten().any(|bytes| bytes.contains(&0) && bytes.contains(&1)));
    file.sync().unwrap();
    disk.sync_dir(dir.path()).unwrap();
    assert!(outcomes(&disk).iter().all(|bytes| *bytes == Some(vec![1; 2048])));
}

#[test]
fn a_table_is_the_old_one_or_the_new_one_after_a_power_cut_at_any_step() {
    let dir = tempdir().unwrap();
    let (disk, path) = (SimDisk::new(dir.path()), dir.path().join("t"));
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

fn filled_db(path: &Path) -> Vec<(Vec<u8>, u32)> {
    let rows: Vec<_> = (0..1500u32).map(|n| ([&b"k"[..], &n.to_be_bytes()].concat(), n)).collect();
    Db::create(&RealDisk, path, OPTIONS.format).unwrap();
    let db = Db::open(Arc::new(RealDisk), path.to_owned(), OPTIONS).unwrap();
    db.write(|writer| rows.iter().try_for_each(|(key, n)| writer.put(key, n))).unwrap();
    rows
}

fn read_db(path: &Path, options: DbOptions) -> Result<Vec<(Vec<u8>, u32)>, DiskError> {
    Db::open(Arc::new(RealDisk), path.to_owned(), options)?.snapshot()?.scan(b"k").collect()
}

#[test]
fn an_emptied_cut_or_newer_database_is_refused() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("db");
    assert_eq!(filled_db(&path), read_db(&path, OPTIONS).unwrap());
    let older = DbOptions { format: Format { version: 0, ..OPTIONS.format }, ..OPTIONS };
    assert!(matches!(read_db(&path, older), Err(DiskError::Newer { found: 1, .. })));
    let whole = fs::read(&path).unwrap();
    for length in [0, 1, 100, 4096, 8192, 20_000] {
        fs::write(&path, &whole[..length]).unwrap();
        assert!(read_db(&path, OPTIONS).unwrap_err().is_damage(), "cut to {length}");
    }
}

#[test]
fn a_rotten_database_gives_an_error_or_the_right_rows() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("db");
    let rows = filled_db(&path);
    let whole = fs::read(&path).unwrap();
    let mut refused = 0;
    for at in (0..whole.len()).step_by(4096).flat_map(|page| [page + 2, page + 9, page + 3000]) {
        let mut rotten = whole.clone();
        rotten[at] ^= 0x10;
        fs::write(&path, rotten).unwrap();
        match read_db(&path, DbOptions { verify: true, ..OPTIONS }) {
            Ok(read) => assert!(read == rows, "byte {at}"),
            Err(error) => refused += u32::from(error.is_damage()),
        }
    }
    assert!(refused > 10);
}

#[test]
fn a_database_works_again_after_a_failed_write() {
    let dir = tempdir().unwrap();
    let (disk, path) = (SimDisk::new(dir.path()), dir.path().join("db"));
    Db::create(&disk, &path, OPTIONS.format).unwrap();
    let db = Db::open(Arc::new(disk.clone()), path, OPTIONS).unwrap();
    disk.fail_at(disk.steps(), libc::ENOSPC);
    assert!(db.write(|writer| writer.put(b"a", &1)).unwrap_err().is_full());
    db.write(|writer| writer.put(b"b", &2)).unwrap();
    assert_eq!(db.snapshot().unwrap().get::<u8>(b"b").unwrap(), Some(2));
}

fn read_checked(path: &Path) -> Result<Vec<(Vec<u8>, u32)>, DiskError> {
    Db::open_checked(Arc::new(RealDisk), path.to_owned(), OPTIONS)?.snapshot()?.scan(b"k").collect()
}

#[test]
fn a_checked_database_never_gives_other_rows_than_were_last_written() {
    let dir = tempdir().unwrap();
    let (path, sums) = (dir.path().join("db"), dir.path().join("db.sums"));
    let mut rows = filled_db(&path);
    let stale = fs::read(&path).unwrap();
    for round in 1..4 {
        rows.iter_mut().step_by(7).for_each(|(_, value)| *value += round);
        let db = Db::open_checked(Arc::new(RealDisk), path.clone(), OPTIONS).unwrap();
        db.write(|writer| rows.iter().try_for_each(|(key, n)| writer.put(key, n))).unwrap();
    }
    let (whole, whole_sums) = (fs::read(&path).unwrap(), fs::read(&sums).unwrap());

    let (mut refused, mut misread_unchecked) = (0, 0);
    for page in (4096..whole.len()).step_by(4096) {
        let other =
            |bytes: &[u8], start: usize| bytes.get(start..start + 4096).unwrap_or(&[0; 4096]).to_vec();
        let mut flipped = other(&whole, page);
        flipped[2] ^= 1;
        for content in [flipped, other(&stale, page), other(&whole, page + 4096)] {
            let rotten = [&whole[..page], &content, &whole[page + 4096..]].concat();
            for has_sums in [true, false] {
                fs::write(&path, &rotten).unwrap();
                fs::write(&sums, if has_sums { &whole_sums[..] } else { &[] }).unwrap();
                // A failed check must not make the second opening trust the file.
                for _ in 0..2 {
                    match read_checked(&path) {
                        Ok(read) => assert!(read == rows, "page at {page}"),
                        Err(error) => refused += u32::from(error.is_damage()),
                    }
                }
            }
            fs::write(&path, &rotten).unwrap();
            misread_unchecked += u32::from(read_db(&path, OPTIONS).is_ok_and(|read| read != rows));
        }
    }
    assert!(refused > 50 && misread_unchecked > 0, "{refused}, {misread_unchecked}");
}

#[test]
fn a_checked_database_that_was_closed_is_opened_without_reading_all_of_it() {
    let dir = tempdir().unwrap();
    let (disk, path) = (SimDisk::new(dir.path()), dir.path().join("db"));
    Db::create(&disk, &path, OPTIONS.format).unwrap();
    let open = || Db::open_checked(Arc::new(disk.clone()), path.clone(), OPTIONS);
    let db = open().unwrap();
    db.write(|writer| (0..2000u32).try_for_each(|n| writer.put(&n.to_be_bytes(), &format!("row {n}."))))
        .unwrap();
    drop(db);
    let spot = fs::read(&path).unwrap().windows(9).position(|window| window == b"row 1500.").unwrap();
    disk.spoil(&path, spot as u64);

    let db = open().unwrap();
    let row = |n: u32| db.snapshot().unwrap().get::<String>(&n.to_be_bytes());
    assert!(row(3).unwrap().unwrap() == "row 3." && db.failure().is_none());
    assert!(row(1500).unwrap_err().is_damage());
    assert!(db.failure().unwrap().is_damage);
}

#[test]
fn after_a_failed_write_a_database_is_read_from_the_device_again() {
    // /tmp may be in memory, where there is no device.
    let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (disk, path) = (SimDisk::new(dir.path()), dir.path().join("db"));
    Db::create(&disk, &path, OPTIONS.format).unwrap();
    // With its cache over budget, redb flushes pages early, and simply writes one again if that fails.
    let options = DbOptions { cache_bytes: 16 << 20, ..OPTIONS };
    let db = Db::open(Arc::new(disk.clone()), path.clone(), options).unwrap();
    db.write(|writer| writer.put(b"large", &"x".repeat(1 << 20))).unwrap();
    fs::File::open(&path).unwrap().sync_all().unwrap();
    let read_bytes = || {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.lines().find_map(|line| line.strip_prefix("read_bytes: ")?.parse::<u64>().ok()).unwrap()
    };
    let before = read_bytes();
    disk.fail_at(disk.steps(), libc::EIO);
    db.write(|writer| writer.put(b"a", &1)).unwrap_err();
    assert_eq!(db.snapshot().unwrap().get::<u8>(b"a").unwrap(), None);
    assert!(read_bytes() - before >= 1 << 20);
}
