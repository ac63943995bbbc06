//! Damage to a node's files.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use surety_sketch::BlockId;

use super::files::ending;

/// A record's header starts with its checksum, and has its id further on. See `docs/formats.md`.
const CHECKSUM_BYTES: usize = 16;
const ID_AT: u64 = 24;
const ID_BYTES: u64 = 24;

pub fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

pub fn size(path: &Path) -> u64 {
    path.metadata().unwrap().len()
}

pub fn read(path: &Path, offset: u64, length: u64) -> Vec<u8> {
    let mut bytes = vec![0; length as usize];
    open(path).read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

/// The id that the record at `offset` gives itself.
pub fn id(path: &Path, offset: u64) -> BlockId {
    BlockId::from_bytes(read(path, offset + ID_AT, ID_BYTES).try_into().unwrap())
}

pub fn write(path: &Path, offset: u64, bytes: &[u8]) {
    open(path).write_all_at(bytes, offset).unwrap();
}

/// Flips one bit of the byte at `offset`. Tests mostly aim 70 or 99 bytes into a record, which is in its
/// ciphertext: that starts after a header of 64 bytes and a length of 4.
pub fn flip(path: &Path, offset: u64) {
    try_flip(path, offset).unwrap();
}

/// The same, for a file that may have gone. If the 17 bytes around `offset` are all zero, they are taken
/// for the hole that a deleted block has left, and nothing is changed.
pub fn try_flip(path: &Path, offset: u64) -> std::io::Result<()> {
    let file = File::options().read(true).write(true).open(path)?;
    let mut bytes = [0; 17];
    let start = offset.saturating_sub(16);
    file.read_exact_at(&mut bytes, start)?;
    let flipped = bytes[(offset - start) as usize] ^ 0x10;
    if bytes == [0; 17] { Ok(()) } else { file.write_all_at(&[flipped], offset) }
}

/// The block files, the oldest first.
pub fn batches(data: &Path) -> Vec<PathBuf> {
    let mut paths = ending(data, "blk");
    paths.sort_by(|a, b| a.file_name().cmp(&b.file_name()));
    paths
}

pub fn largest(data: &Path) -> PathBuf {
    batches(data).into_iter().max_by_key(|path| size(path)).unwrap()
}

/// Where each stored record is, in an order that `seed` gives.
pub fn records(data: &Path, block_bytes: u64, seed: u64) -> Vec<(PathBuf, u64)> {
    let places = |path: PathBuf| {
        (0..size(&path)).step_by(block_bytes as usize).map(move |offset| (path.clone(), offset))
    };
    let is_stored =
        |(path, offset): &(PathBuf, u64)| read(path, *offset, CHECKSUM_BYTES as u64) != [0; CHECKSUM_BYTES];
    let mut records: Vec<_> = batches(data).into_iter().flat_map(places).filter(is_stored).collect();
    records.shuffle(&mut SmallRng::seed_from_u64(seed));
    records
}

/// Flips a bit in each of `count` records.
pub fn rot(data: &Path, block_bytes: u64, count: usize, seed: u64) {
    records(data, block_bytes, seed)[..count].iter().for_each(|(path, offset)| flip(path, offset + 70));
}

/// Damages exactly 64 blocks: a file cut short, two records swapped, zeroed sectors and flipped bits.
pub fn scatter(data: &Path, block_bytes: u64, seed: u64) {
    // The cut costs 4 blocks, the swap 2, and the loop the other 58.
    let cut = largest(data);
    let kept = size(&cut).div_ceil(block_bytes) - 4;
    open(&cut).set_len(kept * block_bytes + block_bytes / 3).unwrap();
    let mut records = records(data, block_bytes, seed);
    records.retain(|(path, offset)| offset + block_bytes <= size(path));
    let [(a, at), (b, bt), ..] = &records[..] else { panic!("too few blocks") };
    let (first, second) = (read(a, *at, block_bytes), read(b, *bt, block_bytes));
    write(a, *at, &second);
    write(b, *bt, &first);
    for (n, (path, offset)) in (0..).zip(&records[2..60]) {
        if n % 2 == 0 {
            flip(path, offset + n * 1237 % block_bytes);
        } else {
            write(path, offset + n * 512 % block_bytes, &[0; 512]);
        }
    }
}
