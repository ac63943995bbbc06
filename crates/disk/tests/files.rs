//! The crash-safe files, under power cuts and rot.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use surety_disk::sealed::Format;
use surety_disk::{Db, DbOptions, Rows};
use surety_env::sim::RecordingDisk;
use surety_env::{Access, Disk, DiskError, RealDisk};
use tempfile::tempdir;

const OPTIONS: DbOptions =
    DbOptions { format: Format { magic: *b"testtest", version: 1 }, cache_bytes: 1 << 20, verify: false };

#[test]
fn the_simulated_power_cut_keeps_what_was_synced_and_can_lose_the_rest() {
    let dir = tempdir().unwrap();
    let disk = RecordingDisk::new(dir.path());
    let file = disk.open(&dir.path().join("f"), Access::Create).unwrap();
    file.write_at(0, &[1; 2048]).unwrap();
    let outcomes = |disk: &RecordingDisk| -> Vec<Option<Vec<u8>>> {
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
    let (disk, path) = (RecordingDisk::new(dir.path()), dir.path().join("db"));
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
    let (disk, path) = (RecordingDisk::new(dir.path()), dir.path().join("db"));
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
    let (disk, path) = (RecordingDisk::new(dir.path()), dir.path().join("db"));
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
